"""Convert dates, clock times and durations to numbers in the model's unit of time.

A column may hold typed values from a workbook or a DataFrame, text such as 2020-12-31 or 1:30, or a
spreadsheet's serial day numbers. Text is parsed with pandas. Where it has two valid meanings, as when the day
and the month could be swapped, the error asks for --date-format. `times` calls `read_dates`.
"""

import datetime
import re
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from pandas.tseries.api import guess_datetime_format

from ..base.arguments import one_of
from ..base.errors import InputError, quoted
from .numerals import is_missing, is_numeral

SECONDS = {"second": 1, "minute": 60, "hour": 3600, "day": 86_400, "week": 604_800, "year": 31_557_600}

_DURATIONS = (datetime.timedelta, np.timedelta64, datetime.time)
_CLOCK = re.compile(r"(\d+):([0-5]\d)(?::([0-5]\d(?:[.,]\d+)?))?")
# A format with any directive other than those of a time of day, and so one that includes a date.
_DAY_FORMAT = re.compile(r"%[-#]?[^HIMSfpzZX%]|mixed")
_SERIAL_ZERO = pd.Timestamp("1899-12-30", tz="UTC")  # day 0 of a spreadsheet's serial dates
_DATE = re.compile(
    r"\d{1,4}([-/.])\d{1,2}\1\d{1,4}|(?i:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)\w*\W+\d"
)


def _is_serial(cell: Any) -> bool:
    """Return whether a cell could be a spreadsheet's serial date, its number of days since 1900."""
    return bool(re.fullmatch(r"[1-6]\d{4}([.,]\d+)?", str(cell).strip()))


def holds_dates(first: Any, label: str) -> bool:
    """Return whether a column holds dates or durations, judging by its `first` cell and its header."""
    if isinstance(first, (datetime.date, np.datetime64, *_DURATIONS)):
        return True
    if is_numeral(first):  # a date only under a header that says so
        return "date" in label.lower() and bool(
            re.fullmatch(r"(19|20)\d{6}", str(first).strip()) or _is_serial(first)
        )
    return bool(_DATE.search(str(first)) or _CLOCK.fullmatch(str(first).strip()))


def is_time_of_day(cell: Any) -> bool:
    return isinstance(cell, _DURATIONS) or bool(re.match(r"\d\d?:\d\d", str(cell).strip()))


def seconds_in(unit: str) -> int:
    """Return the seconds in a unit of time, such as "day" or "days". A year has 365.25 days."""
    return SECONDS[one_of("time unit", unit.removesuffix("s"), SECONDS)]


def read_dates(
    cells: Sequence[Any],
    rows: np.ndarray,
    unit: str | None,
    date_format: str | None,
    origin: Sequence[np.ndarray] | Any,
    hours_first: bool = False,
) -> tuple[np.ndarray, bool]:
    """Convert a column of dates or durations to times in the model's unit.

    Parameters
    ----------
    cells : sequence
        The column, as text or typed values.
    rows : ndarray of int
        The number of each row in the file, for messages.
    unit : str or None
        The model's unit of time, a key of `SECONDS`. None raises an error that asks for it.
    date_format : str or None
        A `strptime` format. By default it is guessed from the first cell.
    origin : date, str, or list of ndarray
        The date that becomes time 0. Or a list with the positions of each group of rows, whose dates then
        count from the earliest in the group. Durations and clock times always count from 0.
    hours_first : bool
        Whether 1:30 is known to be hours and minutes. That is also assumed if `unit` is an hour or more.

    Returns
    -------
    times : ndarray of float
        The time of each cell.
    are_dates : bool
        Whether the cells were dates, as opposed to durations or clock times.
    """
    if unit is None:
        raise InputError(
            f"row {rows[0]}: the times are dates or durations, such as {quoted(cells[0])}; "
            f"give the unit of the model's time with --time-unit ({', '.join(SECONDS)})"
        )
    seconds = seconds_in(unit)
    has_origin = not isinstance(origin, list)
    for row, cell in zip(rows, cells, strict=True):
        if is_missing(cell):
            raise InputError(f"row {row}: the time is missing")
    texts = [str(cell).strip() for cell in cells]
    typed = all(isinstance(cell, (datetime.date, np.datetime64, *_DURATIONS)) for cell in cells)
    date_format = None if typed else date_format
    if not date_format and all(
        isinstance(cell, _DURATIONS) or _CLOCK.fullmatch(text)
        for cell, text in zip(cells, texts, strict=True)
    ):
        if has_origin:
            raise InputError(f"the times are durations, so the start must be a number, not {quoted(origin)}")
        hours_first = hours_first or seconds >= SECONDS["hour"]
        durations = [
            _duration_in_seconds(cell, row, hours_first) for cell, row in zip(cells, rows, strict=True)
        ]
        return np.array(durations) / seconds, False
    if not date_format and all(map(_is_serial, texts)):
        days = np.array([text.replace(",", ".") for text in texts], float)
        if has_origin:
            zero = (_parse_origin(origin, "ISO8601") - _SERIAL_ZERO) / pd.Timedelta(days=1)
        else:
            zero = days[_earliest(days, origin)]
        return (days - zero) * (SECONDS["day"] / seconds), True
    # Try each candidate format. If two read every cell, they must agree.
    formats = [date_format] if date_format else _candidate_formats(texts[0])
    attempts = [_parsed(texts, each) for each in formats]
    complete = [parsed for parsed in attempts if parsed.notna().all()]
    if not complete:
        at = max(int(np.argmax(parsed.isna())) for parsed in attempts)
        raise InputError(
            f"row {rows[at]}: cannot read the date {quoted(texts[at])}; give its form with --date-format"
        )
    agree = complete[0] == complete[-1]
    if not agree.all():
        at = int(np.argmin(agree))
        raise InputError(
            f"row {rows[at]}: {quoted(texts[at])} could have the day or the month first; "
            f"say which with --date-format '{formats[0]}' or '{formats[-1]}'"
        )
    fitting = next(each for each, parsed in zip(formats, attempts, strict=True) if parsed is complete[0])
    are_dates = fitting == "ISO8601" or bool(_DAY_FORMAT.search(fitting))
    if has_origin:
        zero = _parse_origin(origin, fitting)
    else:
        zero = complete[0][_earliest(complete[0].asi8, origin)] if are_dates else complete[0].normalize()
    return (complete[0] - zero).total_seconds().to_numpy() / seconds, are_dates


def _earliest(dates: np.ndarray, groups: Sequence[np.ndarray]) -> np.ndarray:
    """Return, for each date, the position of the earliest date in its group."""
    positions = np.zeros(dates.size, np.int64)
    for at in groups:
        positions[at] = at[np.argmin(dates[at])]
    return positions


def _parse_origin(date: Any, date_format: str) -> pd.Timestamp:
    for each in (date_format, "ISO8601"):
        found = _parsed([str(date).strip()], each)
        if found.notna().all():
            return found[0]
    raise InputError(f"cannot read the start {quoted(date)}; write a number, or a date like 2020-12-31")


def _duration_in_seconds(cell: Any, row: int, hours_first: bool) -> float:
    clock = _CLOCK.fullmatch(str(cell).strip())
    if not clock:
        return pd.Timedelta(cell).total_seconds()
    if clock[3] is None and not hours_first:
        raise InputError(
            f"row {row}: {quoted(cell)} could be hours and minutes, or minutes and seconds; "
            "say which with --date-format %H:%M or %M:%S"
        )
    return 3600 * int(clock[1]) + 60 * int(clock[2]) + float((clock[3] or "0").replace(",", "."))


def _candidate_formats(example: str) -> list[str]:
    """Return the formats that could fit `example`: ISO 8601, or those with the day and the month first."""
    if re.match(r"\d{4}([-/.]\d|\d{4})", example):
        return ["ISO8601"]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # pandas remarks when only one order fits
        guesses = [guess_datetime_format(example, dayfirst=first) for first in (True, False)]
    return [guess for guess in guesses if guess] or ["ISO8601"]


def _parsed(texts: list[str], date_format: str) -> pd.DatetimeIndex:
    try:
        return pd.to_datetime(texts, format=date_format, errors="coerce", utc=True)
    except (ValueError, re.error) as error:
        raise InputError(f"cannot use the date format {quoted(date_format)}: {error}") from None
