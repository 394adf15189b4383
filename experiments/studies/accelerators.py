"""What the accelerator's program costs: counted for an H100 on a CPU, or timed on a device."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxgeom as jg
from experiments import peers, problems, timing
from jaxgeom.backends.contexts import LOCKSTEP

CALLS = ("solve", "gradient", "accelerated", "ellipsoid", "segments", "svdd", "kernel_svdd")
_NU = 0.1
KEYS = {"rows": [{"kind": problems.KINDS, "shape": [int], "family": str, "call": CALLS}]}


def cases(size: dict[str, Any]) -> list[dict[str, Any]]:
    # Records are kept by case, and one made without the compiler must not stand for one with it.
    return [row | {"counted": can_count()} for row in size["rows"]]


def can_count() -> bool:
    return jax.default_backend() == "cpu" and peers.installed("jax_cuda13_plugin")


def program(kind: str, call: str) -> Callable[..., tuple[jg.Ball, Any]]:
    """A function of a batch, which returns its balls and any gradient."""
    solve = problems.SOLVERS[kind]
    rough = {"method": "accelerated", "rtol": 1e-2 if kind == "inscribed" else None}

    def loss(args: tuple[jax.Array, ...]) -> tuple[jax.Array, jg.Ball]:
        ball = solve(*args)
        return (ball.center**2).sum(), ball

    def segments(*args: jax.Array) -> jg.Ball:
        count, rows = args[0].shape[:2]
        ids = jnp.arange(count * rows, dtype=jnp.int32) // rows
        flat = (array.reshape(-1, *array.shape[2:]) for array in args)
        return problems.SEGMENTS[kind](*flat, jax.lax.optimization_barrier(ids), count)

    def kernel(points: jax.Array) -> jg.SoftBall:
        squares = ((points[:, :, None] - points[:, None]) ** 2).mean(3)
        return jg.kernel_svdd(jnp.exp(-squares), _NU)

    others: dict[str, Callable[..., Any]] = {
        "ellipsoid": problems.ELLIPSOIDS[kind],
        "segments": segments,
        "svdd": lambda points: jg.svdd(points, _NU),
        "kernel_svdd": kernel,
    }
    if call in others:
        return lambda *args: (others[call](*args), None)
    if call == "gradient":
        return lambda *args: jax.grad(loss, has_aux=True)(args)[::-1]
    return lambda *args: (solve(*args, **(rough if call == "accelerated" else {})), None)


def run(case: dict[str, Any], rng: np.random.Generator) -> dict[str, Any]:
    batch = problems.batch(rng, case["kind"], case["shape"], case["family"])
    args, function = [a.astype(np.float32) for a in batch], program(case["kind"], case["call"])
    result: dict[str, Any] = {}
    with jax.enable_x64(False):
        if case["counted"]:
            from experiments.gpu_cost import gpu_cost

            cost = gpu_cost(function, *args)
            ball, scratch = cost.result[0], cost.scratch / sum(arg.nbytes for arg in args)
            result = {"launches": cost.launches, "waits": cost.waits, "scratch / input": scratch}
        elif jax.default_backend() == "cpu":
            with LOCKSTEP("gpu"):
                ball = jax.jit(function)(*args)[0]
        else:
            seconds, _, (ball, _) = timing.compiled(function, *jax.device_put(args))
            result = {"ms": 1e3 * seconds}
    steps = np.asarray(ball.steps)
    return result | {
        "mean steps": float(steps.mean()),
        "most steps": int(steps.max()),
        "unproved": int((~np.asarray(ball.ok)).sum()),
    }


def report(rows: list[dict[str, Any]], figure: Any) -> list[dict[str, Any]]:
    def name(row: dict[str, Any]) -> str:
        details = (row[key] for key in ("family", "call") if row[key] not in ("plain", "solve"))
        return ", ".join([f"{row['kind']} {problems.label(row['shape'])}", *details])

    settings = ("kind", "shape", "family", "call", "counted")
    table = [
        {"problem": name(row)} | {key: row[key] for key in row if key not in settings}
        for row in rows
    ]
    shown = next(key for key in ("ms", "launches", "most steps") if key in table[0])
    axes = figure.subplots()
    axes.barh([row["problem"] for row in table], [row[shown] for row in table])
    axes.set(xlabel=shown, ylim=(len(table), -1))
    return table
