"""Derivatives of both ellipsoids, from the conditions on the rows that touch.

They are taken along the ellipsoid's axes, where long and short ones keep their own digits. Those
axes are held fixed as a frame, so nothing is differentiated through an eigendecomposition.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxgeom import implicit
from jaxgeom.backends.indexing import scatter, take
from jaxgeom.ellipsoids.enclosing import Points
from jaxgeom.ellipsoids.newton import Move, rank_of
from jaxgeom.implicit import Tangents
from jaxgeom.inscribed.derivatives import Local, seen_from
from jaxgeom.inscribed.normalise import Polyhedron
from jaxgeom.linalg import matrices
from jaxgeom.linalg.dense import dot, matmul, matvec
from jaxgeom.linalg.floats import eps, quotient
from jaxgeom.result import Ellipsoid, Status


class _Axes(NamedTuple):
    valid: Array
    center: Array
    radius: Array
    weights: Array
    frame: Array  # (d, d): its columns are the axes, the unused ones first
    used: Array  # (d,)
    matrix: Array  # in that frame, and zero where unused
    inverse: Array  # likewise
    dimension: Array  # as a float, and at least 1


def _axes(e: Ellipsoid) -> _Axes:
    valid = (e.status <= int(Status.INACCURATE)) & jnp.isfinite(e.radius)
    dimension = jnp.where(valid, e.dimension, 0)
    center, matrix, radius = (jnp.where(valid, field, 0) for field in e[:3])
    frame, count = jnp.linalg.eigh(lax.stop_gradient(matrix))[1], len(center)
    used = lax.iota(jnp.int32, count) >= count - dimension
    both = used[:, None] & used[None]
    matrix = jnp.where(both, matmul(matmul(frame.T, matrix), frame), 0)
    inverse = jnp.where(
        both, jnp.linalg.inv(jnp.where(both, matrix, jnp.eye(count, dtype=matrix.dtype))), 0
    )
    weights = jnp.where(valid, e.weights, 0)
    k = jnp.maximum(dimension, 1).astype(radius.dtype)
    return _Axes(valid, center, radius, weights, frame, used, matrix, inverse, k)


def _root_tangent(a: _Axes, stretch: Array, tilt: Array) -> Array:
    """The change of the matrix E, if its square gains `E stretch E`, and its axes lean by `tilt`
    into the unused directions."""
    lengths, both = jnp.diagonal(lax.stop_gradient(a.matrix)), a.used[:, None] & a.used[None]
    sums = jnp.where(both, lengths[:, None] + lengths[None], 1)

    def product(change: Array) -> Array:
        return jnp.where(both, matmul(a.matrix, change) + matmul(change, a.matrix), change)

    target = matmul(matmul(a.matrix, stretch), a.matrix)
    change = lax.custom_linear_solve(product, target, lambda _, t: t / sums, symmetric=True)
    tilt = jnp.where(a.used[:, None] & ~a.used[None], tilt, 0)
    return matmul(matmul(a.frame, change + tilt + tilt.T), a.frame.T)


def _response(
    normals: Array, weights: Array, slacks: Array, residuals: Array, imbalance: Array | None
) -> Move:
    """The system of `newton.py` for the rows that touch, with no `imbalance` if it is centred.

    More of them than are needed would make it singular, so each keeps a trace of slack. Then the
    heaviest few fix the ellipsoid alone.
    """
    (dim, count), trace = normals.shape, eps(weights) ** 0.5
    scores = lax.stop_gradient(jnp.where(weights > jnp.maximum(slacks, trace), weights, 0))
    heaviest, ids = lax.top_k(scores.astype(jnp.float32), min(count, 2 * (rank_of(dim) + dim)))
    touching = heaviest > 0
    part, targets = jnp.where(touching[None], take(normals.T, ids).T, 0), take(residuals, ids)
    traces = jnp.diag(jnp.where(touching, trace, jnp.ones_like(targets)))
    system, targets = matmul(part.T, part) ** 2 / 2 + traces, jnp.where(touching, targets, 0)
    if imbalance is not None:
        system = jnp.block([[system, -part.T], [part, -jnp.eye(dim, dtype=part.dtype)]])
        targets = jnp.concatenate([targets, matvec(normals, weights * residuals) - imbalance])
    found = jnp.linalg.solve(system, targets)
    return Move(scatter(ids, found[: len(ids)], count), found[len(ids) :])


def _outer(left: Array, weights: Array, right: Array) -> Array:
    return matmul(left * weights[None], right.T)


def _point_moves(data: Points, change: Points, a: _Axes) -> tuple[Array, Array]:
    """The points in the ellipsoid's frame, and their moves along its axes. Both are `(d, n)`."""
    offsets, moves = data.points - a.center[None], change.points
    offsets, moves = (
        matmul(matrices.keep_rows(rows, a.weights > 0), a.frame).T for rows in (offsets, moves)
    )
    return matmul(a.inverse, offsets), moves


def enclosing_radius(data: Points, change: Points, e: Ellipsoid, _: Array | None) -> Tangents:
    """The envelope theorem."""
    a = _axes(e)
    points, moves = _point_moves(data, change, a)
    growth = a.radius * dot(a.weights, (points * matmul(a.inverse, moves)).sum(0))
    return {"radius": growth, "bound": growth}


def enclosing_shape(data: Points, change: Points, e: Ellipsoid, _: Array | None) -> Tangents:
    """The centre and the matrix follow from the mean and the covariance under the weights."""
    a = _axes(e)
    (points, moves), k, w = _point_moves(data, change, a), a.dimension, a.weights
    shifts, lift = matmul(a.inverse, moves), jnp.where(a.used.any(), k + 1, 1)
    # These are the lifted points as unit normals, and the moves that keep them on the surface.
    normals = jnp.concatenate([jnp.sqrt(k) * points, jnp.ones_like(points[:1])]) / jnp.sqrt(lift)
    turns = jnp.concatenate([jnp.sqrt(k) * shifts, 0 * shifts[:1]]) / jnp.sqrt(lift)
    residuals = (normals * (turns - matmul(_outer(turns, lift * w, normals), normals))).sum(0)
    gains = _response(normals, lift * w, 1 - (normals**2).sum(0), residuals, None).weights / lift

    half = _outer(shifts, w, points)
    stretch = k * (_outer(points, gains, points) + half + half.T)
    center = matvec(moves, w) + matvec(a.matrix, matvec(points, gains))
    return {
        "center": matvec(a.frame, center),
        "matrix": _root_tangent(a, stretch, k * _outer(points, w, moves)),
        "weights": gains,
    }


class _Faces(NamedTuple):
    """The faces in the ellipsoid's frame, and their changes, each row over its `|E a|`."""

    per_width: Array
    normals: Array  # (d, m)
    weights: Array
    slacks: Array
    turns: Array  # (d, m): of the rows, along the axes
    d_distances: Array  # of `b - a.c`
    drift: Array  # of the centre, with the equalities


def _face_moves(data: Polyhedron, change: Polyhedron, a: _Axes) -> _Faces:
    def support(whole: Polyhedron) -> Local:
        return seen_from(whole, a.center, (a.weights > 0) & a.used.any(), a.valid)

    local, moves = implicit.push(support, data, change)
    ends = matmul(a.matrix, matmul(local.normals, a.frame).T)
    squares = (ends**2).sum(0)
    per_width = jnp.where(squares > 0, lax.rsqrt(jnp.where(squares > 0, squares, 1)), 0)
    weights = a.weights * squares * per_width
    return _Faces(
        per_width,
        ends * per_width[None],
        a.dimension * weights * quotient(1, weights.sum()),
        local.slack * per_width - 1,
        matmul(moves.normals, a.frame).T * per_width[None],
        moves.slack * per_width,
        moves.point,
    )


def inscribed_radius(
    data: Polyhedron, change: Polyhedron, e: Ellipsoid, _: Array | None
) -> Tangents:
    """The envelope theorem."""
    a = _axes(e)
    f = _face_moves(data, change, a)
    gains = f.d_distances - (f.normals * matmul(a.matrix, f.turns)).sum(0)
    growth = a.radius * dot(f.weights, gains) / a.dimension
    return {"radius": growth, "bound": growth}


def inscribed_shape(
    data: Polyhedron, change: Polyhedron, e: Ellipsoid, _: Array | None
) -> Tangents:
    """The faces that touch go on touching, and their weighted normals still balance."""
    a = _axes(e)
    f = _face_moves(data, change, a)
    turns, w = matmul(a.matrix, f.turns), f.weights
    half = _outer(turns, w, f.normals)
    # With the multipliers held, this is the relative change of each `|E a|`.
    d_widths = (f.normals * (turns - matmul(half, f.normals))).sum(0)
    imbalance = matvec(turns, w) + matvec(f.normals, w * d_widths)
    gains, move = _response(f.normals, w, f.slacks, d_widths - f.d_distances, imbalance)

    stretch = -(_outer(f.normals, gains, f.normals) + half + half.T)
    d_widths += (f.normals * matmul(stretch + half + half.T, f.normals)).sum(0) / 2
    raw = w * f.per_width
    shifts = (gains + w * d_widths) * f.per_width * quotient(1, raw.sum())
    tilt = matmul(matmul(a.matrix, a.matrix), _outer(f.normals, w, f.turns))
    center = f.drift + matvec(a.frame, matvec(a.matrix, move))
    return {
        "center": jnp.where(a.valid, center, 0),
        "matrix": _root_tangent(a, stretch, tilt),
        "weights": shifts - a.weights * shifts.sum(),
    }
