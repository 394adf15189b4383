"""Lemma 2.1 and Algorithms 1, 2 and 3.

Inside, `mu` is the paper's `d lambda` and `pull` its `d gamma`, which padding leaves unchanged.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jaxgeom.inputs.options import check_flag, check_key, check_number
from jaxgeom.inputs.types import ArrayLike, Scalar
from jaxgeom.linalg.dense import max_abs
from jaxgeom.linalg.floats import tiny
from jaxgeom.linalg.matrices import row_squares
from jaxgeom.paper import arguments, halving
from jaxgeom.paper.steps import Algorithm, State, after, algorithm_of
from jaxgeom.solvers.first_order import hadamard, saddle


def hadamard_transform(x: ArrayLike) -> Array:
    """The orthonormal Walsh-Hadamard transform along the last axis, which is its own inverse.

    Args:
      x: `(..., d)`, with `d` a power of two.

    Returns:
      An array of the same shape.

    Examples:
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

    Args:
      A: `(m, d)`, with rows of norm at most 1.
      key: for the random signs.

    Returns:
      The rotated matrix, with `d` padded to a power of two; `q`, such that no entry exceeds
      `q / sqrt(d)`; and a function that takes rotated vectors back. The function is a pytree, so
      it can be returned from `jit`.

    Examples:
      >>> rotated, q, undo = hadamard_rotate(np.eye(3), jax.random.key(0))
      >>> rotated.shape, round(float(q), 6)
      ((3, 4), 1.0)

    References:
      Allen-Zhu, Liao and Yuan, "Optimization Algorithms for Faster Computational Geometry": Lemma
      2.1.
    """
    rotated, q, rotation = _rotate(arguments.single("A", A, "m, d"), check_key(key))
    return rotated, q, Partial(hadamard.Rotation.undo, rotation)


def _step(
    columns: Array, p: saddle.Parameters, key: Array, t: Array, old: saddle.Iterate
) -> saddle.Iterate:
    return saddle.step(old, columns, p, key, t)


def _point(rotation: hadamard.Rotation | None, iterate: saddle.Iterate) -> Array:
    """In the coordinates before the rotation."""
    return iterate.x[:, 0] if rotation is None else rotation.undo(iterate.x[:, 0])


class _Rotated(NamedTuple):
    columns: Array
    q: Array
    rotation: hadamard.Rotation | None
    b: Array

    def parameters(self, mu: Array, pull: Array) -> saddle.Parameters:
        return saddle.parameters(mu, pull, self.q, len(self.columns))

    def algorithm(
        self, p: saddle.Parameters, key: Array, steps: Array | None = None, **more: Array
    ) -> Algorithm:
        start, step = saddle.start(self.columns, self.b), Partial(_step, self.columns, p, key)
        named = {"q": self.q, "tau": p.tau, "sigma": p.sigma, "theta": p.theta} | more
        return algorithm_of(start, step, Partial(_point, self.rotation), steps, **named)

    def steps_to(self, distance: Array, p: saddle.Parameters, size: Array | float) -> Array:
        """By Theorem 2.2, to come this near the saddle point if its norm is at most `size`."""
        d = len(self.columns)
        entropy = (1 / p.tau + 2 * p.mu / d) * arguments.log_count(len(self.b))
        start = entropy + (1 / (2 * p.sigma) + p.pull) * size**2
        end = (1 / (4 * p.sigma) + p.pull) * distance**2
        # 1 - theta, which is below -log(theta) and would be lost if formed by subtraction.
        rate = 1 / (d + self.q * jnp.sqrt(d / (p.mu * p.pull)))
        return arguments.whole_steps(jnp.log(start / end) / rate)


def _rotated(A: Array, b: Array, key: Array, rotate: bool) -> tuple[_Rotated, Array]:
    """Line 1 of Algorithm 1, and the key for its line 5."""
    rotation_key, key = jax.random.split(key)
    if rotate:
        return _Rotated(*saddle.blocks_of(A, rotation_key, width=1), b), key
    q = A.shape[1] ** 0.5 * max_abs(A)
    return _Rotated(saddle.by_columns(A, 1), jnp.where(q > 0, q, 1), None, b), key


@functools.partial(jax.jit, static_argnames="rotate")
def _algorithm_1(
    A: Array, b: Array, lam: Array, gamma: Array, key: Array, rotate: bool
) -> Algorithm:
    problem, key = _rotated(A, b, key, rotate)
    return problem.algorithm(problem.parameters(A.shape[1] * lam, A.shape[1] * gamma), key)


def algorithm_1(
    A: ArrayLike, b: ArrayLike, lam: Scalar, gamma: Scalar, key: Array, *, rotate: bool = True
) -> Algorithm:
    """`l1l2_sp_solver`, one step at a time. Its centre is `x`, and `y` is `state.iterate.y`.

    Args:
      A: `(m, d)`, with rows of norm at most 1.
      b: `(m,)`.
      lam: the weight of the entropy of `y`.
      gamma: the weight of the squared norm of `x`.
      key: for the rotation, and for the coordinate of each step.
      rotate: whether to rotate the rows first, as the paper does.

    Returns:
      An `Algorithm` with the parameters `q`, `tau`, `sigma` and `theta`.

    Examples:
      >>> algorithm = algorithm_1(np.eye(2), np.ones(2), 0.1, 0.1, jax.random.key(0))
      >>> int(algorithm.step(algorithm.init()).k)
      1

    References:
      Allen-Zhu, Liao and Yuan, "Optimization Algorithms for Faster Computational Geometry":
      Algorithm 1.
    """
    A, b = arguments.rows(A, b, polyhedron=False)
    lam, gamma = arguments.positive("lam", lam, A), arguments.positive("gamma", gamma, A)
    return _algorithm_1(A, b, lam, gamma, check_key(key), check_flag("rotate", rotate))


def l1l2_sp_solver(
    A: ArrayLike, b: ArrayLike, lam: Scalar, gamma: Scalar, steps: Scalar, key: Array
) -> tuple[Array, Array]:
    """Algorithm 1: `(x, y)` after `steps` steps of cost O(m), on the saddle-point problem

    `max_x min_y (y @ A @ x + y @ b) / d + lam * sum(y log y) - gamma / 2 * |x|^2`.

    Args:
      A: `(m, d)`, with rows of norm at most 1.
      b: `(m,)`.
      lam: the weight of the entropy of `y`.
      gamma: the weight of the squared norm of `x`.
      steps: how many steps to take.
      key: for the rotation, and for the coordinate of each step.

    Returns:
      `x` of shape `(d,)`, and `y` of shape `(m,)`, which lies on the simplex.

    Examples:
      >>> A, b = np.r_[np.eye(2), -np.eye(2)], np.array([0.5, 1, 1.5, 1])
      >>> x, y = l1l2_sp_solver(A, b, 0.1, 0.1, 100, jax.random.key(0))
      >>> x.shape, round(float(y.sum()), 5)
      ((2,), 1.0)

    References:
      Allen-Zhu, Liao and Yuan, "Optimization Algorithms for Faster Computational Geometry":
      Algorithm 1 and Theorem 2.2.
    """
    x, end = after(algorithm_1(A, b, lam, gamma, key), arguments.step_count(steps))
    return x, end.y


@functools.partial(jax.jit, static_argnames="rotate")
def _algorithm_2(
    A: Array,
    b: Array,
    eps: Array,
    alpha: Array,
    key: Array,
    beta: Array | None,
    c: Array,
    rotate: bool,
) -> Algorithm:
    problem, key = _rotated(A, b, key, rotate)
    log_m = arguments.log_count(len(b))

    def parameters(eps: Array, beta: Array, c: Array | float) -> saddle.Parameters:
        return problem.parameters(eps * beta / c / (4 * log_m), eps / (8 * alpha**2 * beta))

    # Lemma C.2(2). With eps = 1/4 and c = 1 the regularisers cost at most beta / 8, and by
    # Markov's inequality the distance costs as much once in 100 times. So a radius of at most
    # beta / 4 shows r <= beta / 2, and a larger one shows r >= beta / 4.
    def trial(beta: Array, halvings: Array) -> halving.Trial[saddle.Iterate]:
        columns, p = problem.columns, parameters(jnp.full_like(eps, 0.25), beta, 1)
        step = saddle.stepper(columns, p, jax.random.fold_in(key, halvings + 1))
        steps = problem.steps_to(beta / 800, p, 2 * alpha * beta)
        return halving.Trial(saddle.start(columns, b), step, steps, lambda end: end.values.min())

    if beta is None:
        beta, c = halving.search(trial, b.max()), jnp.full_like(c, 4)
    p = parameters(eps, beta, c)
    steps = problem.steps_to(eps * beta / c / 2, p, 2 * alpha * beta)
    return problem.algorithm(p, jax.random.fold_in(key, 0), steps, beta=beta)


def algorithm_2(
    A: ArrayLike,
    b: ArrayLike,
    eps: Scalar,
    alpha: Scalar,
    key: Array,
    beta: Scalar | None = None,
    *,
    c: Scalar = 8,
    rotate: bool = True,
) -> Algorithm:
    """`max_ib_sp_solver`, one step at a time.

    Args:
      A: `(m, d)`, with unit rows.
      b: `(m,)`, not negative.
      eps: the relative error to aim for.
      alpha: a bound on the polyhedron's enclosing radius over its inscribed one, `r`.
      key: for the rotation, and for the coordinate of each step.
      beta: an estimate of `r`. Without one, this call searches for it, which may take long.
      c: a given `beta` must satisfy `beta / c <= r <= beta`.
      rotate: whether to rotate the rows first, as the paper does.

    Returns:
      An `Algorithm` with `beta` and the parameters of `algorithm_1`.

    Examples:
      >>> A, b = np.r_[np.eye(2), -np.eye(2)], np.array([0.5, 1, 1.5, 1])
      >>> algorithm = algorithm_2(A, b, 0.1, 1.5, jax.random.key(0), beta=1, c=1)
      >>> float(algorithm.parameters["beta"]), algorithm.center(algorithm.init()).shape
      (1.0, (2,))

    References:
      Allen-Zhu, Liao and Yuan, "Optimization Algorithms for Faster Computational Geometry":
      Algorithm 2.
    """
    A, b = arguments.rows(A, b)
    eps, alpha = arguments.positive("eps", eps, A, 1), arguments.aspect(alpha, A)
    beta = None if beta is None else arguments.positive("beta", beta, A)
    c = jnp.asarray(check_number("c", c, 1)).astype(A.dtype)
    return _algorithm_2(A, b, eps, alpha, check_key(key), beta, c, check_flag("rotate", rotate))


def max_ib_sp_solver(
    A: ArrayLike, b: ArrayLike, eps: Scalar, alpha: Scalar, key: Array, beta: Scalar | None = None
) -> Array:
    """Algorithm 2: with probability 2/3, the centre of a `(1 - 3 eps)`-approximate inscribed ball.

    Args:
      A: `(m, d)`, with unit rows. The polyhedron is `A x + b >= 0`.
      b: `(m,)`, not negative.
      eps: the relative error to aim for.
      alpha: a bound on the polyhedron's enclosing radius over its inscribed one, `r`.
      key: for the rotation, and for the coordinate of each step.
      beta: an estimate of `r`, with `beta / 8 <= r <= beta`. By default it is searched for.

    Returns:
      The centre, `(d,)`. It carries no proof.

    Examples:
      >>> A, b = np.r_[np.eye(2), -np.eye(2)], np.array([0.5, 1, 1.5, 1])
      >>> bool((A @ max_ib_sp_solver(A, b, 0.1, 1.5, jax.random.key(0)) + b).min() > 0.7)
      True

    References:
      Allen-Zhu, Liao and Yuan, "Optimization Algorithms for Faster Computational Geometry":
      Algorithm 2 and Theorem 3.7.
    """
    return after(algorithm_2(A, b, eps, alpha, key, beta))[0]


def _scaled_back(origin: Array, scale: Array, center: Partial, state: State) -> Array:
    return origin + scale * center(state)


@functools.partial(jax.jit, static_argnames="rotate")
def _algorithm_3(points: Array, eps: Array, key: Array, rotate: bool) -> Algorithm:
    A = points - points[:1]
    unit = jnp.maximum(max_abs(A), tiny(A))
    scale = unit * jnp.sqrt(jnp.maximum(row_squares(A / unit).max(), 1))
    problem, key = _rotated(A / scale, -row_squares(A / scale) / 2, key, rotate)
    p = problem.parameters(eps / (8 * arguments.log_count(len(A))), jnp.ones_like(eps))
    # At this distance Claim 4.4 costs at most 2 (eps / 20) + (eps / 20)^2 / 2 < eps OPT.
    inner = problem.algorithm(p, key, problem.steps_to(eps / 20, p, 1.0))
    return inner._replace(center=Partial(_scaled_back, points[0], scale, inner.center))


def algorithm_3(points: ArrayLike, eps: Scalar, key: Array, *, rotate: bool = True) -> Algorithm:
    """`min_eb_sp_solver`, one step at a time.

    Args:
      points: `(n, d)`.
      eps: the relative error to aim for.
      key: for the rotation, and for the coordinate of each step.
      rotate: whether to rotate the points first, as the paper does.

    Returns:
      An `Algorithm` with the parameters of `algorithm_1`.

    Examples:
      >>> algorithm = algorithm_3(np.array([[0.0, 0], [6, 8]]), 0.01, jax.random.key(0))
      >>> state = algorithm.init()
      >>> while state.k < algorithm.steps:
      ...     state = algorithm.step(state)
      >>> algorithm.center(state).round().tolist()
      [3.0, 4.0]

    References:
      Allen-Zhu, Liao and Yuan, "Optimization Algorithms for Faster Computational Geometry":
      Algorithm 3.
    """
    points = arguments.single("points", points, "n, d")
    eps = arguments.positive("eps", eps, points, 1)
    return _algorithm_3(points, eps, check_key(key), check_flag("rotate", rotate))


def min_eb_sp_solver(points: ArrayLike, eps: Scalar, key: Array) -> Array:
    """Algorithm 3: with probability 2/3, the centre of a `(1 + 3 eps)`-approximate ball.

    Args:
      points: `(n, d)`.
      eps: the relative error to aim for.
      key: for the rotation, and for the coordinate of each step.

    Returns:
      The centre, `(d,)`. It carries no proof.

    Examples:
      >>> min_eb_sp_solver(np.array([[0.0, 0], [6, 8]]), 0.01, jax.random.key(0)).round().tolist()
      [3.0, 4.0]

    References:
      Allen-Zhu, Liao and Yuan, "Optimization Algorithms for Faster Computational Geometry":
      Algorithm 3 and Theorem 4.5.
    """
    return after(algorithm_3(points, eps, key))[0]
