"""An outlier detector for scikit-learn. It needs the extra `sklearn`."""

import numbers
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from jaxgeom.extras import require
from jaxgeom.inputs.options import check_number
from jaxgeom.result import Status
from jaxgeom.soft_margin import on_demand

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
      max_iter: the cap on steps, or -1 for the solver's own.

    Attributes:
      radius_: of the ball, in feature space.
      gap_: how far the cost can be from the optimum.
      support_: the numbers of the points that have weight.
      support_vectors_: those points; empty for `"precomputed"`.
      dual_coef_: `(1, len(support_))`, their weights times `nu n`.
      offset_: `decision_function` is `score_samples` less this. `intercept_` is its negative.
      n_iter_: the steps taken.
      fit_status_: 0 if the gap was proved to be within `tol`, and otherwise 1.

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

    def _chosen_gamma(self, X: Any) -> float:
        if self.gamma != "scale":
            return 1 / X.shape[1] if self.gamma == "auto" else float(self.gamma)
        variance = X.multiply(X).mean() - X.mean() ** 2 if sparse.issparse(X) else X.var()
        return 1 / (X.shape[1] * variance) if variance > 0 else 1.0

    def _shifted(self, X: Any) -> Any:
        """Distances do not depend on the origin, and a distant one would cancel their digits."""
        return X if self._origin is None else _dense(X) - self._origin

    def _block(self, X: Any, Y: Any) -> on_demand.Block:
        """The kernel between the rows of two shifted arrays."""
        if self.kernel == "precomputed":
            return lambda rows, columns: X[rows][:, Y[columns]]
        if callable(kernel := self.kernel):
            return lambda rows, columns: _dense(kernel(X[rows], Y[columns]))
        halves = [row_norms(side, squared=True) / 2 for side in (X, Y)]

        def block(rows: Any, columns: np.ndarray) -> np.ndarray:
            products = safe_sparse_dot(X[rows], Y[columns].T, dense_output=True)
            if kernel == "rbf":
                products -= halves[0][rows, None]
                products -= halves[1][columns]
                products *= 2 * self._gamma
                return np.exp(products, out=products)
            return (
                (self._gamma * products + self.coef0) ** self.degree
                if kernel == "poly"
                else products
            )

        return block

    def _diagonal(self, X: Any) -> np.ndarray:
        if self.kernel == "rbf":
            return np.ones(X.shape[0])
        block, ids = self._block(X, self._columns(X)), np.arange(X.shape[0])
        parts = np.split(ids, ids[_DIAGONAL_BLOCK::_DIAGONAL_BLOCK])
        return np.concatenate([np.diagonal(block(part, part)) for part in parts])

    def _columns(self, X: Any) -> Any:
        return np.arange(len(X)) if self.kernel == "precomputed" else X

    def fit(self, X: Any, y: None = None) -> "SVDD":
        """Finds the ball around `(n, d)` points, or around those of an `(n, n)` Gram matrix."""
        self._check_parameters()
        X = self._rows(X, reset=True)
        if self.kernel == "precomputed" and X.shape[0] != X.shape[1]:
            raise ValueError(f"a precomputed kernel must be a square matrix; got shape {X.shape}")
        self._gamma = self._chosen_gamma(X) if self.kernel in ("rbf", "poly") else 0.0
        shifts = self.kernel in ("rbf", "linear") and not sparse.issparse(X)
        self._origin = X.mean(0) if shifts else None
        rows = self._shifted(X)
        diagonal, cap = self._diagonal(rows), None if self.max_iter == -1 else self.max_iter
        block = self._block(rows, self._columns(rows))
        ball, center = on_demand.solve(block, diagonal, self.nu, self.tol, cap)
        if ball.status == Status.INVALID:
            raise ValueError("the kernel is not finite, symmetric and positive semidefinite on X")
        if not ball.ok:
            message = f"the gap is {ball.gap / ball.cost:.1e} of the cost; raise max_iter or tol"
            warnings.warn(message, ConvergenceWarning, stacklevel=2)

        self._scale = self.nu * X.shape[0]
        self.support_ = np.flatnonzero(ball.weights).astype(np.int32)
        self.support_vectors_ = (
            np.empty((0, 0)) if self.kernel == "precomputed" else X[self.support_]
        )
        self.n_support_ = np.array([len(self.support_)], np.int32)
        self.dual_coef_ = self._scale * np.asarray(ball.weights)[None, self.support_]
        self.radius_, self.gap_ = float(ball.radius), float(ball.gap)
        self.n_iter_, self.fit_status_ = int(ball.steps), int(not ball.ok)
        # With this typical k(x, x), the scores are those of OneClassSVM if all are equal.
        self._typical, size = float(ball.weights @ diagonal), np.abs(diagonal).max()
        self._constant = bool(np.ptp(diagonal) <= 1e-6 * size)
        squared_radius = self.radius_**2 + _MARGIN * size
        self.offset_ = np.array([self._scale * (self._typical + center - squared_radius) / 2])
        self.intercept_ = -self.offset_
        return self

    def score_samples(self, X: Any, diagonal: Any = None) -> np.ndarray:
        """Larger for a more typical row.

        For `"precomputed"`, `X` is the kernel between the new points and the training points, and
        `diagonal` is `k(x, x)` for each new one. That may be left out if it was constant in `fit`.
        """
        check_is_fitted(self)
        X = self._shifted(self._rows(X, reset=False))
        if self.kernel != "precomputed":
            support, diagonal = self._shifted(self.support_vectors_), self._diagonal(X)
        elif diagonal is None and not self._constant:
            raise ValueError("k(x, x) varies under this kernel, so pass it as diagonal=")
        else:
            support, diagonal = self.support_, self._typical if diagonal is None else diagonal
        ids, block = np.arange(len(self.support_)), self._block(X, support)
        heights = on_demand.product(block, X.shape[0], ids, self.dual_coef_[0])
        return heights - self._scale * (np.asarray(diagonal) - self._typical) / 2

    def decision_function(self, X: Any, diagonal: Any = None) -> np.ndarray:
        """`nu n / 2` times the squared radius less the squared distance, so negative outside."""
        return self.score_samples(X, diagonal) - self.offset_

    def predict(self, X: Any, diagonal: Any = None) -> np.ndarray:
        """1 for a row inside the ball, and -1 for an outlier."""
        return np.where(self.decision_function(X, diagonal) >= 0, 1, -1)

    def fit_predict(self, X: Any, y: None = None) -> np.ndarray:
        self.fit(X)
        return self.predict(X, np.diagonal(X) if self.kernel == "precomputed" else None)
