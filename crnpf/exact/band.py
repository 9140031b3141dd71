"""The generator on the workspace's set of states, as a banded matrix. elimination.py gives its layout."""

from collections.abc import Callable

import numpy as np

from ..base import limits
from ..vector.arrays import IndexTable, Indices, Reals, Table, aligned
from ..vector.jit import copy, fill, helper
from ..vector.lanes import WIDTH
from ..vector.struct import Struct
from . import elimination, masses
from .elimination import ALONG, EliminationKernels, elimination_kernels
from .workspace import NO_ROOM, Workspace

VECTORS = 8  # that a solve may keep
MOST_NUMBERS = limits.ARRAY_VALUES // 20  # in the matrix


class Band(Struct):
    kernels: EliminationKernels
    in_logs: bool
    lower: int
    upper: int
    place: Indices  # of each state, in the matrix and the vectors
    order: IndexTable  # scratch: two orders of the states, and counts
    entries: IndexTable  # (reaction, state): where its rate goes
    matrix: Reals
    vectors: Table
    wanted: int  # numbers, that the matrix would need


def new_band(space: Workspace) -> Band:
    return Band(kernels=elimination_kernels(space.lanes, False))


def with_room(band: Band, space: Workspace, in_logs: bool, attempt: Callable[[], int]) -> int:
    """The status of an `attempt`, which is made again if all that it lacked was a larger matrix."""
    while True:
        _make_ready(band, space, in_logs)
        status = attempt()
        if not (status == NO_ROOM and band.matrix.size < band.wanted <= MOST_NUMBERS):
            return status


def _make_ready(band: Band, space: Workspace, in_logs: bool) -> None:
    """With room for the workspace's states, and for the matrix that was last wanted."""
    if band.in_logs != in_logs:
        band.in_logs, band.kernels = in_logs, elimination_kernels(space.lanes, in_logs)
    if band.place.size < space.room:
        band.place, band.order = np.zeros(space.room, np.int32), np.zeros((3, space.room + 1), np.int32)
        band.entries = np.zeros((len(space.changes), space.room), np.int32)
        band.vectors = aligned((VECTORS, 2 * (space.room + WIDTH) * space.lanes))
    if band.matrix.size < band.wanted <= MOST_NUMBERS:
        band.matrix = aligned((min(band.wanted * 3 // 2, MOST_NUMBERS),))


@helper
def arrange(space: Workspace, band: Band) -> None:
    """Sort the states by their counts, the widest first. Any order would be right, but this one is narrow."""
    order, spare, size = band.order[0], band.order[1], space.size
    for state in range(size):
        order[state] = state
    last_width, last_row = 0.0, len(space.states)
    while True:
        width, row = _next_wider_row(space, last_width, last_row)
        if row < 0:
            break
        _sort_by(space.states[row][:size], order, spare, band.order[2][: int(width) + 2])
        last_width, last_row = width, row
    for position in range(size):
        band.place[order[position]] = position
    lower, upper = 0, 0
    for link in range(space.hidden.size):
        for state in range(space.expanded):
            if space.targets[link, state] >= 0:
                distance = band.place[space.targets[link, state]] - band.place[state]
                lower, upper = max(lower, -distance), max(upper, distance)
    band.lower, band.upper = lower, -(-upper // ALONG) * ALONG if space.lanes == 1 else upper
    band.wanted = (size + lower) * _width(band) * space.lanes + WIDTH


@helper
def _next_wider_row(space: Workspace, last_width: float, last_row: int) -> tuple[float, int]:
    """Among those that a count of their values can sort. -1 if there is none."""
    found_width, found = float(space.size), -1
    for row in range(len(space.states)):
        low, high = np.inf, -np.inf
        for count in space.states[row][: space.size]:
            low, high = min(low, count), max(high, count)
        width = high - low
        if (width > last_width or (width == last_width and row > last_row)) and width < found_width:
            found_width, found = width, row
    return found_width, found


@helper
def _sort_by(counts: np.ndarray, order: np.ndarray, spare: np.ndarray, firsts: np.ndarray) -> None:
    """States with equal counts keep their order."""
    low = np.inf
    for count in counts:
        low = min(low, count)
    for value in range(firsts.size):
        firsts[value] = 0
    for count in counts:
        firsts[int(count - low) + 1] += 1
    for value in range(1, firsts.size):
        firsts[value] += firsts[value - 1]
    for state in order[: counts.size]:
        value = int(counts[state] - low)
        spare[firsts[value]] = state
        firsts[value] += 1
    copy(order, spare[: counts.size])


@helper
def _width(band: Band) -> int:
    return band.lower + band.upper + 2


@helper
def loss_entry(band: Band, state: int) -> int:
    return (band.place[state] + 1) * _width(band) - 1


@helper
def lay_out(space: Workspace, band: Band, reflects: bool) -> None:
    """An observed reaction is a loss. So is one that leads nowhere, unless the set `reflects` it."""
    for reaction in space.observable:
        for state in range(space.expanded):
            band.entries[reaction, state] = loss_entry(band, state)
    for link in range(space.hidden.size):
        entries, targets = band.entries[space.hidden[link]], space.targets[link]
        for state in range(space.expanded):
            entries[state] = band.place[state] * _width(band) + band.lower
            if targets[state] >= 0:
                entries[state] += band.place[targets[state]] - band.place[state]
            elif not reflects:
                entries[state] = loss_entry(band, state)
    fill(space.unsound[: space.expanded * space.lanes], 0.0)


@helper
def assemble(space: Workspace, band: Band) -> None:
    """From the workspace's rates, in plain numbers."""
    fill(band.matrix[: band.wanted], 0.0)
    elimination.assemble(
        band.kernels, space.rates, band.entries, len(band.entries), space.expanded, band.matrix, space.unsound
    )


@helper
def eliminate(space: Workspace, band: Band, log_rate: float) -> None:
    if band.in_logs:
        masses.logarithms(space.masses, band.matrix, band.matrix, band.wanted - WIDTH)
    elimination.eliminate(
        band.kernels, band.matrix, space.size, band.lower, band.upper, _number(band, log_rate)
    )


@helper
def substitute(space: Workspace, band: Band, log_rate: float, vector: np.ndarray, transposed: bool) -> None:
    kernel = band.kernels.substitute_back if transposed else band.kernels.substitute
    beyond = vector[space.size * space.lanes : (space.size + max(band.lower, band.upper)) * space.lanes]
    fill(beyond, _number(band, -np.inf))
    elimination.substitute(
        kernel, band.matrix, space.size, band.lower, band.upper, _number(band, log_rate), vector
    )


@helper
def _number(band: Band, log: float) -> float:
    return log if band.in_logs else np.exp(log)


@helper
def load(space: Workspace, band: Band, logs: np.ndarray, vector: np.ndarray) -> None:
    """From the logarithms of the first states' numbers; the others get 0."""
    lanes = space.lanes
    fill(vector[: space.size * lanes], -np.inf)
    for state in range(logs.size // lanes):
        for lane in range(lanes):
            vector[band.place[state] * lanes + lane] = logs[state * lanes + lane]
    if not band.in_logs:
        masses.exponentials(space.masses, vector, vector, space.size * lanes)


@helper
def unload(space: Workspace, band: Band, vector: np.ndarray, logs: np.ndarray) -> None:
    lanes = space.lanes
    for state in range(space.size):
        for lane in range(lanes):
            logs[state * lanes + lane] = vector[band.place[state] * lanes + lane]
    if not band.in_logs:
        masses.logarithms(space.masses, logs, logs, space.size * lanes)


@helper
def cost_of_eliminating(space: Workspace, band: Band) -> int:
    """For each state, with its rates and its row, in the multiplications of a series."""
    return 3 * len(space.changes) + band.lower * (band.upper + 4) // 2 + 10


@helper
def cost_of_substituting(band: Band) -> int:
    return 2 * (band.lower + band.upper) + 10
