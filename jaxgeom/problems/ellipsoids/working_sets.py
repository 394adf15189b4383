"""Working sets for the interior-point method, so that its cost does not grow with the rows."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxgeom.backends.contexts import in_lockstep
from jaxgeom.backends.indexing import renumbered, take
from jaxgeom.backends.loops import fori_loop
from jaxgeom.backends.xla_cpu import LONG_VECTOR, spread
from jaxgeom.inputs.options import Options
from jaxgeom.linalg import small as la
from jaxgeom.linalg.dense import max_abs, vecmat
from jaxgeom.linalg.floats import eps, quotient
from jaxgeom.linalg.selection import approx_top_k, heaviest
from jaxgeom.problems.ellipsoids import interior_point, newton
from jaxgeom.problems.ellipsoids.interior_point import lengths, whitened
from jaxgeom.solvers.rounds import Round, in_rounds

# A working set of faces may be unbounded, so it gets a box of this many times the last ellipsoid.
_BOX = 256.0
_MOST_ROUNDS = 64
# An accelerator takes all rows at once, up to this many entries of their system.
_MOST_ENTRIES = 2**23
_GOLDEN = (5**0.5 - 1) / 2


class Solution(NamedTuple):
    center: Array  # (k,)
    frame: Array  # (k, k), as in `Guess`
    rows: Array  # those that `weights` belong to, or -1
    weights: Array
    steps: Array


def width_of(count: int, dim: int, centred: bool) -> int | None:
    """The size of a working set, or None for all rows. At most `rank_of(dim)` are needed."""
    touching = newton.rank_of(dim) + (0 if centred else dim)
    width = 8 * (max(touching + touching // 8 + 16, 256 if count >= LONG_VECTOR else 0) // 8)
    return width if count > (2 * width if centred else max(4 * width, 1024)) else None


def _nearest(ratios: Array, width: int, dim: int) -> Array:
    """Rows with the largest `|E a| / slack`. Of many rows, they are spread about."""
    if len(ratios) >= LONG_VECTOR:
        return approx_top_k(ratios, width, 4 * dim)
    # Float32 must tell apart the rows at the top.
    top = max_abs(ratios)
    return heaviest(jnp.where(ratios > 0, top / (top * (1 + eps(top)) - ratios), 0), width)[0]


def _surveyed(rows: Array, live: Array, unused: Array) -> tuple[Array, Array]:
    """A first frame for a centred ellipsoid, and the rows' lengths in it.

    Titterington's multiplicative steps cost a pass each, and soon show which rows will touch.
    """

    def step(_: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        frame, ends = whitened(rows, state[2], unused)
        widths = lengths(ends)
        # The offset is that of the lifted coordinate, which all rows share.
        grown = state[2] * jnp.maximum(widths**2 - 0.9 / state[2].sum(), 0)
        return frame, widths, grown

    passes = 1 if len(live) >= LONG_VECTOR else min(len(rows), 8)
    start = jnp.eye(len(rows), dtype=rows.dtype), rows[0], live.astype(rows.dtype)
    return fori_loop(0, passes, step, start)[:2]


def _others(ratios: Array, ids: Array) -> Array:
    """The ratios, with zeros for the rows `ids`."""
    return jnp.where(spread(ids, (ids >= 0).astype(ratios.dtype), len(ratios)) > 0, 0, ratios)


def _first_set(
    rows: Array, slacks: Array, unused: Array, width: int, spanning: Array | None
) -> tuple[Array, Array]:
    """A first frame, and the rows that are nearest to touching in it."""
    live = slacks < np.inf
    if spanning is None:
        frame, ends = whitened(rows * quotient(1, slacks)[None], live.astype(rows.dtype), unused)
        return frame, _nearest(lengths(ends), width, len(rows))
    frame, ratios = _surveyed(rows, live, unused)
    nearest = _nearest(_others(ratios, spanning), width - len(spanning), len(rows))
    return frame, jnp.concatenate([spanning, nearest])


def _merged(rows: Array, weights: Array) -> Array:
    """The weights, with those of equal rows all on the first of them."""
    keys, places = (
        vecmat(jnp.asarray(np.cos(np.arange(len(rows))), rows.dtype), rows),
        lax.iota(jnp.int32, len(weights)),
    )
    same = keys[:, None] == keys[None]
    first = jnp.where(same, places[:, None], len(places)).min(0) == places
    return jnp.where(first, jnp.where(same, weights[:, None], 0).sum(0), 0)


def _next_set(part: Array, last: Solution, ratios: Array, rounds: Array, aim: Array) -> Array:
    """The rows that carry weight, and the nearest others in the remaining places.

    `part` has the rows of the last working set, each over its slack.
    """
    (dim, width), weights = part.shape, _merged(part, last.weights)
    kept = max(width - width // 4, min(newton.rank_of(dim) + dim, width - 8))
    # Nearly equal rows split one multiplier, so keeping the largest ones could drop them all.
    # Each is multiplied by a pseudo-random factor before they are ranked.
    turns = (lax.iota(jnp.int32, width) + 7 * rounds).astype(aim.dtype) * _GOLDEN
    odds = jnp.where(weights > aim**0.5 * max_abs(weights) / kept, weights, 0)
    places, _ = heaviest(odds / (1.01 - (turns - jnp.floor(turns))), kept)
    held = renumbered(places, last.rows)
    ratios = _others(ratios, held)
    entering = _nearest(ratios, width, dim)
    if len(ratios) >= LONG_VECTOR:
        entering = take(entering, heaviest(take(ratios, entering), width)[0])
    # The last places are always free, so the very nearest rows go there.
    held = jnp.pad(held, (0, width - kept), constant_values=-1)
    return jnp.where(held >= 0, held, entering[::-1])


def _in_a_box(rows: Array, slacks: Array, unused: Array) -> tuple[Array, Array]:
    box = jnp.eye(len(rows), dtype=rows.dtype)
    sides = jnp.where(unused, np.inf, jnp.asarray(_BOX, rows.dtype))
    return jnp.concatenate([rows, box, -box], 1), jnp.concatenate([slacks, sides, sides])


def _moved(rows: Array, slacks: Array, center: Array, move: Array) -> tuple[Array, Array, Array]:
    """The centre, its slacks, and whether it has stopped short of a face that it would cross."""
    remaining, approach = slacks - vecmat(center, rows), vecmat(move, rows)
    rate = max_abs(jnp.maximum(approach, 0) / remaining)
    step = jnp.where(rate < 1, 1, 0.75 / rate)
    return center + step * move, remaining - step * approach, rate >= 1


def solve(
    rows: Array,
    slacks: Array,
    unused: Array,
    options: Options,
    spanning: Array | None = None,
) -> Solution:
    """The arguments are those of `interior_point.solve`. For a centred ellipsoid the slacks are 1,
    and the rows `spanning` must span all others."""
    (dim, count), centred = rows.shape, spanning is not None
    width, small = width_of(count, dim, centred), newton.is_small(dim)
    aim = jnp.maximum(options.rtol / 8, 8 * eps(slacks))

    # An accelerator waits for its slowest problem, so there one flat loop beats a second round.
    affordable = (
        count < LONG_VECTOR and count * min(count, 2 * newton.rank_of(dim)) <= _MOST_ENTRIES
    )
    if width is None or (in_lockstep() and affordable):
        guess, steps = interior_point.solve(rows, slacks, unused, aim, options.max_steps, centred)
        return Solution(*guess[:2], lax.iota(jnp.int32, count), guess.weights, steps)

    def one_round(carry: tuple[Solution, Array], number: Array, idle: Array) -> Round:
        old, ids = carry
        # The working set is solved in the last frame, in which the box is square.
        held = take(rows.T, ids).T
        remaining = jnp.where(ids >= 0, take(slacks, ids), np.inf) - vecmat(old.center, held)
        part = la.product(old.frame, held, small)
        if not centred:
            part, remaining = _in_a_box(part, remaining, unused)
        limit = jnp.where(idle, 0, options.max_steps - old.steps)
        guess, steps = interior_point.solve(part, remaining, unused, aim, limit, centred)

        frame, center, remaining = la.product(guess.frame, old.frame, small), old.center, slacks
        unfinished = guess.weights[width:].sum() > aim  # the box holds it back
        if not centred:
            center, remaining, short = _moved(rows, slacks, center, vecmat(guess.center, old.frame))
            unfinished |= short
        ratios = lengths(la.product(frame, rows, small)) / remaining
        unfinished |= max_abs(ratios) > (1 + aim) * max_abs(
            jnp.where(ids >= 0, take(ratios, ids), 0)
        )
        new = Solution(center, frame, ids, guess.weights[:width], old.steps + steps)
        final = ~unfinished | (new.steps >= options.max_steps)
        following = _next_set(held / take(slacks, ids)[None], new, ratios, number, aim)
        return Round(None, final, (new, following))

    frame, ids = _first_set(rows, slacks, unused, width, spanning)
    nothing = Solution(0 * rows[:, 0], frame, ids, jnp.zeros(width, aim.dtype), jnp.int32(0))
    return in_rounds(one_round, (nothing, ids), _MOST_ROUNDS).carry[0]
