"""The affine hull of a flat polyhedron.

If the largest ball has radius 0, its weights combine rows into `0 <= 0`, so each row with a
positive weight holds with equality everywhere. These join the equalities, which lowers the
dimension, until a ball fits.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxgeom.arrays.options import Options
from jaxgeom.inscribed import exact
from jaxgeom.inscribed.certify import certify, rounding_floor
from jaxgeom.inscribed.normalise import Faces, Polyhedron, faces_of, slacks
from jaxgeom.numerics.linalg import eps, norm
from jaxgeom.numerics.verdict import FLOOR
from jaxgeom.result import AffineHull, Ball, Status


def pinned(weights: Array) -> Array:
    """The rows that weights prove tight. Those left out for doubt return in a later round."""
    return weights > eps(weights) ** (1 / 3) * weights.max()


def restricted(polyhedron: Polyhedron, tight: Array) -> Polyhedron:
    """The same set, with the `tight` rows as equalities. Takes batches."""
    A, b, mask, A_eq, b_eq = polyhedron
    batch = tight.shape[:-1]

    def wide(array: Array, rank: int) -> Array:
        return jnp.broadcast_to(array, batch + array.shape[-rank:])

    rows, targets = jnp.where(tight[..., None], wide(A, 2), 0), jnp.where(tight, wide(b, 1), 0)
    if A_eq is not None and b_eq is not None:
        rows = jnp.concatenate([wide(A_eq, 2), rows], -2)
        targets = jnp.concatenate([wide(b_eq, 1), targets], -1)
    return Polyhedron(A, b, ~tight if mask is None else wide(mask, 1) & ~tight, rows, targets)


def hull_of(polyhedron: Polyhedron, options: Options) -> AffineHull:
    def solved(tight: Array) -> tuple[Faces, Ball]:
        faces = faces_of(restricted(polyhedron, tight))
        return faces, certify(faces, exact.solve(faces, options), options)

    def narrow(state: tuple[Array, Array, AffineHull]) -> tuple[Array, Array, AffineHull]:
        _, tight, _ = state
        faces, ball = solved(tight)
        assert faces.subspace is not None
        floor = rounding_floor(faces, ball.center, ball.weights, None)
        flat = ball.ok & (ball.bound <= floor) & faces.live.any()
        # Rows that are constant on the hull have dropped out, and some of them are tight too.
        plain = faces_of(polyhedron._replace(A_eq=None, b_eq=None))
        rounding = FLOOR * FLOOR * eps(floor) * (norm(ball.center) + jnp.abs(plain.offsets))
        touching = plain.live & ~faces.live & (slacks(plain, ball.center) <= rounding)
        found = ball.ok | (ball.status == int(Status.UNBOUNDED))
        hull = AffineHull(
            found & (tight | touching),
            jnp.where(found, faces.subspace.dimension, -1),
            jnp.where(found, jnp.int32(Status.OPTIMAL), ball.status),
        )
        return flat, tight | pinned(ball.weights), hull

    none = jnp.zeros(len(polyhedron.b), bool)
    start = jnp.bool_(True), none, AffineHull(none, jnp.int32(0), jnp.int32(0))
    return lax.while_loop(lambda state: state[0], narrow, start)[2]
