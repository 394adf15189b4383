"""Tables with typed cells: xlsx through openpyxl, and Parquet through pyarrow."""

import contextlib
import zipfile
from typing import TYPE_CHECKING
from xml.parsers.expat import ExpatError

from jaxgeom.extras import require
from jaxgeom.io import markup
from jaxgeom.io.contents import (
    MAX_ARRAY_BYTES,
    MAX_TEXT_BYTES,
    FileError,
    check_dimension,
    check_size,
    damage,
)
from jaxgeom.io.sources import Source
from jaxgeom.io.tables import layout, names
from jaxgeom.io.tables.numbers import is_number
from jaxgeom.io.tables.table import Cells, Numbers, Table, cell_of

if TYPE_CHECKING:
    import pyarrow
    from openpyxl.worksheet._read_only import ReadOnlyWorksheet

_MOST_ROWS = 2**20  # of a sheet, by the format


def _rows(sheet: "ReadOnlyWorksheet") -> list[layout.Row]:
    """The rows that hold something, cut or filled to the columns that do."""
    sheet.reset_dimensions()  # many writers state them wrongly
    rows, width = [], 0
    for number, values in enumerate(sheet.iter_rows(values_only=True), 1):
        cells = list(map(cell_of, values))
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            rows.append(layout.Row(number, cells))
            width = max(width, len(cells))
            check_size(8 * width * len(rows), MAX_TEXT_BYTES, "the sheet")
        if number > _MOST_ROWS:
            raise FileError(f"not a valid xlsx file: a sheet has more than {_MOST_ROWS:,} rows")
    margin = min((next(i for i, cell in enumerate(row.cells) if cell) for row in rows), default=0)
    return [layout.Row(n, (cells + [""] * (width - len(cells)))[margin:]) for n, cells in rows]


def read_xlsx(source: Source) -> Table:
    """The first visible sheet that names coordinates, or else the first that holds numbers."""
    openpyxl = require("openpyxl", "formats")
    source.check_archive("xlsx")
    best: tuple[str, list[layout.Row]] | None = None
    with damage("xlsx"):
        with zipfile.ZipFile(source.stream) as archive:
            for member in archive.infolist():
                with archive.open(member) as xml, contextlib.suppress(ExpatError):  # a picture
                    markup.walk(xml)
        book = openpyxl.load_workbook(source.stream, read_only=True, data_only=True)
        for sheet in book.worksheets:
            rows = _rows(sheet) if sheet.sheet_state == "visible" else []
            if any(is_number(cell) for row in rows for cell in row.cells):
                named = any(layout.names_columns(row.cells, source.choices) for row in rows[:100])
                best = (sheet.title, rows) if named or best is None else best
                if named:
                    break
    if best is None:
        raise FileError("no visible sheet holds numbers")
    if others := [title for title in book.sheetnames if title != best[0]]:
        source.notes.append(f"read sheet {best[0]!r}; sheets not used: {', '.join(others[:20])}")
    return layout.arrange(best[1], source.choices, source.notes, counted_in="row")


def _cell(scalar: "pyarrow.Scalar") -> str:
    try:
        return cell_of(scalar.as_py())
    except (ValueError, OverflowError, LookupError):  # such as a time in nanoseconds
        return f"a value of type {scalar.type}"


def read_parquet(source: Source) -> Table:
    arrow, parquet = require("pyarrow", "formats"), require("pyarrow.parquet", "formats")
    with damage("Parquet"):
        described = parquet.ParquetFile(source.stream)
        facts = described.metadata
        check_dimension(facts.num_columns)
        groups = [facts.row_group(i) for i in range(facts.num_row_groups)]
        unpacked = sum(group.total_byte_size for group in groups)
        cells = max(facts.num_rows, sum(group.num_rows for group in groups)) * facts.num_columns
        check_size(max(unpacked, 8 * cells), MAX_ARRAY_BYTES, "the unpacked Parquet file")
        # Text stays in its dictionary, where one long value that repeats takes no more room.
        paths = [column.path for column in described.schema]
        file = parquet.ParquetFile(source.stream, metadata=facts, read_dictionary=paths)
        batches, size = [], 0
        for batch in file.iter_batches(use_threads=False):
            size += batch.nbytes
            check_size(size, MAX_ARRAY_BYTES, "the unpacked Parquet file")
            batches.append(batch)
        table = arrow.Table.from_batches(batches, file.schema_arrow).flatten()
        titles = table.column_names
        columns = [
            Numbers(column.to_numpy())
            if arrow.types.is_floating(column.type)
            or (arrow.types.is_integer(column.type) and not column.null_count)
            else Cells(column, _cell)
            for column in table.columns
        ]
    mapped = b"geo" in (facts.metadata or {})
    if mapped and source.choices.columns is None and not names.has_coordinates(titles):
        raise FileError("the geometry of GeoParquet is not read; convert the file to GeoJSON")
    return Table(titles, columns, range(1, table.num_rows + 1), counted_in="row")
