"""What the readers of linear programs and flux models have in common."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxgeom.io.contents import FileError, Polyhedron, check_dimension, shown
from jaxgeom.io.sources import Source

OBJECTIVE = "the objective is ignored"
Limits = tuple[Any, Any]


def check_unique(names: Sequence[str], what: str) -> None:
    seen: set[str] = set()
    for name in names:
        if name in seen:
            raise FileError(f"the {what} {shown(name)} occurs twice")
        seen.add(name)


def number(value: Any, where: str) -> float:
    """A number, which may be infinite or written as a string."""
    try:
        if not isinstance(value, bool) and not math.isnan(float(value)):
            return float(value)
    except (TypeError, ValueError):
        pass
    raise FileError(f"{where} is {shown(str(value))}, not a number")


def matrix_of(entries: list[tuple[int, int, float]], shape: tuple[int, int]) -> Any:
    """Entries at one place add up."""
    from scipy import sparse

    rows, columns, values = np.array(entries, float).reshape(-1, 3).T
    return sparse.csr_array((values, (rows.astype(int), columns.astype(int))), shape)


def polyhedron(
    matrix: Any, rows: Limits, variables: Limits, names: Sequence[str], source: Source
) -> Polyhedron:
    """The set in which `matrix @ x` and `x` each lie between a lower and an upper limit.

    The last `2 d` rows of `A` are the variables' upper and then lower bounds, infinite ones too.
    """
    from scipy import sparse

    matrix = sparse.csr_array(matrix, dtype=float)
    count, dim = matrix.shape
    if not dim:
        raise FileError("the model has no variables")
    check_dimension(dim)
    low, high = (np.broadcast_to(np.asarray(side, float), count) for side in rows)
    lower, upper = (np.asarray(side, float) for side in variables)
    if not np.isfinite(matrix.data).all():
        name = names[matrix.indices[np.argmin(np.isfinite(matrix.data))]]
        raise FileError(f"a coefficient of {shown(name)} is not a finite number")
    if np.isnan(np.r_[low, high, lower, upper]).any():
        raise FileError("a bound or a right-hand side is not a number")
    equal = (low == high) & np.isfinite(low)
    above, below = ~equal & (high < np.inf), ~equal & (low > -np.inf)
    identity = sparse.eye_array(dim)
    return Polyhedron(
        sparse.vstack([matrix[above], -matrix[below], identity, -identity], "csr"),
        np.r_[high[above], -low[below], upper, -lower] + 0.0,
        matrix[equal],
        low[equal],
        columns=tuple(names),
        notes=tuple(source.notes),
    )
