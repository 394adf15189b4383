"""The bridge to PyTorch, which the extra `test` does not install."""

import gc
import re
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxgeom as jg
from jaxgeom.runtime import devices

torch = pytest.importorskip("torch")
from examples import class_balls  # noqa: E402
from jaxgeom import torch as jgt  # noqa: E402

pytestmark = pytest.mark.slow
POINTS = np.random.default_rng(0).normal(size=(7, 2))
NORMALS = np.c_[np.cos(np.arange(7)), np.sin(np.arange(7))] + POINTS / 10
B, IDS = np.linspace(1, 2, 7), np.array([0, 0, 0, 0, 0, 0, 1])
CALLS = {
    "affine_hull": (np.r_[NORMALS, -NORMALS[:1]], np.r_[B, -B[:1]]),
    "kernel_svdd": (POINTS @ POINTS.T, 0.4),
    "max_inscribed_ball": (NORMALS, B),
    "max_inscribed_ellipsoid": (NORMALS, B),
    "min_enclosing_ball": (POINTS,),
    "min_enclosing_cap": (POINTS + 5,),
    "min_enclosing_ellipsoid": (POINTS,),
    "segment_enclosing_ball": (POINTS, IDS),
    "segment_inscribed_ball": (NORMALS, B, 0 * IDS),
    "soft_enclosing_radius": (POINTS, 0.1),
    "soft_inscribed_radius": (NORMALS, B, 0.1),
    "svdd": (POINTS, 0.4),
}


def leaf(array):
    return torch.tensor(array, requires_grad=True)


def radius_of(points, **options):
    return jgt.min_enclosing_ball(points, **options).radius


def envelope(points):
    ball = jg.min_enclosing_ball(points)
    return ball.weights[:, None] * (points - ball.center) / ball.radius


def test_every_solver_is_bridged_and_none_imports_torch():
    solvers = {n for n in jg.__all__ if n.islower()} - {
        "io",
        "pad",
        "paper",
        "plot",
        "shard",
        "streaming",
        "verify",
    }
    assert set(jgt.__all__) == solvers
    code = "import sys; from jaxgeom import *; assert 'torch' not in sys.modules"
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize("name", jgt.__all__)
def test_each_function_has_the_fields_and_the_slope_of_its_namesake(name):
    (first, *rest), solve = CALLS[name], getattr(jg, name)
    tensors = leaf(first), *(x if np.isscalar(x) else torch.tensor(x) for x in rest)
    found, expected = getattr(jgt, name)(*tensors), solve(first, *rest)
    assert jax.tree.structure(found) == jax.tree.structure(expected)
    for field, value in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
        np.testing.assert_allclose(field.detach(), value, atol=1e-7)
    if name != "affine_hull":
        getattr(found, "radius", found).sum().backward()
        step = 1e-5 * (first @ first if name == "kernel_svdd" else np.cos(first))
        ends = [solve(first + sign * step, *rest) for sign in (1, -1)]
        change = np.subtract(*(np.sum(getattr(end, "radius", end)) for end in ends)) / 2
        assert np.vdot(tensors[0].grad.numpy(), step) == pytest.approx(change, 1e-3)


def test_a_training_loop_starts_from_the_last_ball_and_keeps_no_array():
    points, ball, counts = leaf(POINTS), None, []
    for _ in range(4):
        ball = jgt.min_enclosing_ball(points, start=ball)
        points.grad = None
        ball.radius.backward()
        np.testing.assert_allclose(points.grad, envelope(points.detach().numpy()), atol=1e-12)
        with torch.no_grad():
            points -= 0.01 * points.grad
        gc.collect()
        counts.append(len(jax.live_arrays()))
    assert ball.steps == 0
    del ball
    with torch.no_grad():
        assert not radius_of(points).requires_grad
    gc.collect()
    assert len(jax.live_arrays()) == counts[-1] == counts[-2]


def test_torch_func_and_torch_compile():
    clouds = np.stack([POINTS, POINTS[::-1] * 2])
    slopes = torch.func.vmap(torch.func.grad(radius_of))(torch.tensor(clouds))
    np.testing.assert_allclose(slopes, [*map(envelope, clouds)], atol=1e-12)
    points = leaf(POINTS)
    torch.compile(lambda p: 3 * radius_of(p + 1), backend="aot_eager")(points).backward()
    np.testing.assert_allclose(points.grad, 3 * envelope(POINTS), atol=1e-12)


def test_data_on_one_device_with_a_mask_and_nu_on_the_host(monkeypatch):
    """JAX's second CPU device stands for a GPU, which holds only the points."""
    original, seen = jgt._to_jax, []

    def to_jax(tensor, device):
        array = original(tensor, device)
        return jax.device_put(array, jax.devices()[1]) if array.ndim == 2 else array

    monkeypatch.setattr(jgt, "_to_jax", to_jax)
    monkeypatch.setattr(jgt, "_to_torch", lambda a, _: seen.append(a) or torch.tensor(np.array(a)))
    points, nu = leaf(POINTS), leaf(np.array(0.4))
    found = jgt.svdd(points, nu, mask=torch.arange(7) > 0)
    assert seen[0].devices() == {jax.devices()[1]}
    assert found.radius.item() == pytest.approx(jg.svdd(POINTS[1:], 0.4).radius)
    found.cost.backward()
    assert nu.grad < 0 and not points.grad[0].any()


def test_a_forked_worker_is_told_to_spawn(monkeypatch):
    monkeypatch.setattr(devices, "_user", [-1])
    for solve in jgt.min_enclosing_ball, jg.min_enclosing_ball:
        with pytest.raises(RuntimeError, match="spawn"):
            solve(torch.tensor(POINTS))


def test_dtypes_views_and_later_edits():
    with jax.enable_x64(False):
        for dtype in torch.float32, torch.float64:
            base = torch.tensor(np.repeat(POINTS, 2, 0).T, dtype=dtype, requires_grad=True)
            points = (base * 1).T[::2]
            ball = jgt.min_enclosing_ball(points, mask=torch.arange(7) > 0).raise_for_status()
            assert ball.center.dtype == ball.gap.dtype == dtype and ball.ok.dtype == torch.bool
            expected = jg.min_enclosing_ball(POINTS[1:])
            assert ball.radius.item() == pytest.approx(expected.radius, 8 * torch.finfo(dtype).eps)
            points.mul_(0), ball.center.mul_(0), ball.weights.mul_(0)
            ball.radius.backward()
            slopes = expected.weights[:, None] * (POINTS[1:] - expected.center) / expected.radius
            np.testing.assert_allclose(base.grad.T[2::2], slopes, atol=1e-6)


@pytest.mark.parametrize("half", [torch.bfloat16, torch.float16])
def test_autocast_changes_no_property_and_no_slope(half):
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0]
    corners = np.float32(np.r_[np.eye(3), -np.eye(3)] * [1, 0.1, 0.001] @ turn)

    def properties(enabled):
        points = leaf(corners)
        with torch.autocast("cpu", half, enabled):
            e = jgt.min_enclosing_ellipsoid(points).raise_for_status()
            found = [e.axes, e.volume, e.gap, e.ok]
        return [*found, *torch.autograd.grad(found[0][-1] + found[1], points)]

    mixed = properties(True)
    assert mixed[0].tolist() == pytest.approx([1, 0.1, 0.001], 1e-3)
    torch.testing.assert_close(mixed, properties(False), rtol=0, atol=0)


def test_a_number_b_eq_keeps_float32_and_compiles_once(compiled):
    A, b, A_eq = (torch.tensor(x, dtype=torch.float32) for x in (NORMALS, B, [0, 1]))
    for b_eq in 0.25, 0.5:
        programs = len(compiled)
        center = jgt.max_inscribed_ball(A, b, A_eq=A_eq, b_eq=b_eq).center
        assert center.dtype == torch.float32 and center[1].item() == pytest.approx(b_eq)
        assert len(compiled) - programs == (b_eq == 0.25)


def test_gradcheck_in_both_modes_and_to_second_order():
    points, nu = (torch.tensor(np.array(x), requires_grad=True) for x in (POINTS, 0.4))
    check = torch.autograd.gradcheck
    assert check(lambda *args: jgt.svdd(*args)[:4], (points, nu), check_forward_ad=True)
    assert torch.autograd.gradgradcheck(lambda p: jgt.min_enclosing_ball(p)[:2], (points,))


def test_the_manuals_example_runs():
    page = Path(__file__).parent.parent / "docs" / "in-a-model.md"
    exec(re.search(r"```py\n(.*?)```", page.read_text("utf-8"), re.DOTALL)[1], names := {})
    assert (names["points"].grad != 0).any(1).sum() in range(10, 15)


def test_a_ball_for_each_class_separates_the_digits():
    assert class_balls.main(steps=60) > 0.8
