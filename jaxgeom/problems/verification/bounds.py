"""The bounds of one problem, from any centre and any weights.

Floats with error bounds choose the rows that may be extreme, and enclose dual feasible weights.
Every bound is then computed in integers or fractions, and rounded outward.
"""

import math
import sys
from fractions import Fraction

import numpy as np
import scipy.linalg

_EPS, _LARGEST = sys.float_info.epsilon, sys.float_info.max
_SMALL = 1e-290  # more than any sum can lose by underflow
_BITS = 128  # kept of a square root or a weight
_FEW = 8  # so many weights are made dual feasible sooner without floats
_PRIME = 2**31 - 1
_DOWN, _UP = -1, 1


def _integers(values: np.ndarray) -> tuple[np.ndarray, Fraction]:
    """Python integers and a unit, whose products are exactly these floats."""
    mantissas, exponents = np.frexp(values)
    least = int(exponents.min(initial=0))
    digits = np.ldexp(mantissas, 53).astype(np.int64).astype(object)
    return digits << (exponents - least).astype(object), Fraction(2) ** (least - 53)


def _root(square: Fraction, way: int) -> Fraction:
    """The `r` with `r |r| = square`, rounded that way."""
    if square < 0:
        return -_root(-square, -way)
    whole = square.numerator * square.denominator << 2 * _BITS
    root = math.isqrt(whole)
    return Fraction(root + (way == _UP and root**2 < whole), square.denominator << _BITS)


def _float(value: Fraction, way: int) -> float:
    near = float(value) if abs(value) < _LARGEST else _LARGEST if value > 0 else -_LARGEST
    return math.nextafter(near, way * math.inf) if way * (value - Fraction(near)) > 0 else near


def _may_be_least(values: np.ndarray, magnitudes: np.ndarray, dim: int) -> np.ndarray:
    """Each value has an error of at most `(dim + 4) eps * magnitudes`, or else is not finite."""
    errors = 2 * (dim + 4) * _EPS * magnitudes
    known = np.isfinite(np.abs(values) + errors)
    return ~known | (values - errors <= (values + errors).min(initial=np.inf, where=known))


def enclosing(points: np.ndarray, center: np.ndarray, weights: np.ndarray) -> tuple[float, float]:
    """The weighted variance is at most R^2, which is at most the greatest `|p - center|^2`."""
    lower, upper = 0.0, math.inf if len(points) else 0.0
    if (used := weights > 0).any():
        (p, unit), w = _integers(points[used]), _integers(weights[used])[0]
        total, moment = w.sum(), w @ p
        variance = Fraction(total * (w @ (p * p).sum(1)) - moment @ moment, total**2)
        lower = _float(unit * _root(variance, _DOWN), _DOWN)
    if len(points) and np.isfinite(center).all():
        squares = ((points - center) ** 2).sum(1)
        far = _may_be_least(-squares, squares + _SMALL, len(center))
        p, unit = _integers(np.vstack([center, points[far]]))
        upper = _float(unit * _root(Fraction(((p - p[0]) ** 2).sum(1).max()), _UP), _UP)
    return lower, upper


def _least_distance(A: np.ndarray, b: np.ndarray, center: np.ndarray) -> float:
    """The least `(b - a @ center) / |a|`, rounded down."""
    squares = (A**2).sum(1)
    norms = np.sqrt(np.where((squares > _SMALL) & (squares < np.inf), squares, np.nan))
    magnitudes = (np.abs(b) + np.abs(A) @ np.abs(center) + _SMALL) / norms + _SMALL
    near = _may_be_least((b - A @ center) / norms, magnitudes, len(center))
    rows, (x, unit) = _integers(np.c_[A[near], b[near]])[0], _integers(center)
    slacks = rows[:, -1] * unit.denominator - rows[:, :-1] @ x
    squares = (rows[:, :-1] ** 2).sum(1)
    scale = 1 << 2 * _BITS + squares.max().bit_length()
    least = Fraction((slacks * abs(slacks) * scale // squares).min(), scale)
    return _float(unit * _root(least, _DOWN), _DOWN)


def _feasible_within_errors(a: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """Weights near `y`, and errors within which some with `y @ a = 0` are proved to lie.

    The weights of d rows change by the fractions `f` that solve `M f = y @ a / scales`. If floats
    show that `|I - R M| < 1/2` for a matrix R, then M is regular and `|M^-1| < 2 |R|`.
    """
    (count, dim), terms = a.shape, y[:, None] * a
    if count <= max(dim, _FEW):
        return None
    scales = abs(terms).max(0)
    M = (terms / scales).astype(float).T
    rows = scipy.linalg.qr(M, mode="r", pivoting=True)[1][:dim]
    M, given, y = M[:, rows], y[rows], y.copy()
    R = np.linalg.pinv(M)
    rounding = 2 * (dim + 4) * _EPS * np.abs(R) @ (np.abs(M) + _SMALL)
    if not (np.abs(np.eye(dim) - R @ M) + rounding).sum(1).max() < 1 / 4:
        return None
    for _ in range(3):  # iterative refinement, with exact residuals
        f, unit = _integers(R @ (y @ a / scales).astype(float))
        y[rows] -= given * f // unit.denominator
    most = 2 * Fraction(np.abs(R).sum(1).max()) * max(map(Fraction, abs(y @ a), scales))
    errors = 0 * y
    errors[rows] = [math.ceil(most * weight) for weight in given]
    return y, errors


def _are_independent(a: np.ndarray) -> bool:
    """Rows that are independent modulo a prime are independent. That is far quicker to show."""
    M = (a % _PRIME).astype(np.int64)
    while len(M) and M[0].any():
        column = M[0].argmax()
        M = (M[0, column] * M[1:] - np.outer(M[1:, column], M[0])) % _PRIME
    return not len(M)


def _feasible_exactly(a: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Solves `y @ a = 0` for the weights of the first independent rows, by Bareiss's method."""
    M, last, solved = (a // np.gcd.reduce(a, 0)).T, 1, list[int]()
    for column in range(len(y)):
        row = len(solved)
        if len(found := np.flatnonzero(M[row:, column])):
            M[[row, row + found[0]]] = M[[row + found[0], row]]
            kept, pivot = M[row], M[row, column]
            M = (pivot * M - np.outer(M[:, column], kept)) // last
            M[row], last = kept, pivot
            solved.append(column)
    y = y.copy()
    y[solved] = 0
    changes, y = M[: len(solved)] @ y, y * abs(last)
    y[solved] = -changes if last > 0 else changes
    return y, 0 * y


def _weighted_offset(A: np.ndarray, b: np.ndarray, weights: np.ndarray) -> float:
    """If `y >= 0` and `y @ A = 0`, every ball inside has `r * sum y_i |a_i| <= y @ b`."""
    heaviest = np.argsort(-weights)[: (weights > 0).sum()]
    rows = _integers(np.c_[A[heaviest], b[heaviest]])[0]
    squares = (rows[:, :-1] ** 2).sum(1) << 2 * _BITS
    short = np.frompyfunc(math.isqrt, 1, 1)(squares)
    long = short + (short**2 < squares).astype(object)
    # The given weights are those of unit rows.
    given = _integers(weights[heaviest])[0] * (long.max(initial=0) << _BITS) // long
    used = np.arange(len(rows))
    while len(used):
        a, offsets = rows[used, :-1], rows[used, -1]
        a = a[:, (a != 0).any(0)]
        if len(a) <= a.shape[1] and _are_independent(a):
            break
        y, errors = _feasible_within_errors(a, given[used]) or _feasible_exactly(a, given[used])
        if (y >= errors).all() and (y > errors).any():
            total = y @ offsets + errors @ abs(offsets)
            length = (y - errors) @ short[used] if total > 0 else (y + errors) @ long[used]
            return _float(Fraction(total << _BITS, length), _UP)
        used = used[y > errors]
    return math.inf


def inscribed(
    A: np.ndarray, b: np.ndarray, center: np.ndarray, weights: np.ndarray
) -> tuple[float, float]:
    """The ball at `center` fits, and the weights, once dual feasible, rule out a larger one."""
    faces = (A != 0).any(1)
    if np.where(faces, b == -np.inf, b < 0).any():
        return -math.inf, -math.inf
    if not faces.any():
        return math.inf, math.inf
    A, b = A[faces], b[faces]
    lower = _least_distance(A, b, center) if np.isfinite(center).all() else -math.inf
    return lower, _weighted_offset(A, b, weights[faces])
