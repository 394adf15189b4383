"""The record of each case, kept under what was run, by which code and on which machine."""

import hashlib
import importlib.metadata
import json
import os
import platform
from importlib.machinery import PathFinder
from pathlib import Path
from typing import Any

import jax

import jaxgeom
from experiments import processes

_PACKAGES = """jax jaxlib numpy scipy piqp highspy qpax clarabel cvxpylayers miniballcpp
    opencv-python-headless daqp moreau shapely"""


def digest(*files: Path) -> str:
    whole = hashlib.sha256()
    for path in files:
        with path.open("rb") as file:
            whole.update(hashlib.file_digest(file, "sha256").digest())
    return whole.hexdigest()[:16]


def _code() -> str:
    """Of the studies and of jaxgeom, both as imported here and as a measuring process finds it.

    Two copies can have one version number, and must not share their records.
    """
    found = PathFinder.find_spec("jaxgeom", processes.search_path())
    origins = __file__, jaxgeom.__file__, (found and found.origin) or jaxgeom.__file__
    return digest(*(f for origin in origins for f in sorted(Path(origin).parent.rglob("*.py"))))


def environment() -> dict[str, Any]:
    versions = {
        "python": platform.python_version(),
        "jaxgeom": jaxgeom.__version__,
        "code": _code(),
    }
    for package in _PACKAGES.split():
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


def name_of(study: str, seed: int, case: dict[str, Any], measured_on: Any = None) -> str:
    # Stored cases of the latency study hold a digest of the code, which is no part of the case.
    case = {key: value for key, value in case.items() if key != "source"}
    text = json.dumps([study, seed, case, measured_on], sort_keys=True)
    return hashlib.sha256(text.encode()).hexdigest()[:16] + ".json"


def latest(folder: Path) -> dict[str, Path]:
    """The newest record of each case, from any code and machine, by its `name_of` without those."""
    found = {}
    for path in sorted(folder.glob("*.json"), key=os.path.getmtime):
        record = json.loads(path.read_text())
        found[name_of(record["config"]["study"], record["seed"], record["case"])] = path
    return found
