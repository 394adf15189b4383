"""Derivatives of the enclosing ball, from the conditions on its support:

|p_i - c| + r_i = R,    c = sum w_i p_i,    sum w_i = 1.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxgeom.backends.indexing import scatter, take_or_zero
from jaxgeom.linalg import matrices
from jaxgeom.linalg.dense import dot
from jaxgeom.linalg.floats import power_of_two, quotient
from jaxgeom.linalg.matrices import Matrix
from jaxgeom.problems import implicit
from jaxgeom.problems.enclosing.normalise import (
    Cloud,
    local,
    local_radii,
    squared_distances,
    subset,
)
from jaxgeom.problems.implicit import Tangents
from jaxgeom.result import Ball, Status


class _Moves(NamedTuple):
    """The support and its motion, in units of `scale`."""

    scale: Array
    valid: Array
    points: Matrix
    weights: Array
    drift: Array  # of the weighted mean
    growth: Array  # of each |p - c|^2 / 2 with the centre held, plus what each radius adds
    clearance: Array  # R - r_i


def _moves(cloud: Cloud, change: Cloud, ball: Ball, ids: Array | None) -> _Moves:
    valid = (ball.status <= int(Status.INACCURATE)) & jnp.isfinite(ball.radius)
    weights = jnp.where(valid, take_or_zero(ball.weights, ids), 0)
    center, radius = jnp.where(valid, ball.center, 0), jnp.where(valid, ball.radius, 0)
    scale = jnp.where(radius > 0, power_of_two(lax.stop_gradient(radius)), 1)

    def measured(cloud: Cloud) -> tuple[Array, Array, Array]:
        part = subset(cloud, ids)._replace(mask=weights > 0)
        mean = matrices.vecmat(weights, local(part, center, scale))
        return mean, squared_distances(part, center, scale) / 2, local_radii(part, scale)

    (_, _, radii), (drift, growth, d_radii) = implicit.push(measured, cloud, change)
    points = local(subset(cloud, ids)._replace(mask=weights > 0), center, scale)
    clearance = radius / scale - radii
    growth = growth if cloud.radii is None else growth + clearance * d_radii
    if cloud.radii is not None:
        # A ball that holds all others has no clearance, and the answer moves with it.
        alone = dot(weights, clearance) <= 0
        growth, clearance = jnp.where(alone, d_radii, growth), jnp.where(alone, 1, clearance)
    return _Moves(scale, valid, points, weights, drift, growth, clearance)


def _radius(m: _Moves) -> Array:
    return dot(m.weights, m.growth) * quotient(1, dot(m.weights, m.clearance))


def radius_tangents(cloud: Cloud, change: Cloud, ball: Ball, ids: Array | None) -> Tangents:
    """The envelope theorem."""
    m = _moves(cloud, change, ball, ids)
    growth = jnp.where(m.valid, m.scale * _radius(m), 0)
    return {"radius": growth, "bound": growth}


def center_tangents(cloud: Cloud, change: Cloud, ball: Ball, ids: Array | None) -> Tangents:
    """The centre drifts with the support, and slides in its hull to stay equally far from all."""
    m = _moves(cloud, change, ball, ids)
    fit = implicit.fit(m.points, m.weights)
    slide = fit.direction(m.growth - m.clearance * _radius(m) - matrices.matvec(m.points, m.drift))
    weights = scatter(ids, fit.coordinates(slide), len(ball.weights))
    move = m.scale * (m.drift + slide)
    return {"center": jnp.where(m.valid, move, 0), "weights": jnp.where(m.valid, weights, 0)}
