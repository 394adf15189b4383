"""Factorisations and products of matrices, written out where they are small.

A library call costs a CPU more than a small problem does. Each function takes `small`, which the
caller decides once for a whole solver.
"""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import lu_solve, solve_triangular

from jaxgeom.backends.contexts import in_lockstep
from jaxgeom.backends.indexing import pick
from jaxgeom.backends.loops import fori_loop
from jaxgeom.backends.xla_cpu import stored
from jaxgeom.linalg.dense import matmul, matvec, max_abs
from jaxgeom.linalg.floats import power_of_two
from jaxgeom.linalg.selection import near_argmax

State = TypeVar("State")


def product(left: Array, right: Array, small: bool) -> Array:
    """`left @ right`, where the axis that they share is short if `small`."""
    if not small:
        return matmul(left, right)
    return functools.reduce(lax.add, (left[:, i, None] * right[None, i] for i in range(len(right))))


def moments(left: Array, right: Array, small: bool) -> Array:
    """`left @ right.T`, where `left` has few rows if `small`."""
    if not small:
        # With the work that makes its operands fused in, a CPU's product is several times slower.
        return matmul(*stored((left, right.T)))
    if in_lockstep():
        return (left[:, None] * right[None]).sum(2)
    return lax.map(functools.partial(matvec, right), left)


def diagonal_of(matrix: Array) -> Array:
    return jnp.where(jnp.eye(len(matrix), dtype=bool), matrix, 0).sum(0)


def _sweep(step: Callable[[Array, State], State], count: int, start: State) -> State:
    """A loop over the columns. An accelerator would launch its counter too."""
    return fori_loop(jnp.int32(0), jnp.int32(count), step, start, unroll=in_lockstep())


def whitener(matrix: Array, small: bool) -> Array:
    """The inverse of Cholesky's lower factor. It is not finite unless `matrix` is definite."""
    count = len(matrix)
    identity, places = jnp.eye(count, dtype=matrix.dtype), lax.iota(jnp.int32, count)[:, None]
    if not small:
        factor = lax.linalg.cholesky(matrix, symmetrize_input=False)
        return solve_triangular(factor, identity, lower=True)

    def eliminate(i: Array, both: Array) -> Array:
        row = pick(both, i)
        row *= lax.rsqrt(pick(row, i))
        below = both - row[:count, None] * row[None]
        return jnp.where(places > i, below, jnp.where(places == i, row[None], both))

    return _sweep(eliminate, count, jnp.concatenate([matrix, identity], 1))[:, count:]


def inverse(matrix: Array, small: bool) -> tuple[Array, Array]:
    """The inverse, and the logarithm of the determinant's size. Rows may have any units."""
    count, units = len(matrix), power_of_two(max_abs(matrix, 1))
    matrix, identity = matrix / units[:, None], jnp.eye(count, dtype=matrix.dtype)
    if not small:
        factors, swaps, _ = lax.linalg.lu(matrix)
        result, pivots = lu_solve((factors, swaps), identity), jnp.diagonal(factors)
        return result / units[None], jnp.log(jnp.abs(pivots) * units).sum()
    places = lax.iota(jnp.int32, count)

    def eliminate(i: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        both, pivots = state
        best = near_argmax(jnp.where(places >= i, jnp.abs(pick(both.T, i)), 0))
        row = pick(both, best)
        both = jnp.where(places[:, None] == best, pick(both, i)[None], both)
        unit = row[None] / pick(row, i)
        both = jnp.where(places[:, None] == i, unit, both - pick(both.T, i)[:, None] * unit)
        return both, jnp.where(places == i, pick(row, i), pivots)

    both, pivots = _sweep(eliminate, count, (jnp.concatenate([matrix, identity], 1), units))
    return both[:, count:] / units[None], jnp.log(jnp.abs(pivots) * units).sum()
