"""A shortcut in few dimensions: the plain dual simplex method, with no guard against degeneracy.

Most balls touch d + 1 faces that alone fix the centre. Exchanging one face for another finds
those at a fraction of the cost of the active set, which gets every other problem.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxgeom.inscribed.normalise import Faces, slacks
from jaxgeom.numerics.active_set import Solution, solves_in_one_kernel
from jaxgeom.numerics.linalg import dot, eps, matvec, max_abs, pick, take, vecmat
from jaxgeom.numerics.platforms import solves_in_turn
from jaxgeom.numerics.selection import first_true, near_argmax

_MAX_DIMENSION = 3  # the shortcut gains nothing in 8 dimensions, and loses in 16
_PIVOTS_PER_FACE = 8


class _Basis(NamedTuple):
    """d + 1 faces. A normal `a` has barycentric coordinates `gradients @ a + weights` in theirs."""

    gradients: Array
    weights: Array
    offsets: Array
    ids: Array


def _far_simplex(faces: Faces) -> _Basis:
    """Made-up faces to start from, which a bounded polyhedron pushes out one by one."""
    dim, dtype = faces.normals.shape[1], faces.offsets.dtype
    weights = jnp.full(dim + 1, 1 / (dim + 1), dtype)
    far = faces.farthest * eps(weights) ** -0.25
    gradients = jnp.asarray(np.eye(dim + 1, dim) - 1 / (dim + 1), dtype)  # normals e_i and -sum e_i
    return _Basis(gradients, weights, jnp.full(dim + 1, far), jnp.full(dim + 1, -1, jnp.int32))


def _exchange(basis: _Basis, faces: Faces, index: Array) -> _Basis:
    coordinates = matvec(basis.gradients, pick(faces.normals, index)) + basis.weights
    ratios = jnp.where(coordinates > eps(coordinates) ** 0.5, basis.weights / coordinates, np.inf)
    slot = first_true(ratios == ratios.min())
    new = lax.iota(jnp.int32, len(ratios)) == slot
    shares = (coordinates - new.astype(ratios.dtype)) * (1 / pick(coordinates, slot))
    return _Basis(
        basis.gradients - shares[:, None] * pick(basis.gradients, slot)[None],
        basis.weights - shares * pick(basis.weights, slot),
        jnp.where(new, pick(faces.offsets, index), basis.offsets),
        jnp.where(new, index, basis.ids),
    )


def _most_violated(basis: _Basis, faces: Faces) -> Array:
    """The face that cuts deepest into the ball that touches the basis; -1 if none does."""
    x, level = vecmat(basis.offsets, basis.gradients), dot(basis.offsets, basis.weights)
    index = near_argmax(level - slacks(faces, x))
    depth = level - (pick(faces.offsets, index) - dot(pick(faces.normals, index), x))
    cuts = depth > 8 * eps(x) * jnp.abs(level)
    return jnp.where(cuts & (basis.ids != index).all(), index, -1)


def applies(faces: Faces) -> bool:
    count, dim = faces.normals.shape
    small = dim <= _MAX_DIMENSION and solves_in_one_kernel(faces.normals)
    return small and count > dim and faces.subspace is None


def attempt(faces: Faces, max_steps: Array) -> tuple[Solution, Array]:
    """A solution, and whether it is the only optimum and accurate to rounding."""
    basis = _far_simplex(faces)
    # Side by side, one problem that is left over would make its whole batch pay for both methods.
    limit = jnp.where(
        solves_in_turn(), jnp.minimum(max_steps, _PIVOTS_PER_FACE * len(basis.ids)), 0
    )

    def pivot(state: tuple[_Basis, Array, Array]) -> tuple[_Basis, Array, Array]:
        basis = _exchange(state[0], faces, state[1])
        return basis, _most_violated(basis, faces), state[2] + 1

    start = basis, _most_violated(basis, faces), jnp.int32(0)
    basis, _, steps = lax.while_loop(lambda s: (s[1] >= 0) & (s[2] < limit), pivot, start)

    # One step of refinement removes the rounding that the exchanges left.
    gradients, weights, offsets, ids = basis
    normals = take(faces.normals, ids)
    x = vecmat(offsets, gradients)
    x += vecmat(offsets - matvec(normals, x) - dot(offsets, weights), gradients)
    weights -= matvec(gradients, vecmat(weights, normals))

    unit = eps(x)
    gap = (offsets - matvec(normals, x)).max() - slacks(faces, x).min()
    tight = gap <= 4 * unit * (max_abs(x) + dot(weights, jnp.abs(offsets)))
    balanced = max_abs(vecmat(weights, normals)) <= 2 * unit
    # With a weight near zero the centre can slide, and the active set chooses where it stays.
    firm = (ids.min() >= 0) & (weights.min() > unit**0.5) & (max_abs(gradients) < unit**-0.25)
    return Solution(x, ids, weights, steps), tight & balanced & firm
