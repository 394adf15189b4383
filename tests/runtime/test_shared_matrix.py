"""Batches with one matrix, which an accelerator must not copy and a CPU may solve together."""

import functools
import math
import re

import jax
import numpy as np
import pytest

import jaxgeom as jg
from jaxgeom.backends.contexts import LOCKSTEP
from jaxgeom.problems import pipeline
from jaxgeom.runtime import schedule
from tests import families
from tests.references import enclosing_radius, inscribed_radius

METHODS = ["accelerated", pytest.param("exact", marks=pytest.mark.slow)]
ROWS, DIM = 2100, 3  # enough rows for working sets


def in_lockstep(solve, *args):
    with LOCKSTEP("gpu"):
        return jax.device_get(jax.jit(solve)(*args))


def assert_brackets(balls, expected, rtol, noise):
    (low, high), expected = np.sort([balls.radius, balls.bound], axis=0), np.array(expected)
    assert balls.ok.all() and (high - low <= rtol * high + noise).all()
    assert (low <= expected + noise).all() and (expected <= high + noise).all()


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("kind", ["enclosing", "inscribed"])
def test_a_gpu_holds_no_copy_for_each_problem(kind, method):
    def solve(matrix, vector):
        if kind == "enclosing":
            return jg.min_enclosing_ball(matrix, mask=vector > 0, method=method)
        return jg.max_inscribed_ball(matrix, vector, method=method)

    args = (jax.ShapeDtypeStruct(shape, np.float32) for shape in [(5003, 90), (23, 5003)])
    batched = jax.vmap(solve, (None, 0)) if kind == "enclosing" else solve
    text = jax.jit(batched).trace(*args).lower(lowering_platforms=("cuda",)).as_text()
    shapes = {tuple(map(int, s.split("x"))) for s in re.findall(r"tensor<([\dx]*\d)x[a-z]", text)}
    assert (23, 5003) in shapes and max(map(math.prod, shapes)) < 23 * 5003 * 90 / 2


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.slow
def test_subsets_of_one_table(method, dtype):
    """Tight clusters far from the first row make the products cancel. Some rows are garbage."""
    rng, cluster = np.random.default_rng(0), np.arange(ROWS) % 7
    table = rng.normal(size=(ROWS, DIM)) + 10.0 ** cluster[:, None] * (cluster[:, None] < 5)
    table[5], table[6] = np.nan, 1e30
    mask = (cluster == np.arange(8)[:, None]) & (np.arange(ROWS) != 6)
    solve = jax.jit(lambda table, mask: jg.min_enclosing_ball(table, mask=mask, method=method))
    for unit in 1.0, 2.0**-70, 2.0**20:
        points = (unit * table).astype(dtype)
        balls = in_lockstep(solve, points, mask)
        assert balls.status[5] == jg.Status.INVALID and balls.status[7] == jg.Status.EMPTY
        for i in 0, 1, 2, 3, 4, 6:
            ball, own = jax.tree.map(lambda x, i=i: x[i], balls), points[mask[i]] / np.float64(unit)
            ball = ball._replace(radius=ball.radius / unit, bound=ball.bound / unit)
            noise = (2 * np.finfo(dtype).eps) * np.abs(own).max() + 2e-6
            expected = enclosing_radius(own - own[0])
            assert_brackets(ball, expected, 1e-5 if method == "exact" else 1e-3, noise)
            assert np.linalg.norm(own - ball.center / unit, axis=1).max() <= ball.radius + 2e-6


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.slow
def test_polytopes_with_one_matrix(method):
    rng = np.random.default_rng(1)
    A, b = families.boxed(rng, ROWS, DIM)
    A, b = A * 10.0 ** rng.uniform(-8, 8, (ROWS, 1)), np.abs(b) + rng.random((6, ROWS))
    b, mask = b * np.linalg.norm(A, axis=1), rng.random((6, ROWS)) < 0.7
    A[9], A[10], b[:, 10] = np.inf, 0, 1
    mask[:, 9], mask[:, 10] = np.arange(6) == 3, True
    b[4, 10], mask[5, 1:] = -1, False
    solve = functools.partial(jg.max_inscribed_ball, method=method)
    balls = in_lockstep(lambda A, b, mask: solve(A, b, mask=mask), A, b, mask)
    assert [*balls.status[3:]] == [jg.Status.INVALID, jg.Status.EMPTY, jg.Status.UNBOUNDED]
    mask[:, 10] = False
    expected = [inscribed_radius(A[mask[i]], b[i, mask[i]]) for i in range(3)]
    first = jax.tree.map(lambda x: x[:3], balls)
    assert_brackets(first, expected, 1e-10 if method == "exact" else 1e-3, 1e-7)


@pytest.mark.slow
def test_a_cpu_solves_them_together_in_chunks(monkeypatch, fresh_plans):
    monkeypatch.setattr(pipeline, "least_together", lambda *_: 2)
    monkeypatch.setattr(schedule, "_CPU_CHUNK", 3)
    widths, together = set(), schedule._together
    monkeypatch.setattr(schedule, "_together", lambda *a: widths.add(a[3]) or together(*a))
    rng = np.random.default_rng(2)
    points, mask = rng.normal(size=(37, 5)), rng.random((11, 37)) < 0.5
    balls = jg.min_enclosing_ball(points, mask=mask, method="accelerated")
    assert 3 in widths
    assert_brackets(balls, [enclosing_radius(points[own]) for own in mask], 1e-3, 1e-7)
