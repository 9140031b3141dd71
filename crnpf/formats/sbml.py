"""SBML, translated to the content of a model file.

Amounts are read as copy numbers and kinetic laws as propensities, as stochastic simulators do.
"""

import math
import warnings
from collections import Counter
from collections.abc import Collection
from contextlib import suppress
from typing import Any

from ..base import limits
from ..base.errors import CrnpfWarning, InputError, quoted, suggestion, within
from ..model.expression import CLOCK, Expression, Name, Number, call, evaluate, names_in, substitute, to_text
from ..model.parser import at_start
from ..model.reaction import Side, write_equation
from .net_rate import split_net_rate

try:
    import libsbml

    from .sbml_events import read_events
    from .sbml_file import parse_sbml
    from .sbml_math import MathReader
except ImportError:
    raise InputError("reading SBML needs python-libsbml: pip install python-libsbml") from None


def read_sbml(text: str, one_way: Collection[str], scaled: bool) -> tuple[dict[str, Any], list[str]]:
    """The content, and those of its derived quantities that are amounts of a species.

    The reactions in `one_way` are not split. If amounts are to be `scaled`, those that no reaction
    changes stay as they are, as parameters.
    """
    document = parse_sbml(text)
    _free_the_name_time(document.getModel(), text)
    translator = Translator(document.getModel(), one_way, scaled)
    content = translator.document()
    for choice in translator.choices():
        warnings.warn(choice, CrnpfWarning, stacklevel=4)
    return content, [name for name in content["derived"] if name in translator.species]


def _free_the_name_time(model: Any, text: str) -> None:
    """A parameter called time would hide the clock."""
    if (holder := model.getParameter("time")) is not None and "symbols/time" in text:
        name = "time_"
        while model.getElementBySId(name):
            name += "_"
        holder.setId(name)
        for element in model.getListOfAllElements():
            element.renameSIdRefs("time", name)


class Translator:
    """Rules and functions are written out in place. Constants stay parameters, so they can be set."""

    def __init__(self, model: Any, one_way: Collection[str], scaled: bool) -> None:
        self.model, self.one_way, self.scaled = model, one_way, scaled
        self.split: list[str] = []
        self.sizeless: list[str] = []
        self.rate_rules = {rule.getVariable() for rule in model.getListOfRules() if rule.isRate()}
        self.set_by_events = {
            each.getVariable()
            for event in model.getListOfEvents()
            for each in event.getListOfEventAssignments()
        }
        self.math = MathReader({each.getId(): each for each in model.getListOfFunctionDefinitions()})
        self.rules = {
            rule.getVariable(): rule.getMath() for rule in model.getListOfRules() if rule.isAssignment()
        }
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
        names = [reaction.getId() for reaction in self.model.getListOfReactions()]
        for name in self.one_way:
            if name not in names:
                raise InputError(
                    f"there is no reaction {quoted(name)} to keep one-way{suggestion(name, names)}"
                )
        reactions = []
        for reaction in self.model.getListOfReactions():
            with within(f"reaction {quoted(reaction.getId())}"):
                reactions += self.directions(reaction)
        events, species = read_events(self), {}
        for name in self.species:
            with within(f"species {quoted(name)}"):
                if name not in self.rules and not self.is_fixed(name):
                    species[name] = self.text(self.start(name))
        derived = self.derived()
        for name, constant in self.constants.items():
            unused = name not in self.rules and name not in self.assignments and name not in self.rate_rules
            if unused and math.isfinite(_stated_value(constant, math.nan)):
                self.meaning(name)
        parameters = {name: self.text(value) for name, value in self.parameters.items()}
        return {
            "species": species,
            "parameters": parameters,
            "reactions": reactions,
            "derived": derived,
            "events": events,
        }

    def choices(self) -> list[str]:
        """Where the file left the meaning open."""
        listed, found = ", ".join(map(quoted, self.split)), []
        if self.split:
            found.append(
                f"the net rate of each of the reversible reactions {listed} was split into a forward and a "
                "backward reaction. To keep one as it is written, running forward only, give --one-way "
                f"{self.split[0]}"
            )
        return found + [
            f"the compartment {quoted(name)} has no size, so 1 was taken. For another, give --set {name}=SIZE"
            for name in self.sizeless
        ]

    def derived(self) -> dict[str, str]:
        """What the rules set. A parameter's rule that cannot be read matters only where it is used."""
        found = {}
        for name in self.rules:
            if species := self.species.get(name):
                with within(f"species {quoted(name)}"):
                    found[name] = self.text(self.as_amount(species, self.meaning(name)))
            elif name in self.constants and name != "time":
                with suppress(InputError):
                    found[name] = self.text(self.meaning(name))
        return found

    @staticmethod
    def text(expression: Expression) -> str:
        return to_text(substitute(expression, {CLOCK: Name("time")}))

    def as_amount(self, species: Any, value: Expression) -> Expression:
        size = self.size_for(species)
        return call("*", value, size) if size else value

    def is_fixed(self, name: str) -> bool:
        """A species that no reaction changes and whose amount is no count can serve as a parameter."""
        species = self.species[name]
        if not (species.getBoundaryCondition() or species.getConstant()):
            return False
        amount = self.number(self.start(name))
        return self.scaled or amount % 1 != 0 or amount > limits.COUNT

    def once(self, memo: dict[str, Expression | None], name: str, make: Any) -> Expression:
        if name not in memo:
            memo[name] = None
            try:
                memo[name] = make(name)
            except InputError:
                del memo[name]
                raise
        if (found := memo[name]) is None:
            raise InputError(f"{quoted(name)} is defined in terms of itself")
        return found

    def meaning(self, name: str) -> Expression:
        """What a symbol stands for in a formula, in terms of counts and parameters."""
        return self.once(self.meanings, name, self._meaning)

    def _meaning(self, name: str) -> Expression:
        if name in self.rate_rules:
            raise InputError(f"rate rules ({quoted(name)}) are not supported")
        if name in self.rules:
            return self.math.read(self.rules[name], self.meaning)
        if name in self.species:
            if self.is_fixed(name):
                self.parameters[name] = self.start(name)
            size = self.size_for(self.species[name])
            return call("/", Name(name), size) if size else Name(name)
        if name in self.constants:
            if (start := self.start(name)) in (Number(math.inf), Number(-math.inf)):
                return start
            self.parameters[name] = start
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
            value = self.as_amount(species, value) if species else value
        elif species is None:
            return Number(self.stated(name))
        elif species.isSetInitialAmount():
            return Number(species.getInitialAmount())
        elif species.isSetInitialConcentration():
            value = call(
                "*", Number(species.getInitialConcentration()), self.meaning(species.getCompartment())
            )
        else:
            raise InputError("it has no initial amount or concentration")
        # What changes later is taken at its first value, which follows any override.
        changing = sorted(names_in(value) & (self.species.keys() | self.set_by_events))
        for other in changing:
            self.start(other)
        return substitute(value, {CLOCK: Number(0.0)} | {other: Name(at_start(other)) for other in changing})

    def stated(self, name: str) -> float:
        constant = self.constants[name]
        if isinstance(constant, libsbml.Compartment) and not constant.isSetSize():
            self.sizeless.append(name)
            return 1.0
        if math.isnan(value := _stated_value(constant, math.nan)):
            raise InputError(f"{quoted(name)} has no value")
        return value

    def number(self, expression: Expression) -> float:
        return float(evaluate(expression, self.values_in(expression, everything=True)))

    def values_in(self, expression: Expression, everything: bool = False) -> dict[str, float]:
        """The first values of the parameters that it names."""
        values = {}
        for name in names_in(expression):
            if name.endswith(")"):
                values[name] = self.number(self.start(name.removeprefix("initial(")[:-1]))
            elif name in self.parameters:
                values[name] = self.number(self.parameters[name])
            elif everything:
                raise InputError("a stoichiometry that changes with the state or with time is not supported")
        return values

    def coefficient(self, reference: Any) -> float:
        formula = self.rules.get(reference.getId()) or self.assignments.get(reference.getId())
        if reference.isSetStoichiometryMath():
            formula = reference.getStoichiometryMath().getMath()
        law = self.math.read(formula, self.meaning) if formula else None
        if {reference.getId(), *(names_in(law) if law else ())} & (self.set_by_events | self.rate_rules):
            raise InputError("a stoichiometry that changes with time is not supported")
        unset = law is None and math.isnan(reference.getStoichiometry())  # level 2's default is 1
        value = self.number(law) if law else 1.0 if unset else reference.getStoichiometry()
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
            if math.isfinite(parameter.getValue()):
                self.parameters[name], local[parameter.getId()] = Number(parameter.getValue()), Name(name)
            else:
                local[parameter.getId()] = Number(parameter.getValue())
        return self.math.read(law.getMath(), lambda name: local.get(name) or self.meaning(name))

    def directions(self, reaction: Any) -> list[dict[str, str]]:
        left, right = self.side(reaction.getListOfReactants()), self.side(reaction.getListOfProducts())
        law = self.once(self.meanings, reaction.getId(), lambda name: self.law(reaction))
        name, laws = reaction.getId(), [law]
        if (reaction.getReversible() or not reaction.isSetReversible()) and name not in self.one_way:
            try:
                laws = split_net_rate(law, dict(left), dict(right), self.values_in(law))
            except InputError as error:
                raise InputError(
                    f"{error}; write two irreversible reactions or, if it runs one way, give --one-way {name}"
                ) from None
            self.split += [name] * (len(laws) - 1)
        return [
            {"name": name, "equation": write_equation(*sides), "propensity": self.text(each)}
            for sides, each in zip([(left, right), (right, left)], laws, strict=False)
        ]


def _stated_value(constant: Any, otherwise: float) -> float:
    if isinstance(constant, libsbml.Compartment):
        return constant.getSize() if constant.isSetSize() else otherwise
    return constant.getValue() if constant.isSetValue() else otherwise
