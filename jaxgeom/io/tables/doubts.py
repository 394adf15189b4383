"""Stopping at columns and rows that look like something other than coordinates."""

import re
from collections.abc import Sequence

import numpy as np

from jaxgeom.io.contents import FileError, shown
from jaxgeom.io.tables.table import Table

_FIX = "name the coordinates with --columns"
_TOTALS = {"total", "totals", "sum", "mean", "average"}
_NUMBER = r"[-+]?[0-9.]+(?:e[-+]?[0-9]+)?"
# Well-known text or binary, GeoJSON, or a tuple of numbers.
_GEOMETRY = re.compile(
    r"(srid=\d+;)?(multi)?(point|linestring|polygon) ?[zm]* ?\(|0[01]0[0-7]0000[0-9a-f]{36}"
    rf"|[(\[]+ ?{_NUMBER}[,; ]+{_NUMBER}[\d\s,;.e+()\[\]-]*$|{_NUMBER}\.\d+, {_NUMBER}$"
    r"""|\{.*["'](coordinates|x|lat|latitude)["']:""",
    re.IGNORECASE,
)


def integers(cells: Sequence[str]) -> list[int] | None:
    whole = all(re.fullmatch(r"-?[0-9]{1,18}", cell) for cell in cells)
    return list(map(int, cells)) if whole else None


def check_counters(table: Table, chosen: list[int], notes: list[str]) -> None:
    """Stops at columns that look like an index, a code, colours or an intensity."""
    whole = {i: integers(table.columns[i]) for i in chosen}
    fractional = sum(values is None for values in whole.values())
    for i, values in whole.items():
        if values and fractional >= 2 and any(re.match("0[0-9]{3}", c) for c in table.columns[i]):
            raise FileError(f"column {i + 1} has leading zeros, like a code; {_FIX}")
        if values and len(values) >= 3 and len(chosen) > 1 and values[0] >= 0:
            if values == list(range(values[0], values[0] + len(values))):
                doubt = f"column {i + 1} counts up from {table.place(0)}, like an index"
                if len(chosen) > 2 and (fractional or len(values) > 8):
                    raise FileError(f"{doubt}; {_FIX}")
                notes.append(f"{doubt}, and was used; --columns leaves it out")
            elif i == chosen[0] and fractional and values == sorted(set(values)):
                notes.append(
                    f"column {i + 1} rises like an id, and was used; --columns leaves it out"
                )
    for count in (3, 4):
        rest, last = [whole[i] for i in chosen[:-count]], [whole[i] for i in chosen[-count:]]
        colours = all(v and min(v) >= 0 and max(v) <= 255 for v in last)
        if len(rest) in (2, 3, 4, 6, 7) and not all(rest) and colours:
            raise FileError(
                f"from {table.place(0)}, the last {count} columns look like colours; {_FIX}"
            )
    kinds = [whole[i] is not None for i in chosen]
    if table.names is None and kinds[:4] == [False, False, False, True] and all(kinds[3:]):
        raise FileError(
            f"column {chosen[3] + 1} holds integers after three columns of fractions, like an "
            f"intensity or a label; {_FIX}"
        )


def check_normals(values: np.ndarray) -> None:
    """Stops at three columns that follow a position and have unit length in every row."""
    fractions = (values != np.round(values)).any()  # the corners of a simplex have none
    for start in range(3, values.shape[1] - 2) if values.shape[1] <= 13 else ():
        lengths = np.hypot.reduce(values[:, start : start + 3], 1)
        unit = np.abs(lengths - 1) < 2e-3
        # Scanners write a zero for a normal that they could not estimate.
        if (unit | (lengths == 0)).all() and 2 * unit.sum() > len(values) and fractions:
            raise FileError(f"numeric columns {start + 1} to {start + 3} look like normals; {_FIX}")


def check_geometry(table: Table, unused: list[int]) -> None:
    """Stops where the positions are inside the cells, or the other numbers would pass for them."""
    for i in unused:
        cell = next(filter(None, table.columns[i]), "")
        if _GEOMETRY.match(cell):
            raise FileError(
                f"column {table.title(i)} holds positions such as {shown(cell)}, which are not "
                f"read from a cell; give each coordinate a column, or {_FIX}"
            )


def check_totals(table: Table, unused: list[int], values: np.ndarray, notes: list[str]) -> None:
    """Stops at a last row that is labelled as a total and adds up like one."""
    for i in unused if len(values) > 1 else ():
        label = table.columns[i][-1]
        if label.casefold().rstrip(":") in _TOTALS:
            above, last = np.nan_to_num(values[:-1]), values[-1]
            slack = 0.01 * np.abs(above).mean(0)
            with np.errstate(all="ignore"):
                fits = [np.abs(last - total) <= slack for total in (above.sum(0), above.mean(0))]
            if np.any(fits) or label.casefold().startswith("total"):
                raise FileError(f"{table.place(-1)} is a row of {shown(label)}; remove it")
            notes.append(f"{table.place(-1)} is labelled {shown(label)}, and was used")


def check_senses(table: Table, unused: list[int]) -> None:
    for i in unused:
        for row, cell in enumerate(table.columns[i]):
            if cell in (">=", ">", "=", "==", "\u2265"):
                raise FileError(
                    f"{table.place(row)}: a table holds only rows a x <= b, not {cell!r}"
                )
