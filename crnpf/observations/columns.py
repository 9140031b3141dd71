"""Columns of raw cells to series."""

import re
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..base import limits
from ..base.arguments import one_of
from ..base.errors import CrnpfWarning, InputError, quoted
from ..model.counts import Formula
from ..model.expression import evaluate, names_in
from ..model.model import Model
from .dates import holds_dates, read_dates
from .header import SERIES
from .numerals import decimal_mark, read_numbers, read_optional_numbers
from .series import Observations, series_of
from .sources import Columns

_SUMMARY = re.compile(r"(grand )?(totals?|sum|mean|average|median):?", re.IGNORECASE)


class Settled(NamedTuple):
    """What the user has said about a file."""

    time_unit: str | None
    date_format: str | None
    decimal: str | None
    t_start: Any


def interpret(columns: Columns, model: Model, settled: Settled, line_list: bool) -> list[Observations]:
    cells, rows = columns.cells, columns.rows
    if not rows.size:
        raise InputError("there are no rows below the header")
    members = _members(cells.get(SERIES), rows)
    dated = bool(settled.date_format) or holds_dates(cells["time"][0], columns.time_label)
    numeric = [column for name, column in cells.items() if name != SERIES and not (name == "time" and dated)]
    mark = (
        one_of("decimal mark", settled.decimal, (".", ","))
        if settled.decimal
        else decimal_mark(numeric, rows, columns.delimiter)
    )
    times, start = _times(columns, members, settled, dated, mark, line_list)
    if line_list:
        return [_cases(model, times[at], rows[at], start, label) for label, at in members.items()]
    counts = np.empty((rows.size, len(model.observed)), np.int64)
    for column, name in enumerate(model.observed):
        counts[:, column] = _counts(cells[name], rows, mark, name)
    values = np.empty((rows.size, len(model.readings)))
    for column, name in enumerate(model.readings):
        values[:, column] = read_optional_numbers(cells[name], rows, mark, f"column {quoted(name)}")
    found = [
        series_of(model, times[at], counts[at], values[at], rows[at], label) for label, at in members.items()
    ]
    return found if start is None else [each.starting_at(start) for each in found]


def _members(labels: Sequence[Any] | None, rows: np.ndarray) -> dict[str, np.ndarray]:
    """The positions of each series' rows, in the order in which the series first appear."""
    if labels is None:
        return {"": np.arange(rows.size)}
    members: dict[str, list[int]] = {}
    for position, cell in enumerate(labels):
        whole = isinstance(cell, float) and cell.is_integer()  # spreadsheets keep 7 as 7.0
        label = "" if pd.isna(cell) else str(int(cell) if whole else cell).strip()
        if not label:
            raise InputError(f"row {rows[position]}: the label of its series is missing")
        members.setdefault(label, []).append(position)
    if len(members) > 1 and len(members[label]) == 1 and _SUMMARY.fullmatch(label):
        raise InputError(
            f"row {rows[-1]}: {quoted(label)} looks like a summary of the rows above, not a series; "
            "delete the row, or give it another label"
        )
    return {label: np.array(positions) for label, positions in members.items()}


def _times(
    columns: Columns,
    members: dict[str, np.ndarray],
    settled: Settled,
    dated: bool,
    mark: str,
    line_list: bool,
) -> tuple[np.ndarray, float | None]:
    """The times in the model's unit, and the start if it was given."""
    cells, rows, start = columns.cells["time"], columns.rows, settled.t_start
    try:
        number = None if start is None else float(start)
    except (TypeError, ValueError):
        number = None
    # A start written in the column's own form, such as 20200101, is a date too.
    is_date = start is not None and (
        number is None
        or (
            dated
            and isinstance(start, str)
            and len(start) == len(str(cells[0])) >= 5
            and str(cells[0]).isdigit()
        )
    )
    if line_list and (start is None or (dated and not is_date and ":" not in str(cells[0])[:4])):
        raise InputError(
            f"a line list does not say when watching began; give that {'date' if dated else 'time'} with "
            "--t-start"
        )
    if dated:
        firsts = np.empty(rows.size, np.int64)
        for at in members.values():
            firsts[at] = at[0]
        times = read_dates(cells, rows, settled.time_unit, settled.date_format, start if is_date else firsts)
        return times, 0.0 if is_date else number
    if is_date:
        raise InputError(f"the times are plain numbers, so the start must be one too, not {quoted(start)}")
    if settled.time_unit:
        note = "the times are plain numbers, taken to be in the model's unit; the time unit is not used"
        warnings.warn(note, CrnpfWarning, stacklevel=4)
    return read_numbers(cells, rows, mark, "the time"), number


def _counts(cells: Sequence[Any], rows: np.ndarray, mark: str, name: str) -> np.ndarray:
    values = read_numbers(cells, rows, mark, f"the count of {name}")
    if not (valid := (values >= 0) & (values <= limits.COUNT) & (values % 1 == 0)).all():
        at = int(np.argmin(valid))
        raise InputError(
            f"row {rows[at]}: the count of {name} is {values[at]:.15g}, "
            f"not a whole number from 0 to {limits.COUNT:,}"
        )
    return values


def _cases(model: Model, times: np.ndarray, rows: np.ndarray, start: Any, label: str) -> Observations:
    """A line list: each row is one jump of the observed species."""
    if len(model.observed) != 1 or model.readings:
        raise InputError("a line list needs a model with exactly one observed species, and no readings")
    (name,), order = model.observed, np.argsort(times, kind="stable")
    if times[order[0]] < start:
        raise InputError(f"row {rows[order[0]]}: this case comes before the start; give an earlier --t-start")
    steps, law = set(model.stoichiometry([name]).ravel().tolist()) - {0}, model.initial[name]
    if len(steps) != 1:
        raise InputError(
            f"a line list counts one kind of jump, but the reactions change {name} by {sorted(steps)}"
        )
    if (
        not isinstance(law, Formula)
        or not names_in(law.expression) <= model.parameters.keys() - model.priors.keys()
    ):
        raise InputError(
            f"a line list needs a plain initial count of {name}; give one with --set {name}=COUNT"
        )
    counts = round(float(evaluate(law.expression, model.parameters))) + steps.pop() * np.arange(
        times.size + 1
    )
    found = series_of(
        model,
        np.append(start, times[order]),
        counts[:, None],
        np.zeros((counts.size, 0)),
        rows[[order[0], *order]],
        label,
    )
    return Observations(found.species, found.times, found.counts, found.rows, found.end, label=label)
