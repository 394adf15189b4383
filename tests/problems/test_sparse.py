import jax
import numpy as np
import pytest
import scipy.sparse
from jax.experimental import sparse

import jaxgeom as jg
from tests.references import check_enclosing, check_inscribed, inscribed_radius

RNG = np.random.default_rng(0)
ROWS = scipy.sparse.random_array((60, 4), density=0.6, rng=RNG, data_sampler=RNG.standard_normal)
A = scipy.sparse.vstack([ROWS, scipy.sparse.eye(4), -scipy.sparse.eye(4)]).tocsr()
A = A[np.diff(A.indptr) > 0]
B = RNG.uniform(1, 2, A.shape[0])


@pytest.mark.parametrize(("method", "rtol"), [("auto", 1e-10), ("accelerated", 1e-3)])
@pytest.mark.slow
def test_scipy_matrices_with_duplicate_entries(method, rtol):
    entries = A.tocoo()
    doubled = scipy.sparse.coo_array(
        (np.tile(entries.data / 2, 2), tuple(np.tile(entries.coords, 2)))
    )
    check_enclosing(
        A.toarray(), jg.min_enclosing_ball(doubled, method=method).raise_for_status(), rtol, 200
    )
    check_inscribed(
        A.toarray(), B, jg.max_inscribed_ball(doubled, B, method=method).raise_for_status(), rtol
    )


@pytest.mark.parametrize(("method", "tolerance"), [("exact", 1e-10), ("accelerated", 0.02)])
@pytest.mark.slow
def test_bcoo_has_the_dense_gradients(method, tolerance):
    matrix = sparse.BCOO.from_scipy_sparse(A)

    def loss(values, dense, **options):
        rows = sparse.BCOO((values, matrix.indices), shape=A.shape)
        rows = rows.todense() if dense else rows
        balls = jg.min_enclosing_ball(rows, **options), jg.max_inscribed_ball(rows, B, **options)
        return sum(ball.radius + ball.center.sum() for ball in balls)

    ours = jax.jit(jax.grad(lambda values: loss(values, False, method=method, rtol=1e-7)))(
        matrix.data
    )
    np.testing.assert_allclose(
        ours, jax.jit(jax.grad(lambda values: loss(values, True)))(matrix.data), atol=tolerance
    )


@pytest.mark.slow
def test_one_sparse_matrix_with_many_offsets():
    radii = jg.max_inscribed_ball(A, np.outer([1, 2], B)).raise_for_status().radius
    np.testing.assert_allclose(radii / [1, 2], inscribed_radius(A.toarray(), B), 1e-9)


def test_a_matrix_too_large_to_be_dense():
    size = 200_000  # 320 GB
    ball = jg.min_enclosing_ball(
        scipy.sparse.diags_array(np.r_[3.0, np.ones(size - 1)])
    ).raise_for_status()
    # By symmetry the centre is (t, 0, ...) but for 1 / size, where (3 - t)^2 = t^2 + 1.
    assert ball.radius == pytest.approx(5 / 3, rel=1.1e-3)


def test_cancellation_is_not_hidden():
    points = RNG.normal(size=A.shape) + 1e7
    ball = jg.min_enclosing_ball(scipy.sparse.csr_array(points))
    assert not ball.ok and ball.bound <= jg.min_enclosing_ball(points).radius <= ball.radius
