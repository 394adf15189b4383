"""Dual pivots for the linear program: a violated row enters, wherever it is.

They are Goldfarb and Idnani's, for the program with a proximal term:

    maximise  t - |z - anchor|^2 / (2 reach)   subject to   rows @ z <= offsets.

`reach` is a very long way, so this is the dual simplex method in all but two respects. A basis
need not bound `t`. And where many centres are optimal, the term chooses one near the anchor. The
simplex method would end at a vertex, which may be too far off for float32.

`dual.py` keeps its point as a sum of weighted normals, which would lose all digits at such a reach.
Here the point is kept itself, on the tableau of the primal pivots. The invariant is that the rows
of the basis are tight, and that with `duals >= 0`

    duals @ basis + entering.weight * entering row = objective - (z - anchor) / reach.

The row that enters has the largest `violation^2 / edge`, where `edge = 1 + |c|^2` for the row's
coordinates `c` in the basis. This is Forrest and Goldfarb's dual steepest edge. The largest
violation alone takes ten times as many pivots on a thin polytope that lies askew.

Sources: Goldfarb and Idnani, "A numerically stable dual method for solving strictly convex
quadratic programs" (1983). Forrest and Goldfarb, "Steepest-edge simplex algorithms for linear
programming" (1992).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxgeom.backends.indexing import pick, take
from jaxgeom.backends.lockstep import iterate, only_if
from jaxgeom.backends.xla_cpu import squares_of_product, stored
from jaxgeom.linalg.dense import dot, matvec, vecmat
from jaxgeom.linalg.floats import eps, tiny
from jaxgeom.linalg.selection import near_argmax
from jaxgeom.solvers.active_set.program import Part
from jaxgeom.solvers.active_set.tableau import Tableau, add, drop, factorise, from_inverse, is_steep

_PIVOTS_PER_SLOT = 8  # between two factorisations


class Term(NamedTuple):
    """The proximal term."""

    anchor: Array
    reach: Array


class _Entering(NamedTuple):
    row: Array  # or -1 once it has entered
    violation: Array
    weight: Array


class Iterate(NamedTuple):
    tableau: Tableau
    z: Array
    edges: Array  # (m,)
    entering: _Entering
    steps: Array
    pivots: Array
    going: Array


def _first_edges(p: Part, t: Tableau, exact: Array) -> Array:
    """Exact ones cost a scan for each slot, which a short run of pivots would not repay."""
    inverse, ones = jnp.where(t.used[:, None], t.inverse, 0), jnp.ones_like(p.offsets)
    return only_if(exact, lambda ones: ones + squares_of_product(inverse, p.columns), ones)


def _next_edges(p: Part, s: Iterate, direction: Array, q: Array, enters: Array) -> Array:
    """A pivot turns each row's coordinates `c` into `c - b q`, where `b = row @ direction`.

    If a row `enters`, then `b` is a further coordinate.
    """
    t, b, new = s.tableau, vecmat(direction, p.columns), enters.astype(q.dtype)
    q = jnp.where(t.used, q, 0)
    overlaps = vecmat(vecmat(q, t.inverse), p.columns)  # `c @ q`
    return jnp.fmax(s.edges + b * (b * (dot(q, q) + new) - 2 * overlaps), 1 + new * b**2)


def _priced(p: Part, s: Iterate) -> Iterate:
    """With the row that enters next, if any is violated."""
    violations, noise = vecmat(s.z, p.columns) - p.offsets, p.noise(s.z)
    index = near_argmax((violations - noise) * lax.rsqrt(s.edges))
    violation = pick(violations, index)
    # A row of the basis that has drifted would replace itself for ever.
    violated = (violation > noise) & (s.tableau.ids != index).all()
    going = violated & (s.steps < p.max_steps) & (s.pivots < _PIVOTS_PER_SLOT * len(s.z))
    return s._replace(entering=_Entering(index, violation, jnp.zeros_like(violation)), going=going)


def _moved(p: Part, reach: Array, s: Iterate) -> Iterate:
    """Moves weight to the entering row, until it is tight or another row's weight runs out."""
    t, e = s.tableau, s.entering
    coordinates = matvec(t.inverse, pick(p.columns.T, e.row))
    outside = t.free_part(coordinates)
    # The ratio test, as in `dual.py`: each slot scores the reciprocal of its length of move.
    rate = reach * dot(outside, outside)
    tight = rate / jnp.maximum(e.violation, tiny(rate))
    slot = near_argmax(jnp.where(t.used, coordinates / (t.duals + eps(rate)), tight))
    blocked = pick(t.used, slot)
    length = jnp.where(blocked, pick(t.duals, slot) / pick(coordinates, slot), e.violation / rate)
    # Whichever free slot the row takes, it finds its weight there.
    duals = jnp.where(t.used, jnp.maximum(t.duals - length * coordinates, 0), e.weight + length)
    normal = vecmat(outside, t.inverse)

    def leaving(_: object) -> tuple[Array, Array]:
        edge = pick(t.inverse, slot)
        return edge, matvec(t.inverse, edge) * (1 / dot(edge, edge))

    change = only_if(blocked, leaving, (normal * (1 / dot(outside, outside)), coordinates))
    edges = _next_edges(p, s, *change, ~blocked)
    new = only_if(blocked, lambda t: drop(t, slot), t)
    new = only_if(~blocked, lambda t: add(t, coordinates, e.row), new)
    return s._replace(
        tableau=t._replace(inverse=new.inverse, duals=duals, ids=new.ids),
        z=s.z - length * reach * normal,
        edges=edges,
        entering=_Entering(
            jnp.where(blocked, e.row, -1), e.violation - length * rate, e.weight + length
        ),
        steps=s.steps + (~blocked).astype(jnp.int32),
        pivots=s.pivots + 1,
    )


def _pivot(data: tuple[Part, Array], s: Iterate) -> Iterate:
    s = only_if(s.entering.row < 0, lambda s: _priced(data[0], s), s)
    return only_if(s.going, lambda s: _moved(*data, s), s)


def _start(p: Part, t: Tableau, z: Array, term: Term, shifted: Array) -> tuple[Tableau, Array]:
    """Establishes the invariant. The objective is shifted where a multiplier would be negative."""
    slack = take(p.offsets - vecmat(z, p.columns), t.ids)
    z += vecmat(jnp.where(t.used, slack, 0), t.inverse)
    duals = t.duals - matvec(t.inverse, z - term.anchor) * (1 / term.reach)
    slopes = t.free_part(duals)
    climbs = is_steep(dot(slopes, slopes)) & ~shifted
    z += jnp.where(climbs, term.reach, 0) * vecmat(slopes, t.inverse)
    return t._replace(duals=jnp.maximum(duals, 0)), z


def descend(p: Part, ids: Array, z: Array, term: Term, shifted: Array, steps: Array) -> Iterate:
    """Factorises the basis `ids` afresh, and pivots until no row is violated or that is due again.

    If the objective is `shifted` so that it has no slope, this only finds a feasible point nearby.
    The duals of the result are those of the true objective.
    """
    # A warm start may hold a row twice. But a row that a pivot has added must not be lost again.
    least = jnp.where(steps == 0, eps(z), eps(z) ** 2).astype(z.dtype)
    t, z = _start(p, factorise(stored(take(p.columns.T, ids)), ids, least), z, term, shifted)
    zero, count, edges = jnp.zeros_like(z[0]), jnp.int32(0), _first_edges(p, t, ~shifted)
    first = Iterate(t, z, edges, _Entering(count - 1, zero, zero), steps, count, jnp.bool_(True))
    end = iterate(_pivot, (p, term.reach), first, block=7)
    return end._replace(tableau=from_inverse(end.tableau.inverse, end.tableau.ids))
