"""What the MPS and LP formats share: a linear program that is filled in line by line."""

import dataclasses
import math
import re

import numpy as np

from jaxgeom.io.contents import MANTISSA, FileError, Polyhedron, shown
from jaxgeom.io.models import common, writers
from jaxgeom.io.sources import Source

NUMBER = re.compile(rf"(?i)[-+]?(?:{MANTISSA}(?:[ed][-+]?[0-9]+)?|inf(?:inity)?)")
USER_CUTS = "user cuts are ignored, since they are no part of the model"
SCENARIOS = "the scenarios are ignored, and the base model is read"
_INFINITE = 1e20  # solvers write such a number for no limit


class Unread(FileError):
    """A feature of a valid file that a polyhedron cannot express."""

    def __init__(self, feature: str) -> None:
        super().__init__(f"{feature} are not read, since only linear rows describe a polyhedron")


def number(word: str) -> float:
    if not NUMBER.fullmatch(word):
        raise FileError(f"{shown(word)} is not a number")
    return float(word.lower().replace("d", "e"))


def limit(value: float) -> float:
    return value if abs(value) < _INFINITE else value * math.inf


@dataclasses.dataclass
class Program:
    """A variable lies from 0 upwards, unless it has an entry in `lower` or `upper`."""

    writer: str | None = None
    columns: dict[str, int] = dataclasses.field(default_factory=dict)
    entries: list[tuple[int, int, float]] = dataclasses.field(default_factory=list)
    limits: list[tuple[float, float]] = dataclasses.field(default_factory=list)  # of each row
    labels: dict[int, str] = dataclasses.field(default_factory=dict)  # of rows
    costs: set[int] = dataclasses.field(default_factory=set)  # the columns in the objective
    lower: dict[int, float] = dataclasses.field(default_factory=dict)
    upper: dict[int, float] = dataclasses.field(default_factory=dict)
    integers: set[int] = dataclasses.field(default_factory=set)
    semi_continuous: set[int] = dataclasses.field(default_factory=set)
    notes: list[str] = dataclasses.field(default_factory=list)

    def column(self, name: str) -> int:
        return self.columns.setdefault(name, len(self.columns))

    def bound(self, column: int, lower: float | None, upper: float | None) -> None:
        for bounds, new in (self.lower, lower), (self.upper, upper):
            if new is not None:
                if bounds.get(column, limit(new)) != limit(new):
                    self.notes.append(
                        "of two bounds on one side of a variable the later counts; "
                        "some solvers keep the earlier"
                    )
                bounds[column] = limit(new)

    def free_below(self, columns: list[int], note: str) -> None:
        """Those without a stated lower bound get none."""
        if free := [column for column in columns if column not in self.lower]:
            self.lower |= dict.fromkeys(free, -math.inf)
            self.notes.append(note)

    def polyhedron(self, source: Source) -> Polyhedron:
        added, added_rows = writers.added_variables(self)
        source.notes += [*dict.fromkeys(self.notes), common.OBJECTIVE]
        dim = len(self.columns)
        lower, upper = np.zeros(dim), np.full(dim, np.inf)
        for bounds, given in (lower, self.lower), (upper, self.upper):
            bounds[list(given)] = list(given.values())
        if whole := len(self.integers):
            source.notes.append(f"integrality is ignored, for {whole:,} of the variables")
        if semi := list(self.semi_continuous):
            lower[semi], upper[semi] = np.minimum(lower[semi], 0), np.maximum(upper[semi], 0)
            source.notes.append(
                "semi-continuous variables may take any value from zero to their bounds"
            )
        matrix = common.matrix_of(self.entries, (len(self.limits), dim))
        matrix.eliminate_zeros()
        low, high = np.reshape(self.limits, (-1, 2)).T
        names = [name for name, column in self.columns.items() if column not in added]
        rows, columns = np.delete(np.arange(len(low)), [*added_rows]), [*map(self.column, names)]
        sides, ends = (low[rows], high[rows]), (lower[columns], upper[columns])
        return common.polyhedron(matrix[rows][:, columns], sides, ends, names, source)
