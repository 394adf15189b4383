"""Bounds, sparse equalities and the host's path."""

import functools
import json
import logging

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from scipy import sparse
from scipy.optimize import linprog

import jaxgeom as jg
from jaxgeom import Status
from jaxgeom.cli import main
from jaxgeom.problems.inscribed.highs import search, solve
from jaxgeom.problems.polyhedra import equalities
from tests.test_public_files import FORMATS

MODELS = [name for name in FORMATS if name.startswith("models")] or ["none"]
PLANE = {"A_eq": sparse.csr_array([[1.0, 1, 1]]), "b_eq": 1}


def network(seed, dim=14):
    """A flux model with dead ends, a fixed flux and a redundant balance."""
    rng = np.random.default_rng(seed)
    S = rng.integers(-2, 3, (dim // 2, dim)) * (rng.random((dim // 2, dim)) < 0.3)
    lower, upper = np.where(rng.random(dim) < 0.6, 0.0, -9.0), rng.uniform(1, 9, dim)
    lower[0] = upper[0] = 0
    return np.r_[S, S[:1] + S[1:2]].astype(float), lower, upper


def reference(S, lower, upper):
    """One LP for each bound, an SVD, and one more LP."""
    A, b = np.r_[np.eye(len(lower)), -np.eye(len(lower))], np.r_[upper, -lower]
    zeros, free = np.zeros(len(S)), (None, None)
    tight = np.array(
        [t - linprog(a, A, b, S, zeros, free).fun < 1e-9 for a, t in zip(A, b, strict=True)]
    )
    along = scipy.linalg.null_space(np.r_[S, A[tight]])
    if not along.size:
        return tight, 0, 0
    rows = np.c_[A @ along, np.linalg.norm(A @ along, axis=1)]
    return tight, along.shape[1], -linprog(-np.eye(rows.shape[1])[-1], rows, b, bounds=free).fun


@pytest.fixture
def no_rescue(monkeypatch):
    monkeypatch.setattr(solve, "_RESCUED", 0)


@pytest.mark.parametrize("seed", range(8))
def test_networks_match_one_lp_for_each_bound(seed, no_rescue):
    S, lower, upper = network(seed)
    tight, dimension, radius = reference(S, lower, upper)
    model = {"A_eq": sparse.csr_array(S), "b_eq": 0 * S[:, 0], "lower": lower, "upper": upper}
    hull, ball = jg.affine_hull(**model), jg.max_inscribed_ball(**model, relative=True)
    assert hull.dimension == dimension and (hull.tight == tight).all()
    assert ball.ok and ball.radius == pytest.approx(radius, 1e-8)
    assert np.abs(S @ ball.center).max() < 1e-13 and not ball.weights[tight].any()
    flat = jg.max_inscribed_ball(**model)
    assert flat.ok and (flat.radius == 0 or flat.radius == pytest.approx(radius, 1e-8))


def test_bounds_are_rows_after_those_of_A():
    ball = jg.max_inscribed_ball([[3.0, 4]], [12], lower=0)
    assert ball.center == pytest.approx([1, 1])
    assert ball.weights == pytest.approx([5 / 12, 0, 0, 3 / 12, 4 / 12])
    balls = jg.max_inscribed_ball(
        [[1, 1]], [np.nan], mask=[False], lower=-1, upper=[[1, 3], [-2, 1]]
    )
    assert balls.radius.tolist() == [1, -0.5] and balls.status.tolist() == [0, Status.EMPTY]
    assert (
        jg.max_inscribed_ball(lower=[0, 0], upper=[2, 4], mask=[False, True, True, True]).radius
        == 2
    )
    narrow = jax.eval_shape(lambda: jg.max_inscribed_ball(lower=0, upper=jnp.ones(2, "float32")))
    traced = jax.eval_shape(
        lambda low: jg.max_inscribed_ball(lower=low, upper=jnp.ones(2, "float32")), 0.0
    )
    assert narrow.radius.dtype == traced.radius.dtype == np.float32


@pytest.mark.parametrize("b_eq", [0.5, 1])
@pytest.mark.parametrize("bounds", [{}, {"lower": -5}], ids=["rows", "bounds"])
@pytest.mark.slow
def test_a_number_b_eq_takes_the_precision_of_the_arrays(b_eq, bounds):
    A, b, A_eq = map(np.float32, (np.r_[np.eye(2), -np.eye(2)], [6, 4, 0, 0], [0, 1]))
    ball = jg.max_inscribed_ball(A, b, A_eq=A_eq, b_eq=b_eq, **bounds)
    assert ball.center.dtype == np.float32 and ball.center == pytest.approx([3, b_eq])
    soft = functools.partial(jg.soft_inscribed_radius, smoothing=0.1)
    for solver in jg.max_inscribed_ball, jg.max_inscribed_ellipsoid, soft:
        traced = functools.partial(solver, A, b, A_eq=jnp.asarray(A_eq), **bounds)
        assert jax.tree.leaves(jax.eval_shape(traced, b_eq=b_eq))[0].dtype == np.float32


@pytest.mark.filterwarnings("error")
def test_a_number_b_eq_narrows_no_array():
    narrow, wide = np.float32([0, 1]), np.array([6.0, 4])
    ball = jg.max_inscribed_ball(A_eq=narrow, b_eq=0.1, lower=0, upper=wide)
    assert ball.center == pytest.approx([3, 0.1], 1e-14)
    ball = jg.max_inscribed_ball(A_eq=narrow, b_eq=np.float64(0.1), lower=0, upper=6)
    assert ball.center == pytest.approx([3, 0.1], 1e-14)
    with jax.enable_x64(False):  # traced numbers must not ask for the arrays' float64
        for known, number in ({"A_eq": narrow}, {"b_eq": 0.1}), ({}, {"lower": 0}):
            traced = functools.partial(jg.max_inscribed_ball, upper=wide, **known)
            assert jax.eval_shape(traced, **number).center.dtype == np.float32


@pytest.mark.slow
def test_bounds_alone_are_solved_exactly_in_any_dimension():
    rng = np.random.default_rng(0)
    lower = np.tile(rng.normal(size=2000) * 10 ** rng.uniform(0, 9, 2000), (6, 1))
    upper = lower + rng.uniform(1, 2, 2000)
    lower[1, ::2], upper[1, ::3], upper[2, 7], upper[3, 7] = -np.inf, np.inf, lower[2, 7], -1e12
    lower[4, ::2], upper[4, 1::2], lower[5, 9] = -np.inf, np.inf, np.nan
    ball = jg.max_inscribed_ball(lower=lower, upper=upper)
    assert ball.status.tolist() == [0, 0, 0, Status.EMPTY, Status.UNBOUNDED, Status.INVALID]
    np.testing.assert_allclose(ball.radius, (upper - lower).min(1) / 2, 1e-7)
    assert not ball.steps.any() and ball.weights.shape == (6, 4000)

    def radius(upper):
        return jg.max_inscribed_ball(lower=0.0, upper=upper).radius

    widths = upper[0] - lower[0]
    assert radius(widths) == widths.min() / 2
    np.testing.assert_array_equal(jax.grad(radius)(widths), (widths == widths.min()) / 2)


@pytest.mark.slow
def test_smoothing_with_bounds_and_an_equality_has_its_closed_form():
    """By symmetry the centre of a triangle stays where it is."""
    radius, rows = 6**-0.5, {"A_eq": np.ones((1, 3)), "b_eq": [1.0], "lower": 0}
    soft = jg.soft_inscribed_radius(np.zeros((0, 3)), np.zeros(0), 0.1, **rows)
    assert soft == pytest.approx(radius - 0.1 * np.log(3), 1e-9)
    on_the_host = jg.max_inscribed_ball(**PLANE, lower=0, smoothing=0.1)
    np.testing.assert_allclose(on_the_host.raise_for_status().center, 1 / 3, 1e-9)


def test_each_problem_of_a_batch_gets_its_own_status(no_rescue):
    inf = np.inf
    lower = [[0, 0, 0], [1, 1, 1], [np.nan, 0, 0], [0, 0, -inf], [0, 0, 1], [inf, 0, 0]]
    ball = jg.max_inscribed_ball(**PLANE, lower=lower, relative=True)
    names = "OPTIMAL EMPTY INVALID UNBOUNDED OPTIMAL EMPTY"
    assert " ".join(Status(code).name for code in ball.status) == names
    assert ball.radius[[0, 4]] == pytest.approx([6**-0.5, 0]) and ball.center[3, :2].min() > 0
    assert jg.affine_hull(**PLANE, lower=lower).dimension.tolist() == [2, -1, -1, 2, 0, -1]
    twice = sparse.csr_array(np.ones((2, 3)))
    assert jg.max_inscribed_ball(A_eq=twice, b_eq=[1, 2], lower=0).radius == -inf


def test_a_thin_range_is_not_taken_for_an_equality(no_rescue):
    model = {"A_eq": sparse.csr_array([[1.0, 1, -1]]), "b_eq": 0, "relative": True}
    ball = jg.max_inscribed_ball(**model, lower=[1e6, 0, 0], upper=[2e6, 1e-10, 1e7])
    assert ball.ok and ball.radius == pytest.approx(5e-11 * 1.5**0.5, 1e-10)


def test_huge_bounds_and_rows_that_the_equalities_make_tight(no_rescue):
    ball = jg.max_inscribed_ball(**PLANE, lower=-0.1, upper=np.finfo(float).max, relative=True)
    assert ball.ok and ball.radius == pytest.approx(1.3 * 6**-0.5)
    equal = {"A_eq": PLANE["A_eq"], "b_eq": np.nextafter(3e7, np.inf)}
    hull = jg.affine_hull([[1, 1, 1]], [3e7], **equal, lower=0)
    assert hull.dimension == 2 and hull.tight.tolist() == [True] + [False] * 6


def test_a_wrong_proposal_is_never_optimal(no_rescue, monkeypatch):
    def poor(model, tight, norms, *_):
        return search.Proposal(np.array([0.5, 0.3, 0.2]), 1.0, 1.0 * (norms > 0), 1)

    monkeypatch.setattr(search, "largest_ball", poor)
    assert jg.max_inscribed_ball(**PLANE, lower=0, max_steps=1).status == Status.MAX_STEPS
    monkeypatch.undo()
    monkeypatch.setattr(solve, "_RESCUED", 0)
    monkeypatch.setattr(search, "tight_rows", lambda model, _: 0 * model.live > 0)
    assert jg.affine_hull(**PLANE, lower=0, upper=[1, 1, 0]).status == Status.INACCURATE


def test_pivots_finish_what_highs_leaves(no_rescue, monkeypatch):
    def poor(model, tight, norms, *_):
        return search.Proposal(np.array([0.5, 0.3, 0.2]), 1.0, 1.0 * (norms > 0), 1)

    monkeypatch.setattr(search, "largest_ball", poor)
    assert jg.max_inscribed_ball(**PLANE, lower=0).raise_for_status().radius == pytest.approx(
        6**-0.5
    )


@pytest.mark.slow
def test_dense_rows_rescue_a_hull_that_highs_misses(monkeypatch):
    monkeypatch.setattr(search, "tight_rows", lambda model, _: 0 * model.live > 0)
    model = PLANE | {"lower": 0, "upper": [1, 1, 0]}
    assert jg.affine_hull(**model).dimension == 1
    for solve_within in (jg.max_inscribed_ball, jg.max_inscribed_ellipsoid):
        found = solve_within(**model, relative=True).raise_for_status()
        assert found.radius == pytest.approx(0.5**0.5)


def test_the_host_factorises_a_batch_of_conditions_once(caplog):
    with caplog.at_level(logging.INFO, "jaxgeom"):
        ball = jg.max_inscribed_ball(**PLANE, lower=-np.arange(5.0)[:, None] / 9 * np.ones(3))
    assert ball.radius == pytest.approx((1 + np.arange(5) / 3) * 6**-0.5)
    assert caplog.text.count("factorising") == 1


@pytest.mark.slow
def test_jax_factorises_a_batch_once_unless_the_units_differ(monkeypatch):
    calls, real = [], equalities.null_space

    def counted(*args):
        jax.debug.callback(lambda _: calls.append(1), args[1])
        return real(*args)

    monkeypatch.setattr(equalities, "null_space", counted)
    upper = jnp.array([[1.0, 1, 9, 1], [2, 2, 9, 2], [np.nan, 1, 9, 1], [3, 3, 9, 3]])
    model = {"A_eq": sparse.csr_array([[1.0, 1, -1, 0]]), "b_eq": 0, "lower": 0}
    ball = jg.max_inscribed_ball(**model, upper=upper)
    assert len(calls) == 1 and ball.radius == pytest.approx([0.5, 1, np.nan, 1.5], nan_ok=True)
    ball = jg.max_inscribed_ball(**model, upper=upper.at[0, 1].set(1e-12))
    assert len(calls) == 3 and ball.radius[0] == pytest.approx(5e-13 * 1.5**0.5, 1e-10)


@pytest.mark.slow
def test_canonical_centres_and_derivatives_with_bounds():
    model = {"A_eq": sparse.csr_array([[1.0, -1, 0, 0]]), "b_eq": 0, "relative": True}
    lower, upper = np.zeros(4), np.array([8.0, 9, 2, 0])
    ball = jg.max_inscribed_ball(**model, lower=lower, upper=upper, canonical=True)
    assert ball.ok and ball.center == pytest.approx([4, 4, 1, 0])
    slope = jax.grad(lambda u: jg.max_inscribed_ball(**model, lower=lower, upper=u).radius)(upper)
    assert slope == pytest.approx([0, 0, 0.5, 0])


@pytest.mark.parametrize(
    "name", [n if "iIT" in n else pytest.param(n, marks=pytest.mark.slow) for n in MODELS]
)
def test_public_models_from_the_command_line(data, name, capsys, no_rescue):
    expected = FORMATS[name]
    assert main(["inscribe", str(data / name), "--relative", "--json"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert (found["status"], len(found["names"])) == (expected["status"], expected["dim"])
    if "relative" in expected:
        assert found["radius"] == pytest.approx(expected["relative"]["radius"], 1e-6)
        p, rng = jg.io.read_polyhedron(data / name), np.random.default_rng(0)
        rows, order = rng.permutation(len(p.b)), rng.permutation(expected["dim"])
        hull = jg.affine_hull(p.A[rows][:, order], p.b[rows], A_eq=p.A_eq[:, order], b_eq=p.b_eq)
        assert hull.dimension == expected["relative"]["dim"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"lower": 0}, "give A and b"),
        ({"A": [[1, 1]], "lower": 0}, "together"),
        ({"lower": [0, 0], "upper": [1, 1, 1]}, "upper must have shape"),
        ({"lower": np.zeros((2, 2)), "upper": np.ones((3, 2))}, "do not broadcast"),
        ({"lower": [2**53], "upper": [2**53 + 1]}, "upper holds integers"),
    ],
)
def test_errors_name_the_cause(arguments, message):
    with pytest.raises(ValueError, match=message):
        jg.max_inscribed_ball(**arguments)
