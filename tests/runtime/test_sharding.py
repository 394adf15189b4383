import functools
import re

import chex
import jax
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import jaxgeom as jg
from tests import families
from tests.gradients import with_gradient
from tests.references import enclosing_radius

RNG = np.random.default_rng(0)
COLLECTIVE = re.compile(
    r"= (.*?) (?:all-reduce|all-gather|all-to-all|collective-permute|reduce-scatter)[-\w]*\("
)


@pytest.fixture(scope="module")
def mesh():
    return jax.make_mesh((2, 4), ("hosts", "cores"), devices=jax.devices("cpu"))


def problem(name, batch, rows):
    if name == "enclosing":
        return jg.min_enclosing_ball, (RNG.normal(size=(*batch, rows, 3)),)
    A = families.unit(RNG.normal(size=(rows, 3)))
    return jg.max_inscribed_ball, (A, RNG.uniform(1, 2, (*batch, rows)))


@pytest.mark.parametrize(("split", "batch", "rows"), [("batch", (3, 7), 20), ("rows", (), 5003)])
@pytest.mark.parametrize("name", ["enclosing", "inscribed"])
@pytest.mark.slow
def test_answers_and_gradients_match_one_device(mesh, name, split, batch, rows):
    solve, args = problem(name, batch, rows)
    sharded = with_gradient(jg.shard(solve, mesh, split))(args)
    assert sharded[1].ok.all()
    chex.assert_trees_all_close(*jax.device_get((sharded, with_gradient(solve)(args))), atol=1e-10)


def exchanged(solve, args, mesh):
    """The largest number of elements in any collective of the compiled program."""
    placed = [
        jax.device_put(arg, NamedSharding(mesh, PartitionSpec(mesh.axis_names))) for arg in args
    ]
    text = jax.jit(solve).lower(*placed).compile().as_text()
    shapes = re.findall(r"\[([\d,]*)\]", " ".join(COLLECTIVE.findall(text)))
    return max((np.prod([int(n) for n in shape.split(",") if n]) for shape in shapes), default=0)


@pytest.mark.parametrize("sharded_first", [False, True])
def test_a_jitted_solver_is_sharded_only_under_shard(mesh, sharded_first):
    solve, points = jax.jit(lambda x: jg.min_enclosing_ball(x).radius), RNG.normal(size=(8, 5, 1))
    calls = [(solve, 1), (jg.shard(solve, mesh), 8)]
    for call, count in calls[::-1] if sharded_first else calls:
        assert len(call(points).devices()) == count


def test_a_split_batch_exchanges_nothing(mesh):
    solve, args = problem("enclosing", (16,), 20)
    assert exchanged(jg.shard(solve, mesh), args, mesh) == 0


@pytest.mark.parametrize(
    ("name", "method"),
    [("enclosing", "exact"), ("inscribed", "exact"), ("inscribed", "accelerated")],
)
@pytest.mark.slow
def test_split_rows_exchange_no_more_than_a_working_set(mesh, name, method):
    solve, args = problem(name, (), 8 * 8 * 2047 * 2)  # needs no padding
    sharded = jg.shard(functools.partial(solve, method=method), mesh, "rows")
    assert 0 < exchanged(sharded, args, mesh) <= 4 * 2047


def test_host_arrays_keep_their_precision_and_options(mesh):
    points, mask = RNG.normal(size=(5, 9, 2)) + 1e8, RNG.random((5, 9)) < 0.7
    with jax.enable_x64(False):
        ball = jg.shard(jg.min_enclosing_ball, mesh)(points, mask=mask, rtol=1e-3)
    assert isinstance(ball.radius, np.ndarray)
    np.testing.assert_allclose(ball.center, jg.min_enclosing_ball(points, mask=mask).center, 1e-15)
    with pytest.raises(ValueError, match="split"):
        jg.shard(jg.min_enclosing_ball, mesh, "columns")


@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit], ids=lambda kind: kind.name)
@pytest.mark.slow
def test_a_batch_that_is_sharded_already_stays_so(kind):
    mesh = jax.make_mesh((8,), ("data",), (kind,), devices=jax.devices("cpu"))
    across = NamedSharding(mesh, PartitionSpec("data"))
    solve, (points,) = problem("enclosing", (16,), 20)
    placed = jax.device_put(points, across)
    (gradient,), ball = with_gradient(solve)((placed,))
    np.testing.assert_allclose(ball.radius, [*map(enclosing_radius, points)], 1e-7)
    np.testing.assert_allclose(np.asarray(gradient).sum(1), 1, 1e-9)
    plain, mapped = solve(placed), jax.jit(jax.vmap(solve))(placed)
    for other in (plain, mapped):
        np.testing.assert_allclose(other.center, ball.center, atol=1e-14)
    for array in (gradient, *ball, *plain, *mapped):
        assert array.sharding.is_equivalent_to(across, array.ndim)
    assert not COLLECTIVE.search(with_gradient(solve).lower((placed,)).compile().as_text())


@pytest.mark.parametrize(
    ("solve", "more", "options"),
    [
        (jg.min_enclosing_cap, (), {}),
        (jg.min_enclosing_ellipsoid, (), {}),
        (jg.svdd, (0.5,), {}),
        (jg.segment_enclosing_ball, (np.zeros(16, int),), {}),
        (jg.max_inscribed_ellipsoid, (np.ones(16),), {}),
        (jg.max_inscribed_ellipsoid, (np.ones(16),), {"relative": True}),
    ],
)
def test_only_the_balls_split_their_rows(solve, more, options):
    mesh = jax.make_mesh((8,), ("devices",))
    with pytest.raises(ValueError, match="all rows at once"):
        jg.shard(solve, mesh, split="rows")(np.ones((16, 2)), *more, **options)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("solve", "split"),
    [
        (lambda rows: jg.soft_enclosing_radius(rows, 0.1), "rows"),
        (lambda rows: jg.soft_inscribed_radius(rows, np.ones(20), 0.1), "rows"),
        (lambda rows: jg.svdd(rows, 0.3).radius, "batch"),
        (lambda rows: jg.min_enclosing_ellipsoid(rows).radius, "batch"),
        (lambda rows: jg.segment_enclosing_ball(rows, np.arange(20) % 2).radius, "batch"),
    ],
)
def test_the_other_solvers_match_one_device(mesh, solve, split):
    rows = np.random.default_rng(0).normal(size=(3, 20, 2))
    np.testing.assert_allclose(jg.shard(solve, mesh, split)(rows), solve(rows), 1e-9)
