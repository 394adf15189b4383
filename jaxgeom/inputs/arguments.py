"""Checking that the caller's arrays go together, and choosing their precision."""

import functools
import operator
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxgeom.inputs import integers
from jaxgeom.inputs.containers import originals, unmasked
from jaxgeom.linalg.matrices import Sparse
from jaxgeom.shapes import ranks_of

# Refuses data that the working dtype would falsify.
Check = Callable[[np.dtype], None]


def _check_real(name: str, array: Any, axes: str) -> None:
    if array.dtype.kind not in "fiu" and not jnp.issubdtype(array.dtype, jnp.floating):
        raise TypeError(f"{name} must hold real numbers; got dtype {array.dtype}")
    if len(array.shape) < axes.count(",") + 1:
        raise ValueError(f"{name} must have shape (..., {axes}); got {array.shape}")
    if axes.endswith("d") and array.shape[-1] == 0:
        raise ValueError(f"{name} needs at least one coordinate; got shape {array.shape}")


def real_rows(
    name: str, value: Any, axes: str, *, sparse: bool = False
) -> tuple[Any, np.ndarray | None]:
    """An array of real numbers with at least the trailing axes named in `axes`, as in "n, d".

    If NumPy masks any entry, the second result marks the rows that have no masked one.
    """
    array, hidden = unmasked(name, value, sparse=sparse)
    _check_real(name, array, axes)
    if hidden is None:
        return array, None
    return array, np.asarray(~hidden.any(-1)) if "," in axes else ~hidden


def real_array(name: str, value: Any, axes: str, *, sparse: bool = False) -> Any:
    """The same, for an argument from which no row can be left out."""
    array, kept = real_rows(name, value, axes, sparse=sparse)
    if kept is not None:
        raise TypeError(f"{name} is a masked array; pass only the rows to keep")
    return array


def check_length(name: str, array: Any, length: int, per: str) -> Any:
    if array.shape[-1:] != (length,):
        column = array.shape[-2:] == (length, 1)
        raise ValueError(
            f"{name} must have shape (..., {length}), one entry per {per}; got {array.shape}"
            + (f", which is a column: write np.asarray({name})[..., 0]" if column else "")
        )
    return array


def mask_array(value: Any, length: int, per: str, *implied: np.ndarray | None) -> Any:
    """The caller's mask, less the rows that the masked arrays behind `implied` leave out."""
    masks = [mask for mask in implied if mask is not None]
    if value is not None:
        mask, _ = unmasked("mask", value)  # a masked entry comes back as false
        if mask.dtype != bool and mask.size:
            raise TypeError(f"mask must be boolean; got dtype {mask.dtype}")
        mask = mask if mask.dtype == bool else mask.astype(bool)
        masks.append(check_length("mask", mask, length, per))
    if len(masks) < 2:
        return masks[0] if masks else None
    shape = batch_shape({f"mask {i + 1}": mask.shape[:-1] for i, mask in enumerate(masks)})
    return functools.reduce(operator.and_, (_widened(mask, len(shape) + 1) for mask in masks))


def _widened(array: Any, ndim: int) -> Any:
    return array.reshape((1,) * (ndim - array.ndim) + array.shape)


def equalities(A_eq: Any, b_eq: Any, dim: int) -> tuple[Any, Any]:
    """`(..., p, d)` and `(..., p)`, also from one row and a number. A masked row becomes 0 = 0."""
    if (A_eq is None) != (b_eq is None):
        raise ValueError("A_eq and b_eq must be given together")
    if A_eq is None:
        return None, None
    rows, hidden_rows = unmasked("A_eq", A_eq, sparse=True)
    targets, hidden = unmasked("b_eq", b_eq)
    rows, targets = _widened(rows, 2) if len(rows.shape) == 1 else rows, _widened(targets, 1)
    _check_real("A_eq", rows, "p, d")
    _check_real("b_eq", targets, "p")
    check_length("A_eq", rows, dim, "column of A")
    check_length("b_eq", targets, rows.shape[-2], "row of A_eq")
    if hidden_rows is None and hidden is None:
        return rows, targets
    if isinstance(rows, Sparse):
        raise TypeError("b_eq is a masked array; beside a sparse A_eq, pass only the rows to keep")
    kept = mask_array(
        None,
        rows.shape[-2],
        "row of A_eq",
        None if hidden_rows is None else np.asarray(~hidden_rows.reshape(rows.shape).any(-1)),
        None if hidden is None else ~hidden.reshape(targets.shape),
    )

    def zeroed(array: Any, keep: np.ndarray) -> Any:
        xp = jnp if isinstance(array, jax.Array) else np
        return xp.where(_widened(keep, array.ndim), _widened(array, keep.ndim), 0)

    return zeroed(rows, kept[..., None]), zeroed(targets, kept)


def warn_of_contour(points: Any) -> None:
    """OpenCV's contours have a spare axis, which makes each point a problem of its own."""
    plain = isinstance(points, np.ndarray) and points.dtype.kind in "iu"
    if plain and points.shape[-2:] == (1, 2) and points.size > 2:
        warnings.warn(
            f"points of shape {points.shape} are {points.size // 2} problems of one point each; "
            "for the circle around an OpenCV contour, write contour.reshape(-1, 2)",
            stacklevel=4,
        )


def _is_known(value: Any) -> bool:
    return not isinstance(value, jax.core.Tracer) and getattr(value, "is_fully_addressable", True)


def check_integers(
    check: Callable[..., None],
    name: str,
    given: Any,
    array: Any,
    mask: Any,
    dtype: np.dtype,
    segments: tuple[Any, int] | None = None,
) -> None:
    """Runs a check of `integers` on an argument, unless it holds floats or is not known yet.

    `segments` are the rows' ids and the number of segments. While the ids are not known, all rows
    are judged as one problem.
    """
    if given is None or isinstance(array, Sparse) or (given is array and array.dtype.kind == "f"):
        return
    if array.dtype.kind in "iu" and array.dtype.itemsize < dtype.itemsize:
        return  # the float holds every such integer
    if not (_is_known(array) and _is_known(mask)):
        return
    if isinstance(array, jax.Array) and array.dtype.kind not in "iu":
        return
    kept = None if mask is None else np.asarray(mask)
    if segments and _is_known(segments[0]):
        ids = np.asarray(segments[0])
        counted = (ids >= 0) & (ids < segments[1])
        kept, check = counted if kept is None else counted & kept, functools.partial(check, ids=ids)
    check(name, np.asarray(array), lambda: originals(given, array), kept, dtype)


def points_check(given: Any, points: Any, mask: Any, segments: Any = None) -> Check:
    """`check_integers` for points, once the dtype is known."""
    return functools.partial(
        check_integers, integers.check_points, "points", given, points, mask, segments=segments
    )


def batch_shape(leading: dict[str, tuple[int, ...]]) -> tuple[int, ...]:
    if not any(leading.values()):
        return ()
    try:
        return jnp.broadcast_shapes(*leading.values())
    except ValueError:
        shapes = ", ".join(f"{name} {shape}" for name, shape in leading.items())
        raise ValueError(f"the batch axes do not broadcast: {shapes}") from None


def batch_of(data: Any, start: Any = None) -> tuple[int, ...]:
    """The batch of an annotated tuple, and of a warm start beside it."""
    leading = {
        name: array.shape[: len(array.shape) - rank]
        for name, array, rank in zip(data._fields, data, *ranks_of(data), strict=True)
        if array is not None
    }
    if start:
        leading |= {"start.center": start[0].shape[:-1], "start.weights": start[1].shape[:-1]}
    return batch_shape(leading)


def widest(dtypes: list[Any], on_host: bool) -> np.dtype:
    """The float in which arrays of these dtypes are solved."""
    deciding = [dtype for dtype in dtypes if dtype.kind != "b"]
    widths = [dtype.itemsize for dtype in deciding if dtype.kind not in "iu"]
    # Host integers may need all of float64, whatever stands beside them.
    if widths and not (on_host and len(widths) < len(deciding)):
        return np.dtype(np.float64 if max(widths) >= 8 else np.float32)
    return np.dtype(np.float64 if on_host else jax.dtypes.canonicalize_dtype(float))


def working_dtype(arrays: list[Any], on_host: bool) -> np.dtype:
    """`widest` for the JAX arrays, or for all arrays if the call is on the host."""
    return widest([a.dtype for a in arrays if on_host or isinstance(a, jax.Array)], on_host)
