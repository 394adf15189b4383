import functools
import subprocess
import sys

import chex
import jax
import jax.numpy as jnp
import jaxlib.version
import numpy as np
import pytest
import scipy.sparse

import jaxgeom as jg
from jaxgeom.backends import native_loops
from jaxgeom.backends.contexts import ONE_CPU
from jaxgeom.inputs.options import GivenOptions
from jaxgeom.problems.enclosing import api as enclosing
from jaxgeom.problems.enclosing.normalise import Cloud
from jaxgeom.problems.inscribed import problem as inscribed
from jaxgeom.problems.polyhedra.normalise import Polyhedron
from jaxgeom.runtime.sizes import bucket
from tests import families
from tests.references import check_enclosing, check_inscribed

RNG = np.random.default_rng(0)
POINTS = RNG.normal(size=(2, 3, 12, 2))
A, B = families.boxed(RNG, 12, 2)[0], RNG.uniform(1, 2, (2, 3, 12))
SPARSE = scipy.sparse.csr_array(A)


@pytest.mark.parametrize("x64", [pytest.param(True, marks=pytest.mark.slow), False])
@pytest.mark.parametrize("problem", ["enclosing", "inscribed"])
def test_transformations_agree_with_the_plain_call(problem, x64):
    with jax.enable_x64(x64):
        if problem == "enclosing":
            solve, batch = jg.min_enclosing_ball, jnp.asarray(POINTS)
        else:
            solve, batch = functools.partial(jg.max_inscribed_ball, jnp.asarray(A)), jnp.asarray(B)
        plain = solve(batch).raise_for_status()
        assert isinstance(plain.radius, jax.Array) and plain.radius.dtype == batch.dtype
        for nested in (jax.jit(jax.vmap(solve)), jax.vmap(jax.jit(jax.vmap(solve)))):
            chex.assert_trees_all_close(nested(batch), plain, atol=1e-5)


def test_host_arrays_keep_their_precision_with_x64_off():
    points = [[1e8, 0], [1e8 + 1, 0]]
    with jax.enable_x64(False):
        for given in (points, np.array(points), np.array(points, np.int32)):
            ball = jg.min_enclosing_ball(given)
            assert isinstance(ball.center, np.ndarray) and ball.center[0] == 1e8 + 0.5
        assert jax.jit(lambda x: x * float(jg.min_enclosing_ball(points).radius))(2.0) == 1
        assert not jax.config.jax_enable_x64


@pytest.mark.parametrize(
    ("given", "solved"),
    [
        (np.ones((3, 2), np.float16), np.float32),
        (jnp.ones((3, 2), jnp.bfloat16), np.float32),
        (jnp.ones((3, 2), jnp.int8), np.float64),
    ],
)
def test_narrow_types_are_widened(given, solved):
    assert jax.eval_shape(lambda: jg.min_enclosing_ball(given)).radius.dtype == solved


def test_varying_lengths_and_tolerances_do_not_trace_again():
    traces = []
    jax.monitoring.register_event_duration_secs_listener(
        listener := lambda event, *_, **__: traces.append(
            event.endswith("jaxpr_to_mlir_module_duration")
        )
    )
    try:
        for length in range(1, 201):
            assert jg.min_enclosing_ball(RNG.normal(size=(length, 2)), rtol=1 / length).ok
    finally:
        jax.monitoring.unregister_event_duration_listener(listener)
    assert sum(traces) <= 2
    assert len({bucket(length, 3) for length in range(1, 100_000, 7)}) <= 10


@pytest.mark.parametrize("shape", [(1, 1), (2048, 16), (500, 520), (480, 520), (3, 4090)], ids=str)
def test_shapes_at_the_edge_of_a_native_loop(shape):
    points = RNG.normal(size=shape).astype(np.float32)
    check_enclosing(points, jg.min_enclosing_ball(jnp.asarray(points)).raise_for_status(), 1e-5)


def test_loops_are_marked_as_native_on_the_releases_that_need_it():
    def marked(*shape):
        points = jax.ShapeDtypeStruct(shape, np.float32)
        return "xla_cpu_small_call" in jax.jit(jg.min_enclosing_ball).lower(points).as_text()

    _, minor, patch = jaxlib.version.__version_info__
    assert marked(5, 20, 3) == (minor == 10 or (minor == 12 and patch >= 2))
    assert marked(5, 4000, 12) == (minor == 10)


@pytest.mark.parametrize("dim", [2, 4, 12])
def test_a_small_problem_has_no_operation_that_keeps_its_loops_from_being_native(dim):
    """On jaxlib 0.10, one such operation makes every small problem several times slower."""
    A, b = np.ones((64, dim)), np.ones(64)
    parts = (
        (enclosing.PROBLEM, Cloud(A, b > 0, None)),
        (inscribed.PROBLEM, Polyhedron(A, b, b > 0, None, None)),
    )
    for problem, data in parts:

        def solve(data, problem=problem):
            options = problem.options(GivenOptions(), "exact", data[0])
            return problem.certified("exact", problem.normalise(data), options)

        with ONE_CPU(True):
            assert all(map(native_loops._is_native, jax.make_jaxpr(solve)(data).eqns))


@pytest.mark.slow
def test_a_support_of_hundreds_of_faces():
    A, b = families.boxed(RNG, 1500, 520)
    b[:1040] += 5
    ball = jg.max_inscribed_ball(A, b).raise_for_status()
    assert (ball.weights > 0).sum() > 500
    check_inscribed(A, b, ball, 1e-10)


def test_nothing_to_solve():
    assert jg.min_enclosing_ball(np.zeros((0, 5, 2))).center.shape == (0, 2)
    for points in (np.zeros((0, 2)), jnp.zeros((0, 2))):
        ball = jg.min_enclosing_ball(points)
        assert (ball.status, ball.radius, ball.weights.shape) == (jg.Status.EMPTY, 0, (0,))


def test_pad():
    stacked, mask = jg.pad([[[1, 2]], [], np.array([[3.5, 4], [5, 6]])])
    assert stacked.tolist() == [[[1, 2], [0, 0]], [[0, 0], [0, 0]], [[3.5, 4], [5, 6]]]
    assert mask.tolist() == [[True, False], [False, False], [True, True]]
    with pytest.raises(ValueError, match=r"arrays\[1\]"):
        jg.pad([np.ones((2, 2)), np.ones((2, 3))])


enclose = functools.partial(jg.min_enclosing_ball, A)
inscribe = functools.partial(jg.max_inscribed_ball, A, B[0, 0])
WIDE = np.broadcast_to(0.0, (2, 10**6))


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: jg.min_enclosing_ball([1, 2]), ValueError, "points must have shape"),
        (lambda: jg.min_enclosing_ball([[1, 2], [3]]), ValueError, "points is not a rectangular"),
        (lambda: jg.min_enclosing_ball(np.ones((2, 0))), ValueError, "points needs"),
        (lambda: jg.min_enclosing_ball(A + 1j), TypeError, "points must hold real"),
        (lambda: enclose(method="fast"), ValueError, "method"),
        (lambda: enclose(rtol=-1), ValueError, "rtol"),
        (lambda: enclose(rtol=np.nan), ValueError, "rtol"),
        (lambda: enclose(max_steps=1.5), TypeError, "max_steps"),
        (lambda: enclose(key=3), TypeError, "key"),
        (lambda: enclose(mask=np.ones(12)), TypeError, "mask"),
        (lambda: enclose(mask=np.ones(3, bool)), ValueError, "mask"),
        (lambda: enclose(smoothing=0), ValueError, "smoothing"),
        (lambda: enclose(start=A), TypeError, "start"),
        (lambda: enclose(radii=B, method="saddle"), ValueError, "radii needs"),
        (lambda: enclose(radii=B, smoothing=1), ValueError, "radii cannot"),
        (lambda: jg.max_inscribed_ball(A, B[..., :3]), ValueError, "b must have shape"),
        (lambda: jg.max_inscribed_ball(POINTS[:, 0], B[0]), ValueError, "do not broadcast"),
        (lambda: inscribe(A_eq=A), ValueError, "together"),
        (lambda: inscribe(A_eq=A[:, :1], b_eq=B), ValueError, "A_eq must have"),
        (lambda: inscribe(aspect_ratio=0.5), ValueError, "aspect_ratio"),
        (lambda: inscribe(relative="yes"), TypeError, "relative"),
        (lambda: inscribe(canonical=True, smoothing=1), ValueError, "canonical cannot"),
        (lambda: jg.min_enclosing_ball(SPARSE, method="saddle"), ValueError, "make a sparse"),
        (
            lambda: jg.max_inscribed_ball(SPARSE, B[0, 0], smoothing=1),
            ValueError,
            "smoothing needs",
        ),
        (
            lambda: jg.min_enclosing_ball(scipy.sparse.eye(10**6), method="exact"),
            MemoryError,
            "40,.* GB.*accelerated",
        ),
        (lambda: jg.min_enclosing_ball(WIDE, smoothing=1), MemoryError, "smoothing would need"),
    ],
)
def test_errors_name_the_cause(call, error, message):
    with pytest.raises(error, match=message):
        call()


def test_importing_changes_no_setting():
    code = (
        "import jax; before = dict(jax.config.values); import jaxgeom as jg;"
        "[getattr(jg, name) for name in jg.__all__];"
        "assert all(jax.config.values[name] == value for name, value in before.items())"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


def test_dense_polyhedra_do_not_wait_for_scipy_to_be_imported():
    code = "import sys, jaxgeom as jg; jg.max_inscribed_ball, jg.max_inscribed_ellipsoid; "
    subprocess.run(
        [sys.executable, "-c", code + "assert 'scipy.optimize' not in sys.modules"], check=True
    )
