"""The cost of value and gradient, against the solve alone and against qpax."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from experiments import peers, problems, timing

KEYS = {"rows": [{"kind": problems.KINDS, "shape": [int]}]}


def cases(size: dict[str, Any]) -> list[dict[str, Any]]:
    return size["rows"]


def run(case: dict[str, Any], rng: np.random.Generator) -> dict[str, Any]:
    solve = problems.SOLVERS[case["kind"]]
    args = [*map(jnp.asarray, problems.batch(rng, case["kind"], case["shape"]))]
    losses = {
        "radius": lambda ball: ball.radius.sum(),
        "center": lambda ball: (ball.center**2).sum(),
    }
    result: dict[str, Any] = {"solve": timing.compiled(solve, *args, budget=1).seconds}
    for name, loss in losses.items():
        both = jax.value_and_grad(lambda args, loss=loss: loss(solve(*args)))
        result[name], _, (_, ours) = timing.compiled(both, args, budget=1)
    if peers.installed("qpax"):
        both = jax.value_and_grad(
            lambda args: (jax.vmap(peers.qpax_center)(*args)[:, :-1] ** 2).sum()
        )
        result["qpax"], _, (value, _) = timing.compiled(both, args)
        result["qpax value error"] = float(
            np.nan_to_num(abs(value / losses["center"](solve(*args)) - 1), nan=1)
        )
    return result | {"finite": all(bool(jnp.isfinite(part).all()) for part in ours)}


def report(rows: list[dict[str, Any]], figure: Any) -> list[dict[str, Any]]:
    table = [
        {
            "problem": f"{row['kind']} {problems.label(row['shape'])}",
            "solve ms": 1e3 * row["solve"],
            "radius / solve": row["radius"] / row["solve"],
            "centre / solve": row["center"] / row["solve"],
            "qpax / centre": row["qpax"] / row["center"] if "qpax" in row else None,
            "qpax value error": row.get("qpax value error"),
        }
        for row in rows
    ]
    for axes, name in zip(
        figure.subplots(1, 2, sharey=True), ("radius / solve", "centre / solve"), strict=True
    ):
        axes.barh([row["problem"] for row in table], [row[name] for row in table])
        axes.set(xlabel=f"time of value and gradient: {name}")
    return table
