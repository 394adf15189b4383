"""Dual pivots for the linear program: the most violated row enters, wherever it is.

They are Goldfarb and Idnani's, for the program with a proximal term:

    maximise  t - |z - anchor|^2 / (2 reach)   subject to   rows @ z <= offsets.

`reach` is a very long way, so this is the dual simplex method in all but two respects. Any basis
can start it, even one that does not bound `t`. And the term breaks ties, which could cycle.

`dual.py` keeps its point as a sum of weighted normals, which would lose all digits at such a reach.
Here the point is kept itself, on the tableau of the primal pivots. The invariant is that the rows
of the basis are tight, and that with `duals >= 0`

    duals @ basis + entering.weight * entering row = objective - (z - anchor) / reach.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxgeom.backends.indexing import pick, take
from jaxgeom.backends.lockstep import iterate, only_if
from jaxgeom.backends.xla_cpu import stored
from jaxgeom.exact.program import Part
from jaxgeom.exact.tableau import FLAT, Tableau, add, drop, factorise, is_steep
from jaxgeom.linalg.dense import dot, matvec, vecmat
from jaxgeom.linalg.floats import eps, tiny
from jaxgeom.linalg.selection import near_argmax

_PIVOTS_PER_SLOT = 8  # between two factorisations


class Term(NamedTuple):
    """The proximal term."""

    anchor: Array
    reach: Array


class _Entering(NamedTuple):
    row: Array
    violation: Array
    weight: Array
    violated: Array


class Iterate(NamedTuple):
    tableau: Tableau
    z: Array
    entering: _Entering
    steps: Array
    pivots: Array
    going: Array


class _Dropping(NamedTuple):
    tableau: Tableau

    @property
    def negative(self) -> Array:
        return self.tableau.used & (self.tableau.duals < -FLAT * eps(self.tableau.duals))

    @property
    def going(self) -> Array:
        return self.negative.any(0)  # in lockstep, the batch may be a second axis


def _scanned(p: Part, t: Tableau, z: Array, steps: Array, pivots: Array) -> Iterate:
    """With the most violated row about to enter."""
    violations = vecmat(z, p.columns) - p.offsets
    index = near_argmax(violations)
    violation = pick(violations, index)
    # A row of the basis that has drifted would replace itself for ever.
    violated = (violation > p.noise(z)) & (t.ids != index).all()
    going = violated & (steps < p.max_steps) & (pivots < _PIVOTS_PER_SLOT * len(z))
    entering = _Entering(index, violation, jnp.zeros_like(violation), violated)
    return Iterate(t, z, entering, steps, pivots, going)


def _pivot(data: tuple[Part, Array], s: Iterate) -> Iterate:
    """Moves weight to the entering row, until it is tight or another row's weight runs out."""
    (p, reach), t, e = data, s.tableau, s.entering
    coordinates = matvec(t.inverse, pick(p.columns.T, e.row))
    outside = t.free_part(coordinates)
    # The ratio test, as in `dual.py`: each slot scores the reciprocal of its length of move.
    rate = reach * dot(outside, outside)
    tight = rate / jnp.maximum(e.violation, tiny(rate))
    slot = near_argmax(jnp.where(t.used, coordinates / (t.duals + eps(rate)), tight))
    blocked = pick(t.used, slot)
    length = jnp.where(blocked, pick(t.duals, slot) / pick(coordinates, slot), e.violation / rate)
    duals = jnp.where(t.used, jnp.maximum(t.duals - length * coordinates, 0), 0)
    e = e._replace(violation=e.violation - length * rate, weight=e.weight + length)
    z = s.z - length * reach * vecmat(outside, t.inverse)

    def enter(s: Iterate) -> Iterate:
        new = add(s.tableau, coordinates, e.row)
        new = new._replace(duals=jnp.where(new.ids == e.row, e.weight, duals))
        return _scanned(p, new, s.z, s.steps + 1, s.pivots)

    t = only_if(blocked, lambda t: drop(t, slot), t)._replace(duals=duals)
    return only_if(~blocked, enter, s._replace(tableau=t, z=z, entering=e, pivots=s.pivots + 1))


def _without_steepest(_: None, s: _Dropping) -> _Dropping:
    t = s.tableau
    steepness = jnp.fmax(t.duals**2 / t.squares, tiny(t.duals))  # one must leave, come what may
    return _Dropping(drop(t, near_argmax(jnp.where(s.negative, steepness, 0))))


def _start(p: Part, t: Tableau, z: Array, term: Term, shifted: Array) -> tuple[Tableau, Array]:
    """Establishes the invariant, with as many rows of the basis as can stay."""
    slack = take(p.offsets - vecmat(z, p.columns), t.ids)
    z += vecmat(jnp.where(t.used, slack, 0), t.inverse)
    duals = t.duals - matvec(t.inverse, z - term.anchor) * (1 / term.reach)
    t = t._replace(duals=jnp.where(shifted & ~(t.used & (duals > 0)), 0, duals))
    t = iterate(_without_steepest, None, _Dropping(t), block=3).tableau
    z += jnp.where(is_steep(dot(t.slopes, t.slopes)), term.reach, 0) * vecmat(t.slopes, t.inverse)
    return t._replace(duals=jnp.where(t.used, jnp.maximum(t.duals, 0), 0)), z


def descend(p: Part, ids: Array, z: Array, term: Term, shifted: Array, steps: Array) -> Iterate:
    """Factorises the basis `ids` afresh, and pivots until no row is violated or that is due again.

    If the objective may be `shifted` to suit the basis, this only finds a feasible point nearby.
    The duals of the result are those of the true objective.
    """
    # A warm start may hold a row twice. But a row that a pivot has added must not be lost again.
    least = jnp.where(steps == 0, eps(z), eps(z) ** 2).astype(z.dtype)
    t = factorise(stored(take(p.columns.T, ids)), ids, least)
    first = _scanned(p, *_start(p, t, z, term, shifted), steps, jnp.int32(0))
    end = iterate(_pivot, (p, term.reach), first, block=7)
    return end._replace(tableau=end.tableau._replace(duals=end.tableau.inverse[:, -1]))
