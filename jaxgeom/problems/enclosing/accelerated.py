"""Algorithm 6 made practical: minimise `f(w) = |w @ points|^2 / 2 - w @ halves` on the simplex.

Any weights `w` prove the lower bound `-2 f(w)` on the squared radius, and any centre gives an
upper bound. With `L alpha^2 = total + alpha` and `tau = alpha / (total + alpha)`, a step is

    v = tau z + (1 - tau) w,
    z = z exp(-alpha grad f(v)), normalised,
    w = the minimiser of f between w and z.

The paper's last line is a proximal step in the l1 norm, which needs a selection. Its proof uses
that step only to do as well as `tau z + (1 - tau) w`, and the line search does so in closed form.
A step costs two products, because the means of `w` and `z` are carried along.

Source: Allen-Zhu, Liao and Yuan, "Optimization Algorithms for Faster Computational Geometry".
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxgeom.backends.loops import choose, when
from jaxgeom.inputs.options import Options
from jaxgeom.linalg.dense import dot
from jaxgeom.linalg.floats import eps, quotient
from jaxgeom.linalg.weights import on_simplex
from jaxgeom.problems.enclosing.first_order import Dual, Record, dual_of, first_record
from jaxgeom.problems.enclosing.normalise import Frame, kept, local, table_of
from jaxgeom.problems.enclosing.table import ROUGH
from jaxgeom.solvers.first_order.blocks import run_block
from jaxgeom.solvers.first_order.coupling import adaptive_weights, couple
from jaxgeom.solvers.first_order.simplex import normalised, uniform
from jaxgeom.solvers.verdict import Solution

# The default tolerance takes a few dozen steps, so a longer block would waste much of the time.
_BLOCK_STEPS = 12
# L shrinks by this factor after a step that it allowed, and doubles after one that it did not.
_RELAXATION = 0.8
# L starts at the first fraction of the paper's constant. The second keeps alpha finite.
_FIRST_FRACTION, _LEAST_FRACTION = 0.25, 1e-4
_CLEAR = 32  # the gap that is asked for must be this many times the noise of a step's products


class _Mirror(NamedTuple):
    """The mirror iterate, and the averages under the alphas of the steps that moved it."""

    z: Array
    log_z: Array
    mean: Array  # z @ points
    total: Array  # the sum of the alphas
    center: Array  # the average of the means of v, which is the paper's answer
    gradient: Array  # the average of their gradients, which is the gradient at that centre


class _State(NamedTuple):
    record: Record  # its weights are w, which never get worse
    mean: Array  # w @ points
    mirror: _Mirror
    lipschitz: Array
    steps: Array


def _line_search(dual: Dual, s: _State, z: Array, z_mean: Array) -> tuple[Record, Array]:
    """Moves `w` to the minimiser of f on the way to `z`. Also returns its new mean."""
    w, shift = s.record.weights, z_mean - s.mean
    slope, curvature = dot(z - w, dual.halves) - dot(shift, s.mean), dot(shift, shift)
    length = jnp.where(slope > curvature, 1, quotient(jnp.maximum(slope, 0), curvature))
    lower = s.record.lower + length * (2 * slope - length * curvature)
    record = s.record._replace(weights=couple(length, z, w), lower=lower)
    return record, couple(length, z_mean, s.mean)


def _step(dual: Dual, largest: Array, s: _State) -> _State:
    """`largest` is the largest squared norm of a point, which is the paper's constant L."""
    old = s.mirror
    alpha, tau = adaptive_weights(old.total, s.lipschitz)
    center = couple(tau, old.mean, s.mean)
    gradient = dual.gradient(center)
    log_z, z = normalised(old.log_z - alpha * gradient)
    averages = (
        couple(tau, center, old.center),
        couple(tau, jnp.where(dual.mask, gradient, 0), old.gradient),
    )
    new = _Mirror(z, log_z, dual.mean(z), old.total + alpha, *averages)

    record, mean = _line_search(dual, s, z, new.mean)
    record = record.with_center(center, gradient)
    record = record.with_center(new.center, jnp.where(dual.mask, new.gradient, np.inf))

    # The objective is quadratic, so up to rounding this is exactly the descent condition.
    curvature = dot(new.mean - old.mean, new.mean - old.mean) - (4 * eps(z)) ** 2 * largest
    allowed = curvature <= s.lipschitz * jnp.abs(z - old.z).sum() ** 2
    relaxed = jnp.maximum(_RELAXATION * s.lipschitz, _LEAST_FRACTION * largest)
    mirror, lipschitz = choose(allowed, (new, relaxed), (old, 2 * s.lipschitz))
    return _State(record, mean, mirror, lipschitz, s.steps + 1)


def _check(dual: Dual, s: _State) -> _State:
    """Computes the lower bound from the points again, since steps only add to it."""
    w = on_simplex(s.record.weights, dual.mask)
    mean = dual.mean(w)
    return s._replace(record=s.record._replace(weights=w, lower=dual.variance(w, mean)), mean=mean)


def _minimise(dual: Dual, options: Options, skip: Array) -> Solution:
    largest = 2 * dual.halves.max()

    def going(s: _State) -> Array:
        return s.record.open(options.rtol) & (s.steps < options.max_steps) & ~skip

    def block(s: _State) -> _State:
        return _check(dual, run_block(going, lambda s: _step(dual, largest, s), s, _BLOCK_STEPS))

    log_z, z = uniform(dual.mask, largest.dtype)
    record, mean = first_record(dual, z), dual.mean(z)
    mirror = _Mirror(z, log_z, mean, *map(jnp.zeros_like, (largest, mean, z)))
    start = _State(record, mean, mirror, _FIRST_FRACTION * largest, jnp.int32(0))
    end = lax.while_loop(going, block, start)
    return end.record.solution(end.steps)


def solve(frame: Frame, options: Options) -> Solution:
    where, mask = (frame.cloud, frame.origin, frame.scale), kept(frame.cloud)
    table = table_of(*where)
    if table is None:
        return _minimise(dual_of(local(*where), mask), options, frame.invalid)
    squares = table.squares(ROUGH * options.rtol)
    # Rather than branch in each step, the problems that products cannot resolve have a second loop.
    far = (_CLEAR * table.noise > options.rtol * jnp.sqrt(squares.max())) & ~frame.invalid
    near, direct = (Dual(table._replace(directly=how), squares / 2, mask) for how in (False, True))
    solution = _minimise(near, options, frame.invalid | far)
    return when(far, lambda _: _minimise(direct, options, ~far), solution)
