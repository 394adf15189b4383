import contextlib
import csv
import gzip
import io
import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import jaxgeom as jg
from jaxgeom import cli
from jaxgeom.cli import commands
from jaxgeom.inputs import options
from jaxgeom.io import numpy_files
from tests import families


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "a.csv").write_text("part,x,y\n=1+1,0,0\n=1+1,6,8\n007,1,1\n")
    (tmp_path / "flat.ine").write_text("begin\n4 3 integer\n4 -1 0\n0 1 0\n0 0 1\n0 0 -1\nend\n")

    def command(line):
        code = cli.main(line.split())
        out, err = capsys.readouterr()
        return code, [*map(json.loads, out.splitlines())] if "--json" in line else out, err

    return command


def test_a_bad_file_does_not_stop_the_others(run):
    code, out, err = run("enclose missing.csv flat.ine a.csv")
    assert code == 2 and out.startswith("a.csv: OPTIMAL\n  radius  5\n  center  3 4\n")
    assert (
        "missing.csv: No such file" in err and "not points" in err and "columns used: x, y" in err
    )


def test_running_out_of_memory_is_said(run, monkeypatch):
    def exhausted(*_):
        raise MemoryError

    monkeypatch.setattr(gzip.GzipFile, "read", exhausted)
    Path("a.csv.gz").write_bytes(gzip.compress(b"1,2"))
    code, _, err = run("enclose a.csv.gz")
    assert code == 2 and "a.csv.gz: the memory ran out" in err


def test_a_name_that_starts_with_a_line_break_is_guarded(run):
    os.rename("a.csv", name := "\n=2.csv")
    assert cli.main(["enclose", name, "--output", "out.csv"]) == 0
    with open("out.csv", encoding="utf-8-sig", newline="") as stream:
        assert list(csv.reader(stream))[1][1] == "'" + name


def test_json_from_standard_input(run, monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(b'{"A": [[1, 0]], "b": [1]}')))
    code, (answer,), _ = run("inscribe - --json")
    assert list(answer) == ["file", "status", "radius", "center", "bound", "steps"]
    assert (code, answer["status"], answer["radius"]) == (0, "UNBOUNDED", None)


def test_exit_status_of_unproved_and_invalid_answers(run, monkeypatch):
    np.save("far.npy", np.stack([np.eye(2) * np.nan, np.eye(2)]))
    code, answers, _ = run("enclose far.npy --json")
    assert (code, [(a["label"], a["status"]) for a in answers]) == (
        2,
        [("0", "INVALID"), ("1", "OPTIMAL")],
    )
    np.save("rows.npy", np.c_[families.boxed(np.random.default_rng(0), 30, 4)])
    monkeypatch.setitem(options._FIRST_ORDER_STEPS, "accelerated", 1)
    code, (answer,), _ = run("inscribe rows.npy --method accelerated --json")
    assert (code, answer["status"], answer["bound"]) == (1, "MAX_STEPS", None)


@pytest.mark.slow
def test_relative(run):
    assert [
        run(f"inscribe flat.ine --json {flag}")[1][0]["radius"] for flag in ("", "--relative")
    ] == [0, 2]


def test_version_1_of_the_result_files(run, tmp_path):
    """What users have stored must stay readable in this way."""
    for suffix in ("json", "csv", "npz"):
        assert run(f"enclose a.csv --group-by part --output out.{suffix}")[0] == 0
    first = {
        "file": "a.csv",
        "label": "=1+1",
        "status": "OPTIMAL",
        "radius": 5,
        "center": [3, 4],
        "bound": 5,
        "steps": 1,
    }
    document = json.loads((tmp_path / "out.json").read_text())
    assert (document["format_version"], document["results"][0]) == (1, first)
    assert list(csv.reader((tmp_path / "out.csv").read_text("utf-8-sig").splitlines())) == [
        [
            "format_version",
            "file",
            "label",
            "status",
            "radius",
            "bound",
            "steps",
            "center_1",
            "center_2",
        ],
        ["1", "a.csv", "'=1+1", "OPTIMAL", "5.0", "5.0", "1", "3.0", "4.0"],
        ["1", "a.csv", "'007", "OPTIMAL", "0.0", "0.0", "0", "1.0", "1.0"],
    ]
    with np.load("out.npz") as archive:
        assert archive["format_version"] == 1 and archive["dimension"].tolist() == [2, 2]
        assert {n: archive[n.replace("file", "source")][0].tolist() for n in first} == first


def test_on_the_globe(run, tmp_path):
    (tmp_path / "map.csv").write_text("lat,lon\n0,179\n5,\n0,-179\n")
    code, _, err = run("enclose map.csv")
    assert code == 2 and "--skip-missing" in err
    code, (flat,), err = run("enclose map.csv --skip-missing --json")
    assert (flat["radius"], flat["unit"]) == (179, "deg")
    assert "--geographic" in err and "skipped 1 row" in err
    flags = "--skip-missing --geographic --json --plot map.png"
    for suffix in ("json", "csv", "npz"):
        code, (round_,), err = run(f"enclose map.csv {flags} --output out.{suffix}")
        flags = flags.removesuffix(" --plot map.png")
    assert code == 0 and "--geographic" not in err and (tmp_path / "map.png").exists()
    assert round_["radius"] == pytest.approx(6_371_008.8 * np.pi / 180, rel=1e-12)
    assert round_["center"] == pytest.approx([180, 0])
    (in_json,) = json.loads((tmp_path / "out.json").read_text())["results"]
    (in_csv,) = csv.DictReader((tmp_path / "out.csv").read_text("utf-8-sig").splitlines())
    with np.load("out.npz") as archive:
        in_npz = {name: archive[name][0] for name in ("unit", "coordinate_unit")}
    for fields in (round_, in_json, in_csv, in_npz):
        assert (fields["unit"], fields["coordinate_unit"]) == ("m", "deg")
    (tmp_path / "poles.csv").write_text("lat,lon\n90,10\n-90,33\n")
    code, out, err = run("enclose poles.csv --geographic")
    assert code == 0 and "UNBOUNDED" in out and "hemisphere" in err


def test_a_failed_write_leaves_the_old_file(run, tmp_path, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    (tmp_path / "out.json").write_text("old")
    assert run("enclose missing.csv --output out.json")[0] == 2
    monkeypatch.setattr(os, "fsync", full)
    code, _, err = run("enclose a.csv --output out.json")
    assert code == 2 and "out.json: No space" in err
    assert (tmp_path / "out.json").read_text() == "old" and len(list(tmp_path.iterdir())) == 3


@pytest.mark.parametrize(
    "flags",
    [
        "--output a.csv",
        "--output b.txt",
        "--plot no/b.png",
        "--rtol -1",
        "--geographic --method saddle",
    ],
)
def test_unusable_flags(run, flags):
    with pytest.raises(SystemExit, match="2"):
        run(f"enclose a.csv {flags}")


@pytest.mark.parametrize("order", ["C", "F"])
@pytest.mark.slow
def test_a_large_file_is_streamed(run, tmp_path, monkeypatch, order):
    A, b = families.boxed(np.random.default_rng(0), 4000, 3)
    np.save("points.npy", np.asarray(A, order=order))
    np.save("rows.npy", np.asarray(np.c_[A, b], order=order))
    monkeypatch.setattr(commands, "STREAM_BYTES", 0)
    monkeypatch.setattr(numpy_files, "_BLOCK_BYTES", 48_000)
    monkeypatch.setattr(numpy_files, "read_array", None)
    assert run("enclose points.npy --json")[1][0]["radius"] == pytest.approx(1, abs=1e-14)
    assert run("inscribe rows.npy --json")[1][0]["radius"] == pytest.approx(
        jg.max_inscribed_ball(A, b).radius, abs=1e-14
    )
    os.truncate("points.npy", 9000)
    code, _, err = run("enclose points.npy")
    assert code == 2 and "truncated" in err


@pytest.mark.slow
def test_plots_and_missing_extras(run, tmp_path, monkeypatch):
    assert run("inscribe flat.ine --relative --plot a.png")[0] == 0
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")
    assert "draws one problem" in run("enclose a.csv --group-by part --plot b.png")[2]
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    assert 'pip install ".[plot]"' in run("enclose a.csv --plot a.png")[2]


@pytest.mark.parametrize("dim", [1, 2, 3, 5])
def test_pictures_mark_what_touches(dim):
    A, b = families.boxed(np.random.default_rng(0), 20, dim)
    for ball, data in (
        (jg.max_inscribed_ball(A, b), (A, b)),
        (jg.min_enclosing_ball(A * b[:, None]), (A * b[:, None],)),
    ):
        (axes,) = jg.plot(ball, *data).axes
        (touching,) = [
            marks for marks in axes.collections if marks.get_label() == "touching points"
        ]
        assert len(touching.get_offsets()) == (ball.weights > 1e-9).sum()
        assert ("projection" in axes.get_title()) == (dim > 3) and (axes.name == "3d") == (dim == 3)


def test_help_does_not_import_jax():
    command = [sys.executable, "-X", "importtime", "-m", "jaxgeom", "enclose", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert (
        "--group-by" in done.stdout and " jax\n" not in done.stderr and " argparse\n" in done.stderr
    )


def test_a_model_keeps_its_names_and_says_when_it_is_flat(file, tmp_path, capsys):
    path = str(file("a.lp", "Minimize\n x\nSubject To\n x + y <= 0\nBounds\n z <= 2\nEnd\n"))
    assert cli.main(["inscribe", path]) == 0 and "--relative" in capsys.readouterr().err
    for suffix in "json", "csv", "npz":
        assert cli.main(["inscribe", path, "--relative", "--output", f"{tmp_path}/a.{suffix}"]) == 0
    printed = capsys.readouterr()
    assert "center  x=0 y=0 z=1\n" in printed.out and "--relative" not in printed.err
    assert json.loads((tmp_path / "a.json").read_text())["results"][0]["names"] == [*"xyz"]
    assert (tmp_path / "a.csv").read_text().endswith("0.0,0.0,1.0,x,y,z\n")
    assert np.load(tmp_path / "a.npz")["names"].tolist() == [[*"xyz"]]


@pytest.mark.slow
def test_a_damaged_cache_heals(file, tmp_path):
    command = [sys.executable, "-m", "jaxgeom", "enclose", file("a.txt", "0 0\n6 8\n")]
    env = {name: value for name, value in os.environ.items() if not name.startswith("JAX_")}
    env |= {"XDG_CACHE_HOME": str(tmp_path), "HOME": str(tmp_path)}
    first = subprocess.run(command, env=env, capture_output=True, check=True)
    entries = list(tmp_path.rglob("*-cache"))
    for entry in entries:
        entry.write_bytes(b"damage")
    for _ in range(2):
        again = subprocess.run(command, env=env, capture_output=True, check=True)
        assert (again.stdout, again.stderr) == (first.stdout, first.stderr)
    assert entries and all(entry.read_bytes() != b"damage" for entry in entries)


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="the system has no full device")
def test_a_full_disk_for_standard_output_is_named_and_loses_no_result(file, capsys, tmp_path):
    points, saved = file("a.csv", "x,y\n0,0\n6,8\n"), tmp_path / "saved.json"
    with open("/dev/full", "w") as full, contextlib.redirect_stdout(full):
        assert cli.main(["enclose", str(points), str(points), "--output", str(saved)]) == 2
    assert capsys.readouterr().err.count("standard output: No space left on device") == 1
    assert saved.read_text().count('"OPTIMAL"') == 2
