"""Finding large entries quickly."""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxgeom.numerics.linalg import bits, largest, ordered_bits, pick, put
from jaxgeom.numerics.platforms import KERNEL_LENGTH

# Blocks are folded this many rows at a time, which fuses with the making of the values.
FOLD = 8


def _packed(keys: Array) -> tuple[Array, int]:
    """Keys with their position on the first axis in the low bits, and the mask of those bits."""
    low = (1 << (len(keys) - 1).bit_length()) - 1
    return (keys & ~low) | lax.broadcasted_iota(keys.dtype, keys.shape, 0), low


def near_argmax(values: Array) -> Array:
    """Where the largest value is, up to near ties; arbitrary if no value is positive."""
    keys, low = _packed(bits(values))
    return (largest(keys) & low).astype(jnp.int32)


def first_true(flags: Array) -> Array:
    """The first position that is set, or the last position if none is."""
    return -largest(-jnp.where(flags, lax.iota(jnp.int32, len(flags)), len(flags) - 1))


def block_winners(values: Array, blocks: int) -> Array:
    """The position of a near-largest value in each of `blocks` interleaved blocks."""
    count = len(values)
    padded = jnp.pad(values, (0, -count % (FOLD * blocks)), constant_values=-np.inf)
    keys, low = _packed(ordered_bits(padded).reshape(-1, blocks))
    keys = keys.reshape(-1, FOLD, blocks)
    folded = functools.reduce(lax.max, (keys[:, row] for row in range(FOLD)))
    depth = (folded.max(0) & low).astype(jnp.int32)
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
