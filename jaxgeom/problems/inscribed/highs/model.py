"""One polyhedron in SciPy's form, with rows of about unit size."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from jaxgeom.linalg.matrices import Sparse
from jaxgeom.problems.polyhedra.normalise import Polyhedron

EPS = float(np.finfo(float).eps)


class Model(NamedTuple):
    """A row that is ignored or broken has the offset inf. Scaling has rounded nothing."""

    A: sparse.csr_array  # (m, d)
    b: np.ndarray
    A_eq: sparse.csr_array  # (p, d)
    b_eq: np.ndarray
    invalid: bool

    @property
    def live(self) -> np.ndarray:
        return np.isfinite(self.b)

    def equalities(self, tight: np.ndarray) -> tuple[sparse.csr_array, np.ndarray]:
        """The `tight` rows, and then the given equalities."""
        return sparse.vstack([self.A[tight], self.A_eq], "csr"), np.r_[self.b[tight], self.b_eq]


def to_scipy(matrix: Any) -> sparse.csr_array:
    if isinstance(matrix, Sparse):
        return sparse.csr_array((matrix.values, (matrix.rows, matrix.columns)), matrix.shape)
    return sparse.csr_array(matrix)


def row_maxima(matrix: sparse.csr_array) -> np.ndarray:
    """The largest absolute value in each row, or NaN if it holds one."""
    largest, filled = np.zeros(matrix.shape[0]), np.diff(matrix.indptr) > 0
    largest[filled] = np.maximum.reduceat(np.abs(matrix.data), matrix.indptr[:-1][filled])
    return largest


def scaled(matrix: Any, rows: Any = 1.0, columns: Any = 1.0) -> sparse.csr_array:
    """A copy whose entries are multiplied by a factor for each row and for each column."""
    matrix = sparse.csr_array(matrix, copy=True)
    matrix.data *= np.repeat(np.broadcast_to(rows, matrix.shape[0]), np.diff(matrix.indptr))
    matrix.data *= np.broadcast_to(columns, matrix.shape[1])[matrix.indices]
    return matrix


def power_of_two(sizes: np.ndarray) -> np.ndarray:
    """The largest that is not above each size, and 1 for zero."""
    return np.where(sizes > 0, np.ldexp(0.5, np.frexp(sizes)[1]), 1)


def _levelled(matrix: Any, targets: np.ndarray) -> tuple[sparse.csr_array, np.ndarray, np.ndarray]:
    """Rows whose largest entry is from 1 to 2, their targets, and the broken ones, now zero."""
    matrix = to_scipy(matrix)
    sizes = row_maxima(matrix)
    broken = ~np.isfinite(sizes) | ((sizes > 0) & (sizes < np.finfo(float).tiny))
    factors = 1 / power_of_two(np.where(broken, 1, sizes))
    matrix = scaled(matrix, factors)
    matrix.data[np.repeat(broken, np.diff(matrix.indptr))] = 0
    matrix.eliminate_zeros()
    with np.errstate(over="ignore"):
        return matrix, targets * factors, broken | np.isnan(targets)


def model_of(polyhedron: Polyhedron) -> Model:
    A, b, broken = _levelled(polyhedron.A, np.asarray(polyhedron.b))
    counted = b != np.inf if polyhedron.mask is None else polyhedron.mask & (b != np.inf)
    A_eq, b_eq, ruined = np.zeros((1, A.shape[1])), np.zeros(1), np.zeros(1, bool)
    if polyhedron.A_eq is not None:
        A_eq, b_eq, ruined = _levelled(polyhedron.A_eq, np.asarray(polyhedron.b_eq))
    ruined |= ~np.isfinite(b_eq)
    invalid = bool((counted & broken).any() or ruined.any())
    b = np.where(counted & ~broken, b, np.inf)
    return Model(A, b, to_scipy(A_eq), np.where(ruined, 0, b_eq), invalid)


def units_of(model: Model) -> np.ndarray:
    """A guess at the size of each variable, as `exact.basis.units_of` makes it for dense rows."""

    def intercepts(rows: sparse.csr_array, sizes: np.ndarray) -> np.ndarray:
        inverses = np.divide(1, sizes, out=np.zeros(len(sizes)), where=sizes > 1e-300)
        slopes = scaled(rows, inverses).T.tocsr()
        steepest = np.stack([row_maxima(side(0)) for side in (slopes.maximum, slopes.minimum)])
        return np.divide(1, steepest, out=np.zeros_like(steepest), where=steepest > 1e-300).max(0)

    known = intercepts(model.A, np.abs(model.b))
    rows = sparse.vstack([model.A, model.A_eq, -model.A_eq], "csr")
    sizes = abs(rows) @ known + np.abs(np.r_[model.b, model.b_eq, model.b_eq])
    units = np.where(known > 0, known, intercepts(rows, sizes))
    return power_of_two(np.where(units > 0, units, units.max()))
