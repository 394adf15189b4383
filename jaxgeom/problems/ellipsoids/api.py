"""The public functions of the two ellipsoids."""

import logging
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxgeom.inputs import arguments
from jaxgeom.inputs.options import GivenOptions, Settings, check_flag
from jaxgeom.inputs.types import ArrayLike, MatrixLike, Scalar
from jaxgeom.problems.ellipsoids import derivatives, enclosing, inscribed, working_sets
from jaxgeom.problems.ellipsoids.newton import rank_of
from jaxgeom.problems.inscribed import flat
from jaxgeom.problems.inscribed.highs.choice import suits_highs
from jaxgeom.problems.inscribed.problem import PROBLEM as BALL
from jaxgeom.problems.pipeline import Problem
from jaxgeom.problems.polyhedra import arguments as polyhedra
from jaxgeom.problems.polyhedra.normalise import Faces, Polyhedron
from jaxgeom.result import Ball, Ellipsoid
from jaxgeom.runtime.batching import alone
from jaxgeom.runtime.devices import check_memory
from jaxgeom.runtime.execute import run
from jaxgeom.runtime.plan import Plan
from jaxgeom.runtime.prepare import prepared_data
from jaxgeom.runtime.programs import on_host

_LOG = logging.getLogger("jaxgeom")


def _defaults(shape: tuple[int, ...], dtype: Any) -> tuple[float, int]:
    return 1e-7 if dtype == np.float64 else 1e-3, 1000


ENCLOSING: Problem = Problem(
    normalise=enclosing.frame_of,
    exact=enclosing.solve,
    value_tangents=derivatives.enclosing_radius,
    solution_tangents=derivatives.enclosing_shape,
    defaults=_defaults,
)
INSCRIBED: Problem = Problem(
    normalise=BALL.normalise,
    exact=inscribed.solve,
    value_tangents=derivatives.inscribed_radius,
    solution_tangents=derivatives.inscribed_shape,
    defaults=_defaults,
    in_common=BALL.in_common,
)


def _check_size(matrix: Any, centred: bool, device: Any) -> str:
    """Refuses an ellipsoid that does not fit. It has one method."""
    count, dim = matrix.shape[-2], matrix.shape[-1] + centred
    width = working_sets.width_of(count, dim, centred) or count
    elements = 4 * width * min(width, 2 * rank_of(dim)) + 12 * dim * dim
    check_memory("an ellipsoid", elements, matrix, "reduce the dimension first", device)
    return "exact"


def _inscribed(polyhedron: Polyhedron, options: GivenOptions, settings: Settings) -> Ellipsoid:
    if not settings.relative:
        return INSCRIBED.solve(polyhedron, options, settings)[0]
    hull = flat.relative(polyhedron, GivenOptions(), settings).hull
    found = INSCRIBED.solve(flat.restricted(polyhedron, hull.tight), options, settings)[0]
    return flat.if_proved(found, hull)


def _are_full_dimensional(e: Ellipsoid) -> bool:
    """By their shortest axes, since a radius is only their mean."""
    e = jax.device_get(e)
    last = np.maximum(np.asarray(e.dimension) - 1, 0)[..., None]
    shortest = np.take_along_axis(np.asarray(e.axes), last, -1)[..., 0]
    return bool(np.all(e.ok)) and flat.are_full_dimensional(e.center, shortest)


def _on_faces(
    faces: Faces, ids: Any, given: GivenOptions, ball: Ball | None
) -> tuple[Ellipsoid, Any]:
    """A first try from a known ball, or else the whole method."""

    def one(
        faces: Faces, ids: Any, given: GivenOptions, ball: Ball | None
    ) -> tuple[Ellipsoid, Any]:
        options = INSCRIBED.options(given, "exact", faces.normals)
        if ball is None:
            return inscribed.solve(faces, options, ids)[0], True
        cap = inscribed.first_steps(faces, options)
        return inscribed.from_ball(faces, ids, ball, jnp.bool_(False), cap, options)

    return alone(one, faces, ids, given, ball)


def _by_highs(plan: Plan, polyhedron: Polyhedron, options: GivenOptions) -> Ellipsoid:
    from jaxgeom.problems.inscribed.highs import solve as highs
    from jaxgeom.problems.inscribed.highs.faces import distinct_rows

    def one(found: highs.Reduced) -> Ellipsoid:
        faces: Any = found.faces()
        ids = distinct_rows(faces)
        _check_size(faces.normals[ids], False, plan.target.device)
        _LOG.info(
            "fitting the ellipsoid to %d faces in %d dimensions",
            (ids >= 0).sum(),
            found.hull.dimension,
        )
        result, final = on_host(plan.target, _on_faces, faces, ids, options, found.ball)
        if not final:
            _LOG.info("looking for rays")
            result, _ = on_host(plan.target, _on_faces, faces, ids, options, None)
        return found.if_proved(result)

    # The options are the ellipsoid's, so the ball that it starts from gets its own defaults.
    call = highs.Call(plan, prepared_data(plan, polyhedron), GivenOptions())
    return highs.stacked(plan, list(map(one, highs.reduced(call, plan.settings.relative))))


_AROUND = ENCLOSING.task(choose=lambda data, _, __, device: _check_size(data[0], True, device))
_INSIDE = INSCRIBED.task(
    program=_inscribed,
    needs_dense=lambda *_: True,
    choose=lambda data, _, __, device: _check_size(data[0], False, device),
    serves=lambda plain, _: _are_full_dimensional(plain),
    suits_steering=suits_highs,
    steer=_by_highs,
)


def min_enclosing_ellipsoid(
    points: ArrayLike,
    *,
    rtol: Scalar | None = None,
    max_steps: Scalar | None = None,
    mask: ArrayLike | None = None,
) -> Ellipsoid:
    """The ellipsoid of least volume around points. Leading axes are a batch.

    Works under `jit`, `vmap` and `grad`, with the dtype rules of `min_enclosing_ball`. Points that
    are flat within their rounding get an ellipsoid within their affine hull.

    Args:
      points: `(..., n, d)`.
      rtol: the gap that counts as optimal, relative to the radius. By default 1e-7 in float64 and
        1e-3 in float32.
      max_steps: the limit on Newton steps.
      mask: `(..., n)`. Points marked false are ignored, whatever they hold.

    Returns:
      An `Ellipsoid` that holds every point. Its status is `OPTIMAL`; `EMPTY` without points;
      `INVALID` for NaN or an infinity; or else `MAX_STEPS` or `INACCURATE`.

    Examples:
      >>> min_enclosing_ellipsoid([[2, 0], [-2, 0], [0, 1], [0, -1]]).axes.round(6).tolist()
      [2.0, 1.0]
    """
    rows, kept = arguments.real_rows("points", points, "n, d")
    mask = arguments.mask_array(mask, rows.shape[-2], "point", kept)
    data, check = enclosing.Points(rows, mask), arguments.points_check(points, rows, mask)
    return run(_AROUND, data, GivenOptions(rtol, max_steps), check=check)


def max_inscribed_ellipsoid(
    A: MatrixLike | None = None,
    b: ArrayLike | None = None,
    *,
    rtol: Scalar | None = None,
    max_steps: Scalar | None = None,
    mask: ArrayLike | None = None,
    A_eq: MatrixLike | None = None,
    b_eq: ArrayLike | None = None,
    lower: ArrayLike | None = None,
    upper: ArrayLike | None = None,
    relative: bool = False,
) -> Ellipsoid:
    """The ellipsoid of greatest volume inside `{x : A x <= b}`. Leading axes are a batch.

    Works under `jit`, `vmap` and `grad`. It needs no point inside to start from.

    Args:
      A: `(..., m, d)`, the rows of `A x <= b`.
      b: `(..., m)`.
      rtol: as in `min_enclosing_ellipsoid`.
      max_steps: as in `min_enclosing_ellipsoid`.
      mask: as in `max_inscribed_ball`.
      A_eq: as in `max_inscribed_ball`.
      b_eq: as in `max_inscribed_ball`.
      lower: as in `max_inscribed_ball`.
      upper: as in `max_inscribed_ball`.
      relative: find the ellipsoid within the affine hull of a flat polyhedron.

    Returns:
      An `Ellipsoid` that respects every face within rounding. Its status is `OPTIMAL`, with radius
      0 for a flat polyhedron unless `relative` is set; `EMPTY`; `UNBOUNDED` if it has an interior
      and holds a ray; `INVALID` for NaN; or else `MAX_STEPS` or `INACCURATE`.

    Examples:
      >>> max_inscribed_ellipsoid(lower=0, upper=[4, 2]).axes.round(6).tolist()
      [2.0, 1.0]
    """
    settings = Settings("exact", check_flag("relative", relative))
    data, check = polyhedra.polyhedron_of(polyhedra.Given(A, b, mask, A_eq, b_eq, lower, upper))
    return run(_INSIDE, data, GivenOptions(rtol, max_steps), settings, check)
