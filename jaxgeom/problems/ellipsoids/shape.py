"""What both certificates share: an ellipsoid's symmetric matrix, and its verdict.

An ellipsoid may be flat. Its *basis* has orthonormal columns along it, and zero columns for the
*unused* coordinates, in which its matrix is completed so that it has an inverse.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxgeom.backends.lockstep import iterate
from jaxgeom.backends.loops import fori_loop
from jaxgeom.linalg import small as la
from jaxgeom.linalg.dense import max_abs
from jaxgeom.linalg.floats import eps, power_of_two
from jaxgeom.problems.ellipsoids.newton import is_small
from jaxgeom.solvers import verdict

_MAX_STEPS = 32
_TANGENT_STEPS = 14  # enough for axes that are 100 orders of magnitude apart
_BLOCK_STEPS = 7  # enough for all but the longest ellipsoids


class _Polar(NamedTuple):
    rotation: Array
    steps: Array
    going: Array


def _halves(rotation: Array) -> tuple[Array, Array]:
    """The two terms of Newton's step towards the polar rotation, with Higham's scaling."""
    other = la.inverse(rotation, is_small(len(rotation)))[0].T
    scale = jnp.sqrt(jnp.sqrt((other**2).sum(0).sum() / (rotation**2).sum(0).sum()))
    return scale * rotation / 2, other / scale / 2


def _polar_step(_: None, s: _Polar) -> _Polar:
    new = lax.add(*_halves(s.rotation))
    going = max_abs(new - s.rotation) > eps(new) ** 0.5 / 4
    return _Polar(new, s.steps + 1, going & (s.steps < _MAX_STEPS))


def _mirrored(matrix: Array, like: Array | None = None) -> Array:
    """Exactly symmetric. Of two entries, that of the smaller row (in `like`) is more accurate."""
    sizes = max_abs(lax.stop_gradient(matrix if like is None else like), 1)
    places = lax.iota(jnp.int32, len(matrix))
    ties = (sizes[:, None] == sizes[None]) & (places[:, None] < places[None])
    return jnp.where((sizes[:, None] < sizes[None]) | ties, matrix, matrix.T)


def completed(matrix: Array, unused: Array) -> tuple[Array, Array]:
    """The matrix with a value of its own size on the unused diagonal, and that value."""
    gone = unused[:, None] | unused[None]
    matrix = jnp.where(gone, 0, matrix)
    size = jnp.where(unused.all(), 1, power_of_two(max_abs(lax.stop_gradient(matrix))))
    return jnp.where(gone & jnp.eye(len(matrix), dtype=bool), size, matrix), size


def matrix_of(axes: Array, unused: Array, basis: Array | None) -> Array:
    """The symmetric matrix of the ellipsoid `basis @ axes @ u`.

    It is `axes` times its polar rotation. Unlike an eigendecomposition, that keeps each row
    accurate in its own unit.
    """
    small, (axes, size) = is_small(len(axes)), completed(axes, unused)
    start = _Polar(axes / size, jnp.int32(0), jnp.bool_(True))
    matrix = la.product(axes, iterate(_polar_step, None, start, _BLOCK_STEPS).rotation.T, small)
    if basis is not None:
        matrix = la.product(la.product(basis, _mirrored(matrix), small), basis.T, small)
    return _mirrored(matrix)


def root_tangent(matrix: Array, unused: Array, stretch: Array) -> Array:
    """The change of the symmetric E, if its square gains `E stretch E`.

    That is `E (stretch / 2 - turn)`, where `turn` is the change of the polar rotation of
    `E (I + stretch / 2)`. Each of Newton's steps X carries its change along as `X turn`.
    """
    small, (square, size) = is_small(len(matrix)), completed(matrix, unused)

    def step(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        (own, other), turn = _halves(state[0]), state[1]
        part = la.product(la.inverse(own + other, small)[0], own, small)
        return own + other, la.product(part, turn + turn.T, small) - turn.T

    turn = fori_loop(0, _TANGENT_STEPS, step, (square / size, stretch / 2))[1]
    return _mirrored(la.product(matrix, stretch / 2 - turn, small), matrix)


def is_closed(radius: Array, bound: Array, rtol: Array, rounding: Array) -> Array:
    """`rounding` is the fraction of the radius that the data's own rounding leaves in doubt.

    If that is large, it proves nothing.
    """
    floor = verdict.limited(verdict.FLOOR * eps(radius) * rounding * radius, radius)
    return verdict.closed(radius, bound, rtol, floor)


def log_determinant(rows: Array, weights: Array, unused: Array) -> Array:
    """Of `sum w a a^T`, for `(k, m)` rows that are nearly white."""
    small = is_small(len(rows))
    moments = la.moments(rows * weights[None], rows, small)
    moments = jnp.where(jnp.eye(len(rows), dtype=bool) & unused[None], 1, moments)
    value = -2 * jnp.log(la.diagonal_of(la.whitener(moments, small))).sum()
    return jnp.where(jnp.isfinite(value), value, -np.inf)
