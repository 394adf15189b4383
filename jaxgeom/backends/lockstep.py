"""How one problem's code runs when a whole batch takes each step together, as on an accelerator.

Solvers are written for one problem. A CPU takes problems in turn, and may branch and index. An
accelerator runs a `vmap` of the same code, traced while `LOCKSTEP` is set. There each test of a
loop is a round trip to the host, and an indexed write becomes a serial loop over the batch, so
`iterate` runs fixed blocks of steps, and `indexing.py` writes by one-hot masks.
"""

from collections.abc import Callable
from typing import Protocol, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jaxgeom.backends.contexts import in_lockstep
from jaxgeom.backends.loops import choose, fori_loop, when


class Running(Protocol):
    @property
    def going(self) -> Array: ...


State = TypeVar("State", bound=Running)
Data = TypeVar("Data")
Value = TypeVar("Value")


def only_if(condition: Array, update: Callable[[Value], Value], value: Value) -> Value:
    """A branch for a problem on its own. In lockstep the update is computed in any case."""
    if in_lockstep():
        return choose(condition, update(value), value)
    return when(condition, update, value)


def pivot_block(slots: int) -> int:
    """A block of pivots. In the plane and in space, most problems end within the shorter one."""
    return 4 if slots <= 4 else 6


def iterate(step: Callable[[Data, State], State], data: Data, state: State, block: int) -> State:
    """Repeats `step(data, state)` while `state.going`. `step` closes over no traced value.

    In lockstep, that is tested once in `block` steps, and a problem that has ended stands still.
    An even block is compiled as pairs of steps, which write to each other's buffers and so save
    copies. An odd one is for long steps, which take too long to compile twice.
    """
    if not in_lockstep():
        return lax.while_loop(lambda s: s.going, lambda s: step(data, s), state)

    def guarded(data: Data, state: State) -> State:
        return choose(state.going, step(data, state), state)

    def in_blocks(advance: Callable[[Data, State], State], data: Data, state: State) -> State:
        def one_block(state: State) -> State:
            unroll = 2 if block % 2 == 0 else 1
            return fori_loop(0, block, lambda _, s: advance(data, s), state, unroll=unroll)

        return lax.while_loop(lambda s: s.going.any(), one_block, state)

    @custom_vmap
    def run(data: Data, state: State) -> State:
        return in_blocks(guarded, data, state)

    @run.def_vmap
    def with_batch_last(size: int, batched: list, data: Data, state: State) -> tuple[State, State]:
        """A TPU pads an array's last axis to 128, which only the batch is long enough to fill."""

        def last(leaf: Array, has_batch: bool) -> Array:
            return jnp.moveaxis(leaf, 0, -1) if has_batch else leaf

        def own_copy(leaf: Array, has_batch: bool) -> Array:
            wide = leaf if has_batch else jnp.broadcast_to(leaf, (size, *leaf.shape))
            return last(wide, True)

        axes = jax.tree.map(lambda has_batch: -1 if has_batch else None, batched[0])
        data, state = (
            jax.tree.map(last, data, batched[0]),
            jax.tree.map(own_copy, state, batched[1]),
        )
        state = in_blocks(jax.vmap(guarded, (axes, -1), -1), data, state)
        state = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), state)
        return state, jax.tree.map(lambda _: True, state)

    return run(data, state)
