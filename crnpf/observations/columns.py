"""Convert the raw columns of one source into series of observations.

`interpret` finds the decimal mark, parses the times and the numbers, and splits the rows by series. It
handles three layouts: time series, snapshots (cross-sectional data), and a line list with one row for each
case. It also gives the warnings of `lookalikes` and `totals`. `read_observations` calls it for each source.
"""

import warnings
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..base import limits
from ..base.arguments import one_of
from ..base.errors import CrnpfWarning, InputError, quoted
from ..model.counts import Formula
from ..model.expression import evaluate, names_in
from ..model.model import Model
from . import lookalikes, totals
from .header import COUNT, SERIES, Wanted
from .long_form import LongForm
from .numerals import decimal_mark, is_missing, is_numeral, read_numbers, read_optional_numbers
from .ranges import read_readings, with_ends_apart
from .series import Observations, check_readings
from .sources import Columns
from .table import ParsedRows, is_summary, label_of, plain_table, rows_by_series, series_of, snapshots_of
from .times.dates import is_date
from .times.read import Times, read_times
from .times.source import FormatOptions, Layout, TimeSource


def interpret(columns: Columns, model: Model, wanted: Wanted, options: FormatOptions) -> list[Observations]:
    """Return the series in `columns`. Raise an InputError, with the row's number, for a bad cell."""
    if not columns.rows.size:
        raise InputError("there are no rows below the header")
    groups = rows_by_series(columns.cells.get(SERIES), columns.rows)
    mark = _decimal_mark(columns, options)
    # The dates of each series count from its own first date, but all snapshots share one origin.
    timed_together = [np.arange(columns.rows.size)] if wanted.snapshots else list(groups.values())
    layout = Layout.LINE_LIST if wanted.line_list else Layout.SNAPSHOTS if wanted.snapshots else Layout.SERIES
    long = _long_form(columns, model, wanted)
    in_order = long.by_label(timed_together) if long else timed_together
    source = TimeSource(columns, timed_together, in_order, options, mark, layout)
    try:
        times = read_times(source)
    except InputError as error:
        raise InputError(f"{error}{'' if wanted.snapshots else lookalikes.series_hint(columns)}") from None
    ignored = columns.ignored(source.used)
    _warn(source.notes)
    _warn(lookalikes.similar_label_warnings(groups, columns.rows))
    if wanted.line_list:
        found = [_read_line_list(model, times, columns.rows, at, label) for label, at in groups.items()]
    else:
        readings, inputs = (long.readings, long.inputs) if long else (list(model.readings), model.inputs)
        table = _read_table(columns, model.observed, readings, inputs, times.values, mark)
        if wanted.snapshots:
            found = _read_snapshots(columns, ignored, model, table, groups, mark)
        else:
            as_written = table
            if long:
                table, timed_together = long.joined(table, timed_together)
            found = [
                series_of(model, table.take(at), label)
                for label, at in zip(groups, timed_together, strict=True)
            ]
            _warn(lookalikes.series_warnings(model, as_written, ignored, in_order))
            _warn(lookalikes.late_input_warnings(model, table, timed_together))
            _warn(totals.reset_warnings(model, table, timed_together, times.start))
            _warn(totals.running_total_warnings(model, table, timed_together))
        _warn(totals.interval_warnings(model, table, timed_together, times))
    _warn(lookalikes.ignored_parameter_warnings(model, ignored))
    time_columns = tuple(label for label in columns.others if label in source.used)
    found = [replace(each, ignored=tuple(ignored), time_columns=time_columns) for each in found]
    return found if times.start is None else [each.starting_at(times.start) for each in found]


def _long_form(columns: Columns, model: Model, wanted: Wanted) -> LongForm | None:
    if not columns.long_stems:
        return None
    if wanted.snapshots or model.observed:
        what = "snapshots" if wanted.snapshots else "observed species"
        raise InputError(
            f"with {what}, rows cannot be joined by their time, so each label of "
            f"{quoted(columns.long_stems[0])} needs a column of its own"
        )
    return LongForm(columns, model)


def _warn(notes: Iterable[str]) -> None:
    for note in list(notes):
        warnings.warn(note, CrnpfWarning, stacklevel=4)


def _decimal_mark(columns: Columns, options: FormatOptions) -> str:
    """Return the decimal mark that the user gave, or else the one that the numeric columns show."""
    if options.decimal:
        return one_of("decimal mark", options.decimal, (".", ","))
    numeric = [cells for name, cells in columns.cells.items() if name != SERIES]
    for label in () if options.date_format else columns.time_candidates:
        cells = columns.others[label]
        if is_numeral(cells[0]) and not is_date(cells[0], label):
            numeric.insert(0, cells)
    return decimal_mark((with_ends_apart(cells, columns.rows) for cells in numeric), columns.delimiter)


def _read_table(
    columns: Columns,
    observed: Sequence[str],
    readings: Sequence[str],
    input_names: Sequence[str],
    times: np.ndarray,
    mark: str,
) -> ParsedRows:
    """Parse the columns with these names: of observed species, readings and inputs."""
    cells, rows = columns.cells, columns.rows
    counts = np.empty((rows.size, len(observed)), np.int64)
    for column, name in enumerate(observed):
        counts[:, column] = _read_counts(cells[name], rows, mark, f"the count of {name}")
    values = np.empty((rows.size, len(readings)))
    ranges = np.empty((*values.shape, 3))
    for column, name in enumerate(readings):
        values[:, column], ranges[:, column] = read_readings(
            cells[name], rows, mark, f"column {quoted(name)}"
        )
    inputs = np.empty((rows.size, len(input_names)))
    for column, name in enumerate(input_names):
        inputs[:, column] = read_optional_numbers(cells[name], rows, mark, f"the input {name}")
    return ParsedRows(rows, times, counts, values, ranges, inputs)


def _read_counts(cells: Sequence[Any], rows: np.ndarray, mark: str, what: str) -> np.ndarray:
    values = read_numbers(cells, rows, mark, what)
    valid = (values >= 0) & (values <= limits.COUNT) & (values % 1 == 0)
    if not valid.all():
        at = int(np.argmin(valid))
        raise InputError(
            f"row {rows[at]}: {what} is {values[at]:.15g}, not a whole number from 0 to {limits.COUNT:,}"
        )
    return values


def _check_thousands(cells: Sequence[Any], rows: np.ndarray, mark: str) -> None:
    """Refuse a count such as 2.000 among plain ones, since it more likely means 2000 than 2."""
    marked = [
        at for at, cell in enumerate(cells) if isinstance(cell, str) and cell.strip().endswith(f"{mark}000")
    ]
    if 0 < len(marked) < len(cells):
        raise InputError(
            f"row {rows[marked[0]]}: in the count {quoted(cells[marked[0]])} the mark could separate "
            "decimals or thousands; write it without one"
        )


def _read_snapshots(
    columns: Columns,
    ignored: lookalikes.Ignored,
    model: Model,
    table: ParsedRows,
    groups: dict[str, np.ndarray],
    mark: str,
) -> list[Observations]:
    """Return a series for each distinct row of snapshots, with its number of individuals."""
    for cells in ignored.values():
        label = "" if is_missing(cells[-1]) else label_of(cells[-1])
        if is_summary(label):
            raise InputError(
                f"row {table.rows[-1]}: {quoted(label)} looks like a summary of the rows above; delete it"
            )
    if COUNT in columns.cells:
        _check_thousands(columns.cells[COUNT], table.rows, mark)
        copies = _read_counts(columns.cells[COUNT], table.rows, mark, "the number of individuals")
        _warn(lookalikes.overlapping_bin_warnings(model, table))
        unread = (copies > 0) & ~table.taken.any(axis=1)
        if unread.any():
            _warn([f"row {table.rows[np.argmax(unread)]} has a count but no reading, so it says nothing"])
    else:
        copies = np.ones(table.rows.size)
        _warn(lookalikes.snapshot_warnings(table, ignored))
    counted = table.take(copies > 0)
    check_readings(model, counted.rows, counted.values, counted.ranges)
    found = [
        each
        for label, at in groups.items()
        for each in snapshots_of(model, table.take(at), copies[at], table.times.min(), label)
    ]
    if not found:
        raise InputError("no row has both a reading and a count above 0")
    return found


def _read_line_list(model: Model, times: Times, rows: np.ndarray, at: np.ndarray, label: str) -> Observations:
    """Return the observed path of a line list, in which each row is one jump of the observed species.

    `at` holds the positions of this series' rows. The path starts from the model's initial count.
    """
    if len(model.observed) != 1 or model.readings or model.inputs:
        raise InputError(
            "a line list needs a model with exactly one observed species, and no readings or inputs"
        )
    assert times.start is not None
    (name,) = model.observed
    order = at[np.argsort(times.values[at], kind="stable")]
    if times.values[order[0]] < times.start:
        raise InputError(f"row {rows[order[0]]}: this case comes before the start; give an earlier --t-start")
    steps = set(model.stoichiometry([name]).ravel().tolist()) - {0}
    initial = model.initial[name]
    if len(steps) != 1:
        raise InputError(
            f"a line list counts one kind of jump, but the reactions change {name} by {sorted(steps)}"
        )
    if (
        not isinstance(initial, Formula)
        or not names_in(initial.expression) <= model.parameters.keys() - model.priors.keys()
    ):
        raise InputError(
            f"a line list needs a plain initial count of {name}; give one with --set {name}=COUNT"
        )
    first = round(float(evaluate(initial.expression, model.parameters)))
    counts = first + steps.pop() * np.arange(order.size + 1)
    jump_times = np.append(times.start, times.values[order])
    no_readings = np.zeros((counts.size, 0))
    found = series_of(
        model, plain_table(model, jump_times, counts[:, None], no_readings, rows[[order[0], *order]])
    )
    return Observations(found.species, found.times, found.counts, found.rows, found.end, label=label)
