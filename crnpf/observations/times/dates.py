"""Parse dates: typed values from a workbook or a DataFrame, text, or a spreadsheet's serial day numbers.

Text is parsed with pandas. Where it has two valid meanings, as when the day and the month could be swapped,
the error asks for --date-format. `read` and `split` call `read_dates` and `read_start`.
"""

import datetime
import re
import warnings
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
from pandas.tseries.api import guess_datetime_format

from ...base.errors import InputError, quoted
from ..numerals import is_missing, is_numeral

ISO = "ISO8601"  # pandas' name for all the forms like 2020-12-31 and 20201231

_ISO_WEEK_DATE = "%G-W%V-%u"
_SERIAL_ZERO = pd.Timestamp("1899-12-30", tz="UTC")  # day 0 of a spreadsheet's serial dates
_DATE = re.compile(
    r"\d{1,4}([-/.])\d{1,2}\1\d{1,4}|\d{4}-W\d\d-\d"
    r"|(?i:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)\w*\W+\d"
)


def is_serial(cell: Any) -> bool:
    """Return whether a cell could be a spreadsheet's serial date, its number of days since 1900."""
    return bool(re.fullmatch(r"[1-6]\d{4}([.,]\d+)?", str(cell).strip()))


def is_date(cell: Any, label: str = "") -> bool:
    """Return whether a cell is a date. A plain number is one only under a `label` that says so."""
    if isinstance(cell, datetime.date | np.datetime64):
        return True
    if is_numeral(cell):
        is_packed = re.fullmatch(r"(19|20)\d{6}", str(cell).strip())
        return "date" in label.lower() and bool(is_packed or is_serial(cell))
    return bool(_DATE.search(str(cell)))


def has_a_day(date_format: str) -> bool:
    """Return whether a format has any directive other than those of a time of day."""
    return bool(re.search(r"%[-#]?[^HIMSfpzZX%]|mixed|ISO8601", date_format))


def fits_format(cell: Any, date_format: str) -> bool:
    return bool(_parsed([str(cell).strip()], date_format).notna().all())


def read_dates(
    cells: Sequence[Any], rows: np.ndarray, date_format: str | None
) -> tuple[pd.DatetimeIndex, str]:
    """Return the dates in a column, in UTC, and the `strptime` format that fitted them.

    Without a `date_format`, it is guessed from the first cell. `rows` are the rows' numbers, for messages.
    """
    for row, cell in zip(rows, cells, strict=True):
        if is_missing(cell):
            raise InputError(f"row {row}: the time is missing")
    texts = [str(cell).strip() for cell in cells]
    if all(isinstance(cell, datetime.date | np.datetime64) for cell in cells):
        date_format = None
    if not date_format and all(map(is_serial, texts)):
        days = np.array([text.replace(",", ".") for text in texts], float)
        return _SERIAL_ZERO + pd.to_timedelta(days, unit="D"), ISO

    # Try each candidate format. If two read every cell, they must agree.
    formats = [date_format] if date_format else _candidate_formats(texts[0])
    attempts = {each: _parsed(texts, each) for each in formats}
    fitting = [each for each in formats if attempts[each].notna().all()]
    if not fitting:
        at = max(int(np.argmax(parsed.isna())) for parsed in attempts.values())
        raise InputError(
            f"row {rows[at]}: cannot read the date {quoted(texts[at])}; give its form with --date-format"
        )
    agree = attempts[fitting[0]] == attempts[fitting[-1]]
    if not agree.all():
        at = int(np.argmin(agree))
        raise InputError(
            f"row {rows[at]}: {quoted(texts[at])} could have the day or the month first; "
            f"say which with --date-format '{formats[0]}' or '{formats[-1]}'"
        )
    if not date_format and "%y" in fitting[0]:
        _check_year_is_last(texts, rows, attempts[fitting[0]], fitting[0])
    return attempts[fitting[0]], fitting[0]


def _check_year_is_last(
    texts: list[str], rows: np.ndarray, dates: pd.DatetimeIndex, date_format: str
) -> None:
    """Refuse dates such as 21/03/28 if they lie closer together when the year is read first."""
    year_first = re.sub(r"%[dm](.)%[dm].%y", r"%y\1%m\1%d", date_format)
    others = _parsed(texts, year_first)
    if others.notna().all() and others.max() - others.min() < dates.max() - dates.min():
        raise InputError(
            f"row {rows[0]}: {quoted(texts[0])} could have the year first or last; "
            f"say which with --date-format '{year_first}' or '{date_format}'"
        )


def read_start(start: str, date_format: str | None) -> pd.Timestamp:
    """Return the date of the start, which is in the data's `date_format` or in any unambiguous form."""
    for each in (date_format or ISO, None):
        with suppress(InputError):
            return read_dates([start], np.zeros(1, int), each)[0][0]
    raise InputError(f"cannot read the start {quoted(start)}; write a number, or a date like 2020-12-31")


def from_parts(years: np.ndarray, months: np.ndarray, days: np.ndarray) -> pd.DatetimeIndex:
    """Return the dates with these parts, with NaT where there is none, as for 31 February."""
    parts = pd.DataFrame({"year": years, "month": months, "day": days})
    return pd.DatetimeIndex(pd.to_datetime(parts, errors="coerce", utc=True))


def _candidate_formats(example: str) -> list[str]:
    """Return the formats that could fit `example`: ISO 8601, or those with the day and the month first."""
    if re.match(r"\d{4}-W", example):
        return [_ISO_WEEK_DATE]
    if re.match(r"\d{4}([-/.]\d|\d{4})", example):
        return [ISO]
    if short := re.fullmatch(r"(\d\d?([-/.])\d\d?\2)(\d\d(\s.*)?)", example):  # pandas knows only full years
        return [each.replace("%Y", "%y") for each in _candidate_formats(f"{short[1]}20{short[3]}")]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # pandas remarks when only one order fits
        guesses = [guess_datetime_format(example, dayfirst=first) for first in (True, False)]
    return [guess for guess in guesses if guess] or [ISO]


def _parsed(texts: list[str], date_format: str) -> pd.DatetimeIndex:
    try:
        return pd.to_datetime(texts, format=date_format, errors="coerce", utc=True)
    except (ValueError, re.error) as error:
        raise InputError(f"cannot use the date format {quoted(date_format)}: {error}") from None
