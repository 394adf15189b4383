"""The ellipsoid within the affine hull of a model, against PolyRound, on one core."""

from typing import Any

from numpy.random import Generator

import jaxgeom as jg
from experiments import ellipsoid_peers, peers, problems, processes, timing

KEYS = {"files": [str], "seconds": float}


def cases(size: dict[str, Any]) -> list[dict[str, Any]]:
    rest = {"seconds": size["seconds"], "peer": peers.installed("PolyRound")}
    return [{"file": name} | rest for name in size["files"] if problems.located(name).exists()]


def _measure(case: dict[str, Any]) -> dict[str, Any]:
    p = jg.io.read_polyhedron(problems.located(case["file"]))
    seconds, compiling, found = timing.best(
        lambda: jg.max_inscribed_ellipsoid(p.A, p.b, A_eq=p.A_eq, b_eq=p.b_eq, relative=True),
        case["seconds"],
    )
    figures = {
        "dimension": int(found.raise_for_status().dimension),
        "first call s": seconds + compiling,
        "compiled s": seconds,
        "peak GB": processes.peak_gigabytes(),
    }
    if not case["peer"]:
        return figures
    radius, rival = ellipsoid_peers.polyround_model(p)
    return figures | {"PolyRound s": rival, "radii differ by": abs(radius / found.radius - 1)}


def run(case: dict[str, Any], rng: Generator) -> dict[str, Any]:
    uncached = {"JAX_ENABLE_COMPILATION_CACHE": "false"}
    return {"figures": processes.fresh(_measure, case, pin=True, **uncached)}


def report(rows: list[dict[str, Any]], figure: Any) -> list[dict[str, Any]]:
    table = [{"model": row["file"].rpartition("/")[2]} | row["figures"] for row in rows]
    axes = figure.subplots()
    for key, marker in ("first call s", "^"), ("compiled s", "o"), ("PolyRound s", "s"):
        times = {row["model"]: row[key] for row in table if key in row}
        axes.scatter(times.values(), list(times), marker=marker, label=key[:-2])
    axes.set(xscale="log", xlabel="seconds to round a model")
    axes.legend()
    return table
