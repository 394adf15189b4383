"""Every solver under the same changes of its data. A new solver joins by a line in `SOLVERS`.

A batch is one array: `(problems, rows, 3)` of points, or `(problems, rows, 4)` of faces `[A | b]`.
"""

import functools
from collections.abc import Callable
from fractions import Fraction
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, PartitionSpec

import jaxgeom as jg
from experiments import problems
from jaxgeom import Status
from jaxgeom.sklearn import SVDD

pytestmark = pytest.mark.slow

PROBLEMS, ROWS, USED = 6, 24, 12
MASK = np.tile(np.arange(ROWS) < USED, (PROBLEMS, 1))
MU = 1 / 64
EXACT = np.frompyfunc(Fraction, 1, 1)


class Answer(NamedTuple):
    radius: Any
    status: Any
    center: Any = None


class Solver(NamedTuple):
    call: Callable  # (points) or (A, b), with `mask` and, if it is `soft`, the data's `unit`
    faces: bool = False
    affine: bool = False  # a change of each variable's unit commutes with it
    degree: int = 1  # of its radius, in the scale of the data
    moves: bool = True  # with the origin
    squares: bool = False  # it is given products, which have half the digits left
    soft: bool = False  # it counts rows, and has no status
    traces: bool = True
    without_rows: Status | None = None


def gram(points, mask):
    xp = jnp if isinstance(points, jax.Array) else np
    # Masked points must not reach the others' derivatives through this product.
    points = xp.where(mask[..., None], points, 0) if xp is jnp else points
    return jg.kernel_svdd(xp.einsum("bid,bjd->bij", *[1.0 * points] * 2), 0.3, mask=mask)


def by_segments(solve, *rows, mask):
    ids = np.repeat(np.arange(PROBLEMS), mask.shape[1])
    flat = (array.reshape(len(ids), *array.shape[2:]) for array in rows)
    return solve(*flat, ids, num_segments=PROBLEMS, mask=mask.reshape(-1))


def one_by_one(solve, *rows, mask):
    found = [solve(*(array[i][kept] for array in rows)) for i, kept in enumerate(mask)]
    return Answer(*(np.array([getattr(f, name) for f in found]) for name in ("radius", "status")))


def streamed(solve, *rows):
    blocks = [[array[part] for array in rows] for part in (slice(5), slice(5, None))]
    return solve(lambda: [block if rows[1:] else block[0] for block in blocks])


def detector(points):
    if not (len(points) and np.isfinite(points).all()):
        with pytest.raises(ValueError, match=r"NaN|0 sample"):
            SVDD().fit(points)
        return Answer(np.nan, Status.INVALID if len(points) else Status.EMPTY)
    fitted = SVDD(nu=0.3, kernel="linear", tol=1e-10).fit(points)
    return Answer(fitted.radius_, Status.INACCURATE * fitted.fit_status_)


def tight_ellipsoid(points, mask):
    rtol = 1e-4 if points.dtype == np.float32 else 1e-7
    return jg.min_enclosing_ellipsoid(points, mask=mask, rtol=rtol)


def hull(A, b, mask):
    found = jg.affine_hull(A, b, mask=mask)
    return Answer(np.where(found.status == Status.INVALID, np.nan, found.dimension), found.status)


def soft_outer(points, mask, unit):
    return jg.soft_enclosing_radius(points, MU * unit**2, mask=mask)


def soft_inner(A, b, mask, unit):
    return jg.soft_inscribed_radius(A, b, MU * unit, mask=mask)


bind = functools.partial
SOLVERS = {
    "min_enclosing_ball": Solver(jg.min_enclosing_ball),
    "max_inscribed_ball": Solver(jg.max_inscribed_ball, faces=True),
    "min_enclosing_cap": Solver(jg.min_enclosing_cap, degree=0, moves=False),
    "min_enclosing_ellipsoid": Solver(tight_ellipsoid, affine=True),
    "max_inscribed_ellipsoid": Solver(jg.max_inscribed_ellipsoid, faces=True, affine=True),
    "svdd": Solver(bind(jg.svdd, nu=0.3)),
    "kernel_svdd": Solver(gram, squares=True),
    "segment_enclosing_ball": Solver(bind(by_segments, jg.segment_enclosing_ball)),
    "segment_inscribed_ball": Solver(bind(by_segments, jg.segment_inscribed_ball), faces=True),
    "soft_enclosing_radius": Solver(soft_outer, soft=True),
    "soft_inscribed_radius": Solver(soft_inner, faces=True, soft=True),
    "affine_hull": Solver(hull, True, True, 0, traces=False, without_rows=Status.OPTIMAL),
    "streamed points": Solver(
        bind(one_by_one, bind(streamed, jg.streaming.min_enclosing_ball)), traces=False
    ),
    "streamed faces": Solver(
        bind(one_by_one, bind(streamed, jg.streaming.max_inscribed_ball)), True, traces=False
    ),
    "SVDD": Solver(bind(one_by_one, detector), traces=False),
}
DTYPES = pytest.mark.parametrize("dtype", ["float32", "float64"])
EACH = pytest.mark.parametrize("solver", SOLVERS.values(), ids=SOLVERS)
TRACED = {name: solver for name, solver in SOLVERS.items() if solver.traces}


def answer(solver, data, mask=MASK, unit=1.0):
    rows = (data[..., :-1], data[..., -1]) if solver.faces else (data,)
    found = solver.call(*rows, mask=mask, **({"unit": unit} if solver.soft else {}))
    if solver.soft:
        status = jnp.select(
            [jnp.isnan(found), found == np.inf], [int(Status.INVALID), int(Status.UNBOUNDED)], 0
        )
        return Answer(found, status)
    return Answer(found.radius, found.status, getattr(found, "center", None))


def plain(solver):
    """Ordinary problems in float64, on a grid that float32 holds after a modest shift."""
    rng = np.random.default_rng(0)
    if not solver.faces:
        return rng.integers(512, 4096, (PROBLEMS, ROWS, 3)) / 1024
    A = rng.normal(size=(PROBLEMS, ROWS, 3)) / 8
    A[:, :4] += [[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]]
    A[:, 4:] *= 8
    return np.round(1024 * np.concatenate([A, rng.uniform(2, 3, (PROBLEMS, ROWS, 1))], -1)) / 1024


def changed(solver, data, units, origin):
    """In the variables `units * x + origin`."""
    if not solver.faces:
        return data * units + origin
    A = data[..., :-1] / units
    return np.concatenate([A, data[..., -1:] + (A * origin).sum(-1, keepdims=True)], -1)


def changes(solver, dtype):
    """`(units, origin)` under which the answer must stay proved."""
    wide, ones = dtype == "float64", np.ones(3)
    scale, spread = (1e100, 2.0**30) if wide else (2.0**25, 2.0**14)
    yield from ((scale * ones, 0 * ones), (ones / scale, 0 * ones))
    if solver.moves:
        yield (
            ones,
            np.array([1, -1, 0.5]) * (2.0**24 if wide else 2.0**6) ** (1 - solver.squares / 2),
        )
    if solver.affine:
        yield np.array([1, 1 / spread, spread]), 0 * ones


def unit_of(units):
    return np.exp(np.log(units).mean())


def tolerance(dtype):
    return 1e-6 if dtype == "float64" else 2e-3


@functools.cache
def truth(solver):
    found = answer(solver, plain(solver))
    assert not np.any(found.status) and np.all(found.radius > 0)
    return found.radius


def check(found, expected, dtype, bias=0.0):
    np.testing.assert_array_equal(found.status, Status.OPTIMAL)
    np.testing.assert_allclose(found.radius, expected, tolerance(dtype), bias)


def test_every_public_solver_is_listed():
    words = ("_ball", "_cap", "_ellipsoid", "_radius", "_hull", "svdd")
    assert {name for name in jg.__all__ if name.endswith(words)} <= set(SOLVERS)


@DTYPES
@EACH
def test_scales_offsets_and_units(solver, dtype):
    for units, origin in changes(solver, dtype):
        data = changed(solver, plain(solver), units, origin).astype(dtype)
        found = answer(solver, data, unit=unit_of(units))
        check(found, truth(solver) * unit_of(units) ** solver.degree, dtype)


@DTYPES
@EACH
def test_data_that_rounding_blurs_is_not_proved_wrong(solver, dtype):
    """The reference has the very numbers that the solver got, moved back in exact arithmetic."""
    if solver.moves and not solver.soft:
        origin = 2.0 ** -np.arange(3, 3 + 2 * PROBLEMS, 2) / np.finfo(dtype).eps
        origin = origin[:, None, None] ** (1 - solver.squares / 2) * np.ones(3)
        data = changed(solver, plain(solver), 1, origin).astype(dtype)
        exact = changed(solver, EXACT(data.astype(float)), 1, -EXACT(origin)).astype(float)
    else:
        exact = changed(solver, plain(solver), 2.0 ** np.array([-4, 0, 4]), 0)
        data = exact.astype(dtype)
    found, expected = answer(solver, data), answer(solver, exact).radius
    ok = np.asarray(found.status) == Status.OPTIMAL
    assert ok.any() and (np.asarray(found.status)[~ok] == Status.INACCURATE).all()
    np.testing.assert_allclose(found.radius[ok], expected[ok], 0.08)


@DTYPES
@EACH
def test_repeated_constant_and_hidden_rows(solver, dtype):
    data, everywhere = plain(solver).astype(dtype), MASK | True
    data[:, USED:] = data[:, :USED]
    check(answer(solver, data, everywhere), truth(solver), dtype, MU * solver.soft)
    data[:, USED:] = np.resize([np.nan, np.inf, -np.inf, 1e30, 0], data.shape[2:])
    check(answer(solver, data), truth(solver), dtype)
    if solver.faces:
        data[:, USED:] = [0, 0, 0, 1]
        check(answer(solver, data, everywhere), truth(solver), dtype)
    else:
        data[:] = data[:, :1] / 3
        radius = (2 * MU * np.log(USED)) ** 0.5 if solver.soft else 0
        check(answer(solver, data), radius, dtype, 0 if solver.moves else 4 * np.finfo(dtype).eps)


@DTYPES
@EACH
def test_ties_and_grids_in_any_order(solver, dtype):
    kind = "inscribed" if solver.faces else "enclosing"
    rng, shape = np.random.default_rng(0), [24, ROWS, 3]
    arrays = problems.batch(rng, kind, shape, problems.STRUCTURED[kind])
    data = np.dstack(arrays)
    if solver.faces:  # those with room inside
        data = data[jg.max_inscribed_ball(*arrays).radius > 0.01]
    elif not solver.moves:  # within a hemisphere
        data = data + np.array([0, 0, 2])
    for part in data[: 3 * PROBLEMS].reshape(3, PROBLEMS, ROWS, -1):
        expected = answer(solver, part, MASK | True).radius
        shuffled = part[:, rng.permutation(ROWS)].astype(dtype)
        check(answer(solver, shuffled, MASK | True), expected, dtype)


@DTYPES
@EACH
def test_a_bad_or_empty_problem_does_not_spoil_its_batch(solver, dtype):
    data, mask = plain(solver).astype(dtype), MASK.copy()
    good = answer(solver, data)
    data[1, 7, 0], mask[2] = np.nan, False
    found = answer(solver, data, mask)
    nothing = Status.UNBOUNDED if solver.faces else Status.OPTIMAL if solver.soft else Status.EMPTY
    nothing = nothing if solver.without_rows is None else solver.without_rows
    assert list(found.status) == [0, Status.INVALID, nothing, 0, 0, 0] and np.isnan(found.radius[1])
    np.testing.assert_array_equal(found.radius[3:], good.radius[3:])
    np.testing.assert_array_equal(answer(solver, data[:, :0], mask[:, :0]).status, nothing)


@pytest.mark.parametrize("name", [n for n, s in SOLVERS.items() if s.moves and not s.squares])
def test_integers_that_floats_would_merge_are_refused(name):
    solver = SOLVERS[name]
    data = np.round(plain(solver)).astype(np.int64)
    with pytest.raises(ValueError, match="integers such as"):
        answer(solver, data + (2**60 * data[..., :1] * [0, 0, 0, 1] if solver.faces else 2**60))


@EACH
def test_under_disable_jit(solver):
    expected = truth(solver)
    with jax.disable_jit():
        check(answer(solver, plain(solver)), expected, "float64")


def loss(solver, data, mask, unit, per_radius, per_center):
    """Of the radius and the centre, each with a factor that takes its unit out."""
    found = answer(solver, data, mask, unit)
    total = per_radius * found.radius
    if found.center is not None:
        total += (found.center * per_center[None]).sum(-1)
    return jnp.where(found.status == 0, total, 0).sum()


@functools.cache
def slopes(solver):
    return jax.jit(jax.value_and_grad(bind(loss, solver)))


@DTYPES
@pytest.mark.parametrize("solver", TRACED.values(), ids=TRACED)
def test_gradients_follow_the_same_changes(solver, dtype):
    def run(data, units=(1.0, 1, 1), mask=MASK, dtype=dtype):
        unit, factors = unit_of(units), np.array([1, -2, 0.5]) / np.power(units, solver.degree)
        numbers = (np.asarray(x, dtype) for x in (unit, unit**-solver.degree, factors))
        value, gradient = slopes(solver)(data.astype(dtype), mask, *numbers)
        return value, np.array(gradient, float)

    data = plain(solver)
    expected = run(data, dtype="float64")[1]
    step = 1e-6 * np.random.default_rng(1).normal(size=data.shape)
    ends = [run(data + sign * step, dtype="float64")[0] for sign in (1, -1)]
    assert (ends[0] - ends[1]) / 2 == pytest.approx((expected * step).sum(), 1e-3)

    atol = (1e-4 if dtype == "float64" else 2e-2) * np.abs(expected).max()
    exact, expected = expected, run(data)[1]
    # In float32, one of the ellipsoids has a point too near its surface to tell if it touches.
    kinks = solver.call is tight_ellipsoid
    assert (np.abs(expected - exact).max((1, 2)) > atol).sum() <= kinks
    for units, origin in changes(solver, dtype):
        found = run(changed(solver, data, units, origin), units)[1]
        if solver.faces:
            found[..., :-1] = (found[..., :-1] + found[..., -1:] * origin) / units
        np.testing.assert_allclose(found * (1 if solver.faces else units), expected, 0, atol)

    data[:, USED:], data[1, 7, 0] = np.nan, np.nan
    mask, found = MASK.copy(), expected.copy()
    mask[2], found[1:3] = False, 0
    others = slice(None) if not solver.squares else np.arange(PROBLEMS) != 1
    np.testing.assert_allclose(run(data, mask=mask)[1][others], found[others], 0, atol)


@pytest.mark.parametrize(("dtype", "spread"), [("float32", 2.0**11), ("float64", 2.0**27)])
@pytest.mark.parametrize("solver", TRACED.values(), ids=TRACED)
def test_gradients_in_mixed_units(solver, dtype, spread):
    """Against central differences in float64, with a step that is relative to each entry."""
    # A cap's rounding is an angle of eps, which would drown the differences of a smaller one.
    units = np.array([1, 1 / spread, spread if solver.moves else 2.0**11])
    data = changed(solver, plain(solver), units, 0)
    # The narrowest variable sets a ball inside, and the widest a ball around.
    unit = unit_of(units) if solver.affine else units.min() if solver.faces else units.max()
    sizes = units if solver.faces or solver.affine else np.full(3, unit)
    # A cap's centre is then nearly constant in the widest variable, which differences cannot see.
    numbers = unit, unit**-solver.degree, np.array([1, -2, solver.moves / 2]) / sizes**solver.degree

    def run(data, dtype="float64"):
        return slopes(solver)(data.astype(dtype), MASK, *(np.asarray(x, dtype) for x in numbers))

    exact = np.array(run(data)[1]) * data
    for step in 1e-6 * np.random.default_rng(1).normal(size=(3, *data.shape)):
        ends, terms = [run(data * (1 + sign * step))[0] for sign in (1, -1)], exact * step
        assert abs((ends[0] - ends[1]) / 2 - terms.sum()) < 1e-4 * np.abs(terms).sum()
    if dtype == "float32":
        errors = np.abs(np.array(run(data, dtype)[1]) * data - exact).max((1, 2))
        assert (errors > 1e-2 * np.abs(exact).max()).sum() <= (solver.call is tight_ellipsoid)


@pytest.mark.parametrize("solver", TRACED.values(), ids=TRACED)
def test_data_parallel_training_in_a_shard_map(solver):
    """All devices share the parameter, and each has its own data."""
    data, others = plain(solver), (MASK, *map(np.asarray, (1.0, 1.0, [1, -2, 0.5])))
    parts = np.stack([data, data[::-1]])

    @jax.shard_map(
        mesh=jax.make_mesh((2,), ("data",), (AxisType.Auto,), devices=jax.devices()[:2]),
        in_specs=(PartitionSpec(), PartitionSpec("data")),
        out_specs=PartitionSpec(),
    )
    def total(shift, part):
        return jax.lax.psum(loss(solver, part[0] + shift, *others), "data")

    found = jax.jit(jax.value_and_grad(total))(0 * data, parts)
    expected = jax.tree.map(np.add, *(slopes(solver)(part, *others) for part in parts))
    jax.tree.map(bind(np.testing.assert_allclose, atol=1e-8), found, expected)
