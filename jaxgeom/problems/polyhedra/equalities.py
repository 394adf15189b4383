"""The affine subspace that equalities leave, in fixed shapes.

Each independent equality is solved for one variable. Unlike a singular value decomposition, this
never mixes variables that the equalities do not tie.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgeom.backends.indexing import take
from jaxgeom.backends.loops import when
from jaxgeom.linalg import matrices
from jaxgeom.linalg.dense import matmul, matvec
from jaxgeom.linalg.floats import eps, tiny
from jaxgeom.linalg.matrices import unit_rows
from jaxgeom.solvers.active_set import basis as bases
from jaxgeom.solvers.active_set.basis import CANCELLATION, Basis
from jaxgeom.solvers.active_set.null_space import NullSpace, null_space
from jaxgeom.solvers.verdict import FLOOR

# A row that is constant on the subspace is false if it misses by this many machine epsilons of
# its magnitude. It is generous, as the right-hand sides may have been rounded at a much larger
# point than the origin. A smaller miss is judged at the centre, by the certificate.
CONTRADICTION = 256
# Problems share a factorisation if their variables' units agree within this many bits.
UNIT_BITS = 10


class Rounding(NamedTuple):
    """The slack of a row at `z` has an error of about `eps * at(z)`."""

    magnitudes: Array  # (m, d): of the normals
    offset_magnitudes: Array  # (m,)

    def at(self, z: Array) -> Array:
        return matvec(self.magnitudes, jnp.abs(z)) + self.offset_magnitudes


class RoundedRows(NamedTuple):
    """`normals @ z <= offsets`, or the same with equality."""

    normals: Array  # (m, d)
    offsets: Array  # (m,)
    rounding: Rounding

    @staticmethod
    def given(normals: Array, offsets: Array) -> "RoundedRows":
        magnitudes = jnp.where(offsets < np.inf, jnp.abs(offsets), 0)
        return RoundedRows(normals, offsets, Rounding(jnp.abs(normals), magnitudes))


class Subspace(NamedTuple):
    """The points `origin + basis @ z`, and what became of the rows that are constant on them."""

    origin: Array  # (d,): zero in the free variables
    basis: Array  # (d, d): orthonormal columns along the subspace, and zero columns for the rest
    inverse: Array  # (d, d): gives `z` from the free variables alone
    dimension: Array
    constants: Array  # (m + p,): the slack of each constant row, then equality; inf for the rest
    rounding: Rounding  # of `constants`
    equalities: RoundedRows

    @property
    def false_rows(self) -> Array:
        """Which of the `constants` are negative beyond any rounding."""
        return self.constants < -CONTRADICTION * eps(self.origin) * self.rounding.offset_magnitudes


class Factors(NamedTuple):
    """What the subspace and the rows within it owe to the matrices, and not to the offsets."""

    space: NullSpace
    units: Array  # (d,): the sizes of the variables that the pivots were chosen for
    magnitudes: Array  # (m + p, d): of the rows and the equalities
    reduced_magnitudes: Array  # (m + p, d): the same in the subspace's coordinates
    along: Array  # (m, d): the unit rows in those coordinates, and zero where constant
    scales: Array  # (m,): the reciprocal norms of the rows' projections, and zero where constant


def _units(rows: RoundedRows, equalities: RoundedRows) -> Array:
    """A guess at the size of each variable: by the rows, and then by the equalities too."""
    normals = jnp.concatenate([rows.normals, equalities.normals, -equalities.normals])
    offsets = jnp.concatenate([rows.offsets, equalities.offsets, equalities.offsets])
    return bases.units_of(normals, offsets, bases.intercepts(rows.normals, jnp.abs(rows.offsets)))


def _origin(pivots: Basis, targets: Array) -> Array:
    """The point of the subspace whose free variables are zero."""
    return bases.solve_with_zeros(pivots, jnp.where(pivots.ids < 0, 0, take(targets, pivots.ids)))


def _stacked(rows: RoundedRows, equalities: RoundedRows) -> RoundedRows:
    """Redundant equalities are constant rows too, so both kinds go through the same steps."""
    return jax.tree.map(lambda *parts: jnp.concatenate(parts), rows, equalities)


def factorise(rows: RoundedRows, equalities: RoundedRows) -> Factors:
    units = _units(rows, equalities)
    space = null_space(equalities.normals, equalities.rounding.magnitudes, units)
    (pivots, basis, _), free = space, space.pivots.ids < 0
    directions = jnp.where(free[None], pivots.inverse, 0)

    normals, _, (magnitudes, _) = _stacked(rows, equalities)
    combinations = matmul(normals, pivots.inverse)
    # A row inherits the rounding of the equalities that eliminate its basic variables.
    multipliers = jnp.where(free[None], 0, jnp.abs(combinations))
    magnitudes += matmul(multipliers, pivots.magnitudes)
    noise = CANCELLATION * eps(units) * matmul(magnitudes, jnp.abs(directions))
    varies = (free[None] & (jnp.abs(combinations) > noise)).any(1)[: len(rows.offsets)]
    along = jnp.where(varies[:, None], matmul(rows.normals, basis), 0)
    along, scales, _ = unit_rows(along, jnp.ones_like(rows.offsets))
    reduced_magnitudes = matmul(magnitudes, jnp.abs(basis))
    return Factors(space, units, magnitudes, reduced_magnitudes, along, scales)


def _own_factors(rows: RoundedRows, equalities: RoundedRows, shared: Factors | None) -> Factors:
    """Those of the batch, unless their pivots were chosen for very different units."""
    if shared is None:
        return factorise(rows, equalities)
    ratios = _units(rows, equalities) / shared.units
    unlike = ratios.max() > 2.0**UNIT_BITS * ratios.min()
    return when(unlike, lambda _: factorise(rows, equalities), shared)


def restrict(
    rows: RoundedRows, equalities: RoundedRows, shared: Factors | None = None
) -> tuple[Subspace, RoundedRows]:
    """The subspace of the equalities, and the rows as unit rows in its coordinates.

    A row that is constant on the subspace becomes a zero row with offset inf.
    """
    f, count = _own_factors(rows, equalities, shared), len(rows.offsets)
    pivots, basis, inverse = f.space
    origin = _origin(pivots, equalities.offsets)
    normals, offsets, (_, offset_magnitudes) = _stacked(rows, equalities)
    rounding = Rounding(f.reduced_magnitudes, Rounding(f.magnitudes, offset_magnitudes).at(origin))
    slack, varies = offsets - matvec(normals, origin), (f.scales > 0) & (rows.offsets < np.inf)
    constants = jnp.concatenate([jnp.where(varies, np.inf, slack[:count]), -jnp.abs(slack[count:])])
    dimension = (pivots.ids < 0).sum(dtype=jnp.int32)
    subspace = Subspace(origin, basis, inverse, dimension, constants, rounding, equalities)

    scales = jnp.where(varies, f.scales, 0)
    scaled = Rounding(
        f.reduced_magnitudes[:count] * scales[:, None], rounding.offset_magnitudes[:count] * scales
    )
    along = matrices.keep_rows(f.along, varies)
    return subspace, RoundedRows(along, jnp.where(varies, slack[:count] * scales, np.inf), scaled)


def holds_at(subspace: Subspace | None, z: Array, point: Array) -> Array:
    """Whether the equalities and the constant rows hold at `point`, whose coordinates are `z`."""
    if subspace is None:
        return jnp.bool_(True)
    (normals, targets, _), rounding = subspace.equalities, eps(z) * subspace.rounding.at(z)
    # This takes nothing on trust from the elimination but the size of its rounding.
    misses = jnp.abs(matvec(normals, point) - targets)
    met = misses <= CONTRADICTION * rounding[-len(targets) :] + tiny(z)
    return met.all() & (subspace.constants >= -FLOOR * rounding).all()


def embed(subspace: Subspace | None, z: Array) -> Array:
    return z if subspace is None else subspace.origin + matvec(subspace.basis, z)


def coordinates(subspace: Subspace | None, x: Array) -> Array:
    """The `z` of the point of the subspace that has the same free variables as `x`."""
    return x if subspace is None else matvec(subspace.inverse, x)
