"""Solving on several devices, which may belong to several processes."""

import contextvars
import functools
from collections.abc import Callable
from typing import NamedTuple, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import AbstractMesh, AxisType, Mesh, NamedSharding, PartitionSpec

from jaxgeom.inputs.options import GivenOptions, Settings, Start
from jaxgeom.inputs.padding import resized
from jaxgeom.linalg.matrices import Sparse
from jaxgeom.runtime.batching import leaf_ranks, over_batch
from jaxgeom.runtime.lowering import on_each_device
from jaxgeom.shapes import Tree, per_row, ranks_of
from jaxgeom.solvers.active_set.working_set import divisible_length

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


class Layout(NamedTuple):
    mesh: Mesh
    split: str


LAYOUT: contextvars.ContextVar[Layout | None] = contextvars.ContextVar("layout", default=None)


def shard(
    solver: Callable[Arguments, Result], mesh: Mesh, split: str = "batch"
) -> Callable[Arguments, Result]:
    """Spreads a solver over all devices of a mesh. Sizes need not divide evenly.

    Args:
      solver: any of the solvers, or a `functools.partial` of one.
      mesh: the devices. All its axes are used together.
      split: `"batch"` gives each device its own problems, and nothing is exchanged.
        `"rows"` gives each device a part of the points or rows of one problem, and is for
        `min_enclosing_ball`, `max_inscribed_ball` and their soft radii only.

    Returns:
      A function with the arguments and the result of `solver`.

    >>> mesh = jax.make_mesh((jax.device_count(),), ("devices",))
    >>> shard(jaxgeom.min_enclosing_ball, mesh)([[[0, 0], [6, 8]]] * 3).radius.tolist()
    [5.0, 5.0, 5.0]
    """
    if not callable(solver):
        raise TypeError(f"solver must be a function such as min_enclosing_ball; got {solver!r}")
    if not isinstance(mesh, Mesh):
        raise TypeError(f"mesh must be a jax.sharding.Mesh; got {type(mesh).__name__}")
    if split not in ("batch", "rows"):
        raise ValueError(f"split must be 'batch' or 'rows'; got {split!r}")

    @functools.wraps(solver)
    def sharded(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        token = LAYOUT.set(Layout(mesh, split))
        try:
            return solver(*args, **kwargs)
        finally:
            LAYOUT.reset(token)

    return sharded


def _by_batch(solve: Callable[[Tree], Tree], args: Tree, mesh: Mesh) -> Tree:
    def run(args: Tree, count: int) -> Tree:
        return solve(args) if count == 0 else on_each_device(solve, args, mesh)

    return over_batch(run, args, ranks_of(*args))


def _by_rows(solve: Callable[[Tree], Tree], args: Tree, mesh: Mesh) -> Tree:
    """Solvers touch all rows only by elementwise work, reductions and gathers of a few rows, so
    the compiler's partitioner keeps each row on its device."""
    data, options = args
    count, dim = data[0].shape[-2:]
    length = divisible_length(count, dim, mesh.size)

    def placed(array: Array, rank: int) -> Array:
        spec = PartitionSpec(*[None] * (array.ndim - rank), mesh.axis_names)
        array = resized(array, -rank, length, array.dtype)
        return jax.lax.with_sharding_constraint(array, NamedSharding(mesh, spec))

    if data.mask is None:
        data = data._replace(mask=jnp.ones(count, bool))
    split = {
        name: placed(array, getattr(ranks_of(data)[0], name))
        for name, array in data._asdict().items()
        if array is not None and name in per_row(data)
    }
    if options.start is not None:
        options = options._replace(start=Start(options.start[0], placed(options.start[1], 1)))
    result = solve((data._replace(**split), options))
    if isinstance(result, Array):  # a soft radius
        return result
    return result._replace(weights=placed(result.weights, 1)[..., :count])


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _compiled(solve: Callable[..., Tree], layout: Layout, settings: Settings, args: Tree) -> Tree:
    spread = _by_batch if layout.split == "batch" else _by_rows
    settings = settings._replace(partitioned=layout.split == "rows")
    return spread(lambda args: solve(*args, settings), args, layout.mesh)


def _in_layout(
    solve: Callable[..., Tree],
    layout: Layout,
    data: Tree,
    options: GivenOptions,
    settings: Settings,
) -> Tree:
    """`solve(data, options, settings)` on the devices of `layout`."""
    if isinstance(data[0], Sparse):
        raise ValueError("shard does not take sparse matrices; solve them on one device")
    if layout.split == "rows" and (settings.relative or settings.canonical):
        raise ValueError("relative and canonical need all rows at once; use split='batch'")
    # Padding and slicing along a sharded axis need axes that the compiler may lay out itself.
    given = layout.mesh
    mesh = Mesh(given.devices, given.axis_names, (AxisType.Auto,) * len(given.axis_names))

    def automatic(leaf: Tree) -> Tree:
        placement = jax.typeof(leaf).sharding
        if not placement.mesh.explicit_axes:
            return leaf
        return jax.device_put(leaf, NamedSharding(mesh, placement.spec))

    args = jax.tree.map(automatic, (data, options))
    with jax.sharding.use_abstract_mesh(mesh.abstract_mesh):
        return _compiled(solve, Layout(mesh, layout.split), settings, args)


def _placement(leaf: Tree) -> NamedSharding | None:
    """How an array is spread over several devices, as far as that is known before lowering."""
    if isinstance(leaf, jax.core.Tracer):
        placement = jax.typeof(leaf).sharding
        return placement if placement.mesh.explicit_axes else None
    given = getattr(leaf, "sharding", None)
    return given if isinstance(given, NamedSharding) and given.mesh.size > 1 else None


def _batch_axes(leaves: list[Tree], ranks: list[int]) -> tuple[Tree, ...]:
    """For each batch axis, the mesh axes over which the first array that is split there lies."""
    depth = max(jnp.ndim(leaf) - rank for leaf, rank in zip(leaves, ranks, strict=True))
    axes: list[Tree] = [None] * depth
    used: set[str] = set()
    for leaf, rank in zip(leaves, ranks, strict=True):
        placement = _placement(leaf)
        for axis, names in enumerate(placement.spec[: leaf.ndim - rank] if placement else ()):
            place, group = depth - (leaf.ndim - rank) + axis, set(jax.tree.leaves(names))
            if group and axes[place] is None and not group & used:
                axes[place], used = names, used | group
    return tuple(axes)


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _where_they_lie(
    solve: Callable[..., Tree], axes: tuple[Tree, ...], settings: Settings, args: Tree
) -> Tree:
    """Each device of the current mesh solves the problems that it holds."""
    leaves, tree = jax.tree.flatten(args)

    def spec(leaf: Array, rank: int) -> PartitionSpec:
        own = zip(leaf.shape[: leaf.ndim - rank][::-1], axes[::-1], strict=False)
        return PartitionSpec(*[None if length == 1 else names for length, names in own][::-1])

    def run(leaves: list[Array]) -> Tree:
        return solve(*jax.tree.unflatten(tree, leaves), settings)

    def on_automatic_axes(leaves: list[Array]) -> Tree:
        if not any(axes):  # an enclosing `vmap` may still hold a batch that is split
            return run(leaves)
        specs = list(map(spec, leaves, leaf_ranks(args, ranks_of(*args))))
        out = PartitionSpec(*axes)
        return jax.shard_map(run, in_specs=(specs,), out_specs=out, check_vma=False)(leaves)

    # The solvers gather and slice, for which explicit axes have no rule.
    explicit = jax.sharding.get_abstract_mesh().explicit_axes
    if not explicit:
        return on_automatic_axes(leaves)
    stated = (tuple(n for n in jax.tree.leaves(names) if n in explicit) or None for names in axes)
    return jax.sharding.auto_axes(on_automatic_axes, out_sharding=PartitionSpec(*stated))(leaves)


def _as_placed(
    solve: Callable[..., Tree],
    mesh: Mesh | AbstractMesh,
    data: Tree,
    options: GivenOptions,
    settings: Settings,
) -> Tree:
    args = data, options
    axes = _batch_axes(jax.tree.leaves(args), leaf_ranks(args, ranks_of(*args)))
    with jax.sharding.use_abstract_mesh(mesh.abstract_mesh):
        return _where_they_lie(solve, axes, settings, args)


def on_its_devices(solve: Callable[..., Tree], arrays: list[Array]) -> Callable[..., Tree]:
    """`solve(data, options, settings)` on the devices that `shard` names, or that hold `arrays`.

    Under `jit`, where an automatic mesh hides the placement, `lowering.py` spreads the batch.
    """
    if (layout := LAYOUT.get()) is not None:
        return functools.partial(_in_layout, solve, layout)
    placement = next(filter(None, map(_placement, arrays)), None)
    if placement is None or placement.mesh.manual_axes:
        return solve
    return functools.partial(_as_placed, solve, placement.mesh)
