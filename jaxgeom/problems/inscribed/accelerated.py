"""Algorithm 4 made practical: maximise `f(x) = -mu log sum exp(-slack(x) / mu)`.

With `L alpha^2 = total + alpha` and `tau = alpha / (total + alpha)`, a step is

    v = tau z + (1 - tau) w,
    w = v + metric @ grad f(v) / L,
    z = z + alpha metric @ grad f(v).

It is refused, and `L` doubled, unless f gains what `L` promises. The momentum restarts when it
leads downhill. The paper's metric is the identity. Where it pays, each block instead whitens the
normals of the nearby faces, so that the number of steps hardly grows with the aspect ratio.

Source: Allen-Zhu, Liao and Yuan, "Optimization Algorithms for Faster Computational Geometry".
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxgeom.backends.loops import choose, when
from jaxgeom.inputs.options import Options
from jaxgeom.linalg import matrices
from jaxgeom.linalg.dense import dot
from jaxgeom.linalg.floats import eps
from jaxgeom.linalg.weights import on_simplex, smoothed_min
from jaxgeom.problems.inscribed import dual_feasibility, first_order
from jaxgeom.problems.inscribed.first_order import Estimate, Search
from jaxgeom.problems.polyhedra.normalise import Faces, slacks
from jaxgeom.solvers.first_order import metrics
from jaxgeom.solvers.first_order.blocks import BLOCK_STEPS, run_block
from jaxgeom.solvers.first_order.coupling import adaptive_weights, couple
from jaxgeom.solvers.verdict import Solution

# L shrinks by this factor after a step whose gain stood out from rounding.
_RELAXATION = 0.9
# Unit normals in several dimensions have moments well below 1, so without whitening L starts at
# this fraction of the paper's 1 / mu.
_FIRST_FRACTION = 0.1
# Up to this dimension, whitening costs no more than a block of steps. Above it, whitening waits
# until plain steps have cost about as much as it would, so that easy problems never pay for it.
_CHEAPLY_WHITENED, _PLAIN_STEPS_PER_DIMENSION = 32, 2


class Point(NamedTuple):
    """A centre with its slacks, which are carried along to save a product in each step."""

    x: Array
    slack: Array

    def moved(self, length: Array, direction: Array, products: Array) -> "Point":
        """A step against `direction`, given `products = normals @ direction`."""
        return Point(self.x - length * direction, self.slack + length * products)


def coupled(tau: Array, z: Point, w: Point) -> Point:
    slack = jnp.where(jnp.isinf(w.slack), w.slack, couple(tau, z.slack, w.slack))
    return Point(couple(tau, z.x, w.x), slack)


class _Ascent(NamedTuple):
    w: Point
    z: Point
    total: Array  # the sum of the alphas since the last restart
    lipschitz: Array
    mu: Array


def _restarted(w: Point, lipschitz: Array, mu: Array) -> _Ascent:
    return _Ascent(w, w, jnp.zeros_like(mu), lipschitz, mu)


def _whitens_at_once(faces: Faces) -> bool:
    return metrics.can_whiten(faces.normals) and faces.normals.shape[1] <= _CHEAPLY_WHITENED


def _metric(faces: Faces, ascent: _Ascent, search: Search) -> Array:
    def plain() -> Array:
        return jnp.where(
            search.ascending, 1, dual_feasibility.diagonal_metric(faces, search.projection)
        )

    def whitened() -> Array:
        # The smoothing's weights give the curvature here, and the tail that of the faces ahead.
        slack, mu = ascent.w.slack, ascent.mu
        nearby = smoothed_min(slack, mu)[1] + on_simplex(first_order.tail(slack, mu), faces.live)
        weights = jnp.where(search.ascending, nearby, search.projection.weights)
        return metrics.whitening(faces.normals, weights)

    if _whitens_at_once(faces):
        return whitened()
    if not metrics.can_whiten(faces.normals):
        return plain()
    slow = search.steps >= _PLAIN_STEPS_PER_DIMENSION * faces.normals.shape[1]
    return when(slow & search.going, lambda _: whitened(), jnp.diag(plain()))


def _step(
    faces: Faces, metric: Array, safe: Array, old: _Ascent, search: Search
) -> tuple[_Ascent, Search]:
    """A step of the ascent or of the projection, which share both products with the normals.

    `safe` is an `L` that holds everywhere, so that rounding cannot double `L` for ever.
    """
    ascending, projection = search.ascending, search.projection
    alpha, tau = adaptive_weights(old.total, old.lipschitz)
    v = coupled(tau, old.z, old.w)
    value, weights = smoothed_min(v.slack, old.mu)

    # Of what is minimised, which in the ascent is -f.
    gradient = matrices.vecmat(jnp.where(ascending, weights, projection.weights), faces.normals)
    scaled_gradient = metrics.times(metric, gradient)
    aimed = dual_feasibility.aim(projection, gradient, scaled_gradient)
    direction = jnp.where(ascending, scaled_gradient, aimed.direction)
    products = matrices.matvec(faces.normals, direction)

    w, z = v.moved(1 / old.lipschitz, direction, products), old.z.moved(alpha, direction, products)
    promised = dot(gradient, scaled_gradient) / old.lipschitz / 2
    gain = -old.mu * jnp.log(jnp.exp((value - w.slack) / old.mu).sum())
    noise = 4 * eps(value) * (jnp.abs(value) + old.mu)
    relaxed = jnp.where(promised > noise, _RELAXATION * old.lipschitz, old.lipschitz)
    taken = choose(
        dot(gradient, w.x - old.w.x) <= 0,
        _Ascent(w, z, old.total + alpha, relaxed, old.mu),
        _restarted(w, relaxed, old.mu),
    )
    allowed = (gain >= promised - noise) | (old.lipschitz >= safe)
    new = choose(allowed, taken, old._replace(lipschitz=2 * old.lipschitz))

    moved = dual_feasibility.move(faces, aimed, gradient, products)
    ascent, projection = choose(ascending, (new, projection), (old, moved))
    return ascent, search._replace(projection=projection, steps=search.steps + 1)


def solve(faces: Faces, options: Options) -> Solution:
    def block(ascent: _Ascent, search: Search) -> tuple[_Ascent, Search, Estimate]:
        mu = search.mu
        fresh = _restarted(ascent.w, ascent.lipschitz * ascent.mu / mu, mu)
        ascent = choose(mu == ascent.mu, ascent, fresh)
        metric = _metric(faces, ascent, search)
        safe = metrics.norm_bound(metric) / mu
        ascent, search = run_block(
            lambda state: state[1].going,
            lambda state: _step(faces, metric, safe, *state),
            (ascent, search),
            BLOCK_STEPS,
        )
        # The slacks that were carried along have gathered rounding.
        w, z = (Point(point.x, slacks(faces, point.x)) for point in (ascent.w, ascent.z))
        return ascent._replace(w=w, z=z), search, Estimate(w.x, smoothed_min(w.slack, mu)[1])

    mu = first_order.first_smoothing(faces)
    origin = Point(jnp.zeros(faces.normals.shape[1], mu.dtype), faces.offsets)
    fraction = 1 if _whitens_at_once(faces) else _FIRST_FRACTION
    return first_order.solve(faces, options, block, _restarted(origin, fraction / mu, mu))
