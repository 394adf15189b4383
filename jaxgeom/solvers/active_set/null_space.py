"""The null space and the pseudo-inverse of rows whose variables have different units.

Both come from `basis.eliminate`, so a solve and its derivative agree on the rank. A singular value
decomposition would judge it by a norm, and a GPU would take the problems one at a time.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxgeom.linalg.dense import matmul, max_abs
from jaxgeom.linalg.floats import eps
from jaxgeom.solvers.active_set.basis import CANCELLATION, Basis, eliminate

# Each pass of the orthonormalisation removes a factor of about 1 / eps from the condition number.
_MAX_PASSES = 24


class NullSpace(NamedTuple):
    """Each independent row is solved for one *basic* variable, and the others are *free*."""

    pivots: Basis
    basis: Array  # (d, d): orthonormal columns along the null space, and zero columns for the rest
    inverse: Array  # (d, d): gives the coordinates in that basis from the free variables alone


def _refined_inverse(basis: Basis) -> Array:
    """One Newton step. Entries within their error become zero, so a fixed variable stays fixed."""
    inverse = basis.inverse
    residual = jnp.eye(len(inverse), dtype=inverse.dtype) - matmul(basis.rows, inverse)
    rounding = eps(inverse) * matmul(basis.magnitudes, jnp.abs(inverse))
    error = matmul(jnp.abs(inverse), jnp.abs(residual) + rounding)
    inverse += matmul(inverse, residual)
    return jnp.where(jnp.abs(inverse) > error, inverse, 0)


def _orthonormalised(directions: Array, units: Array) -> tuple[Array, Array]:
    """`Q` and `R` with `directions = Q @ R`. Zero columns give zero columns and rows.

    The longest moves come first, and `R` is triangular in that order. So a variable of small
    range does not depend on the coordinates of large range, and escapes their rounding.
    """
    order = jnp.argsort(-max_abs(directions, 0) * units)
    back = jnp.argsort(order)
    columns = directions[order][:, order]
    unused = max_abs(columns, 0) == 0
    identity = jnp.eye(len(units), dtype=units.dtype)
    spare = jnp.where(unused[None], identity, 0)  # keeps the matrix of full rank

    def improve(state: tuple[Array, ...]) -> tuple[Array, ...]:
        q, r, passes, _ = state
        factor = jnp.linalg.qr(jnp.concatenate([q, spare]), mode="r")
        factor *= jnp.sign(jnp.diagonal(factor))[:, None]
        # Householder's own Q is accurate only in norm. A triangular solve is so row by row.
        q = solve_triangular(factor, q.T, trans="T").T
        # A factor near the identity is well conditioned, so it leaves only rounding behind.
        return q, matmul(factor, r), passes + 1, max_abs(factor - identity) > 0.5

    start: tuple[Array, ...] = (columns, identity - spare, jnp.int32(0), jnp.bool_(True))
    q, r, _, _ = lax.while_loop(lambda s: s[3] & (s[2] < _MAX_PASSES), improve, start)
    return q[back][:, back], r[back][:, back]


def null_space(rows: Array, magnitudes: Array, units: Array) -> NullSpace:
    """The arguments are those of `basis.eliminate`."""
    pivots = eliminate(rows, magnitudes, units)
    pivots = pivots._replace(inverse=_refined_inverse(pivots))
    directions = jnp.where((pivots.ids < 0)[None], pivots.inverse, 0)
    return NullSpace(pivots, *_orthonormalised(directions, units))


@jax.custom_jvp
def _at_constant_rank(rows: Array, inverse: Array, basis: Array) -> tuple[Array, Array]:
    return inverse, basis


@_at_constant_rank.defjvp
def _(
    primals: tuple[Array, Array, Array], tangents: tuple[Array, Array, Array]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    """Golub and Pereyra's formula. The basis turns no more than it must."""
    (inverse, basis), rows, change = _at_constant_rank(*primals), primals[0], tangents[0]
    mixed = matmul(inverse, change)
    turn = -matmul(mixed, basis)
    outside = change.T - matmul(mixed.T, rows.T)
    d_inverse = (
        matmul(inverse, matmul(inverse.T, outside))
        - matmul(mixed, inverse)
        - matmul(basis, matmul(turn.T, inverse))
    )
    return (inverse, basis), (d_inverse, turn)


def pseudo_inverse(rows: Array, space: NullSpace) -> tuple[Array, Array]:
    """That of `(p, d)` rows, and the basis of their null space, as differentiable functions."""
    (pivots, basis, _), fixed = space, lax.stop_gradient(rows)
    basic = pivots.ids >= 0
    solutions = jnp.where(basic[None], pivots.inverse, 0)
    # rows = combinations @ independent rows. Where the rows disagree, least squares decide.
    combinations = matmul(fixed, solutions)
    noise = CANCELLATION * eps(rows) * matmul(jnp.abs(fixed), jnp.abs(solutions))
    combinations = jnp.where(jnp.abs(combinations) > noise, combinations, 0)
    own = lax.iota(jnp.int32, len(rows))[:, None] == pivots.ids[None]
    combinations = jnp.where(own.any(1)[:, None], own.astype(rows.dtype), combinations)
    q, r = jnp.linalg.qr(jnp.concatenate([combinations, jnp.diag(~basic).astype(rows.dtype)]))
    least = solutions - matmul(basis, matmul(basis.T, solutions))
    return _at_constant_rank(rows, matmul(least, solve_triangular(r, q[: len(rows)].T)), basis)
