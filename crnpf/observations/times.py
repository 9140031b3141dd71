"""Read the column of times, as numbers in the model's unit.

The column may hold plain numbers, dates, durations, or times of day beside a column of dates. This module
decides which, and interprets the user's `t_start` in the same terms. `dates` does the parsing, and `columns`
calls `read_times`.
"""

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


class FormatOptions(NamedTuple):
    """The arguments of `read_observations` that say how to parse a source's times and numbers."""

    time_unit: str | None
    date_format: str | None
    decimal: str | None
    t_start: Any


class Times(NamedTuple):
    """The time of each row in the model's unit, and how the times were obtained."""

    values: np.ndarray
    start: float | None  # the user's t_start on the same scale, if it was given
    from_first_date: bool = False  # they are dates, counted from the earliest of each series
    joined: bool = False  # they are times of day, added to a column of dates


def are_dated(columns: Columns, options: FormatOptions) -> bool:
    """Return whether the time column holds dates or durations, as opposed to plain numbers."""
    if "time" not in columns.cells:
        return False
    return bool(options.date_format) or holds_dates(columns.cells["time"][0], columns.time_label)


def read_times(
    columns: Columns, groups: Sequence[np.ndarray], options: FormatOptions, mark: str, line_list: bool
) -> Times:
    """Return the times of the rows, and the start if the user gave one.

    If `t_start` is a date, it becomes time 0. Otherwise the dates of each of the `groups`, which are arrays
    of positions, count from the earliest in that group. `mark` is the decimal mark. Without a time column, as
    for snapshots at steady state, every row is at the start.
    """
    rows = columns.rows
    start = options.t_start
    dated = are_dated(columns, options)
    try:
        number = None if start is None else float(start)
    except (TypeError, ValueError):
        number = None
    cells = columns.cells.get("time", np.full(rows.size, number or 0.0))
    start_is_date = start is not None and (
        number is None or (dated and _is_in_the_same_form(start, cells[0]))
    )
    if line_list and (start is None or (dated and not start_is_date and ":" not in str(cells[0])[:4])):
        raise InputError(
            f"a line list does not say when watching began; give that {'date' if dated else 'time'} with "
            "--t-start"
        )
    if dated:
        origin, start = (start, 0.0) if start_is_date else (groups, number)
        joined = _dates_plus_clock_times(columns, origin, options)
        if joined is not None:
            return Times(joined, start, joined=True)
        times, are_dates = read_dates(cells, rows, options.time_unit, options.date_format, origin)
        return Times(times, start, are_dates and not start_is_date)
    if start_is_date:
        raise InputError(f"the times are plain numbers, so the start must be one too, not {quoted(start)}")
    if options.time_unit:
        note = "the times are plain numbers, taken to be in the model's unit; the time unit is not used"
        warnings.warn(note, CrnpfWarning, stacklevel=4)
    return Times(read_numbers(cells, rows, mark, "the time"), number)


def _is_in_the_same_form(start: Any, cell: Any) -> bool:
    """Return whether a numeric `start` has the form of an all-digit date in `cell`, such as 20200101."""
    return isinstance(start, str) and len(start) == len(str(cell)) >= 5 and str(cell).isdigit()


def _dates_plus_clock_times(columns: Columns, origin: Any, options: FormatOptions) -> np.ndarray | None:
    """Add a column of times of day to the dates beside it, or return None if the columns are no such pair.

    They are not if the dates have times of their own, or if a time is longer than a day.
    """
    cells = columns.cells
    rows = columns.rows
    unit = options.time_unit
    if not (DATE in cells and holds_dates(cells[DATE][0], "date") and is_time_of_day(cells["time"][0])):
        return None
    # The user's format may cover both columns, and is then split where its hours begin.
    both = options.date_format or ""
    clock = _CLOCK_FORMAT.search(both)
    day_format = both[: clock.start()].rstrip(" T,") if clock else both
    days, _ = read_dates(cells[DATE], rows, unit, day_format or None, origin)
    clock_format = both[clock.start() :] if clock else None
    within, _ = read_dates(cells["time"], rows, unit, clock_format, [], hours_first=True)
    day = SECONDS["day"] / seconds_in(unit or "day")
    has_hours = np.abs(((days - days[0]) / day + 0.5) % 1 - 0.5).max() > 0.5 / SECONDS["day"]
    return None if has_hours or within.max() > day else days + within
