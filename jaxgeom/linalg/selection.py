"""Finding large entries quickly."""

import functools
from collections.abc import Iterable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxgeom.backends.contexts import in_lockstep
from jaxgeom.backends.indexing import pick, put
from jaxgeom.backends.loops import fori_loop, scan
from jaxgeom.backends.xla_cpu import FOLD, LONG_VECTOR, countdown, largest
from jaxgeom.linalg.floats import bits, ordered_bits


def near_argmax(values: Array) -> Array:
    """Where the largest value is, up to near ties; arbitrary if no value is positive."""
    keys, low = bits(values), (1 << (len(values) - 1).bit_length()) - 1
    keys = (keys & ~low) | countdown(len(keys), keys.dtype)  # the position rides in the low bits
    return len(keys) - 1 - (largest(keys) & low).astype(jnp.int32)


def first_true(flags: Array) -> Array:
    """The first position that is set, or the last position if none is."""
    last = len(flags) - 1
    return last - largest(jnp.where(flags, countdown(len(flags), jnp.int32), 0))


def _layout(count: int, dim: int) -> tuple[int, int, int]:
    """Blocks, picks from each, and values per block that are folded into one beforehand.

    In low dimension, choosing costs as much as making the values, so it must fuse with that.
    In high dimension it is cheap, and several picks keep neighbours from hiding each other.
    """
    picks = min(1 + dim // 32, 16)
    return -(-count // picks) | 1, picks, FOLD if picks == 1 else 1  # odd, to miss grids' periods


def period(count: int, dim: int) -> int:
    """`approx_top_k` reads its values in runs of this length."""
    blocks, _, fold = _layout(count, dim)
    return blocks * fold


def approx_top_k(values: Array, count: int, dim: int = 1) -> Array:
    """The positions of `count` large values, among them a near-largest. Some may repeat.

    They are the best of interleaved blocks. `dim` is the length of the rows behind the values.
    """
    (blocks, picks, fold), length = _layout(count, dim), len(values)
    whole, low = (
        length - length % (blocks * fold),
        (1 << (length // blocks + fold).bit_length()) - 1,
    )

    def folded(part: Array, first: int) -> Array:
        keys = ordered_bits(part).reshape(-1, blocks)
        depth = lax.broadcasted_iota(keys.dtype, keys.shape, 0) + first // blocks
        keys = ((keys & ~low) | depth).reshape(-1, fold, blocks)
        return functools.reduce(lax.max, (keys[:, row] for row in range(fold)))

    # Padding all the values would keep XLA from vectorising whatever makes them.
    parts = [folded(values[:whole], 0)] if whole else []
    if whole < length:
        rest = jnp.pad(values[whole:], (0, -length % (blocks * fold)), constant_values=-np.inf)
        parts.append(folded(rest, whole))

    def best(parts: Iterable[Array]) -> Array:
        return functools.reduce(lax.max, (keys.max(0) for keys in parts))

    def runner_up(last: Array, _: None) -> tuple[Array, Array]:
        least = np.iinfo(last.dtype).min
        return best(jnp.where(keys < last[None], keys, least) for keys in parts), last

    keys = best(parts)[None] if picks == 1 else scan(runner_up, best(parts), None, picks)[1]
    ids = (keys & low).astype(jnp.int32) * blocks + lax.iota(jnp.int32, blocks)[None]
    return jnp.minimum(ids.reshape(-1)[:count], length - 1)


def run_maxima(values: Array, count: int) -> Array:
    """The position of a near-largest value in each of `count` consecutive runs. Some may repeat.

    On a grid, `approx_top_k` finds the neighbours of the highest peak, and this finds every peak.
    """
    length = -(-len(values) // count)
    low, keys = (1 << (length - 1).bit_length()) - 1, ordered_bits(values)
    keys = (keys & ~low) | lax.rem(lax.iota(jnp.int32, len(keys)), np.int32(length)).astype(
        keys.dtype
    )
    # Unlike a reshape, a window leaves rows that are split among devices where they are.
    least, padding = keys.dtype.type(np.iinfo(keys.dtype).min), [(0, count * length - len(keys))]
    places = lax.reduce_window(keys, least, lax.max, (length,), (length,), padding) & low
    ids = places.astype(jnp.int32) + length * lax.iota(jnp.int32, count)
    return jnp.minimum(ids, len(values) - 1)


def heaviest(weights: Array, count: int) -> tuple[Array, Array]:
    """The positions and values of the `count` largest positive weights; -1 and 0 past them."""
    weights = jnp.where((weights > 0) & (weights < np.inf), weights, 0)
    if len(weights) >= LONG_VECTOR or in_lockstep():
        weights = jnp.pad(weights, (0, max(count - len(weights), 0)))
        ids = lax.top_k(weights.astype(jnp.float32), count)[1]  # in float64 it would sort
        values = weights[ids]
        return jnp.where(values > 0, ids, -1), values

    def move(state: tuple[Array, ...]) -> tuple[Array, ...]:
        slot, index, rest, ids, values = state
        ids, values = put(ids, slot, index), put(values, slot, pick(rest, index))
        rest = put(rest, index, 0)
        return slot + 1, near_argmax(rest), rest, ids, values

    none = jnp.full(count, -1, jnp.int32), jnp.zeros(count, weights.dtype)
    start: tuple[Array, ...] = (jnp.int32(0), near_argmax(weights), weights, *none)
    end = lax.while_loop(lambda s: (s[0] < count) & (pick(s[2], s[1]) > 0), move, start)
    return end[3], end[4]


def kth_largest(values: Array, k: Array, counts: Array | None = None) -> Array:
    """Of values that are not negative, counted from 1. Each may count for any amount."""
    if in_lockstep() and counts is None:
        return pick(jnp.sort(values), len(values) - k)
    # XLA's sort is slow on a CPU, so the answer is fixed one bit at a time.
    keys = bits(values)

    def decide(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        pattern, bit = state
        above = keys >= pattern | bit
        enough = (above.sum(dtype=jnp.int32) if counts is None else counts.sum(where=above)) >= k
        return jnp.where(enough, pattern | bit, pattern), bit >> 1

    count = 8 * keys.dtype.itemsize - 1
    start = jnp.zeros((), keys.dtype), jnp.asarray(1 << (count - 1), keys.dtype)
    return lax.bitcast_convert_type(fori_loop(0, count, decide, start)[0], values.dtype)
