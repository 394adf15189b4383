import json
import os
import socket
import subprocess
import sys

import numpy as np
import pytest

import jaxgeom as jg
from examples import (
    cutting_plane,
    design_centring,
    flux_model,
    learned_polytope,
    many_hosts,
    one_class,
    rounding,
    sphere_tree,
)

pytestmark = pytest.mark.slow


@pytest.fixture
def plot(tmp_path, usual_promotion):
    yield str(tmp_path / "plot.png")
    assert (tmp_path / "plot.png").stat().st_size > 5000


def test_the_embedding_learns(plot):
    before, after = (one_class.main(runs=2, steps=steps, plot=plot) for steps in (0, 200))
    assert after["soft ball"].mean() > max(before["soft ball"].mean(), 0.9)


def test_smoothing_lets_a_network_learn_a_polytope(plot):
    names = ["box", "box, smoothing 0.2"]
    exact, smoothed = learned_polytope.main(1, 300, names, plot=plot).values()
    assert smoothed.losses[0, -1] < smoothed.losses[0, 0] / 20
    assert smoothed.errors[0] < exact.errors[0] / 5


def test_the_budget_makes_designs_feasible(plot):
    before, after = design_centring.main(scenarios=32, steps=100, plot=plot)
    assert before.min() < 0 < after.min() and after.mean() > before.mean() + 0.5


def test_the_flux_model_has_one_blocked_reaction(plot):
    found = flux_model.main(plot=plot)
    assert (found["dimension"], found["blocked"]) == (3, ["detour"])
    # The radius is concave in a bound, so each secant lies between the slopes at its ends.
    secants = np.diff(found["radii"]) / (19 / 31)
    assert (found["slopes"][1:] - 1e-9 <= secants).all() and secants[0] > 0
    assert (secants <= found["slopes"][:-1] + 1e-9).all()


def test_rounding_lets_a_chain_cross_a_thin_polytope(plot):
    shares = rounding.main(steps=500, plot=plot)
    assert shares["as given"] < 0.1 and shares["rounded"] > 0.8


def test_cuts_find_the_minimum(plot):
    result = cutting_plane.main(dim=3, cuts=60, plot=plot)
    assert result["value"] < 1e-4 and result["warm"] < result["cold"]


def test_every_sphere_holds_its_triangles(plot):
    triangles, levels = sphere_tree.main(depth=2, plot=plot)
    for level in levels:
        below = triangles.reshape(len(level.radius), -1, 3)
        assert (
            np.linalg.norm(below - level.center[:, None], axis=2) <= level.radius[:, None] + 1e-13
        ).all()
    assert levels[-1].radius[0] < 1.5 * jg.min_enclosing_ball(triangles.reshape(-1, 3)).radius


def test_two_processes_agree_with_one():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    command = [
        sys.executable,
        many_hosts.__file__,
        "--coordinator",
        address,
        "--processes",
        "2",
        "--points",
        "3000",
    ]
    environment = os.environ | {"JAX_PLATFORMS": "cpu"}
    ranks = [
        subprocess.Popen(
            [*command, "--rank", rank], stdout=subprocess.PIPE, text=True, env=environment
        )
        for rank in "01"
    ]
    try:
        answers = [json.loads(rank.communicate(timeout=300)[0].splitlines()[-1]) for rank in ranks]
    finally:
        for rank in ranks:
            rank.kill()
    parts = [many_hosts.own_points(rank, 3000).astype(float) for rank in (0, 1)]
    for answer, part in zip(answers, parts, strict=True):
        assert answer["status"] == "OPTIMAL"
        assert answer["radius"] == pytest.approx(
            jg.min_enclosing_ball(np.concatenate(parts)).radius, 1e-5
        )
        assert answer["mean own radius"] == pytest.approx(
            jg.min_enclosing_ball(part.reshape(-1, 20, 3)).radius.mean(), 1e-5
        )
