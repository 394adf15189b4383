"""JSON: nested lists of numbers, alone or under their names, or a list of records."""

import json
import math
import re
from typing import Any

import numpy as np

from jaxgeom.io.contents import MAX_NESTING, MAX_TEXT_BYTES, MAX_TOKEN, FileError, check_size, shown
from jaxgeom.io.layout import Table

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


def array(value: Any, name: str) -> np.ndarray:
    """A rectangular array. JSON has no infinity, so the strings "inf" and "-inf" stand for it."""
    shape, inner = [], value
    while isinstance(inner, list):
        shape.append(len(inner))
        inner = inner[0] if inner else None
    flat: list[float] = []

    def walk(value: Any, depth: int, where: tuple[int, ...]) -> None:
        def place() -> str:
            return name + "".join(f"[{index}]" for index in where)

        if depth < len(shape):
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
            flat.append(float(value))
        else:
            raise FileError(f"{place()} is {shown(json.dumps(value))}, not a number")

    walk(value, 0, ())
    return np.array(flat).reshape(shape)


def is_records(value: Any) -> bool:
    return isinstance(value, list) and bool(value) and all(isinstance(row, dict) for row in value)


def table(records: list[dict[str, Any]]) -> Table:
    """Records as a table, whose "lines" are their numbers."""
    names = list(dict.fromkeys(name for record in records for name in record))
    check_size(len(names) * len(records), MAX_TEXT_BYTES, "the table of these records")
    columns = [
        tuple("" if r.get(name) is None else str(r[name]) for r in records) for name in names
    ]
    return Table(names, columns, list(range(1, len(records) + 1)), ",")
