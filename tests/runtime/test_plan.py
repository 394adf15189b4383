"""Which route a call takes, and on which device."""

import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import jaxgeom as jg
from jaxgeom.runtime import devices, execute, programs
from jaxgeom.runtime.plan import Route
from jaxgeom.sklearn import SVDD

POINTS, OFFSETS = np.ones((5, 2)), np.ones(5)
MODEL = {"A_eq": scipy.sparse.csr_array([[1.0, 1]]), "b_eq": 1, "lower": 0}
enclose, inscribe = jg.min_enclosing_ball, jg.max_inscribed_ball


class Planned(Exception):
    pass


@pytest.fixture
def plan(monkeypatch):
    """The first plan of a call, which is not run."""

    def stop(task, plan, *_):
        raise Planned(plan)

    def plan_of(call):
        with pytest.raises(Planned) as caught:
            call()
        return caught.value.args[0]

    monkeypatch.setattr(execute, "_execute", stop)
    return plan_of


def sharded():
    mesh = jax.make_mesh((8,), ("devices",))
    return jax.device_put(np.ones((8, 5, 2)), jax.NamedSharding(mesh, jax.P("devices")))


@pytest.mark.parametrize(
    ("route", "shape", "call"),
    [
        (Route.SMALL, (64, 4), lambda: enclose(POINTS, rtol=0.1)),
        (Route.SMALL, (64, 4), lambda: inscribe(jnp.asarray(POINTS), OFFSETS, relative=True)),
        (Route.SMALL, (1024, 12), lambda: enclose(np.ones((65, 1)))),
        (Route.SMALL, (1024, 12), lambda: enclose(np.ones((1, 12)))),
        (Route.LAUNCH, (32, 13), lambda: enclose(np.ones((1, 13)))),
        (Route.LAUNCH, (2048, 1), lambda: enclose(np.ones((1025, 1)))),
        (Route.LAUNCH, (32, 2), lambda: enclose(POINTS, smoothing=1)),
        (Route.LAUNCH, (32, 2), lambda: inscribe(POINTS, OFFSETS, A_eq=[1, 1], b_eq=0)),
        (Route.LAUNCH, (5, 2), lambda: enclose(jax.device_put(POINTS, jax.devices()[1]))),
        (Route.LAUNCH, (3, 5, 2), lambda: enclose(jnp.ones((3, 5, 2)))),
        (Route.SLICES, (3, 32, 2), lambda: enclose(np.ones((3, 5, 2)))),
        (Route.TRACED, (5, 2), lambda: jax.vmap(enclose)(POINTS[None])),
        (Route.TRACED, (5, 2), lambda: jax.jit(lambda rtol: enclose(POINTS, rtol=rtol))(0.1)),
        (Route.MESH, (8, 5, 2), lambda: enclose(sharded())),
        (Route.MESH, (32, 2), lambda: jg.shard(enclose, sharded().sharding.mesh)(POINTS)),
        (Route.STEERED, (4, 2), lambda: inscribe(**MODEL)),
        (Route.LAUNCH, (4, 2), lambda: inscribe(**MODEL, upper=jnp.ones(2))),
        (Route.STEERED, (32, 2), lambda: jg.segment_enclosing_ball(POINTS, [0] * 5)),
    ],
)
def test_routes_and_padding(plan, route, shape, call):
    found = plan(call)
    assert (found.route, found.data[0].shape) == (route, shape)


def test_a_plan_is_kept(plan):
    assert plan(lambda: enclose(POINTS, rtol=0.1)) is plan(lambda: enclose(2 * POINTS, rtol=0.2))


def test_the_probe_of_float64_can_tell(monkeypatch):
    assert devices.computes_in_float64(jax.devices()[1])
    with np.errstate(over="ignore"):
        monkeypatch.setattr(jax, "device_put", lambda arrays, _: np.float32(arrays))
        assert not devices.computes_in_float64(jax.devices()[1])

    def refuse(*_):
        raise jax.errors.JaxRuntimeError("UNKNOWN: no such type")

    monkeypatch.setattr(jax, "device_put", refuse)
    assert not devices.computes_in_float64(jax.devices()[1])


@pytest.fixture
def without_float64(monkeypatch, fresh_plans):
    """The last device stands for one that lacks float64, and is the default."""
    device = jax.devices()[-1]
    monkeypatch.setattr(devices, "has_float64", lambda asked: asked != device)
    with jax.default_device(device):
        yield device


def test_float64_leaves_a_device_that_lacks_it(without_float64, plan):
    assert plan(lambda: enclose(POINTS)).target == (jax.devices()[0], True)
    assert plan(lambda: enclose(np.float32(POINTS))).target.device == without_float64


def test_a_process_without_a_cpu_back_end(monkeypatch, request):
    monkeypatch.setattr(devices, "cpu_device", lambda: None)
    monkeypatch.setattr("jaxgeom.problems.svdd.on_demand.cpu_device", lambda: None)
    assert SVDD(nu=0.5, kernel="linear").fit([[0], [2]]).radius_ == pytest.approx(1)
    request.getfixturevalue("without_float64")
    for solve in enclose, SVDD().fit:
        with pytest.raises(ValueError, match="no float64, and JAX_PLATFORMS leaves out the CPU"):
            solve([[0.0], [2.0]])


def test_the_memory_guard_asks_where_the_work_is_done(monkeypatch, without_float64, plan):
    small = without_float64
    monkeypatch.setattr(devices, "memory_limit", lambda on: 1e9 if on == small else 1e12)
    points = np.broadcast_to(0.0, (2, 20_000))
    assert plan(lambda: enclose(points, smoothing=1)).target.device != small
    with pytest.raises(MemoryError, match=r"the device has 1\.0 GB"):
        enclose(np.float32(points), smoothing=1)
    matrix = types.SimpleNamespace(shape=(1, 1), dtype=np.dtype(float))
    devices.check_memory("HiGHS's factors", 10**10, matrix, "")
    with pytest.raises(MemoryError, match=r"the host has 1,000\.0 GB"):
        devices.check_memory("HiGHS's factors", 10**12, matrix, "")


@pytest.mark.slow
def test_programs_beyond_the_bound_are_freed():
    def double(x):
        return 2 * x

    backend = jax.devices()[0].client
    for length in range(programs.MOST_PROGRAMS + 20):
        programs.call(double, np.ones(length))
    names = [module.name for kept in backend.live_executables() for module in kept.hlo_modules()]
    assert names.count("jit_double") == programs.MOST_PROGRAMS
