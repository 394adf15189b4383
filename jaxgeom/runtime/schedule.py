"""The order in which a batch is solved: in turn on a CPU, in lockstep on an accelerator.

The arguments have one leading axis, which is 1 long in an array that all problems share.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Jaxpr, jaxprs_in_params

from jaxgeom.backends.indexing import pick
from jaxgeom.backends.lockstep import in_lockstep
from jaxgeom.backends.loops import fori_loop
from jaxgeom.backends.xla_cpu import as_one_kernel
from jaxgeom.shapes import Tree

# An accelerator takes as many problems at once as keep its largest array within this size.
_CHUNK_ELEMENTS = 2**26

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


def _largest_array(program: Jaxpr) -> int:
    """Among those that it makes. Its input is there already, and may be shared."""
    sizes = []
    for equation in program.eqns:
        sizes += [math.prod(v.aval.shape) for v in equation.outvars]  # type: ignore[attr-defined]
        sizes += map(_largest_array, jaxprs_in_params(equation.params))
    return max(sizes, default=1)


def _widest_chunk(solve: Solve, args: Tree) -> int:
    one = jax.eval_shape(lambda args: _gathered(args, lambda leaf: leaf[0]), args)
    return max(1, _CHUNK_ELEMENTS // _largest_array(jax.make_jaxpr(solve)(one).jaxpr))


def _together(solve: Solve, args: Tree, gather: Callable[[Array], Array], width: Tree) -> Tree:
    axes = jax.tree.map(lambda leaf: None if is_shared(leaf) else 0, args)
    return jax.vmap(solve, (axes,), axis_size=width)(_gathered(args, gather))


def _in_lockstep(solve: Solve, args: Tree) -> Tree:
    count, widest = batch_length(args), _widest_chunk(solve, args)
    if not isinstance(count, int) or count <= widest:  # a symbolic size cannot be planned for
        return _together(solve, args, lambda leaf: leaf, count)
    chunks = -(-count // widest)
    width = -(-count // chunks)

    def chunk(first: Array) -> Tree:
        return _together(
            solve, args, lambda leaf: lax.dynamic_slice_in_dim(leaf, first, width), width
        )

    # JAX moves a slice that would overrun back inside, so one program serves the last chunk too.
    def fill(number: Array, results: Tree) -> Tree:
        def place(old: Array, new: Array) -> Array:
            return lax.dynamic_update_slice_in_dim(old, new, number * width, 0)

        return jax.tree.map(place, results, chunk(number * width))

    shapes = jax.eval_shape(chunk, 0)
    blank = jax.tree.map(lambda x: jnp.zeros((count, *x.shape[1:]), x.dtype), shapes)
    return fori_loop(0, chunks, fill, blank)


def map_problems(solve: Solve, args: Tree, batch_range: Array | None) -> Tree:
    """Stacks `solve` over the batch. A CPU gives zeros for problems outside `batch_range`."""
    if batch_length(args) != 1:
        return _in_lockstep(solve, args) if in_lockstep() else _in_turn(solve, args, batch_range)
    result = as_one_kernel(solve, _gathered(args, lambda leaf: leaf))
    return jax.tree.map(lambda leaf: leaf[None], result)
