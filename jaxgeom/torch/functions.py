"""A solver's call, and its derivatives, as functions from arrays to arrays that compile once.

They serve a framework that has its own autograd. Each is a pytree, so that `jit` can tell by its
static fields whether it has met the same function before.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp

from jaxgeom.problems.implicit import SOLUTION
from jaxgeom.shapes import Tree

Arrays = Sequence[Any]
Function = Callable[[Arrays], Arrays]
_STATIC = {"static": True}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Solver:
    """Its arrays are the leaves of the arguments in `tree`."""

    solve: Callable[..., Tree] = dataclasses.field(metadata=_STATIC)
    tree: Any = dataclasses.field(metadata=_STATIC)
    constants: tuple[tuple[str, Any], ...] = dataclasses.field(metadata=_STATIC)
    numbers: dict[str, float]  # these may change without a new compilation

    def result(self, arrays: Arrays) -> Tree:
        given = self.tree.unflatten(map(jnp.asarray, arrays))
        return self.solve(**given, **dict(self.constants), **self.numbers)

    def __call__(self, arrays: Arrays) -> Arrays:
        return jax.tree.leaves(self.result(arrays))


def _is_float(array: Any) -> bool:
    return jnp.issubdtype(array.dtype, jnp.floating)


def linearised(function: Function, varied: tuple[int, ...], arrays: Arrays) -> tuple[Arrays, Tree]:
    """The results, and the linear map from changes of the `varied` arrays to those of the floats.

    That map holds only the solution. What else it needs it works out when it is applied, and so
    only for the results that a loss has used.
    """

    def of_varied(*values: Any) -> tuple[Arrays, Arrays]:
        given = dict(enumerate(arrays)) | dict(zip(varied, values, strict=True))
        results = function(list(given.values()))
        return [result if _is_float(result) else None for result in results], results

    # Options and ids that are known must stay so, which `checkpoint` allows by closing over them.
    policy = jax.checkpoint_policies.save_only_these_names(SOLUTION)
    sparing = jax.checkpoint(of_varied, policy=policy, prevent_cse=False)
    _, linear, results = jax.linearize(sparing, *(arrays[i] for i in varied), has_aux=True)
    return results, linear


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Transposed:
    """From cotangents of the `used` results of a linear map to those of its arguments."""

    linear: Any
    shapes: tuple[jax.ShapeDtypeStruct, ...] = dataclasses.field(metadata=_STATIC)
    used: tuple[int, ...] = dataclasses.field(metadata=_STATIC)

    def __call__(self, cotangents: Arrays) -> Arrays:
        def part(*changes: Any) -> Arrays:
            results = self.linear(*changes)
            return [results[i] for i in self.used]

        return jax.linear_transpose(part, *self.shapes)(list(map(jnp.asarray, cotangents)))


def shapes_of(arrays: Arrays) -> tuple[jax.ShapeDtypeStruct, ...]:
    return tuple(jax.ShapeDtypeStruct(array.shape, array.dtype) for array in arrays)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Pulled:
    """The same from the function's own arrays, followed by the cotangents. It solves again."""

    function: Function
    varied: tuple[int, ...] = dataclasses.field(metadata=_STATIC)
    used: tuple[int, ...] = dataclasses.field(metadata=_STATIC)

    def __call__(self, arrays: Arrays) -> Arrays:
        own, cotangents = arrays[: -len(self.used)], arrays[-len(self.used) :]
        linear = linearised(self.function, self.varied, own)[1]
        return Transposed(linear, shapes_of([own[i] for i in self.varied]), self.used)(cotangents)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Pushed:
    """The changes of the floats, from the function's arrays and then those of the `varied`."""

    function: Function
    varied: tuple[int, ...] = dataclasses.field(metadata=_STATIC)

    def __call__(self, arrays: Arrays) -> Arrays:
        own, changes = arrays[: -len(self.varied)], arrays[-len(self.varied) :]
        linear = linearised(self.function, self.varied, own)[1]
        return jax.tree.leaves(linear(*map(jnp.asarray, changes)))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Mapped:
    function: Function
    axes: tuple[int | None, ...] = dataclasses.field(metadata=_STATIC)

    def __call__(self, arrays: Arrays) -> Arrays:
        return jax.vmap(self.function, (list(self.axes),))(list(arrays))


def run(function: Function, arrays: Arrays, varied: tuple[int, ...]) -> tuple[Arrays, Tree]:
    """The results, and their linear map if any arrays are `varied`."""
    return linearised(function, varied, arrays) if varied else (function(arrays), None)
