"""Which series may share their work: every rule that treats two series as alike is here.

Series are independent given the parameters, so two that agree in everything on which a computation depends
can share it. Each function names what must agree for one kind of sharing, and returns the series' numbers.

All but `with_same_values` assume that the series have the same parameter values. `Engine` makes sure of that:
it splits a problem by `with_same_values` before an engine sees it. Random effects are no exception: a path
carries its own draws, and an exact engine is given them as parameter values.
"""

import itertools
from collections.abc import Hashable, Iterable, Sequence

import numpy as np

from ..model.expression import CLOCK
from ..model.model import Model
from ..observations.rows import data_rows
from ..observations.schedule import RESET, Schedule
from ..observations.series import Observations


def _grouped(keys: Iterable[Hashable]) -> list[list[int]]:
    """Return the positions of equal keys, in the order in which the keys first appear."""
    groups: dict[Hashable, list[int]] = {}
    for position, key in enumerate(keys):
        groups.setdefault(key, []).append(position)
    return list(groups.values())


def _as_key(*arrays: np.ndarray) -> tuple[bytes, ...]:
    return tuple(array.tobytes() for array in arrays)


def _initial_conditions(model: Model, data: Observations) -> tuple[float, ...]:
    """Return the first observed counts and the inputs that the hidden path depends on at the start."""
    inputs = data.at_start
    return *data.counts[0].tolist(), *(inputs[name] for name in model.starting_inputs)


def _start(model: Model, data: Observations) -> tuple[float, ...]:
    """Return what decides the hidden path's distribution until something is seen or an input changes."""
    return data.start, *_initial_conditions(model, data)


def with_same_values(values: np.ndarray) -> list[list[int]]:
    """Group the series that agree throughout `values`, which is (value, series, parameter)."""
    return _grouped(_as_key(values[:, series]) for series in range(values.shape[1]))


def with_same_distribution_of_effects(model: Model, schedules: Sequence[Schedule]) -> list[list[int]]:
    """Group the series whose random effects have one distribution, and so can share quadrature nodes."""
    return _grouped(tuple(each.data.at_start[name] for name in model.inputs_of_effects) for each in schedules)


def with_same_initial_distribution(model: Model, schedules: Sequence[Schedule]) -> list[list[int]]:
    """Group the series whose initial states have one distribution.

    The start time matters only if the model depends on time.
    """
    key = _start if model.timed else _initial_conditions
    return _grouped(key(model, schedule.data) for schedule in schedules)


def with_same_likelihood(model: Model, schedules: Sequence[Schedule]) -> list[list[int]]:
    """Group the series whose data are equal, in the order that lets the most groups `share_a_prior`."""
    groups = _grouped(
        _as_key(each.time, each.action, each.data.counts, each.readings, each.kernel_inputs)
        for each in schedules
    )

    def start_and_first_observation(group: list[int]) -> tuple[tuple[float, ...], float]:
        schedule = schedules[group[0]]
        return _start(model, schedule.data), schedule.first_observation_time

    return sorted(groups, key=start_and_first_observation)


def share_a_prior(model: Model, schedules: Sequence[Schedule]) -> list[range]:
    """Return the ranges of two or more consecutive series that one solve of the master equation can start.

    Such series have one start, and their first observations come in order of time. Until then, their states
    have the same *prior*: the distribution before any data, not the parameters' prior. An observed species is
    informative from the start, so it rules this out.
    """
    if model.observed:
        return []
    follows_neighbour = [
        bool(earlier.first_observation and later.first_observation)
        and _start(model, earlier.data) == _start(model, later.data)
        and earlier.first_observation_time <= later.first_observation_time
        and (not model.periods or _have_same_scheduled_events(earlier, later))
        for earlier, later in itertools.pairwise(schedules)
    ]
    edges = np.flatnonzero(~np.array([False, *follows_neighbour, False])).tolist()
    return [range(first, end) for first, end in itertools.pairwise(edges) if end - first > 1]


def _have_same_scheduled_events(earlier: Schedule, later: Schedule) -> bool:
    """Return whether the events fire at the same times, though each series moves them onto its own rows."""
    ours, theirs = (each.scheduled_times(each.first_observation) for each in (earlier, later))
    return np.array_equal(ours, theirs[theirs <= earlier.first_observation_time])


def snapshot_cohorts(model: Model, schedules: Sequence[Schedule]) -> list[list[int]]:
    """Group the snapshots (individuals that were seen once) that can share simulated paths.

    They have the same start, the same resets, and the same times at which tau-leaping steps must end.
    """

    def key(schedule: Schedule) -> Hashable:
        is_reset = schedule.action == RESET
        timing = _as_key(schedule.time[is_reset], schedule.zeroed[is_reset], schedule.cuts)
        return _start(model, schedule.data), timing

    snapshots = [series for series, schedule in enumerate(schedules) if schedule.data.is_snapshot]
    groups = _grouped(key(schedules[series]) for series in snapshots)
    return [[snapshots[position] for position in group] for group in groups]


def with_same_distribution_of_readings(model: Model, schedules: Sequence[Schedule]) -> list[list[int]]:
    """Group the series of one row whose readings are draws from one distribution.

    They have the same inputs and columns and, unless the model is at a steady state, the same times.
    """
    is_steady = model.stationary and not (model.timed or CLOCK in model.names_in_readings)

    def key(data: Observations) -> Hashable:
        times = () if is_steady else (data.start, data.last_reading)
        return times, _as_key(data.inputs.values, data.readings.taken)

    return _grouped(key(schedule.data) for schedule in schedules)


def with_same_design(model: Model, schedules: Sequence[Schedule]) -> list[list[int]]:
    """Group the series whose data can be simulated in one batch.

    They have the same start, times of observation, resets and tau-leaping steps, and differ at most in inputs
    that only readings use.
    """
    drives_the_path = np.isin(model.inputs, model.driving_inputs)

    def key(schedule: Schedule) -> Hashable:
        is_no_jump = schedule.action < 0
        design = _as_key(
            data_rows(schedule).times,
            schedule.time[is_no_jump],
            schedule.zeroed[is_no_jump],
            schedule.inputs[:, drives_the_path],
            schedule.cuts,
        )
        return _start(model, schedule.data), design

    return _grouped(map(key, schedules))


def with_same_stops(model: Model, schedules: Sequence[Schedule]) -> list[list[int]]:
    """Group the series of one design that also halt at the same times, and for the same reasons."""
    return [
        [design[position] for position in group]
        for design in with_same_design(model, schedules)
        for group in _grouped(_as_key(schedules[each].time, schedules[each].action) for each in design)
    ]


def have_same_stops(first: Observations, second: Observations) -> bool:
    """Return whether two series are snapshots that can use one schedule, each with its own inputs."""
    return (
        first.is_snapshot
        and second.is_snapshot
        and (first.start, first.end) == (second.start, second.end)
        and _as_key(first.readings.taken) == _as_key(second.readings.taken)
    )
