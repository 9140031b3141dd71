"""Rows of numbers to series."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..base.errors import InputError, quoted
from ..model.model import Model
from .series import Inputs, Observations, Readings

_SUMMARY = re.compile(r"(grand )?(totals?|sum|mean|average|median):?", re.IGNORECASE)


class Table(NamedTuple):
    """Each part has the rows along its first axis. An empty cell is NaN."""

    rows: np.ndarray  # their numbers in the user's file
    times: np.ndarray
    counts: np.ndarray  # of the observed species
    values: np.ndarray  # of the readings
    ranges: np.ndarray  # (row, reading, part of a Range)
    inputs: np.ndarray

    def take(self, chosen: np.ndarray | slice) -> "Table":
        return Table(*(part[chosen] for part in self))

    @property
    def taken(self) -> np.ndarray:
        """(row, reading)"""
        return ~(np.isnan(self.values) & np.isnan(self.ranges[..., 0]))


def plain_table(model: Model, times: np.ndarray, counts: np.ndarray, values: np.ndarray, rows: Any) -> Table:
    """With no ranges, and the inputs at their stated values."""
    inputs = np.tile([model.parameters[name] for name in model.inputs], (times.size, 1))
    return Table(rows, times, counts, values, np.full((*values.shape, 3), np.nan), inputs)


def members(labels: Sequence[Any] | None, rows: np.ndarray) -> dict[str, np.ndarray]:
    """The positions of each series' rows, in the order in which the series first appear."""
    if labels is None:
        return {"": np.arange(rows.size)}
    found: dict[str, list[int]] = {}
    for position, cell in enumerate(labels):
        if not (label := label_of(cell)):
            raise InputError(f"row {rows[position]}: the label of its series is missing")
        found.setdefault(label, []).append(position)
    if len(found) > 1 and len(found[label]) == 1 and is_summary(label):
        raise InputError(
            f"row {rows[-1]}: {quoted(label)} looks like a summary of the rows above, not a series; "
            "delete the row, or give it another label"
        )
    return {label: np.array(positions) for label, positions in found.items()}


def label_of(cell: Any) -> str:
    whole = isinstance(cell, float) and cell.is_integer()  # spreadsheets keep 7 as 7.0
    return "" if pd.isna(cell) else str(int(cell) if whole else cell).strip()


def is_summary(label: str) -> bool:
    return bool(_SUMMARY.fullmatch(label))


def series_of(model: Model, table: Table, label: str = "") -> Observations:
    """One individual, followed through time. Only observed species need their rows in order."""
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
    table = table._replace(inputs=_filled(model, table))
    keep = np.concatenate([[True], (counts[1:] != counts[:-1]).any(axis=1)])
    # The last gap may be short, and times may be rounded.
    regular = gaps.size >= 4 and gaps[0] > 0 and bool(np.ptp(gaps[:-1]) <= 0.04 * gaps[0])
    no_jump = ~keep | (np.arange(keep.size) == 0)
    read = (no_jump & bool(model.readings or model.resets)) | table.taken.any(axis=1)
    changes = np.concatenate([[True], (table.inputs[1:] != table.inputs[:-1]).any(axis=1)])
    starts = times[keep] if model.observed else np.array([_start(model, times[0], times[0])])
    return Observations(
        species=model.observed,
        times=starts,
        counts=counts[keep],
        rows=rows[keep],
        end=float(times[-1]),
        regular=bool(regular and keep.sum() > 1),
        readings=_readings(model, table.take(read), no_jump[read]),
        label=label,
        inputs=Inputs(model.inputs, times[changes], table.inputs[changes]),
    )


def _readings(model: Model, table: Table, resets: np.ndarray) -> Readings:
    names = tuple(model.readings)
    return Readings(names, table.times, table.values, table.rows, resets, table.ranges, table.inputs)


def _start(model: Model, first: float, own: float) -> float:
    """For data that begin at `first`, and a series that does at `own`. NaN if the user must say."""
    if model.stationary and not (model.timed or model.resets):  # then any time will do
        return own
    return 0.0 if first == 0 else np.nan


def _filled(model: Model, table: Table) -> np.ndarray:
    """An empty cell keeps the last value, and the first value also holds before its row."""
    given = ~np.isnan(table.inputs)
    if given.all():
        return table.inputs
    if not (has_any := given.any(axis=0)).all():
        name = model.inputs[np.argmin(has_any)]
        raise InputError(f"row {table.rows[0]}: the input {name} has no value here, nor in any later row")
    latest = np.where(given, np.arange(len(given))[:, None], np.argmax(given, axis=0))
    return np.take_along_axis(table.inputs, np.maximum.accumulate(latest, axis=0), axis=0)


def snapshots_of(
    model: Model, table: Table, copies: np.ndarray, first: float, group: str
) -> list[Observations]:
    """A series for each distinct row. Those that can share their way from the start are next to each other.

    `first` is the earliest time in the file.
    """
    table = table._replace(inputs=_filled(model, table))
    seen = (copies > 0) & table.taken.any(axis=1)
    table, copies = table.take(seen), copies[seen]
    starting = table.inputs[:, np.isin(model.inputs, model.starting_inputs)]
    ranges = table.ranges.reshape(len(copies), 3 * len(model.readings))
    keys = np.column_stack([starting, table.times, table.inputs, table.values, ranges])
    # Each kind of number that does not compare gets a finite stand-in, and a flag.
    keys = np.column_stack([np.nan_to_num(keys), np.isnan(keys)]) + 0.0
    _, firsts, which = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    totals = np.bincount(which.ravel(), copies, firsts.size)
    return [
        _snapshot(model, table.take(slice(at, at + 1)), int(total), first, group)
        for at, total in zip(firsts.tolist(), totals, strict=True)
    ]


def _snapshot(model: Model, row: Table, copies: int, first: float, group: str) -> Observations:
    time, name = float(row.times[0]), f"row {row.rows[0]}"
    # The clock of a model that settles runs from 0, unless the data begin before.
    start = min(first, 0.0) if model.stationary and model.timed else _start(model, first, time)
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


def from_source(series: Observations, source: str) -> Observations:
    """With the name of its source in its labels."""
    label, group = (f"{source}: {each}" if each else source for each in (series.label, series.group))
    return replace(series, label=label, group=group if series.is_snapshot else "")
