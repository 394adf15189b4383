"""Small problems of many shapes share a program, and their answers do not show its padding."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO

import jaxgeom as jg
from jaxgeom.runtime import programs
from tests import families
from tests.references import check_enclosing, check_inscribed


@pytest.mark.slow
def test_a_notebook_of_small_calls_needs_one_program_for_each_ball_and_dtype(compiled):
    rng = np.random.default_rng(0)
    programs.jitted.cache_clear()
    with jax.enable_x64(False):
        for number in range(24):
            count, dim = rng.integers(65, 1000), rng.integers(1, 13)
            A, b = families.boxed(rng, count, dim)
            options = {"rtol": 1e-4, "max_steps": 5000, "mask": np.ones(len(A), bool)}
            options = {name: value for name, value in options.items() if rng.random() < 0.5}
            convert, kind = (jax.device_put, jax.Array) if number % 2 else (np.array, np.ndarray)
            balls = (
                jg.min_enclosing_ball(convert(A), **options),
                jg.max_inscribed_ball(convert(A), convert(b), **options),
            )
            assert all(isinstance(ball.weights, kind) for ball in balls)
            balls = [ball.raise_for_status() for ball in jax.device_get(balls)]
            check_enclosing(A, balls[0], 1e-5)
            check_inscribed(A, b, balls[1], 1e-4)
    assert len(compiled) == 4


@pytest.mark.parametrize("convert", [np.asarray, jnp.asarray])
def test_fields_have_the_types_of_any_other_call(convert):
    points = np.float32([[0, 0], [6, 8], [3, 3]])
    ball, shapes = (
        jg.min_enclosing_ball(convert(points)),
        jax.eval_shape(jg.min_enclosing_ball, points),
    )
    assert [(f.shape, f.dtype) for f in ball] == [(f.shape, f.dtype) for f in shapes]
    assert ball.center.tolist() == [3, 4] and ball.weights.tolist() == [0.5, 0.5, 0]


@pytest.mark.parametrize("sparse", [scipy.sparse.csr_array, BCOO.fromdense])
@pytest.mark.parametrize("option", ["relative", "canonical"])
def test_a_sparse_matrix_that_an_option_makes_dense(option, sparse):
    A, b = np.float32([[3, 4], [-1, 0], [0, -1]]), np.float32([12, 0, 0])
    assert jg.max_inscribed_ball(sparse(A), b, **{option: True}).radius == pytest.approx(1)


def test_a_result_is_the_callers_own():
    first = jg.min_enclosing_ball([[0], [2]])
    first.center[0] = 7
    assert jg.min_enclosing_ball([[0], [2]]).center == 1 and first.weights.tolist() == [0.5, 0.5]


@pytest.mark.parametrize("rows", [2, 3, 100])
def test_a_start_may_have_any_number_of_weights(rows):
    start = jg.Ball(np.zeros(2), None, np.ones(rows), None, None, None)
    assert jg.min_enclosing_ball([[0, 0], [6, 8], [3, 3]], start=start).radius == pytest.approx(5)


@pytest.mark.parametrize("name", ["near parallel", "long", "thin"])
def test_last_variables_that_are_in_no_row_stay_at_zero(name):
    """Or padding would add to the centre's norm, which the rounding floor may read."""
    rng = np.random.default_rng(0)
    for _ in range(20):
        A, b = families.POLYHEDRA[name](rng, 100, 7)
        ball = jg.max_inscribed_ball(np.pad(A, ((0, 0), (0, 5))), b)
        assert ball.ok and not ball.center[7:].any()


def test_the_padded_variables_do_not_change_a_status():
    A = np.array([[1.0, 0], [-1, 0], [0, 1]])
    found = [
        jg.max_inscribed_ball(A[rows], b)
        for rows, b in [([0, 1], [1, 1]), ([0, 1], [-1, -1]), ([0, 2], [1, 1])]
    ]
    assert [ball.status.item() for ball in found] == [
        jg.Status.OPTIMAL,
        jg.Status.EMPTY,
        jg.Status.UNBOUNDED,
    ]
    assert [ball.radius for ball in found] == pytest.approx([1, -1, np.inf])
    assert (A[[0, 2]] @ found[2].center < 0).all()  # a ray
