"""The stops of one pass over a series: its jumps and readings, and the times at which results are wanted."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass

import numpy as np

from ..base.arguments import Times, finite_number, sorted_times
from ..base.errors import FilterCollapse, InputError, within
from .read import about
from .series import Observations, match_jumps, snapshot_note

Progress = Callable[[float], object]

# What happens at a stop. A jump is the number of its group of reactions, from 0.
START, RESET, READ, NOTHING = range(-4, 0)


def part_of(progress: Progress | None, part: int, parts: int) -> Progress | None:
    """The progress of one of several equal parts of the work."""
    return (lambda share: progress((part + share) / parts)) if progress else None


@dataclass(frozen=True)
class Schedule:
    """At each stop: the `time`, the `action`, and the `row` of the observed path that held before it.

    At one time the order is: jumps, readings, a reset. Results are taken at the last stop before the reset.
    """

    data: Observations
    time: np.ndarray
    row: np.ndarray
    action: np.ndarray
    read: np.ndarray  # for each READ in turn, its position in `data.readings`
    report_times: np.ndarray
    law_times: np.ndarray
    past_times: np.ndarray

    @property
    def jumps(self) -> int:
        return int((self.action >= 0).sum())

    @property
    def readings(self) -> np.ndarray:
        return self.data.readings.values[self.read]

    def stops_at(self, times: np.ndarray) -> np.ndarray:
        last = np.searchsorted(self.time, times, side="right") - 1
        return last - (self.action[last] == RESET)

    def slots(self, times: np.ndarray) -> np.ndarray:
        """For each stop, its position among `times`, or -1."""
        slots = np.full(self.time.size, -1)
        slots[self.stops_at(times)] = np.arange(times.size)
        return slots

    def observed_before(self, stop: int) -> dict[str, float]:
        return dict(zip(self.data.species, map(float, self.data.counts[self.row[stop]]), strict=True))

    def _reading_at(self, stop: int) -> int:
        return self.read[np.count_nonzero(self.action[:stop] == READ)]

    def readings_at(self, stop: int) -> dict[str, float]:
        """Those that are taken there."""
        if self.action[stop] != READ:
            return {}
        values = self.data.readings.values[self._reading_at(stop)].tolist()
        return {
            name: value
            for name, value in zip(self.data.readings.names, values, strict=True)
            if value == value
        }

    def row_at(self, stop: int) -> int:
        """In the user's file, of the jump or the readings there."""
        if self.action[stop] >= 0:
            return int(self.data.rows[self.row[stop] + 1])
        return int(self.data.readings.rows[self._reading_at(stop)])

    def just_before(self, stop: int) -> "Schedule":
        """Up to the time of `stop`, where it ends without that stop's action."""
        action, end = np.append(self.action[:stop], NOTHING), self.time[stop : stop + 1]
        read = self.read[: np.count_nonzero(action == READ)]
        return Schedule(
            self.data, self.time[: stop + 1], self.row[: stop + 1], action, read, end, end, end[:0]
        )

    def collapse(self, stop: int, cause: str, advice: str) -> FilterCollapse:
        if self.action[stop] >= 0:
            place = f"at {self.data.describe_jump(self.row[stop] + 1)}"
        elif self.action[stop] == READ:
            place = f"at the readings of time {self.time[stop]:.10g} (row {self.row_at(stop)})"
        else:
            place = f"by time {self.time[stop]:.10g}" if stop else f"at the start (row {self.data.rows[0]})"
        return FilterCollapse(
            f"{cause} {place}; {snapshot_note(self.data.species) if self.data.regular else advice}"
        )


def plan_all(
    series: Sequence[Observations],
    changes: Collection[tuple[int, ...]],
    resets: bool,
    t_end: float | None = None,
    times: Times | None = (),
    laws_at: Times = (),
    past: Times = (),
) -> list[Schedule]:
    """Of several series, each takes the wanted times that lie within it."""
    earliest = min(each.start for each in series)
    latest = max(each.end for each in series) if t_end is None else finite_number("t_end", t_end)
    if latest < earliest:
        raise InputError(f"t_end is {latest:g}, before the start, {earliest:g}")
    times = None if times is None else sorted_times("times", times, earliest, latest)
    laws_at, past = (
        sorted_times("laws_at", laws_at, earliest, latest),
        sorted_times("past times", past, earliest, latest),
    )
    schedules = []
    for each in series:
        with within(about(each, series)):
            schedules.append(
                _plan(each, changes, resets, each.end if t_end is None else latest, times, laws_at, past)
            )
    return schedules


def _plan(
    data: Observations,
    changes: Collection[tuple[int, ...]],
    resets: bool,
    end: float,
    times: np.ndarray | None,
    laws_at: np.ndarray,
    past: np.ndarray,
) -> Schedule:
    if end < (start := data.start):
        raise InputError(f"t_end is {end:g}, before the start, {start:g}")
    jump_times = data.times[1 : np.searchsorted(data.times, end, side="right")]
    wanted = data.row_times if times is None else times
    wanted, laws_at, past_times = (each[(each >= start) & (each <= end)] for each in (wanted, laws_at, past))
    law_times = np.union1d(laws_at, [end])
    report_times = np.union1d(wanted, law_times)

    rows = data.readings
    read = np.flatnonzero((rows.times <= end) & ~np.isnan(rows.values).all(axis=1))
    busy = np.concatenate([[start], jump_times, rows.times[read]])
    idle = np.setdiff1d(np.union1d(report_times, past_times), busy)
    zeroed = np.unique(rows.times[rows.resets & (rows.times < end) & resets])
    time = np.concatenate([busy, idle, zeroed])
    others = np.repeat([READ, NOTHING, RESET], [read.size, idle.size, zeroed.size])
    order = np.argsort(time, kind="stable")
    action = np.concatenate([[START], match_jumps(data, changes)[: jump_times.size], others])[order]
    row: np.ndarray = np.cumsum(action >= 0) - (action >= 0)
    return Schedule(data, time[order], row, action, read, report_times, law_times, past_times)
