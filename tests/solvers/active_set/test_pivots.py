"""The parts of the exact methods: their invariants after many pivots, and their working sets."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from experiments import problems
from jaxgeom.solvers.active_set import dual, primal, proximal, tableau
from jaxgeom.solvers.active_set.program import Part
from jaxgeom.solvers.active_set.working_set import most_urgent
from tests import families

DTYPES = pytest.mark.parametrize(
    "dtype", [np.float64, pytest.param(np.float32, marks=pytest.mark.slow)]
)


def check_tableau(t, rows, roundings):
    """The used slots invert the basis, and the free ones are an orthonormal basis of the rest."""
    used, inverse = np.asarray(t.used), np.asarray(t.inverse, float)
    basis = np.where(used[:, None], rows[t.ids], inverse)
    error = roundings * np.finfo(t.inverse.dtype).eps * np.linalg.cond(basis)
    assert error < 0.1
    np.testing.assert_allclose(inverse @ basis.T, np.eye(len(basis)), 0, error)


@DTYPES
def test_the_tableau_after_hundreds_of_pivots(dtype):
    A, b = (x[0] for x in problems.batch(np.random.default_rng(0), "inscribed", [1, 2000, 80]))
    b[:160] += 3
    rows, b = np.c_[A, np.ones(len(A))].astype(dtype), b.astype(dtype)

    @jax.jit
    def both(columns, offsets):
        zero, z = jnp.int32(0), jnp.zeros(len(columns), dtype)
        p = Part(columns, offsets, None, jnp.bool_(False), dtype(1e-30), jnp.int32(10**6))
        term, none = proximal.Term(z, dtype(1e3)), jnp.full(len(z), -1, jnp.int32)
        budget = jnp.int32(1000)
        climbed = primal.climb(p, tableau.empty(z), z, zero, budget, jnp.bool_(True))
        return climbed, proximal.descend(p, none, z, term, jnp.bool_(False), zero)

    for end, least in zip(both(rows.T, b), (100, 200), strict=True):
        assert end.steps >= least
        check_tableau(end.tableau, rows, 16)
        np.testing.assert_allclose(end.tableau.duals, end.tableau.inverse[:, -1], 0, 1e-4)


@pytest.mark.parametrize("reach", [3.0, 1e12], ids=["spare slots", "a full basis"])
def test_dual_pivots_keep_the_lengths_of_their_edges(reach):
    rng = np.random.default_rng(0)
    rows = np.c_[families.unit(rng.normal(size=(300, 8))), np.ones(300)]

    @jax.jit
    def descend(columns, offsets, reach, shifted):
        p, z = Part(columns, offsets, None, jnp.bool_(False), 1e-30, jnp.int32(99)), jnp.zeros(9)
        ids, term = jnp.arange(9, dtype=jnp.int32).at[3:].set(-1), proximal.Term(z + 1, reach)
        return proximal.descend(p, ids, z, term, shifted, jnp.int32(0))

    # A run that only looks for a feasible point nearby does not pay for exact edges.
    assert (descend(rows.T, 1e3 * (np.arange(300) > 2), reach, True).edges == 1).all()
    end = descend(rows.T, rng.uniform(1, 2, 300), reach, False)
    used = np.asarray(end.tableau.used)
    assert end.pivots > end.steps > 5 and used.all() == (reach > 3)
    coordinates = np.linalg.lstsq(rows[end.tableau.ids[used]].T, rows.T)[0]
    np.testing.assert_allclose(end.edges, 1 + (coordinates**2).sum(0), 1e-9)


@pytest.mark.parametrize("size", [128, 129], ids=["row by row", "by QR"])
def test_a_factorisation_leaves_out_gaps_and_dependent_rows(size):
    rows, ids = np.random.default_rng(0).normal(size=(size, size)), np.arange(size, dtype=np.int32)
    rows[100], ids[[3, 50]] = rows[7], -1
    t = jax.jit(tableau.factorise)(rows, ids, 1e-16)
    assert set(ids) - set(t.ids.tolist()) == {100}
    check_tableau(t, rows, 16)


@DTYPES
def test_the_gradients_of_a_full_basis_after_hundreds_of_pivots(dtype):
    rng = np.random.default_rng(0)
    points = (families.unit(rng.normal(size=(2000, 63))) * rng.normal(1, 1e-4, (2000, 1))).astype(
        dtype
    )

    @jax.jit
    def solve(points):
        rows = dual.Rows.of(-points, -(points**2).sum(1) / 2, jnp.arange(2000, dtype=jnp.int32))
        first = dual.single(rows, jnp.int32(0), 64)
        return dual.solve(rows, first, -rows.offsets[0], jnp.int32(10**6), jnp.bool_(False))

    basis, steps = solve(points)
    assert steps > 200 and basis.size > 60
    used = np.asarray(basis.ids) >= 0
    gradients, normals = (np.asarray(x, float)[used] for x in (basis.gradients, basis.normals))
    centred = normals - normals.mean(0)
    error = 16 * np.finfo(dtype).eps * np.linalg.norm(gradients, 2) * np.linalg.norm(centred, 2)
    np.testing.assert_allclose(gradients @ centred.T, np.eye(used.sum()) - 1 / used.sum(), 0, error)


@pytest.mark.parametrize(("drift", "renews"), [(1e-6, False), (1e-2, True)])
def test_only_a_basis_that_has_drifted_is_factorised_afresh(drift, renews):
    rng = np.random.default_rng(0)
    normals = rng.normal(size=(9, 8)).astype("f4")
    true = np.linalg.pinv(normals - normals.mean(0)).T
    held = true * rng.normal(1, drift, true.shape).astype("f4")
    nine, ids = jnp.int32(9), jnp.arange(9, dtype=jnp.int32)
    basis = dual.Basis(normals, held, ids, normals[:, 0], normals[0], nine, nine)
    found = jax.jit(dual.renewed)(basis).gradients
    assert (found != held).any() == renews
    np.testing.assert_allclose(found, true, 0, 1e-4 * np.abs(true).max())


def test_a_working_set_has_every_peak_of_a_grid_and_a_cluster_of_urgent_rows():
    grid = np.arange(4000)
    urgency = np.r_[np.cos(grid * np.pi / 100) * (1 + grid / 1e9), np.full(7, 5.0)]
    chosen = most_urgent(jnp.asarray(urgency), 255, 8).tolist()
    assert {*range(0, 4000, 200), *range(4000, 4007)} <= set(chosen)
