"""Match the names in a table's header to the columns that a model needs.

An exact name is preferred. Otherwise a name may differ in case and spacing, and carry a unit in brackets. The
brackets of an indexed name such as `cases[65+]` are no unit. In long form, one column `cases` stands for all
such names, beside a column for each of their indices.

The time column may have any of several usual names, such as `t`, `date` or `week` (`times/names.py`). A
column that is missing or ambiguous is an error, except that `times` chooses among the candidates for the
time. `sources` uses this module both to find the header row and to pick its columns.
"""

import functools
import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from ..base.errors import InputError, quoted
from ..model.subscripts import split_name, with_subscripts
from .labels import folded
from .numerals import is_numeral
from .times import names as time_names
from .times.dates import is_date

# The keys of special columns. No name of a species, a reading or an input can be equal to one.
SERIES = ""  # the labels that tell series apart
COUNT = "\ncount"  # the number of individuals that a row of snapshots stands for
LABELS = "\nlabels of "  # followed by the name of an index, in long form

_MAX_LABEL_LENGTH = 300  # characters that are compared, which bounds the time spent on a huge cell
_MIN_TIMES_ACROSS = 2  # dates or numbers in a header, from which it seems to hold the times
_MAX_COLUMNS_SHOWN = 12  # in an error message
_UNIT = re.compile(r"[(\[][^()\[\]]*[)\]]$")
# Headers that suggest a table in long format, with one row for each measurement.
_LONG_FORMAT = re.compile(r"observable(_?id)?|variable|measurement|value")


class Wanted(NamedTuple):
    """The columns to look for, given the model and the options of `read_observations`."""

    names: tuple[str, ...]  # the observed species, the readings and the inputs
    species: tuple[str, ...]  # all the model's species, whose columns are never taken for anything else
    time: str | None = None  # the column of times; by default, it is found by its name
    series: str | None = None  # the column of labels; by default, one called series, if there is one
    line_list: bool = False
    optional: bool = False  # a missing column is no error
    snapshots: bool = False
    counts: str | None = None  # the column with the number of individuals in each row
    needs_time: bool = True
    inputs: tuple[str, ...] = ()  # those of `names` that are inputs
    # The stem of each indexed name, with the indices that have columns in its long form, if it has one.
    stems: tuple[tuple[str, tuple[str, ...]], ...] = ()

    @property
    def required(self) -> tuple[str, ...]:
        """The keys of the columns that must be present."""
        needs_time = self.needs_time or self.time is not None
        keys = {"time": needs_time, SERIES: self.series is not None, COUNT: self.counts is not None}
        return (*(key for key, is_needed in keys.items() if is_needed), *self.names)


def bare(cell: Any) -> str:
    """Return a header cell's text without the spaces, quotes, # and invisible characters around it."""
    return "" if cell is None else str(cell).strip().strip("#'\"\ufeff\u200b").strip()


def normalized(label: str) -> str:
    """Return a label in lower case, without a trailing unit in brackets, and with underscores for spaces."""
    plain = _UNIT.sub("", unicodedata.normalize("NFKC", label[:_MAX_LABEL_LENGTH]))
    return "_".join(re.sub(r"\s*/\s*", "/", plain).casefold().split())


def comparable(label: str, stems: Collection[str]) -> str:
    """Return a label `normalized`, but with its subscripts if its normalized stem is among `stems`."""
    for text in (label, _UNIT.sub("", label)) if stems and "[" in label[:_MAX_LABEL_LENGTH] else ():
        stem, subscripts = split_name(text)
        if subscripts and normalized(stem) in stems:
            return with_subscripts(normalized(stem), map(folded, subscripts))
    return normalized(label)


class _Names(NamedTuple):
    """What `find_columns` needs to know of the wanted names, whichever row it tries."""

    stems: set[str]  # normalized
    keys: dict[str, str]  # the `comparable` form of each name
    rivals: Counter[str]  # how many of the model's names have each such form
    elements: dict[str, list[str]]  # the wanted names of each stem


@functools.lru_cache(maxsize=4)
def _names_of(wanted: Wanted) -> _Names:
    stems = {normalized(stem) for stem, _ in wanted.stems}
    keys = {name: comparable(name, stems) for name in (*wanted.species, *wanted.names)}
    elements: dict[str, list[str]] = {stem: [] for stem, _ in wanted.stems}
    for name in wanted.names:
        stem, subscripts = split_name(name)
        if subscripts and stem in elements:
            elements[stem].append(name)
    return _Names(stems, keys, Counter(keys.values()), elements)


def find_columns(header: Sequence[Any], wanted: Wanted) -> dict[str, list[int]]:
    """Return the candidate positions of each column, by its name or its key ("time", SERIES, and so on).

    An exact name wins over one that matches only when normalized. A required column that is missing has an
    empty list, and an ambiguous one has several positions.
    """
    labels = [bare(cell) for cell in header]
    names = _names_of(wanted)
    # A column that is exactly one species' or reading's name is never taken for anything else.
    free = {i: comparable(label, names.stems) for i, label in enumerate(labels) if label not in names.keys}
    found: dict[str, list[int]] = {"time": []}
    for key, name in ((COUNT, wanted.counts), (SERIES, wanted.series or "series")):
        if name is not None:
            exact = [i for i, label in enumerate(labels) if label == name and key in wanted.required]
            found[key] = exact or [i for i, label in free.items() if label == normalized(name)]
            free = {i: label for i, label in free.items() if i not in found[key]}
    for stem, positions in long_columns(header, wanted).items():
        found |= dict.fromkeys(names.elements[stem], positions)
        for index in dict(wanted.stems)[stem]:
            found[LABELS + index] = _named(index, labels)
        free = {i: label for i, label in free.items() if not any(i in each for each in found.values())}
    found["time"] = _time_candidates(labels, free, wanted)
    exact_at = _positions_of(enumerate(labels))
    near_at = _positions_of((i, label) for i, label in free.items() if i not in found["time"])
    for name in (each for each in wanted.names if each not in found):
        # An inexact match counts only if it could not be another of the model's names, as with s and S.
        near = near_at.get(names.keys[name], []) if names.rivals[names.keys[name]] == 1 else []
        found[name] = exact_at.get(bare(name)) or near
    needed = () if wanted.optional else {*wanted.required, *(key for key in found if key.startswith(LABELS))}
    return {name: positions for name, positions in found.items() if positions or name in needed}


def _positions_of(labels: Iterable[tuple[int, str]]) -> dict[str, list[int]]:
    positions: dict[str, list[int]] = {}
    for position, label in labels:
        positions.setdefault(label, []).append(position)
    return positions


def _named(name: str, labels: Sequence[str]) -> list[int]:
    """Return the positions of the labels that are `name`: exactly or, failing that, when normalized."""
    exact = [i for i, label in enumerate(labels) if label == name]
    return exact or [i for i, label in enumerate(labels) if normalized(label) == normalized(name)]


def long_columns(header: Sequence[Any], wanted: Wanted) -> dict[str, list[int]]:
    """Return the positions of the columns that are named after a stem, and stand for all its elements."""
    stems = [stem for stem, indices in wanted.stems if indices and stem not in wanted.names]
    if not stems:
        return {}
    labels, names = [bare(cell) for cell in header], _names_of(wanted)
    present = {comparable(label, names.stems) for label in labels}
    is_wide = {stem: any(names.keys[name] in present for name in names.elements[stem]) for stem in stems}
    return {stem: found for stem in stems if not is_wide[stem] and (found := _named(stem, labels))}


def _time_candidates(labels: Sequence[str], free: Mapping[int, str], wanted: Wanted) -> list[int]:
    """Return the positions of the columns that could be the time, among the `free` ones."""
    if wanted.time is not None:
        exact = [i for i, label in enumerate(labels) if label == bare(wanted.time)]
        return exact or [i for i, label in free.items() if label == normalized(wanted.time)]
    found = time_names.with_usual_name(free)
    if wanted.line_list and not found:
        named = [i for i, label in free.items() if label]
        found = named if len(named) == 1 else [i for i in named if re.search("date|time|onset", free[i])]
    return found or (time_names.with_other_name(free) if wanted.needs_time else [])


def distinct_labels(header: Sequence[Any]) -> list[str]:
    """Return a label for each column. One that is empty or repeats another gets its number."""
    found: dict[str, None] = {}
    for position, label in enumerate(map(bare, header)):
        found[label if label and label not in found else f"{label} (column {position + 1})".strip()] = None
    return list(found)


def require_columns(header: Sequence[Any], wanted: Wanted) -> dict[str, list[int]]:
    """Return what `find_columns` does. Raise an InputError if a column is missing or ambiguous.

    Only the time may have several candidates.
    """
    found = find_columns(header, wanted)
    for key, positions in found.items():
        name = {"time": wanted.time, SERIES: wanted.series or "series", COUNT: wanted.counts}.get(key) or key
        name = name.removeprefix(LABELS)
        if not positions:
            columns = ", ".join(quoted(bare(cell), 30) for cell in header[:_MAX_COLUMNS_SHOWN]) or "none"
            hint = _why_no_time(header, wanted) if key == "time" else _why_missing(key, header, wanted)
            raise InputError(
                f"there is no column named {name} in the header; its columns are {columns}{hint}"
            )
        if len(positions) > 1 and (key != "time" or wanted.time is not None):
            both = " and ".join(f"{i + 1} ({quoted(header[i])})" for i in positions[:2])
            raise InputError(f"columns {both} could both be {name}; rename or remove one")
    if COUNT in found and any(found.get(name) == found[COUNT] for name in wanted.names):
        raise InputError(f"the column {quoted(wanted.counts)} cannot both count the rows and be read")
    if "time" in found and any(found.get(key) == found["time"] for key in (*wanted.names, SERIES, COUNT)):
        raise InputError(
            f"the column {quoted(wanted.time)} cannot be the time, as it is read for something else"
        )
    return found


def _why_missing(name: str, header: Sequence[Any], wanted: Wanted) -> str:
    """Return a hint to append to the message about a missing column, or ""."""
    stem, subscripts = split_name(name)
    if name.startswith(LABELS):
        return "; it must hold each row's label, unless every label has a column of its own, as in cases[65+]"
    if subscripts and (indices := dict(wanted.stems).get(stem)):
        quoting = " (in quotes, for its comma)" if len(subscripts) > 1 else ""
        return f"; give each label a column{quoting}, or give the columns {stem} and {' and '.join(indices)}"
    if not name.isascii():
        return "; is the encoding right?"
    if name in wanted.inputs:
        return "; it is an input of the model"
    if name in wanted.names and any(_LONG_FORMAT.fullmatch(normalized(bare(cell))) for cell in header):
        return "; this looks like a long table, but there must be one column for each reading, under its name"
    return ""


def _why_no_time(header: Sequence[Any], wanted: Wanted) -> str:
    """Return a hint to append to the message about a missing column of times."""
    labels = [bare(cell) for cell in header]
    if sum(is_date(cell) or is_numeral(cell) for cell in header) >= _MIN_TIMES_ACROSS:
        return (
            "; the dates or times seem to run across the header, but they must run down one column, with a "
            "row for each; transpose the table"
        )
    likely = [label for label in labels if time_names.suggests_time(normalized(label))]
    hint = f"; name the column of times with --time {likely[0] if likely else 'COLUMN'}"
    if wanted.snapshots and wanted.time is None:
        hint += ". Snapshots need none only if the model has `start: stationary`"
    return hint
