import pickle
import tracemalloc

import numpy as np
import pytest
import scipy.sparse
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics.pairwise import polynomial_kernel
from sklearn.model_selection import GridSearchCV, StratifiedKFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import OneClassSVM
from sklearn.utils.estimator_checks import check_estimator

import jaxgeom as jg
from jaxgeom.sklearn import SVDD

RNG = np.random.default_rng(0)
TRAIN, TEST = RNG.normal(size=(200, 3)), 2 * RNG.normal(size=(40, 3))


def test_rbf_scores_are_those_of_one_class_svm():
    ours, theirs = SVDD(nu=0.1).fit(TRAIN), OneClassSVM(nu=0.1, tol=1e-8).fit(TRAIN)
    ours = pickle.loads(pickle.dumps(ours))
    for method in "score_samples", "decision_function", "predict":
        np.testing.assert_allclose(
            getattr(ours, method)(TEST), getattr(theirs, method)(TEST), atol=1e-5
        )
    assert 0 <= ours.gap_ < 1e-7 and 0 < (ours.predict(TRAIN) < 0).sum() < 20


def test_every_way_to_give_a_kernel_agrees():
    def kernel(X, Y):
        return polynomial_kernel(X, Y, 2, 0.5, 1)

    named = SVDD(nu=0.2, kernel="poly", degree=2, gamma=0.5, coef0=1)
    expected = named.fit(TRAIN).decision_function(TEST)
    stored = SVDD(nu=0.2, kernel="precomputed").fit(kernel(TRAIN, TRAIN))
    for found in (
        named.fit(scipy.sparse.csr_array(TRAIN)).decision_function(TEST),
        SVDD(nu=0.2, kernel=kernel).fit(TRAIN).decision_function(TEST),
        stored.decision_function(kernel(TEST, TRAIN), np.diag(kernel(TEST, TEST))),
    ):
        np.testing.assert_allclose(found, expected, atol=1e-6)
    with pytest.raises(ValueError, match="diagonal="):
        stored.predict(kernel(TEST, TRAIN))
    linear, ball = SVDD(nu=0.2, kernel="linear").fit(TRAIN + 1e7), jg.svdd(TRAIN, 0.2)
    assert linear.radius_ == pytest.approx(ball.radius, 1e-7)
    assert (
        (linear.predict(TEST + 1e7) > 0)
        == (np.linalg.norm(TEST - ball.center, axis=1) < ball.radius)
    ).all()


def test_trouble_is_reported():
    with pytest.warns(ConvergenceWarning):
        assert SVDD(max_iter=1).fit(TRAIN).fit_status_ == 1
    with pytest.raises(ValueError, match="positive semidefinite"):
        SVDD(kernel=lambda X, Y: -X @ Y.T).fit(TRAIN)
    with pytest.raises(ValueError, match="kernel must be"):
        SVDD(kernel="sigmoid").fit(TRAIN)


@pytest.mark.slow
def test_scikit_learns_checks_and_a_grid_search():
    check_estimator(SVDD(), on_skip=None)
    pipeline, grid = make_pipeline(StandardScaler(), SVDD(nu=0.3)), {"svdd__gamma": [1e4, 0.1]}
    search = GridSearchCV(pipeline, grid, scoring="roc_auc", cv=StratifiedKFold(2))
    search.fit(np.r_[TRAIN, 4 * TEST[:20]], np.r_[np.ones(200), -np.ones(20)])
    assert search.best_params_ == {"svdd__gamma": 0.1} and search.best_score_ > 0.95


@pytest.mark.slow
def test_the_gram_matrix_is_never_formed():
    points = RNG.normal(size=(6000, 3))
    SVDD(nu=0.05).fit(points)
    tracemalloc.start()
    detector = SVDD(nu=0.05).fit(points)
    peak, _ = tracemalloc.get_traced_memory()[1], tracemalloc.stop()
    assert detector.fit_status_ == 0 and peak < 8 * len(points) ** 2 / 20


def rbf_gram(X, gamma):
    """From differences, and less its constant, in extended precision."""
    return np.expm1(-gamma * ((X[:, None] - X[None]).astype(np.longdouble) ** 2).sum(-1))


TIMES = 1.7e9 + np.sort(RNG.uniform(0, 3e7, (200, 1)), 0)
TABLES = {
    "timestamps in bursts": (np.c_[TRAIN, TIMES[::20].repeat(20, 0) + TRAIN[:, :1]], 0.5),
    "a far row": (np.r_[TRAIN, [[1e9, 0, 0], [1e9, 1, 0], [0, -1e200, 0]]], 1.0),
    "a constant column": (np.c_[TRAIN, np.full(200, 1e7)], "scale"),
    "a nearly constant kernel": (TRAIN, 1e-20),
}


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize("name", TABLES)
def test_the_rbf_kernel_keeps_its_digits(name, form):
    X, gamma = TABLES[name]
    detector = SVDD(nu=0.1, gamma=gamma).fit(form(X))
    gram = rbf_gram(X, 1 / X.shape[1] / X.var() if gamma == "scale" else gamma)
    weights, scale = np.zeros(len(X)), 0.1 * len(X)
    weights[detector.support_] = detector.dual_coef_[0] / scale
    distances, squared = weights @ gram @ weights - 2 * gram @ weights, detector.radius_**2
    cost = squared + np.maximum(distances - squared, 0).sum() / scale
    assert detector.fit_status_ == 0 and 0 <= cost / (weights @ distances) - 1 + 1e-14 < 2e-7
    found = detector.decision_function(form(X))
    np.testing.assert_allclose(found, scale * (squared - distances) / 2, 0, 1e-9 * squared)
    assert (found < 0).sum() < scale <= len(detector.support_)


@pytest.mark.parametrize("kernel", ["rbf", "linear", "poly", lambda X, Y: X @ Y.T])
def test_identical_rows_have_radius_zero_at_once(kernel):
    X = np.tile(TRAIN[:1] * 1e3, (70, 1))
    detector = SVDD(nu=0.1, kernel=kernel).fit(X)
    assert (detector.radius_, detector.gap_, detector.n_iter_, detector.fit_status_) == (0, 0, 0, 0)
    assert (detector.predict(X) == 1).all() and detector.predict(X[:1] + 1) == -1


def test_a_kernel_that_has_lost_its_digits_proves_nothing():
    with pytest.warns(ConvergenceWarning, match="rounding"):
        assert SVDD(nu=0.1, kernel=lambda X, Y: X @ Y.T).fit(TRAIN + 2e7).fit_status_ == 1


def test_sample_weights_are_those_of_one_class_svm_and_zero_drops_a_row():
    weights = np.random.default_rng(1).uniform(0.1, 5, 200) * (np.arange(200) % 7 > 0)
    X, kept = np.where(weights[:, None] > 0, TRAIN, 1e9), np.flatnonzero(weights)
    theirs = OneClassSVM(nu=0.2, gamma=0.3, tol=1e-9).fit(X[kept], sample_weight=weights[kept])
    ours = SVDD(nu=0.2, gamma=0.3).fit(X, sample_weight=weights)
    assert (ours.support_ == kept[theirs.support_]).all()
    for method in "score_samples", "decision_function":
        np.testing.assert_allclose(*(getattr(m, method)(TEST) for m in (ours, theirs)), atol=1e-4)
    stored = SVDD(nu=0.2, kernel="precomputed")
    stored.fit(1 + rbf_gram(TRAIN, 0.3).astype(float), sample_weight=weights)
    np.testing.assert_allclose(stored.dual_coef_, ours.dual_coef_, atol=1e-6)
    assert (stored.support_ == ours.support_).all()
    for bad in -weights, 0 * weights, weights[1:], np.nan * weights:
        with pytest.raises(ValueError, match="sample_weight"):
            ours.fit(X, sample_weight=bad)
