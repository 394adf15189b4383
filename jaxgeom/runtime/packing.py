"""Fetching many small arrays from a device as one, since each fetch costs more than a solve."""

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import PyTreeDef

from jaxgeom.shapes import Tree


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Packed:
    values: Array
    tree: PyTreeDef = dataclasses.field(metadata={"static": True})
    # For each leaf: its size, shape and dtype.
    leaves: tuple[tuple[int, tuple[int, ...], np.dtype], ...] = dataclasses.field(
        metadata={"static": True}
    )

    def on_host(self) -> Tree:
        values, arrays, first = np.asarray(self.values), [], 0
        for size, shape, dtype in self.leaves:
            if shape:
                arrays.append(values[first : first + size].astype(dtype).reshape(shape))
            else:
                arrays.append(dtype.type(values[first]))
            first += size
        return self.tree.unflatten(arrays)


@functools.lru_cache(64)
def packing(solve: Callable[..., Tree]) -> Callable[..., Packed]:
    """`solve(data, options, settings)`, whose integers must be exact in the data's dtype."""

    def packed(data: Tree, options: Tree, settings: Tree) -> Packed:
        leaves, tree = jax.tree.flatten(solve(data, options, settings))
        values = jnp.concatenate([leaf.astype(data[0].dtype).ravel() for leaf in leaves])
        return Packed(values, tree, tuple((leaf.size, leaf.shape, leaf.dtype) for leaf in leaves))

    return jax.jit(packed, static_argnums=2)
