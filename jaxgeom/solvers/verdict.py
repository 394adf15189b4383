"""The rule that turns a gap into a status."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxgeom.backends.loops import first_case
from jaxgeom.linalg.dense import norm
from jaxgeom.linalg.floats import eps
from jaxgeom.result import Ball, Status

# The rounding floor, in machine epsilons times the size of the data that touch the ball.
FLOOR = 16
# One rounding of the data may be this fraction of a proved answer at most.
_RESOLUTION = 0.04


class Solution(NamedTuple):
    """What a solver hands to the certificate."""

    x: Array  # (d,), in the solver's coordinates
    ids: Array | None  # (slots,): the rows that `weights` belong to, or None for all rows
    weights: Array
    steps: Array


class RowTest(NamedTuple):
    """What a certificate says of further rows, for segments and streams."""

    radii: Array  # the radius that each row alone would give the ball's centre; NaN if invalid
    urgency: Array  # the higher, the sooner a row should join a working set
    violates: Array  # whether the ball's proof fails with that row


def distance_floor(distance: Array, center: Array) -> Array:
    """The floor of a distance from `center`, or of each from its own.

    Rounding the centre moves it by half an epsilon of its size, and no other error grows with it.
    """
    return eps(distance) * (FLOOR * distance + norm(center))


def excused_fraction(like: Array) -> float:
    """The largest fraction of an answer that rounding may excuse: a fifth of its digits remain."""
    return eps(like) ** 0.2


def limited(floor: Array, value: Array) -> Array:
    return jnp.minimum(floor, excused_fraction(value) * value)


def resolved(rounding: Array, value: Array, rtol: Array | float) -> Array:
    """Whether `value` stands out from its `rounding`. If not, a gap may have closed by chance."""
    return rounding <= jnp.maximum(rtol, _RESOLUTION) * value


def closed(radius: Array, bound: Array, rtol: Array | float, floor: Array) -> Array:
    gap = jnp.abs(radius - bound)
    return jnp.isfinite(gap) & jnp.isfinite(floor) & (gap <= rtol * jnp.abs(radius) + floor)


def status(cases: list[tuple[Array, Status]], exhausted: Array) -> Array:
    """The status of the first case that holds, or else the reason why none does."""
    return first_case([*cases, (exhausted, Status.MAX_STEPS)], Status.INACCURATE)


def after_smoothing(ball: Ball, converged: Array, steps: Array) -> Ball:
    """A smoothed ball is optimal only if its centre is also stationary."""
    code = jnp.where(ball.ok & ~converged, jnp.int32(Status.INACCURATE), ball.status)
    return ball._replace(status=code, steps=ball.steps + steps)
