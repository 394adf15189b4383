"""The exact inscribed ball: rounds of `exact.primal` and the certificate.

The first round works in the caller's coordinates, and proves nearly every problem. Each later one
starts at the last centre, with a fresh basis and in the coordinates of `scaling.py`. The best
weights and the best proof are kept, whichever round they come from.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxgeom.backends.indexing import renumbered, take
from jaxgeom.backends.lockstep import only_if
from jaxgeom.backends.loops import choose, when
from jaxgeom.exact import primal
from jaxgeom.exact.primal import Vertex
from jaxgeom.exact.working_set import working_set_size
from jaxgeom.inputs.options import Options
from jaxgeom.inscribed import interior_point
from jaxgeom.inscribed.certify import Dual, Proof, ball_of, no_dual, prove
from jaxgeom.inscribed.equalities import coordinates
from jaxgeom.inscribed.normalise import Faces, slacks, subset
from jaxgeom.inscribed.scaling import Bracket, Scaling, scaling_of
from jaxgeom.linalg import matrices
from jaxgeom.linalg.dense import least, max_abs
from jaxgeom.linalg.floats import eps, tiny
from jaxgeom.linalg.matrices import Sparse, dense_only
from jaxgeom.linalg.selection import heaviest, leaders
from jaxgeom.result import Ball
from jaxgeom.rounds import Round, first_rtol, in_rounds
from jaxgeom.verdict import Solution

_MOST_ROUNDS = 20
# Rounding may lure the centre far off, so after this many rounds the next starts at the origin.
_RESTART = 5
_MOST_WORKING_SETS = 16  # in one round
# The basis has d + 1 rows, and a working set needs several times as many to hold them all.
_ROWS_PER_DIMENSION = 6
# In more dimensions than this, pivots from afar cost more than an interior-point guess, unless
# there are so many rows for each dimension that working sets skip most.
_GUESSED, _GUESSED_ROWS = 256, 16
# But a small support needs few. So a trial round comes first, with a step for this many dimensions.
_TRIAL = 5


class _Memory(NamedTuple):
    x: Array  # (d,): the next round's origin
    dual: Dual
    bracket: Bracket
    steps: Array

    @property
    def basis(self) -> Array:
        assert self.dual.ids is not None
        return self.dual.ids


class _Sets(NamedTuple):
    """What a working set hands to the next."""

    basis: Array  # (slots,)
    rows: Array  # (width,): its other rows
    slack: Array  # (m,): negative where its answer is violated
    best: Array  # (d,): the best centre so far
    radius: Array  # at that centre
    steps: Array


def _slacks(faces: Faces, x: Array) -> Array:
    """Most solves start at the origin, and save a pass there."""
    return only_if((x != 0).any(), lambda _: slacks(faces, x), faces.offsets)


def _climb(
    faces: Faces, known: Array | None, m: _Memory, number: Array, max_steps: Array, skip: Array
) -> tuple[Vertex, Array]:
    """The vertex of dense faces, from `m.x`, and the centre: that vertex, or far out on a ray."""
    x, slack = m.x, _slacks(faces, m.x)
    units, factors, offsets = only_if(
        number > 0,
        lambda _: scaling_of(faces, x, slack, m.bracket, number),
        Scaling(jnp.ones_like(x), jnp.ones_like(slack), slack),
    )

    def scaled(matrix: Array) -> Array:
        return (matrix.T * units[:, None] * factors[None]).T

    magnitudes = None if faces.rounding is None else scaled(faces.rounding.magnitudes)
    normals = scaled(dense_only(faces.normals))
    v = primal.solve(normals, magnitudes, offsets, known, max_steps, skip, roughly=number == 0)
    # A row such as `x[j] >= 0` has no rounding of its own, so traces must become exact zeros.
    noise = jnp.where(number > 0, 8 * eps(x) * max_abs(v.x), 0)
    center = x + units * jnp.where(jnp.abs(v.x) > noise, v.x, 0)
    center = jnp.where(jnp.abs(center) < 8 * eps(x) * jnp.abs(x), 0, center)

    def far_out(center: Array) -> Array:
        ray = units * v.ray
        heights, distances = matrices.matvec(faces.normals, ray), jnp.abs(faces.offsets)
        distances = jnp.where(faces.farthest > 0, jnp.maximum(distances, tiny(x) ** 0.5), 1)
        far = max_abs(jnp.where(faces.live & (heights < 0), distances / heights, 0))
        return jnp.where(far > 0, 2 * far * ray, center)

    weights = v.weights * take(factors, v.ids)
    return v._replace(x=center, weights=weights), only_if((v.ray != 0).any(), far_out, center)


def _next_rows(s: _Sets, turn: Array, number: Array) -> Array:
    """The rows that join the basis in working set `turn` of round `number`.

    The nearest rows may all lie on one side, and sets of those alone would swing to and fro. So
    violated rows replace at most about half of a set. Later rounds begin with a third of an even
    sample, as in Clarkson's method.
    """
    nearest = leaders(-s.slack, len(s.rows), 4 * len(s.basis))
    places, violated = lax.iota(jnp.int32, len(nearest)), take(s.slack, nearest) <= 0
    first = (number == 0) | (places % 3 != number % 3)
    later = violated & ((places % 2 == turn % 2) | (2 * violated.sum() < len(places)))
    return jnp.where(jnp.where(turn == 0, first, later), nearest, s.rows)


def _by_working_sets(
    faces: Faces, width: int, m: _Memory, number: Array, max_steps: Array, skip: Array
) -> tuple[Vertex, Array]:
    """Solves for the last basis and some other rows, until no row outside them is nearer."""

    def one_set(s: _Sets, turn: Array, idle: Array) -> Round:
        rows = _next_rows(s, turn, number)
        ids, places = jnp.concatenate([s.basis, rows]), lax.iota(jnp.int32, len(s.basis))
        known = jnp.where((s.basis >= 0) & (number == 0), places, -1)
        part, cap = subset(faces, ids), max_steps - s.steps
        v, center = _climb(part, known, m._replace(x=s.best), number, cap, skip | idle)
        v = v._replace(ids=renumbered(v.ids, ids), steps=s.steps + v.steps)
        slack = slacks(faces, center)
        radius, within = slack.min(), least(jnp.where(ids >= 0, take(slack, ids), np.inf))
        missed = within - radius > 4 * eps(slack) * (jnp.abs(within) + max_abs(center))
        # A ray is violated by every row that does not recede along it, however far off.
        growth = jnp.where(faces.live, slack - faces.offsets, np.inf)
        blocked = (v.ray != 0).any() & (growth <= 0).any()
        slack, missed = jnp.where(blocked, growth, slack - within), missed | blocked
        best, radius = choose(radius > s.radius, (center, radius), (s.best, s.radius))
        answer = choose(missed, (v._replace(x=best), best), (v, center))
        memory = _Sets(v.ids, rows, slack, best, radius, v.steps)
        return Round(answer, ~missed | (v.steps >= max_steps), memory)

    slack = _slacks(faces, m.x)
    sample = jnp.asarray(np.linspace(0, len(slack) - 1, width), jnp.int32)
    first = _Sets(m.basis, sample, slack, m.x, slack.min(), jnp.int32(0))
    return in_rounds(one_set, first, _MOST_WORKING_SETS).answer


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
    x, known, slots = jnp.zeros(dim, faces.offsets.dtype), None, min(count, dim + 1)
    width = max(working_set_size(faces.normals) or count, _ROWS_PER_DIMENSION * dim)
    if options.start is not None:
        x = coordinates(faces.subspace, options.start.center)
        x = jnp.where(faces.is_near(x), x, 0)
        known = heaviest(jnp.where(faces.live, options.start.weights, 0), slots)[0]
    dense = not isinstance(faces.normals, Sparse)
    guesses = known is None and dense and _GUESSED < dim < count <= _GUESSED_ROWS * dim

    def guessed(m: _Memory) -> _Memory:
        x, ids, steps = interior_point.guess(faces, options.max_steps - m.steps)
        x, dual = jnp.where(faces.is_near(x), x, 0), no_dual(slots, x)._replace(ids=ids)
        return m._replace(x=x, dual=dual, steps=m.steps + steps)

    def propose(m: _Memory, number: Array, cap: Array, skip: Array) -> tuple[Vertex, Array]:
        if 2 * width + slots <= count:
            return _by_working_sets(faces, width, m, number, cap, skip)
        whole = faces if dense else subset(faces, jnp.arange(count, dtype=jnp.int32))
        ids = jnp.where(number == 0, m.basis, -1) if guesses or known is not None else None
        return _climb(whole, ids, m, number, cap, skip)

    def one_round(m: _Memory, number: Array, idle: Array) -> Round:
        limit = options.max_steps
        if guesses:
            m = when((number == 1) & (m.steps >= dim // _TRIAL) & ~idle, guessed, m)
            limit = jnp.where(number == 0, jnp.minimum(limit, dim // _TRIAL), limit)
            number = jnp.maximum(number - 1, 0)
        v, center = propose(m, number, limit - m.steps, skip | idle)
        aim = jnp.where(number > 0, options.rtol, first_rtol(options.rtol))
        steps = m.steps + v.steps
        proof = prove(faces, Solution(center, v.ids, v.weights, steps), options, m.dual, aim)
        x = jnp.where(jnp.isfinite(v.x) & (number % _RESTART < _RESTART - 1), v.x, 0)
        memory = _Memory(x, proof.dual, Bracket(proof.radius, proof.dual.bound, proof.floor), steps)
        final = proof.conclusive | skip | (steps >= options.max_steps)
        return Round(proof, final, memory, _error(proof))

    dual = no_dual(slots, x)
    dual = dual if known is None else dual._replace(ids=known)
    first = _Memory(x, dual, Bracket(*jnp.zeros(3, x.dtype)), jnp.int32(0))
    end = in_rounds(one_round, first, _MOST_ROUNDS)
    return end.answer, end.memory.steps


def solve(faces: Faces, options: Options) -> tuple[Ball, Array | None]:
    """The certified ball, and the rows of its support."""
    proof, steps = search(faces, options)
    return ball_of(faces, proof, steps, options), proof.dual.ids
