"""Algorithms 4, 5 and 6, and Lemma E.2."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxgeom.arrays.inputs import check_length
from jaxgeom.enclosing import accelerated as enclosing
from jaxgeom.enclosing.first_order import dual_of
from jaxgeom.inscribed import accelerated as inscribed
from jaxgeom.numerics.coupling import paper_weights
from jaxgeom.numerics.linalg import quotient, tiny
from jaxgeom.numerics.loops import choose
from jaxgeom.numerics.simplex import l1_prox, soft_min
from jaxgeom.paper import arguments


@jax.jit
def _algorithm_4(A: Array, b: Array, mu: Array, steps: Array) -> tuple[Array, Array]:
    """The best point, and the value of f_mu there."""
    normals = -A

    def smoothed(point: inscribed.Point) -> Array:
        return soft_min(point.slack, mu)[0] + mu * math.log(len(b))

    def step(k: Array, state: Any) -> Any:
        w, z, best = state
        new = inscribed.step(normals, w, z, mu, *paper_weights(k, 1 / mu), 1 / mu)
        value = smoothed(new.w)
        return new.w, new.z, choose(value > best[1], (new.w.x, value), best)

    origin = inscribed.Point(jnp.zeros_like(A[0]), b)
    return lax.fori_loop(jnp.int32(0), steps, step, (origin, origin, (origin.x, smoothed(origin))))[
        2
    ]


def max_ib_convex_solver(A: Any, b: Any, mu: Any, steps: Any) -> Array:
    """Algorithm 4: the best of `steps` accelerated steps on the soft minimum f_mu."""
    A, b = arguments.rows(A, b)
    return _algorithm_4(A, b, arguments.positive("mu", mu, A), arguments.step_count(steps))[0]


@jax.jit
def _algorithm_5(A: Array, b: Array, eps: Array, alpha: Array) -> Array:
    log_m = arguments.log_count(len(b))
    trial_steps = arguments.whole_steps(16 * alpha * math.sqrt(log_m))

    def too_large(state: tuple[Array, Array]) -> Array:
        beta, halvings = state
        value = _algorithm_4(A, b, beta / (8 * log_m), trial_steps)[1]
        return (value <= beta / 4) & (halvings < arguments.MOST_HALVINGS)

    beta, _ = lax.while_loop(too_large, lambda s: (s[0] / 2, s[1] + 1), (b.max(), jnp.int32(0)))
    steps = arguments.whole_steps(32 * alpha * math.sqrt(2 * log_m) / eps)
    return _algorithm_4(A, b, eps * beta / (16 * log_m), steps)[0]


def max_ib_convex_solver_full(A: Any, b: Any, eps: Any, alpha: Any) -> Array:
    """Algorithm 5: the centre of a ball of radius at least `(1 - eps)` times the optimum.

    `alpha` must be at least the polyhedron's enclosing radius over its inscribed one.
    """
    A, b = arguments.rows(A, b)
    return _algorithm_5(A, b, arguments.positive("eps", eps, A, 1), arguments.aspect(alpha, A))


@jax.jit
def _algorithm_6(points: Array, steps: Array) -> Array:
    dual = dual_of(points - points[:1], jnp.ones(len(points), bool))
    lipschitz = jnp.maximum(2 * dual.halves.max(), math.sqrt(tiny(points)))

    def step(k: Array, state: Any) -> Any:
        iterate, weighted, total = state
        alpha, tau = paper_weights(k, lipschitz)
        iterate, _, center, _ = enclosing.step(dual, iterate, alpha, tau, lipschitz)
        return iterate, weighted + alpha * center, total + alpha

    start = enclosing.uniform(dual), jnp.zeros_like(points[0]), jnp.zeros_like(lipschitz)
    _, weighted, total = lax.fori_loop(jnp.int32(0), steps, step, start)
    return points[0] + quotient(weighted, total)


def min_eb_convex_solver(points: Any, steps: Any) -> Array:
    """Algorithm 6: a `(1 + eps)`-approximate centre if `steps >= sqrt(32 log n / eps)`."""
    return _algorithm_6(arguments.single("points", points, "n, d"), arguments.step_count(steps))


_l1_prox = jax.jit(l1_prox, static_argnums=3)


def l1_simplex_prox(v: Any, xi: Any, lipschitz: Any, method: str = "select") -> Array:
    """Lemma E.2: the minimiser of `lipschitz / 2 * |z - v|_1^2 + xi @ z` over the simplex.

    `v` is on the simplex. `method` is `"select"`, which takes linear time, or `"sort"`.
    """
    if method not in ("select", "sort"):
        raise ValueError(f"method must be 'select' or 'sort'; got {method!r}")
    v = arguments.single("v", v, "n")
    xi = check_length("xi", arguments.single("xi", xi, "n"), len(v), "entry of v").astype(v.dtype)
    return _l1_prox(v, xi, arguments.positive("lipschitz", lipschitz, v), method == "sort")
