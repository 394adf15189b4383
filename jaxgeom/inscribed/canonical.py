"""One centre among many optimal ones, which depends on the set alone.

Moving every face inwards by the radius leaves the set of optimal centres. Its own largest ball,
within its affine hull, leaves a smaller set, and so on until a point or an unbounded set is
left. Of that, the point nearest the origin is taken.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxgeom import implicit
from jaxgeom.arrays.options import Options, with_defaults
from jaxgeom.inscribed import exact
from jaxgeom.inscribed.certify import certify
from jaxgeom.inscribed.derivatives import seen_from, usable
from jaxgeom.inscribed.equalities import coordinates, rank_tolerance, restrict, subspace_of
from jaxgeom.inscribed.flat import pinned
from jaxgeom.inscribed.normalise import Faces, Polyhedron, length_scale
from jaxgeom.numerics import active_set
from jaxgeom.numerics.active_set import Solution
from jaxgeom.numerics.hull import slot_count
from jaxgeom.numerics.linalg import matmul, matvec, max_abs, vecmat
from jaxgeom.numerics.matrices import keep_rows, row_squares
from jaxgeom.numerics.selection import spread
from jaxgeom.numerics.support import Goal, Support, single
from jaxgeom.result import Ball, Status


class _Projection(exact.Program):
    """With a last row `level <= 0` and a long reach, the optimum is the anchor's projection."""

    def revise(self, support: Support, goal: Goal) -> tuple[Goal, Array]:
        capped = (support.ids == len(self.faces.offsets) - 1).any()
        return goal._replace(reach=goal.reach * 16), ~capped


def _nearest(faces: Faces, target: Array, options: Options) -> tuple[Array, Array]:
    """The point of a solid polyhedron nearest to `target`, and the rows that hold it there."""
    normals, offsets = jnp.pad(faces.normals, ((0, 1), (0, 0))), jnp.pad(faces.offsets, (0, 1))
    program = _Projection(
        faces._replace(normals=normals, offsets=offsets), 0 * target, 0 * offsets[-1]
    )
    reach = 4 * (max_abs(target) + length_scale(offsets))
    goal, last = Goal(target, reach, reach), jnp.full(1, len(faces.offsets), jnp.int32)
    support = single(program.rows(last, goal), goal, slot_count(*normals.shape))
    solution = active_set.solve(program, support, goal, options.max_steps, jnp.bool_(False))
    return solution.x, spread(solution.ids, solution.weights, len(offsets))[:-1] > 0


class _Centres(NamedTuple):
    """The set `{x + z : normals @ z <= room}`, whose `tight` rows hold with equality."""

    x: Array
    room: Array
    tight: Array
    depths: Array  # how far each row moved, per unit of each round's radius
    rounds: Array
    sound: Array
    going: Array


def recentre(faces: Faces, options: Options, ball: Ball) -> tuple[Ball, Array]:
    """The ball with the canonical centre, and the depths of the rows that fix it."""
    count, dim = faces.normals.shape
    inner = with_defaults(Options(), "exact", (count, dim), faces.offsets.dtype)

    def within(c: _Centres) -> Faces:
        subspace = subspace_of(keep_rows(faces.normals, c.tight), jnp.zeros_like(c.room))
        normals, offsets, noise = restrict(
            subspace, faces.normals, jnp.where(c.tight, np.inf, c.room)
        )
        if faces.noise is not None:
            noise = noise * jnp.maximum(faces.noise, 1)
        return faces._replace(normals=normals, offsets=offsets, noise=noise, subspace=subspace)

    def shrink(c: _Centres) -> _Centres:
        left = within(c)
        assert left.subspace is not None
        found = certify(left, exact.solve(left, inner), inner)
        bounded = jnp.isfinite(found.radius) & left.live.any()
        depth = jnp.sqrt(row_squares(matmul(faces.normals, left.subspace.basis)))
        depth = jnp.where(left.live & bounded, depth, 0)
        move, radius = jnp.where(bounded, found.center, 0), jnp.where(bounded, found.radius, 0)
        return _Centres(
            c.x + move,
            jnp.maximum(c.room - matvec(faces.normals, move) - radius * depth, 0),
            c.tight | (bounded & pinned(found.weights)),
            c.depths.at[:, c.rounds].set(depth, mode="drop"),
            c.rounds + 1,
            c.sound & (found.ok | (found.status == int(Status.UNBOUNDED))),
            bounded & found.ok & (c.rounds <= dim),
        )

    # The first round starts afresh, so that an approximate method's centre does not matter. An
    # empty polyhedron is first grown until it is not.
    wanted = jnp.isfinite(ball.radius) & ~faces.settled
    x = coordinates(faces.subspace, ball.center)
    room = faces.offsets - matvec(faces.normals, x) - jnp.where(wanted, ball.radius, 0)
    depths = jnp.zeros((count, min(count, dim + 1)), x.dtype)
    start = _Centres(
        x,
        jnp.maximum(room, 0),
        jnp.zeros(count, bool),
        depths,
        jnp.int32(0),
        jnp.bool_(True),
        ~faces.settled,
    )
    end = lax.while_loop(lambda c: c.going, shrink, start)
    left = within(end)
    assert left.subspace is not None
    z, holding = _nearest(left, -vecmat(end.x, left.subspace.basis), inner)
    x = jnp.where(wanted, end.x + matvec(left.subspace.basis, z), x)
    moved = certify(faces, Solution(x, None, ball.weights, ball.steps), options)
    status = jnp.where(moved.ok & ~end.sound, jnp.int32(Status.INACCURATE), moved.status)
    return moved._replace(status=status), keep_rows(end.depths, end.tight | holding)


def tangents(
    varied: tuple[Polyhedron, None], change: tuple[Polyhedron, None], ball: Ball, depths: Array
) -> dict[str, Array]:
    """Each row that fixes the centre stays at the sum of its depths times the rounds' radii."""
    valid, center = usable(ball)
    used = valid & (depths[:, 0] > 0)
    local, moves = implicit.push(lambda v: seen_from(v[0], center, used, valid), varied, change)
    system = jnp.concatenate([local.normals, keep_rows(depths, used)], 1)
    unknowns = matvec(jnp.linalg.pinv(system, rtol=4 * rank_tolerance(system)), moves.slack)
    return {"center": jnp.where(valid, moves.point + unknowns[: len(center)], 0)}
