"""The certificate of an enclosing ball. It takes nothing on trust from a solver."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgeom.backends.indexing import scatter
from jaxgeom.backends.xla_cpu import spread
from jaxgeom.inputs.options import Options
from jaxgeom.linalg.dense import max_abs, norm
from jaxgeom.linalg.floats import eps
from jaxgeom.linalg.weights import on_simplex
from jaxgeom.problems.enclosing.normalise import (
    Frame,
    dual_radius,
    kept,
    local,
    local_radii,
    squared_distances,
    subset,
    table_of,
)
from jaxgeom.problems.enclosing.table import ROUGH
from jaxgeom.result import Ball, Status
from jaxgeom.solvers import verdict
from jaxgeom.solvers.rounds import first_rtol
from jaxgeom.solvers.verdict import RowTest, Solution


class Proof(NamedTuple):
    """What a solution shows, in the caller's coordinates."""

    center: Array  # (d,)
    radius: Array
    ids: Array | None  # the solution's
    weights: Array  # on the simplex, for those rows
    bound: Array
    floor: Array

    def closed(self, rtol: Array | float) -> Array:
        return verdict.closed(self.radius, self.bound, rtol, self.floor)


def _squares(frame: Frame, center: Array, ids: Array | None, tolerance: Array) -> Array:
    """Each point's squared distance from the centre. Terms that cancel make it no smaller."""
    cloud, scale = frame.cloud, frame.scale
    table = table_of(cloud, center, scale)
    if table is None:
        return squared_distances(cloud, center, scale, verdict.FLOOR * eps(center))
    squares = table.squares(tolerance, upwards=True)
    if ids is None:
        return squares
    # The support decides the radius, so it gets all digits.
    own = scatter(ids, squared_distances(subset(cloud, ids), center, scale), len(squares))
    return jnp.where(own > 0, own, squares)


def prove(frame: Frame, solution: Solution, tolerance: Array) -> tuple[Proof, Array]:
    """Also returns each point's squared distance from the centre, in the frame's units.

    Products with a common table may widen the relative gap by `tolerance`.
    """
    cloud, scale = frame.cloud, frame.scale
    center = jnp.where(frame.empty, 0, frame.center(solution.x))
    squares = _squares(frame, center, solution.ids, tolerance)
    part = subset(cloud, solution.ids)
    if cloud.radii is None:
        radius, radii = jnp.sqrt(max_abs(squares)), None
    else:
        radius = max_abs(jnp.sqrt(squares) + local_radii(cloud, scale))
        radii = local_radii(part, scale)
    weights = on_simplex(solution.weights, kept(part) & ~frame.invalid)
    if table := table_of(part, center, scale):
        bound = table.dual_radius(weights, tolerance)
    else:
        bound = dual_radius(local(part, center, scale), radii, weights)
    radius, bound = scale * radius, scale * bound
    floor = verdict.distance_floor(radius, center)
    return Proof(center, radius, solution.ids, weights, bound, floor), squares


def ball_of(frame: Frame, proof: Proof, steps: Array, options: Options) -> Ball:
    if options.smoothing is not None:
        count = kept(frame.cloud).sum(dtype=proof.bound.dtype)
        bias = (
            jnp.hypot(proof.bound, jnp.sqrt(2 * options.smoothing * jnp.log(count))) - proof.bound
        )
        proof = proof._replace(floor=proof.floor + bias)
    cases = [
        (frame.invalid, Status.INVALID),
        (frame.empty, Status.EMPTY),
        (proof.closed(options.rtol), Status.OPTIMAL),
    ]
    return Ball(
        jnp.where(frame.invalid, np.nan, proof.center),
        jnp.where(frame.invalid, np.nan, proof.radius),
        spread(proof.ids, proof.weights, frame.cloud.points.shape[0]),
        jnp.where(frame.invalid, np.nan, jnp.minimum(proof.bound, proof.radius)),
        verdict.status(cases, steps >= options.max_steps),
        steps,
    )


def certify(frame: Frame, solution: Solution, options: Options) -> Ball:
    proof, _ = prove(frame, solution, ROUGH * options.rtol)
    return ball_of(frame, proof, solution.steps, options)


def judge_rows(points: Array, _: None, ball: Ball, rtol: Array) -> RowTest:
    """Further points against a ball that was proved without them. It may be one for each point."""
    distances = norm(points - ball.center)
    floor = verdict.distance_floor(ball.radius, ball.center)
    closed = verdict.closed(distances, ball.bound, first_rtol(rtol), floor)
    holds = closed | (distances <= ball.radius * (1 + 2 * eps(distances)))
    broken = ~jnp.isfinite(distances)
    return RowTest(
        jnp.where(broken, np.nan, distances), jnp.where(broken, np.inf, distances), ~holds
    )
