"""One set of operations for dense and sparse matrices, none of which fills a sparse one in."""

import dataclasses
from typing import TypeAlias, TypeVar, cast

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxgeom.backends.indexing import pick, take
from jaxgeom.backends.xla_cpu import (
    has_short_rows,
    is_faster_by_columns,
    is_faster_in_float32,
    stored,
)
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


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Columns:
    """A dense matrix that is stored transposed, so that work on short rows runs across them."""

    values: Array

    @property
    def shape(self) -> tuple[int, ...]:
        return self.values.shape[::-1]

    @property
    def dtype(self) -> jnp.dtype:
        return self.values.dtype

    def holding(self, values: Array) -> "Columns":
        return Columns(values)

    def sum_by_row(self, terms: Array) -> Array:
        return dense.vecmat(jnp.ones(len(terms), terms.dtype), terms)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Common:
    """A dense matrix that a batch has in common, in which each problem zeroes some rows.

    It zeroes them in the vectors of a product. So under `vmap` the values are not copied, and the
    batch makes one matrix product. They must be finite for that, as `finite_rows` makes them.
    """

    values: Array
    kept: Array  # (rows,)

    @staticmethod
    def of(values: Array) -> "Common":
        return Common(values, jnp.ones(len(values), bool))

    @property
    def shape(self) -> tuple[int, ...]:
        return self.values.shape

    @property
    def dtype(self) -> jnp.dtype:
        return self.values.dtype

    def holding(self, values: Array) -> "Common":
        return Common(values, self.kept)

    def sum_by_row(self, terms: Array) -> Array:
        return jnp.where(self.kept, dense.row_sums(terms), 0)

    def finite_rows(self) -> tuple["Common", Array]:
        """With zeros for the other rows, and which rows are finite."""
        finite = jnp.isfinite(dense.row_max_abs(self.values))
        return self.holding(keep_rows(self.values, finite)), finite


Matrix: TypeAlias = Array | Columns | Common | Sparse
_WRAPPED = Columns, Common, Sparse


# The same kind of matrix comes out as goes in.
Same = TypeVar("Same", bound=Matrix)


def dense_only(matrix: Matrix) -> Array:
    """For the features that refuse sparse input when they are called."""
    assert not isinstance(matrix, Sparse)
    if isinstance(matrix, Common):
        return keep_rows(matrix.values, matrix.kept)
    return matrix.values.T if isinstance(matrix, Columns) else matrix


def laid_out(matrix: Matrix) -> Matrix:
    """The caller's matrix, for several passes over it."""
    if isinstance(matrix, _WRAPPED) or not is_faster_by_columns(matrix):
        return matrix
    return Columns(stored(matrix.T))


def scannable(matrix: Matrix) -> Matrix:
    """Stored for a loop that multiplies it by many vectors, on any device."""
    short = not isinstance(matrix, _WRAPPED) and has_short_rows(matrix)
    return stored(Columns(dense_only(matrix).T) if short else matrix)


def _with_entries(matrix: Same, values: Array) -> Same:
    return cast(Same, matrix.holding(values) if isinstance(matrix, _WRAPPED) else values)


def _by_entry(matrix: Matrix, per_row: Array) -> Array:
    if isinstance(matrix, Sparse):
        return _at(per_row, matrix.rows)
    return per_row[None] if isinstance(matrix, Columns) else per_row[:, None]


def _at(vector: Array, indices: Array) -> Array:
    return vector.at[indices].get(mode="promise_in_bounds", wrap_negative_indices=False)


def matvec(matrix: Matrix, vector: Array) -> Array:
    if isinstance(matrix, Sparse):
        return matrix.sum_by_row(matrix.values * _at(vector, matrix.columns))
    if isinstance(matrix, Columns):
        return dense.vecmat(vector, matrix.values)
    if isinstance(matrix, Common):
        return jnp.where(matrix.kept, dense.matvec(matrix.values, vector), 0)
    return dense.matvec(matrix, vector)


def vecmat(vector: Array, matrix: Matrix) -> Array:
    if isinstance(matrix, Sparse):
        terms = matrix.values * _at(vector, matrix.rows)
        return jax.ops.segment_sum(terms, matrix.columns, matrix.shape[1], mode="promise_in_bounds")
    if isinstance(matrix, Columns):
        return dense.matvec(matrix.values, vector)
    if isinstance(matrix, Common):
        return dense.vecmat(jnp.where(matrix.kept, vector, 0), matrix.values)
    return dense.vecmat(vector, matrix)


def row(matrix: Matrix, index: Array) -> Array:
    return pick(dense_only(matrix), index)


def less_row(matrix: Matrix, vector: Array) -> Matrix:
    """Of a dense matrix."""
    if isinstance(matrix, Columns):
        return Columns(matrix.values - vector[:, None])
    return dense_only(matrix) - vector[None]


def take_rows(matrix: Matrix, ids: Array) -> Array:
    """A few rows as a dense array. An id of -1 gives an arbitrary row."""
    if isinstance(matrix, Common):
        return jnp.where(take(matrix.kept, ids)[..., None], take(matrix.values, ids), 0)
    if not isinstance(matrix, Sparse):
        return take(dense_only(matrix), ids)
    ids, count = jnp.maximum(ids, 0), len(ids)
    slots = jnp.full(matrix.shape[0], count, jnp.int32).at[ids].set(lax.iota(jnp.int32, count))
    rows = jnp.zeros((count, matrix.shape[1]), matrix.dtype)
    rows = rows.at[_at(slots, matrix.rows), matrix.columns].add(matrix.values, mode="drop")
    return rows[slots[ids]]


def float32_copy(matrix: Same) -> Same | None:
    """In float32, for scans that only choose a row. None if that would save no time."""
    if not is_faster_in_float32(entries(matrix)):
        return None
    return stored(_with_entries(matrix, entries(matrix).astype(jnp.float32)))


def entries(matrix: Matrix) -> Array:
    return matrix.values if isinstance(matrix, _WRAPPED) else matrix


def scaled(matrix: Same, factor: Array | float) -> Same:
    return _with_entries(matrix, entries(matrix) * factor)


def squared(matrix: Same) -> Same:
    return _with_entries(matrix, entries(matrix) ** 2)


def magnitudes(matrix: Same) -> Same:
    return _with_entries(matrix, jnp.abs(entries(matrix)))


def row_squares(matrix: Matrix) -> Array:
    if isinstance(matrix, _WRAPPED):
        return matrix.sum_by_row(matrix.values**2)
    return dense.row_sums(matrix**2)


def row_counts(matrix: Matrix) -> Array:
    """How many entries of each row are not zero."""
    if isinstance(matrix, _WRAPPED):
        return matrix.sum_by_row((matrix.values != 0).astype(matrix.dtype))
    return dense.row_sums((matrix != 0).astype(matrix.dtype))


def row_max_abs(matrix: Matrix) -> Array:
    """NaN for a row that holds one. Not differentiable."""
    if isinstance(matrix, Columns):
        return dense.max_abs(matrix.values, 0)
    if isinstance(matrix, Common):
        return jnp.where(matrix.kept, dense.row_max_abs(matrix.values), 0)
    if not isinstance(matrix, Sparse):
        return dense.row_max_abs(matrix)
    patterns = magnitude_bits(lax.stop_gradient(matrix.values))
    largest = jnp.zeros(matrix.shape[0], patterns.dtype).at[matrix.rows].max(patterns)
    return lax.bitcast_convert_type(largest, matrix.dtype)


def scale_rows(matrix: Same, factors: Array) -> Same:
    return _with_entries(matrix, entries(matrix) * _by_entry(matrix, factors))


def keep_rows(matrix: Same, keep: Array) -> Same:
    """Zeroes the other rows, whatever they hold."""
    if isinstance(matrix, Common):
        return cast(Same, Common(matrix.values, matrix.kept & keep))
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
