"""Where each row stands within its segment."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxgeom.backends.contexts import in_lockstep
from jaxgeom.backends.indexing import pick, put
from jaxgeom.backends.loops import fori_loop
from jaxgeom.runtime.batching import solve_each


class Order(NamedTuple):
    owners: Array  # (n,): each row's segment, or the number of segments if it is dropped
    places: Array  # (n,): how many rows of that segment come before it
    sizes: Array  # (segments,)


def _by_sorting(owners: Array, segments: int) -> tuple[Array, Array]:
    rows = lax.iota(jnp.int32, len(owners))
    sizes = jnp.zeros(segments + 1, jnp.int32).at[owners].add(1)
    ordered, rows_in_order = lax.sort((owners, rows), num_keys=1)
    places = rows - (jnp.cumsum(sizes, dtype=jnp.int32) - sizes)[ordered]
    return jnp.zeros_like(rows).at[rows_in_order].set(places, unique_indices=True), sizes


def _by_counting(owners: Array, segments: int) -> tuple[Array, Array]:
    """XLA's sort takes a CPU longer than the balls do."""

    def count(row: Array, state: tuple[Array, Array, Array, Array]) -> tuple[Array, ...]:
        # The count is read a turn ahead of its use, so that XLA updates both arrays in place.
        places, sizes, owner, size = state
        sizes, following = put(sizes, owner, size + 1), pick(owners, row + 1)
        return put(places, row, size), sizes, following, pick(sizes, following)

    start = jnp.zeros_like(owners), jnp.zeros(segments + 1, jnp.int32), owners[0], jnp.int32(0)
    return fori_loop(jnp.int32(0), jnp.int32(len(owners)), count, start)[:2]


def order_of(ids: Array, mask: Array | None, segments: int) -> Order:
    counted = (ids >= 0) & (ids < segments)
    owners = jnp.where(counted if mask is None else counted & mask, ids, segments)

    def number(owners: Array) -> tuple[Array, Array]:
        return (_by_sorting if in_lockstep() else _by_counting)(owners, segments)

    places, sizes = solve_each(number, owners, 1)
    return Order(owners, places, sizes[:-1])


def first_rows(order: Order, width: int) -> Array:
    """`(segments, width)`: the numbers of each segment's first rows, and -1 past its last."""
    size, rows = len(order.sizes) * width, lax.iota(jnp.int32, len(order.owners))
    # With one index and a spare cell for the other rows, the scatter takes half the time.
    cells = jnp.where(
        order.places < width, jnp.minimum(order.owners * width + order.places, size), size
    )
    table = jnp.full(size + 1, -1, jnp.int32)
    table = table.at[cells].set(rows, mode="promise_in_bounds", wrap_negative_indices=False)
    return table[:-1].reshape(-1, width)
