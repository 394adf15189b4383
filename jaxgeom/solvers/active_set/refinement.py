"""Iterative refinement of a basis's point and multipliers, which removes the pivots' rounding."""

import jax.numpy as jnp
from jax import Array

from jaxgeom.backends.lockstep import only_if
from jaxgeom.backends.loops import fori_loop
from jaxgeom.backends.xla_cpu import stored
from jaxgeom.linalg.dense import matvec, max_abs, vecmat
from jaxgeom.linalg.floats import eps
from jaxgeom.solvers.active_set.tableau import FLAT, Tableau, objective_of

_STEPS = 3  # for the multipliers: the first solves, and the others correct
_FEASIBLE = 8  # machine epsilons of a residual's magnitude: half of what the certificate allows
_WELL_CONDITIONED = 16  # the squared norm of a row of the inverse


def refined_point(t: Tableau, basis: Array, offsets: Array, z: Array) -> Array:
    """`z` moved onto the rows of the `basis`."""
    residual = offsets - matvec(basis, z)
    # With nearly parallel rows, the inverse would turn mere rounding into a long move.
    rounding = eps(basis) * matvec(jnp.abs(basis), jnp.abs(z))
    matters = t.used & ((jnp.abs(residual) > rounding) | (t.squares < _WELL_CONDITIONED))
    return stored(z + vecmat(jnp.where(matters, residual, 0), t.inverse))


def refined_duals(t: Tableau, basis: Array, magnitudes: Array) -> Array:
    """`t.duals` afresh, with a residual that is small componentwise.

    Each step corrects `y = max(duals, 0)`, until `|objective - y @ basis| <= 8 eps y @ magnitudes`.
    A dual within its own error becomes an exact zero. But a multiplier above eps stays, whatever
    its sign, as the others are feasible only with it: a negative one must leave by a pivot.
    """
    unit, abs_inverse = eps(basis), jnp.abs(t.inverse)

    def refine(state: tuple[Array, Array]) -> tuple[Array, Array]:
        weights = jnp.where(t.used, jnp.maximum(state[0], 0), 0)
        residual = objective_of(weights) - vecmat(weights, basis)
        residual_magnitudes = vecmat(weights, magnitudes)
        matters = jnp.abs(residual) > _FEASIBLE * unit * residual_magnitudes
        residual = jnp.where(matters, residual, 0)
        # The inverse's own error, and the rounding of the residual.
        noise = 2 * FLAT * (jnp.abs(residual) + max_abs(residual))
        noise += jnp.where(matters, residual_magnitudes, 0)
        duals, error = weights + matvec(t.inverse, residual), matvec(abs_inverse, noise)
        error = jnp.where(t.used, jnp.minimum(error, 1), error)
        return jnp.where(jnp.abs(duals) > unit * error, duals, 0), matters.any()

    start = jnp.zeros_like(t.duals), jnp.bool_(True)
    return fori_loop(0, _STEPS, lambda _, x: only_if(x[1], refine, x), start)[0]
