"""Parse calendar weeks and months, and find the day on which each begins.

Two numberings of weeks are in wide use. In both, week 1 is the one that holds 4 January. An ISO 8601 week
begins on a Monday, and a week of the US CDC's Morbidity and Mortality Weekly Report (MMWR) on a Sunday. So
they give a week 53 to different years: 2015 and 2026 in ISO, 2014 and 2025 in MMWR, and 2020 in both. Some
software counts blocks of 7 days from 1 January instead, which ends every year with a short week 53.

`read` and `split` use this module.
"""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...base.errors import InputError, quoted
from ..numerals import is_missing, unquoted
from .dates import from_parts

ISO_WEEKS, MMWR_WEEKS = "isoweek", "mmwrweek"  # values of --date-format
_FROM_1_JANUARY = "blocks"
FIRST_YEAR, LAST_YEAR = 1700, 2200  # a number outside these is not taken for a year
MAX_NUMBER = {"week": 53, "month": 12}

_MONTHS = (
    *("january", "february", "march", "april", "may", "june"),
    *("july", "august", "september", "october", "november", "december"),
)
_WEEK_MARK = r"(?:w|wk|week|kw|cw|ew|epi ?week|s|se)"
_GAP = r"[-/._, ]*"
_YEAR_FIRST = re.compile(
    rf"(?P<year>\d{{4}})(?=\D|\d\d$){_GAP}(?P<mark>{_WEEK_MARK}|m)?{_GAP}(?P<number>\d\d?)"
)
_YEAR_LAST = re.compile(rf"(?P<mark>{_WEEK_MARK}|m)?{_GAP}(?P<number>\d\d?)[-/._, ]+(?P<year>\d{{4}})")
_NAMED_MONTH = re.compile(rf"(?P<before>\d{{4}})?{_GAP}(?P<name>[a-z]{{3,9}}){_GAP}(?P<after>\d{{4}}|\d\d)?")
_CENTURY_TURN = 69  # two-digit years from this on are of the 1900s, as in POSIX
_MAX_MONTHS_APART = 3  # the usual gap between rows, up to which Nov-22 is a month and not 22 November


class Period(NamedTuple):
    """One week or month."""

    year: int
    number: int
    kind: str | None  # "week" or "month"; None if the text does not say, as in 2022-11


def parse_period(cell: Any) -> Period | None:
    """Return the period in a text such as 2022-W49, 49/2022, 202249, 2022-11 or Nov 2022, or None."""
    text = unquoted(str(cell)).casefold()
    if found := _YEAR_FIRST.fullmatch(text) or _YEAR_LAST.fullmatch(text):
        kind = found["mark"] and ("month" if found["mark"] == "m" else "week")
        period = Period(int(found["year"]), int(found["number"]), kind)
    elif (found := _NAMED_MONTH.fullmatch(text)) and bool(found["before"]) != bool(found["after"]):
        year = int(found["before"] or found["after"])
        century = 0 if year >= 100 else 1900 if year >= _CENTURY_TURN else 2000
        period = Period(century + year, number_in(found["name"], "month") or 0, "month")
    else:
        return None
    is_valid = FIRST_YEAR <= period.year <= LAST_YEAR and (period.number or period.kind != "month")
    return period if is_valid else None


def number_in(cell: Any, kind: str | None) -> int | None:
    """Return the number of a week or a month that is written without its year, as W49 or Nov, or None."""
    text = unquoted(str(cell)).casefold().rstrip(".")
    if kind == "month" and len(text) >= 3:
        return next((number for number, name in enumerate(_MONTHS, 1) if name.startswith(text)), None)
    found = re.fullmatch(rf"{_WEEK_MARK}{_GAP}(\d+)", text) if kind == "week" else None
    return int(found[1]) if found else None


def holds_periods(cells: Sequence[Any], part: str | None) -> bool:
    """Return whether a column of text holds weeks or months. `part` is what its name says that it holds."""
    if not parse_period(cells[0]):
        return False
    if part == "month" or re.search(r"\d{4}", str(cells[0])):
        return True
    # A spreadsheet writes both November 2022 and 22 November as Nov-22.
    months = [12 * each.year + each.number for each in map(parse_period, cells) if each]
    gaps = np.abs(np.diff(months))
    return bool(gaps.any() and np.median(gaps[gaps > 0]) <= _MAX_MONTHS_APART)


def read_periods(cells: Sequence[Any], rows: np.ndarray) -> list[Period]:
    """Return the period in each cell. `rows` are the rows' numbers, for messages."""
    periods = []
    for cell, row in zip(cells, rows, strict=True):
        if is_missing(cell):
            raise InputError(f"row {row}: the time is missing")
        if not (period := parse_period(cell)):
            raise InputError(
                f"row {row}: the time {quoted(cell)} is no week or month like {quoted(cells[0])}"
            )
        periods.append(period)
    return periods


def first_days(
    kind: str,
    years: np.ndarray,
    numbers: np.ndarray,
    places: Sequence[str],
    numbering: str | None,
    likely: str,
) -> tuple[pd.DatetimeIndex, list[str]]:
    """Return the first day of each week or month, and any warnings.

    Parameters
    ----------
    kind : {"week", "month"}
    years, numbers : ndarray of int
        The periods.
    places : sequence of str
        Where each one stands, such as "row 5", for messages.
    numbering : str or None
        ISO_WEEKS or MMWR_WEEKS, if the user has said which. Otherwise it must be one that has every week 53
        of the data.
    likely : str
        The numbering that the notation or the column's name suggests, or "". If that does not decide either,
        it is the one that leaves no week out.
    """
    is_valid = (numbers >= 1) & (numbers <= MAX_NUMBER[kind])
    if not is_valid.all():
        at = int(np.argmin(is_valid))
        raise InputError(f"{places[at]}: there is no {kind} {numbers[at]}; correct it, or give dates instead")
    if kind == "month":
        return from_parts(years, numbers, np.ones_like(years)), []

    candidates = [numbering] if numbering else [ISO_WEEKS, MMWR_WEEKS]
    since_week_1 = (numbers - 1) * np.timedelta64(7, "D")
    days = {each: _week_1(years, each) + since_week_1 for each in [*candidates, _FROM_1_JANUARY]}
    is_too_late = {each: days[each] >= _week_1(years + 1, each) for each in candidates}
    possible = [each for each in candidates if not is_too_late[each].any()]
    notes = []
    if not possible:
        at = int(np.argmax(is_too_late[candidates[0]]))
        if numbering:
            raise InputError(f"{places[at]}: with --date-format {numbering}, {years[at]} has no week 53")
        possible = [_FROM_1_JANUARY]
        notes.append(
            f"{places[at]}: the weeks 53 fit neither ISO nor MMWR years, so weeks were counted from 1 "
            "January, and each week 53 lasts a day or two; if that is wrong, give dates instead"
        )
    chosen = likely if likely in possible else min(possible, key=lambda each: np.ptp(days[each]))
    order = np.argsort(days[chosen], kind="stable")
    differs = np.diff(days[possible[0]][order]) != np.diff(days[possible[-1]][order])
    if differs.any():
        at = order[np.argmax(differs) + 1]
        (other,) = set(possible) - {chosen}
        notes.append(
            f"{places[at]}: ISO and MMWR weeks differ on whether a week 53 comes before this one. The weeks "
            f"were read as with --date-format {chosen}; give that to confirm it, or --date-format {other}"
        )
    return pd.DatetimeIndex(days[chosen], tz="UTC"), notes


def _week_1(years: np.ndarray, numbering: str) -> np.ndarray:
    """Return the first day of each year's week 1."""
    new_year = (years - 1970).astype("datetime64[Y]").astype("datetime64[D]")
    if numbering == _FROM_1_JANUARY:
        return new_year
    first_weekday = "Mon" if numbering == ISO_WEEKS else "Sun"
    fourth_of_january = new_year + np.timedelta64(3, "D")
    return np.busday_offset(fourth_of_january, 0, roll="backward", weekmask=first_weekday)
