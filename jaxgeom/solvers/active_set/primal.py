"""Primal pivots: Rosen's gradient projection method, with steepest-edge pricing.

The point `z` stays feasible and the rows of the basis stay tight. A pivot may drop a row whose
multiplier is negative. Then `z` moves along the objective's projection onto the null space of the
basis, until another row blocks it and enters.

Once their budget is spent, pivots only drop rows, until no multiplier is negative.

With `z = (x, t)` and `P` the projection onto that null space, a move is

    direction = P @ objective,    rates = rows @ direction,
    z += direction * min(slack_i / rates_i over rates_i > 0).

The row that leaves has the largest `dual^2 / |edge|^2`, where its edge is the direction that
loosens it alone.

Sources: Rosen, "The gradient projection method for nonlinear programming. Part I" (1960). For the
ratio test, Harris, "Pivot selection methods of the Devex LP code" (1973).
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxgeom.backends.indexing import pick
from jaxgeom.backends.lockstep import iterate, only_if, pivot_block
from jaxgeom.backends.loops import choose
from jaxgeom.backends.xla_cpu import stored
from jaxgeom.linalg.dense import dot, matvec, vecmat
from jaxgeom.linalg.floats import eps, tiny
from jaxgeom.linalg.selection import near_argmax
from jaxgeom.solvers.active_set.program import Part
from jaxgeom.solvers.active_set.tableau import Tableau, add, drop, is_steep

# An edge is taken once it is half as steep as the projection. That saves a few pivots.
_EAGERNESS = 2
# A rate of this many machine epsilons is rounding, and counts as zero. With more, pivots would pass
# rows by more than the certificate allows.
_NOISE = 16
_FLOAT32_NOISE = 1e-6  # the same rate for a scan in float32


class Iterate(NamedTuple):
    tableau: Tableau
    z: Array
    slack: Array  # (m,)
    leaving: Array  # the slot that the next pivot frees, or -1
    steps: Array
    budget: Array  # the pivots that may still move `z`
    going: Array


def _scan(p: Part, direction: Array) -> tuple[Array, Array | float]:
    """How fast each row nears, and the rounding of that for a direction of unit length."""
    noise = _NOISE * eps(direction)
    if (columns32 := p.columns32) is None:
        return vecmat(direction, p.columns), noise
    rates = lax.cond(
        p.in_float32,
        lambda: vecmat(direction.astype(columns32.dtype), columns32).astype(direction.dtype),
        lambda: vecmat(direction, p.columns),
    )
    return rates, jnp.where(p.in_float32, _FLOAT32_NOISE, noise)


def _climb(p: Part, s: Iterate) -> Iterate:
    """Moves until a row blocks, and adds that row. Ends the solve if none does."""
    slopes = s.tableau.slopes
    direction, slope_squared = vecmat(slopes, s.tableau.inverse), dot(slopes, slopes)
    rates, noise = _scan(p, direction)
    # A row that depends on the basis has a rate of mere rounding, and must not block.
    noise *= jnp.sqrt(slope_squared)
    # The tolerance lets the largest rate win among rows that block at once, as in Harris's test.
    index = near_argmax((rates - noise) / (jnp.maximum(s.slack, 0) + p.tolerance))
    rate, slack, row = pick(rates, index), pick(s.slack, index), pick(p.columns.T, index)
    if p.columns32 is not None:  # the basis stays tight to all digits
        row = stored(row)
        exact = dot(row, direction), pick(p.offsets, index) - dot(row, s.z)
        rate, slack = choose(p.in_float32, exact, (rate, slack))
    blocked = (rate > noise) & (slack < np.inf) & (s.steps < p.max_steps)

    def advance(s: Iterate) -> Iterate:
        z, slacks = s.z + slack / rate * direction, s.slack - slack / rate * rates
        tableau = add(s.tableau, matvec(s.tableau.inverse, row), index)
        return s._replace(tableau=tableau, z=z, slack=slacks, steps=s.steps + 1)

    rises = is_steep(slope_squared) & (s.budget > 0)
    return only_if(blocked & rises, advance, s._replace(going=blocked | ~rises))


def _priced(s: Iterate) -> Iterate:
    """Chooses the row to drop, if any, and ends the solve if no direction rises."""
    t, budget = s.tableau, jnp.maximum(s.budget - 1, 0)
    steepness = jnp.where(t.negative, jnp.fmax(t.duals**2 / t.squares, tiny(s.z)), 0)
    slot, slope_squared = near_argmax(steepness), dot(t.slopes, t.slopes)
    edge = pick(steepness, slot)
    drops = jnp.where(budget > 0, is_steep(edge) & (edge * _EAGERNESS**2 > slope_squared), edge > 0)
    going = s.going & (drops | (is_steep(slope_squared) & (budget > 0)))
    return s._replace(leaving=jnp.where(drops, slot, -1), budget=budget, going=going)


def _pivot(p: Part, s: Iterate) -> Iterate:
    tableau = only_if(s.leaving >= 0, lambda t: drop(t, jnp.maximum(s.leaving, 0)), s.tableau)
    return _priced(_climb(p, s._replace(tableau=tableau)))


def climb(p: Part, t: Tableau, z: Array, steps: Array, budget: Array, going: Array) -> Iterate:
    """Pivots until no direction rises, no row blocks, or the `budget` is spent."""
    first = Iterate(t, z, p.offsets - vecmat(z, p.columns), jnp.int32(-1), steps, budget, going)
    return iterate(_pivot, p, first, pivot_block(len(z)))
