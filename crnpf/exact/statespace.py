"""Find the hidden states within reach. States are columns; a hash table maps each to its position."""

import numpy as np

from ..kernels.structure import FROM_SLOT
from ..vector.jit import copy, helper
from . import kernels
from .workspace import BAD_STATE, NO_ROOM, UNDER_WAY, Belief, Workspace


@helper
def clear_table(space: Workspace, states: int) -> int:
    """Empty enough of the hash table for `states`, and return the length of that part."""
    table, size = space.table, 16
    while size < 2 * states and size < table.size:
        size *= 2
    for slot in range(size):
        table[slot] = -1
    return size


@helper
def find_or_add(table: np.ndarray, states: np.ndarray, size: int) -> int:
    """The position of the candidate in column `size` of `states`: `size` itself if it is new."""
    code = 0
    for row in range(len(states)):
        code = (code + int(states[row, size])) * 0x1E3779B97F4A7C15
    slot = (code >> 32) & (table.size - 1)
    while table[slot] >= 0:
        same = True
        for row in range(len(states)):
            same = same and states[row, table[slot]] == states[row, size]
        if same:
            return table[slot]
        slot = (slot + 1) & (table.size - 1)
    table[slot] = size
    return size


@helper
def any_positive(values: np.ndarray) -> bool:
    found = False
    for i in range(values.size):
        found |= values[i] > 0
    return found


@helper
def blame(space: Workspace, states: np.ndarray, column: int, lane: int) -> int:
    for row in range(len(states)):
        space.culprit[row] = states[row, column]
    space.culprit[-1] = lane
    return BAD_STATE


@helper
def grow(space: Workspace, belief: Belief, layers: int, stop: int) -> int:
    """The belief's states, and what up to `layers` hidden events lead to.

    Those of the last layer are the edge.
    """
    states, rates, targets, changes, hidden = (
        space.states,
        space.rates,
        space.targets,
        space.changes,
        space.hidden,
    )
    lanes, room, size, expanded = space.lanes, space.room, belief.size, 0
    if size > room:
        return NO_ROOM
    for row in range(len(states)):
        copy(states[row], belief.states[row][:size])
    table = space.table[: clear_table(space, room)]
    for state in range(size):
        find_or_add(table, states, state)
    fenced = len(space.fences) > 0 and space.stops.next_read[stop] >= 0 and not belief.idle
    for layer in range(layers):
        if expanded == size or (layer and size > space.enough):
            break
        first, expanded = expanded, size
        kernels.rates(
            space.kernels,
            states[:, first:],
            belief.per_lane,
            size - first,
            belief.constants,
            rates[:, first * lanes :],
        )
        for state in range(first, expanded):
            for link in range(hidden.size):
                targets[link, state] = -1
                if not any_positive(rates[hidden[link]][state * lanes : (state + 1) * lanes]):
                    continue
                if size >= room:
                    return NO_ROOM
                for row in range(len(states)):
                    states[row, size] = states[row, state] + changes[hidden[link], row]
                if space.kernels.settle and kernels.settle(
                    space.kernels, states[:, size:], belief.constants[FROM_SLOT], belief.constants
                ):
                    return blame(space, states, size, 0)
                if not (fenced and _is_past_a_fence(space, size, stop)):
                    targets[link, state] = find_or_add(table, states, size)
                    size += targets[link, state] == size
    space.size, space.expanded, space.largest = size, expanded, max(space.largest, size)
    return UNDER_WAY


@helper
def _is_past_a_fence(space: Workspace, state: int, stop: int) -> bool:
    """Such a state can never meet the next readings, so it need not be followed."""
    fences, states, bounds = space.fences, space.states, space.fence_limits[space.stops.reading_row[stop]]
    for fence in range(len(fences)):
        total = 0.0
        for row in range(fences.shape[1]):
            total += fences[fence, row] * states[row, state]
        if total > bounds[fence]:
            return True
    return False
