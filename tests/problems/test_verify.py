"""`verify` against fractions, closed forms, and a simplex method in rational arithmetic."""

import math
from fractions import Fraction
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import jaxgeom as jg
from jaxgeom.problems.verification import bounds
from tests.references import exact_inscribed

EXACT = np.frompyfunc(lambda x: Fraction(float(x)), 1, 1)
BOX, inf = np.r_[np.eye(2), -np.eye(2)], np.inf
ANY = st.floats(allow_nan=False, allow_infinity=False)
NUMBERS = st.sampled_from(
    [ANY, st.integers(-2, 2).map(float), st.floats(-1, 1), st.floats(1, 1 + 1e-15)]
)
WEIGHTS = arrays(float, 5, elements=st.floats(0, 1) | st.floats())
PROPERTY = settings(max_examples=200, deadline=None, derandomize=True, database=None)


def claim(center, weights):
    return SimpleNamespace(center=np.asarray(center, float), weights=np.asarray(weights, float))


def signed_square(x):
    return Fraction(x) * abs(Fraction(x)) if math.isfinite(x) else x


def is_tight(end, way, square):
    """`end` is on that side of the signed root, and the next float is not."""
    inner = math.nextafter(end, -way * inf)
    low, high = (signed_square(x) for x in (inner, end)[::way])
    return low <= square <= high


@PROPERTY
@given(NUMBERS.flatmap(lambda numbers: arrays(float, (6, 3), elements=numbers)), WEIGHTS)
def test_both_ends_for_points_are_rounded_outward(numbers, weights):
    center, points = numbers[0], numbers[1:]
    lower, upper = jg.verify(claim(center, weights), points)
    p, w = EXACT(points), EXACT(np.where((weights > 0) & (weights < inf), weights, 0))
    assert is_tight(upper, 1, ((p - EXACT(center)) ** 2).sum(1).max())
    w = w / (w.sum() or 1)
    assert is_tight(lower, -1, w @ ((p - w @ p) ** 2).sum(1))


@PROPERTY
@given(NUMBERS.flatmap(lambda numbers: arrays(float, (6, 3), elements=numbers)), WEIGHTS)
def test_the_lower_ball_fits_exactly(numbers, weights):
    center, rows = numbers[0, :2], numbers[1:].copy()
    rows[~rows[:, :2].any(1), 0] = 1
    lower, upper = jg.verify(claim(center, weights), rows[:, :2], rows[:, 2])
    A, b = EXACT(rows[:, :2]), EXACT(rows[:, 2])
    slack = b - A @ EXACT(center)
    assert is_tight(lower, -1, (slack * abs(slack) / (A**2).sum(1)).min()) and lower <= upper


@pytest.mark.parametrize("kind", ["random", "integer", "within a plane", "mixed units"])
def test_no_weights_give_a_bound_below_the_optimum(kind):
    rng, finite = np.random.default_rng(0), 0
    for _ in range(40):
        A, b = rng.normal(size=(11, 3)), rng.normal(1, 1, 11)
        A = {
            "integer": np.where(A > 0, 1, -1) * rng.integers(1, 3, A.shape),
            "within a plane": (np.floor(3 * A[:, :2]) + 0.5) @ [[1, 0, 2], [0, 1, 3]],
            "mixed units": A * [1e-30, 1, 1e30],
        }.get(kind, A)
        weights = rng.random(11) * (rng.random(11) < 0.9)
        upper, radius = jg.verify(claim([0, 0, 0], weights), A, b).upper, exact_inscribed(A, b)[0]
        assert upper >= radius * (1 - np.sign(radius) * 1e-15)  # the reference rounds each length
        finite += upper < inf
    assert finite >= 10


def test_floats_enclose_the_weights_that_are_exactly_dual_feasible():
    rng = np.random.default_rng(0)
    a = bounds._integers(rng.normal(size=(9, 8)))[0]
    y, errors = bounds._feasible_within_errors(a, np.full(9, 2**200, object))
    exact, (kept,) = bounds._feasible_exactly(a, np.ones(9, object))[0], np.nonzero(errors == 0)
    assert not (exact @ a).any() and len(kept) == 1 and max(errors) < 2**80
    assert (abs(exact * Fraction(y[kept[0]], exact[kept[0]]) - y) <= errors).all()
    a[:, 0] = a[:, 1] + 1  # floats cannot tell this from a singular matrix
    assert bounds._feasible_within_errors(a * 2**60 + 1, y) is None


@pytest.mark.parametrize(
    ("dtype", "width"), [("float64", 1e-13), pytest.param("float32", 1e-4, marks=pytest.mark.slow)]
)
def test_the_solvers_balls_are_tight(dtype, width):
    rng = np.random.default_rng(0)
    A, b = rng.normal(size=(2, 3, 40, 3)).astype(dtype), rng.uniform(1, 2, 40).astype(dtype)
    mask = np.arange(40) % 7 > 0
    A[..., 0, :] = np.nan
    for solve, data in (jg.min_enclosing_ball, [A]), (jg.max_inscribed_ball, [A, b]):
        ball = solve(*data, mask=mask).raise_for_status()
        lower, upper = jg.verify(ball, *data, mask=mask)
        assert lower.shape == (2, 3) and lower.dtype == upper.dtype == np.float64
        assert (lower <= upper).all()
        np.testing.assert_allclose([lower, upper], [ball.radius] * 2, width)


@pytest.mark.parametrize(
    ("A", "b", "center", "weights", "expected"),
    [
        (BOX, [1, 1, 1, 1], [0, 0], [1, 0, 1, 0], (1, 1)),
        (BOX, [1, 1, 1, 1], [0, 0], [0.9, 1e-17, 0.1, 0], (1, 1)),
        (BOX, [1, 1, 1, 1], [0, 0], [1, 1, 0, 0], (1, inf)),
        (BOX, [1, 1, 1, 1], [np.nan, 0], [1, 0, 1, 0], (-inf, 1)),
        (BOX, [1, 1, -3, 1], [2, 0], [1, 0, 1, 0], (-1, -1)),
        (BOX, [1, 1, -1, 1], [1, 0], [1, 0, 1, 0], (0, 0)),
        (BOX, [1, 1, inf, 1], [0, 0], [1, 0, 1, 0], (1, inf)),
        (BOX, [inf] * 4, [0, 0], [0] * 4, (inf, inf)),
        (BOX, [1, -inf, 1, 1], [0, 0], [0] * 4, (-inf, -inf)),
        (BOX, [1, np.nan, 1, 1], [0, 0], [0] * 4, (np.nan, np.nan)),
        ([[1], [-1], [0]], [1, 1, -5e-324], [0], [1, 1, 0], (-inf, -inf)),
        ([[1], [-1], [0]], [1, 1, 0], [0], [1, 1, 1], (1, 1)),
        ([[5e-324], [-1e308]], [5e-324, 1e308], [0], [1, 1], (1, 1)),
        ([[1, 1e-300], [-1, 0]], [1, 1], [0, 0], [1, 1], (1 - 2**-53, inf)),
        ([[3, 4], [-6, -8]], [5, 10], [0, 0], [0.4, 0.6], (1, 1)),
    ],
)
def test_closed_forms(A, b, center, weights, expected):
    np.testing.assert_array_equal(jg.verify(claim(center, weights), A, b), expected)


def test_a_bad_problem_spoils_no_other():
    points = np.array([[[0.0], [2]], [[0], [np.nan]], [[0], [4]], [[7], [2]]])
    points = np.ma.array(points, mask=np.arange(8).reshape(4, 2, 1) > 4)
    found = jg.verify(claim([1], [1, 1]), points)
    np.testing.assert_array_equal(found, [[1, np.nan, 0, 0], [1, np.nan, 1, 0]])
    assert jg.verify(claim([1], [1, 1]), points[:0]).lower.shape == (0,)


@pytest.mark.parametrize("dtype", [jnp.bfloat16, jnp.float16, jnp.int32])
def test_jax_arrays_of_other_dtypes(dtype):
    assert jg.verify(claim([1], [1, 1]), jnp.array([[0], [2]], dtype)) == (1, 1)


def test_what_is_not_covered_is_refused_by_name():
    ball, points = claim([0, 0], [1] * 4), BOX.tolist()
    for message, arguments in {
        "Ellipsoid": (jg.Ellipsoid(*[None] * len(jg.Ellipsoid._fields)), points),
        "SoftBall": (jg.SoftBall(*[None] * len(jg.SoftBall._fields)), points),
        "sparse": (ball, scipy.sparse.csr_array(BOX)),
        "segments": (claim([[0, 0]] * 2, [1] * 4), points),
        "lower or upper": (ball, points[:1], [1]),
        "b has shape": (ball, points, [1]),
        "batches": (ball, [points] * 2, np.ones((3, 4))),
        "real numbers": (ball, BOX * 1j),
        "would round, as in data": (ball, [[2**53 + 1, 0.5], *points[1:]]),
        "would round, as in b": (ball, points, np.full(4, 2**60 + 1)),
        "would round": (ball, points, [Fraction(1, 3)] * 4),
    }.items():
        with pytest.raises((TypeError, ValueError), match=message):
            jg.verify(*arguments)
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(lambda points: jg.verify(ball, points))(BOX)
