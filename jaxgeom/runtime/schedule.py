"""The order in which a batch is solved: in turn on a CPU, in lockstep on an accelerator.

A CPU goes in lockstep too where `methods.py` finds that quicker. The arguments have one
leading axis, which is 1 long in an array that all problems share.
"""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Jaxpr, jaxprs_in_params

from jaxgeom.backends.contexts import LOCKSTEP, in_lockstep
from jaxgeom.backends.indexing import pick
from jaxgeom.backends.loops import fori_loop
from jaxgeom.backends.native_loops import widest_native_batch, with_native_loops
from jaxgeom.backends.xla_cpu import as_one_kernel
from jaxgeom.shapes import Tree

# An accelerator takes as many problems at once as keep its largest array within this size.
_CHUNK_ELEMENTS = 2**26
# A CPU gains little from more at once, and they all wait for the slowest.
_CPU_CHUNK = 64

Solve = Callable[[Tree], Tree]


def is_shared(leaf: Array) -> bool:
    return leaf.shape[0] == 1


def batch_length(args: Tree) -> Tree:
    return next((leaf.shape[0] for leaf in jax.tree.leaves(args) if not is_shared(leaf)), 1)


def _gathered(args: Tree, gather: Callable[[Array], Array]) -> Tree:
    return jax.tree.map(lambda x: x.reshape(x.shape[1:]) if is_shared(x) else gather(x), args)


def _problem(args: Tree, index: Array) -> Tree:
    return _gathered(args, lambda leaf: pick(leaf, index))


def _in_turn(solve: Solve, args: Tree, batch_range: Array | None) -> Tree:
    def one(index: Array) -> Tree:
        if batch_range is None:
            return solve(_problem(args, index))
        (first, stop), shapes = batch_range[0], jax.eval_shape(solve, _problem(args, index))
        return lax.cond(
            (first <= index) & (index < stop),
            lambda: solve(_problem(args, index)),
            lambda: jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes),
        )

    return lax.map(one, lax.iota("int32", batch_length(args)))


def _largest_array(program: Jaxpr, count: int) -> int:
    """Among those that it makes for each of `count` problems, and so not from shared data alone."""
    sizes = []
    for equation in program.eqns:
        shapes = (v.aval.shape for v in equation.outvars)  # type: ignore[attr-defined]
        sizes += [math.prod(shape) // count for shape in shapes if count in shape]
        sizes += [_largest_array(inner, count) for inner in jaxprs_in_params(equation.params)]
    return max([1, *sizes])


def _together(solve: Solve, args: Tree, gather: Callable[[Array], Array], width: Tree) -> Tree:
    axes = jax.tree.map(lambda leaf: None if is_shared(leaf) else 0, args)
    return jax.vmap(solve, (axes,), axis_size=width)(_gathered(args, gather))


def _in_lockstep(solve: Solve, args: Tree, batch_range: Array | None) -> Tree:
    def whole(args: Tree) -> Tree:
        return _together(solve, args, lambda leaf: leaf, count)

    count = batch_length(args)
    if not isinstance(count, int):  # a symbolic size cannot be planned for
        return whole(args)
    widest = max(1, _CHUNK_ELEMENTS // _largest_array(jax.make_jaxpr(whole)(args).jaxpr, count))
    on_cpu = LOCKSTEP.value == "cpu"
    widest = min(widest, _CPU_CHUNK) if on_cpu else widest
    if count <= widest:
        return whole(args)

    def chunk(first: Array, width: int) -> Tree:
        return _together(
            solve, args, lambda leaf: lax.dynamic_slice_in_dim(leaf, first, width), width
        )

    return _in_chunks(chunk, count, widest, batch_range if on_cpu else None)


def _in_chunks(
    chunk: Callable[[Array, int], Tree], count: int, widest: int, batch_range: Array | None
) -> Tree:
    """Joins the results of `chunk(first, width)`. Chunks outside `batch_range` give zeros."""
    chunks = -(-count // widest)
    width = -(-count // chunks)

    # JAX moves a slice that would overrun back inside, so one program serves the last chunk too.
    def fill(number: Array, results: Tree) -> Tree:
        def place(old: Array, new: Array) -> Array:
            return lax.dynamic_update_slice_in_dim(old, new, number * width, 0)

        return jax.tree.map(place, results, chunk(number * width, width))

    shapes = jax.eval_shape(lambda first: chunk(first, width), 0)
    blank = jax.tree.map(lambda x: jnp.zeros((count, *x.shape[1:]), x.dtype), shapes)
    if batch_range is None:
        return fori_loop(0, chunks, fill, blank)
    first, stop = batch_range[0]
    return fori_loop(first // width, -(-stop // width), fill, blank)


def map_problems(solve: Solve, args: Tree, batch_range: Array | None) -> Tree:
    """Stacks `solve` over the batch. A CPU may give zeros outside `batch_range`."""
    if batch_length(args) != 1:
        return (_in_lockstep if in_lockstep() else _in_turn)(solve, args, batch_range)
    result = as_one_kernel(solve, _gathered(args, lambda leaf: leaf))
    return jax.tree.map(lambda leaf: leaf[None], result)


def map_natively(solve: Solve, args: Tree, batch_range: Array | None) -> Tree:
    """`map_problems` for one CPU, with its loops compiled to native functions where they can be."""
    run = functools.partial(with_native_loops, functools.partial(map_problems, solve))
    count, widest = batch_length(args), widest_native_batch(args)
    if widest is None or not isinstance(count, int) or count <= widest:
        return run(args, batch_range)

    def chunk(first: Array, width: int) -> Tree:
        def part(leaf: Array) -> Array:
            return leaf if is_shared(leaf) else lax.dynamic_slice_in_dim(leaf, first, width)

        within = None if batch_range is None else batch_range - jnp.minimum(first, count - width)
        return run(jax.tree.map(part, args), within)

    return _in_chunks(chunk, count, widest, batch_range)
