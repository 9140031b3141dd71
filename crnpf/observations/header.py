"""Which column is the time, and which are the observed species."""

import re
import unicodedata
from collections.abc import Sequence
from typing import Any

from ..base.errors import InputError, quoted
from ..model.model import Model

_UNIT = r"(s|ms|sec|secs|seconds?|min|mins|minutes?|h|hrs?|hours?|d|days?|weeks?|years?)"
# In order of preference.
_TIME_NAMES = (
    rf"times?([ _/](in )?{_UNIT})?",
    rf"t([ _/]{_UNIT})?",
    r"dates?|date[ _]?time|time[ _]?stamp|days?|hours?|minutes?|seconds?",
)


def _bare(cell: Any) -> str:
    return "" if cell is None else str(cell).strip().strip("#'\"\ufeff\u200b").strip()


def _folded(label: str) -> str:
    """Without case, a trailing unit in brackets, or the difference between a space and an underscore."""
    plain = re.sub(r"[(\[][^()\[\]]*[)\]]$", "", unicodedata.normalize("NFKC", label[:300]))
    return "_".join(re.sub(r"\s*/\s*", "/", plain).casefold().split())


def is_time_unit(cell: Any) -> bool:
    return bool(re.fullmatch(rf"[(\[]?{_UNIT}[)\]]?", _bare(cell).casefold()))


def find_columns(header: Sequence[Any], model: Model) -> dict[str, list[int]]:
    """The candidate positions of `time` and of each observed species. An exact name beats a near one."""
    labels = [_bare(cell) for cell in header]
    # A column that is exactly one species' name is never taken for anything else.
    free = {i: _folded(label) for i, label in enumerate(labels) if label not in model.initial}
    found: dict[str, list[int]] = {"time": []}
    for pattern in _TIME_NAMES:
        found["time"] = found["time"] or [
            i for i, label in free.items() if re.fullmatch(pattern, label.replace("_", " "))
        ]
    for name in model.observed:
        rivals = (
            [other for other in model.species if _folded(other) == _folded(name)]
            if name not in labels
            else []
        )
        near = [
            i
            for i, label in free.items()
            if label == _folded(name) and i not in found["time"] and len(rivals) == 1
        ]
        found[name] = [i for i, label in enumerate(labels) if label == name] or near
    return found


def require_columns(header: Sequence[Any], model: Model) -> dict[str, int]:
    found = find_columns(header, model)
    for name, positions in found.items():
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
