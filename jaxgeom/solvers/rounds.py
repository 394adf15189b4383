"""Trying again: the one loop around an exact method and its certificate.

Compile time follows the size of a program, and not how often a part of it runs. So what the
certificate leaves open runs the same code again, from what the last round found.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxgeom.backends.loops import choose
from jaxgeom.backends.xla_cpu import stored
from jaxgeom.linalg.floats import eps
from jaxgeom.shapes import Tree

# The exact method runs to the rounding floor whatever `rtol` is. So a first answer is final only if
# its relative gap is within this many machine epsilons.
_FIRST_GAP = 64


class Round(NamedTuple):
    """What one round hands over."""

    answer: Tree
    final: Array  # no further round is needed, or none would help
    carry: Tree  # what the next round starts from
    error: Array | None = None  # the answer with the least wins, and else the latest


def first_rtol(rtol: Array) -> Array:
    return jnp.minimum(rtol, _FIRST_GAP * eps(rtol))


def in_rounds(one_round: Callable[[Tree, Array, Array], Round], carry: Tree, most: int) -> Round:
    """Calls `one_round(carry, number, idle)` until a round is final, or `most` times.

    Returns the best answer, with the last carry. An accelerator takes its whole batch through
    every round. There `idle` marks a problem that is done, which should take no step.
    """

    def turn(state: tuple[Round, Array]) -> tuple[Round, Array]:
        best, number = state
        new = traced_once(best.carry, number, best.final)
        if new.error is not None and best.error is not None:
            worse = stored((number > 0) & ~(new.error <= best.error) & ~jnp.isnan(best.error))
            answer, error = choose(worse, (best.answer, best.error), (new.answer, new.error))
            new = new._replace(answer=answer, error=error)
        return new._replace(final=new.final | (number + 1 >= most)), number + 1

    traced_once, zero = jax.jit(one_round), np.int32(0)
    shapes = traced_once.eval_shape(carry, zero, np.False_)
    blank = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes._replace(carry=None))
    first: Tree = blank._replace(carry=carry), zero
    return lax.while_loop(lambda state: ~state[0].final, turn, first)[0]
