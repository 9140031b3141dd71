"""Resolve the names in a model file, and write out the definitions that they stand for.

A parameter may be defined from other parameters, and a derived quantity from anything. The engines see none
of that: `Scope` substitutes each definition, so that an expression holds only species, the clock, variables
of events, and *plain* parameters. A plain parameter has a number or a prior, or is an input. Any other
follows those from which it is defined. `document.py` passes every expression through here.
"""

import math
from collections.abc import Callable, Collection, Mapping
from typing import Any

from ..base.errors import InputError, quoted, suggestion
from . import conflicts
from .events import changing
from .expression import CLOCK, Call, Expression, Name, evaluate, names_in, substitute
from .families import INITIAL_COUNTS
from .parser import parse
from .plain import at, items_of, named, text_of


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
        self.inputs = _inputs(sections.get("inputs"))
        self.open = [*self.unknown, *self.inputs]  # whose true values the file does not give
        self.parameter_names = [*dict.fromkeys([*self.declared, *self.open])]
        self.first_inputs: dict[str, Expression] = {}  # variables that keep an input's first value
        self.is_stationary = sections.get("start") is not None
        self.set_by_events = set_by_events
        self.values: dict[str, float] = {}  # of the plain parameters that have a number
        self.used: set[str] = set()  # the names that have been looked up
        self._meanings: dict[tuple[str, bool], Expression | None] = {}

    def at_start(self, value: Any, known: Collection[str], also: Collection[str] = ()) -> Expression:
        """Parse and write out an expression that is evaluated once, and may name only the `known` things.

        The whole of it may be a call of a distribution in `also`.
        """
        return self.written_out(parse(text_of(value), also), known, running=False)

    def over_time(self, value: Any, also: Collection[str] = ()) -> Expression:
        """Parse and write out an expression that is evaluated as the path goes on."""
        known = [*self.species, *self.parameter_names, *self.derived, "time"]
        return self.written_out(parse(text_of(value), also), known, running=True)

    def constant(self, tree: Expression) -> float:
        """Evaluate a tree at the parameters' stated values. It must give a finite number."""
        if missing := names_in(tree) - self.values.keys():
            raise InputError(f"{min(missing)} has no value")
        number = float(evaluate(tree, self.values))
        if not math.isfinite(number):
            raise InputError(f"the value is {number}, not a finite number")
        return number

    def fixed_number(self, tree: Expression) -> float:
        """Evaluate a tree as `constant` does, for a place such as a prior that cannot depend on the data."""
        if used := names_in(tree) & {*self.inputs}:
            raise InputError(f"{min(used)} is an input, so it cannot be used here")
        return self.constant(tree)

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

    def written_out(self, tree: Expression, known: Collection[str], running: bool) -> Expression:
        """Return `tree` with each name replaced by its meaning. A name that is not `known` is an error."""
        meanings = {}
        for name in sorted(names_in(tree)):
            if name.endswith(")"):
                start = self.initial(name.removeprefix("initial(")[:-1])
                meanings[name] = self._with_first_inputs(start) if running else start
            elif name not in known:
                raise InputError(self._why_not(name, known))
            elif name not in self.species:
                meanings[name] = self._once(name, True, self._running) if running else self.parameter(name)
        return substitute(tree, meanings)

    def _with_first_inputs(self, tree: Expression) -> Expression:
        """Replace each input by a variable that keeps its first value."""
        kept = {name: f"@first {name}" for name in self.inputs if name in names_in(tree)}
        self.first_inputs |= {variable: Name(name) for name, variable in kept.items()}
        return substitute(tree, {name: Name(variable) for name, variable in kept.items()})

    def _why_not(self, name: str, known: Collection[str]) -> str:
        """Return the message for a name that cannot be used here."""
        if name in self.species or name in self.declared or name in self.derived:
            return f"{name} cannot be used here: only names defined above can"
        if name == "time":
            return "time cannot be used here: this is evaluated once, at the start"
        if name.lower() in ("t", "time"):
            return f"unknown name {quoted(name)}; the clock is called time"
        hint = suggestion(name, known)
        if not hint.endswith("?"):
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
        position = self.parameter_names.index(name)
        above = [each for each in self.parameter_names[:position] if self.declared[each] is not None]
        tree = self.at_start(value, [*above, *(each for each in self.open if each != name)])
        if names_in(tree) and name not in self.open:
            return tree
        self.values[name] = self.constant(tree)
        return Name(name)

    def _count(self, name: str) -> Expression:
        """Return a species' initial count in terms of the parameters. It must not be random."""
        value = self.species[name]
        if not isinstance(value, Mapping):
            tree = self.at_start(value, [*self.species, *self.parameter_names], INITIAL_COUNTS)
            if not (isinstance(tree, Call) and tree.function in INITIAL_COUNTS):
                return substitute(
                    tree, {each: self.initial(each) for each in names_in(tree) & self.species.keys()}
                )
        raise InputError(f"initial({name}) needs an initial count of {name} that is not random")

    def _running(self, name: str) -> Expression:
        """Return what a name stands for while a path is running."""
        if name in self.derived:
            with at(self.derived[name], f"the derived quantity {name}"):
                return self.over_time(self.derived[name])
        if name not in self.parameter_names:
            return Name(CLOCK)
        if name in self.set_by_events:
            return Name(changing(name))
        start = self.parameter(name)
        return start if start == Name(name) else self.over_time(self.declared[name])
