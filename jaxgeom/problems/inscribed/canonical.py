"""One centre among many optimal ones, which depends on the set alone.

Moving every face inwards by the radius leaves the set of optimal centres. Its own largest ball,
within its affine hull, leaves a smaller set, and so on until a point or an unbounded set is
left. Of that, the point nearest the origin is taken.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxgeom.backends.indexing import take
from jaxgeom.backends.loops import choose
from jaxgeom.backends.xla_cpu import spread
from jaxgeom.inputs.options import GivenOptions, Options, with_defaults
from jaxgeom.linalg.dense import matmul, matvec, max_abs, norm, vecmat
from jaxgeom.linalg.floats import eps, power_of_two
from jaxgeom.linalg.matrices import dense_only, keep_rows
from jaxgeom.problems import implicit
from jaxgeom.problems.inscribed import exact
from jaxgeom.problems.inscribed.certify import ball_of, certify
from jaxgeom.problems.inscribed.derivatives import local_faces, usable
from jaxgeom.problems.inscribed.flat import dominant_rows
from jaxgeom.problems.inscribed.rounding import slack_magnitudes
from jaxgeom.problems.polyhedra.equalities import RoundedRows, Rounding, coordinates, embed
from jaxgeom.problems.polyhedra.normalise import Faces, Polyhedron, magnitudes_of, slacks, within
from jaxgeom.result import Ball, Status
from jaxgeom.runtime.batching import alone
from jaxgeom.solvers.active_set import dual
from jaxgeom.solvers.active_set.affine import slot_count
from jaxgeom.solvers.active_set.null_space import null_space, pseudo_inverse
from jaxgeom.solvers.rounds import Round, in_rounds
from jaxgeom.solvers.verdict import FLOOR, Solution

# Each try of a projection allows multipliers that are this many times larger.
_GROWTH, _MOST_TRIES = 16, 12


def _nearest(faces: Faces, target: Array, max_steps: Array) -> tuple[Array, Array]:
    """The point nearest to `target` of faces that hold the origin, and the rows that are tight.

    This is the program of `active_set.dual` with a last row `t <= 0`, for
    `x = (point - target) / scale`. That row stays in the basis once the scale is above the sum of
    the multipliers.
    """
    normals, slack = jnp.pad(dense_only(faces.normals), ((0, 1), (0, 0))), slacks(faces, target)
    last, distance = len(slack), norm(target)
    # The point is no farther off than the origin, so faces beyond that cannot matter.
    offsets = jnp.pad(jnp.where(slack <= 2 * distance, slack, np.inf), (0, 1))

    def one_try(scale: Array, _: Array, idle: Array) -> Round:
        rows = dual.Rows.of(normals, offsets / scale, jnp.arange(last + 1, dtype=jnp.int32))
        first = dual.single(rows, jnp.int32(last), slot_count(*normals.shape))
        basis = dual.solve(rows, first, 0 * scale, max_steps, idle)[0]
        basis = dual.refined(basis, take(rows.offsets, basis.ids))[0]
        answer = target + scale * basis.x, basis.ids, jnp.where(basis.ids >= 0, basis.weights, 0)
        return Round(answer, (basis.ids == last).any(), _GROWTH * scale)

    point, ids, weights = in_rounds(one_try, 4 * power_of_two(distance), _MOST_TRIES).answer
    return point, spread(ids, weights, last + 1)[:-1] > 0


class _Centres(NamedTuple):
    """The set `{x + z : normals @ z <= offsets}`, whose `tight` rows hold with equality."""

    x: Array
    offsets: Array
    tight: Array
    depths: Array  # how far each row moved, per unit of each round's radius
    sound: Array


def _moved(faces: Faces, options: Options, ball: Ball, old: Array, new: Array) -> Ball:
    """The certified ball at `new`, or `ball` itself, unproved, if the move has cost radius."""
    # The solver has kept clear of the rounding of large rows, which so short a move would undo.
    new = jnp.where(jnp.abs(new - old) <= FLOOR**2 * eps(old) * jnp.abs(old), old, new)
    moved = certify(faces, Solution(new, None, ball.weights, ball.steps), options)
    harmless = ~(moved.radius < ball.radius - options.rtol / 2 * jnp.abs(ball.radius))
    unproved = ball._replace(status=jnp.where(ball.ok, jnp.int32(Status.INACCURATE), ball.status))
    return choose(moved.ok | harmless, moved, unproved)


def recentre(faces: Faces, options: Options, ball: Ball) -> tuple[Ball, Array]:
    """The ball with the canonical centre, and the depths of the rows that fix it."""
    normals, (count, dim) = dense_only(faces.normals), faces.normals.shape
    inner = with_defaults(GivenOptions(), "exact", (count, dim), faces.offsets.dtype)

    def settled(x: Array, offsets: Array) -> Array:
        """A face within rounding of `x` touches it, or it would leave a set of mere noise."""
        return jnp.where(offsets > FLOOR * eps(x) * slack_magnitudes(faces, x), offsets, 0)

    def remaining(c: _Centres) -> Faces:
        """The set of centres, with `c.x` as its origin."""
        rounding = Rounding(
            dense_only(magnitudes_of(faces)),
            slack_magnitudes(faces, c.x) + jnp.where(faces.live, c.offsets, 0),
        )
        none = jnp.zeros_like(c.offsets)
        pins = Rounding(keep_rows(rounding.magnitudes, c.tight), none)
        loose = faces._replace(offsets=jnp.where(c.tight, np.inf, c.offsets), rounding=rounding)
        return within(loose, RoundedRows(keep_rows(normals, c.tight), none, pins))

    def shrink(c: _Centres, number: Array, idle: Array) -> Round:
        left = remaining(c)
        assert left.subspace is not None
        proof, steps = exact.search(left, inner, idle)
        found, z = ball_of(left, proof, steps, inner), coordinates(left.subspace, proof.center)
        bounded = jnp.isfinite(found.radius) & left.live.any()
        depth = (matmul(normals, left.subspace.basis) * dense_only(left.normals)).sum(1)
        depth = jnp.where(left.live & bounded, depth, 0)
        move, radius = jnp.where(bounded, found.center, 0), jnp.where(bounded, found.radius, 0)
        # Rows with a smaller fraction may owe their weight to rounding. They return next round.
        pinned = dominant_rows(left, z, found.weights, eps(move) ** (1 / 3))
        smaller = _Centres(
            c.x + move,
            settled(c.x + move, c.offsets - matvec(normals, move) - radius * depth),
            c.tight | (bounded & pinned),
            c.depths.at[:, number].set(depth, mode="drop"),
            c.sound & (found.ok | (found.status == int(Status.UNBOUNDED))),
        )
        return Round(left, ~(bounded & found.ok), smaller)

    # The first round starts afresh, so that an approximate method's centre does not matter. An
    # empty polyhedron is first grown until it is not.
    wanted = jnp.isfinite(ball.radius) & ~faces.trivial
    x = coordinates(faces.subspace, ball.center)
    offsets = faces.offsets - matvec(normals, x) - jnp.where(wanted, ball.radius, 0)
    depths = jnp.zeros((count, min(count, dim + 1)), x.dtype)
    start = _Centres(x, settled(x, offsets), jnp.zeros(count, bool), depths, jnp.bool_(True))
    left, _, end, _ = in_rounds(shrink, start, dim + 2)  # the last finds nothing to move
    assert left.subspace is not None
    origin = jnp.zeros_like(x)
    if faces.subspace is not None:
        origin = -vecmat(faces.subspace.origin, faces.subspace.basis)
    z, holding = _nearest(left, vecmat(origin - end.x, left.subspace.basis), inner.max_steps)
    moved = _moved(faces, options, ball, x, jnp.where(wanted, end.x + embed(left.subspace, z), x))
    status = jnp.where(moved.ok & ~end.sound, jnp.int32(Status.INACCURATE), moved.status)
    return moved._replace(status=status), keep_rows(end.depths, end.tight | holding)


def tangents(
    varied: tuple[Polyhedron, None], change: tuple[Polyhedron, None], ball: Ball, depths: Array
) -> dict[str, Array]:
    """Each row that fixes the centre stays at the sum of its depths times the rounds' radii."""
    valid, center = usable(ball)
    used = valid & (depths[:, 0] > 0)
    local, moves = implicit.push(lambda v: local_faces(v[0], center, used, valid), varied, change)
    normals, depths = dense_only(local.normals), keep_rows(depths, used)
    system = jnp.concatenate([normals, depths], 1)
    magnitudes = normals if local.magnitudes is None else local.magnitudes
    magnitudes = jnp.abs(jnp.concatenate([magnitudes, depths], 1))
    units = 1 / power_of_two(max_abs(lax.stop_gradient(system), 0))
    space = alone(null_space, *lax.stop_gradient((system, magnitudes, units)))
    unknowns = matvec(pseudo_inverse(system, space)[0], moves.slack)
    return {"center": jnp.where(valid, moves.point + local.vector(unknowns[: len(center)]), 0)}
