"""Which columns of a table are coordinates, and which rows belong together."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxgeom.io.contents import (
    DEGREES,
    MAX_ARRAY_BYTES,
    Choices,
    FileError,
    check_dimension,
    check_size,
    shown,
)
from jaxgeom.io.tables import doubts, names, numbers
from jaxgeom.io.tables.table import Table


class Selection(NamedTuple):
    values: np.ndarray
    columns: tuple[str, ...] | None = None
    groups: Sequence[str] | None = None
    unit: str | None = None


def find(wanted: str | int, titles: Sequence[str] | None, width: int) -> int:
    """The position of a column, given by its name or its number from 1."""
    if isinstance(wanted, str):
        for same in (str, names.plain):
            matches = [i for i, name in enumerate(titles or ()) if same(name) == same(wanted)]
            if len(matches) > 1:
                raise FileError(f"several columns are named {shown(wanted)}; give a number")
            if matches:
                return matches[0]
    if re.fullmatch(r"[0-9]{1,9}", str(wanted)) and 1 <= int(wanted) <= width:
        return int(wanted) - 1
    known = f"{', '.join(map(shown, titles[:20]))}, or " if titles else ""
    raise FileError(f"there is no column {shown(str(wanted))}; the columns are {known}1 to {width}")


def _named(table: Table, free: list[int], geographic: bool) -> list[int] | None:
    """The columns whose names say that they are the coordinates."""
    titles = [table.names[i] for i in free] if table.names else []
    if geographic:
        # Geographic software calls longitude x and latitude y.
        found = names.globe(titles) or (names.axes(titles) or [])[:2]
    else:
        # A flat circle's centre keeps the file's order of longitude and latitude.
        found = names.axes(titles) or sorted(names.globe(titles) or [])
    return [free[i] for i in found] or None


def _numeric(table: Table, free: list[int], points: bool) -> list[int]:
    """The columns of numbers, less those that are named like an id, a colour or the like."""
    if not table.lines:
        return free
    if titles := table.names:
        plain = list(map(names.plain, titles))
        colours = {"r", "g", "b", "a"} if points and {"r", "g", "b"} <= set(plain) else set()
        free = [i for i in free if plain[i] not in colours and not names.is_attribute(titles[i])]
        if not points and not {"a", "c"} <= set(plain):
            free.sort(key=lambda i: plain[i] in ("b", "rhs"))
    # A column with any number in it is meant to hold numbers, and its other cells are errors.
    # So is one that has a name and nothing in it.
    return [
        i
        for i in free
        if any(map(numbers.is_number, table.columns[i]))
        or (titles and all(map(numbers.is_missing, table.columns[i])))
    ]


def _guessed_points(table: Table, free: list[int], notes: list[str]) -> list[int]:
    chosen = _numeric(table, free, points=True)
    chosen = chosen if table.layout == "free" else chosen[:3]
    doubts.check_geometry(table, sorted(set(free) - set(chosen)))
    if table.lines and table.layout != "scan":
        doubts.check_counters(table, chosen, notes)
    return chosen


def _guessed_rows(table: Table, free: list[int], notes: list[str]) -> list[int]:
    chosen = _numeric(table, free, points=False)
    titles = [table.title(i) for i in chosen]
    if table.names and chosen and names.ends_in_coordinate(titles):
        raise FileError(
            f"the columns {', '.join(titles[:20])} hold points, not rows of A x <= b. For the "
            "ball inside their hull, pass its faces (scipy.spatial.ConvexHull finds them); if "
            "they are rows, call the last column b or list them with --columns"
        )
    if len(table.lines) > 3:
        fractional = [i for i in chosen[1:] if not doubts.integers(table.columns[i])]
        doubts.check_counters(table, chosen[:1] + fractional[:2], notes)
    return chosen


def _parsed(
    table: Table, chosen: list[int], choices: Choices, points: bool, notes: list[str]
) -> np.ndarray:
    check_size(8 * len(chosen) * len(table.lines), MAX_ARRAY_BYTES, "the table")
    mark = choices.decimal or numbers.decimal_mark(table, chosen, notes)
    gaps = points and (choices.skip_missing or table.layout == "scan")
    allowed: list[numbers.Allowed] = ["gaps" if gaps else "finite" if points else "no gaps"] * len(
        chosen
    )
    allowed[-1] = allowed[-1] if points else "infinite"
    return np.stack(
        [numbers.parse(table, i, mark, kind) for i, kind in zip(chosen, allowed, strict=True)], 1
    )


def _skipped(count: int, first: str, notes: list[str]) -> None:
    notes.append(f"skipped {count} row(s) with a missing coordinate, from {first}")


def _complete(table: Table, values: np.ndarray, notes: list[str]) -> np.ndarray:
    """The rows without a gap. The others are counted in a note."""
    complete = ~np.isnan(values).any(1)
    gaps = np.flatnonzero(~complete)
    if len(gaps) and not complete.any():
        raise FileError("every row has a missing coordinate")
    if len(gaps) or table.empty:
        first = min([*table.empty, *(table.lines[row] for row in gaps[:1])])
        _skipped(len(gaps) + len(table.empty), f"{table.counted_in} {first}", notes)
    return np.flatnonzero(complete)


def select(table: Table, choices: Choices, points: bool, notes: list[str]) -> Selection:
    """The numbers of a table that holds points, or else the rows of a polyhedron."""
    width, guessed = len(table.columns), False
    group = None if choices.group_by is None else find(choices.group_by, table.names, width)
    free = [i for i in range(width) if i != group]
    if choices.columns is not None:
        chosen = [find(wanted, table.names, width) for wanted in choices.columns]
    elif not points:
        chosen = _guessed_rows(table, free, notes)
    elif not (chosen := _named(table, free, choices.geographic) or []):
        chosen, guessed = _guessed_points(table, free, notes), True
    if not chosen:
        raise FileError("no column holds coordinates; name them with --columns")
    angles = points and len(chosen) == 2 and names.globe([table.title(i) for i in chosen])
    if angles and choices.geographic:
        chosen = [chosen[i] for i in angles]
    unused = sorted(set(free) - set(chosen))
    if unused:
        notes.append(f"columns not used: {', '.join(map(table.title, unused[:20]))}")
    if not points:
        doubts.check_senses(table, unused)
    values = _parsed(table, chosen, choices, points, notes)
    labels = [] if group is None else list(table.columns[group])
    numbers.check_integers(
        values,
        lambda: np.array([numbers.exact(table.columns[i]) for i in chosen]).T,
        points,
        numbered(labels)[1] if labels else None,
    )
    doubts.check_totals(table, unused, values, notes)
    rows: Sequence[int] | np.ndarray = range(len(values))
    if choices.skip_missing or table.layout == "scan":
        rows = _complete(table, values, notes)
        values = values[rows]
    if guessed:
        doubts.check_normals(values)
    groups = None
    if group is not None:
        groups = [str(labels[row]) for row in rows]
        if "" in groups:
            place = table.place(rows[groups.index("")])
            raise FileError(f"{place}: the label of the group is empty")
    return Selection(values, tuple(map(table.title, chosen)), groups, DEGREES if angles else None)


def _without_gaps(found: Selection, notes: list[str]) -> Selection:
    """In a batch, a row with a gap gives way to the first complete row of its problem."""
    values, gaps = found.values, np.isnan(found.values).any(-1)
    if not gaps.any():
        return found
    if gaps.all(-1).any():
        raise FileError("every row of a problem has a missing coordinate")
    _skipped(int(gaps.sum()), f"index {np.argwhere(gaps)[0].tolist()}", notes)
    if values.ndim > 2:
        first = np.take_along_axis(values, gaps.argmin(-1)[..., None, None], -2)
        return found._replace(values=np.where(gaps[..., None], first, values))
    groups = found.groups and [found.groups[row] for row in np.flatnonzero(~gaps).tolist()]
    return found._replace(values=values[~gaps], groups=groups)


def chosen_in_array(array: np.ndarray, choices: Choices) -> tuple[list[int], list[str] | None]:
    """The positions of the columns to use, and each row's label if they are grouped."""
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
        group = find(choices.group_by, None, width)
        groups = [str(label).removesuffix(".0") for label in array[:, group].tolist()]
        chosen.remove(group)
    if choices.columns is not None:
        chosen = [find(wanted, None, width) for wanted in choices.columns]
    return chosen, groups


def select_from_array(array: np.ndarray, choices: Choices, notes: list[str]) -> Selection:
    chosen, groups = chosen_in_array(array, choices)
    found = Selection(array, None, groups)
    if chosen != list(range(array.shape[-1])):
        found = Selection(array[..., chosen], tuple(str(i + 1) for i in chosen), groups)
    return _without_gaps(found, notes) if choices.skip_missing else found


def numbered(groups: Sequence[str]) -> tuple[tuple[str, ...], np.ndarray]:
    """The labels in order of appearance, and the number of each row's label."""
    numbers: dict[str, int] = {}
    ids = np.array([numbers.setdefault(label, len(numbers)) for label in groups])
    return tuple(numbers), ids


def stacked(values: np.ndarray, ids: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each group's rows, filled up with its first one, and which of those are only repeats."""
    sizes = np.bincount(ids)
    check_size(
        len(sizes) * int(sizes.max()) * values[0].nbytes, MAX_ARRAY_BYTES, "the batch of groups"
    )
    places = np.arange(sizes.max())
    repeats = places >= sizes[:, None]
    rows = (sizes.cumsum() - sizes)[:, None] + np.where(repeats, 0, places)
    return values[np.argsort(ids, stable=True)[rows]], repeats
