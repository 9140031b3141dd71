"""Pick the column of times, read it in whichever form it has, and convert it to the model's unit.

A column gives plain numbers, which are in the model's unit already, or `Durations`, or `Dates`. The user's
`t_start` is read in the same terms. `columns` calls `read_times`.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from ...base.arguments import one_of
from ...base.errors import InputError, quoted
from ..numerals import is_missing, is_numeral
from . import split
from .clocks import DAY, HOUR, MINUTE, holds_clocks, read_clocks
from .dates import fits_format, has_a_day, is_serial, read_dates
from .packed import unpacked
from .periods import MAX_NUMBER, holds_periods, parse_period, read_periods
from .source import Column, Dates, Durations, Layout, TimeSource
from .wraps import unwrapped

_YEAR = 365.25 * DAY
SECONDS = {
    "second": 1,
    "minute": MINUTE,
    "hour": HOUR,
    "day": DAY,
    "week": 7 * DAY,
    "month": _YEAR / 12,
    "year": _YEAR,
}
_FINEST_FIRST = (None, "second", "minute", "hour", "day", "week", "month", "year", "date")
# Numbers that start again: the part, the shortest and the longest cycle, and the name of the wrap.
_CYCLES = (
    ("week", 52, 53, "New Year"),
    ("month", 12, 12, "New Year"),
    ("day", 28, 31, "a new month"),
    ("day", 365, 366, "New Year"),
)


class Times(NamedTuple):
    """The time of each row in the model's unit, and how the times were obtained."""

    values: np.ndarray
    start: float | None  # the user's t_start on the same scale, if it was given
    from_first_date: bool = False  # they are dates, counted from the earliest of each series
    has_uneven_months: bool = False  # they are months, in a unit in which those differ in length


def read_times(source: TimeSource) -> Times:
    """Return the times of the rows. Without a time column, as at steady state, every row is at the start."""
    start = source.start
    found = (
        _read(source) if source.columns.time_candidates else np.full(source.rows.size, start.number or 0.0)
    )
    has_a_start = found.start is not None if isinstance(found, Dates) else bool(start.text)
    if source.layout is Layout.LINE_LIST and not has_a_start:
        what = "date" if isinstance(found, Dates) else "time"
        raise InputError(f"a line list does not say when watching began; give that {what} with --t-start")
    if isinstance(found, Dates):
        return _from_dates(source, found)
    if isinstance(found, Durations):
        return _from_durations(source, found)
    if start.text and start.number is None:
        raise InputError(
            f"the times are plain numbers, so the start must be one too, not {quoted(start.text)}"
        )
    if source.options.time_unit:
        note = "the times are plain numbers, taken to be in the model's unit; the time unit is not used"
        source.notes.append(note)
    return Times(found, start.number)


def _read(source: TimeSource) -> np.ndarray | Durations | Dates:
    """Read the time from the column that holds it, or its finest part, and from any that must be joined."""
    candidates = _candidates(source)
    column = min(candidates, key=lambda each: _FINEST_FIRST.index(each.part))
    found = _read_column(source, column)
    if isinstance(found, np.ndarray):
        date_column = source.column_of("date")
        if date_column and source.start.is_text_of_a_date and not source.columns.is_time_named:
            column, found = date_column, _read_column(source, date_column)
        elif len(candidates) > 1:
            raise _two_readings(candidates)
    source.used.append(column.label)
    return found


def _candidates(source: TimeSource) -> list[Column]:
    """Return the columns with the best names for a time, without any that are empty or repeat a date."""
    named = [source.column(label) for label in source.columns.time_candidates]
    candidates = [each for each in named if not all(map(is_missing, each.cells))] or named[:1]
    parts = {each.part: each for each in candidates}
    if len(parts) < len(candidates):
        raise _two_readings(candidates)
    if "date" in parts and "day" in parts and split.only_repeats_dates(source, parts["day"], parts["date"]):
        candidates.remove(parts["day"])
    # Weeks are taken in place of years or months that repeat, and of dates if the start is a week.
    first, week = candidates[0], source.column_of("week")
    has_repeats = first.part in ("year", "month") and len(set(map(str, first.cells))) < len(first.cells)
    prefers_weeks = has_repeats or (source.start.is_a_week and first.part in ("date", "day"))
    return [week] if week and prefers_weeks and not source.columns.is_time_named else candidates


def _two_readings(candidates: list[Column]) -> InputError:
    first, second = (quoted(each.label) for each in candidates[:2])
    return InputError(
        f"the columns {first} and {second} could both be the time; say which with --time COLUMN"
    )


def _read_column(source: TimeSource, column: Column) -> np.ndarray | Durations | Dates:
    """Read a column in the form that its first cells have, or that the user's date format gives."""
    cells, given = column.cells, source.date_format
    has_dates_beside = source.column_of("date") not in (None, column)
    clock_format = split.clock_format(given) if has_dates_beside else given
    if holds_clocks(cells, clock_format):
        return _read_clocks(source, column, clock_format)
    if clock_format and not has_a_day(clock_format):  # a time of day in a form of the user's own
        moments, _ = read_dates(cells, source.rows, clock_format)
        return _as_time_of_day(source, column, (moments - moments.normalize()).total_seconds().to_numpy())
    # A format that a part such as the day does not fit is meant for the start, or for a column of dates.
    if given and (column.part in (None, "date") or fits_format(cells[0], given)):
        return _read_dates(source, column)
    if not is_numeral(cells[0]) and holds_periods(cells, column.part):
        return _read_periods(source, column)
    return _read_dates(source, column) if column.holds_dates else _read_numbers(source, column)


def _read_dates(source: TimeSource, column: Column) -> Dates:
    dates, date_format = read_dates(column.cells, source.rows, source.date_format)
    return source.dated(dates, date_format)


def _read_clocks(source: TimeSource, column: Column, clock_format: str | None) -> Durations | Dates:
    is_beside_days = bool(source.column_of("date") or source.column_of("day"))
    assumes_hours = _seconds_in_unit(source, column) >= HOUR or is_beside_days
    seconds, notes = read_clocks(column.cells, source.rows, source.groups, clock_format, assumes_hours)
    source.notes += notes
    return _as_time_of_day(source, column, seconds)


def _as_time_of_day(source: TimeSource, column: Column, seconds: np.ndarray) -> Durations | Dates:
    """Add the days to a clock that starts again each midnight. Any other is a duration as it stands."""
    if joined := split.with_day(source, column, seconds):
        return joined
    if seconds.max() < HOUR and str(column.cells[0]).count(":") == 1:
        return Durations(unwrapped(source, column, seconds, HOUR, "a full hour"))
    return Durations(unwrapped(source, column, seconds, DAY, "midnight") if seconds.max() <= DAY else seconds)


def _kind_of_period(source: TimeSource, column: Column) -> str | None:
    """Return "week" or "month" if the format, the column's name or the start says which it holds."""
    if source.says_weeks:
        return "week"
    if column.part in MAX_NUMBER:
        return column.part
    if column.part not in (None, "date") or not source.start.is_text_of_a_date:
        return None
    return "week" if source.start.is_a_week else "month" if parse_period(source.start.text) else None


def _read_periods(source: TimeSource, column: Column) -> Dates:
    periods = read_periods(column.cells, source.rows)
    years, numbers = (np.array([each[field] for each in periods]) for field in (0, 1))
    written = {each.kind for each in periods} - {None}
    if len(written) > 1:
        raise InputError(f"the column {quoted(column.label)} has both weeks and months; use one of the two")
    kind = next(iter(written), None) or _kind_of_bare_periods(source, column, years, numbers)
    return source.periods(kind, years, numbers, column)


def _kind_of_bare_periods(source: TimeSource, column: Column, years: np.ndarray, numbers: np.ndarray) -> str:
    """Return whether cells such as 2023-04 are weeks or months. Without a sign of weeks, they are months."""
    if column.part in MAX_NUMBER and not source.says_weeks:
        return column.part
    if _kind_of_period(source, column) == "week" or numbers.max() > MAX_NUMBER["month"]:
        return "week"
    start = parse_period(source.start.text)
    is_in_doubt = not np.ptp(years) and not (start and (start.kind or start.year != years[0]))
    if is_in_doubt and (source.options.time_unit or "").removesuffix("s") == "week":
        source.notes.append(
            f"{quoted(column.cells[0])} could be a week or a month, and was taken for a week, as that is the "
            "unit; give --date-format isoweek to confirm it, or for months one like %Y-%m"
        )
        return "week"
    return "month"


def _read_numbers(source: TimeSource, column: Column) -> np.ndarray | Durations | Dates:
    """Read a column of numbers, which may be packed dates or one part of the time."""
    kind = _kind_of_period(source, column)
    values = source.numbers(column, kind)
    found: Dates | Durations | None = unpacked(source, column, values, kind)
    if found is None and source.start.is_text_of_a_date and all(map(is_serial, column.cells)):
        found = _read_dates(source, column)
    elif found is None and kind:
        found = split.with_year(source, column, values, kind)
    elif found is None and column.part == "day":
        found = split.with_month_and_year(source, column, values)
    elif found is None and column.part in split.SECONDS_OF_PART:
        found = split.with_larger_units(source, column, values)
    if isinstance(found, Dates) and source.used and found.midnights is None and source.start.number == 0:
        source.notes.append(
            f"{quoted(column.label)} was joined to {quoted(source.used[0])}, so the time 0 is that of the "
            "earliest row; to start before it, give --t-start as a date or a week"
        )
    if found is not None:
        return found

    if kind is None and column.part is None and source.options.time_unit in MAX_NUMBER:
        kind = source.options.time_unit
    for part, shortest, longest, what in _CYCLES:
        if part == (kind or column.part) and values.min() >= 1 and values.max() <= longest:
            return unwrapped(source, column, values, shortest, what)
    return values


def _seconds_in_unit(source: TimeSource, column: Column, default: str | None = None) -> float:
    """Return the seconds in the model's unit of time, which the user may give as "day" or "days"."""
    unit = source.options.time_unit or default
    if unit is None:
        raise InputError(
            f"row {source.rows[0]}: the times are dates or durations, such as {quoted(column.cells[0])}; "
            f"give the unit of the model's time with --time-unit ({', '.join(SECONDS)})"
        )
    return SECONDS[one_of("time unit", unit.removesuffix("s"), SECONDS)]


def _from_durations(source: TimeSource, found: Durations) -> Times:
    start = source.start
    unit = _seconds_in_unit(source, source.column(source.used[-1]))
    if start.is_text_of_a_date:
        raise InputError(f"the times are durations, so the start must be a number, not {quoted(start.text)}")
    if start.text and start.number is None:  # it is a clock
        seconds, _ = read_clocks([start.text], source.rows[:1], [], source.date_format, unit >= HOUR)
        return Times(found.seconds / unit, float(seconds[0]) / unit)
    return Times(found.seconds / unit, start.number)


def _from_dates(source: TimeSource, found: Dates) -> Times:
    """Count from the user's start if that is a date, and otherwise from the earliest date of each series."""
    start = source.start
    unit = _seconds_in_unit(source, source.column(source.used[-1]), found.own_unit)
    if found.start is not None:
        zeros = pd.DatetimeIndex([found.start]).repeat(found.values.size)
    elif start.text and (start.number is None or start.number > 0) and found.midnights is None:
        raise InputError(
            f"the times are dates, of which the earliest is the time 0, so {quoted(start.text)} cannot be "
            "the start; give it as a date or a week, such as 2022-12-31 or 2022-W48"
        )
    else:
        days = found.values if found.midnights is None else found.midnights
        earliest = np.zeros(days.size, np.int64)
        for at in source.series:
            earliest[at] = at[days[at].argmin()]
        zeros = days[earliest]
    is_in_months = unit == SECONDS["month"]
    if is_in_months and _are_whole_months_apart(found.values.append(zeros)):
        values = np.asarray(12 * (found.values.year - zeros.year) + found.values.month - zeros.month, float)
    else:
        values = (found.values - zeros).total_seconds().to_numpy() / unit
    return Times(
        values,
        start=start.number if found.start is None else 0.0,
        from_first_date=found.start is None and found.midnights is None,
        has_uneven_months=found.are_months and not is_in_months,
    )


def _are_whole_months_apart(dates: pd.DatetimeIndex) -> bool:
    is_same_day = dates.day.nunique() == 1 or dates.is_month_end.all()
    return bool(is_same_day and (dates - dates.normalize()).nunique() == 1)
