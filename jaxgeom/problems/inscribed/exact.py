"""The exact inscribed ball: rounds of `active_set.linear` and the certificate.

The first round works in the caller's coordinates, and proves nearly every problem. Each later one
starts at the last centre, in the coordinates of `scaling.py`. The best weights and the best proof
are kept, whichever round they come from.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgeom.backends.indexing import pick, take
from jaxgeom.backends.lockstep import only_if
from jaxgeom.backends.loops import when
from jaxgeom.inputs.options import Options
from jaxgeom.linalg import matrices
from jaxgeom.linalg.dense import max_abs
from jaxgeom.linalg.floats import eps, tiny
from jaxgeom.linalg.matrices import Sparse
from jaxgeom.linalg.selection import approx_top_k, heaviest
from jaxgeom.problems.inscribed import interior_point
from jaxgeom.problems.inscribed.bound import Dual, no_dual
from jaxgeom.problems.inscribed.certify import Proof, ball_of, prove
from jaxgeom.problems.inscribed.scaling import Bracket, Scaling, Units, scaling_of
from jaxgeom.problems.polyhedra.equalities import coordinates
from jaxgeom.problems.polyhedra.normalise import Faces, slacks, subset
from jaxgeom.result import Ball
from jaxgeom.solvers.active_set import linear
from jaxgeom.solvers.active_set.linear import Vertex
from jaxgeom.solvers.active_set.program import Program
from jaxgeom.solvers.active_set.working_set import vertex_set_size
from jaxgeom.solvers.rounds import Round, first_rtol, in_rounds
from jaxgeom.solvers.verdict import Solution

# In more dimensions than this, pivots from afar cost more than an interior-point guess, unless
# there are so many rows for each dimension that working sets skip most.
_GUESSED, _GUESSED_ROWS = 256, 16
# But a small support needs few. So a trial round comes first, with a step for this many dimensions.
_TRIAL = 5


class _Plan(NamedTuple):
    """How a round goes about it."""

    units: int | Array
    margins: bool | Array  # it keeps clear of each face's rounding
    warm: bool | Array  # it starts with the best basis so far
    restarts: bool | Array  # it starts at the origin, since rounding may lure the centre far off


def _cycle(first: bool) -> list[_Plan]:
    return [
        _Plan(Units.RANGES, margins=False, warm=first, restarts=not first),
        _Plan(Units.MOVES, margins=True, warm=first, restarts=False),
        _Plan(Units.RANGES, margins=True, warm=first, restarts=False),
        _Plan(Units.MOVES, margins=False, warm=first, restarts=False),
    ]


_PLAIN = _Plan(Units.GIVEN, margins=False, warm=True, restarts=False)
# The second round is iterative refinement. The others are for variables in very different units.
_EARLY_ROUNDS = [_PLAIN, _PLAIN, *_cycle(first=True)]
# These are only for a problem that has no proof yet, and a quarter of its steps left.
_LATE_ROUNDS = 3 * _cycle(first=False)


class _Carry(NamedTuple):
    x: Array  # (d,): the last centre
    dual: Dual
    bracket: Bracket
    proved: Array
    steps: Array

    @property
    def basis(self) -> Array:
        assert self.dual.ids is not None
        return self.dual.ids


def _plan(number: Array) -> _Plan:
    units, *flags = pick(jnp.asarray(np.array(_EARLY_ROUNDS + _LATE_ROUNDS, np.int32)), number)
    return _Plan(units, *(flag > 0 for flag in flags))


def _far_out(faces: Faces, ray: Array, center: Array) -> Array:
    """A point on the ray that is inside every face."""
    products, distances = matrices.matvec(faces.normals, ray), jnp.abs(faces.offsets)
    distances = jnp.where(faces.farthest > 0, jnp.maximum(distances, tiny(ray) ** 0.5), 1)
    far = max_abs(jnp.where(faces.live & (products < 0), distances / products, 0))
    return jnp.where(far > 0, 2 * far * ray, center)


def _propose(
    faces: Faces, width: int | None, carry: _Carry, number: Array, max_steps: Array, skip: Array
) -> tuple[Vertex, Array]:
    """The vertex of round `number`, and the centre: that vertex, or far out on a ray."""
    plan, later = _plan(number), number > 0
    x = jnp.where(plan.restarts, 0, carry.x)
    # Most solves start at the origin, and save a pass there.
    slack = only_if((x != 0).any(), lambda _: slacks(faces, x), faces.offsets)
    rows = None if width is None else approx_top_k(-slack, width, 4 * len(carry.basis))

    def rescaled(_: Scaling) -> Scaling:
        sample = None if rows is None else jnp.append(carry.basis, rows)
        return scaling_of(faces, sample, x, slack, carry.bracket, plan.units, plan.margins)

    plain = Scaling(jnp.ones_like(x), jnp.ones_like(slack), slack, jnp.zeros_like(x[0]))
    units, factors, offsets, tolerance = only_if(later, rescaled, plain)
    magnitudes = None if faces.rounding is None else faces.rounding.magnitudes
    program = Program(faces.normals, magnitudes, units, factors, offsets, tolerance)
    known = jnp.where(plan.warm & ~skip, carry.basis, -1)
    v = linear.solve(program, known, rows, jnp.where(skip, 0, max_steps), ~later)
    # A row such as `x[j] >= 0` has no rounding of its own, so tiny entries must become zeros.
    noise = jnp.where(later, 8 * eps(x) * max_abs(v.x), 0)
    center = x + units * jnp.where(jnp.abs(v.x) > noise, v.x, 0)
    center = jnp.where(jnp.abs(center) < 8 * eps(x) * jnp.abs(x), 0, center)
    v = v._replace(x=center, weights=v.weights * take(factors, v.ids))
    return v, only_if((v.ray != 0).any(), lambda x: _far_out(faces, units * v.ray, x), center)


def _error(proof: Proof) -> Array:
    """Proved answers come before the others, and within each kind those with a smaller gap."""
    gap = jnp.where(proof.conclusive | proof.flat, 0, jnp.abs(proof.bound - proof.radius))
    return jnp.where(
        proof.conclusive | proof.optimal | proof.empty,
        -1 / gap,
        jnp.where(gap < np.inf, gap, np.inf),
    )


def search(faces: Faces, options: Options, skip: Array | bool = False) -> tuple[Proof, Array]:
    """The best proof, and the steps taken."""
    (count, dim), skip = faces.normals.shape, faces.trivial | skip
    width = vertex_set_size(faces.normals)
    x, slots = jnp.zeros(dim, faces.offsets.dtype), min(count, dim + 1)
    dual, dense = no_dual(slots, x), not isinstance(faces.normals, Sparse)
    if options.start is not None:
        x = coordinates(faces.subspace, options.start.center)
        x = jnp.where(faces.is_near(x), x, 0)
        known = heaviest(jnp.where(faces.live, options.start.weights, 0), slots)[0]
        dual = dual._replace(ids=known)
    guesses = options.start is None and dense and _GUESSED < dim < count <= _GUESSED_ROWS * dim

    def guessed(carry: _Carry) -> _Carry:
        x, ids, steps = interior_point.guess(faces, options.max_steps - carry.steps)
        x, dual = jnp.where(faces.is_near(x), x, 0), no_dual(slots, x)._replace(ids=ids)
        return carry._replace(x=x, dual=dual, steps=carry.steps + steps)

    def one_round(carry: _Carry, number: Array, idle: Array) -> Round:
        limit = options.max_steps
        if guesses:
            carry = when((number == 1) & (carry.steps >= dim // _TRIAL) & ~idle, guessed, carry)
            limit = jnp.where(number == 0, jnp.minimum(limit, dim // _TRIAL), limit)
            number = jnp.maximum(number - 1, 0)
        rows = faces if dense or width else subset(faces, jnp.arange(count, dtype=jnp.int32))
        v, center = _propose(rows, width, carry, number, limit - carry.steps, skip | idle)
        aim = jnp.where(number > 0, options.rtol, first_rtol(options.rtol))
        steps = carry.steps + v.steps
        proof = prove(faces, Solution(center, v.ids, v.weights, steps), options, carry.dual, aim)
        bracket, proved = (
            Bracket(proof.radius, proof.dual.bound, proof.floor),
            carry.proved | proof.optimal,
        )
        following = _Carry(jnp.where(jnp.isfinite(v.x), v.x, 0), proof.dual, bracket, proved, steps)
        rests = proved | (options.max_steps - steps < options.max_steps // 4)
        final = proof.conclusive | (rests & (number + 1 >= len(_EARLY_ROUNDS)))
        return Round(proof, final | skip | (steps >= options.max_steps), following, _error(proof))

    first = _Carry(x, dual, Bracket(*jnp.zeros(3, x.dtype)), jnp.bool_(False), jnp.int32(0))
    end = in_rounds(one_round, first, len(_EARLY_ROUNDS + _LATE_ROUNDS))
    return end.answer, end.carry.steps


def solve(faces: Faces, options: Options) -> tuple[Ball, Array | None]:
    """The certified ball, and the rows of its support."""
    proof, steps = search(faces, options)
    return ball_of(faces, proof, steps, options), proof.dual.ids
