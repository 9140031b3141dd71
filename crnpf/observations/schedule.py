"""The stops of one pass over a series: its jumps and readings, and the times at which results are wanted."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..base import limits
from ..base.arguments import Times, finite_number, sorted_times
from ..base.errors import FilterCollapse, InputError, within
from ..model.expression import CLOCK
from ..model.laws import Range
from ..model.model import Model
from .ahead import rows_ahead
from .read import Data, about, as_series, facing
from .series import Observations, Readings, match_jumps, snapshot_note

Progress = Callable[[float], object]

# What happens at a stop. A jump is the number of its group of reactions, from 0.
START, CHANGE, RESET, READ, NOTHING = range(-5, 0)
_INSTANT = 1e-200  # around the time 0
_FINEST = 1e11  # steps from the time 0, beyond which rounding would change their length


def part_of(progress: Progress | None, part: int, parts: int) -> Progress | None:
    """The progress of one of several equal parts of the work."""
    return (lambda share: progress((part + share) / parts)) if progress else None


def next_cuts(cuts: np.ndarray, times: np.ndarray) -> list[np.ndarray]:
    """For each time, the end of the stretch that leads to it: one column, or none without steps."""
    return [cuts[np.searchsorted(cuts, times)]] if cuts.size else []


def cuts_among(model: Model, start: float, rows: np.ndarray, end: float) -> np.ndarray:
    """The rows cut a model's steps. The end does so only where no row follows it."""
    if not model.step:
        return np.zeros(0)
    cuts = np.union1d(rows, [start, rows.max(initial=end)])
    if max(abs(start), abs(end)) > _FINEST * model.step or end - start > limits.EVENTS * model.step:
        raise InputError(
            f"a step of {model.step:g} is too short for times from {start:g} to {end:g}; check its unit"
        )
    return cuts


@dataclass(frozen=True)
class Schedule:
    """At each stop: the `time`, the `action`, and the `row` of the observed path that held before it.

    At one time the order is: a change of the inputs, jumps, readings, a reset. Results are taken at the last
    stop before the reset. The inputs of a stop hold on the way to it, so an idle one comes before a change.
    """

    data: Observations
    time: np.ndarray
    row: np.ndarray
    action: np.ndarray
    read: np.ndarray  # for each READ in turn, its position in `data.readings`
    report_times: np.ndarray
    law_times: np.ndarray
    past_times: np.ndarray
    inputs: np.ndarray  # (stop, input)
    zeroed: np.ndarray  # (stop, species that is reset)
    ranged: np.ndarray  # the columns that hold ranges, in any series
    cuts: np.ndarray  # the times at which a step must end; none for a model without steps
    opening: int  # the last stop up to whose time nothing is seen, and the inputs keep the path as it began

    @property
    def opening_time(self) -> float:
        return float(self.time[self.opening])

    @property
    def given(self) -> np.ndarray:
        """For `Stops.given`."""
        ranges = np.full((self.time.size, self.ranged.size * len(Range._fields)), np.nan)
        if self.ranged.size and self.read.size:
            cells = self.data.readings.ranges[self.read][:, self.ranged]
            ranges[self.action == READ] = cells.reshape(self.read.size, -1)
        return np.column_stack([self.inputs, self.zeroed, *next_cuts(self.cuts, self.time), ranges])

    @property
    def taken(self) -> np.ndarray:
        return self.data.readings.taken[self.read]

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

    def resets_on(self, grid: np.ndarray) -> np.ndarray:
        """(time, species that is reset): which are due at each time of a sorted `grid`."""
        due = np.zeros((grid.size, self.zeroed.shape[1]), bool)
        chosen = (self.action == RESET) & np.isin(self.time, grid)
        due[np.searchsorted(grid, self.time[chosen])] = self.zeroed[chosen]
        return due

    def known_before(self, stop: int) -> dict[str, float]:
        """The observed counts, the inputs and the clock."""
        observed = zip(self.data.species, map(float, self.data.counts[self.row[stop]]), strict=True)
        return {**dict(observed), **self.data.inputs.by_name(self.inputs[stop]), CLOCK: self.time[stop]}

    def _reading_at(self, stop: int) -> int:
        return self.read[np.count_nonzero(self.action[:stop] == READ)]

    def readings_at(self, stop: int) -> dict[str, float | Range]:
        """Those that are taken there."""
        return self.data.readings.cells(self._reading_at(stop)) if self.action[stop] == READ else {}

    def row_at(self, stop: int) -> int:
        """In the user's file, of the jump or the readings there."""
        if self.action[stop] >= 0:
            return int(self.data.rows[self.row[stop] + 1])
        return int(self.data.readings.rows[self._reading_at(stop)])

    def just_before(self, stop: int) -> "Schedule":
        """Up to the time of `stop`, where it ends without that stop's action."""
        return self._ending_with(np.append(self.action[:stop], NOTHING))

    def without_forecast(self) -> "Schedule":
        """Up to the last reading. Observed species are seen to the end, even if they stand still."""
        last = self.data.readings.times[self.read].max(initial=self.data.start)
        if self.data.species or last == self.time[-1]:
            return self
        return self._ending_with(self.action[: self.stops_at(np.array([last]))[0] + 1])

    def _ending_with(self, action: np.ndarray) -> "Schedule":
        """The first stops, with these actions."""
        last = action.size - 1
        end, read = self.time[last : last + 1], self.read[: np.count_nonzero(action == READ)]
        parts = {name: getattr(self, name)[: last + 1] for name in ("time", "row", "inputs", "zeroed")}
        parts |= {"report_times": end, "law_times": end, "past_times": end[:0]}
        return replace(self, action=action, read=read, opening=min(self.opening, last), **parts)

    def reporting_the_past(self) -> "Schedule":
        times = np.union1d(self.report_times, self.past_times)
        return replace(self, report_times=times, past_times=times[:0])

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


class _Wanted(NamedTuple):
    end: float | None
    times: np.ndarray | None
    laws_at: np.ndarray
    past: np.ndarray


def plan_all(
    model: Model,
    data: Data,
    t_start: float | None = None,
    t_end: float | None = None,
    times: Times | None = (),
    laws_at: Times = (),
    past: Times = (),
) -> tuple[Model, list[Schedule]]:
    """The model as it is `facing` the data, and their schedules. Each takes the times that lie within it."""
    series = as_series(data, model, t_start)
    model, earliest = facing(model, series), min(each.start for each in series)
    latest = max(each.end for each in series) if t_end is None else finite_number("t_end", t_end)
    if latest < earliest:
        raise InputError(f"t_end is {latest:g}, before the start, {earliest:g}")
    wanted = _Wanted(
        None if t_end is None else latest,
        None if times is None else sorted_times("times", times, earliest, latest),
        sorted_times("laws_at", laws_at, earliest, latest),
        sorted_times("past times", past, earliest, latest),
    )
    schedules: list[Schedule] = []
    for each in series:
        if schedules and _are_twins(schedules[-1].data, each):
            inputs = np.broadcast_to(each.inputs.values[0], schedules[-1].inputs.shape)
            schedules.append(replace(schedules[-1], data=each, inputs=inputs))
            continue
        with within(about(each, series)):
            schedules.append(_plan(model, each, wanted))
    return model, schedules


def plan_series(model: Model, data: Observations, times: np.ndarray) -> Schedule:
    """For data that need no check, and a model that is `facing` them. It stops at those `times` too."""
    return _plan(model, data, _Wanted(None, times, *np.zeros((2, 0))))


def _are_twins(first: Observations, second: Observations) -> bool:
    """Snapshots that have the same stops."""
    if not (
        first.is_snapshot and second.is_snapshot and (first.start, first.end) == (second.start, second.end)
    ):
        return False
    return first.readings.taken.tobytes() == second.readings.taken.tobytes()


def _plan(model: Model, data: Observations, wanted: _Wanted) -> Schedule:
    start, end, rows = data.start, data.end if wanted.end is None else wanted.end, data.readings
    if end < start:
        raise InputError(f"t_end is {end:g}, before the start, {start:g}")
    times = data.row_times if wanted.times is None else wanted.times
    times, laws_at, past_times = (each[(each >= start) & (each <= end)] for each in (times, *wanted[2:]))
    law_times = np.union1d(laws_at, [end])
    report_times = np.union1d(times, law_times)

    jump_times = data.times[1 : np.searchsorted(data.times, end, side="right")]
    read = np.flatnonzero((rows.times <= end) & rows.taken.any(axis=1))
    changes = data.inputs.changes(model.driving_inputs)
    changes = changes[changes <= end]
    # An event at the very time of a change must see the new inputs, so the old ones end an instant before.
    later = changes[changes > start]
    arrivals = (
        np.maximum(later - np.maximum(np.spacing(np.abs(later)), _INSTANT), start) if model.events else later
    )
    busy = np.concatenate([np.setdiff1d([start], data.inputs.times[1:]), jump_times, rows.times[read]])
    asked, all_rows = np.union1d(report_times, past_times), [rows]
    if end > data.end and (model.resets or model.step) and not data.is_snapshot:
        all_rows.append(rows_ahead(model, data, data.end if data.species else data.last_reading, asked))
    reset_times, zeroed = _resets(model, all_rows, end)
    every_row = [data.times, *(each.times for each in all_rows), data.inputs.times[1:]]
    cuts = cuts_among(model, start, np.append(np.concatenate(every_row), data.end), end)
    idle = np.unique(
        np.concatenate([asked, cuts[cuts <= end], reset_times[~np.isin(reset_times, rows.times)]])
    )
    kinds = [
        (np.array([start]), START),
        (arrivals, NOTHING),
        (changes if model.events else changes[:0], CHANGE),
        (jump_times, match_jumps(data, model.jumps)[: jump_times.size]),
        (rows.times[read], READ),
        (np.setdiff1d(idle, busy), NOTHING),
        (reset_times, RESET),
    ]
    time = np.concatenate([each for each, _ in kinds])
    action = np.concatenate([np.full(each.size, kind) for each, kind in kinds])
    inputs = data.inputs.at(time)
    inputs[0] = data.inputs.values[0]
    inputs[1 : 1 + later.size] = data.inputs.at(later, just_before=True)
    inputs[action == READ] = rows.inputs[read]
    order = np.argsort(time, kind="stable")
    time, action = time[order], action[order]
    resets = np.zeros((time.size, len(model.resets)), bool)
    resets[action == RESET] = zeroed
    ends_opening = np.append((action != NOTHING) | np.isin(time, arrivals[:1]), True)
    return Schedule(
        data=data,
        time=time,
        row=np.cumsum(action >= 0) - (action >= 0),
        action=action,
        read=read,
        report_times=report_times,
        law_times=law_times,
        past_times=past_times,
        inputs=inputs[order],
        zeroed=resets,
        ranged=np.flatnonzero([each.ranged for each in model.readings.values()]),
        cuts=cuts,
        opening=0 if start in changes else min(int(np.argmax(ends_opening[1:])) + 1, time.size - 1),
    )


def _resets(model: Model, all_rows: Sequence[Readings], end: float) -> tuple[np.ndarray, np.ndarray]:
    """Their times, and (time, species) which are due."""
    row_times, taken, resets = (
        np.concatenate([getattr(each, part) for each in all_rows]) for part in ("times", "taken", "resets")
    )
    due = np.zeros((row_times.size, len(model.resets)), bool)
    for species, name in enumerate(model.resets):
        column = model.reset_columns.get(name)
        due[:, species] = taken[:, all_rows[0].names.index(column)] if column else resets
    chosen = due.any(axis=1) & (row_times < end)
    times, which = np.unique(row_times[chosen], return_inverse=True)
    zeroed = np.zeros((times.size, len(model.resets)), bool)
    np.logical_or.at(zeroed, which, due[chosen])
    return times, zeroed
