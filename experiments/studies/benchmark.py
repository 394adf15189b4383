"""Time per problem against the fastest peer whose answer is right, on one core each."""

import copy
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.random import Generator

from experiments import problems, processes, race, timing
from experiments.config import Optional

_ROW = {
    "kind": problems.KINDS,
    "shape": [int],
    "family": str,
    "gains": Optional(bool),
    "target": Optional(float),
}
_SETTINGS = {"peer_seconds": float, "seconds": Optional(float), "float32": Optional(bool)}
KEYS = {"rows": [_ROW], "files": [str]} | _SETTINGS


def cases(size: dict[str, Any]) -> list[dict[str, Any]]:
    # Where a config sets targets, a file's is to match the peers.
    target = {"target": 1} if any("target" in row for row in size["rows"]) else {}
    files = [
        {"kind": "enclosing" if name.startswith("points") else "inscribed", "file": name} | target
        for name in size["files"]
    ]
    settings = {key: size[key] for key in _SETTINGS if key in size}
    return [row | settings for row in size["rows"] + files]


def _batch(case: dict[str, Any], rng: Generator) -> problems.Problem | None:
    if "file" in case:
        return problems.from_file(case["file"])
    return problems.batch(rng, case["kind"], case["shape"], case["family"])


@functools.cache
def _program(kind: str, *shapes: jax.ShapeDtypeStruct) -> tuple[float, Any]:
    """Rows of one shape share the program, and so report the same time to compile it."""
    return timing.once(lambda: jax.jit(problems.SOLVERS[kind]).lower(*shapes).compile())


def _compiled(kind: str, batch: problems.Problem, dtype: Any) -> tuple[float, Any]:
    args = [jnp.asarray(array, dtype) for array in batch]
    seconds, program = _program(kind, *(jax.ShapeDtypeStruct(a.shape, a.dtype) for a in args))
    return seconds, lambda: program(*args)


def _against_peers(case: dict[str, Any], rng: Generator) -> dict[str, Any]:
    if (batch := _batch(case, rng)) is None:
        return {}
    compiling, solve = _compiled(case["kind"], batch, float)
    calls, balls = {"seconds": solve}, solve().raise_for_status()
    result = {"shape": list(batch[0].shape), "compile": compiling} | processes.terms()
    result["most steps"] = int(balls.steps.max())
    if case.get("float32") or case.get("gains"):
        _, calls["seconds32"] = _compiled(case["kind"], batch, jnp.float32)
        result["optimal32"] = float(np.mean(calls["seconds32"]().ok))
    limits = case["peer_seconds"], case.get("seconds", 0.5)
    whole = case.get("family") == problems.STRUCTURED[case["kind"]]
    ours, theirs = race.run(calls, batch, np.asarray(balls.radius), *limits, whole)
    return result | ours | {"peers": theirs}


def _on_all_cores(case: dict[str, Any], rng: Generator) -> dict[str, Any]:
    args = [*map(jnp.asarray, _batch(case, rng))]
    solve = problems.SOLVERS[case["kind"]]
    seconds, _, ball = timing.best(lambda: solve(*args), case.get("seconds", 0.5))
    ball.raise_for_status()
    return {"cores": processes.cores(), "seconds on all cores": seconds / len(args[0])}


def run(case: dict[str, Any], rng: Generator) -> dict[str, Any]:
    result = processes.on_one_core(_against_peers, case, copy.deepcopy(rng))
    return result | _on_all_cores(case, rng) if case.get("gains") else result


def _name(row: dict[str, Any]) -> str:
    name = row["file"].rpartition("/")[2] if "file" in row else row["family"].replace("plain", "")
    return f"{row['kind']} {problems.label(row['shape'])} {name}".strip()


def _against(row: dict[str, Any]) -> dict[str, Any]:
    line = {"problem": _name(row), "µs": 1e6 * row["seconds"]}
    if "seconds32" in row:
        line |= {"float32 µs": 1e6 * row["seconds32"], "float32 optimal": f"{row['optimal32']:.0%}"}
    if "most steps" in row:
        line["most steps"] = row["most steps"]
    peer, seconds = race.fastest(row["peers"], "seconds")
    line |= {
        "fastest peer": peer and peer.partition(",")[0],
        "peer µs": seconds and 1e6 * seconds,
        "ratio": seconds and seconds / row["seconds"],
    }
    saved = (seconds or 0) - row["seconds"]
    clock, own = race.fastest(row["peers"], "own")
    line |= {
        "own clock µs": own and 1e6 * own,
        "whose": clock and clock.partition(",")[0],
        "compile s": row["compile"],
        "ahead after": float(f"{row['compile'] / saved:.2g}") if saved > 0 else None,
    }
    # These come from configs with targets, and from stored records.
    if "target" in row:
        line["target"] = row["target"]
    if "pass" in row:
        line["passes"] = row["seconds"] / row["pass"]
    return line if row.get("one core") else line | {"one core": "no"}


def _gains(row: dict[str, Any]) -> dict[str, Any]:
    line = {"problem": _name(row), "µs": 1e6 * row["seconds"]}
    if "cores" in row:
        line[f"µs on {row['cores']} cores"] = 1e6 * row["seconds on all cores"]
    return line | {
        "float32 µs": 1e6 * row["seconds32"],
        "float32 optimal": f"{row['optimal32']:.1%}",
    }


def report(rows: list[dict[str, Any]], figure: Any) -> dict[str, list[dict[str, Any]]]:
    rows = [row for row in rows if "peers" in row]
    wide = any(row.get("family") == "wide box" for row in rows)
    main = problems.MAIN if wide else dict.fromkeys(problems.KINDS, "plain")
    plain = [_against(row) for row in rows if row.get("family") == main[row["kind"]]]
    others = [_against(row) for row in rows if row.get("family") != main[row["kind"]]]
    lines = plain + others
    figure.set_figheight(1.5 + 0.28 * len(lines))
    axes, names = figure.subplots(), [line["problem"] for line in lines]
    ratios = np.array([line["ratio"] for line in lines], float)
    own = np.array([line["own clock µs"] for line in lines], float) / [n["µs"] for n in lines]
    # Bars start at a draw, so that one that points left is a loss.
    axes.barh(names, ratios - 1, left=1, label="called from Python")
    axes.scatter(own, names, color="black", marker="|", zorder=2, label="by a peer's own clock")
    axes.axvline(1, color="grey")
    axes.set(xscale="log", xlabel="fastest peer's time over ours", ylim=(len(lines), -1))
    figure.legend(loc="outside lower center", ncols=2)
    gains = [row for row in rows if "cores" in row] or rows
    return {
        "Against the peers": plain,
        "Hard inputs and public files": others,
        "More cores, or float32": [_gains(row) for row in gains if "seconds32" in row],
    }
