"""Problems per second against the size of the batch."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from experiments import problems, timing

KEYS = {"problems": [{"kind": problems.KINDS, "rows": int, "dim": int}], "batches": [int]}


def cases(size: dict[str, Any]) -> list[dict[str, Any]]:
    return [problem | {"batch": batch} for problem in size["problems"] for batch in size["batches"]]


def run(case: dict[str, Any], rng: np.random.Generator) -> dict[str, Any]:
    args = [
        *map(
            jnp.asarray,
            problems.batch(rng, case["kind"], [case[k] for k in ("batch", "rows", "dim")]),
        )
    ]
    seconds, _, ball = timing.best(lambda: problems.SOLVERS[case["kind"]](*args), 0.2)
    ball.raise_for_status()
    return {"per second": case["batch"] / seconds}


def report(rows: list[dict[str, Any]], figure: Any) -> list[dict[str, Any]]:
    axes, curves = figure.subplots(), dict[str, dict[int, float]]()
    for row in rows:
        curves.setdefault(f"{row['kind']} {row['rows']} x {row['dim']}", {})[row["batch"]] = row[
            "per second"
        ]
    for name, curve in curves.items():
        axes.loglog(list(curve), list(curve.values()), "o-", label=name)
    axes.set(xlabel="problems in the batch", ylabel="problems per second")
    axes.legend()
    return [
        {"per second": name} | {f"batch {n:,}": v for n, v in curve.items()}
        for name, curve in curves.items()
    ]
