"""The data of an enclosing problem, and the frame in which solvers see it."""

import math
from typing import Annotated, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxgeom.backends.indexing import take
from jaxgeom.backends.xla_cpu import CACHED_ELEMENTS, sum_over_columns
from jaxgeom.linalg import matrices
from jaxgeom.linalg.dense import dot, max_abs
from jaxgeom.linalg.floats import eps, power_of_two, tiny
from jaxgeom.linalg.matrices import Columns, Common, Matrix, Sparse, dense_only, less_row
from jaxgeom.linalg.selection import approx_top_k, first_true
from jaxgeom.linalg.weights import on_simplex
from jaxgeom.problems.enclosing.table import Table
from jaxgeom.solvers.active_set.working_set import working_set_size
from jaxgeom.solvers.verdict import FLOOR

# The mean of this many points is near enough to that of all to find the remotest.
_SAMPLE = 256
# Distances stay this many bits below the root of the largest float, so that squares can be summed.
_HEADROOM_BITS = 24


class Cloud(NamedTuple):
    """The caller's arrays."""

    points: Annotated[Matrix, "n d"]
    mask: Annotated[Array | None, "n"]
    radii: Annotated[Array | None, "n"]


class Frame(NamedTuple):
    """A cloud with a shift to one of the points, and a scale that makes it about unit size."""

    cloud: Cloud
    first: Array  # the number of the point at the origin
    origin: Array  # (d,)
    scale: Array
    remotest: Array | None  # a working set of a large cloud: a by-product of finding its scale
    empty: Array
    invalid: Array

    def center(self, x: Array) -> Array:
        """The frame's point `x` in the caller's coordinates."""
        return self.origin + self.scale * x


def kept(cloud: Cloud) -> Array:
    return jnp.ones(cloud.points.shape[0], bool) if cloud.mask is None else cloud.mask


def subset(cloud: Cloud, ids: Array | None) -> Cloud:
    """The rows `ids`, masked where an id is -1; all rows for None."""
    if ids is None:
        return cloud
    mask = ids >= 0 if cloud.mask is None else take(cloud.mask, ids) & (ids >= 0)
    radii = None if cloud.radii is None else take(cloud.radii, ids)
    return Cloud(matrices.take_rows(cloud.points, ids), mask, radii)


def shifted(cloud: Cloud, origin: Array) -> Matrix:
    """The points less `origin`, and zero where masked. Sparse points keep their own origin."""
    points = cloud.points if isinstance(cloud.points, Sparse) else less_row(cloud.points, origin)
    return points if cloud.mask is None else matrices.keep_rows(points, cloud.mask)


def local(cloud: Cloud, origin: Array, scale: Array) -> Matrix:
    return matrices.scaled(shifted(cloud, origin), 1 / scale)


def table_of(cloud: Cloud, origin: Array, scale: Array) -> Table | None:
    """The same without a copy, if a batch has the points in common."""
    if not isinstance(cloud.points, Common):
        return None
    return Table.of(matrices.keep_rows(cloud.points, kept(cloud)), origin, scale)


def squared_distances(cloud: Cloud, center: Array, scale: Array, outwards: float = 0.0) -> Array:
    """From `center`, in units of `scale`, and zero where masked.

    For sparse points the terms cancel; `outwards` adds that fraction of their magnitude. For a
    common table they are rough, and serve only to choose rows.
    """
    if table := table_of(cloud, center, scale):
        return table.squares()

    def terms(columns: slice) -> Array:
        part = cloud._replace(points=dense_only(cloud.points)[:, columns])
        return dense_only(local(part, center[columns], scale)) ** 2

    if not isinstance(cloud.points, Sparse | Columns):
        return sum_over_columns(terms, *cloud.points.shape)
    points = local(cloud, center, scale)
    squares = matrices.row_squares(points)
    if isinstance(points, Columns):
        return squares
    center = center * (1 / scale)
    squares = (squares + dot(center, center)) * (1 + outwards) - 2 * matrices.matvec(points, center)
    return jnp.where(kept(cloud) & ~(squares < 0), squares, 0)


def local_radii(cloud: Cloud, scale: Array) -> Array:
    if cloud.radii is None:
        return jnp.zeros(cloud.points.shape[0], cloud.points.dtype)
    return jnp.where(kept(cloud), cloud.radii, 0) * (1 / scale)


def _survey(cloud: Cloud, origin: Array) -> tuple[Array, Array]:
    """The points farthest from the mean of a sample, and the size of their coordinates.

    It takes one pass and no copy. Only if the squares overflow in the sample's units does it
    pass again, in larger ones.
    """
    count, dim = cloud.points.shape
    sample = subset(cloud, jnp.arange(0, count, -(-count // _SAMPLE) | 1, dtype=jnp.int32))
    offsets = dense_only(shifted(sample, origin))
    weights = on_simplex(kept(sample).astype(origin.dtype), kept(sample))
    mean = origin + matrices.vecmat(weights, offsets)
    first, width = power_of_two(max_abs(offsets)), working_set_size(cloud.points) or 1
    leap, most = 2.0 ** (jnp.finfo(origin.dtype).maxexp // 2 - _HEADROOM_BITS), 1 / tiny(origin)

    def measure(state: tuple[Array, ...]) -> tuple[Array, ...]:
        unit = jnp.where(state[0] > 0, jnp.minimum(state[0] * leap, most), first)
        # Or XLA would take the subtraction out of the loop, and store a copy of the points.
        center, unit = lax.optimization_barrier((mean, unit))
        squares = squared_distances(cloud, center, unit)
        ids = approx_top_k(jnp.where(squares < np.inf, squares, np.inf), width, dim)
        return unit, ids, jnp.sqrt(max_abs(squared_distances(subset(cloud, ids), mean, unit)))

    start: tuple[Array, ...] = (0 * first, jnp.zeros(width, jnp.int32), first + np.inf)
    unit, ids, radius = lax.while_loop(lambda s: (s[2] > leap) & (s[0] < most), measure, start)
    return ids, unit * (radius * dim**-0.5)


def frame_of(cloud: Cloud) -> Frame:
    cloud = cloud._replace(points=matrices.laid_out(cloud.points))
    mask, points = kept(cloud), cloud.points
    first = jnp.int32(0) if cloud.mask is None else first_true(mask)
    extent, broken = jnp.zeros((), points.dtype), jnp.bool_(False)
    if isinstance(points, Common):
        points, finite = points.finite_rows()
        cloud, broken = cloud._replace(points=points), (mask & ~finite).any()
    if cloud.radii is not None:
        radii = jnp.where(mask, cloud.radii, 0)
        extent, broken = max_abs(radii), broken | (radii < 0).any()
        first = first_true(mask & (radii == extent))
    if isinstance(points, Sparse):
        origin = jnp.zeros(points.shape[1], points.dtype)
    else:
        origin = matrices.take_rows(points, first)
    if isinstance(points, Common):
        remotest, size = None, Table.extent(matrices.keep_rows(points, mask), origin)
    elif isinstance(points, Sparse) or math.prod(points.shape) <= CACHED_ELEMENTS:
        remotest, size = None, max_abs(matrices.entries(shifted(cloud, origin)))
    else:
        remotest, size = _survey(cloud, origin)
        remotest = jnp.where(take(mask, remotest), remotest, first)
    extent = jnp.maximum(extent, size)
    invalid = broken | ~jnp.isfinite(extent)
    return Frame(cloud, first, origin, power_of_two(extent), remotest, ~mask.any(), invalid)


def dual_radius(points: Matrix, radii: Array | None, weights: Array) -> Array:
    """The radius that no enclosing ball can be below, by weights on the simplex.

    The weighted mean of |c - p|^2 is at least the variance of the points, and at most the
    weighted mean of (R - r)^2.
    """
    mean, outwards = matrices.vecmat(weights, points), -FLOOR * eps(weights)
    squares = squared_distances(Cloud(points, None, None), mean, jnp.ones_like(mean[0]), outwards)
    variance = dot(weights, squares)
    if radii is None:
        return jnp.sqrt(variance)
    mean = dot(weights, radii)
    return mean + jnp.sqrt(jnp.maximum(variance - dot(weights, (radii - mean) ** 2), 0))
