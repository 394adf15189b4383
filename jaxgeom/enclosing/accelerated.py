"""Algorithm 6: its step, and a practical loop that adapts the step size and stops on the gap."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxgeom.arrays.options import Options
from jaxgeom.enclosing.first_order import Dual, Record, first_record, local_dual
from jaxgeom.enclosing.normalise import Frame
from jaxgeom.numerics import coupling
from jaxgeom.numerics.active_set import Solution
from jaxgeom.numerics.linalg import dot, eps
from jaxgeom.numerics.loops import choose
from jaxgeom.numerics.simplex import l1_prox, normalised


class Iterate(NamedTuple):
    w: Array
    z: Array
    log_z: Array


def uniform(dual: Dual) -> Iterate:
    log_z, z = normalised(jnp.where(dual.mask, jnp.zeros_like(dual.halves), -np.inf))
    return Iterate(z, z, log_z)


def step(
    dual: Dual, old: Iterate, alpha: Array, tau: Array, lipschitz: Array
) -> tuple[Iterate, Array, Array, Array]:
    """Lines 7 to 9. Also returns `v`, its mean, and the gradient there."""
    v = coupling.couple(tau, old.z, old.w)
    center = dual.mean(v)
    gradient = dual.gradient(center)
    log_z, z = normalised(old.log_z - alpha * gradient)
    return Iterate(l1_prox(v, gradient, lipschitz), z, log_z), v, center, gradient


class _State(NamedTuple):
    iterate: Iterate
    record: Record
    lipschitz: Array
    total: Array  # the sum of the alphas
    center: Array  # the mean of the centres, by those weights: the paper's answer
    gradient: Array
    steps: Array


def solve(frame: Frame, options: Options) -> Solution:
    dual = local_dual(frame)
    largest = 2 * dual.halves.max()

    def advance(s: _State) -> _State:
        alpha, tau = coupling.adaptive_weights(s.total, s.lipschitz)
        iterate, v, center, gradient = step(dual, s.iterate, alpha, tau, s.lipschitz)
        mean = dual.mean(iterate.w)
        # The objective is quadratic, so this is exactly the descent condition.
        curved = dot(mean - center, mean - center) - (4 * eps(v)) ** 2 * largest
        valid = curved <= s.lipschitz * jnp.abs(iterate.w - v).sum() ** 2
        mixed = coupling.couple(tau, center, s.center)
        slope = coupling.couple(tau, jnp.where(dual.mask, gradient, 0), s.gradient)
        record = s.record.with_center(center, gradient)
        record = record.with_center(mixed, jnp.where(dual.mask, slope, np.inf))
        record = record.with_weights(iterate.w, dual.variance(iterate.w, mean))
        lipschitz = jnp.maximum(0.8 * s.lipschitz, 1e-4 * largest)
        taken = _State(iterate, record, lipschitz, s.total + alpha, mixed, slope, s.steps + 1)
        refused = s._replace(record=record, lipschitz=2 * s.lipschitz, steps=s.steps + 1)
        return choose(valid, taken, refused)

    def going(s: _State) -> Array:
        return s.record.open(options.rtol) & (s.steps < options.max_steps) & ~frame.invalid

    iterate = uniform(dual)
    record = first_record(dual, iterate.w)
    sums = jnp.zeros_like(largest), jnp.zeros_like(record.center), jnp.zeros_like(iterate.w)
    end = lax.while_loop(going, advance, _State(iterate, record, largest / 4, *sums, jnp.int32(0)))
    return end.record.solution(end.steps)
