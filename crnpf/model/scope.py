"""Resolve the names in a model file, and write out the definitions that they stand for.

A parameter may be defined from other parameters, and a derived quantity from anything. The engines see none
of that: `Scope` substitutes each definition, so that an expression holds only species, the clock, variables
of events, and *plain* parameters. A plain parameter has a number or a prior, or is an input. Any other
follows those from which it is defined. A draw in a parameter's value makes it a *random effect*, and stays as
a name of its own. `document.py` passes every expression through here.
"""

import math
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from typing import Any

from ..base.errors import InputError, quoted, suggestion
from . import conflicts
from .distribution import Distribution
from .draws import CALLS, Draw, without_draws
from .events import changing
from .expression import (
    CLOCK,
    Call,
    Expression,
    Name,
    Number,
    evaluate,
    evaluate_cleanly,
    names_in,
    substitute,
)
from .families import DRAWS, INITIAL_COUNTS
from .parser import UnknownFunction, parse
from .plain import as_written, at, items_of, named, text_of
from .subscripts import by_stem


def tree_of(value: Any, also: Collection[str] = (), may_draw: bool = False) -> Expression:
    """Parse a value of a model file. The whole of it may be a call of a distribution in `also`."""
    try:
        return parse(text_of(value), also, CALLS if may_draw else {}, as_written(value))
    except UnknownFunction as error:
        if error.function == "sum":
            remedy = "a sum runs over an index, as in sum(k, X[k]), and the model has no section `indices`"
        elif error.function in DRAWS and not also:
            remedy = (
                f"only a parameter's value and an event's `set` can draw from a distribution such as "
                f"{error.function}"
            )
        else:
            raise
        raise InputError(f"cannot read {quoted(as_written(value))}: {remedy}") from None


def _inputs(listed: Any) -> list[str]:
    with at(listed, "inputs"):
        names = [text_of(each) for each in items_of(listed)] if listed else []
    if "time" in names:
        raise InputError("time is the clock, so it cannot be an input")
    return [*named(dict.fromkeys(names), "inputs")]


class Scope:
    """The names that a model file defines, and what each stands for.

    A name can mean two things. At the start it has its first value. While a path is *running*, a parameter
    that events set stands for its present value, and `time` and the derived quantities may be used too.
    """

    def __init__(self, sections: Mapping[str, Any], set_by_events: Collection[str] = ()) -> None:
        self.species = named(sections.get("species"), "species")
        self.declared = named(sections.get("parameters"), "parameters")
        self.unknown = named(sections.get("priors"), "priors")
        self.derived = named(sections.get("derived"), "derived")
        self._derived_as_written = {name: as_written(name) for name in self.derived}
        self.inputs = _inputs(sections.get("inputs"))
        self.open = dict.fromkeys([*self.unknown, *self.inputs])  # whose true values the file does not give
        # Each with its position.
        self.parameter_names = {name: at for at, name in enumerate({**self.declared, **self.open})}
        self._all_names = dict.fromkeys([*self.species, *self.parameter_names, *self.derived, "time"])
        self._at_the_start = {*self.species, *self.parameter_names}  # the names that have a first value
        self.first_inputs: dict[str, Expression] = {}  # variables that keep an input's first value
        self.is_stationary = sections.get("start") is not None
        self.set_by_events = set_by_events
        self.values: dict[str, float] = {}  # of the plain parameters that have a number
        self.draws: dict[str, Draw] = {}  # of the random effects, by name; each needs only those before it
        self._definitions: dict[str, Expression] = {}  # each parameter's value, with names for its draws
        self.used: set[str] = set()  # the names that have been looked up
        self._meanings: dict[tuple[str, bool], Expression | None] = {}

    def at_start(self, value: Any, known: Collection[str], also: Collection[str] = ()) -> Expression:
        """Parse and write out an expression that is evaluated once, and may name only the `known` things.

        The whole of it may be a call of a distribution in `also`.
        """
        return self.written_out(tree_of(value, also), known.__contains__, running=False)

    def over_time(self, value: Any, also: Collection[str] = (), may_draw: bool = False) -> Expression:
        """Parse and write out an expression that is evaluated as the path goes on."""
        return self.written_out(tree_of(value, also, may_draw), self._all_names.__contains__, running=True)

    def is_known(self, tree: Expression) -> bool:
        """Return whether the file gives the value of a tree that has been written out."""
        return all(name in self.values and name not in self.open for name in names_in(tree))

    def check_arguments(self, family: type[Distribution], arguments: Sequence[Expression]) -> None:
        """Refuse those arguments of a distribution that are known, if they are invalid."""
        if len(arguments) != len(family.argument_names()):
            raise InputError(f"write {family.signature()}")
        known = {position: argument for position, argument in enumerate(arguments) if self.is_known(argument)}
        if not evaluate_cleanly(family.valid_with(known), self.values):
            raise InputError(f"{family.family_name()} needs {family.NEEDS}")

    def hint(self, name: str, choices: Iterable[str]) -> str:
        """Return the end of a message about a name that is none of the `choices`."""
        choices = list(choices)
        if elements := by_stem(choices).get(name):
            return f"; it has subscripts, as in {elements[0]}"
        return suggestion(name, choices)

    def is_constant(self, parameter: str) -> bool:
        """Return whether a parameter keeps its first value: no event sets it or any that it uses."""
        return self._once(parameter, True, self._running) == self.parameter(parameter)

    def constant(self, tree: Expression, may_be_infinite: bool = False) -> float:
        """Evaluate a tree at the parameters' stated values. By default the result must be finite."""
        for name in sorted(names_in(tree) & self.draws.keys()):
            raise InputError(
                f"it must be one known number, but {self.draws[name].parameter} is a random effect"
            )
        if missing := [name for name in names_in(tree) if name not in self.values]:
            raise InputError(f"{min(missing)} has no value")
        number = float(evaluate(tree, self.values))
        if math.isnan(number) or (math.isinf(number) and not may_be_infinite):
            raise InputError(f"the value is {number}, not a finite number")
        return number

    def fixed_number(self, tree: Expression, may_be_infinite: bool = False) -> float:
        """Evaluate a tree as `constant` does, for a place such as a prior that cannot depend on the data."""
        if used := names_in(tree) & {*self.inputs}:
            raise InputError(f"{min(used)} is an input, so it cannot be used here")
        return self.constant(tree, may_be_infinite)

    def parameter(self, name: str) -> Expression:
        """Return the expression for a parameter's value at the start."""
        return self._once(name, False, self._parameter)

    def initial(self, name: str) -> Expression:
        """Return the expression that `initial(name)` stands for."""
        if name in self.parameter_names:
            return self.parameter(name)
        if name not in self.species:
            raise InputError(f"unknown name {quoted(name)}{suggestion(name, self.species)}")
        conflicts.check_initial_of_species(name, self.is_stationary)
        return self._once(name, False, self._count)

    def written_out(self, tree: Expression, may_use: Callable[[str], bool], running: bool) -> Expression:
        """Return `tree` with each name replaced by its meaning. `may_use` says which names are allowed."""
        meanings: dict[str, Expression] = {}
        for name in sorted(names_in(tree)):
            if name in self.draws:
                continue
            if name.endswith(")"):
                start = self.initial(name.removeprefix("initial(")[:-1])
                meanings[name] = self._with_first_inputs(start) if running else start
            elif name == "inf" and name not in self._all_names:
                meanings[name] = Number(math.inf)
            elif not may_use(name):
                raise InputError(self._why_not(name, filter(may_use, self._all_names)))
            elif name not in self.species:
                meanings[name] = self._once(name, True, self._running) if running else self.parameter(name)
        return substitute(tree, meanings)

    def _with_first_inputs(self, tree: Expression) -> Expression:
        """Replace each input by a variable that keeps its first value."""
        kept = {name: f"@first {name}" for name in self.inputs if name in names_in(tree)}
        self.first_inputs |= {variable: Name(name) for name, variable in kept.items()}
        return substitute(tree, {name: Name(variable) for name, variable in kept.items()})

    def _why_not(self, name: str, known: Iterable[str]) -> str:
        """Return the message for a name that cannot be used here."""
        if name in self.species or name in self.declared or name in self.derived:
            return f"{name} cannot be used here: only names defined above can"
        if name == "time":
            return "time cannot be used here: this is evaluated once, at the start"
        if name.lower() in ("t", "time"):
            return f"unknown name {quoted(name)}; the clock is called time"
        hint = self.hint(name, known)
        if not hint or hint.startswith("; choose from"):
            hint += "; a column of the data must be listed under `inputs` (--input)"
        return f"unknown name {quoted(name)}{hint}"

    def _once(self, name: str, running: bool, make: Callable[[str], Expression]) -> Expression:
        """Return the meaning of a name, which `make` works out the first time. A cycle is an error."""
        self.used.add(name)
        if (name, running) not in self._meanings:
            self._meanings[name, running] = None  # marks it as being worked out
            self._meanings[name, running] = make(name)
        if (meaning := self._meanings[name, running]) is None:
            raise InputError(f"{name} is defined in terms of itself")
        return meaning

    def _parameter(self, name: str) -> Expression:
        value = self.declared.get(name)
        if value is None and name in self.open:
            return Name(name)

        def may_use(other: str) -> bool:
            if other in self.open:
                return other != name
            is_above = self.parameter_names.get(other, math.inf) < self.parameter_names[name]
            return is_above and self.declared[other] is not None

        (self._definitions[name],), draws = without_draws([tree_of(value, may_draw=True)], name)
        if draws:
            conflicts.check_effect(name, self.unknown, self.inputs)
        for as_typed in draws:
            draw = as_typed.rewritten(lambda part: self.written_out(part, may_use, running=False))
            if draw.is_always_used:
                self.check_arguments(draw.distribution, draw.arguments)
            self.draws[draw.name] = draw
        tree = self.written_out(self._definitions[name], may_use, running=False)
        if names_in(tree) and name not in self.open:
            return tree
        self.values[name] = self.constant(tree)
        return Name(name)

    def _count(self, name: str) -> Expression:
        """Return a species' initial count in terms of the parameters. It must not be random."""
        value = self.species[name]
        if not isinstance(value, Mapping):
            tree = self.at_start(value, self._at_the_start, INITIAL_COUNTS)
            if not (isinstance(tree, Call) and tree.function in INITIAL_COUNTS):
                return substitute(
                    tree, {each: self.initial(each) for each in names_in(tree) & self.species.keys()}
                )
        raise InputError(f"initial({name}) needs an initial count of {name} that is not random")

    def _running(self, name: str) -> Expression:
        """Return what a name stands for while a path is running."""
        if name in self.derived:
            with at(self.derived[name], f"the derived quantity {self._derived_as_written[name]}"):
                return self.over_time(self.derived[name])
        if name not in self.parameter_names:
            return Name(CLOCK)
        if name in self.set_by_events:
            return Name(changing(name))
        start = self.parameter(name)
        if start == Name(name):
            return start
        return self.written_out(self._definitions[name], self._all_names.__contains__, running=True)
