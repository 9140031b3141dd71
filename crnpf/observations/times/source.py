"""What the reader of times works from: the columns that could be the time, and the user's options.

A `TimeSource` also collects the columns that were used, and the warnings. It turns weeks, months and dates
into `Dates`, which is where the user's start is read in the same terms as the rows.
"""

import datetime
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from enum import Enum
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...base.errors import InputError, quoted
from ..header import normalized
from ..numerals import is_missing, is_numeral, read_numbers, read_optional_numbers
from ..sources import Columns
from .clocks import is_clock
from .dates import is_date, read_start
from .names import part_named
from .periods import ISO_WEEKS, MMWR_WEEKS, first_days, number_in, parse_period

# A `strptime` format with a week but no day, which `strptime` itself would read as 1 January.
_WEEK_FORMAT = re.compile(r"(?!.*%[uwaA]).*%[VWU].*")


class FormatOptions(NamedTuple):
    """The arguments of `read_observations` that say how to parse a source's times and numbers."""

    time_unit: str | None
    date_format: str | None
    decimal: str | None
    t_start: Any


class Layout(Enum):
    """What the rows of one group are."""

    SERIES = "one individual, followed through time"
    SNAPSHOTS = "individuals that were each seen once"
    LINE_LIST = "cases"


class Column(NamedTuple):
    """A column that could hold the time."""

    label: str
    cells: Any  # a list or an array

    @property
    def part(self) -> str | None:
        """What its name says that it holds, such as "week" or "date"."""
        return part_named(normalized(self.label))

    @property
    def holds_dates(self) -> bool:
        return is_date(self.cells[0], self.label)


class Dates(NamedTuple):
    """Times on the calendar."""

    values: pd.DatetimeIndex
    start: pd.Timestamp | None  # None unless the user's start is on the calendar too
    # The unit that they were written in, if as plain numbers. Like any number's, it is by default the
    # model's.
    own_unit: str | None = None
    are_months: bool = False
    midnights: pd.DatetimeIndex | None = None  # the dates alone, if times of day were added to them


class Durations(NamedTuple):
    """Times from some zero, such as midnight or the start of an experiment."""

    seconds: np.ndarray


class Start(NamedTuple):
    """The user's `t_start`."""

    text: str  # empty if none was given
    number: float | None

    @classmethod
    def of(cls, given: Any) -> "Start":
        if given is None:
            return cls("", None)
        if isinstance(given, datetime.date | np.datetime64) or "_" in str(given):  # Python would read 2022_48
            return cls(str(given), None)
        try:
            number = float(given)
        except (TypeError, ValueError):
            return cls(str(given).strip(), None)
        return cls(given.strip() if isinstance(given, str) else f"{number:.15g}", number)

    @property
    def is_text_of_a_date(self) -> bool:
        """Whether it can only be on the calendar, as 2022-12-31 and 2022-W48 are."""
        return bool(self.text) and self.number is None and not is_clock(self.text)

    @property
    def may_be_a_date(self) -> bool:
        """Whether it is on the calendar if the rows are, as 202248 and 20221231 would be."""
        return self.is_text_of_a_date or bool(re.fullmatch(r"\d{5,}", self.text))

    @property
    def is_a_week(self) -> bool:
        period = parse_period(self.text)
        return bool(period and (period.kind == "week" or period.number > 12))


@dataclass
class TimeSource:
    """The candidates for the time in one table.

    `series` holds the positions of each series' rows. `groups` holds those within which the order of the
    times is judged: the same or, in long form, those of each label in each series.
    """

    columns: Columns
    series: Sequence[np.ndarray]
    groups: Sequence[np.ndarray]
    options: FormatOptions
    mark: str  # the decimal mark
    layout: Layout
    used: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    @property
    def rows(self) -> np.ndarray:
        return self.columns.rows

    @property
    def start(self) -> Start:
        return Start.of(self.options.t_start)

    @property
    def says_weeks(self) -> bool:
        """Whether the user's date format is one of weeks."""
        given = self.options.date_format or ""
        return given in (ISO_WEEKS, MMWR_WEEKS) or bool(_WEEK_FORMAT.fullmatch(given))

    @property
    def date_format(self) -> str | None:
        """The user's date format, if it is one for `strptime`."""
        return None if self.says_weeks else self.options.date_format

    def column(self, label: str) -> Column:
        return Column(label, self.columns.others[label])

    def column_of(self, part: str) -> Column | None:
        """Return the column that holds this part of the time; of several, the one with just that name."""
        found = [each for each in map(self.column, self.columns.time_parts) if each.part == part]
        if part == "date":
            found = [each for each in found if each.holds_dates]
        if len(found) > 1:
            found = [each for each in found if normalized(each.label) == part]
        return found[0] if len(found) == 1 else None

    def numbers(self, column: Column, kind: str | None) -> np.ndarray:
        """Parse a column of times as numbers. If their `kind` is week or month, W49 and Nov count too."""
        return read_numbers(_with_numbers(column.cells, kind), self.rows, self.mark, "the time")

    def part_numbers(self, column: Column | None, lowest: int, highest: int) -> np.ndarray | None:
        """Return a column's whole numbers if they are all in this range, or else None.

        An empty cell repeats the one above it, as under a merged cell of a spreadsheet.
        """
        if column is None:
            return None
        try:
            values = read_optional_numbers(_with_numbers(column.cells, column.part), self.rows, self.mark, "")
        except InputError:
            return None
        values = pd.Series(values).ffill().to_numpy()
        is_valid = (values >= lowest) & (values <= highest) & (values % 1 == 0)
        return values.astype(np.int64) if is_valid.all() else None

    def dated(self, dates: pd.DatetimeIndex, date_format: str | None) -> Dates:
        """Return the `dates` with the user's start, which may be written in `date_format`."""
        if not self.start.may_be_a_date:
            return Dates(dates, None)
        if self.start.is_a_week and self.start.number is None:
            raise InputError(
                f"the times are dates, so the start must be one too, not {quoted(self.start.text)}"
            )
        return Dates(dates, read_start(self.start.text, date_format))

    def periods(self, kind: str, years: np.ndarray, numbers: np.ndarray, column: Column) -> Dates:
        """Return the first days of the weeks or months in `column`, with the user's start."""
        places = [f"row {row}" for row in self.rows]
        start = parse_period(self.start.text) if self.start.may_be_a_date else None
        if start and start.kind not in (kind, None):
            raise InputError(
                f"the times are {kind}s, so the start must be one too, not {quoted(self.start.text)}"
            )
        if start:
            years, numbers = np.append(years, start.year), np.append(numbers, start.number)
            places.append("the start")
        days, notes = first_days(
            kind, years, numbers, places, self._numbering(column), _likely_numbering(column)
        )
        self.notes += notes
        found = Dates(days[:-1], days[-1]) if start else self.dated(days, self.date_format)
        if kind == "week" and not start and found.start is not None:
            self.notes.append(
                f"the start is a day and the times are weeks, so each was taken at its first day, from "
                f"{days.min():%Y-%m-%d} on; to be sure, give --t-start as a week, such as 2022-W48"
            )
        own_unit = kind if is_numeral(column.cells[0]) and np.ptp(numbers) else None
        return found._replace(own_unit=own_unit, are_months=kind == "month")

    def _numbering(self, column: Column) -> str | None:
        """Return the numbering of weeks that the user's format or the column's name states, or None."""
        given, name = self.options.date_format or "", column.label.casefold()
        if given in (ISO_WEEKS, MMWR_WEEKS):
            return given
        if "%V" in given or "iso" in name:
            return ISO_WEEKS
        return MMWR_WEEKS if "mmwr" in name or "cdc" in name else None


def _likely_numbering(column: Column) -> str:
    return (
        ISO_WEEKS if re.search(r"\d-?W\d", str(column.cells[0])) and "epi" not in column.label.lower() else ""
    )


def _with_numbers(cells: Sequence[Any], kind: str | None) -> Sequence[Any]:
    """Replace each name of a week or a month, such as W49 or Nov, by its number."""
    if kind not in ("week", "month") or is_numeral(cells[0]):
        return cells
    return [cell if is_missing(cell) else number_in(cell, kind) or cell for cell in cells]
