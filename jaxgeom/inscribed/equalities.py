"""The affine subspace that equalities leave, in fixed shapes."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxgeom.numerics.linalg import eps, matmul, matvec, max_abs, norm, quotient, vecmat
from jaxgeom.numerics.matrices import row_squares, unit_rows


class Subspace(NamedTuple):
    """The points `origin + basis @ z`."""

    origin: Array
    basis: Array  # (d, d): orthonormal columns along the subspace, and zero columns for the rest
    inverse: Array  # the pseudo-inverse of the unit rows of the equalities
    dimension: Array
    contradictory: Array
    invalid: Array


def rank_tolerance(A_eq: Array) -> float:
    return 4 * eps(A_eq) * math.sqrt(max(A_eq.shape))


def subspace_of(A_eq: Array, b_eq: Array) -> Subspace:
    count, dim = A_eq.shape
    invalid = ~(jnp.isfinite(A_eq).all() & jnp.isfinite(b_eq).all())
    A_eq, b_eq = jnp.where(invalid, 0, A_eq), jnp.where(invalid, 0, b_eq)
    rows, targets, zero = unit_rows(A_eq, b_eq)
    left, values, right = jnp.linalg.svd(rows, full_matrices=count < dim)
    values = jnp.where(values > rank_tolerance(A_eq) * values[0], values, 0)
    inverse = matmul(right[: len(values)].T * quotient(1, values)[None], left.T)
    origin = matvec(inverse, targets)
    origin += matvec(inverse, targets - matvec(rows, origin))
    free = jnp.pad(values, (0, dim - len(values))) == 0
    residual = max_abs(targets - matvec(rows, origin))
    # Redundant equalities agree only as well as their right-hand sides were rounded, by a
    # point that may be much larger than the one of least norm.
    allowed = 16 * rank_tolerance(A_eq) * (norm(origin) + max_abs(targets))
    contradictory = (residual > allowed) | (zero & (b_eq != 0)).any()
    basis = jnp.where(free[None], right.T, 0)
    return Subspace(origin, basis, inverse, free.sum(dtype=jnp.int32), contradictory, invalid)


def restrict(subspace: Subspace, normals: Array, offsets: Array) -> tuple[Array, Array, Array]:
    """Unit rows in the coordinates of the subspace, and by how much that magnified rounding.

    A row that is constant on the subspace becomes a zero row, true or false.
    """
    along = matmul(normals, subspace.basis)
    room = offsets - matvec(normals, subspace.origin)
    noise = 1 + jnp.sqrt(row_squares(matmul(normals, subspace.inverse)))
    length = jnp.sqrt(row_squares(along))
    rounding = rank_tolerance(subspace.inverse) * noise
    constant = length <= rounding
    holds = room >= -4 * rounding * (norm(subspace.origin) + jnp.abs(offsets))
    factor = jnp.where(constant, 0, quotient(1, length))
    # Past this, an answer is too uncertain to be called optimal.
    magnified = jnp.minimum(noise * factor, eps(room) ** (-1 / 3))
    room = jnp.where(constant, jnp.where(holds, jnp.inf, -jnp.inf), room * factor)
    return along * factor[:, None], room.astype(offsets.dtype), magnified


def embed(subspace: Subspace | None, z: Array) -> Array:
    return z if subspace is None else subspace.origin + matvec(subspace.basis, z)


def coordinates(subspace: Subspace | None, x: Array) -> Array:
    return x if subspace is None else vecmat(x - subspace.origin, subspace.basis)
