"""The schedule of a series: the list of its stops, which every engine goes through in order.

A stop is a time at which an engine halts: for a jump of the observed species, a row of readings, a change of
the inputs (covariates), a scheduled event, a reset of accumulators (counts, such as incidence, that return to
0 once they are read), or because results are wanted there. Between two stops nothing is seen and the inputs
are constant. With tau-leaping, each *cut* is a stop too: a time at which a step is forced to end.

`problem.pose_problem` plans one schedule for each series, and `kernels.stops` lays the schedules out for
compiled code.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..base import limits
from ..base.errors import FilterCollapse, InputError
from ..model.censoring import Range
from ..model.expression import CLOCK
from ..model.model import Model
from .ahead import end_of_data, rows_ahead
from .periodic import scheduled_firings
from .series import Observations, Readings, match_jumps, regular_rows_warning

# The action at a stop is one of these negative codes or, for an observed jump, its index in `Model.jumps`.
START, CHANGE, SCHEDULED, RESET, READ, NOTHING = range(-6, 0)

_INSTANT_AT_ZERO = 1e-200  # stands in for the spacing of floating-point numbers around the time 0
_MAX_STEPS_FROM_ZERO = 1e11  # further from the time 0, rounding would change the length of a step


def next_cuts(cuts: np.ndarray, times: np.ndarray) -> list[np.ndarray]:
    """Return a column with the first of the `cuts` at or after each time, or no column if there are none."""
    return [cuts[np.searchsorted(cuts, times)]] if cuts.size else []


def cuts_among(model: Model, start: float, rows: np.ndarray, end: float) -> np.ndarray:
    """Return the times at which a tau-leaping step must end: the start and the times of the `rows`.

    The `end` is included unless a row comes after it. A model without tau-leaping has none.
    """
    if not model.step:
        return np.zeros(0)
    is_too_far = max(abs(start), abs(end)) > _MAX_STEPS_FROM_ZERO * model.step
    if is_too_far or end - start > limits.EVENTS * model.step:
        raise InputError(
            f"a step of {model.step:g} is too short for times from {start:g} to {end:g}; check its unit"
        )
    return np.union1d(rows, [start, rows.max(initial=end)])


@dataclass(frozen=True)
class Schedule:
    """The stops of one series. Here a stop's number counts from that series' start.

    Stops at one time come in this order: a change of the inputs or scheduled events, jumps, readings, a
    reset. The results for a time are taken at its last stop before the reset. `inputs[k]` applies on the
    interval that ends at stop k, so each change of the inputs is preceded by a NOTHING stop that has the old
    values.
    """

    data: Observations
    time: np.ndarray  # of each stop
    row: np.ndarray  # for each stop, the row of the observed path that held before it
    action: np.ndarray  # of each stop
    read: np.ndarray  # for each READ stop in turn, its row in `data.readings`
    report_times: np.ndarray  # at which means and intervals are wanted
    law_times: np.ndarray  # at which whole distributions are wanted
    past_times: np.ndarray  # whose states are estimated again at each of the `law_times`
    inputs: np.ndarray  # (stop, input)
    zeroed: np.ndarray  # (stop, accumulator): whether it is reset there
    due: np.ndarray  # (stop, scheduled event): the stop's time if the event is about to fire, or else inf
    ranged: np.ndarray  # the columns that hold ranges (censored observations), in any series
    cuts: np.ndarray  # the times at which a tau-leaping step must end
    # The first stop at which anything is seen or an input changes, or else the last. Up to its time, the
    # hidden state follows its prior.
    first_observation: int

    @property
    def first_observation_time(self) -> float:
        return float(self.time[self.first_observation])

    def scheduled_times(self, before: int) -> np.ndarray:
        """Return the times at which scheduled events fire, at the stops `before` this one."""
        return self.time[:before][self.action[:before] == SCHEDULED]

    @property
    def last_stop(self) -> int:
        return self.time.size - 1

    @property
    def kernel_inputs(self) -> np.ndarray:
        """What kernels are given at each stop: the inputs, resets, next cut, due events and ranges."""
        ranges = np.full((self.time.size, self.ranged.size * len(Range._fields)), np.nan)
        if self.ranged.size and self.read.size:
            cells = self.data.readings.ranges[self.read][:, self.ranged]
            ranges[self.action == READ] = cells.reshape(self.read.size, -1)
        return np.column_stack([self.inputs, self.zeroed, *next_cuts(self.cuts, self.time), self.due, ranges])

    @property
    def taken(self) -> np.ndarray:
        """Whether each cell holds a value or a range, as (READ stop, column)."""
        return self.data.readings.taken[self.read]

    @property
    def readings(self) -> np.ndarray:
        """The values as (READ stop, column), with NaN for a range or an empty cell."""
        return self.data.readings.values[self.read]

    @property
    def jumps(self) -> int:
        return int((self.action >= 0).sum())

    def stops_at(self, times: np.ndarray) -> np.ndarray:
        """Return the stop at which the results for each of the `times` are taken."""
        last = np.searchsorted(self.time, times, side="right") - 1
        return last - (self.action[last] == RESET)

    def slots(self, times: np.ndarray) -> np.ndarray:
        """Return, for each stop, the position among `times` of the results that are taken there, or -1."""
        slots = np.full(self.time.size, -1)
        slots[self.stops_at(times)] = np.arange(times.size)
        return slots

    def resets_on(self, grid: np.ndarray) -> np.ndarray:
        """Return which accumulators are reset at the times of a sorted `grid`, as (time, accumulator)."""
        due = np.zeros((grid.size, self.zeroed.shape[1]), bool)
        chosen = (self.action == RESET) & np.isin(self.time, grid)
        due[np.searchsorted(grid, self.time[chosen])] = self.zeroed[chosen]
        return due

    def known_before(self, stop: int) -> dict[str, float]:
        """Return the observed counts, the inputs and the clock on arrival at a stop, by name."""
        counts = map(float, self.data.counts[self.row[stop]])
        observed = dict(zip(self.data.species, counts, strict=True))
        return {**observed, **self.data.inputs.by_name(self.inputs[stop]), CLOCK: self.time[stop]}

    def _reading_at(self, stop: int) -> int:
        return self.read[np.count_nonzero(self.action[:stop] == READ)]

    def readings_at(self, stop: int) -> dict[str, float | Range]:
        """Return the readings that are taken at a stop, by column."""
        return self.data.readings.cells(self._reading_at(stop)) if self.action[stop] == READ else {}

    def row_at(self, stop: int) -> int:
        """Return the row of the user's file that holds the jump or the readings at a stop."""
        if self.action[stop] >= 0:
            return int(self.data.rows[self.row[stop] + 1])
        return int(self.data.readings.rows[self._reading_at(stop)])

    def up_to(self, stop: int) -> "Schedule":
        """Return the schedule that ends with `stop`, and reports only there."""
        return self._ending_with(self.action[: stop + 1])

    def just_before(self, stop: int) -> "Schedule":
        """Return the schedule that ends at the time of `stop`, without that stop's action."""
        return self._ending_with(np.append(self.action[:stop], NOTHING))

    def without_forecast(self) -> "Schedule":
        """Return the schedule up to the last reading. Observed species count as seen to the very end."""
        last = self.data.readings.times[self.read].max(initial=self.data.start)
        if self.data.species or last == self.time[-1]:
            return self
        return self.up_to(self.stops_at(np.array([last]))[0])

    def _ending_with(self, action: np.ndarray) -> "Schedule":
        """Return the schedule of as many of the first stops as there are actions, with those actions."""
        count = action.size
        end = self.time[count - 1 : count]
        return replace(
            self,
            time=self.time[:count],
            row=self.row[:count],
            action=action,
            read=self.read[: np.count_nonzero(action == READ)],
            report_times=end,
            law_times=end,
            past_times=end[:0],
            inputs=self.inputs[:count],
            zeroed=self.zeroed[:count],
            due=self.due[:count],
            first_observation=min(self.first_observation, count - 1),
        )

    def collapse_error(self, stop: int, cause: str, advice: str) -> FilterCollapse:
        """Return the error for data that nothing explains at a stop: the `cause`, the place, the `advice`."""
        if self.action[stop] >= 0:
            place = f"at {self.data.describe_jump(self.row[stop] + 1)}"
        elif self.action[stop] == READ:
            place = f"at the readings of time {self.time[stop]:.10g} (row {self.row_at(stop)})"
        elif stop:
            place = f"by time {self.time[stop]:.10g}"
        else:
            place = f"at the start (row {self.data.rows[0]})"
        if self.data.regular:
            advice = regular_rows_warning(self.data.species)
        return FilterCollapse(f"{cause} {place}; {advice}")


class OutputTimes(NamedTuple):
    """The sorted times at which results are wanted. The fields follow the arguments of the filters."""

    end: float | None = None  # None for the series' last row
    times: np.ndarray | None = None  # None for the start and every row
    laws_at: np.ndarray = np.zeros(0)
    past: np.ndarray = np.zeros(0)


def plan_series(model: Model, data: Observations, output: OutputTimes) -> Schedule:
    """Merge a series' observations, changes, resets and output times into one list of stops."""
    start = data.start
    end = data.end if output.end is None else output.end
    if end < start:
        raise InputError(f"t_end is {end:g}, before the start, {start:g}")

    def within_series(times: np.ndarray) -> np.ndarray:
        return times[(times >= start) & (times <= end)]

    past_times = within_series(output.past)
    law_times = np.union1d(within_series(output.laws_at), [end])
    report_times = np.union1d(
        within_series(data.row_times if output.times is None else output.times), law_times
    )
    output_times = np.union1d(report_times, past_times)

    rows = data.readings
    read = np.flatnonzero((rows.times <= end) & rows.taken.any(axis=1))
    jump_times = data.times[1 : np.searchsorted(data.times, end, side="right")]
    changes = data.inputs.changes(model.driving_inputs)
    changes = changes[changes <= end]
    later_changes = changes[changes > start]
    old_inputs_end = _just_before(later_changes, start) if model.events else later_changes

    # Past the data, resets and steps go on as if the observations did.
    all_rows, row_times = [rows], [data.times, rows.times, data.inputs.times[1:], np.array([data.end])]
    if end > end_of_data(data) and (model.resets or model.step) and not data.is_snapshot:
        ahead = rows_ahead(model, data, output_times)
        all_rows = [replace(rows, resets=rows.resets & (rows.times <= end_of_data(data))), ahead.rows]
        row_times += [ahead.rows.times, ahead.cuts]
    reset_times, zeroed = _resets(model, all_rows, end)
    cuts = cuts_among(model, start, np.concatenate(row_times), end)
    firings = scheduled_firings(model, start, cuts.max(initial=end), np.concatenate(row_times), output_times)
    scheduled = firings.times[firings.times <= end]
    cuts = np.union1d(cuts, firings.times) if model.step else cuts

    has_a_stop = np.concatenate([np.setdiff1d([start], data.inputs.times[1:]), jump_times, rows.times[read]])
    needs_a_stop = np.concatenate(
        [
            output_times,
            np.setdiff1d(cuts[cuts <= end], scheduled),
            reset_times[~np.isin(reset_times, rows.times)],
        ]
    )
    # The sort below is stable, so stops at one time keep this order.
    kinds = [
        (np.array([start]), START),
        (old_inputs_end, NOTHING),
        (np.setdiff1d(changes, scheduled) if model.events else changes[:0], CHANGE),
        (scheduled, SCHEDULED),
        (jump_times, match_jumps(data, model.jumps)[: jump_times.size]),
        (rows.times[read], READ),
        (np.setdiff1d(needs_a_stop, has_a_stop), NOTHING),
        (reset_times, RESET),
    ]
    time = np.concatenate([times for times, _ in kinds])
    action = np.concatenate([np.full(times.size, kind) for times, kind in kinds])
    inputs = data.inputs.at(time)
    inputs[0] = data.inputs.values[0]
    inputs[1 : 1 + later_changes.size] = data.inputs.at(later_changes, just_before=True)
    inputs[action == READ] = rows.inputs[read]

    order = np.argsort(time, kind="stable")
    time, action, inputs = time[order], action[order], inputs[order]
    zeroed_at_stops = np.zeros((time.size, len(model.resets)), bool)
    zeroed_at_stops[action == RESET] = zeroed
    due = firings.due_times(time)
    due[(action != SCHEDULED) & (action != START)] = np.inf
    ends_the_prior = np.append(
        ((action != NOTHING) & (action != SCHEDULED)) | np.isin(time, old_inputs_end[:1]), True
    )
    first_observation = min(int(np.argmax(ends_the_prior[1:])) + 1, time.size - 1)
    return Schedule(
        data=data,
        time=time,
        row=np.cumsum(action >= 0) - (action >= 0),
        action=action,
        read=read,
        report_times=report_times,
        law_times=law_times,
        past_times=past_times,
        inputs=inputs,
        zeroed=zeroed_at_stops,
        due=due,
        ranged=np.flatnonzero([reading.ranged for reading in model.readings.values()]),
        cuts=cuts,
        first_observation=0 if start in changes else first_observation,
    )


def _just_before(changes: np.ndarray, start: float) -> np.ndarray:
    """Return when the old inputs end. An event at the very time of a change must see the new ones."""
    instant = np.maximum(np.spacing(np.abs(changes)), _INSTANT_AT_ZERO)
    return np.maximum(changes - instant, start)


def _resets(model: Model, all_rows: Sequence[Readings], end: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the times of the resets before `end`, and which are due then, as (time, accumulator)."""
    row_times = np.concatenate([rows.times for rows in all_rows])
    taken = np.concatenate([rows.taken for rows in all_rows])
    row_resets = np.concatenate([rows.resets for rows in all_rows])
    due = np.zeros((row_times.size, len(model.resets)), bool)
    for species, name in enumerate(model.resets):
        column = model.reset_columns.get(name)
        due[:, species] = taken[:, all_rows[0].names.index(column)] if column else row_resets
    chosen = due.any(axis=1) & (row_times < end)
    times, which = np.unique(row_times[chosen], return_inverse=True)
    zeroed = np.zeros((times.size, len(model.resets)), bool)
    np.logical_or.at(zeroed, which, due[chosen])
    return times, zeroed
