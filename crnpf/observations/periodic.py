"""Work out when a model's scheduled events fire: the periodic ones whose times are known numbers.

An event comes before a reading at the same time, so its time must equal the row's exactly, although 3 * 0.1
is not 0.3 in floating point. A firing is therefore moved onto any row that lies within rounding of it. For a
period such as 1 / 12, which no decimal gives exactly, that includes a row whose time was written to three or
more decimals.

`schedule` makes a stop of each firing, and the simulator halts at the same times.
"""

import math
from typing import NamedTuple

import numpy as np

from ..base import limits
from ..base.errors import InputError
from ..model.events import Period
from ..model.model import Model
from .rounded_times import TYPED_DECIMALS

_ROUNDING = 1e-9  # of a period
_CLOCK_ROUNDING = 2.0**-48  # of a time so large that a dozen roundings exceed that
_MAX_TYPED_ERROR = 0.01  # of a period, for a row whose time has few decimals
_MAX_DECIMALS = 9  # of a period that counts as a decimal number
_MAX_PERIODS_FROM_ZERO = 1e11  # further from the time 0, rounding would change the length of a period


class Firings(NamedTuple):
    """The sorted times at which scheduled events fire."""

    times: np.ndarray
    is_due: np.ndarray  # (time, event in `Model.scheduled_events`)

    def due_times(self, times: np.ndarray) -> np.ndarray:
        """Return, as (time, event), each of the `times` at which the event fires, and else infinity."""
        due = np.full((times.size, self.is_due.shape[1]), np.inf)
        is_firing = np.isin(times, self.times)
        fired = times[is_firing]
        due[is_firing] = np.where(self.is_due[np.searchsorted(self.times, fired)], fired[:, None], np.inf)
        return due


def scheduled_firings(
    model: Model, start: float, end: float, rows: np.ndarray, outputs: np.ndarray, is_resumed: bool = False
) -> Firings:
    """Return the firings from `start` to `end`, moved onto the times of nearby `rows` and `outputs`.

    An event fires at the start itself only if it has an `at`, and the path does not resume there.
    """
    if not model.periods:
        return Firings(np.zeros(0), np.zeros((0, 0), bool))
    rows = np.union1d(rows, [start])
    settled = np.union1d(outputs, [end])  # and then the firings of the events so far, which may coincide
    by_event = []
    for event, period in zip(model.scheduled_events, model.periods, strict=True):
        is_too_far = max(abs(start), abs(end), abs(period.first or 0)) > _MAX_PERIODS_FROM_ZERO * period.every
        if is_too_far or end - max(start, period.first or start) > limits.PERIODIC_FIRINGS * period.every:
            raise InputError(
                f"the event {event} fires every {period.every:g}, which is too often for times from "
                f"{start:g} to {end:g}; the limit is {limits.PERIODIC_FIRINGS:,} firings"
            )
        times = _moved_onto(rows, _moved_onto(settled, _multiples(period, start, end), period), period, True)
        may_fire_at_start = period.first is not None and not is_resumed
        by_event.append(times[((times > start) | ((times == start) & may_fire_at_start)) & (times <= end)])
        settled = np.union1d(settled, by_event[-1])
    times = np.unique(np.concatenate(by_event))
    return Firings(times, np.column_stack([np.isin(times, each) for each in by_event]))


def _multiples(period: Period, start: float, end: float) -> np.ndarray:
    """Return the event's times from `start` to `end`, with one more on each side."""
    origin = period.first or 0.0
    first = math.floor((start - origin) / period.every)
    if period.first is not None:
        first = max(first, 0)
    times = origin + period.every * np.arange(first, max(math.ceil((end - origin) / period.every), first) + 1)
    decimals = _decimals(period)
    return times if decimals is None else np.round(times, decimals) + 0.0


def _decimals(period: Period) -> int | None:
    """Return how many decimals the event's times have, or None if they have no end, as with 1 / 12."""
    numbers = [period.every, period.first or 0.0]
    for decimals in range(_MAX_DECIMALS + 1):
        if all(math.isclose(round(each, decimals), each, rel_tol=_CLOCK_ROUNDING) for each in numbers):
            return decimals
    return None


def _moved_onto(given: np.ndarray, times: np.ndarray, period: Period, are_typed: bool = False) -> np.ndarray:
    """Replace each of the `times` by the nearest of the sorted `given` ones, if that is within rounding."""
    nearest = given[np.searchsorted((given[1:] + given[:-1]) / 2, times)]
    distance = np.abs(nearest - times)
    is_near = distance <= np.maximum(_ROUNDING * period.every, _CLOCK_ROUNDING * np.abs(times))
    if are_typed and _decimals(period) is None:
        is_rounded = np.any([np.round(times, decimals) == nearest for decimals in TYPED_DECIMALS], axis=0)
        is_near |= is_rounded & (distance <= _MAX_TYPED_ERROR * period.every)
    return np.where(is_near, nearest, times)
