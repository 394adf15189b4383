"""Square systems whose variables have different units.

Every test here compares a number with its own magnitude, the sum of the absolute values of its
terms, and never with a norm. So rescaling a row or a variable changes no decision.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxgeom.backends.indexing import pick, put
from jaxgeom.backends.loops import choose, fori_loop
from jaxgeom.linalg.dense import matvec, max_abs, row_sums
from jaxgeom.linalg.floats import eps, quotient
from jaxgeom.linalg.selection import first_true

# A sum is zero if it is below this many machine epsilons times its magnitude.
CANCELLATION = 8
# The first pass solves. The others are iterative refinement, which makes the residual of each
# equation small against that equation's own magnitude.
_PASSES = 3


class Basis(NamedTuple):
    """n independent rows in n slots. A slot with id -1 holds the unit row of its own variable."""

    rows: Array  # (n, n)
    magnitudes: Array  # (n, n): of the rows
    inverse: Array  # (n, n)
    ids: Array  # (n,)

    def transposed(self) -> "Basis":
        return Basis(self.rows.T, self.magnitudes.T, self.inverse.T, self.ids)


def position_of_max(values: Array) -> Array:
    return first_true(values == values.max())


def solve(basis: Basis, target: Array, magnitudes: Array) -> tuple[Array, Array]:
    """The `x` with `rows @ x = target`, and a bound on the error of each entry.

    `magnitudes` are those of `target`.
    """

    def residual(x: Array) -> Array:
        return target - matvec(basis.rows, x)

    def refine(_: Array, x: Array) -> Array:
        return x + matvec(basis.inverse, residual(x))

    x = fori_loop(0, _PASSES, refine, jnp.zeros_like(target))
    rounding = CANCELLATION * eps(x) * (matvec(basis.magnitudes, jnp.abs(x)) + magnitudes)
    return x, matvec(jnp.abs(basis.inverse), 2 * jnp.abs(residual(x)) + rounding)


def solve_with_zeros(basis: Basis, target: Array) -> Array:
    """As `solve`, but entries within their error are exactly zero if the equations allow it.

    An equation whose terms are all rounding errors would look wholly violated.
    """
    x, error = solve(basis, target, jnp.abs(target))
    cleaned = jnp.where(jnp.abs(x) <= error, 0, x)
    magnitudes = matvec(basis.magnitudes, jnp.abs(cleaned)) + jnp.abs(target)
    holds = jnp.abs(target - matvec(basis.rows, cleaned)) <= CANCELLATION / 2 * eps(x) * magnitudes
    return jnp.where(holds.all(), cleaned, x)


def coefficients(basis: Basis, row: Array, magnitudes: Array) -> Array:
    """The combination of the basis that gives `row`, with zeros in place of mere rounding."""
    values, error = solve(basis.transposed(), row, magnitudes)
    return jnp.where(jnp.abs(values) > error, values, 0)


def _pivoted(matrix: Array, slot: Array, combination: Array) -> Array:
    """One Gauss-Jordan step on the columns of `matrix`."""
    column = pick(matrix.T, slot)[:, None] / pick(combination, slot)
    others = matrix - column * combination[None]
    # What is left of an entry that cancels would later be taken for a pivot.
    others = jnp.where(jnp.abs(others) > 2 * eps(matrix) * jnp.abs(matrix), others, 0)
    return jnp.where(lax.iota(jnp.int32, len(combination))[None] == slot, column, others)


def exchange(
    basis: Basis, slot: Array, row: Array, magnitudes: Array, index: Array, combination: Array
) -> Basis:
    """Puts row number `index`, whose `coefficients` are `combination`, into `slot`."""
    return Basis(
        put(basis.rows, slot, row),
        put(basis.magnitudes, slot, magnitudes),
        _pivoted(basis.inverse, slot, combination),
        put(basis.ids, slot, index),
    )


def eliminate(rows: Array, magnitudes: Array, units: Array) -> Basis:
    """A basis of as many of the `(p, n)` rows as are independent, in one turn per non-zero row.

    This is Gauss-Jordan elimination with complete pivoting, for variables of about the sizes
    `units`. Each row is solved for its largest term, so that no variable is computed as the
    small difference of large ones.
    """
    largest_terms = max_abs(rows * units[None], 1)

    def going(state: tuple[Basis, Array, Array]) -> Array:
        basis, _, waiting = state
        return waiting.any() & (basis.ids < 0).any()

    def turn(state: tuple[Basis, Array, Array]) -> tuple[Basis, Array, Array]:
        basis, tableau, waiting = state
        free_units = jnp.where(basis.ids < 0, units, 0)
        remaining = quotient(max_abs(tableau * free_units[None], 1), largest_terms)
        index = position_of_max(jnp.where(waiting, jnp.where(remaining > 0, remaining, 0), -1))
        row, row_magnitudes = pick(rows, index), pick(magnitudes, index)
        combination = coefficients(basis, row, row_magnitudes)
        terms = jnp.abs(combination) * free_units
        slot, independent = position_of_max(terms), terms.max() > 0
        # A dependent row changes nothing, because the slot is then exchanged for itself.
        same = (lax.iota(jnp.int32, len(units)) == slot).astype(rows.dtype)
        combination = jnp.where(independent, combination, same)
        kept = pick(basis.rows, slot), pick(basis.magnitudes, slot), pick(basis.ids, slot)
        row, row_magnitudes, number = choose(independent, (row, row_magnitudes, index), kept)
        basis = exchange(basis, slot, row, row_magnitudes, number, combination)
        return basis, _pivoted(tableau, slot, combination), put(waiting, index, False)

    identity = jnp.eye(len(units), dtype=rows.dtype)
    start = Basis(identity, identity, identity, jnp.full(len(units), -1, jnp.int32))
    return lax.while_loop(going, turn, (start, rows, largest_terms > 0))[0]


def intercepts(rows: Array, sizes: Array) -> Array:
    """How far each variable can go, either way, before its term in a row reaches the row's size.

    It is zero for a variable that no row of positive, finite size limits.
    """
    slopes = quotient(rows, sizes[:, None])
    up, down = (max_abs(jnp.where(side, slopes, 0), 0) for side in (slopes > 0, slopes < 0))
    return jnp.maximum(quotient(1, up), quotient(1, down))


def units_of(rows: Array, offsets: Array, known: Array) -> Array:
    """A positive guess at the size of each variable in `rows @ x <= offsets`, at least `known`."""
    # XLA would keep `abs(rows)` through a caller's loop, and a TPU would pad that copy.
    sizes = row_sums(jnp.abs(rows * known[None])) + jnp.abs(offsets)
    units = jnp.maximum(known, intercepts(rows, sizes))
    largest = units.max()
    return jnp.where(units > 0, units, jnp.where(largest > 0, largest, 1))
