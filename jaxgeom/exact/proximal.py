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
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxgeom.backends.indexing import pick, take
from jaxgeom.backends.lockstep import iterate, only_if
from jaxgeom.backends.xla_cpu import squares_of_product, stored
from jaxgeom.exact.program import Part
from jaxgeom.exact.tableau import Tableau, add, drop, factorise, from_inverse, is_steep
from jaxgeom.linalg.dense import dot, matvec, vecmat
from jaxgeom.linalg.floats import eps, tiny
from jaxgeom.linalg.selection import near_argmax

_PIVOTS_PER_SLOT = 8  # between two factorisations


class Term(NamedTuple):
    """The proximal term."""

    anchor: Array
    reach: Array


class _Pricing(NamedTuple):
    """The edges when the last row was chosen, and what it takes to update them."""

    edges: Array  # (m,)
    heights: Array  # (m,): `rows @ z`
    coordinates: Array  # of that row, in the used slots
    dual_edge: Array  # `coordinates @ inverse`
    violation: Array


class _Entering(NamedTuple):
    row: Array  # or -1 once it has entered
    violation: Array
    weight: Array


class Iterate(NamedTuple):
    tableau: Tableau
    z: Array
    pricing: _Pricing
    entering: _Entering
    steps: Array
    pivots: Array
    going: Array


def _first_edges(p: Part, t: Tableau, exact: Array) -> Array:
    """Exact ones cost a scan for each slot, which a short run of pivots would not repay."""
    inverse, ones = jnp.where(t.used[:, None], t.inverse, 0), jnp.ones_like(p.offsets)
    return only_if(exact, lambda ones: ones + squares_of_product(inverse, p.columns), ones)


def _edges(p: Part, last: _Pricing, heights: Array) -> Array:
    """A row with coordinates `q` has entered, so each other row's `c` has become `(c - b q, b)`.

    That is exact unless several rows have left for it, or one has while the basis was not full.
    """
    b = (last.heights - heights) * (1 / last.violation)
    overlaps, square = vecmat(last.dual_edge, p.columns), dot(last.coordinates, last.coordinates)
    return jnp.fmax(last.edges + b * (b * (1 + square) - 2 * overlaps), 1 + b**2)


def _priced(p: Part, s: Iterate) -> Iterate:
    """With the row that enters next, if any is violated."""
    t, heights = s.tableau, vecmat(s.z, p.columns)
    edges, noise = _edges(p, s.pricing, heights), p.noise(s.z)
    index = near_argmax((heights - p.offsets - noise) * lax.rsqrt(edges))
    violation = pick(heights, index) - pick(p.offsets, index)
    coordinates = jnp.where(t.used, matvec(t.inverse, pick(p.columns.T, index)), 0)
    # A row of the basis that has drifted would replace itself for ever.
    violated = (violation > noise) & (t.ids != index).all()
    return s._replace(
        pricing=_Pricing(edges, heights, coordinates, vecmat(coordinates, t.inverse), violation),
        entering=_Entering(index, violation, jnp.zeros_like(violation)),
        going=violated & (s.steps < p.max_steps) & (s.pivots < _PIVOTS_PER_SLOT * len(s.z)),
    )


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
    z = s.z - length * reach * vecmat(outside, t.inverse)
    new = only_if(blocked, lambda t: drop(t, slot), t)
    new = only_if(~blocked, lambda t: add(t, coordinates, e.row), new)
    return s._replace(
        tableau=t._replace(inverse=new.inverse, duals=duals, ids=new.ids),
        z=z,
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
    zero, none, count = jnp.zeros_like(z[0]), jnp.zeros_like(z), jnp.int32(0)
    edges = _first_edges(p, t, ~shifted)
    pricing = _Pricing(edges, jnp.zeros_like(edges), none, none, zero + np.inf)  # none has entered
    first = Iterate(t, z, pricing, _Entering(count - 1, zero, zero), steps, count, jnp.bool_(True))
    end = iterate(_pivot, (p, term.reach), first, block=7)
    return end._replace(tableau=from_inverse(end.tableau.inverse, end.tableau.ids))
