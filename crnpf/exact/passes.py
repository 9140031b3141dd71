"""A whole pass over all the series, in one compiled call."""

from ..vector.arrays import Integers, Reals, Table
from ..vector.jit import entry, fill, helper
from ..vector.struct import Struct
from .equations import branch, start, step
from .workspace import ARRIVED, BELIEF_FULL, UNDER_WAY, Belief, Workspace


class Pass(Struct):
    """One pass over all the series, for one value in each lane."""

    shares_start: bool  # the series branch off one trunk, each at its first stop
    copies: Reals  # how many series each one stands for
    start_of: Integers  # each series' start
    first_state: Integers  # of each start, in the initial states
    states: Table
    mass: Table  # (initial state, lane)
    log_likelihood: Reals
    stop: int
    on_trunk: bool


@helper
def _advance(space: Workspace, belief: Belief, work: Pass, stop: int) -> int:
    status, work.stop = UNDER_WAY, stop
    while status == UNDER_WAY:
        status = step(space, belief, stop)
    return status


@entry
def solve_all(space: Workspace, trunk: Belief, belief: Belief, work: Pass) -> int:
    first, total = space.stops.first, work.log_likelihood
    fill(total, 0.0)
    fill(trunk.lost, 0.0)
    fill(belief.lost, 0.0)
    trunk.work, belief.work = 0.0, 0.0
    for series in range(first.size - 1):
        for stop in range(first[series], first[series + 1]):
            at_start = stop == first[series]
            work.on_trunk = work.shares_start and stop <= first[series] + 1
            if at_start and (series == 0 or not work.shares_start):
                low, high = (
                    work.first_state[work.start_of[series]],
                    work.first_state[work.start_of[series] + 1],
                )
                start(
                    trunk if work.shares_start else belief,
                    work.states[:, low:high],
                    work.mass[low:high],
                    space.stops.time[stop],
                )
            if work.on_trunk and (series == 0 or not at_start):
                trunk.idle = not at_start
                status = _advance(space, trunk, work, stop)
                if status != ARRIVED:
                    return status
            if work.on_trunk:
                if trunk.size > belief.states.shape[1]:
                    return BELIEF_FULL
                branch(belief, trunk)
            if not (work.on_trunk and at_start) and belief.size:
                work.on_trunk = False
                status = _advance(space, belief, work, stop)
                if status != ARRIVED:
                    return status
        for lane in range(total.size):
            total[lane] += work.copies[series] * belief.log_likelihood[lane]
        if belief.size == 0:
            break
    return ARRIVED
