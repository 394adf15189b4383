"""The upper bound on the radius, from weights `y` on the simplex.

A ball at `x` that fits has `r <= y @ slack = y @ b - residual @ x`, where `residual = y @ A`. So
`y @ b` is a bound if the weights are dual feasible, `residual = 0`, which in floats holds only
within rounding.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxgeom.backends.indexing import pick, take
from jaxgeom.backends.lockstep import only_if
from jaxgeom.backends.loops import choose
from jaxgeom.linalg import matrices
from jaxgeom.linalg.dense import dot, least, max_abs
from jaxgeom.linalg.floats import eps, quotient
from jaxgeom.linalg.selection import near_argmax
from jaxgeom.linalg.weights import on_simplex
from jaxgeom.problems.polyhedra.normalise import Faces, magnitudes_of
from jaxgeom.solvers.verdict import FLOOR, Solution

# Faces that are tilted against each other by less than this form a sliver.
_SLIVER = 0.1
_PARALLEL = 4  # a tilt of so many machine epsilons may be rounding alone


class Dual(NamedTuple):
    """Weights on the simplex, and the bound that they prove."""

    ids: Array | None  # the rows that they belong to, or None for all rows
    weights: Array
    residual: Array  # (d,): `weights @ normals`, which should be zero
    backward_error: Array  # the least relative change of the normals' entries that makes it so
    bound: Array  # inf unless they are dual feasible
    surcharge: Array  # the part of the bound that comes from `within_limits`

    def held(self, values: Array) -> Array:
        """Of a value for every row, those that the weights belong to."""
        return values if self.ids is None else take(values, self.ids)

    def mean(self, values: Array) -> Array:
        return dot(self.weights, jnp.where(self.weights > 0, self.held(values), 0))


def no_dual(slots: int, x: Array) -> Dual:
    ids, weights = jnp.full(slots, -1, jnp.int32), jnp.zeros(slots, x.dtype)
    return Dual(ids, weights, jnp.zeros_like(x), weights[0], weights[0] + np.inf, weights[0])


def noise_of(faces: Faces, weights: Array) -> Array:
    """The rounding in the weighted sum of the normals, in norm and in machine epsilons."""
    if faces.rounding is None:
        return weights.sum()
    norms = jnp.sqrt(matrices.row_squares(faces.rounding.magnitudes))
    # If the equalities magnify rounding further, an answer is too uncertain to be called optimal.
    return dot(weights, jnp.minimum(norms, eps(weights) ** (-1 / 3)))


def feasible_in_norm(faces: Faces, weights: Array, residual: Array) -> Array:
    """`|residual| < 16 eps`: then the bound is exact for normals that are turned by that much."""
    return dot(residual, residual) < (FLOOR * eps(residual) * noise_of(faces, weights)) ** 2


def infeasible_part(residual: Array, magnitudes: Array, rtol: Array) -> Array:
    """The entries with `|residual_j| > rtol * sum y_i |a_ij|`, and zero for the others.

    Without any, the bound is exact for entries that are changed by that fraction. A norm would
    miss a slope of 1e-20 along a variable whose range is 1e20.
    """
    feasible = jnp.abs(residual) <= jnp.maximum(rtol, FLOOR * eps(residual)) * magnitudes
    return jnp.where(feasible, 0, residual)


def within_limits(faces: Faces, residual: Array, bound: Array) -> tuple[Array, Array]:
    """What a residual can add to the bound, if rows on single variables limit their range.

    Such a row cancels its variable's residual with the weight `w = -a @ residual`, which adds at
    most `w (b - bound)`. Also returns the residual that no such row opposes. Source: Neumaier and
    Shcherbina, "Safe bounds in linear and mixed-integer linear programming" (2004).
    """
    single = matrices.row_counts(faces.normals) == 1
    weights = jnp.where(single, jnp.maximum(-matrices.matvec(faces.normals, residual), 0), 0)
    surcharge = dot(weights, jnp.where(weights > 0, jnp.maximum(faces.offsets - bound, 0), 0))
    return surcharge, jnp.where(matrices.vecmat(weights, faces.normals) != 0, 0, residual)


def dual_of(faces: Faces, weights: Array, ids: Array | None, rtol: Array) -> tuple[Dual, Array]:
    """What weights on the simplex prove. Also returns the `infeasible_part` of their residual."""
    held = faces
    if ids is not None:
        offsets, rounding = jax.tree.map(lambda x: take(x, ids), (faces.offsets, faces.rounding))
        normals = matrices.take_rows(faces.normals, ids)
        held = faces._replace(normals=normals, offsets=offsets, rounding=rounding)
    residual, magnitudes = (
        matrices.vecmat(weights, m) for m in (held.normals, magnitudes_of(held))
    )
    bound = dot(weights, jnp.where(weights > 0, held.offsets, 0))
    in_norm, surcharge = feasible_in_norm(held, weights, residual), jnp.zeros_like(bound)
    left = excess = infeasible_part(residual, magnitudes, rtol)
    if faces.rounding is None:
        # Weights that decay over many orders, as on Gaussian tails, end below a solver's rounding.
        surcharge, left = only_if(
            in_norm & (excess != 0).any(),
            lambda _: within_limits(faces, excess, bound),
            (surcharge, excess),
        )
        residual = jnp.where(excess != 0, left, residual)
    bound = jnp.where(in_norm & (left == 0).all(), bound + surcharge, np.inf)
    backward_error = max_abs(quotient(residual, magnitudes))
    return Dual(ids, weights, residual, backward_error, bound, surcharge), excess


def best_dual(faces: Faces, solution: Solution, rtol: Array, earlier: Dual | None) -> Dual:
    """From the solution's weights, or from `earlier` ones if those prove more."""
    ids = solution.ids
    used = faces.live if ids is None else take(faces.live, ids) & (ids >= 0)
    dual, _ = dual_of(faces, on_simplex(solution.weights, used), ids, rtol)
    if ids is None:
        # A method that weights all rows leaves tiny weights on some that no other row cancels.
        heavy = on_simplex(dual.weights, dual.weights > FLOOR * eps(dual.weights))
        trimmed, _ = dual_of(faces, heavy, None, rtol)
        return choose((trimmed.bound < np.inf) & (dual.bound == np.inf), trimmed, dual)
    if earlier is None:
        return dual
    # A residual may lower a bound by `|residual @ x|`. That is undone, and then held against it.
    old, new = (d.bound + 2 * jnp.abs(dot(d.residual, solution.x)) for d in (earlier, dual))
    return choose(old < new, earlier, dual)


def aspect_bound(weights: Array, slack: Array, infeasibility: Array, aspect_ratio: Array) -> Array:
    """The bound from infeasible weights at a point inside, if the aspect ratio is as stated."""
    factor = 1 - 2 * aspect_ratio * infeasibility
    mean = dot(weights, jnp.where(weights > 0, slack, 0))
    return jnp.where((factor > 0) & (slack.min() >= 0) & (weights.sum() > 0), mean / factor, np.inf)


def sliver_error(faces: Faces, dual: Dual, slack: Array) -> Array:
    """How far the bound may be off if all faces are nearly parallel, or else zero.

    Fewer rows than their variables need can seem dual feasible by rounding alone. That rounding
    then acts over the sliver's length, which the centre does not show. Faces at distance `f` with a
    tilt `t` meet at about `f / t`. This is an estimate, and serves only to refuse a proof.
    """
    heaviest = near_argmax(dual.weights)
    heaviest = heaviest if dual.ids is None else pick(dual.ids, heaviest)
    normal = matrices.take_rows(faces.normals, heaviest[None])[0]

    def error(_: Array) -> Array:
        # Any direction along the heaviest face, with a like part for each variable.
        along = jnp.cos(lax.iota(normal.dtype, len(normal))) / jnp.where(normal == 0, 1, normal)
        along -= normal * quotient(dot(normal, along), dot(normal, normal))
        rates = jnp.abs(matrices.matvec(faces.normals, along))
        variation = max_abs(rates) - least(jnp.where(faces.live, rates, np.inf))
        tilt = quotient(variation, dot(jnp.abs(normal), jnp.abs(along)))
        farthest = max_abs(jnp.where(faces.live, slack, 0))
        length = jnp.where(tilt > _PARALLEL * eps(tilt), farthest / tilt, farthest)
        return jnp.where((tilt > 0) & (tilt < _SLIVER), eps(tilt) * length, 0)

    few = (dual.weights > 0).sum() <= (normal != 0).sum()
    return only_if(few, error, jnp.zeros_like(dual.bound))
