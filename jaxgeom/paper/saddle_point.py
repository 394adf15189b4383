"""Lemma 2.1 and Algorithms 1, 2 and 3.

Inside, `mu` is the paper's `d lambda` and `pull` its `d gamma`, which padding leaves unchanged.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxgeom.inputs.options import check_key
from jaxgeom.inputs.types import ArrayLike, Scalar
from jaxgeom.linalg.dense import max_abs
from jaxgeom.linalg.floats import tiny
from jaxgeom.linalg.matrices import row_squares
from jaxgeom.paper import arguments, halving
from jaxgeom.solvers.first_order import hadamard, saddle
from jaxgeom.solvers.first_order.blocks import repeat


def hadamard_transform(x: ArrayLike) -> Array:
    """The orthonormal Walsh-Hadamard transform along the last axis, which is its own inverse.

    `x` is `(..., d)`, with `d` a power of two.

    >>> hadamard_transform(np.array([2.0, 0, 0, 0])).round(6).tolist()
    [1.0, 1.0, 1.0, 1.0]
    """
    x = arguments.floating("x", x, "d")
    if x.shape[-1] != hadamard.padded_dimension(x.shape[-1]):
        raise ValueError(f"the last axis of x must be a power of two; got {x.shape[-1]}")
    return hadamard.transform(x)


_rotate = jax.jit(hadamard.rotate)


def hadamard_rotate(A: ArrayLike, key: Array) -> tuple[Array, Array, Callable[[Array], Array]]:
    """Lemma 2.1: a random rotation of the rows that leaves no large entry.

    Returns:
      The rotated matrix, with `d` padded to a power of two; `q`, such that no entry exceeds
      `q / sqrt(d)`; and a function that takes rotated vectors back. The function is a pytree, so
      it can be returned from `jit`.

    >>> rotated, q, undo = hadamard_rotate(np.eye(3), jax.random.key(0))
    >>> rotated.shape, round(float(q), 6)
    ((3, 4), 1.0)
    """
    rotated, q, rotation = _rotate(arguments.single("A", A, "m, d"), check_key(key))
    return rotated, q, jax.tree_util.Partial(hadamard.Rotation.undo, rotation)


class _Rotated(NamedTuple):
    blocks: saddle.Blocks
    b: Array

    def parameters(self, mu: Array, pull: Array) -> saddle.Parameters:
        return saddle.parameters(mu, pull, self.blocks.q, len(self.blocks.columns))

    def solve(self, p: saddle.Parameters, steps: Array, key: Array) -> tuple[Array, Array]:
        start = saddle.start(self.blocks.columns, self.b)
        end = repeat(saddle.stepper(self.blocks.columns, p, key), start, steps)
        return self.blocks.point(end.x), end.y

    def steps_to(self, distance: Array, p: saddle.Parameters, size: Array | float) -> Array:
        """By Theorem 2.2, to come this near the saddle point if its norm is at most `size`."""
        d = len(self.blocks.columns)
        entropy = (1 / p.tau + 2 * p.mu / d) * arguments.log_count(len(self.b))
        start = entropy + (1 / (2 * p.sigma) + p.pull) * size**2
        end = (1 / (4 * p.sigma) + p.pull) * distance**2
        # 1 - theta, which is below -log(theta) and would be lost if formed by subtraction.
        rate = 1 / (d + self.blocks.q * jnp.sqrt(d / (p.mu * p.pull)))
        return arguments.whole_steps(jnp.log(start / end) / rate)


def _rotated(A: Array, b: Array, key: Array) -> tuple[_Rotated, Array]:
    """Line 1 of Algorithm 1, and the key for its line 5."""
    rotation_key, key = jax.random.split(key)
    return _Rotated(saddle.blocks_of(A, rotation_key, width=1), b), key


@jax.jit
def _algorithm_1(
    A: Array, b: Array, lam: Array, gamma: Array, steps: Array, key: Array
) -> tuple[Array, Array]:
    problem, key = _rotated(A, b, key)
    return problem.solve(problem.parameters(A.shape[1] * lam, A.shape[1] * gamma), steps, key)


def l1l2_sp_solver(
    A: ArrayLike, b: ArrayLike, lam: Scalar, gamma: Scalar, steps: Scalar, key: Array
) -> tuple[Array, Array]:
    """Algorithm 1: `(x, y)` after `steps` steps of cost O(m), on the saddle-point problem

    `max_x min_y (y @ A @ x + y @ b) / d + lam * sum(y log y) - gamma / 2 * |x|^2`.

    `A` is `(m, d)`, `b` and `y` are `(m,)`, and `x` is `(d,)`.

    >>> A, b = np.r_[np.eye(2), -np.eye(2)], np.array([0.5, 1, 1.5, 1])
    >>> x, y = l1l2_sp_solver(A, b, 0.1, 0.1, 100, jax.random.key(0))
    >>> x.shape, round(float(y.sum()), 5)
    ((2,), 1.0)
    """
    A, b = arguments.rows(A, b, polyhedron=False)
    lam, gamma = arguments.positive("lam", lam, A), arguments.positive("gamma", gamma, A)
    return _algorithm_1(A, b, lam, gamma, arguments.step_count(steps), check_key(key))


@jax.jit
def _algorithm_2(
    A: Array, b: Array, eps: Array, alpha: Array, key: Array, beta: Array | None
) -> Array:
    problem, key = _rotated(A, b, key)
    log_m = arguments.log_count(len(b))

    def parameters(eps: Array, beta: Array, c: float) -> saddle.Parameters:
        return problem.parameters(eps * beta / c / (4 * log_m), eps / (8 * alpha**2 * beta))

    # Lemma C.2(2). With eps = 1/4 and c = 1 the regularisers cost at most beta / 8, and by
    # Markov's inequality the distance costs as much once in 100 times. So a radius of at most
    # beta / 4 shows r <= beta / 2, and a larger one shows r >= beta / 4.
    def trial(beta: Array, halvings: Array) -> halving.Trial[saddle.Iterate]:
        columns, p = problem.blocks.columns, parameters(jnp.full_like(eps, 0.25), beta, 1)
        step = saddle.stepper(columns, p, jax.random.fold_in(key, halvings + 1))
        steps = problem.steps_to(beta / 800, p, 2 * alpha * beta)
        return halving.Trial(saddle.start(columns, b), step, steps, lambda end: end.values.min())

    c = 4 if beta is None else 8
    if beta is None:
        beta = halving.search(trial, b.max())
    p = parameters(eps, beta, c)
    steps = problem.steps_to(eps * beta / c / 2, p, 2 * alpha * beta)
    return problem.solve(p, steps, jax.random.fold_in(key, 0))[0]


def max_ib_sp_solver(
    A: ArrayLike, b: ArrayLike, eps: Scalar, alpha: Scalar, key: Array, beta: Scalar | None = None
) -> Array:
    """Algorithm 2: with probability 2/3, the centre of a `(1 - 3 eps)`-approximate inscribed ball.

    `alpha` bounds the aspect ratio. `beta`, if given, must satisfy `beta / 8 <= r <= beta`.

    `A` is `(m, d)`, `b` is `(m,)`, and the centre is `(d,)`. It carries no proof.

    >>> A, b = np.r_[np.eye(2), -np.eye(2)], np.array([0.5, 1, 1.5, 1])
    >>> bool((A @ max_ib_sp_solver(A, b, 0.1, 1.5, jax.random.key(0)) + b).min() > 0.7)
    True
    """
    A, b = arguments.rows(A, b)
    eps, alpha = arguments.positive("eps", eps, A, 1), arguments.aspect(alpha, A)
    beta = None if beta is None else arguments.positive("beta", beta, A)
    return _algorithm_2(A, b, eps, alpha, check_key(key), beta)


@jax.jit
def _algorithm_3(points: Array, eps: Array, key: Array) -> Array:
    A = points - points[:1]
    unit = jnp.maximum(max_abs(A), tiny(A))
    scale = unit * jnp.sqrt(jnp.maximum(row_squares(A / unit).max(), 1))
    problem, key = _rotated(A / scale, -row_squares(A / scale) / 2, key)
    p = problem.parameters(eps / (8 * arguments.log_count(len(A))), jnp.ones_like(eps))
    # At this distance Claim 4.4 costs at most 2 (eps / 20) + (eps / 20)^2 / 2 < eps OPT.
    return points[0] + scale * problem.solve(p, problem.steps_to(eps / 20, p, 1.0), key)[0]


def min_eb_sp_solver(points: ArrayLike, eps: Scalar, key: Array) -> Array:
    """Algorithm 3: with probability 2/3, the centre of a `(1 + 3 eps)`-approximate ball.

    `points` is `(n, d)`, and the centre is `(d,)`. It carries no proof.

    >>> min_eb_sp_solver(np.array([[0.0, 0], [6, 8]]), 0.01, jax.random.key(0)).round().tolist()
    [3.0, 4.0]
    """
    points = arguments.single("points", points, "n, d")
    return _algorithm_3(points, arguments.positive("eps", eps, points, 1), check_key(key))
