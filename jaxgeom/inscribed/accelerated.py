"""Algorithm 4: its step, and a practical run with backtracking and restarts."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxgeom.arrays.options import Options
from jaxgeom.inscribed import first_order
from jaxgeom.inscribed.normalise import Faces, slacks
from jaxgeom.numerics import coupling, matrices
from jaxgeom.numerics.active_set import Solution
from jaxgeom.numerics.linalg import dot, eps
from jaxgeom.numerics.loops import choose
from jaxgeom.numerics.simplex import soft_min

_STEPS_PER_RUN = 16


class Point(NamedTuple):
    """A centre with its slacks, which are carried along to save a product in each step."""

    x: Array
    slack: Array


class Step(NamedTuple):
    w: Point
    z: Point
    value: Array  # the soft minimum at the coupled point
    weights: Array
    gradient: Array


def step(
    normals: Any, w: Point, z: Point, mu: Array, alpha: Array, tau: Array, lipschitz: Array
) -> Step:
    """Lines 5 to 8, for rows `normals @ x <= offsets`."""
    ignored = jnp.isinf(w.slack)
    slack = jnp.where(ignored, w.slack, coupling.couple(tau, z.slack, w.slack))
    v = Point(coupling.couple(tau, z.x, w.x), slack)
    value, weights = soft_min(v.slack, mu)
    gradient = -matrices.vecmat(weights, normals)
    fall = matrices.matvec(normals, gradient)

    def moved(point: Point, length: Array) -> Point:
        return Point(point.x + length * gradient, point.slack - length * fall)

    return Step(moved(v, 1 / lipschitz), moved(z, alpha), value, weights, gradient)


class _Memory(NamedTuple):
    w: Point
    z: Point
    total: Array  # the sum of the alphas since the last restart
    lipschitz: Array
    mu: Array


def solve(faces: Faces, options: Options) -> Solution:
    def one_step(_: Array, m: _Memory) -> _Memory:
        alpha, tau = coupling.adaptive_weights(m.total, m.lipschitz)
        new = step(faces.normals, m.w, m.z, m.mu, alpha, tau, m.lipschitz)
        promised = dot(new.gradient, new.gradient) / m.lipschitz / 2
        value = soft_min(new.w.slack, m.mu)[0]
        valid = (value - new.value >= promised - 4 * eps(value) * jnp.abs(value)) | (
            m.lipschitz * m.mu >= 1
        )
        uphill = dot(new.gradient, new.w.x - m.w.x) >= 0
        z, total = choose(uphill, (new.z, m.total + alpha), (new.w, jnp.zeros_like(alpha)))
        resolved = promised > 4 * eps(value) * jnp.abs(value)
        taken = _Memory(new.w, z, total, jnp.where(resolved, 0.9 * m.lipschitz, m.lipschitz), m.mu)
        return choose(valid, taken, m._replace(lipschitz=2 * m.lipschitz))

    def advance(m: _Memory, mu: Array, _: Array, allowed: Array) -> tuple[Any, Array, Array, Array]:
        fresh = _Memory(m.w, m.w, jnp.zeros_like(mu), m.lipschitz * m.mu / mu, mu)
        m = choose(mu == m.mu, m, fresh)
        steps = jnp.minimum(allowed, _STEPS_PER_RUN)
        m = lax.fori_loop(jnp.int32(0), steps, one_step, m)
        w, z = (Point(point.x, slacks(faces, point.x)) for point in (m.w, m.z))
        return m._replace(w=w, z=z), w.x, soft_min(w.slack, mu)[1], steps

    mu = first_order.first_smoothing(faces)
    origin = Point(jnp.zeros(faces.normals.shape[1], mu.dtype), faces.offsets)
    memory = _Memory(origin, origin, jnp.zeros_like(mu), 0.1 / mu, mu)
    return first_order.solve(faces, options, advance, memory)
