"""Answers from independent solvers, and certificates checked again in extended precision."""

import math
from fractions import Fraction

import clarabel
import numpy as np
import scipy.linalg
import scipy.optimize
import scipy.sparse

import jaxgeom as jg


def inscribed_radius(A, b, A_eq=None, b_eq=None):
    """By HiGHS; inf if unbounded."""
    A, b = np.asarray(A, float), np.asarray(b, float)
    if A_eq is not None:
        b = b - A @ np.linalg.lstsq(A_eq, b_eq, rcond=None)[0]
        A = A @ scipy.linalg.null_space(A_eq)
    norms = np.linalg.norm(A, axis=1)
    # HiGHS can take minutes over directions that only rounding limits, as along a rotated slab.
    span = scipy.linalg.orth(A.T / norms[None])
    A = A @ span if span.shape[1] < A.shape[1] else A
    rows = np.c_[A / norms[:, None], np.ones(len(A))]
    cost = np.r_[np.zeros(A.shape[1]), -1]
    tight = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
    for presolve in (True, False):
        options = tight | {"presolve": presolve}
        result = scipy.optimize.linprog(cost, rows, b / norms, bounds=(None, None), options=options)
        if result.status in (0, 3):
            return np.inf if result.status == 3 else -result.fun
    raise RuntimeError(result.message)


def enclosing_radius(points, radii=None):
    """By Clarabel on the cone program, to about 1e-8."""
    points = np.asarray(points, float)
    n, d = points.shape
    radii = np.zeros(n) if radii is None else np.asarray(radii, float)
    points = points - points[0]
    scale = max(np.abs(points).max(), radii.max()) or 1.0
    A = scipy.sparse.vstack([-scipy.sparse.eye(d + 1)] * n).tocsc()
    b = -np.c_[radii, points].ravel() / scale
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-11
    zero, cones = scipy.sparse.csc_matrix((d + 1, d + 1)), [clarabel.SecondOrderConeT(d + 1)] * n
    return (
        clarabel.DefaultSolver(zero, np.eye(d + 1)[0], A, b, cones, settings).solve().x[0] * scale
    )


def check_enclosing(points, ball, rtol, ulps=16):
    """The radius is true, and the weights prove it to `rtol` and rounding."""
    eps = np.finfo(np.asarray(ball.radius).dtype).eps
    center, w = (np.asarray(x, np.longdouble) for x in (ball.center, ball.weights))
    assert w.min() >= 0 and abs(w.sum() - 1) < 100 * eps
    bound, radius = jg.verify(ball, points)
    assert abs(radius - float(ball.radius)) <= ulps * eps * radius
    assert abs(bound - float(ball.bound)) <= 4 * ulps * eps * radius
    assert radius - bound <= (rtol + 32 * eps) * radius + eps * np.sqrt(center @ center)


def check_inscribed(A, b, ball, rtol):
    eps = np.finfo(np.asarray(ball.radius).dtype).eps
    A, b, center, y = (np.asarray(x, np.longdouble) for x in (A, b, ball.center, ball.weights))
    norms, radius = np.sqrt((A**2).sum(1)), jg.verify(ball, A, b).lower
    A, b = A / norms[:, None], b / norms
    floor = 40 * eps * (np.sqrt(center @ center) + y @ np.abs(b))
    assert y.min() >= 0 and abs(y.sum() - 1) < 100 * eps
    assert np.sqrt(((y @ A) ** 2).sum()) <= 20 * eps
    assert abs(radius - float(ball.radius)) <= floor + 1e-300
    assert abs(y @ b - float(ball.bound)) <= floor + 1e-300
    assert y @ b - radius <= rtol * abs(radius) + floor + 1e-300


def each(balls):
    """The balls of a batch, one by one."""
    return [type(balls)(*fields) for fields in zip(*balls, strict=True)]


def _dot(left, right):
    return sum(a * b for a, b in zip(left, right, strict=True))


def rational(array):
    return [rational(part) if np.ndim(part) else Fraction(float(part)) for part in array]


def _exact_optimum(columns, costs, target):
    """The least `costs @ y` with `y >= 0` and `y @ columns = target >= 0`, by Bland's rule.

    Returns inf if there is no such `y`, and -inf if there is no least.
    """
    count, basis = len(columns), [len(columns) + i for i in range(len(target))]
    table = [[*(column[i] for column in columns), Fraction(t)] for i, t in enumerate(target)]
    table += [[*costs, 0], [-sum(entries) for entries in zip(*table, strict=True)]]

    def pivot(i, j):
        table[i] = [entry / table[i][j] for entry in table[i]]
        for k, row in enumerate(table):
            if k != i and row[j]:
                table[k] = [a - row[j] * b for a, b in zip(row, table[i], strict=True)]
        basis[i] = j

    def minimise():
        while (j := next((j for j in range(count) if table[-1][j] < 0), None)) is not None:
            rows = [i for i in range(len(basis)) if table[i][j] > 0]
            if not rows:
                return -np.inf
            pivot(min(rows, key=lambda i: (table[i][-1] / table[i][j], basis[i])), j)
        return -table.pop()[-1]

    if minimise() > 0:
        return np.inf
    for i in range(len(basis)):
        if basis[i] >= count and any(table[i]):
            pivot(i, next(j for j in range(count) if table[i][j]))
    return minimise()


def _exact_program(rows, equalities, lengths):
    """The largest r with `a @ x + length * r <= b`, by its dual. A row is `[*a, b]`."""
    signed = [*rows, *equalities, *([-entry for entry in row] for row in equalities)]
    lengths = [*lengths, *[Fraction(0)] * (2 * len(equalities))]
    columns = [[*row[:-1], length] for row, length in zip(signed, lengths, strict=True)]
    return _exact_optimum(columns, [row[-1] for row in signed], [0] * (len(signed[0]) - 1) + [1])


def across(vector, orthogonal):
    for other in orthogonal:
        share = _dot(vector, other) / _dot(other, other)
        vector = [a - share * b for a, b in zip(vector, other, strict=True)]
    return vector


def exact_inscribed(A, b, A_eq=(), b_eq=(), relative=False):
    """The radius, the tight rows and the dimension, in rational arithmetic.

    Only the lengths of the rows are rounded, to float64. The last two need `relative`.
    """
    rows = rational([[*a, offset] for a, offset in zip(A, b, strict=True)])
    equalities = rational([[*a, offset] for a, offset in zip(A_eq, b_eq, strict=True)])
    tight = np.zeros(len(rows), bool)
    if relative and _exact_program(rows, equalities, [Fraction(1)] * len(rows)) == 0:
        alone = rational(np.eye(len(rows)))
        tight = np.array([_exact_program(rows, equalities, lengths) == 0 for lengths in alone])
        equalities += [row for row, holds in zip(rows, tight, strict=True) if holds]
    orthogonal = []
    for row in equalities:
        if any(rest := across(row[:-1], orthogonal)):
            orthogonal.append(rest)
    lengths = rational([math.hypot(*across(row[:-1], orthogonal)) for row in rows])
    dimension = len(A[0]) - len(orthogonal)
    # The dual has no solution if balls of any size fit, but also if no point does.
    unit = rational(np.eye(len(A[0]) + 1)[-1])
    radius = float(_exact_program(rows, equalities, lengths))
    if radius == np.inf and _exact_program([*rows, unit], equalities, [*lengths, Fraction(1)]) < 0:
        radius = -np.inf
    return min(radius, 0 if dimension == 0 else np.inf), tight, dimension


def check(ball, expected, size, rtol=1e-9):
    assert jg.Status(ball.status).name == expected["status"]
    if expected.get("radius") is not None:
        assert (
            abs(ball.radius - expected["radius"]) <= rtol * abs(expected["radius"]) + 1e-13 * size
        )
