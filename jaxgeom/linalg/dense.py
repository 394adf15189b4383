"""Products and reductions at full precision."""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxgeom.backends.xla_cpu import (
    is_short,
    largest,
    matmul,
    max_over_columns,
    stored,
    sum_over_columns,
    written_out,
)
from jaxgeom.linalg.floats import from_ordered_bits, magnitude_bits, ordered_bits, power_of_two


def matvec(matrix: Array, vector: Array) -> Array:
    return written_out(matrix, vector, 1) if is_short(vector) else matmul(matrix, vector)


def vecmat(vector: Array, matrix: Array) -> Array:
    return written_out(matrix, vector, 0) if is_short(vector) else matmul(vector, matrix)


def dot(left: Array, right: Array) -> Array:
    return jnp.sum(left * right)


def row_sums(matrix: Array) -> Array:
    return sum_over_columns(lambda columns: matrix[:, columns], *matrix.shape)


def max_abs(values: Array, axis: int | None = None) -> Array:
    """The largest absolute value, or NaN if there is one. Not differentiable."""
    keys = magnitude_bits(values)
    if axis is None and keys.ndim == 2:
        keys = functools.reduce(lax.max, keys.T) if is_short(keys[0]) else keys.max(0)
    top = largest(keys.reshape(-1)) if axis is None else keys.max(axis)
    return lax.bitcast_convert_type(top, values.dtype)


def row_max_abs(matrix: Array) -> Array:
    """NaN for a row that holds one. Not differentiable."""
    matrix = lax.stop_gradient(matrix)
    keys = max_over_columns(lambda part: magnitude_bits(matrix[:, part]), *matrix.shape)
    return lax.bitcast_convert_type(keys, matrix.dtype)


def least(values: Array) -> Array:
    """The minimum of a vector, or NaN if it holds one. Not differentiable."""
    keys = stored(ordered_bits(jnp.where(jnp.isnan(values), np.nan, -values)))
    return -from_ordered_bits(largest(keys), values.dtype)


def norm(vectors: Array) -> Array:
    """The Euclidean norm along the last axis, safe from overflow and underflow."""
    if vectors.ndim == 1:
        unit = power_of_two(max_abs(lax.stop_gradient(vectors)))
        return unit * jnp.sqrt(((vectors * (1 / unit)) ** 2).sum())
    unit = power_of_two(row_max_abs(vectors))
    return unit * jnp.sqrt(row_sums((vectors * (1 / unit)[:, None]) ** 2))
