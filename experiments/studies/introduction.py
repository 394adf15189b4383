"""The case that the paper's introduction estimates: alpha = 10, eps = 0.1, d = 100."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxgeom as jg
from experiments import iterations, peers, problems, timing

KEYS = {"rows": int, "dim": int, "alpha": float, "eps": float}
_METHODS = (
    "Algorithm 2, first reached",
    "Algorithm 2, in full",
    "Algorithm 4, first reached",
    "Algorithm 5, in full",
    "saddle",
    "accelerated",
    "exact",
)


def cases(size: dict[str, Any]) -> list[dict[str, Any]]:
    return [size | {"method": method} for method in _METHODS]


def run(case: dict[str, Any], rng: np.random.Generator) -> dict[str, Any]:
    method, eps, alpha = case["method"], case["eps"], case["alpha"]
    problem = problems.cone(rng, case["rows"], case["dim"], alpha)
    (A, b), radius, seed = (
        map(jnp.asarray, problem),
        iterations.optimum(problem),
        int(rng.integers(2**31)),
    )
    if method.endswith("reached"):
        iteration = (
            iterations.algorithm_2(problem, radius, eps, alpha, seed)
            if "2" in method
            else iterations.algorithm_4(problem, radius, eps)
        )
        found = iterations.reach(iteration, problem, radius, eps, 10**7)
        return found | {"passes": found["steps"] and found["steps"] * iteration.passes}
    steps = None
    if "2" in method:
        key = jax.random.key(seed)
        seconds, _, center = timing.compiled(
            lambda A, b: jg.paper.max_ib_sp_solver(-A, b, eps, alpha, key, radius), A, b
        )
    elif "5" in method:
        seconds, _, center = timing.compiled(
            lambda A, b: jg.paper.max_ib_convex_solver_full(-A, b, eps, alpha), A, b
        )
        steps = math.ceil(32 * alpha * math.sqrt(2 * math.log(len(b))) / eps)
    else:
        seconds, _, ball = timing.compiled(
            lambda A, b: jg.max_inscribed_ball(A, b, method=method, rtol=eps), A, b
        )
        center, steps = ball.raise_for_status().center, int(ball.steps)
    return {
        "seconds": seconds,
        "steps": steps,
        "error": abs(1 - peers.radius_at(problem, center) / radius),
    }


def report(rows: list[dict[str, Any]], figure: Any) -> list[dict[str, Any]]:
    axes = figure.subplots()
    axes.barh([row["method"] for row in rows], [row["seconds"] or 0 for row in rows])
    axes.set(xscale="log", xlabel="seconds", ylim=(len(rows), -1))
    table = [
        {key: row.get(key) for key in ("method", "steps", "passes", "seconds", "error")}
        for row in rows
    ]
    return [
        *table,
        {
            "method": "Xie-Snoeyink-Xu, stated bound only",
            "passes": (rows[0]["alpha"] / rows[0]["eps"]) ** 3,
        },
    ]
