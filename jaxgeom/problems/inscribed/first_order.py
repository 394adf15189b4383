"""The loop of both first-order inscribed methods: a block of steps, then a check of the gap.

A method ascends the smoothed minimum of the slacks, `-mu log sum exp(-slack / mu)`. Whenever it has
converged, the check shrinks `mu` as Algorithm 5 does, but by the gap that it sees instead of a
known aspect ratio. Once the smoothed minimum's weights suggest a small enough gap, the steps go to
projecting them onto the dual feasible set, where they prove it. If that fails, the ascent goes on.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxgeom.backends.loops import choose, when
from jaxgeom.inputs.options import Options
from jaxgeom.linalg import matrices
from jaxgeom.linalg.dense import dot, norm
from jaxgeom.linalg.floats import quotient, tiny
from jaxgeom.linalg.weights import on_simplex
from jaxgeom.problems.inscribed import dual_feasibility
from jaxgeom.problems.inscribed.bound import aspect_bound, dual_of
from jaxgeom.problems.inscribed.rounding import escapes, first_order_floor, norm_floor
from jaxgeom.problems.polyhedra.normalise import Faces, length_scale
from jaxgeom.solvers.verdict import Solution

Carry = TypeVar("Carry")

_ASCENDING, _PROJECTING, _DONE = range(3)

# The rest of `rtol` is left for the certificate's own rounding.
_RTOL_FRACTION = 0.98
# Fractions of the gap allowed: the smoothing aims at the first, the projection begins below the
# second, and the tail on the weights may add the third.
_AIMED_FRACTION, _SHARP_FRACTION, _TAIL_FRACTION = 0.5, 0.7, 0.15
# The smoothing shrinks by a factor in this range, so that the last centre is a good start.
_SHRINKAGE = 0.25, 0.8
# The optimum is taken to be this many radii away, and farther by a factor after a failed proof.
_FIRST_DISTANCE, _DISTANCE_GROWTH = 4, 3
# A projection may take this many steps more than all before it, which bounds what a failure wastes.
_PROJECTION_STEPS = 100


class Record(NamedTuple):
    """The best centre and the best bound so far."""

    center: Array
    radius: Array
    weights: Array
    bound: Array


class Search(NamedTuple):
    """A block of steps changes only `steps` and `projection`. The check changes the rest."""

    phase: Array
    steps: Array
    deadline: Array  # the count of steps at which the phase must end
    mu: Array
    distance: Array  # the guessed distance to the optimum, in radii
    projection: dual_feasibility.Projection
    record: Record

    @property
    def ascending(self) -> Array:
        return self.phase == _ASCENDING

    @property
    def going(self) -> Array:
        """Whether the phase has use for another step."""
        projects = (self.phase == _PROJECTING) & self.projection.going
        return (self.steps < self.deadline) & (self.ascending | projects)


class Estimate(NamedTuple):
    """Where the ascent stands."""

    x: Array
    weights: Array


def first_smoothing(faces: Faces) -> Array:
    return length_scale(faces.offsets) / 4


def tail(slack: Array, mu: Array) -> Array:
    """Weights like the smoothed minimum's that decay slowly, so that distant rows count too."""
    return (1 + (slack - slack.min()) / mu) ** -2


def _finite(faces: Faces, values: Array) -> Array:
    return jnp.where(faces.live, values, 0)


def _with_proof(faces: Faces, rtol: Array, s: Search) -> Search:
    """After a projection has ended: takes the bound that the certificate will find."""
    dual, excess = dual_of(faces, on_simplex(s.projection.weights, faces.live), None, rtol)
    proved = s.record._replace(weights=dual.weights, bound=dual.bound)
    # Dropping rows can spoil the weights, so it is not tried if bounds on variables serve cheaply.
    serves = (dual.bound < np.inf) & (dual.surcharge <= _TAIL_FRACTION * rtol * jnp.abs(dual.bound))
    again = dual_feasibility.without_tiny_weights(faces, s.projection, excess)
    return s._replace(
        record=choose(dual.bound < s.record.bound, proved, s.record),
        projection=choose(serves, s.projection, again),
    )


def _has_converged(
    s: Search, slack: Array, mean: Array, infeasibility: Array, wanted: Array
) -> Array:
    """Whether to leave this smoothing. `mean` is the weighted mean of the slacks."""
    bias = mean - slack.min()
    # What is left to gain is at most the gradient times the distance to the optimum.
    to_gain = infeasibility * s.distance * jnp.maximum(jnp.abs(mean), s.mu)
    # Weights that belong to this centre have a bias of at most mu log m.
    belong = bias <= jnp.maximum(2 * s.mu * math.log(len(slack) + 1), wanted)
    return belong & (to_gain <= jnp.maximum(bias, wanted))


def _begin_projection(
    faces: Faces, s: Search, weights: Array, slack: Array, wanted: Array
) -> Search:
    # A light tail on all rows lets them cancel the residual that the tight ones cannot.
    extra = tail(slack, s.mu)
    cost = dot(extra, _finite(faces, slack - slack.min()))
    weights = on_simplex(
        weights + extra * quotient(_TAIL_FRACTION * wanted, cost + s.mu), faces.live
    )
    return s._replace(
        phase=jnp.int32(_PROJECTING),
        deadline=s.steps + jnp.minimum(s.deadline - s.steps, _PROJECTION_STEPS + s.steps),
        projection=dual_feasibility.start(faces, weights),
    )


def _check(faces: Faces, options: Options, s: Search, estimate: Estimate) -> Search:
    """Updates the record, and chooses the phase and the smoothing of the next block."""
    (x, y), rtol = estimate, _RTOL_FRACTION * options.rtol
    products, residual = matrices.matvec(faces.normals, x), matrices.vecmat(y, faces.normals)
    slack = faces.offsets - products
    radius, mean, infeasibility = slack.min(), dot(y, _finite(faces, slack)), norm(residual)
    unbounded = escapes(faces, products, x) & (radius > 0)

    ended = (s.phase == _PROJECTING) & s.projection.feasible
    s = when(ended, lambda s: _with_proof(faces, rtol, s), s)
    # Until there is a bound, the latest weights stand in.
    best = s.record._replace(weights=jnp.where(s.record.bound < np.inf, s.record.weights, y))
    best = choose((radius > best.radius) | unbounded, best._replace(center=x, radius=radius), best)
    floor = first_order_floor(faces, best.center, y) / 2
    wanted = rtol * jnp.abs(best.radius) + floor
    if options.aspect_ratio is not None:
        # This bound belongs to its own centre, so it is of use only if it ends the solve.
        stated = aspect_bound(y, slack, infeasibility, options.aspect_ratio)
        best = choose(stated - radius <= rtol * radius, Record(x, radius, y, stated), best)
    s = s._replace(record=best)

    # The mean slack at the best centre is the bound that `y` would prove if it were feasible.
    promised = dot(y, _finite(faces, faces.offsets)) - dot(residual, best.center)
    conclusive = promised - best.radius <= _SHARP_FRACTION * wanted
    shrinkage = jnp.clip(_AIMED_FRACTION * wanted / (mean - radius), *_SHRINKAGE)
    sharpened = s._replace(mu=jnp.maximum(s.mu * shrinkage, floor / 16 + tiny(x)))
    advanced = choose(conclusive, _begin_projection(faces, s, y, slack, wanted), sharpened)
    # A flat polyhedron through the origin leaves `wanted` at zero, but the steps round as `x` does.
    reachable = jnp.maximum(wanted, jnp.where(best.radius == 0, norm_floor(x), 0))
    after_ascent = choose(_has_converged(s, slack, mean, infeasibility, reachable), advanced, s)
    resumed = s._replace(
        phase=jnp.int32(_ASCENDING),
        deadline=options.max_steps,
        distance=_DISTANCE_GROWTH * s.distance,
    )
    s = choose(s.ascending, after_ascent, choose(s.going, s, resumed))

    done = (best.bound - best.radius <= wanted) | unbounded | ~jnp.isfinite(radius)
    return s._replace(phase=jnp.where(done | (s.steps >= options.max_steps), _DONE, s.phase))


def solve(
    faces: Faces,
    options: Options,
    block: Callable[[Carry, Search], tuple[Carry, Search, Estimate]],
    carry: Carry,
) -> Solution:
    """`block` takes steps of the search's phase while it is `going`, up to a fixed number."""

    def turn(state: tuple[Carry, Search]) -> tuple[Carry, Search]:
        carry, search, estimate = block(*state)
        return carry, _check(faces, options, search, estimate)

    mu, none = first_smoothing(faces), jnp.zeros_like(faces.offsets)
    origin, idle = jnp.zeros(faces.normals.shape[1], mu.dtype), options.max_steps <= 0
    start = Search(
        phase=jnp.where(faces.trivial | idle, jnp.int32(_DONE), jnp.int32(_ASCENDING)),
        steps=jnp.int32(0),
        deadline=options.max_steps,
        mu=mu,
        distance=jnp.full_like(mu, _FIRST_DISTANCE),
        projection=dual_feasibility.start(faces, none),
        record=Record(origin, faces.offsets.min(), none, jnp.full_like(mu, np.inf)),
    )
    _, end = lax.while_loop(lambda state: state[1].phase != _DONE, turn, (carry, start))
    return Solution(end.record.center, None, end.record.weights, end.steps)
