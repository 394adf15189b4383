"""Finding large entries quickly."""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxgeom.numerics.linalg import FOLD, bits, largest, ordered_bits, pick, put
from jaxgeom.numerics.platforms import KERNEL_LENGTH


def near_argmax(values: Array) -> Array:
    """Where the largest value is, up to near ties; arbitrary if no value is positive."""
    keys, low = bits(values), (1 << (len(values) - 1).bit_length()) - 1
    keys = (keys & ~low) | lax.iota(keys.dtype, len(keys))  # the position rides in the low bits
    return (largest(keys) & low).astype(jnp.int32)


def first_true(flags: Array) -> Array:
    """The first position that is set, or the last position if none is."""
    return -largest(-jnp.where(flags, lax.iota(jnp.int32, len(flags)), len(flags) - 1))


def block_winners(values: Array, blocks: int) -> Array:
    """The position of a near-largest value in each of `blocks` interleaved blocks."""
    count, stride = len(values), FOLD * blocks
    whole, low = count - count % stride, (1 << (count // blocks + FOLD).bit_length()) - 1

    def best(part: Array, first: int) -> Array:
        keys = ordered_bits(part).reshape(-1, blocks)
        depth = lax.broadcasted_iota(keys.dtype, keys.shape, 0) + first // blocks
        keys = ((keys & ~low) | depth).reshape(-1, FOLD, blocks)
        return functools.reduce(lax.max, (keys[:, row] for row in range(FOLD))).max(0)

    # Padding all the values would keep XLA from vectorising whatever makes them.
    parts = [best(values[:whole], 0)] if whole else []
    if whole < count:
        rest = jnp.pad(values[whole:], (0, -count % stride), constant_values=-np.inf)
        parts.append(best(rest, whole))
    depth = (functools.reduce(lax.max, parts) & low).astype(jnp.int32)
    return jnp.minimum(depth * blocks + lax.iota(jnp.int32, blocks), count - 1)


def heaviest(weights: Array, count: int) -> tuple[Array, Array]:
    """The positions and values of the `count` largest positive weights; -1 and 0 past them."""
    weights = jnp.where((weights > 0) & (weights < np.inf), weights, 0)
    if len(weights) >= KERNEL_LENGTH:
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


def scatter(ids: Array | None, values: Array, length: int) -> Array:
    """The vector that holds `values` at `ids`, or `values` itself for None.

    Values at an id of -1 must be zero.
    """
    if ids is None:
        return values
    return jnp.zeros(length, values.dtype).at[jnp.maximum(ids, 0)].add(values)


def spread(ids: Array | None, values: Array, length: int) -> Array:
    """`scatter` in a form that `one_kernel` accepts."""
    if ids is None or length >= KERNEL_LENGTH:
        return scatter(ids, values, length)
    ids, dense = jnp.maximum(ids, 0), jnp.zeros(length, values.dtype)

    def add(slot: Array, dense: Array) -> Array:
        index = pick(ids, slot)
        return put(dense, index, pick(dense, index) + pick(values, slot))

    return lax.fori_loop(0, len(ids), add, dense)
