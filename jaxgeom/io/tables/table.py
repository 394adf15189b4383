"""A table of cells, from whatever format it came."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, Literal, NamedTuple, overload

import numpy as np

from jaxgeom.io.text import plain


class Stored(str):
    """The text of a value that the file stores as a number, so that no decimal mark applies."""

    __slots__ = ()


def cell_of(value: object) -> str:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return Stored(value)
    return "" if value is None else plain(str(value)).strip()


class Cells(Sequence[str]):
    """A typed column, whose cells are made by `convert` only when they are asked for."""

    def __init__(self, values: Any, convert: Callable[[Any], str]) -> None:
        self.values, self.convert = values, convert

    def __len__(self) -> int:
        return len(self.values)

    @overload
    def __getitem__(self, row: int) -> str: ...
    @overload
    def __getitem__(self, row: slice) -> "Cells": ...
    def __getitem__(self, row: int | slice) -> "str | Cells":
        found = self.values[row]
        return Cells(found, self.convert) if isinstance(row, slice) else self.convert(found)

    def __iter__(self) -> Iterator[str]:
        return map(self.convert, self.values)


class Numbers(Cells):
    """A column that the file stores as numbers, which need no parsing."""

    def __init__(self, values: np.ndarray) -> None:
        super().__init__(values, lambda value: Stored(value.item()))


class Table(NamedTuple):
    """Columns of cells, and where each row stands in the file.

    Attributes:
      empty: the lines among the rows that have delimiters and nothing else.
      layout: "xyz" if the first three numbers of a row are its position, and "scan" if the
        format also says that a row with a gap is no point.
    """

    names: Sequence[str] | None
    columns: Sequence[Sequence[str]]
    lines: Sequence[int]
    delimiter: str = ","
    counted_in: str = "line"
    empty: Sequence[int] = ()
    layout: Literal["free", "xyz", "scan"] = "free"

    def place(self, row: int) -> str:
        return f"{self.counted_in} {self.lines[row]}"

    def title(self, column: int) -> str:
        return (self.names[column] if self.names else "") or str(column + 1)
