"""Which column is the time, and which are the others that a model wants."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from ..base.errors import InputError, quoted

_UNIT = r"(s|ms|sec|secs|seconds?|min|mins|minutes?|h|hrs?|hours?|d|days?|weeks?|years?)"
# In order of preference.
_TIME_NAMES = (
    rf"times?([ _/](in )?{_UNIT})?",
    rf"t([ _/]{_UNIT})?",
    r"dates?|date[ _]?time|time[ _]?stamp|days?|hours?|minutes?|seconds?",
    r"(epi[ _]?)?weeks?",
    r"months?",
    r"years?",
)


# The keys of the columns of labels, of counts, and of dates beside the time. No other column can have them.
SERIES, COUNT, DATE = "", "\ncount", "\ndate"
_LONG_FORMAT = re.compile(r"observable(_?id)?|variable|measurement|value")


class Wanted(NamedTuple):
    names: tuple[str, ...]  # the observed species, the readings and the inputs
    species: tuple[str, ...]
    series: str | None = None  # by default, a column called series, if there is one
    line_list: bool = False
    optional: bool = False  # take those of `names` that are there
    snapshots: bool = False
    counts: str | None = None  # their column
    needs_time: bool = True
    inputs: tuple[str, ...] = ()

    @property
    def required(self) -> tuple[str, ...]:
        keys = {"time": self.needs_time, SERIES: self.series is not None, COUNT: self.counts is not None}
        return (*(key for key, is_needed in keys.items() if is_needed), *self.names)


def bare(cell: Any) -> str:
    return "" if cell is None else str(cell).strip().strip("#'\"\ufeff\u200b").strip()


def folded(label: str) -> str:
    """Without case, a trailing unit in brackets, or the difference between a space and an underscore."""
    plain = re.sub(r"[(\[][^()\[\]]*[)\]]$", "", unicodedata.normalize("NFKC", label[:300]))
    return "_".join(re.sub(r"\s*/\s*", "/", plain).casefold().split())


def is_time_unit(cell: Any) -> bool:
    return bool(re.fullmatch(rf"[(\[]?{_UNIT}[)\]]?", bare(cell).casefold()))


def find_columns(header: Sequence[Any], wanted: Wanted) -> dict[str, list[int]]:
    """The candidate positions of `time` and of each wanted name. An exact name beats a near one."""
    labels, taken = [bare(cell) for cell in header], {*wanted.species, *wanted.names}
    # A column that is exactly one species' or reading's name is never taken for anything else.
    free = {i: folded(label) for i, label in enumerate(labels) if label not in taken}
    found: dict[str, list[int]] = {"time": []}
    for key, name in ((COUNT, wanted.counts), (SERIES, wanted.series or "series")):
        if name is not None:
            exact = [i for i, label in enumerate(labels) if label == name and key in wanted.required]
            found[key] = exact or [i for i, label in free.items() if label == folded(name)]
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
        rivals = [other for other in taken if folded(other) == folded(name)] if name not in labels else []
        near = [
            i
            for i, label in free.items()
            if label == folded(name) and i not in found["time"] and len(rivals) == 1
        ]
        found[name] = [i for i, label in enumerate(labels) if label == bare(name)] or near
    needed = () if wanted.optional else wanted.required
    return {name: positions for name, positions in found.items() if positions or name in needed}


def ignored_columns(header: Sequence[Any], positions: Mapping[str, int]) -> dict[str, int]:
    """The others, by their names. That of dates is among them, as it may turn out to be of no use."""
    used = {position for key, position in positions.items() if key != DATE}
    found: dict[str, int] = {}
    for position, label in enumerate(map(bare, header)):
        if position not in used:
            found[label if label and label not in found else f"{label} (column {position + 1})".strip()] = (
                position
            )
    return found


def require_columns(header: Sequence[Any], wanted: Wanted) -> dict[str, int]:
    found = find_columns(header, wanted)
    for key, positions in found.items():
        name = {SERIES: wanted.series or "series", COUNT: wanted.counts}.get(key) or key
        if not positions:
            columns = ", ".join(quoted(bare(cell), 30) for cell in header[:12]) or "none"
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
    if not name.isascii():
        return "; is the encoding right?"
    if name in wanted.inputs:
        return "; it is an input of the model"
    if name in wanted.names and any(_LONG_FORMAT.fullmatch(folded(bare(cell))) for cell in header):
        return "; this looks like a long table, but there must be one column for each reading, under its name"
    if name == "time" and not wanted.line_list:
        return "; only snapshots (--snapshots or --count) of a model with `start: stationary` need none"
    return ""
