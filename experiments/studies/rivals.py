"""Error against time and against passes over the data, for our methods and the paper's rivals."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from experiments import iterations, problems, timing

KEYS = {"points": [int], "rows": [int], "alpha": float, "passes": int}
_FLOOR = 1e-12


def cases(size: dict[str, Any]) -> list[dict[str, Any]]:
    return [size | {"kind": kind} for kind in problems.KINDS]


def _ours(kind: str, problem: problems.Problem, radius: float, passes: int) -> dict[str, list[Any]]:
    """By step limits that double."""
    args, curves = [*map(jnp.asarray, problem)], dict[str, list[Any]]()
    for method in "exact", "accelerated", "saddle":
        cost = iterations.passes_per_step(method, problem)
        for limit in 2 ** np.arange(1, np.log2(passes / cost) + 1, dtype=int):
            options = {"method": method, "max_steps": int(limit), "rtol": 1e-9}
            seconds, _, ball = timing.best(
                lambda o=options: problems.SOLVERS[kind](*args, **o), 0.02
            )
            curves.setdefault(method, []).append(
                [int(ball.steps) * cost, seconds, abs(float(ball.radius) / radius - 1)]
            )
            if ball.ok:
                break
    return curves


def run(case: dict[str, Any], rng: np.random.Generator) -> dict[str, Any]:
    seed = int(rng.integers(2**31))
    enclosing = case["kind"] == "enclosing"
    problem = (
        (problems.lopsided_points(rng, *case["points"]),)
        if enclosing
        else problems.cone(rng, *case["rows"], case["alpha"])
    )
    radius = iterations.optimum(problem)
    if enclosing:
        printed = {
            "Algorithm 3 (eps 0.01)": iterations.algorithm_3(problem, 0.01, seed),
            "Algorithm 6": iterations.algorithm_6(problem),
        }
        printed |= iterations.rivals(problem, seed)
    else:
        printed = {
            "Algorithm 2 (eps 0.1)": iterations.algorithm_2(
                problem, radius, 0.1, case["alpha"], seed
            ),
            "Algorithm 4 (eps 0.01)": iterations.algorithm_4(problem, radius, 0.01),
        }
    curves = _ours(case["kind"], problem, radius, case["passes"])
    for name, iteration in printed.items():
        points = iterations.trace(
            iteration, problem, radius, int(case["passes"] / iteration.passes)
        )
        curves[name] = [
            [steps * iteration.passes, seconds, error] for steps, seconds, error in points
        ]
    return {"curves": curves}


def report(rows: list[dict[str, Any]], figure: Any) -> list[dict[str, Any]]:
    figure.set_size_inches(11, 8)
    table = []
    for pair, row in zip(figure.subplots(2, 2), rows, strict=True):
        for name, curve in row["curves"].items():
            passes, seconds, errors = np.transpose(curve)
            errors = np.maximum(np.minimum.accumulate(errors), _FLOOR)
            for axes, x in zip(pair, (passes, seconds), strict=True):
                axes.loglog(x, errors, "--" if name[0].isupper() else "-", label=name)
            entry = {"problem": row["kind"], "method": name}
            for level in (1e-2, 1e-4):
                hit = np.flatnonzero(errors <= level)
                entry[f"passes to {level:g}"] = passes[hit[0]] if len(hit) else None
                entry[f"ms to {level:g}"] = 1e3 * seconds[hit[0]] if len(hit) else None
            table.append(entry)
        if row["kind"] == "inscribed":
            errors = np.array([1, 0.1])
            pair[0].loglog(
                (row["alpha"] / errors) ** 3,
                errors,
                "k:",
                label="Xie-Snoeyink-Xu: stated bound only",
            )
        for axes, label in zip(pair, ("passes over the data", "seconds"), strict=True):
            axes.set(
                title=row["kind"], xlabel=label, ylabel="best relative error so far", ylim=(1e-7, 2)
            )
        pair[1].legend(
            *pair[0].get_legend_handles_labels(),
            fontsize="small",
            loc="upper left",
            bbox_to_anchor=(1, 1),
        )
    return table
