"""Lay the schedules of one or more series end to end, in the form that both engines' compiled loops read.

A *stop* is a time at which an engine halts: the start of a series, an observed jump, a row of readings, a
change of covariates, a scheduled event, a reset or an output time. `observations/schedule.py` works them out
for each series. Each engine calls `join_stops` when it is set up, and `set_data` on its way to each stop.
"""

from collections.abc import Sequence

import numpy as np

from ..observations.schedule import READ, Schedule
from ..vector.arrays import Integers, Reals, Table
from ..vector.jit import copy, helper
from ..vector.struct import Struct
from .structure import FIRST_OBSERVED


class Stops(Struct):
    """The stops of all series. An array has one entry for each stop, unless its comment says otherwise."""

    first: Integers  # for each series, its first stop; then the number of all stops
    time: Reals
    # The index of an observed jump's change, or a negative code from `observations.schedule`.
    action: Integers
    row: Integers  # the row of `observed` with the counts that held before the stop
    next_read: Integers  # the first stop with readings from this one on, or -1
    reading_row: Integers  # the row of `readings` that belongs to `next_read`
    report: Integers  # its position among the report times, or -1
    observed: Table  # (row of the observed path, observed species)
    readings: Table  # (row of readings, column); NaN for a range, as for an empty cell
    given: Table  # for each stop: its row of `Schedule.kernel_inputs`


def join_stops(schedules: Sequence[Schedule]) -> Stops:
    """Concatenate the schedules, and shift each one's indices to match."""
    columns: dict[str, list[np.ndarray]] = {
        name: [] for name in ("time", "action", "row", "next_read", "reading_row", "report")
    }
    first = [0]
    rows = reads = 0  # of `observed` and of `readings`, in the series so far
    for schedule in schedules:
        is_read = schedule.action == READ
        upcoming = np.cumsum(is_read) - is_read
        columns["time"].append(schedule.time)
        columns["action"].append(schedule.action)
        columns["row"].append(schedule.row + rows)
        columns["next_read"].append(np.append(np.flatnonzero(is_read) + first[-1], -1)[upcoming])
        columns["reading_row"].append(upcoming + reads)
        columns["report"].append(schedule.slots(schedule.report_times))
        first.append(first[-1] + schedule.time.size)
        rows += len(schedule.data.counts)
        reads += len(schedule.readings)
    return Stops(
        first=np.array(first),
        observed=np.ascontiguousarray(np.concatenate([each.data.counts for each in schedules]), float),
        readings=np.ascontiguousarray(np.concatenate([each.readings for each in schedules])),
        given=np.concatenate([each.kernel_inputs for each in schedules]),
        **{name: np.concatenate(parts) for name, parts in columns.items()},
    )


@helper
def set_data(constants: np.ndarray, stops: Stops, stop: int) -> None:
    """Copy into `constants` the observed counts and covariates on the way to `stop`, and its readings."""
    copy(constants[FIRST_OBSERVED:], stops.observed[stops.row[stop]])
    first_reading = FIRST_OBSERVED + stops.observed.shape[1]
    if stops.action[stop] == READ:
        copy(constants[first_reading:], stops.readings[stops.reading_row[stop]])
    copy(constants[first_reading + stops.readings.shape[1] :], stops.given[stop])
