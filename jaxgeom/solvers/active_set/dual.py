"""Goldfarb and Idnani's dual active-set method, for the quadratic program

    maximise  t - |x|^2 / 2   subject to   normals @ x + t <= offsets.

Invariant: the rows of the basis are tight and affinely independent, their multipliers lie on the
simplex, and `x = -weights @ normals`. So `x` is optimal for those rows alone.

A pivot moves weight to one violated row, and `x` moves normal to the basis's affine hull. It ends
with that row tight, and adds it; or with another row's weight at zero, and drops that. Either is
an update of rank one, so one flat loop does both, as an accelerator needs.

Rounding may stall it. The caller certifies the result, and starts again if need be.

Write the entering normal as `c @ basis + e`, with `sum(c) = 1` and `e` normal to the affine hull.
If it gains the weight `s`, then

    weights -= s c,    x -= s e,    violation -= s |e|^2,

so `s` is the least of `violation / |e|^2` and of `weights_j / c_j` over `c_j > 0`.

Source: Goldfarb and Idnani, "A numerically stable dual method for solving strictly convex quadratic
programs" (1983).
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxgeom.backends.contexts import in_lockstep
from jaxgeom.backends.indexing import pick, put
from jaxgeom.backends.lockstep import iterate, only_if, pivot_block
from jaxgeom.backends.loops import when
from jaxgeom.backends.xla_cpu import is_short, stored
from jaxgeom.linalg import matrices
from jaxgeom.linalg.dense import dot, max_abs, row_sums
from jaxgeom.linalg.floats import eps, tiny
from jaxgeom.linalg.matrices import Matrix
from jaxgeom.linalg.selection import near_argmax
from jaxgeom.solvers.active_set.affine import combine, gradients_of, less_outer, times

# A healthy solve needs a few pivots per slot, and one that needs many more is cycling.
_PIVOTS_PER_SLOT = 24
_CLEAR = 64  # times the error of a scan in float32
_CANCELS = 2  # Kahan and Parlett's test, for a squared length


class Rows(NamedTuple):
    """Constraints, stored to be scanned once for each pivot."""

    normals: Matrix  # (n, d)
    offsets: Array  # (n,): +inf for a row to ignore
    ids: Array  # (n,): the rows' numbers

    @staticmethod
    def of(normals: Matrix, offsets: Array, ids: Array) -> "Rows":
        return Rows(matrices.scannable(normals), stored(offsets), ids)

    def slack(self, x: Array) -> Array:
        return self.offsets - matrices.matvec(self.normals, x)

    def normal(self, index: Array) -> Array:
        return matrices.row(self.normals, index)


class Basis(NamedTuple):
    """Tight rows in slots, and the optimum under those alone. A free slot has id -1, weight 0."""

    normals: Array  # (slots, d)
    gradients: Array  # (slots, d), as in `affine.py`
    ids: Array  # (slots,)
    weights: Array  # (slots,)
    x: Array  # (d,)
    size: Array  # how many slots are used
    top: Array  # no slot from here on has been used


class _QP(NamedTuple):
    rows: Rows
    normals32: Matrix | None  # in float32
    noise: Array  # the rounding in a slack
    max_steps: Array


class _Entering(NamedTuple):
    """The row that gains weight. Its normal is `coordinates @ basis.normals + residual`."""

    row: Array
    coordinates: Array
    residual: Array
    violation: Array
    weight: Array
    violated: Array


_Slacks = tuple[Array, Array]  # a point, and the slack of every row there


class _Scan(NamedTuple):
    row: Array
    violation: Array
    exact: _Slacks | None  # from the last scan with all digits, if others are in float32


class _Update(NamedTuple):
    """The gradients lose the outer product of `factors` and `gradient`."""

    factors: Array  # (slots,)
    gradient: Array  # (d,)
    scale: Array  # the reciprocal of a squared length


class _Iterate(NamedTuple):
    basis: Basis
    entering: _Entering
    exact: _Slacks | None
    steps: Array
    pivots: Array
    going: Array


def single(rows: Rows, index: Array, slots: int) -> Basis:
    """The optimum under one row."""
    normal, first, one = rows.normal(index), np.arange(slots) == 0, jnp.int32(1)
    normals = jnp.where(first[:, None], normal[None], 0)
    ids, weights = jnp.where(first, pick(rows.ids, index), -1), jnp.asarray(first, normal.dtype)
    return Basis(normals, jnp.zeros_like(normals), ids, weights, -normal, one, one)


def _exact_scan(p: _QP, x: Array, t: Callable[[Array], Array]) -> _Scan:
    """`t` gives the slack of the basis from that of all rows."""
    slack = p.rows.slack(x)
    level = t(slack)
    index = near_argmax(level - slack)
    return _Scan(index, level - pick(slack, index), None if p.normals32 is None else (x, slack))


def _scan(p: _QP, x: Array, tight: Array, last: _Slacks | None) -> _Scan:
    """Finds the row with the least slack, which it measures against the `tight` row's."""

    def exactly(_: object) -> _Scan:
        return _exact_scan(p, x, lambda slack: pick(slack, tight))

    def slack_of(index: Array) -> Array:
        return pick(p.rows.offsets, index) - dot(p.rows.normal(index), x)

    if p.normals32 is None or last is None:
        return exactly(None)
    # Only the move since the last exact scan is rounded, so the error shrinks with the moves.
    t = slack_of(tight)
    rises = matrices.matvec(p.normals32, (x - last[0]).astype(p.normals32.dtype))
    index = near_argmax(t - last[1] + rises.astype(t.dtype))
    violation = t - slack_of(index)
    guess = t - pick(last[1], index) + pick(rises, index).astype(t.dtype)
    # Any row that is clearly violated will do, but only all digits can show that none is.
    clear = violation > p.noise + _CLEAR * jnp.abs(violation - guess)
    return only_if(~clear, exactly, _Scan(index, violation, last))


def _entering(p: _QP, b: Basis, index: Array, violation: Array) -> _Entering:
    # Split the normal `a` into an affine combination of the basis and a residual. Since
    # `-x = weights @ normals`, project `a + x`, and add `weights` to its coordinates.
    edge = p.rows.normal(index) + b.x
    change = times(b.top, b.gradients, edge)

    def again(rest: Array) -> Array:
        return rest - combine(b.top, times(b.top, b.normals, rest), b.gradients)

    def projected(_: Array) -> Array:
        # As in Gram-Schmidt, a projection that cancels must be repeated. What it leaves along the
        # hull would enter the gradients, and their error would grow with each pivot.
        rest = edge - combine(b.top, change, b.normals)
        if is_short(edge):  # a solve is over before that shows
            return rest
        if in_lockstep():  # the test would cost more than it saves
            return again(rest)
        return when(_CANCELS * dot(rest, rest) < dot(edge, edge), again, rest)

    residual = only_if(b.size <= len(edge), projected, jnp.zeros_like(edge))
    # A row of the basis that has drifted would replace itself for ever.
    violated = (violation > p.noise) & (b.ids != pick(p.rows.ids, index)).all()
    return _Entering(
        index, b.weights + change, residual, violation, jnp.zeros_like(violation), violated
    )


def _state(
    p: _QP, b: Basis, e: _Entering, exact: _Slacks | None, steps: Array, pivots: Array
) -> _Iterate:
    allowed = (steps < p.max_steps) & (pivots < _PIVOTS_PER_SLOT * (len(b.ids) + 2))
    return _Iterate(b, e, exact, steps, pivots, e.violated & allowed)


def _removal(b: Basis, slot: Array) -> _Update:
    gradient, here = pick(b.gradients, slot), lax.iota(jnp.int32, len(b.ids)) == slot
    products = times(b.top, b.gradients, gradient)
    scale = jnp.where(b.size == 1, 0, 1 / pick(products, slot))
    return _Update(jnp.where(here, 1, products * scale), gradient, scale)


def _pivot(p: _QP, s: _Iterate) -> _Iterate:
    b, e = s.basis, s.entering
    # The ratio test. Each slot scores the reciprocal of the length at which the move would end
    # there: a used one when its weight runs out, and a free one when the entering row is tight.
    # With the epsilon, the larger pivot wins at a degenerate vertex.
    rate, alone = dot(e.residual, e.residual), b.size == 0
    tight = jnp.where(alone, np.inf, rate / jnp.maximum(e.violation, tiny(rate)))
    slot = near_argmax(jnp.where(b.ids < 0, tight, e.coordinates / (b.weights + eps(rate))))
    blocked, pivot = pick(b.ids, slot) >= 0, pick(e.coordinates, slot)
    length = jnp.where(alone, 0, e.violation / rate)
    length = jnp.where(blocked, pick(b.weights, slot) / pivot, length)
    here, gained = lax.iota(jnp.int32, len(b.ids)) == slot, e.weight + length

    scale = jnp.where(alone, 0, 1 / rate)
    addition = _Update(jnp.where(here, -1, e.coordinates), e.residual * scale, scale)
    factors, gradient, scale = only_if(blocked, lambda _: _removal(b, slot), addition)
    top, others = jnp.maximum(b.top, slot + 1), jnp.maximum(b.weights - length * e.coordinates, 0)
    new = Basis(
        normals=put(b.normals, slot, p.rows.normal(e.row)),
        gradients=less_outer(top, b.gradients, factors, gradient),
        ids=jnp.where(here, jnp.where(blocked, -1, pick(p.rows.ids, e.row)), b.ids),
        weights=jnp.where(here, jnp.where(blocked, 0, gained), others),
        x=b.x - length * e.residual,
        size=jnp.where(blocked, b.size - 1, b.size + 1),
        top=top,
    )

    projected = e.coordinates - pivot * factors, e.residual + pivot * scale * gradient
    same_row = _Entering(e.row, *projected, e.violation - length * rate, gained, e.violated)

    def next_row(last: tuple[_Entering, _Slacks | None]) -> tuple[_Entering, _Slacks | None]:
        row, violation, exact = _scan(p, new.x, e.row, last[1])
        return _entering(p, new, row, violation), exact

    steps = s.steps + (~blocked).astype(jnp.int32)
    return _state(p, new, *only_if(~blocked, next_row, (same_row, s.exact)), steps, s.pivots + 1)


def solve(
    rows: Rows, basis: Basis, t: Array, max_steps: Array, skip: Array, excused: Array | None = None
) -> tuple[Basis, Array]:
    """Enters violated rows until none is left, and counts them. `t` is the slack of the basis.

    A violation within rounding, or within `excused`, does not count.
    """
    noise = 4 * eps(t) * max_abs(jnp.where(rows.offsets < np.inf, rows.offsets, 0))
    noise = noise if excused is None else jnp.maximum(noise, excused)
    p, zero = _QP(rows, matrices.float32_copy(rows.normals), noise, max_steps), jnp.int32(0)
    row, violation, exact = _exact_scan(p, basis.x, lambda _: t)
    first = _state(p, basis, _entering(p, basis, row, violation), exact, zero, zero)
    first = first._replace(going=first.going & ~skip)
    end = iterate(_pivot, p, first, pivot_block(len(basis.ids)))
    return end.basis, end.steps


def renewed(b: Basis) -> Basis:
    """Factorises the basis afresh if half the digits of its gradients have drifted away.

    The coordinates sum to 1, so their gradients must sum to 0. That error tracks the others.
    """
    # In float64, or with few slots, a solve is over long before that.
    if b.x.dtype == np.float64 or is_short(b.x):
        return b
    used = b.ids >= 0
    error = max_abs(combine(b.top, used.astype(b.x.dtype), b.gradients))
    drifted = error > eps(error) ** 0.5 * max_abs(b.gradients)
    return b._replace(gradients=when(drifted, lambda _: gradients_of(b.normals, used), b.gradients))


def refined(b: Basis, offsets: Array) -> tuple[Basis, Array]:
    """One step of iterative refinement under the basis's `offsets`, and its slack after that.

    It removes the rounding of the pivots. A change of the offsets may make a weight negative.
    """
    used, x = b.ids >= 0, -combine(b.top, b.weights / b.weights.sum(), b.normals)
    slack = jnp.where(used, offsets - times(b.top, b.normals, x), 0)
    t = dot(b.weights, slack)
    move = combine(b.top, jnp.where(used, slack - t, 0), b.gradients)
    weights = b.weights - times(b.top, b.gradients, move)
    return b._replace(x=x + move, weights=weights), t + dot(x, move)


def resumed(normals: Array, offsets: Array, ids: Array) -> tuple[Basis, Array]:
    """The optimum under some of these rows, which fill the first slots, and its slack.

    They are factorised as they are. Then those whose weight is negative leave, one at a time.
    """
    slots, top = lax.iota(jnp.int32, len(ids)), (ids >= 0).sum(dtype=jnp.int32)
    gradients = gradients_of(normals, ids >= 0)
    used = (ids >= 0) & ((slots == 0) | (row_sums(gradients**2) > 0))  # the others are dependent
    weights, size = (slots == 0).astype(offsets.dtype), used.sum(dtype=jnp.int32)
    first = Basis(normals, gradients, jnp.where(used, ids, -1), weights, normals[0], size, top)

    def without_lightest(b: Basis) -> Basis:
        slot = near_argmax(-b.weights)
        factors, gradient, _ = _removal(b, slot)
        return b._replace(
            gradients=less_outer(top, b.gradients, factors, gradient),
            ids=put(b.ids, slot, -1),
            weights=b.weights - pick(b.weights, slot) * factors,
            size=b.size - 1,
        )

    def turn(state: tuple[Basis, Array, Array]) -> tuple[Basis, Array, Array]:
        b, t = refined(only_if((state[0].weights < 0).any(), without_lightest, state[0]), offsets)
        return b, t, (b.weights < 0).any() & (b.size > 1)

    return lax.while_loop(lambda state: state[2], turn, (first, offsets[0], jnp.bool_(True)))[:2]
