"""Time per problem against the fastest peer whose answer is right."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from experiments import peers, problems, timing

_ROW = {"kind": problems.KINDS, "shape": [int], "family": str, "target": float}
KEYS = {"rows": [_ROW], "files": [str], "peer_seconds": float, "float32": bool}
_RIGHT = 1e-4  # the error up to which a peer counts; OpenCV has only float32


def cases(size: dict[str, Any]) -> list[dict[str, Any]]:
    files = [
        {
            "kind": "enclosing" if name.startswith("points") else "inscribed",
            "file": name,
            "target": 1,
        }
        for name in size["files"]
    ]
    return [
        row | {key: size[key] for key in ("peer_seconds", "float32")}
        for row in size["rows"] + files
    ]


def run(case: dict[str, Any], rng: np.random.Generator) -> dict[str, Any]:
    kind = case["kind"]
    batch = (
        problems.from_file(case["file"])
        if "file" in case
        else problems.batch(rng, kind, case["shape"], case["family"])
    )
    if batch is None:
        return {}
    solve, count, args = problems.SOLVERS[kind], len(batch[0]), [*map(jnp.asarray, batch)]
    ours = timing.best(lambda: solve(*args))
    flat = args[0].reshape(-1, 1024) if args[0].size % 1024 == 0 else args[0].reshape(1, -1)
    result = {
        "shape": list(batch[0].shape),
        "seconds": ours.seconds / count,
        "compile": ours.first,
        "pass": timing.compiled(jnp.sum, flat, budget=0.1).seconds / count,
        "peers": peers.measure(
            batch, np.asarray(ours.result.raise_for_status().radius), case["peer_seconds"]
        ),
    }
    if case["float32"]:
        args = jax.tree.map(lambda array: array.astype(jnp.float32), args)
        narrow = timing.best(lambda: solve(*args))
        result |= {
            "seconds32": narrow.seconds / count,
            "optimal32": float(np.mean(narrow.result.ok)),
        }
    return result


def report(rows: list[dict[str, Any]], figure: Any) -> list[dict[str, Any]]:
    table = []
    for row in (row for row in rows if "peers" in row):
        right = {
            n: p["seconds"]
            for n, p in row["peers"].items()
            if p["error"] is not None and p["error"] < _RIGHT
        }
        peer = min(right, key=right.__getitem__, default=None)
        name = (
            row["file"].rpartition("/")[2] if "file" in row else row["family"].replace("plain", "")
        )
        table.append(
            {
                "problem": f"{row['kind']} {problems.label(row['shape'])} {name}".strip(),
                "µs": 1e6 * row["seconds"],
                "fastest peer": peer,
                "peer µs": 1e6 * right[peer] if peer else None,
                "ratio": right[peer] / row["seconds"] if peer else None,
                "target": row["target"],
                "passes": row["seconds"] / row["pass"],
                "float32 µs": 1e6 * row["seconds32"] if "seconds32" in row else None,
                "float32 optimal": f"{row['optimal32']:.1%}" if "optimal32" in row else None,
                "compile s": row["compile"],
            }
        )
    figure.set_figheight(1 + 0.28 * len(table))
    axes, names = figure.subplots(), [row["problem"] for row in table]
    axes.barh(names, [row["ratio"] or 0 for row in table], label="measured")
    axes.scatter([row["target"] for row in table], names, color="black", marker="|", label="target")
    axes.axvline(1, color="grey")
    axes.set(xscale="log", xlabel="fastest peer's time over ours", ylim=(len(table), -1))
    axes.legend()
    return table
