"""The coordinates in which a later round sees the faces.

Pivots judge by norms, so a round gives each variable a unit and each row unit length in those
units. The radius would then have coefficients many orders apart. Instead the faces move inwards
by the best bound `B`, and the round seeks the largest ball of what is left:

    maximise  t   subject to   (a_i * units) @ z + t |a_i * units| <= slack_i - B.

This is Dinkelbach's method. Either `t = 0` and the centre attains the bound, or the multipliers
prove a lower one. Odd rounds take each variable's range as its unit, which finds the right rows.
Even rounds take the move that is still needed, which magnifies the last errors.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgeom.exact.basis import units_of
from jaxgeom.inscribed.normalise import Faces, height_sizes, offset_sizes
from jaxgeom.linalg.dense import max_abs, norm
from jaxgeom.linalg.floats import eps, quotient
from jaxgeom.linalg.matrices import dense_only
from jaxgeom.verdict import FLOOR

_EARLY = 8  # rounds


class Bracket(NamedTuple):
    """What the last certificate knows of the optimal radius."""

    radius: Array
    bound: Array
    floor: Array


class Scaling(NamedTuple):
    units: Array  # (d,)
    factors: Array  # (m,): for the rows
    offsets: Array  # (m,): from the round's origin, times those factors


def scaling_of(faces: Faces, x: Array, slack: Array, last: Bracket, number: Array) -> Scaling:
    """For round `number`, from the origin `x`, where the rows have this `slack`."""
    normals = dense_only(faces.normals)
    rounding = eps(x) * (height_sizes(faces, x) + offset_sizes(faces))
    flat = jnp.abs(last.bound) <= 2 * last.floor
    target = jnp.where(last.bound < np.inf, last.bound, jnp.maximum(last.radius, 0))
    target = jnp.where(flat | ~jnp.isfinite(target), 0, target)
    # A centre that touches a face of large rounding loses a small radius to it, so every other
    # pair of early rounds keeps clear of that, and all late ones do. The other faces give way, so
    # that the margins are zero under the weights and the bound stays in reach. A flat polyhedron
    # has no room, and all its faces give way.
    margins = jnp.where(flat, -rounding, rounding - last.floor / FLOOR)
    offsets = slack - target - jnp.where((number & 2 > 0) | (number > _EARLY), 2 * margins, 0)

    ranges = units_of(normals, jnp.abs(faces.offsets) + jnp.abs(target), jnp.abs(x))
    # How far each variable can go before it changes some slack by the gap, or by all of it.
    changes = jnp.maximum(jnp.maximum(jnp.abs(offsets), target - last.radius), 4 * rounding)
    moves = quotient(1, max_abs(quotient(normals, changes[:, None]), 0))
    near = jnp.minimum(ranges, jnp.maximum(moves, FLOOR * eps(x) * jnp.abs(x)))
    units = jnp.where((number & 1 == 0) & (moves > 0), near, ranges)

    factors = quotient(1, norm(normals * units[None]))
    return Scaling(units, factors, jnp.where(faces.live, offsets * factors, np.inf))
