"""Segments as a batch of working sets of one width.

A segment that fits is solved in one round. A larger one keeps its support, and a pass over all rows
fills the other places with its worst ones, until none violates its ball. So memory follows the
total size, and the batch has the method, the certificate and the accelerator's form of any other.
"""

import dataclasses
from typing import Annotated, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxgeom.backends.loops import when
from jaxgeom.backends.varying import varying
from jaxgeom.inputs.options import GivenOptions, Options, Settings, with_defaults
from jaxgeom.problems.implicit import Tangents, differentiable
from jaxgeom.problems.pipeline import Problem
from jaxgeom.problems.segments.kinds import Kind
from jaxgeom.problems.segments.order import Order, first_rows, order_of
from jaxgeom.result import Ball, Status
from jaxgeom.shapes import Tree
from jaxgeom.solvers.active_set.affine import slot_count

# A working set has room for this many supports, unless the whole segment fits.
SUPPORTS = 4
# Up to this width, spare places cost less than compiling the solver for a second width.
_NARROW = 32
_MOST_ROUNDS = 200


class Rows(NamedTuple):
    """The caller's arrays: points, or `A` and `b`."""

    rows: Annotated[Array, "n d"]
    offsets: Annotated[Array | None, "n"]
    segment_ids: Annotated[Array, "n"]
    mask: Annotated[Array | None, "n"]


class _Picked(NamedTuple):
    """Working sets. Each problem gathers its own rows, so a CPU never stores them all."""

    rows: Annotated[Array, "n d"]
    offsets: Annotated[Array | None, "n"]
    table: Annotated[Array, "width"]


def gathered(kind: Kind, rows: Array, offsets: Array | None, ids: Array) -> Tree:
    """The problem's data of these rows, with -1 for none."""
    rows, offsets = jax.tree.map(lambda array: array.at[ids].get(mode="clip"), (rows, offsets))
    return kind.data(rows, offsets, ids >= 0)


def _picking(kind: Kind) -> Problem:
    return dataclasses.replace(
        kind.problem,
        normalise=lambda picked: kind.problem.normalise(gathered(kind, *picked)),
        in_common=lambda picked: picked,
        shares_matrix=lambda *_: False,
    )


def widths_of(count: int, dim: int, segments: int) -> list[int]:
    """The mean size, and then a width that lets rounds make progress, if they differ much."""
    mean, enough = -(-count // segments), min(count, SUPPORTS * slot_count(count, dim))
    return [max(mean, enough)] if enough <= max(2 * mean, _NARROW) else [mean, enough]


class _Progress(NamedTuple):
    balls: Ball  # their weights belong to the support
    support: Array  # (segments, slots): row numbers, or -1
    table: Array  # (segments, width): the next working sets
    pending: Array  # (segments,)
    rounds: Array


def _at(table: Array, places: Array, nothing: float) -> Array:
    picked = jnp.take_along_axis(table, jnp.maximum(places, 0), -1, mode="clip")
    return jnp.where(places >= 0, picked, jnp.asarray(nothing, table.dtype))


def on_support(kind: Kind, balls: Ball, places: Array, table: Array) -> tuple[Ball, Array]:
    """Balls of the working sets in `table`, with weights for their supports alone; and those rows.

    A row that no point satisfies has all the weight, though no pivot brought it in.
    """
    if kind.sign < 0:
        first = lax.broadcasted_iota(jnp.int32, places.shape, places.ndim - 1) == 0
        heaviest = balls.weights.argmax(-1, keepdims=True).astype(jnp.int32)
        places = jnp.where(
            balls.radius[..., None] == -np.inf, jnp.where(first, heaviest, -1), places
        )
    return balls._replace(weights=_at(balls.weights, places, 0)), _at(table, places, -1)


def _widened(table: Array, width: int, nothing: float) -> Array:
    return jnp.pad(table, ((0, 0), (0, width - table.shape[1])), constant_values=nothing)


def _solved(kind: Kind, data: Rows, given: GivenOptions, table: Array, s: _Progress) -> _Progress:
    """Solves the working sets of as many pending segments as hold twice the rows."""
    (segments, width), slots = table.shape, s.support.shape[1]
    lanes, chosen = min(segments, max(2 * len(data.rows) // width, 1)), None
    if lanes < segments:
        chosen = jnp.nonzero(s.pending, size=lanes, fill_value=segments)[0]
        table = table.at[chosen].get(mode="fill", fill_value=-1)
    else:
        table = jnp.where(s.pending[:, None], table, -1)
    batch = _Picked(data.rows, data.offsets, table)
    balls, places = _picking(kind).solve(batch, given, Settings("exact"))
    assert places is not None
    balls, support = on_support(kind, balls, places, table)
    balls = balls._replace(weights=_widened(balls.weights, slots, 0))
    support = _widened(support, slots, -1)

    def merged(old: Array, new: Array) -> Array:
        if chosen is not None:
            return old.at[chosen].set(new, mode="drop")
        return jnp.where(s.pending.reshape(-1, *[1] * (old.ndim - 1)), new, old)

    old = s.balls._replace(steps=0 * s.balls.steps), s.support, s.pending
    balls, support, pending = jax.tree.map(merged, old, (balls, support, jnp.zeros(lanes, bool)))
    balls = balls._replace(steps=balls.steps + s.balls.steps)
    return s._replace(balls=balls, support=support, pending=pending)


def with_all_rows(
    balls: Ball, partial: Array, measured: Array, violated: Array
) -> tuple[Ball, Array]:
    """Balls of working sets, as those of their segments, and whether each is still violated.

    Where a set is only `partial`, a pass over all rows has `measured` the radius at its centre.
    """
    partial &= ~jnp.isnan(balls.radius)  # no further row can mend a broken one
    violated &= partial
    exact = (balls.radius == 0) | (balls.radius == np.inf)  # a verdict, and not a measurement
    radius = jnp.where(partial & (violated | ~exact), measured, balls.radius)
    status = jnp.where(violated, jnp.int32(Status.MAX_STEPS), balls.status)
    return balls._replace(radius=radius, status=status), violated


def overall_options(given: GivenOptions, rows: Array) -> Options:
    """A limit that the caller gives is for the steps of all rounds. Else each has its own."""
    return with_defaults(given, "exact", (len(rows), _MOST_ROUNDS * rows.shape[1]), rows.dtype)


def _reviewed(
    kind: Kind, data: Rows, order: Order, options: Options, partial: Array, s: _Progress
) -> _Progress:
    """One pass over all rows, which gives each `partial` ball its true radius and its next rows."""
    (segments, width), owners, balls = s.table.shape, order.owners, s.balls
    of_rows = jax.tree.map(
        lambda x: x.at[owners].get(mode="clip"), balls._replace(weights=balls.bound)
    )
    radii, urgency, violates = kind.judge_rows(data.rows, data.offsets, of_rows, options.rtol)
    rows, held = lax.iota(jnp.int32, len(owners)), jnp.where(s.support < 0, len(owners), s.support)
    urgency = jnp.where(jnp.zeros_like(violates).at[held].set(True, mode="drop"), -np.inf, urgency)
    violates &= urgency > -np.inf

    # Each free place takes the worst of its own part of the rows. The parts change with the
    # round, so that two rows that are needed together do not keep displacing each other.
    free = max(width - s.support.shape[1], 1)
    cells = owners, (order.places + s.rounds * (order.places // free)) % free
    worst = jnp.full((segments, free), -np.inf, radii.dtype).at[cells].max(urgency, mode="drop")
    wins = (urgency == worst.at[cells].get(mode="clip")) & (urgency > -np.inf)
    entering = jnp.full(worst.shape, -1, jnp.int32)
    entering = entering.at[cells].max(jnp.where(wins, rows, -1), mode="drop")
    violated = jnp.zeros(segments, bool).at[owners].max(violates, mode="drop")

    measured = kind.sign * (kind.sign * balls.radius).at[owners].max(kind.sign * radii, mode="drop")
    balls, violated = with_all_rows(balls, partial, measured, violated)
    exhausted = (balls.steps >= options.max_steps) | (s.rounds >= _MOST_ROUNDS)
    return s._replace(
        balls=balls,
        table=jnp.concatenate([s.support, entering], 1)[:, :width],
        pending=violated & ~exhausted,
        rounds=s.rounds + 1,
    )


def _search(kind: Kind, segments: int, data: Rows, given: GivenOptions) -> _Progress:
    (count, dim), dtype = data.rows.shape, data.rows.dtype
    order, widths = order_of(data.segment_ids, data.mask, segments), widths_of(count, dim, segments)
    if (segments + 1) * widths[-1] >= 2**31:
        raise MemoryError(f"{segments:,} segments in {dim:,} dimensions are too many for one call")
    table = first_rows(order, widths[-1])
    support = jnp.full((segments, slot_count(widths[-1], dim)), -1, jnp.int32)
    lengths, codes = jnp.zeros(segments, dtype), jnp.zeros(segments, jnp.int32)
    center, weights = (jnp.zeros(shape, dtype) for shape in ((segments, dim), support.shape))
    unproved, pending = codes + jnp.int32(Status.INACCURATE), jnp.ones(segments, bool)
    balls = Ball(center, lengths, weights, lengths, unproved, codes)
    state = _Progress(balls, support, table, pending, jnp.int32(0))
    if len(widths) > 1:
        larger = order.sizes > widths[0]
        state = state._replace(pending=~larger)
        state = _solved(kind, data, given, table[:, : widths[0]], state)
        state = state._replace(pending=state.pending | larger)

    options, partial = overall_options(given, data.rows), order.sizes > widths[-1]

    def turn(s: _Progress) -> _Progress:
        s = _solved(kind, data, given, s.table, s)
        due = partial.any() & ~s.pending.any()
        return when(due, lambda s: _reviewed(kind, data, order, options, partial, s), s)

    return lax.while_loop(lambda s: s.pending.any(), turn, varying(state, (data, given)))


def _by_row(values: Array, support: Array, count: int) -> Array:
    places = jnp.where(support < 0, count, support)
    return jnp.zeros(count, values.dtype).at[places].add(values, mode="drop")


def solve(kind: Kind, segments: int, data: Rows, given: GivenOptions) -> Ball:
    """The differentiable balls."""
    count = len(data.rows)

    def primal(data: Rows, given: GivenOptions) -> tuple[Ball, Tree]:
        end = _search(kind, segments, data, given)
        weights = _by_row(end.balls.weights, end.support, count)
        return end.balls._replace(weights=weights), end.support

    def rule(data: Rows, change: Rows, balls: Ball, support: Array) -> Tangents:
        weights = jnp.where(support < 0, 0, balls.weights.at[support].get(mode="clip"))
        fields = kind.problem.tangents(
            gathered(kind, data.rows, data.offsets, support),
            gathered(kind, change.rows, change.offsets, support),
            balls._replace(weights=weights),
            lax.broadcasted_iota(jnp.int32, support.shape, 1),
        )
        return fields | {"weights": _by_row(fields["weights"], support, count)}

    return differentiable(primal, rule)(data, given)[0]
