"""Check the content of a model file, and turn it into the parts of a `Model`.

The content is plain mappings, lists and text, as `crnpf.formats` reads it from YAML or SBML. Its indices are
expanded first (`expansion.py`). Each section is then parsed into expression trees, with names resolved by
`scope.py`. Any fault raises an InputError that names the entry and, if it came from a file, the line.
`model.build_model` is the caller.
"""

import math
import re
from collections import ChainMap
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..base import limits
from ..base.errors import InputError, quoted, suggestion
from . import conflicts, counts, priors
from .draws import first_value_of
from .event_list import read_events, set_by_events
from .events import Event, changing
from .expansion import expanded, indices_of_columns
from .expression import Call, Expression, Name, Number, evaluate_cleanly, names_in, to_text
from .families import DRAWS, INITIAL_COUNTS, PRIORS, READINGS
from .indices import read_indices
from .parser import parse_named
from .plain import (
    MAX_NAME_LENGTH,
    Located,
    as_written,
    at,
    items_of,
    mapping_of,
    number_of,
    plain_copy,
    reaction_entries,
    text_of,
)
from .reaction import Reaction, Side, burst_mean, read_equation, write_equation
from .readings import EXACT, Reading
from .scope import Scope, tree_of

_SECTIONS = (
    *("species", "parameters", "reactions", "observed", "priors"),
    *("readings", "resets", "derived", "events", "inputs", "start", "step", "indices", "name", "description"),
)
# The keys that give a reaction's kinetics, and whether each means mass action.
RATE_KEYS = {"rate": True, "rates": True, "propensity": False, "propensities": False}
_REACTION_KEYS = ("equation", *RATE_KEYS, "reverse_rate", "reverse_propensity", "noise", "burst", "name")
_STATIONARY = "stationary"
_CALL_OF_A_DISTRIBUTION = re.compile(rf"\b({'|'.join(DRAWS)})\s*\(", re.IGNORECASE)
_MAX_MASS_ACTION_ORDER = 100  # keeps the factorial in range
_TABLE_TOLERANCE = 1.001e-3  # of a table's total probability, so that three times 0.333 passes


def checked_sections(document: object) -> Mapping[str, Any]:
    """Return the document as a mapping, if it has only known sections and all the required ones."""
    sections = mapping_of(document, "a model", _SECTIONS)
    has_another_state = sections.get("events") or _may_have_effects(sections.get("parameters"))
    for required in () if has_another_state else ("species", "reactions"):
        if not sections.get(required):
            raise InputError(f"the model has no {required}")
    return sections


def _may_have_effects(parameters: Any) -> bool:
    values = parameters.values() if isinstance(parameters, Mapping) else ()
    return any(_CALL_OF_A_DISTRIBUTION.search(str(value)) for value in values)


def model_parts(document: object) -> dict[str, Any]:
    """Return the keyword arguments of `Model` for a document."""
    sections = checked_sections(document)
    parts = _Builder(expanded(sections)).parts()
    if indices := read_indices(sections.get("indices")):
        # The plain copy keeps the entries as they were written.
        written = plain_copy({key: value for key, value in sections.items() if value})
        parts["_document"] = {"species": {}, "parameters": {}, "priors": {}, "observed": []} | written
        parts["_document"]["reactions"] = plain_copy(reaction_entries(sections.get("reactions") or []))
        parts |= {"indices": indices, "column_indices": indices_of_columns(sections)}
    return parts


class _Builder:
    """Reads the sections in turn, and keeps a plain copy of each for `Model.to_dict`."""

    def __init__(self, sections: Mapping[str, Any]) -> None:
        self.sections = sections
        self.scope = Scope(sections, set_by_events(sections.get("events")))
        self.species = self.scope.species
        self.values = self.scope.values
        self.plain: dict[str, Any] = {"species": {}, "parameters": {}, "reactions": [], "priors": {}}
        self.check_names()

    def check_names(self) -> None:
        """Refuse too many species, and a name that stands for two things."""
        scope = self.scope
        if len(self.species) > limits.SPECIES:
            raise InputError(f"the model has more than the limit of {limits.SPECIES:,} species")
        for name in (*scope.parameter_names, *scope.derived):
            with at(name):
                is_parameter = name in scope.parameter_names
                if name in self.species:
                    other = "parameter" if is_parameter else "derived quantity"
                    raise InputError(f"{name} is both a species and a {other}")
                if is_parameter and name in scope.derived:
                    raise InputError(f"{name} is both a parameter and a derived quantity")
        for name in scope.inputs:
            conflicts.check_input(name, scope.unknown, scope.set_by_events)

    def parts(self) -> dict[str, Any]:
        """Read every section, and return the keyword arguments of `Model`."""
        scope = self.scope
        self.each(scope.declared, "parameter", self.parameter)
        scope.used.clear()
        parts: dict[str, Any] = {
            "parameters": {str(name): self.values[name] for name in scope.declared if name in self.values},
            "initial": self.each(self.species, "species", self.initial),
            "derived": self.each(
                scope.derived, "the derived quantity", lambda name, _: scope.over_time(name)
            ),
            "reactions": self.reactions(),
            "observed": self.species_list("observed", self.sections.get("observed")),
            "inputs": tuple(scope.inputs),
            "stationary": self.is_stationary(),
            "step": self.step(),
        }
        readings = mapping_of(self.sections.get("readings") or {}, "readings")
        parts["readings"] = self.each(readings, "the reading", self.reading)
        parts["resets"], parts["reset_columns"] = self.resets(readings)
        events, periods, variables, plain_events = read_events(self.sections.get("events"), scope)
        parts |= {"events": tuple(events), "periods": tuple(periods)}
        parts["effect_draws"] = tuple(scope.draws.values())
        first_values, effect_variables = self.random_effects()
        parts["derived"] = self.real_valued_state(events) | first_values | parts["derived"]
        parts["variables"] = scope.first_inputs | variables | effect_variables
        self.each(scope.unknown, "the prior of", self.check_not_hierarchical)
        parts["priors"] = self.each(scope.unknown, "the prior of", self.prior)
        parts["defined"] = self.defined_parameters()
        self.plain["observed"] = list(parts["observed"])
        resets = {name: parts["reset_columns"].get(name) for name in parts["resets"]}
        optional = {
            "readings": {str(name): text_of(value) for name, value in readings.items()},
            "resets": resets if parts["reset_columns"] else list(resets),
            "inputs": scope.inputs,
            "start": _STATIONARY if parts["stationary"] else None,
            "step": parts["step"] and text_of(self.sections["step"]),
            "derived": {str(name): text_of(value) for name, value in scope.derived.items()},
            "events": plain_events,
        }
        return parts | {"_document": self.plain | {key: value for key, value in optional.items() if value}}

    @staticmethod
    def each(entries: Mapping[str, Any], what: str, read: Any) -> dict[str, Any]:
        """Return `read(name, value)` for each entry. An error says `what` was being read, and its name."""
        found = {}
        for name, value in entries.items():
            with at(name, f"{what} {as_written(name)}"):
                found[str(name)] = read(str(name), value)
        return found

    def parameter(self, name: str, value: Any) -> None:
        """Resolve a parameter. Its plain copy is a number, unless it follows other parameters."""
        self.scope.parameter(name)
        if value is not None:
            names = names_in(tree_of(value, may_draw=True))
            is_number = name in self.values and (name in self.scope.open or not names)
            self.plain["parameters"][name] = self.values[name] if is_number else text_of(value)

    def defined_parameters(self) -> dict[str, Expression]:
        """Return the parameters that are expressions of others, unless an event sets them or those others."""
        scope = self.scope
        found = {str(name): scope.parameter(name) for name in scope.declared}
        return {
            name: tree
            for name, tree in found.items()
            if name not in self.values and name not in scope.open and scope.is_constant(name)
        }

    def random_effects(self) -> tuple[dict[str, Expression], dict[str, Expression]]:
        """Return each random effect's first value, to be reported, and the variables that keep those.

        The variables are the draws and, since inputs change, the first value of an effect that uses any.
        """
        scope = self.scope
        variables: dict[str, Expression] = {name: Name(name) for name in scope.draws}
        first_values = {draw.parameter: scope.parameter(draw.parameter) for draw in scope.draws.values()}
        for name, tree in first_values.items():
            if names_in(tree) & {*scope.inputs}:
                variables[first_value_of(name)] = tree
                first_values[name] = Name(first_value_of(name))
        return first_values, variables

    def real_valued_state(self, events: list[Event]) -> dict[str, Expression]:
        """Return the parameters that events set, to be reported like derived quantities.

        That is done if events draw random numbers or are all that moves the state. The name of an unknown
        parameter, or of a random effect, stays that of its first value.
        """
        scope = self.scope
        if self.species and not any(event.draws for event in events):
            return {}
        names = (name for name in scope.declared if name in scope.set_by_events and name not in scope.unknown)
        return {str(name): Name(changing(name)) for name in names}

    def constant(self, value: Any) -> float:
        return self.scope.fixed_number(self.scope.at_start(value, ()))

    def initial(self, name: str, value: Any) -> counts.InitialCount:
        """Read a species' initial count, and check it now if it depends on nothing unknown."""
        if isinstance(value, Mapping):
            return self.table(name, value)
        above = ChainMap(self.plain["species"], self.scope.parameter_names)
        tree = self.scope.at_start(value, above, INITIAL_COUNTS)
        fixed = names_in(tree) <= self.values.keys()
        self.plain["species"][name] = text_of(value)
        if isinstance(tree, Call) and tree.function in INITIAL_COUNTS:
            initial = counts.FromFamily(tree.function, tree.arguments)
            if len(tree.arguments) != len(initial.distribution.argument_names()):
                raise InputError(f"write {initial.distribution.signature()}")
            if fixed:
                initial.given(self.values)
            return initial
        if self.scope.is_known(tree):
            count = counts.as_counts(evaluate_cleanly(tree, self.values))
            if not names_in(tree):
                tree = Number(float(count))
            if not names_in(tree_of(value)):
                self.plain["species"][name] = int(count)
        return counts.Formula(tree)

    def table(self, name: str, table: Mapping[Any, Any]) -> counts.Categorical:
        """Read an initial count that is given as {count: probability}, and rescale it to a total of 1."""
        entries: dict[int, float] = {}
        for key, value in table.items():
            with at(key, f"species {name}"):
                count = int(counts.as_counts(np.array(self.constant(key))))
                if count in entries:
                    raise InputError(f"the count {count} is listed twice")
                entries[count] = self.constant(value)
                if entries[count] < 0:
                    raise InputError(f"the probability of {count} is negative")
        total = math.fsum(entries.values())
        if abs(total - 1) > _TABLE_TOLERANCE:
            raise InputError(f"the probabilities add up to {total:g}, not 1")
        self.plain["species"][name] = {str(count): share for count, share in entries.items()}
        return counts.Categorical(
            tuple(map(float, entries)), tuple(share / total for share in entries.values())
        )

    def reactions(self) -> tuple[Reaction, ...]:
        """Read the reactions, from a list or from a mapping by name."""
        reactions: list[Reaction] = []
        for position, entry in enumerate(reaction_entries(self.sections.get("reactions") or []), 1):
            number = number_of(entry, position)
            fields = mapping_of(entry, f"reaction {number}", _REACTION_KEYS)
            with at(next(iter(fields), None), f"reaction {number}"):
                reactions += self.directions(fields)
            if len(reactions) > limits.REACTIONS:
                raise InputError(f"the model has more than the limit of {limits.REACTIONS:,} reactions")
        return tuple(reactions)

    def directions(self, fields: Mapping[str, Any]) -> list[Reaction]:
        """Read one entry of `reactions`. It gives two reactions if its arrow points both ways."""
        equation = fields.get("equation")
        if not isinstance(equation, str):
            raise InputError("it needs an equation, such as A -> B")
        with at(equation):
            left, right, both_ways = read_equation(equation)
            for name, _ in left + right:
                if name not in self.species:
                    raise InputError(f"unknown species {quoted(name)}{self.scope.hint(name, self.species)}")
        given = [key for key in RATE_KEYS if key in fields]
        if len(given) != 1:
            raise InputError("give either a rate (mass action) or a propensity")
        # Each direction's value, and whether it is mass action.
        rates = [(rate, RATE_KEYS[given[0]]) for rate in items_of(fields[given[0]])]
        rates += [(fields[key], key == "reverse_rate") for key in fields if key.startswith("reverse_")]
        if both_ways and len(rates) != 2:
            raise InputError("<-> needs two rates, as in rate: [forward, backward]")
        if not both_ways and len(rates) != 1:
            raise InputError(f"-> takes one {given[0]}, not {len(rates)}; write decimals with a point")
        if both_ways:
            conflicts.check_reversible([key for key in ("noise", "burst") if fields.get(key) is not None])
        sides = [(left, right), (right, left)]
        return [self.reaction(*side, *rate, fields) for side, rate in zip(sides, rates, strict=False)]

    def reaction(
        self, left: Side, right: Side, value: Any, mass_action: bool, fields: Mapping[str, Any]
    ) -> Reaction:
        """Read one direction of a reaction, whose rate constant or propensity is `value`."""
        equation = write_equation(left, right)
        key = "rate" if mass_action else "propensity"
        shown = getattr(fields["equation"], "written", "") or equation
        with at(value, f"the {key} of '{shown}'"):
            rate = self.not_negative(value)
            if mass_action and sum(order for _, order in left) > _MAX_MASS_ACTION_ORDER:
                raise InputError(f"mass action takes at most {_MAX_MASS_ACTION_ORDER} reactant molecules")
        texts = {
            each: text_of(fields[each]) for each in ("noise", "burst", "name") if fields.get(each) is not None
        }
        with at(fields.get("noise"), f"the noise of '{shown}'"):
            noise = self.not_negative(fields["noise"]) if "noise" in texts else None
        with at(fields.get("burst"), f"the burst of '{shown}'"):
            mean = burst_mean(texts["burst"], as_written(fields["burst"])) if "burst" in texts else None
            burst = mean and self.not_negative(to_text(mean))
        self.plain["reactions"].append({"equation": equation, key: text_of(value)} | texts)
        return Reaction(left, right, rate, mass_action, texts.get("name", ""), noise, burst)

    def not_negative(self, value: Any) -> Expression:
        """Parse a rate, a noise or the mean of a burst, and refuse it if it is a negative constant."""
        tree = self.scope.over_time(value)
        if names_in(tree) <= self.values.keys() and (number := self.scope.constant(tree)) < 0:
            raise InputError(f"it is negative ({number:g})")
        return tree

    def step(self) -> float | None:
        """Read the longest step of tau-leaping, or return None if the model has none."""
        if (value := self.sections.get("step")) is None:
            return None
        with at(value, "step"):
            tree = self.scope.at_start(value, self.scope.parameter_names)
            conflicts.check_step(names_in(tree), self.scope.unknown, self.scope.set_by_events)
            length = self.scope.fixed_number(tree)
            if not length > 0:
                raise InputError(f"it must be positive, not {length:g}")
        return length

    def check_not_hierarchical(self, name: str, prior: Any) -> None:
        """Refuse a prior whose arguments use another parameter, and say what to write instead."""
        _, arguments = parse_named(text_of(prior), PRIORS, as_written(prior)) or ("", [])
        used = set().union(*(names_in(tree) for _, tree in arguments))
        for other in sorted(each for each in used if each in self.scope.parameter_names):
            how = (
                f"make {name} a formula of {other} and of a new parameter with a fixed prior: for "
                f"lognormal({other}, 0.3), put `{name}: exp({other} + 0.3 * z)` under `parameters`, and "
                "`z: normal(0, 1)` under `priors`"
            )
            if other in self.scope.unknown:
                raise InputError(
                    f"its arguments must be numbers, but {other} has a prior too; {how}. For a value of its "
                    f"own in each series (a random effect), move the distribution of {name} to `parameters`"
                )
            raise InputError(f"its arguments must be numbers, so write the value of {other} instead")

    def prior(self, name: str, value: Any) -> priors.Prior:
        """Read the prior of a parameter that the model declares or uses."""
        declared = self.scope.declared
        in_draws = [part for draw in self.scope.draws.values() for part in draw.parts]
        in_definitions = map(names_in, [*map(self.scope.parameter, declared), *in_draws])
        if (
            name not in declared
            and name not in self.scope.used
            and not any(name in each for each in in_definitions)
        ):
            raise InputError(f"the model has no such parameter{self.scope.hint(name, declared)}")
        found = parse_named(text_of(value), PRIORS)
        if not found:
            raise InputError(f"it must be one of {', '.join(each.signature() for each in PRIORS.values())}")
        family, arguments = found
        trees = [
            (key, self.scope.written_out(tree, ().__contains__, running=False)) for key, tree in arguments
        ]
        prior = priors.make_prior(
            family, [(key, self.scope.fixed_number(tree, may_be_infinite=True)) for key, tree in trees]
        )
        self.plain["priors"][name] = str(prior)
        return prior

    def reading(self, name: str, value: Any) -> Reading:
        """Read the measurement model of the column `name`, and check the arguments that are constant."""
        if not (name.isprintable() and 0 < len(name.strip()) <= MAX_NAME_LENGTH) or name.casefold() == "time":
            raise InputError("a reading is named after its column, which cannot be empty or called time")
        tree = self.scope.over_time(value, READINGS)
        if not (isinstance(tree, Call) and tree.function in READINGS):
            return Reading(EXACT, (tree,))
        self.scope.check_arguments(READINGS[tree.function], tree.arguments)
        return Reading(tree.function, tree.arguments)

    def is_stationary(self) -> bool:
        if (start := self.sections.get("start")) is None:
            return False
        with at(start, "start"):
            if text_of(start).lower() != _STATIONARY:
                raise InputError(f"it can only be {_STATIONARY}; the data's first time is given by --t-start")
            if not self.sections.get("reactions"):
                raise InputError("it is the stationary distribution of the reactions, and there are none")
        return True

    def resets(self, readings: Mapping[str, Any]) -> tuple[tuple[str, ...], dict[str, str]]:
        """Read the accumulators. Return them, and the column of each that is reset only after its reading."""
        section = self.sections.get("resets")
        if not isinstance(section, Mapping):
            return self.species_list("resets", section), {}
        columns = {str(name): text_of(column) for name, column in section.items() if column is not None}
        for name, column in columns.items():
            with at(section[name], f"the reset of {name}"):
                if column not in readings:
                    raise InputError(f"there is no reading {quoted(column)}{suggestion(column, readings)}")
        return self.species_list("resets", list(section)), columns

    def species_list(self, section: str, listed: Any) -> tuple[str, ...]:
        names: list[str] = []
        for item in items_of(listed) if listed else []:
            with at(item if isinstance(item, Located) else listed, section):
                if (name := text_of(item)) not in self.species:
                    raise InputError(f"unknown species {quoted(name)}{self.scope.hint(name, self.species)}")
                if name in names:
                    raise InputError(f"{name} is listed twice")
                names.append(name)
        return tuple(names)
