"""Flux models: COBRA JSON and the COBRA Toolbox's `.mat`. Each is `S v = 0` within bounds."""

import io
import struct
import subprocess
import sys
import zlib
from typing import Any

import numpy as np

from jaxgeom.io.contents import MAX_TEXT_BYTES, FileError, Polyhedron, check_size, damage, shown
from jaxgeom.io.models import common
from jaxgeom.io.sources import Source

_MAT_HEADER = 128
_MAT_COMPRESSED = 15
_TRIAL = "import io, sys, scipy.io; scipy.io.loadmat(io.BytesIO(sys.stdin.buffer.read()))"


def is_cobra(value: Any) -> bool:
    return isinstance(value, dict) and {"reactions", "metabolites"} <= set(value)


def _ids(model: dict[str, Any], key: str) -> list[str]:
    entries = model[key]
    if not (isinstance(entries, list) and all(isinstance(e, dict) and "id" in e for e in entries)):
        raise FileError(f"{key} must be a list of objects, each with an id")
    names = [str(entry["id"]) for entry in entries]
    common.check_unique(names, key[:-1])
    return names


def from_json(model: dict[str, Any], source: Source) -> Polyhedron:
    names = _ids(model, "reactions")
    species = {name: row for row, name in enumerate(_ids(model, "metabolites"))}
    entries, bounds = [], []
    for column, (name, reaction) in enumerate(zip(names, model["reactions"], strict=True)):
        where = f"reaction {shown(name)}"
        if not isinstance(reaction.get("metabolites"), dict):
            raise FileError(f"{where} has no object 'metabolites'")
        for metabolite, value in reaction["metabolites"].items():
            if metabolite not in species:
                raise FileError(f"{where} uses {shown(metabolite)}, which is not a metabolite")
            value = common.number(value, f"the coefficient of {shown(metabolite)} in {where}")
            entries.append((species[metabolite], column, value))
        for key in ("lower_bound", "upper_bound"):
            bounds.append(common.number(reaction.get(key, "missing"), f"the {key} of {where}"))
    source.notes.append(common.OBJECTIVE)
    matrix = common.matrix_of(entries, (len(species), len(names)))
    return common.polyhedron(matrix, (0, 0), (bounds[::2], bounds[1::2]), names, source)


def _check_mat(raw: bytes) -> None:
    """Holds the variables to the limit, and to their checksums, before SciPy unpacks them."""
    if raw.startswith(b"MATLAB 7.3"):
        raise FileError("MAT-files of version 7.3 are not read; save the model with '-v7'")
    layout, place, size = "<II" if raw[126:128] == b"IM" else ">II", _MAT_HEADER, 0
    guarded = True
    while place < len(raw):
        kind, length = struct.unpack_from(layout, raw, place)
        body, place = raw[place + 8 : place + 8 + length], place + 8 + length
        if len(body) < length:
            raise FileError("the MAT-file is truncated")
        if kind == _MAT_COMPRESSED:
            body = zlib.decompressobj().decompress(body, MAX_TEXT_BYTES + 1)
        size, guarded = size + len(body), guarded and kind == _MAT_COMPRESSED
        check_size(size, MAX_TEXT_BYTES, "the unpacked MAT-file")
    # SciPy crashes on some damaged tags, so a file without checksums is tried in another process.
    if not guarded:
        trial = subprocess.run([sys.executable, "-P", "-c", _TRIAL], input=raw, capture_output=True)
        if trial.returncode not in (0, 1):  # 1 is an exception, which the caller will meet too
            raise FileError("not a valid MAT file (its tags are damaged)")


def _vector(model: dict[str, Any], key: str, length: int, default: float | None = None) -> Any:
    value = model.get(key, [])
    values = np.ravel(value.toarray() if hasattr(value, "toarray") else value)
    if not values.size and default is not None:
        return np.full(length, default, float)
    if values.size != length:
        raise FileError(f"the model's {key} has {values.size:,} entries, and not {length:,}")
    return values.astype(float)


def _limits(model: dict[str, Any], key: str, sense: str, count: int) -> tuple[Any, Any]:
    """A row's letter says whether it is equal to, at least or at most its target."""
    targets = _vector(model, key, count, 0)
    letters = "".join(map(str, np.ravel(model.get(sense, [])))).upper() or "E" * count
    if len(letters) != count or set(letters) - set("EGL"):
        raise FileError(f"the model's {sense} must have one of E, G and L for each row")
    kinds = np.array(list(letters), str)
    return np.where(kinds == "L", -np.inf, targets), np.where(kinds == "G", np.inf, targets)


def read_mat(source: Source) -> Polyhedron:
    from scipy import sparse
    from scipy.io import loadmat

    with damage("MAT"):
        _check_mat(source.raw)
        held = loadmat(io.BytesIO(source.raw))
        found = {
            name: {key: value[key].flat[0] for key in value.dtype.names}
            for name, value in held.items()
            if isinstance(value, np.ndarray) and value.dtype.names and value.size == 1
        }
        found = {n: m for n, m in (found | {"": held}).items() if {"S", "lb", "ub"} <= set(m)}
        if len(found) != 1:
            raise FileError(
                f"the file holds several models: {', '.join(found)}"
                if found
                else "no model with S, lb and ub was found; convert other MATLAB data to .npz"
            )
        (model,) = found.values()
        if np.size(model.get("evarlb", [])):
            raise FileError("a model with extra variables (E, evarlb) is not read")
        blocks = [(model["S"], "b", "csense")]
        if "C" in model and model["C"].shape[0]:
            blocks.append((model["C"], "d", "dsense"))
        for block, *_ in blocks:
            check_size(8 * max(block.shape), MAX_TEXT_BYTES, "the matrix")
            if sparse.issparse(block):
                block.check_format()
        matrix = sparse.vstack([sparse.csr_array(block) for block, *_ in blocks])
        low, high = np.hstack(
            [_limits(model, key, sense, rows.shape[0]) for rows, key, sense in blocks]
        )
        dim = matrix.shape[1]
        names = ["".join(np.ravel(name)).strip() for name in np.ravel(model.get("rxns", []))]
        names = names if len(names) == dim else [f"v{number + 1}" for number in range(dim)]
        bounds = _vector(model, "lb", dim), _vector(model, "ub", dim)
    source.notes.append(common.OBJECTIVE)
    return common.polyhedron(matrix, (low, high), bounds, names, source)
