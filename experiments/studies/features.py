"""What the options cost or save: first-order proofs, balls, warm starts, files and sparsity."""

import math
import re
import tempfile
from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.sparse
from numpy.random import Generator

import jaxgeom as jg
from experiments import peers, problems, processes, timing
from experiments.loops import frames, torch_step, warm_starts
from experiments.studies.latency import small_call


def first_order(rng: Generator, shape: list[int]) -> dict[str, Any]:
    result = {}
    for kind in problems.KINDS:
        args = problems.single(rng, kind, *shape)
        for method in ("accelerated", "saddle"):
            seconds, _, ball = timing.best(
                lambda k=kind, m=method, a=args: problems.SOLVERS[k](*a, method=m), 0
            )
            result |= {
                f"{kind} {method} steps": int(ball.raise_for_status().steps),
                f"{kind} {method} s": seconds,
            }
    # With the least aspect ratio that any polyhedron has.
    return result | {
        "Algorithm 5 steps at alpha 1": math.ceil(32 * math.sqrt(2 * math.log(shape[0])) / 1e-3)
    }


def simplex_step(rng: Generator, shape: list[int]) -> dict[str, Any]:
    v, xi = jnp.asarray(rng.dirichlet(np.ones(shape[0]))), jnp.asarray(rng.normal(size=shape[0]))
    return {
        f"{method} µs": 1e6
        * timing.compiled(
            lambda v, xi, m=method: jg.paper.l1_simplex_prox(v, xi, 1.0, m), v, xi
        ).seconds
        for method in ("select", "sort")
    }


def balls(rng: Generator, shape: list[int]) -> dict[str, Any]:
    import clarabel

    points, radii, (_, count, dim) = rng.normal(size=shape), rng.random(shape[:2]), shape
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    A, cones = (
        scipy.sparse.vstack([-scipy.sparse.eye(dim + 1)] * count).tocsc(),
        [clarabel.SecondOrderConeT(dim + 1)] * count,
    )
    offsets = -np.concatenate([radii[..., None], points], 2).reshape(len(points), -1)[:64]
    solver = clarabel.DefaultSolver(
        scipy.sparse.csc_matrix((dim + 1, dim + 1)),
        np.eye(dim + 1)[0],
        A,
        offsets[0],
        cones,
        settings,
    )
    calls = {
        "ours": lambda: jg.min_enclosing_ball(points, radii=radii),
        "theirs": lambda: [(solver.update(b=b), solver.solve().x[0])[1] for b in offsets],
    }
    (ours, ball), (theirs, found) = timing.in_turns(calls, 0.5).values()
    np.testing.assert_allclose(ball.raise_for_status().radius[:64], found, 1e-5)
    return {"µs": 1e6 * ours / len(points), "Clarabel µs": 1e6 * theirs / len(offsets)}


def streaming(rng: Generator, shape: list[int]) -> dict[str, Any]:
    count, dim = shape
    lengths = [min(2**15, count - start) for start in range(0, count, 2**15)]
    with tempfile.TemporaryFile() as stream:
        for length in lengths:
            rng.normal(size=(length, dim)).tofile(stream)

        def blocks() -> Iterator[np.ndarray]:
            stream.seek(0)
            return (np.fromfile(stream, count=n * dim).reshape(n, dim) for n in lengths)

        seconds, ball = timing.once(lambda: jg.streaming.min_enclosing_ball(blocks))
    return {
        "file GB": 8e-9 * math.prod(shape),
        "passes": ball.raise_for_status().passes,
        "s": seconds,
        "peak GB": processes.peak_gigabytes(),
    }


def _sparse_rows(rng: Generator, count: int, dim: int, per_row: int) -> Any:
    where = np.repeat(np.arange(count), per_row), rng.integers(dim, size=count * per_row)
    return scipy.sparse.csr_array((rng.normal(size=count * per_row), where), shape=(count, dim))


def sparse_points(rng: Generator, shape: list[int]) -> dict[str, Any]:
    points = _sparse_rows(rng, *shape)
    seconds, ball = timing.once(lambda: jg.min_enclosing_ball(points, method="accelerated"))
    return {
        "s with compiling": seconds,
        "steps": int(ball.raise_for_status().steps),
        "peak GB": processes.peak_gigabytes(),
    }


def sparse_polytope(rng: Generator, shape: list[int]) -> dict[str, Any]:
    """A box and random unit rows with offsets from 1 to 2. HiGHS gets 5 times our time."""
    count, dim, per_row = shape
    rows, box = _sparse_rows(rng, count - 2 * dim, dim, per_row), scipy.sparse.eye(dim)
    A = scipy.sparse.vstack(
        [box, -box, rows / np.sqrt(rows.multiply(rows).sum(1))[:, None]]
    ).tocsr()
    b = rng.uniform(1, 2, count)
    seconds, ball = timing.once(
        lambda: jg.max_inscribed_ball(A, b, method="accelerated", rtol=1e-2)
    )
    result = {"s with compiling": seconds, "steps": int(ball.raise_for_status().steps)}
    theirs, (center, _) = timing.once(*peers.highs_calls([(A, b)], 5 * seconds, "on"))
    return result | {"HiGHS s": theirs, "HiGHS finished": str(bool(np.isfinite(center).all()))}


_MEASURES = {
    f.__name__: f
    for f in (
        small_call,
        first_order,
        simplex_step,
        balls,
        warm_starts,
        frames,
        torch_step,
        streaming,
        sparse_points,
        sparse_polytope,
    )
}
KEYS = {"measures": [{"name": tuple(_MEASURES), "shape": [int]}]}


def cases(size: dict[str, Any]) -> list[dict[str, Any]]:
    return size["measures"]


def run(case: dict[str, Any], rng: Generator) -> dict[str, Any]:
    measure = _MEASURES[case["name"]]
    if measure in (balls, sparse_polytope, warm_starts, frames, torch_step):
        return {"figures": processes.on_one_core(measure, rng, case["shape"])}
    if measure in (streaming, sparse_points):
        # A peak of memory means something only in a process of its own.
        return {"figures": processes.fresh(measure, rng, case["shape"])}
    return {"figures": measure(rng, case["shape"])}


def _lines(row: dict[str, Any]) -> list[dict[str, Any]]:
    """A case as lines of its table. Figures whose names start alike share a line."""
    shape, lines = problems.label(row["shape"]), dict[str, dict[str, Any]]()
    for name, value in row["figures"].items():
        split = re.fullmatch(r"(.+), (.+)|((?:enclosing|inscribed) \w+) (\w+)", name)
        case, column = filter(None, split.groups()) if split else ("", name)
        if name.startswith("Algorithm"):
            case, column = name.replace(" steps", ""), "steps"
        start = {"shape": shape} | ({"case": case} if case else {})
        lines.setdefault(case, start)[column] = value
    return list(lines.values())


def report(rows: list[dict[str, Any]], figure: Any) -> dict[str, list[dict[str, Any]]]:
    tables, bars = dict[str, list[dict[str, Any]]](), {}
    counts = any(name.endswith("steps") for row in rows for name in row["figures"])
    for row in rows:
        tables.setdefault(row["name"], []).extend(_lines(row))
        case = f"{row['name']} {problems.label(row['shape'])}"
        shown = [n for n in row["figures"] if (n.endswith("steps") if counts else " / " in n)]
        bars |= {f"{case}: {name}": row["figures"][name] for name in shown}
    figure.set_figheight(1 + 0.25 * len(bars))
    axes = figure.subplots()
    axes.barh(list(bars), list(bars.values()))
    axes.set(xscale="log", xlabel="steps" if counts else "ratio of times", ylim=(len(bars), -1))
    return tables
