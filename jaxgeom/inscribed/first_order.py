"""The stages that both first-order inscribed methods go through.

A method maximises the soft minimum of the slacks. Between its runs, this loop shrinks the
smoothing as in Algorithm 5, but by the gap that it sees instead of a known aspect ratio, and
tries to balance the weights so that they prove a bound.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxgeom.arrays.options import Options
from jaxgeom.inscribed.certify import aspect_bound, escapes, noise_of, rounding_floor
from jaxgeom.inscribed.normalise import Faces, length_scale
from jaxgeom.numerics import matrices, verdict
from jaxgeom.numerics.active_set import Solution
from jaxgeom.numerics.conjugate import centred, solve_covariance
from jaxgeom.numerics.linalg import dot, eps, norm, quotient, tiny
from jaxgeom.numerics.loops import choose, when
from jaxgeom.numerics.simplex import on_simplex

# (memory, mu, steps so far, steps allowed) -> (memory, centre, weights, steps taken)
Advance = Callable[[Any, Array, Array, Array], tuple[Any, Array, Array, Array]]


def balance(faces: Faces, weights: Array, max_steps: Array) -> tuple[Array, Array, Array]:
    """Nearby weights under which the normals sum to zero, whether that worked, and the steps.

    Each round projects in the metric of the weights, and cuts off those that turn negative.
    """
    normals = faces.normals

    def allowed(weights: Array) -> Array:
        return verdict.FLOOR / 2 * eps(weights) * noise_of(faces, weights)

    def going(state: tuple[Array, ...]) -> Array:
        weights, force, steps, rounds = state
        return (norm(force) > allowed(weights)) & (steps < max_steps) & (rounds < 16)

    def project(state: tuple[Array, ...]) -> tuple[Array, ...]:
        weights, force, steps, rounds = state
        # Solving finely is wasted while weights are still being cut off.
        tolerance = jnp.maximum(0.03 * norm(force), allowed(weights) / 4)
        tolerance *= jnp.where(norm(force) < 1e-7, 0.01, 1).astype(force.dtype)
        move, used = solve_covariance(normals, weights, force, tolerance, max_steps - steps)
        factors = 1 - centred(normals, weights, move)
        hopeless = ~(dot(weights, jnp.maximum(-factors, 0)) < 0.25)
        weights = on_simplex(weights * factors, faces.live)
        rounds += jnp.where(hopeless, jnp.int32(16), jnp.int32(1))
        return weights, matrices.vecmat(weights, normals), steps + used + 1, rounds

    zero = jnp.int32(0)
    start: tuple[Array, ...] = (weights, matrices.vecmat(weights, normals), zero, zero)
    weights, force, steps, _ = lax.while_loop(going, project, start)
    return weights, (norm(force) <= allowed(weights)) & (weights.sum() > 0), steps


class _State(NamedTuple):
    memory: Any
    mu: Array
    patience: Array  # how well a stage must converge; it grows when a proof fails
    center: Array
    radius: Array
    weights: Array
    bound: Array
    steps: Array
    done: Array


def first_smoothing(faces: Faces) -> Array:
    return length_scale(faces.offsets) / 4


def solve(faces: Faces, options: Options, advance: Advance, memory: Any) -> Solution:
    rtol, max_steps = options.rtol, options.max_steps
    offsets = jnp.where(faces.live, faces.offsets, 0)

    def stage(s: _State) -> _State:
        memory, x, y, used = advance(s.memory, s.mu, s.steps, max_steps - s.steps)
        heights = matrices.matvec(faces.normals, x)
        slack = faces.offsets - heights
        radius, mean = slack.min(), dot(y, offsets - heights)
        unbounded = escapes(faces, heights, x) & (radius > 0)
        center, best = choose((radius > s.radius) | unbounded, (x, radius), (s.center, s.radius))
        s = s._replace(weights=jnp.where(s.bound < np.inf, s.weights, y))
        s = s._replace(memory=memory, center=center, radius=best, steps=s.steps + used)
        floor = rounding_floor(faces, center, y, None) / 2
        wanted = 0.98 * rtol * jnp.abs(best) + floor
        imbalance = norm(matrices.vecmat(y, faces.normals))
        if options.aspect_ratio is not None:
            # This bound belongs to its own centre, so it is of use only if it ends the solve.
            stated = aspect_bound(y, slack, imbalance, options.aspect_ratio)
            proved = s._replace(center=x, radius=radius, weights=y, bound=stated)
            s = choose(stated - radius <= 0.98 * rtol * radius, proved, s)
        # What is left to gain in this stage is the gradient times a distance, taken as this one.
        distance = jnp.maximum(jnp.abs(mean), s.mu) * s.patience
        converged = imbalance * distance <= jnp.maximum(mean - radius, wanted)
        # Weights that belong to this centre lie within mu log m of its radius.
        converged &= mean - radius <= jnp.maximum(2 * s.mu * math.log(len(slack) + 1), wanted)
        sharp = mean - best <= 0.7 * wanted

        def prove(s: _State) -> _State:
            budget = jnp.minimum(max_steps - s.steps, 100 + s.steps)
            # A light tail on all rows lets them take up what the tight ones cannot balance.
            tail = (1 + (slack - radius) / s.mu) ** -2
            cost = dot(tail, jnp.where(faces.live, slack - radius, 0))
            tailed = on_simplex(y + tail * quotient(0.15 * wanted, cost + s.mu), faces.live)
            weights, balanced, used = balance(faces, tailed, budget)
            bound = jnp.where(balanced, dot(weights, offsets), np.inf)
            weights, bound = choose(bound < s.bound, (weights, bound), (s.weights, s.bound))
            steps = jnp.minimum(s.steps + used, max_steps)
            return s._replace(weights=weights, bound=bound, steps=steps, patience=3 * s.patience)

        s = when(converged & sharp & (s.bound - s.radius > wanted) & ~unbounded, prove, s)
        shrink = jnp.clip(0.5 * wanted / (mean - radius), 0.25, 0.8)
        mu = jnp.where(converged & ~sharp, jnp.maximum(s.mu * shrink, floor / 16 + tiny(x)), s.mu)
        done = (s.bound - s.radius <= wanted) | unbounded | (s.steps >= max_steps)
        return s._replace(mu=mu, done=done | ~jnp.isfinite(radius))

    mu = first_smoothing(faces)
    start = _State(
        memory,
        mu,
        jnp.full_like(mu, 4),
        jnp.zeros(faces.normals.shape[1], mu.dtype),
        faces.offsets.min(),
        jnp.zeros_like(offsets),
        jnp.full_like(mu, np.inf),
        jnp.int32(0),
        faces.settled | (max_steps <= 0),
    )
    end = lax.while_loop(lambda s: ~s.done, stage, start)
    return Solution(end.center, None, end.weights, end.steps)
