"""Say when readings would be reported after the data end, as if the observations went on.

A *reporting time* is one at which readings are due, and accumulators such as incidence are reset. After the
last reading, reporting times continue the readings' spacing. The file may also have later rows that *plan*
the inputs (covariates). Such a row changes an input and ends a tau-leaping step, but it neither reports nor
resets. The exception is a plan that lists the reporting times themselves: its rows run up to the final time,
about as far apart as the readings were, as calendar months do.

A model without inputs has no plans, so all its rows are reporting times, even empty ones. `schedule` calls
`rows_ahead` for every engine, and the forecasts of `crnpf.infer` call it for their rows.
"""

from typing import NamedTuple

import numpy as np

from ..base.arguments import regular_times
from ..model.model import Model
from ..model.steps import SLACK
from .rounded_times import Grid, grid_behind
from .series import Observations, Readings

_ABOUT_EQUAL = 0.12  # the relative difference of two spacings; months of 31 and 28 days differ by 0.11


class Pattern(NamedTuple):
    """How the rows of one series end."""

    last_report: float
    spacing: float  # of the reporting times; 0 if the data show none
    row_spacing: float  # of all rows, which is shorter if inputs come more often than readings
    planned: np.ndarray  # the times of the rows after the last report
    is_uneven: bool = False  # whether the reports were only about evenly spaced, as months are
    grid: Grid | None = None  # that the reporting times were rounded from


class Ahead(NamedTuple):
    """What follows the data."""

    rows: Readings  # the reporting times. A cell of `values` is 0 where a reading is due, and NaN elsewhere.
    cuts: np.ndarray  # further times at which tau-leaping steps end, so that they stay as long as in the data


def end_of_data(data: Observations) -> float:
    """Return the time of the last observation. Observed species count as seen up to the last row."""
    return data.end if data.species else data.last_reading


def pattern_of(model: Model, data: Observations) -> Pattern:
    """Return the last spacings of a series, and any planned rows."""
    rows = data.readings
    listed = np.union1d(rows.times[rows.resets], [data.start])
    has_plans = model.inputs and not data.species and data.last_reading > data.start
    reports = np.union1d(rows.times[rows.taken.any(axis=1)], [data.start]) if has_plans else listed
    if reports.size == 1:
        return Pattern(data.start, 0.0, 0.0, listed[:0])
    *earlier_gaps, gap = np.diff(reports)
    parts = np.diff(listed[(listed >= reports[-2]) & (listed <= reports[-1])])
    row_spacing = parts[-1] if _about_equal(parts, parts[-1]).all() else gap
    # Rows that split the last gap evenly are reports too if they reset, or if they look like missing
    # readings.
    resets_at_every_row = set(model.resets) - set(model.reset_columns)
    are_reports = resets_at_every_row or _about_equal(np.array(earlier_gaps[1:]), row_spacing).any()
    spacing, earlier = row_spacing if are_reports else gap, np.array(earlier_gaps)
    is_uneven = (_about_equal(earlier, spacing) & (np.abs(earlier - spacing) > SLACK * spacing)).any()
    planned, grid = listed[listed > reports[-1]], grid_behind(reports[1:], model.periods)
    return Pattern(reports[-1], spacing, row_spacing, planned, bool(is_uneven), grid)


def rows_ahead(model: Model, data: Observations, wanted: np.ndarray, every: float | None = None) -> Ahead:
    """Return the reporting times after the last observation, up to the last time in `wanted`.

    They come at intervals of `every`, or else at the readings' last spacing. Without `every`, a column that
    resets a species keeps its own last spacing, so that weekly totals stay weekly beside daily ones. `wanted`
    holds the sorted times at which results are asked for.
    """
    rows, pattern, end = data.readings, pattern_of(model, data), wanted[-1]
    listed = rows.times[rows.resets & (rows.times <= min(pattern.last_report, end))]
    reports = np.union1d(listed, _reports_after(pattern, wanted, every))
    due = dict.fromkeys(rows.names, reports)  # for each column, the times of its readings
    for name in () if every else model.reset_columns.values():
        *earlier, last = np.union1d(rows.times[rows.taken[:, rows.names.index(name)]], [data.start])
        if earlier:
            # If it was read at every report until the last gap, then that gap has a missing reading.
            was_at_every_report = (
                len(earlier) > 2 and _about_equal(np.diff(earlier[1:]), pattern.spacing).all()
            )
            spacing = pattern.spacing if was_at_every_report else last - earlier[-1]
            own = pattern._replace(last_report=last, spacing=spacing)
            due[name] = _reports_after(own, np.union1d(reports, wanted), None)
    times = np.unique(np.concatenate([reports, *due.values()]))
    times = times[times > end_of_data(data)]
    values = np.full((times.size, len(due)), np.nan)
    for column, each in zip(values.T, due.values(), strict=True):
        column[np.isin(times, each)] = 0.0
    found = Readings(
        names=rows.names,
        times=times,
        values=values,
        rows=np.zeros(times.size, np.int64),
        resets=np.isin(times, reports),
        ranges=np.full((times.size, *rows.ranges.shape[1:]), np.nan),
        inputs=data.inputs.at(times),
    )
    all_rows = pattern._replace(spacing=pattern.row_spacing)
    cuts = _reports_after(all_rows, np.union1d(times, wanted), None) if model.step else times[:0]
    return Ahead(found, cuts)


def _reports_after(pattern: Pattern, wanted: np.ndarray, every: float | None) -> np.ndarray:
    """Return the planned rows if they are the reporting times, and otherwise continue the spacing."""
    end, spacing = wanted[-1], every or pattern.spacing
    if not spacing:
        return np.zeros(0)
    planned = pattern.planned[pattern.planned <= end]
    if _about_equal(np.array(spacing), pattern.spacing) and _plan_lists_the_reports(pattern, end):
        return planned
    name = "every" if every else "past the data, the last spacing of the rows"
    last, grid, latest = pattern.last_report, pattern.grid, end + SLACK * spacing
    if grid and (unrounded := grid.interval_near(spacing)):
        ahead = grid.written(regular_times(name, unrounded, last, max(latest + spacing, last))[1:])
        ahead = ahead[ahead <= latest]
    else:
        ahead = regular_times(name, spacing, last, max(latest, last))[1:]
    # The data's times are rounded, and so is their spacing. So a time very near a given one is moved onto it.
    given = np.union1d(wanted, planned)
    nearest = given[np.searchsorted((given[1:] + given[:-1]) / 2, ahead)]
    return np.minimum(np.where(np.abs(nearest - ahead) <= SLACK * spacing, nearest, ahead), end)


def _plan_lists_the_reports(pattern: Pattern, end: float) -> bool:
    """Return whether the planned rows run up to the `end`, about as far apart as the readings were."""
    rows = pattern.planned[: np.searchsorted(pattern.planned, end) + 1]  # up to the first that reaches it
    if not (rows.size and _about_equal(np.diff([pattern.last_report, *rows]), pattern.spacing).all()):
        return False
    short_by = (end - rows[-1]) / pattern.spacing
    # After even readings, a single row that is a little off their times is only a change of an input.
    is_a_calendar = pattern.is_uneven or rows.size > 1
    return bool(abs(short_by) <= SLACK or (is_a_calendar and short_by < 1 - _ABOUT_EQUAL))


def _about_equal(spacings: np.ndarray, other: float) -> np.ndarray:
    return np.abs(spacings - other) <= _ABOUT_EQUAL * other
