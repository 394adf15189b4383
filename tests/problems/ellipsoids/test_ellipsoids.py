import csv
import functools
import itertools
import json
import math
from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxgeom as jg
from experiments.ellipsoid_peers import clarabel
from jaxgeom import Status, cli
from jaxgeom.backends.contexts import LOCKSTEP
from tests import families
from tests.references import each
from tests.test_public_files import EXPECTED, FORMATS

CUBE = np.array([*itertools.product([-1.0, 1], repeat=3)])
CROSS, SIMPLEX = np.r_[np.eye(3), -np.eye(3)], CUBE[CUBE.prod(1) > 0]


def check_enclosing(points, e, rtol=1e-7):
    """Containment and the bound, by their definitions."""
    points, k = np.asarray(points, float), int(e.dimension)
    lengths, axes = (
        part[..., len(e.center) - k :] for part in np.linalg.eigh(e.matrix.astype(float))
    )
    seen = (points - e.center) @ axes / lengths
    assert e.ok and (e.matrix == e.matrix.T).all() and e.weights.min() >= 0
    assert np.linalg.norm(seen, axis=1).max() <= 1 + rtol / 50
    seen -= e.weights @ seen
    assert np.linalg.det(k * (e.weights * seen.T) @ seen) ** (0.5 / k) >= 1 - 1.1 * rtol
    assert e.radius == pytest.approx(np.exp(np.log(lengths).mean()), rtol)


def check_inscribed(A, b, e, rtol=1e-7):
    norms, E, y = np.linalg.norm(A, axis=1), e.matrix.astype(float), e.weights.astype(float)
    A, b, dim = A / norms[:, None], b / norms, len(E)
    reach, slack = np.linalg.norm(A @ E, axis=1), b - A @ e.center
    assert e.ok and (reach <= slack * (1 + rtol / 50)).all() and np.abs(y @ A).max() < rtol * 1e-2
    M = (y / reach * A.T) @ A
    bound = y @ slack / dim / np.linalg.det((E @ M + M @ E) / 2) ** (1 / dim)
    assert e.bound == pytest.approx(bound, rtol) and bound <= e.radius * (1 + 1.1 * rtol)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(0, 2**31), st.sampled_from([0, 3, 6]), st.sampled_from([0, 1e6]))
def test_regular_bodies_and_random_ones_follow_affine_maps(seed, orders, offset):
    rng = np.random.default_rng(seed)
    turn, lengths = families.rotation(rng, 3), np.logspace(0, orders, 3)
    T, shift = turn * lengths @ families.rotation(rng, 3), offset * rng.normal(size=3)
    root, cloud, size = turn * lengths @ turn.T, rng.normal(size=(20, 3)), lengths.prod() ** (1 / 3)
    # The ball around a regular body is its ellipsoid, and that within its polar is the reciprocal.
    for body, radius in (CUBE, 3**0.5), (CROSS, 1), (SIMPLEX, 3**0.5), (cloud, None):
        A = body @ np.linalg.inv(T)
        outer = jg.min_enclosing_ellipsoid(body @ T.T + shift).raise_for_status()
        inner = jg.max_inscribed_ellipsoid(A, 1 + A @ shift).raise_for_status()
        if radius is None:
            plain = jg.min_enclosing_ellipsoid(body), jg.max_inscribed_ellipsoid(body, np.ones(20))
            assert [outer.radius, inner.radius] == pytest.approx(
                [e.radius * size for e in plain], 3e-7
            )
            continue
        for e, scale in (outer, radius), (inner, 1 / radius):
            assert np.abs(np.linalg.solve(scale * root, e.matrix) - np.eye(3)).max() < 1e-3
            assert e.axes == pytest.approx(scale * lengths[::-1], 1e-6)
            assert np.abs(np.linalg.solve(T, e.center - shift)).max() < 1e-6
            assert e.volume == pytest.approx(4 / 3 * math.pi * (scale * size) ** 3, 1e-6)


def test_families_are_proved_and_match_clarabel():
    rng = np.random.default_rng(0)
    for name in *families.ORDINARY_POINTS, "sphere", "near sphere", "near duplicates":
        points = families.POINTS[name](rng, 30, 3)
        check_enclosing(points, e := jg.min_enclosing_ellipsoid(points))
        if name in ("gaussian", "lattice"):
            assert e.radius == pytest.approx(clarabel(points)[0], 1e-6)
    for name in "boxed", "tangent", "vertex", "duplicates", "near parallel":
        A, b = families.POLYHEDRA[name](rng, 30, 3)
        check_inscribed(A, b, e := jg.max_inscribed_ellipsoid(A, b))
        assert e.radius == pytest.approx(clarabel(A, b)[0], 1e-6)


def test_flat_points_units_and_a_cap_on_steps():
    solve, turn = jg.min_enclosing_ellipsoid, families.rotation(np.random.default_rng(1), 3)
    assert solve(CUBE).steps == 0
    for points, axes in (
        ([[1, 2, 3]] * 4, [0, 0, 0]),
        ([[0, 0, 0], [2, 4, 4], [1, 2, 2]], [3, 0, 0]),
        (CUBE * [2, 1, 0] @ turn + 1e6, [8**0.5, 2**0.5, 0]),
    ):
        e = solve(points).raise_for_status()
        assert e.axes == pytest.approx(axes) and e.dimension == np.count_nonzero(axes)
    assert e.volume == pytest.approx(4 * math.pi)
    points, units = np.random.default_rng(2).normal(size=(30, 3)), np.array([1e-12, 1, 1e9])
    e = solve(points * units).raise_for_status()
    assert e.radius == pytest.approx(solve(points).radius / 10, 2e-7)
    assert (
        np.linalg.norm((points - e.center / units) @ np.linalg.inv(e.matrix / units), axis=1).max()
        < 1 + 1e-12
    )
    early = solve(points, max_steps=2)
    reach = np.linalg.norm(np.linalg.solve(early.matrix, (points - early.center).T), axis=0)
    assert early.status == Status.MAX_STEPS and reach.max() == pytest.approx(1, 1e-13)
    assert early.bound < solve(points).radius < early.radius
    assert solve([[np.nan, 0, 0]]).status == Status.INVALID
    assert solve(np.zeros((0, 3))).status == Status.EMPTY


@pytest.mark.slow
def test_each_polyhedron_of_a_batch_gets_its_own_status():
    inf, A = np.inf, CROSS @ families.rotation(np.random.default_rng(0), 3)
    cases = {
        "OPTIMAL": [[1, 2, 4, 1, 2, 4], [1, 1, 0, 1, 1, 0]],
        "EMPTY": [[1, 1, -2, 1, 1, 1]],
        "UNBOUNDED": [
            [1, 1, inf, 1, 1, 1],
            [1, 1, inf, 1, 1, inf],
            [1, inf, inf, 1, 1, 1],
            [inf] * 6,
        ],
        "INVALID": [[1, np.nan, 1, 1, 1, 1]],
    }
    e = jg.max_inscribed_ellipsoid(A, np.concatenate([*cases.values()]))
    assert [Status(code).name for code in e.status] == [n for n in cases for _ in cases[n]]
    assert (
        e.radius[:-1] == pytest.approx([2, 0, 0, inf, inf, inf, inf]) and not e.matrix[1:-1].any()
    )


def eigenvalues_above(matrix, value):
    """By Sylvester's law of inertia, in exact arithmetic."""
    rest = np.frompyfunc(Fraction, 1, 1)(matrix.astype(float))
    rest, count = rest - Fraction(value) * np.eye(len(rest), dtype=int), 0
    while len(rest):
        count += rest[0, 0] > 0
        rest = rest[1:, 1:] - np.outer(rest[1:, 0], rest[0, 1:]) / rest[0, 0]
    return count


@pytest.mark.parametrize(
    ("dtype", "orders", "rtol"),
    [("float64", 30, 1e-12), pytest.param("float32", 6, 1e-4, marks=pytest.mark.slow)],
)
def test_axes_keep_their_digits_in_mixed_units(dtype, orders, rtol):
    rng = np.random.default_rng(0)
    points = rng.normal(size=(8, 20, 3)) @ rng.normal(size=(8, 3, 3))
    points[6:, :, 2] = points[6:, :, 0] - points[6:, :, 1]
    points *= 10 ** rng.uniform(-orders, orders, (8, 1, 3))
    e = jg.min_enclosing_ellipsoid(points.astype(dtype)).raise_for_status()
    for axes in e.axes, np.asarray(jax.tree.map(jnp.asarray, e).axes):
        for matrix, lengths in zip(e.matrix[:6], axes.astype(float), strict=False):
            for side in 0, 1:
                limits = lengths * (1 + rtol - 2 * rtol * side)
                assert [eigenvalues_above(matrix, x) - side for x in limits] == [0, 1, 2]
        assert not axes[6:, 2].any()
        np.testing.assert_allclose(np.sqrt(axes[6:, :2]).prod(1), e.radius[6:], 100 * rtol)


def test_axes_have_derivatives_where_the_matrix_is_diagonal_or_flat():
    def axes(matrix, dimension):
        return jg.Ellipsoid(None, matrix, jnp.ones(()), None, None, dimension, None, None).axes

    change = np.array([[1.0, 4, 0], [4, 2, 0], [0, 0, 0]])
    for last, dimension in (0.5, 3), (0, 2):
        at = functools.partial(axes, dimension=jnp.int32(dimension))
        slopes = jax.jvp(at, (np.diag([1.0, 3, last]),), (change,))[1]
        np.testing.assert_allclose(slopes, [2, 1, 0], atol=1e-14)


@pytest.mark.parametrize("offset", [0, 1e3, 1e8])
def test_a_cloud_of_any_thickness_is_flat_or_proved(offset):
    rng, dimensions = np.random.default_rng(0), []
    for thickness in np.logspace(-16, -6, 21) * max(offset / 100, 1):
        points = rng.normal(size=(8, 20, 3)) * [1, 1, thickness] @ families.rotation(rng, 3)
        e = jg.min_enclosing_ellipsoid(points + offset * rng.normal(size=(8, 1, 3)))
        dimensions.append(e.raise_for_status().dimension)
    assert (dimensions[0] == 2).all() and (dimensions[-1] == 3).all()


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(128, 3), (9000, 2), (300, 7)])
def test_working_sets_with_many_ties(shape):
    rng = np.random.default_rng(0)
    names = "gaussian", "heavy tails", "cube", "lattice", "sphere"
    points = np.stack([families.POINTS[name](rng, *shape) for name in names])
    for cloud, e in zip(points, each(jg.min_enclosing_ellipsoid(points)), strict=True):
        check_enclosing(cloud, e)
    if shape[0] > 1024:
        for name in "boxed", "tangent", "duplicates":
            A, b = families.POLYHEDRA[name](rng, *shape)
            check_inscribed(A * [1, 1e-4], b, jg.max_inscribed_ellipsoid(A * [1, 1e-4], b))


@pytest.mark.slow
def test_a_float32_batch_in_lockstep_takes_even_steps():
    rng = np.random.default_rng(0)
    points = rng.normal(size=(64, 32, 2)).astype(np.float32)
    with LOCKSTEP("tpu"), jax.enable_x64(False):
        e = jax.device_get(jax.jit(jg.min_enclosing_ellipsoid)(points))
    assert e.steps.max() <= 3 * e.steps.mean()
    for cloud, one in zip(points, each(e), strict=True):
        check_enclosing(cloud, one, 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["points", "rows", "equality"])
def test_both_modes_match_central_differences_and_stay_finite_at_ties(kind):
    rng = np.random.default_rng(3)

    def fields(x):
        equal = {"A_eq": x[-1:, :3], "b_eq": x[-1:, 3] / 4} if kind == "equality" else {}
        if kind == "points":
            e = jg.min_enclosing_ellipsoid(x[:, :3] * x[:, 3:], rtol=1e-11)
        else:
            e = jg.max_inscribed_ellipsoid(x[:-1, :3], x[:-1, 3], rtol=1e-11, **equal)
        return jnp.hstack([e.center, e.matrix.ravel(), e.radius, e.volume, e.weights])

    @jax.jit
    def derivatives(x, move):
        value, push = jax.linearize(fields, x)
        slope = jax.linear_transpose(push, x)(jnp.cos(jnp.arange(len(value), dtype=float)))[0]
        return value, push(move), jnp.vdot(slope, move)

    rows, move = np.c_[families.boxed(rng, 15, 3)], 1e-5 * rng.normal(size=(15, 4))
    for x in rows * [1, 2, 4, 1], rows:
        _, forward, reverse = derivatives(x, move)
        high, low = (derivatives(x + sign * move, move)[0] for sign in (1, -1))
        np.testing.assert_allclose(forward, (high - low) / 2, rtol=1e-4, atol=1e-9)
        np.testing.assert_allclose(reverse, forward @ np.cos(np.arange(len(forward))), 1e-6)
    # A change of units changes the centre's and the radius's derivatives by those units alone.
    units = np.array([2.0**-30, 1, 2.0**30, 1])
    scaled = derivatives(rows * units, move * units)[1]
    lengths = units[:3] ** (1 if kind == "points" else -1)
    np.testing.assert_allclose(scaled[:3] / lengths, forward[:3], 1e-4, 1e-9)
    assert kind == "equality" or scaled[12] == pytest.approx(float(forward[12]), 1e-4)
    # All axes are equal, and fourteen rows touch.
    x = np.c_[np.r_[families.unit(CUBE), CROSS, CROSS[:1]], np.ones(15)]
    _, forward, reverse = derivatives(x, move)
    assert np.abs(forward[:14]).max() < 1e-3 and np.isfinite(np.r_[forward, reverse]).all()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["volesti_afiro.ine", "lrs_tsp5.ine", "../models/iIT341.json"])
def test_public_polytopes(data, name):
    p, model = jg.io.read_polyhedron(data / "polyhedra" / name), "models" in name
    e = jg.max_inscribed_ellipsoid(p.A, p.b, A_eq=p.A_eq, b_eq=p.b_eq, relative=model)
    assert e.ok and e.dimension == {"v": 51, "l": 5, ".": 65}[name[0]]
    excess = np.linalg.norm(p.A @ e.matrix, axis=1) + p.A @ e.center - p.b
    ball = FORMATS[name[3:]]["relative"] if model else EXPECTED[f"polyhedra/{name}"]
    assert excess.max() < 1e-10 and e.radius >= ball["radius"] * (1 - 1e-7) > 0


@pytest.mark.slow
def test_many_dimensions_with_far_faces_and_with_many_that_touch():
    """The first is solved on its stiffest rows, and the second on all."""
    rng, dim = np.random.default_rng(0), 48
    normals = np.r_[np.eye(dim), -np.eye(dim), families.unit(rng.normal(size=(60, dim)))]
    b, change = np.ones((2, len(normals))), rng.normal(size=(dim, dim))
    b[0, 2 * dim :] = 1e3
    e = jg.max_inscribed_ellipsoid(normals @ change, b).raise_for_status()
    np.testing.assert_allclose(e.radius, np.exp(-np.linalg.slogdet(change)[1] / dim), 1e-7)


@pytest.mark.slow
def test_a_model_with_copies_of_its_faces_and_one_that_is_unbounded():
    """Along `x = y = z`, the nearest of three parallel bounds counts."""
    A_eq = scipy.sparse.csr_array([[1.0, -1, 0, 0], [0, 1, -1, 0]])
    upper = np.array([[5, 2, 9, 8], [5, 2, 9, np.inf]])
    e = jg.max_inscribed_ellipsoid(A_eq=A_eq, b_eq=np.zeros(2), lower=0, upper=upper)
    assert e.status.tolist() == [Status.OPTIMAL, Status.UNBOUNDED]
    np.testing.assert_allclose(e.center[0], [1, 1, 1, 4], 1e-6)
    assert e.radius[0] == pytest.approx((4 * 3**0.5) ** 0.5)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["models/boeing2.mps.gz", "models/perold.mps.gz"])
def test_public_programs_need_one_try(data, name, caplog):
    """The first has rows that the equalities alone make tight. The second's centre must cross
    faces on its way."""
    p, ball = jg.io.read_polyhedron(data / name), FORMATS[name]["relative"]
    with caplog.at_level("INFO", "jaxgeom"):
        e = jg.max_inscribed_ellipsoid(p.A, p.b, A_eq=p.A_eq, b_eq=p.b_eq, relative=True)
    assert e.ok and e.dimension == ball["dim"] and e.radius >= ball["radius"]
    assert (np.linalg.norm(p.A @ e.matrix, axis=1) + p.A @ e.center - p.b).max() < 1e-7
    assert caplog.messages[-1].startswith("fitting the ellipsoid")


def test_the_command_adds_the_matrix(tmp_path, capsys):
    path = tmp_path / "cube.npy"
    np.save(path, CUBE * [1, 2, 3])
    expected = np.diag([1, 2, 3]) * 3**0.5
    command = ["enclose", str(path), "--shape", "ellipsoid"]
    assert cli.main([*command, "--json", "--plot", f"{tmp_path}/a.png"]) == 0
    found = [json.loads(capsys.readouterr().out)["matrix"]]
    for suffix in "npz", "csv":
        assert cli.main([*command, "--output", f"{tmp_path}/a.{suffix}"]) == 0
    (row,) = csv.DictReader((tmp_path / "a.csv").read_text("utf-8-sig").splitlines())
    found += [np.load(tmp_path / "a.npz")["matrix"][0]]
    found += [[[float(row[f"matrix_{i}_{j}"]) for j in "123"] for i in "123"]]
    np.testing.assert_allclose(found, [expected] * 3, atol=1e-12)
    assert "  matrix  1.732" in capsys.readouterr().out and (tmp_path / "a.png").exists()


@pytest.mark.slow
def test_a_gap_that_rounding_closes_by_chance_proves_nothing():
    """In float32 and far from the origin, beside the same numbers in float64."""
    rng, proved = np.random.default_rng(0), 0
    for offset in np.geomspace(1e4, 5e5, 60):
        A, b = families.boxed(rng, 32, 3)
        A, b = A.astype(np.float32), (b + A.sum(1) * offset).astype(np.float32)
        if (found := jg.max_inscribed_ellipsoid(A, b)).ok:
            exact = jg.max_inscribed_ellipsoid(A.astype(float), b.astype(float)).raise_for_status()
            assert found.radius == pytest.approx(exact.radius, 0.06) and offset < 2e5
            proved += 1
    assert proved >= 20


@pytest.mark.slow
def test_float32_proves_repeated_points_far_below_the_default_tolerance():
    points = np.random.default_rng(1).normal(size=(300, 12, 3)).astype(np.float32)
    assert jg.min_enclosing_ellipsoid(np.tile(points, (1, 2, 1)), rtol=4e-5).ok.all()
