"""Check the content of a model file, and turn it into the parts of a Model."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..base import limits
from ..base.errors import InputError, quoted, suggestion
from . import counts, priors
from .event_list import read_events, set_by_events
from .expression import Call, Expression, Number, evaluate_cleanly, names_in
from .parser import parse, parse_named
from .plain import Located, at, is_list, items_of, mapping_of, text_of
from .reaction import Reaction, Side, read_equation, write_equation
from .readings import EXACT, LAWS, Reading
from .scope import Scope

_SECTIONS = (
    *("species", "parameters", "reactions", "observed", "priors"),
    *("readings", "resets", "derived", "events", "inputs", "start", "step", "name", "description"),
)
LAW_KEYS = {"rate": True, "rates": True, "propensity": False, "propensities": False}  # is it mass action?
_REACTION_KEYS = ("equation", *LAW_KEYS, "reverse_rate", "reverse_propensity", "noise", "name")
_STATIONARY = "stationary"
_MASS_ACTION_ORDER = 100  # keeps the factorial in range


def checked_sections(document: object) -> Mapping[str, Any]:
    sections = mapping_of(document, "a model", _SECTIONS)
    for required in ("species", "reactions"):
        if not sections.get(required):
            raise InputError(f"the model has no {required}")
    return sections


def model_parts(document: object) -> dict[str, Any]:
    return _Builder(checked_sections(document)).parts()


def _check_noise(reaction: Reaction, step: float | None, observed: tuple[str, ...]) -> None:
    if reaction.noise and not step:
        raise InputError(f"the noise of reaction {reaction} needs steps; add `step: DT`, or give --step DT")
    if reaction.noise and (seen := [name for name in observed if reaction.change(name)]):
        raise InputError(
            f"reaction {reaction} has noise, so it fires in batches, and {seen[0]} cannot be observed at "
            "every jump; give it a reading instead"
        )


class _Builder:
    """Reads the sections in turn, and keeps a plain copy of each for `Model.to_dict`."""

    def __init__(self, sections: Mapping[str, Any]) -> None:
        self.sections, self.scope = sections, Scope(sections, set_by_events(sections.get("events")))
        self.species, self.values = self.scope.species, self.scope.values
        if len(self.species) > limits.SPECIES:
            raise InputError(f"the model has more than the limit of {limits.SPECIES:,} species")
        for name in (*self.scope.parameter_names, *self.scope.derived):
            with at(name):
                is_parameter = name in self.scope.parameter_names
                if name in self.species:
                    raise InputError(
                        f"{name} is both a species and a "
                        f"{'parameter' if is_parameter else 'derived quantity'}"
                    )
                if is_parameter and name in self.scope.derived:
                    raise InputError(f"{name} is both a parameter and a derived quantity")
        for name in self.scope.inputs:
            if name in self.scope.unknown or name in self.scope.set_by_events:
                clash = "have a prior" if name in self.scope.unknown else "be set by an event"
                raise InputError(f"{name} is an input, whose values come from the data, so it cannot {clash}")
        self.plain: dict[str, Any] = {"species": {}, "parameters": {}, "reactions": [], "priors": {}}

    def parts(self) -> dict[str, Any]:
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
        parts["events"], variables, events = read_events(self.sections.get("events"), scope)
        parts["variables"] = scope.first_inputs | variables
        parts["priors"] = self.each(scope.unknown, "the prior of", self.prior)
        for name in parts["observed"]:
            if name in parts["resets"] or name in readings:
                clash = "be reset" if name in parts["resets"] else "share its column with a reading"
                raise InputError(f"{name} is observed at every jump, so it cannot {clash}")
        for reaction in parts["reactions"]:
            _check_noise(reaction, parts["step"], parts["observed"])
        self.plain["observed"] = list(parts["observed"])
        optional = {
            "readings": {str(name): text_of(law) for name, law in readings.items()},
            "resets": {name: parts["reset_columns"].get(name) for name in parts["resets"]}
            if parts["reset_columns"]
            else list(parts["resets"]),
            "inputs": scope.inputs,
            "start": _STATIONARY if parts["stationary"] else None,
            "step": parts["step"] and text_of(self.sections["step"]),
            "derived": {str(name): text_of(value) for name, value in scope.derived.items()},
            "events": events,
        }
        return parts | {"_document": self.plain | {key: value for key, value in optional.items() if value}}

    @staticmethod
    def each(entries: Mapping[str, Any], what: str, read: Any) -> dict[str, Any]:
        found = {}
        for name, value in entries.items():
            with at(name, f"{what} {name}"):
                found[str(name)] = read(str(name), value)
        return found

    def parameter(self, name: str, value: Any) -> None:
        self.scope.parameter(name)
        if value is not None:
            names = names_in(parse(text_of(value)))
            is_number = name in self.values and (name in self.scope.open or not names)
            self.plain["parameters"][name] = self.values[name] if is_number else text_of(value)

    def constant(self, value: Any) -> float:
        return self.scope.fixed_number(self.scope.at_start(value, ()))

    def initial(self, name: str, value: Any) -> counts.InitialCount:
        if isinstance(value, Mapping):
            return self.table(name, value)
        tree = self.scope.at_start(
            value, [*self.plain["species"], *self.scope.parameter_names], counts.FAMILIES
        )
        fixed = names_in(tree) <= self.values.keys()
        self.plain["species"][name] = text_of(value)
        if isinstance(tree, Call) and tree.function in counts.FAMILIES:
            if len(tree.arguments) != len(wanted := counts.FAMILIES[tree.function]):
                raise InputError(f"write {tree.function}({', '.join(wanted)})")
            law = counts.Random(tree.function, tree.arguments)
            if fixed:
                law.checked_arguments(self.values)
            return law
        if fixed and not names_in(tree) & {*self.scope.open}:
            count = counts.as_counts(evaluate_cleanly(tree, self.values))
            if not names_in(tree):
                tree = Number(float(count))
            if not names_in(parse(text_of(value))):
                self.plain["species"][name] = int(count)
        return counts.Formula(tree)

    def table(self, name: str, table: Mapping[Any, Any]) -> counts.Table:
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
        if abs(total - 1) > 1.001e-3:
            raise InputError(f"the probabilities add up to {total:g}, not 1")
        self.plain["species"][name] = {str(count): share for count, share in entries.items()}
        return counts.Table(tuple(map(float, entries)), tuple(share / total for share in entries.values()))

    def reactions(self) -> tuple[Reaction, ...]:
        entries = self.sections["reactions"]
        if isinstance(entries, Mapping):
            entries = [
                {"name": name, **mapping_of(entry, f"reaction {name}")} for name, entry in entries.items()
            ]
        with at(entries):
            if not is_list(entries):
                raise InputError("reactions must be a list of entries like {equation: A -> B, rate: k}")
        reactions: list[Reaction] = []
        for number, entry in enumerate(entries, 1):
            fields = mapping_of(entry, f"reaction {number}", _REACTION_KEYS)
            with at(next(iter(fields), None), f"reaction {number}"):
                reactions += self.directions(fields)
            if len(reactions) > limits.REACTIONS:
                raise InputError(f"the model has more than the limit of {limits.REACTIONS:,} reactions")
        return tuple(reactions)

    def directions(self, fields: Mapping[str, Any]) -> list[Reaction]:
        if not isinstance(equation := fields.get("equation"), str):
            raise InputError("it needs an equation, such as A -> B")
        with at(equation):
            left, right, both_ways = read_equation(equation)
            for name, _ in left + right:
                if name not in self.species:
                    raise InputError(f"unknown species {quoted(name)}{suggestion(name, self.species)}")
        if len(given := [key for key in LAW_KEYS if key in fields]) != 1:
            raise InputError("give either a rate (mass action) or a propensity")
        laws = [(law, LAW_KEYS[given[0]]) for law in items_of(fields[given[0]])]
        laws += [(fields[key], key == "reverse_rate") for key in fields if key.startswith("reverse_")]
        if both_ways and len(laws) != 2:
            raise InputError("<-> needs two rates, as in rate: [forward, backward]")
        if not both_ways and len(laws) != 1:
            raise InputError(f"-> takes one {given[0]}, not {len(laws)}; write decimals with a point")
        if both_ways and fields.get("noise") is not None:
            raise InputError("noise belongs to one direction; write the two as reactions of their own")
        sides = [(left, right), (right, left)]
        return [self.reaction(*side, *law, fields) for side, law in zip(sides, laws, strict=False)]

    def reaction(
        self, left: Side, right: Side, value: Any, mass_action: bool, fields: Mapping[str, Any]
    ) -> Reaction:
        equation, key = write_equation(left, right), "rate" if mass_action else "propensity"
        with at(value, f"the {key} of '{equation}'"):
            law = self.not_negative(value)
            if mass_action and sum(order for _, order in left) > _MASS_ACTION_ORDER:
                raise InputError(f"mass action takes at most {_MASS_ACTION_ORDER} reactant molecules")
        texts = {each: text_of(fields[each]) for each in ("noise", "name") if fields.get(each) is not None}
        with at(fields.get("noise"), f"the noise of '{equation}'"):
            noise = self.not_negative(fields["noise"]) if "noise" in texts else None
        self.plain["reactions"].append({"equation": equation, key: text_of(value)} | texts)
        return Reaction(left, right, law, mass_action, texts.get("name", ""), noise)

    def not_negative(self, value: Any) -> Expression:
        tree = self.scope.over_time(value)
        if names_in(tree) <= self.values.keys() and (number := self.scope.constant(tree)) < 0:
            raise InputError(f"it is negative ({number:g})")
        return tree

    def step(self) -> float | None:
        if (value := self.sections.get("step")) is None:
            return None
        with at(value, "step"):
            tree = self.scope.at_start(value, self.scope.parameter_names)
            if unknown := names_in(tree) & {*self.scope.unknown, *self.scope.set_by_events}:
                raise InputError(
                    f"it must be one known number, but {min(unknown)} has a prior or is set by an event"
                )
            if not (length := self.scope.fixed_number(tree)) > 0:
                raise InputError(f"it must be positive, not {length:g}")
        return length

    def prior(self, name: str, value: Any) -> priors.Prior:
        declared = self.scope.declared
        in_definitions = (names_in(self.scope.parameter(each)) for each in declared)
        if (
            name not in declared
            and name not in self.scope.used
            and not any(name in each for each in in_definitions)
        ):
            raise InputError(f"the model has no such parameter{suggestion(name, declared)}")
        if not (found := parse_named(text_of(value), priors.FAMILIES)):
            raise InputError(f"it must be one of {', '.join(map(priors.signature, priors.FAMILIES))}")
        family, arguments = found
        trees = [(key, self.scope.written_out(tree, (), running=False)) for key, tree in arguments]
        prior = priors.make_prior(family, [(key, self.scope.fixed_number(tree)) for key, tree in trees])
        self.plain["priors"][name] = str(prior)
        return prior

    def reading(self, name: str, value: Any) -> Reading:
        if not (name.isprintable() and 0 < len(name.strip()) <= 200) or name.casefold() == "time":
            raise InputError("a reading is named after its column, which cannot be empty or called time")
        tree = self.scope.over_time(value, LAWS)
        if not (isinstance(tree, Call) and tree.function in LAWS):
            return Reading(EXACT, (tree,))
        reading = Reading(tree.function, tree.arguments)
        if len(tree.arguments) != len(reading.law.arguments):
            raise InputError(f"write {tree.function}({', '.join(reading.law.arguments)})")
        # Any argument that is not yet known is given a value that every law accepts.
        known = {each: number for each, number in self.values.items() if each not in self.scope.open}
        settled = [each if names_in(each) <= known.keys() else Number(1.0) for each in tree.arguments]
        if not evaluate_cleanly(Reading(tree.function, tuple(settled)).valid, known):
            raise InputError(f"{tree.function} needs {reading.law.needs}")
        return reading

    def is_stationary(self) -> bool:
        if (start := self.sections.get("start")) is None:
            return False
        with at(start, "start"):
            if text_of(start).lower() != _STATIONARY:
                raise InputError(f"it can only be {_STATIONARY}; the data's first time is given by --t-start")
        return True

    def resets(self, readings: Mapping[str, Any]) -> tuple[tuple[str, ...], dict[str, str]]:
        """The species, and the columns of those that have one."""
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
                    raise InputError(f"unknown species {quoted(name)}{suggestion(name, self.species)}")
                if name in names:
                    raise InputError(f"{name} is listed twice")
                names.append(name)
        return tuple(names)
