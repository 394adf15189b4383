"""A plain call cuts its batch into slices, for few programs and several threads."""

import threading

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxgeom as jg
from jaxgeom.runtime import execute, programs, schedule, slices
from jaxgeom.runtime.devices import callers_target
from jaxgeom.runtime.plan import plan_of
from tests import families

RNG = np.random.default_rng(0)
POINTS = RNG.normal(size=(2, 7, 12, 2))
A, B = families.boxed(RNG, 12, 2)[0], RNG.uniform(1, 2, (7, 2, 12))


@pytest.fixture
def shared_out(monkeypatch):
    """Runs a call with three threads, however small its problems. `run.devices` are those used."""

    def run(call):
        launchers, original, run.devices = set(), programs.call, set()

        def launch(*args, **static):
            launchers.add(threading.current_thread().name)
            result = original(*args, **static)
            run.devices |= jax.tree.leaves(result)[0].devices()
            return result

        with monkeypatch.context() as patch:
            patch.setattr(slices, "_cores", lambda: 3)
            patch.setattr(slices, "_THREAD_ELEMENTS", 1)
            patch.setattr(programs, "call", launch)
            patch.setattr(execute, "plan_of", plan_of.__wrapped__)
            result = call()
        assert any(name.startswith("jaxgeom") for name in launchers)
        return result

    return run


def test_only_work_that_repays_a_thread_is_shared(monkeypatch):
    monkeypatch.setattr(slices, "_cores", lambda: 8)
    assert slices.thread_count(1, 10**7) == slices.thread_count(100, 64) == 1
    assert (slices.thread_count(3, 10**7), slices.thread_count(10**5, 64)) == (3, 8)


def test_uneven_shares_with_masks_starts_and_a_bad_problem(shared_out):
    points, mask = POINTS.copy(), RNG.random((7, 12)) < 0.8
    points[1, 6] = np.nan
    start = jg.min_enclosing_ball(POINTS[0] + 0.01, mask=mask)

    def call():
        return jg.min_enclosing_ball(points, mask=mask, start=start)

    with jax.enable_x64(False):
        ball, expected = shared_out(call), call()
    assert isinstance(ball.radius, np.ndarray) and ball.ok.sum() == 13
    jax.tree.map(lambda *pair: np.testing.assert_allclose(*pair, atol=1e-14), ball, expected)


@pytest.mark.slow
def test_jax_arrays_with_a_shared_matrix(shared_out):
    args = jnp.asarray(A), jnp.asarray(B)
    ball = shared_out(lambda: jg.max_inscribed_ball(*args))
    assert isinstance(ball.radius, jax.Array)
    chex.assert_trees_all_close(ball, jax.jit(jg.max_inscribed_ball)(*args), atol=1e-14)


def test_every_thread_uses_the_callers_default_device(shared_out):
    with jax.default_device(device := jax.devices()[3]):
        assert shared_out(lambda: jg.min_enclosing_ball(POINTS)).ok.all()
    assert shared_out.devices == {device}


def test_an_error_in_a_thread_reaches_the_caller():
    def solve(part, batch_range):
        if part[0] == 2:
            raise MemoryError("in a later share")
        return part

    with pytest.raises(MemoryError, match="later share"):
        slices.in_slices(solve, (np.arange(6.0),), (0,), (6,), slices.Cuts(2, 3), callers_target())


def test_a_few_programs_serve_every_batch_size(compiled):
    clouds = RNG.normal(size=(500, 20, 1))
    for size in 1, 500, *RNG.integers(1, 501, 58):
        radius = jg.min_enclosing_ball(clouds[:size]).raise_for_status().radius
        np.testing.assert_allclose(radius, np.ptp(clouds[:size], 1)[:, 0] / 2, 1e-14)
    assert 0 < len(compiled) <= 4


def test_a_few_programs_serve_every_number_and_size_of_segments(compiled):
    for _ in range(60):
        sizes = RNG.integers(4, 401, RNG.integers(5, 301))
        x, ids = RNG.normal(size=sizes.sum()), np.repeat(np.arange(len(sizes)), sizes)
        radius = jg.segment_enclosing_ball(x[:, None], ids).raise_for_status().radius
        ends = [f.reduceat(x, np.cumsum(sizes) - sizes) for f in (np.minimum, np.maximum)]
        np.testing.assert_allclose(radius, (ends[1] - ends[0]) / 2, 1e-14)
    assert 0 < len(compiled) <= 2


def test_new_labels_compile_nothing(compiled):
    """Clustering: each point goes to its nearest centre, and each centre to its cluster's ball."""
    points = RNG.normal(size=(6000, 3)) ** 3
    centers = points[:12]
    for _ in range(8):
        labels = np.linalg.norm(points[:, None] - centers, axis=2).argmin(1)
        balls = jg.segment_enclosing_ball(points, labels, 12)
        distances = np.linalg.norm(points - balls.center[labels], axis=1)
        assert (distances <= balls.radius[labels] * (1 + 1e-14)).all()
        assert balls.ok[np.unique(labels)].all() and len(compiled) <= 1
        centers = balls.center


@pytest.mark.parametrize("widest", [1, 4, 11])
@pytest.mark.parametrize("wanted", [None, (0, 11), (0, 2), (3, 9), (9, 11)], ids=str)
def test_chunks_of_a_native_loop_solve_the_wanted_problems_and_no_others(
    monkeypatch, widest, wanted
):
    monkeypatch.setattr(schedule, "widest_native_batch", lambda _: widest)
    own, shared = RNG.normal(size=(11, 3)), RNG.normal(size=(1, 3))
    batch_range = wanted and jnp.array([wanted], "int32")
    run = jax.jit(lambda *args: schedule.map_natively(lambda pair: pair[0] * pair[1], *args))
    found, (first, stop) = np.asarray(run((own, shared), batch_range)), wanted or (0, 11)
    np.testing.assert_array_equal(found[first:stop], (own * shared)[first:stop])
    assert not found[:first].any() and not found[stop:].any()
