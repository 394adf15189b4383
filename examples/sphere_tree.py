"""A bounding-sphere tree of a mesh, built upwards with one batched call per level."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Circle

import jaxgeom as jg

BRANCHING = 8


def knot(segments: int) -> np.ndarray:
    """The `(16 * segments, 3, 3)` triangles of a tube around a trefoil."""
    t = np.linspace(0, 2 * np.pi, segments + 1)
    curve = np.c_[np.sin(t) + 2 * np.sin(2 * t), np.cos(t) - 2 * np.cos(2 * t), -np.sin(3 * t)]
    tangent = np.gradient(curve, axis=0)
    side = np.cross(tangent, [0, 0, 1])
    frame = np.stack([side, np.cross(tangent, side)], 1)
    turn = np.linspace(0, 2 * np.pi, 9)
    grid = curve[:, None] + 0.3 * np.c_[np.cos(turn), np.sin(turn)] @ (
        frame / np.linalg.norm(frame, axis=2, keepdims=True)
    )
    a, b, c, d = grid[:-1, :-1], grid[1:, :-1], grid[1:, 1:], grid[:-1, 1:]
    return np.stack([a, b, c, a, c, d], 2).reshape(-1, 3, 3)


def in_tree_order(triangles: np.ndarray) -> np.ndarray:
    """Halves each group along its widest axis, so that neighbours in the list are near."""
    groups = triangles[None]
    while groups.shape[1] > 1:
        middles = groups.mean(2)
        axis = np.ptp(middles, axis=1).argmax(1)
        order = np.take_along_axis(middles, axis[:, None, None], 2).argsort(1)
        groups = np.take_along_axis(groups, order[..., None], 1).reshape(2 * len(groups), -1, 3, 3)
    return groups[:, 0]


def main(depth: int = 4, plot: str = "sphere_tree.png") -> tuple[np.ndarray, list[jg.Ball]]:
    triangles = in_tree_order(knot(BRANCHING**depth // 16))
    levels = [jg.min_enclosing_ball(triangles).raise_for_status()]
    for _ in range(depth):
        centers, radii = (
            levels[-1].center.reshape(-1, BRANCHING, 3),
            levels[-1].radius.reshape(-1, BRANCHING),
        )
        levels.append(jg.min_enclosing_ball(centers, radii=radii).raise_for_status())

    figure = Figure(figsize=(9, 3.3), layout="constrained")
    for axes, level in zip(figure.subplots(1, 3), levels[::-1], strict=False):
        axes.plot(*triangles[:, 0, :2].T, ",", color="black")
        for center, radius in zip(level.center, level.radius, strict=True):
            axes.add_patch(Circle(center[:2], radius, alpha=0.2))
        axes.set(aspect="equal", title=f"level of {len(level.radius)}, from above")
        axes.autoscale_view()
    figure.savefig(plot, dpi=90)
    return triangles, levels


if __name__ == "__main__":
    for level in main()[1]:
        print(f"{len(level.radius):5} spheres, mean radius {level.radius.mean():.3f}")
