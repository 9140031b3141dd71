"""Translate an SBML model into the content of a model file.

Amounts are read as copy numbers and kinetic laws as propensities, as stochastic simulators do. Units are
never converted. Assignment rules, initial assignments and function definitions are substituted into the
formulas that use them. Compartment sizes and constants stay parameters, so that the user can set them. `load`
calls `read_sbml`, and docs/sbml.md lists what is supported.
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
    """Return the content of the SBML model in `text`, and which of its derived quantities are amounts.

    Those are the species that a rule sets, which `scaling` must convert to counts. The reversible reactions
    in `one_way` are not split. `scaled` says that a system size will be applied, in which case the amounts
    that no reaction changes become parameters, and so keep their values.
    """
    document = parse_sbml(text)
    _rename_parameter_called_time(document.getModel(), text)
    translator = Translator(document.getModel(), one_way, scaled)
    content = translator.document()
    for assumption in translator.assumptions():
        warnings.warn(assumption, CrnpfWarning, stacklevel=4)
    return content, [name for name in content["derived"] if name in translator.species]


def _rename_parameter_called_time(model: Any, text: str) -> None:
    """Rename a parameter called `time` if the model also uses SBML's time symbol, which it would hide."""
    holder = model.getParameter("time")
    if holder is not None and "symbols/time" in text:
        name = "time_"
        while model.getElementBySId(name):
            name += "_"
        holder.setId(name)
        for element in model.getListOfAllElements():
            element.renameSIdRefs("time", name)


class Translator:
    """Translates one libSBML model. `document` returns the content, and `assumptions` what to warn of.

    Symbols are resolved on demand, and each only once. `meaning` gives the expression that a symbol stands
    for in a formula, and `initial_value` its value at time zero. Resolving a constant adds it to
    `parameters`.
    """

    def __init__(self, model: Any, one_way: Collection[str], scaled: bool) -> None:
        self.model = model
        self.one_way = one_way
        self.scaled = scaled
        self.split: list[str] = []  # the reactions whose net rate was split
        self.sizeless: list[str] = []  # the compartments that were given the size 1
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
        self.initial_values: dict[str, Expression | None] = {}

    def document(self) -> dict[str, Any]:
        """Return the model's content: its species, parameters, reactions, derived quantities and events."""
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
        events = read_events(self)
        species = {}
        for name in self.species:
            with within(f"species {quoted(name)}"):
                if name not in self.rules and not self.is_fixed(name):
                    species[name] = self.text(self.initial_value(name))
        derived = self.derived()
        # Make every plain constant a parameter, even one that no formula uses.
        for name, constant in self.constants.items():
            is_plain = name not in self.rules and name not in self.assignments and name not in self.rate_rules
            if is_plain and math.isfinite(_stated_value(constant, math.nan)):
                self.meaning(name)
        parameters = {name: self.text(value) for name, value in self.parameters.items()}
        return {
            "species": species,
            "parameters": parameters,
            "reactions": reactions,
            "derived": derived,
            "events": events,
        }

    def assumptions(self) -> list[str]:
        """Return a warning for each choice that was made where the file left the meaning open."""
        listed = ", ".join(map(quoted, self.split))
        found = []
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
        """Return the derived quantities, which are what the assignment rules set.

        A parameter's rule that cannot be translated is skipped, since it matters only where it is used.
        """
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
        """Write an expression in the syntax of a model file."""
        return to_text(substitute(expression, {CLOCK: Name("time")}))

    def as_amount(self, species: Any, value: Expression) -> Expression:
        """Convert a value in the units of a species' symbol, which may be a concentration, to an amount."""
        size = self.concentration_volume(species)
        return call("*", value, size) if size else value

    def is_fixed(self, name: str) -> bool:
        """Return whether a species becomes a parameter, as it does if it is fixed and is not a count."""
        species = self.species[name]
        if not (species.getBoundaryCondition() or species.getConstant()):
            return False
        amount = self.number(self.initial_value(name))
        return self.scaled or amount % 1 != 0 or amount > limits.COUNT

    def memoized(self, memo: dict[str, Expression | None], name: str, make: Any) -> Expression:
        """Return `make(name)`, cached in `memo`. None marks a name in progress, which detects a cycle."""
        if name not in memo:
            memo[name] = None
            try:
                memo[name] = make(name)
            except InputError:
                del memo[name]
                raise
        found = memo[name]
        if found is None:
            raise InputError(f"{quoted(name)} is defined in terms of itself")
        return found

    def meaning(self, name: str) -> Expression:
        """Return what a symbol stands for in a formula, in terms of counts and parameters."""
        return self.memoized(self.meanings, name, self._meaning)

    def _meaning(self, name: str) -> Expression:
        if name in self.rate_rules:
            raise InputError(f"rate rules ({quoted(name)}) are not supported")
        if name in self.rules:
            return self.math.read(self.rules[name], self.meaning)
        if name in self.species:
            if self.is_fixed(name):
                self.parameters[name] = self.initial_value(name)
            size = self.concentration_volume(self.species[name])
            return call("/", Name(name), size) if size else Name(name)
        if name in self.constants:
            start = self.initial_value(name)
            if start in (Number(math.inf), Number(-math.inf)):
                return start
            self.parameters[name] = start
            return Name(name)
        if name in self.references:
            return Number(self.coefficient(self.references[name]))
        reaction = self.model.getReaction(name)
        if reaction is not None:
            return self.kinetic_law(reaction)
        raise InputError(f"unknown name {quoted(name)}")

    def concentration_volume(self, species: Any) -> Expression | None:
        """Return the size of a species' compartment if its symbol means a concentration, else None."""
        compartment = self.model.getCompartment(species.getCompartment())
        if compartment is None:
            raise InputError(f"unknown compartment {quoted(species.getCompartment())}")
        if species.getHasOnlySubstanceUnits() or compartment.getSpatialDimensionsAsDouble() == 0:
            return None
        return self.meaning(compartment.getId())

    def initial_value(self, name: str) -> Expression:
        """Return a species' amount, or a constant's value, at time zero, in terms of parameters."""
        return self.memoized(self.initial_values, name, self._initial_value)

    def _initial_value(self, name: str) -> Expression:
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
        # Refer to whatever changes later as initial(NAME), so that the result follows an override of it.
        # Resolving each of those first detects a circular definition.
        changing = sorted(names_in(value) & (self.species.keys() | self.set_by_events))
        for other in changing:
            self.initial_value(other)
        return substitute(value, {CLOCK: Number(0.0)} | {other: Name(at_start(other)) for other in changing})

    def stated(self, name: str) -> float:
        """Return the value that the file gives a parameter or a compartment. A missing size is 1."""
        constant = self.constants[name]
        if isinstance(constant, libsbml.Compartment) and not constant.isSetSize():
            self.sizeless.append(name)
            return 1.0
        value = _stated_value(constant, math.nan)
        if math.isnan(value):
            raise InputError(f"{quoted(name)} has no value")
        return value

    def number(self, expression: Expression) -> float:
        """Evaluate a constant expression at the stated values. Raise an InputError if it is not constant."""
        return float(evaluate(expression, self.values_in(expression, everything=True)))

    def values_in(self, expression: Expression, everything: bool = False) -> dict[str, float]:
        """Return the initial values of the parameters and the initial(NAME) terms in `expression`.

        With `everything`, any other name, such as a count or the time, raises an InputError.
        """
        values = {}
        for name in names_in(expression):
            if name.endswith(")"):
                values[name] = self.number(self.initial_value(name.removeprefix("initial(")[:-1]))
            elif name in self.parameters:
                values[name] = self.number(self.parameters[name])
            elif everything:
                raise InputError("a stoichiometry that changes with the state or with time is not supported")
        return values

    def coefficient(self, reference: Any) -> float:
        """Return the stoichiometry of a species reference, which must be a constant whole number."""
        formula = self.rules.get(reference.getId()) or self.assignments.get(reference.getId())
        if reference.isSetStoichiometryMath():
            formula = reference.getStoichiometryMath().getMath()
        expression = self.math.read(formula, self.meaning) if formula else None
        names = {reference.getId(), *(names_in(expression) if expression else ())}
        if names & (self.set_by_events | self.rate_rules):
            raise InputError("a stoichiometry that changes with time is not supported")
        if expression:
            value = self.number(expression)
        elif math.isnan(reference.getStoichiometry()):
            value = 1.0  # level 2's default
        else:
            value = reference.getStoichiometry()
        if not 0 <= value <= limits.STOICHIOMETRY or value % 1:
            raise InputError(
                f"the stoichiometry of {reference.getSpecies()} is {value:g}: "
                f"fractional counts are not supported, nor any outside 0 to {limits.STOICHIOMETRY:,}"
            )
        return value

    def side(self, references: Any) -> Side:
        """Return the reactants or the products of a reaction as (name, count), without boundary species."""
        counts: Counter[str] = Counter()
        for reference in references:
            name = reference.getSpecies()
            species = self.species.get(name)
            if species is None:
                raise InputError(f"unknown species {quoted(name)}")
            if species.getBoundaryCondition():
                continue
            if species.getConstant() or name in self.rules:
                raise InputError(
                    f"{name} is constant or set by a rule, so it must be a boundary species to react"
                )
            counts[name] += int(self.coefficient(reference))
        return tuple((+counts).items())  # the unary plus drops counts of zero

    def kinetic_law(self, reaction: Any) -> Expression:
        """Translate a reaction's kinetic law. Its local parameters become parameters named REACTION_NAME."""
        law = reaction.getKineticLaw()
        if law is None:
            raise InputError("it has no kinetic law")
        local: dict[str, Expression] = {}
        for parameter in law.getListOfLocalParameters() if law.getLevel() > 2 else law.getListOfParameters():
            name = f"{reaction.getId()}_{parameter.getId()}"
            while name in self.species or name in self.constants or name in self.parameters:
                name += "_"
            if not parameter.isSetValue():
                raise InputError(f"{quoted(parameter.getId())} has no value")
            if math.isfinite(parameter.getValue()):
                self.parameters[name] = Number(parameter.getValue())
                local[parameter.getId()] = Name(name)
            else:
                local[parameter.getId()] = Number(parameter.getValue())
        return self.math.read(law.getMath(), lambda name: local.get(name) or self.meaning(name))

    def directions(self, reaction: Any) -> list[dict[str, str]]:
        """Return the model-file entry of a reaction, or two entries if its net rate is split."""
        left, right = self.side(reaction.getListOfReactants()), self.side(reaction.getListOfProducts())
        law = self.memoized(self.meanings, reaction.getId(), lambda name: self.kinetic_law(reaction))
        name = reaction.getId()
        propensities = [law]
        if (reaction.getReversible() or not reaction.isSetReversible()) and name not in self.one_way:
            try:
                propensities = split_net_rate(law, dict(left), dict(right), self.values_in(law))
            except InputError as error:
                raise InputError(
                    f"{error}; write two irreversible reactions or, if it runs one way, give --one-way {name}"
                ) from None
            if len(propensities) > 1:
                self.split.append(name)
        return [
            {"name": name, "equation": write_equation(*sides), "propensity": self.text(each)}
            for sides, each in zip([(left, right), (right, left)], propensities, strict=False)
        ]


def _stated_value(constant: Any, otherwise: float) -> float:
    if isinstance(constant, libsbml.Compartment):
        return constant.getSize() if constant.isSetSize() else otherwise
    return constant.getValue() if constant.isSetValue() else otherwise
