"""Generated inputs. A problem is the tuple of a solver's positional arguments."""

import itertools
import os
from pathlib import Path

import numpy as np
from numpy.random import Generator

import jaxgeom as jg
from experiments import structured

Problem = tuple[np.ndarray, ...]
SOLVERS = {"enclosing": jg.min_enclosing_ball, "inscribed": jg.max_inscribed_ball}
ELLIPSOIDS = {"enclosing": jg.min_enclosing_ellipsoid, "inscribed": jg.max_inscribed_ellipsoid}
SEGMENTS = {"enclosing": jg.segment_enclosing_ball, "inscribed": jg.segment_inscribed_ball}
KINDS = tuple(SOLVERS)
MAIN = {"enclosing": "plain", "inscribed": "wide box"}  # the families that headline figures use
STRUCTURED = {"enclosing": "on a sphere", "inscribed": "sampled"}


def label(shape: list[int]) -> str:
    return " x ".join(f"{length:,}" for length in shape)


def unit(rows: np.ndarray) -> np.ndarray:
    return rows / np.linalg.norm(rows, axis=-1, keepdims=True)


def _points(rng: Generator, shape: list[int], family: str) -> np.ndarray:
    points = rng.normal(size=shape)
    if family in ("near sphere", "1% hard"):
        hard = slice(None, None, 100 if family == "1% hard" else 1)
        points[hard] = unit(points[hard]) * (1 + 1e-6 * rng.random((*points[hard].shape[:2], 1)))
    elif family == "clusters":
        points = (
            0.05 * points
            + rng.normal(size=(shape[0], 8, shape[2]))[:, rng.integers(8, size=shape[1])]
        )
    elif family == "heavy tails":
        points = rng.standard_t(2, size=shape)
    elif family != "plain":
        raise ValueError(f"there are no points of the family {family!r}")
    return points


def _polytopes(rng: Generator, shape: list[int], family: str) -> Problem:
    """A box and random unit rows, with offsets from 1 to 2, or all within 1e-6 of 1.

    In high dimension two sides of that box fix the radius, unless it is a wide one, 3 farther out.
    "Off centre" moves a wide box by about its own radius along every axis.
    """
    A, dim = unit(rng.normal(size=shape)), shape[2]
    A[:, : 2 * dim] = np.r_[np.eye(dim), -np.eye(dim)]
    offsets = rng.random(shape[:2])
    if family in ("near sphere", "1% hard"):
        offsets[:: 100 if family == "1% hard" else 1] *= 1e-6
    elif family in ("wide box", "off centre"):
        offsets[:, : 2 * dim] += 3
        if family == "off centre":
            offsets += A @ rng.normal(size=dim)
    elif family == "1% mixed units":
        A[::100] *= 10 ** rng.uniform(-4, 4, A[::100, :1].shape)
    elif family != "plain":
        raise ValueError(f"there are no polytopes of the family {family!r}")
    return A, 1 + offsets


def batch(rng: Generator, kind: str, shape: list[int], family: str = "plain") -> Problem:
    """`shape` is problems, rows, dimension."""
    if family == STRUCTURED[kind]:
        if kind == "enclosing":
            return (
                np.array([*itertools.islice(structured.on_a_sphere(rng, *shape[1:]), shape[0])]),
            )
        drawn = itertools.islice(structured.sampled(rng, *shape[1:]), shape[0])
        return tuple(map(np.array, zip(*drawn, strict=True)))
    return (_points(rng, shape, family),) if kind == "enclosing" else _polytopes(rng, shape, family)


def sharing(rng: Generator, kind: str, shape: list[int], family: str) -> dict[str, np.ndarray]:
    """A batch with one matrix, as keywords: random halves of the points, or the faces moved out."""
    matrix, *offsets = (array[0] for array in batch(rng, kind, [1, *shape[1:]], family))
    chance = rng.random(shape[:2])
    if kind == "enclosing":
        return {"points": matrix, "mask": chance < 0.5}
    return {"A": matrix, "b": offsets[0] + chance}


def single(rng: Generator, kind: str, rows: int, dim: int) -> Problem:
    return tuple(array[0] for array in batch(rng, kind, [1, rows, dim]))


def located(name: str, folder: str | Path | None = None) -> Path:
    """A file as it is named, or else in `folder`, which by default is that in JAXGEOM_DATA."""
    folder = folder or os.environ.get("JAXGEOM_DATA", ".")
    return Path(name) if Path(name).exists() else Path(folder, name)


def from_file(name: str) -> Problem | None:
    """A batch of one from the folder in JAXGEOM_DATA, if that is set."""
    if not os.environ.get("JAXGEOM_DATA"):
        return None
    path = Path(os.environ["JAXGEOM_DATA"], name)
    if name.startswith("points"):
        return (jg.io.read_points(path).points[None],)
    polyhedron = jg.io.read_polyhedron(path)
    return polyhedron.A[None], polyhedron.b[None]


def lopsided_points(rng: Generator, count: int, dim: int) -> np.ndarray:
    """Gaussian points, half of them bunched around one, so that their mean is a poor centre."""
    points = rng.normal(size=(count, dim))
    points[: count // 2] = 0.9 * points[-1] + 0.05 * points[: count // 2]
    return points


def cone(rng: Generator, count: int, dim: int, alpha: float, spiky: bool = False) -> Problem:
    """Faces tangent to a unit ball and to a cone around it, `2 alpha` long; the origin is near
    the tip. So the optimum is about `2 alpha` radii away, which is all that the paper's proofs
    use of the aspect ratio. Spiky rows have two large entries; dense ones have none."""
    sine, half = 1 / (2 * alpha - 1), count // 2
    sideways = rng.normal(size=(half, dim - 1))
    if spiky:
        sideways = 0.02 * sideways + np.eye(dim - 1)[np.arange(half) % (dim - 1)]
    along = np.where(np.arange(half) % 2, rng.uniform(-1, 0, half), sine)[:, None]
    sideways = unit(sideways) * np.sqrt(1 - along**2)
    A = np.block([[along, sideways], [along, -sideways]])
    b = 1 - A[:, 0] * 0.9 / sine
    return (A if spiky else A @ np.linalg.qr(rng.normal(size=(dim, dim)))[0]), b
