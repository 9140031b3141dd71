"""SBML's events.

Those that fire together and have no order are tied, and must not get in each other's way.
"""

import itertools
from contextlib import suppress
from typing import Any, NamedTuple

from ..base.errors import InputError, quoted, within
from ..model.expression import CLOCK, COMPARISONS, Call, Expression, affine, names_in
from ..model.parser import formula


class _Read(NamedTuple):
    name: str
    trigger: Expression
    assignments: dict[str, Expression]
    priority: float | None
    at_start: bool
    looks_early: set[str]  # names whose values count as they were before other events of the same instant


def read_events(translator: Any) -> list[dict[str, Any]]:
    events: list[_Read] = []
    for number, event in enumerate(translator.model.getListOfEvents(), 1):
        name = event.getId() or f"number {number}"
        with within(f"event {quoted(name)}"):
            events += filter(None, [_read(translator, event, name)])
    # Priorities give an order, but ours is one event after the other, each seeing what the last has set.
    ordered = all(event.priority is not None for event in events) and not any(
        first.looks_early & second.assignments.keys() for first, second in itertools.permutations(events, 2)
    )
    ties = {event.name: repr(event.priority) if ordered else "sbml" for event in events}
    for first, second in itertools.combinations(events, 2):
        if (
            ties[first.name] == ties[second.name]
            and _clash(first, second)
            and _coincide(translator, first, second)
        ):
            raise InputError(
                f"the events {quoted(first.name)} and {quoted(second.name)} fire together and use what the "
                "other "
                "sets, so their order is ambiguous; merge them into one"
            )
    return [
        {
            "name": event.name,
            "when": translator.text(event.trigger),
            "set": {name: translator.text(value) for name, value in event.assignments.items()},
            "at_start": event.at_start,
            "tie": ties[event.name],
        }
        for event in sorted(events, key=lambda event: -(event.priority or 0) * ordered)
    ]


def _read(translator: Any, event: Any, name: str) -> _Read | None:
    def read(part: Any) -> Expression:
        return translator.math.read(part.getMath(), translator.meaning)

    def constant(part: Any) -> float | None:
        with suppress(InputError):
            if not names_in(value := read(part)) & translator.set_by_events:
                return translator.number(value)
        return None

    assignments, trigger = {}, event.getTrigger()
    for assignment in event.getListOfEventAssignments():
        if (target := assignment.getVariable()) in translator.rules or target in translator.references:
            raise InputError(f"it sets {quoted(target)}, which a rule sets or which is a stoichiometry")
        if assignment.isSetMath():
            translator.meaning(target)
            species = translator.species.get(target)
            assignments[target] = (
                translator.as_amount(species, read(assignment)) if species else read(assignment)
            )
    if not assignments or trigger is None or not trigger.isSetMath():
        return None
    if (
        event.isSetDelay()
        and event.getDelay().isSetMath()
        and (names_in(read(event.getDelay())) or constant(event.getDelay()) != 0)
    ):
        raise InputError("events with delays are not supported")
    early = not event.isSetUseValuesFromTriggerTime() or event.getUseValuesFromTriggerTime()
    looks_early = set().union(*map(names_in, assignments.values())) if early else set()
    if trigger.isSetPersistent() and not trigger.getPersistent():
        looks_early |= names_in(read(trigger)) - assignments.keys()
    priority = constant(event.getPriority()) if event.isSetPriority() else None
    at_start = trigger.isSetInitialValue() and not trigger.getInitialValue()
    return _Read(name, read(trigger), assignments, priority, at_start, looks_early)


def _clash(first: _Read, second: _Read) -> bool:
    return any(
        ours.assignments.get(name, value) != value
        or name in ours.looks_early.union(*map(names_in, ours.assignments.values()))
        for ours, theirs in ((first, second), (second, first))
        for name, value in theirs.assignments.items()
    )


def _coincide(translator: Any, first: _Read, second: _Read) -> bool:
    """Where that is certain. Any other meeting of tied events is caught as it happens."""
    moments = [_moment(translator, event.trigger) for event in (first, second)]
    return first.trigger == second.trigger or (moments[0] is not None and moments[0] == moments[1])


def _moment(translator: Any, trigger: Expression) -> float | None:
    if isinstance(trigger, Call) and trigger.function in COMPARISONS and CLOCK in names_in(trigger):
        line = affine(formula("a - b", a=trigger.arguments[0], b=trigger.arguments[1]), CLOCK)
        with suppress(InputError):
            return line and translator.number(formula("-b / a", a=line[0], b=line[1]))
    return None
