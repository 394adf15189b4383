"""Which calls HiGHS takes. No other call waits for SciPy's import, which takes 0.4 s."""

import math
from typing import Any

import jax
import numpy as np

from jaxgeom.inputs.arguments import batch_of, working_dtype
from jaxgeom.inputs.options import Settings
from jaxgeom.linalg.matrices import Sparse, entries
from jaxgeom.problems.polyhedra.normalise import Polyhedron

# From this many variables on, the dense elimination of the JAX path takes longer than HiGHS.
_LARGE = 128
# A small model costs HiGHS some milliseconds, so this many of them repay compiling the JAX path.
_MANY = 256
# Dense arrays count as sparse up to this fraction of non-zero entries.
_SPARSE = 0.05


def suits_highs(polyhedron: Polyhedron, settings: Settings) -> bool:
    """Whether it is a sparse model in float64, as NumPy and SciPy arrays."""
    A, b, _, A_eq, b_eq, _ = polyhedron
    if A_eq is None and not settings.relative:
        return False
    arrays = [entries(array) for array in (A, b, A_eq, b_eq) if array is not None]
    if any(isinstance(array, jax.Array) for array in arrays):
        return False
    if working_dtype(arrays, on_host=True) != np.float64:
        return False
    matrices: list[Any] = [matrix for matrix in (A, A_eq) if matrix is not None]
    if any(isinstance(matrix, Sparse) for matrix in matrices):
        return A.shape[-1] >= _LARGE or math.prod(batch_of(polyhedron)) <= _MANY
    return A.shape[-1] >= _LARGE and all(np.count_nonzero(m) <= _SPARSE * m.size for m in matrices)
