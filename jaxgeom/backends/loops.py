"""Control flow that the solvers share."""

from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

State = TypeVar("State")


def when(condition: Array, update: Callable[[State], State], state: State) -> State:
    """`update(state)` if `condition` holds, or else `state`.

    Unlike `lax.cond`, this loop of at most one turn copies nothing, and under `vmap` it is
    skipped when no problem needs it.
    """

    def turn(pair: tuple[Array, State]) -> tuple[Array, State]:
        return jnp.zeros_like(pair[0]), update(pair[1])

    return lax.while_loop(lambda pair: pair[0], turn, (condition, state))[1]


def first_case(cases: Sequence[tuple[Array, int]], otherwise: Array | int) -> Array:
    """The code of the first case that holds."""
    code = jnp.asarray(otherwise, jnp.int32)
    for holds, name in reversed(cases):
        code = jnp.where(holds, jnp.int32(name), code)
    return code


def choose(condition: Array, chosen: State, otherwise: State) -> State:
    """`jnp.where` over two trees."""
    return jax.tree.map(lambda *pair: jnp.where(condition, *pair), chosen, otherwise)
