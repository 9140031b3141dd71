"""Match the names in a table's header to the columns that a model needs.

An exact name is preferred. Otherwise a name may differ in case and spacing, and carry a unit in brackets. The
time column may have any of several usual names, such as `t`, `date` or `week`. A column that is missing or
ambiguous is an error. `sources` uses this module both to find the header row and to pick its columns.
"""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from ..base.errors import InputError, quoted

_UNIT = r"(s|ms|sec|secs|seconds?|min|mins|minutes?|h|hrs?|hours?|d|days?|weeks?|years?)"
# Patterns for the name of the time column, in order of preference.
_TIME_NAMES = (
    rf"times?([ _/](in )?{_UNIT})?",
    rf"t([ _/]{_UNIT})?",
    r"dates?|date[ _]?time|time[ _]?stamp|days?|hours?|minutes?|seconds?",
    r"(epi[ _]?)?weeks?",
    r"months?",
    r"years?",
)


# The keys of three special columns. No name of a species, a reading or an input can be equal to one.
SERIES = ""  # the labels that tell series apart
COUNT = "\ncount"  # the number of individuals that a row of snapshots stands for
DATE = "\ndate"  # dates beside a column of times of day

_MAX_LABEL_LENGTH = 300  # characters that are compared, which bounds the time spent on a huge cell
_MAX_COLUMNS_SHOWN = 12  # in an error message
# Headers that suggest a table in long format, with one row for each measurement.
_LONG_FORMAT = re.compile(r"observable(_?id)?|variable|measurement|value")


class Wanted(NamedTuple):
    """The columns to look for, given the model and the options of `read_observations`."""

    names: tuple[str, ...]  # the observed species, the readings and the inputs
    species: tuple[str, ...]  # all the model's species, whose columns are never taken for anything else
    series: str | None = None  # the column of labels; by default, one called series, if there is one
    line_list: bool = False
    optional: bool = False  # a missing column is no error
    snapshots: bool = False
    counts: str | None = None  # the column with the number of individuals in each row
    needs_time: bool = True
    inputs: tuple[str, ...] = ()  # those of `names` that are inputs

    @property
    def required(self) -> tuple[str, ...]:
        """The keys of the columns that must be present."""
        keys = {"time": self.needs_time, SERIES: self.series is not None, COUNT: self.counts is not None}
        return (*(key for key, is_needed in keys.items() if is_needed), *self.names)


def bare(cell: Any) -> str:
    """Return a header cell's text without the spaces, quotes, # and invisible characters around it."""
    return "" if cell is None else str(cell).strip().strip("#'\"\ufeff\u200b").strip()


def normalized(label: str) -> str:
    """Return a label in lower case, without a trailing unit in brackets, and with underscores for spaces."""
    plain = re.sub(r"[(\[][^()\[\]]*[)\]]$", "", unicodedata.normalize("NFKC", label[:_MAX_LABEL_LENGTH]))
    return "_".join(re.sub(r"\s*/\s*", "/", plain).casefold().split())


def is_time_unit(cell: Any) -> bool:
    return bool(re.fullmatch(rf"[(\[]?{_UNIT}[)\]]?", bare(cell).casefold()))


def find_columns(header: Sequence[Any], wanted: Wanted) -> dict[str, list[int]]:
    """Return the candidate positions of each column, by its name or its key ("time", SERIES, COUNT, DATE).

    An exact name wins over one that matches only when normalized. A required column that is missing has an
    empty list, and an ambiguous one has several positions.
    """
    labels = [bare(cell) for cell in header]
    taken = {*wanted.species, *wanted.names}
    # A column that is exactly one species' or reading's name is never taken for anything else.
    free = {i: normalized(label) for i, label in enumerate(labels) if label not in taken}
    found: dict[str, list[int]] = {"time": []}
    for key, name in ((COUNT, wanted.counts), (SERIES, wanted.series or "series")):
        if name is not None:
            exact = [i for i, label in enumerate(labels) if label == name and key in wanted.required]
            found[key] = exact or [i for i, label in free.items() if label == normalized(name)]
            free = {i: label for i, label in free.items() if i not in found[key]}
    for pattern in _TIME_NAMES:
        found["time"] = found["time"] or [
            i for i, label in free.items() if re.fullmatch(pattern, label.replace("_", " "))
        ]
    if wanted.line_list and not found["time"]:
        named = [i for i, label in free.items() if label]
        found["time"] = (
            named if len(named) == 1 else [i for i in named if re.search("date|time|onset", free[i])]
        )
    found[DATE] = [i for i, label in free.items() if label == "date" and i not in found["time"]][:1]
    for name in wanted.names:
        # An inexact match counts only if it could not be another of the model's names, as with s and S.
        rivals = (
            [other for other in taken if normalized(other) == normalized(name)] if name not in labels else []
        )
        near = [
            i
            for i, label in free.items()
            if label == normalized(name) and i not in found["time"] and len(rivals) == 1
        ]
        found[name] = [i for i, label in enumerate(labels) if label == bare(name)] or near
    needed = () if wanted.optional else wanted.required
    return {name: positions for name, positions in found.items() if positions or name in needed}


def ignored_columns(header: Sequence[Any], positions: Mapping[str, int]) -> dict[str, int]:
    """Return the positions of the columns that are not in `positions`, under distinct names.

    The column of dates is included, since it is used only if the time column turns out to hold times of day.
    """
    used = {position for key, position in positions.items() if key != DATE}
    found: dict[str, int] = {}
    for position, label in enumerate(map(bare, header)):
        if position not in used:
            name = label if label and label not in found else f"{label} (column {position + 1})".strip()
            found[name] = position
    return found


def require_columns(header: Sequence[Any], wanted: Wanted) -> dict[str, int]:
    """Return the position of each column. Raise an InputError if one is missing or ambiguous."""
    found = find_columns(header, wanted)
    for key, positions in found.items():
        name = {SERIES: wanted.series or "series", COUNT: wanted.counts}.get(key) or key
        if not positions:
            columns = ", ".join(quoted(bare(cell), 30) for cell in header[:_MAX_COLUMNS_SHOWN]) or "none"
            hint = _why_missing(name, header, wanted)
            raise InputError(
                f"there is no column named {name} in the header; its columns are {columns}{hint}"
            )
        if len(positions) > 1:
            both = " and ".join(f"{i + 1} ({quoted(header[i])})" for i in positions[:2])
            raise InputError(f"columns {both} could both be {name}; rename or remove one")
    if COUNT in found and any(found.get(name) == found[COUNT] for name in wanted.names):
        raise InputError(f"the column {quoted(wanted.counts)} cannot both count the rows and be read")
    return {name: positions[0] for name, positions in found.items()}


def _why_missing(name: str, header: Sequence[Any], wanted: Wanted) -> str:
    """Return a hint to append to the message about a missing column, or ""."""
    if not name.isascii():
        return "; is the encoding right?"
    if name in wanted.inputs:
        return "; it is an input of the model"
    if name in wanted.names and any(_LONG_FORMAT.fullmatch(normalized(bare(cell))) for cell in header):
        return "; this looks like a long table, but there must be one column for each reading, under its name"
    if name == "time" and not wanted.line_list:
        return "; only snapshots (--snapshots or --count) of a model with `start: stationary` need none"
    return ""
