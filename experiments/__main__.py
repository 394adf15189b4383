"""Runs the study of a config, keeps a record of each case, and reports."""

import argparse
import contextlib
import csv
import io
import json
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
from matplotlib.figure import Figure
from tqdm import tqdm

from experiments import records
from experiments.config import FORMAT_VERSION, Config, ConfigError, load


def _save(path: Path, contents: bytes) -> None:
    """An interruption must not leave half a record, which the next run would take as done."""
    draft = path.with_name(f".{path.name}.part")
    draft.write_bytes(contents)
    draft.replace(path)


def _markdown(table: list[dict[str, Any]]) -> str:
    def cell(value: Any) -> str:
        if isinstance(value, float):
            return f"{value:,.0f}" if 100 <= abs(value) < 1e7 else f"{value:.3g}"
        return "-" if value is None else f"{value:,}" if isinstance(value, int) else str(value)

    names = list(dict.fromkeys(name for row in table for name in row))
    lines = [
        names,
        ["---"] * len(names),
        *([cell(row.get(name)) for name in names] for row in table),
    ]
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def _tables(report: list[dict[str, Any]] | dict[str, list[dict[str, Any]]]) -> str:
    if isinstance(report, list):
        return _markdown(report)
    return "\n".join(f"## {title}\n\n{_markdown(rows)}" for title, rows in report.items() if rows)


def _csv(rows: list[dict[str, Any]]) -> str:
    text = io.StringIO()
    writer = csv.DictWriter(text, list(dict.fromkeys(name for row in rows for name in row)))
    writer.writeheader()
    writer.writerows(rows)
    return text.getvalue()


@contextlib.contextmanager
def _within(folder: Path) -> Iterator[None]:
    sys.path.insert(0, str(folder))
    try:
        with contextlib.chdir(folder):
            yield
    finally:
        sys.path.remove(str(folder))


def run(config: Config, size: str, folder: Path, reuse: bool = False) -> str:
    """Runs the cases that have no record from this code and machine, or with `reuse` from any."""
    study, seed, rows = config.contents["study"], config.contents["seed"], []
    cases, environment = config.study.cases(config.contents[size]), records.environment()
    (folder / "records").mkdir(parents=True, exist_ok=True)
    stored = records.latest(folder / "records") if reuse else {}
    for case in tqdm(cases, desc=folder.name, unit="case"):
        path = folder / "records" / records.name_of(study, seed, case, environment)
        path = stored.get(records.name_of(study, seed, case), path)
        if not path.exists():
            result = config.study.run(case, np.random.default_rng(seed))
            record = {
                "format_version": FORMAT_VERSION,
                "config": config.contents,
                "size": size,
                "seed": seed,
            }
            record |= environment | {"case": case, "result": result}
            _save(path, json.dumps(record, indent=1).encode())
        rows.append(case | json.loads(path.read_text())["result"])
    figure = Figure(figsize=(10, 4), layout="constrained")
    table, picture = _tables(config.study.report(rows, figure)), io.BytesIO()
    figure.savefig(picture, format="png", dpi=90)
    _save(folder / "plot.png", picture.getvalue())
    _save(folder / "table.md", table.encode())
    if hasattr(config.study, "runs"):
        _save(folder / "runs.csv", _csv(config.study.runs(rows)).encode())
    return table


def main(argv: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m experiments", description=__doc__)
    parser.add_argument("config", type=Path)
    parser.add_argument("--quick", action="store_true", help="run the config's small size")
    parser.add_argument("--out", type=Path, default=Path("runs"), help="where results go (runs)")
    parser.add_argument(
        "--reuse", action="store_true", help="also use records from other code or another machine"
    )
    args = parser.parse_args(argv)
    size = "quick" if args.quick else "full"
    folder = args.out / (args.config.stem + ("-quick" if args.quick else ""))
    try:
        config, absolute = load(args.config), folder.resolve()
        if size not in config.contents:
            raise ConfigError("it has no table [quick]; run it without --quick")
        moves = getattr(config.study, "BESIDE_CONFIG", False)
        with (
            jax.enable_x64(jax.default_backend() != "tpu"),
            _within(config.folder) if moves else contextlib.nullcontext(),
        ):
            print(run(config, size, absolute, args.reuse))
    except ConfigError as error:
        print(f"{args.config}: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("interrupted; the same command resumes", file=sys.stderr)
        return 130
    print(f"records, table and plot are in {folder}")
    return 0


if __name__ == "__main__":
    sys.exit(main())
