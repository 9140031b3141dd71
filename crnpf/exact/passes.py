"""The way through the stops of one or more series, in compiled code. It can be left and taken up again."""

import numpy as np

from ..kernels.stops import set_data
from ..kernels.windows import set_window
from ..observations.schedule import READ
from ..vector.arrays import Integers
from ..vector.jit import copy, entry, fill, helper
from ..vector.struct import Struct
from .best import find_best
from .equations import abandon, branch, start, step
from .ledger import Ledger
from .snapshots import take_marginal, weigh_snapshot
from .starts import Starts
from .workspace import ARRIVED, BELIEF_FULL, TOO_MANY_STATES, TOO_MUCH_WORK, UNDER_WAY, Belief, Workspace


class Pass(Struct):
    """For one value of the parameters in each lane."""

    belief: Belief
    trunk: Belief  # series with one start branch off this, each at the time of its opening's last stop
    trunk_of: Integers  # for each series: the first of those that share its trunk, or -1
    openings: Integers  # for each series, that stop
    starts: Starts
    ledger: Ledger
    series: int
    begun: bool  # the series has its belief
    stop: int  # the next
    trunk_series: int  # for which the trunk was started, or -1
    trunk_time: float  # that it has reached; -inf until it has passed the start
    has_marginal: bool  # the belief holds the trunk's, for snapshots
    pause_at: float  # it returns after a start or a step, if the belief's work has reached this
    lost_share: float  # of the first lane, summed over the stops
    log_before: float  # its log-likelihood at the last stop
    refusal: int  # 0, or the limit that was passed. From there on, all mass counts as lost.


@entry
def proceed(space: Workspace, work: Pass, end: int) -> int:
    """Up to the stop before `end`."""
    while work.stop < end:
        status = _move(space, work)
        if status in (TOO_MANY_STATES, TOO_MUCH_WORK):
            work.refusal = status
        elif status > UNDER_WAY or (work.begun and work.belief.work >= work.pause_at):
            return status
    return ARRIVED


@helper
def _move(space: Workspace, work: Pass) -> int:
    first = space.stops.first[work.series]
    if not work.begun and work.trunk_of[work.series] >= 0:
        return _move_trunk(space, work, first)
    if not work.begun:
        status = _start(space, work, work.belief)
        work.begun = status == ARRIVED
        return UNDER_WAY if work.begun else status
    status = _step(space, work, work.belief, work.stop)
    if status == ARRIVED:
        _leave_stop(space, work)
    return status


@helper
def _leave_stop(space: Workspace, work: Pass) -> None:
    _write_ledger(space, work)
    work.stop += 1
    if work.stop == space.stops.first[work.series + 1]:
        work.series, work.begun = work.series + 1, False


@helper
def _start(space: Workspace, work: Pass, belief: Belief) -> int:
    starts = work.starts
    which = starts.start_of[work.series]
    low, high, lanes = starts.first_state[which], starts.first_state[which + 1], space.lanes
    if high - low > belief.room:
        space.landed = high - low
        return BELIEF_FULL
    mass = starts.mass[low * lanes : high * lanes]
    start(space, belief, starts.states[:, low:high], mass, space.stops.time[work.stop])
    copy(belief.lost, starts.lost[which])
    return ARRIVED


@helper
def _step(space: Workspace, work: Pass, belief: Belief, stop: int) -> int:
    if work.refusal:
        abandon(belief)
    if belief.size:
        return step(space, belief, stop)
    abandon(belief)
    set_data(belief.constants, space.stops, stop)
    set_window(space.kernels.prepare, belief.constants, space.stops.time[stop], space.stops.time[stop])
    fill(space.entropy_before, 0.0)
    fill(space.entropy_after, 0.0)
    return ARRIVED


@helper
def _move_trunk(space: Workspace, work: Pass, first: int) -> int:
    """Through the start, and then to the end of the series' opening, where it branches."""
    trunk, opening = work.trunk, work.openings[work.series]
    if work.trunk_series != work.trunk_of[work.series]:
        status = _start(space, work, trunk)
        if status != ARRIVED:
            return status
        work.trunk_series, work.trunk_time = work.trunk_of[work.series], -np.inf
    if work.trunk_time < space.stops.time[opening]:
        work.has_marginal = False
        goal = first if work.trunk_time == -np.inf else opening
        status = _step(space, work, trunk, goal)
        if status == ARRIVED:
            work.trunk_time = space.stops.time[goal]
        return status
    if trunk.size > work.belief.room:
        space.landed = trunk.size
        return BELIEF_FULL
    for stop in range(first, opening):
        fill(work.ledger.running[stop], 0.0)
        fill(work.ledger.lost[stop], -np.inf)
    work.begun, work.stop = True, opening
    if _is_weighed(space, work):
        _leave_stop(space, work)
    else:
        work.has_marginal = False
        branch(work.belief, trunk)
    return UNDER_WAY


@helper
def _is_weighed(space: Workspace, work: Pass) -> bool:
    """As a snapshot, if the series is one and nothing is amiss."""
    is_last = work.stop + 1 == space.stops.first[work.series + 1]
    if not (is_last and space.stops.action[work.stop] == READ and work.trunk.size) or work.refusal:
        return False
    if not work.has_marginal:
        take_marginal(space, work.belief, work.trunk)
        work.has_marginal = True
    return weigh_snapshot(space, work.belief, work.trunk, work.stop)


@helper
def _write_ledger(space: Workspace, work: Pass) -> None:
    belief, ledger, stop = work.belief, work.ledger, work.stop
    copy(ledger.running[stop], belief.log_likelihood)
    loses = False
    lost = belief.lost
    for lane in range(space.lanes):
        loses |= lost[lane] > -np.inf
    if loses:
        ledger.first_loss = min(ledger.first_loss, stop)
        work.lost_share += np.exp(belief.lost[0] - work.log_before)
    work.log_before = belief.log_likelihood[0]
    if stop >= ledger.first_loss:
        _write_losses(space, belief, ledger, stop)


@helper
def _write_losses(space: Workspace, belief: Belief, ledger: Ledger, stop: int) -> None:
    copy(ledger.lost[stop], belief.lost)
    fill(belief.lost, -np.inf)
    learned, before, after = ledger.learned[stop], space.entropy_before, space.entropy_after
    for lane in range(space.lanes):
        learned[lane] = before[lane] - after[lane]
    if space.stops.action[stop] == READ:
        find_best(space, belief, ledger.running[stop - 1], ledger.best[stop])
        if belief.abandoned and space.reads_variables:  # which have not been kept up
            fill(ledger.best[stop], np.inf)
