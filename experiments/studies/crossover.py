"""Which method certifies a loose tolerance soonest, by shape."""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np

import jaxgeom as jg
from experiments import problems, timing

_METHODS = ("exact", "accelerated", "saddle")
KEYS = {"shapes": [[int]], "rtol": float, "max_steps": int}


def cases(size: dict[str, Any]) -> list[dict[str, Any]]:
    return [
        {
            "kind": kind,
            "shape": shape,
            "method": method,
            "rtol": size["rtol"],
            "max_steps": size["max_steps"],
        }
        for kind in problems.KINDS
        for shape in size["shapes"]
        for method in _METHODS
    ]


def run(case: dict[str, Any], rng: np.random.Generator) -> dict[str, Any]:
    args = map(jnp.asarray, problems.single(rng, case["kind"], *case["shape"]))
    cap = None if case["method"] == "exact" else case["max_steps"]
    solve = functools.partial(
        problems.SOLVERS[case["kind"]], method=case["method"], rtol=case["rtol"], max_steps=cap
    )
    seconds, _, ball = timing.compiled(solve, *args, budget=0.2)
    return {
        "seconds": seconds,
        "status": jg.Status(int(ball.status)).name,
        "steps": int(ball.steps),
    }


def report(rows: list[dict[str, Any]], figure: Any) -> list[dict[str, Any]]:
    table = dict[str, dict[str, Any]]()
    for axes, kind in zip(figure.subplots(1, 2), problems.KINDS, strict=True):
        for method in _METHODS:
            mine = [row for row in rows if (row["kind"], row["method"]) == (kind, method)]
            axes.loglog(
                [row["shape"][1] for row in mine],
                [row["seconds"] for row in mine],
                "o-",
                label=method,
            )
            for row in mine:
                name, proved = (
                    f"{kind} {problems.label(row['shape'])}",
                    row["status"] == "OPTIMAL",
                )
                entry = row["seconds"] if proved else f"over {row['seconds']:.3g}"
                table.setdefault(name, {"seconds": name})[method] = entry
                if not proved:
                    axes.plot(row["shape"][1], row["seconds"], "kx", markersize=12)
        axes.set(
            title=kind,
            xlabel="d (a cross: capped without a proof)",
            ylabel=f"seconds to certify {rows[0]['rtol']:g}",
        )
        axes.legend()
    return list(table.values())
