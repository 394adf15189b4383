"""The compiled programs that are kept, and launching one on known values."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxgeom.backends.xla_cpu import compiler_options
from jaxgeom.runtime.devices import CONFIG, Target, callers_target
from jaxgeom.shapes import Tree

# A program holds megabytes and memory maps, of which Linux allows a process 65,530.
MOST_PROGRAMS = 128


@functools.lru_cache(MOST_PROGRAMS)
def jitted(function: Callable[..., Tree], static: Any, level: int | None, *shapes: Any) -> Any:
    """JAX frees a program with its function, so each shape gets a function of its own."""
    bound = functools.partial(function, **dict(static))
    return jax.jit(bound, compiler_options=compiler_options(level))


def call(
    function: Callable[..., Tree], *args: Tree, level: int | None = None, **static: Any
) -> Tree:
    """As `jax.jit(function)`, whose keyword arguments are static. `MOST_PROGRAMS` are kept."""
    leaves, tree = jax.tree.flatten(args)
    shapes = [(getattr(leaf, "shape", ()), getattr(leaf, "dtype", None)) for leaf in leaves]
    return jitted(function, tuple(static.items()), level, tree, *shapes)(*args)


class Launching:
    """The context in which programs run on known values.

    Each of JAX's settings costs a small call a few percent, so only those that differ are entered.
    """

    def __init__(self, target: Target) -> None:
        # The values are solved now, even while the caller's own function is being traced.
        self.contexts: list[Any] = [jax.core.eval_context()]
        if target != callers_target():
            self.contexts += jax.enable_x64(target.x64), jax.default_device(target.default_device)
        if CONFIG.jax_disable_jit:
            self.contexts.append(jax.disable_jit(False))
        if CONFIG.jax_transfer_guard_host_to_device or CONFIG.jax_transfer_guard_device_to_host:
            self.contexts.append(jax.transfer_guard("allow"))

    def __enter__(self) -> None:
        for context in self.contexts:
            context.__enter__()

    def __exit__(self, *_: object) -> None:
        for context in self.contexts[::-1]:
            context.__exit__(None, None, None)


def fetched(result: Tree) -> Tree:
    """As NumPy arrays that the caller may edit, and NumPy scalars."""
    return jax.tree.map(lambda field: np.asarray(field).copy()[()], result)


def on_host(target: Target, function: Callable[..., Tree], *args: Tree, **static: Any) -> Tree:
    """`call`, from NumPy arrays to NumPy arrays."""
    with Launching(target):
        return fetched(call(function, *args, **static))
