"""Which calls the host takes. No other call waits for SciPy's import, which takes 0.4 s."""

import math

import numpy as np

from jaxgeom.linalg.matrices import Sparse
from jaxgeom.runtime.calls import Call

# From this many variables on, the dense elimination of the JAX path takes longer than HiGHS.
_LARGE = 128
# A small model costs HiGHS some milliseconds, so this many of them repay compiling the JAX path.
_MANY = 256
# Dense arrays count as sparse up to this fraction of non-zero entries.
_SPARSE = 0.05


def is_for_the_host(call: Call, relative: bool) -> bool:
    A, A_eq = call.data.A, call.data.A_eq
    if not (call.is_plain and A.dtype == np.float64 and (relative or A_eq is not None)):
        return False
    count, given = math.prod(call.batch), [matrix for matrix in (A, A_eq) if matrix is not None]
    if any(isinstance(matrix, Sparse) for matrix in given):
        return count > 0 and (A.shape[-1] >= _LARGE or count <= _MANY)
    if A.shape[-1] < _LARGE or count == 0:
        return False
    return all(np.count_nonzero(matrix) <= _SPARSE * matrix.size for matrix in given)
