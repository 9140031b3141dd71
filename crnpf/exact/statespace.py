"""Find the hidden states within reach. States are columns; a hash table maps each to its position."""

import numpy as np

from ..vector.jit import helper, run_kernel

FULL = -1


@helper
def clear_table(table: np.ndarray, states: int) -> int:
    """Empty enough of `table` for `states`, and return the length of that part."""
    size = 16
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
def explore(
    rates_kernel: int,
    constants: np.ndarray,
    changes: np.ndarray,
    hidden: np.ndarray,
    states: np.ndarray,
    rates: np.ndarray,
    targets: np.ndarray,
    table: np.ndarray,
    size: int,
    layers: int,
    enough: int,
    room: int,
) -> tuple[int, int]:
    """Append what up to `layers` hidden events lead to, stopping early past `enough` states.

    Returns how many states were expanded and how many there are; those between form the edge.
    """
    table = table[: clear_table(table, room)]
    for state in range(size):
        find_or_add(table, states, state)
    expanded = 0
    for layer in range(layers):
        if expanded == size or (layer and size > enough):
            break
        first, expanded = expanded, size
        run_kernel(
            rates_kernel, states[:, first:], states.shape[1], size - first, constants, rates[:, first:]
        )
        for state in range(first, expanded):
            for link in range(hidden.size):
                targets[link, state] = state
                if rates[hidden[link], state] > 0:
                    if size >= room:
                        return FULL, size
                    for row in range(len(states)):
                        states[row, size] = states[row, state] + changes[hidden[link], row]
                    targets[link, state] = find_or_add(table, states, size)
                    size += targets[link, state] == size
    return expanded, size
