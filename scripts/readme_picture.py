"""Draws docs/images/balls.png with `jaxgeom.plot`."""

import tempfile
from pathlib import Path

import matplotlib.image
import numpy as np

import jaxgeom as jg

ROOT = Path(__file__).parent.parent
points = np.random.default_rng(1).normal(size=(60, 2)) * [1.5, 1]
walls = jg.io.read_polyhedron(ROOT / "examples/workshop.ine")
with tempfile.TemporaryDirectory() as folder:
    jg.plot(jg.min_enclosing_ball(points), points, path=f"{folder}/0.png")
    jg.plot(jg.max_inscribed_ball(walls.A, walls.b), walls.A, walls.b, path=f"{folder}/1.png")
    halves = [matplotlib.image.imread(f"{folder}/{half}.png") for half in (0, 1)]
matplotlib.image.imsave(ROOT / "docs/images/balls.png", np.hstack(halves))
