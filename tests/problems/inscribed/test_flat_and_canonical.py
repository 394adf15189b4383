import numpy as np
import pytest

import jaxgeom as jg
from jaxgeom import Status
from tests import families
from tests.references import inscribed_radius

BOX = np.r_[np.eye(3), -np.eye(3)]
inf = np.inf


@pytest.mark.slow
def test_hidden_equalities_are_found():
    rng, problems = np.random.default_rng(0), []
    for _ in range(30):
        A, b = families.boxed(rng, 32, 6)
        A[-5:-3] = rng.normal(size=(2, 6))
        A[-3], A[-2], A[-1] = -A[-5] - 2 * A[-4], A[-6] + A[-5], -A[-6] - A[-5]
        b[-5:] = A[-5:] @ rng.uniform(-0.2, 0.2, 6)
        problems.append((A, b))
    A, b = map(np.stack, zip(*problems, strict=True))
    hull, ball = jg.affine_hull(A, b), jg.max_inscribed_ball(A, b, relative=True).raise_for_status()
    assert (hull.dimension == 3).all() and (hull.tight == (np.arange(32) >= 27)).all()
    expected = [*map(inscribed_radius, A[:, :26], b[:, :26], A[:, 27:], b[:, 27:])]
    np.testing.assert_allclose(ball.radius, expected, 1e-9)


@pytest.mark.parametrize(
    ("b", "dimension", "status", "radius"),
    [
        ([1, 2, 3, 1, 2, 3], 3, Status.OPTIMAL, 1),
        ([1, 2, 5, 1, 2, -5], 2, Status.OPTIMAL, 1),
        ([0, 0, 0, 0, 0, 0], 0, Status.OPTIMAL, 0),
        ([inf, 0, 0, 1, 0, 0], 1, Status.UNBOUNDED, inf),
        ([1, 1, -2, 1, 1, 1], -1, Status.EMPTY, -0.5),
    ],
)
def test_relative_boxes(b, dimension, status, radius):
    hull, ball = jg.affine_hull(BOX, b), jg.max_inscribed_ball(BOX, b, relative=True)
    assert (hull.dimension, ball.status) == (dimension, status)
    assert hull.tight.sum() == (2 * (3 - dimension) if dimension >= 0 else 0)
    assert ball.radius == pytest.approx(radius)


@pytest.mark.parametrize(
    ("b", "center"),
    [
        ([6, 2, 4, 0, 0, 0], [3, 1, 2]),
        ([6, 2, 0, 0, 0, 0], [3, 1, 0]),
        ([inf, 2, 8, inf, 0, 0], [0, 1, 4]),  # a line of centres: nearest the origin
        ([inf, 2, inf, -5, 0, 7], [6, 1, 0]),  # a quadrant of centres: the same
        ([6, -2, 4, 0, 0, 0], [3, -1, 2]),  # empty
    ],
)
@pytest.mark.slow
def test_canonical_boxes(b, center):
    ball = jg.max_inscribed_ball(BOX, b, canonical=True)
    assert ball.status == (Status.OPTIMAL if b[1] > 0 else Status.EMPTY)
    np.testing.assert_allclose(ball.center, center, atol=1e-13)


@pytest.mark.parametrize("method", ["exact", "accelerated"])
@pytest.mark.slow
def test_the_canonical_centre_depends_on_the_set_alone(method):
    rng = np.random.default_rng(1)
    A, b = families.boxed(rng, 20, 3)
    b[[0, 3]] = 0.1
    A = A @ families.rotation(rng, 3)
    expected = jg.max_inscribed_ball(A, b, canonical=True).raise_for_status()
    assert np.abs(expected.center - jg.max_inscribed_ball(A, b).center).max() > 0.01
    for _ in range(10):
        order, scales = (
            rng.permutation(np.r_[:20, rng.integers(20, size=9)]),
            10 ** rng.uniform(-8, 8, 29),
        )
        ball = jg.max_inscribed_ball(
            A[order] * scales[:, None], b[order] * scales, canonical=True, method=method
        )
        assert ball.ok
        np.testing.assert_allclose(ball.center, expected.center, atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_unique_centre_that_many_faces_touch_is_canonical(dtype):
    """Regular polygons, among them the 14-gon around (1, 2)."""
    sides, centres = np.arange(3, 33).repeat(2), np.tile([[1, 2], [100, -7]], (30, 1))
    angles = 2 * np.pi * np.arange(32) / sides[:, None]
    A = np.dstack([np.cos(angles), np.sin(angles)])
    b = 1 + (A * centres[:, None]).sum(2)
    balls = jg.max_inscribed_ball(A.astype(dtype), b.astype(dtype), canonical=True)
    np.testing.assert_allclose(
        balls.raise_for_status().center, centres, 0, 1e3 * np.finfo(dtype).eps
    )
