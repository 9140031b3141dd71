"""Which column is the time, and which are the others that a model wants."""

import re
import unicodedata
from collections.abc import Sequence
from typing import Any, NamedTuple

from ..base.errors import InputError, quoted

_UNIT = r"(s|ms|sec|secs|seconds?|min|mins|minutes?|h|hrs?|hours?|d|days?|weeks?|years?)"
# In order of preference.
_TIME_NAMES = (
    rf"times?([ _/](in )?{_UNIT})?",
    rf"t([ _/]{_UNIT})?",
    r"dates?|date[ _]?time|time[ _]?stamp|days?|hours?|minutes?|seconds?",
)


SERIES = ""  # the key of the column of labels, which no other column can have


class Wanted(NamedTuple):
    names: tuple[str, ...]  # the observed species and the readings
    species: tuple[str, ...]
    series: str | None = None  # by default, a column called series, if there is one
    line_list: bool = False
    optional: bool = False  # take those of `names` that are there

    @property
    def required(self) -> int:
        return 1 + len(self.names) + (self.series is not None)


def _bare(cell: Any) -> str:
    return "" if cell is None else str(cell).strip().strip("#'\"\ufeff\u200b").strip()


def _folded(label: str) -> str:
    """Without case, a trailing unit in brackets, or the difference between a space and an underscore."""
    plain = re.sub(r"[(\[][^()\[\]]*[)\]]$", "", unicodedata.normalize("NFKC", label[:300]))
    return "_".join(re.sub(r"\s*/\s*", "/", plain).casefold().split())


def is_time_unit(cell: Any) -> bool:
    return bool(re.fullmatch(rf"[(\[]?{_UNIT}[)\]]?", _bare(cell).casefold()))


def find_columns(header: Sequence[Any], wanted: Wanted) -> dict[str, list[int]]:
    """The candidate positions of `time` and of each wanted name. An exact name beats a near one."""
    labels, taken = [_bare(cell) for cell in header], {*wanted.species, *wanted.names}
    # A column that is exactly one species' or reading's name is never taken for anything else.
    free = {i: _folded(label) for i, label in enumerate(labels) if label not in taken}
    series = [i for i, label in enumerate(labels) if label == wanted.series] or [
        i for i, label in free.items() if label == _folded(wanted.series or "series")
    ]
    free = {i: label for i, label in free.items() if i not in series}
    found: dict[str, list[int]] = {"time": []}
    for pattern in _TIME_NAMES:
        found["time"] = found["time"] or [
            i for i, label in free.items() if re.fullmatch(pattern, label.replace("_", " "))
        ]
    if wanted.line_list and not found["time"]:
        named = [i for i, label in free.items() if label]
        found["time"] = (
            named if len(named) == 1 else [i for i in named if re.search("date|time|onset", free[i])]
        )
    if series or wanted.series is not None:
        found[SERIES] = series
    for name in wanted.names:
        rivals = [other for other in taken if _folded(other) == _folded(name)] if name not in labels else []
        near = [
            i
            for i, label in free.items()
            if label == _folded(name) and i not in found["time"] and len(rivals) == 1
        ]
        found[name] = [i for i, label in enumerate(labels) if label == _bare(name)] or near
    return {name: positions for name, positions in found.items() if positions or not wanted.optional}


def require_columns(header: Sequence[Any], wanted: Wanted) -> dict[str, int]:
    found = find_columns(header, wanted)
    for key, positions in found.items():
        name = key or wanted.series or "series"
        if not positions:
            columns = ", ".join(quoted(_bare(cell), 30) for cell in header[:12]) or "none"
            hint = "; is the encoding right?" if not name.isascii() else ""
            raise InputError(
                f"there is no column named {name} in the header; its columns are {columns}{hint}"
            )
        if len(positions) > 1:
            both = " and ".join(f"{i + 1} ({quoted(header[i])})" for i in positions[:2])
            raise InputError(f"columns {both} could both be {name}; rename or remove one")
    return {name: positions[0] for name, positions in found.items()}
