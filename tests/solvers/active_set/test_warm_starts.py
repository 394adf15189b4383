import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxgeom as jg
from tests import families

RNG = np.random.default_rng(0)
POINTS = RNG.normal(size=(40, 128, 8))
A, B = map(np.stack, zip(*[families.boxed(RNG, 127, 8) for _ in range(200)], strict=True))


def useless(ball):
    rng = np.random.default_rng(1)
    yield jg.Ball(*(np.roll(field, 1, 0) for field in ball))
    yield ball._replace(weights=rng.normal(size=ball.weights.shape), center=ball.center + 1e30)
    yield ball._replace(weights=ball.weights * np.nan, center=ball.center * np.nan)
    yield ball._replace(weights=ball.weights[:, :3] * 0)


def test_points_after_a_small_move():
    moved = POINTS + 0.01 * np.random.default_rng(2).normal(size=POINTS.shape)
    earlier, cold = jg.min_enclosing_ball(POINTS), jg.min_enclosing_ball(moved)
    assert 3 * jg.min_enclosing_ball(moved, start=earlier).steps.sum() <= cold.steps.sum()
    for start in (earlier, *useless(earlier)):
        warm = jg.min_enclosing_ball(moved, start=start).raise_for_status()
        np.testing.assert_allclose(warm.center, cold.center, atol=1e-12)


@pytest.mark.slow
def test_rows_after_a_cut():
    earlier, cut = (
        jg.max_inscribed_ball(A, B),
        families.unit(np.random.default_rng(3).normal(size=(len(A), 1, 8))),
    )
    offset = np.einsum("bmd,bd->bm", cut, earlier.center) + 0.9 * earlier.radius[:, None]
    rows = np.concatenate([A, cut], 1), np.concatenate([B, offset], 1)
    cold = jg.max_inscribed_ball(*rows)
    assert 2 * jg.max_inscribed_ball(*rows, start=earlier).steps.sum() <= cold.steps.sum()
    for start in (earlier, *useless(earlier)):
        warm = jg.max_inscribed_ball(*rows, start=start).raise_for_status()
        np.testing.assert_allclose(warm.radius, cold.radius, 1e-13)


def test_a_ball_is_the_carry_of_a_scan():
    points = jnp.asarray(POINTS[0, :10, :2])

    def grow(ball, factor):
        ball = jg.min_enclosing_ball(points * factor, start=ball)
        return ball, ball

    first = jg.min_enclosing_ball(points)
    balls = jax.lax.scan(grow, first, jnp.arange(1.0, 4))[1]
    np.testing.assert_allclose(balls.radius, first.radius * np.arange(1.0, 4), 1e-14)
    assert not balls.steps.any()
