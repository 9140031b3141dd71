"""The data, and data simulated from the posterior at the same rows."""

from collections.abc import Mapping, Sequence

import numpy as np

from ..model.growth import self_amplifying
from ..model.initial import draw_given
from ..model.model import Model
from ..observations.schedule import RESET, Schedule
from ..simulation.paths import Paths

_PATIENCE = 100_000  # events between two rows, after which a self-amplifying path is left as NaN


def data_rows(schedule: Schedule) -> tuple[np.ndarray, np.ndarray]:
    """The time of each jump and each row of readings, and (row, observed counts then readings)."""
    data, end = schedule.data, schedule.time[-1]
    jumps, read = np.flatnonzero(data.times <= end) if data.species else np.zeros(0, int), schedule.read
    values = np.full((jumps.size + read.size, len(data.species) + len(data.readings.names)), np.nan)
    values[: jumps.size, : len(data.species)] = data.counts[jumps]
    values[jumps.size :, len(data.species) :] = schedule.readings
    times = np.concatenate([data.times[jumps], data.readings.times[read]])
    order = np.argsort(times, kind="stable")
    return times[order], values[order]


def simulate_rows(
    model: Model, schedules: Sequence[Schedule], draws: Mapping[str, np.ndarray], rng: np.random.Generator
) -> np.ndarray:
    """(draw, row of all the series, column). Series with the same rows are simulated together."""
    count, patience = len(next(iter(draws.values()))), _PATIENCE if self_amplifying(model) else np.inf
    alike: dict[bytes, list[int]] = {}
    rows = [data_rows(each)[0] for each in schedules]
    for index, each in enumerate(schedules):
        key = (rows[index], each.time[:1], each.time[each.action == RESET], each.data.counts[0])
        alike.setdefault(b"|".join(part.tobytes() for part in key), []).append(index)
    simulated: dict[int, np.ndarray] = {}
    for members in alike.values():
        schedule, times = schedules[members[0]], rows[members[0]]
        reset_times = schedule.time[schedule.action == RESET]
        grid, repeated = (
            np.union1d(times, reset_times),
            {name: np.tile(values, len(members)) for name, values in draws.items()},
        )
        start, seen = schedule.data.start, schedule.data.first_counts
        settled = {**seen, **draw_given(model, repeated, seen, start, rng)}
        paths = Paths(model, repeated, count * len(members), start, rng, settled)
        on_grid = paths.on_grid(grid, np.isin(grid, reset_times), patience)
        states = {name: each[:, np.searchsorted(grid, times)] for name, each in on_grid.items()}
        columns = np.concatenate(
            [*(states[name][..., None] for name in model.observed), paths.readings(states, times)], axis=-1
        )
        simulated |= zip(members, np.split(columns, len(members)), strict=True)
    return np.concatenate([simulated[index] for index in range(len(schedules))], axis=1)
