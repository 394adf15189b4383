"""Small inputs that were written for this project, with answers that are known."""

import json
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxgeom as jg
from jaxgeom import cli
from jaxgeom.sklearn import SVDD
from tests.references import check

FOLDER = Path(__file__).parent / "known"
CASES, HARD_CASES, MORE_CASES = (
    json.loads((FOLDER / f"{name}.json").read_text())
    for name in ("cases", "hard-cases", "more-cases")
)


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["name"])
def test_case(case):
    rows = np.array(case.get("points", case.get("A")), case.get("dtype", float))
    rows = rows.reshape(-1, case.get("dim") or rows.shape[1])
    if "points" in case:
        ball = jg.min_enclosing_ball(rows, radii=case.get("radii"))
    else:
        ball = jg.max_inscribed_ball(rows, np.array(case["b"], float))
    size = np.abs(rows).max(initial=0) if "points" in case else 1
    check(ball, case, size, 1e-6 if case.get("dtype") == "float32" else 1e-9)


@pytest.mark.parametrize("case", HARD_CASES, ids=lambda case: case["name"])
@pytest.mark.slow
def test_hard_case(case):
    dtype, names = case.get("dtype", "float64"), ("points", "radii", "A", "b", "A_eq", "b_eq")
    arrays = {name: np.array(case[name], float).astype(dtype) for name in names if name in case}
    solve = jg.min_enclosing_ball if "points" in case else jg.max_inscribed_ball
    ball = solve(**arrays, **case.get("options", {}))
    assert jg.Status(ball.status).name == case["status"]
    rtol = 1e-5 if dtype == "float32" else 1e-10
    assert ball.radius == pytest.approx(case["radius"], rtol, case.get("atol", 0))


@pytest.mark.parametrize("case", MORE_CASES, ids=lambda case: case["name"])
@pytest.mark.slow
def test_case_of_the_other_solvers(case):
    args, expected = [np.array(a, case["dtype"]) for a in case["args"]], dict(case["expected"])
    rtol, excused = expected.pop("rtol", 1e-5), expected.pop("may_be_inaccurate", False)
    if case["call"] == "SVDD":
        detector = SVDD(**case["options"]).fit(*args)
        assert detector.fit_status_ == 0 and detector.gap_ < 1e-7
        low, high = expected.pop("flagged", (0, np.inf))
        assert low <= (detector.predict(*args) < 0).sum() <= high
        found = {"radius": detector.radius_}
    else:
        solve = getattr(jg, case["call"])
        e = solve(*args, **case["options"])
        if excused and e.status == jg.Status.INACCURATE:
            return
        assert e.ok
        found = {"radius": e.radius, "dimension": e.dimension, "shortest_axis": e.axes[-1]}
        if (name := "gradient_of_log_radius") in expected:
            found[name], rtol = jax.grad(lambda p: solve(p).radius)(*args) / e.radius, 0.02
    for name, value in expected.items():
        np.testing.assert_allclose(found[name], value, rtol)


# The command, the radius or else the status, and a word of what is said beside it.
FILES = [
    ("enclose scan.pts", 0.5, ""),
    ("enclose scan.pcd", 0.5, ""),
    ("enclose postcodes.csv", 5, "--geographic"),
    ("enclose stations.csv", 5, ""),
    ("enclose places.geojson", 5, ""),
    ("enclose gaps.csv", None, "--skip-missing"),
    ("enclose gaps.csv --skip-missing", 5, "skipped"),
    ("inscribe corners.csv", None, "points"),
    ("enclose dateline.csv", 179, "--geographic"),
    ("enclose dateline.csv --geographic", 111_195.08, ""),
    ("inscribe column_called_name.mps --relative", 4 / (6 + 14**0.5), ""),
    ("inscribe negative_upper.mps --relative", 2, "negative upper bound"),
    ("inscribe free_then_upper.mps --relative", "UNBOUNDED", ""),
    ("inscribe two_bound_sets.mps --relative", 5 / (2 + 2**0.5), "BOUNDS sets"),
    ("inscribe comments.mps --relative", 1, ""),
    ("inscribe constant.lp --relative", 1, ""),
    ("inscribe lazy.lp --relative", 1, ""),
    ("inscribe assigned_bound.xml --relative", 2**0.5, ""),
    ("inscribe computed_stoichiometry.xml --relative", 29**0.5, ""),
    ("inscribe constant_gurobi.lp", 1, "'Constant' is left out"),
    ("inscribe range_cplex.lp", 0.5**0.5, "'Rgc' is left out"),
    ("inscribe upper_then_free.lp", 7 / (2 + 2**0.5), "CPLEX and HiGHS drop it"),
    ("inscribe negative_upper.lp", 1, "negative upper bound"),
    ("inscribe scenario.lp", 5 / (3 + 5**0.5), "scenarios"),
    ("inscribe dated_names.lp", 5 / (2 + 2**0.5), "one name"),
    ("inscribe wide_binary.lp", 5 / (3 + 5**0.5), "only Gurobi"),
    ("inscribe lazy_level.mps", 0.5, ""),
    ("inscribe named_heading.mps", 10 / (2 + 2**0.5), ""),
    ("inscribe native_lp_solve.lp", None, "lp_solve's"),
    ("inscribe rule_without_math.xml --relative", 3, ""),
    ("inscribe algebraic_rule.xml --relative", None, "algebraicRule"),
    ("inscribe decimal_comma.xml --relative", None, "'1,5'"),
    ("enclose modifier_prusa.3mf", 75**0.5, "not printed"),
    ("enclose modifier_bambu.3mf", 75**0.5, "not printed"),
    ("enclose other_suffix.3mf", 75**0.5, ""),
    ("enclose foreign_vertex.3mf", (2 / 3) ** 0.5, ""),
    ("enclose beams.3mf", None, "beamlattice"),
]


@pytest.mark.parametrize(("command", "expected", "word"), FILES, ids=[row[0] for row in FILES])
def test_file(command, expected, word, capsys, monkeypatch):
    monkeypatch.chdir(FOLDER / "files")
    code, (out, err) = cli.main([*command.split(), "--json"]), capsys.readouterr()
    assert word in out + err
    if expected is None:
        assert code == 2 and not out
    elif isinstance(expected, str):
        assert json.loads(out)["status"] == expected
    else:
        assert code == 0 and json.loads(out)["radius"] == pytest.approx(expected, 1e-7)
