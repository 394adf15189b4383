"""The layout of a text table: its delimiter, comments, title, header and rows."""

import collections
import csv
import re
from typing import NamedTuple

from jaxgeom.io.contents import MAX_DIMENSION, MAX_TOKEN, FileError, check_dimension, shown
from jaxgeom.io.numbers import is_number
from jaxgeom.io.text import check_tokens

# A spreadsheet's error value starts with "#" too, and is a bad cell, not a comment.
_COMMENT = re.compile(r"\s*(#(?!#|N/A|VALUE!|DIV/0!|REF!|NUM!|NAME\?|NULL!)|#+(?=\s|$)|//|%)")
_DELIMITERS = ("\t", ";", ",", "|", " ")
MISSING = {"", "nan", "na", "n/a", "null", "none", "-", "?"}


class Row(NamedTuple):
    line: int
    cells: list[str]


class Table(NamedTuple):
    names: list[str] | None
    columns: list[tuple[str, ...]]
    lines: list[int]
    delimiter: str


def _split(text: str, delimiter: str, line: int) -> list[str]:
    if '"' in text:
        try:
            text = text.strip().replace("\t", " ") if delimiter == " " else text
            cells = next(csv.reader([text], delimiter=delimiter, skipinitialspace=True))
        except csv.Error as error:
            raise FileError(f"line {line}: {error}") from None
    else:
        bare = re.split(r"\s(?:#|//)", text, maxsplit=1)[0] if "#" in text or "//" in text else text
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


def _numbers(cells: list[str]) -> int:
    return sum(map(is_number, cells))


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
            inside = text.count('"') % 2 == 1 and not _COMMENT.match(text)
            inside = inside and bool(re.search(r'(^|[\s,;|])"(?:[^"]|"")*+$', text))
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
    named = [cell for cell in row.cells if cell.lower() not in MISSING]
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


def _top(
    rows: list[Row], width: int, header: bool | None, notes: list[str]
) -> tuple[Row | None, int]:
    """The header, if any, and the number of rows above the data."""
    if header is False:
        return None, 0
    start, names = 0, None
    for position, row in enumerate(rows[:100]):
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
            notes.append(f"skipped line {row.line}: {shown(' '.join(filter(None, row.cells)))}")
    return names, start


def _commented_names(
    comments: list[tuple[int, str]], first: Row, delimiter: str
) -> list[str] | None:
    """Names in the last comment above the data, as `numpy.savetxt` and scanners write them."""
    above = [text for line, text in comments if line < first.line]
    if above:
        text = above[-1].strip().lstrip("#/% ")
        for cells in (_split(text, mark, first.line) for mark in (delimiter, ",", " ")):
            known = {"x", "id", "index", "b"} & {cell.lower() for cell in cells}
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


def read_table(text: str, header: bool | None, counted: bool, notes: list[str]) -> Table:
    """Splits text into columns of cells. A `counted` file may start with the line "n d"."""
    lines = [(n, line) for n, line in enumerate(text.split("\n"), 1) if line.strip(' \t,;"')]
    stated = re.fullmatch(r'"?sep=([^\w"])"?[,; ]*', lines[0][1]) if lines else None
    lines = lines[1:] if stated else lines
    lines = _continued(lines) if '"' in text else lines
    comments = [pair for pair in lines if _COMMENT.match(pair[1])]
    lines = [pair for pair in lines if not _COMMENT.match(pair[1])] if comments else lines
    delimiter = stated[1] if stated else _delimiter(lines)
    rows = [Row(line, _split(text, delimiter, line)) for line, text in lines]
    rows = [row for row in rows if any(row.cells)]
    if not rows:
        raise FileError("the file holds no rows")
    width = collections.Counter(len(row.cells) for row in rows[::-1]).most_common(1)[0][0]
    if not is_number(rows[-1].cells[0]):
        # Where rows start with a label, "#7" is one.
        labelled = [Row(n, _split(t, delimiter, n)) for n, t in comments if re.match(r"#\w", t)]
        rows = sorted(
            rows + [row for row in labelled if len(row.cells) == width and _numbers(row.cells)]
        )
        comments = [pair for pair in comments if pair[0] not in {row.line for row in labelled}]
    if comments:
        notes.append(f"skipped {len(comments)} comment line(s), from line {comments[0][0]}")

    # A delimiter that ends each row of data need not end the header.
    if not any(row.cells[-1] for row in rows if len(row.cells) == width):
        width -= 1
        rows = [
            Row(row.line, row.cells[:width]) if not any(row.cells[width:]) else row for row in rows
        ]
    lead = next((i for i, row in enumerate(rows[:100]) if is_number(row.cells[0])), 0)
    sizes = _declared(rows[lead]) if header is not False else None
    counted = counted and sizes is not None and len(sizes) == 2
    size_row = rows.pop(lead) if sizes and (counted or len(rows[lead].cells) != width) else None
    if size_row and sizes and not rows and sizes[0] == 0:
        check_dimension(sizes[-1])
        return Table(None, [()] * sizes[-1], [], delimiter)
    named, start = _top(rows, width, None if size_row else header, notes)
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
    names = named.cells if named else _commented_names(comments, rows[0], delimiter)
    columns = list(zip(*(row.cells for row in rows), strict=True))
    return Table(names, columns, [row.line for row in rows], delimiter)
