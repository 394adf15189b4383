"""Runs the study of a config, keeps a record of each case, and reports."""

import argparse
import hashlib
import importlib.metadata
import json
import os
import platform
import sys
from pathlib import Path
from typing import Any

import jax
import numpy as np
from matplotlib.figure import Figure
from tqdm import tqdm

import jaxgeom
from experiments.config import FORMAT_VERSION, Config, ConfigError, load
from jaxgeom.io.results import replacing

_PACKAGES = (
    "jax",
    "jaxlib",
    "numpy",
    "scipy",
    "piqp",
    "highspy",
    "qpax",
    "clarabel",
    "cvxpylayers",
    "miniballcpp",
    "opencv-python-headless",
)


def _environment() -> dict[str, Any]:
    versions = {"python": platform.python_version(), "jaxgeom": jaxgeom.__version__}
    for package in _PACKAGES:
        for found in importlib.metadata.distributions(name=package):
            versions[package] = found.version
    first = jax.devices()[0]
    device = {
        "platform": first.platform,
        "kind": first.device_kind,
        "machine": platform.machine(),
        "cores": os.cpu_count(),
    }
    return {"versions": versions, "device": device}


def _save(path: Path, text: str) -> None:
    with replacing(path) as stream:
        stream.write(text.encode())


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


def run(config: Config, size: str, folder: Path) -> str:
    """Runs the cases that have no record from this seed, device and these versions yet."""
    (folder / "records").mkdir(parents=True, exist_ok=True)
    seed, environment, rows = config.contents["seed"], _environment(), []
    for case in tqdm(config.study.cases(config.contents[size]), desc=folder.name, unit="case"):
        identity = json.dumps([config.contents["study"], seed, case, environment], sort_keys=True)
        path = folder / "records" / f"{hashlib.sha256(identity.encode()).hexdigest()[:16]}.json"
        if not path.exists():
            result = config.study.run(case, np.random.default_rng(seed))
            record = {
                "format_version": FORMAT_VERSION,
                "config": config.contents,
                "size": size,
                "seed": seed,
            }
            _save(
                path, json.dumps(record | environment | {"case": case, "result": result}, indent=1)
            )
        rows.append(case | json.loads(path.read_text())["result"])
    figure = Figure(figsize=(10, 4), layout="constrained")
    table = _markdown(config.study.report(rows, figure))
    with replacing(folder / "plot.png") as stream:
        figure.savefig(stream, format="png", dpi=90)
    _save(folder / "table.md", table)
    return table


def main(argv: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m experiments", description=__doc__)
    parser.add_argument("config", type=Path)
    parser.add_argument("--quick", action="store_true", help="run the config's small size")
    parser.add_argument("--out", type=Path, default=Path("runs"), help="where results go (runs)")
    args = parser.parse_args(argv)
    try:
        config = load(args.config)
    except ConfigError as error:
        print(f"{args.config}: {error}", file=sys.stderr)
        return 2
    folder = args.out / (args.config.stem + ("-quick" if args.quick else ""))
    try:
        with jax.enable_x64(jax.default_backend() != "tpu"):
            print(run(config, "quick" if args.quick else "full", folder))
    except KeyboardInterrupt:
        print("interrupted; the same command resumes", file=sys.stderr)
        return 130
    print(f"records, table and plot are in {folder}")
    return 0


if __name__ == "__main__":
    sys.exit(main())
