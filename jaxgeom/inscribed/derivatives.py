"""Derivatives of the inscribed ball, from the conditions on its tight unit rows:

n_i @ x + r = b_i,    sum y_i n_i = 0,    sum y_i = 1.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxgeom import implicit
from jaxgeom.backends.indexing import scatter, take
from jaxgeom.implicit import Tangents
from jaxgeom.inscribed.normalise import Polyhedron
from jaxgeom.linalg import matrices
from jaxgeom.linalg.dense import dot, matmul, matvec
from jaxgeom.linalg.floats import eps
from jaxgeom.linalg.matrices import Matrix, dense_only
from jaxgeom.result import Ball


class Local(NamedTuple):
    """The faces as a point sees them, when the equalities carry it along as they change."""

    point: Array
    normals: Matrix
    slack: Array


def rank_tolerance(matrix: Array) -> float:
    """Singular values below this fraction of the largest are rounding."""
    return 4 * eps(matrix) * math.sqrt(max(matrix.shape))


def seen_from(polyhedron: Polyhedron, x: Array, used: Array, valid: Array) -> Local:
    """A differentiable form of `faces_of`, for the `used` rows at `x`; others are zero."""
    A, b = matrices.keep_rows(polyhedron.A, used), jnp.where(used, polyhedron.b, 0)
    normals, offsets, _ = matrices.unit_rows(A, b)
    if polyhedron.A_eq is None or polyhedron.b_eq is None:
        return Local(x, normals, offsets - matrices.matvec(normals, x))
    rows, targets, _ = matrices.unit_rows(
        jnp.where(valid, polyhedron.A_eq, 0), jnp.where(valid, polyhedron.b_eq, 0)
    )
    normals = dense_only(normals)
    inverse = jnp.linalg.pinv(rows, rtol=rank_tolerance(rows))
    x = x + matvec(inverse, targets - matvec(rows, x))
    along = normals - matmul(matmul(normals, inverse), rows)
    normals, slack, _ = matrices.unit_rows(along, offsets - matvec(normals, x))
    return Local(x, normals, slack)


def usable(ball: Ball) -> tuple[Array, Array]:
    """Whether the ball has derivatives, and its centre if so."""
    valid = jnp.isfinite(lax.stop_gradient(ball.radius))
    return valid, jnp.where(valid, ball.center, 0)


def _moves(
    polyhedron: Polyhedron, change: Polyhedron, ball: Ball, ids: Array | None
) -> tuple[Array, Array, Local, Local]:
    valid, center = usable(ball)
    weights = ball.weights if ids is None else jnp.where(ids >= 0, take(ball.weights, ids), 0)
    weights = jnp.where(valid, weights, 0)

    def support(whole: Polyhedron) -> Local:
        if ids is not None:
            whole = whole._replace(A=matrices.take_rows(whole.A, ids), b=take(whole.b, ids))
        return seen_from(whole, center, weights > 0, valid)

    return valid, weights, *implicit.push(support, polyhedron, change)


def radius_tangents(
    polyhedron: Polyhedron, change: Polyhedron, ball: Ball, ids: Array | None
) -> Tangents:
    """The envelope theorem."""
    valid, weights, _, moves = _moves(polyhedron, change, ball, ids)
    growth = jnp.where(valid, dot(weights, moves.slack), 0)
    return {"radius": growth, "bound": growth}


def center_tangents(
    polyhedron: Polyhedron, change: Polyhedron, ball: Ball, ids: Array | None
) -> Tangents:
    """The least move that keeps the rows with positive weight equally far."""
    valid, weights, local, moves = _moves(polyhedron, change, ball, ids)
    fit = implicit.fit(local.normals, weights)
    turned = moves.normals
    if isinstance(local.normals, matrices.Sparse):
        turned = local.normals.holding(matrices.entries(turned))
    shifts = scatter(ids, -fit.coordinates(matrices.vecmat(weights, turned)), len(ball.weights))
    move = moves.point + fit.direction(moves.slack)
    return {"center": jnp.where(valid, move, 0), "weights": jnp.where(valid, shifts, 0)}
