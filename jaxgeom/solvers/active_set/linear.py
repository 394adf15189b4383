"""An active-set method for the linear program

    maximise  t   subject to   normals @ x + t <= offsets.

Any `x` is feasible at its least slack, so there is no first phase. The method works in passes:

1. If a row is violated, the basis is factorised afresh, and dual pivots bring such rows in.
2. Primal pivots climb from a feasible point.
3. The point and its multipliers are refined, and all rows are checked.

Primal pivots are the quicker on rows in general position. On a fine grid they walk from each row
to its neighbour, so they have a budget. Once that is spent, dual pivots do all the rest, as a
proximal-point method whose anchor is the best feasible point so far.

With many rows, a pass pivots on a working set: the basis, and the rows that the last check found
most violated. The caller certifies the result, and starts again if need be.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxgeom.backends.indexing import renumbered, take
from jaxgeom.backends.lockstep import only_if
from jaxgeom.backends.loops import first_case, when
from jaxgeom.backends.xla_cpu import stored
from jaxgeom.linalg.dense import dot, least, matmul, matvec, max_abs, vecmat
from jaxgeom.linalg.floats import eps, tiny
from jaxgeom.linalg.selection import first_true
from jaxgeom.solvers.active_set import primal, proximal
from jaxgeom.solvers.active_set.program import Part, Program, part_of
from jaxgeom.solvers.active_set.refinement import refined_duals, refined_point
from jaxgeom.solvers.active_set.tableau import Tableau, add, empty, is_steep, objective_of
from jaxgeom.solvers.active_set.working_set import most_urgent

# The budget of primal pivots. Rows in general position need about 1.4 for each slot.
_PIVOTS_PER_SLOT, _SPARE_PIVOTS = 2, 8
# The proximal term reaches eps ** -_FIRST_REACH times as far as the farthest row, so that it stands
# out from rounding and breaks ties. Once that problem is solved, 1 / eps leaves no bias.
_FIRST_REACH = 0.7
_MOST_SOLVED = 4  # proximal problems
# Primal pivots pass rows that they near too slowly to tell. Dual pivots would only undo their work,
# so a violation of this many roundings is left to the caller's next round.
_LENIENCE = 64
_CLEAR_RAY = 4  # a ray's slope is this many times the least that pivots follow
_MOST_STALLS = 4  # passes in a row without a step
# The inverse is square. With few rows in more dimensions than this, it would dwarf the data.
_ALWAYS_AFFORDABLE = 256

# What the next pass does.
_DONE = 0
_CLIMB = 1  # primal pivots
_DESCEND = 2  # dual pivots, and then primal ones if any are left
_DROP = 3  # the rows of negative weight leave, and the point stays
_ESCAPED = -1  # nothing, as `t` grows without end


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
    best: Array  # the feasible `z` with the largest `t` so far, and in the end the answer
    rows: Array | None  # the working set beside the basis, or None for all rows
    task: Array
    budget: Array  # the primal pivots that are left
    steps: Array
    solved: Array  # proximal problems
    stalls: Array


def _reach(offsets: Array, solved: Array) -> Array:
    # An offset near the largest float stands for no limit, and would make the reach overflow.
    unit = eps(offsets)
    farthest = max_abs(jnp.where(offsets < jnp.finfo(offsets.dtype).max * unit**2, offsets, 0))
    factor = jnp.where(solved > 0, 1 / unit, unit**-_FIRST_REACH)
    return jnp.where(farthest > 0, farthest, 1) * factor


def _pivots(program: Program, p: Part, s: _State) -> primal.Iterate:
    def descend(_: object) -> tuple[Tableau, Array, Array]:
        term = proximal.Term(s.best, _reach(program.offsets, s.solved))
        end = proximal.descend(p, s.tableau.ids, s.z, term, s.budget > 0, s.steps)
        return end.tableau, end.z, end.steps

    t, z, steps = when(s.task == _DESCEND, descend, (s.tableau, s.z, s.steps))
    going = ((s.budget > 0) | (s.task == _DROP)) & (steps < p.max_steps)
    return primal.climb(p, t, z, steps, jnp.where(s.task == _DROP, 0, s.budget), going)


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


def _recession(program: Program, t: Tableau) -> Array:
    """Positive for the rows that recede along the slope. Any other blocks it, however far off."""
    ray = vecmat(t.slopes, t.inverse).at[-1].set(0)
    return jnp.where(program.offsets < np.inf, -program.left_sides(ray), np.inf)


def _renewed(rows: Array, slack: Array, dim: int) -> Array:
    """The older half of a working set gives way. The most violated rows all lie on one side."""
    return jnp.append(most_urgent(-slack, len(rows), dim, len(rows) // 2), rows)[: len(rows)]


def _pass(program: Program, p: Part, ids: Array | None, s: _State) -> _State:
    """`p` holds the rows `ids` of the program, or all."""
    end = _pivots(program, p, s)
    t, z = _refined(program, p, ids, end)
    budget, slope = jnp.where(s.task == _DROP, s.budget, end.budget), max_abs(t.slopes)

    slack = program.offsets - (vecmat(z, p.columns) if ids is None else program.left_sides(z))
    margin, drift = least(slack), max_abs(jnp.where(t.used, take(slack, t.ids), 0))
    violated = -margin > jnp.where(s.budget > 0, _LENIENCE, 1) * p.noise(z) + drift
    feasible = z + margin * objective_of(z)
    best = jnp.where(feasible[-1] > s.best[-1], feasible, s.best)

    # Primal pivots that end on a slope, with some to spare, have found no row to block it.
    slopes = end.tableau.slopes
    unblocked = (end.budget > 0) & (end.steps < p.max_steps) & is_steep(dot(slopes, slopes))
    if ids is not None:
        slack = only_if(unblocked & (slope > 0), lambda _: _recession(program, t), slack)
        unblocked &= least(slack) > 0
    # Pivots judge by norms, so they miss a slope of eps that matters over a distance of 1 / eps.
    # Primal ones can go on at the scale of what refinement has found.
    rises = jnp.where(budget > 0, slope > 0, is_steep(slope**2)) & ~unblocked
    negative = t.negative.any() & ~unblocked

    solved = s.solved + ((s.budget == 0) & ~violated & ~negative).astype(jnp.int32)
    stalls = jnp.where(end.steps > s.steps, 0, s.stalls + 1)
    spent = (end.steps >= p.max_steps) | (solved >= _MOST_SOLVED) | (stalls >= _MOST_STALLS)
    cases = [
        (unblocked & is_steep(dot(t.slopes, t.slopes) / _CLEAR_RAY**2), _ESCAPED),
        (spent, _DONE),
        (violated, _DESCEND),
        (negative, _DROP),
        (rises & (budget > 0), _CLIMB),
        (rises, _DESCEND),
    ]
    task = first_case(cases, _DONE)
    rows = s.rows
    if rows is not None:
        rows = only_if(task > _DONE, lambda rows: _renewed(rows, slack, len(z) - 1), rows)
    scale = jnp.where(task == _CLIMB, 1 / jnp.maximum(slope, tiny(slope) ** 0.5), 1)
    best = jnp.where((task > _DONE) | violated, best, z)
    t = t._replace(duals=t.duals * scale)
    return _State(t, z, best, rows, task, budget, end.steps, solved, stalls)


def _within_span(program: Program) -> tuple[Program, Array]:
    """The same program in an orthonormal basis of its rows' span, and that basis."""
    normals, ones = program.columns(program.normals, None)[:-1], jnp.ones_like(program.offsets)
    span, row_magnitudes = jnp.linalg.qr(normals)[0], ones
    if program.magnitudes is not None:
        row_magnitudes = max_abs(program.columns(program.magnitudes, None), 0)
    within, magnitudes = matmul(normals.T, span), jnp.outer(row_magnitudes, ones)
    return program._replace(normals=within, magnitudes=magnitudes, units=ones, factors=ones), span


def _first(program: Program, nearest: Array, known: Array, rows: Array | None) -> _State:
    """At the origin, with the nearest row in the basis, or with the `known` ones to be loaded."""
    index = first_true(program.offsets == nearest)
    row = stored(program.columns(program.normals, index[None])[:, 0])
    t, z, zero = empty(row), nearest * objective_of(row), jnp.int32(0)
    t = add(t, matvec(t.inverse, row), index)
    known = jnp.where(take(program.offsets, known) < np.inf, known, -1)
    known, warm = jnp.pad(known, (0, len(z) - len(known)), constant_values=-1), (known >= 0).any()
    return _State(
        tableau=t._replace(ids=jnp.where(warm, known, t.ids)),
        z=z,
        best=z,
        rows=rows,
        task=jnp.where(warm, jnp.int32(_DESCEND), _CLIMB),
        budget=jnp.int32(_PIVOTS_PER_SLOT * len(z) + _SPARE_PIVOTS),
        steps=zero,
        solved=zero,
        stalls=zero,
    )


def solve(
    program: Program, known: Array, rows: Array | None, max_steps: Array, in_float32: Array
) -> Vertex:
    """Starts at the origin, or with the `known` rows of a basis, with -1 for none.

    `rows` is the first working set, or None to pivot on all. With `in_float32`, primal pivots
    may choose the blocking row by a scan in that precision.
    """
    count, dim = program.normals.shape
    if dim > max(2 * count, _ALWAYS_AFFORDABLE):
        within, span = _within_span(program)
        v = solve(within, known, rows, max_steps, in_float32)
        return v._replace(x=matvec(span, v.x), ray=matvec(span, v.ray))

    nearest = least(program.offsets)
    # The last term keeps a rate over a slack of zero finite.
    tolerance = program.tolerance + eps(nearest) * jnp.abs(nearest) + tiny(nearest) ** 0.75
    program = program._replace(tolerance=tolerance)
    whole = part_of(program, None, in_float32, max_steps) if rows is None else None

    def one_pass(s: _State) -> _State:
        if whole is not None:
            return _pass(program, whole, None, s)
        assert s.rows is not None
        t, ids = s.tableau, jnp.append(s.tableau.ids, s.rows)
        s = s._replace(tableau=t._replace(ids=jnp.where(t.used, lax.iota(jnp.int32, dim + 1), -1)))
        return _pass(program, part_of(program, ids, in_float32, max_steps), ids, s)

    end = lax.while_loop(lambda s: s.task > _DONE, one_pass, _first(program, nearest, known, rows))
    t = end.tableau
    ray = jnp.where(end.task == _ESCAPED, vecmat(t.slopes, t.inverse), 0)
    # A row takes the first free slot, so no slot beyond their number is used.
    weights = jnp.where(t.used, t.duals, 0)[:count]
    return Vertex(end.best[:-1], ray[:-1], t.ids[:count], weights, end.steps)
