"""Evolve the mass on a set of states.

With a rate L at least every state's total propensity, exp(t Q) = exp(-L t) sum (L t)^k / k! P^k for
P = 1 + Q / L. No term is negative, so even tiny probabilities keep their relative accuracy. A loss
that all states have in common is a plain factor, so it is taken out first, which shortens the series.
"""

import numpy as np

from ..vector.jit import copy, fill, helper, log_add
from ..vector.lanes import WIDTH
from . import masses
from .workspace import KEPT_WHOLE, Belief, Workspace

LONGEST = 400.0  # L t of one step in plain numbers: exp of it is far from overflow
UNDERFLOW = -690.0  # the log of the share that plain numbers can lose, in all states together
DEEPEST_PLAIN = 640.0  # at this depth, that loss is still far below what may be dropped anyway


@helper
def propagate(space: Workspace, belief: Belief) -> bool:
    """After `total_rates`: fill `result`, for as much of `space.span` as is safe. False without room."""
    lanes = space.lanes
    space.in_logs = belief.depth > DEEPEST_PLAIN
    space.whole = space.expanded == space.size and (space.size <= KEPT_WHOLE or space.in_logs)
    space.is_implicit = False
    longest = belief.depth if space.in_logs else LONGEST
    space.span = span = min(space.span, longest / space.swiftest)
    events, fastest = space.events, space.fastest
    for lane in range(lanes):
        events[lane] = span * fastest[lane]
    copy(space.result, belief.mass[: belief.size * lanes])
    fill(space.result[belief.size * lanes : space.size * lanes + WIDTH], -np.inf)
    fill(space.lost, -np.inf)
    if span == 0:
        space.terms = 0
        fill(space.escaped, -np.inf)
        masses.add_up(space.masses, space.result, space.expanded, space.total, space.entropy_before)
        return True
    if not _lay_out_matrix(space):
        return False
    _fill_matrix(space)
    if space.in_logs:
        _sum_in_logs(space, belief)
    else:
        _sum_in_plain_numbers(space, belief)
    count_edge(space)
    _count_losses(space, belief)
    return True


@helper
def count_edge(space: Workspace) -> None:
    fill(space.escaped, -np.inf)
    if space.size > space.expanded:
        edge = space.result[space.expanded * space.lanes :]
        masses.add_up(space.masses, edge, space.size - space.expanded, space.escaped, space.unwanted)


@helper
def _sum_in_plain_numbers(space: Workspace, belief: Belief) -> None:
    kernels, plain, length = space.masses, space.scratch, space.size * space.lanes
    masses.exponentials(kernels, space.result, plain, length)
    fill(plain[length : length + WIDTH], 0.0)
    _sum_series(space, kernels.series, plain, belief.precision if space.whole else np.exp(-belief.depth))
    masses.logarithms(kernels, plain, space.result, length)
    masses.add_up_plain(kernels, plain, space.result, space.expanded, space.total, space.entropy_before)


@helper
def _sum_in_logs(space: Workspace, belief: Belief) -> None:
    kernels, lanes = space.masses, space.lanes
    blocks = (space.size + WIDTH - 1) // WIDTH if lanes == 1 else space.size
    masses.logarithms(kernels, space.chances, space.chances, space.offsets[blocks] * lanes)
    masses.logarithms(kernels, space.stay, space.stay, space.size * lanes + WIDTH)
    share = np.log(belief.precision) if space.whole else -belief.depth
    # It compares the largest entries in place of the sums.
    _sum_series(space, kernels.series_in_logs, space.result, share - np.log(space.size))
    masses.add_up(kernels, space.result, space.expanded, space.total, space.entropy_before)


@helper
def _sum_series(space: Workspace, kernel: int, result: np.ndarray, share: float) -> None:
    copy(space.terms_memory[0], result[: space.size * space.lanes + WIDTH])
    space.terms = masses.series(
        kernel,
        offsets=space.offsets,
        sources=space.sources,
        chances=space.chances,
        stay=space.stay,
        term=space.terms_memory[0],
        spare=space.terms_memory[1],
        result=result,
        size=space.size,
        events=space.events,
        share=share,
        of_each_state=space.whole,
    )


@helper
def _count_losses(space: Workspace, belief: Belief) -> None:
    """What reached the edge, what the series left out, and what may have underflowed."""
    lanes, lost, result, events = space.lanes, space.lost, space.result, space.events
    if space.whole and not space.in_logs:
        length, any_small = space.size * lanes, False
        for i in range(length):
            any_small |= result[i] < LONGEST - DEEPEST_PLAIN
        for i in range(length if any_small else 0):
            if result[i] < events[i % lanes] - DEEPEST_PLAIN:
                lost[i % lanes] = events[i % lanes] + UNDERFLOW
    for lane in range(0 if space.whole else lanes):
        left_out = space.total[lane] - belief.depth
        if not space.in_logs:
            left_out = max(left_out, events[lane] + UNDERFLOW)
        # Beyond the edge, the loss that the states within have in common may not hold.
        lost[lane] = log_add(left_out, space.escaped[lane] + space.shift[lane] * space.span)


@helper
def _add_rows(sums: np.ndarray, table: np.ndarray, rows: np.ndarray, length: int) -> None:
    for index in rows:
        row = table[index]
        for i in range(length):
            sums[i] += row[i]


@helper
def total_rates(space: Workspace) -> None:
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
    swiftest = 0.0
    for lane in range(lanes):
        swiftest = max(swiftest, fastest[lane])
    space.swiftest = swiftest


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
