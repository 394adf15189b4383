import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxgeom as jg
from experiments.problems import cone
from jaxgeom import Status
from jaxgeom.inputs.options import GivenOptions, with_defaults
from jaxgeom.problems.inscribed import exact
from jaxgeom.problems.inscribed.certify import certify
from jaxgeom.problems.polyhedra.equalities import coordinates
from jaxgeom.problems.polyhedra.normalise import Polyhedron, faces_of
from jaxgeom.solvers.verdict import Solution
from tests import families
from tests.references import check_inscribed, each, inscribed_radius

pytestmark = pytest.mark.usefixtures("as_shipped")
SHAPES = [(40, 32, 2), (40, 32, 3), (20, 64, 8)]
BOX = np.r_[np.eye(2), -np.eye(2)]
inf, nan = np.inf, np.nan


def batch(name, shape):
    rng = np.random.default_rng(0)
    problems = [families.POLYHEDRA[name](rng, *shape[1:]) for _ in range(shape[0])]
    return tuple(map(np.stack, zip(*problems, strict=True)))


def status_of(radius):
    return np.select([radius == inf, radius < -1e-9], [Status.UNBOUNDED, Status.EMPTY], 0)


def check_proofs(A, b, balls, rtol):
    for rows, offsets, ball in zip(A, b, each(balls), strict=True):
        if ball.status == Status.UNBOUNDED:
            assert (rows @ ball.center < np.minimum(offsets, 0)).all()
        elif ball.status in (Status.OPTIMAL, Status.EMPTY):
            check_inscribed(rows, offsets, ball, rtol)


@pytest.mark.parametrize(
    "shape",
    [
        *SHAPES,
        (2, 4096, 2),
        *(pytest.param(shape, marks=pytest.mark.slow) for shape in [(2, 4096, 5), (2, 512, 70)]),
    ],
    ids=str,
)
@pytest.mark.parametrize("name", families.POLYHEDRA)
def test_float64_matches_highs_at_any_offset_and_scale(name, shape):
    (A, b), rng = batch(name, shape), np.random.default_rng(1)
    plain = jg.max_inscribed_ball(A, b)
    expected = np.array([*map(inscribed_radius, A[:6], b[:6])])
    np.testing.assert_array_equal(plain.status[:6], status_of(expected))
    np.testing.assert_allclose(plain.radius[:6], expected, 1e-7, 1e-9)
    check_proofs(A, b, plain, 1e-10)

    offset = rng.normal(size=(shape[0], shape[2])) * 10 ** rng.uniform(0, 9, (shape[0], 1))
    scale, rows = 10 ** rng.uniform(-100, 100, shape[0]), 10 ** rng.uniform(-8, 8, shape[:2])
    b = (b + np.einsum("bmd,bd->bm", A, offset)) * scale[:, None] * rows
    A, b = (A * rows[..., None])[:, ::-1], b[:, ::-1]
    balls = jg.max_inscribed_ball(A, b)
    # A radius within some tens of roundings is not proved.
    blurred = (np.abs(plain.radius) > 1e-9) & (np.abs(plain.radius) < 2e-14 * np.abs(offset).sum(1))
    told = ~blurred | (balls.status != Status.INACCURATE)
    np.testing.assert_array_equal(balls.status[told], status_of(plain.radius)[told])
    allowed = 1e-9 * np.abs(plain.radius) + 1e-14 * np.linalg.norm(offset, axis=1)
    bounded = plain.radius < inf
    assert (
        np.abs(balls.radius[bounded] / scale[bounded] - plain.radius[bounded]) <= allowed[bounded]
    ).all()
    check_proofs(A, b, balls, 1e-10)


@pytest.mark.parametrize("shape", SHAPES[1:], ids=str)
@pytest.mark.parametrize("name", families.POLYHEDRA)
def test_float32_is_never_wrong_and_optimal(name, shape):
    A, b = (array.astype(np.float32) for array in batch(name, shape))
    balls, truth = (
        jg.max_inscribed_ball(A, b),
        jg.max_inscribed_ball(A.astype(float), b.astype(float)),
    )
    if name in families.ORDINARY_POLYHEDRA:
        np.testing.assert_array_equal(balls.status, truth.status)
    ok = balls.ok
    # Rounding the data may move a flat polyhedron to either side, but some statuses must agree.
    assert (balls.status == truth.status).any() and (ok.any() or not truth.ok.any())
    size = (
        np.linalg.norm(truth.center, axis=1)
        + np.linalg.norm(balls.center.astype(float), axis=1)
        + np.abs(truth.radius)
    )
    assert (np.abs(balls.radius[ok] - truth.radius[ok]) <= 1e-5 * size[ok] + 1e-7).all()
    check_proofs(A[ok], b[ok], jg.Ball(*(field[ok] for field in balls)), 1e-5)


@settings(max_examples=150, deadline=None, derandomize=True, database=None)
@given(
    st.lists(
        st.tuples(*[st.integers(-3, 3)] * 3).filter(lambda row: any(row[:2])),
        min_size=1,
        max_size=12,
    )
)
@pytest.mark.slow
def test_small_integer_rows(rows):
    A, b = np.array(rows)[:, :2], np.array(rows)[:, 2]
    ball, expected = jg.max_inscribed_ball(A, b), np.float64(inscribed_radius(A, b))
    assert ball.status == status_of(expected)
    np.testing.assert_allclose(ball.radius, expected, 1e-9, 1e-12)
    lower, upper = jg.verify(ball, A, b)
    assert (upper < 0) == (ball.status == Status.EMPTY) and (upper == inf) == (expected == inf)
    if expected < inf:
        np.testing.assert_allclose([lower, upper], ball.radius, 0, 1e-13)


TABLE = {
    "flat": (BOX, [1, 0, 1, 0], Status.OPTIMAL, 0),
    "slab": ([[0, 1], [0, -1]], [3, -1], Status.OPTIMAL, 1),
    "orthant": (BOX, [inf, inf, -1, 2], Status.UNBOUNDED, inf),
    "no rows": (np.zeros((0, 2)), [], Status.UNBOUNDED, inf),
    "only true zero rows": ([[0, 0], [0, 0]], [0, 1], Status.UNBOUNDED, inf),
    "empty": (BOX, [1, 1, -3, 1], Status.EMPTY, -1),
    "false zero row": ([*BOX, [0, 0]], [1, 1, 1, 1, -1e-300], Status.EMPTY, -inf),
    "b is minus infinity": (BOX, [1, -inf, 1, 1], Status.EMPTY, -inf),
    "tiny row": ([*BOX, [1e-200, 0]], [1, 1, 1, 1, 0], Status.OPTIMAL, 0.5),
    "huge row": ([*BOX, [1e200, 0]], [1, 1, 1, 1, 0], Status.OPTIMAL, 0.5),
    "distant row": ([*BOX, [1, 1]], [1, 1, 1, 1, 1e30], Status.OPTIMAL, 1),
    "subnormal row": ([*BOX, [1e-310, 0]], [1, 1, 1, 1, 0], Status.INVALID, nan),
    "distant subnormal row": ([*BOX, [1e-310, 0]], [1] * 5, Status.OPTIMAL, 1),
    "nan in b": (BOX, [1, nan, 1, 1], Status.INVALID, nan),
    "infinity in A": ([*BOX, [inf, 0]], [1] * 5, Status.INVALID, nan),
}


@pytest.mark.parametrize(
    ("method", "rtol"), [("exact", 1e-15), ("accelerated", 1e-3), ("saddle", 1e-2)]
)
@pytest.mark.parametrize("case", TABLE)
def test_special_inputs(case, method, rtol):
    A, b, status, radius = TABLE[case]
    ball = jg.max_inscribed_ball(A, b, method=method)
    assert ball.status == status
    np.testing.assert_allclose(ball.radius, radius, rtol)
    assert status == Status.INVALID or (np.abs(ball.center).max() < 1e4 and ball.gap <= 0.02)


@pytest.mark.parametrize(("method", "rtol"), [("accelerated", 1e-3), ("saddle", 1e-2)])
@pytest.mark.parametrize(
    "name", ["boxed", "tangent", "any sign", "cone", "vertex", "slab", "duplicates"]
)
def test_first_order_methods_certify(name, method, rtol):
    A, b = batch(name, (8, 64, 6))
    b = 1e40 * (b + A.sum(2) * 30)  # the origin is outside
    balls = jg.max_inscribed_ball(A, b, method=method)
    np.testing.assert_array_equal(
        balls.status, status_of(np.array([*map(inscribed_radius, A, b / 1e40)]))
    )
    check_proofs(A, b, balls, rtol)


@pytest.mark.slow
def test_a_stated_aspect_ratio_gives_a_true_bound():
    A, b = families.boxed(np.random.default_rng(1), 64, 6)
    ball = jg.max_inscribed_ball(A, b, method="accelerated", aspect_ratio=5).raise_for_status()
    assert ball.radius <= inscribed_radius(A, b) <= ball.bound <= 1.001 * ball.radius / 0.999
    # Weights that are nearly dual feasible prove nothing without the promise.
    faces, weights = faces_of(Polyhedron(BOX, jnp.ones(4), None, None, None)), jnp.arange(99.0, 103)
    for ratio, bound in (None, inf), (2, 1 / (1 - 4 * 8**0.5 / 402)):
        options = with_defaults(GivenOptions(aspect_ratio=ratio), "accelerated", (4, 2), float)
        found = certify(faces, Solution(jnp.zeros(2), None, weights, jnp.int32(0)), options)
        assert found.bound == pytest.approx(bound)


def test_a_key_changes_the_saddle_methods_path_and_not_its_promise():
    A, b = batch("boxed", (8, 64, 6))
    one, again, other = (
        jg.max_inscribed_ball(A, b, method="saddle", key=jax.random.key(seed)) for seed in (1, 1, 2)
    )
    assert (one.center == again.center).all() and (one.center != other.center).any()
    check_proofs(A, b, other.raise_for_status(), 1e-2)


@pytest.mark.parametrize("method", ["exact", "accelerated"])
def test_the_cap_leaves_a_valid_ball(method):
    A, b = families.boxed(np.random.default_rng(2), 32, 3)
    ball = jg.max_inscribed_ball(A, b, method=method, max_steps=2)
    assert (ball.status, ball.steps) == (Status.MAX_STEPS, 2)
    assert b.min() - 1e-15 <= ball.radius <= inscribed_radius(A, b) <= ball.bound
    assert ball.radius == pytest.approx((b - A @ ball.center).min())


def test_equalities_may_be_redundant_or_contradictory():
    (A, b), rng = batch("boxed", (30, 32, 5)), np.random.default_rng(3)
    A_eq = rng.normal(size=(30, 4, 2)) @ rng.normal(size=(30, 2, 5))
    b_eq = np.einsum("bpd,bd->bp", A_eq, rng.uniform(-0.3, 0.3, (30, 5)))
    A[:, -1], b[:, -1] = A_eq[:, 0], b_eq[:, 0]  # constant on the subspace, and tight
    b_eq[0, 1] += 1e-6
    b[1, -1] -= 1e-6
    A_eq[2, 0, 0] = nan
    ball = jg.max_inscribed_ball(A, b, A_eq=A_eq, b_eq=b_eq)
    assert ball.status.tolist() == [Status.EMPTY] * 2 + [Status.INVALID] + [Status.OPTIMAL] * 27
    assert (ball.radius[:2] == -inf).all()
    expected = [*map(inscribed_radius, A[3:, :-1], b[3:, :-1], A_eq[3:], b_eq[3:])]
    np.testing.assert_allclose(ball.radius[3:], expected, 1e-9)
    np.testing.assert_allclose(np.einsum("bpd,bd->bp", A_eq, ball.center)[3:], b_eq[3:], atol=1e-13)


@pytest.mark.slow
def test_equalities_that_leave_one_point():
    ball = jg.max_inscribed_ball(BOX, [1] * 4, A_eq=np.eye(2), b_eq=[0.5, 0])
    assert (ball.status, ball.radius, ball.center.tolist()) == (Status.OPTIMAL, 0, [0.5, 0])


def test_one_matrix_with_many_offsets_and_masks():
    b, mask = (
        np.arange(1.0, 4)[:, None, None] * np.ones(4),
        np.array([[1, 1, 1, 1], [1, 1, 0, 0]], bool),
    )
    ball = jg.max_inscribed_ball(BOX, b, mask=mask)
    np.testing.assert_allclose(ball.radius, [[1, inf], [2, inf], [3, inf]])


@pytest.mark.slow
def test_a_vertex_that_every_face_shares():
    """Hundreds of faces meet at the cone's tip, where rounding makes each look violated."""
    A, b = cone(np.random.default_rng(0), 1024, 256, 4, spiky=True)
    ball = jg.max_inscribed_ball(A, b).raise_for_status()
    assert ball.radius == pytest.approx(1, 1e-10) and ball.steps < 4 * len(b)


@pytest.mark.parametrize("shape", [(60, 200, 30), (2, 512, 70)], ids=str)
@pytest.mark.slow
def test_many_nearly_parallel_rows_touch_at_once(shape):
    """Copies of a box's faces, tilted by about 1e-10, give supports with several thin sides."""
    (A, b), rng = batch("duplicates", shape), np.random.default_rng(4)
    A = A + 10 ** rng.uniform(-11, -9, (shape[0], 1, 1)) * rng.normal(size=shape)
    check_proofs(A, b, jg.max_inscribed_ball(A, b).raise_for_status(), 1e-10)


def test_an_offset_near_the_largest_float():
    """Dividing by the row's length brings it back into range, so no step on the way may leave."""
    ball = jg.max_inscribed_ball([[0.9, 0.9], [-0.9, -0.9]], [-1e308, 1.2e308])
    assert ball.ok and ball.radius == pytest.approx(1e307 / np.hypot(0.9, 0.9))


@pytest.mark.slow
def test_the_certificate_checks_the_equalities_itself():
    faces = jax.jit(faces_of)(Polyhedron(BOX, np.ones(4), None, np.array([[1.0, 1]]), np.zeros(1)))
    options = with_defaults(GivenOptions(), "exact", BOX.shape, np.float64)
    proof, steps = jax.jit(exact.search)(faces, options)
    solution = Solution(coordinates(faces.subspace, proof.center), *proof.dual[:2], steps)
    for error, status in ((0, Status.OPTIMAL), (1e-9, Status.INACCURATE)):
        subspace = faces.subspace._replace(origin=faces.subspace.origin + error)
        assert (
            jax.jit(certify)(faces._replace(subspace=subspace), solution, options).status == status
        )
