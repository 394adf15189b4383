"""The loop that tries again, and inputs that are hard for its pivots or need its later rounds."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxgeom as jg
from experiments import problems
from jaxgeom import Status
from jaxgeom.inputs.options import GivenOptions
from jaxgeom.problems.inscribed import exact
from jaxgeom.problems.inscribed.problem import PROBLEM
from jaxgeom.problems.polyhedra.normalise import Polyhedron
from jaxgeom.solvers.rounds import Round, in_rounds
from tests import families
from tests.references import (
    check_enclosing,
    check_inscribed,
    each,
    exact_inscribed,
    inscribed_radius,
)

SMALL, NEAR_PARALLEL = (32, 4, np.float64), (96, 12, np.float32)
UNPROVED = Status.INACCURATE, Status.MAX_STEPS
# What makes them hard: the shape, the family, and seeds.
HARD = {
    "faces through the origin": (SMALL, "lattice", [37, 44, 86, 90]),
    "dependent rows": (SMALL, "lattice", [1, 196, 552, 673, 678, 2357]),
    "steps backwards": (NEAR_PARALLEL, "near parallel", [41, 90, 152, 158, 180, 195]),
    "narrow rays": (SMALL, "any rows", [254, 558, 636, 1881]),
    "large faces beside a small radius": (SMALL, "box", [5, 11, 13, 21]),
    "exact zeros": (SMALL, "any rows", [1175, 2181, 2393]),
    "cancelled pivots": (NEAR_PARALLEL, "near parallel", [7, 66, 88, 107, 157]),
}


def draw(family, seeds, rows, dim, dtype):
    """A batch, padded with rows of zeros."""
    A, b = np.zeros((len(seeds), rows, dim), dtype), np.zeros((len(seeds), rows), dtype)
    for i, rng in enumerate(map(np.random.default_rng, seeds)):
        if family in families.POLYHEDRA:
            normals, offsets = families.POLYHEDRA[family](rng, rows, dim)
        else:
            normals, offsets, _, _ = families.in_mixed_units(rng, family, dim, orders=20)
        A[i, : len(offsets)], b[i, : len(offsets)] = normals, offsets
    return A, b


@pytest.mark.parametrize("case", HARD)
def test_hard_polyhedra_are_proved(case):
    shape, family, seeds = HARD[case]
    for A, b in zip(*draw(family, seeds, *shape), strict=True):
        ball, rows = jg.max_inscribed_ball(A, b), A.any(1)
        assert ball.status not in UNPROVED
        assert ball.steps <= 20 * shape[1], "the pivots cycle"
        if shape == NEAR_PARALLEL:
            check_inscribed(A, b, ball, 1e-5)
        else:
            assert ball.radius == pytest.approx(exact_inscribed(A[rows], b[rows])[0], 1e-7, 1e-15)


@pytest.mark.slow
def test_later_rounds_prove_what_the_first_leaves_open(monkeypatch):
    def unproved(A, b):
        def solve(data):
            options = PROBLEM.options(GivenOptions(), "exact", data.A)
            return PROBLEM.certified("exact", PROBLEM.normalise(data), options)[0].status

        statuses = jax.lax.map(solve, Polyhedron(A, b, None, None, None))
        return np.isin(statuses, UNPROVED)

    cases = "narrow rays", "large faces beside a small radius", "exact zeros"
    batches = [draw(*HARD[case][1:], *SMALL) for case in cases]
    A, b = map(np.concatenate, zip(*batches, strict=True))
    assert not unproved(A, b).any()
    monkeypatch.setattr(exact, "_EARLY_ROUNDS", exact._EARLY_ROUNDS[:1])
    monkeypatch.setattr(exact, "_LATE_ROUNDS", [])
    assert unproved(A, b).sum() >= len(cases)


def test_units_twenty_orders_apart_are_proved():
    """Some problems of these kinds need the late rounds."""
    batches = (draw(family, range(50), 48, 12, np.float64) for family in families.SHAPES)
    assert not np.isin([jg.max_inscribed_ball(*b).status for b in batches], UNPROVED).any()


def test_nearly_dependent_points():
    axes = families.rotation(np.random.default_rng(0), 5)
    clouds = np.array(
        [
            [*axes[:3], np.array([0.2, 0.3, 0.5]) @ axes[:3] + 1e-9 * axes[3]],
            [0 * axes[0], axes[0], axes[0], 0.3 * axes[0] + 1e-9 * axes[1]],
            np.array([[0.0, 0], [4, 0], [1, 3], [4, 1e-12]]) @ axes[:2],
        ]
    )
    balls = jg.min_enclosing_ball(clouds).raise_for_status()
    np.testing.assert_allclose(balls.radius, [(2 / 3) ** 0.5, 0.5, 5**0.5], 1e-14)
    for cloud, ball in zip(clouds, each(balls), strict=True):
        check_enclosing(cloud, ball, 1e-14)


def test_nearly_parallel_faces_do_not_magnify_rounding():
    A = np.array([[1, 1], [1, 1 + 2**-40], [-1, 0], [0, -1]])
    b = np.r_[A[:2] @ [0.25, 0.75] + [0, 2**-52], 0, 0]
    ball = jg.max_inscribed_ball(A, b).raise_for_status()
    assert ball.radius == pytest.approx(exact_inscribed(A, b)[0], 1e-15)


@pytest.mark.parametrize("shape", [(5, 300), (40, 600)], ids=str)
@pytest.mark.slow
def test_few_faces_in_many_dimensions(shape):
    """A simplex that is unbounded in all other directions."""
    count, dim = shape
    corners = np.eye(count) - 1 / count
    A = families.unit(corners) @ families.rotation(np.random.default_rng(0), dim)[:count]
    ball = jg.max_inscribed_ball(A, 2 + A.sum(1)).raise_for_status()
    assert ball.radius == pytest.approx(2, 1e-13)
    assert jg.max_inscribed_ball(A[1:], 2 + A[1:].sum(1)).status == Status.UNBOUNDED


@pytest.mark.parametrize("shape", [(100, 81), (66, 65), (70, 70), (5, 300)], ids=str)
def test_supports_with_spare_slots(shape):
    """Above 64 dimensions, a support has spare slots that fill its last block."""
    A, b = (jax.ShapeDtypeStruct(shape, np.float32) for shape in (shape, shape[:1]))
    assert jax.eval_shape(jg.max_inscribed_ball, A, b).weights.shape == shape[:1]
    assert jax.eval_shape(jg.min_enclosing_ball, A).weights.shape == shape[:1]


def test_rounds_keep_the_best_answer_and_stop_when_one_is_final():
    def search(errors):
        def one_round(count, number, idle):
            return Round(number, errors[number] == 0, count + 1, errors[number])

        end = in_rounds(one_round, jnp.int32(0), len(errors))
        return end.answer, end.carry

    errors = jnp.array([[3, 1, 2, 4], [0, 0, 0, 0], [np.nan, 5, np.nan, 6], [2, 3, 0, 1]])
    best, rounds = jax.vmap(search)(errors)
    assert best.tolist() == [1, 0, 1, 2] and rounds.tolist() == [4, 1, 4, 3]


@pytest.mark.parametrize("spiky", [False, True])
@pytest.mark.slow
def test_working_sets_of_a_cone_whose_faces_all_touch(spiky):
    """The nearest faces leave a ray, which only distant ones block."""
    cones = (problems.cone(np.random.default_rng(seed), 1024, 32, 16, spiky) for seed in range(6))
    balls = jg.max_inscribed_ball(*map(np.stack, zip(*cones, strict=True))).raise_for_status()
    np.testing.assert_allclose(balls.radius, 1, 1e-10)
    assert balls.steps.mean() < 8 * 32


@pytest.mark.slow
def test_one_distant_face_closes_what_every_working_set_leaves_open():
    rng = np.random.default_rng(0)
    A, b = rng.normal(size=(6, 1024, 32)), rng.uniform(1, 2, (6, 1024))
    A[..., 0] = -np.abs(A[..., 0])
    assert (jg.max_inscribed_ball(A, b).status == Status.UNBOUNDED).all()
    A[:, 700], b[:, 700] = np.eye(32)[0], 1e6
    balls = jg.max_inscribed_ball(A, b).raise_for_status()
    np.testing.assert_allclose(balls.radius, [*map(inscribed_radius, A, b)], 1e-7)


@pytest.mark.slow
def test_working_sets_do_not_swing_when_the_origin_is_far_outside():
    rng = np.random.default_rng(0)
    A, b = problems.batch(rng, "inscribed", [2, 8192, 64], "wide box")
    near = jg.max_inscribed_ball(A, b)
    far = jg.max_inscribed_ball(A, b + A @ rng.normal(0, 3, 64)).raise_for_status()
    np.testing.assert_allclose(far.radius, near.radius, 1e-12)
    assert far.steps.mean() < 20 * 64


@pytest.mark.slow
@pytest.mark.parametrize("name", families.POLYHEDRA)
def test_the_interior_point_guess_leads_to_the_optimum(name):
    A, b = families.POLYHEDRA[name](np.random.default_rng(0), 600, 260)
    ball, expected = jg.max_inscribed_ball(A, b), inscribed_radius(A, b)
    assert ball.radius == pytest.approx(expected, 1e-7, 1e-9)
    if expected < np.inf:
        check_inscribed(A, b, ball, 1e-9)


@pytest.mark.slow
def test_the_interior_point_guess_saves_steps_unless_a_trial_ends_first():
    A, b = problems.single(np.random.default_rng(0), "inscribed", 600, 260)
    b[:520] += 9
    assert jg.max_inscribed_ball(A, b).raise_for_status().steps < 260  # fewer than the support
    b[[0, 260]] = 0.1
    assert jg.max_inscribed_ball(A, b).raise_for_status().steps == 1


@pytest.mark.slow
def test_a_large_support_resumes_around_repeated_and_masked_rows():
    A, b = problems.single(np.random.default_rng(0), "inscribed", 500, 140)
    b[:280] += 9
    mask = np.ones(500, bool)
    cold = jg.max_inscribed_ball(A, b, mask=mask)
    same = jg.max_inscribed_ball(A, b, mask=mask, start=cold).raise_for_status()
    assert same.steps == 0 and same.radius == pytest.approx(cold.radius, 1e-13)
    support = np.argsort(-cold.weights)
    A[support[90]], mask[support[120]] = A[support[3]], False
    warm = jg.max_inscribed_ball(A, b, mask=mask, start=cold).raise_for_status()
    assert warm.radius == pytest.approx(inscribed_radius(A[mask], b[mask]), 1e-8)
    assert warm.steps < cold.steps / 2
