"""Cut the way to the next stop into pieces at constant rates."""

import numpy as np

from ..kernels import calls
from ..kernels.stops import set_data
from ..kernels.structure import FROM_SLOT, HALF_SLOT, LEG_END_SLOT, LEG_START_SLOT, TOLERANCE_SLOT, UNTIL_SLOT
from ..kernels.windows import open_window, set_window
from ..vector.jit import helper
from . import kernels
from .statespace import grow
from .workspace import UNDER_WAY, Belief, Workspace

INSTANT = 1e-15  # of a time: the least that still moves it
_SLACK = 4.0  # times the tolerance, before a window that is under way is abandoned


@helper
def begin_piece(space: Workspace, belief: Belief, stop: int) -> int:
    """Unless one is under way. Either way, the constants are made ready."""
    constants, arrival, prepare = belief.constants, space.stops.time[stop], space.kernels.prepare
    set_data(constants, space.stops, stop)
    if belief.under_way:
        _prepare(space, belief)
    elif belief.half == -1:
        set_piece(space, belief, 1, constants[UNTIL_SLOT])
    elif space.kernels.judge_window and belief.time < arrival:
        # The window is judged on the states within reach, since a rate may be idle in all the present ones.
        set_window(prepare, constants, belief.time, belief.time)
        status = grow(space, belief, belief.layers, stop)
        if status != UNDER_WAY:
            return status
        _open_window(space, belief, stop)
    else:
        set_window(prepare, constants, belief.time, arrival)
        set_piece(space, belief, 0, arrival)
        belief.acts = True
    return UNDER_WAY


@helper
def window_holds(space: Workspace, belief: Belief, stop: int) -> bool:
    """For the set that the step came to need, which may reach much further than the one that was judged."""
    constants = belief.constants
    start, end, tolerance = constants[FROM_SLOT], constants[UNTIL_SLOT], constants[TOLERANCE_SLOT]
    if not space.kernels.judge_window or end - start <= INSTANT * max(
        abs(start), abs(space.stops.time[stop])
    ):
        return True
    constants[TOLERANCE_SLOT] = _SLACK * tolerance
    verdict = calls.judge_window(space.kernels, space.states, belief.per_lane, space.size, constants)
    constants[TOLERANCE_SLOT] = tolerance
    return verdict == 0


@helper
def reopen_window(space: Workspace, belief: Belief, stop: int) -> None:
    """From where the belief is, for the present set."""
    if belief.left < belief.piece_end - belief.time:
        belief.time = belief.piece_end - belief.left
    belief.layers = space.layers
    _open_window(space, belief, stop)


@helper
def window_end(space: Workspace, belief: Belief, stop: int, most: float) -> float:
    """Set a window from the belief's time, for the present set."""
    kernel, constants, now = space.kernels, belief.constants, belief.time
    constants[LEG_START_SLOT], constants[LEG_END_SLOT] = belief.leg_start, space.stops.time[stop]
    if kernel.alarm:
        set_window(kernel.prepare, constants, now, now)
        kernels.alarm(kernel, space.states, space.size, constants, space.sums)
        most = min(most, space.sums[0])
    return open_window(
        kernel.prepare, kernel.judge_window, constants, space.states, belief.per_lane, space.size, now, most
    )


@helper
def _open_window(space: Workspace, belief: Belief, stop: int) -> None:
    now, leg_end = belief.time, space.stops.time[stop]
    most = min(leg_end, now + belief.widest)
    if space.drifts:
        most = min(most, now + max((leg_end - belief.leg_start) / belief.fewest_windows, INSTANT * abs(now)))
    end = window_end(space, belief, stop, most)
    if end < most or now + belief.widest == most:
        before = belief.widest / 2 if belief.widest < np.inf else (most - now) / 1e3
        belief.widest = max(2 * (end - now), before)
    if space.drifts:
        set_piece(space, belief, -1, (now + end) / 2)
    else:
        set_piece(space, belief, 0, end)


@helper
def set_piece(space: Workspace, belief: Belief, half: int, end: float) -> None:
    belief.half, belief.piece_end, belief.left = half, end, end - belief.time
    belief.under_way, belief.acts = True, False
    _prepare(space, belief)


@helper
def _prepare(space: Workspace, belief: Belief) -> None:
    belief.constants[HALF_SLOT] = belief.half
    calls.prepare(space.kernels.prepare, belief.constants, 1)
