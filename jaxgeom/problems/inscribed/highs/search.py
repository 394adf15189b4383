"""The linear programs that HiGHS solves. Its answers are proposals, and prove nothing."""

import logging
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from jaxgeom.problems.inscribed.highs.model import EPS, Model, power_of_two, row_maxima, scaled
from jaxgeom.problems.inscribed.highs.polish import misses, onto_null_space
from jaxgeom.solvers.verdict import FLOOR

_LOG = logging.getLogger("jaxgeom")
_TOLERANCE = 1e-10  # the least that HiGHS accepts
# A slack counts up to this, so that a few rows cannot outbid the rest.
_MOST_SLACK = 2.0**-10
_HUGE = 1e30  # HiGHS takes this for infinite, and SciPy refuses an infinity
_OPTIMAL, _LIMIT = 0, 1


class _Answer(NamedTuple):
    status: int
    x: np.ndarray
    weights: np.ndarray  # of the inequalities
    multipliers: np.ndarray  # of the equalities
    steps: int


def _maximise(
    gains: np.ndarray,
    rows: tuple[Any, np.ndarray],
    equalities: tuple[Any, np.ndarray],
    units: np.ndarray,
    limits: np.ndarray,
    max_steps: int | None = None,
) -> _Answer:
    """The variables are given to HiGHS in `units`, and the last ones have the bounds `limits`."""
    parts = []
    for matrix, targets in (rows, equalities):
        matrix = sparse.csr_array(matrix, copy=True)
        matrix.resize(len(targets), len(gains))
        matrix = scaled(matrix, columns=units)
        sizes = 1 / power_of_two(row_maxima(matrix))
        with np.errstate(over="ignore"):
            parts.append((scaled(matrix, sizes), np.clip(targets * sizes, -_HUGE, _HUGE), sizes))
    bounds = np.r_[np.tile([-np.inf, np.inf], (len(gains) - len(limits), 1)), limits]
    options = {f"{side}_feasibility_tolerance": _TOLERANCE for side in ("primal", "dual")}
    found = linprog(
        -gains,
        *parts[0][:2],
        *parts[1][:2],
        bounds,
        "highs-ds",
        options=options | {"maxiter": max_steps},
    )
    if found.status != _OPTIMAL:
        return _Answer(found.status, 0 * gains, 0 * rows[1], 0 * equalities[1], found.nit)
    weights = np.maximum(-found.ineqlin.marginals, 0) * parts[0][2]
    return _Answer(
        _OPTIMAL, found.x * units, weights, -found.eqlin.marginals * parts[1][2], found.nit
    )


def _polished_weights(
    rows: Any, equalities: Any, answer: _Answer
) -> tuple[np.ndarray, np.ndarray, float]:
    """The weights, each one's largest part in a variable's sum, and their dual infeasibility."""
    matrix = sparse.vstack([rows, equalities]).T.tocsr()
    both = onto_null_space(matrix, np.r_[answer.weights, answer.multipliers])
    magnitudes = abs(matrix) @ np.abs(both)
    weights = both[: rows.shape[0]]
    fractions = row_maxima(scaled(rows, weights, 1 / np.where(magnitudes > 0, magnitudes, 1)))
    return weights, fractions, np.abs(misses(matrix, both)).max(initial=0)


def _fixed(model: Model) -> np.ndarray:
    """The rows that are a lower and an equal upper bound of one variable."""
    single = np.flatnonzero(model.live & (np.diff(model.A.indptr) == 1))
    variables, entries = (part[model.A.indptr[single]] for part in (model.A.indices, model.A.data))
    # Dividing by any other entry would round.
    single, variables, entries = (a[np.abs(entries) == 1] for a in (single, variables, entries))
    limits = np.full((2, model.A.shape[1]), np.inf)
    side = (entries < 0).astype(int)
    np.minimum.at(limits, (side, variables), model.b[single])
    fixed = np.zeros(len(model.b), bool)
    fixed[single] = (model.b[single] == limits[side, variables]) & (
        limits[0, variables] == -limits[1, variables]
    )
    return fixed


def tight_rows(model: Model, units: np.ndarray) -> np.ndarray:
    """The rows that no point of the polyhedron leaves slack in. There are none if it is empty.

    Each round maximises the clipped slacks of the rows that are still in doubt, and clears all that
    get any. When none does, the multipliers combine the rest into `0 <= 0`. A row is returned only
    if that combination cancels to rounding, and gives it a weight that rounding does not hide.
    """
    fixed, dim = _fixed(model), len(units)
    used = model.live & ~fixed
    rows, offsets, equalities = model.A[used], model.b[used], model.equalities(fixed)
    units = np.minimum(units, 1)  # HiGHS's tolerance is absolute, and would swallow a small range
    lengths = power_of_two(row_maxima(scaled(rows, columns=units)))
    doubted, counted = np.ones(len(offsets), bool), np.zeros(0, int)
    while True:
        _LOG.info("finding hidden equalities, %d rows in doubt", doubted.sum())
        slacks = sparse.eye_array(len(offsets), format="csc")[:, counted]
        answer = _maximise(
            np.r_[np.zeros(dim), np.ones(len(counted))],
            (sparse.hstack([rows, slacks]), offsets),
            equalities,
            np.r_[units, lengths[counted]],
            np.tile([0, _MOST_SLACK], (len(counted), 1)),
        )
        if answer.status != _OPTIMAL:
            return np.zeros_like(fixed)
        x = answer.x[:dim]
        noise = 10 * _TOLERANCE * lengths + FLOOR**2 * EPS * (abs(rows) @ np.abs(x))
        doubted &= offsets - rows @ x <= noise
        if doubted.sum() in (0, len(counted)):
            break
        counted = np.flatnonzero(doubted)
    answer = answer._replace(weights=answer.weights * doubted)
    _, fractions, infeasibility = _polished_weights(rows, equalities[0], answer)
    fixed[used] = (fractions > FLOOR**3 * EPS) & (infeasibility <= FLOOR * EPS)
    return fixed


class Proposal(NamedTuple):
    x: np.ndarray  # (d,)
    radius: float
    weights: np.ndarray  # (m,), for the unit rows
    steps: int


def largest_ball(
    model: Model,
    tight: np.ndarray,
    norms: np.ndarray,
    units: np.ndarray,
    max_steps: int,
    earlier: Proposal | None = None,
) -> Proposal:
    """The ball for rows whose projections have these `norms`. Without one, the point is a ray.

    After an `earlier` proposal, HiGHS solves for the way from there, magnified, so that its
    tolerance is a fraction of the radius.
    """
    _LOG.info("finding the largest ball")
    used, (equalities, targets) = model.live & (norms > 0), model.equalities(tight)
    rows, offsets = model.A[used], model.b[used]
    lifted = sparse.hstack([rows, norms[used, None]], "csr")
    units = np.minimum(units, 1)
    origin, units = np.zeros(len(units)), np.r_[units, units.min()]
    if earlier is not None:
        origin, max_steps = earlier.x, max_steps - earlier.steps
        units = units * min(abs(earlier.radius) / units[-1] or 1, 1) * 2.0**-4
    gains = np.r_[np.zeros(len(origin)), 1]

    def climb(offsets: np.ndarray, targets: np.ndarray, most: float) -> _Answer:
        limits = np.array([[-np.inf, most]])
        return _maximise(gains, (lifted, offsets), (equalities, targets), units, limits, max_steps)

    answer = climb(offsets - rows @ origin, targets - equalities @ origin, np.inf)
    steps, weights = answer.steps + (earlier.steps if earlier else 0), np.zeros(len(norms))
    if answer.status != _OPTIMAL:
        ray = climb(0 * offsets, 0 * targets, 1) if answer.status != _LIMIT else answer
        return Proposal(ray.x[:-1] / (ray.x[-1] or 1), np.inf, weights, steps)

    answer.weights[:] = _polished_weights(rows, equalities, answer)[0]
    point = answer.x + np.r_[origin, 0]
    weights[used] = answer.weights * norms[used]
    # With a last coordinate of 1, the touching rows and the equalities are a homogeneous system.
    faces, point = sparse.hstack([lifted, -offsets[:, None]], "csr"), np.r_[point, 1]
    touching = (answer.weights > 0) | (misses(faces, point) > -(FLOOR**3) * EPS)
    # A large row without weight keeps clear by its own rounding, which would eat a small radius.
    faces = faces + scaled(abs(faces), FLOOR / 4 * EPS * (answer.weights == 0), np.sign(point))
    planes = sparse.hstack([equalities, np.c_[0 * targets, -targets]])
    polished = onto_null_space(sparse.vstack([faces[touching], planes], "csr"), point)
    point = polished / polished[-1] if polished[-1] else point
    return Proposal(point[:-2], point[-2], weights, steps)
