"""The search of Algorithms 2 and 5 for `beta`, an estimate of the radius, as one flat loop."""

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array, lax

from jaxgeom.backends.loops import choose
from jaxgeom.solvers.first_order.blocks import counted_block

State = TypeVar("State")

_MOST_HALVINGS = 200


class Trial(NamedTuple, Generic[State]):
    """A run of a solver for one `beta`."""

    start: State
    step: Callable[[Array, State], State]
    steps: Array
    value: Callable[[State], Array]


def search(trial: Callable[[Array, Array], Trial[State]], beta: Array) -> Array:
    """Halves `beta` until `trial(beta, halvings)` ends with a value above `beta / 4`."""

    def block(loop: tuple[Array, Array, Array, State]) -> tuple[Array, Array, Array, State]:
        beta, halvings, k, state = loop
        run = trial(beta, halvings)
        k, state = counted_block(run.step, k, state, run.steps)
        again = (k >= run.steps) & (run.value(state) <= beta / 4) & (halvings < _MOST_HALVINGS)
        halved = beta / 2, halvings + 1, jnp.int32(0), trial(beta / 2, halvings + 1).start
        return choose(again, halved, (beta, halvings, k, state))

    def going(loop: tuple[Array, Array, Array, State]) -> Array:
        beta, halvings, k, _ = loop
        return k < trial(beta, halvings).steps

    zero = jnp.int32(0)
    return lax.while_loop(going, block, (beta, zero, zero, trial(beta, zero).start))[0]
