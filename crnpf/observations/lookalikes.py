"""Warn of a file that is valid as it is being read, but probably means something else.

For example, snapshots of many individuals look like repeated readings of one, and several series in a row
look like one that is out of order. Such a misreading would give a wrong answer without any error. Each
heuristic here yields messages that name the option that would correct it, and a few that are nearly certain
raise an InputError. `columns` calls them and issues the warnings.
"""

import itertools
import re
import unicodedata
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from ..base.errors import InputError, quoted
from ..model.model import Model
from .header import SERIES, comparable, normalized
from .numerals import is_missing
from .sources import Columns
from .table import ParsedRows, label_of, rows_by_series

Ignored = Mapping[str, Sequence[Any]]  # the cells of the columns that are not read

_COUNT_NAMES = re.compile(
    r"(n|no\.?|num|number|count|counts|freq|frequency|frequencies|weight)(_of)?(_\w+)?|\w+_(count|freq)"
    r"|(n_?)?(cells|households|individuals|animals|people|patients|samples)"
)
_MIN_RUN_LENGTH = 3  # the mean length of runs of increasing times that suggests series; shuffled rows have 2
_MIN_WRAPPED_ROWS = 5  # fewer shuffled rows are often a sorted list that was cut in two
_MIN_BINS = 8  # this many whole numbers with no repeat are more likely bins than individuals


def ignored_parameter_warnings(model: Model, ignored: Ignored) -> Iterator[str]:
    """Warn of each ignored column that has the name of a parameter, and so may be meant as an input."""
    names = [name for name in [*model.parameters, *model.priors] if name not in model.inputs]
    stems = {normalized(name) for name in names if "[" in name}
    known = {normalized(name): name for name in reversed(names)} | {
        comparable(name, stems): name for name in names
    }
    for column in ignored:
        name = known.get(comparable(column, stems))
        if name and column not in (*model.species, *model.derived):
            yield (
                f"the column {quoted(column)} is ignored, though the model has a parameter {name}; to take "
                f"its values from the data, add `inputs: [{name}]` to the model, or give --input {name}"
            )


def series_warnings(
    model: Model, table: ParsedRows, ignored: Ignored, groups: Sequence[np.ndarray]
) -> Iterator[str]:
    """Warn of times that repeat or go backwards.

    `groups` holds the positions of each series' rows. Rows that are clearly several series taken as one raise
    an InputError.
    """
    repeats = _count_repeats(table, groups)
    if not model.observed and any((np.diff(table.times[at]) < 0).any() for at in groups):
        yield from _unsorted_warnings(table, ignored, groups, repeats)
    if repeats:
        yield (
            f"{repeats:,} row(s) have the time of another, and are taken as further readings of the same "
            f"individual; {_remedies(table, ignored, groups)}"
        )


def snapshot_warnings(table: ParsedRows, ignored: Ignored) -> Iterator[str]:
    """Warn if snapshots are read without --count, but an ignored column looks like counts of individuals."""
    column = _likely_count_column(table, ignored)
    if column:
        yield (
            f"each row is taken for one individual, and the column {quoted(column)} is ignored; if it says "
            f"how many each row stands for, give --count {column}"
        )


def overlapping_bin_warnings(model: Model, table: ParsedRows) -> Iterator[str]:
    """Warn if two bins of a discrete reading share an end, as 0..5 and 5..10 do.

    A range includes both ends.
    """
    for column, (name, reading) in enumerate(model.readings.items()):
        low, high, _ = table.ranges[:, column].T
        is_bin = np.isfinite(high - low) & (low < high)
        conditions = [repr(each) for each in np.column_stack([table.times, table.inputs])[is_bin].tolist()]
        lows, highs = (set(zip(conditions, ends[is_bin], strict=True)) for ends in (low, high))
        shared = lows & highs
        if shared and not reading.is_continuous:
            yield (
                f"two bins of {quoted(name)} both hold {min(shared)[1]:.10g}, since a range includes its "
                "ends; write bins that do not overlap, as in 0..4 and 5..9"
            )


def similar_label_warnings(groups: Mapping[str, np.ndarray], rows: np.ndarray) -> Iterator[str]:
    """Warn of two series whose labels differ only in case, accents, spacing or invisible characters."""
    seen: dict[str, str] = {}
    for label, at in groups.items():
        letters = unicodedata.normalize("NFKD", label.casefold())
        key = "".join(each for each in letters if unicodedata.category(each) not in ("Mn", "Cf", "Zs"))
        if seen.setdefault(key, label) != label:
            yield (
                f"row {rows[at[0]]}: the labels {quoted(seen[key])} and {quoted(label)} are taken for two "
                "series; if they are one, spell them alike"
            )
            return


def late_input_warnings(model: Model, table: ParsedRows, groups: Sequence[np.ndarray]) -> Iterator[str]:
    """Warn of an input whose first value comes after a reading, as when only a planned change is given."""
    is_read = np.asarray(table.taken.any(axis=1))
    for name, values in zip(model.inputs, table.inputs.T, strict=True):
        for at in groups:
            given = at[~np.isnan(values[at])]
            first = given[np.argmin(table.times[given])]
            if (table.times[at[is_read[at]]] < table.times[first]).any():
                yield (
                    f"row {table.rows[first]}: the input {name} has its first value here, so that value, "
                    f"{values[first]:.10g}, also holds for the readings before it; if another one held then, "
                    "write it into the first row"
                )
                break


def series_hint(columns: Columns) -> str:
    """Suggest a column for --series if the times repeat, to add to a message about unreadable times."""
    parts = [columns.others[label] for label in {*columns.time_candidates, *columns.time_parts}]
    times = [str(row) for row in zip(*parts, strict=True)]
    if SERIES in columns.cells or len(set(times)) == len(times):
        return ""
    sizes = {
        column: len(set(map(str, cells)))
        for column, cells in columns.ignored(columns.time_candidates).items()
        if len(set(zip(times, map(str, cells), strict=True))) == len(times)
    }
    column = min(sizes, key=sizes.__getitem__, default="")
    return (
        f"; times also repeat, so if {quoted(column)} tells series apart, give --series {column}"
        if column
        else ""
    )


def _count_repeats(table: ParsedRows, groups: Sequence[np.ndarray]) -> int:
    """Count the readings that have the time of an earlier one in their series, in the column with most."""
    owner = np.empty(table.times.size)
    for number, at in enumerate(groups):
        owner[at] = number
    order = np.lexsort((table.times, owner))
    repeats = 0
    for taken in table.taken.T:
        chosen = order[taken[order]]
        same = (np.diff(owner[chosen]) == 0) & (np.diff(table.times[chosen]) == 0)
        repeats = max(repeats, int(np.count_nonzero(same)))
    return repeats


def _unsorted_warnings(
    table: ParsedRows, ignored: Ignored, groups: Sequence[np.ndarray], repeats: int
) -> Iterator[str]:
    """Warn, or raise an InputError, if times that go backwards look like the starts of further series."""
    back = np.concatenate([at[1:][np.diff(table.times[at]) < 0] for at in groups])
    column = _likely_label_column(table, ignored, groups, in_order=True)
    are_runs = table.times.size >= _MIN_RUN_LENGTH * (back.size + len(groups))
    place = f"row {table.rows[back[0]]}: time goes backwards"
    if repeats and (column or are_runs):
        raise InputError(
            f"{place}, and times repeat, as if several series followed each other; "
            f"{_remedies(table, ignored, groups)}; if it is all one individual, sort the rows by time"
        )
    if column:
        yield (
            f"{place}, so the rows were sorted into one series; if the column {quoted(column)} tells several "
            f"apart, give --series {column}"
        )
    elif (restart := _restart(table, groups)) is not None:
        yield (
            f"row {table.rows[restart]}: the time starts again, and the rows were sorted into one series; if "
            "another series begins there, give each a label and name their column with --series; if a "
            "clock or a calendar has wrapped round, give the whole time, in a column that --time names"
        )


def _restart(table: ParsedRows, groups: Sequence[np.ndarray]) -> int | None:
    """Return the position of a row where readings that were in order start again, or None.

    Rows may come in any order, so a fall counts only if the runs between falls are long, or an empty row
    precedes it, or the rows would be in order if the two runs were swapped. The newest row may come first.
    """
    for at, taken in itertools.product(groups, table.taken.T):
        read = at[taken[at]]
        steps = np.sign(np.diff(table.times[read]))
        direction = 1 if steps.sum() >= 0 else -1
        against = np.flatnonzero(steps == -direction)
        if not against.size:
            continue
        are_runs = read.size >= _MIN_RUN_LENGTH * (against.size + 1)
        is_single = against.size == 1
        before = read[against[0]]
        follows_an_empty_row = is_single and table.rows[before + 1] > table.rows[before] + 1
        ends_before_its_start = direction * (table.times[read[-1]] - table.times[read[0]]) < 0
        is_wrapped = is_single and ends_before_its_start and read.size >= _MIN_WRAPPED_ROWS
        if are_runs or follows_an_empty_row or is_wrapped:
            return int(read[against[0] + 1])
    return None


def _remedies(table: ParsedRows, ignored: Ignored, groups: Sequence[np.ndarray]) -> str:
    """List the options that could explain repeated times, naming the columns that seem to fit them."""
    counts = _likely_count_column(table, ignored)
    others = {name: cells for name, cells in ignored.items() if name != counts}
    labels = _likely_label_column(table, others, groups, in_order=False)
    remedies = ["if each row is another individual, give --snapshots"]
    if counts:
        remedies.append(f"if the column {quoted(counts)} says how many a row stands for, --count {counts}")
    if labels:
        remedies.append(f"if the column {quoted(labels)} tells individuals apart, --series {labels}")
    elif not counts:
        remedies.append("if a column tells individuals apart, name it with --series")
    return "; ".join(remedies)


def _likely_label_column(
    table: ParsedRows, ignored: Ignored, groups: Sequence[np.ndarray], in_order: bool
) -> str:
    """Return the ignored column with the fewest labels that leaves no series with a time twice, or "".

    With `in_order`, each of those series must also be sorted by time, and they must average two rows or more.
    """
    found = {}
    for column, cells in ignored.items():
        if any(not label_of(cell) for cell in cells):
            continue
        try:
            parts = list(rows_by_series(cells, table.rows).values())
        except InputError:
            continue
        is_in_order = all((np.diff(table.times[at]) >= 0).all() for at in parts)
        is_plausible = not in_order or (is_in_order and 2 * len(parts) <= table.rows.size)
        if len(parts) > len(groups) and is_plausible and not _count_repeats(table, parts):
            found[column] = len(parts)
    return min(found, key=found.__getitem__, default="")


def _likely_count_column(table: ParsedRows, ignored: Ignored) -> str:
    """Return an ignored column that probably counts individuals, or "".

    It must hold whole numbers, and either have a name such as `count` or stand beside readings that look like
    the bins of a histogram.
    """
    whole = [
        column
        for column, cells in ignored.items()
        if all(re.fullmatch(r"\d[\d, ]*", label_of(cell)) for cell in cells if not is_missing(cell))
    ]
    named = [column for column in whole if _COUNT_NAMES.fullmatch(normalized(column))]
    if named:
        return named[-1]
    unnumbered = [column for column in whole if not _is_a_numbering(ignored[column])]
    return unnumbered[-1] if unnumbered and _look_like_bins(table) else ""


def _is_a_numbering(cells: Sequence[Any]) -> bool:
    """Return whether whole numbers look like identifiers: constant, sorted, or in at most two step sizes."""
    numbers = [int(re.sub(r"\D", "", label_of(cell)) or 0) for cell in cells if not is_missing(cell)]
    return len(set(numbers)) == 1 or numbers == sorted(numbers) or len(set(np.diff(numbers))) <= 2


def _look_like_bins(table: ParsedRows) -> bool:
    """Return whether the readings are whole numbers or ranges, with many at each time and no row repeated."""
    ends = np.nan_to_num(np.column_stack([table.values, table.ranges[..., 0]]), neginf=-1)
    rows = np.column_stack([table.times, np.nan_to_num(table.inputs), ends])
    are_distinct = len(np.unique(rows, axis=0)) == len(rows) >= _MIN_BINS * np.unique(table.times).size
    return are_distinct and not (table.values % 1 > 0).any()
