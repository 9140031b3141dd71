"""What a schedule holds of its data: as one table, and as a digest."""

import hashlib
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..model.model import Model
from .schedule import NOTHING, READ, Schedule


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


def as_written(numbers: np.ndarray) -> str:
    """Two readers of one file may differ in the last digits."""
    return " ".join(f"{each + 0.0:.12g}" for each in numbers.ravel().tolist())


def data_digest(model: Model, schedules: Sequence[Schedule]) -> str:
    """Of all that the likelihood depends on, and so not of the series' labels or their order."""
    each_series = sorted(_as_text(model, each.without_forecast()) for each in schedules)
    return hashlib.sha256("\n".join(each_series).encode()).hexdigest()


def _as_text(model: Model, schedule: Schedule) -> str:
    data, end, acts = schedule.data, schedule.time[-1], schedule.action != NOTHING
    changes = data.inputs.changes(model.driving_inputs)
    changes = changes[changes <= end]
    rows, by_name = data_rows(schedule), np.argsort([*data.species, *data.readings.names])
    parts = (
        np.array([end, data.copies]),
        *(rows.times, rows.values[:, by_name], rows.ranges[:, by_name], rows.inputs),
        *(each[acts] for each in (schedule.time, schedule.inputs, schedule.zeroed)),
        np.column_stack([changes, data.inputs.at(changes)]),
        schedule.cuts[schedule.cuts <= end],
    )
    return "|".join(map(as_written, parts))
