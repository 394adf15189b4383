"""Which columns of a table are coordinates, and which rows belong together."""

import dataclasses
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxgeom.io import numbers
from jaxgeom.io.contents import MAX_ARRAY_BYTES, FileError, check_size, shown
from jaxgeom.io.layout import MISSING, Table

_NOT_COORDINATES = re.compile(
    r"|#|id|.*[ _.-](id|no|nr|index|number)|id[ _.-].*|(point|object|row|vertex|node|f|u|uu)id"
    r"|index|idx|no\.?|nr\.?|num|number|row|unnamed.*|name|notes?|comments?|label|class|group|cluster|category"
    r"|red|green|blue|alpha|rgba?|colou?r.*|intensity|n[xyz]|normal.*"
)
_TOTALS = {"total", "totals", "sum", "mean", "average"}


@dataclasses.dataclass(frozen=True)
class Choices:
    """What the user said about a table."""

    columns: Sequence[str | int] | None = None
    group_by: str | int | None = None
    header: bool | None = None
    decimal: str | None = None


class Selection(NamedTuple):
    values: np.ndarray
    columns: tuple[str, ...] | None
    groups: Sequence[str] | None


def _plain(name: str) -> str:
    """Lower case, and without a unit in brackets."""
    return re.sub(r"[(\[][^()\[\]]*[)\]]$", "", name).strip().casefold()


def find(wanted: str | int, names: Sequence[str] | None, width: int) -> int:
    """The position of a column, given by its name or its number from 1."""
    if isinstance(wanted, str):
        for same in (str, _plain):
            matches = [i for i, name in enumerate(names or ()) if same(name) == same(wanted)]
            if len(matches) > 1:
                raise FileError(f"several columns are named {shown(wanted)}; give a number")
            if matches:
                return matches[0]
    if re.fullmatch(r"[0-9]{1,9}", str(wanted)) and 1 <= int(wanted) <= width:
        return int(wanted) - 1
    known = f"{', '.join(map(shown, names[:20]))}, or " if names else ""
    raise FileError(f"there is no column {shown(str(wanted))}; the columns are {known}1 to {width}")


def _integers(cells: Sequence[str]) -> list[int] | None:
    whole = all(re.fullmatch(r"[0-9]{1,18}", cell) for cell in cells)
    return list(map(int, cells)) if whole else None


def _check_unnamed(table: Table, chosen: list[int], notes: list[str]) -> None:
    """Stops at columns that look like an index or like colours."""
    whole = {i: _integers(table.columns[i]) for i in chosen}
    mixed = any(values is None for values in whole.values())
    for i, values in whole.items():
        if values and len(values) >= 3 and len(chosen) > 1:
            if values == list(range(values[0], values[0] + len(values))):
                doubt = f"column {i + 1} counts up from line {table.lines[0]}, like an index"
                if len(chosen) > 2 and (mixed or len(values) > 8):
                    raise FileError(f"{doubt}; name the coordinates with --columns")
                notes.append(f"{doubt}, and was used; --columns leaves it out")
            elif i == chosen[0] and mixed and values == sorted(set(values)):
                notes.append(
                    f"column {i + 1} rises like an id, and was used; --columns leaves it out"
                )
    for count in (3, 4):
        rest, last = [whole[i] for i in chosen[:-count]], [whole[i] for i in chosen[-count:]]
        if len(rest) in (2, 3, 6) and not all(rest) and all(v and max(v) <= 255 for v in last):
            raise FileError(
                f"from line {table.lines[0]}, the last {count} columns look like colours; "
                "name the coordinates with --columns"
            )


def _by_default(table: Table, group: int | None, kind: str, notes: list[str]) -> list[int]:
    width = len(table.columns)
    free = [i for i in range(width) if i != group]
    names = [_plain(name) for name in table.names or ()]
    axes = [i for axis in "xyz" for i in free if names and names[i] == axis]
    if (
        kind != "polyhedron"
        and {"x", "y"} <= set(names)
        and len(axes) == len({names[i] for i in axes})
    ):
        return axes
    if not table.lines:
        return free
    # A column with any number in it is meant to hold numbers, and its other cells are errors.
    # So is one that has a name and nothing in it.
    blank = {
        i for i, name in enumerate(names) if name and {*map(str.lower, table.columns[i])} <= MISSING
    }
    chosen = [i for i in free if i in blank or any(map(numbers.is_number, table.columns[i]))]
    if names:
        colours = (
            {"r", "g", "b", "a"}
            if kind != "polyhedron" and {"r", "g", "b"} <= set(names)
            else set()
        )
        chosen = [
            i
            for i in chosen
            if names[i] not in colours and not _NOT_COORDINATES.fullmatch(names[i])
        ]
    if kind == "polyhedron" and names and not {"a", "c"} <= set(names):
        chosen.sort(key=lambda i: names[i] in ("b", "rhs"))
    chosen = chosen[:3] if kind == "xyz" else chosen
    if kind != "polyhedron":
        _check_unnamed(table, chosen, notes)
    elif len(table.lines) > 3:
        _check_unnamed(
            table,
            chosen[:1] + [i for i in chosen[1:] if not _integers(table.columns[i])][:2],
            notes,
        )
    return chosen


def _check_unused(table: Table, unused: list[int], kind: str) -> None:
    for i in unused:
        cells = table.columns[i]
        if cells and cells[-1].casefold().rstrip(":") in _TOTALS:
            raise FileError(f"line {table.lines[-1]} is a row of {shown(cells[-1])}; remove it")
        for line, cell in zip(table.lines, cells, strict=True) if kind == "polyhedron" else ():
            if cell in (">=", ">", "=", "==", "\u2265"):
                raise FileError(f"line {line}: a table holds only rows a x <= b, not {cell!r}")


def select(table: Table, choices: Choices, kind: str, notes: list[str]) -> Selection:
    """The numbers of a table that holds "points", "xyz" points or a "polyhedron"."""
    width = len(table.columns)
    group = None if choices.group_by is None else find(choices.group_by, table.names, width)
    if choices.columns is None:
        chosen = _by_default(table, group, kind, notes)
    else:
        chosen = [find(wanted, table.names, width) for wanted in choices.columns]
    if not chosen:
        raise FileError("no column holds coordinates; name them with --columns")
    titles = [name or str(i + 1) for i, name in enumerate(table.names or [""] * width)]
    unused = sorted(set(range(width)) - {*chosen, group})
    _check_unused(table, unused, kind)
    if unused:
        notes.append(f"columns not used: {', '.join(titles[i] for i in unused[:20])}")
    cells = [table.columns[i] for i in chosen]
    mark = choices.decimal or numbers.decimal_mark(cells, table.lines, table.delimiter, notes)
    values = [
        numbers.parse(
            table.columns[i], table.lines, titles[i], mark, kind == "polyhedron" and i == chosen[-1]
        )
        for i in chosen
    ]
    groups = None if group is None else table.columns[group]
    if groups is not None and "" in groups:
        raise FileError(f"line {table.lines[groups.index('')]}: the label of the group is empty")
    return Selection(np.stack(values, 1), tuple(titles[i] for i in chosen), groups)


def grouped(
    values: np.ndarray, groups: Sequence[str]
) -> tuple[tuple[str, ...], np.ndarray, np.ndarray]:
    """The labels in order of appearance, each one's rows, and which of those are only repeats."""
    members: dict[str, list[int]] = {}
    for row, label in enumerate(groups):
        members.setdefault(label, []).append(row)
    sizes = np.array([len(rows) for rows in members.values()])
    longest = int(sizes.max())
    check_size(len(members) * longest * values[0].nbytes, MAX_ARRAY_BYTES, "the batch of groups")
    rows = np.array([rows + rows[:1] * (longest - len(rows)) for rows in members.values()])
    return tuple(members), values[rows], np.arange(longest) >= sizes[:, None]
