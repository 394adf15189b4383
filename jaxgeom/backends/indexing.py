"""Reading and writing rows at traced positions, in the form that each device does well."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxgeom.backends.contexts import LOCKSTEP, in_lockstep

# A one-hot read costs a pass for each row. A larger support has long rows, which gather well.
_ONE_HOT_ROWS = 64


def _one_hot(values: Array, index: Array) -> Array:
    return lax.broadcasted_iota(index.dtype, values.shape, 0) == index


def pick(values: Array, index: Array) -> Array:
    # A GPU fuses a gather into whatever reads it. A TPU would lay the array out anew for one.
    if LOCKSTEP.value == "tpu":
        return jnp.where(_one_hot(values, index), values, values.dtype.type(0)).sum(0, values.dtype)
    return lax.dynamic_index_in_dim(values, index, 0, False, allow_negative_indices=False)


def put(values: Array, index: Array, value: Any) -> Array:
    value = jnp.asarray(value, values.dtype)
    if in_lockstep():
        return jnp.where(_one_hot(values, index), value[None], values)
    return lax.dynamic_update_index_in_dim(values, value, index, 0, allow_negative_indices=False)


def take(values: Array, ids: Array) -> Array:
    """The rows at `ids`. An id of -1 gives an arbitrary row."""
    if LOCKSTEP.value == "tpu" and ids.size <= _ONE_HOT_ROWS:
        ids = jnp.clip(ids, 0, len(values) - 1)
        return jax.vmap(pick, (None, 0))(values, ids) if ids.ndim else pick(values, ids)
    return jnp.take(values, ids, axis=0, mode="clip")


def take_or_zero(values: Array, ids: Array | None) -> Array:
    """The entries at `ids`, with zero for an id of -1. For None, all entries."""
    return values if ids is None else jnp.where(ids >= 0, take(values, ids), 0)


def renumbered(places: Array, ids: Array) -> Array:
    """The numbers of the rows at these `places` in the subset `ids`. A place of -1 stays -1."""
    return jnp.where(places >= 0, take(ids, places), -1)


def scatter(ids: Array | None, values: Array, length: int) -> Array:
    """The vector that holds `values` at `ids`, or `values` itself for None.

    Values at an id of -1 must be zero.
    """
    if ids is None:
        return values
    if LOCKSTEP.value == "tpu":
        hits = ids[:, None] == lax.iota(ids.dtype, length)[None]
        return jnp.where(hits, values[:, None], 0).sum(0)
    return jnp.zeros(length, values.dtype).at[jnp.maximum(ids, 0)].add(values)
