"""Take apart the plain content of a model file (mappings, lists and text), with errors that give the line.

The YAML reader makes each piece of text a `Located`. `document.py` and its helpers read an entry inside `with
at(entry)`, which adds that line to any InputError. A copy that an index made of an entry is a `Located` too,
so that an error can show the entry as the user wrote it.
"""

import math
import numbers
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

from ..base.errors import InputError, quoted, suggestion
from .subscripts import SUBSCRIPTED_NAME, split_outside_brackets

MAX_NAME_LENGTH = 200  # in characters


class Located(str):
    """Text that remembers its line in the file and, if it is a copy for some labels, how it was written."""

    line = 0  # if it is from no file
    written = ""
    labels = ""  # such as "age = 65+"


class Numbered(dict[str, Any]):
    """A copy of a reaction or an event for some labels, with the number of its entry in the file."""

    def __init__(self, fields: Mapping[str, Any], number: int) -> None:
        super().__init__(fields)
        self.number = number


def copy_of(original: str, text: str, labels: str) -> str:
    """Return `text` as the copy of an `original` for these `labels`."""
    if text == original and not labels:
        return original
    copy = Located(text)
    copy.line, copy.written, copy.labels = getattr(original, "line", 0), as_written(original), labels
    return copy


def as_written(item: object) -> str:
    """Return a text or a number as the user wrote it, with any indices."""
    return getattr(item, "written", "") or str(item)


def number_of(entry: object, position: int) -> int:
    """Return the number by which the user knows the reaction or event at this `position`."""
    return entry.number if isinstance(entry, Numbered) else position


@contextmanager
def at(item: object, what: str = "") -> Iterator[None]:
    """Prefix an InputError with `what` was being read and with the line of `item`, unless it has a line."""
    try:
        yield
    except InputError as error:
        if str(error).startswith("line "):
            raise
        located = item if isinstance(item, Located) else Located()
        if located.labels:
            what = f"{what or quoted(located.written)}, for {located.labels}"
        line = f"line {located.line}: " if located.line else ""
        raise InputError(f"{line}{what + ': ' if what else ''}{error}") from None


def is_list(value: object) -> bool:
    """Return whether `value` is a sequence other than text."""
    return isinstance(value, Sequence) and not isinstance(value, str)


def items_of(value: Any) -> list[Any]:
    """Return the items of a list, or of text like `a, b` that has no brackets. Anything else is one item."""
    if isinstance(value, str) and "," in value and "(" not in value:
        return [item.strip() for item in split_outside_brackets(value, ",")]
    return list(value) if is_list(value) else [value]


def reaction_entries(section: Any) -> Sequence[Any]:
    """Return the section `reactions` as a list, whether it is one or is a mapping by name."""
    if isinstance(section, Mapping):
        return [{"name": name, **mapping_of(entry, f"reaction {name}")} for name, entry in section.items()]
    with at(section):
        if not is_list(section):
            raise InputError("reactions must be a list of entries like {equation: A -> B, rate: k}")
    return section


def plain_copy(content: Any) -> Any:
    """Return content as plain dicts, lists, text and numbers, which JSON and YAML can write."""
    if isinstance(content, Mapping):
        return {str(key): plain_copy(value) for key, value in content.items()}
    if is_list(content):
        return list(map(plain_copy, content))
    if isinstance(content, numbers.Real) and not isinstance(content, bool):
        return int(content) if isinstance(content, numbers.Integral) else float(content)
    return str(content) if isinstance(content, str) else content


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
            is_valid = isinstance(name, str) and re.fullmatch(SUBSCRIPTED_NAME, name)
            if not is_valid or len(name) > MAX_NAME_LENGTH:
                hint = "write decimals with a point" if str(name).isdigit() else "use letters, digits and _"
                raise InputError(f"{quoted(name)} in {what} is not a valid name; {hint}")
            if what in ("species", "derived") and name == "time":
                raise InputError(f"nothing in {what} can be called time: that is the data's first column")
    return entries
