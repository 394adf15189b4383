"""The centre that minimises `mu log sum exp(|p - c|^2 / (2 mu))`, the paper's (4.2)."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxgeom.inputs.options import Options
from jaxgeom.linalg.floats import power_of_two
from jaxgeom.linalg.matrices import dense_only, row_squares
from jaxgeom.problems import implicit, smoothing
from jaxgeom.problems.enclosing.certify import certify
from jaxgeom.problems.enclosing.normalise import Cloud, Frame, kept, local, squared_distances
from jaxgeom.result import Ball, Status
from jaxgeom.solvers import verdict
from jaxgeom.solvers.verdict import Solution


def _program(cloud: Cloud, mu: Array, origin: Array, scale: Array) -> smoothing.Program:
    points = dense_only(local(cloud, origin, scale))
    offsets = jnp.where(kept(cloud), -row_squares(points) / 2, np.inf)
    return smoothing.Program(-points, offsets, mu / scale / scale, 1.0)


def recentre(frame: Frame, options: Options, ball: Ball) -> tuple[Ball, None]:
    assert options.smoothing is not None
    # Points that all coincide have no scale, and need no smoothing.
    skip = frame.empty | frame.invalid | (ball.radius == 0)
    program = _program(frame.cloud, options.smoothing, frame.origin, frame.scale)
    start = jnp.where(skip, 0, (ball.center - frame.origin) / frame.scale)
    x, converged, steps = smoothing.maximise(program, start, skip)
    moved = certify(frame, Solution(x, None, ball.weights, ball.steps), options)
    return verdict.after_smoothing(moved, converged | skip, steps), None


def _around(cloud: Cloud, mu: Array, ball: Ball) -> tuple[Array, Cloud, Array, Array]:
    """Whether the ball is usable, and a cloud, centre and scale that are harmless if it is not."""
    valid = ball.status <= int(Status.INACCURATE)
    mask = jnp.where(valid, kept(cloud), lax.iota(jnp.int32, cloud.points.shape[0]) == 0)
    cloud = Cloud(jnp.where(valid, dense_only(cloud.points), 0), mask, None)
    size = jnp.where(valid, ball.radius, 0) + jnp.sqrt(mu)
    return valid, cloud, jnp.where(valid, ball.center, 0), power_of_two(lax.stop_gradient(size))


def _root(square: Array) -> Array:
    return jnp.where(square > 0, jnp.sqrt(jnp.where(square > 0, square, 1)), 0)


def tangents(
    varied: tuple[Cloud, Array], change: tuple[Cloud, Array], ball: Ball, extra: None
) -> dict[str, Array]:
    valid, _, center, scale = _around(*varied, ball)
    here = jnp.zeros_like(center)

    def program(varied: tuple[Cloud, Array]) -> smoothing.Program:
        return _program(_around(*varied, ball)[1], varied[1], center, scale)

    d_gradient = implicit.push(lambda varied: program(varied).gradient(here), varied, change)[1]
    move = scale * smoothing.shift(program(varied), here, d_gradient)

    def radius(args: tuple[Cloud, Array]) -> Array:
        cloud = _around(args[0], varied[1], ball)[1]
        return scale * _root(squared_distances(cloud, args[1], scale).max())

    growth = implicit.push(radius, (varied[0], center), (change[0], move))[1]
    return {"center": jnp.where(valid, move, 0), "radius": jnp.where(valid, growth, 0)}


def soft_radius(cloud: Cloud, mu: Array, ball: Ball) -> Array:
    valid, cloud, center, scale = _around(cloud, mu, ball)
    value = _program(cloud, mu, center, scale).value(jnp.zeros_like(center))
    return jnp.where(valid, scale * _root(-2 * value), lax.stop_gradient(ball.radius))
