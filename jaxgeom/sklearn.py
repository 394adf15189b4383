"""An outlier detector for scikit-learn. It needs the extra `sklearn`."""

import numbers
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from jaxgeom.extras import require
from jaxgeom.inputs.arguments import check_integers
from jaxgeom.inputs.integers import check_points
from jaxgeom.inputs.options import check_number
from jaxgeom.problems.svdd import on_demand, rbf
from jaxgeom.result import Status

require("sklearn", "sklearn", "scikit-learn")

from sklearn.base import BaseEstimator, OutlierMixin  # noqa: E402
from sklearn.exceptions import ConvergenceWarning  # noqa: E402
from sklearn.utils.extmath import row_norms, safe_sparse_dot  # noqa: E402
from sklearn.utils.validation import check_is_fitted, validate_data  # noqa: E402

__all__ = ["SVDD"]

_KERNELS = ("linear", "rbf", "poly", "precomputed")
_DIAGONAL_BLOCK = 64
# A training point on the sphere stays inside, however its distance is rounded.
_MARGIN = 2.0**-40


def _dense(matrix: Any) -> np.ndarray:
    return matrix.toarray() if sparse.issparse(matrix) else np.asarray(matrix, float)


def _counts(sample_weight: Any, rows: int) -> np.ndarray:
    counts = np.asarray(1 if sample_weight is None else sample_weight, float)
    if counts.shape not in ((), (rows,)):
        raise ValueError(f"sample_weight must have shape ({rows},); got {counts.shape}")
    if not ((counts >= 0).all() and 0 < counts.sum() < np.inf):
        raise ValueError("sample_weight must be finite, not negative, and not all zero")
    return np.broadcast_to(counts, rows)


class SVDD(OutlierMixin, BaseEstimator):
    """Support vector data description: a ball in a kernel's feature space, with outliers beyond.

    It follows `OneClassSVM`, and with the RBF kernel has the same coefficients and scores. It never
    holds more than a block of the Gram matrix.

    Args:
      nu: above 0 and at most 1. Fewer than this fraction of the training points lie outside.
      kernel: `"rbf"`, `"linear"`, `"poly"`, `"precomputed"`, or a function that maps two arrays of
        rows to their Gram matrix. It must be positive semidefinite.
      gamma: of `"rbf"` and `"poly"`: a number, `"scale"` or `"auto"`.
      degree: of `"poly"`.
      coef0: of `"poly"`.
      tol: the gap that counts as optimal, relative to the cost.
      max_iter: the limit on steps, or -1 for the solver's own.

    Attributes:
      radius_: of the ball, in feature space.
      gap_: how far the cost can be from the optimum.
      support_: the numbers of the points that have weight.
      support_vectors_: those points; empty for `"precomputed"`.
      dual_coef_: `(1, len(support_))`, their weights times `nu n`, where n sums `sample_weight`.
      offset_: `decision_function` is `score_samples` less this. `intercept_` is its negative.
      n_iter_: the steps taken.
      fit_status_: 0 if the gap was proved to be within `tol`, and otherwise 1.

    Examples:
      >>> detector = SVDD(nu=0.5, kernel="linear").fit([[0], [1], [2], [3]])
      >>> detector.predict([[1], [9]]).tolist(), detector.radius_
      ([1, -1], 1.5)
    """

    def __init__(
        self,
        *,
        nu: float = 0.5,
        kernel: str | Callable[[Any, Any], Any] = "rbf",
        gamma: str | float = "scale",
        degree: int = 3,
        coef0: float = 0.0,
        tol: float = 1e-7,
        max_iter: int = -1,
    ) -> None:
        self.nu, self.kernel, self.gamma, self.degree = nu, kernel, gamma, degree
        self.coef0, self.tol, self.max_iter = coef0, tol, max_iter

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.pairwise = self.kernel == "precomputed"
        tags.input_tags.sparse = not tags.input_tags.pairwise
        return tags

    def _check_parameters(self) -> None:
        if not callable(self.kernel) and self.kernel not in _KERNELS:
            raise ValueError(f"kernel must be a function or one of {_KERNELS}; got {self.kernel!r}")
        if not (isinstance(self.nu, numbers.Real) and 0 < float(self.nu) <= 1):
            raise ValueError(f"nu must be above 0 and at most 1; got {self.nu!r}")
        if isinstance(self.gamma, str) and self.gamma not in ("scale", "auto"):
            raise ValueError(f"gamma must be 'scale', 'auto' or a number; got {self.gamma!r}")
        check_number("gamma", 0 if isinstance(self.gamma, str) else self.gamma, 0)
        check_number("degree", self.degree, 0, integer=True)
        check_number("coef0", self.coef0, -np.inf)
        check_number("tol", self.tol, 0)
        check_number("max_iter", self.max_iter, -1, integer=True)

    def _rows(self, X: Any, reset: bool) -> Any:
        formats = "csr" if self.kernel != "precomputed" else False
        return validate_data(self, X, reset=reset, accept_sparse=formats, dtype=np.float64)

    def _chosen_gamma(self, X: Any, weights: np.ndarray) -> float:
        if self.gamma != "scale":
            return 1 / X.shape[1] if self.gamma == "auto" else float(self.gamma)
        variance = rbf.variance(X, weights)
        return 1 / (X.shape[1] * variance) if variance > 0 else 1.0

    def _prepared(self, X: Any) -> Any:
        """Distances do not depend on the origin, and a distant one would cancel their digits."""
        if self.kernel == "rbf":
            return rbf.Rows(X, self._origin, self._gamma)
        return rbf.shifted(X, self._origin) if self.kernel == "linear" else X

    def _block(self, X: Any, Y: Any) -> on_demand.Block:
        """The kernel between `_prepared` rows."""
        if self.kernel == "rbf":
            return X.block(Y)
        if self.kernel == "precomputed":
            return lambda rows, columns: X[rows][:, Y[columns]]
        if callable(kernel := self.kernel):
            return lambda rows, columns: _dense(kernel(X[rows], Y[columns]))

        def block(rows: Any, columns: np.ndarray) -> np.ndarray:
            products = safe_sparse_dot(X[rows], Y[columns].T, dense_output=True)
            if kernel == "linear":
                return products
            return (self._gamma * products + self.coef0) ** self.degree

        return block

    def _diagonal(self, X: Any) -> np.ndarray:
        if self.kernel == "rbf":
            return X.diagonal
        block, ids = self._block(X, X), np.arange(X.shape[0])
        parts = np.split(ids, ids[_DIAGONAL_BLOCK::_DIAGONAL_BLOCK])
        return np.concatenate([np.diagonal(block(part, part)) for part in parts])

    def fit(self, X: Any, y: None = None, sample_weight: Any = None) -> "SVDD":
        """Finds the ball around `(n, d)` points, or around those of an `(n, n)` Gram matrix.

        A row counts as often as its `sample_weight` says, so one with zero is dropped.
        """
        self._check_parameters()
        given, X = X, self._rows(X, reset=True)
        counts = _counts(sample_weight, X.shape[0])
        if self.kernel in ("rbf", "linear") and not sparse.issparse(X):
            check_integers(check_points, "X", given, X, counts > 0, X.dtype)
        if self.kernel == "precomputed" and X.shape[0] != X.shape[1]:
            raise ValueError(f"a precomputed kernel must be a square matrix; got shape {X.shape}")
        kept = np.flatnonzero(counts)
        X, counts = X if counts.all() else X[kept], counts[kept]
        fractions = counts / counts.sum()
        self._gamma = self._chosen_gamma(X, fractions) if self.kernel in ("rbf", "poly") else 0.0
        dense_linear = self.kernel == "linear" and not sparse.issparse(X)
        self._origin = fractions @ X if dense_linear else rbf.central_point(X)
        if self.kernel == "precomputed":
            block, diagonal = self._block(X, kept), X[np.arange(len(X)), kept]
        else:
            rows = self._prepared(X)
            block, diagonal = self._block(rows, rows), self._diagonal(rows)
        limit = None if self.max_iter == -1 else self.max_iter
        ball, self._center = on_demand.solve(block, diagonal, counts, self.nu, self.tol, limit)
        if ball.status == Status.INVALID:
            raise ValueError("the kernel is not finite, symmetric and positive semidefinite on X")
        if not ball.ok:
            exhausted = ball.status == Status.MAX_STEPS
            advice = "raise max_iter or tol" if exhausted else "rounding is too large, so scale X"
            message = f"the gap is {ball.gap:.1e} at a cost of {ball.cost:.1e}; {advice}"
            warnings.warn(message, ConvergenceWarning, stacklevel=2)

        self._scale, support = self.nu * counts.sum(), np.flatnonzero(ball.weights)
        self.support_ = kept[support].astype(np.int32)
        self.support_vectors_ = np.empty((0, 0)) if self.kernel == "precomputed" else X[support]
        self.n_support_ = np.array([len(self.support_)], np.int32)
        self.dual_coef_ = self._scale * np.asarray(ball.weights)[None, support]
        self.radius_, self.gap_ = float(ball.radius), float(ball.gap)
        self.n_iter_, self.fit_status_ = int(ball.steps), int(not ball.ok)
        self._typical = float(ball.weights @ diagonal)
        self._constant = bool(np.ptp(diagonal) <= 1e-6 * np.abs(diagonal).max())
        self._limit = self.radius_**2 + _MARGIN * (self.radius_**2 + abs(self._typical))
        # With the usual kernel's k(x, x), the scores are those of OneClassSVM if all are equal.
        usual = 1.0 if self.kernel == "rbf" else self._typical
        if self.kernel == "linear" and not dense_linear:
            usual = ball.weights @ row_norms(X, squared=True)
        variance = self._typical - self._center
        self.offset_ = np.array([self._scale * (2 * usual - variance - self._limit) / 2])
        self.intercept_ = -self.offset_
        return self

    def score_samples(self, X: Any, diagonal: Any = None) -> np.ndarray:
        """Larger for a more typical row.

        For `"precomputed"`, `X` is the kernel between the new points and the training points, and
        `diagonal` is `k(x, x)` for each new one. That may be left out if it was constant in `fit`.
        """
        return self.decision_function(X, diagonal) + self.offset_

    def decision_function(self, X: Any, diagonal: Any = None) -> np.ndarray:
        """`nu n / 2` times the squared radius less the squared distance, so negative outside."""
        check_is_fitted(self)
        X = self._rows(X, reset=False)
        rows = self._prepared(X)
        if self.kernel != "precomputed":
            support, diagonal = self._prepared(self.support_vectors_), self._diagonal(rows)
        elif diagonal is None and not self._constant:
            raise ValueError("k(x, x) varies under this kernel, so pass it as diagonal=")
        else:
            support, diagonal = self.support_, self._typical if diagonal is None else diagonal
        ids, block = np.arange(len(self.support_)), self._block(rows, support)
        scores = on_demand.product(block, X.shape[0], ids, self.dual_coef_[0])
        return scores + self._scale * (self._limit - self._center - np.asarray(diagonal)) / 2

    def predict(self, X: Any, diagonal: Any = None) -> np.ndarray:
        """1 for a row inside the ball, and -1 for an outlier."""
        return np.where(self.decision_function(X, diagonal) >= 0, 1, -1)

    def fit_predict(self, X: Any, y: None = None, sample_weight: Any = None) -> np.ndarray:
        self.fit(X, sample_weight=sample_weight)
        return self.predict(X, np.diagonal(X) if self.kernel == "precomputed" else None)
