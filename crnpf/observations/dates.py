"""Dates and durations to the model's time."""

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
_DAY_FORMAT = re.compile(r"%[-#]?[^HIMSfpzZX%]|mixed")
_SERIAL_ZERO = pd.Timestamp("1899-12-30", tz="UTC")
_DATE = re.compile(
    r"\d{1,4}([-/.])\d{1,2}\1\d{1,4}|(?i:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)\w*\W+\d"
)


def _is_serial(cell: Any) -> bool:
    """A date that a spreadsheet has left as its number of days since 1900."""
    return bool(re.fullmatch(r"[1-6]\d{4}([.,]\d+)?", str(cell).strip()))


def holds_dates(first: Any, label: str) -> bool:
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
    return SECONDS[one_of("time unit", unit.removesuffix("s"), SECONDS)]


def read_dates(
    cells: Sequence[Any],
    rows: np.ndarray,
    unit: str | None,
    date_format: str | None,
    origin: Sequence[np.ndarray] | Any,
    hours_first: bool = False,
) -> tuple[np.ndarray, bool]:
    """The times, and whether they are dates. Durations and clock times count from 0.

    Dates count from `origin`: a date, or a list with the positions of each group, which has its earliest.
    """
    if unit is None:
        raise InputError(
            f"row {rows[0]}: the times are dates or durations, such as {quoted(cells[0])}; "
            f"give the unit of the model's time with --time-unit ({', '.join(SECONDS)})"
        )
    seconds, is_given = seconds_in(unit), not isinstance(origin, list)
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
        if is_given:
            raise InputError(f"the times are durations, so the start must be a number, not {quoted(origin)}")
        hours_first = hours_first or seconds >= SECONDS["hour"]
        durations = [_duration(cell, row, hours_first) for cell, row in zip(cells, rows, strict=True)]
        return np.array(durations) / seconds, False
    if not date_format and all(map(_is_serial, texts)):
        days = np.array([text.replace(",", ".") for text in texts], float)
        if is_given:
            zero = (_origin(origin, "ISO8601") - _SERIAL_ZERO) / pd.Timedelta(days=1)
        else:
            zero = days[_earliest(days, origin)]
        return (days - zero) * (SECONDS["day"] / seconds), True
    formats = [date_format] if date_format else _formats(texts[0])
    readings = [_parsed(texts, each) for each in formats]
    whole = [reading for reading in readings if reading.notna().all()]
    if not whole:
        at = max(int(np.argmax(reading.isna())) for reading in readings)
        raise InputError(
            f"row {rows[at]}: cannot read the date {quoted(texts[at])}; give its form with --date-format"
        )
    if not (agree := whole[0] == whole[-1]).all():
        at = int(np.argmin(agree))
        raise InputError(
            f"row {rows[at]}: {quoted(texts[at])} could have the day or the month first; "
            f"say which with --date-format '{formats[0]}' or '{formats[-1]}'"
        )
    fitting = next(each for each, reading in zip(formats, readings, strict=True) if reading is whole[0])
    are_dates = fitting == "ISO8601" or bool(_DAY_FORMAT.search(fitting))
    if is_given:
        zero = _origin(origin, fitting)
    else:
        zero = whole[0][_earliest(whole[0].asi8, origin)] if are_dates else whole[0].normalize()
    return (whole[0] - zero).total_seconds().to_numpy() / seconds, are_dates


def _earliest(dates: np.ndarray, groups: Sequence[np.ndarray]) -> np.ndarray:
    """For each date, the position of its group's earliest."""
    positions = np.zeros(dates.size, np.int64)
    for at in groups:
        positions[at] = at[np.argmin(dates[at])]
    return positions


def _origin(date: Any, date_format: str) -> pd.Timestamp:
    for each in (date_format, "ISO8601"):
        if (found := _parsed([str(date).strip()], each)).notna().all():
            return found[0]
    raise InputError(f"cannot read the start {quoted(date)}; write a number, or a date like 2020-12-31")


def _duration(cell: Any, row: int, hours_first: bool) -> float:
    if not (clock := _CLOCK.fullmatch(str(cell).strip())):
        return pd.Timedelta(cell).total_seconds()
    if clock[3] is None and not hours_first:
        raise InputError(
            f"row {row}: {quoted(cell)} could be hours and minutes, or minutes and seconds; "
            "say which with --date-format %H:%M or %M:%S"
        )
    return 3600 * int(clock[1]) + 60 * int(clock[2]) + float((clock[3] or "0").replace(",", "."))


def _formats(example: str) -> list[str]:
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
