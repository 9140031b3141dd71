"""Take apart the plain content of a model file (mappings, lists and text), with errors that give the line.

The YAML reader makes each piece of text a `Located`. `document.py` and its helpers read an entry inside `with
at(entry)`, which adds that line to any InputError.
"""

import math
import numbers
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

from ..base.errors import InputError, quoted, suggestion
from .parser import NAME

MAX_NAME_LENGTH = 200  # in characters


class Located(str):
    """Text that remembers its line in the file."""

    line: int


@contextmanager
def at(item: object, what: str = "") -> Iterator[None]:
    """Prefix an InputError with `what` was being read and with the line of `item`, unless it has a line."""
    try:
        yield
    except InputError as error:
        if str(error).startswith("line "):
            raise
        line = f"line {item.line}: " if isinstance(item, Located) else ""
        raise InputError(f"{line}{what + ': ' if what else ''}{error}") from None


def is_list(value: object) -> bool:
    """Return whether `value` is a sequence other than text."""
    return isinstance(value, Sequence) and not isinstance(value, str)


def items_of(value: Any) -> list[Any]:
    """Return the items of a list, or of text like `a, b` that has no brackets. Anything else is one item."""
    if isinstance(value, str) and "," in value and "(" not in value:
        return [item.strip() for item in value.split(",")]
    return list(value) if is_list(value) else [value]


def text_of(value: object) -> str:
    """Return text or a finite number as text. Anything else raises an InputError."""
    if isinstance(value, str):
        return str(value).strip()
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        if not isinstance(value, numbers.Integral) and not math.isfinite(value):
            raise InputError(f"the value is {value}, not a finite number")
        return str(value) if isinstance(value, numbers.Integral) else repr(float(value))
    raise InputError("a value is missing" if value is None else f"expected one value, not {quoted(value)}")


def mapping_of(value: Any, what: str, keys: Collection[str] | None = None) -> Mapping[str, Any]:
    """Return `value` if it is a mapping with no keys but the allowed `keys`. `what` names it in an error."""
    with at(value):
        if not isinstance(value, Mapping):
            raise InputError(f"{what} must be a mapping of `key: value` entries, not {quoted(value)}")
    for key in value:
        with at(key):
            if keys is not None and key not in keys:
                raise InputError(f"unknown key {quoted(key)} in {what}{suggestion(str(key), keys)}")
    return value


def named(section: Any, what: str) -> Mapping[str, Any]:
    """Return a section whose keys must be valid names. A missing section is empty."""
    entries = mapping_of({} if section is None else section, what)
    for name in entries:
        with at(name):
            if not (isinstance(name, str) and re.fullmatch(NAME, name) and len(name) <= MAX_NAME_LENGTH):
                hint = "write decimals with a point" if str(name).isdigit() else "use letters, digits and _"
                raise InputError(f"{quoted(name)} in {what} is not a valid name; {hint}")
            if what in ("species", "derived") and name == "time":
                raise InputError(f"nothing in {what} can be called time: that is the data's first column")
    return entries
