"""Data simulated from the posterior, at given rows."""

from collections.abc import Mapping, Sequence

import numpy as np

from ..model.growth import self_amplifying
from ..model.initial import draw_given
from ..model.model import Model
from ..observations.rows import DataRows, data_rows
from ..observations.schedule import Schedule
from ..simulation.paths import Paths
from ..simulation.start import draw_start
from .engines import seconds_per_event
from .meter import Meter

_PATIENCE = 100_000  # events between two rows, after which a self-amplifying path is left as NaN


def simulate_rows(
    model: Model,
    schedules: Sequence[Schedule],
    draws: Mapping[str, np.ndarray],
    meter: Meter,
    rng: np.random.Generator,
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
        found = _simulate_alike(
            model, schedules[members[0]], [rows[each] for each in members], draws, meter, rng
        )
        simulated |= zip(members, np.split(found, len(members)), strict=True)
    return np.concatenate([simulated[index] for index in range(len(schedules))], axis=1)


def _simulate_alike(
    model: Model,
    schedule: Schedule,
    rows: Sequence[DataRows],
    draws: Mapping[str, np.ndarray],
    meter: Meter,
    rng: np.random.Generator,
) -> np.ndarray:
    """Series with the same stops, which differ at most in the inputs of their readings."""
    data, count = schedule.data, len(next(iter(draws.values())))
    repeated, size = {name: np.tile(values, len(rows)) for name, values in draws.items()}, count * len(rows)
    seen = data.first_counts
    settled = seen if model.stationary else {**seen, **draw_given(model, repeated, seen, data.at_start, rng)}
    first, _ = draw_start(model, repeated, settled, data.at_start, size, rng)
    paths = Paths(model, repeated, first, size, data.at_start, rng)
    return follow(paths, schedule, rows, _PATIENCE if self_amplifying(model) else np.inf, meter)


def follow(
    paths: Paths, schedule: Schedule, rows: Sequence[DataRows], patience: float, meter: Meter
) -> np.ndarray:
    """(path, row, column), along the `schedule`. Each of the `rows` has an equal share of the paths."""
    model, times = paths.model, rows[0].times
    grid = np.union1d(times, schedule.time[schedule.action < 0])
    inputs = np.vstack([schedule.inputs, schedule.data.inputs.at(schedule.time[-1])])
    onward = inputs[np.searchsorted(schedule.time, grid, "right")]
    on_grid = paths.on_grid(grid, schedule.resets_on(grid), onward, patience, schedule.cuts)
    meter.add(0, (paths.events + paths.size * schedule.time.size) * seconds_per_event(model))
    meter.report()
    states = {name: each[:, np.searchsorted(grid, times)] for name, each in on_grid.items()}
    for column, name in enumerate(model.inputs):
        states[name] = np.repeat([each.inputs[:, column] for each in rows], paths.size // len(rows), axis=0)
    counts = [states[name][..., None] for name in model.observed]
    return np.concatenate([*counts, paths.readings(states, times)], axis=-1)
