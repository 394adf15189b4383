"""Which method `"auto"` means, and refusing a method that cannot fit in memory."""

from typing import Any

from jaxgeom.inputs.options import GivenOptions
from jaxgeom.runtime.devices import check_memory
from jaxgeom.runtime.specs import Spec
from jaxgeom.solvers.active_set.affine import slot_count
from jaxgeom.solvers.first_order.hadamard import padded_dimension

# The exact method holds its support densely. For sparse data it is the default up to this size.
_SPARSE_SUPPORT_ELEMENTS = 2**20


def chosen(method: str, given: GivenOptions, needs_exact: str | None = None) -> str | None:
    """The method that the arguments ask for, or None if they leave it open."""
    if given.start is not None:
        needs_exact = "start"
    if needs_exact and method not in ("auto", "exact"):
        raise ValueError(f"{needs_exact} needs method='exact'; got method={method!r}")
    return "exact" if needs_exact else None if method == "auto" else method


def least_together(method: str, shape: tuple[int, ...]) -> int | None:
    """How many problems that share a matrix a CPU solves more quickly together than in turn.

    Together they read the matrix once for each step. That pays if the steps are products with
    long rows that do not fit the cache. Pivots are 10 to 30 times slower together.
    """
    count, dim = shape[-2:]
    return 16 if method == "accelerated" and dim >= 64 and count * dim >= 2**20 else None


def resolve(
    method: str,
    matrix: Spec,
    given: GivenOptions,
    device: Any,
    *,
    square: str | None = None,
    needs_exact: str | None = None,
) -> str:
    """The method to run. `square` names a feature in use that factorises a d-by-d matrix,
    and `needs_exact` one that only the exact method has."""
    count, dim = matrix.shape[-2:]
    if matrix.sparse:
        if square:
            raise ValueError(f"{square} needs a dense matrix; convert the sparse one if it fits")
        if method == "saddle":
            raise ValueError(
                "method='saddle' rotates the data, which would make a sparse matrix dense; "
                "use method='accelerated'"
            )
    support = slot_count(count, dim) * dim
    cheapest = "accelerated" if matrix.sparse and support > _SPARSE_SUPPORT_ELEMENTS else "exact"
    method = chosen(method, given, needs_exact) or cheapest
    instead = "use method='accelerated'"
    if method == "exact":
        check_memory("method='exact'", 5 * support, matrix, instead, device)
    elif method == "saddle":
        check_memory("method='saddle'", 3 * count * padded_dimension(dim), matrix, instead, device)
    if square:
        instead = "leave it out, or reduce the dimension first"
        check_memory(square, 4 * dim * dim, matrix, instead, device)
    return method
