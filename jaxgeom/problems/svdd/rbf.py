"""The RBF kernel on the host, without the two cancellations of its usual form.

A ball depends on distances in feature space alone, so the origin there is moved to the image of a
central point r. With `e(x, y) = expm1(-gamma |x - y|^2)` the kernel is then
`e(x, y) - e(x, r) - e(y, r)`, which keeps its digits where the usual one is nearly 1.
"""

from typing import Any

import numpy as np
from scipy import sparse

from jaxgeom.problems.svdd.on_demand import Block

_SAMPLE = 512
# `|x|^2 + |y|^2 - 2 x.y` serves while gamma times those squares, and so its error in eps, is below:
_EXPANDED = 512
_UNDERFLOW = 40  # from here on, `expm1(-t)` is -1
_PAIRS = 2**17  # entries of differences that are held at once


def central_point(X: Any) -> np.ndarray:
    """Medians, which outliers do not move, and which are zero in a column that mostly is."""
    sample = X[:: 1 + X.shape[0] // _SAMPLE]
    origin, columns = np.zeros(X.shape[1]), np.arange(X.shape[1])
    if sparse.issparse(X):
        columns = np.flatnonzero(2 * np.bincount(sample.indices) >= sample.shape[0])
        sample = sample[:, columns].toarray()
    origin[columns] = np.quantile(sample, 0.5, axis=0, method="lower")
    return origin


def shifted(X: Any, origin: np.ndarray) -> Any:
    if not sparse.issparse(X):
        return X - origin
    return X - sparse.csr_array(np.ones((X.shape[0], 1))) @ sparse.csr_array(origin[None])


def variance(X: Any, weights: np.ndarray) -> float:
    """Of all entries, with the zeros of a sparse matrix. The rows' weights sum to 1."""
    weights = weights / X.shape[1]
    if not sparse.issparse(X):
        return weights @ _squares(X - weights @ X.sum(1))
    X = X + 0 * X  # a sum merges repeated entries
    lengths, mean = np.diff(X.indptr), (weights @ X).sum()
    zeros = weights @ (X.shape[1] - lengths)
    return np.repeat(weights, lengths) @ (X.data - mean) ** 2 + zeros * mean**2


def _squares(X: Any) -> np.ndarray:
    return np.ravel(X.multiply(X).sum(1)) if sparse.issparse(X) else np.einsum("ij,ij->i", X, X)


class Rows:
    """Points, and what the kernel needs of each."""

    def __init__(self, X: Any, origin: np.ndarray, gamma: float) -> None:
        self.given, self.gamma = X, gamma
        with np.errstate(over="ignore"):
            self.local = shifted(X, origin)
            self.squares = gamma * _squares(self.local)
        self.lifts = np.expm1(-self.squares)

    @property
    def diagonal(self) -> np.ndarray:
        return -2 * self.lifts

    def _from_differences(self, other: "Rows", left: np.ndarray, right: np.ndarray) -> np.ndarray:
        pieces = 1 + len(left) * (self.given.size // len(self.squares) + 1) // _PAIRS
        pairs = zip(np.array_split(left, pieces), np.array_split(right, pieces), strict=True)
        differences = (self.given[i] - other.given[j] for i, j in pairs)
        squares = (_squares(d if sparse.issparse(d) else np.asarray(d)) for d in differences)
        return self.gamma * np.concatenate(list(squares))

    def block(self, other: "Rows") -> Block:
        numbers = np.arange(len(self.squares))

        @np.errstate(over="ignore", invalid="ignore")
        def block(rows: Any, columns: np.ndarray) -> np.ndarray:
            own, others = self.squares[rows, None], other.squares[columns]
            powers = self.local[rows] @ other.local[columns].T
            powers = powers.toarray() if sparse.issparse(powers) else np.asarray(powers)
            powers *= 2 * self.gamma
            powers -= own
            powers -= others
            if not own.max() + others.max() <= _EXPANDED:
                magnitudes = own + others
                faint = powers + 2.0**-40 * magnitudes < -_UNDERFLOW
                i, j = np.nonzero(~(faint | (magnitudes <= _EXPANDED)))
                powers[i, j] = -self._from_differences(other, numbers[rows][i], columns[j])
            np.expm1(powers, out=powers)
            powers -= self.lifts[rows, None]
            powers -= other.lifts[columns]
            return powers

        return block
