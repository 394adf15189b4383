"""Shaping a batch's program once its hardware is known, which is only when it is lowered.

Under `jit`, neither the platform nor the number of devices can be seen while tracing.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.core import ShapedArray
from jax.extend.core import ClosedJaxpr, Primitive, jaxpr_as_fun
from jax.interpreters import mlir
from jax.sharding import AbstractMesh, AxisType, Mesh, PartitionSpec

from jaxgeom.backends import varying
from jaxgeom.backends.contexts import LOCKSTEP
from jaxgeom.runtime.schedule import batch_length, is_shared
from jaxgeom.shapes import Tree

Run = Callable[[Tree], Tree]


def on_each_device(run: Run, args: Tree, mesh: Mesh | AbstractMesh) -> Tree:
    """`run(args)`, with the leading axis shared out evenly among the devices of a mesh."""
    count = batch_length(args)
    across = PartitionSpec() if count == 1 else PartitionSpec(mesh.axis_names)

    def filled(leaf: Array) -> Array:
        widths = [(0, -count % mesh.size)] + [(0, 0)] * (leaf.ndim - 1)
        return leaf if is_shared(leaf) or not any(widths[0]) else jnp.pad(leaf, widths, mode="edge")

    specs = jax.tree.map(lambda leaf: PartitionSpec() if is_shared(leaf) else across, args)
    each = jax.shard_map(run, mesh=mesh, in_specs=(specs,), out_specs=across, check_vma=False)
    return jax.tree.map(lambda leaf: leaf[:count], each(jax.tree.map(filled, args)))


def _operands(context: mlir.LoweringRuleContext) -> list[ShapedArray]:
    return [aval for aval in context.avals_in if isinstance(aval, ShapedArray)]


def _automatic_mesh(context: mlir.LoweringRuleContext) -> AbstractMesh | None:
    """The devices among which the compiler would partition this operation, if they are several."""
    count = getattr(context.module_context.axis_context, "num_devices", 1)  # none in `shard_map`
    if count == 1:
        return None
    meshes = (array.sharding.mesh for array in _operands(context))
    unnamed = AbstractMesh((count,), ("problems",), (AxisType.Auto,))
    return next((mesh for mesh in meshes if mesh.size == count), unnamed)


def _lower(
    form: str | None,
    context: mlir.LoweringRuleContext,
    *values: Tree,
    program: ClosedJaxpr,
    run: Run,
    shard_batch: bool,
) -> Tree:
    if form == "tpu" and any(array.dtype == jnp.float64 for array in _operands(context)):
        raise TypeError(
            "a TPU has no float64: pass float32 arrays, or NumPy arrays outside jit, which are "
            "solved in float64 on the host's CPU"
        )
    mesh = _automatic_mesh(context) if shard_batch else None

    def shaped(*leaves: Array) -> list[Array]:
        with LOCKSTEP(form):
            if mesh is None:
                return run(leaves)
            with jax.sharding.use_abstract_mesh(mesh):
                return on_each_device(run, leaves, mesh)

    context = context.replace(avals_in=program.in_avals, avals_out=program.out_avals)
    traced = form is None and mesh is None
    return mlir.lower_fun(jaxpr_as_fun(program) if traced else shaped)(context, *values)


def _results(*operands: ShapedArray, program: ClosedJaxpr, **_: Tree) -> list[ShapedArray]:
    kinds: Tree = program.out_avals
    return [varying.along(kind, varying.axes_of(*operands)) for kind in kinds]


def _run(*args: Array, **params: Tree) -> list[Array]:
    with jax.disable_jit(False):
        return jax.jit(functools.partial(_batch_p.bind, **params))(*args)


class _Batch(Primitive):
    def is_high(self, *_: Tree, **__: Tree) -> bool:
        """It lowers its own program, so JAX need not expand the high-level operations in that."""
        return False


_batch_p = _Batch("solve_batch")
_batch_p.multiple_results = True
_batch_p.def_abstract_eval(_results)
_batch_p.def_impl(_run)
mlir.register_lowering(_batch_p, functools.partial(_lower, None), platform="cpu")
mlir.register_lowering(_batch_p, functools.partial(_lower, "tpu"), platform="tpu")
mlir.register_lowering(_batch_p, functools.partial(_lower, "gpu"))


def for_the_hardware(run: Run, args: Tree, shard_batch: bool) -> Tree:
    """`run(args)`, traced again with `LOCKSTEP` set if it is lowered for an accelerator.

    With `shard_batch`, each of several devices takes its own part of the leading axis. This has no
    rule for `vmap` or for derivatives, and `run` closes over no traced value.
    """
    if LOCKSTEP.value:  # set by hand, to run an accelerator's program on a CPU
        return run(args)
    leaves, tree = jax.tree.flatten(args)
    kinds = jax.tree.map(lambda leaf: varying.along(jax.typeof(leaf), frozenset()), args)
    with jax.disable_jit(False):
        program, shapes = jax.make_jaxpr(run, return_shape=True)(kinds)

    def flat(leaves: Tree) -> list[Array]:
        return jax.tree.leaves(run(jax.tree.unflatten(tree, leaves)))

    results = _batch_p.bind(*leaves, program=program, run=flat, shard_batch=shard_batch)
    return jax.tree.unflatten(jax.tree.structure(shapes), results)
