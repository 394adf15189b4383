"""Compiles programs for an NVIDIA H100 without one, and checks their counts. Nothing is timed.

It needs `ptxas`, and JAX 0.10.2 with its CUDA plugin:

    pip install ".[plot,mesh]" jax==0.10.2 jax-cuda13-plugin==0.10.2 jax-cuda13-pjrt==0.10.2
    JAX_PLATFORMS=cpu python -m scripts.check_h100 [--all]

With `--all`, it also solves the public files in the folder JAXGEOM_DATA by the CUDA program.
"""

import functools
import itertools
import json
import math
import os
import re
import sys
from collections.abc import Iterator
from pathlib import Path

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec, SingleDeviceSharding

import jaxgeom as jg
from experiments import problems
from experiments.gpu_cost import gpu_cost, h100s, run_on_cpu
from experiments.studies.accelerators import program

# The most launches and waits, within a quarter of the manual's counts. The first, one for each kind
# of solver, are checked in every run.
BUDGETS = [
    ("enclosing", [4096, 128, 3], "solve", 275, 7),
    ("inscribed", [2048, 64, 8], "solve", 500, 11),
    ("enclosing", [1024, 128, 16], "gradient", 850, 8),
    ("enclosing", [64, 256, 32], "accelerated", 1280, 7),
    ("inscribed", [64, 128, 16], "accelerated", 2600, 23),
    ("enclosing", [1024, 32, 2], "ellipsoid", 900, 7),
    ("inscribed", [1024, 32, 3], "ellipsoid", 1300, 16),
    ("enclosing", [4096, 128, 3], "segments", 325, 11),
    ("enclosing", [1024, 128, 8], "kernel_svdd", 2200, 23),
    ("enclosing", [1024, 128, 16], "svdd", 3000, 28),
    ("inscribed", [256, 512, 16], "structured", 21000, 215),
    ("enclosing", [64, 512, 32], "structured", 18600, 155),
    ("enclosing", [8192, 32, 2], "solve", 290, 7),
    ("enclosing", [1024, 128, 16], "solve", 560, 8),
    ("enclosing", [128, 256, 128], "solve", 1100, 12),
    ("inscribed", [4096, 32, 3], "solve", 290, 8),
    ("inscribed", [128, 256, 32], "solve", 1930, 20),
    ("inscribed", [64, 256, 64], "accelerated", 4950, 62),
]
ALWAYS = 12

Check = tuple[str, bool]


def counts(budgets: list) -> Iterator[Check]:
    for kind, shape, call, launches, waits in budgets:
        family = problems.STRUCTURED[kind] if call == "structured" else "plain"
        batch = problems.batch(np.random.default_rng(0), kind, shape, family)
        solve = program(kind, "solve" if call == "structured" else call)
        cost = gpu_cost(solve, *(array.astype(np.float32) for array in batch))
        steps = cost.result[0].steps
        within = cost.launches <= launches and cost.waits <= waits
        within &= call != "ellipsoid" or steps.max() <= 3 * steps.mean()
        found = f"{cost.launches} launches of {launches}, {cost.waits} waits of {waits}"
        yield f"{kind} {shape} {call}: {found}", within and bool(cost.result[0].ok.all())


def shared_matrix() -> Iterator[Check]:
    """No array may be as large as a copy of the matrix for each problem."""
    shape, placed = [23, 5003, 90], SingleDeviceSharding(h100s()[0])
    for kind, method in itertools.product(problems.KINDS, ("exact", "accelerated")):
        given = problems.sharing(np.random.default_rng(0), kind, shape, "plain")
        given = {
            name: jax.ShapeDtypeStruct(x.shape, bool if name == "mask" else "f4", sharding=placed)
            for name, x in given.items()
        }
        solve = jax.jit(functools.partial(problems.SOLVERS[kind], method=method))
        scratch = solve.lower(**given).compile().memory_analysis().temp_size_in_bytes
        text = f"{kind} {shape} {method} with one matrix plans {scratch / 1e6:.1f} MB"
        yield text, scratch < 4 * math.prod(shape) * 0.6


def four_devices() -> Check:
    across = NamedSharding(Mesh(h100s(4), "data"), PartitionSpec("data"))
    points = jax.ShapeDtypeStruct((4096, 128, 3), np.float32, sharding=across)
    text = jax.jit(jg.min_enclosing_ball).lower(points).compile().as_text()
    exchanges = re.findall(r" (all-gather|all-reduce|all-to-all|collective-permute)\S*\(", text)
    return f"a batch on four devices exchanges {exchanges or 'nothing'}", not exchanges


def wide_problems() -> Check:
    placed = SingleDeviceSharding(h100s()[0])
    shapes = (4096, 16, 1024), (4096, 16), (4096, 1, 1024), (4096, 1)
    args = (jax.ShapeDtypeStruct(shape, np.float32, sharding=placed) for shape in shapes)
    solve = jax.jit(lambda A, b, A_eq, b_eq: jg.max_inscribed_ball(A, b, A_eq=A_eq, b_eq=b_eq))
    scratch = solve.lower(*args).compile().memory_analysis().temp_size_in_bytes / 1e9
    return f"4096 x 16 x 1024 with an equality plans {scratch:.1f} GB", scratch < 4


def _arrays(path: Path) -> dict[str, np.ndarray]:
    if path.parent.name == "points":
        return {"points": jg.io.read_points(path).points.astype(float)}
    p = jg.io.read_polyhedron(path)
    return {"A": p.A, "b": p.b} | ({} if p.A_eq is None else {"A_eq": p.A_eq, "b_eq": p.b_eq})


def public_files(folder: Path) -> Iterator[Check]:
    for name, expected in json.loads((folder / "expected.json").read_text()).items():
        arrays = _arrays(folder / name)
        solve = jg.min_enclosing_ball if "points" in arrays else jg.max_inscribed_ball
        with jax.enable_x64(True):
            ball = run_on_cpu(lambda arrays, solve=solve: solve(**arrays), arrays)
        status, radius = jg.Status(int(ball.status)).name, expected.get("radius")
        right = radius is None or np.isclose(ball.radius, radius, rtol=1e-9, atol=1e-13)
        yield f"{name}: {status} {ball.radius}", status == expected["status"] and right


def checks(everything: bool) -> Iterator[Check]:
    yield from counts(BUDGETS if everything else BUDGETS[:ALWAYS])
    yield four_devices()
    yield wide_problems()
    if everything:
        yield from shared_matrix()
    if everything and os.environ.get("JAXGEOM_DATA"):
        yield from public_files(Path(os.environ["JAXGEOM_DATA"]))


def main() -> int:
    failures = 0
    for text, passed in checks("--all" in sys.argv):
        print("ok    " if passed else "FAILED", text, flush=True)
        failures += not passed
    return 1 if failures else 0


if __name__ == "__main__":
    sys.exit(main())
