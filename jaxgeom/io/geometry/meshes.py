"""The vertices of OBJ, OFF, PLY and STL files.

Binary data and PLY go through trimesh. Lines of text are read here, because trimesh drops the
vertices that no face uses, and cannot name the line at fault. Each file's own count of vertices
is checked, so that none is lost in silence.
"""

import contextlib
import io
import logging
import logging.handlers
import re
import sys
from collections.abc import Iterator
from types import ModuleType

import numpy as np

from jaxgeom.extras import require
from jaxgeom.io.contents import SKIP_ADVICE, FileError, check_dimension, damage
from jaxgeom.io.sources import Source

Line = tuple[int, list[str]]

_PLY_SIZES = {"char": 1, "uchar": 1, "short": 2, "ushort": 2, "double": 8}


@contextlib.contextmanager
def using_trimesh(name: str, extra: str) -> Iterator[tuple[ModuleType, list[logging.LogRecord]]]:
    """The library, and the warnings that it logs, which are kept off the terminal."""
    trimesh, logger = require("trimesh", extra), logging.getLogger("trimesh")
    handler = logging.handlers.BufferingHandler(sys.maxsize)
    handler.setLevel(logging.WARNING)
    logger.addHandler(handler)
    propagated, logger.propagate = logger.propagate, False
    try:
        with damage(name):
            yield trimesh, handler.buffer
    finally:
        logger.propagate = propagated
        logger.removeHandler(handler)


def _loaded(raw: bytes, name: str, count: int, **options: bool) -> np.ndarray:
    _check_any(count, name)
    with using_trimesh(name, "mesh") as (trimesh, _):
        load = getattr(trimesh.exchange, name.lower())
        fields = getattr(load, f"load_{name.lower()}")(io.BytesIO(raw), **options)
        vertices = np.asarray(fields["vertices"], float)
    if vertices.shape != (count, 3):
        raise FileError(f"the file lists {count:,} vertices, but {len(vertices):,} could be read")
    return vertices


def _check_any(count: int, name: str) -> None:
    if count == 0:
        raise FileError(f"there are no vertices; is the format {name}?")


def _lines(text: str) -> Iterator[Line]:
    for number, line in enumerate(text.split("\n"), 1):
        if words := line.partition("#")[0].split():
            yield number, words


def _vertices(source: Source, lines: list[Line], name: str, dim: int = 3) -> np.ndarray:
    """The first `dim` numbers of each line."""
    _check_any(len(lines), name)
    rows = []
    for number, words in lines:
        try:
            row = list(map(float, words[:dim]))
        except ValueError:
            row = []
        if len(row) != dim:
            raise FileError(f"line {number}: a vertex needs {dim} numbers")
        rows.append(row)
    vertices = np.array(rows)
    bad = np.isinf(vertices) if source.choices.skip_missing else ~np.isfinite(vertices)
    for row in np.flatnonzero(bad.any(1))[:1]:
        advice = "" if np.isinf(vertices[row]).any() else SKIP_ADVICE
        raise FileError(f"line {lines[row][0]}: a vertex needs {dim} finite numbers{advice}")
    return vertices


def _after(keyword: str, text: str) -> list[Line]:
    return [(number, words[1:]) for number, words in _lines(text) if words[0].lower() == keyword]


def read_obj(source: Source) -> np.ndarray:
    return _vertices(source, _after("v", source.text.replace("\\\n", " ")), "OBJ")


def read_off(source: Source) -> np.ndarray:
    if re.match(rb"[^\n]*OFF\s+BINARY", source.raw):
        raise FileError("the binary OFF format is not read; convert the file to PLY")
    lines = list(_lines(source.text))
    # The keyword is optional, and some writers leave out the line break after it.
    keyword = re.fullmatch(r"(?:ST)?C?N?(4?)(n?)OFF(\d*)", lines[0][1][0]) if lines else None
    sizes = list(filter(None, [keyword[3], *lines.pop(0)[1][1:]])) if keyword else []
    homogeneous, stated = (bool(keyword[1]), bool(keyword[2])) if keyword else (False, False)
    while lines and len(sizes) < 2 + stated:
        sizes += lines.pop(0)[1]
    if not 2 <= len(sizes) - stated <= 3 or not all(re.fullmatch("[0-9]{1,18}", n) for n in sizes):
        raise FileError("not a valid OFF file: expected the numbers of vertices, faces and edges")
    dim, count, faces = map(int, sizes[:3] if stated else ["3", *sizes[:2]])
    check_dimension(dim)
    if count + faces > len(lines):
        raise FileError(
            f"the header promises {count:,} vertices and {faces:,} faces, "
            f"but {len(lines):,} lines follow"
        )
    if len(lines) > count and not re.fullmatch("[0-9]+", lines[count][1][0]):
        raise FileError(f"line {lines[count][0]} is no face, but follows all {count:,} vertices")
    vertices = _vertices(source, lines[:count], "OFF", dim + homogeneous)
    if homogeneous and not vertices[:, -1].all():
        raise FileError("a vertex lies at infinity, where no ball encloses it")
    return vertices[:, :-1] / vertices[:, -1:] if homogeneous else vertices


def _only_vertices(header: bytes, body: bytes, counts: dict[bytes, int]) -> bytes:
    """A binary PLY without its faces, which trimesh reads only if all have as many corners."""
    start, first, *rest = header.split(b"\nelement")
    types = re.findall(r"\nproperty\s+([a-z]+)(\d*)", first.decode("latin-1"))
    if not rest or first.split()[:1] != [b"vertex"] or ("list", "") in types:
        return header + b"end_header" + body
    size = sum(int(bits[:2]) // 8 if bits else _PLY_SIZES.get(kind, 4) for kind, bits in types)
    end = body.find(b"\n") + 1 + size * counts[b"vertex"]
    # A face has a count and three corners, of a byte each at least.
    if len(body) < end + 4 * counts.get(b"face", 0):
        raise FileError(f"the header promises more than the {len(body):,} bytes that follow it")
    return start + b"\nelement" + first + b"\nend_header" + body[:end]


def read_ply(source: Source) -> np.ndarray:
    raw = source.raw
    binary = re.search(rb"format\s+binary", raw[:10_000])
    if not binary:
        lines = (line.strip() for line in source.text.split("\n"))
        raw = "".join(f"{line}\n" for line in lines if line).encode("ascii", "replace")
    header, _, body = raw.partition(b"end_header")
    header = re.sub(rb"\n(comment|obj_info)[^\n]*", b"", header)
    header = re.sub(rb"(\nproperty\s+)bool\b", rb"\1uchar", header)
    counts = {name: int(n) for name, n in re.findall(rb"\nelement\s+(\w+)\s+([0-9]{1,30})", header)}
    _check_any(counts.get(b"vertex", 0), "PLY")
    if sum(counts.values()) > len(body):
        raise FileError(
            f"the header promises {sum(counts.values()):,} elements in {len(body):,} bytes"
        )
    # With a line too few, a face would pass for the last vertex.
    if not binary and sum(counts.values()) >= body.count(b"\n"):
        raise FileError(
            f"the PLY header promises {sum(counts.values()):,} lines, and fewer follow it"
        )
    raw = _only_vertices(header, body, counts) if binary else header + b"end_header" + body
    return _loaded(raw, "PLY", counts[b"vertex"], fix_texture=False, skip_materials=True)


def _triangles(head: bytes) -> int:
    return int.from_bytes(head[80:84], "little")


def is_binary_stl(head: bytes, length: int) -> bool:
    """Only the length tells: a binary header may start with "solid" too."""
    return length == 84 + 50 * _triangles(head)


def read_stl(source: Source) -> np.ndarray:
    raw = source.raw
    if is_binary_stl(raw, len(raw)):
        return _loaded(raw, "STL", 3 * _triangles(raw))
    try:
        text = source.text
    except FileError:
        raise FileError(
            f"the header promises {_triangles(raw):,} triangles in {len(raw):,} bytes"
        ) from None
    vertices = _after("vertex", text)
    ends = [n for n, words in _lines(text) if "".join(words[:2]).lower().startswith("endsolid")]
    if not ends or (vertices and vertices[-1][0] > ends[-1]):
        raise FileError("the last solid has no line 'endsolid'; the file is truncated, or not STL")
    listed = len(re.findall(r"(?i)\bvertex\s+[-+.0-9ni]\S*[ \t]+[-+.0-9ni]", text))
    if listed > len(vertices):
        raise FileError(f"of {listed:,} vertices, only {len(vertices):,} start a line")
    return _vertices(source, vertices, "STL")
