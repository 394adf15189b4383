"""Answers from independent solvers, and certificates checked again in extended precision."""

import clarabel
import numpy as np
import scipy.linalg
import scipy.optimize
import scipy.sparse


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
    points, center, w = (np.asarray(x, np.longdouble) for x in (points, ball.center, ball.weights))
    points = points - center
    radius = np.sqrt((points**2).sum(1).max())
    assert w.min() >= 0 and abs(w.sum() - 1) < 100 * eps
    bound = np.sqrt(w @ ((points - w @ points / w.sum()) ** 2).sum(1) / w.sum())
    assert abs(radius - float(ball.radius)) <= ulps * eps * radius
    assert abs(bound - float(ball.bound)) <= 4 * ulps * eps * radius
    assert radius - bound <= (rtol + 32 * eps) * radius + eps * np.sqrt(center @ center)


def check_inscribed(A, b, ball, rtol):
    eps = np.finfo(np.asarray(ball.radius).dtype).eps
    A, b, center, y = (np.asarray(x, np.longdouble) for x in (A, b, ball.center, ball.weights))
    norms = np.sqrt((A**2).sum(1))
    A, b = A / norms[:, None], b / norms
    floor = 40 * eps * (np.sqrt(center @ center) + y @ np.abs(b))
    radius = (b - A @ center).min()
    assert y.min() >= 0 and abs(y.sum() - 1) < 100 * eps
    assert np.sqrt(((y @ A) ** 2).sum()) <= 20 * eps
    assert abs(radius - float(ball.radius)) <= floor + 1e-300
    assert abs(y @ b - float(ball.bound)) <= floor + 1e-300
    assert y @ b - radius <= rtol * abs(radius) + floor + 1e-300


def each(balls):
    """The balls of a batch, one by one."""
    return [type(balls)(*fields) for fields in zip(*balls, strict=True)]
