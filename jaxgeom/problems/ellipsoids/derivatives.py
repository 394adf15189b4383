"""Derivatives of both ellipsoids, from the conditions on the rows that touch.

They are taken in the caller's variables, each of which keeps its digits whatever its unit. A flat
ellipsoid is written in the `basis` of `shape.py`, which comes from the solver and is held fixed.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxgeom.backends.indexing import scatter, take
from jaxgeom.linalg import matrices
from jaxgeom.linalg import small as la
from jaxgeom.linalg.dense import dot, matmul, matvec
from jaxgeom.linalg.floats import eps, quotient
from jaxgeom.problems import implicit
from jaxgeom.problems.ellipsoids import shape
from jaxgeom.problems.ellipsoids.enclosing import Points
from jaxgeom.problems.ellipsoids.newton import Move, rank_of
from jaxgeom.problems.implicit import Tangents
from jaxgeom.problems.inscribed.derivatives import Local, local_faces
from jaxgeom.problems.polyhedra.normalise import Polyhedron
from jaxgeom.result import Ellipsoid, Status


class _Frame(NamedTuple):
    valid: Array
    center: Array
    radius: Array
    weights: Array
    basis: Array
    matrix: Array  # in that basis
    unused: Array  # (d,)
    dimension: Array  # as a float, and at least 1


def _frame(e: Ellipsoid, basis: Array | None) -> _Frame:
    valid = (e.status <= int(Status.INACCURATE)) & jnp.isfinite(e.radius)
    center, matrix, radius, weights = (jnp.where(valid, field, 0) for field in e[:4])
    basis = jnp.eye(len(center), dtype=center.dtype) if basis is None else basis
    basis = jnp.where(valid & (e.dimension > 0), lax.stop_gradient(basis), 0)
    matrix, k = matmul(matmul(basis.T, matrix), basis), jnp.maximum(e.dimension, 1)
    unused = (basis == 0).all(0)
    return _Frame(valid, center, radius, weights, basis, matrix, unused, k.astype(radius.dtype))


def _matrix_tangent(a: _Frame, stretch: Array, tilt: Array) -> Array:
    """The change of the matrix E, if its square gains `E stretch E`. `tilt` is a change whose rows
    are in the basis, and of which only the part that leaves the basis's span counts."""
    within = shape.root_tangent(a.matrix, a.unused, stretch)
    tilt = matmul(a.basis, tilt - matmul(matmul(tilt, a.basis), a.basis.T))
    return matmul(matmul(a.basis, within), a.basis.T) + tilt + tilt.T


def _response(
    normals: Array, weights: Array, slacks: Array, residuals: Array, dual_residual: Array | None
) -> Move:
    """The system of `newton.py` for the rows that touch, with no `dual_residual` if centred.

    More of them than are needed would make it singular, so each keeps a tiny slack. Then the
    heaviest few fix the ellipsoid alone.
    """
    (dim, count), least_slack = normals.shape, eps(weights) ** 0.5
    scores = lax.stop_gradient(jnp.where(weights > jnp.maximum(slacks, least_slack), weights, 0))
    heaviest, ids = lax.top_k(scores.astype(jnp.float32), min(count, 2 * (rank_of(dim) + dim)))
    touching = heaviest > 0
    part, targets = jnp.where(touching[None], take(normals.T, ids).T, 0), take(residuals, ids)
    ridge = jnp.diag(jnp.where(touching, least_slack, jnp.ones_like(targets)))
    system, targets = matmul(part.T, part) ** 2 / 2 + ridge, jnp.where(touching, targets, 0)
    if dual_residual is not None:
        system = jnp.block([[system, -part.T], [part, -jnp.eye(dim, dtype=part.dtype)]])
        targets = jnp.concatenate([targets, matvec(normals, weights * residuals) - dual_residual])
    found = jnp.linalg.solve(system, targets)
    return Move(scatter(ids, found[: len(ids)], count), found[len(ids) :])


def _outer(left: Array, weights: Array, right: Array) -> Array:
    return matmul(left * weights[None], right.T)


def _point_moves(data: Points, change: Points, a: _Frame) -> tuple[Array, Array, Array]:
    """The points and their moves where the ellipsoid is the unit ball, and the moves as they are.
    All are `(d, n)`."""
    offsets, moves = data.points - a.center[None], change.points
    offsets, moves = (matrices.keep_rows(rows, a.weights > 0).T for rows in (offsets, moves))
    inverse = la.inverse(shape.completed(a.matrix, a.unused)[0], small=False)[0]
    inverse = matmul(inverse, a.basis.T)
    return matmul(inverse, offsets), matmul(inverse, moves), moves


def enclosing_radius(data: Points, change: Points, e: Ellipsoid, basis: Array | None) -> Tangents:
    """The envelope theorem."""
    a = _frame(e, basis)
    points, shifts, _ = _point_moves(data, change, a)
    growth = a.radius * dot(a.weights, (points * shifts).sum(0))
    return {"radius": growth, "bound": growth}


def enclosing_shape(data: Points, change: Points, e: Ellipsoid, basis: Array | None) -> Tangents:
    """The centre and the matrix follow from the mean and the covariance under the weights."""
    a = _frame(e, basis)
    (points, shifts, moves), k, w = _point_moves(data, change, a), a.dimension, a.weights
    lift = jnp.where(a.unused.all(), 1, k + 1)
    # These are the lifted points as unit normals, and the moves that keep them on the surface.
    normals = jnp.concatenate([jnp.sqrt(k) * points, jnp.ones_like(points[:1])]) / jnp.sqrt(lift)
    turns = jnp.concatenate([jnp.sqrt(k) * shifts, 0 * shifts[:1]]) / jnp.sqrt(lift)
    residuals = (normals * (turns - matmul(_outer(turns, lift * w, normals), normals))).sum(0)
    gains = _response(normals, lift * w, 1 - (normals**2).sum(0), residuals, None).weights / lift

    half = _outer(shifts, w, points)
    stretch = k * (_outer(points, gains, points) + half + half.T)
    return {
        "center": matvec(moves, w) + matvec(a.basis, matvec(a.matrix, matvec(points, gains))),
        "matrix": _matrix_tangent(a, stretch, k * _outer(points, w, moves)),
        "weights": gains,
    }


class _Faces(NamedTuple):
    """The faces in the ellipsoid's frame, and their changes, each row over its `|E a|`."""

    per_width: Array
    normals: Array  # (d, m)
    weights: Array
    slacks: Array
    turns: Array  # (d, m): of the rows, in the caller's variables
    d_distances: Array  # of `b - a.c`
    drift: Array  # of the centre, with the equalities


def _face_moves(data: Polyhedron, change: Polyhedron, a: _Frame) -> _Faces:
    def support(whole: Polyhedron) -> Local:
        faces = local_faces(whole, a.center, (a.weights > 0) & ~a.unused.all(), a.valid)
        if faces.basis is None:
            return faces
        return Local(
            faces.point, matmul(matrices.dense_only(faces.normals), faces.basis.T), faces.slack
        )

    local, moves = implicit.push(support, data, change)
    ends = matmul(a.matrix, matmul(local.normals, a.basis).T)
    squares = (ends**2).sum(0)
    per_width = jnp.where(squares > 0, lax.rsqrt(jnp.where(squares > 0, squares, 1)), 0)
    weights = a.weights * squares * per_width
    return _Faces(
        per_width,
        ends * per_width[None],
        a.dimension * weights * quotient(1, weights.sum()),
        local.slack * per_width - 1,
        moves.normals.T * per_width[None],
        moves.slack * per_width,
        moves.point,
    )


def inscribed_radius(
    data: Polyhedron, change: Polyhedron, e: Ellipsoid, basis: Array | None
) -> Tangents:
    """The envelope theorem."""
    a = _frame(e, basis)
    f = _face_moves(data, change, a)
    gains = f.d_distances - (f.normals * matmul(matmul(a.matrix, a.basis.T), f.turns)).sum(0)
    growth = a.radius * dot(f.weights, gains) / a.dimension
    return {"radius": growth, "bound": growth}


def inscribed_shape(
    data: Polyhedron, change: Polyhedron, e: Ellipsoid, basis: Array | None
) -> Tangents:
    """The faces that touch go on touching, and their weighted normals still sum to zero."""
    a = _frame(e, basis)
    f = _face_moves(data, change, a)
    turns, w = matmul(matmul(a.matrix, a.basis.T), f.turns), f.weights
    half = _outer(turns, w, f.normals)
    # With the multipliers held, this is the relative change of each `|E a|`.
    d_widths = (f.normals * (turns - matmul(half, f.normals))).sum(0)
    dual_residual = matvec(turns, w) + matvec(f.normals, w * d_widths)
    gains, move = _response(f.normals, w, f.slacks, d_widths - f.d_distances, dual_residual)

    stretch = -(_outer(f.normals, gains, f.normals) + half + half.T)
    d_widths += (f.normals * matmul(stretch + half + half.T, f.normals)).sum(0) / 2
    raw = w * f.per_width
    shifts = (gains + w * d_widths) * f.per_width * quotient(1, raw.sum())
    tilt = matmul(matmul(a.matrix, a.matrix), _outer(f.normals, w, f.turns))
    center = f.drift + matvec(a.basis, matvec(a.matrix, move))
    return {
        "center": jnp.where(a.valid, center, 0),
        "matrix": _matrix_tangent(a, stretch, tilt),
        "weights": shifts - a.weights * shifts.sum(),
    }
