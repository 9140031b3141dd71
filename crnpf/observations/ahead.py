"""The rows that would follow the data, if they went on as they ended. They reset species and cut steps."""

import numpy as np

from ..base.arguments import regular_times
from ..model.model import Model
from ..model.steps import SLACK
from .series import Observations, Readings


def rows_ahead(
    model: Model, data: Observations, after: float, wanted: np.ndarray, every: float | None = None
) -> Readings:
    """Past the time `after`, up to the last of the sorted times `wanted`. A cell that is due holds a 0.

    The data's own empty rows come first, and then rows at `every` or at the last spacing. Without `every`, a
    column that resets a species keeps its own last spacing.
    """
    rows = data.readings
    own = np.unique(rows.times[rows.resets])
    whole = np.union1d(own, _continued(own, data.start, wanted, every))
    whole = whole[whole <= wanted[-1]]
    due = dict.fromkeys(rows.names, whole)
    for name in () if every else model.reset_columns.values():
        taken = np.unique(rows.times[rows.taken[:, rows.names.index(name)]])
        if taken.max(initial=data.start) > data.start:
            due[name] = _continued(taken, data.start, np.union1d(whole, wanted), None)
    times = np.unique(np.concatenate([whole, *due.values()]))
    times = times[times > after]
    values = np.full((times.size, len(due)), np.nan)
    for column, each in zip(values.T, due.values(), strict=True):
        column[np.isin(times, each)] = 0.0
    return Readings(
        names=rows.names,
        times=times,
        values=values,
        rows=np.zeros(times.size, np.int64),
        resets=np.isin(times, whole),
        ranges=np.full((times.size, *rows.ranges.shape[1:]), np.nan),
        inputs=data.inputs.at(times),
    )


def _continued(times: np.ndarray, start: float, wanted: np.ndarray, every: float | None) -> np.ndarray:
    """A spacing has the rounding of the data's times, so a row very near a `wanted` time is put there."""
    *earlier, last = np.union1d(times, [start])[-2:]
    if not (spacing := every or (last - earlier[0] if earlier else 0.0)):
        return np.zeros(0)
    name = "every" if every else "past the data, the last spacing of the rows"
    ahead = regular_times(name, spacing, last, max(wanted[-1] + SLACK * spacing, last))[1:]
    nearest = wanted[np.searchsorted((wanted[1:] + wanted[:-1]) / 2, ahead)]
    return np.minimum(np.where(np.abs(nearest - ahead) <= SLACK * spacing, nearest, ahead), wanted[-1])
