"""Parse durations and times of day, as instruments, spreadsheets and programs write them.

    28:00:00   1.04:00:00   1 day, 4:00:00   4:00 PM   20:00.5   1 h 30 min   3600s   PT1H30M

A workbook's typed values count too. It keeps a clock past 24 h as a date in January 1900 (or 1904). A cell
with two fields, such as 20:00, has two meanings; `read_clocks` says how it chooses. `read` and `split` call
it.
"""

import datetime
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ...base.errors import InputError, quoted
from ..numerals import is_missing, unquoted

MINUTE, HOUR, DAY = 60, 3600, 86_400  # in seconds

_CLOCK = re.compile(
    r"(?P<sign>[-+]?)((?P<days>\d+)([.:](?=\d+:\d\d:\d\d)| ?d(ays?)?,? ?))??"
    r"(?P<first>\d+):(?P<second>[0-5]\d)(:(?P<third>[0-5]\d))?(?P<fraction>[.,]\d+)?"
    r"( ?(?P<half_day>[ap])\.?m\.?| ?h)?"
)
# A number with its unit. In 1,250 the comma could separate thousands, so that is not matched.
_TERM = r"(\d+(?:\.\d+|,(?!\d{3}\b)\d+)?) ?(d(?:ays?)?|h(?:ours?|rs?)?|m(?:in(?:ute)?s?)?|s(?:ec(?:ond)?s?)?)"
_WITH_UNITS = re.compile(rf"p?(t?{_TERM}[ ,]*)+")
_SECONDS_OF_UNIT = {"d": DAY, "h": HOUR, "m": MINUTE, "s": 1}
_IN_A_WORKBOOK = re.compile(r"(?P<year>190[04])-01-(?P<day>\d\d)[ t](?P<clock>\d\d:\d\d:\d\d(\.\d+)?)")
_CLOCK_FORMAT = re.compile(r"(%H:%M(:%S)?|%M:%S)([.,]%f)?")


def is_clock(cell: Any) -> bool:
    """Return whether a cell is a duration or a time of day."""
    if isinstance(cell, datetime.timedelta | np.timedelta64 | datetime.time):
        return True
    text = _text(cell)
    is_months_or_minutes = bool(re.fullmatch(r"[\d.,]+ ?m", text))
    return bool(_CLOCK.fullmatch(text) or _WITH_UNITS.fullmatch(text)) and not is_months_or_minutes


def holds_clocks(cells: Sequence[Any], date_format: str | None = None) -> bool:
    """Return whether a column holds durations or times of day, and any `date_format` is one for those."""
    if date_format and isinstance(cells[0], str):
        return bool(_CLOCK_FORMAT.fullmatch(date_format)) and all(map(is_clock, cells))
    # These forms occur among clocks, but decide nothing.
    undecided = re.compile(rf"0+|[\d.,]+ ?m|{_IN_A_WORKBOOK.pattern}")
    return is_clock(next((cell for cell in cells if not undecided.fullmatch(_text(cell))), None))


def read_clocks(
    cells: Sequence[Any],
    rows: np.ndarray,
    groups: Sequence[np.ndarray],
    date_format: str | None,
    assumes_hours: bool,
) -> tuple[np.ndarray, list[str]]:
    """Return the seconds in each cell, and any warnings.

    Cells with two fields are minutes and seconds if `date_format` says so, or if they have fractions. Beside
    cells with three fields, they are whatever puts the rows of each of the `groups` in order, as in 20:00,
    40:00, 1:00:00. Failing that they are hours and minutes if `assumes_hours`, and are otherwise refused.
    """
    both = np.array([_seconds(cell, row) for cell, row in zip(cells, rows, strict=True)])
    as_hours, as_minutes = both.T
    has_two_fields = as_hours != as_minutes
    if date_format or not has_two_fields.any():
        return as_minutes if date_format and date_format.startswith("%M") else as_hours, []

    at = int(np.argmax(has_two_fields))
    question = (
        f"row {rows[at]}: {quoted(cells[at])} could be hours and minutes, or minutes and seconds; "
        "say which with --date-format %H:%M or %M:%S"
    )
    others = as_hours[~has_two_fields & (as_hours != 0)]
    # An instrument that leaves out the hours does so in the first hour, and only then.
    may_be_first_hour = others.size and others.min() >= HOUR > as_minutes[has_two_fields].max()
    if may_be_first_hour:
        disorder_as_hours, disorder_as_minutes = (_disorder(each, groups) for each in both.T)
        if disorder_as_minutes < disorder_as_hours and disorder_as_minutes == 0:
            return as_minutes, []
        # A spreadsheet adds the seconds from 24 h on, so that is no sign of an instrument.
        is_a_spreadsheets = as_hours[has_two_fields].max() < DAY <= others.min()
        is_a_tie = disorder_as_minutes == 0 and as_hours[has_two_fields].any() and not is_a_spreadsheets
        if assumes_hours and (disorder_as_hours > 0 or is_a_tie):
            return as_hours, [f"{question}. It was taken for hours and minutes"]
    if not assumes_hours:
        raise InputError(question)
    return as_hours, []


def _disorder(times: np.ndarray, groups: Sequence[np.ndarray]) -> int:
    """Count the steps from row to row that go against the majority in their group."""
    steps = [np.diff(times[at]) for at in groups]
    return sum(int(min(np.sum(each > 0), np.sum(each < 0))) for each in steps)


def _text(cell: Any) -> str:
    return unquoted(str(cell)).casefold()


def _seconds(cell: Any, row: int) -> tuple[float, float]:
    """Return a cell's seconds if two fields are hours and minutes, and if they are minutes and seconds."""
    if is_missing(cell):
        raise InputError(f"row {row}: the time is missing")
    text = _text(cell)
    if isinstance(cell, datetime.timedelta | np.timedelta64):
        seconds = pd.Timedelta(cell).total_seconds()
    elif clock := _CLOCK.fullmatch(text):
        return _seconds_on_clock(clock, row)
    elif dated := _IN_A_WORKBOOK.fullmatch(text):
        # A workbook's day 1 is 1 January 1900 or, in its other date system, 2 January 1904.
        days = int(dated["day"]) - (dated["year"] == "1904")
        seconds = DAY * days + _seconds(dated["clock"], row)[0]
    elif _WITH_UNITS.fullmatch(text) or re.fullmatch("0+", text):
        terms = re.findall(_TERM, text)
        seconds = sum(float(number.replace(",", ".")) * _SECONDS_OF_UNIT[unit[0]] for number, unit in terms)
    else:
        raise InputError(
            f"row {row}: the time {quoted(cell)} is no duration like the others, such as 1:30:00"
        )
    return seconds, seconds


def _seconds_on_clock(clock: re.Match[str], row: int) -> tuple[float, float]:
    sign = -1 if clock["sign"] == "-" else 1
    first, second = int(clock["first"]), int(clock["second"])
    fraction = (clock["fraction"] or "").replace(",", ".")
    as_minutes = MINUTE * first + float(f"{second}{fraction}")
    if fraction and not clock["third"]:
        return sign * as_minutes, sign * as_minutes
    if (clock["days"] and first >= 24) or (clock["half_day"] and first > 12):
        raise InputError(f"row {row}: the time {quoted(clock.string)} has too many hours")
    if clock["half_day"]:
        first = first % 12 + 12 * (clock["half_day"] == "p")
    as_hours = DAY * int(clock["days"] or 0) + HOUR * first + MINUTE * second
    as_hours_exactly = as_hours + float(f"{clock['third'] or 0}{fraction}")
    is_certain = clock["third"] or clock["days"] or clock.string[-1] in "mh."
    return sign * as_hours_exactly, sign * (as_hours_exactly if is_certain else as_minutes)
