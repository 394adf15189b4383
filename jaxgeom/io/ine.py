"""The H- and V-representations of cddlib and lrslib."""

import decimal
import re

import numpy as np

from jaxgeom.io.contents import (
    MANTISSA,
    MAX_TEXT_BYTES,
    FileError,
    Points,
    Polyhedron,
    check_dimension,
    check_size,
    shown,
)
from jaxgeom.io.sources import Source
from jaxgeom.io.text import check_tokens

_DECIMAL = rf"[+-]?{MANTISSA}(?:[eE][+-]?\d{{1,6}})?"
_NUMBER = re.compile(rf"{_DECIMAL}(?:/[+-]?\d++)?", re.ASCII)
_COUNT = re.compile(r"[0-9]{1,18}")
_WIDE = decimal.Context(prec=40, Emax=decimal.MAX_EMAX, Emin=decimal.MIN_EMIN)

Token = tuple[int, str]


def _sections(text: str) -> tuple[list[list[Token]], list[Token], list[list[Token]]]:
    """The lines before `begin`, the tokens up to `end`, and the lines after."""
    before: list[list[Token]] = []
    body: list[Token] = []
    after: list[list[Token]] = []
    place = "before"
    for number, line in enumerate(text.split("\n"), 1):
        words = line.split()
        if not words or (
            words[0][0] in "*#%"
            and not (place == "body" and not body and set(words[0]) == {"*"} and len(words) == 3)
        ):
            continue
        check_tokens(words, number)
        tokens = [(number, word) for word in words]
        if (
            place == "before"
            and words[0].lower() == "begin"
            and (len(words) == 1 or words[1][0] in "0123456789*")
        ):
            place, tokens = "body", tokens[1:]
        if place == "body":
            ended = bool(tokens) and tokens[-1][1].lower() == "end"
            body += tokens[:-1] if ended else tokens
            place = "after" if ended else place
        else:
            (before if place == "before" else after).append(tokens)
    if place != "after":
        raise FileError(f"there is no line {'begin' if place == 'before' else 'end'!r}")
    return before, body, after


def _exact(token: Token) -> decimal.Decimal:
    line, word = token
    if not _NUMBER.fullmatch(word):
        raise FileError(f"line {line}: {shown(word)} is not a number")
    top, _, bottom = word.partition("/")
    if bottom and not decimal.Decimal(bottom):
        raise FileError(f"line {line}: {shown(word)} divides by zero")
    return _WIDE.divide(decimal.Decimal(top), decimal.Decimal(bottom or 1))


def _row(tokens: list[Token]) -> list[float]:
    """A row means the same at any positive scale, so one beyond float64 is scaled into it."""
    values = list(map(_exact, tokens))
    exponent = max((value.adjusted() for value in values if value), default=0)
    shift = -exponent if abs(exponent) > 200 else 0
    return [float(value.scaleb(shift, _WIDE) if shift else value) for value in values]


def _matrix(body: list[Token], notes: list[str]) -> np.ndarray:
    sizes = [word for _, word in body[:3]]
    if (
        len(sizes) < 3
        or not _COUNT.fullmatch(sizes[1])
        or int(sizes[1]) < 2
        or not sizes[2].isalpha()
        or not (_COUNT.fullmatch(sizes[0]) or set(sizes[0]) == {"*"})
    ):
        where = f"line {body[0][0]}" if body else "after 'begin'"
        raise FileError(f"{where}: expected the rows, the columns (2 or more) and the number type")
    line, width, entries = body[0][0], int(sizes[1]), body[3:]
    check_dimension(width - 1)
    count, stray = divmod(len(entries), width)
    promised = int(sizes[0]) if sizes[0].isdigit() else count
    if stray or count < promised:
        for entry in entries:
            _exact(entry)
        raise FileError(
            f"line {line} promises {promised:,} rows of {width}, "
            f"but {len(entries):,} numbers follow"
        )
    if count > promised:
        notes.append(f"line {line} declares {promised} rows; all {count} that follow were read")
    rows = [_row(entries[start : start + width]) for start in range(0, len(entries), width)]
    return np.array(rows, float).reshape(count, width)


def _linearity(lines: list[list[Token]], count: int) -> np.ndarray:
    equal = np.zeros(count, bool)
    for position, ((line, keyword), *rest) in enumerate(lines):
        words = [word for _, word in rest]
        if keyword.lower() not in ("linearity", "equality", "partial_enum") or (
            words and words[0].isalpha()
        ):
            continue
        for following in lines[position + 1 :]:  # a long list wraps
            if not all(_COUNT.fullmatch(word) for _, word in following):
                break
            words += [word for _, word in following]
        rows = [int(word) if _COUNT.fullmatch(word) else -1 for word in words]
        if not rows or rows[0] != len(rows) - 1 or not all(1 <= row <= count for row in rows[1:]):
            raise FileError(
                f"line {line}: {keyword} needs a count, then as many rows from 1 to {count}"
            )
        equal[[row - 1 for row in rows[1:]]] = True
    return equal


def read(source: Source) -> Points | Polyhedron:
    """A file that does not name its representation holds vertices if it ends in `.ext`."""
    notes, vertices = source.notes, source.suffix == "ext"
    before, body, after = _sections(source.text)
    rows = _matrix(body, notes)
    keywords = {line[0][1].lower() for line in before if len(line) == 1}
    equal = _linearity(before + after, len(rows))
    if "v-representation" in keywords or (vertices and "h-representation" not in keywords):
        rays = np.flatnonzero((rows[:, 0] <= 0) | equal)
        if len(rays):
            line = body[3 + rays[0] * rows.shape[1]][0]
            raise FileError(f"line {line} is a ray or a line, which no ball encloses")
        return Points(rows[:, 1:] / rows[:, :1], notes=tuple(notes))
    A, b, dim = -rows[~equal, 1:], rows[~equal, 0], rows.shape[1] - 1
    if "nonnegative" in keywords:
        check_size(8 * dim * dim, MAX_TEXT_BYTES, "the option 'nonnegative'")
        A, b = np.concatenate([A, -np.eye(dim)]), np.concatenate([b, np.zeros(dim)])
    A_eq, b_eq = (-rows[equal, 1:], rows[equal, 0]) if equal.any() else (None, None)
    return Polyhedron(A, b, A_eq, b_eq, notes=tuple(notes))
