"""The shape of the first-order programs, and their steps when a batch runs in lockstep."""

import functools
import itertools

import jax
import jax.extend
import jax.numpy as jnp
import numpy as np
import pytest

import jaxgeom as jg
from experiments import structured
from jaxgeom import Status, paper
from jaxgeom.backends.contexts import LOCKSTEP
from jaxgeom.backends.loops import when
from jaxgeom.inputs.options import GivenOptions, with_defaults
from jaxgeom.problems.enclosing import api as enclosing
from jaxgeom.problems.enclosing.normalise import Cloud
from jaxgeom.problems.inscribed import api as inscribed
from jaxgeom.problems.polyhedra.normalise import Polyhedron
from jaxgeom.solvers.first_order import metrics
from jaxgeom.solvers.first_order.blocks import repeat
from tests import families
from tests.references import check_inscribed, inscribed_radius

KEY = jax.random.key(0)


def solve_one(kind, method, A, b, max_steps=None, rtol=None):
    """One problem, without the batching that would take a CPU's problems in turn."""
    problem, data = {
        "enclosing": (enclosing.PROBLEM, Cloud(A, None, None)),
        "inscribed": (inscribed.PROBLEM, Polyhedron(A, b, None, None, None)),
    }[kind]
    options = with_defaults(GivenOptions(rtol, max_steps), method, A.shape, A.dtype)
    data = problem.normalise(data)
    return problem.certify(data, problem.solvers[method](data, options), options)


def control_flow(jaxpr):
    """The loops, branches and indexed writes that an accelerator runs, nested as they are."""
    found = []
    for equation in jaxpr.eqns:
        name, inner = equation.primitive.name, [*jax.extend.core.jaxprs_in_params(equation.params)]
        if equation.params.get("branches_platforms"):
            name, inner = "the default platform's branch", inner[-1:]
        inside = " ".join(filter(None, map(control_flow, inner)))
        listed = name in ("while", "scan", "cond", "dynamic_update_slice") or "scatter" in name
        found.append(f"{name}({inside})" if listed else inside)
    return " ".join(filter(None, found))


ONE_LOOP, DRAW = "while(scan())", "while() "  # the rotation is drawn again if it is poor
# `while()` is a loop of at most one turn. Here they bound a sliver, and the variables' ranges.
CERTIFICATE, PROOF = " while()" * 3, "while(while())"
PROGRAMS = {
    "enclosing": (functools.partial(solve_one, "enclosing", "accelerated"), ONE_LOOP),
    "inscribed": (
        functools.partial(solve_one, "inscribed", "accelerated"),
        f"while(while() scan() {PROOF})" + CERTIFICATE,  # the first whitens
    ),
    "enclosing saddle": (functools.partial(solve_one, "enclosing", "saddle"), DRAW + ONE_LOOP),
    "inscribed saddle": (
        functools.partial(solve_one, "inscribed", "saddle"),
        DRAW + f"while(while(scan()) while(scan()) {PROOF})" + CERTIFICATE,
    ),
    "Algorithm 2": (
        lambda A, b: paper.max_ib_sp_solver(A, b, 0.1, 2, KEY),
        f"{DRAW}{ONE_LOOP} {ONE_LOOP}",
    ),
    "Algorithm 5": (
        lambda A, b: paper.max_ib_convex_solver_full(A, b, 0.1, 2),
        f"{ONE_LOOP} {ONE_LOOP}",
    ),
    "Algorithm 6": (lambda A, b: paper.min_eb_convex_solver(A, 50), ONE_LOOP),
}


@pytest.mark.parametrize("case", PROGRAMS)
def test_a_batch_runs_flat_loops_around_fixed_blocks(case):
    solve, expected = PROGRAMS[case]
    program = jax.make_jaxpr(jax.vmap(solve))(jnp.ones((2, 300, 200)), jnp.ones((2, 300)))
    assert control_flow(program.jaxpr) == expected


@pytest.mark.parametrize(
    ("kind", "shape", "rtol", "most"),
    [("enclosing", (256, 32), 1e-3, 72), ("inscribed", (128, 16), 1e-2, 128)],
)
def test_accelerated_steps_are_few_and_exact_in_lockstep(kind, shape, rtol, most):
    rng = np.random.default_rng(0)
    A, b = map(np.float32, zip(*(families.boxed(rng, *shape) for _ in range(16)), strict=True))
    if kind == "enclosing":
        A = rng.normal(size=A.shape).astype(np.float32)
    A[0, 0, 0] = -np.nan
    solve = jax.jit(jax.vmap(functools.partial(solve_one, kind, "accelerated", rtol=rtol)))
    free = jax.device_get(solve(A, b, np.full(16, 10_000)))
    assert free.status[0] == Status.INVALID and free.steps[0] == 0
    assert free.ok[1:].all() and free.steps.max() <= most
    # These caps fall inside blocks, and in both phases of the inscribed method.
    for caps in (free.steps, free.steps // 2, np.maximum(free.steps - 1, 0)):
        capped = jax.device_get(solve(A, b, caps.astype(int)))
        np.testing.assert_array_equal(capped.steps, caps)
        assert np.isin(capped.status[1:], [Status.OPTIMAL, Status.MAX_STEPS]).all()
        np.testing.assert_array_equal(
            capped.center[caps == free.steps], free.center[caps == free.steps]
        )


@pytest.mark.parametrize("shape", [(64, 6), (160, 40)])
@pytest.mark.slow
def test_accelerated_proves_badly_conditioned_polyhedra(shape):
    rng = np.random.default_rng(1)
    names = ["thin", "long", "slab", "flat", "point"] * 2
    A, b = map(np.stack, zip(*(families.POLYHEDRA[n](rng, *shape) for n in names), strict=True))
    balls = jg.max_inscribed_ball(A, b, method="accelerated", max_steps=2000).raise_for_status()
    for i in range(len(names)):
        assert balls.radius[i] == pytest.approx(inscribed_radius(A[i], b[i]), 1.1e-3, 1e-12)
    for i in range(3):
        check_inscribed(A[i], b[i], jax.tree.map(lambda field, i=i: field[i], balls), 1e-3)


@pytest.mark.parametrize("dtype", [np.float64, pytest.param(np.float32, marks=pytest.mark.slow)])
def test_accelerated_proves_flat_polyhedra_through_the_origin(dtype):
    """The origin is an optimal centre, and has no rounding that would allow a gap."""
    rng, problems = np.random.default_rng(0), []
    for pinned, turned, _ in itertools.product([1, 3], [False, True], range(8)):
        A, b = families.boxed(rng, 64, 6)
        b[:pinned] = b[6 : 6 + pinned] = 0
        problems.append((A @ families.rotation(rng, 6) if turned else A, b))
    A, b = map(dtype, zip(*problems, strict=True))
    balls = jg.max_inscribed_ball(A, b, method="accelerated", max_steps=2000)
    assert balls.ok.all() and not balls.radius.any()
    assert (np.einsum("pij,pj->pi", A, balls.center) <= b + 16 * np.finfo(dtype).eps).all()


@pytest.mark.parametrize("shape", [(256, 8), pytest.param((700, 28), marks=pytest.mark.slow)])
def test_accelerated_proves_sampled_polytopes_in_float32(shape):
    drawn = itertools.islice(structured.sampled(np.random.default_rng(0), *shape), 24)
    A, b = map(np.float32, zip(*drawn, strict=True))
    balls = jg.max_inscribed_ball(A, b, method="accelerated", rtol=1e-2, max_steps=3000)
    expected = np.array([*map(inscribed_radius, A, b)])
    assert balls.ok.all() and (balls.bound <= 1.0101 * balls.radius).all()
    assert (balls.radius <= expected + 1e-5).all() and (expected <= balls.bound + 1e-5).all()


def test_a_batch_skips_work_that_no_problem_needs():
    """XLA would move work that does not read the state out of the loop of `when`."""

    def maybe(needed, matrix):
        return when(needed, lambda _: jnp.sin(matrix), jnp.zeros_like(matrix))

    with LOCKSTEP("cpu"):
        program = jax.jit(jax.vmap(maybe)).lower(np.array([False, True]), np.ones((2, 3))).compile()
    assert "/sin" not in program.as_text().partition("\nENTRY")[2]
    np.testing.assert_allclose(
        program(np.array([False, True]), np.ones((2, 3)))[:, 0], np.sin([0, 1])
    )


@pytest.mark.slow
def test_accelerated_proves_a_thin_polytope_in_hundreds_of_dimensions():
    A, b = families.POLYHEDRA["thin"](np.random.default_rng(0), 700, 280)
    ball = jg.max_inscribed_ball(A, b, method="accelerated", rtol=1e-2, max_steps=2000)
    check_inscribed(A, b, ball.raise_for_status(), 1e-2)


@pytest.mark.parametrize("invert", [metrics.inverse_by_cholesky, metrics.inverse_by_sweeps])
def test_both_platforms_invert_alike(invert):
    rows, invert = np.random.default_rng(2).normal(size=(9, 5)), jax.jit(invert)
    np.testing.assert_allclose(invert(rows.T @ rows), np.linalg.inv(rows.T @ rows), atol=1e-13)
    assert np.isnan(invert(np.diag([1.0, 2, -1, 1, 1]))).any()


def test_repeat_takes_each_step_once():
    counts = np.array([0, 1, 15, 16, 17, 40], np.int32)
    sums = jax.vmap(lambda count: repeat(lambda k, total: total + k + 1, jnp.int32(0), count))
    np.testing.assert_array_equal(jax.jit(sums)(counts), counts * (counts + 1) // 2)
