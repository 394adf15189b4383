import math

import jax
import jax.numpy as jnp
import numpy as np
import piqp
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.metrics.pairwise import rbf_kernel
from sklearn.svm import OneClassSVM

import jaxgeom as jg
from jaxgeom import Status
from jaxgeom.backends.contexts import LOCKSTEP
from jaxgeom.inputs.options import Options
from jaxgeom.problems.svdd.certify import judge
from jaxgeom.problems.svdd.normalise import margin_of
from jaxgeom.solvers.verdict import Solution
from tests import families

RNG = np.random.default_rng(0)
POINTS = RNG.normal(size=(100, 3))


def optimum(gram, nu):
    count, solver = len(gram), piqp.DenseSolver()
    solver.settings.eps_abs = solver.settings.eps_duality_gap_abs = 1e-11
    caps = {"x_l": np.zeros(count), "x_u": np.full(count, 1 / max(nu * count, 1))}
    solver.setup(
        np.asfortranarray(2 * gram), -np.diag(gram), np.ones((1, count)), np.ones(1), **caps
    )
    solver.solve()
    return -solver.result.info.primal_obj


def check(gram, nu, ball, rtol=1e-8):
    """The proof, from the weights alone."""
    w, share = ball.weights.astype(float), max(nu * len(gram), 1)
    distances = np.diag(gram) - 2 * gram @ w + w @ gram @ w
    level, noise = np.sort(distances)[-math.ceil(share - 1e-9)], rtol * 1e-2 * np.abs(gram).max()
    cost = level + np.maximum(distances - level, 0).sum() / share
    assert ball.ok and w.min() >= 0 and w.max() * share <= 1 + 1e-6 and abs(w.sum() - 1) < rtol
    found = [ball.radius**2, ball.cost, ball.bound]
    np.testing.assert_allclose(found, [level, cost, w @ distances], atol=noise)
    assert cost - w @ distances <= rtol * cost + noise


@settings(max_examples=40, deadline=None, derandomize=True)
@given(
    st.sampled_from(families.ORDINARY_POINTS),
    st.integers(33, 128),
    st.sampled_from([0.001, 0.07, 0.25, 0.5, 1]),
    st.integers(0, 2**31),
)
def test_points_and_kernels_match_a_qp_solver(name, count, nu, seed):
    points = families.POINTS[name](np.random.default_rng(seed), count, 3)
    points = (points - points.mean(0)) / np.abs(points).max()
    linear, kernel = points @ points.T, rbf_kernel(points, gamma=4)
    for gram, ball in (linear, jg.svdd(points, nu)), (kernel, jg.kernel_svdd(kernel, nu)):
        check(gram, nu, ball)
        assert ball.cost == pytest.approx(optimum(gram, nu), 1e-6, 1e-9)


def test_the_weights_are_libsvms_and_a_tiny_nu_gives_the_hard_ball():
    ball = jg.kernel_svdd(rbf_kernel(POINTS, gamma=0.5), 0.2)
    svm = OneClassSVM(nu=0.2, gamma=0.5, tol=1e-9).fit(POINTS)
    assert ball.center is None and (np.flatnonzero(ball.weights) == svm.support_).all()
    np.testing.assert_allclose(20 * ball.weights[svm.support_], svm.dual_coef_[0], atol=1e-5)
    soft, hard = jg.svdd(POINTS + 1e6, 0.01), jg.min_enclosing_ball(POINTS)
    assert soft.ok and soft.radius == pytest.approx(hard.radius, 1e-9)


def test_rounding_that_swamps_the_cost_proves_nothing():
    solution = Solution(np.zeros(0), None, jnp.full(2, 0.5), jnp.int32(0))
    margin, options = margin_of(jnp.float64(1), jnp.ones(2, bool)), Options(1e-8, 9)
    ball = judge(jnp.array([8.0, 8]), jnp.float64(4), solution, margin, jnp.float64(1e16), options)
    assert ball.status == Status.INACCURATE


def test_one_bad_problem_does_not_spoil_its_batch():
    grams, mask = np.tile(rbf_kernel(POINTS[:20]), (7, 1, 1)), np.ones((7, 20), bool)
    grams[1, 0, 1] += 1e-3
    grams[2, [0, 1], [1, 0]] = 1.1
    grams[3:5, 0], mask[4, 0], mask[5] = np.nan, False, False
    balls = jg.kernel_svdd(grams, [0.3] * 6 + [1.5], mask=mask)
    assert [Status(code).name[0] for code in balls.status] == [*"OIIIOEI"]
    assert balls.cost[4] == pytest.approx(optimum(grams[0, 1:, 1:], 0.3), 1e-7)
    with pytest.raises(RuntimeError, match="symmetric"):
        balls.raise_for_status()
    with pytest.raises(ValueError, match="nu must be"):
        jg.svdd(POINTS, 0)
    with pytest.raises(ValueError, match="gram must have shape"):
        jg.kernel_svdd(POINTS, 0.5)


@pytest.mark.slow
def test_working_sets_smooth_kernels_and_the_accelerators_form():
    points = RNG.standard_t(3, size=(1500, 4))
    check(points @ points.T, 0.1, jg.svdd(points, 0.1))
    capped = jg.svdd(points, 0.1, max_steps=1)
    assert (
        capped.status == Status.MAX_STEPS and capped.bound < jg.svdd(points, 0.1).cost < capped.cost
    )
    # Pairwise steps crawl here, and the rounding to float32 has left the matrix indefinite.
    gram = rbf_kernel(families.unit(POINTS), gamma=0.025).astype(np.float32).astype(float)
    check(gram, 0.1, jg.kernel_svdd(gram, 0.1))
    grams = np.stack([rbf_kernel(POINTS, gamma=gamma) for gamma in (0.1, 1)])
    with LOCKSTEP("gpu"):
        balls = jax.device_get(jg.kernel_svdd(jnp.asarray(grams, "float32"), 0.1))
    for number, gram in enumerate(grams):
        check(gram, 0.1, jax.tree.map(lambda field, number=number: field[number], balls), 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("kernel", [False, True])
def test_both_modes_match_central_differences_and_stay_finite_at_ties(kernel):
    def fields(points, nu):
        gram = jnp.exp(-((points[:, None] - points[None]) ** 2).sum(2) / 4)
        ball = jg.kernel_svdd(gram, nu) if kernel else jg.svdd(points, nu)
        return jnp.hstack([field for field in ball[:5] if field is not None])

    @jax.jit
    def derivatives(args, moves):
        value, forward = jax.jvp(fields, args, moves)
        slopes = jax.vjp(fields, *args)[1](jnp.cos(jnp.arange(len(value), dtype=float)))
        return value, forward, jnp.vdot(slopes[0], moves[0]) + slopes[1] * moves[1]

    moves = 1e-6 * RNG.normal(size=(24, 3)), 1e-6
    for points, nu in (POINTS[:24], 0.3), (POINTS[24:48], 0.02), (POINTS[48:72], 0.77):
        _, forward, reverse = derivatives((points, nu), moves)
        high, low = (derivatives((points + s * moves[0], nu + s * 1e-6), moves)[0] for s in (1, -1))
        np.testing.assert_allclose(forward, (high - low) / 2, atol=1e-11)
        np.testing.assert_allclose(reverse, forward @ np.cos(np.arange(len(forward))), 1e-8)
    cube = RNG.integers(2, size=(24, 3)).astype(float)
    for points, nu in (cube, 0.25), (np.repeat(POINTS[:8], 3, 0), 0.3), (0 * cube, 1.0):
        _, forward, reverse = derivatives((points, nu), moves)
        assert np.abs(np.r_[forward, reverse]).max() < 1e-3


def test_a_wide_rtol_saves_steps_and_keeps_a_true_bound():
    points = np.random.default_rng(0).normal(size=(100, 12))
    exact, rough = (jg.svdd(points, 0.1, rtol=rtol) for rtol in (1e-10, 0.5))
    assert rough.ok and rough.steps < exact.steps
    assert rough.bound <= exact.cost <= rough.cost <= 2 * rough.bound
