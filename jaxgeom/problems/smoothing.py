"""Newton's method, and the derivative of its answer, for the entropy-smoothed program

maximise  smoothed_min(offsets - rows @ x, mu) - curvature * |x|^2 / 2.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from jaxgeom.linalg.dense import dot, matmul, matvec, max_abs, vecmat
from jaxgeom.linalg.floats import eps, quotient, tiny
from jaxgeom.linalg.matrices import row_squares
from jaxgeom.linalg.weights import smoothed_min
from jaxgeom.runtime.batching import alone
from jaxgeom.solvers.active_set.null_space import null_space, pseudo_inverse

_MAX_STEPS = 200
_DAMPING = 1e-3


class Program(NamedTuple):
    rows: Array
    offsets: Array  # +inf on ignored rows, which are zero
    mu: Array
    curvature: float
    magnitudes: Array | None = None  # of the rows, or None for `|rows|`

    def weights(self, x: Array) -> Array:
        return smoothed_min(self.offsets - matvec(self.rows, x), self.mu)[1]

    def value(self, x: Array) -> Array:
        least = smoothed_min(self.offsets - matvec(self.rows, x), self.mu)[0]
        return least - self.curvature / 2 * dot(x, x) if self.curvature else least

    def gradient(self, x: Array) -> Array:
        return -vecmat(self.weights(x), self.rows) - self.curvature * x

    def stiffness(self, x: Array) -> Array:
        """`-mu` times the Hessian."""
        weights = self.weights(x)
        centred = self.rows - vecmat(weights, self.rows)[None]
        covariance = matmul(centred.T * weights[None], centred)
        return covariance + self.mu * self.curvature * jnp.eye(len(x), dtype=x.dtype)


class _Magnitudes(NamedTuple):
    """Of the value and its derivatives. Each variable has its own, so that units do not matter."""

    value: Array
    gradient: Array  # (d,)
    stiffness: Array  # (d,): its outer product is that of the stiffness


def _magnitudes(program: Program, x: Array) -> _Magnitudes:
    weights = program.weights(x)
    magnitudes = jnp.abs(program.rows) if program.magnitudes is None else program.magnitudes
    slack_magnitudes = jnp.where(
        weights > 0, matvec(magnitudes, jnp.abs(x)) + jnp.abs(program.offsets), 0
    )
    mean = dot(weights, slack_magnitudes)
    # The weights magnify a slack's rounding by 1 / mu. One that is lost in their sum is all error.
    light = weights < 16 * len(x) * eps(x)
    errors = weights * jnp.where(light, 1 / eps(x), 4 + (slack_magnitudes + mean) / program.mu)
    flat = vecmat(jnp.where(light, 0, weights), magnitudes) == 0
    squares = jnp.where(flat, row_squares(program.rows).max(), vecmat(weights, magnitudes**2))
    return _Magnitudes(mean + program.mu, vecmat(errors, magnitudes), jnp.sqrt(squares))


def _is_stationary(gradient: Array, magnitudes: _Magnitudes, roundings: int) -> Array:
    return (jnp.abs(gradient) <= roundings * eps(gradient) * magnitudes.gradient).all()


def _damping(program: Program, x: Array, gradient: Array) -> Array:
    """Where there is no stiffness, it limits each variable's move to its room over `_DAMPING`."""
    slack = program.offsets - matvec(program.rows, x)
    nearness = program.mu / (slack - slack.min() + program.mu)
    return _DAMPING * jnp.abs(gradient) * max_abs(nearness[:, None] * program.rows, 0)


def maximise(program: Program, x: Array, skip: Array) -> tuple[Array, Array, Array]:
    """From a point near the unsmoothed optimum: the maximiser, success, and the steps."""

    def step(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        x, steps, _ = state
        gradient, value, magnitudes = program.gradient(x), program.value(x), _magnitudes(program, x)
        ridge = _damping(program, x, gradient) + 16 * eps(x) * magnitudes.stiffness**2 + tiny(x)
        matrix = program.stiffness(x) + jnp.diag(ridge)
        move = program.mu * cho_solve((lax.linalg.cholesky(matrix), True), gradient)
        rounding, finite = 4 * eps(x) * magnitudes.value, jnp.isfinite(move).all()

        def too_far(length: Array) -> Array:
            gain = program.value(x + length * move) - value
            return (gain < 0.1 * length * dot(gradient, move) - rounding) & (length > eps(x))

        length = lax.while_loop(too_far, lambda length: length / 2, jnp.ones_like(value))
        # Near the optimum each step doubles the digits, so one more is taken after the test.
        done = _is_stationary(gradient, magnitudes, 1) | ~finite
        return jnp.where(finite, x + length * move, x), steps + 1, done

    x, steps, _ = lax.while_loop(
        lambda s: ~s[2] & (s[1] < _MAX_STEPS), step, (x, jnp.int32(0), skip)
    )
    return x, _is_stationary(program.gradient(x), _magnitudes(program, x), 16), steps


def shift(program: Program, x: Array, d_gradient: Array) -> Array:
    """The least move of the maximiser that cancels a small change of the gradient."""
    matrix = program.stiffness(x)
    if program.curvature:
        return program.mu * jnp.linalg.solve(matrix, d_gradient)
    # A stiffness that is all rounding, as under one heavy row, must not be inverted.
    roots = lax.stop_gradient(_magnitudes(program, x).stiffness)
    magnitudes, units = 2 * jnp.outer(roots, roots), quotient(1, roots)
    space = alone(null_space, lax.stop_gradient(matrix), magnitudes, units)
    return program.mu * matvec(pseudo_inverse(matrix, space)[0], d_gradient)
