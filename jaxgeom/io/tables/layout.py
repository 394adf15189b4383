"""The layout of a text table: its delimiter, comments, title, header and rows."""

import collections
import csv
import dataclasses
import re
from collections.abc import Sequence
from typing import NamedTuple

from jaxgeom.io.contents import MAX_DIMENSION, MAX_TOKEN, Choices, FileError, check_dimension, shown
from jaxgeom.io.sources import Source
from jaxgeom.io.tables import names as column_names
from jaxgeom.io.tables.numbers import is_missing, is_number
from jaxgeom.io.tables.table import Table
from jaxgeom.io.text import check_tokens, decode

# A spreadsheet's error value starts with "#" too, and is a bad cell, not a comment.
_COMMENT = re.compile(r"\s*(#(?!#|N/A|VALUE!|DIV/0!|REF!|NUM!|NAME\?|NULL!)|#+(?=\s|$)|//|%)")
_DELIMITERS = ("\t", ";", ",", "|", " ")


class Row(NamedTuple):
    line: int
    cells: list[str]


def _split(text: str, delimiter: str, line: int, remarks: bool = True) -> list[str]:
    """The cells of a line, without the remark that may follow its last number."""
    if '"' in text:
        try:
            text = text.strip().replace("\t", " ") if delimiter == " " else text
            cells = next(csv.reader([text], delimiter=delimiter, skipinitialspace=True))
        except csv.Error as error:
            raise FileError(f"line {line}: {error}") from None
    else:
        remarks = remarks and ("#" in text or "//" in text)
        bare = re.split(r"\s(?:#|//)", text, maxsplit=1)[0] if remarks else text
        cells = bare.split(None if delimiter == " " else delimiter, MAX_DIMENSION + 1)
        if bare != text and not is_number(cells[-1].strip() if cells else ""):
            cells = text.split(None if delimiter == " " else delimiter, MAX_DIMENSION + 1)
    check_dimension(len(cells))
    if len(text) > MAX_TOKEN:
        check_tokens(cells, line)
    cells = [cell.strip() for cell in cells]
    if "'" in text:
        cells = [
            cell[1:-1] if len(cell) > 1 and cell[0] == cell[-1] == "'" else cell for cell in cells
        ]
    return cells


def _numbers(cells: Sequence[str]) -> int:
    return sum(map(is_number, cells))


def names_columns(cells: Sequence[str], choices: Choices) -> bool:
    """Whether a row is certainly the header, because it names the coordinates."""
    if choices.header is False:
        return False
    if choices.columns and not any(is_number(str(name)) for name in choices.columns):
        wanted = {column_names.plain(str(name)) for name in choices.columns}
        return wanted <= set(map(column_names.plain, cells))
    return _numbers(cells) < len(cells) - 1 and column_names.has_coordinates(cells)


def _named_delimiter(lines: list[tuple[int, str]], choices: Choices) -> str | None:
    """The delimiter of a header that names the coordinates, whatever the other cells hold."""
    sample = lines[:: max(1, len(lines) // 40)]
    for line, text in lines[:20]:
        for delimiter in _DELIMITERS[:-1]:
            if delimiter in text and names_columns(cells := _split(text, delimiter, line), choices):
                widths = [len(_split(row, delimiter, n, remarks=False)) for n, row in sample]
                if 2 * widths.count(len(cells)) > len(widths):
                    return delimiter
    return None


def _delimiter(lines: list[tuple[int, str]]) -> str:
    """The first delimiter that yields most rows of numbers, with the fewest cells of junk."""
    sample = lines[:: max(1, len(lines) // 40)]

    def score(delimiter: str) -> tuple[int, int]:
        try:
            rows = [_split(text, delimiter, line) for line, text in sample]
        except FileError:
            return -1, 0
        rows = [cells for cells in rows if len(cells) > 1 and _numbers(cells)]
        others = "\t;," if delimiter == " " else "\t;|"
        # Wrong delimiters leave cells like "5;2" or "5 2", which hold numbers and are none.
        junk = sum(
            not is_number(cell)
            and len(parts := re.split(f"[{others} ]", cell)) > 1
            and _numbers(parts) > (delimiter != " ")
            for cells in rows
            for cell in cells
        )
        return len(rows), -junk

    scores = {delimiter: score(delimiter) for delimiter in _DELIMITERS}
    best = max(
        _DELIMITERS,
        key=lambda d: (2 * scores[d][0] > max(s[0] for s in scores.values()), scores[d][1]),
    )
    return best if scores[best][0] > 0 else ","


def _continued(lines: list[tuple[int, str]]) -> list[tuple[int, str]]:
    """Joins the lines of a quoted cell that holds a line break."""
    joined: list[tuple[int, str]] = []
    inside = False
    for line, text in lines:
        if inside:
            joined[-1] = joined[-1][0], f"{joined[-1][1]} {text}"
            inside = text.count('"') % 2 == 0
            if len(joined[-1][1]) > MAX_TOKEN:
                break
        else:
            joined.append((line, text))
            inside = text.count('"') % 2 == 1
            before = r"[\t,;|]" if _COMMENT.match(text) else r"(^|[\s,;|])"
            inside = inside and bool(re.search(rf'{before}"(?:[^"]|"")*+$', text))
    if inside:
        raise FileError(f"line {joined[-1][0]}: a quote is never closed")
    return joined


def _declared(row: Row) -> list[int] | None:
    """The numbers of a line such as "n" or "n d"."""
    cells = [cell for cell in row.cells if cell]
    fits = len(cells) <= 2 and all(re.fullmatch(r"[0-9]{1,30}", cell) for cell in cells)
    return list(map(int, cells)) if fits else None


def _check_declared(row: Row, sizes: list[int], count: int, width: int) -> None:
    if sizes != [count, width][: len(sizes)] and (count or sizes[0]):
        promised = " of ".join(f"{size:,}" for size in sizes)
        raise FileError(
            f"line {row.line} reads as a count of {promised} values, "
            f"but {count:,} rows of {width} follow"
        )


def _is_header(row: Row, width: int) -> bool:
    named = [cell for cell in row.cells if not is_missing(cell)]
    numbered = row.cells == ["", *map(str, range(width - 1))]  # as pandas writes it
    return len(row.cells) == width and (
        numbered or (2 * len(named) > width - (not row.cells[0]) and not _numbers(named))
    )


def _is_title(row: Row, width: int) -> bool:
    filled = [cell for cell in row.cells if cell]
    if len(filled) == width:
        return not _numbers(filled)
    return not _numbers(filled) or (
        not is_number(filled[0]) and 2 * _numbers(filled) <= len(filled) and len(row.cells) != width
    )


def _named_top(rows: list[Row], width: int, choices: Choices) -> tuple[Row, int] | None:
    """Below a header that names the coordinates, all rows are data but those of units."""
    for position, row in enumerate(rows[:100]):
        if len(row.cells) == width and names_columns(row.cells, choices):
            start = position + 1
            for below in rows[start : start + 3]:
                if not _is_units(below, row, choices):
                    break
                start += 1
            return row, start
    return None


def _is_gap(cell: str) -> bool:
    """A dash is also how a row of units says that a column has none."""
    return is_missing(cell) and cell != "-"


def _is_units(row: Row, header: Row, choices: Choices) -> bool:
    """Whether a row has no number, and not because its coordinates are missing."""
    if any(re.match(r"\W?\.?\d", cell) or is_number(cell) for cell in row.cells):
        return False
    gaps = [name for name, cell in zip(header.cells, row.cells, strict=False) if _is_gap(cell)]
    return not names_columns(gaps, choices)


def _skip(row: Row, counted_in: str, notes: list[str]) -> None:
    notes.append(f"skipped {counted_in} {row.line}: {shown(' '.join(filter(None, row.cells)))}")


def _top(
    rows: list[Row], width: int, choices: Choices, counted_in: str, notes: list[str]
) -> tuple[Row | None, int]:
    """The header, if any, and the number of rows above the data."""
    header = choices.header
    if header is False:
        return None, 0
    if certain := _named_top(rows, width, choices):
        for row in rows[: certain[1]]:
            if row is not certain[0]:
                _skip(row, counted_in, notes)
        return certain
    start, names = 0, None
    for position, row in enumerate(rows[:100]):
        gaps = list(filter(_is_gap, row.cells))
        if len(row.cells) == width and any(gaps) and (names or len(gaps) == width):
            break  # a row of data whose numbers are missing
        if _is_header(row, width):
            start = position + 1
            # A second row of names with repeats gives units.
            names = row if names is None or len(set(row.cells)) == width else names
        elif _is_title(row, width):
            start = position + 1
        elif (
            len(row.cells) == width
            and is_number(next(filter(None, reversed(row.cells))))
            and 2 * _numbers(row.cells) >= width
        ):
            break
    if header and names is None and start < len(rows):
        names, start = rows[start], start + 1
    for row in rows[:start]:
        if row is not names:
            if (
                len(row.cells) == width
                and _numbers(row.cells)
                and (names is None or row.line > names.line)
            ):
                return names, rows.index(row)
            _skip(row, counted_in, notes)
    return names, start


def _commented_names(
    comments: list[tuple[int, str]], first: Row, delimiter: str
) -> list[str] | None:
    """Names in the last comment above the data, as `numpy.savetxt` and scanners write them."""
    above = [text for line, text in comments if line < first.line]
    if above:
        text = above[-1].strip().lstrip("#/% ")
        for cells in (_split(text, mark, first.line) for mark in (delimiter, ",", " ")):
            known = bool({"x", "id", "index", "b"} & {cell.lower() for cell in cells})
            known = known or column_names.has_coordinates(cells)
            if known and _is_header(Row(0, cells), len(first.cells)):
                return cells
    return None


def _check_unambiguous(rows: list[Row], delimiter: str) -> None:
    first, width = rows[0], len(rows[0].cells)
    fix = "say which with --header or --no-header"
    fractions = any(re.search("[.,]", cell) for row in rows[1:50] for cell in row.cells)
    if fractions and width > 1 and first.cells == list(map(str, range(width))):
        raise FileError(f"line {first.line} may be data or the numbers of the columns; {fix}")
    if delimiter == " " and width == 2 and fractions and _declared(first) == [len(rows) - 1, 2]:
        raise FileError(f"line {first.line} may be data or the size of the table; {fix}")


def read(source: Source) -> Table:
    text = decode(source.raw, source.notes, stray_controls=True)
    return read_table(text, source.choices, source.suffix == "data", source.notes)


def read_table(text: str, choices: Choices, counted: bool, notes: list[str]) -> Table:
    """Splits text into columns of cells. A `counted` file may start with the line "n d"."""
    every = list(enumerate(text.split("\n"), 1))
    lines = [(n, line) for n, line in every if line.strip(' \t,;"')]
    stated = re.fullmatch(r'"?sep=([^\w"])"?[,; ]*', lines[0][1]) if lines else None
    lines = lines[1:] if stated else lines
    lines = _continued(lines) if '"' in text else lines
    comments = [pair for pair in lines if _COMMENT.match(pair[1])]
    lines = [pair for pair in lines if not _COMMENT.match(pair[1])] if comments else lines
    delimiter = stated[1] if stated else _named_delimiter(lines, choices) or _delimiter(lines)
    rows = [Row(line, _split(text, delimiter, line)) for line, text in lines]
    rows = [row for row in rows if any(row.cells)]
    if not rows:
        raise FileError("the file holds no rows")
    # What looks like a remark may be part of a cell, and what looks like a comment may be a row.
    named = next((row for row in rows[:100] if names_columns(row.cells, choices)), None)
    width = len(named.cells) if named and delimiter != " " else _usual_width(rows)
    if "#" in text or "//" in text:
        whole = dict(lines)
        for row in rows:
            if len(row.cells) < width:
                row.cells[:] = _split(whole[row.line], delimiter, row.line, remarks=False)
    if comments and (labelled := _labelled(comments, rows, delimiter, width)):
        rows, taken = sorted(rows + labelled), {row.line for row in labelled}
        comments = [pair for pair in comments if pair[0] not in taken]
    if comments:
        notes.append(f"skipped {len(comments)} comment line(s), from line {comments[0][0]}")
    table = arrange(rows, choices, notes, delimiter=delimiter, counted=counted)
    if not table.lines:
        return table
    names = table.names or _commented_names(
        comments, Row(table.lines[0], [column[0] for column in table.columns]), delimiter
    )
    among = every[table.lines[0] : table.lines[-1]] if choices.skip_missing else []
    empty = [n for n, line in among if line.strip(" ") and not line.strip(' \t,;"')]
    return table._replace(names=names, empty=empty)


def _labelled(
    comments: list[tuple[int, str]], rows: list[Row], delimiter: str, width: int
) -> list[Row]:
    """The comments that are rows: where rows start with a label, "#7" is one."""
    firsts = [row.cells[0] for row in rows[-50:] if len(row.cells) == width and _numbers(row.cells)]
    if firsts and all(is_number(cell) or is_missing(cell) for cell in firsts):
        return []
    found = [
        Row(line, _split(text, delimiter, line, remarks=False))
        for line, text in comments
        if delimiter != " " or re.match(r"#\w", text)
    ]
    # A mark and a space before a word make a comment of the row.
    return [
        row
        for row in found
        if len(row.cells) == width and _numbers(row.cells) and not re.match(r"#+ \D", row.cells[0])
    ]


def _fit_header(rows: list[Row], width: int, choices: Choices, delimiter: str) -> None:
    """Mends or refuses a header that names the coordinates and is not as wide as the data."""
    start = next((i for i, row in enumerate(rows[:100]) if _numbers(row.cells)), 0)
    if start == 0 or len(rows[start].cells) != width:
        return
    line, cells = rows[start - 1]
    while len(cells) > width and not cells[-1]:
        cells.pop()
    above = (row.cells for row in rows[:start] if len(row.cells) == width)
    if any(names_columns(row, choices) for row in above) or not names_columns(cells, choices):
        return
    firsts = [row.cells[0] for row in rows[start:]]
    counting = firsts == [str(number + 1) for number in range(len(firsts))]
    if len(cells) == width - 1 and (counting or not _numbers(firsts)):
        cells.insert(0, "")  # R gives the column of row names no name
    elif choices.columns is None and (delimiter != " " or max(map(len, cells)) < 4):
        raise FileError(
            f"line {line} names {len(cells)} columns, and the rows have {width} values; "
            "give the numbers of the coordinates with --columns"
        )


def _usual_width(rows: list[Row]) -> int:
    return collections.Counter(len(row.cells) for row in rows[::-1]).most_common(1)[0][0]


def arrange(
    rows: list[Row],
    choices: Choices,
    notes: list[str],
    *,
    delimiter: str = ",",
    counted: bool = False,
    counted_in: str = "line",
) -> Table:
    """Tells the title, the header and the data apart, in rows that each hold something."""
    width, header = _usual_width(rows), choices.header
    # A delimiter that ends each row of data need not end the header.
    if not any(row.cells[-1] for row in rows if len(row.cells) == width):
        width -= 1
        rows = [
            Row(row.line, row.cells[:width]) if not any(row.cells[width:]) else row for row in rows
        ]
    _fit_header(rows, width, choices, delimiter)
    lead = next((i for i, row in enumerate(rows[:100]) if is_number(row.cells[0])), 0)
    sizes = _declared(rows[lead]) if header is not False else None
    counted = counted and sizes is not None and len(sizes) == 2
    size_row = rows.pop(lead) if sizes and (counted or len(rows[lead].cells) != width) else None
    if size_row and sizes and not rows and sizes[0] == 0:
        check_dimension(sizes[-1])
        return Table(None, [()] * sizes[-1], [], delimiter)
    choices = dataclasses.replace(choices, header=None) if size_row else choices
    named, start = _top(rows, width, choices, counted_in, notes)
    rows = rows[start:]
    if size_row and sizes:
        _check_declared(size_row, sizes, len(rows), width)
    elif header is None and named is None and rows:
        _check_unambiguous(rows, delimiter)
    if not rows:
        raise FileError("the file holds no rows of numbers")
    for row in rows:
        if len(row.cells) > width and not any(row.cells[width:]):
            del row.cells[width:]
        elif len(row.cells) != width:
            raise FileError(f"line {row.line} has {len(row.cells)} values, and most have {width}")
    columns = list(zip(*(row.cells for row in rows), strict=True))
    names = list(map(str, named.cells)) if named else None
    return Table(names, columns, [row.line for row in rows], delimiter, counted_in)
