"""The workarounds for XLA's CPU compiler. Each gives what the plain `jnp` form would.

They are for jaxlib 0.10 to 0.12, the releases that were measured. Those that would harm another
device act only while `ONE_CPU` is set.
"""

import functools
import os
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from jaxgeom.backends.contexts import ONE_CPU, in_lockstep
from jaxgeom.backends.indexing import pick, put, scatter
from jaxgeom.backends.loops import fori_loop, when
from jaxgeom.shapes import Tree

# XLA hands a floating-point reduction of this many elements to a library.
LONG_VECTOR = 4096
# A matrix of this many elements stays in the processor's cache.
CACHED_ELEMENTS = 2**18
_NEAREST_ELEMENTS = 2**13  # and of this many, about in its first level
_SMALL_ELEMENTS = 2**14  # up to here, dispatching the operations costs as much as they do
# Long reductions first combine this many slabs, elementwise, which XLA vectorises and fuses.
FOLD = 8

# Sums this short are written out, so that they fuse with the operations around them.
_SHORT = 4
# LLVM unrolls a loop over a short row without vectorising it, unless it has whole groups of this.
_GROUP = 16
# XLA splits a longer reduction into windows, which it reads with a stride.
_WINDOW = 32
# A long vector is folded in runs of this length, once it has many of them.
_RUN = 256
_LONG = 8 * FOLD * _RUN
# A batch of this many problems repays LLVM's full optimisation.
_LARGE_BATCH = 1024
_LEVEL = "xla_backend_optimization_level"

Arrays = TypeVar("Arrays")
Terms = Callable[[slice], Array]


def optimisation_level(problems: int) -> int | None:
    """LLVM's level for an outermost CPU call of the exact method, or None to leave it.

    The higher levels take up to twice as long over its kernels and gain a fifth at most,
    which only a large batch repays. A level that the user has set is kept.
    """
    return None if problems >= _LARGE_BATCH or _LEVEL in os.environ.get("XLA_FLAGS", "") else 1


def compiler_options(level: int | None) -> dict[str, int] | None:
    return None if level is None else {_LEVEL: level}


def as_one_kernel(function: Callable[[Tree], Tree], args: Tree) -> Tree:
    """`function(args)`, which is jitted, inside a loop of one turn if the arrays are small.

    XLA compiles a small loop as a whole. Outside one it dispatches each operation, to any thread.
    """
    if not ONE_CPU.value or any(leaf.size > _SMALL_ELEMENTS for leaf in jax.tree.leaves(args)):
        return function(args)
    blank = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), jax.eval_shape(function, args))
    return when(lax.optimization_barrier(jnp.bool_(True)), lambda _: function(args), blank)


def matmul(left: Array, right: Array) -> Array:
    """With all the digits of the dtype, which a GPU or TPU would shorten in float32.

    On jaxlib 0.12.2, "highest" makes a CPU's product with a vector ten times slower. No device
    shortens float64, and a CPU is as exact and stays fast if the float32 algorithm is named.
    """
    if left.dtype == right.dtype == np.float64:
        return jnp.matmul(left, right, precision="default")
    named = ONE_CPU.value and left.dtype == right.dtype == np.float32
    return jnp.matmul(left, right, precision="F32_F32_F32" if named else "highest")


def is_short(vector: Array) -> bool:
    return 0 < len(vector) <= _SHORT


def has_short_rows(matrix: Array) -> bool:
    """Whether LLVM leaves a loop along a row scalar, so that columns are faster to work on."""
    return matrix.shape[1] <= _GROUP


def is_faster_by_columns(matrix: Array) -> bool:
    """Whether a few passes over it repay a transposed copy."""
    count, dim = matrix.shape
    return (
        ONE_CPU.value and _SHORT < dim <= min(2 * _GROUP, count) and matrix.size <= CACHED_ELEMENTS
    )


def is_faster_in_float32(entries: Array) -> bool:
    """Whether a loop of products with this matrix would mostly wait for memory.

    In few dimensions there are too few pivots to repay the copy.
    """
    large = entries.size > _NEAREST_ELEMENTS and min(entries.shape) >= _GROUP
    return ONE_CPU.value and entries.dtype == np.float64 and large


def stored(arrays: Arrays) -> Arrays:
    """The same numbers, computed once.

    XLA:CPU repeats cheap work in each operation that reads it, even across a barrier. But it must
    store the operands of a loop, and this one never runs.
    """
    if not ONE_CPU.value:
        return arrays
    never = lax.optimization_barrier(jnp.bool_(False))
    return when(never, lambda arrays: jax.tree.map(jnp.zeros_like, arrays), arrays)


def written_out(matrix: Array, vector: Array, axis: int) -> Array:
    """The product of `vector` with that axis of `matrix`, term by term, so that it fuses."""
    terms = (lax.index_in_dim(matrix, i, axis, False) * vector[i] for i in range(len(vector)))
    return functools.reduce(lax.add, terms)


def _folded(terms: Terms, dim: int, combine: Callable[[Array, Array], Array]) -> list[Array]:
    """The matrix of `terms` as one or two narrower ones, whose slabs of columns are combined.

    So a large matrix is never stored, which is several times faster than XLA's own reduction.
    """
    width = _GROUP * -(-dim // (_GROUP * FOLD)) if dim >= 2 * _GROUP else max(dim // FOLD, 1)
    whole = dim - dim % width
    slabs = (terms(slice(first, first + width)) for first in range(0, whole, width))
    rest = [terms(slice(whole, dim))] if whole < dim else []
    return [functools.reduce(combine, slabs), *rest]


def sum_over_columns(terms: Terms, count: int, dim: int) -> Array:
    """The row sums of a matrix of this shape, of which `terms` makes any slice of columns."""
    if in_lockstep():
        return terms(slice(None)).sum(1)

    def total(matrix: Array) -> Array:
        ones = jnp.ones_like(matrix[0])
        if is_short(ones):
            return written_out(matrix, ones, 1)
        return matmul(matrix, ones)

    parts = _folded(terms, dim, lax.add) if count * dim > CACHED_ELEMENTS else [terms(slice(None))]
    return functools.reduce(lax.add, map(total, parts))


def max_over_columns(terms: Terms, count: int, dim: int) -> Array:
    """The same for the row maxima."""
    whole = in_lockstep() or (count * dim <= CACHED_ELEMENTS and dim < 2 * _GROUP)
    parts = [terms(slice(None))] if whole else _folded(terms, dim, lax.max)
    return functools.reduce(lax.max, (part.max(1) for part in parts))


def squares_of_product(left: Array, right: Array) -> Array:
    """The squared norm of each column of `left @ right`.

    A product of two matrices would keep a small problem's loops from being compiled as a whole.
    """
    if not ONE_CPU.value or right.size > _SMALL_ELEMENTS:
        return (matmul(left, right) ** 2).sum(0)

    def add(row: Array, total: Array) -> Array:
        return total + matmul(pick(left, row), right) ** 2

    return fori_loop(0, len(left), add, jnp.zeros_like(right[0]))


def countdown(length: int, dtype: DTypeLike) -> Array:
    """From `length - 1` to 0. XLA:CPU loads a table faster than it builds vectors of an iota."""
    if not ONE_CPU.value or length >= LONG_VECTOR:
        return length - 1 - lax.iota(dtype, length)
    return jnp.asarray(np.arange(length)[::-1], dtype)


def largest(keys: Array) -> Array:
    """The maximum of a vector of integers.

    Inside a loop XLA vectorises a maximum over rows, but not one along a vector.
    """
    if not ONE_CPU.value:
        return keys.max()
    if len(keys) > _LONG:
        # Whole runs fuse with whatever makes the keys, which padding would prevent.
        whole = len(keys) - len(keys) % (FOLD * _RUN)
        runs = keys[:whole].reshape(-1, FOLD, _RUN)
        top = functools.reduce(lax.max, (runs[:, row] for row in range(FOLD))).max(0)
        keys = jnp.concatenate([top, keys[whole:]])
    while len(keys) > _WINDOW:
        keys = jnp.pad(keys, (0, -len(keys) % FOLD), constant_values=np.iinfo(keys.dtype).min)
        keys = stored(keys.reshape(FOLD, -1).max(0))
    return keys.max()


def pick_before_update(matrix: Array, index: Array) -> Array:
    """`pick` from a matrix that is then updated in place.

    XLA:CPU would move the read into the update, and copy the whole matrix for it. It cannot move
    a read out of a loop.
    """
    if has_short_rows(matrix) or not ONE_CPU.value:
        return pick(matrix, index)
    return when(index >= 0, lambda _: pick(matrix, index), jnp.zeros_like(matrix[0]))


def spread(ids: Array | None, values: Array, length: int) -> Array:
    """`scatter` as a loop, which XLA can compile into the loop around it."""
    if ids is None or length >= LONG_VECTOR or not ONE_CPU.value:
        return scatter(ids, values, length)
    ids, dense = jnp.maximum(ids, 0), jnp.zeros(length, values.dtype)

    def add(slot: Array, dense: Array) -> Array:
        index = pick(ids, slot)
        return put(dense, index, pick(dense, index) + pick(values, slot))

    return fori_loop(0, len(ids), add, dense)
