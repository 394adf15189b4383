"""The coordinates in which a later round sees the faces.

Pivots judge by norms, so a round gives each variable a unit and each row about unit length in
those units. The radius would then have coefficients many orders apart. Instead the faces move
inwards by the best bound `B`, and the round seeks the largest ball of what is left:

    maximise  t   subject to   (a_i * units) @ z + t |a_i| @ units <= slack_i - B.

This is Dinkelbach's method. Either `t = 0` and the centre attains the bound, or the multipliers
prove a lower one.

Source: Dinkelbach, "On nonlinear fractional programming" (1967).
"""

import enum
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgeom.backends.indexing import take
from jaxgeom.linalg.dense import max_abs
from jaxgeom.linalg.floats import eps, quotient
from jaxgeom.linalg.matrices import dense_only
from jaxgeom.problems.polyhedra.normalise import (
    Faces,
    offset_magnitudes,
    product_magnitudes,
    subset,
)
from jaxgeom.solvers.active_set.basis import units_of
from jaxgeom.solvers.verdict import FLOOR


class Units(enum.IntEnum):
    GIVEN = 0  # the caller's
    RANGES = 1  # each variable's range, which finds the right rows
    MOVES = 2  # the move that is still needed, which magnifies the last errors


class Bracket(NamedTuple):
    """What the last certificate knows of the optimal radius."""

    radius: Array
    bound: Array
    floor: Array


class Scaling(NamedTuple):
    units: Array  # (d,)
    factors: Array  # (m,): for the rows
    offsets: Array  # (m,): from the round's origin, times those factors
    tolerance: Array  # a violation that does not matter


def _offsets(slack: Array, rounding: Array, last: Bracket, margins: Array) -> tuple[Array, Array]:
    """Those of the faces once they have moved inwards, and by how much they have."""
    flat = jnp.abs(last.bound) <= 2 * last.floor
    target = jnp.where(last.bound < np.inf, last.bound, jnp.maximum(last.radius, 0))
    target = jnp.where(flat | ~jnp.isfinite(target), 0, target)
    # Let u_i be the rounding of slack i. An active row whose u_i is near the radius can wipe that
    # radius out. So with `margins`, row i is tightened by 2 (u_i - y @ u). These shifts have the
    # mean zero under y, so the bound stays as it is. A flat polyhedron has no room to give, and
    # each of its rows is loosened by 2 u_i instead.
    margin = jnp.where(flat, -rounding, rounding - last.floor / FLOOR)
    return slack - target - jnp.where(margins, 2 * margin, 0), target


def scaling_of(
    faces: Faces,
    sample: Array | None,
    x: Array,
    slack: Array,
    last: Bracket,
    kind: Array | int,
    margins: Array | bool,
) -> Scaling:
    """From the origin `x`, where the rows have this `slack`.

    The units are of this `kind`, and are judged by the rows of the `sample`, or by all.
    """
    rounding = eps(x) * (product_magnitudes(faces, x) + offset_magnitudes(faces))
    offsets, target = _offsets(slack, rounding, last, jnp.asarray(margins))
    # How far each variable can go before it changes some slack by the gap, or by all of it.
    changes = jnp.maximum(jnp.maximum(jnp.abs(offsets), target - last.radius), 4 * rounding)
    few, changes = (
        (faces, changes) if sample is None else (subset(faces, sample), take(changes, sample))
    )
    normals = dense_only(few.normals)
    moves = quotient(1, max_abs(quotient(normals, changes[:, None]), 0))
    ranges = units_of(normals, jnp.abs(few.offsets) + jnp.abs(target), jnp.abs(x))
    near = jnp.minimum(ranges, jnp.maximum(moves, FLOOR * eps(x) * jnp.abs(x)))
    units = jnp.where((kind == int(Units.MOVES)) & (moves > 0), near, ranges)

    given = kind == int(Units.GIVEN)
    factors = jnp.where(
        given, 1, quotient(1, product_magnitudes(faces._replace(rounding=None), units))
    )
    offsets = jnp.where(faces.live, offsets * factors, np.inf)
    tolerance = jnp.where(given & (last.floor < np.inf), last.floor / (4 * FLOOR), 0)
    return Scaling(jnp.where(given, 1, units), factors, offsets, tolerance)
