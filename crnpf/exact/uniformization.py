"""Evolve the mass on a set of states.

With a rate L at least every state's total propensity, exp(t Q) = exp(-L t) sum (L t)^k / k! P^k for
P = 1 + Q / L. No term is negative, so even tiny probabilities keep their relative accuracy. A loss
that all states have in common is a plain factor, so it is taken out first, which shortens the series.
"""

import numpy as np

from ..vector.jit import copy, fill, helper
from ..vector.lanes import WIDTH
from . import kernels
from .workspace import Belief, Workspace

LONGEST = 400.0  # L t of one step: exp of it is far from overflow


@helper
def propagate(space: Workspace, belief: Belief) -> bool:
    """Fill `result`, for as much of `space.span` as is safe. False if the matrix has no room."""
    lanes, length = space.lanes, space.size * space.lanes
    _total_rates(space)
    if not _lay_out_matrix(space):
        return False
    _fill_matrix(space)
    for lane in range(lanes):
        space.span = min(space.span, LONGEST / space.fastest[lane])
    for lane in range(lanes):
        space.events[lane] = space.span * space.fastest[lane]
    term, result, start = space.terms_memory[0], space.result, belief.size * lanes
    copy(term, belief.mass[:start])
    fill(term[start : length + WIDTH], 0.0)
    copy(result, term[: length + WIDTH])
    space.terms = kernels.series(
        space.kernels,
        offsets=space.offsets,
        sources=space.sources,
        chances=space.chances,
        stay=space.stay,
        term=term,
        spare=space.terms_memory[1],
        result=result,
        size=space.size,
        events=space.events,
        floor=belief.floor,
    )
    sum_by_lane(space.total, result[: space.expanded * lanes])
    sum_by_lane(space.escaped, result[space.expanded * lanes : length])
    return True


@helper
def sum_by_lane(sums: np.ndarray, values: np.ndarray) -> None:
    fill(sums, 0.0)
    for first in range(0, values.size, sums.size):
        row = values[first : first + sums.size]
        for lane in range(sums.size):
            sums[lane] += row[lane]


@helper
def _add_rows(sums: np.ndarray, table: np.ndarray, rows: np.ndarray, length: int) -> None:
    for index in rows:
        row = table[index]
        for i in range(length):
            sums[i] += row[i]


@helper
def _total_rates(space: Workspace) -> None:
    """Set L, and P's diagonal. The edge, and states with an impossible propensity, absorb."""
    lanes, rates, fastest, length = space.lanes, space.rates, space.fastest, space.expanded * space.lanes
    stay, unsound = space.stay, space.unsound
    fill(stay[: space.size * lanes + WIDTH], 0.0)
    shift = space.shift
    _add_rows(stay, rates, space.observable, length)
    fill(shift, np.inf if length and space.observable.size else 0.0)
    for first in range(0, length if space.observable.size else 0, lanes):
        row = stay[first : first + lanes]
        for lane in range(lanes):
            shift[lane] = row[lane] if row[lane] < shift[lane] else shift[lane]
    _add_rows(stay, rates, space.hidden, length)
    for lane in range(lanes):
        fastest[lane], shift[lane] = 1e-300, shift[lane] if shift[lane] < np.inf else 0.0
    for first in range(0, length, lanes):
        row, faults = stay[first : first + lanes], unsound[first : first + lanes]
        for lane in range(lanes):
            faults[lane] = 0.0 if row[lane] < np.inf else 1.0
            row[lane] = row[lane] - shift[lane] if row[lane] < np.inf else 0.0
            fastest[lane] = row[lane] if row[lane] > fastest[lane] else fastest[lane]
    for first in range(0, space.size * lanes, lanes):
        row = stay[first : first + lanes]
        for lane in range(lanes):
            row[lane] = 1.0 - row[lane] / fastest[lane]


@helper
def _lay_out_matrix(space: Workspace) -> bool:
    """Give the states of each vector room for as many inflows as the most that one of them has."""
    filled, offsets, targets, together = (
        space.filled,
        space.offsets,
        space.targets,
        WIDTH if space.lanes == 1 else 1,
    )
    for state in range(space.size + together):
        filled[state] = 0
    for link in range(len(targets)):
        for state in range(space.expanded):
            if targets[link, state] >= 0:
                filled[targets[link, state]] += 1
    entries = 0
    for block, first in enumerate(range(0, space.size, together)):
        most = 0
        for state in range(first, first + together):
            most, filled[state] = max(most, filled[state]), entries + state - first
        entries += most * together
        offsets[block + 1] = entries
    if entries > space.sources.size:
        return False
    for entry in range(entries if together > 1 else 0):
        space.sources[entry], space.chances[entry] = 0, 0.0
    return True


@helper
def _fill_matrix(space: Workspace) -> None:
    lanes, filled, targets, fastest = space.lanes, space.filled, space.targets, space.fastest
    sources, chances, unsound = space.sources, space.chances, space.unsound
    for link in range(len(targets)):
        rates = space.rates[space.hidden[link]]
        for state in range(space.expanded):
            target = targets[link, state]
            if target >= 0:
                entry, first = filled[target], state * lanes
                sources[entry], filled[target] = state, entry + (WIDTH if lanes == 1 else 1)
                chance, rate, absorbs = chances[entry * lanes :], rates[first:], unsound[first:]
                for lane in range(lanes):
                    chance[lane] = 0.0 if absorbs[lane] else rate[lane] / fastest[lane]
