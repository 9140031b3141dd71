"""The stops of one pass over an observed path: its jumps, and the times at which results are wanted."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from ..base.arguments import Times, finite_number, sorted_times
from ..base.errors import FilterCollapse, InputError
from .path import SNAPSHOT_NOTE, Observations, match_jumps

Progress = Callable[[float], object]


@dataclass(frozen=True)
class Schedule:
    """At each stop: the `time`, the `row` of the path that held before it, and the jump's `group`, or -1.

    Results at a time are taken at its last stop, after all of its jumps.
    """

    path: Observations
    time: np.ndarray
    row: np.ndarray
    group: np.ndarray
    report_times: np.ndarray
    law_times: np.ndarray
    past_times: np.ndarray

    @property
    def jumps(self) -> int:
        return int((self.group >= 0).sum())

    def stops_at(self, times: np.ndarray) -> np.ndarray:
        return np.searchsorted(self.time, times, side="right") - 1

    def slots(self, times: np.ndarray) -> np.ndarray:
        """For each stop, its position among `times`, or -1."""
        slots = np.full(self.time.size, -1)
        slots[self.stops_at(times)] = np.arange(times.size)
        return slots

    def observed_before(self, stop: int) -> dict[str, float]:
        return dict(zip(self.path.species, map(float, self.path.counts[self.row[stop]]), strict=True))

    def collapse(self, stop: int, cause: str, advice: str) -> FilterCollapse:
        if self.group[stop] >= 0:
            place = f"at {self.path.describe_jump(self.row[stop] + 1)}"
        else:
            place = f"by time {self.time[stop]:.10g}" if stop else f"at the start (row {self.path.rows[0]})"
        return FilterCollapse(f"{cause} {place}; {SNAPSHOT_NOTE if self.path.regular else advice}")


def plan_stops(
    path: Observations,
    changes: Iterable[tuple[int, ...]],
    t_end: float | None,
    times: Times | None,
    laws_at: Times,
    past: Times,
) -> Schedule:
    start, end = float(path.times[0]), path.end if t_end is None else finite_number("t_end", t_end)
    if end < start:
        raise InputError(f"t_end is {end:g}, before the first row's time, {start:g}")
    groups = match_jumps(path, changes)
    jump_times = path.times[1 : np.searchsorted(path.times, end, side="right")]
    law_times = np.union1d(sorted_times("laws_at", laws_at, start, end), [end])
    past_times = sorted_times("past times", past, start, end)
    wanted = path.times[: jump_times.size + 1] if times is None else sorted_times("times", times, start, end)
    report_times = np.union1d(wanted, law_times)

    others = np.setdiff1d(np.union1d(report_times, past_times), [start, *jump_times])
    time = np.concatenate([[start], jump_times, others])
    group = np.concatenate([[-1], groups[: jump_times.size], np.full(others.size, -1)])
    order = np.argsort(time, kind="stable")
    is_jump = group[order] >= 0
    row: np.ndarray = np.cumsum(is_jump) - is_jump
    return Schedule(path, time[order], row, group[order], report_times, law_times, past_times)
