"""An algorithm as `init` and `step`, so that its progress can be watched."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jaxgeom.shapes import Tree
from jaxgeom.solvers.first_order.blocks import repeat


class State(NamedTuple):
    k: Array  # the steps taken
    iterate: Any


class Algorithm(NamedTuple):
    """One of the paper's algorithms on one problem. It is a pytree, so `jit` can take it.

    Attributes:
      init: gives the first state. A state is a pytree, whose field `k` counts the steps.
      step: takes a state, and gives the next.
      center: takes a state, and gives the point that the algorithm would return if it ended there.
      steps: how many steps the paper prescribes, or None if it leaves that to the caller.
      parameters: by name, the numbers that the algorithm has worked out.
    """

    init: Callable[[], State]
    step: Callable[[State], State]
    center: Callable[[State], Array]
    steps: Array | None
    parameters: dict[str, Array]


def _init(start: Tree) -> State:
    return State(jnp.int32(0), start)


@jax.jit
def _step(step: Partial, state: State) -> State:
    return State(state.k + 1, step(state.k, state.iterate))


@jax.jit
def _center(center: Partial, state: State) -> Array:
    return center(state.iterate)


def algorithm_of(
    start: Tree, step: Partial, center: Partial, steps: Array | None = None, **parameters: Array
) -> Algorithm:
    """From the first iterate, `step(k, iterate)` and `center(iterate)`."""
    parts = Partial(_init, start), Partial(_step, step), Partial(_center, center)
    return Algorithm(*parts, steps, parameters)


@jax.jit
def after(algorithm: Algorithm, steps: Array | None = None) -> tuple[Array, Tree]:
    """The centre and the iterate after these steps, or else after the prescribed ones."""
    count: Any = algorithm.steps if steps is None else steps
    end = repeat(lambda k, old: algorithm.step(State(k, old)).iterate, algorithm.init()[1], count)
    return algorithm.center(State(count, end)), end
