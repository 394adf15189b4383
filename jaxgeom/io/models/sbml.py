"""Flux models in SBML, through libSBML. Each is `S v = 0` within bounds."""

import functools
import math
import operator
import re
from typing import Any

import numpy as np

from jaxgeom.extras import require
from jaxgeom.io.contents import MAX_NESTING, FileError, Polyhedron, shown
from jaxgeom.io.models import common
from jaxgeom.io.sources import Source

_REMARKS = re.compile(r"<(notes|annotation)>.*?(?:</\1>|\Z)", re.DOTALL)
_OPERATORS = {"+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv}


class _Values:
    """Of parameters and stoichiometries, where a formula takes the place of the stated number."""

    def __init__(self, model: Any) -> None:
        self.model, self.known = model, dict[str, float]()
        self.formulas = {r.getVariable(): r for r in model.getListOfRules() if r.isAssignment()}
        self.formulas |= {a.getSymbol(): a for a in model.getListOfInitialAssignments()}

    def evaluated(self, node: Any, depth: int) -> float:
        """NaN for anything but arithmetic on numbers and parameters."""
        if node is None or depth > MAX_NESTING:
            return math.nan
        if node.isNumber():
            return node.getValue()
        if node.isName():
            holder = self.model.getParameter(node.getName())
            return math.nan if holder is None else self.of(holder, holder.getValue(), depth + 1)
        terms = [self.evaluated(node.getChild(i), depth + 1) for i in range(node.getNumChildren())]
        symbol = node.getCharacter()
        if symbol not in _OPERATORS or not terms or (symbol == "/" and 0 in terms[1:]):
            return math.nan
        return -terms[0] if node.isUMinus() else functools.reduce(_OPERATORS[symbol], terms)

    def of(self, holder: Any, stated: float, depth: int = 0) -> float:
        name = holder.getId()
        if name not in self.formulas:
            return stated
        if name not in self.known:
            self.known[name] = self.result(self.formulas[name], name, depth)
        return self.known[name]

    def result(self, formula: Any, name: str, depth: int = 0) -> float:
        if math.isnan(value := self.evaluated(formula.getMath(), depth)):
            raise FileError(
                f"the {formula.getElementName()} of {shown(name)} is not read: only + - * / on "
                "numbers and parameters is evaluated"
            )
        return value

    def stoichiometry(self, term: Any) -> float:
        if term.isSetStoichiometryMath():
            return self.result(term.getStoichiometryMath(), term.getSpecies())
        return self.of(term, term.getStoichiometry() / term.getDenominator())


def _flux_bounds(
    values: _Values, reaction: Any, listed: dict[str, list[Any]]
) -> list[float | None]:
    """From fbc's parameters, its first version's list, or the kinetic law of an older file."""
    plugin, law = reaction.getPlugin("fbc"), reaction.getKineticLaw()
    names = (plugin.getLowerFluxBound(), plugin.getUpperFluxBound()) if plugin else ("", "")
    bounds: list[float | None] = []
    for name, legacy, other in zip(
        names, ("LOWER_BOUND", "UPPER_BOUND"), ("less", "greater"), strict=True
    ):
        holders = [b for b in listed.get(reaction.getId(), []) if other not in b.getOperation()]
        holder = holders[0] if holders else law and law.getParameter(legacy)
        if name and (holder := values.model.getParameter(name)) is None:
            raise FileError(f"the bound {shown(name)} of {shown(reaction.getId())} is not defined")
        stated = None if holder is None else holder.getValue()
        bounds.append(values.of(holder, holder.getValue()) if name else stated)
    return bounds


def _plain_name(name: str) -> str:
    """As COBRA tools show an id: without the prefix and the escapes that SBML needs."""
    return re.sub(r"__(\d{2,3})__", lambda code: chr(int(code[1])), name.removeprefix("R_"))


def read(source: Source) -> Polyhedron:
    libsbml = require("libsbml", "formats", "python-libsbml")
    if "<!ENTITY" in source.text:
        raise FileError("the file defines XML entities, which are not expanded")
    # The text is decoded already, whatever encoding its declaration names.
    text = re.sub(r"\A\s*(<\?xml[^>]*>)?", '<?xml version="1.0" encoding="UTF-8"?>', source.text)
    # Most of a model's text is remarks, which libSBML is slow to parse.
    text = _REMARKS.sub(lambda found: "\n" * found[0].count("\n"), text)
    document = libsbml.readSBMLFromString(text)
    for error in map(document.getError, range(document.getNumErrors())):
        if error.isXML() or error.isFatal():
            cause = f"line {error.getLine()}: {error.getShortMessage()}"
            raise FileError(f"not a valid SBML file ({cause})")
    if (model := document.getModel()) is None:
        raise FileError("the SBML file holds no model")
    plugin, listed = model.getPlugin("fbc"), dict[str, list[Any]]()
    for bound in plugin.getListOfFluxBounds() if plugin else ():
        listed.setdefault(bound.getReaction(), []).append(bound)
    if plugin and plugin.getNumUserDefinedConstraints():
        raise FileError("fbc's user-defined constraints are not read; write the model as MPS or LP")
    if (parts := model.getPlugin("comp")) and parts.getNumSubmodels():
        raise FileError("submodels of SBML's package comp are not read; flatten the model first")

    values, species = _Values(model), list(model.getListOfSpecies())
    common.check_unique([entry.getId() for entry in species], "species")
    rows = {entry.getId(): row for row, entry in enumerate(species)}
    names, entries, bounds, missing = [], [], [], 0
    for column, reaction in enumerate(model.getListOfReactions()):
        names.append(_plain_name(reaction.getId()))
        for sign, side in ((-1, reaction.getListOfReactants()), (1, reaction.getListOfProducts())):
            for term in side:
                if term.getSpecies() not in rows:
                    name = shown(term.getSpecies())
                    raise FileError(f"{shown(names[-1])} uses {name}, which is not a species")
                entries.append((rows[term.getSpecies()], column, sign * values.stoichiometry(term)))
        lower, upper = _flux_bounds(values, reaction, listed)
        missing += (lower is None) + (upper is None)
        if lower is None:
            lower = -np.inf if reaction.getReversible() else 0
        bounds += [lower, np.inf if upper is None else upper]
    common.check_unique(names, "reaction")
    if missing:
        if missing == len(bounds) and not plugin:
            raise FileError("the SBML file has no flux bounds, so it is not a flux model")
        source.notes.append(f"{missing:,} missing bounds are infinite, or 0 if not reversible")
    balanced = np.array([not entry.getBoundaryCondition() for entry in species], bool)
    if not balanced.all():
        source.notes.append(f"{(~balanced).sum():,} boundary species are not balanced")
    source.notes.append(common.OBJECTIVE)
    matrix = common.matrix_of(entries, (len(species), len(names)))[balanced]
    return common.polyhedron(matrix, (0, 0), (bounds[::2], bounds[1::2]), names, source)
