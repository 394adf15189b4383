"""Segments of host arrays, which NumPy sorts so that each is a run of consecutive rows.

The program gets where each run starts and ends as data. So it depends neither on the ids nor,
within wide ranges, on the number of rows or of segments. A run that fits in a working set is solved
at once. A longer one takes rounds as in `rounds.py`, but scans only its own rows. The few that
those leave unproved are solved whole, as problems of their own.

Rounds need room for a few supports. If most runs are shorter than that, as in high dimension,
narrower programs come first, and each takes the runs that fit.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxgeom.backends.xla_cpu import optimisation_level
from jaxgeom.inputs.options import GivenOptions
from jaxgeom.inputs.padding import aligned
from jaxgeom.problems.segments import rounds
from jaxgeom.problems.segments.kinds import Kind
from jaxgeom.result import Ball, Status
from jaxgeom.runtime import programs, slices
from jaxgeom.runtime.batching import solve_each
from jaxgeom.runtime.execute import run
from jaxgeom.runtime.plan import Plan
from jaxgeom.runtime.prepare import prepared_options
from jaxgeom.runtime.sizes import bucket
from jaxgeom.shapes import Tree, ranks_of
from jaxgeom.solvers.active_set.affine import slot_count
from jaxgeom.solvers.rounds import Round, in_rounds

# A working set holds a run of the mean length, but no more than about this many supports.
_MOST_SUPPORTS = 32
_MOST_ROUNDS = 50
# The program has room for at least this many numbers of the rows, and of the supports. The spare
# rows are neither filled nor used, so they cost no time.
_ROW_ELEMENTS, _SUPPORT_ELEMENTS = 2**18, 2**10


class _Run(NamedTuple):
    first: Any
    size: Any


class _Scan(NamedTuple):
    """Blocks of a run's rows, folded into one. Each place keeps the worst row that came to it."""

    ids: Array
    urgency: Array
    radii: Array  # times the kind's sign
    violated: Array


def _scan(
    kind: Kind,
    rows: Tree,
    own: _Run,
    ball: Ball,
    support: Array,
    rtol: Array,
    size: int,
    turn: Array,
) -> _Scan:
    """Judges the run's rows against the ball, in blocks of `size`."""
    # Rows a multiple of the stride apart compete for one place. So it changes with each `turn`, and
    # two rows that are needed together do not keep displacing each other.
    stride, stop = size - turn % (size // 2 + 1), own.first + own.size
    one = jax.tree.map(lambda field: field[None], ball)

    def block(state: tuple[Array, _Scan]) -> tuple[Array, _Scan]:
        first, worst = state
        ids = first + lax.iota(jnp.int32, size)
        matrix, offsets = jax.tree.map(lambda a: lax.dynamic_slice_in_dim(a, first, size), rows)
        test = kind.judge_rows(matrix, offsets, one, rtol)
        new = (ids < stop) & (ids[None] != support[:, None]).all(0)
        wins = new & (test.urgency > worst.urgency)
        return first + stride, _Scan(
            jnp.where(wins, ids, worst.ids),
            jnp.where(wins, test.urgency, worst.urgency),
            jnp.maximum(worst.radii, jnp.where(ids < stop, kind.sign * test.radii, -np.inf)),
            worst.violated | (new & test.violates & (test.urgency > -np.inf)),
        )

    lowest = jnp.full(size, -np.inf, rtol.dtype)
    blank = _Scan(jnp.full(size, -1, jnp.int32), lowest, lowest, jnp.zeros(size, bool))
    return lax.while_loop(lambda state: state[0] < stop, block, (own.first, blank))[1]


def _has_rounds(width: int, dim: int) -> bool:
    return width >= rounds.SUPPORTS * (dim + 1)


def _one(kind: Kind, width: int, args: Tree) -> tuple[Ball, Array]:
    """The ball of one run, with the weights of its support, and the rows of that support."""
    (rows, own, given), problem = args, kind.problem
    overall, partial = rounds.overall_options(given, rows[0]), own.size > width

    def one_round(carry: tuple[Array, Array], number: Array, idle: Array) -> Round:
        table, steps = carry
        data = rounds.gathered(kind, rows[0], rows[1], jnp.where(idle, -1, table))
        options = problem.options(given, "exact", data[0])
        ball, places = problem.certified("exact", problem.normalise(data), options)
        assert places is not None
        steps += ball.steps
        ball, support = rounds.on_support(kind, ball._replace(steps=steps), places, table)
        if not _has_rounds(width, rows[0].shape[1]):
            return Round((ball, support), jnp.bool_(True), carry)
        rest = _Run(own.first, jnp.where(partial & ~idle, own.size, 0))
        worst = _scan(kind, rows, rest, ball, support, overall.rtol, width - len(support), number)
        measured = kind.sign * jnp.maximum(kind.sign * ball.radius, worst.radii.max())
        ball, violated = rounds.with_all_rows(ball, partial, measured, worst.violated.any())
        final = ~violated | (steps >= overall.max_steps)
        return Round((ball, support), final, (jnp.append(support, worst.ids), steps))

    sample = lax.iota(jnp.int32, width) * jnp.maximum(-(-own.size // width), 1)
    table = jnp.where(sample < own.size, own.first + sample, -1)
    return in_rounds(one_round, (table, jnp.int32(0)), _MOST_ROUNDS).answer


def _program(
    rows: Tree, runs: _Run, given: GivenOptions, batch_range: Array, kind: Kind, width: int
) -> tuple[Ball, Array]:
    one, ranks = functools.partial(_one, kind, width), ((2, 1), 0, *ranks_of(given))
    return solve_each(one, (rows, runs, given), ranks, batch_range=batch_range)


def _sorted(plan: Plan, data: rounds.Rows, segments: int) -> tuple[list[Any], np.ndarray, Any]:
    """The rows and offsets of all problems by segment, and where each segment starts and ends.
    Last comes where each row was before, or None if none has moved."""
    total = math.prod(plan.batch) * segments

    def flat(array: Any, rank: int) -> Any:
        if array is None:
            return None
        array, own = np.asarray(array), array.shape[-rank:]
        return (
            np.broadcast_to(array, plan.batch + own).reshape(-1, *own[1:]) if plan.batch else array
        )

    *arrays, ids, mask = map(flat, data, *ranks_of(data))
    places, in_order = None, not plan.batch and mask is None and (ids[:-1] <= ids[1:]).all()
    if not (in_order and (ids[:1] >= 0).all()):  # ids that are too large end up beyond the last run
        places = np.flatnonzero((ids >= 0) & (ids < segments) & (True if mask is None else mask))
        ids = ids[places] + places // max(plan.shape[0], 1) * segments
        # NumPy sorts keys of 16 bits by radix, which is ten times quicker.
        order = np.argsort(ids.astype(np.min_scalar_type(total)), kind="stable")
        ids, places = ids[order], places[order]
        arrays = [a if a is None else a.take(places, 0) for a in arrays]
    return arrays, np.searchsorted(ids, np.arange(total + 1, dtype=ids.dtype)), places


def _widths(mean: int, dim: int) -> list[int]:
    """Of the working sets. The last has rounds, and so takes runs of any length."""
    widths = [bucket(min(mean, _MOST_SUPPORTS * (dim + 1)), dim)]
    while not _has_rounds(widths[-1], dim):
        widths.append(bucket(2 * widths[-1], dim))
    return widths


def _with_room(arrays: list[Any], count: int, dtype: np.dtype) -> tuple[Any, ...]:
    """In buffers of a few sizes, with at least `count` rows."""
    room = bucket(max(count, _ROW_ELEMENTS // arrays[0].shape[1]), 1)
    if room >= 2**31:
        raise MemoryError(f"{count:,} rows are too many for one call")

    def copied(array: np.ndarray) -> np.ndarray:
        whole = aligned((room, *array.shape[1:]), dtype, np.empty)
        whole[: len(array)] = array
        return whole

    return tuple(array if array is None else copied(array) for array in arrays)


def _solved(
    kind: Kind, plan: Plan, rows: tuple[Any, ...], runs: _Run, width: int, options: GivenOptions
) -> tuple[Any, np.ndarray]:
    """`_one` for each run."""
    dim, total, on_cpu = plan.shape[1], len(runs.size), plan.target.device.platform == "cpu"
    slots = slot_count(width, dim)
    threads = slices.thread_count(total, int(runs.size.mean()) * dim) if on_cpu else 1
    length = bucket(max(-(-total // threads), _SUPPORT_ELEMENTS // slots), slots)
    level = optimisation_level(total) if on_cpu else None
    program = functools.partial(programs.call, _program, level=level, kind=kind, width=width)
    args, ranks = (rows, runs, prepared_options(plan, options)), ((2, 1), 0, *ranks_of(options))
    return slices.in_slices(
        program, args, ranks, (total,), slices.Cuts(length, threads), plan.target
    )


def solve(kind: Kind, segments: int, plan: Plan, data: rounds.Rows, options: GivenOptions) -> Ball:
    (count, dim), dtype, problems = plan.shape, plan.dtype, math.prod(plan.batch)
    arrays, limits, places = _sorted(plan, data, segments)
    firsts, sizes = limits[:-1].astype(np.int32), np.diff(limits).astype(np.int32)
    widths = _widths(count // max(segments, 1), dim)
    rows = _with_room(arrays, problems * count + widths[-1], dtype)  # a scan may overrun
    fields = {"center": np.zeros((len(sizes), dim), dtype)}
    fields |= {name: np.zeros(len(sizes), dtype) for name in ("radius", "bound")}
    fields |= {name: np.zeros(len(sizes), np.int32) for name in ("status", "steps")}
    weights, classes = np.zeros(len(arrays[0]), dtype), np.searchsorted(widths[:-1], sizes)

    for number, width in enumerate(widths):
        if len(chosen := np.flatnonzero(classes == number)):
            runs = _Run(firsts[chosen], sizes[chosen])
            balls, support = _solved(kind, plan, rows, runs, width, options)
            for name, whole in fields.items():
                whole[chosen] = getattr(balls, name)
            weights[support[balls.weights > 0]] = balls.weights[balls.weights > 0]

    unproved = (fields["status"] == Status.MAX_STEPS) | (fields["status"] == Status.INACCURATE)
    has_steps = options.max_steps is None or fields["steps"] < options.max_steps
    for number in np.flatnonzero(unproved & has_steps & (sizes > widths[-1])).tolist():
        own = slice(limits[number], limits[number + 1])
        matrix, offsets = (array if array is None else array[own] for array in rows)
        ball = run(kind.task, kind.data(matrix, offsets, None), options)
        ball = ball._replace(steps=ball.steps + fields["steps"][number])
        for name, whole in fields.items():
            whole[number] = getattr(ball, name)
        weights[own] = ball.weights

    if places is not None:
        weights, in_order = np.zeros(problems * count, dtype), weights
        weights[places] = in_order
    shaped: Any = {n: f.reshape(*plan.batch, segments, *f.shape[1:]) for n, f in fields.items()}
    return Ball(**shaped | {"weights": weights.reshape(*plan.batch, count)})
