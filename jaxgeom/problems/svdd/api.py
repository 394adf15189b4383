"""The public functions of the soft ball."""

from typing import Any

import jax
import numpy as np

from jaxgeom.inputs import arguments
from jaxgeom.inputs.containers import unmasked
from jaxgeom.inputs.options import GivenOptions
from jaxgeom.inputs.types import ArrayLike, Scalar
from jaxgeom.problems.pipeline import Problem
from jaxgeom.problems.svdd import derivatives, normalise, rounds
from jaxgeom.problems.svdd.normalise import Features, Gram, Points
from jaxgeom.result import SoftBall
from jaxgeom.runtime.execute import run


def _features(data: Points | Gram) -> Features:
    return normalise.of_gram(data) if isinstance(data, Gram) else normalise.of_points(data)


PROBLEM: Problem = Problem(
    normalise=_features,
    exact=rounds.solve,
    value_tangents=derivatives.cost_tangents,
    solution_tangents=derivatives.weight_tangents,
    defaults=lambda shape, dtype: (
        1e-8 if dtype == np.float64 else 1e-4,
        rounds.most_steps(shape[0]),
    ),
)


_TASK = PROBLEM.task()


def _fraction(nu: Any) -> Any:
    """One known `nu` out of range is a mistake in the call. In a batch it fails one problem."""
    fraction = unmasked("nu", nu)[0]
    fraction = arguments.real_array("nu", fraction[..., None], "n")[..., 0]
    if not fraction.ndim and not isinstance(fraction, jax.core.Tracer) and not 0 < fraction <= 1:
        raise ValueError(f"nu must be above 0 and at most 1; got {nu!r}")
    return fraction


def svdd(
    points: ArrayLike,
    nu: ArrayLike,
    *,
    rtol: Scalar | None = None,
    max_steps: Scalar | None = None,
    mask: ArrayLike | None = None,
) -> SoftBall:
    """The ball that leaves out up to a fraction `nu` of the points. Leading axes are a batch.

    This is support vector data description. For n unmasked points it minimises
    `R^2 + sum(max(0, |p - c|^2 - R^2)) / (nu n)`. It works under `jit`, `vmap` and `grad`, with
    derivatives by the points and by `nu`. Dtypes are as for `min_enclosing_ball`.

    Args:
      points: `(..., n, d)`.
      nu: a number or `(...)`, above 0 and at most 1. Up to `1 / n` it gives the enclosing ball.
      rtol: the gap that counts as optimal, relative to the cost. By default 1e-8 in float64 and
        1e-4 in float32.
      max_steps: the limit on iterations.
      mask: `(..., n)`. Points marked false are ignored, whatever they hold.

    Returns:
      A `SoftBall`. Its status is `OPTIMAL`; `EMPTY` without points; `INVALID` for NaN, an infinity,
      or a traced or batched `nu` out of range; or else `MAX_STEPS` or `INACCURATE`.

    Examples:
      >>> ball = svdd([[0], [1], [2], [3], [4], [5], [6], [40]], nu=0.5)
      >>> ball.center.tolist(), float(ball.radius)
      ([10.75], 8.75)
    """
    rows, kept = arguments.real_rows("points", points, "n, d")
    mask = arguments.mask_array(mask, rows.shape[-2], "point", kept)
    data, check = Points(rows, _fraction(nu), mask), arguments.points_check(points, rows, mask)
    return run(_TASK, data, GivenOptions(rtol, max_steps), check=check)


def kernel_svdd(
    gram: ArrayLike,
    nu: ArrayLike,
    *,
    rtol: Scalar | None = None,
    max_steps: Scalar | None = None,
    mask: ArrayLike | None = None,
) -> SoftBall:
    """`svdd` in the feature space of a kernel, from the Gram matrix `(..., n, n)` of the points.

    The result has no `center`. The squared distance of a point x from it is
    `k(x, x) - 2 weights @ k(points, x) + weights @ gram @ weights`.

    The proof assumes that the matrix is positive semidefinite. It is `INVALID` if it is not
    symmetric, or gives a negative squared distance between two points or from the centre.

    Args:
      gram: `(..., n, n)`, the kernel's value for each pair of points.
      nu: as in `svdd`.
      rtol: as in `svdd`.
      max_steps: as in `svdd`.
      mask: as in `svdd`.

    Returns:
      A `SoftBall` whose `center` is None, with the statuses of `svdd`.

    Examples:
      >>> kernel_svdd([[1, 0], [0, 1]], nu=0.5).weights.tolist()
      [0.5, 0.5]
    """
    matrix = arguments.real_array("gram", gram, "n, n")
    if matrix.shape[-1] != matrix.shape[-2]:
        raise ValueError(f"gram must have shape (..., n, n); got {matrix.shape}")
    mask = arguments.mask_array(mask, matrix.shape[-1], "point")
    return run(_TASK, Gram(matrix, _fraction(nu), mask), GivenOptions(rtol, max_steps))
