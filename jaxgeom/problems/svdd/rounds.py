"""The rounds of a soft ball: where the dual starts, and which points each round works on."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from jaxgeom.backends.indexing import take
from jaxgeom.backends.lockstep import only_if
from jaxgeom.backends.loops import when
from jaxgeom.inputs.options import Options
from jaxgeom.linalg.dense import dot
from jaxgeom.linalg.floats import eps, quotient
from jaxgeom.problems.svdd import pairs
from jaxgeom.problems.svdd.certify import certify, floor_of
from jaxgeom.problems.svdd.normalise import Features, Margin
from jaxgeom.problems.svdd.pairs import Iterate
from jaxgeom.result import SoftBall
from jaxgeom.solvers.rounds import Round, in_rounds
from jaxgeom.solvers.verdict import Solution

# A round aims to cut the error by this factor, if it has all the points, or else a part of them.
_WHOLE, _PART = 1e-3, 2e-2
# Rounding has won if this many rounds in a row neither raise the bound nor narrow the gap.
_PATIENCE = 8
# Plain Newton steps end exactly at the bounds, and nearly always within this many rounds.
_PLAIN_ROUNDS = 3
_FACTORISED = 4096  # the most points whose whole Gram matrix a Newton step may take


def width_of(count: int) -> int | None:
    """The size of a working set, or None for all points."""
    return None if count <= 512 else min(max(256, count // 64), 1024)


def most_steps(count: int) -> int:
    return min(10_000 + 200 * count, 2**30)


def first_weights(distances: Array, margin: Margin) -> Array:
    """All weight on the farthest points. Those that tie split what is left."""
    distances = jnp.where(margin.mask, jnp.maximum(distances, 0), -1)
    threshold = margin.threshold(distances)
    outside, tied = (
        flags.astype(threshold.dtype) for flags in (distances > threshold, distances == threshold)
    )
    counts = 1 if margin.counts is None else margin.counts
    fraction = quotient(margin.outliers - (counts * outside).sum(), (counts * tied).sum())
    return margin.upper * (outside + jnp.minimum(fraction, 1) * tied)


def working_set(x: Iterate, uppers: Array, width: int) -> tuple[Array, Array]:
    """The farthest points that may gain and the nearest that may lose, and their upper bounds.

    A place that no point qualifies for gets an upper bound of zero.
    """
    threshold = sum(pairs.extremes(x.weights, x.distances, uppers)) / 2
    excess, free = x.distances - threshold, (x.weights > 0) & (x.weights < uppers)
    gains = jnp.where(free, excess > 0, x.weights == 0)
    # A free point has a say in the optimum even where it is in order.
    scores = jnp.where(free, jnp.abs(excess), jnp.where(gains, excess, -excess))
    sides = jnp.stack([gains, ~gains]) & (uppers > 0)[None]
    # In float64, `top_k` would sort.
    values, ids = lax.top_k(jnp.where(sides, scores[None], -np.inf).astype(jnp.float32), width // 2)
    return ids.reshape(-1), jnp.where(values > -np.inf, take(uppers, ids), 0).reshape(-1)


class Progress(NamedTuple):
    """Whether another round is needed, and whether the last ones have helped."""

    aim: Array  # the gap that is allowed
    gap: Array  # the least so far
    bound: Array  # the greatest so far
    stalls: Array
    rounds: Array
    going: Array

    @staticmethod
    def none(dtype: DTypeLike) -> "Progress":
        zero, count = jnp.zeros((), dtype), jnp.int32(0)
        return Progress(zero, zero + np.inf, zero, count, count, jnp.bool_(True))

    @property
    def damped(self) -> Array:
        return self.rounds > _PLAIN_ROUNDS


def progress(
    x: Iterate, uppers: Array, rounding: Array, options: Options, last: Progress
) -> Progress:
    """`rounding` is as in `Features`."""
    gap, bound = pairs.gap_of(x.weights, x.distances, uppers), dot(x.weights, x.distances)
    aim = options.rtol * bound / 2 + floor_of(bound, rounding) / 4
    aim = jnp.maximum(aim, eps(bound) * rounding / 4)
    helped = (gap < last.gap) | (bound > last.bound * (1 + 2 * eps(bound)))
    stalls = jnp.where(helped, 0, last.stalls + 1)
    # The first weights are a guess, which must not pass for the support unless it is exact.
    going = gap > jnp.where(last.rounds > 0, aim, 0)
    going &= (x.steps < options.max_steps) & (stalls < _PATIENCE)
    gap, bound = jnp.minimum(gap, last.gap), jnp.maximum(bound, last.bound)
    return Progress(aim, gap, bound, stalls, last.rounds + 1, going)


def improve_part(
    gram: Array, uppers: Array, x: Iterate, p: Progress, max_steps: Array, rank: int
) -> Iterate:
    """`x` belongs to a working set whose weights have these upper bounds."""
    x = x._replace(weights=jnp.where(uppers > 0, x.weights, 0))
    high, low = pairs.extremes(x.weights, x.distances, uppers)
    tolerance = jnp.maximum(_PART * (high - low), p.aim / 2)
    return pairs.improve(gram, uppers, tolerance, max_steps, x, p.damped, rank)


def solve(features: Features, options: Options) -> tuple[SoftBall, None]:
    margin, uppers = features.margin, features.margin.uppers
    width, rank = width_of(len(uppers)), features.matrix.shape[1]
    first = first_weights(features.distances(uppers * quotient(1, uppers.sum())), margin)
    whole = None if width else features.block(None, first)

    def improved(x: Iterate, p: Progress) -> Iterate:
        max_steps = jnp.where(p.going, options.max_steps, 0)
        if width is None:
            assert whole is not None
            tolerance = jnp.maximum(_WHOLE * jnp.minimum(p.gap / _WHOLE**0.5, p.bound), p.aim / 2)
            return pairs.improve(whole, uppers, tolerance, max_steps, x, p.damped, rank)
        if features.diagonal is not None and len(uppers) <= _FACTORISED:
            # More weights may be free than a working set holds. By now the rounds have cost about
            # as much as factorising the whole matrix.
            crawls = p.going & (p.rounds > 10 + len(uppers) ** 3 // 2**25)
            x = when(
                crawls, lambda x: pairs.on_all(features.matrix, uppers, p.aim / 2, max_steps, x), x
            )
        ids, part_uppers = working_set(x, uppers, width)
        part = Iterate(take(x.weights, ids), take(x.distances, ids), x.steps)
        new, _, steps = improve_part(
            features.block(ids, x.weights), part_uppers, part, p, max_steps, rank
        )
        weights = x.weights.at[jnp.where(part_uppers > 0, ids, len(uppers))].set(new, mode="drop")
        return Iterate(weights, x.distances, steps)

    def one_round(carry: tuple[Array, Array, Progress], _: Array, idle: Array) -> Round:
        weights, steps, last = carry
        x = Iterate(weights, features.distances(weights), steps)
        p = progress(x, uppers, features.rounding, options, last)
        p = p._replace(going=p.going & ~margin.invalid & ~idle)
        x = only_if(p.going, lambda x: improved(x, p), x)
        return Round(None, ~p.going, (x.weights, x.steps, p))

    start = first, jnp.int32(0), Progress.none(first.dtype)
    weights, steps, _ = in_rounds(one_round, start, 2**30).carry
    return certify(features, Solution(weights[:0], None, weights, steps), options), None
