"""The certificate of an inscribed ball. It takes nothing on trust from a solver."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgeom.arrays.options import Options
from jaxgeom.inscribed.equalities import coordinates, embed
from jaxgeom.inscribed.normalise import Faces
from jaxgeom.numerics import matrices, verdict
from jaxgeom.numerics.active_set import Solution
from jaxgeom.numerics.linalg import dot, eps, norm, take, tiny
from jaxgeom.numerics.selection import first_true, spread
from jaxgeom.numerics.simplex import on_simplex
from jaxgeom.result import Ball, Status


def _held(values: Array, ids: Array | None) -> Array:
    return values if ids is None else take(values, ids)


def noise_of(faces: Faces, weights: Array, ids: Array | None = None) -> Array:
    """The rounding in the weighted sum of the normals, in machine epsilons."""
    return weights.sum() if faces.noise is None else dot(weights, _held(faces.noise, ids))


def escapes(faces: Faces, heights: Array, x: Array) -> Array:
    """Whether every face recedes along `x`, given `heights = normals @ x`."""
    noise = 1 if faces.noise is None else faces.noise
    margin = verdict.FLOOR * eps(x) * norm(x) * noise
    return (~faces.live | (heights < -margin)).all()


def aspect_bound(weights: Array, slack: Array, imbalance: Array, aspect_ratio: Array) -> Array:
    """The bound from unbalanced weights at a point inside, if the aspect ratio is as stated."""
    share = 1 - 2 * aspect_ratio * imbalance
    mean = dot(weights, jnp.where(weights > 0, slack, 0))
    return jnp.where((share > 0) & (slack.min() >= 0) & (weights.sum() > 0), mean / share, np.inf)


def rounding_floor(faces: Faces, center: Array, weights: Array, ids: Array | None) -> Array:
    """What rounding alone can make of the gap, from the rows that `weights` lean on."""
    offsets = jnp.where(weights > 0, _held(faces.offsets, ids), 0)
    # A solver that strays far from the data must not be able to widen its own tolerance.
    farthest = faces.farthest
    if faces.subspace is not None:
        farthest += norm(faces.subspace.origin)
    extent = jnp.minimum(norm(center), farthest * eps(center) ** -0.5)
    size = noise_of(faces, weights, ids) * extent + dot(weights, jnp.abs(offsets))
    return verdict.FLOOR * eps(center) * size + tiny(center)


def certify(faces: Faces, solution: Solution, options: Options) -> Ball:
    ids = solution.ids
    center = embed(faces.subspace, jnp.where(faces.settled, 0, solution.x))
    x = coordinates(faces.subspace, center)
    heights = matrices.matvec(faces.normals, x)
    radius = (faces.offsets - heights).min()

    used = _held(faces.offsets, ids) < np.inf
    weights = on_simplex(solution.weights, used if ids is None else used & (ids >= 0))
    offsets = jnp.where(weights > 0, _held(faces.offsets, ids), 0)
    normals = faces.normals if ids is None else matrices.take_rows(faces.normals, ids)
    imbalance = norm(matrices.vecmat(weights, normals))
    balanced = imbalance < verdict.FLOOR * eps(x) * noise_of(faces, weights, ids)
    bound = jnp.where(balanced, dot(weights, offsets), np.inf)
    if options.aspect_ratio is not None and ids is None:
        stated = aspect_bound(weights, faces.offsets - heights, imbalance, options.aspect_ratio)
        bound = jnp.minimum(bound, stated)
    floor, bias = rounding_floor(faces, center, weights, ids), jnp.zeros_like(radius)
    if options.smoothing is not None:
        bias = options.smoothing * jnp.log(faces.live.sum(dtype=radius.dtype))

    point = jnp.bool_(False) if faces.subspace is None else faces.subspace.dimension == 0
    empty = bound < -floor
    unbounded = escapes(faces, heights, x) & (radius > 0) & ~point
    optimal = verdict.closed(radius, bound, options.rtol, floor + bias)
    optimal &= radius >= -2 * floor - bias
    # A distant centre does not excuse a gap that is large for the touching rows and the radius.
    touching = dot(weights, jnp.abs(offsets)) + jnp.abs(radius)
    if faces.subspace is not None:
        touching += norm(faces.subspace.origin)
    resolved = verdict.closed(radius, bound, options.rtol, eps(x) ** 0.5 * touching + bias)
    optimal &= resolved | (jnp.abs(bound) <= floor / verdict.FLOOR)
    cases = [
        (faces.invalid, Status.INVALID),
        (faces.hopeless | empty, Status.EMPTY),
        (unbounded, Status.UNBOUNDED),
        (optimal | point, Status.OPTIMAL),
    ]
    # A flat polyhedron has radius 0, and not a rounding error of either sign.
    vanishing = (radius < 0) | (bound <= eps(x) * dot(weights, jnp.abs(offsets)))
    flat = point | (optimal & ~empty & vanishing & (radius >= -2 * floor))
    radius = jnp.where(flat, 0, radius)
    bound = jnp.where(point, 0, jnp.maximum(bound, radius))
    weights = spread(ids, weights, len(faces.offsets))
    culprit = faces.false & (jnp.arange(len(weights), dtype=jnp.int32) == first_true(faces.false))
    weights = jnp.where(faces.hopeless, culprit.astype(x.dtype), jnp.where(unbounded, 0, weights))

    def reported(length: Array) -> Array:
        length = jnp.where(faces.hopeless, -np.inf, jnp.where(unbounded, np.inf, length))
        return jnp.where(faces.invalid, np.nan, length)

    return Ball(
        jnp.where(faces.invalid, np.nan, center),
        reported(radius),
        jnp.where(faces.invalid, 0, weights),
        reported(bound),
        verdict.status(cases, solution.steps >= options.max_steps),
        solution.steps,
    )
