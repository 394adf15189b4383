"""Files from other projects, with their known answers."""

import json
import os
from pathlib import Path

import numpy as np
import pytest
from scipy.spatial import ConvexHull

import jaxgeom as jg
from experiments import real_inputs
from jaxgeom.cli import globe
from tests.references import check, check_inscribed, each

FOLDER = Path(os.environ.get("JAXGEOM_DATA") or "missing")


def known(path, default):
    return json.loads(path.read_text()) if path.exists() else default


EXPECTED = known(FOLDER / "expected.json", {"none": None})
FORMATS = known(FOLDER / "formats.json", {"points/none": None})


@pytest.mark.parametrize("name", EXPECTED)
@pytest.mark.slow
def test_file(data, name):
    expected = EXPECTED[name]
    if name.startswith("points"):
        points = jg.io.read_points(data / name).points
        ball, size = jg.min_enclosing_ball(points), np.abs(points).max()
    else:
        p = jg.io.read_polyhedron(data / name)
        assert (0 if p.A_eq is None else len(p.A_eq)) == expected["equalities"]
        ball, norms = (
            jg.max_inscribed_ball(p.A, p.b, A_eq=p.A_eq, b_eq=p.b_eq),
            np.linalg.norm(p.A, axis=1),
        )
        size = np.abs(p.b[norms > 0] / norms[norms > 0]).max(initial=0)
    assert len(ball.center) == expected["dim"]
    check(ball, expected, size)


@pytest.mark.parametrize("name", [name for name in FORMATS if name.startswith("points")])
def test_format(data, name):
    expected, points = FORMATS[name], jg.io.read_points(data / name).points
    assert points.shape[1] == expected["dim"]
    # One shape serves all files, and the ball around a cloud is that around its hull.
    corners = points[ConvexHull(points).vertices]
    padded = np.pad(corners, ((0, 2048 - len(corners)), (0, 3 - expected["dim"])), "edge")
    padded[:, expected["dim"] :] = 0
    check(jg.min_enclosing_ball(padded), expected, 0, 1e-6)
    if "geographic" in expected:
        degrees = jg.io.read_points(data / name, geographic=True).points
        cap = globe.circle(jg.min_enclosing_cap(globe.directions(degrees)).raise_for_status())
        found = [np.degrees(cap.radius / globe.EARTH_RADIUS), *cap.center]
        assert found == pytest.approx(list(expected["geographic"].values()), rel=1e-9)


def test_a_3mf_whose_build_names_parts_in_other_files(data):
    points = jg.io.read_points(data / "points/cube_gears_prod_req.3mf").points
    assert jg.min_enclosing_ball(points).radius == pytest.approx(88.594566, 1e-8)


@pytest.mark.slow
def test_the_metabolic_model_within_its_hull(data):
    p, expected = (
        jg.io.read_polyhedron(data / "polyhedra/e_coli_core.npz"),
        EXPECTED["polyhedra/e_coli_core.npz"]["relative"],
    )
    hull = jg.affine_hull(p.A, p.b, A_eq=p.A_eq, b_eq=p.b_eq)
    assert (hull.dimension, hull.tight.sum()) == (expected["dim"], expected["tight_rows"])
    ball = jg.max_inscribed_ball(p.A, p.b, A_eq=p.A_eq, b_eq=p.b_eq, relative=True)
    check(ball, expected | {"status": "OPTIMAL"}, 1000)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        "polyhedra/volesti_afiro.ine",
        "polyhedra/volesti_polytope_iAB_RBC_283.ine",
        "models/bore3d.mps.gz",
    ],
)
def test_accelerated_proves_thin_and_unbounded_polytopes(data, name):
    p, model = jg.io.read_polyhedron(data / name), name.startswith("models")
    options = {"A_eq": p.A_eq, "b_eq": p.b_eq, "relative": model, "rtol": 1e-2}
    ball = jg.max_inscribed_ball(p.A, p.b, method="accelerated", **options)
    radius = (FORMATS[name]["relative"] if model else EXPECTED[name])["radius"]
    assert ball.ok and ball.steps < 2000 and 0.99 * radius <= ball.radius <= ball.bound
    assert ball.radius <= radius * (1 + 1e-8) and radius <= ball.bound


@pytest.mark.slow
def test_a_tiny_ball_that_touches_faces_of_large_rounding(data):
    """The centre is 1e10 radii from the origin. Where rounding falls depends on the rows' order."""
    A, b = real_inputs.polytope("models/iIT341.json", data)
    orders = np.random.default_rng(0).permuted(np.tile(np.arange(len(b)), (8, 1)), axis=1)
    balls = jg.max_inscribed_ball(A[orders], b[orders]).raise_for_status()
    for order, ball in zip(orders, each(balls), strict=True):
        check_inscribed(A[order], b[order], ball, 1e-8)
