"""Algorithm 2 made practical: blocks of coordinates, and restarts from a moving anchor.

The paper's pull towards the origin needs the aspect ratio to be small enough. A pull towards the
last centre leaves no bias, so its strength only affects the speed.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxgeom.arrays.options import Options
from jaxgeom.inscribed import first_order
from jaxgeom.inscribed.normalise import Faces, slacks
from jaxgeom.numerics import saddle
from jaxgeom.numerics.active_set import Solution
from jaxgeom.numerics.linalg import norm


class _Memory(NamedTuple):
    iterate: saddle.Iterate
    # The distance still to go, over sqrt(mu): it shrinks with the smoothing, but more slowly.
    reach: Array


def solve(faces: Faces, options: Options) -> Solution:
    rotation_key, key = jax.random.split(options.key)
    blocks = saddle.blocks_of(-faces.normals, rotation_key)
    count = len(blocks.columns)

    def advance(m: _Memory, mu: Array, t: Array, allowed: Array) -> tuple[Any, Array, Array, Array]:
        # In units of mu, so that squares of lengths cannot overflow.
        ratio = jnp.clip(m.reach / jnp.sqrt(mu), 4, 1e4)
        p = saddle.parameters(jnp.ones_like(mu), ratio**-2, blocks.q, count)
        steps = jnp.minimum(jnp.ceil(1 / (1 - p.theta)).astype(jnp.int32), allowed)
        scaled = m.iterate._replace(x=0 * m.iterate.x, values=m.iterate.values / mu)
        new = saddle.run(scaled, blocks.columns, p, scaled.x, jax.random.fold_in(key, t), steps)
        moved = m.iterate.x + mu * new.x
        x = blocks.point(moved)
        travelled = jnp.clip(4 * norm(new.x.reshape(-1)), ratio / 2, 16 * ratio)
        reach = jnp.sqrt(mu) * jnp.sqrt(ratio * travelled)
        return _Memory(new._replace(x=moved, values=slacks(faces, x)), reach), x, new.y, steps

    reach = 16 * jnp.sqrt(first_order.first_smoothing(faces))
    memory = _Memory(saddle.start(blocks.columns, faces.offsets), reach)
    return first_order.solve(faces, options, advance, memory)
