"""JSON: nested lists of numbers, alone or under their names, or a list of records."""

import json
import math
import re
from typing import Any

import numpy as np

from jaxgeom.io import geojson
from jaxgeom.io.contents import (
    ARRAY_NAMES,
    MAX_NESTING,
    MAX_TEXT_BYTES,
    MAX_TOKEN,
    SKIP_ADVICE,
    Arrays,
    FileError,
    Points,
    Polyhedron,
    check_size,
    shown,
)
from jaxgeom.io.geometry import scenes
from jaxgeom.io.models import flux
from jaxgeom.io.sources import Source
from jaxgeom.io.tables import columns, numbers
from jaxgeom.io.tables.table import Table, cell_of
from jaxgeom.io.text import decode

_STRING = re.compile(r'"(?:[^"\\]++|\\.)*+"?', re.DOTALL)


def _unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    members: dict[str, Any] = {}
    for name, value in pairs:
        if name in members:
            raise FileError(f"the key {shown(name)} occurs twice")
        members[name] = value
    return members


def parse(text: str) -> Any:
    bare = _STRING.sub("", text)
    marks = np.frombuffer(re.sub(r"[^\[\]{}]+", "", bare).encode(), np.uint8)
    if np.cumsum(np.where(np.isin(marks, list(b"[{")), 1, -1)).max(initial=0) > MAX_NESTING:
        raise FileError(f"lists are nested deeper than the limit of {MAX_NESTING}")
    if re.search(rf"(?<![0-9])[0-9]{{{MAX_TOKEN + 1}}}", bare):
        raise FileError(f"a value is longer than the limit of {MAX_TOKEN:,} characters")
    try:
        return json.loads(
            text,
            object_pairs_hook=_unique,
            parse_int=lambda n: int(n) if len(n) < 100 else float(n),
        )
    except json.JSONDecodeError as error:
        raise FileError(
            f"line {error.lineno}, column {error.colno}: not JSON: {error.msg}"
        ) from None


def array(value: Any, name: str, source: Source) -> np.ndarray:
    """A rectangular array. JSON has no infinity, so the strings "inf" and "-inf" stand for it."""
    shape, inner = [], value
    while isinstance(inner, list):
        shape.append(len(inner))
        inner = inner[0] if inner else None
    flat: list[float] = []
    points = source.kind == "points"

    def walk(value: Any, depth: int, where: tuple[int, ...]) -> None:
        def place() -> str:
            return name + "".join(f"[{index}]" for index in where)

        if value is None and depth == len(shape) - 1 and source.choices.skip_missing:
            flat.extend([math.nan] * shape[depth])
        elif depth < len(shape):
            if not isinstance(value, list) or len(value) != shape[depth]:
                raise FileError(f"{place()} is not a list of {shape[depth]}, as the first one is")
            for index, item in enumerate(value):
                walk(item, depth + 1, (*where, index))
        elif (type(value) in (int, float) and not math.isnan(value)) or value in (
            "inf",
            "+inf",
            "-inf",
            "Infinity",
            "-Infinity",
        ):
            flat.append(float(value) if isinstance(value, str) else value)
        elif (gap := points and numbers.is_missing(cell_of(value))) and source.choices.skip_missing:
            flat.append(math.nan)
        else:
            advice = SKIP_ADVICE if gap else ""
            raise FileError(f"{place()} is {shown(json.dumps(value))}, not a number{advice}")

    walk(value, 0, ())
    values = np.array(flat, float).reshape(shape)

    def originals() -> np.ndarray:
        return np.array(flat, object).reshape(shape)

    if values.ndim >= (2 if points else 1) and name not in ("A", "A_eq"):
        numbers.check_integers(values, originals, points)
    if values.ndim > 1 and name in ("the list", "points"):
        # The columns and the groups that are solved may be narrower than the whole.
        chosen, groups = columns.chosen_in_array(values, source.choices)
        if chosen and (groups or source.choices.columns):
            ids = columns.numbered(groups)[1] if groups else None
            numbers.check_integers(
                values[..., chosen], lambda: originals()[..., chosen], points, ids
            )
    return values


def is_records(value: Any) -> bool:
    return isinstance(value, list) and bool(value) and all(isinstance(row, dict) for row in value)


def table(records: list[dict[str, Any]]) -> Table:
    """Records as a table, with a column for each key."""
    names = list(dict.fromkeys(name for record in records for name in record))
    check_size(len(names) * len(records), MAX_TEXT_BYTES, "the table of these records")
    cells = [tuple(cell_of(record.get(name)) for record in records) for name in names]
    return Table(names, cells, range(1, len(records) + 1), counted_in="record")


def _contents(value: Any, source: Source) -> Table | np.ndarray | Arrays:
    if geojson.is_geojson(value):
        return geojson.table(value, source)
    if isinstance(value, dict):
        if value.get("type") == "Topology":
            raise FileError("the TopoJSON format is not read; convert the file to GeoJSON")
        wanted = ARRAY_NAMES[source.kind]
        if others := [name for name in value if name not in wanted]:
            source.notes.append(f"keys not used: {', '.join(others[:20])}")
        if not is_records(value.get("points")):
            return {n: array(value[n], n, source) for n in wanted if value.get(n) is not None}
        value = value["points"]
    return table(value) if is_records(value) else array(value, "the list", source)


def read(source: Source) -> Table | np.ndarray | Arrays | Points | Polyhedron:
    value = parse(source.text)
    if flux.is_cobra(value):
        return flux.from_json(value, source)
    if isinstance(value, dict) and {"asset", "meshes"} <= set(value):
        return scenes.read_gltf(source)
    return _contents(value, source)


def read_lines(source: Source) -> Table | np.ndarray | Arrays | Points | Polyhedron:
    """One value per line, which may start with a record separator."""
    text = decode(source.raw.replace(b"\x1e", b""), source.notes)
    if re.match(r"\s*+\[\s*+[\[{]", text):
        return read(source)  # one list, despite the suffix
    joined = re.sub(r"(?<=\S)(?=[ \t]*\n\s*+\S)", ",", text)
    return _contents(parse(f"[{joined}]"), source)
