"""Numbers as people write them in tables."""

import re
from collections.abc import Sequence

import numpy as np

from jaxgeom.io.contents import FileError, shown

_EXPONENT = r"(?:[eEdD][+-]?\d+)?"


def _pattern(mark: str, separators: str) -> re.Pattern[str]:
    whole = rf"(?:\d++|[1-9]\d{{0,2}}(?:[{separators}]\d{{3}})++)"
    return re.compile(rf"[+-]?(?:{whole}(?:[{mark}]\d*+)?|[{mark}]\d++){_EXPONENT}", re.ASCII)


_WITH = {".": _pattern(".", ", '\u2019"), ",": _pattern(",", ". '\u2019")}
_INFINITE = re.compile(r"[+-]?inf(inity)?", re.IGNORECASE)


def is_number(cell: str) -> bool:
    return bool(
        _WITH["."].fullmatch(cell) or _WITH[","].fullmatch(cell) or _INFINITE.fullmatch(cell)
    )


def decimal_mark(
    columns: Sequence[Sequence[str]], lines: Sequence[int], delimiter: str, notes: list[str]
) -> str:
    """The mark that the cells leave no doubt about, or else the one that the delimiter implies."""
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
        for line, cell in zip(lines, column, strict=True):
            fitting = [mark for mark, pattern in _WITH.items() if pattern.fullmatch(cell)]
            if len(fitting) == 1:
                return fitting[0]
            if fitting and "," in cell:
                doubtful = doubtful or (line, cell)
    if doubtful and delimiter != ";":
        raise FileError(
            f"line {doubtful[0]}: the comma in {shown(doubtful[1])} may mark decimals or "
            "thousands; say which mark is the decimal one with --decimal"
        )
    return "," if doubtful else "."


def parse(
    cells: Sequence[str], lines: Sequence[int], name: str, mark: str, infinite: bool = False
) -> np.ndarray:
    """A column as float64. `infinite` allows cells that spell out infinity."""
    if mark == "." and not re.search(r"[^0-9.eE+-]", "".join(cells)):
        try:
            values = np.array(cells, float)
            if np.isfinite(values).all():
                return values
        except ValueError:
            pass  # the slow way finds the cell
    values = np.empty(len(cells))
    for row, cell in enumerate(cells):
        if infinite and _INFINITE.fullmatch(cell):
            values[row] = float(cell)
            continue
        cause = None
        if _WITH[mark].fullmatch(cell):
            digits = re.sub(rf"[^0-9eEdD+{mark}-]", "", cell)
            values[row] = float(digits.replace(mark, ".").lower().replace("d", "e"))
            cause = None if np.isfinite(values[row]) else f"{shown(cell)} is too large"
        elif not cell:
            cause = "the cell is empty"
        elif is_number(cell) and not _INFINITE.fullmatch(cell):
            cause = f"{shown(cell)} does not use the decimal mark {mark!r} of the other cells"
        else:
            cause = f"{shown(cell)} is not a finite number"
        if cause:
            raise FileError(f"line {lines[row]}, column {name}: {cause}")
    return values
