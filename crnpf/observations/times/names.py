"""Tell from a column's name whether it holds the time, or a part of it such as the week.

The names are compared in lower case, with spaces between words and without a unit in brackets. `header` uses
this module to find the candidates, and `source` to tell their parts.
"""

import re
from collections.abc import Iterable, Mapping

_UNIT = r"(s|ms|sec|secs|seconds?|min|mins|minutes?|h|hrs?|hours?|d|days?|weeks?|months?|years?)"
_CALENDAR = r"((epi|epidemiological|iso|mmwr|cdc|calendar|report|reporting) ?)"
_NUMBER = r"( ?(no|nr|num|number|of (the )?(year|month)))?"

# What each name holds. "date" covers any name that suggests a whole date, such as dateRep or week_ending.
_PARTS = {
    "year": rf"{_CALENDAR}?(years?|yr)",
    "month": rf"{_CALENDAR}?((year|yr) ?)?months?{_NUMBER}|yyyymm",
    "week": rf"{_CALENDAR}?((year|yr) ?)?{_CALENDAR}?(weeks?|wk){_NUMBER}|yyyyww",
    "day": rf"days?{_NUMBER}|doy|julian day",
    "hour": r"hours?",
    "minute": r"minutes?",
    "second": r"seconds?",
    "date": r"(?!.*birth)((.* )?(dates?|date ?time|date ?rep|time ?stamp)( .*)?|week ?(end|start|begin).*)",
}
# The usual names of a time column, in order of preference.
_USUAL = (
    rf"times?( (in )?{_UNIT})?",
    rf"t( {_UNIT})?",
    r"dates?|date ?time|time ?stamp|days?|hours?|minutes?|seconds?",
    r"(epi ?)?weeks?",
    r"months?",
    r"years?",
)
_OTHER = tuple(_PARTS[part] for part in ("date", "day", "week", "month", "year"))


def part_named(name: str) -> str | None:
    """Return the part of a time that a column of this name holds, such as "week" or "date", or None."""
    return next((part for part, pattern in _PARTS.items() if _matches(pattern, name)), None)


def with_usual_name(names: Mapping[int, str]) -> list[int]:
    """Return the keys of the `names` that are most like `time`. Several mean that they are equally so."""
    return _first_found(_USUAL, names)


def with_other_name(names: Mapping[int, str]) -> list[int]:
    """Return the keys of the `names` that could be the time if none has a usual name, such as report_date."""
    return _first_found(_OTHER, names)


def suggests_time(name: str) -> bool:
    """Return whether a name is worth suggesting for --time."""
    return bool(re.search(r"time|date|frame|elapsed|clock|week|day|hour|\bt\b", _as_words(name)))


def is_unit_of_time(text: str) -> bool:
    return bool(re.fullmatch(rf"[(\[]?{_UNIT}[)\]]?", text.casefold()))


def _first_found(patterns: Iterable[str], names: Mapping[int, str]) -> list[int]:
    for pattern in patterns:
        if found := [key for key, name in names.items() if _matches(pattern, name)]:
            return found
    return []


def _matches(pattern: str, name: str) -> bool:
    return bool(re.fullmatch(pattern, _as_words(name)))


def _as_words(name: str) -> str:
    return re.sub(r"[_/.-]+", " ", name).strip()
