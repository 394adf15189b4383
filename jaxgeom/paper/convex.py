"""Algorithms 4, 5 and 6, and Lemma E.2."""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxgeom.backends.loops import choose
from jaxgeom.inputs.arguments import check_length
from jaxgeom.inputs.types import ArrayLike, Scalar
from jaxgeom.linalg.dense import matvec, vecmat
from jaxgeom.linalg.floats import quotient, tiny
from jaxgeom.linalg.matrices import dense_only
from jaxgeom.linalg.weights import smoothed_min
from jaxgeom.paper import arguments, halving
from jaxgeom.problems.enclosing.first_order import Dual, dual_of
from jaxgeom.problems.inscribed.accelerated import Point, coupled
from jaxgeom.solvers.first_order.blocks import repeat
from jaxgeom.solvers.first_order.coupling import couple, paper_weights
from jaxgeom.solvers.first_order.simplex import l1_prox, normalised, uniform


def algorithm_4_step(
    normals: Array, mu: Array, k: Array, w: Point, z: Point
) -> tuple[Point, Point]:
    """Lines 5 to 8, for rows `normals @ x <= offsets`."""
    alpha, tau = paper_weights(k, 1 / mu)
    v = coupled(tau, z, w)
    gradient = vecmat(smoothed_min(v.slack, mu)[1], normals)  # of -f_mu
    products = matvec(normals, gradient)
    return v.moved(mu, gradient, products), z.moved(alpha, gradient, products)


class _Ascent(NamedTuple):
    w: Point
    z: Point
    best: Array
    value: Array  # of f_mu at the best point


def _ascent(normals: Array, b: Array, mu: Array, steps: Array) -> halving.Trial[_Ascent]:
    def smoothed(point: Point) -> Array:
        return smoothed_min(point.slack, mu)[0] + mu * math.log(len(b))

    def step(k: Array, old: _Ascent) -> _Ascent:
        w, z = algorithm_4_step(normals, mu, k, old.w, old.z)
        value = smoothed(w)
        return _Ascent(w, z, *choose(value > old.value, (w.x, value), (old.best, old.value)))

    origin = Point(jnp.zeros_like(normals[0]), b)
    start = _Ascent(origin, origin, origin.x, smoothed(origin))
    return halving.Trial(start, step, steps, lambda end: end.value)


@jax.jit
def _algorithm_4(A: Array, b: Array, mu: Array, steps: Array) -> Array:
    run = _ascent(-A, b, mu, steps)
    return repeat(run.step, run.start, steps).best


def max_ib_convex_solver(A: ArrayLike, b: ArrayLike, mu: Scalar, steps: Scalar) -> Array:
    """Algorithm 4: the best of `steps` accelerated steps on the smoothed minimum f_mu.

    `A` is `(m, d)`, `b` is `(m,)`, and the centre is `(d,)`. It carries no proof.

    >>> A, b = np.r_[np.eye(2), -np.eye(2)], np.array([0.5, 1, 1.5, 1])
    >>> round(float(max_ib_convex_solver(A, b, 0.05, 200)[0]), 2)
    0.5
    """
    A, b = arguments.rows(A, b)
    return _algorithm_4(A, b, arguments.positive("mu", mu, A), arguments.step_count(steps))


@jax.jit
def _algorithm_5(A: Array, b: Array, eps: Array, alpha: Array) -> Array:
    log_m = arguments.log_count(len(b))
    trial_steps = arguments.whole_steps(16 * alpha * math.sqrt(log_m))

    normals = -A
    beta = halving.search(
        lambda beta, _: _ascent(normals, b, beta / (8 * log_m), trial_steps), b.max()
    )
    steps = arguments.whole_steps(32 * alpha * math.sqrt(2 * log_m) / eps)
    return _algorithm_4(A, b, eps * beta / (16 * log_m), steps)


def max_ib_convex_solver_full(A: ArrayLike, b: ArrayLike, eps: Scalar, alpha: Scalar) -> Array:
    """Algorithm 5: the centre of a ball of radius at least `(1 - eps)` times the optimum.

    `alpha` must be at least the polyhedron's enclosing radius over its inscribed one.

    The shapes are those of `max_ib_convex_solver`.

    >>> A, b = np.r_[np.eye(2), -np.eye(2)], np.array([0.5, 1, 1.5, 1])
    >>> bool((A @ max_ib_convex_solver_full(A, b, 0.01, 1.5) + b).min() >= 0.99)
    True
    """
    A, b = arguments.rows(A, b)
    return _algorithm_5(A, b, arguments.positive("eps", eps, A, 1), arguments.aspect(alpha, A))


class Descent(NamedTuple):
    """The state of Algorithm 6."""

    w: Array
    z: Array
    log_z: Array
    weighted: Array  # the sum of alpha times the mean of v
    total: Array  # the sum of the alphas


def algorithm_6_start(dual: Dual) -> Descent:
    log_z, z = uniform(dual.mask, dual.halves.dtype)
    return Descent(z, z, log_z, jnp.zeros_like(dense_only(dual.points)[0]), jnp.zeros_like(z[0]))


def algorithm_6_step(dual: Dual, lipschitz: Array, k: Array, old: Descent) -> Descent:
    """Lines 7 to 9."""
    alpha, tau = paper_weights(k, lipschitz)
    v = couple(tau, old.z, old.w)
    center = dual.mean(v)
    gradient = dual.gradient(center)
    log_z, z = normalised(old.log_z - alpha * gradient)
    # Selection is faster on a CPU, but it is a loop with a turn for each bit. A sort has none.
    by_sorting = functools.partial(l1_prox, by_sorting=True)
    w = lax.platform_dependent(v, gradient, lipschitz, cpu=l1_prox, default=by_sorting)
    return Descent(w, z, log_z, old.weighted + alpha * center, old.total + alpha)


@jax.jit
def _algorithm_6(points: Array, steps: Array) -> Array:
    dual = dual_of(points - points[:1], jnp.ones(len(points), bool))
    lipschitz = jnp.maximum(2 * dual.halves.max(), math.sqrt(tiny(points)))
    step = functools.partial(algorithm_6_step, dual, lipschitz)
    end = repeat(step, algorithm_6_start(dual), steps)
    return points[0] + quotient(end.weighted, end.total)


def min_eb_convex_solver(points: ArrayLike, steps: Scalar) -> Array:
    """Algorithm 6: a `(1 + eps)`-approximate centre if `steps >= sqrt(32 log n / eps)`.

    `points` is `(n, d)`, and the centre is `(d,)`. It carries no proof.

    >>> min_eb_convex_solver(np.array([[0.0, 0], [6, 8], [1, 1]]), 200).round().tolist()
    [3.0, 4.0]
    """
    return _algorithm_6(arguments.single("points", points, "n, d"), arguments.step_count(steps))


_l1_prox = jax.jit(l1_prox, static_argnums=3)


def l1_simplex_prox(
    v: ArrayLike, xi: ArrayLike, lipschitz: Scalar, method: str = "select"
) -> Array:
    """Lemma E.2: the minimiser of `lipschitz / 2 * |z - v|_1^2 + xi @ z` over the simplex.

    `v` is on the simplex. `method` is `"select"`, which takes linear time, or `"sort"`.

    `v`, `xi` and the result are `(n,)`.

    >>> l1_simplex_prox(np.array([1.0, 0]), np.array([1.0, 0]), 1.0).tolist()
    [0.75, 0.25]
    """
    if method not in ("select", "sort"):
        raise ValueError(f"method must be 'select' or 'sort'; got {method!r}")
    v = arguments.single("v", v, "n")
    xi = check_length("xi", arguments.single("xi", xi, "n"), len(v), "entry of v").astype(v.dtype)
    return _l1_prox(v, xi, arguments.positive("lipschitz", lipschitz, v), method == "sort")
