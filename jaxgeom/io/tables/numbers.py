"""Numbers as people write them in tables."""

import contextlib
import math
import re
from collections.abc import Sequence
from typing import Literal

import numpy as np

from jaxgeom.inputs import integers
from jaxgeom.io.contents import SKIP_ADVICE, FileError, shown
from jaxgeom.io.tables.table import Numbers, Stored, Table

_EXPONENT = r"(?:[eEdD][+-]?\d+)?"


def _pattern(mark: str, separators: str) -> re.Pattern[str]:
    whole = rf"(?:\d++|[1-9]\d{{0,2}}(?:[{separators}]\d{{3}})++)"
    return re.compile(rf"[+-]?(?:{whole}(?:[{mark}]\d*+)?|[{mark}]\d++){_EXPONENT}", re.ASCII)


_WITH = {".": _pattern(".", ", '\u2019"), ",": _pattern(",", ". '\u2019")}
_INFINITE = re.compile(r"[+-]?inf(inity)?", re.IGNORECASE)
# How spreadsheets, databases, R, Stata, pandas and C write that there is no value.
_MISSING = {"", "na", "n/a", "n.a.", "#n/a", "<na>", "null", "\\n", "none", "nil", "missing"}
_MISSING |= {"nan", "-nan", "+nan", "nan(ind)", "-nan(ind)", "-", "--", "\u2014", "?", "."}

# What a column may hold: "finite" is "no gaps" where skipping them would be possible.
Allowed = Literal["finite", "no gaps", "gaps", "infinite"]


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING


def is_number(cell: str) -> bool:
    return bool(
        _WITH["."].fullmatch(cell) or _WITH[","].fullmatch(cell) or _INFINITE.fullmatch(cell)
    )


def decimal_mark(table: Table, chosen: Sequence[int], notes: list[str]) -> str:
    """The mark that the cells leave no doubt about, or else the one that the delimiter implies."""
    columns = [table.columns[i] for i in chosen if not isinstance(table.columns[i], Numbers)]
    delimiter = table.delimiter
    if not any("," in "".join(column) for column in columns):
        cells = (
            [cell for column in columns for cell in column if "." in cell]
            if delimiter == ";"
            else []
        )
        if cells and all(map(_WITH[","].fullmatch, cells)):
            notes.append(f"the point in {shown(cells[0])} was read as a decimal point")
        return "."
    doubtful = None
    for column in columns:
        for row, cell in enumerate(column):
            if isinstance(cell, Stored):
                continue
            fitting = [mark for mark, pattern in _WITH.items() if pattern.fullmatch(cell)]
            if len(fitting) == 1:
                return fitting[0]
            if fitting and "," in cell:
                doubtful = doubtful or (table.place(row), cell)
    if doubtful and delimiter != ";":
        raise FileError(
            f"{doubtful[0]}: the comma in {shown(doubtful[1])} may mark decimals or "
            "thousands; say which mark is the decimal one with --decimal"
        )
    return "," if doubtful else "."


def _quickly(cells: Sequence[str], mark: str) -> np.ndarray | None:
    """The values of a column in which no cell needs a look of its own."""
    if isinstance(cells, Numbers):
        with np.errstate(invalid="ignore"):  # a signalling NaN is a gap like any other
            return cells.values.astype(float)
    if mark == "." and not re.search(r"[^0-9.eE+-]", "".join(cells)):
        with contextlib.suppress(ValueError):
            return np.array(list(cells), float)
    return None


def _value(cell: str, mark: str, allowed: Allowed) -> float:
    """Raises a ValueError with the cause."""
    if is_missing(cell):
        if allowed == "gaps":
            return math.nan
        cause = f"{shown(cell)} is not a finite number" if cell else "the cell is empty"
        raise ValueError(cause + (SKIP_ADVICE if allowed == "finite" else ""))
    if _INFINITE.fullmatch(cell):
        if allowed == "infinite":
            return float(cell)
    elif isinstance(cell, Stored):
        return float(cell)
    elif _WITH[mark].fullmatch(cell):
        digits = re.sub(rf"[^0-9eEdD+{mark}-]", "", cell)
        if math.isfinite(value := float(digits.replace(mark, ".").lower().replace("d", "e"))):
            return value
        raise ValueError(f"{shown(cell)} is too large")
    elif is_number(cell):
        raise ValueError(f"{shown(cell)} does not use the decimal mark {mark!r} of the other cells")
    raise ValueError(f"{shown(cell)} is not a finite number")


def parse(table: Table, column: int, mark: str, allowed: Allowed) -> np.ndarray:
    """A column as float64, with NaN for the gaps that are allowed."""
    cells = table.columns[column]
    values = _quickly(cells, mark)
    if values is None:
        values, rest = np.empty(len(cells)), enumerate(cells)
    else:
        odd = np.isinf(values) if allowed == "gaps" else ~np.isfinite(values)
        rest = ((row, cells[row]) for row in np.flatnonzero(odd).tolist())  # type: ignore[assignment]
    for row, cell in rest:
        try:
            values[row] = _value(cell, mark, allowed)
        except ValueError as error:
            raise FileError(f"{table.place(row)}, column {table.title(column)}: {error}") from None
    return values


def exact(cells: Sequence[str]) -> np.ndarray:
    """The cells that are written as integers, and None for the others."""
    return np.array(
        [int(c) if re.fullmatch(r"[+-]?[0-9]{1,400}", c) else None for c in cells], object
    )


def check_integers(
    values: np.ndarray, originals: integers.Originals, points: bool, ids: np.ndarray | None = None
) -> None:
    """Stops at integers that float64 merges, in points or else in the last column of rows.

    With `ids`, each group of rows is judged alone.
    """
    try:
        if points:
            integers.check_points("the file", values, originals, None, values.dtype, ids)
        else:
            last = (..., -1) if values.ndim > 1 else ...
            b = values[last]
            integers.check_offsets("the file", b, lambda: originals()[last], None, b.dtype, ids)
    except ValueError as error:
        raise FileError(str(error)) from None
