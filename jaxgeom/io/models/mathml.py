"""The arithmetic in SBML's formulas.

libSBML gets only a number in the place of each. It would read `1,5` as 1, and crash on a long sum.
"""

import functools
import math
import operator
import re
from collections.abc import Callable
from xml.etree import ElementTree
from xml.parsers import expat

from jaxgeom.io.contents import MANTISSA, FileError, shown

_MATH = re.compile(r"<((?:[\w.-]+:)?math)(?=[\s/>])(?:[^>]*/>|.*?(?:</\1\s*>|\Z))", re.DOTALL)
_INTEGER, _DECIMAL = r"[-+]?[0-9]+", rf"[-+]?{MANTISSA}"
_REAL = rf"{_DECIMAL}(?:[eE]{_INTEGER})?|[-+]?(?i:inf(?:inity)?)"
_NUMBERS = {
    "real": [_REAL],
    "integer": [_INTEGER],
    "rational": [_INTEGER, _INTEGER],
    "e-notation": [_DECIMAL, _INTEGER],
}
_OPERATORS = {
    "plus": operator.add,
    "minus": operator.sub,
    "times": operator.mul,
    "divide": operator.truediv,
}
_MOST_LEVELS = 200  # of operations and of the formulas that they name, which ends a circle too

Formula = ElementTree.Element


def taken_out(text: str) -> tuple[str, list[str]]:
    """The text with each formula replaced by its place in the list that follows."""
    formulas = []

    def place(found: re.Match[str]) -> str:
        formulas.append(found[0])
        body = f"<cn>{len(formulas) - 1}</cn>" + "\n" * found[0].count("\n")
        return f'<math xmlns="http://www.w3.org/1998/Math/MathML">{body}</math>'

    return _MATH.sub(place, text), formulas


def parsed(text: str) -> Formula:
    """Without prefixes, which may have been declared outside."""
    builder, parser = ElementTree.TreeBuilder(), expat.ParserCreate()
    parser.StartElementHandler = lambda tag, values: builder.start(tag.rpartition(":")[2], values)
    parser.EndElementHandler, parser.CharacterDataHandler = builder.end, builder.data
    parser.Parse(text, True)
    return builder.close()


def is_real(word: str) -> bool:
    return bool(re.fullmatch(_REAL, word.strip()))


def _number(node: Formula) -> float:
    kind, words = node.get("type", "real"), [word.strip() for word in node.itertext()]
    patterns = _NUMBERS.get(kind, []) if node.get("base", "10") == "10" else []
    if len(words) != len(patterns) or not all(map(re.fullmatch, patterns, words)) or not words:
        raise FileError(
            f"{shown(' '.join(words))} is not a decimal number of the type {shown(kind)}"
        )
    if kind in ("integer", "rational") and not all(-(2**31) <= float(w) < 2**31 for w in words):
        raise FileError(f"{shown('/'.join(words))} is past SBML's limit for integers, 2^31")
    if kind == "rational":
        return float(words[0]) / (float(words[1]) or math.nan)
    return float("e".join(words))


def evaluated(node: Formula, value_of: Callable[[str, int], float], level: int) -> float:
    """NaN for anything but `+ - * /` on numbers, and on names that `value_of` knows."""
    if level > _MOST_LEVELS:
        return math.nan
    if node.tag in ("cn", "infinity"):
        return _number(node) if node.tag == "cn" else math.inf
    if node.tag == "ci":
        return value_of((node.text or "").strip(), level + 1)
    if node.tag in ("math", "semantics") and len(node):
        return evaluated(node[0], value_of, level + 1)
    if node.tag != "apply" or len(node) < 2 or (name := node[0].tag) not in _OPERATORS:
        return math.nan
    terms = [evaluated(child, value_of, level + 1) for child in node[1:]]
    if name == "divide" and 0 in terms[1:]:
        return math.nan
    negated = name == "minus" and len(terms) == 1
    return -terms[0] if negated else functools.reduce(_OPERATORS[name], terms)
