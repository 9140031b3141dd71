"""From amounts and rate laws to counts and propensities: X = size * x, and a(X) = size * f(X / size)."""

import warnings
from collections.abc import Collection, Mapping
from contextlib import suppress
from typing import Any

from ..base.arguments import finite_number
from ..base.errors import CrnpfWarning, InputError
from ..model import counts
from ..model.document import LAW_KEYS, checked_sections
from ..model.expression import Call, Expression, Name, Number, call, names_in, substitute, to_text
from ..model.parser import at_start, formula, parse
from ..model.plain import at, is_list, items_of, mapping_of, text_of
from ..model.reaction import read_equation
from ..model.scope import Scope


def in_counts(
    content: Any, system_size: float, amounts: Collection[str], overridden: Collection[str]
) -> dict[str, Any]:
    """Expressions keep their units, except readings, which see counts.

    The derived `amounts` become counts too.
    """
    if not finite_number("the system size", system_size) > 0:
        raise InputError(f"the system size must be positive, not {system_size}")
    sections = dict(checked_sections(content))
    scaler = _Scaler(Scope(sections), Number(float(system_size)))
    if vanishing := [
        name for name in scaler.scope.species if name not in overridden and scaler.vanishes(name)
    ]:
        warnings.warn(
            f"at a system size of {system_size:g}, the positive initial amount of {', '.join(vanishing)} "
            "rounds to "
            "no molecules; give a larger --system-size, or set the count with --set",
            CrnpfWarning,
            stacklevel=4,
        )
    reactions, events = sections["reactions"], sections.get("events") or []
    if isinstance(reactions, Mapping):
        reactions = [
            {"name": name, **mapping_of(entry, f"reaction {name}")} for name, entry in reactions.items()
        ]
    return sections | {
        "species": {name: scaler.initial(value) for name, value in scaler.scope.species.items()},
        "parameters": {
            name: value and scaler.same(value) if isinstance(value, str) else value
            for name, value in scaler.scope.declared.items()
        },
        "derived": {
            name: scaler.flow(value) if name in amounts else scaler.same(value)
            for name, value in scaler.scope.derived.items()
        },
        "reactions": [scaler.reaction(mapping_of(each, "a reaction")) for each in reactions]
        if is_list(reactions)
        else reactions,
        "events": [scaler.event(mapping_of(each, "an event")) for each in events]
        if is_list(events)
        else events,
    }


class _Scaler:
    def __init__(self, scope: Scope, size: Number) -> None:
        self.scope, self.size = scope, size
        names = (spelling for name in scope.species for spelling in (name, at_start(name)))
        self.amounts = {name: call("/", Name(name), size) for name in names}

    def tree(self, value: Any, also: Collection[str] = ()) -> Expression:
        with at(value):
            return substitute(parse(text_of(value), also), self.amounts)

    def same(self, value: Any) -> str:
        return to_text(self.tree(value))

    def flow(self, value: Any) -> str:
        return to_text(call("*", self.size, self.tree(value)))

    def count(self, amount: Expression) -> Expression:
        return formula("floor(size * x + 0.5)", size=self.size, x=amount)

    def vanishes(self, name: str) -> bool:
        with suppress(InputError):  # a random count, or a fault that the model's own checks will name
            return 0 < self.scope.constant(self.scope.initial(name)) * self.size.value < 0.5
        return False

    def initial(self, value: Any) -> Any:
        if isinstance(value, Mapping):
            return {to_text(self.count(self.tree(amount))): chance for amount, chance in value.items()}
        match self.tree(value, counts.FAMILIES):
            case Call("poisson", (mean,)):
                return to_text(call("poisson", call("*", self.size, mean)))
            case Call("binomial", (trials, *rest)):
                return to_text(call("binomial", self.count(trials), *rest))
            case amount if names_in(amount):
                return to_text(self.count(amount))
            case amount:
                return repr(self.scope.constant(self.count(amount)))

    def reaction(self, fields: Mapping[str, Any]) -> dict[str, Any]:
        with at(fields.get("equation")):
            sides = read_equation(text_of(fields.get("equation")))[:2]

        def law(value: Any, mass_action: bool, reverse: bool) -> str:
            order = sum(count for _, count in sides[reverse])
            power = formula("k * size^n", k=self.tree(value), size=self.size, n=Number(1.0 - order))
            return to_text(power) if mass_action else self.flow(value)

        scaled = dict(fields)
        for key, value in fields.items():
            if key in LAW_KEYS:
                scaled[key] = [
                    law(each, LAW_KEYS[key], index > 0) for index, each in enumerate(items_of(value))
                ]
            elif key in ("reverse_rate", "reverse_propensity"):
                scaled[key] = law(value, key == "reverse_rate", True)
            elif key == "noise" and value is not None:
                scaled[key] = self.same(value)
        return scaled

    def event(self, fields: Mapping[str, Any]) -> dict[str, Any]:
        assignments = {
            name: to_text(self.count(self.tree(value))) if name in self.scope.species else self.same(value)
            for name, value in mapping_of(fields.get("set") or {}, "an event's `set`").items()
        }
        return {
            **fields,
            **{key: self.same(fields[key]) for key in ("at", "when") if key in fields},
            "set": assignments,
        }
