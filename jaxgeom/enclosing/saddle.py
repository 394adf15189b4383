"""Algorithm 3 made practical: blocks of coordinates, and a smoothing that follows the gap."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxgeom.arrays.options import Options
from jaxgeom.enclosing.first_order import Record, first_record, local_dual
from jaxgeom.enclosing.normalise import Frame
from jaxgeom.numerics import saddle
from jaxgeom.numerics.active_set import Solution
from jaxgeom.numerics.linalg import tiny


class _State(NamedTuple):
    iterate: saddle.Iterate
    record: Record
    mu: Array
    steps: Array


def solve(frame: Frame, options: Options) -> Solution:
    dual = local_dual(frame)
    rotation_key, key = jax.random.split(options.key)
    blocks = saddle.blocks_of(dual.points, rotation_key)
    count = len(blocks.columns)
    iterate = saddle.start(blocks.columns, jnp.where(dual.mask, -dual.halves, np.inf))
    origin = iterate.x

    def epoch(s: _State) -> _State:
        steps = jnp.minimum(4 * count, options.max_steps - s.steps)
        p = saddle.parameters(s.mu, jnp.ones_like(s.mu), blocks.q, count)
        iterate = saddle.run(
            s.iterate, blocks.columns, p, origin, jax.random.fold_in(key, s.steps), steps
        )
        center = blocks.point(iterate.x)
        gradient = dual.gradient(center)
        record = s.record.with_center(center, gradient)
        record = record.with_weights(iterate.y, dual.variance(iterate.y, dual.mean(iterate.y)))
        # At its optimum the smoothed problem leaves a gap of a few mu.
        mu = jnp.clip((record.upper - record.lower) / 32, tiny(s.mu), s.mu)
        return _State(iterate._replace(values=gradient), record, mu, s.steps + steps)

    def going(s: _State) -> Array:
        return s.record.open(options.rtol) & (s.steps < options.max_steps) & ~frame.invalid

    record = first_record(dual, iterate.y)
    end = lax.while_loop(going, epoch, _State(iterate, record, record.upper / 32, jnp.int32(0)))
    return end.record.solution(end.steps)
