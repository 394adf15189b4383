"""From a function of one problem to one of a broadcast batch."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_batching import custom_vmap

from jaxgeom.backends.contexts import LOCKSTEP, ONE_CPU, in_lockstep
from jaxgeom.backends.xla_cpu import CACHED_ELEMENTS
from jaxgeom.linalg.matrices import Sparse
from jaxgeom.runtime.lowering import for_the_hardware
from jaxgeom.runtime.schedule import Solve, batch_length, is_shared, map_natively, map_problems
from jaxgeom.shapes import Ranks, Shared, Tree


def _leading(leaf: Array, rank: int) -> tuple[int, ...]:
    return leaf.shape[: leaf.ndim - rank]


def _flat(leaf: Array, rank: int, batch: tuple[int, ...]) -> Array:
    """Merges the batch axes into one. An array that all problems share is not copied."""
    core = leaf.shape[leaf.ndim - rank :]
    if math.prod(_leading(leaf, rank)) == 1:
        return leaf.reshape(1, *core)
    return jnp.broadcast_to(leaf, batch + core).reshape(math.prod(batch), *core)


def over_batch(run: Callable[[Tree, int], Tree], args: Tree, ranks: Ranks) -> Tree:
    """Calls `run(args, count)` with one batch axis, `count` long or 1 where shared."""
    leaves, tree = jax.tree.flatten(args)
    ranks = leaf_ranks(args, ranks)
    batch = jnp.broadcast_shapes(*map(_leading, leaves, ranks))
    flat = [_flat(leaf, rank, batch) for leaf, rank in zip(leaves, ranks, strict=True)]
    result = run(jax.tree.unflatten(tree, flat), math.prod(batch))
    return jax.tree.map(lambda leaf: leaf.reshape(batch + leaf.shape[1:]), result)


def leaf_ranks(args: Tree, ranks: Ranks) -> list[int]:
    """The rank of each leaf of `args`, from a prefix of that tree."""

    def like(rank: int, subtree: Tree) -> Tree:
        if isinstance(subtree, Shared):
            return jax.tree.map(jnp.ndim, subtree)
        return jax.tree.map(lambda _: 1 if isinstance(subtree, Sparse) else rank, subtree)

    return jax.tree.leaves(jax.tree.map(like, ranks, args))


class Together(NamedTuple):
    """How a batch in lockstep solves its problems if they share their first array, the matrix."""

    solve: Callable[[Tree], Tree]
    least_on_cpu: int | None = None  # with this many problems, a CPU goes in lockstep too


def _schedule(solve: Solve, together: Together | None, partitioned: bool, args: Tree) -> Tree:
    """Runs once the hardware, the share of a device, and any enclosing `vmap` are known."""
    count = batch_length(args)
    if together and count != 1 and is_shared(jax.tree.leaves(args)[0]):
        if in_lockstep():
            return map_problems(together.solve, *args)
        if together.least_on_cpu and isinstance(count, int) and count >= together.least_on_cpu:
            with LOCKSTEP("cpu"):
                return map_problems(together.solve, *args)
    on_one_cpu = not (partitioned or in_lockstep())
    with ONE_CPU(on_one_cpu):
        return (map_natively if on_one_cpu else map_problems)(solve, *args)


def solve_each(
    solve: Callable[[Tree], Tree],
    args: Tree,
    ranks: Ranks,
    *,
    partitioned: bool = False,
    batch_range: Array | None = None,
    together: Together | None = None,
) -> Tree:
    """Applies `solve` to each problem of a batch. Not differentiable.

    An enclosing `vmap` only lengthens the batch, so it runs as fast as a batched call.

    Args:
      solve: a function of one problem, which closes over no traced value.
      args: a tree of arrays, whose leading axes broadcast.
      ranks: a prefix of that tree: how many trailing axes belong to one problem.
      partitioned: whether the rows of a problem are split over devices, instead of the batch.
      batch_range: the first problem that counts and the one after the last. The rest are padding.
      together: another form of `solve`, for problems that share their matrix.
    """

    def run(args: Tree, count: int) -> Tree:
        if count == 0:
            one = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), args[0])
            shapes = jax.eval_shape(solve, one)
            return jax.tree.map(lambda x: jnp.zeros((0, *x.shape), x.dtype), shapes)

        @custom_vmap
        def mapped(args: Tree) -> Tree:
            # One large problem stays where the caller put its rows.
            stays = count == 1 and any(x.size > CACHED_ELEMENTS for x in jax.tree.leaves(args))
            return for_the_hardware(scheduled, args, shard_batch=not (partitioned or stays))

        @mapped.def_vmap
        def merge(size: int, _: Tree, wider: Tree) -> tuple[Tree, Tree]:
            result = over_batch(run, wider, core_ranks)
            return result, jax.tree.map(lambda _: True, result)

        core_ranks = jax.tree.map(lambda leaf: leaf.ndim - 1, args)
        return mapped(args)

    solve = jax.jit(solve)
    together = together and together._replace(solve=jax.jit(together.solve))
    scheduled = functools.partial(_schedule, solve, together, partitioned)
    return over_batch(run, (args, batch_range), (ranks, 1))


def alone(solve: Callable[..., Tree], *args: Tree) -> Tree:
    """`solve(*args)` for one problem, in the form that suits the hardware."""
    return solve_each(lambda args: solve(*args), args, jax.tree.map(jnp.ndim, args))


def vectorize(function: Callable[..., Tree], args: tuple[Tree, ...], ranks: Ranks) -> Tree:
    """`function(*args)` for each problem by `vmap`, for differentiable functions without loops."""

    def run(args: Tree, count: int) -> Tree:
        axes = jax.tree.map(lambda leaf: None if is_shared(leaf) else 0, args)
        args = jax.tree.map(lambda leaf: leaf[0] if is_shared(leaf) else leaf, args)
        return jax.vmap(function, in_axes=axes, axis_size=count)(*args)

    return over_batch(run, args, ranks)
