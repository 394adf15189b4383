"""Algorithm 2 with and without the Hadamard rotation, on spiky and on dense rows."""

from typing import Any

import numpy as np

from experiments import iterations, problems

KEYS = {"rows": int, "dims": [int], "alpha": float, "eps": float, "cap": int}


def cases(size: dict[str, Any]) -> list[dict[str, Any]]:
    shared = {key: value for key, value in size.items() if key != "dims"}
    both = (True, False)
    return [
        shared | {"dim": dim, "spiky": s, "rotate": r}
        for s in both
        for r in both
        for dim in size["dims"]
    ]


def _along_diagonal(A: np.ndarray) -> np.ndarray:
    """Reflects the first axis onto the diagonal, which leaves spiky rows spiky. A cone along an
    axis would be a problem in one coordinate, until it is rotated."""
    dim = A.shape[1]
    normal = problems.unit(np.eye(dim)[0] - dim**-0.5)
    return A - 2 * np.outer(A @ normal, normal)


def run(case: dict[str, Any], rng: np.random.Generator) -> dict[str, Any]:
    A, b = problems.cone(rng, case["rows"], case["dim"], case["alpha"], case["spiky"])
    A = _along_diagonal(A)
    radius = iterations.optimum((A, b))
    iteration = iterations.algorithm_2(
        (A, b), radius, case["eps"], case["alpha"], int(rng.integers(2**31)), case["rotate"]
    )
    return iterations.reach(iteration, (A, b), radius, case["eps"], case["cap"])


def report(rows: list[dict[str, Any]], figure: Any) -> list[dict[str, Any]]:
    curves = dict[str, list[dict[str, Any]]]()
    for row in rows:
        curves.setdefault(
            f"{'spiky' if row['spiky'] else 'dense'}, {'rotated' if row['rotate'] else 'as given'}",
            [],
        ).append(row)
    for axes, key in zip(figure.subplots(1, 2), ("q", "steps"), strict=True):
        for name, points in curves.items():
            axes.loglog(
                [p["dim"] for p in points], [p[key] or np.nan for p in points], "o-", label=name
            )
        axes.set(xlabel="d", ylabel=key)
        axes.tick_params(axis="x", which="minor", labelbottom=False)
        axes.legend()
    return [
        {"rows": name}
        | {f"{key}, d = {p['dim']}": p[key] for key in ("q", "steps") for p in points}
        for name, points in curves.items()
    ]
