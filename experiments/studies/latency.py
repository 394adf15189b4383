"""The waits: the first answer of a fresh process, compiling under `jit`, and a repeated call."""

import functools
import os
from collections.abc import Callable
from operator import itemgetter
from time import process_time
from typing import Any

import jax
import numpy as np
from numpy.random import Generator

import jaxgeom as jg
from experiments import problems, processes, timing
from experiments.config import Optional
from experiments.studies.accelerators import can_count

_OPTIONS = ("equality", "relative", "canonical")
_JITTED = ("ball", "relative", "svdd", "segments", "ellipsoid")
KEYS = {
    "repeats": int,
    "first": [{"kind": problems.KINDS, "shape": [int], "option": Optional(_OPTIONS)}],
    "repeated": [[int]],
    "jitted": Optional(
        [{"kind": problems.KINDS, "shape": [int], "call": _JITTED, "trained": Optional(bool)}]
    ),
}
_CALLS = 50  # in one timed run, so that reading the clock does not count


def cases(size: dict[str, Any]) -> list[dict[str, Any]]:
    first = [case | {"repeats": size["repeats"]} for case in size["first"]]
    repeated = [{"shape": shape} for shape in size["repeated"]]
    repeated += [case | {"ball": "inscribed"} for case in repeated]
    jitted = [
        case | {"repeats": size["repeats"], "hardware": hardware}
        for hardware in (["default", "H100"] if can_count() else ["default"])
        for case in size.get("jitted", [])
    ]
    return first + repeated + jitted


def first_answer(rng: Generator, case: dict[str, Any]) -> dict[str, Any]:
    args, option = problems.single(rng, case["kind"], *case["shape"]), case.get("option")
    options: dict[str, Any] = {option: True} if option else {}
    if option == "equality":
        options = {"A_eq": rng.normal(size=(1, case["shape"][1])), "b_eq": np.zeros(1)}
    start = process_time()
    seconds, ball = timing.once(lambda: problems.SOLVERS[case["kind"]](*args, **options))
    result = {"first answer s": seconds, "CPU s": process_time() - start}
    ball.raise_for_status()
    return result


def _jitted(case: dict[str, Any]) -> tuple[Callable[..., Any], list[tuple[Any, ...]]]:
    """The function, and the shape and dtype of each argument."""
    (count, rows, dim), kind, call = case["shape"], case["kind"], case["call"]
    leading = (count * rows,) if call == "segments" else (count, rows)
    args = [((*leading, dim), np.float32)] + [(leading, np.float32)] * (kind == "inscribed")
    solve = {
        "ball": problems.SOLVERS[kind],
        "relative": functools.partial(jg.max_inscribed_ball, relative=True),
        "svdd": functools.partial(jg.svdd, nu=0.1),
        "segments": functools.partial(problems.SEGMENTS[kind], num_segments=count),
        "ellipsoid": problems.ELLIPSOIDS[kind],
    }[call]

    def loss(*args: jax.Array) -> jax.Array:
        found = solve(*args)
        return (found.center**2).sum() + found.radius.sum()

    function = jax.value_and_grad(loss, tuple(range(len(args)))) if case.get("trained") else solve
    return function, args + [(leading, np.int32)] * (call == "segments")


def compile_time(case: dict[str, Any]) -> dict[str, float]:
    """To trace and compile. The GPU's assembler is another process, which counts too."""
    (function, args), placed = _jitted(case), None
    if case["hardware"] == "H100":
        from experiments.gpu_cost import h100s

        placed = jax.sharding.SingleDeviceSharding(h100s()[0])
    shapes = [jax.ShapeDtypeStruct(*arg, sharding=placed) for arg in args]
    jax.jit(lambda x: x + 1)(0.0)  # JAX starts its back end only once
    start = sum(os.times()[:4])
    jax.jit(function).lower(*shapes).compile()
    return {"CPU s": sum(os.times()[:4]) - start}


def small_call(rng: Generator, kind: str, shape: list[int]) -> dict[str, Any]:
    """A repeated call, beside the least that JAX takes to get from NumPy to NumPy."""
    args, trivial = problems.single(rng, kind, *shape), jax.jit(lambda x: x[0] + 1)
    problems.SOLVERS[kind](*args).raise_for_status()
    calls = {
        "ours": lambda: np.asarray(problems.SOLVERS[kind](*args).radius),
        "trivial": lambda: np.asarray(trivial(args[0])),
    }

    def repeat(name: str) -> None:
        for _ in range(_CALLS):
            calls[name]()

    runs = timing.in_turns({name: lambda name=name: repeat(name) for name in calls}, 0.3)
    ours, least = (1e6 * seconds / _CALLS for seconds, _ in runs.values())
    return {"µs": ours, "trivial call µs": least, "ratio": ours / least}


def run(case: dict[str, Any], rng: Generator) -> dict[str, Any]:
    if "kind" not in case:
        return {
            "figures": processes.fresh(
                small_call, rng, case.get("ball", "enclosing"), case["shape"], pin=True
            )
        }
    jitted = "call" in case
    call = (compile_time, case) if jitted else (first_answer, rng, case)
    runs = [
        processes.fresh(*call, pin=jitted, JAX_ENABLE_COMPILATION_CACHE="false")
        for _ in range(max(case["repeats"], 1))
    ]
    return {"figures": min(runs, key=itemgetter("CPU s" if jitted else "first answer s"))}


def report(rows: list[dict[str, Any]], figure: Any) -> dict[str, list[dict[str, Any]]]:
    first, repeated, jitted = [], [], {}
    for row in rows:
        name = f"{row.get('kind') or row.get('ball', 'enclosing')} {problems.label(row['shape'])}"
        name += f", {row['option']}" if "option" in row else ""
        if "call" in row:
            name += f", {row['call']}" * (row["call"] != "ball") + ", trained" * bool(
                row.get("trained")
            )
            column = "CPU s" if row["hardware"] == "default" else "CPU s for an H100"
            jitted.setdefault(name, {"problem": name})[column] = row["figures"]["CPU s"]
        else:
            (first if "kind" in row else repeated).append({"problem": name} | row["figures"])
    axes = figure.subplots()
    axes.barh([row["problem"] for row in first], [row["first answer s"] for row in first])
    axes.set(xlabel="seconds to the first answer, without a compilation cache")
    axes.invert_yaxis()
    tables = {"The first answer": first, "A repeated call": repeated}
    return tables | ({"Compiling under jit": list(jitted.values())} if jitted else {})
