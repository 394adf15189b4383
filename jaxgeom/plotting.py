"""A picture of one problem and its ball or ellipsoid."""

import os
from typing import Any

import numpy as np
import scipy.linalg

from jaxgeom.extras import require
from jaxgeom.inputs import arguments
from jaxgeom.inputs.containers import unmasked
from jaxgeom.io.results import replacing
from jaxgeom.result import Ball, Ellipsoid, Status

_DATA, _BALL, _TOUCH = "#7b8794", "#1f6fb2", "#d1495b"
_MOST_POINTS, _MOST_FACES = 20_000, 300


def _view(directions: np.ndarray, space: np.ndarray | None) -> np.ndarray:
    """The plane along which `directions` spread most, within `space` if there is one."""
    inside = directions if space is None else directions @ space
    inside = np.vstack(
        [inside / (np.abs(inside).max(initial=0) or 1), 1e-9 * np.eye(2, inside.shape[1])]
    )
    plane = np.linalg.svd(inside, full_matrices=False)[2][:2].T
    return plane if space is None else space @ plane


def _clip(polygon: np.ndarray, normals: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """The part of a convex polygon in all half-spaces, after Sutherland and Hodgman."""
    for normal, offset in zip(normals, offsets, strict=True):
        slack = offset - polygon @ normal
        if (slack >= 0).all():
            continue
        corners = []
        for i, j in enumerate(np.roll(np.arange(len(polygon)), -1)):
            if slack[i] >= 0:
                corners.append(polygon[i])
            if slack[i] * slack[j] < 0:
                corners.append(
                    polygon[i] + slack[i] / (slack[i] - slack[j]) * (polygon[j] - polygon[i])
                )
        polygon = np.reshape(corners, (-1, len(normal)))
    return polygon


def _draw_body(axes: Any, center: np.ndarray, matrix: np.ndarray, label: str) -> None:
    """The shadow of the ellipsoid `matrix @ u`, whose rows are the picture's axes."""
    axes.scatter(*center, color=_BALL, marker="+", s=80, label="centre", zorder=4)
    if not matrix.any():
        return
    turn = np.linspace(0, 2 * np.pi, 121)
    directions, lengths, _ = np.linalg.svd(np.c_[matrix, 0 * matrix], full_matrices=False)
    matrix = directions * lengths
    if len(center) == 2:
        ring = center[:, None] + matrix @ [np.cos(turn), np.sin(turn)]
        axes.fill(*ring, facecolor=_BALL + "22", edgecolor=_BALL, label=label)
        return
    around, down = np.meshgrid(turn, turn[:61])
    sphere = np.array([np.cos(around) * np.sin(down), np.sin(around) * np.sin(down), np.cos(down)])
    lines = {"color": _BALL, "linewidth": 0.5, "alpha": 0.5, "rstride": 6, "cstride": 8}
    surface = center[:, None, None] + np.tensordot(matrix, sphere, 1)
    axes.plot_wireframe(*surface, label=label, **lines)


def _draw_faces(
    axes: Any,
    center: np.ndarray,
    normals: np.ndarray,
    slack: np.ndarray,
    touching: np.ndarray,
    extent: float,
) -> None:
    """The faces `normals @ (x - center) = slack`, as far as `extent` from the centre."""
    dim = len(center)
    fences = np.vstack([normals, np.eye(dim), -np.eye(dim)])
    limits = np.r_[slack + 1e-9 * extent, np.full(2 * dim, extent)]
    named = set()
    for row in np.argsort(np.where(touching, -np.inf, slack))[:_MOST_FACES]:
        length = np.linalg.norm(normals[row])
        if length < 1e-9:
            continue
        along = scipy.linalg.null_space(normals[row][None]).T
        corners = np.array([[1, 1], [1, -1], [-1, -1], [-1, 1]])[:, : dim - 1]
        face = normals[row] * slack[row] / length**2 + 2 * extent * corners @ along
        face = center + _clip(face, fences, limits)
        if len(face):
            colour, label = (_TOUCH, "touching faces") if touching[row] else (_DATA, "other faces")
            axes.plot(
                *np.vstack([face, face[:1]]).T,
                color=colour,
                label=None if label in named else label,
                zorder=2.5 if touching[row] else 2,
            )
            named.add(label)


def _unit_faces(
    A: np.ndarray, b: np.ndarray, center: np.ndarray, space: np.ndarray | None
) -> tuple[np.ndarray, ...]:
    """The rows that matter, their unit normals within `space`, and their slacks."""
    rows = np.flatnonzero(np.isfinite(b) & A.any(1))
    size = np.abs(A[rows]).max(1)
    A, b = A[rows] / size[:, None], b[rows] / size
    along = A if space is None else A @ space @ space.T
    length = np.linalg.norm(along, axis=1)
    keep = length > 1e-9
    return rows[keep], along[keep] / length[keep, None], (b - A @ center)[keep] / length[keep]


def _subspace(A_eq: Any) -> np.ndarray:
    rows, hidden = unmasked("A_eq", A_eq)
    rows = np.atleast_2d(np.asarray(rows, float))
    if hidden is not None:
        rows = rows * ~np.atleast_2d(hidden).any(1, keepdims=True)
    return scipy.linalg.null_space(rows)


def plot(
    ball: Ball | Ellipsoid,
    data: Any,
    b: Any = None,
    *,
    mask: Any = None,
    A_eq: Any = None,
    path: str | os.PathLike[str] | None = None,
) -> Any:
    """Draws one problem, its ball or ellipsoid, and the points or faces that touch it.

    Above three dimensions it draws the projection onto the plane through the centre in which the
    touching points spread most. A polyhedron's faces are drawn where they cross that plane.

    Args:
      ball: the result for one problem.
      data: the points, or `A` if `b` is given.
      b: the right-hand sides of a polyhedron.
      mask: as given to the solver.
      A_eq: as given to the solver. The picture is then of the subspace.
      path: where to save the picture, in the format of its extension.

    Returns:
      A `matplotlib.figure.Figure`.

    Examples:
      >>> points = [[0, 0], [4, 0], [0, 3]]
      >>> plot(jaxgeom.min_enclosing_ball(points), points).axes[0].get_title()
      'OPTIMAL, radius 2.5'
    """
    figure = require("matplotlib.figure", "plot").Figure(figsize=(6, 6), layout="constrained")
    data, kept = arguments.real_rows("data", data, "n, d")
    b, kept_b = (None, None) if b is None else arguments.real_rows("b", b, "m")
    center, weights, data = (
        np.asarray(array, float) for array in (ball.center, ball.weights, data)
    )
    if center.ndim != 1 or data.shape != (len(weights), len(center)):
        raise ValueError(
            f"plot takes one problem and its ball; got data of shape {data.shape} "
            f"and a centre of shape {center.shape}"
        )
    if not np.isfinite(center).all():
        raise ValueError("an INVALID problem has no ball to draw")
    mask = arguments.mask_array(mask, len(data), "row", kept, kept_b)
    keep = np.ones(len(data), bool) if mask is None else np.asarray(mask)
    data, touching, radius, dim = (
        data[keep],
        weights[keep] > (1e-3 if isinstance(ball, Ellipsoid) else 1e-6) * weights.max(initial=0),
        float(ball.radius),
        len(center),
    )
    space = None if A_eq is None or not np.size(A_eq) else _subspace(A_eq)
    title = f"{Status(int(ball.status)).name}, radius {radius:.6g}"
    matrix = np.asarray(ball.matrix, float) if isinstance(ball, Ellipsoid) else None
    if b is None:
        contacts = data[touching] - center
    else:
        rows, normals, slack = _unit_faces(data, np.asarray(b, float)[keep], center, space)
        touching = touching[rows]
        towards = (
            normals[touching] @ matrix @ matrix
            if matrix is not None and matrix.any()
            else normals[touching]
        )
        contacts = towards * (slack[touching] / (towards * normals[touching]).sum(1))[:, None]
    shown = dim if space is None else space.shape[1]
    names = [f"direction {axis}" for axis in (1, 2, 3)]
    if shown > 3:
        view = _view(contacts, space)
        title += f"\nprojection from {shown} dimensions" + (
            "" if b is None else "; faces where they cross the plane"
        )
    elif space is not None:
        view, title = space, f"{title}\nwithin the equalities"
    else:
        view, names = np.eye(dim), ["x", "y", "z"]
    view = np.pad(view, ((0, 0), (0, max(0, 2 - view.shape[1]))))
    # Sorting by depth would hide the touching points behind the rest.
    in_3d = {"projection": "3d", "computed_zorder": False} if view.shape[1] == 3 else {}
    axes = figure.add_subplot(**in_3d)
    if b is None:
        sample = data[:: -(-len(data) // _MOST_POINTS) or 1]
        label = "points" if len(sample) == len(data) else f"{len(sample):,} of the points"
        axes.scatter(*(sample @ view).T, color=_DATA, s=8, linewidths=0, label=label)
    else:
        extent = 4 * (
            abs(radius) if 0 < abs(radius) < np.inf else np.abs(slack).max(initial=0) or 1
        )
        if matrix is not None and matrix.any():
            extent = 4 * np.linalg.norm(view.T @ matrix, 2)
        _draw_faces(axes, center @ view, normals @ view, slack, touching, extent)
    axes.scatter(
        *((center + contacts) @ view).T, color=_TOUCH, s=30, label="touching points", zorder=3
    )
    if matrix is None:
        size = radius if 0 < radius < np.inf else 0
        _draw_body(axes, center @ view, size * np.eye(view.shape[1]), "ball")
    else:
        _draw_body(axes, center @ view, view.T @ matrix, "ellipsoid")
    axes.set(
        title=title,
        **{f"{axis}label": name for axis, name in zip("xyz"[: view.shape[1]], names, strict=False)},
    )
    axes.set_aspect("equal", adjustable="datalim")
    figure.legend(loc="outside lower center", ncols=3, frameon=False)
    if path is not None:
        with replacing(path) as stream:
            figure.savefig(stream, format=os.path.splitext(path)[1][1:].lower() or "png", dpi=110)
    return figure
