"""The certificate of a soft ball: its cost from the distances, and its bound from the weights."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgeom.inputs.options import Options
from jaxgeom.linalg.dense import dot, norm, vecmat
from jaxgeom.linalg.floats import eps
from jaxgeom.linalg.weights import on_simplex
from jaxgeom.problems.enclosing.normalise import squared_distances
from jaxgeom.problems.svdd.normalise import Features, Margin, gram_rtol
from jaxgeom.result import SoftBall, Status
from jaxgeom.solvers import verdict
from jaxgeom.solvers.verdict import FLOOR, Solution


def allowed(weights: Array, margin: Margin) -> Array:
    """Within their bounds, and summing to 1 if they nearly did. Those at a bound stay there."""
    weights = jnp.clip(jnp.where(weights > 0, weights, 0), 0, margin.uppers)
    free = on_simplex(weights, weights < margin.upper)
    return jnp.clip(weights + (1 - weights.sum()) * free, 0, margin.uppers)


def floor_of(cost: Array, rounding: Array) -> Array:
    """The gap that rounding excuses. If it swamps the cost, nothing is proved."""
    return verdict.limited(FLOOR * eps(cost) * (cost + rounding), cost)


def judge(
    distances: Array,
    bound: Array,
    solution: Solution,
    margin: Margin,
    rounding: Array,
    options: Options,
    shift: Array | float = 0,
) -> SoftBall:
    """The verdict on `allowed` weights, from squared distances that are good to `rounding` eps.

    Rounding the centre may have added `shift` eps to each, which the cost shows truthfully.
    """
    weights, slack = solution.weights, gram_rtol(bound) * rounding
    invalid = margin.invalid | (margin.mask & ~(distances >= -4 * slack)).any()
    distances = jnp.where(margin.mask, jnp.maximum(distances, 0), 0)
    squared_radius = margin.threshold(distances)
    cost = squared_radius + (margin.upper * jnp.maximum(distances - squared_radius, 0)).sum()
    closed = verdict.closed(cost, bound, options.rtol, floor_of(cost, rounding + shift))
    closed &= verdict.resolved(eps(cost) * rounding, cost, options.rtol)
    closed &= jnp.abs(weights.sum() - 1) <= FLOOR * eps(cost) + options.rtol / 8
    cases = [(invalid, Status.INVALID), (margin.empty, Status.EMPTY), (closed, Status.OPTIMAL)]
    radius, cost, bound = (
        jnp.where(invalid, np.nan, value)
        for value in (jnp.sqrt(squared_radius), cost, jnp.clip(bound, 0, cost))
    )
    status = verdict.status(cases, solution.steps >= options.max_steps)
    return SoftBall(
        None, radius, cost, jnp.where(invalid, 0, weights), bound, status, solution.steps
    )


def certify(features: Features, solution: Solution, options: Options) -> SoftBall:
    margin, frame, unit = features.margin, features.frame, features.unit
    weights, center, shift = allowed(solution.weights, margin), None, jnp.zeros_like(unit)
    distances = features.distances(weights)
    bound = dot(weights, distances)
    if frame is not None:
        center = jnp.where(margin.empty, 0, frame.center(vecmat(weights, features.matrix)))
        distances = squared_distances(frame.cloud, center, unit)
        # Rounding the centre moves it by half an epsilon of its size.
        shift = norm(center) / unit
        shift *= (2 * jnp.sqrt(bound) + eps(shift) * shift) / FLOOR
        center = jnp.where(margin.invalid, np.nan, center)
    solution = solution._replace(weights=weights)
    ball = judge(distances, bound, solution, margin, features.rounding, options, shift)
    return ball._replace(
        center=center,
        radius=unit * ball.radius,
        cost=unit * (unit * ball.cost),
        bound=unit * (unit * ball.bound),
    )
