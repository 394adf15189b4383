import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxgeom as jg
from jaxgeom import Status
from jaxgeom.backends.contexts import LOCKSTEP
from jaxgeom.problems.segments import rounds, runs
from tests import families, fields
from tests.references import check_enclosing, check_inscribed, enclosing_radius, inscribed_radius

BIG = 2**60
SIZES = [700, 90, 12, 9, *[7] * 26]
# Host arrays are grouped by NumPy, and JAX's inside the program.
ARRAYS = pytest.mark.parametrize("array", [np.asarray, jnp.asarray], ids=["host", "jax"])


def ragged(draw, seed=0):
    """Shuffled rows with their ids. Each part is a tuple of arrays."""
    rng = np.random.default_rng(seed)
    parts = [draw(rng, size, 3) for size in SIZES]
    arrays = [*map(np.concatenate, zip(*parts, strict=True)), np.repeat(range(len(SIZES)), SIZES)]
    order = rng.permutation(sum(SIZES))
    return [array[order] for array in arrays]


def ball_of(balls, ids, segment):
    balls = jax.device_get(balls)
    own = jax.tree.map(lambda field: field[segment], balls._replace(weights=None))
    return own._replace(weights=balls.weights[ids == segment])


@ARRAYS
@pytest.mark.parametrize("name", families.ORDINARY_POINTS)
def test_each_group_of_points_gets_its_own_ball(name, array):
    points, ids = ragged(lambda *args: (families.POINTS[name](*args),))
    balls = jg.segment_enclosing_ball(array(points), ids).raise_for_status()
    for segment in range(5):
        check_enclosing(points[ids == segment], ball_of(balls, ids, segment), 1e-10)
        assert balls.radius[segment] == pytest.approx(
            enclosing_radius(points[ids == segment]), 1e-6
        )


@pytest.mark.slow
@pytest.mark.parametrize("name", families.POLYHEDRA)
@ARRAYS
def test_each_group_of_rows_gets_its_own_ball(name, array):
    A, b, ids = ragged(families.POLYHEDRA[name])
    balls = jax.device_get(jg.segment_inscribed_ball(array(A), b, ids))
    assert not np.isin(balls.status, [Status.MAX_STEPS, Status.INACCURATE]).any()
    for segment in range(5):
        rows = A[ids == segment], b[ids == segment]
        assert balls.radius[segment] == pytest.approx(inscribed_radius(*rows), 1e-6, 1e-9)
        if np.isfinite(balls.radius[segment]):
            check_inscribed(*rows, ball_of(balls, ids, segment), 1e-10)


@ARRAYS
@pytest.mark.slow
def test_a_late_bad_row_spoils_its_own_segment_alone(array):
    points, ids = ragged(lambda rng, *shape: (rng.normal(size=shape),))
    last = [np.flatnonzero(ids == segment)[-1] for segment in (0, 1)]
    points[last], ids[last[1]], ids[ids == 2] = np.nan, 2**32 + 1, -1
    balls = jax.device_get(jg.segment_enclosing_ball(array(points), ids, len(SIZES)))
    assert balls.status[:3].tolist() == [Status.INVALID, 0, Status.EMPTY] and balls.ok[3:].all()
    assert not balls.weights[(ids <= 0) | (ids > 99)].any()

    A, b, ids = ragged(families.boxed)
    last = [np.flatnonzero(ids == segment)[-1] for segment in (0, 1)]
    b[last[0]], b[last[1]], b[np.argmax(ids == 0)] = np.nan, -np.inf, -np.inf
    balls = jg.segment_inscribed_ball(array(A), b, ids)
    assert balls.status[:2].tolist() == [Status.INVALID, Status.EMPTY]
    assert balls.ok.sum() == len(SIZES) - 2
    assert np.asarray(balls.weights)[last[1]] == 1  # it names the row that no point satisfies


@ARRAYS
@pytest.mark.slow
def test_a_distant_face_closes_a_long_cone(array):
    turns = np.linspace(0, 2 * np.pi, sum(SIZES) - 1)
    A = np.r_[np.c_[np.cos(turns), np.sin(turns), 0 * turns - 1], [[0, 0, 1]]]
    b = np.r_[0 * turns + 1, 1e6]
    balls = jg.segment_inscribed_ball(array(A), b, np.zeros(len(b), int), len(SIZES))
    assert balls.ok[0] and balls.radius[0] == pytest.approx((1e6 + 1) / (1 + 2**0.5))


def test_short_segments_in_high_dimension_are_not_padded_to_a_support(monkeypatch):
    sizes, widths, solved = [3, 0, 9, 40, 300, *[4] * 20], [], runs._solved
    monkeypatch.setattr(runs, "_solved", lambda *args: widths.append(args[4]) or solved(*args))
    points = np.random.default_rng(0).normal(size=(sum(sizes), 24))
    ids = np.repeat(range(len(sizes)), sizes)
    balls = jg.segment_enclosing_ball(points, ids)
    assert widths == [32, 128] and balls.ok.sum() == len(sizes) - 1
    for segment in 0, 2, 3, 4:
        check_enclosing(points[ids == segment], ball_of(balls, ids, segment), 1e-10)


def test_long_segments_of_host_arrays_are_proved_as_plain_problems_are():
    """Rounds that keep only the support may cycle on these."""
    rng = np.random.default_rng(0)
    parts = [fields.decays(rng, 3000, 3) for _ in range(12)]
    A, b = map(np.concatenate, zip(*parts, strict=True))
    ids = rng.permutation(np.repeat(range(12), [len(rows) for rows, _ in parts]))
    A[np.argsort(ids, kind="stable")], b[np.argsort(ids, kind="stable")] = A.copy(), b.copy()
    balls = jg.segment_inscribed_ball(A, b, ids).raise_for_status()
    for segment, rows in enumerate(parts):
        check_inscribed(*rows, ball_of(balls, ids, segment), 1e-10)


@ARRAYS
def test_far_more_segments_than_rows(array):
    points, ids = np.random.default_rng(0).normal(size=(64, 16)), np.arange(64) * 15
    balls = jax.device_get(jg.segment_enclosing_ball(array(points), ids, 1000))
    assert (balls.center[ids] == points).all() and balls.ok[ids].all()
    assert (np.delete(balls.status, ids) == Status.EMPTY).all()


@pytest.mark.slow
@ARRAYS
def test_a_capped_search_keeps_a_true_radius(array):
    points, ids = ragged(lambda rng, *shape: (rng.normal(size=shape),))
    balls = jax.device_get(jg.segment_enclosing_ball(array(points), ids, max_steps=2))
    farthest = np.linalg.norm(points[ids == 0] - balls.center[0], axis=1).max()
    assert balls.status[0] == Status.MAX_STEPS and balls.radius[0] == pytest.approx(farthest)


@ARRAYS
def test_a_wide_rtol_accepts_a_capped_search(array):
    points, ids = families.unit(np.random.default_rng(0).normal(size=(400, 8))), np.arange(400) % 2
    points *= np.random.default_rng(1).uniform(0.99, 1, (400, 1))
    solve = functools.partial(jg.segment_enclosing_ball, array(points), ids, max_steps=10)
    exact, rough = jax.device_get([solve(rtol=rtol) for rtol in (1e-10, 0.2)])
    assert rough.ok.all() and (exact.status == Status.MAX_STEPS).all()
    farthest = np.linalg.norm(points - rough.center[ids], axis=1).reshape(-1, 2).max(0)
    np.testing.assert_allclose(rough.radius, farthest, 1e-14)


@pytest.mark.slow
@pytest.mark.parametrize("form", [None, "gpu"])
def test_traced_ids_have_the_gradients_of_separate_calls(form):
    rng = np.random.default_rng(0)
    points, ids = rng.normal(size=(120, 12)), np.r_[[0] * 70, 1 + np.arange(50) % 19][::-1]
    assert len(rounds.widths_of(120, 12, 20)) == 2

    def loss(points, ids):
        balls = jg.segment_enclosing_ball(points, ids, 20)
        return (balls.center**2).sum() + balls.radius.sum()

    with LOCKSTEP(form):
        slopes = jax.jit(jax.grad(loss))(points, ids)
    step = 1e-6 * rng.normal(size=points.shape)
    change = loss(points + step, ids) - loss(points - step, ids)
    assert jnp.vdot(slopes, step) == pytest.approx(change / 2, 1e-6)


def test_a_batch_of_segments_with_shared_points():
    points, ids = ragged(lambda rng, *shape: (rng.normal(size=shape),))
    both, mask = np.stack([ids, ids[::-1]]), np.arange(len(ids)) % 5 > 0
    balls = jg.segment_enclosing_ball(points, both, mask=mask)
    for own, radius, weights in zip(both, balls.radius, balls.weights, strict=True):
        expected = jg.segment_enclosing_ball(jnp.asarray(points), own, mask=mask)
        np.testing.assert_allclose(radius, expected.radius, 1e-13)
        np.testing.assert_allclose(weights, expected.weights, atol=1e-12)


@ARRAYS
@pytest.mark.slow
def test_huge_integer_points_are_judged_within_their_segment(array):
    def solve(points, ids, *count, **options):
        return jg.segment_enclosing_ball(array(points), array(ids), *count, **options)

    near = [[BIG], [BIG + 100], [0]]
    for ids in [0, 0, 1], [[0, 0, 0], [0, 0, 1]]:
        with pytest.raises(ValueError, match="subtract an origin"):
            solve(near, ids)
    for ids in [0, 0, -1], [0, 0, 1]:  # a dropped row widens nothing
        with pytest.raises(ValueError, match="subtract an origin"):
            solve(near, ids, 1)
    with pytest.raises(ValueError, match="subtract an origin"):
        solve([near, [[0], [1], [2]]], [0, 0, 1])
    assert solve(np.subtract(near, BIG), [0, 0, 1]).radius.tolist() == [50, 0]
    assert solve(near, [1, 0, 0]).radius.tolist() == [BIG / 2, 0]
    assert solve(near, [0, 0, 1], mask=np.array([True, False, True])).radius.tolist() == [0, 0]
    # Together these would be too close. Alone, the two that count are exact as floats.
    apart = [[BIG], [BIG + 256], [BIG + 1]]
    assert solve(apart, [0, 1, 2], 2).center.tolist() == apart[:2]


@ARRAYS
@pytest.mark.slow
def test_huge_integer_offsets_are_judged_within_their_segment(array):
    A, b = array([[1], [-1], [1], [-1], [1]]), array([BIG + 2, -BIG, 6, 0, BIG + 1])
    with pytest.raises(ValueError, match="b holds integers"):
        jg.segment_inscribed_ball(A, b, [0, 0, 1, 1, 1])
    for other in 1, -1:  # what could cancel is in another segment, or is dropped
        assert jg.segment_inscribed_ball(A, b, [0, other, 0, 0, 0], 2).radius[0] == 3


def test_under_traced_ids_huge_integers_are_judged_together():
    with pytest.raises(ValueError, match="subtract an origin"):
        jax.jit(lambda ids: jg.segment_enclosing_ball([[BIG], [BIG + 100]], ids, 1))(
            np.zeros(2, int)
        )


def test_errors_name_the_cause():
    with pytest.raises(TypeError, match="segment_ids must be integers"):
        jg.segment_enclosing_ball([[1]], [0.0])
    with pytest.raises(ValueError, match="one entry per row"):
        jg.segment_inscribed_ball([[1]], [1], [0, 0])
    ids = jnp.arange(2)
    assert jax.eval_shape(lambda p: jg.segment_enclosing_ball(p, ids), np.eye(2)).radius.shape == (
        2,
    )
    with pytest.raises(ValueError, match="num_segments"):
        jax.jit(jg.segment_enclosing_ball)(np.ones((2, 2)), np.arange(2))
