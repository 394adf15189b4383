"""The arguments of `verify`, and its loop over a batch."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxgeom.inputs.types import ArrayLike
from jaxgeom.problems.verification import bounds
from jaxgeom.result import Ball, Ellipsoid, SoftBall, StreamedBall


class Interval(NamedTuple):
    """The optimal radius is at least `lower` and at most `upper`."""

    lower: np.ndarray
    upper: np.ndarray


def _floats(name: str, values: Any, rank: int) -> np.ma.MaskedArray:
    """The very same numbers in float64."""
    if isinstance(values, jax.core.Tracer):
        raise TypeError(f"{name} is traced, but verify runs on the host: call it outside jit")
    if hasattr(values, "todense"):
        raise TypeError(f"verify does not cover sparse matrices: make {name} dense")
    if hasattr(values, "detach"):  # a tensor of PyTorch
        values = values.detach().cpu()
        values = values.double() if values.is_floating_point() else values
    # NumPy would round the large integers of a list or a table that also has floats.
    given: Any = np.ma.array(values, dtype=None if hasattr(values, "dtype") else object)
    if given.dtype.kind in "cmMSU":
        raise TypeError(f"{name} must hold real numbers, not {given.dtype}")
    if given.ndim < rank:
        raise ValueError(f"{name} needs at least {rank} axes, but has shape {given.shape}")
    try:
        numbers = given.filled(0)
        floats = numbers.astype(float)
    except (TypeError, ValueError, OverflowError) as error:
        raise TypeError(f"{name} must be an array of numbers that float64 holds: {error}") from None
    if given.dtype.kind in "iuO":  # Python compares an integer with a float exactly
        numbers = np.frompyfunc(lambda x: int(x) if isinstance(x, np.integer) else x, 1, 1)(numbers)
    if ((numbers != floats) & ~np.isnan(floats)).any():
        raise ValueError(f"verify does not cover numbers that float64 would round, as in {name}")
    return np.ma.array(floats, mask=np.ma.getmaskarray(given))


def _check_shapes(center: np.ndarray, weights: np.ndarray, rows: np.ndarray) -> None:
    if center.shape[:-1] != weights.shape[:-1]:
        raise ValueError(
            "verify does not cover segments: give it one segment's centre, weights and rows"
        )
    if rows.shape[-2:] != (weights.shape[-1], center.shape[-1]):
        raise ValueError(
            f"the ball has {weights.shape[-1]} weights in {center.shape[-1]} dimensions, but data "
            f"has shape {rows.shape}. If it was solved with lower or upper, append their rows: "
            "first x <= upper, and then -x <= -lower"
        )


def _one(
    center: np.ndarray, weights: np.ndarray, rows: np.ndarray, kept: np.ndarray, *b: np.ndarray
) -> tuple[float, float]:
    kept = kept & (b[0] != np.inf) if b else kept
    rows, weights = rows[kept], np.where(np.isfinite(weights), weights, 0)[kept]
    if not np.isfinite(rows).all() or (b and np.isnan(b[0][kept]).any()):
        return np.nan, np.nan
    if b:
        return bounds.inscribed(rows, b[0][kept], center, weights)
    return bounds.enclosing(rows, center, weights)


def verify(
    ball: Ball, data: ArrayLike, b: ArrayLike | None = None, *, mask: ArrayLike | None = None
) -> Interval:
    """Bounds on the optimal radius that hold exactly, for the data as given. Runs on the host.

    Only the ball's `center` and `weights` are used, and neither is trusted. Leading axes are a
    batch, and broadcast. It knows nothing of `radii`, equalities or `relative`.

    Args:
      ball: a result of `min_enclosing_ball` or `max_inscribed_ball`.
      data: the points `(..., n, d)`, or the `A` of `A x <= b`.
      b: `(..., n)`, for a polyhedron.
      mask: `(..., n)`. Rows marked false are ignored, whatever they hold.

    Returns:
      A named tuple `(lower, upper)` of float64 arrays `(...)`, which are NaN for invalid data. The
      ball of radius `upper` at `center` holds every point, and that of radius `lower` fits in the
      polyhedron. For a polyhedron, `upper` is `inf` if no dual feasible weights are found on
      their rows, and a negative `upper` proves that it is empty.

    Examples:
      >>> import jaxgeom as jg
      >>> points = [[0, 0], [1, 1]]
      >>> tuple(map(float, jg.verify(jg.min_enclosing_ball(points), points)))
      (0.7071067811865475, 0.7071067811865476)
    """
    if isinstance(ball, Ellipsoid | SoftBall | StreamedBall) or not hasattr(ball, "weights"):
        raise TypeError(f"verify covers a Ball, and not a {type(ball).__name__}")
    center, weights = (_floats(f"ball.{n}", getattr(ball, n), 1) for n in ("center", "weights"))
    rows = _floats("data", data, 2)
    _check_shapes(center, weights, rows)
    per_row = {name: _floats(name, x, 1) for name, x in (("mask", mask), ("b", b)) if x is not None}
    for name, array in per_row.items():
        if array.shape[-1] != rows.shape[-2]:
            raise ValueError(f"{name} has shape {array.shape}, but data has {rows.shape[-2]} rows")
    shapes = [weights.shape, rows.shape[:-1], *(array.shape for array in per_row.values())]
    try:
        batch = np.broadcast_shapes(*shapes)[:-1]
    except ValueError:
        raise ValueError(f"the batches of ball, data, mask and b differ: {shapes}") from None

    kept = ~np.ma.getmaskarray(rows).any(-1)
    for name, array in per_row.items():
        kept = kept & ~np.ma.getmaskarray(array) & (name == "b" or array.data != 0)
    arrays = [(center.data, 1), (weights.data, 1), (rows.data, 2), (kept, 1)]
    arrays += [(per_row["b"].data, 1)] if b is not None else []
    wide = [np.broadcast_to(array, batch + array.shape[-rank:]) for array, rank in arrays]
    with np.errstate(all="ignore"):  # what overflows is left to exact arithmetic
        ends = [_one(*(array[index] for array in wide)) for index in np.ndindex(batch)]
    return Interval(*np.array(ends, float).reshape(-1, 2).T.reshape(2, *batch))
