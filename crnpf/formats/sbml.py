"""SBML levels 2 and 3, translated to the content of a model file.

Amounts are read as copy numbers and kinetic laws as propensities, as stochastic simulators do.
"""

import math
import re
from collections import Counter
from typing import Any
from xml.parsers import expat

from ..base import limits
from ..base.errors import InputError, quoted, within
from ..model.expression import Expression, Name, Number, call, evaluate, names_in, substitute, to_text
from ..model.reaction import Side, write_equation
from .net_rate import split_net_rate

try:
    import libsbml

    from .sbml_math import MathReader
except ImportError:
    raise InputError("reading SBML needs python-libsbml: pip install python-libsbml") from None

_XML_DEPTH = 400  # libSBML recurses, and would overflow the stack
_HARMLESS_PACKAGES = ("layout", "render", "groups", "l3v2extendedmath")


def read_sbml(text: str) -> dict[str, Any]:
    # The text is already decoded, whatever its declaration says.
    text = '<?xml version="1.0" encoding="UTF-8"?>' + re.sub(r"\A\s*<\?xml[^>]*\?>", "", text)
    _check_xml(text)
    document = libsbml.readSBMLFromString(text)
    for index in range(document.getNumErrors()):
        error = document.getError(index)
        if error.getSeverity() >= libsbml.LIBSBML_SEV_ERROR:
            raise InputError(
                f"line {error.getLine()}: not valid SBML: {' '.join(error.getMessage().split())[-300:]}"
            )
    if document.getModel() is None or document.getLevel() < 2:
        raise InputError("this is not an SBML model of level 2 or 3")
    _refuse_unsupported(document)
    return _Translator(document.getModel()).document()


def _check_xml(text: str) -> None:
    children = [0]  # of each open element

    def enter(name: str, attributes: object) -> None:
        children[-1] += name.rpartition(":")[2] in ("apply", "ci", "cn")
        children.append(0)
        if len(children) > _XML_DEPTH or children[-2] > limits.EXPRESSION_TERMS:
            raise InputError(
                f"the XML is nested deeper than {_XML_DEPTH} levels, or a formula has too many terms"
            )

    def leave(name: str) -> None:
        children.pop()

    def refuse_entity(*declaration: object) -> None:
        raise InputError("XML entity declarations are not allowed")

    parser = expat.ParserCreate()
    parser.StartElementHandler, parser.EndElementHandler, parser.EntityDeclHandler = (
        enter,
        leave,
        refuse_entity,
    )
    try:
        parser.Parse(text, True)
    except (expat.ExpatError, UnicodeError) as error:
        raise InputError(f"not valid XML: {error}") from None


def _refuse_unsupported(document: Any) -> None:
    model = document.getModel()
    rules, reactions = list(model.getListOfRules()), list(model.getListOfReactions())
    plugins = [document.getPlugin(index).getPackageName() for index in range(document.getNumPlugins())]
    found = {
        "events": [event.getId() or "unnamed" for event in model.getListOfEvents()],
        "rate rules": [rule.getVariable() for rule in rules if rule.isRate()],
        "algebraic rules": [rule.getId() or "unnamed" for rule in rules if rule.isAlgebraic()],
        "constraints": [each.getId() or "unnamed" for each in model.getListOfConstraints()],
        "fast reactions": [each.getId() for each in reactions if each.isSetFast() and each.getFast()],
        "conversion factors": [
            each.getId() for each in (model, *model.getListOfSpecies()) if each.isSetConversionFactor()
        ],
        "SBML packages": [
            name for name in plugins if name not in _HARMLESS_PACKAGES and document.getPackageRequired(name)
        ],
    }
    if refused := [f"{what} ({', '.join(map(quoted, names[:5]))})" for what, names in found.items() if names]:
        raise InputError(f"{' and '.join(refused)} are not supported")


class _Translator:
    """Rules and functions are written out in place. Constants stay parameters, so they can be set."""

    def __init__(self, model: Any) -> None:
        self.model = model
        self.math = MathReader({each.getId(): each for each in model.getListOfFunctionDefinitions()})
        self.rules = {rule.getVariable(): rule.getMath() for rule in model.getListOfRules()}
        self.assignments = {each.getSymbol(): each.getMath() for each in model.getListOfInitialAssignments()}
        self.species = {each.getId(): each for each in model.getListOfSpecies()}
        self.constants = {
            each.getId(): each for each in (*model.getListOfCompartments(), *model.getListOfParameters())
        }
        self.references = {
            each.getId(): each
            for reaction in model.getListOfReactions()
            for each in (*reaction.getListOfReactants(), *reaction.getListOfProducts())
        }
        if (
            len(self.species.keys() | self.constants)
            < model.getNumSpecies() + model.getNumCompartments() + model.getNumParameters()
        ):
            raise InputError("two species, compartments or parameters have the same id")
        self.parameters: dict[str, Expression] = {}  # in an order in which each needs only earlier ones
        self.meanings: dict[str, Expression | None] = {}
        self.starts: dict[str, Expression | None] = {}

    def document(self) -> dict[str, Any]:
        reactions = []
        for reaction in self.model.getListOfReactions():
            with within(f"reaction {quoted(reaction.getId())}"):
                reactions += self.directions(reaction)
        species = {}
        for name in self.species:
            if name not in self.rules and not self.is_fixed(name):
                with within(f"species {quoted(name)}"):
                    species[name] = to_text(self.start(name))
        for name, constant in self.constants.items():
            if (
                name not in self.rules
                and name not in self.assignments
                and _stated_value(constant) is not None
            ):
                self.meaning(name)
        parameters = {name: to_text(value) for name, value in self.parameters.items()}
        return {"species": species, "parameters": parameters, "reactions": reactions}

    def is_fixed(self, name: str) -> bool:
        """A species that no reaction changes and whose amount is no count can serve as a parameter."""
        species = self.species[name]
        return (species.getBoundaryCondition() or species.getConstant()) and self.number(
            self.start(name)
        ) % 1 != 0

    def once(self, memo: dict[str, Expression | None], name: str, make: Any) -> Expression:
        if name not in memo:
            memo[name] = None
            memo[name] = make(name)
        if (found := memo[name]) is None:
            raise InputError(f"{quoted(name)} is defined in terms of itself")
        return found

    def meaning(self, name: str) -> Expression:
        """What a symbol stands for in a formula, in terms of counts and parameters."""
        return self.once(self.meanings, name, self._meaning)

    def _meaning(self, name: str) -> Expression:
        if name in self.rules:
            return self.math.read(self.rules[name], self.meaning)
        if name in self.species:
            if self.is_fixed(name):
                self.parameters[name] = self.start(name)
            size = self.size_for(self.species[name])
            return call("/", Name(name), size) if size else Name(name)
        if name in self.constants:
            self.parameters[name] = self.start(name)
            return Name(name)
        if name in self.references:
            return Number(self.coefficient(self.references[name]))
        if (reaction := self.model.getReaction(name)) is not None:
            return self.law(reaction)
        raise InputError(f"unknown name {quoted(name)}")

    def size_for(self, species: Any) -> Expression | None:
        """The size of its compartment, if the species' symbol means a concentration."""
        compartment = self.model.getCompartment(species.getCompartment())
        if compartment is None:
            raise InputError(f"unknown compartment {quoted(species.getCompartment())}")
        if species.getHasOnlySubstanceUnits() or compartment.getSpatialDimensionsAsDouble() == 0:
            return None
        return self.meaning(compartment.getId())

    def start(self, name: str) -> Expression:
        """A species' amount, or a constant's value, at time zero, in terms of parameters."""
        return self.once(self.starts, name, self._start)

    def _start(self, name: str) -> Expression:
        species = self.species.get(name)
        if name in self.assignments:
            value = self.math.read(self.assignments[name], self.meaning)
            size = species and self.size_for(species)
        elif species is None:
            if (stated := _stated_value(self.constants[name])) is None:
                raise InputError(f"{quoted(name)} has no value")
            return Number(stated)
        elif species.isSetInitialAmount():
            return Number(species.getInitialAmount())
        elif species.isSetInitialConcentration():
            value, size = Number(species.getInitialConcentration()), self.meaning(species.getCompartment())
        else:
            raise InputError("it has no initial amount or concentration")
        value = call("*", value, size) if size else value
        return substitute(
            value, {other: self.start(other) for other in sorted(names_in(value) & self.species.keys())}
        )

    def number(self, expression: Expression) -> float:
        values: dict[str, Any] = {}
        for name, value in self.parameters.items() if names_in(expression) else ():
            values[name] = evaluate(value, values)
        if not names_in(expression) <= values.keys():
            raise InputError("a stoichiometry that changes with the state is not supported")
        return float(evaluate(expression, values))

    def coefficient(self, reference: Any) -> float:
        formula = self.rules.get(reference.getId()) or self.assignments.get(reference.getId())
        if reference.isSetStoichiometryMath():
            formula = reference.getStoichiometryMath().getMath()
        value = (
            self.number(self.math.read(formula, self.meaning)) if formula else reference.getStoichiometry()
        )
        if math.isnan(value):
            raise InputError(f"the stoichiometry of {reference.getSpecies()} is not set")
        if not 0 <= value <= limits.STOICHIOMETRY or value % 1:
            raise InputError(
                f"the stoichiometry of {reference.getSpecies()} is {value:g}: "
                f"fractional counts are not supported, nor any outside 0 to {limits.STOICHIOMETRY:,}"
            )
        return value

    def side(self, references: Any) -> Side:
        counts: Counter[str] = Counter()
        for reference in references:
            if (species := self.species.get(name := reference.getSpecies())) is None:
                raise InputError(f"unknown species {quoted(name)}")
            if species.getBoundaryCondition():
                continue
            if species.getConstant() or name in self.rules:
                raise InputError(
                    f"{name} is constant or set by a rule, so it must be a boundary species to react"
                )
            counts[name] += int(self.coefficient(reference))
        return tuple((+counts).items())

    def law(self, reaction: Any) -> Expression:
        if (law := reaction.getKineticLaw()) is None:
            raise InputError("it has no kinetic law")
        local: dict[str, Expression] = {}
        for parameter in law.getListOfLocalParameters() if law.getLevel() > 2 else law.getListOfParameters():
            name = f"{reaction.getId()}_{parameter.getId()}"
            while name in self.species or name in self.constants or name in self.parameters:
                name += "_"
            if not parameter.isSetValue():
                raise InputError(f"{quoted(parameter.getId())} has no value")
            self.parameters[name], local[parameter.getId()] = Number(parameter.getValue()), Name(name)
        return self.math.read(law.getMath(), lambda name: local.get(name) or self.meaning(name))

    def directions(self, reaction: Any) -> list[dict[str, str]]:
        left, right = self.side(reaction.getListOfReactants()), self.side(reaction.getListOfProducts())
        law = self.once(self.meanings, reaction.getId(), lambda name: self.law(reaction))
        laws = split_net_rate(law, dict(left), dict(right)) if reaction.getReversible() else [law]
        return [
            {"name": reaction.getId(), "equation": write_equation(*sides), "propensity": to_text(each)}
            for sides, each in zip([(left, right), (right, left)], laws, strict=False)
        ]


def _stated_value(constant: Any) -> float | None:
    if isinstance(constant, libsbml.Compartment):
        return constant.getSize() if constant.isSetSize() else None
    return constant.getValue() if constant.isSetValue() else None
