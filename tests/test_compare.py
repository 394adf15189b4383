"""The study of one's own, from a folder that is not the config's."""

import csv
import json
import re
import sys
from pathlib import Path

import numpy as np
import pytest

from experiments import records
from experiments.__main__ import main

pytestmark = pytest.mark.usefixtures("usual_promotion")
ROOT = Path(__file__).parent.parent
MINE = """
import numpy as np

def square(rng, side):
    return np.r_[np.eye(2), -np.eye(2)], np.array([0.25, 0.5, 0.75, 0.5]) * side

def origin(A, b, seed):
    return {"center": np.zeros(A.shape[1]), "passes": 1}

def broken(*problem):
    raise ZeroDivisionError("mine")

def short(*problem):
    return [0]
"""


@pytest.fixture
def study(file, tmp_path, monkeypatch):
    """Runs a config's table `full`, and gives the exit status and the rows of the CSV file."""
    (tmp_path / "elsewhere").mkdir()
    monkeypatch.chdir(tmp_path / "elsewhere")
    file("mine.py", MINE)

    def run(full, *flags):
        top = (
            ""
            if "format_version" in full
            else 'format_version = 1\nstudy = "compare"\nseed = 0\n[full]\nseconds = 0\n'
        )
        status, table = main([str(file("a.toml", top + full)), *flags]), Path("runs/a/runs.csv")
        sys.modules.pop("mine", None)
        return status, table.exists() and list(csv.DictReader(table.read_text().splitlines()))

    return run


def test_only_the_listed_methods_run_over_every_option_and_seed(study):
    status, rows = study("""ball = "inscribed"
        repeats = 2
        inputs = [{ name = "mine:square", options = { side = [2, 4] } }]
        methods = ["mine:broken", "mine:origin", "mine:short", "exact",
            { name = "Algorithm 4", options = { eps = 0.01, passes = [2, 400] } }]""")
    assert status == 0 and len(rows) == 2 * 6 * 2 and len({row["seed"] for row in rows}) == 2
    broken, origin, short, exact, early, late = rows[12::2]
    assert broken["failure"] == "ZeroDivisionError: mine" and "2 finite numbers" in short["failure"]
    assert (origin["input.side"], origin["passes"], origin["failure"]) == ("4", "1.0", "")
    assert [float(origin[name]) for name in ("radius", "exact radius", "error")] == pytest.approx(
        [1, 2, 0.5]
    )
    assert float(exact["error"]) < 1e-14 and float(late["error"]) < 0.01 < float(early["error"])
    assert "2 of 2: ZeroDivisionError" in Path("runs/a/table.md").read_text()


def test_a_model_is_compared_within_its_affine_hull(study, file):
    file("a.lp", "Minimize\n x\nSubject To\n x + y + z = 1\n w <= 0\nEnd\n")
    _, (row,) = study('ball = "inscribed"\ninputs = ["a.lp"]\nmethods = ["exact"]')
    assert float(row["radius"]) == pytest.approx(6**-0.5)


@pytest.mark.slow
def test_every_method_by_name_and_the_manuals_example(study, file):
    page = (ROOT / "docs/compare.md").read_text()
    code, config = (
        re.search(f"```{kind}\n(.*?)```", page, re.DOTALL)[1] for kind in ("py", "toml")
    )
    file("mine.py", MINE + code)
    np.savetxt(file("points.csv", ""), np.random.default_rng(0).normal(size=(30, 3)), delimiter=",")
    rows = study(config)[1]
    assert len(rows) == 15
    rows += study("""ball = "enclosing"
        inputs = ["points.csv"]
        methods = ["accelerated", "saddle", "Algorithm 6", "Badoiu-Clarkson", "Yildirim",
            "Clarkson-Hazan-Woodruff", "Saha-Vishwanathan-Zhang"]""")[1]
    rows += study("""ball = "inscribed"
        inputs = [{ name = "mine:square", options = { side = 2 } }]
        methods = [{ name = "Algorithm 2", options = { eps = 0.1, alpha = 2 } },
            { name = "Algorithm 2", options = { eps = 0.1, alpha = 2, rotate = false } },
            { name = "Algorithm 5", options = { eps = 0.1, alpha = 2 } }]""")[1]
    assert not any(row["failure"] for row in rows) and len(rows) == 25
    assert all(float(row["error"]) < 0.1 for row in rows[15:])


def test_a_change_of_the_data_or_the_code_is_measured_again(study, file, monkeypatch):
    def radius(*flags):
        _, (row,) = study('ball = "enclosing"\ninputs = ["p.txt"]\nmethods = ["exact"]', *flags)
        return float(row["radius"]), len(list(Path("runs/a/records").iterdir()))

    file("p.txt", "0 0\n6 8\n")
    assert radius() == radius() == (5, 1)
    file("p.txt", "0 0\n0 8\n")
    assert radius() == (4, 2)
    monkeypatch.setattr(records, "_code", lambda: "other")
    assert radius("--reuse") == (4, 2) and radius() == (4, 3)


def test_a_record_of_an_earlier_release_is_reported_on_request(tmp_path):
    """It has another name, no digest among its versions, and one in its case."""
    config = tmp_path / "a.toml"
    config.write_text(
        'format_version = 1\nstudy = "latency"\nseed = 0\n[full]\nrepeats = 1\nrepeated = []\n'
        'first = [{ kind = "enclosing", shape = [4, 2] }]'
    )
    case = {"kind": "enclosing", "shape": [4, 2], "repeats": 1, "source": "0123"}
    record = {"format_version": 1, "config": {"study": "latency"}, "seed": 0, "case": case}
    (tmp_path / "a/records").mkdir(parents=True)
    record["result"] = {"figures": {"first answer s": 77.5}}
    (tmp_path / "a/records/0.json").write_text(json.dumps(record))
    assert main([str(config), "--reuse", "--out", str(tmp_path)]) == 0
    assert "| 77.5 |" in (tmp_path / "a/table.md").read_text()


@pytest.mark.parametrize(
    ("inputs", "methods", "flags", "message"),
    [
        ('"none.csv"', '"exact"', [], "there is no file 'none.csv'"),
        ('"mine:none"', '"exact"', [], "cannot import mine:none: AttributeError"),
        ('"mine.py"', '"Algorithm 2"', [], "the enclosing ball has no method 'Algorithm 2'"),
        ('"mine.py"', '{ name = "exact", rtol = 1 }', [], "unknown key 'rtol' in full.methods[0]"),
        ('"mine.py"', '{ name = "exact", options = { rtol = [] } }', [], "is an empty list"),
        ('"mine.py"', "", [], "nothing to run"),
        ('"mine.py"', '"exact"', ["--quick"], "no table [quick]"),
    ],
)
def test_a_mistake_is_named_before_anything_runs(study, capsys, inputs, methods, flags, message):
    assert study(f'ball = "enclosing"\ninputs = [{inputs}]\nmethods = [{methods}]', *flags) == (
        2,
        False,
    )
    assert message in capsys.readouterr().err
