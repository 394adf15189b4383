"""The step of Algorithm 1, for a block of coordinates, on the saddle-point problem

    max_x min_y  y @ (A x + b) + mu * sum(y log y) - pull / 2 * |x|^2.

With blocks of one coordinate, `mu = d lambda` and `pull = d gamma`, this is the paper's problem
(2.1) times d, and the step is the paper's.

Source: Allen-Zhu, Liao and Yuan, "Optimization Algorithms for Faster Computational Geometry".
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxgeom.backends.indexing import pick
from jaxgeom.linalg.dense import matvec, vecmat
from jaxgeom.solvers.first_order import hadamard
from jaxgeom.solvers.first_order.simplex import normalised, uniform

# Narrower blocks spend their time on the exponentials, which every step pays in full.
BLOCK_WIDTH = 128


class Iterate(NamedTuple):
    x: Array  # (blocks, width)
    values: Array  # A x + b, carried along so that a step reads one block of A
    log_y: Array
    y: Array
    previous_y: Array


class Parameters(NamedTuple):
    mu: Array
    pull: Array
    tau: Array
    sigma: Array
    theta: Array


def parameters(mu: Array, pull: Array, q: Array, blocks: int) -> Parameters:
    """Line 2 of Algorithm 1, where no row has a norm above `q / sqrt(blocks)` in any block."""
    ratio = jnp.sqrt(pull / mu)
    step = math.sqrt(blocks) / (2 * q)
    theta = 1 - 1 / (blocks + q * jnp.sqrt(blocks / (mu * pull)))
    return Parameters(mu, pull, step * ratio, step / ratio, theta)


def by_columns(rows: Array, width: int) -> Array:
    """`(blocks, width, m)`: each block of columns is contiguous."""
    return rows.T.reshape(-1, width, len(rows))


def start(columns: Array, b: Array) -> Iterate:
    """The origin, and equal weights on the rows whose `b` is not +inf."""
    log_y, y = uniform(b < np.inf, b.dtype)
    return Iterate(jnp.zeros(columns.shape[:2], b.dtype), b, log_y, y, y)


def step(old: Iterate, columns: Array, p: Parameters, key: Array, t: Array) -> Iterate:
    """Step `t`, which takes the block `randint(fold_in(key, t))`."""
    blocks, block = len(columns), jnp.int32(0)
    if blocks > 1:
        block = jax.random.randint(jax.random.fold_in(key, t), (), 0, blocks, jnp.int32)
    part, before = pick(columns, block), pick(old.x, block)
    gradient = matvec(part, old.y + p.theta * (old.y - old.previous_y))
    after = (before + p.sigma * gradient) / (p.sigma * p.pull + 1)
    change = vecmat(after - before, part)
    ahead = old.values + blocks * change
    log_y, y = normalised((old.log_y / p.tau - ahead / blocks) / (p.mu / blocks + 1 / p.tau))
    # Under `vmap`, an indexed write would be a serial loop over the batch on a TPU.
    x = jnp.where(lax.iota(jnp.int32, blocks)[:, None] == block, after[None], old.x)
    return Iterate(x, old.values + change, log_y, y, old.y)


def stepper(columns: Array, p: Parameters, key: Array) -> Callable[[Array, Iterate], Iterate]:
    """`step` in the form that the counted loops take."""
    return lambda t, iterate: step(iterate, columns, p, key, t)


class Blocks(NamedTuple):
    """Rotated rows, laid out for `step`."""

    columns: Array
    q: Array
    rotation: hadamard.Rotation

    def point(self, x: Array) -> Array:
        """An iterate in the coordinates before rotation."""
        return self.rotation.undo(x.reshape(-1))


def blocks_of(rows: Array, key: Array, width: int = BLOCK_WIDTH) -> Blocks:
    rotated, _, rotation = hadamard.rotate(rows, key)
    columns = by_columns(rotated, min(rotated.shape[1], width))
    q = jnp.sqrt(len(columns) * (columns**2).sum(1).max())
    return Blocks(columns, jnp.where(q > 0, q, 1), rotation)
