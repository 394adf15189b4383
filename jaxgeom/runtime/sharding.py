"""Solving on several devices, which may belong to several processes."""

import functools
from collections.abc import Callable
from typing import NamedTuple, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import AbstractMesh, AxisType, Mesh, NamedSharding, PartitionSpec

from jaxgeom.backends.contexts import LAYOUT
from jaxgeom.inputs.options import Settings, Start
from jaxgeom.inputs.padding import resized
from jaxgeom.linalg.matrices import Sparse
from jaxgeom.runtime import programs
from jaxgeom.runtime.batching import leaf_ranks, over_batch
from jaxgeom.runtime.lowering import on_each_device
from jaxgeom.runtime.specs import spec_of
from jaxgeom.shapes import Tree, per_row, ranks_of
from jaxgeom.solvers.active_set.working_set import divisible_length

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


class Layout(NamedTuple):
    mesh: Mesh
    split: str


def shard(
    solver: Callable[Arguments, Result], mesh: Mesh, split: str = "batch"
) -> Callable[Arguments, Result]:
    """Spreads a solver over all devices of a mesh. Sizes need not divide evenly.

    Args:
      solver: any of the solvers, or a function that calls them. It may be jitted.
      mesh: the devices. All its axes are used together.
      split: `"batch"` gives each device its own problems, and nothing is exchanged.
        `"rows"` gives each device a part of the points or rows of one problem, and is for
        `min_enclosing_ball`, `max_inscribed_ball` and their smoothed radii only.

    Returns:
      A function with the arguments and the result of `solver`.

    Examples:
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
        with LAYOUT(Layout(mesh, split)):
            return solver(*args, **kwargs)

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
    if isinstance(result, Array):  # a smoothed radius
        return result
    return result._replace(weights=placed(result.weights, 1)[..., :count])


def _split(args: Tree, solve: Callable[..., Tree], layout: Layout, settings: Settings) -> Tree:
    split = _by_batch if layout.split == "batch" else _by_rows
    settings = settings._replace(partitioned=layout.split == "rows")
    return split(lambda args: solve(*args, settings), args, layout.mesh)


def _in_layout(solve: Callable[..., Tree], layout: Layout, args: Tree, settings: Settings) -> Tree:
    if isinstance(args[0][0], Sparse):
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

    args = jax.tree.map(automatic, args)
    with jax.sharding.use_abstract_mesh(mesh.abstract_mesh):
        layout = layout._replace(mesh=mesh)
        return programs.call(_split, args, solve=solve, layout=layout, settings=settings)


def _batch_axes(leaves: list[Tree], ranks: list[int]) -> tuple[Tree, ...]:
    """For each batch axis, the mesh axes over which the first array that is split there lies."""
    depth = max(jnp.ndim(leaf) - rank for leaf, rank in zip(leaves, ranks, strict=True))
    axes: list[Tree] = [None] * depth
    used: set[str] = set()
    for leaf, rank in zip(leaves, ranks, strict=True):
        placement = spec_of(leaf).placement
        for axis, names in enumerate(placement.spec[: leaf.ndim - rank] if placement else ()):
            place, group = depth - (leaf.ndim - rank) + axis, set(jax.tree.leaves(names))
            if group and axes[place] is None and not group & used:
                axes[place], used = names, used | group
    return tuple(axes)


def _where_they_lie(
    args: Tree, solve: Callable[..., Tree], axes: tuple[Tree, ...], settings: Settings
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


def on_mesh(
    solve: Callable[..., Tree], mesh: Mesh | AbstractMesh | None, args: Tree, settings: Settings
) -> Tree:
    """`solve(*args, settings)` on the `mesh` that holds the arrays, or else where `shard` says.

    Under `jit`, where an automatic mesh hides the placement, `lowering.py` spreads the batch.
    """
    if mesh is None:
        return _in_layout(solve, LAYOUT.value, args, settings)
    axes = _batch_axes(jax.tree.leaves(args), leaf_ranks(args, ranks_of(*args)))
    with jax.sharding.use_abstract_mesh(mesh.abstract_mesh):
        return programs.call(_where_they_lie, args, solve=solve, axes=axes, settings=settings)
