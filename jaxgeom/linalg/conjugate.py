"""Conjugate gradients on the weighted covariance of rows, by matrix-vector products alone."""

import jax.numpy as jnp
from jax import Array, lax

from jaxgeom.linalg import matrices
from jaxgeom.linalg.dense import dot
from jaxgeom.linalg.floats import eps
from jaxgeom.linalg.matrices import Matrix


def centred(rows: Matrix, weights: Array, direction: Array) -> Array:
    """`rows @ direction`, less its mean under weights on the simplex."""
    products = matrices.matvec(rows, direction)
    return products - dot(weights, products)


def covariance_times(rows: Matrix, weights: Array, direction: Array) -> Array:
    return matrices.vecmat(weights * centred(rows, weights, direction), rows)


def solve_covariance(
    rows: Matrix, weights: Array, target: Array, tolerance: Array, max_steps: int, ridge: Array
) -> Array:
    """Solves `(covariance + ridge) x = target` to a residual of `tolerance`.

    A singular system, on which `jax.scipy.sparse.linalg.cg` breaks down, gets its solution of
    least norm.
    """

    def going(state: tuple[Array, ...]) -> Array:
        *_, square, steps = state
        return (square > tolerance**2) & (steps < max_steps)

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        x, residual, direction, square, steps = state
        image = covariance_times(rows, weights, direction) + ridge * direction
        curvature = dot(direction, image)
        sound = curvature > eps(x) ** 2 * dot(direction, direction)
        length = jnp.where(sound, square / curvature, 0)
        residual -= length * image
        new = jnp.where(sound, dot(residual, residual), 0)
        return x + length * direction, residual, residual + new / square * direction, new, steps + 1

    start: tuple[Array, ...] = (0 * target, target, target, dot(target, target), jnp.int32(0))
    return lax.while_loop(going, step, start)[0]
