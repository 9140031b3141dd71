"""The data, and data simulated from the posterior at the same rows."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ..model.growth import self_amplifying
from ..model.initial import draw_given
from ..model.model import Model
from ..observations.schedule import READ, Schedule
from ..simulation.paths import Paths
from ..simulation.start import draw_start

_PATIENCE = 100_000  # events between two rows, after which a self-amplifying path is left as NaN


class DataRows(NamedTuple):
    """Each jump and each row of readings."""

    times: np.ndarray
    values: np.ndarray  # (row, observed counts then readings)
    ranges: np.ndarray  # the same, with the parts of a Range along a last axis
    inputs: np.ndarray


def data_rows(schedule: Schedule) -> DataRows:
    data, end, read = schedule.data, schedule.time[-1], schedule.read
    jumps = np.flatnonzero(data.times <= end) if data.species else np.zeros(0, int)
    values = np.full((jumps.size + read.size, len(data.species) + len(data.readings.names)), np.nan)
    values[: jumps.size, : len(data.species)] = data.counts[jumps]
    values[jumps.size :, len(data.species) :] = schedule.readings
    ranges = np.full((*values.shape, 3), np.nan)
    ranges[jumps.size :, len(data.species) :] = data.readings.ranges[read]
    times = np.concatenate([data.times[jumps], data.readings.times[read]])
    inputs = np.concatenate([data.inputs.at(data.times[jumps]), schedule.inputs[schedule.action == READ]])
    order = np.argsort(times, kind="stable")
    return DataRows(times[order], values[order], ranges[order], inputs[order])


def simulate_rows(
    model: Model, schedules: Sequence[Schedule], draws: Mapping[str, np.ndarray], rng: np.random.Generator
) -> np.ndarray:
    """(draw, row of all the series, column). A snapshot gets one individual."""
    alike: dict[tuple[object, ...], list[int]] = {}
    rows = [data_rows(each) for each in schedules]
    driving = np.isin(model.inputs, model.driving_inputs)
    for index, each in enumerate(schedules):
        parts = (
            rows[index].times,
            each.time[each.action < 0],
            each.zeroed[each.action < 0],
            each.inputs[:, driving],
            each.cuts,
        )
        alike.setdefault((each.data.origin(model), *(part.tobytes() for part in parts)), []).append(index)
    simulated: dict[int, np.ndarray] = {}
    for members in alike.values():
        found = _simulate_alike(model, schedules[members[0]], [rows[each] for each in members], draws, rng)
        simulated |= zip(members, np.split(found, len(members)), strict=True)
    return np.concatenate([simulated[index] for index in range(len(schedules))], axis=1)


def _simulate_alike(
    model: Model,
    schedule: Schedule,
    rows: Sequence[DataRows],
    draws: Mapping[str, np.ndarray],
    rng: np.random.Generator,
) -> np.ndarray:
    """Series with the same stops, which differ at most in the inputs of their readings."""
    data, times, count = schedule.data, rows[0].times, len(next(iter(draws.values())))
    grid = np.union1d(times, schedule.time[schedule.action < 0])
    onward = np.vstack([schedule.inputs, data.inputs.at(schedule.time[-1])])[
        np.searchsorted(schedule.time, grid, "right")
    ]
    repeated, size = {name: np.tile(values, len(rows)) for name, values in draws.items()}, count * len(rows)
    seen = data.first_counts
    settled = seen if model.stationary else {**seen, **draw_given(model, repeated, seen, data.at_start, rng)}
    first, _ = draw_start(model, repeated, settled, data.at_start, size, rng)
    paths = Paths(model, repeated, first, size, data.at_start, rng)
    patience = _PATIENCE if self_amplifying(model) else np.inf
    on_grid = paths.on_grid(grid, schedule.resets_on(grid), onward, patience, schedule.cuts)
    states = {name: each[:, np.searchsorted(grid, times)] for name, each in on_grid.items()}
    for column, name in enumerate(model.inputs):
        states[name] = np.repeat([each.inputs[:, column] for each in rows], count, axis=0)
    counts = [states[name][..., None] for name in model.observed]
    return np.concatenate([*counts, paths.readings(states, times)], axis=-1)
