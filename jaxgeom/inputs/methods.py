"""Which method `"auto"` means, and refusing a method that cannot fit in memory."""

import functools
import math
import os

import jax

from jaxgeom.inputs.options import GivenOptions
from jaxgeom.linalg.matrices import Matrix, Sparse
from jaxgeom.solvers.active_set.affine import slot_count
from jaxgeom.solvers.first_order.hadamard import padded_dimension

# The exact method holds its support densely. For sparse data it is the default up to this size.
_SPARSE_SUPPORT_ELEMENTS = 2**20


def _exact_is_cheap(matrix: Matrix) -> bool:
    count, dim = matrix.shape[-2:]
    return (
        not isinstance(matrix, Sparse) or slot_count(count, dim) * dim <= _SPARSE_SUPPORT_ELEMENTS
    )


@functools.cache
def memory_limit() -> float:
    """The memory of one device in bytes, or infinity if it cannot be found."""
    statistics = jax.local_devices()[0].memory_stats()
    if statistics and "bytes_limit" in statistics:
        return statistics["bytes_limit"]
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        return math.inf


def check_memory(what: str, elements: int, matrix: Matrix, instead: str) -> None:
    needed = elements * matrix.dtype.itemsize
    if needed > 2**28 and needed > memory_limit():
        count, dim = matrix.shape[-2:]
        raise MemoryError(
            f"{what} would need about {needed / 1e9:,.1f} GB for {count:,} rows in {dim:,} "
            f"dimensions, and the device has {memory_limit() / 1e9:,.1f} GB; {instead}"
        )


def chosen(method: str, given: GivenOptions, needs_exact: str | None = None) -> str | None:
    """The method that the arguments ask for, or None if they leave it open."""
    if given.start is not None:
        needs_exact = "start"
    if needs_exact and method not in ("auto", "exact"):
        raise ValueError(f"{needs_exact} needs method='exact'; got method={method!r}")
    return "exact" if needs_exact else None if method == "auto" else method


def resolve(
    method: str,
    matrix: Matrix,
    given: GivenOptions,
    *,
    square: str | None = None,
    needs_exact: str | None = None,
) -> str:
    """The method to run. `square` names a feature in use that factorises a d-by-d matrix,
    and `needs_exact` one that only the exact method has."""
    count, dim = matrix.shape[-2:]
    if isinstance(matrix, Sparse):
        if square:
            raise ValueError(f"{square} needs a dense matrix; convert the sparse one if it fits")
        if method == "saddle":
            raise ValueError(
                "method='saddle' rotates the data, which would make a sparse matrix dense; "
                "use method='accelerated'"
            )
    cheapest = "exact" if _exact_is_cheap(matrix) else "accelerated"
    method = chosen(method, given, needs_exact) or cheapest
    instead = "use method='accelerated'"
    if method == "exact":
        check_memory("method='exact'", 5 * slot_count(count, dim) * dim, matrix, instead)
    elif method == "saddle":
        check_memory("method='saddle'", 3 * count * padded_dimension(dim), matrix, instead)
    if square:
        check_memory(square, 4 * dim * dim, matrix, "leave it out, or reduce the dimension first")
    return method
