"""Algorithm 3 made practical: blocks of coordinates, and a smoothing that follows the gap.

It takes steps of Algorithm 1 on

    max_x min_y  y @ (points @ x - halves) + mu * sum(y log y) - |x|^2 / 2,

where `x` is a centre and `y` are weights that prove a bound.

Source: Allen-Zhu, Liao and Yuan, "Optimization Algorithms for Faster Computational Geometry".
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxgeom.inputs.options import Options
from jaxgeom.linalg.floats import tiny
from jaxgeom.linalg.matrices import dense_only
from jaxgeom.problems.enclosing.first_order import Record, dual_of, first_record
from jaxgeom.problems.enclosing.normalise import Frame, kept, local
from jaxgeom.solvers.first_order import saddle
from jaxgeom.solvers.first_order.blocks import counted_block
from jaxgeom.solvers.verdict import Solution

# A block of steps reads each column this often. The smoothing changes only between blocks.
_PASSES = 8
# At its optimum the smoothed problem leaves a gap of a few mu, so mu is this fraction of the gap.
_SMOOTHING_FRACTION = 1 / 32


class _State(NamedTuple):
    iterate: saddle.Iterate
    record: Record
    mu: Array
    steps: Array


def solve(frame: Frame, options: Options) -> Solution:
    points = local(frame.cloud, frame.origin, frame.scale)
    dual = dual_of(points, kept(frame.cloud))
    assert options.key is not None
    rotation_key, key = jax.random.split(options.key)
    blocks = saddle.blocks_of(dense_only(points), rotation_key)
    count = len(blocks.columns)
    iterate = saddle.start(blocks.columns, jnp.where(dual.mask, -dual.halves, np.inf))

    def block(s: _State) -> _State:
        p = saddle.parameters(s.mu, jnp.ones_like(s.mu), blocks.q, count)
        step = saddle.stepper(blocks.columns, p, key)
        steps, iterate = counted_block(step, s.steps, s.iterate, options.max_steps, _PASSES * count)
        center = blocks.point(iterate.x)
        gradient = dual.gradient(center)
        record = s.record.with_center(center, gradient)
        record = record.with_weights(iterate.y, dual.variance(iterate.y, dual.mean(iterate.y)))
        mu = jnp.clip(_SMOOTHING_FRACTION * (record.upper - record.lower), tiny(s.mu), s.mu)
        return _State(iterate._replace(values=gradient), record, mu, steps)

    def going(s: _State) -> Array:
        return s.record.open(options.rtol) & (s.steps < options.max_steps) & ~frame.invalid

    record = first_record(dual, iterate.y)
    start = _State(iterate, record, _SMOOTHING_FRACTION * record.upper, jnp.int32(0))
    end = lax.while_loop(going, block, start)
    return end.record.solution(end.steps)
