"""What the first-order enclosing methods share: the dual problem, and the record of the best."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgeom.linalg import matrices
from jaxgeom.linalg.dense import dot
from jaxgeom.linalg.floats import eps
from jaxgeom.linalg.matrices import Matrix
from jaxgeom.problems.enclosing.table import Table
from jaxgeom.solvers.verdict import Solution


class Dual(NamedTuple):
    """Minimise `|w @ points|^2 / 2 - w @ halves` over the simplex: the paper's (D.1)."""

    points: Matrix | Table  # (n, d)
    halves: Array  # |p|^2 / 2
    mask: Array

    def gradient(self, center: Array) -> Array:
        """At any weights whose mean is `center`: `(|center|^2 - |p - center|^2) / 2`."""
        p = self.points
        products = p.matvec(center) if isinstance(p, Table) else matrices.matvec(p, center)
        return jnp.where(self.mask, products - self.halves, np.inf)

    def mean(self, weights: Array) -> Array:
        p = self.points
        return p.vecmat(weights) if isinstance(p, Table) else matrices.vecmat(weights, p)

    def variance(self, weights: Array, mean: Array) -> Array:
        return 2 * dot(weights, self.halves) - dot(mean, mean)


def dual_of(points: Matrix, mask: Array) -> Dual:
    return Dual(points, matrices.row_squares(points) / 2, mask)


class Record(NamedTuple):
    """The best centre and the best weights so far, with their squared radii."""

    center: Array
    upper: Array
    weights: Array
    lower: Array

    def with_center(self, center: Array, gradient: Array) -> "Record":
        upper = dot(center, center) - 2 * gradient.min()
        better = upper < self.upper
        center, upper = jnp.where(better, center, self.center), jnp.where(better, upper, self.upper)
        return self._replace(center=center, upper=upper)

    def with_weights(self, weights: Array, lower: Array) -> "Record":
        better = lower > self.lower
        weights = jnp.where(better, weights, self.weights)
        return self._replace(weights=weights, lower=jnp.where(better, lower, self.lower))

    def open(self, rtol: Array) -> Array:
        """Whether the gap is above `rtol`, with a margin for the certificate's own rounding."""
        factor = 1 - jnp.clip(0.98 * rtol - 4 * eps(rtol), 4 * eps(rtol), 1)
        return factor**2 * self.upper > self.lower

    def solution(self, steps: Array) -> Solution:
        return Solution(self.center, None, self.weights, steps)


def first_record(dual: Dual, weights: Array) -> Record:
    center = dual.mean(weights)
    variance = jnp.maximum(dual.variance(weights, center), 0)
    record = Record(center, jnp.full_like(variance, np.inf), weights, variance)
    return record.with_center(center, dual.gradient(center))
