"""From the caller's description of a polyhedron to its rows."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxgeom.backends.contexts import LAYOUT
from jaxgeom.inputs import arguments, integers
from jaxgeom.inputs.containers import unmasked
from jaxgeom.inputs.types import ArrayLike, MatrixLike
from jaxgeom.linalg.matrices import Sparse, entries
from jaxgeom.problems.polyhedra.normalise import Polyhedron
from jaxgeom.runtime.dense import densified

# Bounds alone are dense rows up to this many variables.
_DENSE_BOX = 512


class Given(NamedTuple):
    """A polyhedron before any check."""

    A: MatrixLike | None
    b: ArrayLike | None
    mask: ArrayLike | None
    A_eq: MatrixLike | None
    b_eq: ArrayLike | None
    lower: ArrayLike | None = None
    upper: ArrayLike | None = None


def _namespace(*arrays: Any) -> Any:
    return jnp if any(isinstance(array, jax.Array) for array in arrays) else np


def _cast(array: Any, dtype: np.dtype) -> Any:
    """Beside NumPy's float64, a JAX array gets no more than JAX's x64 mode allows."""
    return array.astype(jax.dtypes.canonicalize_dtype(dtype) if _namespace(array) is jnp else dtype)


def _joined(parts: list[Any], rank: int, dtype: Any) -> Any:
    """End to end along the axis of rows, which is the first of the last `rank` axes."""
    xp = _namespace(*parts)
    batch = jnp.broadcast_shapes(*(part.shape[: part.ndim - rank] for part in parts))
    wide = [xp.broadcast_to(_cast(part, dtype), batch + part.shape[-rank:]) for part in parts]
    return xp.concatenate(wide, -rank)


def _below_bounds(A: Any, dtype: np.dtype) -> Any:
    """`A`, then the identity, then its negative."""
    count, dim = A.shape[-2:]
    variables = np.arange(2 * dim, dtype=np.int32)
    box: Any = np.repeat([1, -1], dim).astype(dtype), variables, variables % dim
    if not isinstance(A, Sparse):
        return _joined([A, densified("A", Sparse(*box, shape=(2 * dim, dim)))], 2, dtype)  # type: ignore[misc]
    return Sparse(
        _joined([A.values, box[0]], 1, dtype),
        _joined([A.rows, count + box[1]], 1, np.int32),
        _joined([A.columns, box[2]], 1, np.int32),
        (count + 2 * dim, dim),
    )


def _bound(name: str, value: Any) -> Any:
    if unmasked(name, value)[0].ndim:
        return arguments.real_array(name, value, "d")
    return arguments.real_array(name, [value], "d").reshape(())


def _is_weak(value: Any) -> bool:
    """A Python number, also one that `jit` has traced, takes the precision of the arrays."""
    return type(value) in (int, float) or (getattr(value, "weak_type", False) and not value.ndim)


def _no_rows(A_eq: Any, bounds: dict[str, Any], dense: bool) -> tuple[Any, np.ndarray]:
    """An `A` and a `b` without rows, whose dtype decides nothing."""
    with_dim = [] if A_eq is None else [unmasked("A_eq", A_eq, sparse=True)[0]]
    with_dim += [bound for bound in bounds.values() if bound.ndim]
    if not with_dim or not with_dim[0].shape:
        raise ValueError("give A and b, or A_eq, or lower or upper with an entry for each variable")
    dim, none = with_dim[0].shape[-1], np.zeros(0, np.float32)
    if isinstance(with_dim[0], Sparse) or (A_eq is None and dim > _DENSE_BOX and not dense):
        return Sparse(none, *np.zeros((2, 0), np.int32), shape=(0, dim)), none  # type: ignore[arg-type, misc]
    return none.reshape(0, dim), none


def _shared_dtype(given: Given, arrays: dict[str, Any]) -> np.dtype:
    """The precision of the arguments' `arrays`, which the weak numbers among them take."""
    strong = [
        entries(array)
        for name, array in arrays.items()
        if array is not None and not _is_weak(getattr(given, name))
    ]
    return arguments.working_dtype(strong, _namespace(*strong) is np)


def _with_bounds(polyhedron: Polyhedron, bounds: dict[str, Any], dtype: np.dtype) -> Polyhedron:
    A, b, mask, A_eq, b_eq = polyhedron[:5]
    count, dim = A.shape[-2:]
    leading = {name: bound.shape[:-1] for name, bound in bounds.items()}
    arguments.batch_shape({"b": b.shape[:-1]} | leading)

    def offsets(name: str, sign: int) -> Any:
        bound = bounds.get(name, np.array(sign * np.inf))
        if bound.ndim:
            arguments.check_length(name, bound, dim, "variable")
        bound = _cast(bound, dtype) * sign
        return bound if bound.ndim else _namespace(bound).broadcast_to(bound, (dim,))

    b = _joined([b, offsets("upper", 1), offsets("lower", -1)], 1, dtype)
    if mask is not None and mask.shape[-1] == count:
        mask = _joined([mask, np.ones(2 * dim, bool)], 1, bool)
    return Polyhedron(_below_bounds(A, dtype), b, mask, A_eq, b_eq)


def polyhedron_of(given: Given, dense: bool = False) -> tuple[Polyhedron, arguments.Check]:
    """Checks the arguments, and turns the bounds into rows, which some methods need `dense`."""
    if (given.A is None) != (given.b is None):
        raise ValueError("A and b must be given together")
    named = {"lower": given.lower, "upper": given.upper}
    bounds = {name: _bound(name, value) for name, value in named.items() if value is not None}
    b: Any
    if given.A is None:
        dense |= LAYOUT.value is not None
        (A, b), kept_A, kept_b = _no_rows(given.A_eq, bounds, dense), None, None
    else:
        A, kept_A = arguments.real_rows("A", given.A, "m, d", sparse=True)
        b, kept_b = arguments.real_rows("b", given.b, "m")
    count, dim = A.shape[-2:]
    arguments.check_length("b", b, count, "row of A")
    A_eq, b_eq = arguments.equalities(given.A_eq, given.b_eq, dim)
    # A mask may cover the bounds too, as `~hull.tight` does.
    length = count
    if bounds and given.mask is not None and np.shape(given.mask)[-1:] == (count + 2 * dim,):
        length, everywhere = count + 2 * dim, np.ones(2 * dim, bool)
        kept_A, kept_b = (
            k if k is None else _joined([k, everywhere], 1, bool) for k in (kept_A, kept_b)
        )
    mask = arguments.mask_array(given.mask, length, "row of A", kept_A, kept_b)
    polyhedron = Polyhedron(A, b, mask, A_eq, b_eq)
    if bounds or _is_weak(given.b_eq):
        dtype = _shared_dtype(given, {"A": A, "b": b, "A_eq": A_eq, "b_eq": b_eq} | bounds)
        if _is_weak(given.b_eq):
            polyhedron = polyhedron._replace(b_eq=_cast(b_eq, dtype))
        if bounds:
            polyhedron = _with_bounds(polyhedron, bounds, dtype)

    def check(dtype: np.dtype) -> None:
        kept = mask if length == count else mask[..., :count]
        arguments.check_integers(integers.check_offsets, "b", given.b, b, kept, dtype)
        for name, array in ({"b_eq": b_eq} | bounds).items():
            value = getattr(given, name)
            arguments.check_integers(integers.check_targets, name, value, array, None, dtype)

    return polyhedron, check
