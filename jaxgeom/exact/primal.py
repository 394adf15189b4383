"""A primal active-set method for the linear program

    maximise  t   subject to   normals @ x + t <= offsets,

whose normals are at most 1 long. Any `x` is feasible at its least slack, so there is no first
phase. The point `z = (x, t)` stays feasible and the rows of the basis stay tight. A pivot may drop
a row whose multiplier is negative. Then it moves along the objective's projection onto the null
space of the basis, until another row blocks it and enters. This is Rosen's gradient projection
method, with steepest-edge pricing.

Pivots judge by norms, so they miss a slope of eps that matters over a distance of 1 / eps. When
they stop, iterative refinement finds the multipliers to each variable's own terms, and they go on
with what that uncovers. The caller certifies the result, and starts again if need be.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxgeom.backends.indexing import pick, put, take
from jaxgeom.backends.lockstep import in_lockstep, iterate, only_if
from jaxgeom.backends.loops import choose, when
from jaxgeom.backends.xla_cpu import pick_before_update, stored
from jaxgeom.linalg.dense import dot, least, matmul, matvec, max_abs, row_sums, vecmat
from jaxgeom.linalg.floats import eps, tiny
from jaxgeom.linalg.matrices import rough_copy
from jaxgeom.linalg.selection import first_true, near_argmax

# An edge is taken once it is half as steep as the projection. That saves a few pivots.
_EAGERNESS = 2
# A healthy solve needs one to three pivots per dimension, and one that needs many more is cycling.
_PIVOTS_PER_SLOT = 12
# A slope of this many machine epsilons is rounding, and is well within the certificate's balance.
_FLAT = 4
# Errors build up in the inverse, so a rate below eps ** _RATE_DIGITS counts as zero.
_RATE_DIGITS = 0.75
_ROUGH_RATE = 1e-6  # the same for a scan in float32
# The first step of iterative refinement solves, and the others correct.
_REFINEMENTS = 3
_WELL_CONDITIONED = 16  # the squared norm of a row of the inverse
# The inverse is square. With few rows in more dimensions than this, it would dwarf the data.
_ALWAYS_AFFORDABLE = 256
_BY_QR = 128  # a larger basis is factorised several times faster at once than row by row


class Vertex(NamedTuple):
    x: Array  # (d,)
    ray: Array  # (d,): a direction from there in which `t` grows without end, or zero
    ids: Array  # (min(m, d + 1),): the row in each slot, or -1
    weights: Array  # their multipliers
    steps: Array


class _LP(NamedTuple):
    columns: Array  # (d + 1, m): the rows `(normal, 1)`, transposed
    offsets: Array
    rough: Array | None  # the columns in float32
    roughly: Array  # whether those choose the blocking row
    tolerance: Array  # the rounding in a slack
    max_steps: Array


class _Tableau(NamedTuple):
    # (d + 1, d + 1). A used slot holds its row of the basis's pseudo-inverse, and the free slots
    # hold an orthonormal basis of the null space.
    inverse: Array
    # (d + 1,): `inverse @ objective`, up to a factor. A used slot has its row's multiplier, and a
    # free one the objective's slope.
    duals: Array
    squares: Array  # (d + 1,): the squared norms of the used slots, for pricing
    ids: Array  # (d + 1,): the row in each slot, or -1
    z: Array
    slack: Array  # (m,)
    leaving: Array  # the slot that the next pivot frees, or -1
    steps: Array
    pivots: Array
    going: Array


def _slopes(s: _Tableau) -> Array:
    return jnp.where(s.ids < 0, s.duals, 0)


def _rises(slope_squared: Array) -> Array:
    return slope_squared > (_FLAT * eps(slope_squared)) ** 2


def _may_pivot(s: _Tableau) -> Array:
    return s.pivots < _PIVOTS_PER_SLOT * (len(s.ids) + 2)


def _drop(s: _Tableau) -> _Tableau:
    """The slot's edge joins the null space, and the other used slots become normal to it."""
    slot = jnp.maximum(s.leaving, 0)
    edge, dual = pick_before_update(s.inverse, slot), pick(s.duals, slot)
    products = matvec(s.inverse, edge)
    square, here = pick(products, slot), lax.iota(jnp.int32, len(edge)) == slot
    factors, scale = products * (1 / square), lax.rsqrt(square)
    return s._replace(
        # The edge is written anew, as subtracting most of it would cancel.
        inverse=put(s.inverse - factors[:, None] * edge[None], slot, edge * scale),
        duals=jnp.where(here, dual * scale, s.duals - factors * dual),
        # No row is longer than sqrt(2), which bounds those of the inverse.
        squares=jnp.maximum(s.squares - factors * products, 0.5),
        ids=jnp.where(here, -1, s.ids),
    )


def _add(s: _Tableau, row: Array, index: Array) -> _Tableau:
    """A reflection gathers the row's part in the null space in one free slot, which it takes."""
    free = s.ids < 0
    slot = first_true(free)
    coordinates = matvec(s.inverse, row)
    outside = jnp.where(free, coordinates, 0)
    normal, old = vecmat(outside, s.inverse), pick_before_update(s.inverse, slot)
    square, pivot = dot(outside, outside), pick(outside, slot)
    length = jnp.where(pivot < 0, -1, 1) * jnp.sqrt(square)
    scale, here = 1 / (square + length * pivot), lax.iota(jnp.int32, len(row)) == slot
    by_normal = jnp.where(free, outside * scale, coordinates * (1 / square))
    by_normal = jnp.where(here, -1 / square, by_normal)
    by_old = jnp.where(here, 1, outside * (scale * length))
    return s._replace(
        inverse=s.inverse - by_old[:, None] * old[None] - by_normal[:, None] * normal[None],
        duals=s.duals - by_old * pick(s.duals, slot) - by_normal * dot(outside, s.duals),
        squares=jnp.where(free, 0, s.squares) + by_normal**2 * square,
        ids=jnp.where(here, index, s.ids),
    )


def _scan(p: _LP, direction: Array) -> tuple[Array, Array | float]:
    """How fast each row nears, and the rounding of that for a direction of unit length."""
    noise = eps(direction) ** _RATE_DIGITS
    if (rough := p.rough) is None:
        return vecmat(direction, p.columns), noise
    rates = lax.cond(
        p.roughly,
        lambda: vecmat(direction.astype(rough.dtype), rough).astype(direction.dtype),
        lambda: vecmat(direction, p.columns),
    )
    return rates, jnp.where(p.roughly, _ROUGH_RATE, noise)


def _climb(p: _LP, s: _Tableau) -> _Tableau:
    """Moves until a row blocks, and adds that row. Ends the solve if none does."""
    slopes = _slopes(s)
    direction, slope_squared = vecmat(slopes, s.inverse), dot(slopes, slopes)
    rates, noise = _scan(p, direction)
    # A row that depends on the basis has a rate of mere rounding, and must not block.
    noise *= jnp.sqrt(slope_squared)
    # The tolerance lets the largest rate win among rows that block at once, as in Harris's test.
    index = near_argmax((rates - noise) / (jnp.maximum(s.slack, 0) + p.tolerance))
    rate, slack, row = pick(rates, index), pick(s.slack, index), pick(p.columns.T, index)
    if p.rough is not None:  # the basis stays tight to all digits
        row = stored(row)
        exact = dot(row, direction), pick(p.offsets, index) - dot(row, s.z)
        rate, slack = choose(p.roughly, exact, (rate, slack))
    blocked = (rate > noise) & (slack < np.inf) & (s.steps < p.max_steps)

    def advance(s: _Tableau) -> _Tableau:
        z, slacks = s.z + slack / rate * direction, s.slack - slack / rate * rates
        s = s._replace(z=z, slack=slacks, steps=s.steps + 1)
        return _add(s, row, index)

    rises = _rises(slope_squared)
    return only_if(blocked & rises, advance, s._replace(going=blocked | ~rises))


def _priced(s: _Tableau) -> _Tableau:
    """Chooses the row to drop, if any, and ends the solve if no direction rises."""
    negative, slopes = (s.ids >= 0) & (s.duals < 0), _slopes(s)
    steepness = jnp.where(negative, s.duals**2 / s.squares, 0)
    slot, slope_squared = near_argmax(steepness), dot(slopes, slopes)
    rises = _rises(slope_squared)
    edge = pick(steepness, slot)
    drops = _rises(edge) & (edge * _EAGERNESS**2 > slope_squared)
    going = s.going & (drops | rises) & _may_pivot(s)
    return s._replace(leaving=jnp.where(drops, slot, -1), pivots=s.pivots + 1, going=going)


def _pivot(p: _LP, s: _Tableau) -> _Tableau:
    return _priced(_climb(p, only_if(s.leaving >= 0, _drop, s)))


def _refined_duals(s: _Tableau, basis: Array, magnitudes: Array) -> Array:
    """`s.duals` afresh, with exact zeros for those that are no larger than their error."""
    used, unit, sizes = s.ids >= 0, eps(basis), jnp.abs(s.inverse)
    objective = jnp.asarray(np.arange(len(used)) == len(used) - 1, basis.dtype)

    def refine(state: tuple[Array, Array]) -> tuple[Array, Array]:
        weights = jnp.where(used, state[0], 0)
        residual, terms = objective - vecmat(weights, basis), vecmat(jnp.abs(weights), magnitudes)
        matters = jnp.abs(residual) > _FLAT * unit * terms
        residual = jnp.where(matters, residual, 0)
        # The inverse's own error, and the rounding of the residual.
        noise = 2 * _FLAT * (jnp.abs(residual) + max_abs(residual)) + jnp.where(matters, terms, 0)
        duals = weights + matvec(s.inverse, residual)
        return jnp.where(jnp.abs(duals) > unit * matvec(sizes, noise), duals, 0), matters.any()

    start = jnp.zeros_like(s.duals), jnp.bool_(True)
    return lax.fori_loop(0, _REFINEMENTS, lambda _, x: only_if(x[1], refine, x), start)[0]


def _origin(size: int, offsets: Array, skip: Array) -> _Tableau:
    """With no row in the basis."""
    zero, t, identity = jnp.int32(0), least(offsets), np.eye(size, dtype=offsets.dtype)
    return _Tableau(
        inverse=jnp.asarray(identity),
        duals=jnp.asarray(identity[-1]),
        squares=jnp.ones(size, t.dtype),
        ids=jnp.full(size, -1, jnp.int32),
        z=t * identity[-1],
        slack=offsets - t,
        leaving=zero - 1,
        steps=zero,
        pivots=zero,
        going=~skip,
    )


def _is_independent(s: _Tableau, coordinates: Array) -> Array:
    outside = jnp.where(s.ids < 0, coordinates, 0)
    return dot(outside, outside) > eps(outside)


def _dual_pivot(p: _LP, s: _Tableau) -> _Tableau:
    """The most violated row enters, and `z` moves onto it.

    If it depends on the basis, the ratio test on the multipliers makes room. They are first
    shifted, since a change of the normals may have made some negative.
    """
    index = near_argmax(-s.slack)
    row, used = pick(p.columns.T, index), s.ids >= 0
    coordinates, duals = matvec(s.inverse, row), jnp.where(used, s.duals, 0)
    duals += 2 * max_abs(jnp.minimum(duals, 0)) + eps(duals) ** _RATE_DIGITS
    s = s._replace(leaving=near_argmax(jnp.where(used, coordinates / duals, 0)))
    s = _add(only_if(~_is_independent(s, coordinates), _drop, s), row, index)
    move = pick(s.slack, index) * pick(s.inverse, first_true(s.ids == index))
    slack = put(s.slack - vecmat(move, p.columns), index, 0)
    return _checked(p, s._replace(z=s.z + move, slack=slack, steps=s.steps + 1))


def _checked(p: _LP, s: _Tableau) -> _Tableau:
    """Whether a dual pivot is due. Too many of them cost more than a cold start."""
    violated = least(s.slack) < -4 * (p.tolerance + eps(s.z) * jnp.abs(s.z).sum())
    return s._replace(going=violated & (s.steps < jnp.minimum(p.max_steps, 4 * len(s.ids))))


def _by_qr(s: _Tableau, rows: Array, known: Array) -> tuple[_Tableau, Array]:
    """Factorises the rows before the first dependent one at once, and counts them."""
    size, spare = len(s.ids), len(s.ids) - len(rows)
    q, r = jnp.linalg.qr(jnp.pad(rows, ((0, spare), (0, 0))).T)
    count = first_true(jnp.append(~(jnp.diagonal(r) ** 2 > eps(r)), True))
    used = lax.iota(jnp.int32, size) < count
    inverse = solve_triangular(jnp.where(used[None], r, jnp.eye(size, dtype=r.dtype)), q.T)
    ids = jnp.where(used, jnp.pad(known, (0, spare)), -1)
    s = s._replace(inverse=inverse, duals=inverse[:, -1], squares=row_sums(inverse**2), ids=ids)
    return s, count


def _resumed(p: _LP, s: _Tableau, known: Array) -> _Tableau:
    """A feasible point with the `known` rows in its basis, as far as they can stay.

    They are factorised without a scan, and made tight. Pivots of the dual simplex method then
    bring in the rows that this violates.
    """
    rows, going = stored(take(p.columns.T, known)), s.going
    usable = (known >= 0) & (take(s.slack, known) < np.inf) & going

    def load(place: Array, s: _Tableau) -> _Tableau:
        row = pick(rows, place)
        new = pick(usable, place) & _is_independent(s, matvec(s.inverse, row))
        return only_if(new, lambda s: _add(s, row, pick(known, place)), s)

    end = len(known) if in_lockstep() else len(known) - first_true(usable[::-1])
    done = jnp.int32(0)
    if len(known) > _BY_QR:
        s, done = when(
            2 * usable.sum() > len(s.ids),
            lambda state: _by_qr(state[0], jnp.where(usable[:, None], rows, 0), known),
            (s, done),
        )
    s = lax.fori_loop(done, jnp.int32(end), load, s)
    move = vecmat(jnp.where(s.ids >= 0, take(s.slack, s.ids), 0), s.inverse)
    s = _checked(p, s._replace(z=s.z + move, slack=s.slack - vecmat(move, p.columns)))
    s = iterate(_dual_pivot, p, s._replace(going=s.going & going), block=3)
    return _priced(s._replace(going=going))


def _lifted(matrix: Array) -> Array:
    return jnp.pad(matrix, ((0, 0), (0, 1)), constant_values=1)


def solve(
    normals: Array,
    magnitudes: Array | None,
    offsets: Array,
    known: Array | None,
    max_steps: Array,
    skip: Array,
    roughly: Array,
) -> Vertex:
    """Climbs from the origin, or from the `known` rows of a basis, with -1 for none.

    An offset of +inf marks a row to ignore. `magnitudes` are what the rounding of each entry of
    the normals is relative to, or None for the entry itself. If it may scan `roughly`, the vertex
    can miss a row by 1e-6 of the way there.
    """
    count, dim = normals.shape
    if dim > max(2 * count, _ALWAYS_AFFORDABLE):
        span = jnp.linalg.qr(normals.T)[0]
        within = matmul(normals, span)
        sizes = jnp.ones_like(within) * (
            1 if magnitudes is None else jnp.maximum(max_abs(magnitudes, 1), 1)[:, None]
        )
        v = solve(within, sizes, offsets, known, max_steps, skip, roughly)
        return v._replace(x=matvec(span, v.x), ray=matvec(span, v.ray))

    columns = stored(jnp.pad(normals.T, ((0, 1), (0, 0)), constant_values=1))
    first = _origin(dim + 1, offsets, skip)
    # The last term keeps a rate over a slack of zero finite.
    tolerance = eps(offsets) * jnp.abs(first.z[-1]) + tiny(offsets) ** 0.75
    p = _LP(columns, offsets, rough_copy(columns), roughly, tolerance, max_steps)
    nearest = first_true(offsets == first.z[-1])
    if known is None:
        first = _add(first, *stored((pick(columns.T, nearest), nearest)))
    else:
        first = _resumed(
            p, first, jnp.where((known < 0).all() & (np.arange(len(known)) == 0), nearest, known)
        )

    def one_pass(carry: tuple[_Tableau, Array, Array]) -> tuple[_Tableau, Array, Array]:
        s = iterate(_pivot, p, carry[0], block=4 if dim < 4 else 6)
        basis = take(columns.T, s.ids)
        sizes = jnp.abs(basis) if magnitudes is None else _lifted(take(magnitudes, s.ids))
        duals = _refined_duals(s, basis, sizes)
        # The pivots go on at the scale of what is left, unless they have run out of rows or steps.
        left = max_abs(jnp.where(s.ids < 0, duals, jnp.minimum(duals, 0)))
        going = (left > 0) & ~_rises(dot(_slopes(s), _slopes(s))) & (s.steps < max_steps) & ~skip
        going &= _may_pivot(s)
        scaled = duals * (1 / jnp.maximum(left, tiny(left) ** 0.5))
        return s._replace(duals=scaled, leaving=jnp.int32(-1), going=going), duals, going

    start = first, first.duals, jnp.bool_(True)
    end, duals, _ = lax.while_loop(lambda carry: carry[2], one_pass, start)
    used, basis = end.ids >= 0, take(columns.T, end.ids)
    residual = take(offsets, end.ids) - matvec(basis, end.z)
    # With nearly parallel rows, the inverse would turn mere rounding into a long move.
    rounding = eps(basis) * matvec(jnp.abs(basis), jnp.abs(end.z))
    matters = used & ((jnp.abs(residual) > rounding) | (end.squares < _WELL_CONDITIONED))
    z = stored(end.z + vecmat(jnp.where(matters, residual, 0), end.inverse))
    ray = vecmat(jnp.where(used, 0, duals), end.inverse)
    escapes = (ray[-1] > (4 * _FLAT * eps(ray)) ** 2) & (end.steps < max_steps)
    # A row takes the first free slot, so no slot beyond their number is used.
    ids, weights = end.ids[:count], jnp.where(used, duals, 0)[:count]
    return Vertex(z[:-1], jnp.where(escapes, ray[:-1], 0), ids, weights, end.steps)
