"""Which method certifies a loose tolerance soonest, by shape and by the kind of batch."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxgeom as jg
from experiments import problems, timing
from experiments.config import Optional
from experiments.studies.accelerators import can_count

_METHODS = ("exact", "accelerated", "saddle")
_BATCH = {"kind": problems.KINDS, "shape": [int], "family": str, "shared": Optional(bool)}
KEYS = {"shapes": [[int]], "rtol": float, "max_steps": int, "batches": Optional([_BATCH])}


def cases(size: dict[str, Any]) -> list[dict[str, Any]]:
    limits = {key: size[key] for key in ("rtol", "max_steps")}
    singles = [
        {"kind": kind, "shape": shape, "method": method} | limits
        for kind in problems.KINDS
        for shape in size["shapes"]
        for method in _METHODS
    ]
    return singles + [
        batch | {"method": method, "counted": can_count()} | limits
        for batch in size.get("batches", [])
        for method in _METHODS[:2]
    ]


def _run_batch(solve: Any, case: dict[str, Any], rng: np.random.Generator) -> dict[str, Any]:
    """In float32, as an accelerator would have it."""
    about = rng, case["kind"], case["shape"], case["family"]
    given = ((), problems.sharing(*about)) if case.get("shared") else (problems.batch(*about), {})

    def function(args: Any, keywords: Any) -> jg.Ball:
        return solve(*args, **keywords)

    with jax.enable_x64(False):
        given = jax.tree.map(jnp.asarray, given)
        seconds, _, ball = timing.compiled(function, *given, budget=0.2)
        result = {"seconds": seconds, "unproved": int((~ball.ok).sum())}
        if not case["counted"]:
            return result
        from experiments.gpu_cost import gpu_cost

        cost = gpu_cost(function, *given)
    return result | {"H100 launches": cost.launches, "H100 GB": cost.moved / 1e9}


def run(case: dict[str, Any], rng: np.random.Generator) -> dict[str, Any]:
    cap = None if case["method"] == "exact" else case["max_steps"]
    solve = functools.partial(
        problems.SOLVERS[case["kind"]], method=case["method"], rtol=case["rtol"], max_steps=cap
    )
    if "family" in case:
        return _run_batch(solve, case, rng)
    args = map(jnp.asarray, problems.single(rng, case["kind"], *case["shape"]))
    seconds, _, ball = timing.compiled(solve, *args, budget=0.2)
    return {
        "seconds": seconds,
        "status": jg.Status(int(ball.status)).name,
        "steps": int(ball.steps),
    }


def _batch_table(rows: list[dict[str, Any]]) -> list[dict[str, Any]]:
    table = dict[str, dict[str, Any]]()
    for row in rows:
        details = [row["family"]] * (row["family"] != "plain") + ["one matrix"] * bool(
            row.get("shared")
        )
        name = ", ".join([f"{row['kind']} {problems.label(row['shape'])}", *details])
        method, line = row["method"], table.setdefault(name, {"batch": name})
        line[f"CPU s, {method}"] = (
            f"over {row['seconds']:.3g}" if row["unproved"] else row["seconds"]
        )
        line |= {f"{key}, {method}": row[key] for key in row if key.startswith("H100")}
    return list(table.values())


def report(rows: list[dict[str, Any]], figure: Any) -> dict[str, list[dict[str, Any]]]:
    table, batches = dict[str, dict[str, Any]](), [row for row in rows if "family" in row]
    rows = [row for row in rows if "family" not in row]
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
            ylabel=f"seconds to certify {(rows or batches)[0]['rtol']:g}",
        )
        axes.legend()
    return {"one problem": list(table.values()), "batches": _batch_table(batches)}
