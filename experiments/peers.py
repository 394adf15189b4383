"""Other solvers, each with its input laid out beforehand in the form that it takes fastest."""

import functools
import importlib.util
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
import scipy.spatial

from experiments.problems import Problem


class Entry(NamedTuple):
    """A peer that is ready for a batch. Only `call` is timed."""

    call: Callable[[], Any]
    # From the call's result to the radii, and to the seconds by the peer's own clock, if any.
    read: Callable[[Any], tuple[Any, float | None]]


# From a batch and a time limit in seconds, which not every peer can keep.
Peer = Callable[[Problem, float], Entry]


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


def radii_at(batch: Problem, centers: Iterable[Any]) -> list[float]:
    """Centres need not be unique, so they are judged by the radius that they reach."""
    return [*map(radius_at, zip(*batch, strict=True), centers)]


def _programs(batch: Problem) -> list[tuple[np.ndarray, ...]]:
    return [as_program(problem) for problem in zip(*batch, strict=True)]


def _read_pairs(batch: Problem, pairs: Iterable[tuple[Any, float]]) -> tuple[list[float], float]:
    centers, clocks = zip(*pairs, strict=True)
    return radii_at(batch, centers), sum(clocks)


def opencv(batch: Problem, limit: float) -> Entry:
    from cv2 import minEnclosingCircle

    clouds = list(batch[0].astype(np.float32))
    return Entry(
        lambda: [*map(minEnclosingCircle, clouds)],
        lambda circles: (radii_at(batch, (center for center, _ in circles)), None),
    )


def shapely(batch: Problem, limit: float) -> Entry:
    """One vectorised call. Its inscribed circle is a search to a tolerance, in a polygon."""
    import shapely

    if len(batch) == 1:
        # A line is one array of coordinates, where a MultiPoint has an object for each point.
        lines = shapely.linestrings(batch[0])
        return Entry(lambda: shapely.minimum_bounding_radius(lines), lambda radii: (radii, None))
    # With the origin inside, the corners are polar to the edges of the hull of A / b.
    edges = [scipy.spatial.ConvexHull(rows).equations for rows in batch[0] / batch[1][..., None]]
    polygons = shapely.convex_hull([shapely.multipoints(-e[:, :2] / e[:, 2:]) for e in edges])
    tolerance = 5e-5 * np.array(radii_at(batch, np.zeros((len(edges), 2))))
    return Entry(
        lambda: shapely.maximum_inscribed_circle(polygons, tolerance),
        lambda spokes: (radii_at(batch, shapely.get_coordinates(spokes)[::2]), None),
    )


def miniball(batch: Problem, limit: float) -> Entry:
    from miniball.bindings import miniball

    clouds = batch[0].tolist()
    return Entry(
        lambda: [*map(miniball, clouds)],
        lambda balls: _read_pairs(batch, ((ball[0], ball[-1]) for ball in balls)),
    )


def _daqp_bounds(batch: Problem) -> tuple[np.ndarray, np.ndarray]:
    """The lower bounds and the kinds of the rows, which DAQP would make anew in each call."""
    count = batch[0].shape[1]
    return np.full(count, -1e30), np.zeros(count, np.intc)


def daqp(batch: Problem, limit: float, **settings: float) -> Entry:
    from daqp import solve

    bounds = _daqp_bounds(batch)
    # Without a matrix, DAQP takes its faster path for linear programs.
    programs = [(P if P.any() else None, *rest, *bounds) for P, *rest in _programs(batch)]
    if len(programs) == 1:
        settings |= {"time_limit": limit, "iter_limit": 10**6}
    return Entry(
        lambda: [solve(*program, **settings) for program in programs],
        lambda answers: _read_pairs(
            batch, ((x, info["setup_time"] + info["solve_time"]) for x, *_, info in answers)
        ),
    )


def daqp_workspace(batch: Problem, limit: float) -> Entry:
    """One workspace for all problems. Its clock leaves out the update, so it is not read."""
    from daqp import Model

    programs, (lower, kinds), model = _programs(batch), _daqp_bounds(batch), Model()
    model.setup(*programs[0], lower, kinds)

    def solve(G: np.ndarray, h: np.ndarray) -> Any:
        # The kinds clear the active set of the problem before.
        model.update(A=G, bupper=h, sense=kinds)
        return model.solve()[0]

    return Entry(
        lambda: [solve(G, h) for _, _, G, h in programs],
        lambda centers: (radii_at(batch, centers), None),
    )


def moreau_solver(make: Any, batch: Problem, **settings: float) -> tuple[Any, ...]:
    """An active-set solver for dense rows, and the entries of `P` and `c`, for each problem."""
    import moreau

    P, c, G, _ = as_program([array[0] for array in batch])
    P, (count, size), problems = scipy.sparse.csr_array(P), G.shape, len(batch[0])
    solver = make(
        size,
        count,
        P.indptr,
        P.indices,
        size * np.arange(count + 1),
        np.tile(np.arange(size), count),
        moreau.Cones(num_nonneg_cones=count),
        moreau.Settings(
            solver="active_set", device="cpu", batch_size=problems, max_iter=10**4, **settings
        ),
    )
    return solver, np.tile(P.data, (problems, 1)), np.tile(c, (problems, 1))


def moreau(batch: Problem, limit: float) -> Entry:
    from moreau import CompiledSolver

    solver, P, c = moreau_solver(CompiledSolver, batch, time_limit=limit)
    G, h = map(np.stack, zip(*((G.ravel(), h) for *_, G, h in _programs(batch)), strict=True))

    def solve() -> Any:
        solver.setup(P, G)
        return solver.solve(c, h).x, solver.info.setup_time + solver.info.solve_time

    return Entry(solve, lambda answer: (radii_at(batch, answer[0]), answer[1]))


def piqp(batch: Problem, limit: float) -> Entry:
    from piqp import DenseSolver

    programs, solver = [[*map(np.asfortranarray, one)] for one in _programs(batch)], DenseSolver()
    solver.settings.compute_timings = True
    P, c, G, h = programs[0]
    solver.setup(P, c, G=G, h_u=h)

    def solve(G: np.ndarray, h: np.ndarray) -> Any:
        solver.update(G=G, h_u=h)
        solver.solve()
        result = solver.result
        return result.x.copy(), result.info.update_time + result.info.solve_time

    return Entry(
        lambda: [solve(G, h) for _, _, G, h in programs], functools.partial(_read_pairs, batch)
    )


def highs_calls(
    problems: Iterable[Any], limit: float, presolve: str = "off"
) -> list[Callable[[], tuple[Any, float]]]:
    """For dense or sparse rows. Each call gives the centre, or NaN, and the time by HiGHS."""
    import highspy

    solver = highspy.Highs()
    solver.setOptionValue("output_flag", False)
    solver.setOptionValue("presolve", presolve)

    def prepare(problem: Any) -> Callable[[], tuple[Any, float]]:
        A = scipy.sparse.csr_array(problem[0])
        G = scipy.sparse.hstack([A, np.sqrt(A.multiply(A).sum(1))[:, None]], format="csc")
        program = highspy.HighsLp()
        count, size = program.num_row_, program.num_col_ = G.shape
        program.col_cost_ = np.r_[np.zeros(size - 1), -1]
        program.col_lower_, program.col_upper_ = np.full(size, -np.inf), np.full(size, np.inf)
        program.row_lower_, program.row_upper_ = np.full(count, -np.inf), problem[1]
        matrix = program.a_matrix_
        matrix.start_, matrix.index_, matrix.value_ = G.indptr, G.indices, G.data

        def solve() -> tuple[Any, float]:
            solver.passModel(program)
            # The solver's clock runs on from one problem to the next.
            start = solver.getRunTime()
            solver.setOptionValue("time_limit", start + limit)
            solver.run()
            optimal = solver.getModelStatus() == highspy.HighsModelStatus.kOptimal
            center = solver.getSolution().col_value if optimal else np.full(size, np.nan)
            return center, solver.getRunTime() - start

        return solve

    return [*map(prepare, problems)]


def highs(batch: Problem, limit: float) -> Entry:
    calls = highs_calls(zip(*batch, strict=True), limit)
    return Entry(lambda: [call() for call in calls], functools.partial(_read_pairs, batch))


def qpax_centers(*batch: jax.Array) -> jax.Array:
    from qpax import solve_qp_primal

    def center(*problem: jax.Array) -> jax.Array:
        P, c, G, h = as_program(problem, jnp)
        no_equalities = jnp.zeros((0, len(c))), jnp.zeros(0)
        return solve_qp_primal(P, c, *no_equalities, G, h, solver_tol=1e-8)[:-1]

    return jax.vmap(center)(*batch)


def qpax(batch: Problem, limit: float) -> Entry:
    args = [*map(jnp.asarray, batch)]
    program = jax.jit(qpax_centers).lower(*args).compile()
    return Entry(lambda: program(*args), lambda found: (radii_at(batch, np.asarray(found)), None))


def suited_to(batch: Problem) -> dict[str, Peer]:
    """The installed peers that take this batch, with those that tend to be fast first.

    What follows a comma in a name is another way to call the same peer.
    """
    (problems, count, dim), enclosing = batch[0].shape, len(batch) == 1
    candidates: list[tuple[str, str, Any, Peer]] = [
        ("OpenCV", "cv2", enclosing and dim == 2, opencv),
        ("Miniball", "miniball", enclosing and dim <= 16, miniball),
        ("DAQP", "daqp", True, daqp),
        ("DAQP, eps_prox=-1", "daqp", enclosing, functools.partial(daqp, eps_prox=-1)),
        # On a single problem, a workspace would start each run from the answer.
        ("DAQP, workspace", "daqp", problems > 1, daqp_workspace),
        ("PIQP", "piqp", True, piqp),
        ("Moreau", "moreau", count * dim <= 2**18, moreau),
        ("shapely", "shapely", dim == 2 and (enclosing or (batch[1] > 0).all()), shapely),
        ("HiGHS", "highspy", not enclosing, highs),
        # It holds a square matrix of the rows for each problem.
        ("qpax", "qpax", problems > 1 and count <= 1024, qpax),
    ]
    return {name: peer for name, module, fits, peer in candidates if fits and installed(module)}
