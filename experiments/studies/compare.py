"""The user's choice of methods on the user's inputs, as `docs/compare.md` describes it."""

import itertools
import json
import statistics
from collections.abc import Iterator
from typing import Any

import numpy as np

from experiments import iterations, named, problems, records, timing
from experiments.config import ConfigError, Named, Optional
from experiments.peers import radius_at

_ENTRY = Named({"name": str, "options": Optional(dict)})
KEYS = {
    "ball": problems.KINDS,
    "inputs": [_ENTRY],
    "methods": [_ENTRY],
    "repeats": Optional(int),
    "seconds": Optional(float),
}
BESIDE_CONFIG = True
_MEASURES = "seconds", "passes", "error"
_FLOOR = 1e-16  # an error of zero is drawn here


def _swept(entries: list[Any], are_inputs: bool) -> Iterator[dict[str, Any]]:
    """Each entry with each combination of the options that are lists. A file's are the reader's."""
    for entry in entries:
        entry = {"name": entry} if isinstance(entry, str) else entry
        name, options = entry["name"], entry.get("options", {})
        is_file = are_inputs and not named.is_function(name)
        files = named.source_of(name) if is_file or named.is_function(name) else []
        lists = [v if isinstance(v, list) and not is_file else [v] for v in options.values()]
        if [] in lists:
            raise ConfigError(f"an option of {name} is an empty list")
        for values in itertools.product(*lists):
            chosen = dict(zip(options, values, strict=True))
            # With the digest, a changed file or function is run again.
            yield {"name": name, "options": chosen, "digest": records.digest(*files)}


def cases(size: dict[str, Any]) -> list[dict[str, Any]]:
    inputs, methods = [*_swept(size["inputs"], True)], [*_swept(size["methods"], False)]
    for method in methods:
        named.check_method(method["name"], size["ball"])
    common = {"ball": size["ball"], "budget": size.get("seconds", 0.1)}
    combinations = itertools.product(inputs, methods, range(size.get("repeats", 1)))
    if not (found := [common | {"input": i, "method": m, "repeat": r} for i, m, r in combinations]):
        raise ConfigError("there is nothing to run: give an input, a method and a repeat at least")
    return found


def _measured(case: dict[str, Any], seed: int) -> dict[str, Any]:
    kind, given, method = case["ball"], case["input"], case["method"]
    problem = named.problem_of(given["name"], kind, seed, given["options"])
    if not (exact := iterations.optimum(problem)) > 0:
        raise ValueError("the exact radius is 0, so there is no relative error")
    call = named.prepared(method["name"], kind, problem, exact, seed, method["options"])
    seconds, first, (center, passes) = timing.best(call, case["budget"])
    if np.shape(center) != problem[0].shape[1:] or not np.isfinite(center).all():
        raise ValueError(f"the centre is not {problem[0].shape[1]} finite numbers")
    radius = radius_at(problem, center)
    return {
        "seconds": seconds,
        "first call adds": first,
        "passes": None if passes is None else float(passes),
        "error": abs(radius / exact - 1),
        "radius": radius,
        "exact radius": exact,
    }


def run(case: dict[str, Any], rng: np.random.Generator) -> dict[str, Any]:
    """Within a repeat, all methods get the same seed, and so the same input."""
    seed = int(rng.integers(2**31, size=case["repeat"] + 1)[-1])
    try:
        return {"seed": seed} | _measured(case, seed)
    except (Exception, SystemExit) as error:  # one method's failure must not end the others
        return {"seed": seed, "failure": f"{type(error).__name__}: {error}"}


def _options(entry: dict[str, Any]) -> str:
    return ", ".join(f"{name}={json.dumps(value)}" for name, value in entry["options"].items())


def _label(entry: dict[str, Any]) -> str:
    return f"{entry['name']} ({_options(entry)})" if entry["options"] else entry["name"]


def runs(rows: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """Each option has a column of its own."""
    results = "repeat", "seed", *_MEASURES, "first call adds", "radius", "exact radius", "failure"
    parts = "input", "method"
    options = dict.fromkeys((p, name) for p in parts for row in rows for name in row[p]["options"])
    return [
        {part: row[part]["name"] for part in parts}
        | {f"{part}.{name}": row[part]["options"].get(name) for part, name in options}
        | {name: row.get(name) for name in results}
        for row in rows
    ]


def _median(rows: list[dict[str, Any]], name: str) -> float | None:
    values = [row[name] for row in rows if row.get(name) is not None]
    return statistics.median(values) if values else None


def _draw(table: list[dict[str, Any]], figure: Any) -> None:
    """A row of plots for each input, and a line through the settings of each method."""
    inputs, methods = (
        list(dict.fromkeys(row[key] for row in table)) for key in ("input", "method")
    )
    figure.set_size_inches(11, min(3.5 * len(inputs), 600))
    for name, pair in zip(inputs, figure.subplots(len(inputs), 2, squeeze=False), strict=True):
        for axes, measure in zip(pair, ("seconds", "passes"), strict=True):
            for number, method in enumerate(methods):
                own = (row for row in table if (row["input"], row["method"]) == (name, method))
                points = sorted((r[measure], max(r["error"], _FLOOR)) for r in own if r[measure])
                if points:
                    style = f"C{number % 10}" + "osd^v"[number // 10 % 5] + "-"
                    axes.loglog(*np.transpose(points), style, label=method)
            axes.set(xlabel=measure, ylabel="relative error of the radius")
            axes.tick_params(which="minor", labelbottom=False)
        pair[0].set_title(name, loc="left", parse_math=False)
        if pair[0].lines:
            shown = pair[0].get_legend_handles_labels()
            pair[1].legend(*shown, fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))


def report(rows: list[dict[str, Any]], figure: Any) -> list[dict[str, Any]]:
    """The medians over the repeats that did not fail."""
    groups: dict[tuple[str, str, str], list[dict[str, Any]]] = {}
    for row in rows:
        key = _label(row["input"]), row["method"]["name"], _options(row["method"])
        groups.setdefault(key, []).append(row)
    table = []
    for (given, method, options), group in groups.items():
        entry = {"input": given, "method": method, "options": options or None}
        entry |= {name: _median(group, name) for name in _MEASURES}
        if failures := [row["failure"] for row in group if "failure" in row]:
            cause = " ".join(failures[0].replace("|", "/").split())
            entry["failed"] = f"{len(failures)} of {len(group)}: {cause}"
        table.append(entry)
    _draw(table, figure)
    return table
