"""The programs of GPU and TPU, run on the CPU or only lowered. Nothing here needs the hardware."""

import functools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxgeom as jg
from jaxgeom.backends.contexts import LOCKSTEP
from jaxgeom.runtime import schedule
from scripts import check_tpu
from tests import families
from tests.gradients import with_gradient
from tests.references import (
    check_enclosing,
    check_inscribed,
    each,
    enclosing_radius,
    inscribed_radius,
)

ROWS, DIM, EACH = 24, 4, 6
# The first has the CPU's tolerances to meet, and the second is what the hardware would run.
FORMS = [("gpu", np.float64, 1e-10), pytest.param("tpu", np.float32, 1e-5, marks=pytest.mark.slow)]


def in_lockstep(form, solve, args):
    with LOCKSTEP(form), jax.enable_x64(args[0].dtype == np.float64):
        return jax.device_get(with_gradient(solve, centers=False)(args))


@pytest.mark.parametrize(("form", "dtype", "rtol"), FORMS)
def test_points_in_lockstep(form, dtype, rtol):
    rng = np.random.default_rng(0)
    drawn = [draw(rng, ROWS, DIM) for draw in families.POINTS.values() for _ in range(EACH)]
    points = np.stack([*drawn, np.full((ROWS, DIM), np.nan)]).astype(dtype)
    (gradient,), balls = in_lockstep(form, jg.min_enclosing_ball, (points,))
    assert balls.status[-1] == jg.Status.INVALID and not gradient[-1].any()
    for cloud, ball, slope in zip(points[:-1], each(balls), gradient, strict=False):
        assert ball.ok and ball.radius == pytest.approx(enclosing_radius(cloud), max(rtol, 1e-7))
        check_enclosing(cloud, ball, rtol)
        envelope = ball.weights[:, None] * (cloud - ball.center) / ball.radius
        np.testing.assert_allclose(slope, envelope, atol=rtol)


@pytest.mark.parametrize(("form", "dtype", "rtol"), FORMS)
@pytest.mark.slow
def test_polyhedra_in_lockstep(form, dtype, rtol):
    rng = np.random.default_rng(0)
    names = np.repeat(list(families.POLYHEDRA), EACH)
    drawn = [families.POLYHEDRA[name](rng, ROWS, DIM) for name in names]
    A, b = (np.stack(part).astype(dtype) for part in zip(*drawn, strict=True))
    (_, gradient), balls = in_lockstep(form, jg.max_inscribed_ball, (A, b))
    for name, rows, offsets, ball, slope in zip(names, A, b, each(balls), gradient, strict=True):
        if ball.status in (jg.Status.OPTIMAL, jg.Status.EMPTY):
            check_inscribed(rows, offsets, ball, rtol)
            np.testing.assert_allclose(
                slope * np.linalg.norm(rows, axis=1), ball.weights, atol=rtol
            )
        if dtype == np.float64 or name in families.ORDINARY_POLYHEDRA:
            expected = inscribed_radius(rows, offsets)
            assert ball.radius == pytest.approx(expected, max(rtol, 1e-7), max(rtol, 1e-9))
            assert ball.status not in (jg.Status.INACCURATE, jg.Status.MAX_STEPS)


@pytest.mark.slow
def test_tall_warm_masked_balls_and_their_centres_gradient_in_lockstep():
    rng = np.random.default_rng(1)
    points, radii, mask = (
        rng.normal(size=(3, 2100, 2)),
        rng.random((3, 2100)),
        rng.random(2100) < 0.9,
    )
    start = jg.Ball(np.zeros(2), None, 1.0 * (rng.random(2100) < 0.01), None, None, None)
    solve = functools.partial(jg.min_enclosing_ball, radii=radii, mask=mask, start=start)
    with LOCKSTEP("gpu"):
        (gradient,), ball = jax.device_get(with_gradient(solve)((points,)))
    assert ball.ok.all()
    expected = [enclosing_radius(p[mask], r[mask]) for p, r in zip(points, radii, strict=True)]
    np.testing.assert_allclose(ball.radius, expected, 1e-7)
    # Moving all points moves the centre with them, and leaves the radius.
    np.testing.assert_allclose(gradient.sum(1), 1, 1e-9)


@pytest.mark.slow
def test_a_nan_with_its_sign_set_is_invalid(monkeypatch):
    """CUDA's float64 `abs` leaves a NaN as it is, and `0 / 0` has the sign set."""
    plain = jnp.abs
    monkeypatch.setattr(jnp, "abs", lambda x: jnp.where(jnp.isnan(x), x, plain(x)))
    A, b = families.boxed(np.random.default_rng(2), 11, 2)
    A[7, 1] = np.copysign(np.nan, -1)
    with LOCKSTEP("gpu"):
        balls = jg.min_enclosing_ball(jnp.asarray(A)), jg.max_inscribed_ball(jnp.asarray(A), b)
    assert [ball.status for ball in balls] == [jg.Status.INVALID] * 2


def test_float64_under_jit_is_refused_for_a_tpu():
    with pytest.raises(TypeError, match="a TPU has no float64"):
        jax.export.export(jax.jit(jg.min_enclosing_ball), platforms=["tpu"])(jnp.ones((3, 2)))


def test_python_numbers_beside_float32_are_not_float64():
    def radii(points, rtol):
        given = jg.min_enclosing_ball(points, rtol=1e-3, smoothing=0.1)
        return given.radius, jg.min_enclosing_ball(points, rtol=rtol).radius

    points = jax.ShapeDtypeStruct((3, 2), np.float32)
    exported = jax.export.export(jax.jit(radii), platforms=["tpu"])(points, 1e-3)
    assert [result.dtype for result in exported.out_avals] == [np.float32] * 2


def test_chunks_are_sized_by_the_largest_temporary(monkeypatch):
    monkeypatch.setattr(schedule, "_CHUNK_ELEMENTS", 3 * 100)
    rows = np.random.default_rng(0).normal(size=(8, 10))

    def run(rows):
        return schedule.map_problems(lambda x: jnp.outer(x, x).sum(0), rows, None)

    with LOCKSTEP("gpu"):
        assert "f64[3,10,10]" in str(jax.make_jaxpr(run)(rows))
        np.testing.assert_allclose(jax.jit(run)(rows), rows * rows.sum(1, keepdims=True))


def test_the_tpu_check_refuses_a_network(monkeypatch):
    monkeypatch.setattr(check_tpu.socket, "if_nameindex", lambda: [(1, "lo"), (2, "eth0")])
    monkeypatch.delattr(check_tpu, "check")
    assert check_tpu.main() == 2


@pytest.mark.slow
def test_a_symbolic_batch_size():
    points = np.random.default_rng(3).normal(size=(5, 9, 2)).astype(np.float32)
    shape = jax.ShapeDtypeStruct(jax.export.symbolic_shape("problems, 9, 2"), np.float32)
    solve = with_gradient(jg.min_enclosing_ball)
    exported = jax.export.export(solve, platforms=["cpu", "cuda", "tpu"])
    _, balls = exported((shape,)).call((points,))
    assert balls.ok.all()
    np.testing.assert_allclose(balls.radius, [*map(enclosing_radius, points)], 1e-5)


@pytest.mark.slow
def test_a_solver_with_bounds_is_exported_and_read_back():
    def solve(b, upper):
        return jg.max_inscribed_ball(np.float32([[3, 4]]), b, lower=0, upper=upper)

    (problems,) = jax.export.symbolic_shape("problems")
    shapes = (jax.ShapeDtypeStruct((problems, n), np.float32) for n in (1, 2))
    served = jax.export.deserialize(jax.export.export(jax.jit(solve))(*shapes).serialize())
    balls = served.call(np.float32([[12], [24], [24]]), np.float32([[9, 9], [9, 9], [1, 9]]))
    assert isinstance(balls, jg.Ball) and balls.ok.all()
    np.testing.assert_allclose(balls.radius, [1, 2, 0.5], 1e-6)


@pytest.mark.parametrize("kind", [jg.Ball, jg.SoftBall, jg.Ellipsoid, jg.AffineHull])
def test_every_result_type_is_serialised(kind):
    exported = jax.export.export(jax.jit(lambda x: kind(*[x] * len(kind._fields))))(1.0)
    assert type(jax.export.deserialize(exported.serialize()).call(1.0)) is kind


@pytest.mark.slow
def test_a_plain_call_passes_the_transfer_guard():
    points = jnp.asarray(np.random.default_rng(4).normal(size=(8400, 16, 2)))  # enough for threads
    start = jg.Ball(points[0, 0], None, jnp.ones(3), None, None, None)
    one, unit = points[0], jnp.ones(())
    ellipse = jg.Ellipsoid(one[0], jnp.eye(2), unit, None, unit, jnp.int32(2), None, None)
    with jax.transfer_guard("disallow"):
        ball = jg.min_enclosing_ball(points, rtol=1e-6, start=start)
        balls = ball, jg.min_enclosing_ball(one, start=start)
        found = [(ball.ok, ball.gap) for ball in balls]
        volume, axes = ellipse.volume, ellipse.axes
    assert all(ok.all() and gap.max() < 1e-12 for ok, gap in found)
    assert volume == pytest.approx(np.pi) and axes.tolist() == [1, 1]


def enclosing(**options):
    return lambda A, b: jg.min_enclosing_ball(A, **options)


def inscribed(**options):
    return functools.partial(jg.max_inscribed_ball, **options)


PROGRAMS = {
    f"{build.__name__} {method}": (build(method=method), (3, 20, 5))
    for build in (enclosing, inscribed)
    for method in ("exact", "accelerated", "saddle")
} | {
    "enclosing smoothed, many points": (enclosing(smoothing=0.1), (5000, 5)),
    "inscribed, many dimensions": (inscribed(), (700, 600)),
    "inscribed smoothed, equalities": (
        lambda A, b: inscribed(smoothing=0.1, A_eq=A[:1], b_eq=b[:1])(A, b),
        (20, 5),
    ),
    "relative and canonical": (inscribed(relative=True, canonical=True), (20, 5)),
}


@pytest.mark.parametrize("case", PROGRAMS)
@pytest.mark.slow
def test_float32_programs_lower_for_gpu_and_tpu(case):
    """Lowering only: nothing here runs on an accelerator."""
    solve, shape = PROGRAMS[case]
    args = tuple(jax.ShapeDtypeStruct(shape, jnp.float32) for shape in (shape, shape[:-1]))
    with jax.enable_x64(False):
        text = jax.export.export(with_gradient(solve), platforms=["cuda", "tpu"])(
            args
        ).mlir_module()
    products = re.findall(r"stablehlo\.dot_general.*", text)
    assert products and all("precision = [HIGHEST, HIGHEST]" in line for line in products)
    assert not re.search(r"callback|[<x]f64>|xla_cpu_small_call", text)
