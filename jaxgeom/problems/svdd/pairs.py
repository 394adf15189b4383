"""The dual of a soft ball on a few points: maximise their variance under bounded weights.

Its gradient is the vector of squared distances from the centre, up to a constant. At the optimum no
point that may gain weight is farther out than one that may lose some. A pairwise step moves weight
between two points, chosen as in Fan, Chen and Lin's working set selection with second-order
information. Such steps soon find which weights are *free*, strictly within their bounds, but
converge slowly on them, so Newton steps on the free weights finish.

For points `i` and `j` with squared distances `g_i > g_j` from the centre, the best move of weight
from `j` to `i` is `(g_i - g_j) / (2 |p_i - p_j|^2)`, cut at the bounds.

Source: Fan, Chen and Lin, "Working set selection using second order information for training
support vector machines" (2005).
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from jaxgeom.backends.contexts import in_lockstep
from jaxgeom.backends.indexing import pick, take
from jaxgeom.backends.lockstep import iterate
from jaxgeom.backends.loops import when
from jaxgeom.backends.xla_cpu import spread
from jaxgeom.linalg.dense import dot, least, matvec, max_abs
from jaxgeom.linalg.floats import eps, quotient
from jaxgeom.linalg.selection import first_true, heaviest, near_argmax

_BLOCK_STEPS = 24
# Few weights are usually free, and their factorisation is cheap if it has only these slots.
_FEW = 40
_SPARE = 8  # beside those that the rank allows
# A Newton step that ends at a bound is followed by another, up to this many.
_NEWTON_STEPS = 16


class Iterate(NamedTuple):
    weights: Array
    distances: Array
    steps: Array


class _Dual(NamedTuple):
    gram: Array
    diagonal: Array
    uppers: Array
    tolerance: Array
    max_steps: Array


class _PairState(NamedTuple):
    weights: Array
    distances: Array
    gainer: Array  # the farthest point that may gain weight
    steps: Array
    going: Array


def extremes(weights: Array, distances: Array, uppers: Array) -> tuple[Array, Array]:
    """The distance of the farthest point that may gain weight, and the nearest that may lose."""
    farthest = -least(jnp.where(weights < uppers, -distances, np.inf))
    return farthest, least(jnp.where(weights > 0, distances, np.inf))


def gap_of(weights: Array, distances: Array, uppers: Array) -> Array:
    """At least the duality gap. Any squared radius gives a cost, and this tries two."""
    high, low = extremes(weights, distances, uppers)
    free = jnp.where(weights < uppers, jnp.minimum(weights, uppers - weights), 0)
    middle = jnp.where(free.sum() > 0, dot(free, distances) / free.sum(), (high + low) / 2)

    def at(squared_radius: Array) -> Array:
        excess = distances - squared_radius
        return dot(jnp.where(excess > 0, uppers - weights, -weights), excess)

    return jnp.where(high > low, jnp.minimum(at(middle), at(high)), 0)


def _gainer(weights: Array, distances: Array, uppers: Array) -> Array:
    """Near ties matter here, so `near_argmax` will not do."""
    depths = jnp.where(weights < uppers, -distances, np.inf)
    return first_true(depths == least(depths))


def _step(p: _Dual, s: _PairState) -> _PairState:
    weights, distances, i = s.weights, s.distances, s.gainer
    row, positions = pick(p.gram, i), lax.iota(jnp.int32, len(weights))
    rises = jnp.where(weights > 0, pick(distances, i) - distances, 0)
    apart = jnp.maximum(pick(p.diagonal, i) + p.diagonal - 2 * row, eps(row) ** 2)
    j = near_argmax(jnp.where(rises > p.tolerance, rises**2 / apart, 0))
    headroom, held = pick(p.uppers, i) - pick(weights, i), pick(weights, j)
    going = (pick(rises, j) > p.tolerance) & (headroom > 0) & (s.steps < p.max_steps)
    length = jnp.minimum(pick(rises, j) / (2 * pick(apart, j)), jnp.minimum(headroom, held))
    length = jnp.where(going, length, 0)
    # A remainder of mere rounding would be handed on from point to point, a step at a time.
    gained = jnp.where(
        weights + length >= p.uppers * (1 - 2 * eps(row)), p.uppers, weights + length
    )
    left = jnp.where(length >= held * (1 - 2 * eps(row)), 0, held - length)
    moved = jnp.where(positions == i, gained, jnp.where(positions == j, left, weights))
    weights = jnp.where(going, moved, weights)
    distances -= 2 * length * (row - pick(p.gram, j))
    gainer = _gainer(weights, distances, p.uppers)
    return _PairState(weights, distances, gainer, s.steps + going.astype(jnp.int32), going)


def _by_pairs(p: _Dual, x: Iterate) -> Iterate:
    gainer = _gainer(x.weights, x.distances, p.uppers)
    start = _PairState(x.weights, x.distances, gainer, x.steps, jnp.bool_(True))
    end = iterate(_step, p, start, _BLOCK_STEPS)
    return Iterate(end.weights, end.distances, end.steps)


def ridge_of(gram: Array) -> float:
    """The fraction of the diagonal that outweighs the rounding of a factorisation."""
    return 4 * eps(gram) * len(gram) ** 0.5


def factor_of(gram: Array, used: Array, extra: Array | float = 0.0) -> Array:
    """Cholesky's factor of a matrix that acts on `used` moves of zero sum like `gram`, with
    `extra` on its diagonal."""
    size = max_abs(jnp.where(used, jnp.diagonal(gram), 0))
    size, identity = jnp.where(size > 0, size, 1), jnp.eye(len(gram), dtype=gram.dtype)
    inside = gram / size + 1 + identity * jnp.atleast_1d(ridge_of(gram) + extra / size)[None]
    both = used[:, None] & used[None]
    return lax.linalg.cholesky(
        jnp.where(both, inside, identity), symmetrize_input=False
    ) * jnp.sqrt(size)


def zero_sum_move(factor: Array, used: Array, target: Array) -> Array:
    """The `used` move of zero sum that changes `gram @ weights` by `target` and a constant."""
    ones = used.astype(target.dtype)
    target = jnp.where(used, target - quotient(dot(ones, target), ones.sum()), 0)
    move, lift = cho_solve((factor, True), jnp.stack([target, ones], 1)).T
    move -= quotient(move.sum(), lift.sum()) * lift
    return jnp.where(used, move - quotient(move.sum(), ones.sum()), 0)


def _by_newton(p: _Dual, damped: Array, ids: Array | None, x: Iterate) -> Iterate:
    """On the free weights among `ids`. Where they are dependent, a plain step runs on to a bound.

    With many near ties that is one factorisation for each weight. A `damped` step is Coleman and
    Li's: a weight is stiffer by its gradient over its distance to the bound that it heads for.
    """
    block, uppers, weights, distances = p.gram, p.uppers, x.weights, x.distances
    if ids is not None:
        block, uppers = take(take(block, ids).T, ids), jnp.where(ids >= 0, take(uppers, ids), 0)
        weights, distances = (jnp.where(ids >= 0, take(v, ids), 0) for v in (weights, distances))

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        weights, distances, ridge, steps, _ = state
        free = (weights > 0) & (weights < uppers)
        inside = jnp.where(free, jnp.minimum(weights, uppers - weights), 0)
        excess = jnp.where(free, distances - quotient(dot(inside, distances), inside.sum()), 0)
        stiffness = quotient(excess, jnp.where(excess > 0, uppers - weights, -weights))
        factor = factor_of(block, free, jnp.where(damped, stiffness / 2, 0) + ridge)
        move = zero_sum_move(factor, free, excess / 2)
        # A Gram matrix that was rounded more coarsely than its dtype is slightly indefinite.
        definite = jnp.isfinite(move.sum())
        move = jnp.where(definite, move, 0)
        ridge = jnp.where(definite, ridge, jnp.maximum(8 * ridge, 16 * p.tolerance))
        rates = jnp.where(free, move / jnp.where(move > 0, uppers - weights, -weights), 0)
        image, blocker, rises = 2 * matvec(block, move), rates.max(), dot(move, excess) > 0
        length = jnp.where(rises, 1 / jnp.maximum(blocker, 1), 0)
        ends = (rates == blocker) & (blocker >= 1) & rises
        moved = jnp.where(ends, jnp.where(move > 0, uppers, 0), weights + length * move)
        going = ends.any() | (damped & (jnp.abs(excess).max() > p.tolerance / 4))
        return jnp.clip(moved, 0, uppers), distances - length * image, ridge, steps + 1, going

    start: tuple[Array, ...] = (
        weights,
        distances,
        0 * p.tolerance,
        jnp.int32(0),
        x.steps < p.max_steps,
    )
    new, _, _, steps, _ = lax.while_loop(lambda s: s[4] & (s[3] < _NEWTON_STEPS), step, start)
    if ids is not None:
        held = spread(ids, (ids >= 0).astype(new.dtype), len(p.uppers)) > 0
        new = jnp.where(held, spread(ids, new, len(p.uppers)), x.weights)
    return Iterate(new, x.distances - 2 * matvec(p.gram, new - x.weights), x.steps + steps)


def on_all(gram: Array, uppers: Array, tolerance: Array, max_steps: Array, x: Iterate) -> Iterate:
    """Damped Newton steps alone."""
    p = _Dual(gram, jnp.diagonal(gram), uppers, tolerance, max_steps)
    return _by_newton(p, jnp.bool_(True), None, x)


def improve(
    gram: Array,
    uppers: Array,
    tolerance: Array,
    max_steps: Array,
    x: Iterate,
    damped: Array,
    rank: int,
) -> Iterate:
    """Pairwise steps until no pair is out of order by `tolerance`, or for a while; then Newton.

    The Gram matrix has at most this `rank`, so one more free weight than that is enough.
    """
    count, p = len(uppers), _Dual(gram, jnp.diagonal(gram), uppers, tolerance, max_steps)
    x = _by_pairs(
        p._replace(max_steps=jnp.minimum(max_steps, x.steps + 2 * count + _BLOCK_STEPS)), x
    )
    free = (x.weights > 0) & (x.weights < uppers)
    whole = functools.partial(_by_newton, p, damped, None)
    if count <= 2 * _FEW or in_lockstep():
        return whole(x)

    def part(x: Iterate) -> Iterate:
        inside = jnp.minimum(x.weights, uppers - x.weights)
        return _by_newton(p, damped, heaviest(inside, min(rank + _SPARE, _FEW))[0], x)

    if rank + _SPARE <= _FEW:
        return part(x)
    few = free.sum() <= _FEW
    return when(~few, whole, when(few, part, x))
