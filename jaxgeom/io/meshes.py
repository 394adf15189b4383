"""The vertices of OBJ, PLY and STL files, through trimesh.

Each file's own count of vertices is taken first, so that none is dropped in silence.
"""

import io
import logging
import re
import warnings

import numpy as np

from jaxgeom.extras import require
from jaxgeom.io.contents import FileError
from jaxgeom.io.text import decode


def _lines(text: str, keyword: str) -> list[str]:
    """The three coordinates after each `keyword`."""
    found = []
    for number, line in enumerate(text.split("\n"), 1):
        words = line.partition("#")[0].split()
        if words and words[0].lower() == keyword:
            try:
                finite = np.isfinite(np.array(words[1:4], float)).sum() == 3
            except ValueError:
                finite = False
            if not finite:
                raise FileError(f"line {number}: a vertex needs three finite numbers")
            found.append(" ".join(words[1:4]))
    return found


def _obj(raw: bytes, notes: list[str]) -> tuple[bytes, int]:
    # With faces, trimesh would keep only the vertices that they use.
    vertices = _lines(decode(raw, notes).replace("\\\n", " "), "v")
    return "".join(f"v {vertex}\n" for vertex in vertices).encode(), len(vertices)


def _ply(raw: bytes, notes: list[str]) -> tuple[bytes, int]:
    if not re.search(rb"format\s+binary", raw[:1000]):
        lines = (line.strip() for line in decode(raw, notes).split("\n"))
        raw = "".join(f"{line}\n" for line in lines if line).encode("ascii", "replace")
    header, _, body = raw.partition(b"end_header")
    counts = {name: int(n) for name, n in re.findall(rb"\nelement\s+(\w+)\s+([0-9]{1,30})", header)}
    if sum(counts.values()) > len(body):
        raise FileError(
            f"the header promises {sum(counts.values()):,} elements in {len(body):,} bytes"
        )
    return raw, counts.get(b"vertex", 0)


def _stl(raw: bytes, notes: list[str]) -> tuple[bytes, int]:
    # Only the length tells: a binary header may start with "solid" too.
    triangles = int.from_bytes(raw[80:84], "little")
    if len(raw) == 84 + 50 * triangles:
        return raw, 3 * triangles
    try:
        text = decode(raw, notes)
    except FileError:
        raise FileError(
            f"the header promises {triangles:,} triangles in {len(raw):,} bytes"
        ) from None
    if "endsolid" not in text.lower():
        raise FileError("there is no line 'endsolid'; the file is truncated, or not STL")
    return text.encode("ascii", "replace"), len(_lines(text, "vertex"))


def read(raw: bytes, kind: str, notes: list[str]) -> np.ndarray:
    trimesh = require("trimesh", "mesh")
    raw, count = {"obj": _obj, "ply": _ply, "stl": _stl}[kind](raw, notes)
    if count == 0:
        raise FileError(f"there are no vertices; is the format {kind.upper()}?")
    options = {"fix_texture": False, "skip_materials": True} if kind == "ply" else {}
    logger = logging.getLogger("trimesh")
    was_disabled, logger.disabled = logger.disabled, True
    try:
        with warnings.catch_warnings(action="ignore"):
            loaded = trimesh.load(io.BytesIO(raw), file_type=kind, process=False, **options)
            parts = loaded.geometry.values() if isinstance(loaded, trimesh.Scene) else [loaded]
            vertices = np.concatenate([np.asarray(part.vertices, float) for part in parts])
    except Exception as error:  # trimesh reports a damaged file by any exception
        raise FileError(f"not a valid {kind.upper()} file: {error!r}") from None
    finally:
        logger.disabled = was_disabled
    if vertices.shape != (count, 3):
        raise FileError(f"the file lists {count:,} vertices, but {len(vertices):,} could be read")
    return vertices
