"""Every method on real points and polytopes, beside the quantities in the paper's bounds."""

import math
from pathlib import Path
from typing import Any

import jax
from numpy.random import Generator

import jaxgeom as jg
from experiments import iterations, problems, real_inputs, timing
from experiments.config import Optional
from experiments.problems import Problem
from jaxgeom.solvers.first_order.hadamard import padded_dimension
from jaxgeom.solvers.first_order.saddle import BLOCK_WIDTH

KEYS = {
    "folder": Optional(str),
    "points": [str],
    "polytopes": [str],
    "methods": [("exact", "accelerated", "saddle")],
    "seconds": float,
}
LEVELS = (1e-1, 1e-2, 1e-4)


def cases(size: dict[str, Any]) -> list[dict[str, Any]]:
    shared = {key: size[key] for key in size.keys() - {"points", "polytopes"}}
    return [
        shared
        | {"kind": kind, "input": name, "skipped": real_inputs.why_not(name, size.get("folder"))}
        for kind, key in zip(problems.KINDS, ("points", "polytopes"), strict=True)
        for name in size[key]
    ]


def _practical(case: dict[str, Any], method: str, args: Problem, dim: int) -> list[Any]:
    """Passes and seconds until the certificate proves each level, within the time allowed."""
    columns = min(BLOCK_WIDTH / padded_dimension(dim), 1)
    passes = {"exact": 1, "accelerated": 2, "saddle": 2 * columns}[method]

    def solve(rtol: float, cap: int) -> tuple[float, jg.Ball]:
        options = {"method": method, "rtol": rtol, "max_steps": cap}
        return timing.once(lambda: problems.SOLVERS[case["kind"]](*args, **options))

    if method == "exact":
        seconds, ball = min((solve(1e-10, 10**6) for _ in range(4)), key=lambda run: run[0])
        return [[int(ball.steps), seconds] if ball.ok else None] * len(LEVELS)
    solve(0.0, 1)
    seconds, ball = solve(0.0, 64)
    cap, found = int(case["seconds"] / seconds * max(int(ball.steps), 1)), list[Any]()
    for level in LEVELS:
        if found and not found[-1]:
            found.append(None)
            continue
        seconds, ball = solve(level, cap)
        seconds = min(seconds, solve(level, cap)[0]) if seconds < 0.1 else seconds
        found.append([passes * int(ball.steps), seconds] if ball.ok else None)
    return found


def _watched(
    iteration: iterations.Iteration, problem: Problem, radius: float, limit: float, levels: Any
) -> list[Any]:
    """Passes and seconds until the true error first meets each level."""
    found: dict[float, list[float]] = {}
    for steps, seconds, error in iterations.trace(iteration, problem, radius, 2**30):
        found = {
            level: [steps * iteration.passes, seconds] for level in levels if error <= level
        } | found
        if seconds > limit or len(found) == len(levels):
            break
    return [found.get(level) for level in levels]


def run(case: dict[str, Any], rng: Generator) -> dict[str, Any]:
    if case["skipped"]:
        return {}
    enclosing, seed, folder = (
        case["kind"] == "enclosing",
        int(rng.integers(2**31)),
        case.get("folder"),
    )
    args = (
        (real_inputs.points(case["input"], folder),)
        if enclosing
        else real_inputs.polytope(case["input"], folder)
    )
    problem = tuple(array.toarray() if hasattr(array, "toarray") else array for array in args)
    (count, dim), placed = problem[0].shape, jax.device_put(problem)
    radius = float(problems.SOLVERS[case["kind"]](*placed, rtol=1e-10, max_steps=10**6).radius)
    reached = {method: _practical(case, method, placed, dim) for method in case["methods"]}
    if args[0] is not problem[0]:
        reached |= {
            f"{m}, sparse": _practical(case, m, args, dim) for m in ("exact", "accelerated")
        }

    facts: dict[str, Any] = {"rows": count, "d": dim}
    if enclosing:

        def saddle(eps: float, rotate: bool = True) -> iterations.Iteration:
            return iterations.algorithm_3(problem, eps, seed, rotate)

        names, tuned = ("Algorithm 3", "Algorithm 6"), [saddle]
        whole = {"Algorithm 6": iterations.algorithm_6(problem)} | iterations.rivals(problem, seed)
    else:
        # The polytope holds its largest ellipsoid, and lies within d times it.
        longest = jg.max_inscribed_ellipsoid(*problem).raise_for_status().axes[0]
        alpha = float(dim * longest / radius)
        facts |= {"alpha from": float(longest / radius), "alpha to": alpha}

        def saddle(eps: float, rotate: bool = True) -> iterations.Iteration:
            return iterations.algorithm_2(problem, radius, eps, alpha, seed, rotate)

        names, whole = ("Algorithm 2", "Algorithm 4"), {}
        tuned = [saddle, lambda eps: iterations.algorithm_4(problem, radius, eps)]
    facts |= {"q as given": saddle(0.1, False).q, "q rotated": saddle(0.1).q}
    makers = dict(zip(names, tuned, strict=False))
    makers[f"{names[0]}, not rotated"] = lambda eps: saddle(eps, False)
    for name, make in makers.items():
        # These are tuned to one error, so each level is a run of its own.
        reached[name] = []
        for level in LEVELS:
            missed = reached[name] and not reached[name][-1]
            reached[name] += (
                [None]
                if missed
                else _watched(make(level), problem, radius, case["seconds"], [level])
            )
    for name, iteration in whole.items():
        reached[name] = _watched(iteration, problem, radius, case["seconds"], LEVELS)
    return {"facts": facts | _prescribed(facts, enclosing), "reached": reached}


def _prescribed(facts: dict[str, Any], enclosing: bool) -> dict[str, float]:
    """The passes that Theorem D.2 or B.3 prescribes for an error of 0.01, at the least alpha."""
    logarithm, eps = math.log(max(facts["rows"], 2)), LEVELS[1]
    factor = eps**-0.5 if enclosing else facts["alpha from"] / eps
    return {"bound in passes": 2 * math.sqrt(32 * logarithm) * factor}


def _at_one_percent(row: dict[str, Any], place: int, unit: float) -> dict[str, float | None]:
    """Each method's passes, or seconds, to an error of 0.01."""
    return {method: hits[1] and unit * hits[1][place] for method, hits in row["reached"].items()}


def report(rows: list[dict[str, Any]], figure: Any) -> dict[str, list[dict[str, Any]]]:
    done, details = [row for row in rows if not row["skipped"]], list[dict[str, Any]]()
    tables: dict[str, list[dict[str, Any]]] = {}
    figure.set_size_inches(11, 8)
    for axes, kind in zip(figure.subplots(2, 1), problems.KINDS, strict=True):
        mine = {Path(row["input"]).name: row for row in done if row["kind"] == kind}
        for name, row in mine.items():
            for method, levels in row["reached"].items():
                details.append({"input": name, "method": method})
                for level, hit in zip(LEVELS, levels, strict=True):
                    details[-1] |= {
                        f"passes to {level:g}": hit and hit[0],
                        f"ms to {level:g}": hit and 1e3 * hit[1],
                    }
        methods = dict.fromkeys(method for row in mine.values() for method in row["reached"])
        for method, marker in zip(methods, "os^DvP*X<>phd", strict=False):
            hits = [(row["reached"].get(method) or [None] * 2)[1] for row in mine.values()]
            places = [place for place, hit in enumerate(hits) if hit]
            axes.scatter([hit[1] for hit in hits if hit], places, marker=marker, label=method)
        axes.set(yticks=range(len(mine)), yticklabels=list(mine), xlim=(1e-4, 3))
        axes.set(xscale="log", xlabel="seconds to an error of 0.01", title=kind)
        axes.legend(fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))
        for title, place, unit in ("Milliseconds", 1, 1e3), ("Passes", 0, 1):
            tables[f"{title}, {kind}"] = [
                {"input": name} | _at_one_percent(row, place, unit) | row["facts"]
                for name, row in mine.items()
            ]
    skipped = [{"input": row["input"], "why": row["skipped"]} for row in rows if row["skipped"]]
    return tables | {"Passes and time": details, "Skipped": skipped}
