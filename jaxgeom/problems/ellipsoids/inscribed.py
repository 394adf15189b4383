"""The inscribed ellipsoid: its start from the largest ball, its rounds and its certificate.

The ball gives a point inside, and settles the empty, flat and wholly unbounded cases. A bound on
the ellipsoid proves that the polyhedron is bounded. Only where none is found, two more rounds
look for a line and for a ray within it, by the ball's own solver.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgeom.backends.indexing import renumbered, take
from jaxgeom.backends.lockstep import only_if
from jaxgeom.backends.loops import choose
from jaxgeom.backends.xla_cpu import spread, stored
from jaxgeom.inputs.options import GivenOptions, Options, with_defaults
from jaxgeom.linalg import small as la
from jaxgeom.linalg.dense import dot, matvec, max_abs, vecmat
from jaxgeom.linalg.floats import eps, quotient
from jaxgeom.linalg.matrices import dense_only
from jaxgeom.linalg.weights import on_simplex
from jaxgeom.problems.ellipsoids import shape, working_sets
from jaxgeom.problems.ellipsoids.interior_point import lengths, whitened
from jaxgeom.problems.ellipsoids.newton import is_small
from jaxgeom.problems.inscribed import exact
from jaxgeom.problems.inscribed.certify import ball_of
from jaxgeom.problems.inscribed.rounding import slack_magnitudes
from jaxgeom.problems.polyhedra.equalities import Rounding, coordinates, embed, holds_at
from jaxgeom.problems.polyhedra.normalise import Faces, rows_of, slacks, subset
from jaxgeom.result import Ball, Ellipsoid, Status
from jaxgeom.solvers import verdict
from jaxgeom.solvers.rounds import Round, in_rounds
from jaxgeom.solvers.verdict import FLOOR

# An ordinary problem needs 7 to 20 steps, and an unbounded one would go on to any limit.
_FIRST_STEPS = 48
_FEW_DIMENSIONS = 32  # beyond these, a long polytope may need more


class Solution(NamedTuple):
    ellipsoid: working_sets.Solution  # in the faces' coordinates
    ball: Ball
    unbounded: Array  # the polyhedron is proved to hold a ray or a line


def _basis(faces: Faces) -> Array | None:
    return None if faces.subspace is None else faces.subspace.basis


def _unused(faces: Faces) -> Array:
    if faces.subspace is None:
        return jnp.zeros(faces.normals.shape[1], bool)
    return max_abs(faces.subspace.basis, 0) == 0


def _with_a_spare_row(faces: Faces) -> Faces:
    """The faces in the shape of their `_rays`, so that one copy of the solver serves both."""
    normals, rounding, false = jax.tree.map(
        lambda part: jnp.pad(part, [(0, 1)] + [(0, 0)] * (part.ndim - 1)),
        (dense_only(faces.normals), faces.rounding, faces.false_rows),
    )
    offsets = jnp.pad(faces.offsets, (0, 1), constant_values=np.inf)
    return faces._replace(normals=normals, offsets=offsets, rounding=rounding, false_rows=false)


def _rays(faces: Faces, line: Array) -> Faces:
    """The directions that approach no face, and recede by 1 from the row that is spare in `faces`.

    A ray recedes from the sum of the normals. A `line` recedes, one way or the other, from almost
    any direction, such as the cosines of whole numbers.
    """
    rows, last = rows_of(faces), np.arange(len(faces.offsets)) == len(faces.offsets) - 1
    total, total_magnitudes = (
        vecmat(jnp.ones_like(rows.offsets), m) for m in (rows.normals, rows.rounding[0])
    )
    # What is left of normals that cancel is no direction.
    total = jnp.where(jnp.abs(total) > FLOOR * eps(total) * total_magnitudes, total, 0)
    anywhere = jnp.asarray(np.cos(np.arange(len(total))), total.dtype)
    total = jnp.where(line, jnp.where(_unused(faces), 0, anywhere), total)
    scale = quotient(1, jnp.sqrt(dot(total, total)))
    normals = jnp.where(last[:, None], (total * scale)[None], rows.normals)
    offsets = jnp.where(last, -1, jnp.where(faces.live, 0, faces.offsets))
    rays = faces._replace(normals=normals, offsets=offsets, trivially_empty=scale == 0)
    if (space := faces.subspace) is None:
        return rays
    magnitudes = jnp.where(last[:, None], jnp.abs(normals), rows.rounding.magnitudes)
    space = space._replace(
        origin=0 * space.origin,
        constants=jnp.full_like(space.constants, np.inf),
        equalities=space.equalities._replace(offsets=0 * space.equalities.offsets),
    )
    return rays._replace(
        rounding=Rounding(magnitudes, jnp.asarray(last, scale.dtype)), subspace=space
    )


def first_steps(faces: Faces, options: Options) -> Array:
    """The step limit of a first try, which does not know yet whether the polyhedron is bounded."""
    count, dim = faces.normals.shape
    by_parts = working_sets.width_of(count, dim, centred=False)
    return jnp.minimum(
        options.max_steps, _FIRST_STEPS * (4 if by_parts or dim > _FEW_DIMENSIONS else 1)
    )


def from_ball(
    faces: Faces, ids: Array | None, ball: Ball, unbounded: Array, limit: Array, options: Options
) -> tuple[Ellipsoid, Array]:
    """The certified ellipsoid within `limit` steps, and whether a search for rays cannot help.

    The solver sees only the rows `ids`, padded with -1. The certificate sees all.
    """
    start, has_interior = (
        coordinates(faces.subspace, ball.center),
        (ball.radius > 0) & (ball.radius < np.inf),
    )
    part = faces if ids is None else subset(faces, ids)
    normals, slack = dense_only(part.normals), slacks(part, start)
    limited = options._replace(max_steps=jnp.where(has_interior & ~unbounded, limit, 0))
    found = working_sets.solve(stored(normals.T), slack, _unused(faces), limited)
    if ids is not None:
        found = found._replace(rows=renumbered(found.rows, ids))
    solution = Solution(found._replace(center=start + found.center), ball, unbounded)
    result = certify(faces, solution, options)
    return result, result.ok | ~has_interior


def solve(
    faces: Faces, options: Options, ids: Array | None = None
) -> tuple[Ellipsoid, Array | None]:
    """The certified ellipsoid, and the basis in which it is differentiated."""
    padded, count = _with_a_spare_row(faces), len(faces.offsets)
    inner = with_defaults(GivenOptions(), "exact", faces.normals.shape, faces.offsets.dtype)

    def one_round(ball: Ball, number: Array, idle: Array) -> Round:
        later = number > 0
        part = only_if(later, lambda faces: _rays(faces, number == 1), padded)
        found = ball_of(part, *exact.search(part, inner, idle), inner)
        ball = choose(later, ball, found._replace(weights=found.weights[:count]))
        unbounded = later & (found.ok | (found.status == int(Status.UNBOUNDED)))
        limit = jnp.where(later, options.max_steps, first_steps(faces, options))
        result, final = from_ball(
            faces, ids, ball, unbounded, jnp.where(idle | (number == 1), 0, limit), options
        )
        return Round(result, final | unbounded, ball)

    weights = jnp.zeros_like(faces.offsets)
    center = embed(faces.subspace, jnp.zeros(faces.normals.shape[1], weights.dtype))
    nothing = Ball(center, center[0], weights, center[0], jnp.int32(0), jnp.int32(0))
    return in_rounds(one_round, nothing, 3).answer, _basis(faces)


def _bound(normals: Array, slack: Array, weights: Array, unused: Array) -> tuple[Array, ...]:
    """An upper bound on (optimal radius / this ellipsoid's radius), from rows in the coordinates
    in which this ellipsoid is the unit ball. Also the dual feasible weights, and their residual.

    Any ellipsoid inside has `sum w |E n| <= sum w slack`, and the mean of its semi-axes under
    `sum w n n^T` is at most the left side.
    """
    k = jnp.maximum((~unused).sum(dtype=slack.dtype), 1)
    weights = k * weights
    change, _ = whitened(normals, weights, unused)
    for _ in range(2):
        pull = vecmat(matvec(change, matvec(normals, weights)), change)
        weights = jnp.maximum(weights * (1 - vecmat(pull, normals)), 0)
    # One-sided weights shrink to rounding, and their residual must not shrink with them.
    weights = k * on_simplex(weights, weights > 0)
    mean = dot(weights, jnp.where(weights > 0, slack, 0)) / k
    ratio = mean * jnp.exp(-shape.log_determinant(normals, weights, unused) / k)
    return ratio, weights, max_abs(matvec(normals, weights))


def certify(faces: Faces, solution: Solution, options: Options) -> Ellipsoid:
    (found, ball, unbounded), unused, ids = solution, _unused(faces), solution.ellipsoid.rows
    small, dimension = is_small(len(unused)), (~unused).sum(dtype=jnp.int32)
    center, basis = embed(faces.subspace, found.center), _basis(faces)
    matrix = shape.matrix_of(found.frame.T, unused, basis)
    x, square = coordinates(faces.subspace, center), matrix
    if basis is not None:
        square = la.product(la.product(basis.T, matrix, small), basis, small)
    completed, spare = shape.completed(square, unused)
    k = jnp.maximum(dimension, 1).astype(x.dtype)
    size = jnp.exp((la.inverse(completed, small)[1] - (len(x) - k) * jnp.log(spare)) / k)

    # The matrix is scaled until it touches the nearest face, less what its own rounding may add.
    rows, slack = dense_only(faces.normals).T, slacks(faces, x)
    ends = la.product(square, rows, small)
    widths, own = lengths(ends), vecmat(jnp.abs(square).sum(0), jnp.abs(rows))
    magnitudes, room = slack_magnitudes(faces, x), slack
    if (
        basis is not None
    ):  # a variable that the equalities decide has the rounding of all their terms
        room = jnp.maximum(slack - eps(x) * magnitudes, slack / 2)
    scale = 1 / max_abs((widths + eps(x) * own) / room)
    inside = jnp.where(faces.live, slack > 0, True).all() & holds_at(faces.subspace, x, center)
    sound = (
        inside
        & jnp.isfinite(scale * size)
        & (ball.radius > 0)
        & (ball.radius < np.inf)
        & ~unbounded
    )
    rounding = k + max_abs((scale * own + magnitudes) / slack)

    used = (ids >= 0) & take(faces.live, ids)
    per_width = jnp.where(used, quotient(1, take(widths, ids)), 0)
    normals = take(ends.T, ids).T * per_width[None]
    ratio, weights, infeasibility = _bound(
        normals, take(slack, ids) * per_width, on_simplex(found.weights, used), unused
    )
    noise = FLOOR * eps(x) * (k + dot(weights, take(own, ids) * per_width))
    radius = jnp.where(sound, size * scale, 0)
    bound = jnp.where(sound & (infeasibility <= noise) & (ratio > 0), size * ratio, np.inf)

    # The bound is a weighted sum of slacks. If their rounding rivals them, a gap closes by chance.
    doubt = dot(weights, jnp.where(used, take(magnitudes / slack, ids), 0))
    closed = shape.is_closed(radius, bound, options.rtol, rounding)
    closed &= verdict.resolved(eps(x) * doubt, k, options.rtol)

    flat, nowhere = ball.ok & (ball.radius <= 0), ball.status == int(Status.EMPTY)
    endless = (ball.status == int(Status.UNBOUNDED)) | (unbounded & (ball.radius > 0))
    cases = [
        (faces.invalid, Status.INVALID),
        (nowhere, Status.EMPTY),
        (endless, Status.UNBOUNDED),
        (flat | closed, Status.OPTIMAL),
    ]
    radius, bound = jnp.where(endless, np.inf, radius), jnp.where(flat | nowhere, 0, bound)
    weights = spread(ids, on_simplex(weights * per_width, used), len(slack))
    # Without an ellipsoid, the ball's centre and weights show why.
    center, weights = jnp.where(sound, center, ball.center), jnp.where(sound, weights, ball.weights)
    matrix, radius, bound = (
        jnp.where(faces.invalid, np.nan, value)
        for value in (jnp.where(sound, matrix * scale, 0), radius, jnp.maximum(bound, radius))
    )
    return Ellipsoid(
        center,
        matrix,
        radius,
        jnp.where(endless, 0, weights),
        bound,
        jnp.where(sound | endless, dimension, 0),
        verdict.status(cases, found.steps >= options.max_steps),
        found.steps,
    )
