"""Join a time that is split over columns: year and week, day, month and year, or date and hour.

The finest part alone is often the time: a column `day` may count the days of an experiment, whatever month
and year stand beside it. So the coarser columns are joined to it only if it starts again where they move on,
or if the user's start is a date. `read` calls these functions, and each returns None if there is nothing to
join.
"""

import re
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pandas as pd

from ...base.errors import InputError, quoted
from ..header import normalized
from ..numerals import is_numeral
from .clocks import DAY, HOUR, MINUTE
from .dates import from_parts, read_dates, read_start
from .periods import FIRST_YEAR, LAST_YEAR, MAX_NUMBER, parse_period
from .source import Column, Dates, Durations, Layout, TimeSource
from .wraps import added_by_wraps, gaps_at_turns

SECONDS_OF_PART = {"hour": HOUR, "minute": MINUTE, "second": 1}
_EPOCH = pd.Timestamp("1970-01-01", tz="UTC")
_ANY_LEAP_YEAR = 2000
_MAX_COUNT = 100_000  # of days, hours or minutes in an experiment


class _CalendarDays(NamedTuple):
    """Dates that other columns would give to a column of days or of times of day."""

    dates: pd.DatetimeIndex
    columns: list[Column]  # from which they come, finest first
    fault: str = ""  # why they cannot be used, which matters only if they are needed

    def taken_for(self, source: TimeSource) -> pd.DatetimeIndex:
        """Return the dates, and mark their columns as used."""
        if self.fault:
            raise InputError(self.fault)
        source.used += [each.label for each in self.columns]
        return self.dates


def with_year(source: TimeSource, column: Column, numbers: np.ndarray, kind: str) -> Dates | None:
    """Join the `numbers` of weeks or months to their years, from a column or else from the user's start."""
    if source.part_numbers(column._replace(cells=numbers), 0, MAX_NUMBER[kind]) is None:
        return None
    numbers = numbers.astype(np.int64)
    year_column = source.column_of("year")
    years = source.part_numbers(year_column, FIRST_YEAR, LAST_YEAR)
    per_year = 52 if kind == "week" else 12
    if year_column and years is not None:
        if not _needs_joining(source, numbers, years, per_year * years + numbers, column, year_column):
            return None
        source.used.append(year_column.label)
    elif source.start.may_be_a_date and (start := parse_period(source.start.text)):
        wraps = added_by_wraps(source, numbers, per_year) // per_year
        years = start.year + (numbers < start.number)
        for at in source.series:
            if wraps[at].any():
                first = at[np.argmin(per_year * wraps[at] + numbers[at])]
                years[at] = years[first] + wraps[at]
    else:
        return None
    return source.periods(kind, years, numbers, column)


def with_month_and_year(source: TimeSource, column: Column, days: np.ndarray) -> Dates | None:
    """Join the `days` of the month or of the year to the rest of their dates."""
    found = _calendar_days(source, column._replace(cells=days))
    if found is None:
        return None
    in_days = np.floor(_seconds_since_epoch(found.dates) / DAY)
    if not _needs_joining(source, days, in_days - days, in_days, column, found.columns[0]):
        return None
    return source.dated(found.taken_for(source), source.date_format)


def with_day(source: TimeSource, column: Column, seconds: np.ndarray) -> Dates | Durations | None:
    """Join the times of day in `column`, given as `seconds`, to the days in other columns."""
    if seconds.min() < 0 or seconds.max() > DAY:
        return None
    day_column, date_column = source.column_of("day"), source.column_of("date")
    # A column that is called just `date` belongs to the times of day beside it, unless the user named those.
    is_called_date = date_column is not None and normalized(date_column.label) == "date"
    is_certain = is_called_date and not source.columns.is_time_named
    date_format = day_format(source.date_format)
    if date_column and is_called_date:
        dates, date_format = read_dates(date_column.cells, source.rows, date_format)
        found = _CalendarDays(dates, [date_column])
    elif day_column and (parts := _calendar_days(source, day_column)):
        found = parts._replace(columns=[day_column, *parts.columns])
    elif date_column and (readable := _dates_if_readable(source, date_column)) is not None:
        found = _CalendarDays(readable, [date_column])
    else:
        return _with_day_number(source, column, seconds)

    days = _seconds_since_epoch(found.dates)
    if np.ptp((days - days[0] + DAY / 2) % DAY) > 1:  # the dates have times of their own
        return None
    if not (is_certain or _needs_joining(source, seconds, days, days + seconds, column, found.columns[0])):
        return None
    if is_certain and _may_be_elapsed(source, seconds, days):
        source.notes.append(
            f"{quoted(column.label)} was added to the dates as a time of day; if it is the time since the "
            f"start, give --time {column.label} and a number for --t-start"
        )
    midnights = found.taken_for(source)
    moments = midnights + pd.to_timedelta(seconds, unit="s")
    return source.dated(moments, date_format)._replace(midnights=midnights)


def _may_be_elapsed(source: TimeSource, seconds: np.ndarray, days: np.ndarray) -> bool:
    """Return whether times of day could as well be the time since each series or batch began."""
    gaps = gaps_at_turns(source.series, seconds, days)
    if gaps.rises_evenly or source.start.is_text_of_a_date or not gaps.at_turns.size:
        return gaps.rises_evenly
    runs_overnight = (gaps.at_turns > 0).all() and all(np.ptp(days[at]) <= DAY for at in source.series)
    return bool(runs_overnight or source.layout is Layout.SNAPSHOTS)


def day_format(date_format: str | None) -> str | None:
    """Return the first half of a format that covers a column of dates and one of times of day."""
    return (date_format or "").removesuffix(clock_format(date_format) or "").rstrip(" T,") or None


def clock_format(date_format: str | None) -> str | None:
    """Return the second half of such a format, which begins with the hours."""
    found = re.search(r"%[HI].*|^%M.*", date_format or "")
    return found[0] if found else None


def only_repeats_dates(source: TimeSource, column: Column, date_column: Column) -> bool:
    """Return whether a column of days holds just the weekdays, or the days of the month, of some dates."""
    days, dates = source.part_numbers(column, 1, 31), _dates_if_readable(source, date_column)
    return not is_numeral(column.cells[0]) or (dates is not None and bool((dates.day == days).all()))


def with_larger_units(source: TimeSource, column: Column, values: np.ndarray) -> Dates | Durations | None:
    """Join the `values` of hours, minutes or seconds to the columns of larger units, and of days."""
    units = list(SECONDS_OF_PART)
    seconds = values * SECONDS_OF_PART[str(column.part)]
    joined = None
    for unit in reversed(units[: units.index(str(column.part))]):
        larger = source.column_of(unit)
        counts = source.part_numbers(larger, 0, _MAX_COUNT)
        if larger is None or counts is None or seconds.max() >= SECONDS_OF_PART[unit]:
            return joined
        seconds = seconds + counts * SECONDS_OF_PART[unit]
        source.used.append(larger.label)
        joined = Durations(seconds)
    return with_day(source, column, seconds) or joined


def _seconds_since_epoch(dates: pd.DatetimeIndex) -> np.ndarray:
    return (dates - _EPOCH).total_seconds().to_numpy()


def _dates_if_readable(source: TimeSource, column: Column) -> pd.DatetimeIndex | None:
    with suppress(InputError):
        return read_dates(column.cells, source.rows, day_format(source.date_format))[0]
    return None


def _calendar_days(source: TimeSource, column: Column) -> _CalendarDays | None:
    """Return the dates of which `column` may hold the day of the month or of the year."""
    days = source.part_numbers(column, 1, 366)
    if days is None:
        return None
    month_column, year_column, date_column = map(source.column_of, ("month", "year", "date"))
    months = source.part_numbers(month_column, 1, 12) if days.max() <= 31 else None
    years = source.part_numbers(year_column, FIRST_YEAR, LAST_YEAR)
    if month_column and months is not None and year_column and years is not None:
        return _from_months(source, years, months, days, [month_column, year_column])
    dates = _dates_if_readable(source, date_column) if date_column else None
    if date_column and dates is not None and ((dates.day == days).all() or (dates.dayofyear == days).all()):
        return _CalendarDays(dates, [date_column])
    if month_column and months is not None:
        if not source.start.is_text_of_a_date:
            dates = _from_months(source, np.full(days.size, _ANY_LEAP_YEAR), months, days, []).dates
            fault = "the rows have a day and a month but no year; give --t-start as a date, which supplies it"
            return _CalendarDays(dates, [month_column], fault)
        start = read_start(source.start.text, source.date_format)
        is_next_year = 100 * months + days < 100 * start.month + start.day
        return _from_months(source, start.year + is_next_year, months, days, [month_column])
    if year_column and years is not None:
        new_year = from_parts(years, np.ones_like(years), np.ones_like(years))
        return _CalendarDays(new_year + pd.to_timedelta(days - 1, unit="D"), [year_column])
    return None


def _from_months(
    source: TimeSource, years: np.ndarray, months: np.ndarray, days: np.ndarray, columns: list[Column]
) -> _CalendarDays:
    dates = from_parts(years, months, np.ones_like(days)) + pd.to_timedelta(days - 1, unit="D")
    at = int(np.argmax(dates.day != days))
    fault = f"row {source.rows[at]}: there is no day {days[at]} in {years[at]}-{months[at]:02}"
    return _CalendarDays(dates, columns, fault if dates.day[at] != days[at] else "")


def _with_day_number(source: TimeSource, column: Column, seconds: np.ndarray) -> Durations | None:
    """Join times of day to a column that numbers the days of an experiment."""
    day_column = source.column_of("day")
    days = source.part_numbers(day_column, 0, _MAX_COUNT)
    if day_column is None or days is None:
        return None
    joined = DAY * days + seconds
    if not _needs_joining(source, seconds, days, joined, column, day_column):
        return None
    source.used.append(day_column.label)
    if days.min() > 0 and not source.start.text:
        source.notes.append(
            f"{quoted(column.label)} was added to {quoted(day_column.label)}, so the time 0 is the "
            "beginning of day 0; say when the model starts with --t-start"
        )
    return Durations(joined)


def _needs_joining(
    source: TimeSource,
    fine: np.ndarray,
    coarse: np.ndarray,
    joined: np.ndarray,
    column: Column,
    other: Column,
) -> bool:
    """Return whether the `fine` part of the time, from `column`, needs the `coarse` one, from `other`.

    `joined` is roughly the time that the two would make. If both readings are possible, this adds a warning.
    """
    start = source.start
    is_asked_for = start.may_be_a_date and (start.number is None or start.number > fine.max())
    most_turns = max(np.unique(coarse[at]).size - 1 for at in source.series)
    if not most_turns:
        return is_asked_for
    names = quoted(column.label), quoted(other.label)
    gaps = gaps_at_turns(source.series, fine, coarse)
    # A running count that stays within one cycle passes a single turn; or two, if it spans February.
    may_be_a_count = (gaps.at_turns > 0).all() and most_turns <= (2 if column.part == "day" else 1)
    is_a_count = may_be_a_count and gaps.rises_evenly
    if is_a_count and is_asked_for:
        source.notes.append(
            f"{names[0]} was joined to {names[1]}, though it runs on where that changes; if it is the time "
            "since the start, give --t-start as a number"
        )
    if is_a_count or is_asked_for:
        return is_asked_for

    if may_be_a_count or source.layout is Layout.SNAPSHOTS:  # snapshots may come from several batches
        source.notes.append(
            f"the time was taken from {names[0]} alone, though {names[1]} changes too; to join them, give "
            "--t-start as a date or a week"
        )
        return False
    has_repeats = any(np.unique(fine[at]).size < np.unique(joined[at]).size for at in source.series)
    if has_repeats and not gaps_at_turns(source.series, joined, coarse).runs_on(failing_others=np.inf):
        source.notes.append(
            f"{names[0]} was joined to {names[1]}, which leaves long gaps; if that column tells series "
            f"apart, give --series {other.label}"
        )
    return True
