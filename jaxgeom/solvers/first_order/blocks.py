"""Loops that run in fixed blocks of steps, so that a GPU seldom waits for the host."""

from collections.abc import Callable
from typing import TypeVar

import jax.numpy as jnp
from jax import Array, lax

from jaxgeom.backends.loops import choose, scan

State = TypeVar("State")

# Testing an open loop costs a GPU about as much as a step of a first-order method, and so does
# checking a gap. Blocks of this length make both minor, and waste few steps at the end.
BLOCK_STEPS = 16


def run_block(
    going: Callable[[State], Array], step: Callable[[State], State], state: State, length: int
) -> State:
    """A fixed number of steps, of which those count that begin while `going` holds.

    The compiler knows the length, so a GPU runs the block without waiting for the host.
    """

    def turn(state: State, _: None) -> tuple[State, None]:
        return choose(going(state), step(state), state), None

    return scan(turn, state, None, length)[0]


def counted_block(
    step: Callable[[Array, State], State],
    first: Array,
    state: State,
    end: Array,
    length: int = BLOCK_STEPS,
) -> tuple[Array, State]:
    """A block of `step(k, state)` for `first <= k < end`. Also returns the next `k`."""
    return run_block(
        lambda pair: pair[0] < end,
        lambda pair: (pair[0] + 1, step(*pair)),
        (first, state),
        length,
    )


def repeat(step: Callable[[Array, State], State], state: State, count: Array) -> State:
    """`lax.fori_loop(0, count, step, state)`, with one test of the count for each block."""
    return lax.while_loop(
        lambda pair: pair[0] < count,
        lambda pair: counted_block(step, pair[0], pair[1], count),
        (jnp.int32(0), state),
    )[1]
