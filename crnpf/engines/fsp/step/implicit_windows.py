"""Choose how far an implicit step may go where rates depend on time. `implicit.py` calls this.

An implicit step looks at the rates at about a dozen times, so they may change a good deal within it, but only
in a way that those times show. A short pulse between them would escape this solve and every finer one.
Interval arithmetic finds it: a smooth function spreads its variation over the parts of a *window* (the
stretch of time that the step would cover), while a pulse has nearly all of it in one part.
"""

import numpy as np

from crnpf.kernels import calls
from crnpf.kernels.structure import RATE_FACTOR_SLOT
from crnpf.kernels.windows import set_window
from crnpf.vector.arrays import Table, aligned
from crnpf.vector.jit import fill, helper
from crnpf.vector.lanes import padded
from crnpf.vector.struct import Struct

from ..kernels import network as kernels
from ..kernels.network import CompiledNetwork, time_dependent_terms
from .filter_state import FilterState
from .segments import TIME_RESOLUTION, window_end
from .workspace import Workspace

_MAX_RATE_CHANGE = 8.0  # the factor by which a rate may change within a window
_PARTS = 4  # into which a window is cut, to look for a pulse
# The most that one part may have of the window's range, and of the sum of the parts' ranges. A parabola,
# which must pass, has 0.75 and 0.44.
_MAX_SHARE_OF_WHOLE = 0.8
_MAX_SHARE_OF_SUM = 0.6


class Variation(Struct):
    """Two rows for each time-dependent term of the rates, with an entry for each lane (parameter value)."""

    in_window: Table  # the term's range, and the largest magnitude of the expression that it is part of
    in_parts: Table  # the largest of its ranges in the parts of a window, and their sum


def new_variation(compiled: CompiledNetwork, lanes: int) -> Variation:
    shape = (2 * len(time_dependent_terms(compiled.structure)), padded(lanes))
    return Variation(in_window=aligned(shape), in_parts=aligned(shape))


@helper
def implicit_window_end(
    workspace: Workspace, filtering: FilterState, variation: Variation, latest: float
) -> float:
    """Return the end, at most `latest`, of a window from the filter's time with no discontinuity or pulse."""
    now, constants, projection = filtering.position.time, filtering.constants, workspace.projection
    constants[RATE_FACTOR_SLOT] = _MAX_RATE_CHANGE
    end = window_end(workspace, filtering, filtering.position.stop, latest)
    constants[RATE_FACTOR_SLOT] = 0.0
    while workspace.kernels.variation and end - now > TIME_RESOLUTION * abs(end):
        if _is_smooth(workspace, filtering, variation, end):
            break
        if not calls.judge_window(
            workspace.kernels, projection.states, filtering.per_lane, projection.size, constants
        ):
            break  # no rate changes enough for its shape to matter
        end = (now + end) / 2
    return end


@helper
def _is_smooth(workspace: Workspace, filtering: FilterState, variation: Variation, end: float) -> bool:
    """Return whether no term has a pulse up to `end`. The whole window is left set in the constants."""
    ranges, in_parts, now = variation.in_window, variation.in_parts, filtering.position.time
    length = (end - now) / _PARTS
    for row in range(len(in_parts)):
        fill(in_parts[row], 0.0)
    for part in range(_PARTS):
        _find_ranges(workspace, filtering, ranges, now + part * length, now + (part + 1) * length)
        for row in range(0, len(ranges), 2):
            for lane in range(workspace.lanes):
                in_parts[row, lane] = max(in_parts[row, lane], ranges[row, lane])
                in_parts[row + 1, lane] += ranges[row, lane]
    _find_ranges(workspace, filtering, ranges, now, end)
    for row in range(0, len(ranges), 2):
        for lane in range(workspace.lanes):
            smooth = min(_MAX_SHARE_OF_WHOLE * ranges[row, lane], _MAX_SHARE_OF_SUM * in_parts[row + 1, lane])
            negligible = filtering.stiffness.step_error * ranges[row + 1, lane]
            if in_parts[row, lane] > smooth + (negligible if negligible < np.inf else 0.0):
                return False
    return True


@helper
def _find_ranges(
    workspace: Workspace, filtering: FilterState, ranges: np.ndarray, start: float, end: float
) -> None:
    """Bound each term's variation from `start` to `end`, in the most probable state."""
    set_window(workspace.kernels.prepare, filtering.constants, start, end)
    state = filtering.distribution.states[:, filtering.distribution.heaviest :]
    kernels.variation(workspace.kernels, state, filtering.per_lane, 1, filtering.constants, ranges)
