"""Algorithm 2 made practical: blocks of coordinates, and restarts from a moving anchor.

A run takes steps of Algorithm 1 on

    max_x min_y  y @ slack(x) + mu * sum(y log y) - pull / 2 * |x - anchor|^2

until they have shrunk the error by about e, and its end is the next anchor. The paper's pull
towards the origin needs the aspect ratio to be small enough. A pull towards the last centre
leaves no bias, so its strength only affects the speed.

Source: Allen-Zhu, Liao and Yuan, "Optimization Algorithms for Faster Computational Geometry".
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxgeom.backends.loops import choose, when
from jaxgeom.inputs.options import Options
from jaxgeom.linalg import matrices
from jaxgeom.linalg.dense import norm
from jaxgeom.linalg.matrices import dense_only
from jaxgeom.problems.inscribed import dual_feasibility, first_order
from jaxgeom.problems.inscribed.first_order import Estimate, Search
from jaxgeom.problems.polyhedra.normalise import Faces, slacks
from jaxgeom.solvers.first_order import metrics, saddle
from jaxgeom.solvers.first_order.blocks import BLOCK_STEPS, counted_block, run_block
from jaxgeom.solvers.verdict import Solution

# The distance that a run may go, in units of mu: at first, and at least and at most.
_FIRST_RATIO, _RATIOS = 16, (4, 1e4)


class _Run(NamedTuple):
    anchor: Array
    # Measured from the anchor in units of mu, so that squares of lengths cannot overflow.
    iterate: saddle.Iterate
    mu: Array
    # The distance still to go, over sqrt(mu): it shrinks with the smoothing, but more slowly.
    remaining: Array
    steps: Array

    @property
    def ratio(self) -> Array:
        return jnp.clip(self.remaining / jnp.sqrt(self.mu), *_RATIOS)

    @property
    def x(self) -> Array:
        return self.anchor + self.mu * self.iterate.x


def _next_run(run: _Run, mu: Array) -> _Run:
    """Its `remaining` moves towards a few times the distance that this run went."""
    travelled = jnp.clip(4 * norm(run.iterate.x.reshape(-1)), run.ratio / 2, 16 * run.ratio)
    remaining = jnp.sqrt(run.mu) * jnp.sqrt(run.ratio * travelled)
    values = run.iterate.values * (run.mu / mu)
    iterate = run.iterate._replace(x=jnp.zeros_like(run.anchor), values=values)
    return _Run(run.x, iterate, mu, remaining, jnp.int32(0))


def _projection_block(faces: Faces, search: Search) -> Search:
    if metrics.can_whiten(faces.normals):
        metric = metrics.whitening(faces.normals, search.projection.weights)
    else:
        metric = dual_feasibility.diagonal_metric(faces, search.projection)

    def step(s: Search) -> Search:
        gradient = matrices.vecmat(s.projection.weights, faces.normals)
        aimed = dual_feasibility.aim(s.projection, gradient, metrics.times(metric, gradient))
        moved = dual_feasibility.move(
            faces, aimed, gradient, matrices.matvec(faces.normals, aimed.direction)
        )
        return s._replace(projection=moved, steps=s.steps + 1)

    return run_block(lambda s: s.going, step, search, BLOCK_STEPS)


def solve(faces: Faces, options: Options) -> Solution:
    assert options.key is not None
    rotation_key, key = jax.random.split(options.key)
    blocks = saddle.blocks_of(-dense_only(faces.normals), rotation_key)
    count = len(blocks.columns)
    length = BLOCK_STEPS * count  # a step reads one block of columns, and the check reads all

    def parameters(run: _Run) -> saddle.Parameters:
        return saddle.parameters(jnp.ones_like(run.mu), run.ratio**-2, blocks.q, count)

    def ascend(run: _Run, search: Search) -> tuple[_Run, Search]:
        # A run lasts the whole number of blocks that is nearest to 1 / (1 - theta) steps.
        age = (run.steps + length // 2).astype(run.mu.dtype)
        over = (run.steps > 0) & (age * (1 - parameters(run).theta) >= 1)
        run = choose(over | (search.mu != run.mu), _next_run(run, search.mu), run)
        step = saddle.stepper(blocks.columns, parameters(run), key)
        steps, iterate = counted_block(step, search.steps, run.iterate, search.deadline, length)
        run = run._replace(iterate=iterate, steps=run.steps + steps - search.steps)
        return run, search._replace(steps=steps)

    def block(run: _Run, search: Search) -> tuple[_Run, Search, Estimate]:
        # The two kinds of step share no product, and a batch pays for each only if it has a use.
        run, search = when(search.ascending, lambda state: ascend(*state), (run, search))
        projects = search.going & ~search.ascending
        search = when(projects, lambda search: _projection_block(faces, search), search)
        x = blocks.point(run.x)
        iterate = run.iterate._replace(values=slacks(faces, x) / run.mu)
        return run._replace(iterate=iterate), search, Estimate(x, iterate.y)

    mu = first_order.first_smoothing(faces)
    iterate = saddle.start(blocks.columns, faces.offsets / mu)
    first = _Run(iterate.x, iterate, mu, _FIRST_RATIO * jnp.sqrt(mu), jnp.int32(0))
    return first_order.solve(faces, options, block, first)
