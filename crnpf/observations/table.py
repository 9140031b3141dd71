"""Build series of `Observations` from a table of parsed numbers.

`series_of` makes one series from the rows of an individual that was followed through time. `snapshots_of`
makes a series of each distinct row of cross-sectional data. `columns` calls them for a user's data, and the
simulation studies of the command line call `series_of` for simulated paths.
"""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..base.errors import InputError, quoted
from ..model.censoring import Range
from ..model.model import Model
from .series import Inputs, Observations, Readings

_SUMMARY = re.compile(r"(grand )?(totals?|sum|mean|average|median):?", re.IGNORECASE)
_MIN_REGULAR_GAPS = 4  # fewer gaps between rows could be equal by coincidence
_REGULAR_TOLERANCE = 0.04  # the relative spread of gaps that still count as equal, since times are rounded


class ParsedRows(NamedTuple):
    """Parsed rows of data. Each field has the rows along its first axis, and an empty cell is NaN."""

    rows: np.ndarray  # their numbers in the user's file
    times: np.ndarray
    counts: np.ndarray  # (row, observed species)
    values: np.ndarray  # (row, reading)
    ranges: np.ndarray  # (row, reading, field of a Range)
    inputs: np.ndarray  # (row, input)

    def take(self, chosen: np.ndarray | slice) -> "ParsedRows":
        """Return a table of the chosen rows."""
        return ParsedRows(*(part[chosen] for part in self))

    @property
    def taken(self) -> np.ndarray:
        """Whether each reading holds a value or a range, with shape (row, reading)."""
        return ~(np.isnan(self.values) & np.isnan(self.ranges[..., 0]))


def plain_table(
    model: Model, times: np.ndarray, counts: np.ndarray, values: np.ndarray, rows: Any
) -> ParsedRows:
    """Return a `ParsedRows` that has no ranges, and the inputs at the values that the model states."""
    inputs = np.tile([model.parameters[name] for name in model.inputs], (times.size, 1))
    return ParsedRows(
        rows, times, counts, values, np.full((*values.shape, len(Range._fields)), np.nan), inputs
    )


def rows_by_series(labels: Sequence[Any] | None, rows: np.ndarray) -> dict[str, np.ndarray]:
    """Return the positions of each series' rows by its label, in the order in which the series first appear.

    `labels` is the column of labels, or None for a single series. `rows` are the row numbers, for messages.
    """
    if labels is None:
        return {"": np.arange(rows.size)}
    found: dict[str, list[int]] = {}
    spellings: dict[str, str] = {}  # an accented letter may be stored as one character or as two
    for position, cell in enumerate(labels):
        label = label_of(cell)
        if not label:
            raise InputError(f"row {rows[position]}: the label of its series is missing")
        label = spellings.setdefault(unicodedata.normalize("NFC", label), label)
        found.setdefault(label, []).append(position)
    if len(found) > 1 and len(found[label]) == 1 and is_summary(label):
        raise InputError(
            f"row {rows[-1]}: {quoted(label)} looks like a summary of the rows above, not a series; "
            "delete the row, or give it another label"
        )
    return {label: np.array(positions) for label, positions in found.items()}


def label_of(cell: Any) -> str:
    """Return a cell as the text of a label, or "" if it is empty."""
    whole = isinstance(cell, float) and cell.is_integer()  # spreadsheets keep 7 as 7.0
    return "" if pd.isna(cell) else str(int(cell) if whole else cell).strip()


def is_summary(label: str) -> bool:
    """Return whether a label, such as "Total", suggests a row that summarizes the others."""
    return bool(_SUMMARY.fullmatch(label))


def series_of(model: Model, table: ParsedRows, label: str = "") -> Observations:
    """Return the series of one individual that was followed through time.

    The rows must be in order of time if the model has observed species, and are otherwise sorted here. A row
    that changes the observed counts is a jump. Any row may hold readings as well.
    """
    if not model.observed:
        table = table.take(np.argsort(table.times, kind="stable"))
    rows, times, counts = table.rows, table.times, table.counts
    gaps = np.diff(times)
    if (gaps < 0).any():
        at = int(np.argmax(gaps < 0)) + 1
        restarts = times[at] <= times[0] and not label
        hint = "; if a column tells several series apart, name it with --series" if restarts else ""
        raise InputError(
            f"row {rows[at]}: time goes backwards, from {times[at - 1]:.10g} to {times[at]:.10g}{hint}"
        )
    table = table._replace(inputs=_forward_filled_inputs(model, table))
    on_path = np.concatenate([[True], (counts[1:] != counts[:-1]).any(axis=1)])
    # The last gap is left out, since it may be short.
    regular = (
        gaps.size >= _MIN_REGULAR_GAPS
        and gaps[0] > 0
        and bool(np.ptp(gaps[:-1]) <= _REGULAR_TOLERANCE * gaps[0])
    )
    no_jump = ~on_path | (np.arange(on_path.size) == 0)
    # A row that is no jump counts as a row of readings even if it is empty, because it resets accumulators.
    read = (no_jump & bool(model.readings or model.resets)) | table.taken.any(axis=1)
    changes = np.concatenate([[True], (table.inputs[1:] != table.inputs[:-1]).any(axis=1)])
    starts = times[on_path] if model.observed else np.array([_default_start(model, times[0], times[0])])
    return Observations(
        species=model.observed,
        times=starts,
        counts=counts[on_path],
        rows=rows[on_path],
        end=float(times[-1]),
        regular=bool(regular and on_path.sum() > 1),
        readings=_readings(model, table.take(read), no_jump[read]),
        label=label,
        inputs=Inputs(model.inputs, times[changes], table.inputs[changes]),
    )


def _readings(model: Model, table: ParsedRows, resets: np.ndarray) -> Readings:
    names = tuple(model.readings)
    return Readings(names, table.times, table.values, table.rows, resets, table.ranges, table.inputs)


def _default_start(model: Model, first: float, series_first: float) -> float:
    """Return the start of a series of readings, or NaN if the user must give it.

    `first` is the earliest time in the data, and `series_first` the earliest in this series.
    """
    if model.stationary and not (model.timed or model.resets):  # then any time will do
        return series_first
    return 0.0 if first == 0 else np.nan


def _forward_filled_inputs(model: Model, table: ParsedRows) -> np.ndarray:
    """Fill each empty input with the last value above it, or with the first value if there is none above."""
    given = ~np.isnan(table.inputs)
    if given.all():
        return table.inputs
    has_any = given.any(axis=0)
    if not has_any.all():
        name = model.inputs[np.argmin(has_any)]
        raise InputError(f"row {table.rows[0]}: the input {name} has no value here, nor in any later row")
    latest = np.where(given, np.arange(len(given))[:, None], np.argmax(given, axis=0))
    return np.take_along_axis(table.inputs, np.maximum.accumulate(latest, axis=0), axis=0)


def snapshots_of(
    model: Model, table: ParsedRows, copies: np.ndarray, first: float, group: str
) -> list[Observations]:
    """Return a series for each distinct row of snapshots, with the `copies` of equal rows added up.

    The series are sorted by initial inputs and then by time, so those that an engine can propagate together
    are adjacent. `first` is the earliest time in the file, and `group` is the rows' label in it.
    """
    table = table._replace(inputs=_forward_filled_inputs(model, table))
    informative = (copies > 0) & table.taken.any(axis=1)
    table, copies = table.take(informative), copies[informative]
    starting = table.inputs[:, np.isin(model.inputs, model.starting_inputs)]
    ranges = table.ranges.reshape(len(copies), len(Range._fields) * len(model.readings))
    keys = np.column_stack([starting, table.times, table.inputs, table.values, ranges])
    # NaN is not equal to itself, so replace it by a number and a flag. Adding 0.0 turns -0.0 into 0.0.
    keys = np.column_stack([np.nan_to_num(keys), np.isnan(keys)]) + 0.0
    _, firsts, which = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    totals = np.bincount(which.ravel(), copies, firsts.size)
    return [
        _snapshot(model, table.take(slice(at, at + 1)), int(total), first, group)
        for at, total in zip(firsts.tolist(), totals, strict=True)
    ]


def _snapshot(model: Model, row: ParsedRows, copies: int, first: float, group: str) -> Observations:
    time = float(row.times[0])
    name = f"row {row.rows[0]}"
    # A model with a stationary start and time-dependent dynamics starts at 0, or earlier if the data do.
    start = min(first, 0.0) if model.stationary and model.timed else _default_start(model, first, time)
    return Observations(
        species=(),
        times=np.array([start]),
        counts=row.counts,
        rows=row.rows,
        end=time,
        readings=_readings(model, row, np.ones(1, bool)),
        label=f"{group}, {name}" if group else name,
        inputs=Inputs(model.inputs, row.times, row.inputs),
        is_snapshot=True,
        copies=copies,
        group=group,
    )


def with_source_label(series: Observations, source: str) -> Observations:
    """Return the series with the name of its source before its labels, for data from several sources."""
    label, group = (f"{source}: {each}" if each else source for each in (series.label, series.group))
    return replace(series, label=label, group=group if series.is_snapshot else "")
