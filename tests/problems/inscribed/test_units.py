"""Polyhedra with a unit of their own for each variable, against exact rational arithmetic."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxgeom as jg
from jaxgeom import Status
from tests import families
from tests.references import across, exact_inscribed, rational

DIM, EACH = 3, 14
ORDERS, RTOL = {np.float64: 20, np.float32: 8}, {np.float64: 1e-10, np.float32: 1e-5}
BOX = np.r_[np.eye(DIM), -np.eye(DIM)]


@functools.cache
def problems(dtype, equalities):
    """`A, b, A_eq, b_eq`. Every other problem has only zero rows as its equalities."""
    rng, drawn = np.random.default_rng(0), []
    for name in families.SHAPES:
        for i in range(EACH):
            A, b, A_eq, b_eq = families.in_mixed_units(rng, name, DIM, ORDERS[dtype], equalities)
            spare = (0, 4 * DIM - len(b))
            drawn.append((np.pad(A, (spare, (0, 0))), np.pad(b, spare), i % 2 * A_eq, i % 2 * b_eq))
    return tuple(np.stack(part).astype(dtype) for part in zip(*drawn, strict=True))


def truth(A, b, A_eq, b_eq, relative):
    used = A.any(1)
    radius, tight, dimension = exact_inscribed(A[used], b[used], A_eq, b_eq, relative)
    return radius, tight.sum(), dimension


@pytest.mark.parametrize("dtype", [np.float64, pytest.param(np.float32, marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    ("equalities", "relative"),
    [(0, False), (1, False), pytest.param(1, True, marks=pytest.mark.slow)],
)
def test_no_proved_answer_is_wrong_and_nearly_all_are_proved(dtype, equalities, relative):
    A, b, A_eq, b_eq = batch = problems(dtype, equalities)
    more = {"A_eq": A_eq, "b_eq": b_eq} if equalities else {}
    ball = jg.max_inscribed_ball(A, b, relative=relative, **more)
    radius, tight, dimension = np.array(
        [truth(*problem, relative) for problem in zip(*batch, strict=True)]
    ).T
    status = np.select([radius == np.inf, radius < 0], [Status.UNBOUNDED, Status.EMPTY], 0)
    proved = (ball.status != Status.INACCURATE) & (ball.status != Status.MAX_STEPS)
    assert proved.mean() >= 0.99
    np.testing.assert_array_equal(ball.status[proved], status[proved])
    np.testing.assert_allclose(ball.radius[ball.ok], radius[ball.ok], RTOL[dtype])
    if relative:
        hull = jg.affine_hull(A, b, **more)
        found = hull.status == Status.OPTIMAL
        assert found[ball.ok].all()
        np.testing.assert_array_equal(hull.dimension[found], dimension[found])
        np.testing.assert_array_equal((hull.tight & A.any(2)).sum(1)[found], tight[found])


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ORDERS)
@pytest.mark.parametrize("equalities", [0, 1])
def test_derivatives_keep_each_weighted_face_touching(dtype, equalities):
    """Each row is held to its own terms, under changes in proportion to each row's size."""
    A, b, A_eq, b_eq = problems(dtype, equalities)

    def solve(b, A, A_eq, b_eq):
        ball = jg.max_inscribed_ball(A, b, **({"A_eq": A_eq, "b_eq": b_eq} if equalities else {}))
        return jnp.append(ball.center, ball.radius), ball

    found, balls = jax.device_get(
        jax.jit(jax.vmap(jax.jacfwd(solve, has_aux=True)))(b, A, A_eq, b_eq)
    )
    assert np.isfinite(found).all() and balls.ok.mean() > 0.5
    for i in np.flatnonzero(balls.ok & (balls.weights > 0).any(1)):
        used, fixed = balls.weights[i] > 0, [row for row in rational(A_eq[i]) if any(row)]
        lengths = [math.hypot(*across(row, fixed)) for row in rational(A[i, used])]
        rows = np.r_[np.c_[A[i, used], lengths], np.pad(A_eq[i], ((0, 0), (0, 1)))]
        sizes = np.abs(rows[: used.sum()]) @ np.abs([*balls.center[i], balls.radius[i]])
        moves, wanted = found[i][:, used] * sizes, np.eye(len(rows), used.sum()) * sizes
        terms = (np.abs(rows) @ np.abs(moves) + wanted).sum(1, keepdims=True)
        assert (np.abs(rows @ moves - wanted) <= 100 * RTOL[dtype] * terms).all()


@pytest.mark.parametrize(
    ("lower", "upper", "dtype", "options", "radius"),
    [
        ([1e6, 0, 0], [2e6, 1e-10, 1], np.float64, {}, 5e-11),
        ([300, 0, 0], [400, 1e-9, 1], np.float64, {}, 5e-10),
        ([0, 0, 0], [1e-9, 1e6, 1e6], np.float64, {"A_eq": [0, 1, 1], "b_eq": 1e6}, 5e-10),
        ([0, 3e4, 0], [0.1, 7e4, 1], np.float32, {"A_eq": [0, 0, 0], "b_eq": 0}, 0.05),
        ([0, 30, 5], [0.02, 700, 5], np.float32, {"A_eq": [1, 0, 0], "b_eq": 0.01}, 335),
    ],
)
@pytest.mark.slow
def test_boxes_of_process_variables(lower, upper, dtype, options, radius):
    options = {name: np.array(value, dtype) for name, value in options.items()}
    b = np.r_[upper, np.negative(lower)].astype(dtype)
    ball = jg.max_inscribed_ball(BOX.astype(dtype), b, relative=True, **options)
    assert ball.ok and ball.radius == pytest.approx(radius, RTOL[dtype], 0)


@pytest.mark.parametrize("height", 10.0 ** np.arange(-12, -1, 2))
def test_a_ball_that_nearly_holds_the_others(height):
    ball = jg.min_enclosing_ball([[0, 0], [9, 0], [-9, height]], radii=[10, 1, 1])
    assert ball.ok and ball.radius == pytest.approx((11 + np.hypot(9, height)) / 2, 1e-10)


def test_a_cube_that_is_far_off_along_one_axis():
    """Its centre is rounded along that axis, whichever pair of faces carries the weights."""
    lower = np.zeros((40, DIM))
    lower[:, 0] = np.random.default_rng(0).uniform(1e6, 6e6, 40)
    ball = jg.max_inscribed_ball(BOX, np.c_[lower + 0.7, -lower])
    assert ball.ok.all()
    assert (np.abs(ball.radius - 0.35) <= np.spacing(lower[:, 0])).all()
