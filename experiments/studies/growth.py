"""Time and memory as the batch, the rows or the dimension grow."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from experiments import problems, timing

_AXES = ("batch", "rows", "dim")
KEYS = {"series": [{"kind": problems.KINDS, "axis": _AXES, "shape": [int]}], "factors": [int]}


def cases(size: dict[str, Any]) -> list[dict[str, Any]]:
    return [series | {"factor": factor} for series in size["series"] for factor in size["factors"]]


def run(case: dict[str, Any], rng: np.random.Generator) -> dict[str, Any]:
    shape = [
        n * (case["factor"] if axis == case["axis"] else 1)
        for n, axis in zip(case["shape"], _AXES, strict=True)
    ]
    args = [*map(jnp.asarray, problems.batch(rng, case["kind"], shape))]
    program = jax.jit(problems.SOLVERS[case["kind"]]).lower(*args).compile()
    seconds, _, ball = timing.best(lambda: program(*args), 0.2)
    ball.raise_for_status()
    # XLA plans every buffer ahead, so this is the program's peak beyond its input.
    memory = program.memory_analysis()
    extra = memory.temp_size_in_bytes + memory.output_size_in_bytes
    return {"seconds": seconds, "extra": extra, "input": memory.argument_size_in_bytes}


def report(rows: list[dict[str, Any]], figure: Any) -> list[dict[str, Any]]:
    series, table = dict[str, list[dict[str, Any]]](), []
    for row in rows:
        series.setdefault(
            f"{row['kind']} {problems.label(row['shape'])}, {row['axis']}", []
        ).append(row)
    left, right = figure.subplots(1, 2)
    for name, points in series.items():
        factors = [point["factor"] for point in points]
        left.loglog(factors, [point["seconds"] for point in points], "o-", label=name)
        right.loglog(factors, [point["extra"] / 1e6 for point in points], "o-")
        times = {f"ms at {p['factor']}x": 1e3 * p["seconds"] for p in points}
        memory = {f"MB at {p['factor']}x": p["extra"] / 1e6 for p in points}
        table.append(
            {"series": name}
            | times
            | memory
            | {"last / input": points[-1]["extra"] / points[-1]["input"]}
        )
    left.set(xlabel="factor", ylabel="seconds")
    right.set(xlabel="factor", ylabel="peak MB beyond the input")
    figure.legend(loc="outside lower center", ncols=3, fontsize="small")
    return table
