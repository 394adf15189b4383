"""The subspace that sparse equalities leave, as `equalities.py` finds it for dense ones."""

from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
from scipy import sparse
from scipy.sparse.linalg import splu

from jaxgeom.problems.inscribed.highs import pivots
from jaxgeom.problems.inscribed.highs.model import EPS, Model, power_of_two, row_maxima, scaled
from jaxgeom.problems.polyhedra.equalities import CONTRADICTION
from jaxgeom.runtime.devices import check_memory
from jaxgeom.solvers.active_set.basis import CANCELLATION

_BLOCK = 256  # columns of an inverse that are held densely at once


class Factors(NamedTuple):
    """What does not depend on the right-hand sides. There are k free variables."""

    chosen: np.ndarray  # the independent equalities, among the tight rows and the given ones
    free: np.ndarray  # (k,), those with the longest moves first
    inverse: sparse.csr_array  # (d, d - k): gives the origin from the chosen equalities' targets
    directions: sparse.csr_array  # (d, k)
    triangle: np.ndarray  # (k, k): `directions` is this matrix behind orthonormal columns
    along: sparse.csr_array  # (m, k): the rows, and zero for those that are constant
    magnitudes: sparse.csr_array  # (m + p, k): of the rows and the equalities along them
    norms: np.ndarray  # (m,): of the rows' projections
    sound: bool  # no pivot was mere rounding, and every equality is constant along the directions


def _inverse(square: sparse.csr_array) -> sparse.csr_array:
    if not square.shape[0]:
        return square
    # The pivots are on the diagonal, and were chosen to suit the variables' units.
    solve = splu(square.tocsc(), "NATURAL", diag_pivot_thresh=1e-3).solve
    identity = sparse.eye_array(square.shape[0], format="csc")
    blocks = (identity[:, first : first + _BLOCK] for first in range(0, square.shape[0], _BLOCK))
    return sparse.hstack([sparse.csc_array(solve(block.toarray())) for block in blocks], "csr")


def _refined(rows: Any, inverse: Any, targets: Any, start: Any) -> tuple[Any, Any]:
    """The solution of `rows @ x = targets` that has the free variables of `start`, and its
    magnitudes. Entries within their error are zero, so fixed variables stay fixed."""
    x = start + inverse @ (targets - rows @ start)
    residual = targets - rows @ x
    inherited = abs(inverse) @ (abs(rows) @ abs(x) + abs(targets))
    error = abs(inverse) @ abs(residual) + EPS * inherited
    x = x + inverse @ residual
    return x * (abs(x) > error), abs(x) + inherited


def _varies(products: sparse.csr_array, magnitudes: sparse.csr_array) -> np.ndarray:
    return np.diff((abs(products) > CANCELLATION * EPS * magnitudes).indptr) > 0


def factorise(model: Model, tight: np.ndarray, units: np.ndarray) -> Factors:
    (count, dim), (equalities, _) = model.A.shape, model.equalities(tight)
    terms = scaled(equalities, columns=units)
    sizes = 1 / power_of_two(row_maxima(terms))
    terms = scaled(terms, sizes)
    chosen, basic = pivots.choose(terms)
    free, square = np.setdiff1d(np.arange(dim), basic), terms[chosen][:, basic]
    check_memory(
        "the equalities", (count + 3 * dim) * len(free), model.A, "fix or remove some variables"
    )
    identity, inverse = sparse.eye_array(dim, format="csr"), _inverse(square)
    condition = (abs(inverse) * abs(square).T).sum(1).max(initial=0)
    inverse = identity[:, basic] @ scaled(inverse, units[basic], sizes[chosen])
    zeros = sparse.csr_array((len(chosen), len(free)))
    directions, direction_magnitudes = _refined(
        equalities[chosen], inverse, zeros, identity[:, free]
    )

    order = np.argsort(-row_maxima(directions.T.tocsr()) * units[free], kind="stable")
    free, directions = free[order], directions[:, order]
    direction_magnitudes = direction_magnitudes[:, order]
    moving = directions[np.diff(directions.indptr) > 0].toarray()
    triangle = np.asarray(np.linalg.qr(moving, "r")) if len(free) else moving

    rows = sparse.vstack([model.A, model.A_eq], "csr")
    products, magnitudes = rows @ directions, abs(rows) @ direction_magnitudes
    varies = _varies(products, magnitudes)
    along = scaled(products[:count], varies[:count] & ~tight)
    along.eliminate_zeros()
    inverted = scipy.linalg.solve_triangular(triangle, np.eye(len(free))) if len(free) else triangle
    norms = np.linalg.norm(along @ inverted, axis=1)
    sound = condition * EPS < 1 / CONTRADICTION
    sound &= not (varies[count:].any() or varies[:count][tight].any())
    return Factors(chosen, free, inverse, directions, triangle, along, magnitudes, norms, sound)


def origin_of(model: Model, tight: np.ndarray, factors: Factors) -> tuple[np.ndarray, np.ndarray]:
    """The point whose free variables are zero, and its magnitudes."""
    rows, targets = (part[factors.chosen] for part in model.equalities(tight))
    return _refined(rows, factors.inverse, targets, np.zeros(rows.shape[1]))
