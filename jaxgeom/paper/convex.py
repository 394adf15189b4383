"""Algorithms 4, 5 and 6, and Lemma E.2."""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from jaxgeom.backends.loops import choose
from jaxgeom.inputs.arguments import check_length
from jaxgeom.inputs.types import ArrayLike, Scalar
from jaxgeom.linalg.dense import matvec, vecmat
from jaxgeom.linalg.floats import quotient, tiny
from jaxgeom.linalg.weights import smoothed_min
from jaxgeom.paper import arguments, halving
from jaxgeom.paper.steps import Algorithm, after, algorithm_of
from jaxgeom.problems.enclosing.first_order import Dual, dual_of
from jaxgeom.problems.inscribed.accelerated import Point, coupled
from jaxgeom.solvers.first_order.coupling import couple, paper_weights
from jaxgeom.solvers.first_order.simplex import l1_prox, normalised, uniform


class _Ascent(NamedTuple):
    w: Point
    z: Point
    best: Array
    value: Array  # of f_mu at the best point


def _smoothed(point: Point, mu: Array) -> Array:
    return smoothed_min(point.slack, mu)[0] + mu * math.log(len(point.slack))


def _first_ascent(normals: Array, b: Array, mu: Array) -> _Ascent:
    origin = Point(jnp.zeros_like(normals[0]), b)
    return _Ascent(origin, origin, origin.x, _smoothed(origin, mu))


def _ascend(normals: Array, mu: Array, k: Array, old: _Ascent) -> _Ascent:
    """Lines 5 to 8 of Algorithm 4, for rows `normals @ x <= offsets`."""
    alpha, tau = paper_weights(k, 1 / mu)
    v = coupled(tau, old.z, old.w)
    gradient = vecmat(smoothed_min(v.slack, mu)[1], normals)  # of -f_mu
    products = matvec(normals, gradient)
    w, z = v.moved(mu, gradient, products), old.z.moved(alpha, gradient, products)
    value = _smoothed(w, mu)
    return _Ascent(w, z, *choose(value > old.value, (w.x, value), (old.best, old.value)))


def _best(iterate: _Ascent) -> Array:
    return iterate.best


@jax.jit
def _algorithm_4(A: Array, b: Array, mu: Array) -> Algorithm:
    return algorithm_of(_first_ascent(-A, b, mu), Partial(_ascend, -A, mu), Partial(_best), mu=mu)


def algorithm_4(A: ArrayLike, b: ArrayLike, mu: Scalar) -> Algorithm:
    """`max_ib_convex_solver`, one step at a time. Its centre is the best point so far by f_mu.

    Args:
      A: `(m, d)`, with unit rows.
      b: `(m,)`, not negative.
      mu: the smoothing, a length.

    Returns:
      An `Algorithm` with the parameter `mu`.

    Examples:
      >>> algorithm = algorithm_4(np.array([[1.0], [-1]]), np.array([0.0, 2]), 0.25)
      >>> algorithm.center(algorithm.step(algorithm.init())).round(2).tolist()
      [0.25]

    References:
      Allen-Zhu, Liao and Yuan, "Optimization Algorithms for Faster Computational Geometry":
      Algorithm 4.
    """
    A, b = arguments.rows(A, b)
    return _algorithm_4(A, b, arguments.positive("mu", mu, A))


def max_ib_convex_solver(A: ArrayLike, b: ArrayLike, mu: Scalar, steps: Scalar) -> Array:
    """Algorithm 4: the best of `steps` accelerated steps on the smoothed minimum f_mu.

    Args:
      A: `(m, d)`, with unit rows. The polyhedron is `A x + b >= 0`.
      b: `(m,)`, not negative.
      mu: the smoothing, a length.
      steps: how many steps to take.

    Returns:
      The centre, `(d,)`. It carries no proof.

    Examples:
      >>> A, b = np.r_[np.eye(2), -np.eye(2)], np.array([0.5, 1, 1.5, 1])
      >>> round(float(max_ib_convex_solver(A, b, 0.05, 200)[0]), 2)
      0.5

    References:
      Allen-Zhu, Liao and Yuan, "Optimization Algorithms for Faster Computational Geometry":
      Algorithm 4 and Theorem B.2.
    """
    return after(algorithm_4(A, b, mu), arguments.step_count(steps))[0]


@jax.jit
def _algorithm_5(A: Array, b: Array, eps: Array, alpha: Array) -> Algorithm:
    log_m, normals = arguments.log_count(len(b)), -A
    trial_steps = arguments.whole_steps(16 * alpha * math.sqrt(log_m))

    def trial(beta: Array, _: Array) -> halving.Trial[_Ascent]:
        mu = beta / (8 * log_m)
        start, step = _first_ascent(normals, b, mu), functools.partial(_ascend, normals, mu)
        return halving.Trial(start, step, trial_steps, lambda end: end.value)

    beta = halving.search(trial, b.max())
    last = _algorithm_4(A, b, eps * beta / (16 * log_m))
    steps = arguments.whole_steps(32 * alpha * math.sqrt(2 * log_m) / eps)
    return last._replace(steps=steps, parameters=last.parameters | {"beta": beta})


def algorithm_5(A: ArrayLike, b: ArrayLike, eps: Scalar, alpha: Scalar) -> Algorithm:
    """`max_ib_convex_solver_full`, one step at a time.

    This call searches for `beta`, an estimate of the radius. The steps are those of the run of
    Algorithm 4 that follows.

    Args:
      A: `(m, d)`, with unit rows.
      b: `(m,)`, not negative.
      eps: the relative error to aim for.
      alpha: a bound on the polyhedron's enclosing radius over its inscribed one.

    Returns:
      An `Algorithm` with the parameters `beta` and `mu`.

    Examples:
      >>> float(algorithm_5(np.array([[1.0], [-1]]), np.array([0.0, 2]), 0.1, 1).parameters["beta"])
      2.0

    References:
      Allen-Zhu, Liao and Yuan, "Optimization Algorithms for Faster Computational Geometry":
      Algorithm 5.
    """
    A, b = arguments.rows(A, b)
    return _algorithm_5(A, b, arguments.positive("eps", eps, A, 1), arguments.aspect(alpha, A))


def max_ib_convex_solver_full(A: ArrayLike, b: ArrayLike, eps: Scalar, alpha: Scalar) -> Array:
    """Algorithm 5: the centre of a ball of radius at least `(1 - eps)` times the optimum.

    Args:
      A: `(m, d)`, with unit rows. The polyhedron is `A x + b >= 0`.
      b: `(m,)`, not negative.
      eps: the relative error to aim for.
      alpha: a bound on the polyhedron's enclosing radius over its inscribed one, `r`.

    Returns:
      The centre, `(d,)`. It carries no proof.

    Examples:
      >>> A, b = np.r_[np.eye(2), -np.eye(2)], np.array([0.5, 1, 1.5, 1])
      >>> bool((A @ max_ib_convex_solver_full(A, b, 0.01, 1.5) + b).min() >= 0.99)
      True

    References:
      Allen-Zhu, Liao and Yuan, "Optimization Algorithms for Faster Computational Geometry":
      Algorithm 5 and Theorem C.4.
    """
    return after(algorithm_5(A, b, eps, alpha))[0]


class _Descent(NamedTuple):
    """The state of Algorithm 6."""

    w: Array
    z: Array
    log_z: Array
    weighted: Array  # the sum of alpha times the mean of v
    total: Array  # the sum of the alphas


def _descend(dual: Dual, lipschitz: Array, k: Array, old: _Descent) -> _Descent:
    """Lines 7 to 9 of Algorithm 6."""
    alpha, tau = paper_weights(k, lipschitz)
    v = couple(tau, old.z, old.w)
    center = dual.mean(v)
    gradient = dual.gradient(center)
    log_z, z = normalised(old.log_z - alpha * gradient)
    # Selection is faster on a CPU, but it is a loop with a turn for each bit. A sort has none.
    by_sorting = functools.partial(l1_prox, by_sorting=True)
    w = lax.platform_dependent(v, gradient, lipschitz, cpu=l1_prox, default=by_sorting)
    return _Descent(w, z, log_z, old.weighted + alpha * center, old.total + alpha)


def _mean(origin: Array, iterate: _Descent) -> Array:
    return origin + quotient(iterate.weighted, iterate.total)


@jax.jit
def _algorithm_6(points: Array) -> Algorithm:
    dual = dual_of(points - points[:1], jnp.ones(len(points), bool))
    lipschitz = jnp.maximum(2 * dual.halves.max(), math.sqrt(tiny(points)))
    log_z, z = uniform(dual.mask, points.dtype)
    start = _Descent(z, z, log_z, jnp.zeros_like(points[0]), jnp.zeros_like(z[0]))
    step, center = Partial(_descend, dual, lipschitz), Partial(_mean, points[0])
    return algorithm_of(start, step, center, lipschitz=lipschitz)


def algorithm_6(points: ArrayLike) -> Algorithm:
    """`min_eb_convex_solver`, one step at a time.

    Args:
      points: `(n, d)`.

    Returns:
      An `Algorithm` with the parameter `lipschitz`.

    Examples:
      >>> algorithm = algorithm_6(np.array([[0.0, 0], [6, 8]]))
      >>> algorithm.center(algorithm.step(algorithm.init())).round(3).tolist()
      [3.0, 4.0]

    References:
      Allen-Zhu, Liao and Yuan, "Optimization Algorithms for Faster Computational Geometry":
      Algorithm 6.
    """
    return _algorithm_6(arguments.single("points", points, "n, d"))


def min_eb_convex_solver(points: ArrayLike, steps: Scalar) -> Array:
    """Algorithm 6: a `(1 + eps)`-approximate centre if `steps >= sqrt(32 log n / eps)`.

    Args:
      points: `(n, d)`.
      steps: how many steps to take.

    Returns:
      The centre, `(d,)`. It carries no proof.

    Examples:
      >>> min_eb_convex_solver(np.array([[0.0, 0], [6, 8], [1, 1]]), 200).round().tolist()
      [3.0, 4.0]

    References:
      Allen-Zhu, Liao and Yuan, "Optimization Algorithms for Faster Computational Geometry":
      Algorithm 6 and Theorem D.2.
    """
    return after(algorithm_6(points), arguments.step_count(steps))[0]


_l1_prox = jax.jit(l1_prox, static_argnums=3)


def l1_simplex_prox(
    v: ArrayLike, xi: ArrayLike, lipschitz: Scalar, method: str = "select"
) -> Array:
    """Lemma E.2: the minimiser of `lipschitz / 2 * |z - v|_1^2 + xi @ z` over the simplex.

    Args:
      v: `(n,)`, on the simplex.
      xi: `(n,)`.
      lipschitz: a positive number.
      method: `"select"`, which takes linear time, or `"sort"`.

    Returns:
      The minimiser `z`, `(n,)`.

    Examples:
      >>> l1_simplex_prox(np.array([1.0, 0]), np.array([1.0, 0]), 1.0).tolist()
      [0.75, 0.25]

    References:
      Allen-Zhu, Liao and Yuan, "Optimization Algorithms for Faster Computational Geometry": Lemma
      E.2.
    """
    if method not in ("select", "sort"):
        raise ValueError(f"method must be 'select' or 'sort'; got {method!r}")
    v = arguments.single("v", v, "n")
    xi = check_length("xi", arguments.single("xi", xi, "n"), len(v), "entry of v").astype(v.dtype)
    return _l1_prox(v, xi, arguments.positive("lipschitz", lipschitz, v), method == "sort")
