"""Other solvers, each with its input laid out beforehand in the form that it takes fastest."""

import importlib.util
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from experiments import timing
from experiments.problems import Problem

# From one problem to a call that solves it and returns the centre.
Peer = Callable[[Problem], Callable[[], Any]]


def installed(module: str) -> bool:
    return importlib.util.find_spec(module) is not None


def as_program(problem: Any, xp: Any = np) -> tuple[Any, ...]:
    """`(P, c, G, h)` of `min z P z / 2 + c z` under `G z <= h`; `z` starts with the centre."""
    rows = problem[0]
    ones, last = xp.ones((len(rows), 1)), xp.eye(rows.shape[1] + 1)[-1]
    if len(problem) == 1:
        return xp.diag(1 - last), last, -xp.hstack([rows, ones]), -(rows**2).sum(1) / 2
    norms = xp.sqrt((rows**2).sum(1, keepdims=True))
    return xp.diag(0 * last), -last, xp.hstack([rows, norms]), problem[1]


def radius_at(problem: Problem, center: Any) -> float:
    center = np.asarray(center, float)[: problem[0].shape[1]]
    if len(problem) == 1:
        return float(np.linalg.norm(problem[0] - center, axis=1).max())
    return float(((problem[1] - problem[0] @ center) / np.linalg.norm(problem[0], axis=1)).min())


def opencv() -> Peer:
    import cv2

    def prepare(problem: Problem) -> Callable[[], Any]:
        points = problem[0].astype(np.float32)
        return lambda: cv2.minEnclosingCircle(points)[0]

    return prepare


def miniball() -> Peer:
    from miniball.bindings import miniball

    def prepare(problem: Problem) -> Callable[[], Any]:
        points = problem[0].tolist()
        return lambda: miniball(points)[0]

    return prepare


def piqp() -> Peer:
    import piqp

    solvers: list[Any] = []

    def prepare(problem: Problem) -> Callable[[], Any]:
        P, c, G, h = map(np.asfortranarray, as_program(problem))

        def solve() -> Any:
            if solvers:
                solvers[0].update(G=G, h_u=h)
            else:
                solvers.append(piqp.DenseSolver())
                solvers[0].setup(P, c, G=G, h_u=h)
            solvers[0].solve()
            return solvers[0].result.x.copy()

        return solve

    return prepare


def highs(limit: float, presolve: str = "off", method: str = "choose") -> Peer:
    import highspy

    solver = highspy.Highs()
    for option, value in {
        "output_flag": False,
        "presolve": presolve,
        "time_limit": float(limit),
        "solver": method,
    }.items():
        solver.setOptionValue(option, value)

    def prepare(problem: Problem) -> Callable[[], Any]:
        A = scipy.sparse.csr_array(problem[0])
        G = scipy.sparse.hstack([A, np.sqrt(A.multiply(A).sum(1))[:, None]], format="csc")
        program = highspy.HighsLp()
        count, size = program.num_row_, program.num_col_ = G.shape
        program.col_cost_ = np.r_[np.zeros(size - 1), -1]
        program.col_lower_, program.col_upper_ = np.full(size, -np.inf), np.full(size, np.inf)
        program.row_lower_, program.row_upper_ = np.full(count, -np.inf), problem[1]
        matrix = program.a_matrix_
        matrix.start_, matrix.index_, matrix.value_ = G.indptr, G.indices, G.data

        def solve() -> Any:
            solver.passModel(program)
            solver.run()
            optimal = solver.getModelStatus() == highspy.HighsModelStatus.kOptimal
            return solver.getSolution().col_value if optimal else np.full(size, np.nan)

        return solve

    return prepare


def qpax_center(*problem: jax.Array) -> jax.Array:
    """Differentiable, and for `vmap`. The last entry is the program's extra variable."""
    import qpax

    P, c, G, h = as_program(problem, jnp)
    return qpax.solve_qp_primal(P, c, jnp.zeros((0, len(c))), jnp.zeros(0), G, h, solver_tol=1e-8)


def cvxpylayers_center(kind: str, count: int, dim: int) -> Callable[..., jax.Array]:
    """Differentiable, for a batch, with the layer's default solver."""
    import cvxpy as cp
    from cvxpylayers.jax import CvxpyLayer

    center, level = cp.Variable(dim), cp.Variable()
    G, h = cp.Parameter((count, dim + 1)), cp.Parameter(count)
    cost = cp.sum_squares(center) / 2 + level if kind == "enclosing" else -level
    program = cp.Problem(cp.Minimize(cost), [G @ cp.hstack([center, level]) <= h])
    layer = CvxpyLayer(program, parameters=[G, h], variables=[center])
    return lambda *batch: layer(*jax.vmap(lambda *one: as_program(one, jnp)[2:])(*batch))[0]


def _in_turn(peer: Peer, problems: list[Problem], budget: float) -> tuple[float, list[Any]]:
    """Seconds per problem, best of several loops over as many problems as the budget allows."""
    seconds, center = timing.once(peer(problems[0]))
    if seconds > budget:
        return seconds, [center]
    calls = [peer(problem) for problem in problems[: max(1, int(budget / seconds))]]
    times: list[float] = []
    while sum(times) < budget:
        start = time.perf_counter()
        centers = [call() for call in calls]
        times.append(time.perf_counter() - start)
    return min(times) / len(calls), centers


def measure(batch: Problem, radii: np.ndarray, limit: float) -> dict[str, dict[str, Any]]:
    """Each installed peer's seconds per problem, and its worst relative error of the radius."""
    (_, count, dim), enclosing = batch[0].shape, len(batch) == 1
    problems = list(zip(*(array[:1024] for array in batch), strict=True))
    candidates = [
        ("OpenCV", "cv2", enclosing and dim == 2, opencv),
        ("Miniball", "miniball", enclosing and dim <= 16, miniball),
        ("PIQP", "piqp", True, piqp),
        ("HiGHS", "highspy", not enclosing, lambda: highs(limit)),
    ]
    runs = {
        name: _in_turn(peer(), problems, 0.5)
        for name, module, fits, peer in candidates
        if fits and installed(module)
    }
    if installed("qpax") and count <= 20_000 and dim <= 400:
        part = [jnp.asarray(array[: max(1, 2**16 // (count * dim))]) for array in batch]
        seconds, _, centers = timing.compiled(jax.vmap(qpax_center), *part)
        runs["qpax"] = seconds / len(centers), list(np.asarray(centers))
    results = {}
    for name, (seconds, centers) in runs.items():
        found = np.array([radius_at(*pair) for pair in zip(problems, centers, strict=False)])
        error = np.abs(found / radii[: len(found)] - 1).max()
        results[name] = {"seconds": seconds, "error": float(error) if np.isfinite(error) else None}
    return results
