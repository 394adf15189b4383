"""CPLEX's LP format, with the additions and the habits of the programs that write it."""

import math
import re
from typing import NamedTuple

from jaxgeom.io.contents import MANTISSA, FileError, Polyhedron, shown
from jaxgeom.io.models.programs import SCENARIOS, USER_CUTS, Program, Unread, limit
from jaxgeom.io.models.writers import SPACED, writer_of
from jaxgeom.io.sources import Source
from jaxgeom.io.text import check_tokens

_HEADINGS = {
    "objective": r"(?:min|max)(?:imi[sz]e|imum)?(?:\s+multi-objectives)?:?",
    "rows": r"subject\s+to:?|such\s+that:?|s\.t\.|st\.?",
    "lazy": r"lazy\s+constraints(?:\s+[0-9]\s*$)?",
    "cuts": r"user\s+cuts",
    "bounds": r"bounds?",
    "general": r"general\s+constraints?|gen(?:eral)?\s*constrs?",
    "integers": r"gen(?:erals?)?|integers?",
    "binaries": r"bin(?:ary|aries)?",
    "semi": r"semi-continuous|semis?",
    "SOS": r"sos",
    "piecewise": r"pwl",
    "costs": r"pwlobj",
    "end": r"end",
}
# What follows a variable or a row's name shows that the same word is no heading.
_HEADING = re.compile(
    rf"(?i)\s*(?:{'|'.join(f'(?P<{name}>{words})' for name, words in _HEADINGS.items())})"
    r"(?!\S)(?!\s*(?:[:<>=]|free\s*$))"
)
_BEFORE_HEADING = re.compile(rf"(?i)(?<=\S)(?=\s++(?:{'|'.join(_HEADINGS.values())})(?!\S))")
_UNREAD = {"general": "general", "SOS": "SOS", "piecewise": "piecewise linear"}
_MAY_START_WITH_A_SIGN = ("objective", "rows", "lazy", "cuts", "bounds")
_COMMENT = re.compile(r"\\[^\n]*|(?<!\S)/\*(?s:.*?)(?:\*/|\Z)|;[ \t]*$", re.MULTILINE)
_NUMBER = rf"{MANTISSA}(?:[eE][-+]?[0-9]+)?"
_TOKEN = re.compile(
    r"(?P<label>(?<!\S)[^\s:]*+\s{0,80}+:|:)"
    r"|(?P<implies><?->)|(?P<sense>[<>]=?|=[<>=]?)|(?P<sign>[-+])"
    r"|(?P<quadratic>[\[*^]|\](?:\s*/\s*2)?)"
    rf"|(?P<number>{_NUMBER})"
    r"|(?P<name>(?:[^-+\s<>=:*^\[\]]++|\[[^\s\[\]^*]*+\])++)"
)
# A word that is one name if spaces part all terms, though CPLEX may split it: `a-b`, `2x`.
_WORD = re.compile(
    rf"(?<!\S)(?!{_NUMBER}(?!\S))[^-+\s<>=:*^/\[\]][^\s<>=^]*+(?<![-+:])(?!\S|\s{{0,80}}:)"
)
_SPACED_TOKEN = re.compile(f"(?P<word>{_WORD.pattern})|{_TOKEN.pattern}")
# Gurobi's scenarios come last, and each repeats the headings.
_SCENARIOS = re.compile(
    r"(?mi)^(?:[ \t]++(?!.*+\s++end\b))?scenario[ \t]++(?![-+<>=:\n]|free\s).*+"
    r"(?=\s++(?:m..imize|subject to|bounds|scenario .*|end)[ \t]*+$)"
)
_PIECEWISE_COST = re.compile(r"__pwl\((.+)\)|(.+)\(pwl\)")


class _Token(NamedTuple):
    kind: str
    text: str
    line: int


class _Section:
    """The tokens under one heading, which are taken from the front."""

    def __init__(self, name: str, program: Program, doubtful: list[str]) -> None:
        self.name, self.program, self.place = name, program, 0
        self.doubtful = doubtful  # the first word of the file that solvers part differently
        self.tokens: list[_Token] = []

    def extend(self, text: str, line: int) -> None:
        spaced = self.program.writer in SPACED
        for word in _WORD.findall(text) if self.name != "costs" else ():
            if not self.doubtful and next(_TOKEN.finditer(word))[0] != word:
                self.doubtful.append(word)
        for found in (_SPACED_TOKEN if spaced else _TOKEN).finditer(text):
            kind = "name" if found.lastgroup == "word" else found.lastgroup
            kind = "number" if found[0].lower() in ("inf", "infinity") else kind
            self.tokens.append(_Token(kind or "", found[0], line))

    def peek(self, ahead: int = 0) -> _Token:
        place = self.place + ahead
        return self.tokens[place] if place < len(self.tokens) else _Token("", "", 0)

    def error(self, expected: str) -> FileError:
        kind, text, line = self.peek()
        if kind in ("implies", "quadratic"):
            return Unread(f"{'indicator' if kind == 'implies' else kind} constraints")
        place = f"line {line}, at {shown(text)}" if kind else f"after line {self.peek(-1).line}"
        if kind in ("name", "label") and self.peek(-1).kind == "name":
            expected += "; a name cannot hold a space"
        elif kind == self.peek(-1).kind == "number" and not text.isalpha():
            expected += "; a name cannot start with a digit"
        elif text.isalpha() and kind == "number":
            expected += "; a variable of this name cannot be told from infinity"
        return FileError(f"not a valid LP file ({place}: expected {expected})")

    def take(self, kind: str, expected: str) -> str:
        if self.peek().kind != kind:
            raise self.error(expected)
        self.place += 1
        return self.peek(-1).text

    def sign(self) -> int:
        sign = 1
        while self.peek().kind == "sign":
            sign *= -1 if self.take("sign", "") == "-" else 1
        return sign

    def value(self) -> float:
        return limit(self.sign() * float(self.take("number", "a number")))

    def variable(self) -> int:
        return self.program.column(self.take("name", "a variable"))

    def sense(self) -> int:
        """1 for at most, -1 for at least, and 0 for equal."""
        text = self.take("sense", "<=, >= or =")
        return ("<" in text) - (">" in text)

    def leading_limit(self) -> list[tuple[int, float]]:
        """The `3 <=` of `3 <= x`, as the sense and the value of `x >= 3`."""
        ahead = int(self.peek().kind == "sign")
        if (self.peek(ahead).kind, self.peek(ahead + 1).kind) != ("number", "sense"):
            return []
        # In `0 >= -1`, the left side is a row without variables.
        last = ahead + 2 + (self.peek(ahead + 2).kind == "sign")
        if self.peek(last).kind == "number" and self.peek(last + 1).line != self.peek(last).line:
            return []
        value = self.value()
        return [(-self.sense(), value)]

    def terms(self) -> tuple[list[tuple[int, float]], float]:
        terms, constant, first = [], 0.0, self.place
        while self.peek().kind != "sense":
            if self.place > first and self.peek().kind != "sign":
                raise self.error("+, -, <=, >= or =")
            value, has_number = float(self.sign()), self.peek().kind == "number"
            alone = has_number and self.peek(1).kind != "name" and self.peek(1).text != "*"
            if alone and self.peek().text.isalpha():
                raise self.error("a variable")
            if alone and self.program.writer in SPACED and float(self.peek().text):
                raise self.error(f"a variable, since {self.program.writer} puts no constant here")
            value *= float(self.take("number", "")) if has_number else 1
            if has_number and self.peek().text == "*":
                self.place += 1
            elif alone:
                constant += value
                continue
            terms.append((self.variable(), value))
        return terms, constant

    def row(self) -> None:
        if self.peek().kind == "label":
            self.program.labels[len(self.program.limits)] = self.take("label", "")[:-1].strip()
        sides, (terms, constant) = self.leading_limit(), self.terms()
        sides.append((self.sense(), self.value()))
        # More on the same line could as well be a term of the right side.
        if self.peek().line == self.peek(-1).line and self.peek().kind != "label":
            raise self.error("a new line after the right side, which must be one number")
        if self.program.writer and len(dict(terms)) < len(terms):
            self.program.notes.append("variables with the same name are merged")
        if self.name == "cuts":
            self.program.notes.append(USER_CUTS)
            return
        low = max((value for sense, value in sides if sense <= 0), default=-math.inf)
        high = min((value for sense, value in sides if sense >= 0), default=math.inf)
        self.program.entries += [(len(self.program.limits), *term) for term in terms]
        self.program.limits.append((low - constant, high - constant))

    def bound(self) -> None:
        sides, column = self.leading_limit(), self.variable()
        if not sides and self.peek().text.lower() == "free":
            sides, self.place = [(-1, -math.inf)], self.place + 1
            if self.program.upper.get(column, math.inf) < math.inf:
                self.program.notes.append(
                    "an upper bound before `free` is kept, as CBC writes it; "
                    "CPLEX and HiGHS drop it"
                )
        elif not sides or self.peek().kind == "sense":
            sides.append((self.sense(), self.value()))
        for sense, value in sides:
            self.program.bound(column, value if sense <= 0 else None, value if sense >= 0 else None)

    def cost(self) -> None:
        """Only the variables matter. Several objectives have settings, such as `Priority=2`."""
        token, after = self.peek(), self.peek(1)
        if after.text == "=" and token.text.lower() in ("priority", "weight", "abstol", "reltol"):
            self.place += 1
        elif token.kind == "sense":
            raise self.error("Subject To before the first constraint")
        elif token.kind == "name":
            piecewise = _PIECEWISE_COST.fullmatch(token.text)
            name = (piecewise[1] or piecewise[2]) if piecewise else token.text
            self.program.costs.add(self.program.column(name))
        self.place += 1

    def listed(self) -> None:
        program, column = self.program, self.variable()
        (program.semi_continuous if self.name == "semi" else program.integers).add(column)

    def read(self) -> None:
        if self.tokens and self.name in _UNREAD:
            raise Unread(f"{_UNREAD[self.name]} constraints")
        if self.tokens and not self.name:
            raise self.error("Minimize or Maximize")
        readers = {"objective": self.cost, "bounds": self.bound}
        readers |= dict.fromkeys(("rows", "lazy", "cuts"), self.row)
        while self.peek().kind and self.name != "costs":
            readers.get(self.name, self.listed)()

    def heading(self, line: str, number: int) -> re.Match[str] | None:
        """The heading that ends this section. The same words are names where they can be."""
        if not (found := _HEADING.match(line)):
            return None
        name, signed = found.lastgroup, line[found.end() :].lstrip()[:1] in ("+", "-")
        misplaced = {"objective": self.name != "", "rows": self.name not in ("", "objective")}
        is_name = line[0].isspace() and found[0].strip() in self.program.columns
        is_name |= signed and name not in _MAY_START_WITH_A_SIGN
        if self.tokens and self.tokens[-1].line == number:
            ends_term = self.tokens[-1].kind in ("name", "quadratic") or len(found[0].split()) > 1
            is_name |= self.name == "objective" and not (name == "rows" and ends_term)
        is_name |= bool(self.tokens) and self.tokens[-1].kind == "sign"
        return None if is_name or misplaced.get(name or "") else found


def _settle_bounds(program: Program, binaries: list[str]) -> None:
    """Those that the file leaves open, by its writer's rule if it names one."""
    for column in map(program.column, binaries):
        low, high = program.lower.get(column, 0), program.upper.get(column, 1)
        clipped = max(low, 0), min(high, 1)
        stated = clipped[0] if math.isinf(low) else low, clipped[1] if math.isinf(high) else high
        if stated != clipped:
            program.notes.append(
                "a binary may have wider bounds, which only Gurobi clips to 0 and 1"
            )
        bounds = clipped if program.writer == "Gurobi" else stated
        program.lower[column], program.upper[column] = bounds
    negative = [j for j, value in program.upper.items() if value < 0 and j not in program.lower]
    alone = "a variable with only {} upper bound has {}"
    if program.writer == "OR-Tools":
        program.free_below([*program.upper], alone.format("an", "no lower bound, as in OR-Tools"))
    elif program.writer is None:
        rule = "no lower bound, as OR-Tools writes it; most solvers keep 0, and call it infeasible"
        program.free_below(negative, alone.format("a negative", rule))
    elif negative:
        program.notes.append(alone.format("a negative", f"the lower bound 0 in {program.writer}"))


def read(source: Source) -> Polyhedron:
    if not re.search(r"(?mi)^[ \t]*end\b", source.text):
        if re.search(r"(?m);[ \t]*(?:/[/*].*)?$", source.text):
            raise FileError("lp_solve's own LP format is not read; write the model as MPS")
        raise FileError("the LP file is truncated, or not in CPLEX's format: it has no line End")
    text = _COMMENT.sub(lambda found: "\n" * found[0].count("\n"), source.text)
    program, binaries, doubtful = Program(writer_of(source.text)), list[str](), list[str]()
    if scenarios := _SCENARIOS.search(text):
        text = text[: scenarios.start()] + "End"
        program.notes.append(SCENARIOS)
    section = _Section("", program, doubtful)
    for number, line in enumerate(text.split("\n"), 1):
        check_tokens(line.split(), number)
        for part in _BEFORE_HEADING.split(line):
            if found := section.heading(part, number):
                section.read()
                binaries += [token.text for token in section.tokens if section.name == "binaries"]
                section = _Section(found.lastgroup or "", program, doubtful)
                part = part[found.end() :]
            section.extend(part, number)
    if section.name != "end":
        raise FileError("the LP file is truncated: its last section is not End")
    if section.tokens:
        raise section.error("nothing after End")
    for word in map(shown, doubtful):
        program.notes.append(
            f"{word} is one name, as {program.writer} writes it; CPLEX splits it"
            if program.writer in SPACED
            else f"{word} is split, as in CPLEX; Gurobi takes it for one name"
        )
    stated = program.writer == "OR-Tools" and re.search(r"Variables +: (\d{1,9})", source.text)
    if stated and int(stated[1]) > len(program.columns) - ("Constant" in program.columns):
        program.notes.append("OR-Tools has left out the variables that are in no row")
    _settle_bounds(program, binaries)
    return program.polyhedron(source)
