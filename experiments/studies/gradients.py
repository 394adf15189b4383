"""The cost of value and gradient, against the solve alone, qpax and cvxpylayers."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from experiments import peers, problems, timing

_PEERS = ("qpax", "cvxpylayers")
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
    radii = np.asarray(solve(*args).raise_for_status().radius)

    def compare(name: str, centers: Callable[..., Any], count: int, jit: bool) -> None:
        def loss(args: Any) -> tuple[Any, Any]:
            found = centers(*args)
            return (found**2).sum(), found

        both, part = jax.value_and_grad(loss, has_aux=True), [arg[:count] for arg in args]
        timed = timing.compiled(both, part) if jit else timing.best(lambda: both(part))
        (_, found), _ = timed.result
        # Centres need not be unique, so they are judged by the radius that they reach.
        reached = [
            *map(peers.radius_at, zip(*map(np.asarray, part), strict=True), np.asarray(found))
        ]
        result[name] = timed.seconds * len(radii) / len(reached)
        result[f"{name} right"] = float(np.isclose(reached, radii[:count], rtol=1e-3).mean())

    if peers.installed("qpax"):
        compare("qpax", lambda *a: jax.vmap(peers.qpax_center)(*a)[:, :-1], len(radii), jit=True)
    if peers.installed("cvxpylayers"):
        layer = peers.cvxpylayers_center(case["kind"], *case["shape"][1:])
        compare("cvxpylayers", layer, 128, jit=False)
    return result | {"finite": all(bool(jnp.isfinite(part).all()) for part in ours)}


def report(rows: list[dict[str, Any]], figure: Any) -> list[dict[str, Any]]:
    table = [
        {
            "problem": f"{row['kind']} {problems.label(row['shape'])}",
            "solve ms": 1e3 * row["solve"],
            "radius / solve": row["radius"] / row["solve"],
            "centre / solve": row["center"] / row["solve"],
        }
        | {f"{peer} / centre": row[peer] / row["center"] for peer in _PEERS if peer in row}
        | {key: f"{share:.1%}" for key, share in row.items() if key.endswith(" right")}
        # Stored records may judge qpax by this figure instead.
        | {key: error for key, error in row.items() if key == "qpax value error"}
        for row in rows
    ]
    for axes, name in zip(
        figure.subplots(1, 2, sharey=True), ("radius / solve", "centre / solve"), strict=True
    ):
        axes.barh([row["problem"] for row in table], [row[name] for row in table])
        axes.set(xlabel=f"time of value and gradient: {name}")
    return table
