"""Read the section `indices` of a model file: the labels of age groups, patches, stages and the like.

    age: [0-4, 5-14, 65+]    labels, which are text
    other: age               a second index over the same labels
    stage: 1..3              whole numbers, with both ends

`templates.py` fills text with these labels, and `expansion.py` repeats the entries of the other sections.
"""

import re
from collections.abc import Mapping
from typing import Any

from ..base import limits
from ..base.errors import InputError, quoted, suggestion
from .plain import at, items_of, named, text_of
from .subscripts import NAME

Indices = Mapping[str, tuple[str, ...]]  # the labels of each index, in order

OFFSET = re.compile(rf"({NAME})(?:\s*([-+−])\s*([0-9]{{1,9}}))?")  # an index, perhaps with `+ 1` or `- 2`
WHOLE_NUMBER = re.compile(r"-?[0-9]{1,15}")

_RANGE = re.compile(rf"({WHOLE_NUMBER.pattern})\s*\.\.\s*({WHOLE_NUMBER.pattern})")
# These would end a subscript, or a folder's name in a saved posterior.
_NOT_IN_LABELS = "[],'\"/\\"
_MAX_LABEL_LENGTH = 60  # in characters, so that a name with three labels is still a valid name of a file


def read_indices(section: Any) -> Indices:
    """Return the labels of each index. A missing section has none."""
    indices: dict[str, tuple[str, ...]] = {}
    entries = named(section, "indices")
    for name, value in entries.items():
        with at(name, f"the index {name}"):
            if not re.fullmatch(NAME, name) or name == "time":
                raise InputError("it needs a plain name other than time")
            indices[str(name)] = _labels(value, indices)
    for name in entries:
        with at(name, f"the index {name}"):
            _check_labels(indices[name], indices)
    return indices


def _labels(value: Any, above: Indices) -> tuple[str, ...]:
    items = items_of(value)
    # In a list, `[1..3]` is surely meant as the range too.
    if len(items) == 1 and (ends := _RANGE.fullmatch(text_of(items[0]))):
        first, last = map(int, ends.groups())
        if last < first:
            raise InputError(f"the range {first}..{last} is empty; write the lower end first")
        _check_count(last - first + 1)
        return tuple(map(str, range(first, last + 1)))
    if items == [value]:
        if text_of(value) in above:
            return above[text_of(value)]
        hint = suggestion(text_of(value), above) if re.fullmatch(NAME, text_of(value)) else ""
        raise InputError(
            f"{quoted(value)} is no list of labels, no range of whole numbers such as 1..3, and no index "
            f"above{hint}"
        )
    _check_count(len(items))
    return tuple(map(text_of, items))


def _check_count(count: int) -> None:
    if not count:
        raise InputError("it has no labels")
    if count > limits.ENTRIES:
        raise InputError(f"it has {count:,} labels, more than the limit of {limits.ENTRIES:,}")


def _check_labels(labels: tuple[str, ...], indices: Indices) -> None:
    seen = set()
    for label in labels:
        if not (0 < len(label) <= _MAX_LABEL_LENGTH and label.isprintable()) or set(label) & {
            *_NOT_IN_LABELS
        }:
            raise InputError(
                f"the label {quoted(label)} must have 1 to {_MAX_LABEL_LENGTH} characters, and no square "
                "bracket, comma, quote or slash"
            )
        if (found := OFFSET.fullmatch(label)) and found[1] in indices:
            raise InputError(f"the label {quoted(label)} would be read as the index {found[1]}; rename one")
        if label in seen:
            raise InputError(f"the label {quoted(label)} is listed twice")
        seen.add(label)
