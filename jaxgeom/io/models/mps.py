"""The MPS format, free or fixed, by the rules of CPLEX's and GLPK's manuals."""

import itertools
import math
import re
from collections.abc import Callable, Iterator

from jaxgeom.io.contents import FileError, Polyhedron, shown
from jaxgeom.io.models.programs import NUMBER, SCENARIOS, USER_CUTS, Program, Unread, limit, number
from jaxgeom.io.models.writers import writer_of
from jaxgeom.io.sources import Source
from jaxgeom.io.text import check_tokens

_CUTS = {"USERCUTS", "MODELCUTS"}
_ROWS = {"ROWS", "LAZYCONS", "DELAYEDROWS", *_CUTS}
_OBJECTIVE = {"NAME", "OBJSENSE", "OBJSENCE", "OBJNAME", "QUADOBJ", "QMATRIX", "PWLOBJ"}
_UNREAD = {
    "SOS": "SOS constraints",
    "SETS": "SOS constraints",
    "INDICATORS": "indicator constraints",
    "QCMATRIX": "quadratic constraints",
    "QSECTION": "quadratic constraints",
    "CSECTION": "conic constraints",
    "GENCONS": "general constraints",
    "PWLNAM": "piecewise linear constraints",
    "PWLCON": "piecewise linear constraints",
}
_SECTIONS = {"COLUMNS", "RHS", "RANGES", "BOUNDS", "ENDATA", *_ROWS, *_OBJECTIVE, *_UNREAD}
_WITH_A_WORD = {
    "OBJSENSE",
    "OBJSENCE",
    "OBJNAME",
    "QSECTION",
    "QCMATRIX",
    "RHS",
    "RANGES",
    "BOUNDS",
}
_FIXED_FIELDS = (0, 4, 14, 22, 39, 47, 72)  # where each starts, with the blanks around numbers

# What a type of bound makes of the lower and the upper bound. NaN stands for the line's value.
_BOUNDS = {
    **dict.fromkeys(("UP", "UI", "SC", "SI"), (None, math.nan)),
    **dict.fromkeys(("LO", "LI"), (math.nan, None)),
    "FX": (math.nan, math.nan),
    "FR": (-math.inf, math.inf),
    "MI": (-math.inf, None),
    "PL": (None, math.inf),
    "BV": (0.0, 1.0),
}


def _fixed_fields(line: str) -> list[str]:
    """Names may hold spaces."""
    if (line[:1] + line[3:4] + line[12:14]).strip():
        raise FileError("the fields are not in their columns")
    fields = (line[start:end].strip() for start, end in itertools.pairwise(_FIXED_FIELDS))
    return [field for field in fields if field]


class _Reader:
    def __init__(self, writer: str | None) -> None:
        self.program, self.line, self.section = Program(writer), 0, "NAME"
        self.rows: dict[str, int] = {}
        self.senses: list[str] = []
        self.column: int | None = None
        self.marked = False  # between the markers of integers
        self.unbounded_integers: set[int] = set()
        self.values: dict[str, dict[tuple[int, int], float]] = {
            section: {} for section in ("COLUMNS", "RHS", "RANGES")
        }
        self.sets: dict[str, list[str]] = {}  # by section, the first name and the latest

    def uncommented(self, words: list[str]) -> list[str]:
        """A comment starts with `$` or `*`, but so may a name."""
        declared = 2 if self.section in _ROWS or self.section == "BOUNDS" else 1
        for place, word in enumerate(words):
            known = word in self.rows or word in self.program.columns
            if word[0] in "$*" and not known and (place >= declared or not word.strip("$*")):
                return words[:place]
        return words

    def heading(self, words: list[str]) -> str | None:
        """The section that a line opens. Data may have any name, and start in the first column."""
        word = words[0].upper()
        if word == "QSECTION" and len(words) == 2 and words[1] in self.rows:
            return "QUADOBJ" if self.senses[self.rows[words[1]]] == "N" else word
        if word == "CSECTION" and words[1:] and words[1] not in self.rows:
            return word
        if word in _WITH_A_WORD and len(words) == 2 and not NUMBER.fullmatch(words[1]):
            return word
        # Gurobi adds a level, or a count.
        if len(words) == 2 and words[1].isdigit() and words[0] not in self.rows:
            return word if word in ("LAZYCONS", "SCENARIOS") and self.rows else None
        return word if word in _SECTIONS and len(words) == 1 else None

    def is_unknown_heading(self, line: str, words: list[str]) -> bool:
        """The lines under it must not pass for those of the section before."""
        names_objective = words[0].upper().startswith(("MIN", "MAX")) or words[0] in self.rows
        return bool(self.rows) and len(words) == 1 and line[0].isalpha() and not names_objective

    def counts(self, name: list[str]) -> bool:
        """Whether a line is in its section's first set. Without a name it continues the last."""
        names = self.sets.setdefault(self.section, 2 * (name or [""]))
        names[1:] = name or names[1:]
        if names[0] != names[1]:
            self.program.notes.append(
                f"of several {self.section} sets only the first, {shown(names[0])}, counts; "
                "some solvers merge them"
            )
        return names[0] == names[1]

    def pairs(self, words: list[str]) -> Iterator[tuple[str, float]]:
        """The rows and values that follow a name, which may be left out."""
        if len(words) < 2:
            raise FileError("expected a row and a value")
        for place in range(len(words) % 2, len(words), 2):
            if words[place] not in self.rows:
                spaces = "; a name with a space must fit the fixed columns" * (len(words) > 3)
                raise FileError(f"the row {shown(words[place])} is not in ROWS{spaces}")
            yield words[place], number(words[place + 1])

    def store(self, words: list[str], column: int) -> None:
        for name, value in self.pairs(words):
            row = self.rows[name]
            if self.senses[row] == "N" and self.section == "COLUMNS" and value:
                self.program.costs.add(column)
            if self.senses[row] != "N":
                if (row, column) in self.values[self.section]:
                    raise FileError(f"the row {shown(name)} has a value here already")
                self.values[self.section][row, column] = value

    def add_row(self, words: list[str]) -> None:
        sense, rest = words[0].upper(), words[2:]
        # One of several objectives is followed by its priority, weight and tolerances.
        if sense == "N" and len(rest) == 4 and all(map(NUMBER.fullmatch, rest)):
            rest = []
        if sense not in ("N", "L", "G", "E") or len(words) < 2 or rest:
            raise FileError("expected N, L, G or E, and a row's name")
        if words[1] in self.rows:
            raise FileError(f"the row {shown(words[1])} occurs twice")
        if self.section in _CUTS:
            sense = "N"
            self.program.notes.append(USER_CUTS)
        self.rows[words[1]] = len(self.senses)
        self.senses.append(sense)

    def add_entries(self, words: list[str]) -> None:
        if "'MARKER'" in words:
            if words[-1] == "'SOSORG'":
                raise Unread(_UNREAD["SOS"])
            if words[-1] not in ("'INTORG'", "'INTEND'"):
                raise FileError("expected the marker 'INTORG' or 'INTEND'")
            self.marked = words[-1] == "'INTORG'"
            return
        if len(words) % 2:
            if self.program.columns.get(words[0], self.column) != self.column:
                self.program.notes.append(
                    "the lines of a variable that do not follow each other are merged; "
                    "some solvers make two variables of them"
                )
            self.column = self.program.column(words[0])
        if self.column is None:
            raise FileError("expected a variable, a row and a value")
        if self.marked:
            self.program.integers.add(self.column)
            self.unbounded_integers.add(self.column)
        self.store(words, self.column)

    def add_bound(self, words: list[str]) -> None:
        program, kind, rest = self.program, words[0].upper(), words[1:]
        if kind not in _BOUNDS or not 0 < len(rest) <= 3:
            raise FileError("expected a type of bound, such as UP, a variable and a value")
        optional = kind in ("FR", "MI", "PL", "BV", "SC")
        bare = optional and len(rest) < 3
        bare &= rest[-1] in program.columns or not NUMBER.fullmatch(rest[-1])
        value = math.inf if bare else number(rest.pop())
        if not self.counts(rest[:-1]):
            return
        # OR-Tools leaves a variable that is in no row out of COLUMNS.
        if not rest or (rest[-1] not in program.columns and program.writer != "OR-Tools"):
            raise FileError("this variable has a bound, but is not in COLUMNS")
        column = program.column(rest[-1])
        program.bound(column, *(value if new and math.isnan(new) else new for new in _BOUNDS[kind]))
        self.unbounded_integers.discard(column)
        if kind in ("BV", "LI", "UI", "SI"):
            program.integers.add(column)
        if kind in ("SC", "SI"):
            program.semi_continuous.add(column)

    def add(self, words: list[str]) -> None:
        if self.section in _UNREAD:
            raise Unread(_UNREAD[self.section])
        if self.section in _ROWS:
            self.add_row(words)
        elif self.section == "COLUMNS":
            self.add_entries(words)
        elif self.section == "BOUNDS":
            self.add_bound(words)
        elif self.counts(words[: len(words) % 2]):
            self.store(words, 0)

    def read(self, lines: list[str], fields: Callable[[str], list[str]]) -> None:
        for self.line, line in enumerate(lines, 1):
            if line.startswith("*") or not (words := self.uncommented(line.split())):
                continue
            if section := self.heading(words):
                if section in ("ENDATA", "SCENARIOS"):
                    self.program.notes += [SCENARIOS] * (section == "SCENARIOS")
                    return
                self.section = section
            elif self.is_unknown_heading(line, words):
                raise FileError(f"the section {shown(words[0])} is not known")
            elif self.section not in _OBJECTIVE:
                self.add(self.uncommented(fields(line)))
        raise FileError("the file is truncated")

    def limits(self, row: int) -> tuple[float, float]:
        sense, target = self.senses[row], limit(self.values["RHS"].get((row, 0), 0))
        width = limit(self.values["RANGES"].get((row, 0), 0 if sense == "E" else math.inf))
        if sense == "N":
            return -math.inf, math.inf
        width = {"L": -abs(width), "G": abs(width), "E": width}[sense]
        other = width if math.isinf(width) else target + width
        return (other, target) if width < 0 else (target, other)

    def finished(self) -> Program:
        program = self.program
        program.entries = [(*place, value) for place, value in self.values["COLUMNS"].items()]
        program.limits = list(map(self.limits, range(len(self.senses))))
        program.labels = dict(enumerate(self.rows))
        if self.unbounded_integers:
            program.upper |= dict.fromkeys(self.unbounded_integers, 1)
            program.notes.append(
                "integers without bounds lie from 0 to 1, as in CPLEX; some solvers set no limit"
            )
        program.free_below(
            [column for column, value in program.upper.items() if value < 0],
            "a variable with only a negative upper bound has no lower bound, as in CPLEX; "
            "some solvers keep 0",
        )
        return program


def read(source: Source) -> Polyhedron:
    """As free MPS, or else as fixed. If both fail, the one that came further names the cause."""
    if not re.search(r"(?mi)^[ \t]*ENDATA\b", source.text):
        raise FileError("the MPS file is truncated: it has no line ENDATA")
    lines, failures = source.text.split("\n"), []
    for place, line in enumerate(lines, 1):
        check_tokens(line.split(), place)
    for fields in str.split, _fixed_fields:
        reader = _Reader(writer_of(source.text))
        try:
            reader.read(lines, fields)
        except Unread:
            raise
        except FileError as error:
            failures.append((reader.line, error))
        else:
            return reader.finished().polyhedron(source)
    place, cause = max(failures, key=lambda failure: failure[0])
    text = shown(" ".join(lines[place - 1].split()))
    raise FileError(f"not a valid MPS file (line {place}, {text}: {cause})")
