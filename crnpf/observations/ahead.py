"""Extend the times of the rows beyond the end of the data, as if the observations went on.

The rows of the data affect the dynamics: accumulator species are reset at them, and tau-leaping steps end at
them. So a filter or a forecast that goes past the data needs to know when later rows would come. They are
taken to continue at the last spacing. `schedule` and the forecasts of `crnpf.infer` call `extrapolated_rows`.
"""

import numpy as np

from ..base.arguments import regular_times
from ..model.model import Model
from ..model.steps import SLACK
from .series import Observations, Readings


def extrapolated_rows(
    model: Model, data: Observations, after: float, wanted: np.ndarray, every: float | None = None
) -> Readings:
    """Return the rows of readings that would follow the time `after`, up to the last time in `wanted`.

    The data's own later rows, which are empty, come first. Further rows follow at intervals of `every` or,
    without it, at the data's last spacing. Without `every`, a column that resets a species keeps its own last
    spacing, so that weekly totals stay weekly beside daily ones.

    `wanted` holds the sorted times at which results are asked for. In the result's `values`, a cell is 0
    where a reading is due, and NaN elsewhere.
    """
    rows = data.readings
    existing = np.unique(rows.times[rows.resets])
    full_rows = np.union1d(existing, _continued_times(existing, data.start, wanted, every))
    full_rows = full_rows[full_rows <= wanted[-1]]
    due = dict.fromkeys(rows.names, full_rows)  # for each column, the times of its readings
    for name in () if every else model.reset_columns.values():
        taken = np.unique(rows.times[rows.taken[:, rows.names.index(name)]])
        if taken.max(initial=data.start) > data.start:
            due[name] = _continued_times(taken, data.start, np.union1d(full_rows, wanted), None)
    times = np.unique(np.concatenate([full_rows, *due.values()]))
    times = times[times > after]
    values = np.full((times.size, len(due)), np.nan)
    for column, each in zip(values.T, due.values(), strict=True):
        column[np.isin(times, each)] = 0.0
    return Readings(
        names=rows.names,
        times=times,
        values=values,
        rows=np.zeros(times.size, np.int64),
        resets=np.isin(times, full_rows),
        ranges=np.full((times.size, *rows.ranges.shape[1:]), np.nan),
        inputs=data.inputs.at(times),
    )


def _continued_times(times: np.ndarray, start: float, wanted: np.ndarray, every: float | None) -> np.ndarray:
    """Continue `times` at intervals of `every`, or at their last spacing, up to the last time in `wanted`.

    The data's times are rounded, and so is their spacing. So a new time that falls very near one in `wanted`
    is moved onto it.
    """
    *earlier, last = np.union1d(times, [start])[-2:]
    last_spacing = last - earlier[0] if earlier else 0.0
    spacing = every or last_spacing
    if not spacing:
        return np.zeros(0)
    name = "every" if every else "past the data, the last spacing of the rows"
    ahead = regular_times(name, spacing, last, max(wanted[-1] + SLACK * spacing, last))[1:]
    nearest = wanted[np.searchsorted((wanted[1:] + wanted[:-1]) / 2, ahead)]
    return np.minimum(np.where(np.abs(nearest - ahead) <= SLACK * spacing, nearest, ahead), wanted[-1])
