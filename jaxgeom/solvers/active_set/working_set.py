"""Which of its rows a problem pivots on at a time.

With many rows, each round scans them once for a working set, instead of once for each pivot.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array, ShapeDtypeStruct

from jaxgeom.backends.indexing import take
from jaxgeom.backends.xla_cpu import CACHED_ELEMENTS, has_short_rows
from jaxgeom.linalg.matrices import Sparse
from jaxgeom.linalg.selection import approx_top_k, period, run_maxima

# A set has about a 64th of the rows, so that its pivots cost about as much as one scan of all.
_DIVISOR, _LEAST, _MOST = 64, 256, 2048
# The most violated rows lie on one side. A few for each dimension would only push the centre to the
# other side, one scan after another.
_ROWS_PER_DIMENSION, _LEAST_PER_DIMENSION = 8, 6


def working_set_size(matrix: Any) -> int | None:
    """How many rows a round works on, or None for all.

    It is odd, so that the interleaved blocks of `selection.approx_top_k` miss the period of a grid.
    """
    count, dim = matrix.shape[-2:]
    wanted = min(max(count // _DIVISOR, _ROWS_PER_DIMENSION * dim), _MOST, CACHED_ELEMENTS // dim)
    size = (1 << max(wanted, _LEAST).bit_length() - 1) - 1
    if isinstance(matrix, Sparse):
        return min(size, count)
    # Short rows are scanned so quickly that it takes more of them to repay a set.
    return size if count > 2 * size and (count > _MOST or not has_short_rows(matrix)) else None


def vertex_set_size(matrix: Any) -> int | None:
    """The same beside a basis that fills up, as a linear program's does."""
    count, dim = matrix.shape
    width = max(working_set_size(matrix) or count, _LEAST_PER_DIMENSION * dim)
    return width if 2 * width + dim < count else None


def most_urgent(urgency: Array, width: int, dim: int, count: int | None = None) -> Array:
    """A working set, or `count` rows for one: a top-k for a basis, and the maximum of each run.

    On a grid, that is every peak at once, as in Remez's exchange method.
    """
    count = count or width
    # Only at the full width do the blocks of `approx_top_k` suit rows that are split among devices.
    slots, many = min(dim + 1, count // 2), approx_top_k(urgency, width, dim)
    few, runs = approx_top_k(take(urgency, many), slots, dim), run_maxima(urgency, count - slots)
    # One gather leaves the set whole on every device, where XLA would split it as it does the runs.
    places = jnp.append(few, width + jnp.arange(len(runs), dtype=jnp.int32))
    return take(jnp.append(many, runs), places)


def divisible_length(count: int, dim: int, parts: int) -> int:
    """A number of dense rows, from `count` up, whose scan falls into equal `parts`."""
    for _ in range(2):  # padding may move the problem to a larger working set
        width = working_set_size(ShapeDtypeStruct((count, dim), float))
        count += -count % (parts * (period(width, dim) if width else 1))
    return count
