"""Barycentric coordinates in the affine hull of a few independent rows.

The rows lie in fixed *slots*. The coordinates of a point are affine functions of it, whose
*gradients* are the pseudo-inverse of the centred rows. Holding these instead of an inverse Gram
matrix avoids squaring the condition number. A free slot has a zero gradient.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxgeom.backends.contexts import in_lockstep
from jaxgeom.backends.indexing import pick, put
from jaxgeom.backends.loops import fori_loop
from jaxgeom.linalg.dense import dot, matvec, max_abs, row_sums, vecmat
from jaxgeom.linalg.floats import eps, quotient
from jaxgeom.linalg.selection import first_true

# In high dimension most slots stay free. Past this many, they are visited block by block, and
# only as far as any has been used.
_ONE_BLOCK = 64

Part = Callable[[Array], Array]
Place = Callable[[Array, Array], Array]


def _block(slots: int) -> int:
    """A power of two that cuts the slots into at most 32 blocks."""
    return max(16, 1 << (slots // 32).bit_length())


def slot_count(count: int, dim: int) -> int:
    """Room for any independent subset of `count` rows, in whole blocks."""
    most = min(count, dim + 1)
    return most if most <= _ONE_BLOCK else most + -most % _block(most + _block(most))


def _by_block(
    top: Array, slots: int, visit: Callable[[Array, Part, Place], Array], start: Array
) -> Array:
    """Folds `visit(value, part, place)` over the slots below `top`. `part` reads a block, and
    `place` writes it."""
    if slots <= _ONE_BLOCK or in_lockstep():
        return visit(start, lambda whole: whole, lambda _, new: new)
    size = _block(slots)
    while slots % size:
        size //= 2

    def step(block: Array, value: Array) -> Array:
        at = block * size
        return visit(
            value,
            lambda whole: lax.dynamic_slice_in_dim(whole, at, size, allow_negative_indices=False),
            lambda whole, new: lax.dynamic_update_slice_in_dim(
                whole, new, at, 0, allow_negative_indices=False
            ),
        )

    return fori_loop(jnp.int32(0), (top + size - 1) // size, step, start)


def times(top: Array, matrix: Array, vector: Array) -> Array:
    """`matrix @ vector`, for the rows or their gradients."""

    def visit(result: Array, part: Part, place: Place) -> Array:
        return place(result, matvec(part(matrix), vector))

    return _by_block(top, len(matrix), visit, jnp.zeros(len(matrix), matrix.dtype))


def combine(top: Array, coefficients: Array, matrix: Array) -> Array:
    """`coefficients @ matrix`, for the rows or their gradients."""

    def visit(result: Array, part: Part, _: Place) -> Array:
        return result + vecmat(part(coefficients), part(matrix))

    return _by_block(top, len(matrix), visit, jnp.zeros(matrix.shape[1], matrix.dtype))


def less_outer(top: Array, matrix: Array, left: Array, right: Array) -> Array:
    def visit(matrix: Array, part: Part, place: Place) -> Array:
        return place(matrix, part(matrix) - part(left)[:, None] * right[None])

    return _by_block(top, len(matrix), visit, matrix)


def gradients_of(rows: Array, used: Array, roundings: int = 2) -> Array:
    """Of the used rows. One within these `roundings` of the earlier ones' hull counts as unused."""
    slots, first = lax.iota(jnp.int32, len(rows)), first_true(used)
    wanted, size = used & (slots != first), jnp.sqrt(max_abs(row_sums(rows**2)))
    edges = jnp.where(wanted[:, None], rows - pick(rows, first)[None], 0)

    def add(slot: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        (gradients, basis, rank), edge, top = state, pick(edges, slot), slot + 1
        # Gram-Schmidt runs twice, as one pass leaves nearly dependent rows far from orthogonal.
        normal = fori_loop(
            0, 2, lambda _, rest: rest - combine(top, times(top, basis, rest), basis), edge
        )
        coordinates, length = times(top, gradients, edge), jnp.sqrt(dot(normal, normal))
        total = jnp.abs(coordinates).sum() + jnp.abs(1 - coordinates.sum())
        independent = (length > roundings * eps(size) * size * (1 + total)) & (rank < len(edge))
        scale = jnp.where(independent, quotient(1, length), 0)
        normal, coordinates = normal * scale, jnp.where(slots == slot, -1, coordinates)
        gradients = less_outer(top, gradients, coordinates, normal * scale)
        return gradients, put(basis, slot, normal), rank + independent.astype(jnp.int32)

    end, blank = jnp.where(wanted, slots + 1, 0).max(), jnp.zeros_like(rows)
    # An accelerator runs a loop of known length without waiting for the host.
    stop = np.int32(len(rows)) if in_lockstep() and len(rows) <= _ONE_BLOCK else end
    gradients = fori_loop(np.int32(1), stop, add, (blank, blank, jnp.int32(0)))[0]
    return jnp.where(
        (slots == first)[:, None], -vecmat(jnp.ones_like(rows[:, 0]), gradients)[None], gradients
    )
