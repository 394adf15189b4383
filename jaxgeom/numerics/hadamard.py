"""The Walsh-Hadamard transform, and the random rotation of Lemma 2.1."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxgeom.numerics.linalg import max_abs
from jaxgeom.numerics.matrices import row_squares

_MAX_DRAWS = 64


def padded_dimension(dim: int) -> int:
    return 1 << (dim - 1).bit_length()


@jax.jit
def transform(x: Array) -> Array:
    """The orthonormal transform along the last axis, whose length is a power of two."""
    dim = x.shape[-1]

    # Sums of neighbours go to the first half and differences to the second. Every stage has
    # this same shape, and after log2(dim) of them the entries are in natural order.
    def butterfly(_: Array, x: Array) -> Array:
        pairs = x.reshape(*x.shape[:-1], dim // 2, 2)
        even, odd = pairs[..., 0], pairs[..., 1]
        return jnp.concatenate([even + odd, even - odd], -1)

    return x if dim == 1 else lax.fori_loop(0, dim.bit_length() - 1, butterfly, x) / math.sqrt(dim)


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
