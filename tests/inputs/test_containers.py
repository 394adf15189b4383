"""Arrays as users hold them."""

from decimal import Decimal
from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxgeom as jg

POINTS = np.array([[0, 0], [6, 8], [100, 1]])
MASKED = np.ma.masked_greater(POINTS, 50)
BOX, SIDES = np.r_[np.eye(2), -np.eye(2)], np.array([6.0, 4, 0, 0])
BIG = 2**60


@pytest.mark.parametrize(
    "points",
    [
        MASKED,
        list(MASKED),
        [[0, 0], [6, 8], [np.ma.masked, 1]],
        np.ma.masked_invalid([[0, 0], [np.nan, 1], [6, 8]]),
        pd.DataFrame(POINTS[:2]).astype({0: "Int64", 1: "Float64"}),
        pd.Series([[0, 0], [6, 8]]),
        [[Fraction(1, 2), 0], [Fraction(13, 2), Decimal(8)]],
        [[BIG, 0], [BIG, 10]],
    ],
    ids=range(8),
)
def test_forms_of_the_same_ball(points):
    assert jg.min_enclosing_ball(points).raise_for_status().radius == 5


def test_masks_in_a_list_combine_with_the_mask_given():
    ball = jg.min_enclosing_ball([MASKED, POINTS], mask=np.array([False, True, True]))
    assert ball.radius == pytest.approx([0, np.hypot(94, 7) / 2])
    assert jg.min_enclosing_ball(POINTS, mask=MASKED[:, 0] >= 0).radius == 5
    stacked, mask = jg.pad([MASKED, POINTS[:1]])
    assert jg.min_enclosing_ball(stacked, mask=mask).radius.tolist() == [5, 0]
    with pytest.raises(TypeError, match="masked array"):
        jg.streaming.min_enclosing_ball(lambda: [list(MASKED)])


def test_masked_rows_of_a_polyhedron():
    b = np.ma.array(SIDES, mask=[0, 1, 0, 0])
    A = np.ma.array(BOX, mask=[[0, 0], [1, 0], [0, 0], [0, 0]])
    assert jg.max_inscribed_ball(BOX, b).radius == jg.max_inscribed_ball(A, SIDES).radius == 3
    for A_eq, b_eq in ((A[1], 1), ([0, 1], np.ma.masked)):
        assert jg.max_inscribed_ball(BOX, SIDES, A_eq=A_eq, b_eq=b_eq).radius == pytest.approx(2)


@pytest.mark.parametrize(("A_eq", "b_eq"), [([0, 1], 1), ([0, 1], [1]), ([[0, 1]], Fraction(1))])
def test_one_equality(A_eq, b_eq):
    assert jg.max_inscribed_ball(BOX, SIDES, A_eq=A_eq, b_eq=b_eq).radius == pytest.approx(3)


def test_a_gap_in_a_nullable_column_is_nan():
    frame = pd.DataFrame({"x": [0, 6, None], "y": [0, 8, 1]}, dtype="Int64")
    assert jg.min_enclosing_ball(frame).status == jg.Status.INVALID
    assert jg.min_enclosing_ball(frame, mask=frame.notna().all(axis=1)).radius == 5


@pytest.mark.parametrize(
    "points",
    [
        np.array([[BIG, 0], [BIG + 2, 0]]),
        np.array([[BIG, 0], [BIG + 256, 0]], np.uint64),
        [[2**53, 0], [2**53 + 1, 0]],
        [[-BIG, 0.5], [-BIG - 2, 0.5]],
        [[10**30, 0], [10**30 + 2, 0]],
        [np.ma.array([BIG, 0]), np.ma.array([BIG + 2, 0])],
        pd.DataFrame({"t": [BIG, BIG + 2], "y": [0.5, 0.5]}),
        pd.DataFrame({"t": [BIG, BIG + 2], "y": [0, 0]}, dtype="Int64"),
    ],
    ids=range(8),
)
def test_integers_that_floats_would_merge(points):
    with pytest.raises(ValueError, match="subtract an origin"):
        jg.min_enclosing_ball(points)


def test_integers_that_float32_or_a_polyhedron_would_merge():
    with jax.enable_x64(False), pytest.raises(ValueError, match="float32"):
        jg.min_enclosing_ball(jnp.array([[2**24, 0], [2**24 + 1, 0]]))
    with pytest.raises(ValueError, match="b holds integers"):
        jg.max_inscribed_ball(BOX, [BIG + 2, 4, -BIG, 0])
    with pytest.raises(ValueError, match="b_eq holds integers"):
        jg.max_inscribed_ball(BOX, SIDES, A_eq=[1, 0], b_eq=BIG + 1)


def test_large_integers_whose_rounding_is_harmless():
    assert jg.min_enclosing_ball([[1, 0], [BIG + 1, 0]]).radius == BIG / 2
    assert jg.min_enclosing_ball([[0, 0], [6, 8], [BIG + 1, 0]], mask=[True, True, False]).ok
    assert jg.max_inscribed_ball(BOX, [6, 2**53 + 1, -2, 0]).radius == pytest.approx(2)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: jg.min_enclosing_ball([POINTS, POINTS[:2]]), ValueError, r"jaxgeom.pad\(points\)"),
        (lambda: jg.min_enclosing_ball([[1, 2], [3]]), ValueError, "item 1.*same length"),
        (lambda: jg.min_enclosing_ball([[1, None]]), TypeError, "got None"),
        (lambda: jg.min_enclosing_ball(pd.DataFrame([[1, "2"]])), TypeError, "got '2'"),
        (lambda: jg.min_enclosing_ball([[10**400]]), ValueError, "too large"),
        (lambda: jg.max_inscribed_ball(BOX, SIDES[:, None]), ValueError, r"write .*\[\.\.\., 0\]"),
    ],
)
def test_errors_say_what_to_write(call, error, message):
    with pytest.raises(error, match=message):
        call()


def test_a_contour_keeps_its_result_and_warns():
    with pytest.warns(UserWarning, match=r"contour.reshape\(-1, 2\)") as caught:
        ball = jg.min_enclosing_ball(POINTS[:2, None].astype(np.int32))
    assert ball.radius.tolist() == [0, 0] and caught[0].filename == __file__


def test_a_printed_result_names_its_status():
    ball = jg.min_enclosing_ball([POINTS, POINTS * np.nan])
    assert "status=[OPTIMAL, INVALID]" in str(ball)
    assert "status=EMPTY)" in repr(jg.AffineHull(None, -1, jnp.int32(3)))
    jax.eval_shape(lambda ball: len(repr(ball)), ball)


def test_a_result_rebuilt_from_python_numbers_keeps_its_properties():
    ball = jg.Ball([0.0], 2.0, [1.0], 1.5, 0, 3)
    assert ball.gap == 0.5 and ball.ok is True and ball.raise_for_status() is ball
    assert ball._replace(radius=np.array(2)).gap == 0.5
    assert ball._replace(radius=np.inf, bound=np.inf).gap == 0
    assert jg.SoftBall(None, 1.0, 2.0, [1.0], 1.5, 0, 3).gap == 0.5
    assert jg.streaming.StreamedBall([0.0], 2.0, [0], [1.0], 1.5, 0, 3, 1).gap == 0.5
    assert jax.jit(lambda bound: ball._replace(bound=bound).gap)(np.float32(1.5)) == 0.5
    balls = ball._replace(radius=[2.0, 1.0], bound=[1.5, 1.0], status=[1, 0])
    assert balls.gap.tolist() == [0.5, 0] and balls.ok.tolist() == [False, True]
    one = jg.Ellipsoid([0, 0], [[1, 0], [0, 4]], 2, [1], 3, 2, 0, 3)
    for e in one, jg.Ellipsoid(*([field, field] for field in one)):
        assert np.all(e.gap == 1) and np.all(e.ok)
        np.testing.assert_allclose(e.volume, 4 * np.pi, 1e-14)
        np.testing.assert_allclose(np.reshape(e.axes, (-1, 2))[-1], [4, 1], 1e-14)


def test_a_jax_mask_leaves_host_data_its_precision():
    points = [[665187.52, 5648349.89], [665187.54, 5648349.89], [0, 0]]
    with jax.enable_x64(False):
        ball = jg.min_enclosing_ball(points, mask=jax.numpy.array([True, True, False]))
    assert ball.ok and abs(ball.radius - 0.01) < 1e-9
