"""The affine hull of a flat polyhedron.

If the largest ball has radius 0, its weights combine rows into `0 <= 0`, so each row with a
positive weight holds with equality everywhere. These join the equalities, which lowers the
dimension, until a ball fits.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxgeom.backends.loops import choose
from jaxgeom.inputs.options import GivenOptions, Settings, with_defaults
from jaxgeom.inputs.types import ArrayLike
from jaxgeom.linalg.dense import dot
from jaxgeom.linalg.floats import eps
from jaxgeom.linalg.matrices import dense_only
from jaxgeom.problems.inscribed import exact
from jaxgeom.problems.inscribed.certify import Proof, ball_of
from jaxgeom.problems.polyhedra.equalities import coordinates
from jaxgeom.problems.polyhedra.normalise import Faces, Polyhedron, faces_of, rows_of, slacks
from jaxgeom.result import AffineHull, Ball, Status
from jaxgeom.runtime.batching import solve_each
from jaxgeom.shapes import Tree, ranks_of
from jaxgeom.solvers.active_set.basis import units_of
from jaxgeom.solvers.rounds import Round, in_rounds
from jaxgeom.solvers.verdict import FLOOR

# A slack is zero if it is below this many machine epsilons of its row's size. From here up to the
# rounding floor it is undecided.
TIGHT = 4
# A row's slack is bounded by the rounding of the whole combination over the row's weight. So only
# rows with this fraction of the largest term are proved tight, and the rest wait for a later round.
_FRACTION = 1 / 16


def dominant_rows(faces: Faces, x: Array, weights: Array, fraction: float) -> Array:
    """The rows whose weighted size is at least `fraction` of the largest.

    Weights alone would not tell, since a tiny weight on a row in large units is a large term.
    """
    rows = rows_of(faces)
    # Rows through the origin have no size there, so they are also compared at a typical point.
    typical = units_of(rows.normals, rows.offsets, jnp.abs(x))
    here, elsewhere = (
        jnp.where(weights > 0, weights * rows.rounding.at(z), 0) for z in (x, typical)
    )
    here = jnp.where(elsewhere >= eps(x) ** 0.5 * elsewhere.max(), here, -1)
    terms = jnp.where(here.max() > 0, here, elsewhere)
    return (weights > 0) & (terms >= fraction * terms.max())


def _proved_tight(faces: Faces, x: Array, proof: Proof, weights: Array) -> Array:
    """The rows that feasible weights combine with others into `0 <= 0`, within rounding."""
    total = dot(weights, jnp.where(weights > 0, slacks(faces, x), 0))
    vanishes = proof.flat & (total <= TIGHT / FLOOR * proof.floor)
    return vanishes & dominant_rows(faces, x, weights, _FRACTION)


def _implied_tight(faces: Faces, x: Array) -> Array:
    """The rows that the equalities alone combine into `0 <= 0`, within rounding."""
    assert faces.subspace is not None
    rounding = TIGHT * eps(x) * faces.subspace.rounding.at(x)
    return (faces.subspace.constants <= rounding)[: len(faces.offsets)]


def _limits(polyhedron: Polyhedron, rows: Array) -> tuple[Array, Array]:
    """Which of these rows are an upper, and which a lower bound of each variable."""
    A = dense_only(polyhedron.A)
    bounds = (rows & ((A != 0).sum(1) == 1))[:, None]
    return bounds & (A == 1), bounds & (A == -1)


def _fixed(polyhedron: Polyhedron) -> Array:
    """The rows that are a lower and an equal upper bound of one variable. They need no round."""
    b, mask = polyhedron.b, polyhedron.mask
    above, below = _limits(polyhedron, jnp.isfinite(b) & (True if mask is None else mask))
    upper, least = (jnp.where(side, b[:, None], np.inf).min(0)[None] for side in (above, below))
    pinned = (above & (b[:, None] == upper)) | (below & (b[:, None] == least))
    return (pinned & (upper == -least)).any(1)


def _pins_twice(polyhedron: Polyhedron, rows: Array) -> Array:
    """Whether these rows hold a lower and a larger upper bound of one variable.

    Such bounds involve no rounding, so they cannot both be tight, however near they are.
    """
    (above, below), b = _limits(polyhedron, rows), polyhedron.b
    upper = jnp.where(above, b[:, None], -np.inf).max(0)
    lower = jnp.where(below, -b[:, None], np.inf).min(0)
    return (lower < upper).any()


def restricted(polyhedron: Polyhedron, tight: Array) -> Polyhedron:
    """The same set, with the `tight` rows as equalities. Takes batches."""
    A, b, mask, A_eq, b_eq, _ = polyhedron
    batch = tight.shape[:-1]

    def wide(array: Array, rank: int) -> Array:
        return jnp.broadcast_to(array, batch + array.shape[-rank:])

    rows, targets = (
        jnp.where(tight[..., None], wide(dense_only(A), 2), 0),
        jnp.where(tight, wide(b, 1), 0),
    )
    if A_eq is not None and b_eq is not None:
        rows = jnp.concatenate([wide(A_eq, 2), rows], -2)
        targets = jnp.concatenate([wide(b_eq, 1), targets], -1)
    return Polyhedron(A, b, ~tight if mask is None else wide(mask, 1) & ~tight, rows, targets)


class Relative(NamedTuple):
    """A hull, and the ball within it. Where the hull is not proved, that ball is the plain one."""

    hull: AffineHull
    ball: Ball
    support: Array


def is_full_dimensional(faces: Faces, proof: Proof, ball: Ball) -> Array:
    """Whether a ball fits that rounding cannot account for, so that no further row is tight."""
    return ((ball.radius > 0) & (ball.bound > proof.floor)) | ~faces.live.any()


def hull_status(status: Array, has_interior: Array, guessed: Array) -> Array:
    """Of an affine hull, from that of the ball within it. `guessed` says that a search has taken
    some rows for tight. Then it is they that are in doubt if no point is left."""
    found = (status == int(Status.OPTIMAL)) | (status == int(Status.UNBOUNDED))
    undecided = found | (guessed & (status == int(Status.EMPTY)))
    status = jnp.where(undecided, jnp.int32(Status.INACCURATE), status)
    return jnp.where(found & has_interior, jnp.int32(Status.OPTIMAL), status)


def _narrowed(
    polyhedron: Polyhedron, tight: Array, guessed: Array, faces: Faces, proof: Proof, ball: Ball
) -> tuple[AffineHull, Array]:
    """What the ball within the `tight` rows shows of the hull, and whether more rows are tight."""
    assert faces.subspace is not None
    x = coordinates(faces.subspace, proof.center)
    found = ball.ok | (ball.status == int(Status.UNBOUNDED))
    proved = _proved_tight(faces, x, proof, ball.weights)
    apart = _pins_twice(polyhedron, proved)
    new = found & ~tight & ((proved & ~apart) | _implied_tight(faces, x))
    status = hull_status(
        ball.status, is_full_dimensional(faces, proof, ball) | (apart & (ball.radius > 0)), guessed
    )
    kept = new.any() | (status == int(Status.OPTIMAL))
    return AffineHull(
        kept & (tight | new), jnp.where(kept, faces.subspace.dimension, -1), status
    ), new.any()


def search(polyhedron: Polyhedron, given: GivenOptions) -> Relative:
    """Of one polyhedron. The last round's ball is the answer, unless it needs the caller's options
    or the hull is not proved. Then the same solver takes one more round."""
    fixed, shape, dtype = _fixed(polyhedron), polyhedron.A.shape, polyhedron.b.dtype
    given = GivenOptions(given.rtol, given.max_steps, start=given.start)
    cold = GivenOptions(start=jax.tree.map(jnp.zeros_like, given.start))
    own, callers = (with_defaults(options, "exact", shape, dtype) for options in (cold, given))

    def one_round(memory: tuple[AffineHull, Array], _: Array, idle: Array) -> Round:
        (hull, searching), tight = memory, memory[0].tight
        faces, options = faces_of(restricted(polyhedron, tight)), choose(searching, own, callers)
        proof, steps = exact.search(faces, options, idle)
        ball = ball_of(faces, proof, steps, options)
        narrowed, more = _narrowed(polyhedron, tight, (tight != fixed).any(), faces, proof, ball)
        hull = choose(searching, narrowed, hull)
        again = (hull.tight != tight).any() | bool(jax.tree.leaves(given))
        return Round((ball, proof.dual.ids), ~(searching & again), (hull, searching & more))

    first = AffineHull(fixed, jnp.int32(0), jnp.int32(0)), jnp.bool_(True)
    end = in_rounds(one_round, first, len(fixed) + 2)
    return Relative(end.carry[0], *end.answer)


def relative(polyhedra: Polyhedron, given: GivenOptions, settings: Settings) -> Relative:
    """`search` for a batch."""
    args = lax.stop_gradient((polyhedra, given))
    ranks, batch_range = ranks_of(*args), settings.batch_range
    return solve_each(lambda args: search(*args), args, ranks, batch_range=batch_range)


def if_proved(result: Tree, hull: AffineHull) -> Tree:
    """A ball or an ellipsoid is optimal within the hull only if the hull was proved."""
    status = jnp.broadcast_to(hull.status, result.status.shape)
    return result._replace(status=jnp.where(result.ok, status, result.status))


def are_full_dimensional(center: ArrayLike, radius: ArrayLike) -> bool:
    """Whether known balls are large enough to show that no polyhedron of their batch is flat."""
    center, radius = np.asarray(center), np.asarray(radius)
    return bool((radius > np.finfo(radius.dtype).eps ** 0.5 * np.abs(center).max(-1)).all())
