"""Passes over a table of points that a batch has in common.

Each problem sees `(p - origin) / scale` for the points `p` that it keeps. To form those would copy
the table for each problem. So the table is shifted once, by its first row `c`, and the rest of the
shift follows a product, which under `vmap` is one matrix product for the batch:

    (p - origin) @ x = (p - c) @ x - (origin - c) @ x.

These terms cancel if a problem's points lie close together and far from `c`. Then a pass is made
`directly`: it shifts the points first, one block of rows at a time.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxgeom.backends.loops import when
from jaxgeom.linalg import matrices
from jaxgeom.linalg.dense import dot, matvec, max_abs, norm, row_sums, vecmat
from jaxgeom.linalg.floats import eps, power_of_two
from jaxgeom.linalg.matrices import Common
from jaxgeom.linalg.row_blocks import scan_rows
from jaxgeom.shapes import Tree
from jaxgeom.solvers.verdict import FLOOR

# The error that squared distances may have, relative to the largest, if they prove nothing.
ROUGH = 2**-7


class Table(NamedTuple):
    """The rows `(points - origin) / scale`, and zero for those that are not kept."""

    points: Common
    origin: Array
    scale: Array  # a power of two
    shifted: Array  # points - c
    offset: Array  # origin - c
    directly: bool = False  # how `matvec` and `vecmat` work

    @staticmethod
    def of(points: Common, origin: Array, scale: Array) -> "Table":
        first = points.values[0]
        safe = jnp.abs(first) < eps(first) / 8 * jnp.finfo(first.dtype).max  # from overflow
        c = jnp.where(safe, first, 0)
        return Table(points, origin, scale, points.values - c[None], origin - c)

    @property
    def noise(self) -> Array:
        """What cancellation may add to the error of a product with a unit vector."""
        return FLOOR * eps(self.scale) * norm(self.offset) * (1 / self.scale)

    def _factors(self) -> tuple[Array, Array]:
        """Of `1 / scale`: one for each side of a product, so that neither side underflows."""
        root = power_of_two(jnp.sqrt(self.scale))
        return 1 / root, root * (1 / self.scale)

    def _scan(self, step: Callable[..., Tree], carry: Tree, *vectors: Array) -> Tree:
        """`scan_rows` on the shifted rows."""

        def on_block(carry: Tree, rows: Array, kept: Array, *vectors: Array) -> Tree:
            rows = matrices.keep_rows(rows - self.origin[None], kept) * (1 / self.scale)
            return step(carry, rows, *vectors)

        return scan_rows(on_block, carry, self.points.values, self.points.kept, *vectors)

    def matvec(self, x: Array) -> Array:
        if self.directly:
            return self._scan(lambda _, rows: (None, row_sums(rows * x[None])), None)[1]
        before, after = self._factors()
        products = matvec(self.shifted, x * before) - dot(self.offset, x * before)
        return jnp.where(self.points.kept, products * after, 0)

    def vecmat(self, weights: Array) -> Array:
        def add(total: Array, rows: Array, weights: Array) -> tuple[Array, None]:
            return total + (weights[:, None] * rows).sum(0), None

        if self.directly:
            return self._scan(add, jnp.zeros_like(self.origin), weights)[0]
        before, after = self._factors()
        weights = jnp.where(self.points.kept, weights * before, 0)
        return (vecmat(weights, self.shifted) - weights.sum() * self.offset) * after

    def _direct_squares(self) -> Array:
        return self._scan(lambda _, rows: (None, row_sums(rows**2)), None)[1]

    def _expanded(self, tolerance: Array | float, sign: int) -> tuple[Array, Array]:
        """`|shifted|^2 - 2 shifted @ offset + |offset|^2`, and whether that is too far off."""
        offset, kept = self.offset * (1 / self.scale), self.points.kept
        terms = (norm(self.shifted) * (1 / self.scale)) ** 2 + dot(offset, offset)
        errors = jnp.where(kept, FLOOR * eps(terms) * terms, 0)
        products = self._replace(offset=jnp.zeros_like(offset), directly=False).matvec(offset)
        squares = jnp.where(kept, jnp.maximum(terms - 2 * products + sign * errors, 0), 0)
        top = max_abs(squares)
        return squares, ~((errors.max() <= tolerance * top) & jnp.isfinite(top))

    def squares(self, tolerance: Array | float = ROUGH, *, upwards: bool = False) -> Array:
        """Of the rows' lengths, within `tolerance` times the largest."""
        squares, lost = self._expanded(tolerance, int(upwards))
        return when(lost, lambda _: self._direct_squares(), squares)

    def dual_radius(self, weights: Array, tolerance: Array) -> Array:
        """The root of the variance under weights on the simplex. Cancellation only lowers it."""
        squares, lost = self._expanded(tolerance, -1)
        squares, mean = when(
            lost,
            lambda _: (self._direct_squares(), self._replace(directly=True).vecmat(weights)),
            (squares, self.vecmat(weights)),
        )
        return jnp.sqrt(jnp.maximum(dot(weights, squares) - dot(mean, mean), 0))

    @staticmethod
    def extent(points: Common, origin: Array) -> Array:
        """About the size of the coordinates of `points - origin`."""
        table = Table.of(points, origin, jnp.ones((), origin.dtype))
        unit = power_of_two(max_abs(matrices.row_max_abs(points.holding(table.shifted))))
        squares, lost = table._replace(scale=unit)._expanded(ROUGH, 0)

        def directly(_: Array) -> Array:
            zero = jnp.zeros_like(unit)
            return table._scan(lambda top, rows: (jnp.maximum(top, max_abs(rows)), None), zero)[0]

        return when(lost, directly, unit * jnp.sqrt(squares.max() / len(origin)))
