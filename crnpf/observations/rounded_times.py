"""Recognize times that were rounded when they were written down, such as the months 0.083, 0.167 and 0.25.

Their last spacing is a little off, so rows that continued it would drift away from the months, and from any
periodic event. `ahead` continues the grid that they were rounded from instead.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..model.events import Period

TYPED_DECIMALS = range(3, 13)  # of a time that may be rounded; with fewer, it is likely meant as it stands

_TIMES_COMPARED = 24  # the last ones; so many rule out a match by chance
_MAX_PARTS = 2 * 366  # into which a grid divides the unit of time: the middles of the days of a year
_MAX_ROUNDING = 1 / 8  # of a grid's spacing; any times are close to a finer grid


class Grid(NamedTuple):
    """The times `origin` + k * `spacing`, which are written with so many `decimals`."""

    origin: float
    spacing: float
    decimals: int

    @property
    def last_digit(self) -> float:
        return 10.0**-self.decimals

    def nearest(self, times: np.ndarray) -> np.ndarray:
        return self.origin + np.round((times - self.origin) / self.spacing) * self.spacing

    def written(self, times: np.ndarray) -> np.ndarray:
        return np.round(self.nearest(times), self.decimals)

    def interval_near(self, interval: float) -> float:
        """Return the multiple of the spacing that differs from the `interval` by rounding alone, or 0."""
        multiple = round(interval / self.spacing) * self.spacing
        return multiple if abs(multiple - interval) <= self.last_digit else 0.0


def grid_behind(times: np.ndarray, periods: Sequence[Period]) -> Grid | None:
    """Return the grid that the last of the sorted `times` were rounded from, or None if they seem exact.

    The candidates are the times of the model's periodic events, and then equal parts of the unit of time.
    """
    times = times[-_TIMES_COMPARED:]
    exact_with = (each for each in range(TYPED_DECIMALS.stop) if (np.round(times, each) == times).all())
    decimals = next(exact_with, None)
    if decimals is None or decimals not in TYPED_DECIMALS:
        return None
    grids = [Grid(each.first or 0.0, each.every, decimals) for each in periods]
    grids += [Grid(0.0, 1 / parts, decimals) for parts in range(1, _MAX_PARTS + 1)]
    coarse = (grid for grid in grids if grid.last_digit <= _MAX_ROUNDING * grid.spacing)
    return next((grid for grid in coarse if (grid.written(times) == times).all()), None)
