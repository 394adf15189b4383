"""The rounds of `rounds.py` for a kernel that is evaluated on the host, a block at a time.

The kernel may be any Python function, so Python runs the rounds. The steps and the certificate are
the compiled ones. No more than a block of the Gram matrix is ever held.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxgeom.inputs.options import Options
from jaxgeom.inputs.padding import resized
from jaxgeom.problems.svdd import certify, rounds
from jaxgeom.problems.svdd.normalise import Margin, coincide, is_gram, symmetric
from jaxgeom.problems.svdd.pairs import Iterate
from jaxgeom.result import SoftBall
from jaxgeom.runtime.batching import alone
from jaxgeom.runtime.devices import callers_target, check_not_forked, cpu_device, float64_target
from jaxgeom.runtime.programs import Launching, call, fetched
from jaxgeom.runtime.sizes import bucket
from jaxgeom.solvers.verdict import Solution

# (row numbers, column numbers) -> that block of the Gram matrix. A slice stands for its numbers.
Block = Callable[[Any, np.ndarray], np.ndarray]

_WIDTH = 512
_SAMPLE = 256  # the mean of this many points tells which ones are remote
_TILE = 2**17  # entries that are evaluated at once, and stay in the processor's cache

_first_weights = functools.partial(call, rounds.first_weights)
_working_set = functools.partial(call, rounds.working_set)
_progress = functools.partial(call, rounds.progress)
_allowed = functools.partial(call, certify.allowed)
_judge = functools.partial(call, certify.judge)


def _improve(gram: Any, uppers: Any, x: Iterate, progress: Any, limit: Any) -> tuple[Iterate, Any]:
    sound = is_gram(gram, symmetric(gram, None), jnp.diagonal(gram), uppers > 0)
    return alone(
        functools.partial(rounds.improve_part, rank=len(gram)), gram, uppers, x, progress, limit
    ), sound


def product(block: Block, count: int, columns: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """`gram[:count, columns] @ weights`."""
    result, width = np.zeros(count), min(max(len(columns), 1), _WIDTH)
    for left in range(0, len(columns), width):
        part = slice(left, left + width)
        for top in range(0, count, _TILE // width):
            rows = slice(top, min(top + _TILE // width, count))
            result[rows] += block(rows, columns[part]) @ weights[part]
    return result


def solve(
    block: Block,
    diagonal: np.ndarray,
    counts: np.ndarray,
    nu: float,
    rtol: float,
    max_steps: int | None,
) -> tuple[SoftBall, float]:
    """The ball in float64, and the squared norm of its centre. Each point has a positive count."""
    check_not_forked()
    column, size = product(block, len(diagonal), np.zeros(1, int), np.ones(1)), abs(diagonal).max()
    unit = 2.0 ** max(np.frexp(size)[1] // 2, -500)
    same = np.isfinite(column + size).all() and coincide(diagonal, column, diagonal[0])
    factor = 0 if same and diagonal[0] >= 0 else unit**-2
    ball, center = _solve(
        lambda *ids: factor * block(*ids),
        factor * diagonal,
        counts / counts.max(),
        nu,
        rtol,
        max_steps,
    )
    ball = ball._replace(
        radius=unit * ball.radius, cost=unit * (unit * ball.cost), bound=unit * (unit * ball.bound)
    )
    return ball, center / factor if factor else diagonal[0]


def _solve(
    block: Block,
    diagonal: np.ndarray,
    counts: np.ndarray,
    nu: float,
    rtol: float,
    max_steps: int | None,
) -> tuple[SoftBall, float]:
    """For a kernel of about unit size."""
    count, rounding = len(diagonal), np.abs(diagonal).max()
    length = bucket(count, 2**8)
    diagonal = resized(diagonal, -1, length, float)
    limit = rounds.most_steps(count) if max_steps is None else max_steps
    options = Options(np.float64(rtol), np.int32(min(limit, 2**30)))  # type: ignore[arg-type]

    def products_of(weights: np.ndarray) -> np.ndarray:
        used = np.flatnonzero(weights)
        return resized(product(block, count, used, weights[used]), -1, length, float)

    def iterate(weights: Any, products: np.ndarray, steps: Any) -> Any:
        return Iterate(weights, diagonal - 2 * products + weights @ products, np.int32(steps))  # type: ignore[arg-type]

    target = callers_target()
    target = float64_target(target._replace(default_device=cpu_device() or target.default_device))
    with Launching(target):
        outliers, no = max(nu * counts.sum(), counts.min()), np.False_
        fields: Any = (
            np.arange(length) < count,
            outliers,
            no,
            no,
            resized(counts, -1, length, float),
        )
        margin = Margin(*fields)
        uppers, weights = np.asarray(margin.uppers), np.zeros(length)
        sample = np.random.default_rng(0).permutation(count)[:_SAMPLE]
        weights[sample] = 1 / len(sample)
        weights = np.array(_first_weights(iterate(weights, products_of(weights), 0)[1], margin))
        products = products_of(weights)
        x, sound = iterate(weights, products, 0), True
        progress = _progress(x, uppers, rounding, options, rounds.Progress.none(float))
        while progress.going and sound:
            ids, own = map(np.asarray, _working_set(x, uppers, width=min(_WIDTH, 2 * length)))
            ids = np.minimum(ids, count - 1)
            part = Iterate(weights[ids], x.distances[ids], x.steps)  # type: ignore[arg-type]
            new, sound = call(_improve, block(ids, ids), own, part, progress, options.max_steps)
            ids, values = ids[own > 0], np.asarray(new.weights)[own > 0]
            change = np.zeros(length)
            change[ids], weights[ids] = values - weights[ids], values
            products += products_of(change)
            x = iterate(weights, products, new.steps)
            progress = _progress(x, uppers, rounding, options, progress)

        # The certificate takes nothing from the running sums.
        weights = np.asarray(_allowed(weights, margin))
        products = products_of(weights)
        x, margin = iterate(weights, products, x.steps), margin._replace(invalid=~jnp.bool_(sound))
        solution = Solution(x.weights[:0], None, x.weights, x.steps)
        ball = _judge(x.distances, weights @ x.distances, solution, margin, rounding, options)
    ball = fetched(ball)
    return ball._replace(weights=ball.weights[:count]), float(weights @ products)
