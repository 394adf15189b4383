"""How many of its rows a problem pivots on at a time.

With many rows, each round scans them once for a working set, instead of once for each pivot.
"""

from typing import Any

from jax import ShapeDtypeStruct

from jaxgeom.backends.xla_cpu import CACHED_ELEMENTS
from jaxgeom.linalg.matrices import Sparse
from jaxgeom.linalg.selection import period


def working_set_size(matrix: Any) -> int | None:
    """How many rows a round works on, or None for all.

    It is about a 64th of them, from 255 to 2,047. It is odd, so that the interleaved blocks of
    `selection.leaders` miss the period of a grid.
    """
    count, dim = matrix.shape[-2:]
    size = (1 << max(8, min(count // 64, 2048, CACHED_ELEMENTS // dim).bit_length() - 1)) - 1
    if isinstance(matrix, Sparse):
        return min(size, count)
    return size if count > max(2048, 2 * size) or (dim > 16 and count > 2 * size) else None


def divisible_length(count: int, dim: int, parts: int) -> int:
    """A number of dense rows, from `count` up, whose scan falls into equal `parts`."""
    for _ in range(2):  # padding may move the problem to a larger working set
        width = working_set_size(ShapeDtypeStruct((count, dim), float))
        count += -count % (parts * (period(width, dim) if width else 1))
    return count
