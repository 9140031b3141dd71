"""From the content of a model file, as plain mappings and lists, to a checked Model."""

import math
import numbers
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from ..base import limits
from ..base.errors import InputError, quoted, suggestion
from . import counts, priors
from .expression import Call, Expression, Number, evaluate, names_in, substitute
from .model import Model
from .parser import NAME, parse
from .reaction import Reaction, Side, read_equation, write_equation

_SECTIONS = ("species", "parameters", "reactions", "observed", "priors", "name", "description")
_LAW_KEYS = {"rate": True, "rates": True, "propensity": False, "propensities": False}  # is it mass action?
_REACTION_KEYS = ("equation", *_LAW_KEYS, "reverse_rate", "reverse_propensity", "name")
_MASS_ACTION_ORDER = 100  # keeps the factorial in range


class Located(str):
    """Text that remembers its line in the file."""

    line: int


@contextmanager
def _at(item: object, what: str = "") -> Iterator[None]:
    """Prefix an error with what was being read and, once, with its line."""
    try:
        yield
    except InputError as error:
        if str(error).startswith("line "):
            raise
        line = f"line {item.line}: " if isinstance(item, Located) else ""
        raise InputError(f"{line}{what + ': ' if what else ''}{error}") from None


def build_model(document: object) -> Model:
    sections = _mapping(document, "a model", _SECTIONS)
    for required in ("species", "reactions"):
        if not sections.get(required):
            raise InputError(f"the model has no {required}")
    return _Builder(sections).model()


class _Builder:
    """Reads the sections in turn, and keeps a plain copy of each for `Model.to_dict`."""

    def __init__(self, sections: Mapping[str, Any]) -> None:
        self.sections = sections
        self.species, self.declared, self.unknown = (
            _named(sections.get(section), section) for section in ("species", "parameters", "priors")
        )
        if len(self.species) > limits.SPECIES:
            raise InputError(f"the model has more than the limit of {limits.SPECIES:,} species")
        for name in (*self.declared, *self.unknown):
            with _at(name):
                if name in self.species:
                    raise InputError(f"{name} is both a species and a parameter")
        self.values: dict[str, float] = {}
        self.derived: dict[str, Expression] = {}
        self.used: set[str] = set()
        self.plain: dict[str, Any] = {"species": {}, "parameters": {}, "reactions": [], "priors": {}}

    def model(self) -> Model:
        for name, value in self.declared.items():
            with _at(name, f"parameter {name}"):
                self.parameter(str(name), value)
        initial = {}
        for name, value in self.species.items():
            with _at(name, f"species {name}"):
                initial[str(name)] = self.initial(str(name), value)
        reactions = self.reactions()
        laws = {}
        for name, value in self.unknown.items():
            with _at(name, f"the prior of {name}"):
                laws[str(name)] = self.prior(str(name), value)
        observed = self.observed()
        self.plain["observed"] = list(observed)
        return Model(initial, self.values, reactions, observed, laws, self.plain)

    def expression(self, value: Any, known: Collection[str], also: Collection[str] = ()) -> Expression:
        """Parse `value`, which may name only `known` things, and expand derived parameters."""
        tree = parse(_text(value), also)
        for name in sorted(names_in(tree)):
            if name in known:
                continue
            if name in self.species or name in self.declared:
                raise InputError(f"{name} cannot be used here: only names defined above can")
            timed = name.lower() in ("t", "time")
            hint = "; time-dependent laws are not supported" if timed else suggestion(name, known)
            raise InputError(f"unknown name {quoted(name)}{hint}")
        self.used |= names_in(tree)
        return substitute(tree, self.derived)

    def parameter(self, name: str, value: Any) -> None:
        if value is None and name in self.unknown:
            return
        tree = self.expression(value, [*self.values, *self.derived, *self.unknown.keys() - {name}])
        if names_in(tree) and name not in self.unknown:
            self.derived[name] = tree
            self.plain["parameters"][name] = _text(value)
        else:
            self.values[name] = self.plain["parameters"][name] = self.constant(tree)

    def constant(self, tree: Expression) -> float:
        if missing := names_in(tree) - self.values.keys():
            raise InputError(f"{min(missing)} has no value")
        if not math.isfinite(number := float(evaluate(tree, self.values))):
            raise InputError(f"the value is {number}, not a finite number")
        return number

    @property
    def parameter_names(self) -> list[str]:
        return [*self.declared, *self.unknown]

    def initial(self, name: str, value: Any) -> counts.InitialCount:
        if isinstance(value, Mapping):
            return self.table(name, value)
        tree = self.expression(value, [*self.plain["species"], *self.parameter_names], counts.FAMILIES)
        fixed = names_in(tree) <= self.values.keys()
        self.plain["species"][name] = _text(value)
        if isinstance(tree, Call) and tree.function in counts.FAMILIES:
            if len(tree.arguments) != len(wanted := counts.FAMILIES[tree.function]):
                raise InputError(f"write {tree.function}({', '.join(wanted)})")
            law = counts.Random(tree.function, tree.arguments)
            if fixed:
                law.checked_arguments(self.values)
            return law
        if fixed and not names_in(tree) & self.unknown.keys():
            count = counts.as_counts(evaluate(tree, self.values))
            if not names_in(tree):
                self.plain["species"][name] = int(count)
                tree = Number(float(count))
        return counts.Formula(tree)

    def table(self, name: str, table: Mapping[Any, Any]) -> counts.Table:
        entries: dict[int, float] = {}
        for key, value in table.items():
            with _at(key, f"species {name}"):
                count = int(counts.as_counts(np.array(self.constant(self.expression(key, ())))))
                if count in entries:
                    raise InputError(f"the count {count} is listed twice")
                entries[count] = self.constant(self.expression(value, ()))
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
                {"name": name, **_mapping(entry, f"reaction {name}")} for name, entry in entries.items()
            ]
        with _at(entries):
            if not _is_list(entries):
                raise InputError("reactions must be a list of entries like {equation: A -> B, rate: k}")
        reactions: list[Reaction] = []
        for number, entry in enumerate(entries, 1):
            fields = _mapping(entry, f"reaction {number}", _REACTION_KEYS)
            with _at(next(iter(fields), None), f"reaction {number}"):
                reactions += self.directions(fields)
            if len(reactions) > limits.REACTIONS:
                raise InputError(f"the model has more than the limit of {limits.REACTIONS:,} reactions")
        return tuple(reactions)

    def directions(self, fields: Mapping[str, Any]) -> list[Reaction]:
        if not isinstance(equation := fields.get("equation"), str):
            raise InputError("it needs an equation, such as A -> B")
        with _at(equation):
            left, right, both_ways = read_equation(equation)
            for name, _ in left + right:
                if name not in self.species:
                    raise InputError(f"unknown species {quoted(name)}{suggestion(name, self.species)}")
        if len(given := [key for key in _LAW_KEYS if key in fields]) != 1:
            raise InputError("give either a rate (mass action) or a propensity")
        laws = [(law, _LAW_KEYS[given[0]]) for law in _items(fields[given[0]])]
        laws += [(fields[key], key == "reverse_rate") for key in fields if key.startswith("reverse_")]
        if both_ways and len(laws) != 2:
            raise InputError("<-> needs two rates, as in rate: [forward, backward]")
        if not both_ways and len(laws) != 1:
            raise InputError(f"-> takes one {given[0]}, not {len(laws)}; write decimals with a point")
        name = "" if fields.get("name") is None else _text(fields["name"])
        sides = [(left, right), (right, left)]
        return [self.reaction(*side, *law, name) for side, law in zip(sides, laws, strict=False)]

    def reaction(self, left: Side, right: Side, value: Any, mass_action: bool, name: str) -> Reaction:
        equation, key = write_equation(left, right), "rate" if mass_action else "propensity"
        with _at(value, f"the {key} of '{equation}'"):
            law = self.expression(value, [*self.species, *self.parameter_names])
            if names_in(law) <= self.values.keys() and (rate := self.constant(law)) < 0:
                raise InputError(f"it is negative ({rate:g})")
            if mass_action and sum(order for _, order in left) > _MASS_ACTION_ORDER:
                raise InputError(f"mass action takes at most {_MASS_ACTION_ORDER} reactant molecules")
        self.plain["reactions"].append(
            {"equation": equation, key: _text(value)} | ({"name": name} if name else {})
        )
        return Reaction(left, right, law, mass_action, name)

    def prior(self, name: str, value: Any) -> priors.Prior:
        if name not in self.declared and name not in self.used:
            raise InputError(f"the model has no such parameter{suggestion(name, self.declared)}")
        tree = self.expression(value, (), priors.FAMILIES)
        if not (isinstance(tree, Call) and tree.function in priors.FAMILIES):
            raise InputError(
                f"it must be one of {', '.join(f'{family}(a, b)' for family in priors.FAMILIES)}"
            )
        if len(tree.arguments) != 2:
            raise InputError(f"write {priors.FAMILIES[tree.function]}")
        prior = priors.Prior(tree.function, *map(self.constant, tree.arguments))
        self.plain["priors"][name] = str(prior)
        return prior

    def observed(self) -> tuple[str, ...]:
        listed = self.sections.get("observed")
        names: list[str] = []
        for item in _items(listed) if listed else []:
            with _at(item if isinstance(item, Located) else listed, "observed"):
                if (name := _text(item)) not in self.species:
                    raise InputError(f"unknown species {quoted(name)}{suggestion(name, self.species)}")
                if name in names:
                    raise InputError(f"{name} is listed twice")
                names.append(name)
        return tuple(names)


def _is_list(value: object) -> bool:
    return isinstance(value, Sequence) and not isinstance(value, str)


def _items(value: Any) -> list[Any]:
    """A list, or the items of text like `a, b` that has no brackets."""
    if isinstance(value, str) and "," in value and "(" not in value:
        return [item.strip() for item in value.split(",")]
    return list(value) if _is_list(value) else [value]


def _text(value: object) -> str:
    if isinstance(value, str):
        return str(value).strip()
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        if not isinstance(value, numbers.Integral) and not math.isfinite(value):
            raise InputError(f"the value is {value}, not a finite number")
        return str(value) if isinstance(value, numbers.Integral) else repr(float(value))
    raise InputError("a value is missing" if value is None else f"expected one value, not {quoted(value)}")


def _mapping(value: Any, what: str, keys: Collection[str] | None = None) -> Mapping[str, Any]:
    with _at(value):
        if not isinstance(value, Mapping):
            raise InputError(f"{what} must be a mapping of `key: value` entries, not {quoted(value)}")
    for key in value:
        with _at(key):
            if keys is not None and key not in keys:
                raise InputError(f"unknown key {quoted(key)} in {what}{suggestion(str(key), keys)}")
    return value


def _named(section: Any, what: str) -> Mapping[str, Any]:
    entries = _mapping({} if section is None else section, what)
    for name in entries:
        with _at(name):
            if not (isinstance(name, str) and re.fullmatch(NAME, name) and len(name) <= 200):
                hint = "write decimals with a point" if str(name).isdigit() else "use letters, digits and _"
                raise InputError(f"{quoted(name)} in {what} is not a valid name; {hint}")
            if what == "species" and name == "time":
                raise InputError("a species cannot be called time: that is the data's first column")
    return entries
