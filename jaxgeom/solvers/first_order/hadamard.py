"""The Walsh-Hadamard transform, and the random rotation of Lemma 2.1."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxgeom.linalg.dense import matmul, max_abs
from jaxgeom.linalg.matrices import row_squares

_MAX_DRAWS = 64
# A butterfly this wide is one matrix product that fills a TPU's tiles, and two of them serve
# 16,384 dimensions, so the transform needs no loop.
_RADIX = 128


def padded_dimension(dim: int) -> int:
    return 1 << (dim - 1).bit_length()


def _matrix(size: int, like: Array) -> Array:
    """Sylvester's matrix: an entry is -1 if its row and column share an odd number of bits."""
    index = lax.iota(jnp.int32, size)
    return (1 - 2 * (lax.population_count(index[:, None] & index[None]) & 1)).astype(like.dtype)


@jax.jit
def transform(x: Array) -> Array:
    """The orthonormal transform along the last axis, whose length is a power of two."""
    dim = remaining = x.shape[-1]
    # Each stage transforms the lowest digit of the index and makes it the highest, so after the
    # last stage the entries are in natural order.
    while remaining > 1:
        radix = min(remaining, _RADIX)
        digits = matmul(x.reshape(*x.shape[:-1], dim // radix, radix), _matrix(radix, x))
        x, remaining = digits.swapaxes(-1, -2).reshape(x.shape), remaining // radix
    return x / math.sqrt(dim)


class Rotation(NamedTuple):
    """Padding with zeros, a flip of signs, then the transform."""

    signs: Array  # of the coordinates before padding

    def apply(self, x: Array) -> Array:
        dim = len(self.signs)
        widths = [(0, 0)] * (x.ndim - 1) + [(0, padded_dimension(dim) - dim)]
        return transform(jnp.pad(x * jnp.broadcast_to(self.signs, x.shape), widths))

    def undo(self, x: Array) -> Array:
        x = transform(x)[..., : len(self.signs)]
        return x * jnp.broadcast_to(self.signs, x.shape)


def rotate(rows: Array, key: Array) -> tuple[Array, Array, Rotation]:
    """The rotated rows, `q = sqrt(d) max |entry|`, and the rotation."""
    count, dim = len(rows), padded_dimension(rows.shape[1])
    # By Hoeffding's inequality and a union bound, a draw passes with probability 0.95.
    allowed = math.sqrt(2 * math.log(40 * count * dim)) * jnp.sqrt(row_squares(rows).max())

    def draw(state: tuple[Array, Array, Array, Rotation]) -> tuple[Array, Array, Array, Rotation]:
        draws = state[0]
        signs = jax.random.rademacher(jax.random.fold_in(key, draws), rows.shape[1:], rows.dtype)
        rotated = Rotation(signs).apply(rows)
        return draws + 1, rotated, math.sqrt(dim) * max_abs(rotated), Rotation(signs)

    def failed(state: tuple[Array, Array, Array, Rotation]) -> Array:
        return (state[0] == 0) | ((state[2] > allowed) & (state[0] < _MAX_DRAWS))

    blank = jnp.zeros((count, dim), rows.dtype), jnp.zeros((), rows.dtype)
    start = jnp.int32(0), *blank, Rotation(jnp.ones(rows.shape[1], rows.dtype))
    return lax.while_loop(failed, draw, start)[1:]
