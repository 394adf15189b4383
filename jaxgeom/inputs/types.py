"""The types of what callers may pass."""

from typing import Protocol, TypeAlias

import jax
import numpy as np
import numpy.typing


class SparseLike(Protocol):
    """A sparse matrix of SciPy or of JAX."""

    def todense(self) -> object: ...


Scalar: TypeAlias = float | np.number | np.ndarray | jax.Array
ArrayLike: TypeAlias = jax.Array | numpy.typing.ArrayLike
MatrixLike: TypeAlias = ArrayLike | SparseLike
