"""Count on where a clock passes midnight, or a week number New Year, with no column to say so.

Rows may come in any order, so a time that falls back proves nothing. It is taken for a wrap only if the rows
are then evenly spaced, across the wrap too, and the user is told. Any other fall is left to `lookalikes`.
`read` calls `unwrapped`. Where a column does tell of the wraps, `split` and `packed` judge the gaps there by
`gaps_at_turns`.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...base.errors import InputError, quoted
from .source import Column, Layout, TimeSource

_TOLERANCE = 0.1  # relative, within which a gap between rows is the usual one
_MIN_EVEN_SHARE = 2 / 3  # of the gaps; the others may come from missing rows
_MAX_GAP = 5  # times the usual one; a longer one suggests that another series begins
_MIN_ROWS_FOR_A_CYCLE = 6  # fewer rows that fill one cycle evenly may be in this order by chance
_MAX_GAP_AT_A_TURN = 2  # times the longest gap elsewhere, which allows for a missing row


class Gaps(NamedTuple):
    """The gaps between rows in order of time. A *turn* is where a coarser part, such as the year, changes."""

    at_turns: np.ndarray
    elsewhere: np.ndarray  # only those above 0

    def runs_on(self, failing_others: float) -> bool:
        """Return whether no gap at a turn is much longer than the others, or if none, than the argument."""
        longest = self.elsewhere.max() if self.elsewhere.size else failing_others
        return bool((self.at_turns <= _MAX_GAP_AT_A_TURN * longest).all())

    @property
    def rises_evenly(self) -> bool:
        """Whether there are turns, and the values rise at each by a gap that they have elsewhere too."""
        is_usual = (np.isclose(each, self.elsewhere, rtol=_TOLERANCE).any() for each in self.at_turns)
        return bool(self.at_turns.size) and all(is_usual)


def gaps_at_turns(groups: Sequence[np.ndarray], values: np.ndarray, coarse: np.ndarray) -> Gaps:
    """Return the gaps between `values` within each group, when sorted by `coarse` and then by themselves."""
    orders = [at[np.lexsort((values[at], coarse[at]))] for at in groups]
    gaps = np.concatenate([np.diff(values[order]) for order in orders])
    is_turn = np.concatenate([np.diff(coarse[order]) != 0 for order in orders])
    return Gaps(gaps[is_turn], gaps[~is_turn & (gaps > 0)])


def unwrapped(source: TimeSource, column: Column, values: np.ndarray, cycle: float, what: str) -> np.ndarray:
    """Return the `values` of a `column` counted on past each wrap, and warn of the first.

    A cycle lasts for `cycle` or up to the value before the wrap, whichever is more: a year has 52 weeks
    unless it shows a 53rd. `what` names the wrap, as "midnight". Snapshots and line lists only get the
    warning.
    """
    added = added_by_wraps(source, values, cycle)
    if not added.any():
        return values
    before, after = _first_wrap(source, added)
    place = (
        f"row {source.rows[max(before, after)]}: the time falls back from {quoted(column.cells[before])} to "
        f"{quoted(column.cells[after])}"
    )
    if source.layout is not Layout.SERIES:
        source.notes.append(f"{place}, and was taken as it stands; if {what} has passed, give whole dates")
        return values
    source.notes.append(
        f"{place}, which was taken for {what}, and counted on; if the rows are only out of order, sort them, "
        "and if another series begins there, give it a label and name their column with --series"
    )
    return values + added


def added_by_wraps(source: TimeSource, values: np.ndarray, cycle: float) -> np.ndarray:
    """Return what must be added to each value to undo the wraps. It is all 0 unless every fall is a wrap."""
    added, group_of = np.zeros(values.size), np.zeros(values.size, np.int64)
    for number, at in enumerate(source.groups):
        group_of[at] = number
    for at in source.series:
        if np.ptp(group_of[at]):
            found = _added_across_labels(source, values, at, group_of[at], cycle)
        else:
            found = _added_within(source, values, at, cycle)
        if found is None:
            return np.zeros(values.size)
        added[at] = found
    return added


def _added_within(source: TimeSource, values: np.ndarray, at: np.ndarray, cycle: float) -> np.ndarray | None:
    """Return what the wraps add to the rows `at`, or None if those are in no order of time."""
    for step in (1, -1):  # the newest row may come first
        in_order = at[::step]
        found = _added_in_order(values[in_order], cycle)
        if found is not None and not (found.any() and _has_labelled_blocks(source, values, in_order)):
            return found[::step]
    return None


def _added_across_labels(
    source: TimeSource, values: np.ndarray, at: np.ndarray, labels: np.ndarray, cycle: float
) -> np.ndarray | None:
    """Like `_added_within`, for a series in long form, in which a label may begin after a wrap.

    If the rows are listed by time, their order tells. If they are listed by label, each label goes where it
    overlaps most with the one that passes most wraps.
    """
    own = [labels == each for each in np.unique(labels)]
    are_interleaved = np.count_nonzero(np.diff(labels)) >= len(own)
    share_no_time = sum(np.unique(values[at[each]]).size for each in own) == np.unique(values[at]).size
    by_time = _added_within(source, values, at, cycle) if are_interleaved or share_no_time else None
    if by_time is not None:
        return by_time
    added = np.zeros(at.size)
    for each in own:
        if (found := _added_within(source, values, at[each], cycle)) is None:
            return None
        added[each] = found
    times = values[at] + added
    longest = max(own, key=lambda each: (added[each].max(), each.sum()))
    shifts, first, last = np.unique(added[longest]), times[longest].min(), times[longest].max()
    for each in own:
        shifted = times[each] + shifts[:, None]
        overlaps = ((shifted >= first) & (shifted <= last)).sum(axis=1)
        if np.count_nonzero(overlaps == overlaps.max()) > 1 and times[each].min() != first:
            raise InputError(
                f"row {source.rows[at[each][0]]}: the times start again further down, and this label's rows "
                "could lie before or after that; list the rows by time, or give whole dates"
            )
        added[each] += shifts[np.argmax(overlaps)]
    return added


def _added_in_order(values: np.ndarray, cycle: float) -> np.ndarray | None:
    """Return what the wraps add to each value if the rows are in order of time, or None if they cannot be."""
    falls = np.diff(values) < 0
    if not falls.any():
        return np.zeros(values.size)
    added = np.append(0, np.cumsum(falls * np.maximum(cycle, values[:-1])))
    gaps = np.diff(values + added)
    usual = np.median(gaps[gaps > 0]) if gaps.any() else np.inf
    if usual > cycle / 2:  # then the rows more likely go backwards
        return None
    is_usual = np.abs(gaps - usual) <= _TOLERANCE * usual
    is_even = is_usual[falls].all() and is_usual[gaps > 0].mean() >= _MIN_EVEN_SHARE
    is_even_if_sorted = np.allclose(np.diff(np.sort(values)), usual, rtol=_TOLERANCE)
    may_be_chance = is_even_if_sorted and values.size < _MIN_ROWS_FOR_A_CYCLE
    return added if is_even and gaps.max() <= _MAX_GAP * usual and not may_be_chance else None


def _has_labelled_blocks(source: TimeSource, values: np.ndarray, in_order: np.ndarray) -> bool:
    """Return whether a column that is not read splits the rows into blocks with the same times, as series."""
    falls = np.count_nonzero(np.diff(values[in_order]) < 0)
    if np.unique(values[in_order]).size == in_order.size:
        return False
    for label, cells in source.columns.others.items():
        if label not in (*source.columns.time_parts, *source.columns.time_candidates):
            labels = np.array([str(cells[at]) for at in in_order])
            blocks = np.split(values[in_order], np.flatnonzero(labels[1:] != labels[:-1]) + 1)
            if 1 < len(blocks) <= falls + 1 and len({block[0] for block in blocks}) == 1:
                return True
    return False


def _first_wrap(source: TimeSource, added: np.ndarray) -> tuple[int, int]:
    """Return the positions of the rows just before and just after the first wrap in the file."""
    at = next(at for at in (*source.groups, *source.series) if np.ptp(added[at]))
    step = int(np.argmax(np.diff(added[at]) != 0))
    before, after = sorted(at[step : step + 2], key=added.__getitem__)
    return before, after
