"""Read the `events` section of a model file into `Event`s. `document.py` calls this.

Events add *variables* to the state, beside the counts: the present value of each parameter that they set, and
for each event whether its condition held when it was last checked.
"""

from collections.abc import Mapping
from typing import Any

from ..base.errors import InputError, quoted, suggestion
from . import counts
from .events import Event, Timing, changing
from .expression import CLOCK, Expression, Name, Number, call, evaluate_cleanly, names_in
from .plain import at, is_list, mapping_of, text_of
from .scope import Scope

_KEYS = ("at", "when", "set", "name", "at_start", "tie")


def _entries(section: Any) -> list[Mapping[str, Any]]:
    with at(section):
        if section and not is_list(section):
            raise InputError("events must be a list of entries like {at: 2.5, set: {X: X + 10}}")
    return [mapping_of(entry, f"event {number}", _KEYS) for number, entry in enumerate(section or (), 1)]


def set_by_events(section: Any) -> list[str]:
    """Return the names of the species and parameters that any event sets."""
    assignments = (mapping_of(entry.get("set") or {}, "an event's `set`") for entry in _entries(section))
    return [*dict.fromkeys(name for each in assignments for name in each)]


def read_events(section: Any, scope: Scope) -> tuple[tuple[Event, ...], dict[str, Expression], list[Any]]:
    """Return the events, each variable's expression at the start, and a plain copy of the section."""
    variables = {
        changing(name): scope.parameter(name) for name in scope.set_by_events if name in scope.parameter_names
    }
    state = {*scope.species, *variables}
    events = []
    plain = []
    for number, entry in enumerate(_entries(section), 1):
        with at(next(iter(entry), None), f"event {number}"):
            if ("at" in entry) == ("when" in entry) or not entry.get("set"):
                raise InputError("give either `at` a time or `when` a condition, and what to `set`")
            memory = f"@event {number}"
            timing, variables[memory] = _trigger(entry, scope, state)
            assignments = tuple(_assignment(name, value, scope) for name, value in entry["set"].items())
            texts = {key: _as_text(entry[key]) for key in _KEYS if key in entry and key != "set"}
        plain.append(texts | {"set": {str(name): text_of(value) for name, value in entry["set"].items()}})
        tie = texts.get("tie", "")
        name = texts.get("name", f"number {number}")
        events.append(
            Event(timing.condition, assignments, memory, (*timing.alarms,), (*timing.crossings,), tie, name)
        )
    return tuple(events), variables, plain


def _as_text(value: Any) -> str:
    return str(value).lower() if isinstance(value, bool) else text_of(value)


def _trigger(entry: Mapping[str, Any], scope: Scope, state: set[str]) -> tuple[Timing, Expression]:
    """Return an event's condition, and an expression for whether it counts as held before the start."""
    at_start = _as_text(entry.get("at_start", False)).lower()
    if at_start not in ("true", "false"):
        raise InputError(f"at_start must be true or false, not {quoted(at_start)}")
    if "at" in entry:
        moment = scope.over_time(entry["at"])
        if CLOCK in names_in(moment):
            raise InputError("`at` cannot use time; use `when`")
        timing = Timing(call(">=", Name(CLOCK), moment), state)
        held = call(">", Name(CLOCK), moment)
    else:
        timing = Timing(scope.over_time(entry["when"]), state)
        held = call("!=", timing.condition, Number(0.0))
    return timing, Number(0.0) if at_start == "true" else held


def _assignment(name: str, value: Any, scope: Scope) -> tuple[str, Expression]:
    """Return the name in the state that one entry of `set` assigns, and the expression for its value."""
    if name not in scope.species and name not in scope.parameter_names:
        choices = [*scope.species, *scope.parameter_names]
        raise InputError(f"there is no species or parameter {quoted(name)} to set{suggestion(name, choices)}")
    tree = scope.over_time(value)
    if name in scope.species and not names_in(tree):
        counts.as_counts(evaluate_cleanly(tree, {}))
    return (str(name) if name in scope.species else changing(name)), tree
