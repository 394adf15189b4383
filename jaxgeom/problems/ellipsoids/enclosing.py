"""The enclosing ellipsoid: the points' affine hull, the lifted problem, and the certificate."""

from typing import Annotated, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgeom.backends.contexts import in_lockstep
from jaxgeom.backends.indexing import pick, put, take
from jaxgeom.backends.loops import fori_loop
from jaxgeom.backends.xla_cpu import spread, stored
from jaxgeom.inputs.options import Options
from jaxgeom.linalg import small as la
from jaxgeom.linalg.dense import dot, matvec, max_abs, norm, vecmat
from jaxgeom.linalg.floats import eps, power_of_two, quotient
from jaxgeom.linalg.selection import first_true, near_argmax
from jaxgeom.linalg.weights import on_simplex
from jaxgeom.problems.ellipsoids import shape, working_sets
from jaxgeom.problems.ellipsoids.interior_point import lengths
from jaxgeom.problems.ellipsoids.newton import is_small
from jaxgeom.result import Ellipsoid, Status
from jaxgeom.solvers import verdict
from jaxgeom.solvers.verdict import FLOOR

# From a thickness of this many roundings on, rounding an ellipsoid stays within `verdict.limited`.
_PROVABLE = 8192


class Points(NamedTuple):
    points: Annotated[Array, "n d"]
    mask: Annotated[Array | None, "n"]


class AffineFrame(NamedTuple):
    """The points as `origin + edges.T @ coordinates`, within their rounding."""

    points: Array  # (d, n): the caller's, moved onto a flat hull; the origin if masked
    mask: Array
    origin: Array
    edges: Array  # (d, d): a zero row for each unused coordinate
    coordinates: Array  # (d, n): each at most 1 in size
    corners: Array  # (d + 1,): points that span the hull, or -1
    basis: Array  # (d, d), as in `shape.py`
    empty: Array
    invalid: Array

    @property
    def unused(self) -> Array:
        return self.corners[1:] < 0


def _orthonormal(rows: Array) -> Array:
    """Gram and Schmidt's method, twice over. Zero rows stay zero."""

    def step(i: Array, done: Array) -> Array:
        row = pick(rows, i)
        for _ in range(2):
            row -= vecmat(matvec(done, row), done)
            row *= quotient(1, norm(row))
        return put(done, i, row)

    return fori_loop(jnp.int32(0), jnp.int32(len(rows)), step, jnp.zeros_like(rows))


def _thickness(extents: Array, origin: Array) -> Array:
    """For each variable, how many eps from a subspace a point may be and still lie in it.

    In float64 that reaches the thickness from which an ellipsoid can be proved. In float32 that
    would be a visible fraction of the cloud. A cloud is never flat just for being far away.
    """
    roundings = _PROVABLE if origin.dtype == np.float64 else 2
    most = verdict.excused_fraction(origin) / eps(origin) * extents.max()
    return 2 * FLOOR * extents + jnp.minimum(roundings * (extents + jnp.abs(origin)), most)


def frame_of(data: Points) -> AffineFrame:
    """Each coordinate comes from the point farthest from the hull so far, as in Kumar and
    Yildirim's start. Variables are measured by their own rounding, so units decide nothing."""
    (count, dim), dtype = data.points.shape, data.points.dtype
    mask = jnp.ones(count, bool) if data.mask is None else data.mask
    first = first_true(mask)
    origin = jnp.where(mask.any(), take(data.points, first), 0)
    points = stored(jnp.where(mask[None], data.points.T, origin[:, None]))
    extents = max_abs(points - origin[:, None], 1)
    invalid = ~jnp.isfinite(extents).all()
    units = jnp.where(extents > 0, power_of_two(_thickness(extents, origin)), 1)

    def step(i: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        rest, edges, coordinates, corners = state
        far = near_argmax(vecmat(jnp.ones(dim, dtype), rest**2))
        edge = pick(rest.T, far)
        found = dot(edge, edge) > dim * eps(edge) ** 2
        edge = jnp.where(found, edge, 0)
        along = vecmat(edge, rest) * quotient(1, dot(edge, edge))
        corners = put(corners, i + 1, jnp.where(found, far, -1))
        return (
            rest - edge[:, None] * along[None],
            put(edges, i, edge),
            put(coordinates, i, along),
            corners,
        )

    rest = jnp.where(invalid, 0, (points - origin[:, None]) / units[:, None])
    start: tuple[Array, ...] = (
        rest,
        jnp.zeros((dim, dim), dtype),
        0 * rest,
        jnp.full(dim + 1, first),
    )
    rest, edges, coordinates, corners = fori_loop(
        jnp.int32(0), jnp.int32(dim), step, start, unroll=in_lockstep() and is_small(dim)
    )
    edges = jnp.where(invalid, 0, edges * units[None])
    points = jnp.where(corners[-1] >= 0, points, points - rest * units[:, None])
    basis = jnp.where(corners[-1] >= 0, jnp.eye(dim, dtype=dtype), _orthonormal(edges).T)
    return AffineFrame(
        points, mask, origin, edges, coordinates, corners, basis, ~mask.any(), invalid
    )


def _propose(hull: AffineFrame, options: Options) -> working_sets.Solution:
    """With a last coordinate of 1, the ellipsoid is a slice of a centred one. The `frame` that is
    returned holds its axes in the hull's basis."""
    small, ones = is_small(len(hull.origin) + 1), jnp.ones_like(hull.coordinates[:1])
    lifted, slacks = (
        jnp.concatenate([hull.coordinates, ones]),
        jnp.where(hull.mask, ones[0], np.inf),
    )
    found = working_sets.solve(
        lifted, slacks, jnp.append(hull.unused, False), options, hull.corners
    )

    # The multipliers are the weights over the squared lengths, and give the mean and covariance.
    part = take(lifted.T, found.rows).T
    weights = on_simplex(
        found.weights / lengths(la.product(found.frame, part, small)) ** 2, found.rows >= 0
    )
    mean = matvec(part[:-1], weights)
    part = part[:-1] - mean[:, None]
    moments = la.moments(part * weights[None], part, small)
    root = la.inverse(la.whitener(shape.completed(moments, hull.unused)[0], small), small)[0]
    axes = la.product(la.product(hull.basis.T, hull.edges.T, small), root, small)
    return found._replace(
        center=hull.origin + vecmat(mean, hull.edges), frame=axes, weights=weights
    )


def certify(hull: AffineFrame, solution: working_sets.Solution, options: Options) -> Ellipsoid:
    """The bound is the root of the covariance's determinant, taken in the ellipsoid's frame."""
    center, unused, basis, ids = solution.center, hull.unused, hull.basis, solution.rows
    small, dimension = is_small(len(center)), (~unused).sum(dtype=jnp.int32)
    k, matrix = (
        jnp.maximum(dimension, 1).astype(center.dtype),
        shape.matrix_of(solution.frame, unused, basis),
    )
    square, spare = shape.completed(
        la.product(la.product(basis.T, matrix, small), basis, small), unused
    )
    inverse, log_volume = la.inverse(square, small)
    inverse = la.product(inverse, basis.T, small)
    size = jnp.exp((log_volume - (len(center) - k) * jnp.log(spare)) / k)

    def to_unit_ball(points: Array) -> Array:
        return la.product(inverse, points - center[:, None], small)

    # Rounding the matrix moves the surface by the first term, and rounding the centre by both.
    own = max_abs(matvec(jnp.abs(inverse), jnp.abs(matrix).sum(1)))
    rounding = k + own + max_abs(matvec(jnp.abs(inverse), jnp.abs(center)))
    scale = max_abs(lengths(to_unit_ball(hull.points))) * (1 + 2 * eps(own) * own)

    weights = on_simplex(solution.weights, (ids >= 0) & take(hull.mask, ids) & ~hull.invalid)
    part = to_unit_ball(take(hull.points.T, ids).T)
    part -= matvec(part, weights)[:, None]
    bound = size * jnp.exp(shape.log_determinant(part, k * weights, unused) / (2 * k))
    radius, bound = (jnp.where(dimension > 0, value, 0) for value in (size * scale, bound))
    cases = [
        (hull.invalid, Status.INVALID),
        (hull.empty, Status.EMPTY),
        (shape.is_closed(radius, bound, options.rtol, rounding * scale), Status.OPTIMAL),
    ]
    center, matrix, radius, bound = (
        jnp.where(hull.invalid, np.nan, value)
        for value in (center, matrix * scale, radius, jnp.minimum(bound, radius))
    )
    weights = spread(ids, weights, len(hull.mask))
    status = verdict.status(cases, solution.steps >= options.max_steps)
    return Ellipsoid(center, matrix, radius, weights, bound, dimension, status, solution.steps)


def solve(hull: AffineFrame, options: Options) -> tuple[Ellipsoid, Array | None]:
    """The certified ellipsoid, and the basis in which it is differentiated."""
    return certify(hull, _propose(hull, options), options), hull.basis
