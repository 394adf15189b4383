"""Preconditioners for the second moments `M = sum w_i a_i a_i^T` of rows of at most unit length.

A metric stands for the inverse of `M`. It is a matrix, or a vector that holds a diagonal.
"""

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from jaxgeom.backends.loops import scan
from jaxgeom.linalg import matrices
from jaxgeom.linalg.dense import dot, matmul, matvec
from jaxgeom.linalg.floats import eps, quotient
from jaxgeom.linalg.matrices import Common, Matrix, Sparse, dense_only
from jaxgeom.linalg.row_blocks import scan_rows

# Above this dimension, forming and inverting M costs far more than a block of steps.
_MOST_WHITENED = 512
# Up to this one, sweeps are about as fast as LAPACK.
_MOST_SWEPT = 256
# This many machine epsilons on the diagonal outweigh the rounding in M, which may be singular.
RIDGE = 32


def can_whiten(rows: Matrix) -> bool:
    """Whether `M` is affordable, and no larger than the rows themselves."""
    return not isinstance(rows, Sparse) and rows.shape[1] <= min(rows.shape[0], _MOST_WHITENED)


def inverse_by_cholesky(matrix: Array) -> Array:
    return cho_solve((jnp.linalg.cholesky(matrix), True), jnp.eye(len(matrix), dtype=matrix.dtype))


def inverse_by_sweeps(matrix: Array) -> Array:
    """Symmetric Gauss-Jordan elimination. It too gives NaN unless `matrix` is positive definite."""

    def sweep(matrix: Array, unit: Array) -> tuple[Array, None]:
        column = matvec(matrix, unit)
        update = (column - unit) / jnp.sqrt(dot(column, unit))
        return matrix - jnp.outer(update, update) - 2 * jnp.outer(unit, unit), None

    return -scan(sweep, matrix, jnp.eye(len(matrix), dtype=matrix.dtype))[0]


def _moments(rows: Matrix, weights: Array) -> Array:
    def of(rows: Array, weights: Array) -> Array:
        return matmul(rows.T * weights[None], rows)

    if not isinstance(rows, Common):
        return of(dense_only(rows), weights)
    zero, weights = jnp.zeros(rows.shape[1:] * 2, rows.dtype), jnp.where(rows.kept, weights, 0)
    return scan_rows(lambda sum, *block: (sum + of(*block), None), zero, rows.values, weights)[0]


def whitening(rows: Matrix, weights: Array) -> Array:
    """The inverse of `M` plus the ridge, or the identity if rounding makes that fail."""
    identity = jnp.eye(rows.shape[1], dtype=weights.dtype)
    moments = _moments(rows, weights) + RIDGE * eps(weights) * identity
    # On a busy CPU, LAPACK's threads can wait for each other a hundred times longer than they work.
    on_cpu = inverse_by_sweeps if len(moments) <= _MOST_SWEPT else inverse_by_cholesky
    inverse = lax.platform_dependent(moments, cpu=on_cpu, default=inverse_by_cholesky)
    return jnp.where(jnp.isfinite(inverse).all(), inverse, identity)


def diagonal(rows: Matrix, weights: Array) -> Array:
    """The inverse of the diagonal of `M`."""
    moments = matrices.vecmat(weights, matrices.squared(rows))
    return quotient(1, moments + eps(weights) * moments.max())


def times(metric: Array, vector: Array) -> Array:
    return metric * vector if metric.ndim == 1 else matvec(metric, vector)


def norm_bound(metric: Array) -> Array:
    """At least the largest eigenvalue."""
    return metric.max() if metric.ndim == 1 else jnp.trace(metric)
