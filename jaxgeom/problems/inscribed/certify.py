"""The certificate of an inscribed ball. It takes nothing on trust from a solver.

The centre gives a radius `r`, and the weights give a bound, as in `bound.py`. A few inequalities
turn these into a status. `docs/precision.md` lists them under the same names, and
`tests/problems/inscribed/test_certificate.py` has a wrong answer that each alone rejects.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgeom.backends.xla_cpu import spread, stored
from jaxgeom.inputs.options import Options
from jaxgeom.linalg import matrices
from jaxgeom.linalg.dense import dot, least, norm, row_sums
from jaxgeom.linalg.floats import eps
from jaxgeom.linalg.selection import first_true
from jaxgeom.problems.inscribed import rounding
from jaxgeom.problems.inscribed.bound import Dual, aspect_bound, best_dual, sliver_error
from jaxgeom.problems.polyhedra.equalities import coordinates, embed, holds_at
from jaxgeom.problems.polyhedra.normalise import Faces, offset_magnitudes, unit_faces
from jaxgeom.result import Ball, Status
from jaxgeom.solvers import verdict
from jaxgeom.solvers.verdict import FLOOR, RowTest, Solution


class Figures(NamedTuple):
    """What the verdict rests on. `y` are the weights, and `u_i` is the rounding of slack `i`."""

    radius: Array  # r: the least slack
    clearance: Array  # the least `slack_i + 16 u_i`
    bound: Array  # `y @ b`
    mean_slack: Array  # s = `y @ slack`: the same bound, with the centre as the origin
    floor: Array  # 16 u, where u = `y @ u_i`
    offsets: Array  # `y @ |b|`
    backward_error: Array  # of the weights' dual feasibility
    rtol: Array
    bias: Array  # what smoothing may cost the radius

    @property
    def top(self) -> Array:
        """The two bounds differ by the dual residual, which must not lower the verdict's."""
        return jnp.maximum(self.bound, self.mean_slack)

    @property
    def granted(self) -> Array:
        """The gap that the caller accepts."""
        return self.rtol * jnp.maximum(self.radius, 0) + self.bias


def reaches(f: Figures) -> Array:
    """`slack_i + 16 u_i >= top - granted - 16 u` for each row.

    If each face moves by its own rounding, the ball at the centre is as large as the bound allows.
    """
    return f.clearance >= f.top - f.granted - f.floor


def flat(f: Figures) -> Array:
    """`|s| <= u`: the bound is zero within one rounding."""
    return jnp.abs(f.mean_slack) <= f.floor / FLOOR


def inside(f: Figures) -> Array:
    """`slack_i + 16 u_i >= -bias` for each row: a large row excuses no miss of a small one."""
    return f.clearance >= -f.bias


def resolved(f: Figures) -> Array:
    """`u <= max(rtol, 0.04) s`: the bound stands out from rounding, so no gap closes by chance."""
    return verdict.resolved(f.floor / FLOOR, f.mean_slack, f.rtol)


def closed(f: Figures) -> Array:
    """`top - r <= granted + max(16 u, sqrt(eps) r)`: the optimum lies within that gap.

    The last term is for a row without weight. A square that is far from the origin along one axis
    loses digits to such a row at every centre in floats.
    """
    return f.top - f.radius <= f.granted + jnp.maximum(f.floor, eps(f.floor) ** 0.5 * f.radius)


def significant(f: Figures) -> Array:
    """`s - r <= granted + max(u, eps^0.2 r)`: rounding may not take the leading digits."""
    excused = jnp.maximum(f.floor / FLOOR, verdict.excused_fraction(f.floor) * f.radius)
    return f.mean_slack - f.radius <= f.granted + excused


def anchored(f: Figures) -> Array:
    """`top - r <= granted + sqrt(eps) (y @ |b| + r)`: the data must account for the floor.

    `u` grows with the centre, so a solver could otherwise widen it by straying along a slab.
    """
    return f.top - f.radius <= f.granted + eps(f.floor) ** 0.5 * (f.offsets + jnp.abs(f.radius))


def is_optimal(f: Figures) -> Array:
    full_dimensional = resolved(f) & closed(f) & significant(f) & anchored(f)
    return reaches(f) & ((flat(f) & inside(f)) | full_dimensional)


def is_empty(f: Figures) -> Array:
    """`top < -(16 + backward_error / eps) u`: the rows add up to `0 <= a negative number`.

    The margin covers their rounding, and the dual residual as far off as the centre is.
    """
    return f.top < -f.floor * (1 + f.backward_error / (FLOOR * eps(f.floor)))


def figures_of(faces: Faces, x: Array, slack: Array, dual: Dual, options: Options) -> Figures:
    magnitudes = stored(rounding.slack_magnitudes(faces, x))
    bound, bias = dual.bound, jnp.zeros_like(x[0])
    if options.aspect_ratio is not None and dual.ids is None:
        stated = aspect_bound(dual.weights, slack, norm(dual.residual), options.aspect_ratio)
        bound = jnp.minimum(bound, stated)
    if options.smoothing is not None:
        bias = options.smoothing * jnp.log(faces.live.sum(dtype=x.dtype))
    mean_slack = jnp.where(dual.bound < np.inf, dual.mean(slack) + dual.surcharge, bound)
    error = sliver_error(faces, dual, slack)
    bound += jnp.where(verdict.resolved(error, jnp.abs(bound), options.rtol), 0, error)
    return Figures(
        radius=least(slack),
        clearance=least(rounding.clearance(slack, magnitudes)),
        bound=bound,
        mean_slack=mean_slack,
        floor=rounding.weighted_floor(dual.weights, dual.held(magnitudes)),
        offsets=dot(dual.weights, dual.held(offset_magnitudes(faces))),
        backward_error=dual.backward_error,
        rtol=options.rtol,
        bias=bias,
    )


class Proof(NamedTuple):
    """What a solution shows about faces that are not `trivial`."""

    center: Array  # (d,), in the caller's coordinates
    radius: Array
    dual: Dual
    bound: Array
    floor: Array
    optimal: Array
    flat: Array  # optimal with the radius 0
    empty: Array
    unbounded: Array
    conclusive: Array  # a status is proved, and any gap is within half the aim and one rounding


def prove(
    faces: Faces,
    solution: Solution,
    options: Options,
    earlier: Dual | None = None,
    aim: Array | None = None,
) -> Proof:
    """The `earlier` weights serve if they prove more. `aim` is a relative gap, or `rtol`."""
    ids, rtol = solution.ids, options.rtol
    x = jnp.where(faces.trivial, 0, solution.x)
    center = embed(faces.subspace, rounding.tidied(faces, x) if ids is None else x)
    x = coordinates(faces.subspace, center)
    products = stored(matrices.matvec(faces.normals, x))
    dual = best_dual(faces, solution, rtol, earlier)
    f = stored(figures_of(faces, x, faces.offsets - products, dual, options))

    point = jnp.bool_(False) if faces.subspace is None else faces.subspace.dimension == 0
    optimal, empty, feasible = is_optimal(f), is_empty(f), holds_at(faces.subspace, x, center)
    unbounded = rounding.escapes(faces, products, x) & (f.radius > 0) & ~point
    # A flat polyhedron has radius 0, and not a rounding error, unless smoothing has left it.
    zero = optimal & flat(f) & ((f.bias == 0) | (f.radius >= -2 * f.floor))
    optimal, zero = optimal | point, zero | point
    # The floor is a worst case. A solver should not rest before it is within one rounding.
    aim = rtol if aim is None else aim
    narrow = zero | verdict.closed(f.radius, f.bound, aim / 2, f.floor / FLOOR)
    return Proof(
        center=center,
        radius=f.radius,
        dual=dual,
        bound=jnp.where(point, 0, f.bound),
        floor=f.floor,
        optimal=optimal & feasible,
        flat=zero,
        empty=empty,
        unbounded=unbounded & feasible,
        conclusive=(feasible & (unbounded | (optimal & narrow))) | (empty & narrow),
    )


def ball_of(faces: Faces, proof: Proof, steps: Array, options: Options) -> Ball:
    cases = [
        (faces.invalid, Status.INVALID),
        (faces.trivially_empty | proof.empty, Status.EMPTY),
        (proof.unbounded, Status.UNBOUNDED),
        (proof.optimal, Status.OPTIMAL),
    ]
    radius = jnp.where(proof.flat, 0, proof.radius)
    weights = jnp.where(proof.unbounded, 0, proof.dual.weights)
    weights = spread(proof.dual.ids, weights, len(faces.false_rows))
    culprit = faces.false_rows & (
        jnp.arange(len(weights), dtype=jnp.int32) == first_true(faces.false_rows)
    )
    weights = jnp.where(faces.trivially_empty, culprit.astype(weights.dtype), weights)

    def reported(length: Array) -> Array:
        length = jnp.where(
            faces.trivially_empty, -np.inf, jnp.where(proof.unbounded, np.inf, length)
        )
        return jnp.where(faces.invalid, np.nan, length)

    return Ball(
        jnp.where(faces.invalid, np.nan, proof.center),
        reported(radius),
        jnp.where(faces.invalid, 0, weights),
        reported(jnp.maximum(proof.bound, radius)),
        verdict.status(cases, steps >= options.max_steps),
        steps,
    )


def certify(faces: Faces, solution: Solution, options: Options) -> Ball:
    return ball_of(faces, prove(faces, solution, options), solution.steps, options)


def judge_rows(A: Array, b: Array, ball: Ball, rtol: Array) -> RowTest:
    """Further rows against a ball that was proved without them. It may be one ball for each row.

    As in `reaches` and `closed`, a row may cost the radius its own rounding, up to `sqrt(eps) r`.
    """
    normals, offsets, false, broken = unit_faces(A, b, None)
    terms, live = matrices.dense_only(normals) * ball.center, offsets < np.inf
    products, abs_products = row_sums(terms), row_sums(jnp.abs(terms))
    slack, magnitudes = offsets - products, (abs_products + jnp.abs(offsets)) / 4
    few_digits = (ball.radius == 0) | (ball.radius - slack <= eps(b) ** 0.5 * jnp.abs(ball.radius))
    holds = (rounding.clearance(slack, magnitudes) >= ball.radius) & few_digits
    # The centre of an unbounded polyhedron is a ray, from which every face must recede.
    ray = ball.radius == np.inf
    holds = jnp.where(ray, (rounding.recession(products, abs_products) > 0) & (slack > 0), holds)
    # Along a ray, the face that closes the polyhedron may be the most distant one.
    urgency = jnp.where(ray & live, jnp.maximum(products, -slack), -slack)
    return RowTest(
        radii=jnp.where(broken, np.nan, jnp.where(false, -np.inf, slack)),
        urgency=jnp.where(broken, np.inf, jnp.where(false, jnp.finfo(b.dtype).max, urgency)),
        violates=(live & ~holds) | broken | (false & (ball.radius > -np.inf)),
    )
