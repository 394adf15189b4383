"""The certificate of an inscribed ball. It takes nothing on trust from a solver.

Each row is judged by its own rounding, `eps * (|a| @ |x| + |b|)`, and each variable by its own
terms. A large variable can then excuse no error in a small one.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgeom import verdict
from jaxgeom.backends.indexing import take
from jaxgeom.backends.lockstep import only_if
from jaxgeom.backends.loops import choose
from jaxgeom.backends.xla_cpu import spread, stored
from jaxgeom.inputs.options import Options
from jaxgeom.inscribed.equalities import coordinates, embed, holds_at
from jaxgeom.inscribed.normalise import (
    Faces,
    height_sizes,
    magnitudes_of,
    offset_sizes,
    slacks,
    unit_faces,
)
from jaxgeom.linalg import matrices
from jaxgeom.linalg.dense import dot, least, max_abs, norm, row_sums
from jaxgeom.linalg.floats import eps, quotient, tiny
from jaxgeom.linalg.matrices import Matrix
from jaxgeom.linalg.selection import first_true
from jaxgeom.linalg.weights import on_simplex
from jaxgeom.result import Ball, Status
from jaxgeom.verdict import FLOOR, RowTest, Solution


def _held(values: Array, ids: Array | None) -> Array:
    return values if ids is None else take(values, ids)


def _held_rows(matrix: Matrix, ids: Array | None) -> Matrix:
    return matrix if ids is None else matrices.take_rows(matrix, ids)


def noise_of(faces: Faces, weights: Array) -> Array:
    """The rounding in the weighted sum of the normals, in norm and in machine epsilons."""
    if faces.rounding is None:
        return weights.sum()
    norms = jnp.sqrt(matrices.row_squares(faces.rounding.magnitudes))
    # If the equalities magnify rounding further, an answer is too uncertain to be called optimal.
    return dot(weights, jnp.minimum(norms, eps(weights) ** (-1 / 3)))


def _recession(heights: Array, sizes: Array) -> Array:
    """Positive for the faces that recede along `x` beyond rounding, given `normals @ x`."""
    return -heights - FLOOR * eps(heights) * sizes


def escapes(faces: Faces, heights: Array, x: Array) -> Array:
    """Whether every face recedes along `x`, given `heights = normals @ x`."""
    return least(jnp.where(faces.live, _recession(heights, height_sizes(faces, x)), np.inf)) > 0


def aspect_bound(weights: Array, slack: Array, imbalance: Array, aspect_ratio: Array) -> Array:
    """The bound from unbalanced weights at a point inside, if the aspect ratio is as stated."""
    factor = 1 - 2 * aspect_ratio * imbalance
    mean = dot(weights, jnp.where(weights > 0, slack, 0))
    return jnp.where((factor > 0) & (slack.min() >= 0) & (weights.sum() > 0), mean / factor, np.inf)


def row_sizes(faces: Faces, x: Array) -> Array:
    """What the rounding of each row's slack at `x` is relative to."""
    offsets = offset_sizes(faces)
    # A solver that strays far from the data must not be able to widen its own tolerance.
    return jnp.minimum(height_sizes(faces, x), max_abs(offsets) * eps(x) ** -0.5) + offsets


def _weighted_floor(weights: Array, sizes: Array) -> Array:
    """The rounding floor of rows with these weights and `row_sizes`."""
    # Scaling before the sum keeps offsets near the largest float from overflowing.
    sizes = jnp.where(weights > 0, jnp.minimum(sizes, jnp.finfo(sizes.dtype).max), 0)
    return dot(FLOOR * weights, eps(sizes) * sizes) + tiny(sizes)


def rounding_floor(faces: Faces, x: Array, weights: Array, ids: Array | None) -> Array:
    """The gap at `x` that a first-order method need not, or cannot, get below."""
    floor = _weighted_floor(weights, _held(row_sizes(faces, x), ids))
    # Rows through the origin have no rounding of their own, but such a method's steps do.
    through_origin = dot(weights, _held(offset_sizes(faces), ids)) <= eps(x) * norm(x)
    return jnp.where(through_origin, jnp.maximum(floor, FLOOR * eps(x) * norm(x)), floor)


def _clearance(slack: Array, sizes: Array) -> Array:
    """The largest that each slack can be, within its own row's rounding."""
    return slack + FLOOR * eps(slack) * sizes + tiny(slack)


def tidied(faces: Faces, x: Array) -> Array:
    """`x` without the traces that a rotation leaves in its zeros, if only they keep it outside."""
    tidy = jnp.where(jnp.abs(x) > FLOOR * eps(x) * norm(x), x, 0)
    before, after = (
        least(_clearance(slacks(faces, z), row_sizes(faces, z))) >= 0 for z in (x, tidy)
    )
    return jnp.where(after & ~before, tidy, x)


class Dual(NamedTuple):
    """Weights on the simplex, and the bound that they prove."""

    ids: Array | None  # the rows that they belong to, or None for all rows
    weights: Array
    residual: Array  # (d,): `weights @ normals`, which should be zero
    backward_error: Array  # the least relative change of the normals' entries that makes it so
    bound: Array  # inf unless they balance
    surcharge: Array  # the part of the bound that comes from `_within_limits`


def no_dual(slots: int, x: Array) -> Dual:
    ids, weights = jnp.full(slots, -1, jnp.int32), jnp.zeros(slots, x.dtype)
    return Dual(ids, weights, jnp.zeros_like(x), weights[0], weights[0] + np.inf, weights[0])


def _within_limits(faces: Faces, residual: Array, bound: Array) -> tuple[Array, Array]:
    """What an imbalance can add to the bound, if rows on single variables limit their range.

    Such a row cancels its variable's imbalance with the weight `w = -a @ residual`, which adds at
    most `w (b - bound)`. This is Neumaier and Shcherbina's safe bound. Also returns the imbalance
    that no such row opposes.
    """
    single = matrices.row_counts(faces.normals) == 1
    weights = jnp.where(single, jnp.maximum(-matrices.matvec(faces.normals, residual), 0), 0)
    surcharge = dot(weights, jnp.where(weights > 0, jnp.maximum(faces.offsets - bound, 0), 0))
    return surcharge, jnp.where(matrices.vecmat(weights, faces.normals) != 0, 0, residual)


def _dual(faces: Faces, weights: Array, ids: Array | None, rtol: Array) -> Dual:
    """Weights must balance in norm, and in each variable against that variable's own terms.

    The norm alone would miss a slope of 1e-20 along a variable whose range is 1e20.
    """
    held = faces._replace(
        normals=_held_rows(faces.normals, ids),
        rounding=jax.tree.map(lambda part: _held(part, ids), faces.rounding),
    )
    residual, terms = (matrices.vecmat(weights, m) for m in (held.normals, magnitudes_of(held)))
    bound = dot(weights, jnp.where(weights > 0, _held(faces.offsets, ids), 0))
    rounding, surcharge = FLOOR * eps(residual), jnp.zeros_like(bound)
    balanced = dot(residual, residual) < (rounding * noise_of(held, weights)) ** 2
    tolerance = jnp.maximum(rtol, rounding)
    if ids is not None and faces.rounding is None:
        # Weights that decay over many orders, as on Gaussian tails, end below the pivots' rounding.
        excess = jnp.where(jnp.abs(residual) > tolerance * terms, residual, 0)
        surcharge, left = only_if(
            balanced & (excess != 0).any(),
            lambda _: _within_limits(faces, excess, bound),
            (surcharge, excess),
        )
        residual = jnp.where(excess != 0, left, residual)
    backward_error = max_abs(quotient(residual, terms))
    bound = jnp.where(balanced & (backward_error <= tolerance), bound + surcharge, np.inf)
    return Dual(ids, weights, residual, backward_error, bound, surcharge)


def _best_dual(faces: Faces, solution: Solution, rtol: Array, earlier: Dual | None) -> Dual:
    ids = solution.ids
    used = faces.live if ids is None else take(faces.live, ids) & (ids >= 0)
    dual = _dual(faces, on_simplex(solution.weights, used), ids, rtol)
    if ids is None:
        # A method that weights all rows leaves traces on some that no other row can balance.
        heavy = on_simplex(dual.weights, dual.weights > FLOOR * eps(dual.weights))
        trimmed = _dual(faces, heavy, None, rtol)
        return choose((trimmed.bound < np.inf) & (dual.bound == np.inf), trimmed, dual)
    if earlier is None:
        return dual
    # An imbalance may lower a bound by `|residual @ x|`. That is undone, and then held against it.
    old, new = (d.bound + 2 * jnp.abs(dot(d.residual, solution.x)) for d in (earlier, dual))
    return choose(old < new, earlier, dual)


class Proof(NamedTuple):
    """What a solution shows about faces that are not `trivial`."""

    center: Array  # (d,), in the caller's coordinates
    radius: Array
    dual: Dual
    bound: Array
    floor: Array
    optimal: Array
    flat: Array  # the optimal radius is zero within rounding
    empty: Array
    unbounded: Array
    conclusive: Array  # a status is proved, and any gap is within half the aim and one rounding


class _Figures(NamedTuple):
    """What the verdict on a bounded ball rests on."""

    clearance: Array  # the least slack, if each row's rounding is in its favour
    radius: Array
    bound: Array
    bound_error: Array  # by how much the weights' imbalance may have lowered the bound
    mean_slack: Array  # under the weights: the bound, without the effect of their imbalance
    floor: Array  # the rounding of the rows that carry weight
    offsets: Array  # the weighted size of those rows' offsets
    rtol: Array
    bias: Array  # what smoothing may cost the radius


def _vanishes(f: _Figures) -> Array:
    """Whether the bound is zero within one rounding, as for a flat polyhedron."""
    return jnp.abs(f.mean_slack) <= f.floor / FLOOR


def _closes(f: _Figures) -> Array:
    """Whether the gap is within `rtol` and the rounding of the rows that carry weight."""
    closed = verdict.closed(f.radius, f.bound + f.bound_error, f.rtol, f.floor + f.bias)
    # A distant centre does not excuse a gap that is large for those rows and for the radius.
    most = eps(f.bound) ** 0.5 * (f.offsets + jnp.abs(f.radius)) + f.bias
    return closed & (verdict.closed(f.radius, f.bound, f.rtol, most) | _vanishes(f))


def _closes_by_rows(f: _Figures) -> Array:
    """Whether every slack reaches the bound within its row's rounding, and `gap <= sqrt(eps) r`.

    A square that is far from the origin along one axis has no centre in floats that does better.
    """
    depth = f.bound + f.bound_error - f.rtol * f.radius - f.floor
    few_digits = f.bound + f.bound_error - f.radius <= eps(f.bound) ** 0.5 * f.radius
    return few_digits & (f.radius <= f.bound) & (f.clearance >= depth)


def _is_optimal(f: _Figures) -> Array:
    # The rounding of a large row does not excuse a centre that is outside a smaller one, or much
    # too near it.
    depth = jnp.where(_vanishes(f), 0, f.bound / 2)
    inside = f.clearance >= depth - f.rtol * jnp.maximum(f.radius, 0) - f.bias
    # Rounding may excuse all of a bound that it cannot tell from zero, and little of any other.
    rounding, gap = f.floor / FLOOR, jnp.abs(f.mean_slack - f.radius) - f.bias
    telling = verdict.resolved(rounding, f.mean_slack, f.rtol)
    telling &= gap <= f.rtol * f.mean_slack + jnp.maximum(verdict.share(gap) * f.radius, rounding)
    flat = (jnp.abs(f.bound) <= eps(gap) * f.offsets) & (f.bound_error <= f.floor) & (f.bias == 0)
    return inside & (telling | _vanishes(f)) & (_closes(f) | _closes_by_rows(f) | flat)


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
    center = embed(faces.subspace, tidied(faces, x) if ids is None else x)
    x = coordinates(faces.subspace, center)
    heights, sizes = stored((matrices.matvec(faces.normals, x), row_sizes(faces, x)))
    slack = faces.offsets - heights
    radius = least(slack)

    dual = _best_dual(faces, solution, rtol, earlier)
    ids, weights, imbalance, backward_error, bound, surcharge = dual
    if options.aspect_ratio is not None and ids is None:
        bound = jnp.minimum(
            bound, aspect_bound(weights, slack, norm(imbalance), options.aspect_ratio)
        )
    floor, bias = _weighted_floor(weights, _held(sizes, ids)), jnp.zeros_like(radius)
    if options.smoothing is not None:
        bias = options.smoothing * jnp.log(faces.live.sum(dtype=radius.dtype))
    mean_slack = dot(weights, jnp.where(weights > 0, _held(slack, ids), 0)) + surcharge
    figures = _Figures(
        clearance=least(_clearance(slack, sizes)),
        radius=radius,
        bound=bound,
        bound_error=jnp.where(dual.bound < np.inf, jnp.maximum(-dot(imbalance, x), 0), 0),
        mean_slack=jnp.where(dual.bound < np.inf, mean_slack, bound),
        floor=floor,
        offsets=dot(weights, _held(offset_sizes(faces), ids)),
        rtol=rtol,
        bias=bias,
    )

    figures = stored(figures)

    # The weights must prove emptiness with room to spare for their own imbalance.
    empty = bound < -floor * (1 + backward_error / (FLOOR * eps(x)))
    point = jnp.bool_(False) if faces.subspace is None else faces.subspace.dimension == 0
    unbounded = escapes(faces, heights, x) & (radius > 0) & ~point
    optimal = _is_optimal(figures)
    # A flat polyhedron has radius 0, and not a rounding error of either sign.
    flat = optimal & _vanishes(figures) & ((bias == 0) | ((radius < 0) & (radius >= -2 * floor)))
    optimal, flat = optimal | point, flat | point
    # The floor is a worst case. A solver should not rest before it is within one rounding.
    narrow = flat | verdict.closed(radius, bound, (rtol if aim is None else aim) / 2, floor / FLOOR)
    feasible = holds_at(faces.subspace, x, center)
    return Proof(
        center=center,
        radius=radius,
        dual=dual,
        bound=jnp.where(point, 0, bound),
        floor=floor,
        optimal=optimal & feasible,
        flat=flat,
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


def is_solid(faces: Faces, proof: Proof, ball: Ball) -> Array:
    """Whether a ball fits that rounding cannot account for, so that no further row is tight."""
    return ((ball.radius > 0) & (ball.bound > proof.floor)) | ~faces.live.any()


def hull_status(status: Array, solid: Array, guessed: Array) -> Array:
    """Of an affine hull, from that of the ball within it. `guessed` says that a search has taken
    some rows for tight. Then it is they that are in doubt if no point is left."""
    found = (status == int(Status.OPTIMAL)) | (status == int(Status.UNBOUNDED))
    undecided = found | (guessed & (status == int(Status.EMPTY)))
    status = jnp.where(undecided, jnp.int32(Status.INACCURATE), status)
    return jnp.where(found & solid, jnp.int32(Status.OPTIMAL), status)


def certify(faces: Faces, solution: Solution, options: Options) -> Ball:
    return ball_of(faces, prove(faces, solution, options), solution.steps, options)


def judge_rows(A: Array, b: Array, ball: Ball, rtol: Array) -> RowTest:
    """Further rows against a ball that was proved without them. It may be one ball for each row.

    As in `_closes_by_rows`, a row may cost the radius its own rounding, up to `sqrt(eps) r`.
    """
    normals, offsets, false, broken = unit_faces(A, b, None)
    terms, live = matrices.dense_only(normals) * ball.center, offsets < np.inf
    heights, magnitudes = row_sums(terms), row_sums(jnp.abs(terms))
    slack, sizes = offsets - heights, (magnitudes + jnp.abs(offsets)) / 4
    few_digits = (ball.radius == 0) | (ball.radius - slack <= eps(b) ** 0.5 * jnp.abs(ball.radius))
    holds = (_clearance(slack, sizes) >= ball.radius) & few_digits
    # The centre of an unbounded polyhedron is a ray, from which every face must recede.
    ray = ball.radius == np.inf
    holds = jnp.where(ray, (_recession(heights, magnitudes) > 0) & (slack > 0), holds)
    # Along a ray, the face that closes the polyhedron may be the most distant one.
    urgency = jnp.where(ray & live, jnp.maximum(heights, -slack), -slack)
    return RowTest(
        radii=jnp.where(broken, np.nan, jnp.where(false, -np.inf, slack)),
        urgency=jnp.where(broken, np.inf, jnp.where(false, jnp.finfo(b.dtype).max, urgency)),
        spoils=(live & ~holds) | broken | (false & (ball.radius > -np.inf)),
    )
