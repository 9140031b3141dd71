"""Read a week, a month or a date that is packed into one number, as 202249, 202211 or 20221231.

Taken as plain numbers, these jump at the turn of a year or a month. `read` calls `unpacked`.
"""

import numpy as np

from ...base.errors import InputError, quoted
from .dates import from_parts
from .periods import FIRST_YEAR, LAST_YEAR, MAX_NUMBER
from .source import Column, Dates, TimeSource
from .wraps import gaps_at_turns

_SIX_DIGITS = 100_000


def unpacked(source: TimeSource, column: Column, values: np.ndarray, kind: str | None) -> Dates | None:
    """Read numbers such as 202249, 202211 and 20221231 as weeks, months or dates.

    Within one year (or for dates, one month) they are evenly spaced as they stand, and stay plain numbers
    unless the user's start or unit says otherwise. `kind` is the period that they are known to be, if any.
    """
    if kind == "week" and (values % 1).any() and _are_years(values):
        values = _from_decimal_weeks(source, column, values)
    if kind and _are_years(np.where(values < _SIX_DIGITS, values // 10, values // 100)):
        values = _with_leading_zeros(values)
    if kind == "week" and not (values % 1).any():
        _warn_of_short_years(source, column, values)
    if (values % 1).any() or not (_are_years(values // 100) or _are_years(values // 10_000)):
        return None
    outer, inner = np.divmod(values.astype(np.int64), 100)
    start = source.start
    start_outer = start.number // 100 if start.number and start.may_be_a_date else None
    turns = any(np.ptp(outer[at]) or start_outer not in (None, outer[at[0]]) for at in source.series)
    is_asked_for = start.is_text_of_a_date or source.says_weeks

    if _are_years(outer // 100):
        dates = from_parts(outer // 100, outer % 100, inner)
        if dates.isna().any() or not (turns or is_asked_for or _is_other_unit(source, "day")):
            return None
        return source.dated(dates, source.date_format)._replace(own_unit="day")

    is_known = kind is not None
    kind = kind or ("week" if inner.max() > MAX_NUMBER["month"] else "month")
    is_asked_for |= is_known and (_is_other_unit(source, kind) or "." in str(column.cells[0])[:5])
    if not is_known:  # then they must be valid, and run on across the turn of the year
        in_periods = (52 if kind == "week" else 12) * outer + inner
        turns &= gaps_at_turns(source.series, in_periods, outer).runs_on(failing_others=1)
        has_a_plain_start = start.number is not None and start.number >= 0 and not start.may_be_a_date
        has_a_far_start = start_outer is not None and not 0 <= outer.min() - start_outer <= 1
        if has_a_plain_start or has_a_far_start or inner.min() < 1 or inner.max() > MAX_NUMBER[kind]:
            return None
    return source.periods(kind, outer, inner, column) if turns or is_asked_for else None


def _with_leading_zeros(values: np.ndarray) -> np.ndarray:
    """Turn 20231 into 202301, if it stands beside numbers such as 202252."""
    is_short = values < _SIX_DIGITS
    return values if is_short.all() else np.where(is_short, 100 * (values // 10) + values % 10, values)


def _warn_of_short_years(source: TimeSource, column: Column, values: np.ndarray) -> None:
    """Warn of weeks such as 2252 and 2301. They cannot be told from a count with a long gap."""
    years, weeks = np.divmod(values, 100)
    gaps = gaps_at_turns(source.series, 52 * years + weeks, years)
    are_valid = 0 < years.min() < years.max() < 100 and 0 < weeks.min() <= weeks.max() <= MAX_NUMBER["week"]
    if are_valid and gaps.at_turns.size and gaps.runs_on(failing_others=1):
        source.notes.append(
            f"the weeks in {quoted(column.label)} were taken as plain numbers; if their first digits are the "
            "year, write that in full, as in 202301"
        )


def _from_decimal_weeks(source: TimeSource, column: Column, values: np.ndarray) -> np.ndarray:
    for cell, row in zip(column.cells, source.rows, strict=True):
        if len(str(cell).strip()) != len("2022.49"):
            raise InputError(
                f"row {row}: in {quoted(cell)} the week is unclear, as a spreadsheet writes 2023.10 as "
                "2023.1; write weeks like 2023-W10"
            )
    return np.rint(100 * values)


def _are_years(values: np.ndarray) -> bool:
    return bool(values.min() >= FIRST_YEAR and values.max() <= LAST_YEAR)


def _is_other_unit(source: TimeSource, unit: str) -> bool:
    return (source.options.time_unit or unit).removesuffix("s") != unit
