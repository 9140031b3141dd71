"""The column of times, in the model's unit: numbers, dates, durations, or dates beside times of day."""

import re
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..base.errors import CrnpfWarning, InputError, quoted
from .dates import SECONDS, holds_dates, is_time_of_day, read_dates, seconds_in
from .header import DATE
from .numerals import read_numbers
from .sources import Columns

_CLOCK_FORMAT = re.compile(r"%[HI]")


class Settled(NamedTuple):
    """What the user has said about a file."""

    time_unit: str | None
    date_format: str | None
    decimal: str | None
    t_start: Any


class Times(NamedTuple):
    values: np.ndarray
    start: float | None  # if it was given
    from_first_date: bool = False  # they count from each series' first row
    joined: bool = False  # with a column of dates


def are_dated(columns: Columns, settled: Settled) -> bool:
    if "time" not in columns.cells:
        return False
    return bool(settled.date_format) or holds_dates(columns.cells["time"][0], columns.time_label)


def read_times(
    columns: Columns, groups: Sequence[np.ndarray], settled: Settled, mark: str, line_list: bool
) -> Times:
    """Unless the start is a date, the dates of each of the `groups` of rows count from its earliest."""
    rows, start, dated = columns.rows, settled.t_start, are_dated(columns, settled)
    try:
        number = None if start is None else float(start)
    except (TypeError, ValueError):
        number = None
    cells = columns.cells.get("time", np.full(rows.size, number or 0.0))
    is_date = start is not None and (number is None or (dated and _is_in_the_same_form(start, cells[0])))
    if line_list and (start is None or (dated and not is_date and ":" not in str(cells[0])[:4])):
        raise InputError(
            f"a line list does not say when watching began; give that {'date' if dated else 'time'} with "
            "--t-start"
        )
    if dated:
        origin, start = (start, 0.0) if is_date else (groups, number)
        if (joined := _joined(columns, origin, settled)) is not None:
            return Times(joined, start, joined=True)
        times, are_dates = read_dates(cells, rows, settled.time_unit, settled.date_format, origin)
        return Times(times, start, are_dates and not is_date)
    if is_date:
        raise InputError(f"the times are plain numbers, so the start must be one too, not {quoted(start)}")
    if settled.time_unit:
        note = "the times are plain numbers, taken to be in the model's unit; the time unit is not used"
        warnings.warn(note, CrnpfWarning, stacklevel=4)
    return Times(read_numbers(cells, rows, mark, "the time"), number)


def _is_in_the_same_form(start: Any, cell: Any) -> bool:
    """As in 20200101."""
    return isinstance(start, str) and len(start) == len(str(cell)) >= 5 and str(cell).isdigit()


def _joined(columns: Columns, origin: Any, settled: Settled) -> np.ndarray | None:
    """Times of day, added to the dates beside them. None if the columns are not such a pair."""
    cells, rows, unit = columns.cells, columns.rows, settled.time_unit
    if not (DATE in cells and holds_dates(cells[DATE][0], "date") and is_time_of_day(cells["time"][0])):
        return None
    both = settled.date_format or ""
    clock = _CLOCK_FORMAT.search(both)
    day_format = both[: clock.start()].rstrip(" T,") if clock else both
    days, _ = read_dates(cells[DATE], rows, unit, day_format or None, origin)
    clock_format = both[clock.start() :] if clock else None
    within, _ = read_dates(cells["time"], rows, unit, clock_format, [], hours_first=True)
    day = SECONDS["day"] / seconds_in(unit or "day")
    has_hours = np.abs(((days - days[0]) / day + 0.5) % 1 - 0.5).max() > 0.5 / SECONDS["day"]
    return None if has_hours or within.max() > day else days + within
