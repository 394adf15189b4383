"""Refusing integers that floating point would merge. Nothing here imports JAX."""

import decimal
import math
import numbers
from collections.abc import Callable

import numpy as np

# The fraction of the points' extent that rounding may take: the default rtol of each precision.
_HARMLESS = {8: 1e-10, 4: 1e-5}

# Gives the numbers as the caller holds them. That is slow, and is put off until one is suspect.
Originals = Callable[[], np.ndarray]


def _limit(dtype: np.dtype) -> float:
    """From here on, `dtype` does not hold every integer."""
    return 2.0 ** (np.finfo(dtype).nmant + 1)


def _refuse_rounded(
    name: str, originals: np.ndarray, suspect: np.ndarray, always: np.ndarray, dtype: np.dtype
) -> None:
    """Stops at a suspect exact number that `dtype` rounds, or that is marked in `always`."""
    values = np.broadcast_to(originals, suspect.shape)[suspect].tolist()
    for value, marked in zip(values, np.broadcast_to(always, suspect.shape)[suspect], strict=True):
        exact = isinstance(value, numbers.Rational | decimal.Decimal)
        value = int(value) if isinstance(value, np.integer) else value
        if exact and (marked or value != float(dtype.type(value))):
            raise ValueError(
                f"{name} holds integers such as {value}, which {dtype} cannot tell from their "
                "neighbours; subtract an origin from the integers first, or convert them to "
                "floats to accept the rounding"
            )


def _greatest(values: np.ndarray, used: np.ndarray, ids: np.ndarray | None) -> np.ndarray:
    """For each row of `(..., n, d)`, the columns' greatest used values within its problem.

    A problem is all n rows, or those with the same id. The result broadcasts to the rows.
    """
    values = np.where(used, values, -np.inf)
    if ids is None:
        return values.max(-2, keepdims=True, initial=-np.inf)
    *batch, count, dim = values.shape
    # Each problem of a batch has segments of its own, and 32-bit ids differ by less than 2^32.
    keys = ids + 2**32 * np.arange(math.prod(batch), dtype=np.int64).reshape(*batch, 1)
    segments, owners = np.unique(keys.ravel(), return_inverse=True)
    greatest = np.full((len(segments), dim), -np.inf)
    np.maximum.at(greatest, owners, values.reshape(-1, dim))
    return greatest[owners].reshape(*batch, count, dim)


def check_points(
    name: str,
    points: np.ndarray,
    originals: Originals,
    kept: np.ndarray | None,
    dtype: np.dtype,
    ids: np.ndarray | None = None,
) -> None:
    """Stops where the gaps between floats are not negligible beside a problem's extent.

    With `ids`, whose shape broadcasts to that of `kept`, each segment is a problem.
    """
    if not (np.abs(points, dtype=float) >= _limit(dtype)).any():
        return
    used = np.isfinite(points) if kept is None else np.isfinite(points) & kept[..., None]
    points = np.broadcast_to(points.astype(float), used.shape)
    high, low = _greatest(points, used, ids), -_greatest(-points, used, ids)
    allowed = 2 * _HARMLESS[dtype.itemsize] * (high / 2 - low / 2).max(-1, keepdims=True)
    size = np.abs(points)
    suspect = used & (size >= _limit(dtype)) & (size * np.finfo(dtype).eps > allowed)
    if suspect.any():
        # Even between two integers that are floats, the centre may not be one.
        _refuse_rounded(name, originals(), suspect, high > low, dtype)


def check_offsets(
    name: str,
    b: np.ndarray,
    originals: Originals,
    kept: np.ndarray | None,
    dtype: np.dtype,
    ids: np.ndarray | None = None,
) -> None:
    """Stops at rounded right-hand sides that may cancel.

    The radius is a weighted sum of them, so their rounding is harmless unless one is both huge
    and negative. A huge positive one, which stands for no bound, passes.
    """
    b = np.where(np.isfinite(b) if kept is None else np.isfinite(b) & kept, b.astype(float), 0)
    if not (huge := np.abs(b) >= _limit(dtype)).any():
        return
    suspect = huge & (_greatest(-b[..., None], np.array(True), ids)[..., 0] >= _limit(dtype) / 2)
    if suspect.any():
        _refuse_rounded(name, originals(), suspect, np.array(False), dtype)


def check_targets(
    name: str, b: np.ndarray, originals: Originals, kept: np.ndarray | None, dtype: np.dtype
) -> None:
    """The same for equalities, which bound from both sides."""
    check_offsets(name, -np.abs(np.atleast_1d(b), dtype=float), originals, kept, dtype)


def witnesses(array: np.ndarray, originals: Originals | None) -> np.ndarray:
    """A few rows, as the caller holds them, on which a check in float64 ends as it does on all.

    They hold each column's extremes, its first huge exact number, and its first rounded one.
    `originals` is None for floats.
    """
    table = array.reshape(len(array), -1)
    ids, held = [table.argmin(0), table.argmax(0)], array
    huge = np.abs(table[np.r_[ids[0], ids[1]]], dtype=float) >= _limit(np.dtype(float))
    if originals and huge.any():
        held = originals()
        entries = held.reshape(table.shape).astype(object)
        is_exact = np.frompyfunc(lambda v: isinstance(v, numbers.Rational | decimal.Decimal), 1, 1)
        exact = is_exact(entries).astype(bool) & (np.abs(table, dtype=float) >= 2.0**53)
        ids += [
            exact.argmax(0),
            (exact & (entries != table.astype(float).astype(object))).argmax(0),
        ]
    return held[np.unique(np.concatenate(ids))].astype(object)
