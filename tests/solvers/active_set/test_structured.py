"""Inputs with the structure of real work: ties, fine grids, and entries of every size."""

import itertools

import jax
import numpy as np
import pytest

import jaxgeom as jg
from experiments import problems
from jaxgeom import Status
from jaxgeom.backends.contexts import LOCKSTEP
from tests import families, fields
from tests.references import check_enclosing, check_inscribed, each, inscribed_radius

pytestmark = pytest.mark.slow

ROWS, DIM, BATCH = 1024, 32, 6
RTOL = {"float64": 1e-10, "float32": 1e-5}
DTYPES = pytest.mark.parametrize("dtype", ["float64", "float32"])


def structured(kind, shape, dtype="float64"):
    batch = problems.batch(np.random.default_rng(0), kind, shape, problems.STRUCTURED[kind])
    return [array.astype(dtype) for array in batch]


def check_polytopes(A, b, balls, most_steps):
    assert balls.steps.max() <= most_steps
    proved = balls.status != Status.INACCURATE
    assert proved.mean() >= (1 if A.dtype == np.float64 else 0.9)
    for rows, offsets, ball in itertools.compress(zip(A, b, each(balls), strict=True), proved):
        assert ball.status in (Status.OPTIMAL, Status.EMPTY)
        kept = rows.any(1)
        expected = inscribed_radius(rows[kept], offsets[kept])
        slack = 1e-8 if A.dtype == np.float64 else 1e-5 * (1 + np.abs(ball.center).max())
        assert ball.radius == pytest.approx(expected, abs=float(slack))


@DTYPES
def test_sampled_polytopes(dtype):
    A, b = structured("inscribed", [24, ROWS, DIM], dtype)
    for part in np.arange(24).reshape(-1, BATCH):
        check_polytopes(A[part], b[part], jg.max_inscribed_ball(A[part], b[part]), 30 * DIM)


@DTYPES
def test_the_largest_float_stands_for_no_limit(dtype):
    A, b = structured("inscribed", [BATCH, ROWS, DIM], dtype)
    b[:, 7] = np.inf
    expected = jg.max_inscribed_ball(A, b).radius
    b[:, 7] = np.finfo(dtype).max
    balls = jg.max_inscribed_ball(A, b).raise_for_status()
    np.testing.assert_allclose(balls.radius, expected, 100 * RTOL[dtype])


@DTYPES
@pytest.mark.parametrize("name", fields.POLYHEDRA)
def test_polyhedra_of_other_fields(name, dtype):
    A, b = np.zeros((BATCH, ROWS, DIM), dtype), np.zeros((BATCH, ROWS), dtype)
    for seed in range(BATCH):
        rows, offsets = fields.POLYHEDRA[name](np.random.default_rng(seed), ROWS, DIM)
        A[seed, : len(rows)], b[seed, : len(rows)] = rows, offsets
    check_polytopes(A, b, jg.max_inscribed_ball(A, b), 60 * DIM)


@DTYPES
def test_points_that_tie_and_those_of_other_fields(dtype):
    rngs = map(np.random.default_rng, range(2))
    others = [draw(rng, ROWS, DIM) for rng in rngs for draw in fields.POINTS.values()]
    for points in np.r_[structured("enclosing", [9, ROWS, DIM])[0], others].astype(dtype):
        ball = jg.min_enclosing_ball(points).raise_for_status()
        check_enclosing(points, ball, RTOL[dtype])
        assert ball.steps <= 30 * DIM


def test_embeddings_rounded_to_six_decimals():
    points = families.unit(np.random.default_rng(0).standard_normal((1024, 128))).round(6)
    ball = jg.min_enclosing_ball(points).raise_for_status()
    assert ball.radius == pytest.approx(1.00000044975736, 1e-14)


@pytest.mark.parametrize("dtype", RTOL)
def test_a_full_basis_beside_a_small_working_set(dtype):
    rng, sets = np.random.default_rng(5), list(structured("enclosing", [9, 8192, 128], dtype)[0])
    for noise in np.repeat([3e-7, 1e-6, 3e-6], 3):  # a few roundings of float32 off the sphere
        sphere = families.unit(rng.normal(size=(8192, 128)))
        sets.append((sphere * (1 + noise * rng.normal(size=(8192, 1)))).astype(dtype))
    for span in 2.7, 3.3, 4.6, 5.5:  # an ill-conditioned basis, on which rounds could go in circles
        phases = np.linspace(0, span, 8192)[:, None] * np.arange(1, 65)
        sets.append(np.hstack([np.cos(phases), np.sin(phases)]).astype(dtype))
    for points in sets:
        ball = jg.min_enclosing_ball(points).raise_for_status()
        check_enclosing(points, ball, RTOL[dtype])
        assert ball.steps <= 30 * 128


@pytest.mark.parametrize("dtype", RTOL)
def test_a_fine_grid(dtype):
    balls = jg.max_inscribed_ball(*structured("inscribed", [24, 16384, 64], dtype))
    assert balls.ok.mean() >= (1 if dtype == "float64" else 0.9)
    assert np.isin(balls.status, [Status.OPTIMAL, Status.INACCURATE]).all()
    assert np.median(balls.steps) <= 2040 and balls.steps.max() <= 8704


@pytest.mark.parametrize("shape", [(512, 16), (ROWS, DIM)], ids=str)
def test_sampled_polytopes_in_lockstep(shape):
    A, b = structured("inscribed", [24, *shape], "float32")
    with LOCKSTEP("gpu"):
        balls = jax.jit(jg.max_inscribed_ball)(A, b)
    check_polytopes(A, b, jax.tree.map(np.asarray, balls), 60 * shape[1])


def far_off(name, shape, seeds, dtype="float64"):
    """Polytopes around the origin, and their offsets once they have moved by up to 1e5."""
    for rng in map(np.random.default_rng, seeds):
        A, b = families.POLYHEDRA[name](rng, *shape)
        moved = b + A @ rng.normal(size=shape[1]) * 10 ** rng.uniform(0, 5)
        yield A.astype(dtype), b, moved.astype(dtype)


@pytest.mark.parametrize("shape", [(2048, 40), (512, 48)], ids=["working sets", "all rows"])
def test_a_thin_polytope_that_lies_askew_and_far_off(shape):
    """If the largest violation chose the row, dual pivots would take 50 d steps or more."""
    for A, b, moved in far_off("thin", shape, range(12)):
        ball = jg.max_inscribed_ball(A, moved)
        assert ball.ok and ball.radius == pytest.approx(inscribed_radius(A, b), 1e-4)
        assert ball.steps <= 30 * shape[1]


def test_float32_keeps_away_from_the_far_ends_of_a_long_polytope():
    """Two faces fix the radius. At a vertex of the optimal centres, rounding would hide it."""
    balls = [
        jg.max_inscribed_ball(A, b) for A, _, b in far_off("long", (2048, 40), range(12), "f4")
    ]
    assert sum(ball.ok for ball in balls) >= 11
    assert np.median([ball.steps for ball in balls]) <= 20 * 40


def test_faces_that_are_parallel_but_for_a_few_hundred_roundings():
    """Primal and dual pivots could undo each other's work here for ever."""
    steps = []
    for rng in map(np.random.default_rng, range(100)):
        A, b = families.POLYHEDRA["duplicates"](rng, 512, 48)
        noisy = A + 10 ** rng.uniform(-15, -13) * rng.normal(size=A.shape)
        ball = jg.max_inscribed_ball(noisy, b).raise_for_status()
        assert ball.radius == pytest.approx(inscribed_radius(A, b), 1e-9)
        steps.append(ball.steps)
    assert np.mean(steps) <= 8 * 48 and max(steps) <= 40 * 48


def test_float32_needs_no_more_steps_in_512_dimensions():
    for rng in map(np.random.default_rng, range(5)):
        A, b = families.unit(rng.normal(size=(4096, 512))), rng.uniform(1, 2, 4096)
        A, b = A.astype(np.float32), b.astype(np.float32)
        ball = jg.max_inscribed_ball(A, b).raise_for_status()
        check_inscribed(A, b, ball, 1e-5)
        assert ball.steps <= 600
