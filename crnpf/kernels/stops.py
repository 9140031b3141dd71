"""The schedules of one or more series, end to end, as both engines read them."""

from collections.abc import Sequence

import numpy as np

from ..observations.schedule import READ, Schedule
from ..vector.arrays import Integers, Reals, Table
from ..vector.jit import copy, helper
from ..vector.struct import Struct
from .structure import FIRST_OBSERVED


class Stops(Struct):
    first: Integers  # of each series, and one past the last
    time: Reals
    action: Integers
    row: Integers  # of `observed`: the counts that held before the stop
    next_read: Integers  # the first stop with readings from this one on, or -1
    reading_row: Integers  # of `readings`: that stop's
    report: Integers  # its position among the report times, or -1
    observed: Table
    readings: Table  # NaN for a range, as for an empty cell
    given: Table  # for each stop: the inputs, which species it resets, and the ranges among its readings


def join_stops(schedules: Sequence[Schedule]) -> Stops:
    columns: dict[str, list[np.ndarray]] = {
        name: [] for name in ("time", "action", "row", "next_read", "reading_row", "report")
    }
    first, rows, reads = [0], 0, 0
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
        rows, reads = rows + len(schedule.data.counts), reads + len(schedule.readings)
    return Stops(
        first=np.array(first),
        observed=np.ascontiguousarray(np.concatenate([each.data.counts for each in schedules]), float),
        readings=np.ascontiguousarray(np.concatenate([each.readings for each in schedules])),
        given=np.concatenate([each.given for each in schedules]),
        **{name: np.concatenate(parts) for name, parts in columns.items()},
    )


@helper
def set_data(constants: np.ndarray, stops: Stops, stop: int) -> None:
    """Put what is seen on the way to `stop` among the inputs."""
    copy(constants[FIRST_OBSERVED:], stops.observed[stops.row[stop]])
    first_reading = FIRST_OBSERVED + stops.observed.shape[1]
    if stops.action[stop] == READ:
        copy(constants[first_reading:], stops.readings[stops.reading_row[stop]])
    copy(constants[first_reading + stops.readings.shape[1] :], stops.given[stop])
