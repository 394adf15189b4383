"""What is known of an argument without reading its values. Plans are kept under these."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import NamedSharding

from jaxgeom.linalg.matrices import Sparse
from jaxgeom.shapes import Tree


class Spec(NamedTuple):
    shape: tuple[int, ...]
    dtype: Any
    sharding: Any = None  # None for a value on the host
    traced: bool = False
    committed: bool = False  # the caller has tied it to its devices
    entries: int | None = None  # stored in a sparse matrix; None for a dense one

    @property
    def sparse(self) -> bool:
        return self.entries is not None

    @property
    def placement(self) -> NamedSharding | None:
        """How it lies on several devices, as far as that is known before lowering."""
        if not isinstance(self.sharding, NamedSharding):
            return None
        mesh = self.sharding.mesh
        return self.sharding if (mesh.explicit_axes if self.traced else mesh.size > 1) else None


_NUMBER = Spec((), None)


def spec_of(value: Any) -> Tree:
    """For a named tuple of arguments, one of the same type with a `Spec` for each."""
    if isinstance(value, np.ndarray):
        return Spec(value.shape, value.dtype)
    if isinstance(value, tuple):
        return tuple.__new__(type(value), [v if v is None else spec_of(v) for v in value])
    if isinstance(value, jax.core.Tracer):
        return Spec(value.shape, value.dtype, jax.typeof(value).sharding, traced=True)
    if isinstance(value, jax.Array):
        return Spec(value.shape, value.dtype, value.sharding, committed=value.committed)
    if isinstance(value, Sparse):
        return spec_of(value.values)._replace(shape=value.shape, entries=len(value.values))
    return Spec((), value.dtype) if isinstance(value, np.generic) else _NUMBER


def given(specs: Tree) -> dict[str, Spec]:
    return {name: spec for name, spec in specs._asdict().items() if spec is not None}


def leaves(specs: Tree) -> list[Spec]:
    return jax.tree.leaves(specs, lambda node: isinstance(node, Spec))
