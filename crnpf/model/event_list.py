"""Read the `events` section of a model file into `Event`s. `document.py` calls this.

Events add *variables* to the state, beside the counts: the present value of each parameter that they set, and
for each triggered event whether its condition held when it was last checked.

A periodic event whose times are known numbers is *scheduled*: the engines halt at those times. If its times
depend on unknown parameters, on inputs or on the state, it is triggered instead, by the clock reaching a
variable that holds its next time.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

from ..base.errors import InputError, quoted
from . import counts
from .draws import without_draws
from .events import Event, Period, Timing, changing
from .expression import CLOCK, Expression, Name, Number, call, evaluate_cleanly, names_in
from .parser import formula
from .plain import as_written, at, is_list, mapping_of, number_of, text_of
from .scope import Scope

_KEYS = ("at", "every", "when", "set", "name", "at_start", "tie")
# A triggered event's time may be a sum or a product, with rounding errors. One that is this close to a
# number with six decimals is taken for it, as 3 * 0.1 is for 0.3.
_SLACK = "(1e-11 * every + 1e-13 * abs(time))"
_SIX_DECIMALS = "(floor(time * 1e6 + 0.5) / 1e6)"
# Any other, such as 5 / 12, comes early by this share of itself, and so before a reading at that time.
_EARLINESS = 1e-11


class EventList(NamedTuple):
    events: list[Event]
    periods: list[Period]  # of the scheduled events, in order
    variables: dict[str, Expression]  # each with its expression at the start
    plain: list[Any]  # a plain copy of the section


def _entries(section: Any) -> list[Mapping[str, Any]]:
    with at(section):
        if section and not is_list(section):
            raise InputError("events must be a list of entries like {at: 2.5, set: {X: X + 10}}")
    return [
        mapping_of(entry, f"event {number_of(entry, number)}", _KEYS)
        for number, entry in enumerate(section or (), 1)
    ]


def set_by_events(section: Any) -> dict[str, None]:
    """Return, as keys, the names of the species and parameters that any event sets."""
    assignments = (mapping_of(entry.get("set") or {}, "an event's `set`") for entry in _entries(section))
    return dict.fromkeys(str(name) for each in assignments for name in each)


def read_events(section: Any, scope: Scope) -> EventList:
    """Return the events of the section, with all that they add to a model."""
    variables = {
        changing(name): scope.parameter(name) for name in scope.set_by_events if name in scope.parameter_names
    }
    found = EventList([], [], variables, [])
    for position, entry in enumerate(_entries(section), 1):
        with at(next(iter(entry), None), f"event {number_of(entry, position)}"):
            _add_event(found, entry, position, scope)
    return found


def _add_event(found: EventList, entry: Mapping[str, Any], position: int, scope: Scope) -> None:
    """Read one entry into `found`. Its `position` among the events tells its variables from the others'."""
    if ("at" in entry or "every" in entry) == ("when" in entry) or not entry.get("set"):
        raise InputError("give `at` a time, `every` so often, or `when` a condition; and what to `set`")
    texts = {key: _as_text(entry[key]) for key in _KEYS if key in entry and key != "set"}
    at_start = texts.get("at_start", "false").lower()
    if at_start not in ("true", "false"):
        raise InputError(f"at_start must be true or false, not {quoted(at_start)}")
    if at_start == "true" and "every" in entry:
        raise InputError("`every` takes no `at_start`; give the time of the first firing with `at`")

    assigned = dict(_assignment(name, value, scope) for name, value in entry["set"].items())
    values, draws = without_draws(list(assigned.values()))
    assignments = dict(zip(assigned, values, strict=True))
    shared: dict[str, Any] = {
        "draws": draws,
        "tie": texts.get("tie", ""),
        "name": texts.get("name", f"number {number_of(entry, position)}"),
    }
    found.plain.append(texts | {"set": {str(name): text_of(value) for name, value in entry["set"].items()}})

    times = {key: _time(entry, key, scope) for key in ("at", "every") if key in entry}
    if "every" in times and all(map(scope.is_known, times.values())):
        found.periods.append(_period(times, scope))
        found.events.append(Event(tuple(assignments.items()), due=f"@due {position}", **shared))
        return
    held: Expression | None  # whether the condition counts as true just before the start
    if "every" in times:
        next_time = f"@next time of event {position}"
        found.variables[next_time] = _first_time(times)
        assignments[next_time] = _time_after(Name(next_time), times["every"])
        condition: Expression = call(">=", Name(CLOCK), _firing_time(Name(next_time)))
        held = Number(0.0)
    elif "at" in times:
        is_computed = not isinstance(times["at"], Name | Number)
        moment = _rounded(times["at"], Number(0.0)) if is_computed else times["at"]
        condition, held = (call(symbol, Name(CLOCK), moment) for symbol in (">=", ">"))
    else:
        condition, held = scope.over_time(entry["when"]), None
    timing = Timing(condition, {*scope.species, *found.variables})
    memory = f"@event {position}"
    found.variables[memory] = (
        Number(0.0) if at_start == "true" else held or call("!=", timing.condition, Number(0.0))
    )
    trigger = timing.condition, memory, tuple(timing.alarms), tuple(timing.crossings)
    found.events.append(Event(tuple(assignments.items()), *trigger, **shared))


def _as_text(value: Any) -> str:
    return str(value).lower() if isinstance(value, bool) else text_of(value)


def _time(entry: Mapping[str, Any], key: str, scope: Scope) -> Expression:
    tree = scope.over_time(entry[key])
    if CLOCK in names_in(tree):
        raise InputError(f"`{key}` cannot use time; use `when`")
    return tree


def _period(times: Mapping[str, Expression], scope: Scope) -> Period:
    every = scope.constant(times["every"])
    if not every > 0:
        raise InputError(f"`every` must be positive, not {every:g}")
    return Period(every, scope.constant(times["at"]) if "at" in times else None)


def _first_time(times: Mapping[str, Expression]) -> Expression:
    """Return an expression for the first time of a periodic event, in terms of the start.

    If the period is not positive it is the start, where `_time_after` then makes the run fail.
    """
    if "at" in times:
        template = f"at + every * max(ceil((time - {_SLACK} - at) / every), 0)"
    else:
        template = f"every * (floor((time + {_SLACK}) / every) + 1)"
    first = _rounded(formula(template, time=Name(CLOCK), **times), times["every"])
    return formula("if(every > 0, first, start)", first=first, start=Name(CLOCK), every=times["every"])


def _time_after(last: Expression, every: Expression) -> Expression:
    return formula("if(every > 0, later, nan)", every=every, later=_rounded(call("+", last, every), every))


def _rounded(time: Expression, every: Expression) -> Expression:
    template = f"if(abs({_SIX_DECIMALS} - time) < {_SLACK}, {_SIX_DECIMALS}, time)"
    return formula(template, time=time, every=every)


def _firing_time(time: Expression) -> Expression:
    return formula(f"if({_SIX_DECIMALS} == time, time, time - {_EARLINESS} * abs(time))", time=time)


def _assignment(name: str, value: Any, scope: Scope) -> tuple[str, Expression]:
    """Return the name in the state that one entry of `set` assigns, and the expression for its value."""
    with at(name, f"the new value of {as_written(name)}"):
        if name not in scope.species and name not in scope.parameter_names:
            hint = scope.hint(name, [*scope.species, *scope.parameter_names])
            raise InputError(f"there is no species or parameter {quoted(name)} to set{hint}")
        tree = scope.over_time(value, may_draw=True)
        (plain,), draws = without_draws([tree])
        for draw in draws:
            if draw.is_always_used:
                scope.check_arguments(draw.distribution, draw.arguments)
        if name in scope.species and not names_in(plain):
            counts.as_counts(evaluate_cleanly(plain, {}))
        if (
            name in scope.species
            and draws
            and plain == Name(draws[-1].name)
            and draws[-1].distribution.is_continuous()
        ):
            raise InputError(
                f"a count must be whole, but {draws[-1].family} is continuous; round it or, for a "
                f"real-valued state, list {as_written(name)} under `parameters`"
            )
    return (str(name) if name in scope.species else changing(name)), tree
