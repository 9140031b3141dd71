"""The windows of implicit steps. A rate may change much in one, but only in a way that the substeps can see.

They look at a dozen times, so a pulse between those would escape every finer solve too. Interval arithmetic
finds it: what varies smoothly spreads its variation over the parts of a window, and a pulse does not.
"""

import numpy as np

from ..kernels import calls
from ..kernels.structure import LEEWAY_SLOT
from ..kernels.windows import set_window
from ..vector.jit import fill, helper
from . import kernels
from .pieces import INSTANT, window_end
from .workspace import Belief, Workspace

_LEEWAY = 8.0  # the factor by which a rate may change
_PARTS = 4
_MOST_OF_THE_WHOLE, _MOST_OF_THE_SUM = 0.8, 0.6  # that one part may have; a parabola's has 0.75 and 0.44


@helper
def loose_window_end(space: Workspace, belief: Belief, most: float) -> float:
    """From the belief's time, for the present set."""
    now, constants = belief.time, belief.constants
    constants[LEEWAY_SLOT] = _LEEWAY
    end = window_end(space, belief, belief.stop, most)
    constants[LEEWAY_SLOT] = 0.0
    while space.kernels.spreads and end - now > INSTANT * abs(end) and not _is_smooth(space, belief, end):
        if not calls.judge_window(space.kernels, space.states, belief.per_lane, space.size, constants):
            break  # no rate changes enough for its shape to matter
        end = (now + end) / 2
    return end


@helper
def _is_smooth(space: Workspace, belief: Belief, end: float) -> bool:
    """It leaves the whole window set."""
    spreads, in_parts, length = space.spreads, space.in_parts, (end - belief.time) / _PARTS
    for row in range(len(in_parts)):
        fill(in_parts[row], 0.0)
    for part in range(_PARTS):
        _find_spreads(space, belief, belief.time + part * length, belief.time + (part + 1) * length)
        for row in range(0, len(spreads), 2):
            for lane in range(space.lanes):
                in_parts[row, lane] = max(in_parts[row, lane], spreads[row, lane])
                in_parts[row + 1, lane] += spreads[row, lane]
    _find_spreads(space, belief, belief.time, end)
    for row in range(0, len(spreads), 2):
        for lane in range(space.lanes):
            even = min(_MOST_OF_THE_WHOLE * spreads[row, lane], _MOST_OF_THE_SUM * in_parts[row + 1, lane])
            negligible = belief.step_error * spreads[row + 1, lane]
            if in_parts[row, lane] > even + (negligible if negligible < np.inf else 0.0):
                return False
    return True


@helper
def _find_spreads(space: Workspace, belief: Belief, start: float, end: float) -> None:
    set_window(space.kernels.prepare, belief.constants, start, end)
    state = belief.states[:, belief.heaviest :]
    kernels.spreads(space.kernels, state, belief.per_lane, 1, belief.constants, space.spreads)
