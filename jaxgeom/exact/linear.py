"""An active-set method for the linear program

    maximise  t   subject to   normals @ x + t <= offsets.

Any `x` is feasible at its least slack, so there is no first phase. The method works in passes:

1. If a row is violated, the basis is factorised afresh, and dual pivots bring such rows in.
2. Primal pivots climb from a feasible point.
3. The point and its multipliers are refined, and all rows are checked.

Primal pivots are the quicker on rows in general position. On a fine grid they walk from each row
to its neighbour, so they get about two for each dimension. Once they have stalled, dual pivots do
all the rest, as a proximal-point method: each answer is the anchor of the next problem.

With many rows, a pass pivots on a working set: the basis, and the rows that the last check found
most violated. The caller certifies the result, and starts again if need be.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxgeom.backends.indexing import renumbered, take
from jaxgeom.backends.lockstep import only_if
from jaxgeom.backends.loops import when
from jaxgeom.backends.xla_cpu import stored
from jaxgeom.exact import primal, proximal
from jaxgeom.exact.program import Part, Program, part_of
from jaxgeom.exact.refinement import refined_duals, refined_point
from jaxgeom.exact.tableau import FLAT, Tableau, add, empty, is_steep, objective_of
from jaxgeom.exact.working_set import most_urgent
from jaxgeom.linalg.dense import dot, least, matmul, matvec, max_abs, vecmat
from jaxgeom.linalg.floats import eps, tiny
from jaxgeom.linalg.selection import first_true

# The proximal term reaches eps ** -_FIRST_REACH times as far as the farthest row, so that it stands
# out from rounding and breaks ties. From the second anchor on it is 1 / eps, which leaves no bias.
_FIRST_REACH = 0.7
_MOST_ANCHORS = 4
# Primal pivots pass rows that they near too slowly to tell. Dual pivots would only undo their work,
# so they leave a violation of this many roundings, which is within the certificate's floor.
_LENIENCE = 8
_MOST_IDLE = 2  # passes in a row without a step
# The inverse is square. With few rows in more dimensions than this, it would dwarf the data.
_ALWAYS_AFFORDABLE = 256


class Vertex(NamedTuple):
    x: Array  # (d,)
    ray: Array  # (d,): a direction from there in which `t` grows without end, or zero
    ids: Array  # (min(m, d + 1),): the row in each slot, or -1
    weights: Array  # their multipliers
    steps: Array


class _State(NamedTuple):
    """What a pass hands to the next."""

    tableau: Tableau
    z: Array  # (d + 1,): `x` and `t`
    rows: Array | None  # the working set beside the basis, or None for all rows
    best: Array  # the feasible `z` with the largest `t` so far, and in the end the answer
    weights: Array
    ray: Array
    anchor: Array
    anchors: Array  # how many there have been since the primal pivots stalled
    moved: Array  # whether the anchor is new
    stale: Array  # the next pass begins with dual pivots
    steps: Array
    pivots: Array  # primal ones
    idle: Array
    going: Array


def _pivots(p: Part, s: _State, farthest: Array) -> tuple[primal.Iterate, Array]:
    """The pivots of one pass, and whether the primal ones had their turn."""

    def descend(_: object) -> tuple[Tableau, Array, Array, Array]:
        reach = farthest * jnp.where(s.anchors > 1, 1 / eps(s.z), eps(s.z) ** -_FIRST_REACH)
        term = proximal.Term(s.anchor, reach)
        end = proximal.descend(p, s.tableau.ids, s.z, term, ~s.moved, s.steps)
        return end.tableau, end.z, end.steps, (s.anchors == 0) & ~end.entering.violated

    t, z, steps, climbs = when(s.stale, descend, (s.tableau, s.z, s.steps, s.going))
    return primal.climb(p, t, z, steps, s.pivots, climbs & (steps < p.max_steps)), climbs


def _refined(
    program: Program, p: Part, ids: Array | None, end: primal.Iterate
) -> tuple[Tableau, Array]:
    """The tableau and the point without the pivots' rounding, in the program's row numbers."""
    t, basis = end.tableau, take(p.columns.T, end.tableau.ids)
    z = refined_point(t, basis, take(p.offsets, t.ids), end.z)
    t = t if ids is None else t._replace(ids=renumbered(t.ids, ids))
    given = program.magnitudes
    magnitudes = jnp.abs(basis) if given is None else program.columns(given, t.ids).T
    return t._replace(duals=refined_duals(t, basis, magnitudes)), z


def _recession(program: Program, ray: Array) -> Array:
    """Positive for the rows that recede along the ray. Any other blocks it, however far off."""
    return jnp.where(program.offsets < np.inf, -program.heights(ray.at[-1].set(0)), np.inf)


def _renewed(rows: Array, slack: Array, dim: int) -> Array:
    """The older half of a working set gives way. The most violated rows all lie on one side."""
    return jnp.append(most_urgent(-slack, len(rows), dim, len(rows) // 2), rows)[: len(rows)]


def _pass(program: Program, p: Part, ids: Array | None, farthest: Array, s: _State) -> _State:
    """`p` holds the rows `ids` of the program, or all."""
    end, climbed = _pivots(p, s, farthest)
    t, z = _refined(program, p, ids, end)
    # Pivots judge by norms, so they miss a slope of eps that matters over a distance of 1 / eps.
    # They go on at the scale of what is left.
    left = max_abs(jnp.where(t.used, jnp.minimum(t.duals, 0), t.duals))

    slack = program.offsets - (vecmat(z, p.columns) if ids is None else program.heights(z))
    margin, drift = least(slack), max_abs(jnp.where(t.used, take(slack, t.ids), 0))
    violated = -margin > jnp.where(climbed, _LENIENCE, 1) * p.noise(z) + drift
    feasible = z + margin * objective_of(z)
    best = jnp.where(feasible[-1] > s.best[-1], feasible, s.best)

    # Primal pivots that end on a slope have found no row to block it.
    stalled, ray, slopes = primal.has_stalled(end), vecmat(t.slopes, t.inverse), end.tableau.slopes
    unblocked = climbed & ~stalled & is_steep(dot(slopes, slopes)) & (end.steps < p.max_steps)
    if ids is not None:
        slack = only_if(unblocked & (ray != 0).any(), lambda _: _recession(program, ray), slack)
        unblocked &= least(slack) > 0
    escapes = unblocked & (ray[-1] > (4 * FLAT * eps(ray)) ** 2)

    moves_anchor = jnp.where(s.anchors == 0, stalled, ~violated)
    anchors = s.anchors + moves_anchor.astype(jnp.int32)
    idle = jnp.where(end.steps > s.steps, 0, s.idle + 1)
    going = (violated | ((left > 0) & ~unblocked)) & ~escapes
    going &= (end.steps < p.max_steps) & (anchors <= _MOST_ANCHORS) & (idle < _MOST_IDLE)
    rows = s.rows
    if rows is not None:
        rows = only_if(going, lambda rows: _renewed(rows, slack, len(z) - 1), rows)
    return _State(
        tableau=t._replace(duals=t.duals * (1 / jnp.maximum(left, tiny(left) ** 0.5))),
        z=z,
        rows=rows,
        best=jnp.where(going | violated, best, z),
        weights=jnp.where(t.used, t.duals, 0),
        ray=jnp.where(escapes, ray, 0),
        anchor=jnp.where(moves_anchor, jnp.where(violated, best, z), s.anchor),
        anchors=anchors,
        moved=moves_anchor,
        stale=going & (violated | moves_anchor),
        steps=end.steps,
        pivots=end.pivots,
        idle=idle,
        going=going,
    )


def _within_span(program: Program) -> tuple[Program, Array]:
    """The same program in an orthonormal basis of its rows' span, and that basis."""
    normals, ones = program.columns(program.normals, None)[:-1], jnp.ones_like(program.offsets)
    span, sizes = jnp.linalg.qr(normals)[0], ones
    if program.magnitudes is not None:
        sizes = max_abs(program.columns(program.magnitudes, None), 0)
    within, magnitudes = matmul(normals.T, span), jnp.outer(sizes, ones)
    return program._replace(normals=within, magnitudes=magnitudes, units=ones, factors=ones), span


def _first(
    program: Program, nearest: Array, known: Array, rows: Array | None, spare: Array
) -> _State:
    """At the origin, with the nearest row in the basis, or with the `known` ones to be loaded."""
    index = first_true(program.offsets == nearest)
    row = stored(program.columns(program.normals, index[None])[:, 0])
    t, z = add(empty(row), row, index), nearest * objective_of(row)
    known = jnp.where(take(program.offsets, known) < np.inf, known, -1)
    known, warm = jnp.pad(known, (0, len(z) - len(known)), constant_values=-1), (known >= 0).any()
    none, zero, no = jnp.zeros_like(z), jnp.int32(0), jnp.bool_(False)
    t = t._replace(ids=jnp.where(warm, known, t.ids))
    return _State(t, z, rows, z, none, none, z, zero, no, warm, zero, -spare, zero, ~no)


def solve(
    program: Program,
    known: Array,
    rows: Array | None,
    max_steps: Array,
    roughly: Array,
    spare: Array,
) -> Vertex:
    """Starts at the origin, or with the `known` rows of a basis, with -1 for none.

    `rows` is the first working set, or None to pivot on all. Primal pivots may scan `roughly`,
    and get `spare` more before they count as stalled.
    """
    (count, dim), offsets = program.normals.shape, program.offsets
    if dim > max(2 * count, _ALWAYS_AFFORDABLE):
        within, span = _within_span(program)
        v = solve(within, known, rows, max_steps, roughly, spare)
        return v._replace(x=matvec(span, v.x), ray=matvec(span, v.ray))

    nearest = least(offsets)
    # The last term keeps a rate over a slack of zero finite.
    tolerance = program.tolerance + eps(nearest) * jnp.abs(nearest) + tiny(nearest) ** 0.75
    program = program._replace(tolerance=tolerance)
    whole = part_of(program, None, roughly, max_steps) if rows is None else None
    # An offset near the largest float stands for no limit, and would make the reach overflow.
    farthest = max_abs(
        jnp.where(offsets < jnp.finfo(offsets.dtype).max * eps(offsets) ** 2, offsets, 0)
    )
    farthest = jnp.where(farthest > 0, farthest, 1)

    def one_pass(s: _State) -> _State:
        if whole is not None:
            return _pass(program, whole, None, farthest, s)
        assert s.rows is not None
        t, ids = s.tableau, jnp.append(s.tableau.ids, s.rows)
        s = s._replace(tableau=t._replace(ids=jnp.where(t.used, lax.iota(jnp.int32, dim + 1), -1)))
        return _pass(program, part_of(program, ids, roughly, max_steps), ids, farthest, s)

    end = lax.while_loop(lambda s: s.going, one_pass, _first(program, nearest, known, rows, spare))
    # A row takes the first free slot, so no slot beyond their number is used.
    ids, weights = end.tableau.ids[:count], end.weights[:count]
    return Vertex(end.best[:-1], end.ray[:-1], ids, weights, end.steps)
