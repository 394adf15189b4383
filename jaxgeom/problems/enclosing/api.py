"""The public functions of the enclosing problem."""

from typing import Any

from jax import Array

from jaxgeom.inputs import arguments
from jaxgeom.inputs.options import (
    GivenOptions,
    Settings,
    check_method,
    check_number,
    start_of,
)
from jaxgeom.inputs.types import ArrayLike, MatrixLike, Scalar
from jaxgeom.problems.enclosing import accelerated, derivatives, exact, saddle, smoothed
from jaxgeom.problems.enclosing.certify import certify
from jaxgeom.problems.enclosing.normalise import Cloud, frame_of
from jaxgeom.problems.pipeline import Problem
from jaxgeom.result import Ball
from jaxgeom.runtime import methods
from jaxgeom.runtime.batching import vectorize
from jaxgeom.runtime.execute import run
from jaxgeom.shapes import ranks_of
from jaxgeom.solvers.active_set.working_set import working_set_size


def _shares_table(method: str, cloud: Cloud) -> bool:
    """Pivots need shifted rows, so without working sets each problem has a copy in any case."""
    return method == "accelerated" or (method == "exact" and bool(working_set_size(cloud.points)))


PROBLEM = Problem(
    normalise=frame_of,
    exact=exact.solve,
    solvers={"accelerated": accelerated.solve, "saddle": saddle.solve},
    certify=certify,
    value_tangents=derivatives.radius_tangents,
    solution_tangents=derivatives.center_tangents,
    shares_matrix=_shares_table,
    splits_rows=True,
)


def _solve(cloud: Cloud, options: GivenOptions, settings: Settings) -> Ball:
    ball, _ = PROBLEM.solve(cloud, options, settings)
    if options.smoothing is None:
        return ball
    return PROBLEM.recentre(smoothed.recentre, smoothed.tangents, cloud, options, settings, ball)


def _smoothed_radius(cloud: Cloud, options: GivenOptions, settings: Settings) -> Array:
    ball = _solve(cloud, options, settings)
    args, ranks = (cloud, options.smoothing, ball), (*ranks_of(cloud), 0, *ranks_of(ball))
    return vectorize(smoothed.soft_radius, args, ranks)


def _method(cloud: Any, options: GivenOptions, settings: Settings, device: Any) -> str:
    square = None if options.smoothing is None else "smoothing"
    needs_exact = None if cloud.radii is None else "radii"
    return methods.resolve(
        settings.method, cloud.points, options, device, square=square, needs_exact=needs_exact
    )


BALL = PROBLEM.task(program=_solve, choose=_method, pads_columns=True)
_SMOOTHED_RADIUS = PROBLEM.task(program=_smoothed_radius, choose=_method)


def _cloud(points: MatrixLike, mask: ArrayLike | None, radii: Any) -> tuple[Cloud, arguments.Check]:
    rows, kept = arguments.real_rows("points", points, "n, d", sparse=True)
    count, kept_radii = rows.shape[-2], None
    if mask is None:
        arguments.warn_of_contour(points)
    if radii is not None:
        radii, kept_radii = arguments.real_rows("radii", radii, "n")
        arguments.check_length("radii", radii, count, "point")
    kept = arguments.mask_array(mask, count, "point", kept, kept_radii)
    return Cloud(rows, kept, radii), arguments.points_check(points, rows, kept)


def min_enclosing_ball(
    points: MatrixLike,
    *,
    method: str = "auto",
    rtol: Scalar | None = None,
    max_steps: Scalar | None = None,
    mask: ArrayLike | None = None,
    key: Array | None = None,
    radii: ArrayLike | None = None,
    start: Ball | None = None,
    smoothing: Scalar | None = None,
) -> Ball:
    """The smallest ball around points, or around balls. Leading axes are a batch.

    Works under `jit`, `vmap` and `grad`. JAX arrays are solved in their dtype; NumPy arrays and
    lists are solved in their own precision and give NumPy arrays.

    Args:
      points: `(..., n, d)`, or one SciPy or BCOO sparse matrix.
      method: `"auto"`, `"exact"`, `"accelerated"` or `"saddle"`.
      rtol: the gap that counts as optimal, relative to the radius. By default 1e-10 in float64
        and 1e-5 in float32; 1e-3 for `"accelerated"` and 1e-2 for `"saddle"`.
      max_steps: the limit on iterations.
      mask: `(..., n)`. Points marked false are ignored, whatever they hold. So are those with
        a masked entry in a NumPy masked array.
      key: the random key of `"saddle"`. The default is fixed.
      radii: `(..., n)`, to enclose balls around the points. Needs the exact method.
      start: an earlier result to begin from, which affects only the time taken. Points are
        matched by position; add new ones at the end. Needs the exact method.
      smoothing: `mu > 0`, in squared units of length. The centre then minimises
        `mu log sum exp(|p - c|^2 / (2 mu))`, and is smooth in every point.

    Returns:
      A `Ball`, whose `bound` is at most the optimal radius and whose `radius` is at least that.
      Its status is `OPTIMAL`; `EMPTY` without points; `INVALID` for NaN, an infinity or a negative
      radius; or else `MAX_STEPS` or `INACCURATE`.

    Examples:
      >>> ball = min_enclosing_ball([[0, 0], [6, 8], [3, 3]])
      >>> ball.center.tolist(), float(ball.radius), bool(ball.ok)
      ([3.0, 4.0], 5.0, True)

    References:
      Allen-Zhu, Liao and Yuan, "Optimization Algorithms for Faster Computational Geometry":
      Algorithm 6 for `"accelerated"`, and Algorithm 3 for `"saddle"`.
    """
    check_method(method)
    if radii is not None and smoothing is not None:
        raise ValueError("radii cannot be combined with smoothing")
    cloud, check = _cloud(points, mask, radii)
    options = GivenOptions(rtol, max_steps, key, smoothing, None, start_of(start))
    return run(BALL, cloud, options, Settings(method), check)


def soft_enclosing_radius(
    points: MatrixLike, smoothing: Scalar, *, mask: ArrayLike | None = None
) -> Array:
    """A smooth stand-in for the enclosing radius R, whose gradient reaches every point.

    It is `sqrt(2 F)`, where `F` is the least value of `mu log sum exp(|p - c|^2 / (2 mu))` over all
    centres `c`. It lies between `R` and `sqrt(R^2 + 2 mu log n)`.

    Args:
      points: `(..., n, d)`.
      smoothing: `mu > 0`, in squared units of length.
      mask: as in `min_enclosing_ball`.

    Returns:
      An array `(...)`. It has no status, and is NaN where the ball is `INVALID`.

    Examples:
      >>> bool(5 < soft_enclosing_radius([[0, 0], [6, 8]], 0.1) < 5.02)
      True

    References:
      Allen-Zhu, Liao and Yuan, "Optimization Algorithms for Faster Computational Geometry":
      equation (4.2).
    """
    options = GivenOptions(smoothing=check_number("smoothing", smoothing, 0, strict=True))
    cloud, check = _cloud(points, mask, None)
    return run(_SMOOTHED_RADIUS, cloud, options, check=check)
