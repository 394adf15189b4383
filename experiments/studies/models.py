"""The ball within the affine hull of a model, against HiGHS and one SVD, on one core."""

from typing import Any

import numpy as np
import scipy.linalg
from numpy.random import Generator
from scipy import sparse
from scipy.optimize import linprog

import jaxgeom as jg
from experiments import problems, processes, timing

KEYS = {"files": [str], "orders": int, "seconds": float}
_OPTIONS = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}


def cases(size: dict[str, Any]) -> list[dict[str, Any]]:
    rest = {"orders": size["orders"], "seconds": size["seconds"]}
    return [
        {"file": name, "found": problems.located(name).exists()} | rest for name in size["files"]
    ]


def baseline(A: Any, b: np.ndarray, A_eq: Any, b_eq: np.ndarray) -> tuple[int, float]:
    """The dimension and the radius, with no proof. Fixed variables are kept out of the SVD."""
    A, b = A[b < np.inf], b[b < np.inf]
    (count, dim), tight, counted = A.shape, np.ones(len(b), bool), np.zeros(0, int)

    def maximise(rows: Any, offsets: Any, equal: Any, targets: Any, most: float | None) -> Any:
        extra = rows.shape[1] - dim
        equal = sparse.hstack([equal, sparse.csr_array((len(targets), extra))])
        gains, bounds = np.r_[np.zeros(dim), np.ones(extra)], [(None, None)] * dim
        bounds += [(0, most)] * extra
        return linprog(-gains, rows, offsets, equal, targets, bounds, options=_OPTIONS).x

    while True:
        slacks = sparse.eye_array(count, format="csc")[:, counted]
        tight &= b - A @ maximise(sparse.hstack([A, slacks]), b, A_eq, b_eq, 1e-3)[:dim] < 1e-9
        if tight.sum() in (0, len(counted)):
            break
        counted = np.flatnonzero(tight)
    equal, targets = sparse.vstack([A_eq, A[tight]], "csr"), np.r_[b_eq, b[tight]]
    moving = np.setdiff1d(np.arange(dim), equal[np.diff(equal.indptr) == 1].indices)
    core = equal[:, moving]
    along = scipy.linalg.null_space(core[np.diff(core.indptr) > 0].toarray())
    norms = np.linalg.norm(A[~tight][:, moving] @ along, axis=1)
    rows = sparse.hstack([A[~tight], norms[:, None]])
    return along.shape[1], maximise(rows, b[~tight], equal, targets, None)[-1]


def _ours(A: Any, b: np.ndarray, A_eq: Any, b_eq: np.ndarray) -> jg.Ball:
    return jg.max_inscribed_ball(A, b, A_eq=A_eq, b_eq=b_eq, relative=True)


def _first_calls(name: str, rng: Generator) -> dict[str, float]:
    """In a fresh process: the model twice, and then a small dense problem."""
    p = jg.io.read_polyhedron(problems.located(name))
    first, second = (timing.once(lambda: _ours(p.A, p.b, p.A_eq, p.b_eq))[0] for _ in range(2))
    peak = processes.peak_gigabytes()
    small = timing.once(lambda: jg.max_inscribed_ball(*problems.single(rng, "inscribed", 40, 4)))
    return {"first call adds s": first - second, "small first call s": small[0], "peak GB": peak}


def _measure(case: dict[str, Any], rng: Generator) -> dict[str, Any]:
    p, runs = jg.io.read_polyhedron(problems.located(case["file"])), []
    model = p.A, p.b, p.A_eq, p.b_eq
    _ours(*model)
    for _ in range(case["orders"]):
        calls = {"ours": lambda m=model: _ours(*m), "HiGHS": lambda m=model: baseline(*m)}
        runs.append(timing.in_turns(calls, case["seconds"]))
        rows, equal, order = (rng.permutation(n) for n in (len(p.b), *p.A_eq.shape))
        model = p.A[rows][:, order], p.b[rows], p.A_eq[equal][:, order], p.b_eq[equal]
    (seconds, ball), (rival, (dimension, _)) = runs[0].values()
    return {
        "variables": p.A.shape[1],
        "dimension": dimension,
        "proved": all(bool(run["ours"][1].ok) for run in runs),
        "radius": float(ball.radius),
        "difference": max(abs(run["HiGHS"][1][1] / run["ours"][1].radius - 1) for run in runs),
        "ours s": seconds,
        "HiGHS and SVD s": rival,
        "worst ratio": min(run["HiGHS"][0] / run["ours"][0] for run in runs),
    } | processes.terms()


def run(case: dict[str, Any], rng: Generator) -> dict[str, Any]:
    if not case["found"]:
        return {}
    first = processes.fresh(_first_calls, case["file"], rng, JAX_ENABLE_COMPILATION_CACHE="false")
    return processes.on_one_core(_measure, case, rng) | first


def report(rows: list[dict[str, Any]], figure: Any) -> dict[str, list[dict[str, Any]]]:
    done, axes = [row for row in rows if row["found"]], figure.subplots()
    for key, marker in ("ours s", "o"), ("HiGHS and SVD s", "s"):
        axes.scatter(
            [r[key] for r in done], [r["file"] for r in done], marker=marker, label=key[:-2]
        )
    axes.set(xscale="log", xlabel="seconds for the ball within the affine hull")
    axes.legend()
    hidden = ("found", "orders", "seconds")
    return {
        "Models": [{key: row[key] for key in row if key not in hidden} for row in done],
        "Skipped, as the file was not found": [{"file": r["file"]} for r in rows if not r["found"]],
    }
