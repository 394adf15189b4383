"""The paper's assumptions, checked where the values are known."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgeom.inputs import arguments
from jaxgeom.inputs.options import check_number
from jaxgeom.inputs.types import ArrayLike, Scalar

MOST_STEPS = 2**30


def floating(name: str, value: ArrayLike, axes: str) -> Array:
    array = jnp.asarray(arguments.real_array(name, value, axes))
    return array.astype(arguments.working_dtype([array], on_host=False))


def single(name: str, value: ArrayLike, axes: str) -> Array:
    """One non-empty array with exactly these axes."""
    array = floating(name, value, axes)
    if array.ndim != axes.count(",") + 1 or not array.size:
        raise ValueError(f"{name} must have shape ({axes}) and not be empty; got {array.shape}")
    return array


def rows(A: ArrayLike, b: ArrayLike, *, polyhedron: bool = True) -> tuple[Array, Array]:
    """Rows of norm at most 1; for a polyhedron, of norm 1 and with the origin inside."""
    A = single("A", A, "m, d")
    b = arguments.check_length("b", single("b", b, "m"), len(A), "row of A").astype(A.dtype)
    if not isinstance(A, jax.core.Tracer):
        excess = np.linalg.norm(np.asarray(A), axis=1) - 1
        if not ((np.abs(excess) if polyhedron else excess) <= 1e-4).all():
            raise ValueError(f"the rows of A must have norm {'1' if polyhedron else 'at most 1'}")
    if polyhedron and not isinstance(b, jax.core.Tracer) and not (np.asarray(b) >= 0).all():
        raise ValueError("b must not be negative: the origin must satisfy A x + b >= 0")
    return A, b


def positive(name: str, value: Scalar, like: Array, below: float = math.inf) -> Array:
    return jnp.asarray(check_number(name, value, 0, below, strict=True)).astype(like.dtype)


def aspect(alpha: Scalar, like: Array) -> Array:
    return jnp.asarray(check_number("alpha", alpha, 1)).astype(like.dtype)


def step_count(steps: Scalar) -> Array:
    return jnp.asarray(check_number("steps", steps, 0, MOST_STEPS, integer=True)).astype(jnp.int32)


def whole_steps(steps: Array) -> Array:
    return jnp.clip(jnp.ceil(steps), 0, MOST_STEPS).astype(jnp.int32)


def log_count(count: int) -> float:
    """`log m`, kept away from zero so that one row or point is no special case."""
    return math.log(max(count, 2))
