"""Every choice that depends on the hardware, made when the program is lowered."""

import functools
import os
from collections.abc import Callable
from typing import Any

import jax
import jaxlib.version
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import Primitive, jaxpr_as_fun
from jax.interpreters import mlir

# XLA:CPU dispatches each fused operation separately, which costs more than the arithmetic of a
# small problem. It compiles a call that carries the attribute below to one native function, as
# it does by itself for tiny loops. The attribute is not a documented interface, so releases
# that the tests have not seen get the ordinary, slower program.
_ONE_KERNEL = {"xla_cpu_small_call": "true", "inlineable": "false"}
_KERNEL_RELEASES = ((0, 10),)
_LEVEL = "xla_backend_optimization_level"

# Such a function cannot hold scatters, sorts, LAPACK calls, matrix-matrix products, or the
# floating-point reductions of KERNEL_LENGTH or more elements that XLA hands to a library.
KERNEL_LENGTH = 4096
KERNEL_ELEMENTS = 2**18

# An accelerator solves this many input elements side by side; a CPU takes one problem at a
# time, which stays in cache and waits for no slower neighbour.
_ACCELERATOR_ELEMENTS = 2**26

# A CPU thread is worth starting for this many input elements.
SHARE_ELEMENTS = 2**16


def fits_kernel(rows: int, columns: int) -> bool:
    """Whether work on a matrix of this shape may go through `one_kernel`."""
    return max(rows, columns + 1) < KERNEL_LENGTH and rows * columns <= KERNEL_ELEMENTS


@functools.cache
def _at_level_one(solve: Callable[..., Any]) -> Callable[..., Any]:
    return jax.jit(solve, static_argnums=2, compiler_options={_LEVEL: 1})


def quick_to_compile(solve: Callable[..., Any], problems: int) -> Callable[..., Any]:
    """For an outermost CPU call of `solve(data, options, settings)` by the exact method.

    LLVM's higher levels take up to twice as long over its kernels and gain a fifth at most,
    which only a large batch repays. A level that the user has set is kept.
    """
    keep = problems >= 256 or _LEVEL in os.environ.get("XLA_FLAGS", "")
    return solve if keep else _at_level_one(solve)


def _marked(function: Callable[..., Any]) -> Callable[..., Any]:
    if jaxlib.version.__version_info__[:2] not in _KERNEL_RELEASES:
        return function

    def call(*args: Any) -> Any:
        program, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
        operands = program.consts, jax.tree.leaves(args)

        # XLA aborts on such a call if a parameter is unused, so all are handed back. The
        # barriers keep JAX from pruning them, or from passing them around the call.
        def kernel(operands: Any) -> Any:
            results = jax.core.eval_jaxpr(program.jaxpr, operands[0], *operands[1])
            return lax.optimization_barrier((results, operands))

        # Marking a value marks the operation that made it.
        marked = set_xla_metadata(jax.jit(kernel)(operands), **_ONE_KERNEL)
        return jax.tree.unflatten(jax.tree.structure(shapes), lax.optimization_barrier(marked)[0])

    return call


def one_kernel(function: Callable[..., Any], *args: Any) -> Any:
    """`function(*args)`, compiled to a single native function on CPU."""
    function = jax.jit(function)  # traced once for both branches
    return lax.platform_dependent(*args, cpu=_marked(function), default=function)


def _lower_for_cpu(context: Any, *args: Any, program: Any, other: Any) -> Any:
    return mlir.lower_fun(jaxpr_as_fun(program))(context, *args)


def _lower_for_others(context: Any, *args: Any, program: Any, other: Any) -> Any:
    return mlir.lower_fun(other)(context, *args)


_by_platform_p = Primitive("by_platform")
_by_platform_p.multiple_results = True
_by_platform_p.def_abstract_eval(lambda *args, program, other: program.out_avals)
_by_platform_p.def_impl(lambda *args, program, other: jaxpr_as_fun(program)(*args))
mlir.register_lowering(_by_platform_p, _lower_for_cpu, platform="cpu")
mlir.register_lowering(_by_platform_p, _lower_for_others)


def _by_platform(cpu: Callable[[Any], Any], other: Callable[[Any], Any], args: Any) -> Any:
    """Like `lax.platform_dependent`, but `other` is traced only if it is lowered.

    That saves a CPU user seconds of `vmap` through nested loops. It has no rule for `vmap` or
    for derivatives, and neither function may close over a traced value.
    """
    leaves, tree = jax.tree.flatten(args)
    program, shapes = jax.make_jaxpr(cpu, return_shape=True)(args)

    def flat(*leaves: jax.Array) -> list[jax.Array]:
        return jax.tree.leaves(other(jax.tree.unflatten(tree, leaves)))

    results = _by_platform_p.bind(*leaves, program=program, other=flat)
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def solves_in_turn() -> jax.Array:
    """Whether `map_problems` takes one problem at a time. A constant once it is lowered."""
    return lax.platform_dependent(cpu=lambda: True, default=lambda: False)


def map_problems(solve: Callable[[Any], Any], args: Any, count: int, kernel: bool) -> Any:
    """Stacks `solve` over the leading axis of `args`, which is `count` long or 1 if shared."""
    solve = jax.jit(solve)

    def problem(args: Any, index: Any) -> Any:
        def pick(leaf: jax.Array) -> jax.Array:
            if len(leaf) == 1:
                return leaf[0]
            return lax.dynamic_index_in_dim(leaf, index, 0, False, allow_negative_indices=False)

        return solve(jax.tree.map(pick, args))

    def in_turn(args: Any, width: int | None = None) -> Any:
        if count == 1:
            return jax.tree.map(lambda leaf: leaf[None], problem(args, 0))
        return lax.map(lambda i: problem(args, i), lax.iota("int32", count), batch_size=width)

    def side_by_side(args: Any) -> Any:
        elements = sum(leaf.size // len(leaf) for leaf in jax.tree.leaves(args))
        return in_turn(args, max(1, min(count, _ACCELERATOR_ELEMENTS // max(elements, 1))))

    return _by_platform(_marked(in_turn) if kernel else in_turn, side_by_side, args)
