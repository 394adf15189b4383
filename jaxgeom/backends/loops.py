"""Control flow that the solvers share."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxgeom.backends.contexts import in_lockstep

State = TypeVar("State")


def _without_scan3(loop: Callable[..., Any]) -> Callable[..., Any]:
    """Under its flag `jax_scan3`, JAX 0.12.1 silently drops a loop that stacks no output."""

    def guarded(*args: Any, **kwargs: Any) -> Any:
        if not getattr(jax.config, "jax_scan3", False):
            return loop(*args, **kwargs)
        from jax._src.config import scan3  # it has no public context

        with scan3(False):
            return loop(*args, **kwargs)

    return guarded


fori_loop, scan = _without_scan3(lax.fori_loop), _without_scan3(lax.scan)  # noqa: TID251


def when(condition: Array, update: Callable[[State], State], state: State) -> State:
    """`update(state)` if `condition` holds, or else `state`.

    Unlike `lax.cond`, this loop of at most one turn copies nothing, and under `vmap` it is
    skipped when no problem needs it.
    """

    def turn(pair: tuple[Array, State]) -> tuple[Array, State]:
        if not in_lockstep():
            return jnp.zeros_like(pair[0]), update(pair[1])
        # Under `vmap`, XLA would move work that does not read the state out of the loop, and so
        # always do it. The barrier ties what `update` closes over to the loop's own flag.
        program, shapes = jax.make_jaxpr(update, return_shape=True)(pair[1])
        _, closure = lax.optimization_barrier((pair[0], program.consts))
        leaves = jax.core.eval_jaxpr(program.jaxpr, closure, *jax.tree.leaves(pair[1]))
        return jnp.zeros_like(pair[0]), jax.tree.unflatten(jax.tree.structure(shapes), leaves)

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
