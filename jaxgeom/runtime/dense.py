"""Filling in a sparse matrix."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxgeom.linalg.matrices import Sparse
from jaxgeom.runtime.devices import check_memory


def check_dense(name: str, matrix: Any, device: Any = None) -> None:
    instead = "pass float64 NumPy and SciPy arrays outside jit, which stay sparse"
    check_memory(f"a dense {name}", 4 * matrix.shape[0] * matrix.shape[1], matrix, instead, device)


def densified(name: str, matrix: Any) -> Any:
    if not isinstance(matrix, Sparse):
        return matrix
    places = matrix.rows, matrix.columns
    if isinstance(matrix.values, jax.Array):
        return jnp.zeros(matrix.shape, matrix.dtype).at[places].add(matrix.values)
    check_dense(name, matrix)
    dense = np.zeros(matrix.shape, matrix.dtype)
    np.add.at(dense, places, matrix.values)
    return dense
