"""The public functions of the inscribed problem."""

from typing import Any

import numpy as np
from jax import Array

from jaxgeom.inputs.options import (
    GivenOptions,
    Settings,
    check_flag,
    check_method,
    check_number,
    start_of,
)
from jaxgeom.inputs.types import ArrayLike, MatrixLike, Scalar
from jaxgeom.linalg.matrices import Sparse
from jaxgeom.problems.implicit import with_derivative_of
from jaxgeom.problems.inscribed import canonical as canonical_center
from jaxgeom.problems.inscribed import flat, smoothed
from jaxgeom.problems.inscribed.highs.choice import suits_highs
from jaxgeom.problems.inscribed.problem import PROBLEM
from jaxgeom.problems.polyhedra import arguments
from jaxgeom.problems.polyhedra.arguments import Given
from jaxgeom.problems.polyhedra.normalise import Polyhedron
from jaxgeom.result import AffineHull, Ball, Status
from jaxgeom.runtime import methods
from jaxgeom.runtime.batching import vectorize
from jaxgeom.runtime.execute import run
from jaxgeom.shapes import ranks_of


def _hull(polyhedron: Polyhedron, options: GivenOptions, settings: Settings) -> AffineHull:
    return flat.relative(polyhedron, options, settings).hull


def _solve(polyhedron: Polyhedron, options: GivenOptions, settings: Settings) -> Ball:
    hull, exact = None, settings.method == "exact"
    if settings.relative:
        given = options if exact else GivenOptions()
        hull, ball, support = flat.relative(polyhedron, given, settings)
        polyhedron = flat.restricted(polyhedron, hull.tight)
    if settings.relative and exact:
        ball = PROBLEM.with_derivatives(polyhedron, ball, support)
    else:
        ball, _ = PROBLEM.solve(polyhedron, options, settings)
    rest = polyhedron, options, settings, ball
    if options.smoothing is not None:
        ball = PROBLEM.recentre(smoothed.recentre, smoothed.tangents, *rest)
    elif settings.canonical:
        moved = PROBLEM.recentre(canonical_center.recentre, canonical_center.tangents, *rest)
        ball = moved._replace(radius=with_derivative_of(moved.radius, ball.radius))
    return ball if hull is None else flat.if_proved(ball, hull)


def _smoothed_radius(polyhedron: Polyhedron, options: GivenOptions, settings: Settings) -> Array:
    whole = PROBLEM.in_common(polyhedron)
    ball = _solve(whole, options, settings)
    args, ranks = (whole, options.smoothing, ball), (*ranks_of(whole), 0, *ranks_of(ball))
    return vectorize(smoothed.soft_radius, args, ranks)


def _serves(ball: Ball, settings: Settings) -> bool:
    """Whether known plain balls are the answer under `relative` and `canonical` too.

    The centre is unique if d + 1 independent rows have weights that are well above rounding.
    """
    if not np.isin(ball.status, (Status.OPTIMAL, Status.UNBOUNDED)).all():
        return False
    if settings.canonical:
        weights = np.asarray(ball.weights)
        heavy = (weights > np.finfo(weights.dtype).eps ** (1 / 3)).sum(-1)
        if not (heavy > ball.center.shape[-1]).all():
            return False
    return not settings.relative or flat.are_full_dimensional(ball.center, ball.radius)


def _dense_feature(polyhedron: Any, settings: Settings) -> str | None:
    """The name of one in use that needs dense matrices."""
    features = {
        "A_eq": polyhedron.A_eq is not None,
        "relative": settings.relative,
        "canonical": settings.canonical,
    }
    return next((name for name, used in features.items() if used), None)


def _method(polyhedron: Any, options: GivenOptions, settings: Settings, device: Any) -> str:
    if settings.method == "box":
        return "box"
    smoothing = None if options.smoothing is None else "smoothing"
    square = _dense_feature(polyhedron, settings) or smoothing
    return methods.resolve(settings.method, polyhedron.A, options, device, square=square)


def _highs() -> Any:
    from jaxgeom.problems.inscribed.highs import solve

    return solve


_PARTS: dict[str, Any] = {"choose": _method, "needs_dense": lambda *a: bool(_dense_feature(*a))}
_SMOOTHED_RADIUS = PROBLEM.task(program=_smoothed_radius, **_PARTS)
_HULL = PROBLEM.task(
    program=_hull, suits_steering=suits_highs, steer=lambda *args: _highs().hulls(*args), **_PARTS
)
BALL = PROBLEM.task(
    program=_solve,
    pads_columns=True,
    is_long=True,
    serves=_serves,
    suits_steering=suits_highs,
    steer=lambda *args: _highs().balls(*args),
    **_PARTS,
)


def max_inscribed_ball(
    A: MatrixLike | None = None,
    b: ArrayLike | None = None,
    *,
    method: str = "auto",
    rtol: Scalar | None = None,
    max_steps: Scalar | None = None,
    mask: ArrayLike | None = None,
    key: Array | None = None,
    A_eq: MatrixLike | None = None,
    b_eq: ArrayLike | None = None,
    lower: ArrayLike | None = None,
    upper: ArrayLike | None = None,
    aspect_ratio: Scalar | None = None,
    relative: bool = False,
    canonical: bool = False,
    start: Ball | None = None,
    smoothing: Scalar | None = None,
) -> Ball:
    """The largest ball inside `{x : A x <= b}`. Leading axes are a batch, and broadcast.

    Works under `jit`, `vmap` and `grad`. JAX arrays are solved in their dtype; NumPy arrays and
    lists are solved in their own precision and give NumPy arrays.

    Args:
      A: `(..., m, d)`, or one SciPy or BCOO sparse matrix. Rows need not be unit vectors.
      b: `(..., m)`. A row with `+inf` is ignored.
      method: `"auto"`, `"exact"`, `"accelerated"` or `"saddle"`.
      rtol: the gap that counts as optimal, relative to the radius. By default 1e-10 in float64
        and 1e-5 in float32; 1e-3 for `"accelerated"` and 1e-2 for `"saddle"`.
      max_steps: the limit on iterations.
      mask: `(..., m)`. Rows marked false are ignored, whatever they hold. So are those with a
        masked entry in a NumPy masked array.
      key: the random key of `"saddle"`. The default is fixed.
      A_eq: `(..., p, d)` or one sparse matrix: the ball lies within `A_eq x = b_eq`.
      b_eq: `(..., p)`. One equality may be a vector `A_eq` and a number `b_eq`.
      lower: a number or `(..., d)`, with `-inf` for no bound.
      upper: the same, with `inf`. If either is given, they count as `2 d` rows after those of `A`,
        the upper ones first, and `A` and `b` may be left out.
      aspect_ratio: a promise that the polyhedron's enclosing radius is at most this many times
        its inscribed one. A first-order method may then prove its bound sooner.
      relative: find the ball within the affine hull of a flat polyhedron.
      canonical: among many optimal centres, take one that depends on the set alone.
      start: an earlier result to begin from, which affects only the time taken, and the choice
        among optimal centres. Rows are matched by position; add new ones at the end. Needs the
        exact method.
      smoothing: `mu > 0`, a length. The centre then maximises `-mu log sum exp(-distance / mu)`
        over the faces, and is smooth in every row.

    Returns:
      A `Ball`, whose `radius` is at most the optimal radius and whose `bound` is at least that.
      Its status is `OPTIMAL`, with radius 0 for a flat polyhedron; `EMPTY`; `UNBOUNDED` if balls
      of any size fit; `INVALID` for NaN; or else `MAX_STEPS` or `INACCURATE`.

    Examples:
      >>> max_inscribed_ball([[3, 4]], [12], lower=0).center.round(9).tolist()
      [1.0, 1.0]

    References:
      Allen-Zhu, Liao and Yuan, "Optimization Algorithms for Faster Computational Geometry":
      Algorithms 4 and 5 for `"accelerated"`, and Algorithm 2 for `"saddle"`.
    """
    check_method(method)
    relative, canonical = check_flag("relative", relative), check_flag("canonical", canonical)
    if canonical and smoothing is not None:
        raise ValueError("canonical cannot be combined with smoothing: each chooses the centre")
    given = Given(A, b, mask, A_eq, b_eq, lower, upper)
    polyhedron, check = arguments.polyhedron_of(given, method == "saddle" or smoothing is not None)
    large_box = A is None and A_eq is None and isinstance(polyhedron.A, Sparse)
    if large_box and method in ("auto", "exact") and not (relative or canonical):
        method = "box"
    options = GivenOptions(rtol, max_steps, key, smoothing, aspect_ratio, start_of(start))
    return run(BALL, polyhedron, options, Settings(method, relative, canonical), check)


def soft_inscribed_radius(
    A: MatrixLike,
    b: ArrayLike,
    smoothing: Scalar,
    *,
    mask: ArrayLike | None = None,
    A_eq: MatrixLike | None = None,
    b_eq: ArrayLike | None = None,
    lower: ArrayLike | None = None,
    upper: ArrayLike | None = None,
) -> Array:
    """A smooth stand-in for the inscribed radius r, whose gradient reaches every row.

    It is the greatest value of `-mu log sum exp(-distance / mu)` over all centres, where the sum is
    over the faces. It lies between `r - mu log m` and `r`.

    Args:
      A: `(..., m, d)`, the rows of `A x <= b`.
      b: `(..., m)`.
      smoothing: `mu > 0`, a length.
      mask: as in `max_inscribed_ball`.
      A_eq: as in `max_inscribed_ball`.
      b_eq: as in `max_inscribed_ball`.
      lower: as in `max_inscribed_ball`.
      upper: as in `max_inscribed_ball`.

    Returns:
      An array `(...)`. It has no status, and is NaN where the ball is `INVALID`.

    Examples:
      >>> bool(0.98 < soft_inscribed_radius([[3, 4]], [12], 0.01, lower=0) < 1)
      True

    References:
      Allen-Zhu, Liao and Yuan, "Optimization Algorithms for Faster Computational Geometry":
      equation (B.1).
    """
    options = GivenOptions(smoothing=check_number("smoothing", smoothing, 0, strict=True))
    given = Given(A, b, mask, A_eq, b_eq, lower, upper)
    polyhedron, check = arguments.polyhedron_of(given, dense=True)
    return run(_SMOOTHED_RADIUS, polyhedron, options, check=check)


def affine_hull(
    A: MatrixLike | None = None,
    b: ArrayLike | None = None,
    *,
    mask: ArrayLike | None = None,
    A_eq: MatrixLike | None = None,
    b_eq: ArrayLike | None = None,
    lower: ArrayLike | None = None,
    upper: ArrayLike | None = None,
) -> AffineHull:
    """The rows of `A x <= b` that hold with equality on the whole polyhedron, and its dimension.

    Such rows are *tight*. They show the smallest affine subspace that holds a flat polyhedron.

    Args:
      A: `(..., m, d)`, the rows of `A x <= b`.
      b: `(..., m)`.
      mask: as in `max_inscribed_ball`.
      A_eq: as in `max_inscribed_ball`.
      b_eq: as in `max_inscribed_ball`.
      lower: as in `max_inscribed_ball`.
      upper: as in `max_inscribed_ball`.

    Returns:
      An `AffineHull` with `tight` of shape `(..., m)`. Its status is `OPTIMAL` if the hull was
      proved, also for an unbounded polyhedron; `EMPTY`; `INVALID`; or else `MAX_STEPS` or
      `INACCURATE`.

    Examples:
      >>> hull = affine_hull(lower=[0, 1], upper=[4, 1])
      >>> int(hull.dimension), hull.tight.tolist()
      (1, [False, True, False, True])
    """
    polyhedron, check = arguments.polyhedron_of(Given(A, b, mask, A_eq, b_eq, lower, upper))
    return run(_HULL, polyhedron, GivenOptions(), Settings("exact", relative=True), check)
