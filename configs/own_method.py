"""An input and a method of one's own, which `compare.toml` names."""

import numpy as np


def clusters(rng: np.random.Generator, count: int, dim: int) -> np.ndarray:
    """An input gets a generator and its options."""
    centers = rng.normal(size=(5, dim))
    return centers[rng.integers(5, size=count)] + 0.3 * rng.normal(size=(count, dim))


def growing(points: np.ndarray, rounds: int) -> dict[str, object]:
    """A method gets the problem and its options. This one grows a ball to its farthest point."""
    center, radius = points[0], 0.0
    for _ in range(rounds):
        distances = np.linalg.norm(points - center, axis=1)
        far = distances.argmax()
        if (growth := (distances[far] - radius) / 2) > 0:
            center, radius = (
                center + growth / distances[far] * (points[far] - center),
                radius + growth,
            )
    return {"center": center, "passes": rounds}
