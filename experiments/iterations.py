"""The paper's algorithms and its rivals as iterations whose progress can be watched.

`docs/experiments.md` says how far each rival follows its source.
"""

import math
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

import jaxgeom as jg
from experiments.peers import radius_at
from experiments.problems import Problem
from jaxgeom import paper
from jaxgeom.solvers.first_order.coupling import couple
from jaxgeom.solvers.first_order.hadamard import padded_dimension
from jaxgeom.solvers.first_order.saddle import BLOCK_WIDTH


class Iteration(NamedTuple):
    """`advance(data, state, first, last)` is compiled once per shape; `center` reads a state."""

    advance: Callable[..., Any]
    data: Any
    state: Any
    center: Callable[[Any], Any]
    passes: float  # over the data, per step
    q: float | None = None


def _looped(step: Callable[[Any, Array, Any], Any]) -> Callable[..., Any]:
    return jax.jit(
        lambda data, state, first, last: lax.fori_loop(
            first, last, lambda k, s: step(data, k, s), state
        )
    )


def optimum(problem: Problem) -> float:
    solve = jg.min_enclosing_ball if len(problem) == 1 else jg.max_inscribed_ball
    return float(solve(*problem).raise_for_status().radius)


def trace(
    iteration: Iteration, problem: Problem, radius: float, cap: int
) -> Iterator[tuple[int, float, float]]:
    """Steps, seconds and relative error, at checkpoints 10% apart."""
    state, steps, seconds = iteration.state, 0, 0.0
    jax.block_until_ready(iteration.advance(iteration.data, state, 0, 0))
    while steps < cap:
        last, start = min(cap, math.ceil(1.1 * steps) + 1), time.perf_counter()
        state = jax.block_until_ready(iteration.advance(iteration.data, state, steps, last))
        steps, seconds = last, seconds + time.perf_counter() - start
        yield steps, seconds, abs(radius_at(problem, iteration.center(state)) / radius - 1)


def reach(
    iteration: Iteration, problem: Problem, radius: float, eps: float, cap: int
) -> dict[str, Any]:
    """The first checkpoint with an error of at most `eps`."""
    hits = (point for point in trace(iteration, problem, radius, cap) if point[2] <= eps)
    steps, seconds, _ = next(hits, (None, None, None))
    return {"steps": steps, "seconds": seconds, "q": iteration.q}


@_looped
def _stepped(algorithm: paper.Algorithm, _: Array, state: Any) -> Any:
    return algorithm.step(state)


def watched(algorithm: paper.Algorithm, passes: float) -> Iteration:
    q = algorithm.parameters.get("q")
    return Iteration(
        _stepped,
        algorithm,
        algorithm.init(),
        algorithm.center,
        passes,
        q if q is None else float(q),
    )


def _two_columns(dim: int, rotate: bool) -> float:
    """The passes of a step of Algorithm 1. The rotation pads the dimension."""
    return 2 / (padded_dimension(dim) if rotate else dim)


def in_papers_form(problem: Problem) -> Problem:
    """`A x + b >= 0` with unit rows."""
    A, b = problem
    norms = np.linalg.norm(A, axis=1)
    return -A / norms[:, None], b / norms


def algorithm_2(
    problem: Problem, radius: float, eps: float, alpha: float, seed: int, rotate: bool = True
) -> Iteration:
    """With the most favourable estimate of the radius: beta = r and c = 1."""
    (A, b), key = in_papers_form(problem), jax.random.key(seed)
    algorithm = paper.algorithm_2(A, b, eps, alpha, key, radius, c=1, rotate=rotate)
    return watched(algorithm, _two_columns(A.shape[1], rotate))


def algorithm_3(problem: Problem, eps: float, seed: int, rotate: bool = True) -> Iteration:
    algorithm = paper.algorithm_3(*problem, eps, jax.random.key(seed), rotate=rotate)
    return watched(algorithm, _two_columns(problem[0].shape[1], rotate))


def algorithm_4(problem: Problem, radius: float, eps: float) -> Iteration:
    """With the smoothing of Theorem B.3 for beta = r and c = 1."""
    mu = eps * radius / (2 * math.log(len(problem[1])))
    return watched(paper.algorithm_4(*in_papers_form(problem), mu), 2)


def algorithm_6(problem: Problem) -> Iteration:
    return watched(paper.algorithm_6(*problem), 2)


def passes_per_step(method: str, problem: Problem) -> float:
    """Of our own methods. A pivot counts as a pass, though one on a working set reads less."""
    if method == "saddle":
        return 2 * min(BLOCK_WIDTH / padded_dimension(problem[0].shape[1]), 1)
    return 1 if method == "exact" else 3 if len(problem) == 1 else 2


def _in_unit_ball(points: np.ndarray) -> tuple[np.ndarray, Callable[[Any], np.ndarray]]:
    scale = np.linalg.norm(points - points[0], axis=1).max()
    return (points - points[0]) / scale, lambda x: points[0] + scale * np.asarray(x)


def _squares(A: Array, norms: Array, center: Array) -> Array:
    return norms - 2 * A @ center + center @ center


@_looped
def _core_set(data: Any, k: Array, center: Array) -> Array:
    farthest = data[0][jnp.argmax(_squares(*data, center))]
    return center + (farthest - center) / (k.astype(center.dtype) + 2)


@_looped
def _away_steps(data: Any, _: Array, state: Any) -> Any:
    weights, center = state
    squares = _squares(*data, center)
    variance = weights @ squares
    far, near = jnp.argmax(squares), jnp.argmin(jnp.where(weights > 0, squares, np.inf))
    outwards, inwards = squares[far] / variance - 1, 1 - squares[near] / variance
    to_drop = weights[near] / (1 - weights[near])
    away = jnp.minimum(inwards / (2 * (1 - inwards)), to_drop)
    index = jnp.where(outwards >= inwards, far, near)
    length = jnp.where(outwards >= inwards, outwards / (2 * (1 + outwards)), -away)
    kept = jnp.where(length == -to_drop, 0, (1 - length) * weights[index] + length)
    return ((1 - length) * weights).at[index].set(kept), couple(length, data[0][index], center)


@_looped
def _sampling(data: Any, k: Array, state: Any) -> Any:
    (A, columns, norms, key), (logits, x, mean) = data, state
    t = k.astype(x.dtype) + 1
    first, second = jax.random.split(jax.random.fold_in(key, k))
    x = couple(1 / t, A[jax.random.choice(first, len(A), p=jax.nn.softmax(logits))], x)
    j = jax.random.choice(second, len(x), p=x**2 / (x @ x + 1e-30))
    estimate = norms + x @ x - 2 * columns[j] * jnp.where(x[j] == 0, 0, x @ x / x[j])
    gain = jnp.clip(jnp.sqrt(math.log(len(A)) / t) * estimate, -1, 1)
    return logits + jnp.log1p(gain + gain**2), x, couple(1 / t, x, mean)


@_looped
def _excessive_gap(data: Any, k: Array, state: Any) -> Any:
    """The squared distances from the centre are carried along, so a step takes two passes."""
    (A, norms), (center, weights, mu, squares) = data, state
    tau, logits = 2 / (k.astype(mu.dtype) + 3), squares / (2 * mu)
    mean = couple(tau, jax.nn.softmax(logits), weights) @ A
    from_mean = _squares(A, norms, mean)
    moved = jax.nn.softmax(logits + tau / ((1 - tau) * mu) * from_mean / 2)
    # The mixed squares are off by a constant, which a softmax does not see.
    center, weights, squares = (
        couple(tau, mean, center),
        couple(tau, moved, weights),
        couple(tau, from_mean, squares),
    )
    return center, weights, (1 - tau) * mu, squares


def rivals(problem: Problem, seed: int) -> dict[str, Iteration]:
    """The enclosing methods that the paper compares itself with."""
    points, back = _in_unit_ball(problem[0])
    A = jnp.asarray(points)
    norms, (count, dim) = (A**2).sum(1), A.shape
    far = jnp.argmax(norms)
    pair = jnp.zeros(count).at[far].set(0.5).at[jnp.argmax(_squares(A, norms, A[far]))].set(0.5)
    mean, mu = A.mean(0), 2 * norms.max()
    gap = mean, jax.nn.softmax(_squares(A, norms, mean) / mu), mu, _squares(A, norms, mean)
    sampled = (A, A.T.copy(), norms, jax.random.key(seed)), (0 * norms, A[0], A[0])
    return {
        "Bădoiu-Clarkson": Iteration(_core_set, (A, norms), A[0], back, 1),
        "Yıldırım": Iteration(_away_steps, (A, norms), (pair, pair @ A), lambda s: back(s[1]), 1),  # noqa: RUF001
        "Clarkson-Hazan-Woodruff": Iteration(
            _sampling, *sampled, lambda s: back(s[2]), 1 / count + 1 / dim
        ),
        "Saha-Vishwanathan-Zhang": Iteration(
            _excessive_gap, (A, norms), gap, lambda s: back(s[0]), 2
        ),
    }
