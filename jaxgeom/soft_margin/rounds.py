"""The rounds of a soft ball: where the dual starts, and which points each round works on."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxgeom.backends.indexing import take
from jaxgeom.inputs.options import Options
from jaxgeom.linalg.dense import dot
from jaxgeom.linalg.floats import eps, quotient
from jaxgeom.linalg.selection import kth_largest
from jaxgeom.result import SoftBall
from jaxgeom.soft_margin import pairs
from jaxgeom.soft_margin.certify import certify, floor_of
from jaxgeom.soft_margin.normalise import Features, Margin
from jaxgeom.soft_margin.pairs import Iterate
from jaxgeom.verdict import Solution

# A round aims to cut the error by this factor, if it has all the points, or else a part of them.
_WHOLE, _PART = 1e-3, 2e-2
# Rounding has won if this many rounds in a row neither raise the bound nor narrow the gap.
_PATIENCE = 8


def width_of(count: int) -> int | None:
    """The size of a working set, or None for all points."""
    return None if count <= 512 else min(max(256, count // 64), 1024)


def most_steps(count: int) -> int:
    return min(10_000 + 200 * count, 2**30)


def first_weights(distances: Array, margin: Margin) -> Array:
    """All weight on the farthest points. Those that tie share what is left."""
    distances = jnp.where(margin.mask, jnp.maximum(distances, 0), -1)
    threshold = kth_largest(distances, margin.rank)
    outside, tied = (
        flags.astype(threshold.dtype) for flags in (distances > threshold, distances == threshold)
    )
    return margin.cap * (outside + quotient(margin.outliers - outside.sum(), tied.sum()) * tied)


def working_set(x: Iterate, caps: Array, width: int) -> tuple[Array, Array]:
    """The farthest points that may gain and the nearest that may lose, and their caps.

    A place that no point qualifies for gets a cap of zero.
    """
    threshold = sum(pairs.extremes(x.weights, x.distances, caps)) / 2
    excess, free = x.distances - threshold, (x.weights > 0) & (x.weights < caps)
    gains = jnp.where(free, excess > 0, x.weights == 0)
    # A free point has a say in the optimum even where it is in order.
    scores = jnp.where(free, jnp.abs(excess), jnp.where(gains, excess, -excess))
    sides = jnp.stack([gains, ~gains]) & (caps > 0)[None]
    # In float64, `top_k` would sort.
    values, ids = lax.top_k(jnp.where(sides, scores[None], -np.inf).astype(jnp.float32), width // 2)
    return ids.reshape(-1), jnp.where(values > -np.inf, take(caps, ids), 0).reshape(-1)


def improve_part(gram: Array, caps: Array, x: Iterate, aim: Array, max_steps: Array) -> Iterate:
    """`x` belongs to a working set with these `caps`."""
    x = x._replace(weights=jnp.where(caps > 0, x.weights, 0))
    high, low = pairs.extremes(x.weights, x.distances, caps)
    return pairs.improve(gram, caps, jnp.maximum(_PART * (high - low), aim / 2), max_steps, x)


class Progress(NamedTuple):
    """Whether another round is needed, and whether the last ones have helped."""

    aim: Array  # the gap that is allowed
    gap: Array  # the least so far
    bound: Array  # the greatest so far
    idle: Array
    rounds: Array
    going: Array


def progress(
    x: Iterate, caps: Array, rounding: Array, options: Options, last: Progress | None
) -> Progress:
    """`rounding` is as in `Features`."""
    gap, bound = pairs.gap_of(x.weights, x.distances, caps), dot(x.weights, x.distances)
    aim = options.rtol * bound / 2 + floor_of(bound, rounding) / 4
    if last is None:
        return Progress(aim, gap, bound, jnp.int32(0), jnp.int32(0), gap > 0)
    helped = (gap < last.gap) | (bound > last.bound * (1 + 2 * eps(bound)))
    idle = jnp.where(helped, 0, last.idle + 1)
    going = (gap > aim) & (x.steps < options.max_steps) & (idle < _PATIENCE)
    gap, bound = jnp.minimum(gap, last.gap), jnp.maximum(bound, last.bound)
    return Progress(aim, gap, bound, idle, last.rounds + 1, going)


def solve(features: Features, options: Options) -> tuple[SoftBall, None]:
    margin, caps = features.margin, features.margin.caps
    width, size = width_of(len(caps)), features.rounding
    even = caps * quotient(1, caps.sum())
    weights = first_weights(features.distances(even), margin)
    x = Iterate(weights, features.distances(weights), jnp.int32(0))
    whole = None if width else features.block(None, weights)

    def next_round(state: tuple[Iterate, Progress]) -> tuple[Iterate, Progress]:
        x, p = state
        if width is None:
            assert whole is not None
            tolerance = jnp.maximum(_WHOLE * jnp.minimum(p.gap / _WHOLE**0.5, p.bound), p.aim / 2)
            weights, _, steps = pairs.improve(whole, caps, tolerance, options.max_steps, x)
        else:
            ids, limits = working_set(x, caps, width)
            part = Iterate(take(x.weights, ids), take(x.distances, ids), x.steps)
            block = features.block(ids, x.weights)
            new, _, steps = improve_part(block, limits, part, p.aim, options.max_steps)
            weights = x.weights.at[jnp.where(limits > 0, ids, len(caps))].set(new, mode="drop")
        x = Iterate(weights, features.distances(weights), steps)
        return x, progress(x, caps, size, options, p)

    first = progress(x, caps, size, options, None)
    first = first._replace(going=first.going & ~margin.invalid)
    x, _ = lax.while_loop(lambda s: s[1].going, next_round, (x, first))
    return certify(features, Solution(x.weights[:0], None, x.weights, x.steps), options), None
