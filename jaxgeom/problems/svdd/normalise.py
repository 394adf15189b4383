"""The data of a soft ball, and the one view of points and Gram matrices that the solver has."""

from typing import Annotated, Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxgeom.backends.indexing import take
from jaxgeom.backends.xla_cpu import stored
from jaxgeom.linalg import matrices
from jaxgeom.linalg.dense import dot, matmul, matvec, max_abs, vecmat
from jaxgeom.linalg.floats import eps, power_of_two
from jaxgeom.linalg.selection import first_true, kth_largest
from jaxgeom.problems.enclosing.normalise import Cloud, Frame, frame_of, kept, local

# A Gram matrix may miss symmetry or convexity by this fraction of its diagonal. That lets through a
# matrix that was computed in float32, and the probes of a finite difference.
GRAM_RTOL = 1e-5


class Points(NamedTuple):
    points: Annotated[Array, "n d"]
    nu: Array
    mask: Annotated[Array | None, "n"]


class Gram(NamedTuple):
    gram: Annotated[Array, "n n"]
    nu: Array
    mask: Annotated[Array | None, "n"]


class Margin(NamedTuple):
    """Which weights are allowed."""

    mask: Array  # (n,)
    outliers: Array  # nu n, or the least count if that is more
    empty: Array
    invalid: Array
    counts: Array | None = None  # (n,): how many points each stands for, if not 1

    @property
    def upper(self) -> Array:
        """The upper bound on a weight: one for all points, or with `counts` one for each."""
        return (1 if self.counts is None else self.counts) / self.outliers

    def threshold(self, distances: Array) -> Array:
        """The least distance beyond which there are fewer than `outliers`."""
        if self.counts is None:
            return kth_largest(distances, jnp.ceil(self.outliers).astype(jnp.int32))
        return kth_largest(distances, self.outliers * (1 - eps(distances) ** 0.75), self.counts)

    @property
    def uppers(self) -> Array:
        return jnp.where(self.mask, self.upper, 0)


def margin_of(nu: Array, mask: Array) -> Margin:
    valid = (nu > 0) & (nu <= 1)
    outliers = jnp.maximum(jnp.where(valid, nu, 1) * mask.sum(dtype=nu.dtype), 1)
    # In floats, 0.07 of 100 points is a little more than 7.
    whole = jnp.abs(outliers - jnp.round(outliers)) <= 2 * eps(nu) * outliers
    outliers += lax.stop_gradient(jnp.where(whole, jnp.round(outliers) - outliers, 0))
    return Margin(mask, outliers, ~mask.any(), ~valid)


class Features(NamedTuple):
    """Points of about unit size, or their Gram matrix. Masked rows are zero."""

    matrix: Array  # (n, d) or (n, n)
    diagonal: Array | None  # of a Gram matrix
    margin: Margin
    frame: Frame | None  # of points
    unit: Array  # of the caller's lengths

    @property
    def rounding(self) -> Array:
        """The magnitude of a squared distance, beside that distance itself."""
        return jnp.zeros_like(self.unit) if self.diagonal is None else max_abs(self.diagonal)

    def distances(self, weights: Array) -> Array:
        """Squared, from the weighted mean."""
        if self.diagonal is None:
            return matrices.row_squares(self.matrix - vecmat(weights, self.matrix)[None])
        products = matvec(self.matrix, weights)
        return self.diagonal - 2 * products + dot(weights, products)

    def block(self, ids: Array | None, weights: Array) -> Array:
        """The Gram matrix of some rows. Points are taken from the weighted mean."""
        if self.diagonal is not None:
            return self.matrix if ids is None else take(take(self.matrix, ids).T, ids)
        rows = self.matrix if ids is None else take(self.matrix, ids)
        rows -= vecmat(weights, self.matrix)[None]
        return matmul(rows, rows.T)


def of_points(data: Points) -> Features:
    frame = frame_of(Cloud(data.points, data.mask, None))
    margin = margin_of(data.nu, kept(frame.cloud))
    margin = margin._replace(invalid=margin.invalid | frame.invalid)
    points = matrices.dense_only(local(frame.cloud, frame.origin, frame.scale))
    return Features(stored(jnp.where(margin.invalid, 0, points)), None, margin, frame, frame.scale)


def symmetric(gram: Array, mask: Array | None) -> Array:
    # A CPU transposes by tiles only if nothing is fused with it.
    both = gram / 2 + stored(gram.T) / 2
    return both if mask is None else jnp.where(mask[:, None] & mask[None], both, 0)


def gram_rtol(values: Array) -> float:
    """`GRAM_RTOL`, with room for rounding in the dtype of `values`."""
    return GRAM_RTOL + 256 * eps(values)


def is_gram(gram: Array, mirrored: Array, diagonal: Array, mask: Array) -> Array:
    """Whether `gram` is finite and near its `symmetric` form, with no negative squared distance
    between two points."""
    slack = gram_rtol(gram) * max_abs(diagonal)
    pairs = diagonal[:, None] + diagonal[None] - 2 * mirrored
    sound = (jnp.abs(gram - mirrored) <= slack / 2) & (pairs >= -4 * slack)
    # XLA vectorises a maximum over rows, but not `all`.
    flaws = jnp.where(sound | ~(mask[:, None] & mask[None]), 0, jnp.ones_like(slack)).max(0)
    return ((flaws == 0) & (diagonal >= -slack)).all() & (slack < np.inf)


def coincide(diagonal: Any, column: Any, own: Any, mask: Any = True) -> Array:
    """Whether all points are within rounding of one, which has this `column` and `own` entry."""
    apart = abs((diagonal - column) + (own - column)) > 4 * eps(diagonal) * abs(own)
    return ~(apart & mask).any()


def of_gram(data: Gram) -> Features:
    mask = jnp.ones(len(data.gram), bool) if data.mask is None else data.mask
    margin, diagonal = margin_of(data.nu, mask), jnp.where(mask, jnp.diagonal(data.gram), 0)
    size = max_abs(diagonal)
    unit = jnp.where(size > 0, power_of_two(jnp.sqrt(size)), 1)
    both = data.gram, symmetric(data.gram, data.mask), diagonal
    gram, matrix, diagonal = (array * (1 / unit) ** 2 for array in both)
    sound = is_gram(gram, matrix, diagonal, mask)
    first = first_true(mask)
    same = coincide(diagonal, take(matrix, first), take(diagonal, first), mask)
    matrix, diagonal = jnp.where(same, 0, matrix), jnp.where(same, 0, diagonal)
    return Features(matrix, diagonal, margin._replace(invalid=margin.invalid | ~sound), None, unit)
