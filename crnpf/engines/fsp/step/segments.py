"""Cut the time up to the next stop into segments, in each of which the rates are taken as constant.

A *stop* is a time at which the solver must halt, such as that of an observation.

If no rate depends on time and there are no events, the whole interval is one segment. Otherwise it is cut
into windows. Interval arithmetic, in the kernel `judge_window`, ends a window where a rate is discontinuous
or a triggered event is due, and keeps it so narrow that no rate varies much. If rates vary smoothly in time
(`rates_vary`), a window is two segments: the halves of a fourth-order commutator-free Magnus step,
whose rates `fsp/kernels/network.py` gives.

`advance.step` calls this before it propagates.
"""

import numpy as np

from crnpf.kernels import calls
from crnpf.kernels.stops import set_data
from crnpf.kernels.structure import (
    FROM_SLOT,
    HALF_SLOT,
    LAST_STOP_SLOT,
    NEXT_STOP_SLOT,
    TOLERANCE_SLOT,
    UNTIL_SLOT,
)
from crnpf.kernels.windows import open_window, set_window
from crnpf.vector.jit import helper

from ..kernels import network as kernels
from .filter_state import FIRST_HALF, SECOND_HALF, WHOLE, FilterState, Position
from .projection import grow
from .status import IN_PROGRESS
from .workspace import Workspace

TIME_RESOLUTION = 1e-15  # as a share of a time: the least that still changes it
# Hysteresis: a window that is under way is replaced only if it exceeds the tolerance by this factor.
_SLACK = 4.0
# The first narrow window lowers the next trial width by at most this factor, since it may have ended at a
# discontinuity.
_FIRST_SHRINKING = 1e3


@helper
def begin_segment(workspace: Workspace, filtering: FilterState, stop: int) -> int:
    """Begin a segment unless one is under way, and make the kernels' constants ready. Return a status."""
    position, constants, prepare = filtering.position, filtering.constants, workspace.kernels.prepare
    stop_time = workspace.stops.time[stop]
    set_data(constants, workspace.stops, stop)
    if position.in_segment:
        _prepare_constants(workspace, filtering)
    elif position.half == FIRST_HALF:
        set_segment(workspace, filtering, SECOND_HALF, constants[UNTIL_SLOT])
    elif workspace.kernels.judge_window and position.time < stop_time:
        # The window is judged on the states within reach, since a rate may be 0 in all the present ones.
        set_window(prepare, constants, position.time, position.time)
        status = grow(workspace, filtering, filtering.truncation.layers, stop)
        if status != IN_PROGRESS:
            return status
        _open_window(workspace, filtering, stop)
    else:
        set_window(prepare, constants, position.time, stop_time)
        set_segment(workspace, filtering, WHOLE, stop_time)
        position.reaches_stop = True
    return IN_PROGRESS


@helper
def window_holds(workspace: Workspace, filtering: FilterState, stop: int) -> bool:
    """Return whether the window suits the projection that the step came to need, which may have grown far."""
    constants, projection = filtering.constants, workspace.projection
    start, end, tolerance = constants[FROM_SLOT], constants[UNTIL_SLOT], constants[TOLERANCE_SLOT]
    instant = TIME_RESOLUTION * max(abs(start), abs(workspace.stops.time[stop]))
    if not workspace.kernels.judge_window or end - start <= instant:
        return True
    constants[TOLERANCE_SLOT] = _SLACK * tolerance
    verdict = calls.judge_window(
        workspace.kernels, projection.states, filtering.per_lane, projection.size, constants
    )
    constants[TOLERANCE_SLOT] = tolerance
    return verdict == 0


@helper
def reopen_window(workspace: Workspace, filtering: FilterState, stop: int) -> None:
    """Replace the rest of the window by a new one that suits the present projection."""
    catch_up_time(filtering.position)
    filtering.truncation.layers = workspace.projection.layers
    _open_window(workspace, filtering, stop)


@helper
def catch_up_time(position: Position) -> None:
    """Move `time` from the start of the segment to the point in it that the steps have reached."""
    if position.remaining < position.segment_end - position.time:
        position.time = position.segment_end - position.remaining


@helper
def window_end(workspace: Workspace, filtering: FilterState, stop: int, latest: float) -> float:
    """Set a window from the filter's time that suits the projection, and return its end: at most `latest`."""
    compiled, projection, constants = workspace.kernels, workspace.projection, filtering.constants
    now = filtering.position.time
    constants[LAST_STOP_SLOT] = filtering.position.last_stop_time
    constants[NEXT_STOP_SLOT] = workspace.stops.time[stop]
    if compiled.next_event_time:
        set_window(compiled.prepare, constants, now, now)
        kernels.next_event_time(compiled, projection.states, projection.size, constants, workspace.sums)
        latest = min(latest, workspace.sums[0])
    return open_window(
        compiled.prepare,
        compiled.judge_window,
        constants,
        projection.states,
        filtering.per_lane,
        projection.size,
        now,
        latest,
    )


@helper
def _open_window(workspace: Workspace, filtering: FilterState, stop: int) -> None:
    """Begin the next window's first segment. The window after it may be up to twice as wide."""
    position, rates_vary = filtering.position, workspace.network.rates_vary
    now, stop_time, widest = position.time, workspace.stops.time[stop], position.widest_window
    latest = min(stop_time, now + widest)
    if rates_vary:
        even_width = (stop_time - position.last_stop_time) / position.min_windows
        latest = min(latest, now + max(even_width, TIME_RESOLUTION * abs(now)))
    end = window_end(workspace, filtering, stop, latest)
    if end < latest or now + widest == latest:
        narrowest = widest / 2 if widest < np.inf else (latest - now) / _FIRST_SHRINKING
        position.widest_window = max(2 * (end - now), narrowest)
    if rates_vary:
        set_segment(workspace, filtering, FIRST_HALF, (now + end) / 2)
    else:
        set_segment(workspace, filtering, WHOLE, end)


@helper
def set_segment(workspace: Workspace, filtering: FilterState, half: int, end: float) -> None:
    """Begin a segment from the filter's time to `end`, as this `half` of the window that is set."""
    position = filtering.position
    position.half = half
    position.segment_end = end
    position.remaining = end - position.time
    position.in_segment = True
    position.reaches_stop = False
    _prepare_constants(workspace, filtering)


@helper
def _prepare_constants(workspace: Workspace, filtering: FilterState) -> None:
    filtering.constants[HALF_SLOT] = filtering.position.half
    calls.prepare(workspace.kernels.prepare, filtering.constants, 1)
