"""Compiling loops to native functions, where jaxlib does not do so by itself.

jaxlib 0.10 dispatches each fused operation separately, which costs ten times the arithmetic of a
small problem. jaxlib 0.12.2 does that in loops of many operations, such as the one over a batch.
Both compile a call as a whole if it carries the attributes below, which are not a documented
interface. Such a call cannot hold scatters, sorts, LAPACK, matrix-matrix products or long
floating-point reductions, so this module reads a traced program and marks the largest loops that
have none.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import jaxlib.version
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Var, jaxprs_in_params

from jaxgeom.backends.xla_cpu import CACHED_ELEMENTS, LONG_VECTOR
from jaxgeom.shapes import Tree

_ATTRIBUTES = {"xla_cpu_small_call": "true", "inlineable": "false"}
_LOOPS = {"while", "scan"}
_CONTROL = _LOOPS | {"cond", "jit", "closed_call"}
# These only address an array, so it may be a whole batch.
_ADDRESSING = {"dynamic_slice", "dynamic_update_slice", "optimization_barrier", "reshape", "iota"}
_REDUCTIONS = {"reduce_sum", "reduce_max", "reduce_min", "reduce_or", "reduce_and", "argmax"}
_ELEMENTWISE = """abs add and atan atan2 bitcast_convert_type broadcast_in_dim clamp concatenate
    convert_element_type copy cos div eq exp floor gather ge gt integer_pow is_finite le log lt max
    min mul ne neg not or pad pow rem rev round ceil rsqrt select_n shift_right_arithmetic sign
    slice split sqrt square squeeze stack stop_gradient sub transpose unstack xor"""
_PLAIN = _REDUCTIONS | {"dot_general", *_ELEMENTWISE.split()}
# A loop of fewer operations has no dispatch to save.
_WORTHWHILE = 8
# jaxlib 0.12.2 keeps the work on arrays of this size on one thread.
_SERIAL_BYTES = 2**17


def _size(variable: Any) -> float:
    shape = getattr(variable.aval, "shape", ())
    return math.prod(shape) if all(isinstance(length, int) for length in shape) else math.inf


def _is_native(equation: JaxprEqn) -> bool:
    name, operands = equation.primitive.name, equation.invars
    if name in _CONTROL:
        inner = jaxprs_in_params(equation.params)
        return all(_is_native(each) for program in inner for each in program.eqns)
    if name in _ADDRESSING or name not in _PLAIN:
        return name in _ADDRESSING
    if name == "dot_general":
        shapes = [operand.aval.shape for operand in operands]  # type: ignore[attr-defined]
        short = all(length < LONG_VECTOR for shape in shapes for length in shape)
        small = max(map(_size, operands)) <= 2 * CACHED_ELEMENTS
        return min(map(len, shapes)) == 1 and max(map(len, shapes)) <= 2 and short and small
    if name in _REDUCTIONS and jnp.issubdtype(operands[0].aval.dtype, jnp.floating):  # type: ignore[attr-defined]
        return _size(operands[0]) < LONG_VECTOR
    # XLA shares larger work among threads.
    return max(map(_size, equation.outvars)) <= 2 * CACHED_ELEMENTS


def _length(equation: JaxprEqn) -> int:
    inner = jaxprs_in_params(equation.params)
    return 1 + sum(_length(each) for program in inner for each in program.eqns)


def _as_one_function(function: Callable[..., Tree], *operands: Tree) -> Tree:
    # XLA aborts on such a call if a parameter is unused, so all are handed back. The barriers
    # keep JAX and XLA from pruning them, passing them around the call, or moving constants in.
    def marked(operands: Tree) -> Tree:
        return lax.optimization_barrier((function(*operands), operands))

    # Marking a value marks the operation that made it.
    results = set_xla_metadata(jax.jit(marked)(lax.optimization_barrier(operands)), **_ATTRIBUTES)
    return lax.optimization_barrier(results)[0]


def _rewritten(value: Any) -> Any:
    """A parameter of a loop, a branch or a call, with the loops in its programs marked."""
    if isinstance(value, tuple):
        return tuple(map(_rewritten, value)) if value and type(value[0]) is ClosedJaxpr else value
    if not isinstance(value, ClosedJaxpr):
        return value
    run = functools.partial(_evaluate, value.jaxpr, value.consts)
    return jax.make_jaxpr(run)(*value.in_avals)


def _evaluate(program: Jaxpr, consts: Any, *args: Tree) -> list[Tree]:
    values = dict(zip([*program.constvars, *program.invars], [*consts, *args], strict=True))

    def read(atom: Any) -> Tree:
        return values[atom] if isinstance(atom, Var) else atom.val

    for equation in program.eqns:
        primitive, params, operands = (
            equation.primitive,
            equation.params,
            map(read, equation.invars),
        )
        loop = primitive.name in _LOOPS and _length(equation) > _WORTHWHILE
        if primitive.name == "while":  # the call would copy its state, perhaps in every round
            loop &= max(map(_size, equation.outvars)) <= 2 * CACHED_ELEMENTS
        if loop and _is_native(equation):
            results = _as_one_function(functools.partial(primitive.bind, **params), *operands)
        elif primitive.name in _CONTROL and _length(equation) > _WORTHWHILE:
            results = primitive.bind(*operands, **{k: _rewritten(v) for k, v in params.items()})
        else:
            alone = program.replace(
                constvars=[],
                invars=list(dict.fromkeys(v for v in equation.invars if isinstance(v, Var))),
                outvars=equation.outvars,
                eqns=[equation],
            )
            results = jax.core.eval_jaxpr(alone, (), *map(read, alone.invars))
        values.update(zip(equation.outvars, results, strict=True))
    return list(map(read, program.outvars))


def widest_native_batch(batch: Tree) -> int | None:
    """How many of these problems jaxlib 0.12.2 can take in one native loop.

    With several cores, it hands each operation of a loop over larger arrays to a pool of threads,
    which takes five times as long. None on other releases, and if one problem is too large.
    """
    if not (0, 12, 2) <= jaxlib.version.__version_info__ < (0, 13):
        return None
    largest = max(math.prod(x.shape[1:]) * x.dtype.itemsize for x in jax.tree.leaves(batch))
    return _SERIAL_BYTES // max(largest, 1) or None


def with_native_loops(function: Callable[..., Tree], *args: Tree) -> Tree:
    """`function(*args)`, for a CPU. The arguments have one leading axis, which is the batch."""
    every_loop, leaves = jaxlib.version.__version_info__[:2] == (0, 10), jax.tree.leaves(args)
    if not every_loop and widest_native_batch(args) is None:
        return function(*args)
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
    run = functools.partial(jax.core.eval_jaxpr, closed.jaxpr)
    if all(map(_is_native, closed.jaxpr.eqns)):
        results = _as_one_function(run, closed.consts, *leaves)
    elif every_loop:
        results = _evaluate(closed.jaxpr, closed.consts, *leaves)
    else:  # 0.12.2 marks the inner loops itself
        results = run(closed.consts, *leaves)
    return jax.tree.unflatten(jax.tree.structure(shapes), results)
