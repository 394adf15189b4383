"""One set of operations for dense and sparse matrices, none of which fills a sparse one in."""

import dataclasses
from typing import TypeAlias, TypeVar, cast

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxgeom.backends.indexing import take
from jaxgeom.linalg import dense
from jaxgeom.linalg.floats import magnitude_bits, power_of_two, tiny


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Sparse:
    """Coordinate format without duplicates. Padding entries hold zero."""

    values: Array
    rows: Array
    columns: Array
    shape: tuple[int, int] = dataclasses.field(metadata={"static": True})

    @property
    def dtype(self) -> jnp.dtype:
        return self.values.dtype

    def holding(self, values: Array) -> "Sparse":
        return dataclasses.replace(self, values=values)

    def sum_by_row(self, terms: Array) -> Array:
        return jax.ops.segment_sum(terms, self.rows, self.shape[0], mode="promise_in_bounds")


Matrix: TypeAlias = Array | Sparse


# The same kind of matrix comes out as goes in.
Same = TypeVar("Same", bound=Matrix)


def dense_only(matrix: Matrix) -> Array:
    """For the features that refuse sparse input when they are called."""
    assert not isinstance(matrix, Sparse)
    return matrix


def _with_entries(matrix: Same, values: Array) -> Same:
    return cast(Same, matrix.holding(values) if isinstance(matrix, Sparse) else values)


def _by_entry(matrix: Matrix, per_row: Array) -> Array:
    return _at(per_row, matrix.rows) if isinstance(matrix, Sparse) else per_row[:, None]


def _at(vector: Array, indices: Array) -> Array:
    return vector.at[indices].get(mode="promise_in_bounds", wrap_negative_indices=False)


def matvec(matrix: Matrix, vector: Array) -> Array:
    if isinstance(matrix, Sparse):
        return matrix.sum_by_row(matrix.values * _at(vector, matrix.columns))
    return dense.matvec(matrix, vector)


def vecmat(vector: Array, matrix: Matrix) -> Array:
    if isinstance(matrix, Sparse):
        terms = matrix.values * _at(vector, matrix.rows)
        return jax.ops.segment_sum(terms, matrix.columns, matrix.shape[1], mode="promise_in_bounds")
    return dense.vecmat(vector, matrix)


def take_rows(matrix: Matrix, ids: Array) -> Array:
    """A few rows as a dense array. An id of -1 gives an arbitrary row."""
    if not isinstance(matrix, Sparse):
        return take(matrix, ids)
    ids, count = jnp.maximum(ids, 0), len(ids)
    slots = jnp.full(matrix.shape[0], count, jnp.int32).at[ids].set(lax.iota(jnp.int32, count))
    rows = jnp.zeros((count, matrix.shape[1]), matrix.dtype)
    rows = rows.at[_at(slots, matrix.rows), matrix.columns].add(matrix.values, mode="drop")
    return rows[slots[ids]]


def entries(matrix: Matrix) -> Array:
    return matrix.values if isinstance(matrix, Sparse) else matrix


def scaled(matrix: Same, factor: Array | float) -> Same:
    return _with_entries(matrix, entries(matrix) * factor)


def squared(matrix: Same) -> Same:
    return _with_entries(matrix, entries(matrix) ** 2)


def magnitudes(matrix: Same) -> Same:
    return _with_entries(matrix, jnp.abs(entries(matrix)))


def row_squares(matrix: Matrix) -> Array:
    if isinstance(matrix, Sparse):
        return matrix.sum_by_row(matrix.values**2)
    return dense.row_sums(matrix**2)


def row_max_abs(matrix: Matrix) -> Array:
    """NaN for a row that holds one. Not differentiable."""
    if not isinstance(matrix, Sparse):
        return dense.row_max_abs(matrix)
    patterns = magnitude_bits(lax.stop_gradient(matrix.values))
    largest = jnp.zeros(matrix.shape[0], patterns.dtype).at[matrix.rows].max(patterns)
    return lax.bitcast_convert_type(largest, matrix.dtype)


def scale_rows(matrix: Same, factors: Array) -> Same:
    return _with_entries(matrix, entries(matrix) * _by_entry(matrix, factors))


def keep_rows(matrix: Same, keep: Array) -> Same:
    """Zeroes the other rows, whatever they hold."""
    return _with_entries(matrix, jnp.where(_by_entry(matrix, keep), entries(matrix), 0))


def unit_rows(
    matrix: Same, targets: Array, sizes: Array | None = None
) -> tuple[Same, Array, Array]:
    """Divides rows and targets by the rows' norms. Zero rows, which it marks, get zero targets.

    `sizes` saves a pass if the caller has `row_max_abs` already.
    """
    sizes = row_max_abs(matrix) if sizes is None else sizes
    zero = ~(sizes >= tiny(sizes))
    first = 1 / power_of_two(sizes)
    matrix = scale_rows(matrix, first)
    second = jnp.where(zero, 0, jnp.sqrt(1 / jnp.where(zero, 1, row_squares(matrix))))
    return scale_rows(matrix, second), jnp.where(zero, 0, targets) * second * first, zero
