"""Opening a file, telling its format, and handing it to that format's reader."""

import contextlib
import io
import os
import re
import sys
from collections.abc import Iterator, Sequence
from typing import IO

import numpy as np

from jaxgeom.io import columns as table_columns
from jaxgeom.io import ine, json_files, layout, meshes, numpy_files
from jaxgeom.io.columns import Choices, Selection
from jaxgeom.io.contents import (
    MAX_TEXT_BYTES,
    FileError,
    Points,
    Polyhedron,
    check_dimension,
    check_size,
)
from jaxgeom.io.text import decode

Source = str | os.PathLike[str]
Arrays = dict[str, np.ndarray]
_NAMES = {"points": ("points",), "polyhedron": ("A", "b", "A_eq", "b_eq")}


@contextlib.contextmanager
def _opened(source: Source) -> Iterator[IO[bytes]]:
    with (
        contextlib.nullcontext(sys.stdin.buffer) if source == "-" else open(source, "rb") as stream
    ):
        if source != "-" and os.path.isfile(source):
            yield stream
        else:
            raw = stream.read(MAX_TEXT_BYTES + 1)
            check_size(len(raw), MAX_TEXT_BYTES, "input from a pipe")
            yield io.BytesIO(raw)


def _mesh_kind(raw: bytes, suffix: str) -> str | None:
    if suffix in ("obj", "ply", "stl"):
        return suffix
    if re.match(rb"ply\s+format", raw):
        return "ply"
    if suffix:
        return None
    binary = len(raw) == 84 + 50 * int.from_bytes(raw[80:84], "little")
    if binary or re.match(rb"\s*solid[^\n]*\n\s*facet", raw):
        return "stl"
    return "obj" if re.search(rb"^v +[-+.0-9]", raw[:100_000], re.MULTILINE) else None


def _load(
    source: Source, kind: str, choices: Choices, notes: list[str]
) -> Selection | np.ndarray | Arrays | Points | Polyhedron:
    suffix = os.path.splitext(source)[1][1:].lower()
    with _opened(source) as stream:
        magic, length = stream.read(6), stream.seek(0, os.SEEK_END)
        stream.seek(0)
        if magic == b"\x93NUMPY" or suffix == "npy":
            return numpy_files.read_array(stream, length)
        if magic.startswith((b"PK\x03\x04", b"PK\x05\x06")) or suffix == "npz":
            return numpy_files.read_archive(stream, _NAMES[kind], notes)
        check_size(length, MAX_TEXT_BYTES, "a file in any format but .npy and .npz")
        raw = stream.read()
    if mesh := _mesh_kind(raw, suffix):
        return Points(meshes.read(raw, mesh, notes), notes=tuple(notes))
    text = decode(raw, notes)
    if suffix in ("ine", "ext") or re.search(r"^[ \t]*begin[ \t]*$", text, re.MULTILINE):
        return ine.read(text, notes, vertices=suffix == "ext")
    if suffix == "json" or re.match(r"\s*+(\{|\[\s*+[\[{])", text):
        value = json_files.parse(text)
        if isinstance(value, dict):
            if others := [name for name in value if name not in _NAMES[kind]]:
                notes.append(f"keys not used: {', '.join(others[:20])}")
            if not json_files.is_records(value.get("points")):
                return {
                    n: json_files.array(value[n], n)
                    for n in _NAMES[kind]
                    if value.get(n) is not None
                }
            value = value["points"]
        if not json_files.is_records(value):
            return json_files.array(value, "the list")
        table = json_files.table(value)
    else:
        table = layout.read_table(text, choices.header, suffix == "data", notes)
    flavour = "xyz" if (suffix, kind) == ("xyz", "points") else kind
    return table_columns.select(table, choices, flavour, notes)


def _from_array(array: np.ndarray, choices: Choices) -> Selection:
    if array.ndim < 2:
        raise FileError(f"expected rows and columns, and found an array of shape {array.shape}")
    width, groups = array.shape[-1], None
    check_dimension(width)
    chosen = list(range(width))
    if choices.group_by is not None:
        if array.ndim > 2 or not len(array):
            raise FileError(
                f"only the rows of one table can be grouped; its shape is {array.shape}"
            )
        group = table_columns.find(choices.group_by, None, width)
        groups = [str(label).removesuffix(".0") for label in array[:, group].tolist()]
        chosen.remove(group)
    if choices.columns is not None:
        chosen = [table_columns.find(wanted, None, width) for wanted in choices.columns]
    if chosen == list(range(width)):
        return Selection(array, None, groups)
    return Selection(array[..., chosen], tuple(str(i + 1) for i in chosen), groups)


def _choices(
    columns: Sequence[str | int] | str | None,
    group_by: str | int | None,
    header: bool | None,
    decimal: str | None,
) -> Choices:
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ','; got {decimal!r}")
    if isinstance(columns, str):
        columns = [name.strip() for name in columns.split(",")]
    return Choices(columns, group_by, header, decimal)


def _missing(names: str, notes: list[str]) -> FileError:
    return FileError("; ".join([f"expected {names}", *notes]))


def read_points(
    source: Source,
    *,
    columns: Sequence[str | int] | str | None = None,
    group_by: str | int | None = None,
    header: bool | None = None,
    decimal: str | None = None,
) -> Points:
    """Reads a text table, JSON, `.npy`, `.npz`, a mesh or a V-representation.

    Args:
      source: a path, or `"-"` for standard input.
      columns: the coordinates, by name or by number from 1. By default `x`, `y` and `z` if the
        header has them, or else the columns of numbers that are no ids or colours.
      group_by: a column of labels. The result is then a batch, with one problem per label.
      header: whether a table starts with names, where that is ambiguous.
      decimal: `"."` or `","`, where that is ambiguous.

    Raises:
      FileError: the file is damaged, ambiguous or past a limit.
    """
    choices, notes = _choices(columns, group_by, header, decimal), list[str]()
    found = _load(source, "points", choices, notes)
    if isinstance(found, Polyhedron):
        raise FileError("this is an H-representation: a polyhedron, not points")
    if isinstance(found, dict):
        if "points" not in found:
            raise _missing("an array named 'points'", notes)
        found = found["points"]
    if not isinstance(found, Selection):
        found = _from_array(np.asarray(found), choices)
    points, labels = found.values, None
    if found.groups is not None:
        labels, points, _ = table_columns.grouped(points, found.groups)
    return Points(points, labels, found.columns, tuple(notes))


def _from_names(arrays: Arrays, notes: list[str]) -> Polyhedron:
    if not {"A", "b"} <= set(arrays):
        raise _missing("arrays named 'A' and 'b'", notes)
    if ("A_eq" in arrays) != ("b_eq" in arrays):
        raise FileError("A_eq and b_eq must be given together")
    dim = max(
        arrays[name].shape[-1] if arrays[name].ndim else 0 for name in {"A", "A_eq"} & set(arrays)
    )
    check_dimension(dim)
    for rows, targets in (("A", "b"), ("A_eq", "b_eq")):
        if rows in arrays:
            A, b = arrays[rows], arrays[targets]
            A = arrays[rows] = A.reshape(0, dim) if A.shape == (0,) else A
            if A.ndim == 2 and b.shape == (len(A), 1) and len(A) > 1:
                b = arrays[targets] = b[:, 0]
            if A.ndim < 2 or A.shape[-1] != dim or b.shape[-1:] != A.shape[-2:-1]:
                raise FileError(
                    f"{rows} of shape {A.shape} does not go with "
                    f"{targets} of shape {b.shape} in {dim} dimensions"
                )
    return Polyhedron(
        arrays["A"], arrays["b"], arrays.get("A_eq"), arrays.get("b_eq"), notes=tuple(notes)
    )


def read_polyhedron(
    source: Source,
    *,
    columns: Sequence[str | int] | str | None = None,
    group_by: str | int | None = None,
    header: bool | None = None,
    decimal: str | None = None,
) -> Polyhedron:
    """Reads `.ine`, `.npz` or JSON with `A` and `b`, or a table whose last column is `b`.

    The arguments and errors are those of `read_points`. The last of `columns` is `b`.
    """
    choices, notes = _choices(columns, group_by, header, decimal), list[str]()
    found = _load(source, "polyhedron", choices, notes)
    if isinstance(found, Points):
        raise FileError("this file holds vertices, not the inequalities of a polyhedron")
    if isinstance(found, dict | Polyhedron):
        if columns is not None or group_by is not None:
            raise FileError("columns can be chosen and grouped only in a table")
        return _from_names(found, notes) if isinstance(found, dict) else found
    if not isinstance(found, Selection):
        found = _from_array(found, choices)
    if found.values.shape[-1] < 2:
        raise FileError("a polyhedron needs at least two columns: those of A, then b")
    rows, labels = found.values, None
    if found.groups is not None:
        labels, rows, repeats = table_columns.grouped(rows.astype(float), found.groups)
        rows[repeats, -1] = np.inf
    return Polyhedron(
        rows[..., :-1], rows[..., -1], None, None, labels, found.columns, tuple(notes)
    )
