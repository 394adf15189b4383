"""The faces that the certificate and the JAX solvers see of a factorised model."""

from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
from scipy import sparse

from jaxgeom.inputs.containers import from_scipy
from jaxgeom.inputs.padding import resized
from jaxgeom.linalg.matrices import Sparse
from jaxgeom.problems.inscribed.highs.model import EPS, Model, scaled
from jaxgeom.problems.inscribed.highs.subspace import Factors, origin_of
from jaxgeom.problems.polyhedra.equalities import CONTRADICTION, RoundedRows, Rounding, Subspace
from jaxgeom.problems.polyhedra.normalise import Faces
from jaxgeom.runtime.devices import check_memory
from jaxgeom.solvers.verdict import FLOOR

# Coordinates are padded to a multiple of this, so that hulls of like dimension share a program.
_WIDTH = 16


class Evaluation(NamedTuple):
    """The rows and then the equalities, at one point."""

    point: np.ndarray  # (d,)
    distances: np.ndarray  # (m,): inf for a row that is ignored or constant
    scales: np.ndarray  # (m,): the reciprocal norms of the other rows
    constants: np.ndarray  # (m + p,): as in `Subspace`
    magnitudes: np.ndarray  # (m + p,): of the slacks

    def misses(self, epsilons: float) -> np.ndarray:
        return self.constants < -epsilons * EPS * self.magnitudes

    @property
    def is_feasible(self) -> bool:
        return not self.misses(FLOOR).any()


@np.errstate(over="ignore")  # a face that is too far off for a float is ignored
def evaluate(
    model: Model, tight: np.ndarray, factors: Factors, point: np.ndarray | None
) -> Evaluation:
    """At `point`, or else at the subspace's origin, which has rounding of its own."""
    point, point_magnitudes = (
        origin_of(model, tight, factors) if point is None else (point, np.abs(point))
    )
    rows, offsets = sparse.vstack([model.A, model.A_eq], "csr"), np.r_[model.b, model.b_eq]
    slack, count = offsets - rows @ point, len(model.b)
    magnitudes = np.where(np.isfinite(offsets), np.abs(offsets) + abs(rows) @ point_magnitudes, 0)
    live = model.live & (factors.norms > 0)
    constants = np.where(np.r_[tight, np.ones(len(model.b_eq), bool)], -np.abs(slack), slack)
    constants[:count][live] = np.inf
    scales = np.divide(1, factors.norms, out=np.zeros(count), where=live)
    distances = np.where(live, np.where(live, slack[:count], 0) * scales, np.inf)
    return Evaluation(point, distances, scales, constants, magnitudes)


def width_of(factors: Factors) -> int:
    return _WIDTH * (len(factors.free) // _WIDTH + 1)


def _rounding(here: Evaluation, magnitudes: Any) -> Rounding:
    offset_magnitudes: Any = (
        np.where(here.distances < np.inf, here.magnitudes[: len(here.scales)], 0) * here.scales
    )
    return Rounding(magnitudes, offset_magnitudes)


def around(here: Evaluation, factors: Factors) -> Faces:
    """Sparse faces whose origin is the point, so that its slacks come from the caller's own rows.

    The coordinates are the free variables. Distances are still Euclidean, since each row is divided
    by the norm of its projection. Orthonormal ones would mix a flux of 1e-6 with one of 1,000.
    """
    count = len(here.scales)

    def rows(matrix: sparse.csr_array) -> Sparse:
        held = from_scipy("A", scaled(matrix[:count], here.scales))
        size = 1 << len(held.values).bit_length()
        parts = (resized(a, -1, size, a.dtype) for a in (held.values, held.rows, held.columns))
        return Sparse(*parts, shape=(count, width_of(factors)))  # type: ignore[misc]

    rounding = _rounding(here, rows(factors.magnitudes))
    flags: Any = np.zeros(count, bool), np.False_, np.False_
    return Faces(rows(factors.along), here.distances, rounding, None, *flags)  # type: ignore[arg-type]


def orthonormal(model: Model, here: Evaluation, factors: Factors) -> Faces:
    """Dense faces with unit normals, from an evaluation at the subspace's origin."""
    (count, dim), free, width = model.A.shape, factors.free, width_of(factors)
    elements = (3 * count + 2 * dim) * width + dim * len(model.b_eq)
    check_memory("dense rows", 2 * elements, model.A, "fix or remove some variables")
    change, inverse = np.zeros((len(free), width)), np.zeros((width, dim))
    inverse[: len(free), free] = factors.triangle
    if len(free):
        change = scipy.linalg.solve_triangular(factors.triangle, np.eye(len(free), width))
    magnitudes, false = factors.magnitudes @ np.abs(change), here.misses(CONTRADICTION)
    subspace: Any = (
        here.point,
        factors.directions @ change,
        inverse,
        np.int32(len(free)),
        here.constants,
        Rounding(magnitudes, here.magnitudes),  # type: ignore[arg-type]
        RoundedRows(model.A_eq.toarray(), model.b_eq, None),  # type: ignore[arg-type]
    )
    parts: Any = (
        scaled(factors.along, here.scales) @ change,
        here.distances,
        _rounding(here, magnitudes[:count] * here.scales[:, None]),
        Subspace(*subspace),
        false[:count],
        false.any(),
        np.bool_(model.invalid),
    )
    return Faces(*parts)


def distinct_rows(faces: Any) -> np.ndarray:
    """Of dense faces, the nearest of each set whose normals agree within their rounding.

    Within a model's hull most rows are such copies, or constant. The list is padded with -1.
    """
    ids = np.flatnonzero(faces.offsets < np.inf)
    ids = ids[np.argsort((faces.normals @ np.cos(np.arange(faces.normals.shape[1])))[ids])]
    errors = FLOOR * EPS * faces.rounding.magnitudes[ids]
    differs = (np.abs(np.diff(faces.normals[ids], axis=0)) > errors[1:] + errors[:-1]).any(1)
    firsts = np.r_[True, differs][: len(ids)]
    ids = np.sort(ids[np.lexsort((faces.offsets[ids], firsts.cumsum()))][firsts])
    return np.pad(ids.astype(np.int32), (0, _WIDTH - len(ids) % _WIDTH), constant_values=-1)
