"""Steps until the printed algorithms first reach an error, with fitted exponents."""

from typing import Any

import numpy as np

from experiments import iterations, problems

_VARIED = {"eps": [float], "dim": [int], "alpha": [float], "rows": [int]}
KEYS = {
    "base": {"eps": float, "dim": int, "alpha": float, "rows": int},
    "vary": _VARIED,
    "repeats": int,
    "cap": int,
}
# The exponents of the paper's bounds on steps, without their logarithms.
_PAPER = {
    2: {"eps": -1, "dim": 0.5, "alpha": 1, "rows": 0},
    3: {"eps": -0.5, "dim": 0.5, "rows": 0},
    4: {"eps": -1, "dim": 0, "alpha": 1, "rows": 0},
    6: {"eps": -0.5, "dim": 0, "rows": 0},
}


def cases(size: dict[str, Any]) -> list[dict[str, Any]]:
    return [
        size["base"]
        | {
            "algorithm": algorithm,
            "varied": name,
            name: value,
            "repeats": size["repeats"],
            "cap": size["cap"],
        }
        for algorithm, exponents in _PAPER.items()
        for name in exponents
        for value in size["vary"][name]
    ]


def _steps(case: dict[str, Any], rng: np.random.Generator) -> int | None:
    eps, seed, shape = case["eps"], int(rng.integers(2**31)), (case["rows"], case["dim"])
    if case["algorithm"] in (2, 4):
        problem = problems.cone(rng, *shape, case["alpha"])
    else:
        problem, eps = (problems.lopsided_points(rng, *shape),), eps / 10
    radius = iterations.optimum(problem)
    iteration = {
        2: lambda: iterations.algorithm_2(problem, radius, eps, case["alpha"], seed),
        3: lambda: iterations.algorithm_3(problem, eps, seed),
        4: lambda: iterations.algorithm_4(problem, radius, eps),
        6: lambda: iterations.algorithm_6(problem),
    }[case["algorithm"]]()
    return iterations.reach(iteration, problem, radius, eps, case["cap"])["steps"]


def run(case: dict[str, Any], rng: np.random.Generator) -> dict[str, Any]:
    steps = [_steps(case, rng) for _ in range(case["repeats"])]
    return {"steps": None if None in steps else float(np.median(steps))}


def report(rows: list[dict[str, Any]], figure: Any) -> list[dict[str, Any]]:
    table = {algorithm: {"fitted (paper)": f"Algorithm {algorithm}"} for algorithm in _PAPER}
    for axes, name in zip(figure.subplots(1, 4, sharey=True), _VARIED, strict=True):
        for colour, (algorithm, exponents) in enumerate(_PAPER.items()):
            mine = [
                (r[name], r["steps"])
                for r in rows
                if (r["algorithm"], r["varied"]) == (algorithm, name) and r["steps"]
            ]
            if len(mine) > 1:
                slope = np.polyfit(*np.log(mine).T, 1)[0]
                table[algorithm][name] = f"{slope:.2f} ({exponents[name]})"
                axes.loglog(
                    *np.transpose(mine),
                    f"C{colour}o-",
                    label=f"Algorithm {algorithm}" if name == "eps" else None,
                )
        axes.set(xlabel="eps (a tenth of it for 3 and 6)" if name == "eps" else name)
        axes.tick_params(axis="x", which="minor", labelbottom=False)
    figure.axes[0].set(ylabel="steps")
    figure.legend(loc="outside upper center", ncols=4)
    return list(table.values())
