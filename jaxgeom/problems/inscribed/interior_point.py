"""Mehrotra's interior-point method, as the place where pivots start in high dimension.

They finish whatever it finds, so it runs in float32, stops early, and may fail.

Each step is Newton's for `rows @ z + slack = offsets`, `weights @ rows = objective` and `weights *
slack = target`. A predictor aims at the target 0, and its progress sets the corrector's.

Source: Mehrotra, "On the implementation of a primal-dual interior point method" (1992).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from jaxgeom.linalg.dense import dot, matmul, matvec, vecmat
from jaxgeom.linalg.floats import eps
from jaxgeom.linalg.matrices import dense_only
from jaxgeom.problems.polyhedra.normalise import Faces, length_scale

_MAX_STEPS = 30
_GAP = 0.02  # from here, pivots are cheaper than another step
# A row whose weight, as a multiple of 1 / (d + 1), is this many times its slack seems to touch.
_TOUCHES = 10


class _Iterate(NamedTuple):
    point: Array  # the centre, then the radius
    slack: Array
    weights: Array
    steps: Array
    going: Array


def _longest_step(values: Array, change: Array) -> Array:
    return 1 / jnp.maximum((-change / values).max(), 1e-30)


def guess(faces: Faces, max_steps: Array) -> tuple[Array, Array, Array]:
    """A centre, up to d + 1 rows that seem to touch, padded with -1, and the steps taken."""
    scale = length_scale(faces.offsets)
    # Ignored and very distant rows become the bound `radius <= far`.
    far = 1e6
    offsets = jnp.minimum(faces.offsets / scale, far).astype(jnp.float32)
    # Fused with the transposition, whatever makes the normals would read its input by columns.
    rows = lax.optimization_barrier(dense_only(faces.normals).astype(jnp.float32))
    columns = jnp.pad(rows.T, ((0, 1), (0, 0)), constant_values=1)
    size, count = columns.shape
    objective = (jnp.arange(size) == size - 1).astype(jnp.float32)

    def step(old: _Iterate) -> _Iterate:
        point, slack, weights = old[:3]
        ratio = weights / slack
        normal = matmul(columns * ratio[None], columns.T)
        diagonal = jnp.diagonal(normal)
        normal += jnp.diag(16 * eps(normal) * (diagonal + 1e-3 * diagonal.mean()))
        factor = lax.linalg.cholesky(normal, symmetrize_input=False)
        primal = offsets - vecmat(point, columns) - slack

        def direction(target: Array) -> tuple[Array, Array, Array]:
            wanted = target / slack - ratio * primal
            move = cho_solve((factor, True), objective - matvec(columns, wanted))
            shift = primal - vecmat(move, columns)
            return move, shift, target / slack - ratio * shift - weights

        _, shift, change = direction(jnp.zeros_like(slack))
        gap = dot(slack, weights)
        hoped = dot(
            slack + jnp.minimum(1, _longest_step(slack, shift)) * shift,
            weights + jnp.minimum(1, _longest_step(weights, change)) * change,
        )
        move, shift, change = direction((hoped / gap) ** 3 * gap / count - shift * change)
        forward = jnp.minimum(1, 0.99 * _longest_step(slack, shift))
        backward = jnp.minimum(1, 0.99 * _longest_step(weights, change))
        new = point + forward * move, slack + forward * shift, weights + backward * change
        gap = dot(new[1], new[2])
        sound = jnp.isfinite(gap) & (jnp.abs(new[0]).max() < far)
        point, slack, weights = (jnp.where(sound, *pair) for pair in zip(new, old, strict=False))
        going = sound & (gap > _GAP * jnp.abs(point[-1]) + 1e-7)
        return _Iterate(point, slack, weights, old.steps + 1, going)

    radius = offsets.min() - 1
    slack = offsets - radius
    weights = (1 / slack) / (1 / slack).sum()
    limit = jnp.minimum(max_steps, _MAX_STEPS)
    start = _Iterate(objective * radius, slack, weights, jnp.int32(0), ~faces.trivial)
    end = lax.while_loop(lambda s: s.going & (s.steps < limit), step, start)
    ratios, places = lax.top_k(size * end.weights / end.slack, size)
    likeliest = jnp.where(ratios > _TOUCHES, places, -1)
    return end.point[:-1].astype(scale.dtype) * scale, likeliest, end.steps
