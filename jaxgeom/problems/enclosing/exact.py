"""The exact enclosing ball: rounds of `active_set.dual` and the certificate.

With normals `-p` and offsets `-|p|^2 / 2`, the slack of a point is `(|x|^2 - |x - p|^2) / 2`. For
balls of radii `r`, the offsets gain `(R - r)^2 / 2` with a *trial radius* `R`.

A round takes a new working set if there are many points, and raises `R` to the dual bound. If the
method has settled and the gap is still open, the next round starts afresh around the last centre.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxgeom.backends.indexing import pick, take
from jaxgeom.backends.lockstep import only_if
from jaxgeom.backends.loops import choose
from jaxgeom.backends.xla_cpu import has_short_rows, is_short, stored
from jaxgeom.inputs.options import Options, Start
from jaxgeom.linalg.dense import dot
from jaxgeom.linalg.floats import eps
from jaxgeom.linalg.matrices import Matrix, dense_only, row_squares, vecmat
from jaxgeom.linalg.selection import approx_top_k, heaviest, near_argmax
from jaxgeom.linalg.weights import on_simplex
from jaxgeom.problems.enclosing.certify import Proof, ball_of, prove
from jaxgeom.problems.enclosing.normalise import (
    Cloud,
    Frame,
    dual_radius,
    kept,
    local,
    local_radii,
    squared_distances,
    subset,
    table_of,
)
from jaxgeom.result import Ball
from jaxgeom.solvers.active_set import dual
from jaxgeom.solvers.active_set.affine import slot_count
from jaxgeom.solvers.active_set.dual import Basis, Rows
from jaxgeom.solvers.active_set.working_set import most_urgent, working_set_size
from jaxgeom.solvers.rounds import Round, first_rtol, in_rounds
from jaxgeom.solvers.verdict import FLOOR, Solution

_MOST_STARTS = 4
# Nearly every round brings several pivots, and the hardest sets need about 25 for each slot.
_ROUNDS_PER_SLOT, _SPARE_ROUNDS = 8, 100
# `R` stays this many machine epsilons above the dual bound. If one ball nearly fills the answer, a
# shortfall of eps in its tiny square would be one of sqrt(eps) in its distance.
_MARGIN = 4
# Where many points tie, a pivot on a tiny violation moves the centre far enough to violate rows
# outside the working set, and rounds would go in circles. So after the first few, pivots leave
# violations alone that the final gap allows, keeping half of its floor for their own rounding.
_STRICT_ROUNDS = 3


class _Bound(NamedTuple):
    """The best dual bound so far on the radius around balls, with its proof."""

    radius: Array
    ids: Array  # (slots,)
    weights: Array  # (slots,)

    def raised(self, epsilons: float) -> Array:
        return self.radius * (1 + epsilons * eps(self.radius))


class _Carry(NamedTuple):
    origin: Array  # (d,), in the caller's coordinates
    basis: tuple[Basis, Array] | None  # with its slack; None if every round starts afresh
    afresh: Array
    bound: _Bound | None  # None for points
    ids: Array | None  # the working set, or None for all points
    starts: Array
    steps: Array


def _clearances(cloud: Cloud, scale: Array, bound: _Bound | None) -> Array | float:
    """`(R - r)^2`."""
    return 0.0 if bound is None else (bound.raised(_MARGIN) - local_radii(cloud, scale)) ** 2


def _offsets(frame: Frame, cloud: Cloud, normals: Matrix, bound: _Bound | None) -> Array:
    offsets = (_clearances(cloud, frame.scale, bound) - row_squares(normals)) / 2
    return jnp.where(kept(cloud), offsets, np.inf)


def _working_set(frame: Frame, excess: Array, width: int) -> Array:
    # In low dimension few pivots are needed, and the choice of rows must cost no more than a scan.
    best = approx_top_k if has_short_rows(frame.origin[None]) else most_urgent
    return best(jnp.where(kept(frame.cloud), excess, -np.inf), width, len(frame.origin))


def _first_basis(rows: Rows, slots: int) -> tuple[Basis, Array]:
    """The point farthest from the mean, which is likely to stay."""
    live = (rows.offsets < np.inf).astype(rows.offsets.dtype)
    mean = vecmat(live, rows.normals) * (1 / live.sum())
    distance = dot(mean, mean) / 2 - rows.slack(-mean)
    # Radii can make these negative, and one that is not masked must win all the same.
    index = near_argmax(jnp.where(live > 0, jnp.maximum(distance, 0) + eps(mean), 0))
    basis = dual.single(rows, index, slots)
    return basis, pick(rows.offsets, index) + dot(basis.x, basis.x)


def _resumed(frame: Frame, start: Start, carry: _Carry, slots: int) -> _Carry:
    """From the rows that have weight in a warm start."""
    ids, weights = heaviest(jnp.where(kept(frame.cloud), start.weights, 0), slots)
    cloud, bound = subset(frame.cloud, ids), carry.bound
    normals = stored(-dense_only(local(cloud, frame.origin, frame.scale)))
    if bound:
        known = _bound_of(frame, ids, weights, normals)
        bound = choose(known.radius > bound.radius, known, bound)
    basis = dual.resumed(normals, _offsets(frame, cloud, normals, bound), ids)
    return carry._replace(basis=basis, afresh=(ids[0] < 0) | ~jnp.isfinite(basis[1]), bound=bound)


def _first_carry(frame: Frame, slots: int) -> _Carry:
    cloud, width, zero = frame.cloud, working_set_size(frame.cloud.points), jnp.int32(0)
    ids, bound, basis = frame.remotest if width else None, None, None
    if width and ids is None:
        middle, live = frame.origin, kept(cloud)
        if table := table_of(cloud, middle, frame.scale):
            middle = frame.center(table.vecmat(on_simplex(live.astype(middle.dtype), live)))
        ids = _working_set(frame, squared_distances(cloud, middle, frame.scale), width)
    if cloud.radii is not None:
        # No ball is smaller than the largest given one, which is the frame's first.
        first, radius = np.arange(slots) == 0, take(local_radii(cloud, frame.scale), frame.first)
        bound = _Bound(radius, jnp.where(first, frame.first, -1), jnp.asarray(first, radius.dtype))
    if width or bound:
        one = Rows.of(frame.origin[None], frame.scale[None], zero[None])
        basis = jax.tree.map(jnp.zeros_like, (dual.single(one, zero, slots), frame.scale))
    return _Carry(frame.origin, basis, jnp.bool_(True), bound, ids, zero, zero)


def _bound_of(frame: Frame, ids: Array, weights: Array, normals: Array) -> _Bound:
    radii, weights = local_radii(subset(frame.cloud, ids), frame.scale), jnp.maximum(weights, 0)
    weights /= weights.sum()
    return _Bound(dual_radius(normals, radii, weights), ids, weights)


def search(given: Frame, options: Options) -> tuple[Proof, Array]:
    """The best proof, and the steps taken."""
    (count, dim), skip = given.cloud.points.shape, given.empty | given.invalid
    slots = slot_count(count, dim)

    def one_round(carry: _Carry, number: Array, idle: Array) -> Round:
        frame, ids, bound = given._replace(origin=carry.origin), carry.ids, carry.bound
        cloud = subset(frame.cloud, ids)
        normals = local(cloud, frame.origin, -frame.scale)
        rows = Rows.of(
            normals,
            _offsets(frame, cloud, normals, bound),
            lax.iota(jnp.int32, count) if ids is None else ids,
        )
        if carry.basis is None:
            first = _first_basis(rows, slots)
        else:
            first = only_if(carry.afresh, lambda _: _first_basis(rows, slots), carry.basis)
        excused = None
        if ids is not None and not bound:
            squared_radius = dot(first[0].x, first[0].x) - 2 * first[1]
            late = (number >= _STRICT_ROUNDS) & ~carry.afresh
            gap = first_rtol(options.rtol) + FLOOR / 2 * eps(squared_radius)
            excused = jnp.where(late, gap * squared_radius, 0)
        left = options.max_steps - carry.steps
        basis, steps = dual.solve(rows, *first, left, skip | idle, excused)

        # Rows outside a working set may be violated, until one has brought no pivot.
        settled = jnp.bool_(True) if ids is None else (steps == 0) & ~carry.afresh & (number > 0)
        if bound:
            last = _bound_of(frame, basis.ids, basis.weights, basis.normals)
            rises = last.radius > bound.raised(_MARGIN / 2)
            bound, settled = choose(rises, last, bound), settled & ~rises
        offsets = _offsets(frame, subset(frame.cloud, basis.ids), basis.normals, bound)
        basis, t = dual.refined(basis if carry.basis is None else dual.renewed(basis), offsets)
        dual_part = basis.ids, basis.weights
        if bound:
            # The margin may let all weight run to the largest ball, where it proves less.
            stale = (last.raised(_MARGIN) < bound.radius) | (basis.weights.min() < 0)
            dual_part = choose(stale, bound[1:], dual_part)
        solution = Solution(basis.x, *dual_part, steps)
        proof, squares = prove(frame, solution, first_rtol(options.rtol))

        steps, starts = carry.steps + steps, carry.starts + settled.astype(jnp.int32)
        enough = jnp.where(starts > 1, options.rtol, first_rtol(options.rtol))
        final = proof.closed(enough) | (starts >= _MOST_STARTS)
        final |= skip | (steps >= options.max_steps)

        def next_set(ids: Array) -> Array:
            excess = squares
            # Reading short rows again is faster than storing their squares.
            if is_short(carry.origin):
                excess = squared_distances(frame.cloud, proof.center, frame.scale)
            # Less the squared radius, so that the keys of the top-k keep the digits that differ.
            excess -= _clearances(frame.cloud, frame.scale, bound)
            return _working_set(frame, excess + (2 * t - dot(basis.x, basis.x)), len(ids))

        ids = None if ids is None else only_if(~final, next_set, ids)
        # A larger trial radius may push a ball out of the basis.
        sound = jnp.isfinite(proof.radius)
        afresh = settled | ~sound | (basis.weights.min() < 0 if bound else False)
        origin = jnp.where(afresh & sound, proof.center, carry.origin)
        following = _Carry(origin, carry.basis and (basis, t), afresh, bound, ids, starts, steps)
        return Round(proof, final, following, jnp.abs(proof.radius - proof.bound))

    first = _first_carry(given, slots)
    if options.start is not None:
        first = _resumed(given, options.start, first, slots)
    end = in_rounds(one_round, first, _SPARE_ROUNDS + _ROUNDS_PER_SLOT * slots)
    return end.answer, end.carry.steps


def solve(frame: Frame, options: Options) -> tuple[Ball, Array | None]:
    """The certified ball, and the rows of its support."""
    proof, steps = search(frame, options)
    return ball_of(frame, proof, steps, options), proof.ids
