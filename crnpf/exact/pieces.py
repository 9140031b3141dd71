"""Cut the way to the next stop into pieces at constant rates."""

import numpy as np

from ..kernels import calls
from ..kernels.stops import set_data
from ..kernels.structure import HALF_SLOT, LEG_END_SLOT, LEG_START_SLOT, UNTIL_SLOT
from ..kernels.windows import open_window, set_window
from ..vector.jit import helper
from . import kernels
from .statespace import grow
from .workspace import UNDER_WAY, Belief, Workspace

_INSTANT = 1e-15  # of a time: the least that still moves it


@helper
def begin_piece(space: Workspace, belief: Belief, stop: int) -> int:
    """Unless one is under way. Either way, the constants are made ready."""
    constants, arrival, prepare = belief.constants, space.stops.time[stop], space.kernels.prepare
    set_data(constants, space.stops, stop)
    if not belief.under_way:
        belief.acts = False
        if belief.half == -1:
            belief.half, belief.piece_end = 1, constants[UNTIL_SLOT]
        elif space.kernels.judge_window and belief.time < arrival:
            status = _open_window(space, belief, stop)
            if status != UNDER_WAY:
                return status
            belief.half, belief.piece_end = 0, constants[UNTIL_SLOT]
            if space.drifts:
                belief.half, belief.piece_end = -1, (belief.time + constants[UNTIL_SLOT]) / 2
        else:
            belief.half, belief.piece_end, belief.acts = 0, arrival, True
            set_window(prepare, constants, belief.time, arrival)
        belief.under_way, belief.left = True, belief.piece_end - belief.time
    constants[HALF_SLOT] = belief.half
    calls.prepare(prepare, constants, 1)
    return UNDER_WAY


@helper
def _open_window(space: Workspace, belief: Belief, stop: int) -> int:
    """It is judged on the states within reach, since a rate may be idle in all the present ones."""
    kernel, constants, now = space.kernels, belief.constants, belief.time
    leg_start, leg_end = space.stops.time[stop - 1], space.stops.time[stop]
    constants[LEG_START_SLOT], constants[LEG_END_SLOT] = leg_start, leg_end
    set_window(kernel.prepare, constants, now, now)
    status = grow(space, belief, belief.layers, stop)
    if status != UNDER_WAY:
        return status
    most = min(leg_end, now + belief.widest)
    if space.drifts:
        most = min(most, max(now + (leg_end - leg_start) / belief.fewest_windows, now + _INSTANT * abs(now)))
    if kernel.alarm:
        kernels.alarm(kernel, space.states, space.size, constants, space.sums)
        most = min(most, space.sums[0])
    end = open_window(
        kernel.prepare, kernel.judge_window, constants, space.states, belief.per_lane, space.size, now, most
    )
    if end < most or now + belief.widest == most:
        before = belief.widest / 2 if belief.widest < np.inf else (most - now) / 1e3
        belief.widest = max(2 * (end - now), before)
    return UNDER_WAY
