"""Which equalities are independent, and which variable each is solved for.

As in `active_set/basis.py`, an entry is compared with its own magnitude, and never with a norm. A
pivoted QR or an SVD would let a variable in large units hide one in small units.
"""

import numpy as np
from scipy import sparse

from jaxgeom.problems.inscribed.highs.model import EPS

# A pivot is at least this fraction of its row's largest term. Of those, the sparsest column wins.
_THRESHOLD = 0.25
# An entry is zero if it is below this many machine epsilons of the largest term behind it.
_CANCELLED = 2**9


def _singletons(rows: sparse.csr_array) -> tuple[list[int], list[int]]:
    """The rows that fix one variable, given those fixed before, and their variables."""
    pattern, chosen, basic = rows.astype(bool).astype(float), list[int](), list[int]()
    free, numbers = np.ones(rows.shape[1]), np.arange(rows.shape[1])
    while len(single := np.flatnonzero(pattern @ free == 1)):
        fixed, first = np.unique((pattern @ (free * numbers))[single].astype(int), True)
        free[fixed] = 0
        chosen += single[first].tolist()
        basic += fixed.tolist()
    return chosen, basic


def _eliminate(terms: np.ndarray) -> tuple[list[int], list[int]]:
    """Gaussian elimination in place, shortest row first. It touches non-zero entries only."""
    magnitudes, chosen, basic = np.abs(terms), [], []
    row_counts, column_counts = np.count_nonzero(terms, 1), np.count_nonzero(terms, 0)
    while row_counts.any():
        row = int(np.where(row_counts > 0, row_counts, terms.shape[1] + 1).argmin())
        columns = np.flatnonzero(terms[row])
        entries, own = terms[row, columns], magnitudes[row, columns]
        large = np.abs(entries) >= _THRESHOLD * np.abs(entries).max()
        slot = np.where(large, column_counts[columns], len(terms) + 1).argmin()
        terms[row], row_counts[row] = 0, 0
        column_counts[columns] -= 1

        others = np.flatnonzero(terms[:, columns[slot]])
        block = np.ix_(others, columns)
        old, behind = terms[block], magnitudes[block]
        factors = old[:, [slot]] / entries[slot]
        # A factor is as uncertain as the two entries that it is the quotient of.
        errors = np.maximum(behind[:, [slot]], np.abs(factors) * own[slot]) / abs(entries[slot])
        behind = np.maximum(behind, np.maximum(np.abs(factors) * own, errors * np.abs(entries)))
        new = old - factors * entries
        kept = np.abs(new) > _CANCELLED * EPS * behind
        terms[block], magnitudes[block] = new * kept, behind * kept
        filled = kept.astype(int) - (old != 0)
        row_counts[others] += filled.sum(1)
        column_counts[columns] += filled.sum(0)
        chosen.append(row)
        basic.append(int(columns[slot]))
    return chosen, basic


def choose(terms: sparse.csr_array) -> tuple[np.ndarray, np.ndarray]:
    """The rows and columns of a largest invertible part of equalities, in the variables' units."""
    chosen, basic = _singletons(terms)
    columns = np.setdiff1d(terms.indices, basic)
    core = terms[:, columns]
    rows = np.flatnonzero(np.diff(core.indptr))
    more = _eliminate(core[rows].toarray())
    return np.r_[chosen, rows[more[0]]].astype(int), np.r_[basic, columns[more[1]]].astype(int)
