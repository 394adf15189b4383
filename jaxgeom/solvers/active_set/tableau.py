"""The factorised basis that the primal and the dual pivots of `linear.py` share.

With `B` the rows of the basis, the used slots of `inverse` hold the pseudo-inverse of `B.T`, and
the free slots an orthonormal basis of `B`'s null space. So `inverse @ v` gives the coordinates of
any `v`: as a combination of the rows, and in the null space. Adding or dropping a row is an update
of rank two or one.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxgeom.backends.contexts import in_lockstep
from jaxgeom.backends.indexing import pick, put
from jaxgeom.backends.lockstep import only_if
from jaxgeom.backends.loops import fori_loop, when
from jaxgeom.backends.xla_cpu import pick_before_update
from jaxgeom.linalg.dense import dot, matvec, row_sums, vecmat
from jaxgeom.linalg.floats import eps
from jaxgeom.linalg.selection import first_true

# A slope of this many machine epsilons is rounding, well within the dual residual that is allowed.
FLAT = 4
_BY_QR = 128  # a larger basis is factorised several times faster at once than row by row


class Tableau(NamedTuple):
    inverse: Array  # (n, n)
    # (n,): the objective's coordinates, up to a factor. A used slot has its row's multiplier, and
    # a free one the objective's slope.
    duals: Array
    squares: Array  # (n,): the squared norms of the used slots, for pricing
    ids: Array  # (n,): the row in each slot, or -1

    @property
    def used(self) -> Array:
        return self.ids >= 0

    @property
    def negative(self) -> Array:
        return self.used & (self.duals < 0)

    def free_part(self, coordinates: Array) -> Array:
        return jnp.where(self.used, 0, coordinates)

    @property
    def slopes(self) -> Array:
        return self.free_part(self.duals)


def objective_of(z: Array) -> Array:
    """The vector that picks `t` from `z = (x, t)`."""
    return jnp.asarray(np.arange(len(z)) == len(z) - 1, z.dtype)


def is_steep(slope_squared: Array) -> Array:
    return slope_squared > (FLAT * eps(slope_squared)) ** 2


def empty(z: Array) -> Tableau:
    """With no row, for points like `z`.

    The axis of `t` comes first. Rows take the first free slot, so last variables that are in no
    row, such as padding, keep their own axes and a slope of exactly zero.
    """
    axes, none = np.roll(np.eye(len(z), dtype=z.dtype), 1, 0), jnp.full(len(z), -1, jnp.int32)
    return Tableau(jnp.asarray(axes), jnp.asarray(axes[:, -1]), jnp.ones_like(z), none)


def from_inverse(inverse: Array, ids: Array) -> Tableau:
    return Tableau(inverse, inverse[:, -1], row_sums(inverse**2), ids)


def drop(t: Tableau, slot: Array) -> Tableau:
    """The slot's edge joins the null space, and the other used slots become normal to it."""
    edge, dual = pick_before_update(t.inverse, slot), pick(t.duals, slot)
    products = matvec(t.inverse, edge)
    square, here = pick(products, slot), lax.iota(jnp.int32, len(edge)) == slot
    factors, scale = products * (1 / square), lax.rsqrt(square)
    return Tableau(
        # The edge is written anew, as subtracting most of it would cancel.
        inverse=put(t.inverse - factors[:, None] * edge[None], slot, edge * scale),
        duals=jnp.where(here, dual * scale, t.duals - factors * dual),
        # No row is longer than sqrt(2), which bounds those of the inverse.
        squares=jnp.maximum(t.squares - factors * products, 0.5),
        ids=jnp.where(here, -1, t.ids),
    )


def add(t: Tableau, coordinates: Array, index: Array) -> Tableau:
    """Row `index` enters, given its coordinates.

    With `Z` the free slots and `a` the row, a Householder reflection maps `Z a` onto the first of
    them. That slot becomes `Z.T Z a / |Z a|^2`, the row's own part of the pseudo-inverse. Each
    other used slot loses that vector times its coordinate of `a`.
    """
    free, outside = ~t.used, t.free_part(coordinates)
    slot = first_true(free)
    normal, old = vecmat(outside, t.inverse), pick_before_update(t.inverse, slot)
    square, pivot = dot(outside, outside), pick(outside, slot)
    length = jnp.where(pivot < 0, -1, 1) * jnp.sqrt(square)
    scale, here = 1 / (square + length * pivot), lax.iota(jnp.int32, len(free)) == slot
    by_normal = jnp.where(here, -1, coordinates) * jnp.where(free & ~here, scale, 1 / square)
    by_old = jnp.where(here, 1, outside * (scale * length))
    return Tableau(
        inverse=t.inverse - by_old[:, None] * old[None] - by_normal[:, None] * normal[None],
        duals=t.duals - by_old * pick(t.duals, slot) - by_normal * dot(outside, t.duals),
        squares=jnp.where(free, 0, t.squares) + by_normal**2 * square,
        ids=jnp.where(here, index, t.ids),
    )


def _by_qr(rows: Array, ids: Array, least: Array) -> tuple[Tableau, Array]:
    """Factorises the rows before the first dependent one at once, and counts them."""
    q, r = jnp.linalg.qr(jnp.where(ids[:, None] >= 0, rows, 0).T)
    count = first_true(jnp.append(~(jnp.diagonal(r) ** 2 > least), True))
    used = lax.iota(jnp.int32, len(ids)) < count
    inverse = solve_triangular(jnp.where(used[None], r, jnp.eye(len(r), dtype=r.dtype)), q.T)
    return from_inverse(inverse, jnp.where(used, ids, -1)), count


def factorise(rows: Array, ids: Array, least: Array) -> Tableau:
    """Afresh, by Householder's method. A row stays out if its id is -1, or if it is dependent.

    It is so unless its squared distance from the span of the earlier rows is above `least`.
    """

    def load(place: Array, t: Tableau) -> Tableau:
        coordinates, index = matvec(t.inverse, pick(rows, place)), pick(ids, place)
        outside = t.free_part(coordinates)
        enters = (index >= 0) & (dot(outside, outside) > least)
        return only_if(enters, lambda t: add(t, coordinates, index), t)

    t, first = empty(rows[0]), jnp.int32(0)
    if len(ids) > _BY_QR:
        order = jnp.argsort(ids < 0, stable=True)
        rows, ids = rows[order], ids[order]
        t, first = when(ids[len(ids) // 2] >= 0, lambda _: _by_qr(rows, ids, least), (t, first))
    end = len(ids) if in_lockstep() else len(ids) - first_true(ids[::-1] >= 0)
    return fori_loop(first, jnp.int32(end), load, t)
