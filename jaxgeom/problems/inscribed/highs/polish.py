"""From an LP solver's tolerance to the rounding floor."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from jaxgeom.problems.inscribed.highs.model import EPS, scaled

_PASSES = 6
# The equations may be dependent, so their least-squares problem is damped by this much.
_RIDGE = 1e-7
# An entry that a pass shrinks to this fraction of itself was the solver's noise, and becomes zero.
_VANISHED = 1e-2


def misses(matrix: sparse.csr_array, vector: np.ndarray) -> np.ndarray:
    """Each entry of `matrix @ vector`, as a fraction of its magnitude."""
    magnitudes = abs(matrix) @ np.abs(vector)
    return np.divide(
        matrix @ vector, magnitudes, out=np.zeros(len(magnitudes)), where=magnitudes > 0
    )


def onto_null_space(matrix: sparse.csr_array, vector: np.ndarray) -> np.ndarray:
    """`vector`, changed by the least fraction of each entry so that `matrix @ vector` vanishes.

    Signs and zeros are kept. The result is the best that was met, and may be no better.
    """
    best, least = vector, np.inf
    for _ in range(_PASSES):
        errors = misses(matrix, vector)
        if (worst := np.abs(errors).max(initial=0)) < least:
            best, least = vector, worst
        if not worst > 2 * EPS:
            break
        magnitudes = abs(matrix) @ np.abs(vector)
        used = magnitudes > 0
        fractions = scaled(matrix[used], 1 / magnitudes[used], vector)
        # The normal equations would be dense, since every touching row holds the radius.
        ridges = (sparse.eye_array(size) * _RIDGE for size in fractions.shape)
        system = sparse.block_array([[-next(ridges), fractions], [fractions.T, next(ridges)]])
        # The system is quasi-definite, so it needs no pivoting, which would fill it in.
        try:
            factors = splu(system.tocsc(), "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True})
        except RuntimeError:  # rounding has made a pivot zero
            break
        step = factors.solve(np.r_[errors[used], 0 * vector])
        kept = 1 - step[used.sum() :]
        vector = np.where(kept > _VANISHED, vector * kept, 0)
    return best
