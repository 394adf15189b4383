"""Flux models in SBML, through libSBML. Each is `S v = 0` within bounds."""

import io
import math
import re
from typing import Any
from xml.parsers.expat import ExpatError

import numpy as np

from jaxgeom.extras import require
from jaxgeom.io import markup
from jaxgeom.io.contents import MAX_TOKEN, FileError, Polyhedron, shown
from jaxgeom.io.models import common, mathml
from jaxgeom.io.sources import Source

_REMARKS = re.compile(r"<!--.*?(?:-->|\Z)|<(notes|annotation)>.*?(?:</\1>|\Z)", re.DOTALL)


def _check_attributes(_: None, tag: str, values: dict[str, str]) -> None:
    """libSBML itself refuses most that it cannot read, but not these of SBML's level 1."""
    if len(values.get("formula", "")) > MAX_TOKEN:
        raise FileError(f"a formula is longer than the limit of {MAX_TOKEN:,} characters")
    denominator = values.get("denominator", "1")
    if not (mathml.is_real(denominator) and abs(float(denominator)) < 2**31):
        raise FileError(f"the denominator {shown(denominator)} is not an integer below 2^31")


def _stated(holder: Any) -> float:
    return holder.getValue() if holder.isSetValue() else math.nan


class _Values:
    """Of parameters and stoichiometries, where a formula takes the place of the stated number."""

    def __init__(self, model: Any, formulas: list[str]) -> None:
        self.model, self.formulas, self.known = model, formulas, dict[str, float]()
        rules = list(model.getListOfRules()) if model.getLevel() > 1 else []
        setters = [(rule.getVariable(), rule) for rule in rules if rule.isAssignment()]
        setters += [(each.getSymbol(), each) for each in model.getListOfInitialAssignments()]
        self.setters: dict[str, list[Any]] = {}
        for name, setter in setters:
            if len(self.formula(setter)):  # without one, the stated value stands
                self.setters.setdefault(name, []).append(setter)
        algebraic = (self.formula(rule).iter("ci") for rule in rules if rule.isAlgebraic())
        self.algebraic = {(node.text or "").strip() for nodes in algebraic for node in nodes}
        self.algebraic -= {rule.getVariable() for rule in rules}

    def formula(self, setter: Any) -> mathml.Formula:
        place = setter.getMath()
        return mathml.parsed("<math/>" if place is None else self.formulas[int(place.getValue())])

    def parameter(self, name: str, level: int = 0) -> float:
        holder = self.model.getParameter(name)
        return math.nan if holder is None else self.of(holder, _stated(holder), level)

    def of(self, holder: Any, stated: float, level: int = 0) -> float:
        name = holder.getId()
        if name in self.algebraic and not holder.getConstant():
            raise FileError(f"the algebraicRule that decides {shown(name)} is not read")
        if name not in self.setters:
            return stated
        if name not in self.known:
            first, *others = (self.result(setter, name, level) for setter in self.setters[name])
            if any(other != first for other in others):
                raise FileError(f"{shown(name)} has conflicting assignments")
            self.known[name] = first
        return self.known[name]

    def result(self, setter: Any, name: str, level: int = 0) -> float:
        if math.isnan(value := mathml.evaluated(self.formula(setter), self.parameter, level)):
            raise FileError(
                f"the {setter.getElementName()} of {shown(name)} is not read: only + - * / on "
                "numbers and parameters is evaluated"
            )
        return value

    def stoichiometry(self, term: Any) -> float:
        if term.isSetStoichiometryMath():
            return self.result(term.getStoichiometryMath(), term.getSpecies())
        return self.of(term, term.getStoichiometry() / (term.getDenominator() or math.nan))


def _flux_bounds(
    values: _Values, reaction: Any, listed: dict[str, list[Any]]
) -> list[float | None]:
    """From fbc's parameters, its first version's list, or the kinetic law of an older file."""
    plugin, law, own = reaction.getPlugin("fbc"), reaction.getKineticLaw(), reaction.getId()
    names = (plugin.getLowerFluxBound(), plugin.getUpperFluxBound()) if plugin else ("", "")
    bounds: list[float | None] = []
    for name, side, other in zip(names, ("lower", "upper"), ("less", "greater"), strict=True):
        if name and values.model.getParameter(name) is None:
            raise FileError(f"the bound {shown(name)} of {shown(own)} is not defined")
        found = [values.parameter(name)] if name else []
        found += [_stated(b) for b in listed.get(own, []) if other not in b.getOperation()]
        if not found and law and (holder := law.getParameter(f"{side.upper()}_BOUND")):
            found = [_stated(holder)]
        if any(map(math.isnan, found)):
            raise FileError(f"the {side} bound of {shown(own)} is not a number")
        if len(set(found)) > 1:
            raise FileError(f"{shown(own)} has conflicting {side} bounds")
        bounds.append(found[0] if found else None)
    return bounds


def _plain_name(name: str) -> str:
    """As COBRA tools show an id: without the prefix and the escapes that SBML needs."""
    return re.sub(r"__(\d{2,3})__", lambda code: chr(int(code[1])), name.removeprefix("R_"))


def read(source: Source) -> Polyhedron:
    libsbml = require("libsbml", "formats", "python-libsbml")
    # The text is decoded already, whatever encoding its declaration names.
    text = re.sub(r"\A\s*(<\?xml[^>]*>)?", '<?xml version="1.0" encoding="UTF-8"?>', source.text)
    # Most of a model's text is remarks, which libSBML is slow to parse.
    text = _REMARKS.sub(lambda found: "\n" * found[0].count("\n"), text)
    try:
        markup.walk(io.BytesIO(text.encode()), _check_attributes)
    except ExpatError as error:
        raise FileError(f"not a valid SBML file ({error})") from None
    text, formulas = mathml.taken_out(text)
    document = libsbml.readSBMLFromString(text)
    for fault in map(document.getError, range(document.getNumErrors())):
        if fault.isXML() or fault.isFatal():
            cause = f"line {fault.getLine()}: {fault.getShortMessage()}"
            raise FileError(f"not a valid SBML file ({cause})")
    if (model := document.getModel()) is None:
        raise FileError("the SBML file holds no model")
    plugin, listed = model.getPlugin("fbc"), dict[str, list[Any]]()
    for bound in plugin.getListOfFluxBounds() if plugin else ():
        if not bound.isSetOperation():
            raise FileError(f"a bound of {shown(bound.getReaction())} has no known operation")
        listed.setdefault(bound.getReaction(), []).append(bound)
    if plugin and plugin.getNumUserDefinedConstraints():
        raise FileError("fbc's user-defined constraints are not read; write the model as MPS or LP")
    if (parts := model.getPlugin("comp")) and parts.getNumSubmodels():
        raise FileError("submodels of SBML's package comp are not read; flatten the model first")

    values, species = _Values(model, formulas), list(model.getListOfSpecies())
    common.check_unique([entry.getId() for entry in species], "species")
    common.check_unique([entry.getId() for entry in model.getListOfParameters()], "parameter")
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
