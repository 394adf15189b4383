import itertools

import numpy as np
import pytest

import jaxgeom as jg
from jaxgeom import Status
from tests import families
from tests.references import inscribed_radius


def blocks_of(*arrays, size=2000):
    def blocks():
        for start in range(0, len(arrays[0]), size):
            block = tuple(array[start : start + size] for array in arrays)
            yield block if len(block) > 1 else block[0]

    return blocks


@pytest.mark.parametrize("name", ["gaussian", "near sphere", "lattice", "heavy tails"])
def test_points(name):
    points = families.POINTS[name](np.random.default_rng(0), 20_000, 3) + 1000
    points = points[np.argsort(points[:, 0])]
    ball = jg.streaming.min_enclosing_ball(blocks_of(points)).raise_for_status()
    assert ball.passes <= 8
    assert ball.radius == pytest.approx(
        np.linalg.norm(points - ball.center, axis=1).max(), rel=1e-15
    )
    support = points[ball.support] - ball.center
    variance = ball.weights @ ((support - ball.weights @ support) ** 2).sum(1)
    assert np.sqrt(variance) == pytest.approx(ball.radius, rel=1e-10)


@pytest.mark.parametrize("name", ["boxed", "any sign", "cone", "flat", "tangent"])
def test_rows(name):
    A, b = families.POLYHEDRA[name](np.random.default_rng(1), 10_000, 3)
    order = np.argsort(A[:, 0])  # the first blocks alone are unbounded
    A, b = A[order], b[order]
    ball, expected = jg.streaming.max_inscribed_ball(blocks_of(A, b)), inscribed_radius(A, b)
    assert ball.radius == pytest.approx(expected, abs=1e-9) and ball.passes <= 8
    assert ball.status == {"any sign": Status.EMPTY, "cone": Status.UNBOUNDED}.get(
        name, Status.OPTIMAL
    )
    if name == "cone":
        assert (A @ ball.center <= b).all()
    else:
        weights = ball.weights / np.linalg.norm(A[ball.support], axis=1)
        np.testing.assert_allclose(
            weights @ np.c_[A, b][ball.support], [0, 0, 0, expected], atol=1e-9
        )


def test_special_rows():
    A, b = families.boxed(np.random.default_rng(2), 6000, 3)
    assert jg.streaming.min_enclosing_ball(lambda: [A[:0]]).status == Status.EMPTY
    b[3000] = -np.inf
    ball = jg.streaming.max_inscribed_ball(blocks_of(A, b))
    assert (ball.status, ball.radius, ball.support.tolist()) == (Status.EMPTY, -np.inf, [3000])
    A[5000, 1] = np.nan
    assert jg.streaming.max_inscribed_ball(blocks_of(A, b)).status == Status.INVALID
    assert jg.streaming.min_enclosing_ball(blocks_of(A)).status == Status.INVALID


@pytest.mark.parametrize(
    "rows",
    [
        [[2**60], [2**60 + 1]],
        [[2**53], [2**53 + 2]],
        [[2**60 + 1], [2**60 + 1]],
        [[2**60], [2**60]],
        [[2**60 + 1], [0]],
        [[2**70, 0.5], [2**70 + 1, 1]],
        [[2.0**60], [2.0**60 + 256]],
        [[1e308], [-1e308]],
    ],
    ids=str,
)
def test_huge_numbers_end_as_in_the_plain_call_wherever_the_blocks_end(rows):
    def outcome(solve, data):
        try:
            ball = solve(data)
        except ValueError as error:
            return str(error).partition("cannot tell")[2]
        return ball.status, str(ball.radius)

    expected = outcome(jg.min_enclosing_ball, rows)
    for size in 1, 2:
        assert outcome(jg.streaming.min_enclosing_ball, blocks_of(rows, size=size)) == expected


@pytest.mark.slow
def test_a_wide_rtol_accepts_a_ball_that_rounding_blurs():
    blocks = blocks_of(np.array([[1.0], [-1]]), np.array([2.0**48 + 2, -(2.0**48)]))
    exact, rough = (jg.streaming.max_inscribed_ball(blocks, rtol=r) for r in (None, 0.5))
    assert exact.status == Status.INACCURATE and rough.ok and rough.radius == 1


def test_unusable_sources():
    points = np.random.default_rng(3).normal(size=(2000, 3))
    once, calls = iter([points]), itertools.count()
    for blocks, message in (
        (lambda: once, "0 rows instead of 2,000"),
        (lambda: [points * (1 - 1e-9 * next(calls))], "other values"),
        (lambda: [points, points[:, :2]], r"shape \(rows, 3\)"),
        (lambda: [], "no block"),
    ):
        with pytest.raises(ValueError, match=message):
            jg.streaming.min_enclosing_ball(blocks)
    with pytest.raises(TypeError, match="fresh iterator"):
        jg.streaming.min_enclosing_ball([points])
