"""Warn where a reading of an accumulator is set against another interval than the one that it counts.

An accumulator is a species such as incidence, which is reset to 0 after each row, or after each value of one
column. A mistake in the rows then changes every expected count without any error. `columns` issues these
warnings.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from ..base.errors import InputError, quoted
from ..model.counts import Formula
from ..model.expression import CLOCK, Number, names_in
from ..model.model import Model
from .table import ParsedRows
from .times.read import Times

_MIN_GAPS = 2  # empty rows for each value, from which a column seems to be recorded less often than the rest
_MIN_RISES = 5  # without a fall; independent counts do that less than once in 700 times
_PAST_THE_PEAK = 2 / 3  # of the largest rise; a smaller fall may well be noise
_SHORT_INTERVAL = 0.85  # of the usual one; February is 0.9 of the longest month


def _accumulator_columns(model: Model) -> Iterator[tuple[str, str, int]]:
    """Yield each species that is reset, with the name and the index of each reading that depends on it."""
    for column, (name, reading) in enumerate(model.readings.items()):
        names = set().union(*map(names_in, reading.arguments))
        yield from ((species, name, column) for species in model.resets if species in names)


def interval_warnings(
    model: Model, table: ParsedRows, groups: Sequence[np.ndarray], times: Times
) -> Iterator[str]:
    """Warn of a total on the date at which the model starts, and of months in a unit such as days.

    A positive total over no time at all raises an InputError.
    """
    if times.has_uneven_months and model.periods:
        yield (
            "calendar months differ in length, so the rows do not keep step with the model's periodic "
            "events; for events that fire with the months, use --time-unit month"
        )
    starts_at_first_date = times.from_first_date and not times.start
    firsts = table.take(np.array([at[np.argmin(table.times[at])] for at in groups]))
    for species, name, column in _accumulator_columns(model):
        if (
            starts_at_first_date
            and model.initial[species] == Formula(Number(0.0))
            and firsts.taken[:, column].any()
        ):
            note = (
                f"row {firsts.rows[np.argmax(firsts.taken[:, column])]}: the model starts at this first "
                f"date, so {quoted(name)} is set against an interval of length 0; give the date on which "
                "its counting began with --t-start"
            )
            if (firsts.values[:, column] > 0).any():
                raise InputError(note)
            yield note
        if times.has_uneven_months:
            yield (
                f"a month stands for its first day, so each total in {quoted(name)} is set against the "
                "length of the month before; to avoid that, use --time-unit month, or give the date on "
                "which each month ends"
            )


def reset_warnings(
    model: Model, table: ParsedRows, groups: Sequence[np.ndarray], start: float | None
) -> Iterator[str]:
    """Warn if an accumulator is reset at rows that do not read it.

    That is so for weekly totals in a daily table, and for a row between two readings that changes an input.
    """
    has_data = table.taken.any(axis=1) | ~np.isnan(table.inputs).all(axis=1)
    for at in groups:  # a row at the start resets nothing
        has_data[at] &= table.times[at] > (table.times[at].min() if start is None else start)
    for species, name, column in _accumulator_columns(model):
        if species in model.reset_columns:
            continue
        taken = table.taken[:, column]
        remedy = f"for totals since its last value, write `resets: {{{species}: {name}}}`"
        gaps = np.count_nonzero(~np.isin(table.times[has_data], table.times[taken]))
        if gaps >= _MIN_GAPS * np.count_nonzero(taken) > 0:
            yield (
                f"most rows have no value of {quoted(name)}, but {species} is reset after every row, so each "
                f"value is set against the time since the row before it; {remedy}"
            )
        elif (row := _row_between_readings(table, groups, has_data, taken)) is not None:
            yield (
                f"row {table.rows[row]} has no value of {quoted(name)}, but {species} is reset after every "
                f"row, so the next value is set against only the time since then; {remedy}"
            )


def _row_between_readings(
    table: ParsedRows, groups: Sequence[np.ndarray], has_data: np.ndarray, taken: np.ndarray
) -> int | None:
    """Return the position of an unread row that a reading follows sooner than usual, or None.

    An unread row at the usual distance is just a missing reading.
    """
    for at in groups:
        readings = np.unique(table.times[at[taken[at]]])
        unread = at[has_data[at] & ~np.isin(table.times[at], readings)]
        unread = unread[table.times[unread] < readings.max(initial=-np.inf)]
        waits = readings[np.searchsorted(readings, table.times[unread])] - table.times[unread]
        usual = np.quantile(np.diff(readings), 0.5, method="lower") if readings.size > 1 else np.inf
        if (waits < _SHORT_INTERVAL * usual).any():
            return int(unread[np.argmax(waits < _SHORT_INTERVAL * usual)])
    return None


def running_total_warnings(model: Model, table: ParsedRows, groups: Sequence[np.ndarray]) -> Iterator[str]:
    """Warn of a column that never falls, though its accumulator is reset: it may hold cumulative counts.

    The new cases of a young outbreak never fall either. So there is no warning if the column rises ever
    faster, and the model allows for that.
    """
    for species, name, column in _accumulator_columns(model):
        in_order = [table.values[at[np.argsort(table.times[at], kind="stable")], column] for at in groups]
        rises = [np.diff(values[~np.isnan(values)]) for values in in_order]
        steps = np.concatenate(rises)
        never_falls = (steps >= 0).all() and np.count_nonzero(steps) >= _MIN_RISES
        if never_falls and not (_rate_may_grow(model, species) and _speeds_up(rises)):
            yield (
                f"the column {quoted(name)} never falls, though {species} is reset; unless the counts "
                "really do grow throughout, they are running totals, so give their differences instead"
            )


def _rate_may_grow(model: Model, species: str) -> bool:
    changing = {CLOCK, *model.species, *model.inputs, *model.variables}
    return any(names_in(each.flux) & changing for each in model.reactions if each.change(species) > 0)


def _speeds_up(rises: Sequence[np.ndarray]) -> bool:
    """Return whether the mean rise grows from each third of a series to the next, and has not yet peaked."""
    long = [each for each in rises if each.size >= 3]
    if not long:
        return True
    means = np.sum([[third.mean() for third in np.array_split(each, 3)] for each in long], axis=0)
    has_peaked = sum(each[-1] for each in long) < _PAST_THE_PEAK * sum(each.max() for each in long)
    return bool((np.diff(means) > 0).all() and not has_peaked)
