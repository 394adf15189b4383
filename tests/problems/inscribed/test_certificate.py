"""The certificate, given answers that no solver has made."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxgeom as jg
from jaxgeom import Status
from jaxgeom.inputs.options import GivenOptions, with_defaults
from jaxgeom.problems.inscribed import bound, certify
from jaxgeom.problems.inscribed.certify import prove
from jaxgeom.problems.polyhedra.normalise import Polyhedron, faces_of
from jaxgeom.solvers.verdict import Solution
from tests.references import exact_inscribed

STRIPS = [[0, 1], [0, -1], [1, 0], [-1, 0]]
# Two faces that meet far off, in a variable of large unit, and limits on that variable.
WEDGE = [[1, 1e-20], [-1, -1.00000000001e-20], [0, 1], [0, -1]]
BLURRED = [[0.1], [-0.3]], [1e14 + 0.25, -3e14 + 0.5]


def passes(*_):
    return jnp.bool_(True)


# By the clause that alone rejects it: `A`, `b`, and a centre. The first two rows share the weight.
WRONG = {
    "reaches": (STRIPS, [1, 1, 2, 2], [0, 1e-9]),
    "flat": (*BLURRED, [1e15]),
    "inside": (STRIPS, [1e9, -1e9, 1, 0], [-1e-6, 1e9]),
    "resolved": (*BLURRED, [1e15]),
    "closed": (STRIPS, [1e4 + 1, 1 - 1e4, 1e9 + 1, 1 - 1e9], [1e9 + 1e-6, 1e4]),
    "significant": (STRIPS, [1e13 + 1, 1 - 1e13, 2, 2], [0, 1e13 + 0.03]),
    "anchored": ([[1, -1], [-1, 1]], [1.5, 1.5], [4e7, 4e7 + 1.5e-7]),
    "top": (WEDGE, [0, 1e-11, 0, 2e20], [1, -1e20]),
    "feasible_in_norm": ([[1, 1], [-1, -1 + 1e-11]], [1, 1], [0, 0]),
    "infeasible_part": ([[1, 1e-20], [-1, 0]], [1, 1], [0, 0]),
    "sliver_error": ([[1, 1], [-1, -1 + 2.0**-50], [1, 1]], [1, 1, 1e20], [0, 0]),
}
WAIVED = {
    "top": (certify.Figures, property(lambda figures: figures.mean_slack)),
    "feasible_in_norm": (bound, passes),
    "infeasible_part": (bound, lambda residual, *_: 0 * residual),
    "sliver_error": (certify, lambda *_: jnp.float64(0)),
}


def proof_of(A, b, center):
    A, b, center = (np.array(x, float) for x in (A, b, center))
    answer = Solution(center, np.arange(2, dtype=np.int32), np.full(2, 0.5), np.int32(0))
    options = with_defaults(GivenOptions(), "exact", A.shape, A.dtype)
    return jax.jit(lambda A, b, x: prove(faces_of(Polyhedron(A, b, None, None, None)), x, options))(
        A, b, answer
    )


@pytest.mark.parametrize("clause", WRONG)
def test_a_wrong_answer_that_one_clause_alone_rejects(clause, monkeypatch):
    A, b, center = WRONG[clause]
    proof = proof_of(A, b, center)
    assert not proof.optimal and not proof.empty and not proof.unbounded
    assert not np.isclose(proof.radius, exact_inscribed(A, b)[0], 1e-10, 0)
    home, waived = WAIVED.get(clause, (certify, passes))
    monkeypatch.setattr(home, clause, waived)
    assert proof_of(A, b, center).optimal


@pytest.mark.parametrize(
    ("A", "b", "center"),
    [
        pytest.param([[0.1], [-0.7]], [11 * 0.1, -11 * 0.7], [11], id="rounding"),
        pytest.param(WEDGE[:2], [0, -5e-12], [-1, 1e20], id="the centre is inside"),
        pytest.param(WEDGE, [0, -5e-12, 2e20, 2e20], [1, -1e20], id="imbalance"),
    ],
)
def test_a_negative_bound_that_does_not_prove_emptiness(A, b, center):
    proof = proof_of(A, b, center)
    assert proof.bound < 0 < exact_inscribed(A, b)[0] and not proof.empty


@pytest.mark.parametrize(
    ("b", "center", "unbounded"),
    [([1, 1], [-1, -1], True), ([1, 1], [-1, 0], False), ([-2, 1], [-1, -1], False)],
)
def test_a_ray_is_inside_and_leaves_every_face(b, center, unbounded):
    assert proof_of(np.eye(2), b, center).unbounded == unbounded


@pytest.mark.slow
def test_slivers_in_float32_are_not_proved_wrong():
    """The states that reach a polytope after many steps, where one mode has shrunk the rest away.

    One row has cancelled to rounding, and so lies far off.
    """
    rng = np.random.default_rng(1)
    modes, faces = rng.normal(size=(200, 4, 4)), rng.normal(size=(200, 24, 4))
    growth = np.c_[10 ** rng.uniform(5, 12, 200), rng.uniform(0.5, 2, (200, 3))]
    b = rng.uniform(0.3, 1.5, (200, 24)) + (faces * rng.normal(size=(200, 1, 4))).sum(2)
    faces[:, 0], b[:, 0] = 1e-15 * faces[:, 0], 1
    A = (faces @ (modes * growth[:, None]) @ np.linalg.inv(modes)).astype("f4")
    b = b.astype("f4")
    fits = jg.verify(jg.max_inscribed_ball(A.astype(float), b.astype(float)), A, b).lower
    ball = jg.max_inscribed_ball(A, b)
    assert (fits > 0).sum() > 50 and not (fits[ball.status == Status.EMPTY] > 0).any()
    assert (fits <= 1.1 * ball.bound)[ball.ok & (ball.radius > 0)].all()


@pytest.mark.parametrize(
    ("A", "b"),
    [
        ([[1, 2], [-3, -6], [5, 10]], [1, -4, 7]),
        ([[1, 2], [-1, -2], [2, 4]], [1, -2, 1e30]),
        ([[1, 2], [-3, -6], [1, -1]], [1, -4, 1e30]),
    ],
)
def test_contradictory_parallel_faces_stay_empty(A, b):
    assert jg.max_inscribed_ball(A, np.array(b, float)).status == Status.EMPTY


@pytest.mark.parametrize(
    ("last_row", "limit", "expected"),
    [([0, -1], 1e3, 1), ([0, -1], 1e20, 1.5), ([0, 1], 1e3, np.inf), ([1e-9, -1], 1e3, np.inf)],
)
@pytest.mark.slow
def test_a_limit_on_one_variable_absorbs_its_imbalance(last_row, limit, expected):
    """A strip that widens by 1e-20 for each unit of `-y`, as far as the last row lets it."""
    A, b = jnp.array([[1, 1e-20], [-1, 0], last_row]), jnp.array([1, 1, limit])
    answer = Solution(jnp.zeros(2), jnp.arange(2, dtype=jnp.int32), jnp.full(2, 0.5), jnp.int32(0))
    options = with_defaults(GivenOptions(), "exact", A.shape, A.dtype)
    proof = prove(faces_of(Polyhedron(A, b, None, None, None)), answer, options)
    assert proof.bound == pytest.approx(expected, 1e-15) and proof.optimal == (expected == 1)


def test_weights_are_not_kept_because_their_imbalance_lowers_the_bound():
    """The strip `|x - 1e6| <= 1`. Weights feasible within `rtol` take 2e-5 off its bound."""
    A, b = jnp.array([[1.0], [-1]]), jnp.array([1e6 + 1, 1 - 1e6])
    faces, ids = faces_of(Polyhedron(A, b, None, None, None)), jnp.arange(2, dtype=jnp.int32)
    options = with_defaults(GivenOptions(), "exact", A.shape, A.dtype)
    answer = Solution(jnp.array([1e6]), ids, jnp.full(2, 0.5), jnp.int32(0))
    good = prove(faces, answer, options).dual
    low = good._replace(residual=jnp.array([-2e-11]), bound=good.bound - 2e-5)
    assert prove(faces, answer, options, earlier=low).bound == 1
    assert prove(faces, answer._replace(weights=jnp.array([1.0, 0])), options, good).bound == 1
