"""Extract the data that a schedule uses, as one table and as digests.

`crnpf.infer` builds the group `observed_data` of its result from the table, and simulates its posterior
predictive checks at the same rows. It stores the digest too, so that a filter that is given the posterior can
tell whether that came from the same data. A sweep ranks those of its fits that have one `readings_digest`.
"""

import hashlib
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..model.model import Model
from .header import comparable, normalized
from .schedule import NOTHING, READ, Schedule


class DataRows(NamedTuple):
    """The data of one series in order of time: the rows of its observed path, and its rows of readings.

    The columns are the observed species and then the readings. A cell that a row does not have is NaN.
    """

    times: np.ndarray  # (row,)
    values: np.ndarray  # (row, column)
    ranges: np.ndarray  # (row, column, field of a Range)
    inputs: np.ndarray  # (row, input)


def data_rows(schedule: Schedule) -> DataRows:
    """Return the rows of a schedule's data, up to its final time."""
    data = schedule.data
    end = schedule.time[-1]
    read = schedule.read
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


def canonical_text(numbers: np.ndarray) -> str:
    """Format numbers to 12 digits for comparison: two readers of one file may differ in the last bits."""
    return " ".join(f"{each + 0.0:.12g}" for each in numbers.ravel().tolist())


def data_digest(model: Model, schedules: Sequence[Schedule]) -> str:
    """Return a SHA-256 of all that the likelihood takes from the data, ignoring series' labels and order."""
    each_series = sorted(_as_text(model, each.without_forecast()) for each in schedules)
    return hashlib.sha256("\n".join(each_series).encode()).hexdigest()


def readings_digest(model: Model, schedules: Sequence[Schedule]) -> str:
    """Return a SHA-256 of the observations whose probability the likelihood is, and of nothing else.

    Two fits can be compared by their evidence if this is equal. Inputs, empty rows, the start and the
    division into series belong to the model, so they are left out. Times count from the first observation, as
    dates have no zero of their own. Their unit matters only to the density of an observed path. Such a path
    includes its end, since no jump up to then is an observation too.
    """
    tables = [data_rows(each) for each in schedules]
    first = min(rows.times.min(initial=np.inf) for rows in tables)
    span = max(rows.times.max(initial=first) for rows in tables) - first
    unit = span if span > 0 and not model.observed else 1.0
    stems = {normalized(each) for each in (*model.column_indices, *model.observed)} if model.indices else ()
    names = [f"path of {comparable(name, stems)}" for name in model.observed]
    names += [comparable(name, stems) for name in model.readings]
    counted: Counter[str] = Counter()
    for schedule, rows in zip(schedules, tables, strict=True):
        cells = np.concatenate([rows.values[..., None], rows.ranges], axis=-1)
        for row, column in np.argwhere(~np.isnan(cells).all(axis=-1)).tolist():
            time = (rows.times[row] - first) / unit
            cell = f"{names[column]} at {time:.8g}: {canonical_text(cells[row, column])}"
            counted[cell] += schedule.data.copies
        if model.observed:
            counted[f"end at {schedule.time[-1] - first:.9g}"] += 1
    return hashlib.sha256(repr(sorted(counted.items())).encode()).hexdigest()


def _as_text(model: Model, schedule: Schedule) -> str:
    """Return a canonical text of one series, with its columns in order of their names."""
    data = schedule.data
    end = schedule.time[-1]
    acts = schedule.action != NOTHING
    changes = data.inputs.changes(model.driving_inputs)
    changes = changes[changes <= end]
    rows = data_rows(schedule)
    by_name = np.argsort([*data.species, *data.readings.names])
    parts = (
        np.array([end, data.copies]),
        *(rows.times, rows.values[:, by_name], rows.ranges[:, by_name], rows.inputs),
        *(each[acts] for each in (schedule.time, schedule.inputs, schedule.zeroed)),
        np.column_stack([changes, data.inputs.at(changes)]),
        schedule.cuts[schedule.cuts <= end],
    )
    return "|".join(map(canonical_text, parts))
