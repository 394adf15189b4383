import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxgeom as jg
from jaxgeom import Status
from jaxgeom.inputs.options import GivenOptions, with_defaults
from jaxgeom.problems.enclosing import exact
from jaxgeom.problems.enclosing.certify import certify
from jaxgeom.problems.enclosing.normalise import Cloud, frame_of
from jaxgeom.solvers.verdict import Solution
from tests import families
from tests.references import check_enclosing, each, enclosing_radius

pytestmark = pytest.mark.usefixtures("as_shipped")
SHAPES = [(40, 32, 2), (40, 32, 3), (20, 64, 8)]


def batch(name, shape):
    rng = np.random.default_rng(0)
    return np.stack([families.POINTS[name](rng, *shape[1:]) for _ in range(shape[0])])


@pytest.mark.parametrize("shape", [*SHAPES, (2, 4096, 5)], ids=str)
@pytest.mark.parametrize("name", families.POINTS)
def test_float64_is_optimal_at_any_offset_and_scale(name, shape):
    points, rng = batch(name, shape), np.random.default_rng(1)
    plain = jg.min_enclosing_ball(points).raise_for_status()
    assert (plain.gap <= 1e-13 * plain.radius).all()
    if shape[1] < 100:
        np.testing.assert_allclose(plain.radius[:5], [*map(enclosing_radius, points[:5])], 1e-7)
    offset = rng.normal(size=(shape[0], 1, shape[2])) * 10 ** rng.uniform(0, 9, (shape[0], 1, 1))
    scale = 10 ** rng.uniform(-100, 100, shape[0])
    moved = (points[:, rng.permutation(shape[1])] + offset) * scale[:, None, None]
    balls = jg.min_enclosing_ball(moved).raise_for_status()
    allowed = 1e-13 * plain.radius + 2e-15 * np.abs(offset).max((1, 2))
    assert (np.abs(balls.radius / scale - plain.radius) <= allowed).all()
    for problem, ball in zip(moved, each(balls), strict=True):
        check_enclosing(problem, ball, 1e-10)


@pytest.mark.parametrize("shape", SHAPES[1:], ids=str)
@pytest.mark.parametrize("name", families.POINTS)
def test_float32_is_optimal_and_right(name, shape):
    points = batch(name, shape).astype(np.float32)
    balls = jg.min_enclosing_ball(points).raise_for_status()
    assert balls.radius.dtype == np.float32
    np.testing.assert_allclose(
        balls.radius, jg.min_enclosing_ball(points.astype(float)).radius, 1.3e-5
    )
    for problem, ball in zip(points, each(balls), strict=True):
        check_enclosing(problem, ball, 1e-5)


@settings(max_examples=150, deadline=None, derandomize=True, database=None)
@given(
    st.lists(
        st.tuples(*[st.integers(-3, 3) | st.integers(-9999, 9999)] * 2), min_size=1, max_size=30
    )
)
def test_integer_points(points):
    ball = jg.min_enclosing_ball(points).raise_for_status()
    check_enclosing(points, ball, 1e-14)


def test_closed_forms():
    assert jg.min_enclosing_ball([[1.0, 1.0]]).radius == 0
    ball = jg.min_enclosing_ball([[3], [-1], [2]])
    assert (ball.radius, ball.center[0]) == (2, 1)
    assert jg.min_enclosing_ball([[0, 0], [0.5, 0.01], [1, 0]]).radius == 0.5
    assert jg.min_enclosing_ball([[1e300, 0], [-1e300, 0]]).radius == 1e300
    assert jg.min_enclosing_ball([[1e-300, 0], [-1e-300, 0]]).radius == 1e-300


@pytest.mark.slow
def test_a_simplex_fills_every_slot_in_high_dimension():
    ball = jg.min_enclosing_ball(np.eye(200, 2000)).raise_for_status()
    assert ball.radius == pytest.approx(np.sqrt(1 - 1 / 200), rel=1e-14)
    np.testing.assert_allclose(ball.weights, 1 / 200, 1e-11)


@pytest.mark.parametrize("method", ["exact", "accelerated", "saddle"])
def test_bad_problems_leave_their_batch_alone(method):
    points, mask = batch("gaussian", SHAPES[1]), np.ones((40, 32), bool)
    clean = jg.min_enclosing_ball(points, mask=mask, method=method)
    points[0, 3, 1], points[1, 0, 0], points[3, :30], points[4] = np.nan, -np.inf, np.nan, 7.0
    mask[2], mask[3, :30] = False, False
    ball = jg.min_enclosing_ball(points, mask=mask, method=method)
    assert ball.status[:5].tolist() == [Status.INVALID] * 2 + [Status.EMPTY] + [Status.OPTIMAL] * 2
    assert ball.radius[2] == ball.radius[4] == 0 and not ball.weights[3, :30].any()
    assert ball.radius[3] == pytest.approx(np.linalg.norm(points[3, 30] - points[3, 31]) / 2, 1e-2)
    np.testing.assert_array_equal(ball.center[5:], clean.center[5:])
    with pytest.raises(RuntimeError, match=r"INVALID in 2 of 40 problems, first at \[0\]"):
        ball.raise_for_status()


@pytest.mark.parametrize(("method", "rtol"), [("accelerated", 1e-3), ("saddle", 1e-2)])
@pytest.mark.parametrize("name", families.POINTS)
def test_first_order_methods_certify(name, method, rtol):
    points, mask = batch(name, SHAPES[1]) * 1e50 + 1e53, np.ones((40, 32), bool)
    balls = jg.min_enclosing_ball(points, mask=mask, method=method).raise_for_status()
    for problem, ball in zip(points, each(balls), strict=True):
        check_enclosing(problem, ball, rtol)


@pytest.mark.parametrize("method", ["exact", "accelerated", "saddle"])
def test_the_cap_leaves_a_valid_ball_that_improves(method):
    points = np.random.default_rng(2).normal(size=(60, 8))
    best = jg.min_enclosing_ball(points).radius
    balls = [jg.min_enclosing_ball(points, method=method, max_steps=cap) for cap in (0, 1, 2, 3)]
    for cap, ball in enumerate(balls):
        assert (ball.status, ball.steps) == (Status.MAX_STEPS, cap)
        assert ball.bound <= best <= ball.radius <= balls[0].radius
        check_enclosing(points, ball, 1)


def test_balls_of_balls_match_a_cone_solver():
    rng = np.random.default_rng(3)
    points, radii = (
        rng.normal(size=(200, 32, 3)),
        rng.random((200, 32)) ** 4 * rng.uniform(0, 6, (200, 1)),
    )
    points[100:], radii[100:] = np.round(points[100:]), np.round(radii[100:])  # tangent, identical
    radii[:20, 0] = (np.linalg.norm(points[:20] - points[:20, :1], axis=2) + radii[:20])[:, 1:].max(
        1
    )
    radii[:20, 0] *= 1 - 10.0 ** -np.arange(1, 21)  # one ball nearly holds the rest
    ball = jg.min_enclosing_ball(points, radii=radii).raise_for_status()
    reached = (np.linalg.norm(points - ball.center[:, None], axis=2) + radii).max(1)
    np.testing.assert_allclose(ball.radius, reached, 1e-14)
    expected = [*map(enclosing_radius, points[::4], radii[::4])]
    np.testing.assert_allclose(ball.radius[::4], expected, 1e-7)
    assert (ball.bound[::4] <= np.multiply(expected, 1 + 1e-7)).all()


@pytest.mark.parametrize(
    ("points", "radii", "radius"),
    [
        ([[0, 0], [1, 0]], [3, 1], 3),
        ([[0, 0], [2, 0]], [3, 1], 3),
        ([[1, 1], [1, 1]], [2, 2], 2),
        ([[0, 0], [3, 0]], [1, 2], 3),
        ([[0, 0], [3, 4]], [0, 0], 2.5),
        ([[0, 0], [3, 4]], [1, -1e-9], np.nan),
    ],
)
def test_balls_of_balls_in_closed_form(points, radii, radius):
    ball = jg.min_enclosing_ball(points, radii=radii)
    assert ball.status == (Status.INVALID if np.isnan(radius) else Status.OPTIMAL)
    np.testing.assert_allclose(ball.radius, radius, 1e-15)


@pytest.mark.slow
def test_a_tight_point_never_enters_again():
    """In high dimension, two ways to sum one distance differ by more than the tolerance."""
    points = np.random.default_rng(0).normal(size=(10_000, 1000))
    solve = jax.jit(jg.min_enclosing_ball, compiler_options={"xla_backend_optimization_level": 3})
    ball = solve(points).raise_for_status()
    assert int(ball.steps) < 3 * np.count_nonzero(ball.weights)


def test_saddle_steps_through_several_blocks():
    points = np.random.default_rng(4).normal(size=(60, 300))
    check_enclosing(points, jg.min_enclosing_ball(points, method="saddle").raise_for_status(), 1e-2)


@pytest.mark.parametrize(("dtype", "far"), [(np.float64, 1e150), (np.float32, 1e17)])
def test_a_large_cloud_whose_sample_misleads(dtype, far):
    """A large cloud's scale is first guessed from a sample, which these two rows escape."""
    cloud = np.random.default_rng(5).uniform(-1, 1, size=(100_000, 3))
    for bulk, reach in [(1, far), (1 / far, far), (1 / far, 4), (0, 1 / far), (0, far)]:
        points = (cloud * bulk).astype(dtype)
        points[[1, 2]] = [[reach, 0, 0], [-reach, 0, 0]]
        ball = jg.min_enclosing_ball(points).raise_for_status()
        assert ball.radius == pytest.approx(reach, rel=4 * float(np.finfo(dtype).eps), abs=0)
        assert np.flatnonzero(ball.weights).tolist() == [1, 2]
    assert jg.min_enclosing_ball(np.full_like(points, far)).raise_for_status().radius == 0
    for bad in (np.nan, np.inf):
        points[3, 1] = bad
        assert jg.min_enclosing_ball(points).status == Status.INVALID


@pytest.mark.parametrize("with_radii", [False, True])
def test_the_radius_of_long_rows_is_true_under_any_cap(with_radii):
    rng = np.random.default_rng(6)
    points, mask = families.POINTS["near sphere"](rng, 1024, 20), rng.random(1024) < 0.9
    points[~mask] = np.nan
    radii = 0.01 * rng.random(1024) if with_radii else None
    whole = jg.min_enclosing_ball(points, mask=mask, radii=radii, max_steps=10**4)
    assert whole.ok and whole.gap < 1e-14
    for cap in [*range(0, whole.steps, 3), 10**4]:
        ball = jg.min_enclosing_ball(points, mask=mask, radii=radii, max_steps=cap)
        reached = np.linalg.norm(points - ball.center, axis=1) + (radii if with_radii else 0)
        assert ball.radius == pytest.approx(reached[mask].max(), rel=1e-15, abs=0)


def test_the_certificate_measures_the_centre_that_it_is_given():
    points = np.random.default_rng(7).normal(size=(1024, 20)).astype(np.float32)

    @jax.jit
    def certified(points, shift):
        frame = frame_of(Cloud(points, None, None))
        options = with_defaults(GivenOptions(), "exact", points.shape, points.dtype)
        proof, steps = exact.search(frame, options)
        x = ((proof.center - frame.origin) / frame.scale).at[3].add(shift)
        return certify(frame, Solution(x, proof.ids, proof.weights, steps), options)

    for shift in (0.0, 0.1):
        ball = certified(points, shift)
        reached = np.linalg.norm(points - np.asarray(ball.center), axis=1).max()
        assert float(ball.radius) == pytest.approx(reached, rel=1e-6)
        assert bool(ball.ok) == (shift == 0)
