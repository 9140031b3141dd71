"""The highest density that any state can give a row, for the ledger.

Each column's best over all states gives a first bound. Where columns contradict each other, those bests
belong to different states and the bound is far too high. So the counts are split into boxes, each with a
bound of its own, until the highest box is a single state.
"""

import numpy as np

from ..model.steps import LARGEST_COUNT
from ..vector.jit import copy, fill, helper
from . import kernels
from .workspace import Belief, Workspace

_WORTH_SPLITTING = 30.0  # a smaller surprise costs less depth than an ordinary solve has anyway


@helper
def find_best(space: Workspace, belief: Belief, before: np.ndarray, best: np.ndarray) -> None:
    """Just after a row of readings, `before` which the lanes had this log-likelihood."""
    fill(space.boxes[0], LARGEST_COUNT)
    fill(space.boxes[0][: space.boxes.shape[1] // 2], 0.0)
    _measure(space, belief, 0)
    count = 1
    for lane in range(space.lanes):
        enough = belief.log_likelihood[lane] - before[lane] + _WORTH_SPLITTING
        while count < len(space.boxes):
            box = _highest(space, count, lane)
            if not (space.heights[box, lane] > enough and _split(space, box, count)):
                break
            copy(space.heights[count], space.heights[box])
            _measure_half(space, belief, box)
            _measure_half(space, belief, count)
            count += 1
    for lane in range(space.lanes):
        best[lane] = space.heights[_highest(space, count, lane), lane]


@helper
def _measure(space: Workspace, belief: Belief, box: int) -> None:
    state = belief.states[:, belief.heaviest :]
    kernels.best_densities(
        space.kernels, state, belief.per_lane, 1, belief.constants, space.boxes[box], space.heights[box]
    )


@helper
def _measure_half(space: Workspace, belief: Belief, box: int) -> None:
    """Where a law is undefined at its best arguments, the height of the whole still holds."""
    whole, heights = space.unwanted, space.heights[box]
    copy(whole, heights[: space.lanes])
    _measure(space, belief, box)
    for lane in range(space.lanes):
        heights[lane] = whole[lane] if np.isnan(heights[lane]) else heights[lane]


@helper
def _highest(space: Workspace, count: int, lane: int) -> int:
    """The newest among equals, so that one box is followed down to a state."""
    highest = 0
    for box in range(count):
        if space.heights[box, lane] >= space.heights[highest, lane] or np.isnan(space.heights[box, lane]):
            highest = box
    return highest


@helper
def _split(space: Workspace, box: int, new: int) -> bool:
    """Along its widest count that is read, at the geometric middle. False if it is a single state."""
    ends, hidden = space.boxes[box], space.boxes.shape[1] // 2
    widest, width = 0, 0.0
    for row in space.read_rows:
        if ends[hidden + row] - ends[row] > width:
            widest, width = row, ends[hidden + row] - ends[row]
    if width == 0:
        return False
    low, high = ends[widest], ends[hidden + widest]
    middle = min(max(np.floor(np.sqrt((low + 1) * (high + 1))) - 1, low), high - 1)
    copy(space.boxes[new], ends)
    ends[hidden + widest] = middle
    space.boxes[new, widest] = middle + 1
    return True
