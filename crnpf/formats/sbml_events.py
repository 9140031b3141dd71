"""Translate the events of an SBML model into the `events` of a model file.

crnpf applies simultaneous events one after another, and each sees what the earlier ones have set. SBML orders
them only if they have priorities, and by default evaluates their assignments before any of them is applied.
If every event has a constant priority, and none reads at its trigger time a value that another sets, they are
applied in order of priority, and only equal priorities are *tied*. Otherwise all are tied. Tied events get
the same `tie` key, and must not conflict if they fire together. A conflict that is certain is refused here,
and any other stops the run when it happens. `sbml.Translator` calls `read_events`.
"""

import itertools
from contextlib import suppress
from typing import Any, NamedTuple

from ..base.errors import InputError, quoted, within
from ..model.expression import CLOCK, COMPARISONS, Call, Expression, affine, names_in
from ..model.parser import formula


class _Event(NamedTuple):
    """One SBML event, with its formulas translated."""

    name: str
    trigger: Expression
    assignments: dict[str, Expression]
    priority: float | None  # None if it has none, or one that is not constant
    at_start: bool  # it may fire at the start, if its trigger is already true
    # The names whose values it takes from before any other event of the same instant is applied. For a
    # trigger that is not persistent, also those through which another event could cancel it.
    read_at_trigger: set[str]


def read_events(translator: Any) -> list[dict[str, Any]]:
    """Return the model-file entries of all the events, in the order in which they are applied.

    `translator` is the `sbml.Translator` of the model. Events without a trigger or an assignment are left
    out.
    """
    events: list[_Event] = []
    for number, event in enumerate(translator.model.getListOfEvents(), 1):
        name = event.getId() or f"number {number}"
        with within(f"event {quoted(name)}"):
            events += filter(None, [_read_event(translator, event, name)])
    # The priorities can be followed only if no event needs an earlier value of something that another sets.
    ordered = all(event.priority is not None for event in events) and not any(
        first.read_at_trigger & second.assignments.keys()
        for first, second in itertools.permutations(events, 2)
    )
    ties = {event.name: repr(event.priority) if ordered else "sbml" for event in events}
    for first, second in itertools.combinations(events, 2):
        if (
            ties[first.name] == ties[second.name]
            and _conflict(first, second)
            and _surely_simultaneous(translator, first, second)
        ):
            raise InputError(
                f"the events {quoted(first.name)} and {quoted(second.name)} fire together and use what the "
                "other sets, so their order is ambiguous; merge them into one"
            )
    if ordered:
        events.sort(key=lambda event: -(event.priority or 0))
    return [
        {
            "name": event.name,
            "when": translator.text(event.trigger),
            "set": {name: translator.text(value) for name, value in event.assignments.items()},
            "at_start": event.at_start,
            "tie": ties[event.name],
        }
        for event in events
    ]


def _read_event(translator: Any, event: Any, name: str) -> _Event | None:
    """Translate one event, or return None if it can have no effect."""

    def read(part: Any) -> Expression:
        return translator.math.read(part.getMath(), translator.meaning)

    def constant(part: Any) -> float | None:
        with suppress(InputError):
            value = read(part)
            if not names_in(value) & translator.set_by_events:
                return translator.number(value)
        return None

    assignments = {}
    trigger = event.getTrigger()
    for assignment in event.getListOfEventAssignments():
        target = assignment.getVariable()
        if target in translator.rules or target in translator.references:
            raise InputError(f"it sets {quoted(target)}, which a rule sets or which is a stoichiometry")
        if assignment.isSetMath():
            translator.meaning(target)  # declares the target as a parameter, if it is one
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
    read_at_trigger = set().union(*map(names_in, assignments.values())) if early else set()
    if trigger.isSetPersistent() and not trigger.getPersistent():
        read_at_trigger |= names_in(read(trigger)) - assignments.keys()
    priority = constant(event.getPriority()) if event.isSetPriority() else None
    at_start = trigger.isSetInitialValue() and not trigger.getInitialValue()
    return _Event(name, read(trigger), assignments, priority, at_start, read_at_trigger)


def _conflict(first: _Event, second: _Event) -> bool:
    """Return whether one event sets a name that the other reads, or sets to a different value."""
    return any(
        ours.assignments.get(name, value) != value
        or name in ours.read_at_trigger.union(*map(names_in, ours.assignments.values()))
        for ours, theirs in ((first, second), (second, first))
        for name, value in theirs.assignments.items()
    )


def _surely_simultaneous(translator: Any, first: _Event, second: _Event) -> bool:
    """Return whether two events have the same trigger, or triggers for the same fixed time."""
    moments = [_trigger_time(translator, event.trigger) for event in (first, second)]
    return first.trigger == second.trigger or (moments[0] is not None and moments[0] == moments[1])


def _trigger_time(translator: Any, trigger: Expression) -> float | None:
    """Return the time at which a comparison that is linear in time changes its value, else None."""
    if isinstance(trigger, Call) and trigger.function in COMPARISONS and CLOCK in names_in(trigger):
        line = affine(formula("a - b", a=trigger.arguments[0], b=trigger.arguments[1]), CLOCK)
        with suppress(InputError):
            return line and translator.number(formula("-b / a", a=line[0], b=line[1]))
    return None
