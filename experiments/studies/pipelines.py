"""Segments against a plain batch, and soft margins against libsvm, on one core."""

from typing import Any

import jax
import numpy as np
from numpy.random import Generator
from sklearn.svm import OneClassSVM

import jaxgeom as jg
from experiments import problems, processes, timing
from jaxgeom.sklearn import SVDD

KEYS = {
    "seconds": float,
    "equal": [{"kind": problems.KINDS, "shape": [int]}],
    "ragged": [{"kind": problems.KINDS, "sizes": [int]}],
    "fit": [[int]],
    "batch": [[int]],
    "memory": [[int]],
}
_NU = 0.1


def cases(size: dict[str, Any]) -> list[dict[str, Any]]:
    return [
        {"part": part, "seconds": size["seconds"]}
        | (row if isinstance(row, dict) else {"shape": row})
        for part in _PARTS
        for row in size[part]
    ]


def _clusters(rng: Generator, shape: list[int]) -> np.ndarray:
    *leading, count, dim = shape
    centers = 2 * rng.normal(size=(*leading, 10, dim))
    return centers[..., rng.integers(10, size=count), :] + rng.normal(size=shape)


def _equal(case: dict[str, Any], rng: Generator) -> dict[str, Any]:
    kind, (count, rows, _) = case["kind"], case["shape"]
    batch, order = problems.batch(rng, kind, case["shape"]), rng.permutation(count * rows)
    flat = [*(a.reshape(-1, *a.shape[2:]) for a in batch), np.arange(count * rows) // rows]
    batch, flat, shuffled = jax.device_put((batch, flat, [array[order] for array in flat]))
    plain = jax.jit(problems.SOLVERS[kind])
    ragged = jax.jit(lambda *args: problems.SEGMENTS[kind](*args, count))
    calls = {
        "batch": lambda: plain(*batch),
        "sorted": lambda: ragged(*flat),
        "shuffled": lambda: ragged(*shuffled),
    }
    jax.block_until_ready([call() for call in calls.values()])
    runs = timing.in_turns(calls, case["seconds"])
    np.testing.assert_allclose(runs["shuffled"][1].radius, runs["batch"][1].radius, 1e-10)
    ratios = {
        f"{name} / batch": runs[name][0] / runs["batch"][0] for name in ("sorted", "shuffled")
    }
    return {"batch ms": 1e3 * runs["batch"][0]} | ratios


def _ragged(case: dict[str, Any], rng: Generator) -> dict[str, Any]:
    """One large segment beside many small ones, in three dimensions."""
    kind, (large, count, rows) = case["kind"], case["sizes"]
    parts = (problems.batch(rng, kind, shape) for shape in ([1, large, 3], [count, rows, 3]))
    args = [
        np.concatenate([a[0], b.reshape(-1, *b.shape[2:])]) for a, b in zip(*parts, strict=True)
    ]
    ids = np.repeat(np.arange(count + 1), [large] + [rows] * count)
    program = (
        jax.jit(lambda *args: problems.SEGMENTS[kind](*args, count + 1)).lower(*args, ids).compile()
    )
    seconds, _, balls = timing.best(lambda: program(*args, ids), case["seconds"])
    balls.raise_for_status()
    scratch = program.memory_analysis().temp_size_in_bytes / sum(array.nbytes for array in args)
    return {"ms": 1e3 * seconds, "scratch / input": scratch}


def _libsvm_gap(detector: OneClassSVM, data: np.ndarray) -> float:
    """The relative gap of its weights under an RBF kernel, by the objective of a soft ball."""
    share, heights = _NU * len(data), detector.score_samples(data)
    distances = (
        1 - 2 * heights / share + detector.dual_coef_[0] @ heights[detector.support_] / share**2
    )
    level = np.sort(distances)[-int(np.ceil(share - 1e-9))]
    cost = level + np.maximum(distances - level, 0).sum() / share
    return float(1 - detector.dual_coef_[0] @ distances[detector.support_] / share / cost)


def _fit(case: dict[str, Any], rng: Generator) -> dict[str, Any]:
    points = _clusters(rng, case["shape"])
    gap = max(_libsvm_gap(OneClassSVM(nu=_NU).fit(points), points), 1e-12)
    calls = {
        "ours": lambda: SVDD(nu=_NU, tol=gap).fit(points),
        "libsvm": lambda: OneClassSVM(nu=_NU).fit(points),
    }
    (seconds, ours), (rival, theirs) = timing.in_turns(calls, case["seconds"]).values()
    some = points[:1000]
    difference = np.abs(ours.score_samples(some) / theirs.score_samples(some) - 1).max()
    figures = {"ours s": seconds, "libsvm s": rival, "ratio": rival / seconds, "gap": gap}
    return figures | {"proved": not ours.fit_status_, "difference": float(difference)}


def _batch(case: dict[str, Any], rng: Generator) -> dict[str, Any]:
    """Both get the Gram matrices. Ours is solved to its default tolerance."""
    points = _clusters(rng, case["shape"])
    points /= np.sqrt(points.shape[2] * points.var((1, 2), keepdims=True))
    squares = (points**2).sum(2)
    grams = np.exp(2 * points @ points.mT - squares[:, None] - squares[..., None])
    solve, placed = jax.jit(lambda gram: jg.kernel_svdd(gram, _NU)), jax.device_put(grams)
    calls = {
        "ours": lambda: solve(placed),
        "libsvm": lambda: [OneClassSVM(nu=_NU, kernel="precomputed").fit(gram) for gram in grams],
    }
    (seconds, ours), (rival, theirs) = timing.in_turns(calls, case["seconds"]).values()
    weights = np.asarray(ours.weights)
    difference = max(
        np.abs(mine[one.support_] - one.dual_coef_[0] / one.dual_coef_.sum()).max()
        for mine, one in zip(weights, theirs, strict=True)
    )
    gap = np.median([_libsvm_gap(*pair) for pair in zip(theirs[:32], grams, strict=False)])
    figures = {"ours s": seconds, "libsvm s": rival, "ratio": rival / seconds, "gap": float(gap)}
    return figures | {"proved": bool(ours.ok.all()), "difference": float(difference)}


def _memory(case: dict[str, Any], rng: Generator) -> dict[str, Any]:
    points = _clusters(rng, case["shape"])
    seconds, ours = timing.once(lambda: SVDD(nu=_NU).fit(points))
    peak = processes.peak_gigabytes()
    return {"s with compiling": seconds, "peak GB": peak, "proved": not ours.fit_status_}


_PARTS = {"equal": _equal, "ragged": _ragged, "fit": _fit, "batch": _batch, "memory": _memory}


def run(case: dict[str, Any], rng: Generator) -> dict[str, Any]:
    where = processes.fresh if case["part"] == "memory" else processes.on_one_core
    return {"figures": where(_PARTS[case["part"]], case, rng)}


def report(rows: list[dict[str, Any]], figure: Any) -> dict[str, list[dict[str, Any]]]:
    tables: dict[str, list[dict[str, Any]]] = {part: [] for part in _PARTS}
    for row in rows:
        name = f"{row.get('kind', '')} {problems.label(row.get('shape') or row['sizes'])}".strip()
        tables[row["part"]].append({"problem": name} | row["figures"])
    races, axes = tables["fit"] + tables["batch"], figure.subplots()
    axes.barh([row["problem"] for row in races], [row["ratio"] for row in races])
    axes.set(xlabel="OneClassSVM's time over ours")
    return tables
