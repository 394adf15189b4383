"""Derivatives of a soft ball. Weights at a bound follow it, and free points stay equally far."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxgeom.backends.indexing import scatter, take
from jaxgeom.linalg import matrices
from jaxgeom.linalg.dense import dot, matmul, matvec, vecmat
from jaxgeom.linalg.floats import eps, power_of_two, quotient
from jaxgeom.problems import implicit
from jaxgeom.problems.implicit import Tangents
from jaxgeom.problems.svdd import pairs
from jaxgeom.problems.svdd.normalise import Gram, Points, margin_of, symmetric
from jaxgeom.result import SoftBall, Status

Data = Points | Gram
# A weight within this many machine epsilons of a bound, relative to `upper`, is at that bound.
_AT_BOUND = 64


class _Moves(NamedTuple):
    """The problem from its centre, in units of `scale`, and its change with the weights held."""

    valid: Array
    scale: Array
    weights: Array
    upper: Array
    matrix: Array  # the points, or the Gram matrix
    distances: Array
    growth: Array  # of the squared distances
    d_upper: Array  # of the upper bound on the weights
    drift: Array | None  # of the centre


def _moves(data: Data, change: Data, ball: SoftBall) -> _Moves:
    valid = (ball.status <= int(Status.INACCURATE)) & jnp.isfinite(ball.cost)
    weights, center = jnp.where(valid, ball.weights, 0), ball.center
    mask, used = jnp.ones(len(weights), bool) if data.mask is None else data.mask, weights > 0
    size = jnp.sqrt(lax.stop_gradient(ball.cost))
    scale = jnp.where(valid & (size > 0), power_of_two(size), 1)

    def measured(data: Data) -> tuple[Array, ...]:
        upper = margin_of(data.nu, mask).upper
        if center is None:
            gram = symmetric(data[0], used) * (1 / scale) ** 2
            products = matvec(gram, weights)
            return gram, jnp.diagonal(gram) - 2 * products + dot(weights, products), upper, upper
        points = matrices.keep_rows(data[0] - jnp.where(valid, center, 0)[None], used) / scale
        mean = vecmat(weights, points)
        return points, matrices.row_squares(points - mean[None]), upper, mean

    (matrix, distances, upper, _), (_, growth, d_upper, drift) = implicit.push(
        measured, data, change
    )
    return _Moves(
        valid,
        scale,
        weights,
        upper,
        matrix,
        distances,
        growth,
        d_upper,
        None if center is None else drift,
    )


def _kinds(m: _Moves) -> tuple[Array, Array]:
    """The weights at their upper bound, and the points that fix the radius: free, or nearest."""
    weights, upper, distances = lax.stop_gradient((m.weights, m.upper, m.distances))
    margin = _AT_BOUND * eps(upper) * upper
    at_upper, held = weights >= upper - margin, weights > margin
    nearest = lax.iota(jnp.int32, len(weights)) == jnp.where(
        held, distances, jnp.inf
    ).argmin().astype(jnp.int32)
    return at_upper, jnp.where((held & ~at_upper).any(), held & ~at_upper, nearest & held)


def cost_tangents(data: Data, change: Data, ball: SoftBall, _: Array | None) -> Tangents:
    """The envelope theorem."""
    m = _moves(data, change, ball)
    squared_radius = (jnp.where(m.valid, ball.radius, 0) / m.scale) ** 2
    excess = jnp.where(_kinds(m)[0], m.distances - squared_radius, 0).sum()
    growth = jnp.where(m.valid, m.scale**2 * (dot(m.weights, m.growth) + m.d_upper * excess), 0)
    return {"cost": growth, "bound": growth}


def _zero_sum_move(gram: Array, used: Array, wanted: Array) -> Array:
    """`pairs.zero_sum_move` with derivatives, as if only independent points were used."""
    fixed = lax.stop_gradient(gram)
    # A point that depends on those before it leaves a pivot of little more than the ridge.
    pivots = jnp.diagonal(pairs.factor_of(fixed, used)) ** 2
    size = jnp.where(used, jnp.diagonal(fixed), 0).max()
    used &= pivots > eps(gram) ** (-1 / 6) * pairs.ridge_of(gram) * size
    factor, ones = pairs.factor_of(fixed, used), used.astype(gram.dtype)
    factor = jnp.where(jnp.isfinite(factor).all(), factor, jnp.eye(len(gram), dtype=gram.dtype))

    def centred(vector: Array) -> Array:
        return ones * (vector - quotient(dot(ones, vector), ones.sum()))

    def product(move: Array) -> Array:
        return centred(matvec(gram, centred(move)))

    def solve(_: object, target: Array) -> Array:
        # The second pass removes most of the ridge's bias.
        move = pairs.zero_sum_move(factor, used, target)
        return move + pairs.zero_sum_move(factor, used, target - matvec(fixed, move))

    return lax.custom_linear_solve(product, centred(wanted), solve, symmetric=True)


def weight_tangents(data: Data, change: Data, ball: SoftBall, _: Array | None) -> Tangents:
    m = _moves(data, change, ball)
    (at_upper, edge), (count, dim) = _kinds(m), m.matrix.shape
    mean = edge.astype(m.upper.dtype) * quotient(1, edge.sum(dtype=m.upper.dtype))

    def gram_times(move: Array) -> Array:
        """Half of what a move of zero sum takes from each squared distance."""
        if m.drift is not None:
            return matvec(m.matrix, vecmat(move, m.matrix))
        products = matvec(m.matrix, move)
        return products - dot(m.weights, products)

    forced = at_upper.astype(mean.dtype)
    move = m.d_upper * (forced - forced.sum() * mean)
    wanted = m.growth / 2 - gram_times(move)
    if m.drift is None:
        move += _zero_sum_move(m.matrix, edge, wanted)
    else:
        # At most d + 1 points are independent, and the other slots are for repeated ones.
        ids = lax.top_k(edge.astype(jnp.float32), min(count, 2 * dim + 8))[1]
        rows = take(m.matrix, ids)
        move += scatter(
            ids, _zero_sum_move(matmul(rows, rows.T), take(edge, ids), take(wanted, ids)), count
        )
    d_square = dot(mean, m.growth - 2 * gram_times(move))
    radius = jnp.where(m.valid, ball.radius, 0) / m.scale
    fields = {"weights": move, "radius": m.scale * d_square * quotient(0.5, radius)}
    if m.drift is not None:
        fields["center"] = m.scale * (m.drift + vecmat(move, m.matrix))
    return {name: jnp.where(m.valid, value, 0) for name, value in fields.items()}
