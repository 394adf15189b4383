"""The largest ellipsoid within `rows @ x <= offsets`, by Mehrotra's predictor and corrector.

The enclosing ellipsoid is the polar of a centred one, so this solves both. The rows are whitened
anew in every step. So the method is blind to affine maps, in rounding too, and every problem of a
batch takes about as many steps.

For `x = center + E u` with `|u| <= 1`, the program is

    maximise  log det E   subject to   a_i @ center + |E a_i| <= offsets_i.

`newton.py` has the system of a step. Source: Mehrotra, "On the implementation of a primal-dual
interior point method" (1992).
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgeom.backends.lockstep import iterate
from jaxgeom.backends.loops import choose, fori_loop
from jaxgeom.linalg import small as la
from jaxgeom.linalg.dense import dot, matvec, max_abs, vecmat
from jaxgeom.linalg.floats import eps, quotient
from jaxgeom.problems.ellipsoids import newton

_BLOCK_STEPS = 3
# A step goes at least this fraction of the way to the boundary, and more as the gap closes.
_TO_THE_BOUNDARY = 0.9
# Rounding has won if this many steps in a row leave a small gap as it is.
_PATIENCE = 4


class Guess(NamedTuple):
    """The ellipsoid `center + frame.T @ u`, with the weights that prove its gap."""

    center: Array  # (k,)
    frame: Array  # (k, k)
    weights: Array  # (m,): those of `newton.py`, which sum to the dimension
    gap: Array


class _Goal(NamedTuple):
    live: Array  # (m,)
    unused: Array  # (k,): the coordinates in which all rows are zero
    aim: Array
    max_steps: Array


class _Point(NamedTuple):
    center: Array
    frame: Array
    normals: Array  # (k, m)
    weights: Array
    distances: Array  # (b - a.c) / |E a|, which is 1 where a face touches
    slacks: Array  # the slack variables, equal to `distances - 1` at a feasible point


class _Search(NamedTuple):
    point: _Point
    best: Guess
    stalls: Array
    steps: Array
    going: Array


def whitened(rows: Array, weights: Array, unused: Array) -> tuple[Array, Array]:
    """The map that makes `sum w a a^T` the identity, and the rows under it.

    A ridge keeps it finite for rows that are nearly dependent, which a second use then mends.
    """
    small, identity = newton.is_small(len(rows)), jnp.eye(len(rows), dtype=bool)
    moments = la.moments(rows * weights[None], rows, small)
    raised = moments * (1 + 2 * len(rows) * eps(rows)) + unused[None].astype(rows.dtype)
    change = la.whitener(jnp.where(identity, raised, moments), small)
    return change, la.product(change, rows, small)


def lengths(rows: Array) -> Array:
    """The norm of each column. For `E a`, it is the ellipsoid's half-width along `a`."""
    return jnp.sqrt(vecmat(jnp.ones_like(rows[:, 0]), rows**2))


def _settled(goal: _Goal, p: _Point) -> _Point:
    """The same point in the frame of its weights."""
    change, rows = whitened(p.normals, p.weights, goal.unused)
    widths = jnp.where(goal.live, lengths(rows), 1)
    frame, scale = la.product(change, p.frame, newton.is_small(len(rows))), 1 / widths
    distances, slacks = (jnp.where(goal.live, v * scale, 1) for v in (p.distances, p.slacks))
    return _Point(p.center, frame, rows * scale[None], p.weights * widths**2, distances, slacks)


def _guess(centred: bool, goal: _Goal, p: _Point) -> Guess:
    overshoot = max_abs(jnp.where(goal.live, 1 / p.distances, 0))
    gap = dot(p.weights, p.distances) / p.weights.sum() * overshoot - 1
    if not centred:
        gap += max_abs(matvec(p.normals, p.weights))
    return Guess(p.center, p.frame, p.weights, gap)


def _step(centred: bool, goal: _Goal, s: _Search) -> _Search:
    p, live = s.point, goal.live
    weights, slacks, residual = p.weights, p.slacks, p.distances - 1 - p.slacks
    solve_step = newton.step_solver(
        p.normals, weights, slacks, centred, newton.is_small(len(p.normals))
    )
    dual_residual, per_weight = matvec(p.normals, weights), quotient(1, weights)

    def direction(wanted: Array) -> tuple[Array, ...]:
        """Towards `weights * slacks = wanted`: the relative changes of both, the centre's move,
        what that takes from the distances, and the reciprocal of the longest feasible step."""
        growth = jnp.where(live, wanted * per_weight - slacks, 0)
        move = solve_step(jnp.where(live, growth - residual, 0), dual_residual)
        gain, approach = move.weights * per_weight, vecmat(move.center, p.normals)
        slack_gain = growth / slacks - gain
        # The centre may cross a face for a while. Holding it inside would jam the steps.
        rate = jnp.maximum(-gain, -slack_gain)
        return gain, slack_gain, move.center, approach, max_abs(jnp.maximum(rate, 0))

    products = weights * slacks
    gain, slack_gain, _, _, rate = direction(0 * slacks)
    length, total = 1 / jnp.maximum(rate, 1), products.sum()
    hoped = dot(products, (1 + length * gain) * (1 + length * slack_gain)) / total
    mean = jnp.maximum(total * hoped**3, goal.aim / 8) / live.sum(dtype=total.dtype)
    gain, slack_gain, move, approach, rate = direction(mean - length * products * gain * slack_gain)
    length = 1 / jnp.maximum(
        rate / jnp.maximum(_TO_THE_BOUNDARY, 1 - 10 * jnp.abs(s.best.gap) - 1e-3), 1
    )
    p = _settled(
        goal,
        p._replace(
            center=p.center + length * vecmat(move, p.frame),
            weights=weights * (1 + length * gain),
            distances=p.distances - length * approach,
            slacks=slacks * (1 + length * slack_gain),
        ),
    )
    new = _guess(centred, goal, p)
    # While the ellipsoid still grows, a gap says little, and the latest guess is the best.
    growing = jnp.isfinite(new.gap) & (s.best.gap > 0.1)
    better = ((new.gap < s.best.gap) | growing) & (centred or (p.distances > 0).all())
    best, stalls = choose(better, new, s.best), jnp.where(better | growing, 0, s.stalls + 1)
    going = (best.gap > goal.aim) & jnp.isfinite(new.gap) & (stalls < _PATIENCE)
    return _Search(p, best, stalls, s.steps + 1, going & (s.steps + 1 < goal.max_steps))


def solve(
    rows: Array, slacks: Array, unused: Array, aim: Array, max_steps: Array, centred: bool
) -> tuple[Guess, Array]:
    """From the origin, where the `(k, m)` rows have positive `slacks`, or inf if they are ignored.

    Returns the best guess, which may still cross faces by its gap, and the steps taken.
    """
    live = slacks < np.inf
    goal, ones = _Goal(live, unused, aim, max_steps), jnp.ones_like(slacks)
    # With slacks of 1 and equal weights, the first ellipsoid is Dikin's.
    rows, weights = jnp.where(live[None], rows / slacks[None], 0), live.astype(slacks.dtype)
    p = _Point(0 * rows[:, 0], jnp.eye(len(rows), dtype=rows.dtype), rows, weights, ones, ones)
    p = fori_loop(0, 2, lambda _, p: _settled(goal, p), p)
    size = 1 / max_abs(jnp.where(live, 1 / p.distances, 0))
    distances = jnp.where(live, p.distances / size, 1)
    p = p._replace(
        frame=p.frame * size, distances=distances, slacks=jnp.maximum(distances - 1, 0.5)
    )
    best = _guess(centred, goal, p)
    start = _Search(p, best, jnp.int32(0), jnp.int32(0), (best.gap > aim) & (max_steps > 0))
    end = iterate(functools.partial(_step, centred), goal, start, _BLOCK_STEPS)
    return end.best, end.steps
