"""Derivatives of the inscribed ball, from the conditions on its tight unit rows:

n_i @ x + r = b_i,    sum y_i n_i = 0,    sum y_i = 1.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxgeom.backends.indexing import scatter, take, take_or_zero
from jaxgeom.linalg import matrices
from jaxgeom.linalg.dense import dot, matmul, matvec, max_abs, vecmat
from jaxgeom.linalg.floats import power_of_two
from jaxgeom.linalg.matrices import Matrix, dense_only, keep_rows
from jaxgeom.problems import implicit
from jaxgeom.problems.implicit import Tangents
from jaxgeom.problems.polyhedra.normalise import Polyhedron, factors_of
from jaxgeom.result import Ball
from jaxgeom.solvers.active_set.null_space import pseudo_inverse

# The first pass solves. Iterative refinement then makes each variable accurate in its own unit.
_PASSES = 3


class Local(NamedTuple):
    """The faces as a point sees them, when the equalities carry it along as they change."""

    point: Array
    normals: Matrix  # in the coordinates of `basis`
    slack: Array
    basis: Array | None = None  # as in `Subspace`
    magnitudes: Array | None = None  # of the normals, as in `Rounding`

    def vector(self, z: Array) -> Array:
        """In the caller's coordinates."""
        return z if self.basis is None else matvec(self.basis, z)


def local_faces(
    polyhedron: Polyhedron, x: Array, used: Array, valid: Array, ids: Array | None = None
) -> Local:
    """A differentiable form of `faces_of` at `x`, for the rows `ids`. Those not `used` are zero."""
    A, b, _, A_eq, b_eq, _ = polyhedron
    if ids is not None:
        A, b = matrices.take_rows(A, ids), take(b, ids)
    normals, offsets, _ = matrices.unit_rows(keep_rows(A, used), jnp.where(used, b, 0))
    if A_eq is None or b_eq is None:
        return Local(x, normals, offsets - matrices.matvec(normals, x))
    factors, normals = factors_of(polyhedron), dense_only(normals)
    # `valid` is kept away from the matrix, so that a batch that shares it inverts it once.
    A_eq = jnp.where(jnp.isfinite(A_eq), A_eq, 0)
    rows, targets, _ = matrices.unit_rows(A_eq, jnp.where(valid, b_eq, 0))
    inverse, basis = pseudo_inverse(rows, factors.space)
    # The equalities hold at `x`. The inverse would magnify the rounding that says otherwise.
    misses = targets - matvec(rows, x)
    x = x + matvec(inverse, misses - lax.stop_gradient(misses))
    magnitudes = factors.reduced_magnitudes[: len(factors.scales)] * factors.scales[:, None]
    magnitudes = keep_rows(magnitudes if ids is None else take(magnitudes, ids), used)
    along = keep_rows(matmul(normals, basis), (magnitudes > 0).any(1))
    normals, slack, _ = matrices.unit_rows(along, offsets - matvec(normals, x))
    return Local(x, normals, slack, basis, magnitudes)


def usable(ball: Ball) -> tuple[Array, Array]:
    """Whether the ball has derivatives, and its centre if so."""
    valid = jnp.isfinite(lax.stop_gradient(ball.radius))
    return valid, jnp.where(valid, ball.center, 0)


def _moves(
    polyhedron: Polyhedron, change: Polyhedron, ball: Ball, ids: Array | None
) -> tuple[Array, Array, Local, Local]:
    valid, center = usable(ball)
    weights = jnp.where(valid, take_or_zero(ball.weights, ids), 0)

    def support(whole: Polyhedron) -> Local:
        return local_faces(whole, center, weights > 0, valid, ids)

    return valid, weights, *implicit.push(support, polyhedron, change)


def radius_tangents(
    polyhedron: Polyhedron, change: Polyhedron, ball: Ball, ids: Array | None
) -> Tangents:
    """The envelope theorem."""
    valid, weights, _, moves = _moves(polyhedron, change, ball, ids)
    growth = jnp.where(valid, dot(weights, moves.slack), 0)
    return {"radius": growth, "bound": growth}


def _fit(normals: Array, weights: Array) -> implicit.Fit:
    """`implicit.fit` for a support in any units, with the heaviest row first.

    The pivots have shown that it is independent, though a norm may not see that. The weights give
    the change of the radius and make the first row redundant, so no row is subtracted from another.
    """
    first = np.arange(len(weights)) == 0
    others = ~first & (weights > 0)
    slopes = max_abs(lax.stop_gradient(normals), 0)
    # Each variable gets its own unit if the move is unique. If not, that would change the least.
    unique = others.sum() == (slopes > 0).sum()
    units = jnp.where(unique & (slopes > 0), 1 / power_of_two(slopes), 1)
    rows = keep_rows(normals, others) * units[None]
    inverse = keep_rows(implicit.gradients(rows, others | first, 0), others) * units[None]

    def direction(slack: Array) -> Array:
        x = jnp.zeros_like(normals[0])
        for _ in range(_PASSES):
            rest = slack - matvec(normals, x)
            x += vecmat(rest - dot(weights, rest), inverse)
        return x

    return implicit.Fit(direction, lambda x: jax.linear_transpose(direction, weights)(x)[0])


def center_tangents(
    polyhedron: Polyhedron, change: Polyhedron, ball: Ball, ids: Array | None
) -> Tangents:
    """The least move that keeps the rows with positive weight equally far."""
    if ids is not None:
        ids = take(ids, jnp.argsort(-lax.stop_gradient(take_or_zero(ball.weights, ids))))
    valid, weights, local, moves = _moves(polyhedron, change, ball, ids)
    turned = moves.normals
    if isinstance(local.normals, matrices.Sparse):
        fit = implicit.fit(local.normals, weights)
        turned = local.normals.holding(matrices.entries(turned))
    else:
        fit = _fit(dense_only(local.normals), weights)
    shifts = scatter(ids, -fit.coordinates(matrices.vecmat(weights, turned)), len(ball.weights))
    move = moves.point + local.vector(fit.direction(moves.slack))
    return {"center": jnp.where(valid, move, 0), "weights": jnp.where(valid, shifts, 0)}
