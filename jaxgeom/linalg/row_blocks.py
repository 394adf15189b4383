"""A pass over a `Common` matrix that no single product can make.

Under `vmap`, work on each entry would copy the matrix for each problem. A block of rows at a time
needs no more memory than a problem holds anyway.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxgeom.backends.loops import scan
from jaxgeom.shapes import Tree

_LEAST_ELEMENTS = 2**15  # smaller blocks would cost a GPU more in launches than in work


def scan_rows(
    step: Callable[..., tuple[Tree, Tree]], carry: Tree, matrix: Array, *vectors: Array
) -> tuple[Tree, Tree]:
    """Calls `step(carry, block of rows, *their entries of the vectors)` for each block.

    It returns the next carry, and vectors for those rows, which are joined. The last block is
    padded with zeros.
    """
    count, dim = matrix.shape
    blocks = -(-count * dim // max(count, dim * dim, _LEAST_ELEMENTS))

    def split(array: Array) -> Array:
        widths = [(0, -count % blocks)] + [(0, 0)] * (array.ndim - 1)
        return jnp.pad(array, widths).reshape(blocks, -1, *array.shape[1:])

    carry, parts = scan(lambda c, block: step(c, *block), carry, [*map(split, (matrix, *vectors))])
    return carry, jax.tree.map(lambda part: part.reshape(-1)[:count], parts)
