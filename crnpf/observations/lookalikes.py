"""Notice a file that looks like something else than what it is taken for, and name the option."""

import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from ..base.errors import InputError, quoted
from ..model.counts import Formula
from ..model.expression import Number, names_in
from ..model.model import Model
from .header import SERIES, folded
from .numerals import is_missing
from .sources import Columns
from .table import Table, label_of, members

Ignored = Mapping[str, Sequence[Any]]  # the cells of the columns that are not read

_COUNT_NAMES = re.compile(
    r"(n|no\.?|num|number|count|counts|freq|frequency|frequencies|weight)(_of)?(_\w+)?|\w+_(count|freq)"
    r"|(n_?)?(cells|households|individuals|animals|people|patients|samples)"
)
_RUN_OF_A_SERIES = 3  # rows in order, on average; shuffled rows have 2
_FEWEST_BINS = 8  # whole numbers that never repeat, from which they are hardly those of individuals
_FEWEST_GAPS = 2  # for each value, on average, from which a column is kept at a slower pace than the others


def of_the_columns(model: Model, ignored: Ignored) -> Iterator[str]:
    known = {folded(name): name for name in [*model.parameters, *model.priors] if name not in model.inputs}
    for column in ignored:
        if column not in (*model.species, *model.derived) and (name := known.get(folded(column))):
            yield (
                f"the column {quoted(column)} is ignored, though the model has a parameter {name}; to take "
                f"its values from the data, add `inputs: [{name}]` to the model, or give --input {name}"
            )


def of_series(model: Model, table: Table, ignored: Ignored, groups: Sequence[np.ndarray]) -> Iterator[str]:
    """`groups` has the positions of each series' rows. Series that were run together are refused."""
    repeats = _repeats(table, groups)
    if not model.observed and any((np.diff(table.times[at]) < 0).any() for at in groups):
        yield from _of_unsorted(table, ignored, groups, repeats)
    if repeats:
        yield (
            f"{repeats:,} row(s) have the time of another, and are taken as further readings of the same "
            f"individual; {_remedies(table, ignored, groups)}"
        )
    yield from _of_resets(model, table, groups)


def of_snapshots(table: Table, ignored: Ignored) -> Iterator[str]:
    """That have no column of counts."""
    if column := _counts_among(table, ignored):
        yield (
            f"each row is taken for one individual, and the column {quoted(column)} is ignored; if it says "
            f"how many each row stands for, give --count {column}"
        )


def of_bins(model: Model, table: Table) -> Iterator[str]:
    """Of a histogram. A range holds both its ends."""
    for column, (name, reading) in enumerate(model.readings.items()):
        low, high, _ = table.ranges[:, column].T
        is_bin = np.isfinite(high - low) & (low < high)
        conditions = [repr(each) for each in np.column_stack([table.times, table.inputs])[is_bin].tolist()]
        lows, highs = (set(zip(conditions, ends[is_bin], strict=True)) for ends in (low, high))
        if not reading.is_continuous and (shared := lows & highs):
            yield (
                f"two bins of {quoted(name)} both hold {min(shared)[1]:.10g}, since a range includes its "
                "ends; write bins that do not overlap, as in 0..4 and 5..9"
            )


def of_a_first_date(model: Model, table: Table, groups: Sequence[np.ndarray]) -> Iterator[str]:
    """The model starts at a series' first date, so a total up to that date has had no time to add up."""
    firsts = table.take(np.array([at[np.argmin(table.times[at])] for at in groups]))
    for species, column in _read_totals(model):
        if model.initial[species] == Formula(Number(0.0)) and firsts.taken[:, column].any():
            note = (
                f"row {firsts.rows[np.argmax(firsts.taken[:, column])]}: the model starts at this first "
                f"date, so {quoted(list(model.readings)[column])} is set against an interval of length 0; "
                "give the date on which its counting began with --t-start"
            )
            if (firsts.values[:, column] > 0).any():
                raise InputError(note)
            yield note


def series_hint(columns: Columns) -> str:
    """For a message about times that could not be read, if their text repeats."""
    times = list(map(str, columns.cells["time"])) if "time" in columns.cells else []
    if SERIES in columns.cells or len(set(times)) == len(times):
        return ""
    sizes = {
        column: len(set(map(str, cells)))
        for column, cells in columns.ignored.items()
        if len(set(zip(times, map(str, cells), strict=True))) == len(times)
    }
    column = min(sizes, key=sizes.__getitem__, default="")
    return (
        f"; times also repeat, so if {quoted(column)} tells series apart, give --series {column}"
        if column
        else ""
    )


def _repeats(table: Table, groups: Sequence[np.ndarray]) -> int:
    """Rows with a reading that an earlier row of their series has at the same time."""
    owner = np.empty(table.times.size)
    for number, at in enumerate(groups):
        owner[at] = number
    order = np.lexsort((table.times, owner))
    most = 0
    for taken in table.taken.T:
        chosen = order[taken[order]]
        same = (np.diff(owner[chosen]) == 0) & (np.diff(table.times[chosen]) == 0)
        most = max(most, int(np.count_nonzero(same)))
    return most


def _of_unsorted(table: Table, ignored: Ignored, groups: Sequence[np.ndarray], repeats: int) -> Iterator[str]:
    back = np.concatenate([at[1:][np.diff(table.times[at]) < 0] for at in groups])
    column = _labels_among(table, ignored, groups, in_order=True)
    are_runs = table.times.size >= _RUN_OF_A_SERIES * (back.size + len(groups))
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


def _remedies(table: Table, ignored: Ignored, groups: Sequence[np.ndarray]) -> str:
    counts = _counts_among(table, ignored)
    others = {name: cells for name, cells in ignored.items() if name != counts}
    labels = _labels_among(table, others, groups, in_order=False)
    remedies = ["if each row is another individual, give --snapshots"]
    if counts:
        remedies.append(f"if the column {quoted(counts)} says how many a row stands for, --count {counts}")
    if labels:
        remedies.append(f"if the column {quoted(labels)} tells individuals apart, --series {labels}")
    elif not counts:
        remedies.append("if a column tells individuals apart, name it with --series")
    return "; ".join(remedies)


def _labels_among(table: Table, ignored: Ignored, groups: Sequence[np.ndarray], in_order: bool) -> str:
    """The column with the fewest labels that would leave no series with a time twice."""
    found = {}
    for column, cells in ignored.items():
        if any(not label_of(cell) for cell in cells):
            continue
        try:
            parts = list(members(cells, table.rows).values())
        except InputError:
            continue
        is_in_order = all((np.diff(table.times[at]) >= 0).all() for at in parts)
        is_telling = not in_order or (is_in_order and 2 * len(parts) <= table.rows.size)
        if len(parts) > len(groups) and is_telling and not _repeats(table, parts):
            found[column] = len(parts)
    return min(found, key=found.__getitem__, default="")


def _counts_among(table: Table, ignored: Ignored) -> str:
    """A column of whole numbers, with a name for counts or beside readings that look like bins."""
    whole = [
        column
        for column, cells in ignored.items()
        if all(re.fullmatch(r"\d[\d, ]*", label_of(cell)) for cell in cells if not is_missing(cell))
    ]
    if named := [column for column in whole if _COUNT_NAMES.fullmatch(folded(column))]:
        return named[-1]
    unnumbered = [column for column in whole if not _is_a_numbering(ignored[column])]
    return unnumbered[-1] if unnumbered and _are_bins(table) else ""


def _is_a_numbering(cells: Sequence[Any]) -> bool:
    numbers = [int(re.sub(r"\D", "", label_of(cell)) or 0) for cell in cells if not is_missing(cell)]
    return len(set(numbers)) == 1 or numbers == sorted(numbers) or len(set(np.diff(numbers))) <= 2


def _are_bins(table: Table) -> bool:
    ends = np.nan_to_num(np.column_stack([table.values, table.ranges[..., 0]]), neginf=-1)
    rows = np.column_stack([table.times, np.nan_to_num(table.inputs), ends])
    are_distinct = len(np.unique(rows, axis=0)) == len(rows) >= _FEWEST_BINS * np.unique(table.times).size
    return are_distinct and not (table.values % 1 > 0).any()


def _read_totals(model: Model) -> Iterator[tuple[str, int]]:
    """Each species that is reset, with each column that reads it."""
    for column, reading in enumerate(model.readings.values()):
        names = set().union(*map(names_in, reading.arguments))
        yield from ((species, column) for species in model.resets if species in names)


def _of_resets(model: Model, table: Table, groups: Sequence[np.ndarray]) -> Iterator[str]:
    is_busy = table.taken.any(axis=1) | ~np.isnan(table.inputs).all(axis=1)
    is_busy[[at[0] for at in groups]] = False
    for species, column in _read_totals(model):
        taken, name = table.taken[:, column], list(model.readings)[column]
        gaps = np.count_nonzero(~np.isin(table.times[is_busy], table.times[taken]))
        if species not in model.reset_columns and gaps >= _FEWEST_GAPS * np.count_nonzero(taken) > 0:
            yield (
                f"most rows have no value of {quoted(name)}, but {species} is reset after every row, so each "
                "value is set against the time since the row before it; for totals since its last value, "
                f"write `resets: {{{species}: {name}}}`"
            )
