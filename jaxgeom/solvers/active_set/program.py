"""The linear program of `linear.py`, and the part of it that pivots work on."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgeom.backends.indexing import take
from jaxgeom.backends.xla_cpu import stored
from jaxgeom.linalg import matrices
from jaxgeom.linalg.floats import eps
from jaxgeom.linalg.matrices import Matrix


class Program(NamedTuple):
    """Maximise `t` subject to `factors * (normals @ (units * x)) + t <= offsets`.

    The scaled rows are at most 1 long. They are formed only when needed, as there may be millions.
    """

    normals: Matrix  # (m, d)
    magnitudes: Array | None  # of the normals, or None for `|normals|`
    units: Array  # (d,)
    factors: Array  # (m,)
    offsets: Array  # (m,): +inf for a row to ignore
    tolerance: Array  # the rounding in a slack at the origin

    def left_sides(self, z: Array) -> Array:
        """The left-hand sides at `z = (x, t)`."""
        return self.factors * matrices.matvec(self.normals, self.units * z[:-1]) + z[-1]

    def columns(self, matrix: Matrix, ids: Array | None) -> Array:
        """These rows of `normals` or `magnitudes`, or all: scaled, with a 1 for `t`, transposed."""
        if ids is None:
            rows, factors = matrices.dense_only(matrix), self.factors
        else:
            rows, factors = matrices.take_rows(matrix, ids), take(self.factors, ids)
        scaled = rows.T * self.units[:, None] * factors[None]
        return jnp.pad(scaled, ((0, 1), (0, 0)), constant_values=1)


class Part(NamedTuple):
    """Some rows of a program, stored to be scanned once for each pivot."""

    columns: Array  # (d + 1, rows)
    offsets: Array
    columns32: Array | None  # the columns in float32
    in_float32: Array  # whether those choose the blocking row
    tolerance: Array
    max_steps: Array

    def noise(self, z: Array) -> Array:
        """The violation at `z` that rounding explains."""
        return 2 * (self.tolerance + eps(z) * len(z) ** -0.5 * jnp.abs(z).sum())


def part_of(program: Program, ids: Array | None, in_float32: Array, max_steps: Array) -> Part:
    """The rows `ids`, with -1 for none, or all rows."""
    columns, offsets = stored(program.columns(program.normals, ids)), program.offsets
    if ids is not None:
        offsets = stored(jnp.where(ids >= 0, take(offsets, ids), np.inf))
    columns32 = matrices.float32_copy(columns)
    return Part(columns, offsets, columns32, in_float32, program.tolerance, max_steps)
