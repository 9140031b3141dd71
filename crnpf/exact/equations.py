"""One step of the unnormalized filtering equations, on a set of states that follows the mass."""

import numpy as np

from ..base import limits
from ..observations.schedule import NOTHING, START
from ..vector.jit import atomic_read, copy, fill, helper, log_add
from ..vector.team import RUNNING, STATUS
from . import masses
from .landing import jump, prune
from .pieces import begin_piece, reopen_window, window_holds
from .statespace import grow
from .uniformization import propagate, total_rates
from .workspace import (
    ARRIVED,
    BELIEF_FULL,
    CANCELLED,
    NO_ROOM,
    STIFF,
    TOO_MUCH_WORK,
    UNDER_WAY,
    Belief,
    Workspace,
)

MOST_WORK = limits.EXACT_WORK
LOG_COST = 5  # of a multiplication and an addition in logarithms, in plain ones
STATE_COST = 60  # the bookkeeping for a state, in multiplications
_STIFF_EVENTS = 3000  # of the fastest state between two stops, below which a series always does
WINDOW_EVENTS = 40  # of a series, that cost as much as the two steps of a clock's window
_STAGNANT, _TRIED_SHARE = 30, 1 / 64  # steps of about one length, and their share of the allowance
_FIRST_LAYERS = 4
_GENEROUS = 9.0  # a set whose edge is this much deeper than it need be loses a layer


@helper
def step(space: Workspace, belief: Belief, stop: int) -> int:
    """Part or all of the way to `stop`. The belief changes only if there was room for everything."""
    belief.stop, belief.depth = stop, belief.depths[stop]
    space.work_before, status = belief.work, UNDER_WAY
    if belief.is_stiff and not belief.has_result and belief.time < space.stops.time[stop]:
        return STIFF
    if not belief.has_result:
        status = _sum_a_series(space, belief, stop)
    belief.has_result = False
    if status == UNDER_WAY:
        status = jump(space, belief, stop)
    if status == UNDER_WAY:
        status = prune(space, belief, stop)
    if status in (NO_ROOM, BELIEF_FULL, STIFF):
        belief.work = space.work_before  # so that the cost does not depend on what this memory solved before
    return _move_on(space, belief, stop) if status == UNDER_WAY else status


@helper
def _sum_a_series(space: Workspace, belief: Belief, stop: int) -> int:
    space.enough = enough_for(belief)
    status = begin_piece(space, belief, stop)
    if status == UNDER_WAY:
        status = _evolve(space, belief, stop)
    while status == UNDER_WAY and not window_holds(space, belief, stop):
        reopen_window(space, belief, stop)
        space.work_before = belief.work
        status = _evolve(space, belief, stop)
    return status


@helper
def enough_for(belief: Belief) -> int:
    """States, past which a shorter step costs less than a wider set."""
    return 3 * belief.size + 2000


@helper
def _evolve(space: Workspace, belief: Belief, stop: int) -> int:
    """Grow the set and propagate on it, until it is wide enough."""
    space.span, space.layers, space.crowded = min(belief.left, belief.longest), belief.layers, False
    space.enough = enough_for(belief)
    while True:
        status = grow(space, belief, space.layers if belief.left > 0 else 1, stop)
        if status != UNDER_WAY:
            return status
        total_rates(space)
        if _may_be_stiff(space, belief, stop):
            return STIFF
        if not propagate(space, belief):
            return NO_ROOM
        belief.work += space.size * (_cost_of_series(space) + STATE_COST)
        if not escapes(space, belief.depth):
            return UNDER_WAY
        if belief.work > belief.allowance:
            return TOO_MUCH_WORK
        _plan_another_try(space)


@helper
def _may_be_stiff(space: Workspace, belief: Belief, stop: int) -> bool:
    """A clock's window can be left only before it has begun."""
    is_untouched = belief.half == -1 and belief.left == belief.piece_end - belief.time
    can_leave = belief.left > 0 and (belief.half == 0 or is_untouched) and not belief.is_declined
    pace = space.swiftest + (
        WINDOW_EVENTS / (2 * belief.left) if belief.was_implicit and is_untouched else 0.0
    )
    return can_leave and pace * (space.stops.time[stop] - belief.leg_start) > _STIFF_EVENTS


@helper
def _cost_of_series(space: Workspace) -> int:
    """For each state."""
    return space.terms * (1 + space.hidden.size) * (LOG_COST if space.in_logs else 1)


@helper
def escapes(space: Workspace, depth: float) -> bool:
    found, escaped, total = False, space.escaped, space.total
    for lane in range(space.lanes):
        found |= escaped[lane] > total[lane] - depth
    return found


@helper
def _plan_another_try(space: Workspace) -> None:
    """A wider set, or a shorter step, which needs a thinner margin."""
    events = 0.0
    for lane in range(space.lanes):
        events = max(events, space.events[lane])
    # Below one event, pruning would undo each step's spread.
    if space.size > space.enough and events > 4:
        space.span, space.crowded = space.span / 4, True
    else:
        widen(space)


@helper
def widen(space: Workspace) -> None:
    space.layers, space.enough = space.layers + space.layers // 2 + 2, max(space.enough, 2 * space.size)


@helper
def _move_on(space: Workspace, belief: Belief, stop: int) -> int:
    if belief.left > 0 and space.layers > 2 and not escapes(space, belief.depth + _GENEROUS):
        space.layers -= 1
    belief.layers, belief.is_declined = space.layers, False
    belief.longest = 2 * (space.span if space.crowded else belief.longest)
    if atomic_read(space.signals, STATUS) != RUNNING:
        return CANCELLED
    if belief.work > belief.allowance:
        return TOO_MUCH_WORK
    is_short = belief.piece_end < space.stops.time[stop] or space.span < belief.left
    if is_short and _is_hopeless(space, belief, stop):
        return TOO_MUCH_WORK
    if space.span == belief.left:
        belief.time, belief.under_way = belief.piece_end, False
        return _arrive(space, belief, stop) if belief.acts else UNDER_WAY
    belief.left -= space.span
    return UNDER_WAY


@helper
def _arrive(space: Workspace, belief: Belief, stop: int) -> int:
    """What was seen may leave the fast reactions out of balance, which one series soon mends."""
    belief.leg_start, belief.even_span = belief.time, 0.0
    if not belief.idle and space.stops.action[stop] != NOTHING:
        belief.is_stiff = False
        belief.series_until = max(belief.series_until, belief.work + 1)
    return ARRIVED


@helper
def _stagnates(space: Workspace, belief: Belief) -> bool:
    """Implicit steps get longer as the law calms down, so their pace tells only once they have ceased to."""
    belief.even_steps += 1
    if space.span > 2 * belief.even_span:
        belief.even_span, belief.even_steps = space.span, 0
    has_tried = belief.even_steps > _STAGNANT and belief.work > _TRIED_SHARE * belief.allowance
    return has_tried and not space.drifts and space.span > belief.even_span / _STAGNANT


@helper
def _is_hopeless(space: Workspace, belief: Belief, stop: int) -> bool:
    """Judged from the present pace, over the stops ahead that are about as deep."""
    times, last, left = space.stops.time, stop, belief.left - space.span
    may_be_stiff = (
        space.swiftest * (times[stop] - belief.leg_start) > _STIFF_EVENTS and not belief.is_too_wide
    )
    if space.is_implicit or may_be_stiff:
        if not _stagnates(space, belief):
            return False
    elif left == 0:
        return False
    while last + 1 < times.size and space.stops.action[last + 1] != START:
        if belief.depths[last + 1] < belief.depth / 2:
            break
        last += 1
    pace = belief.size * (space.implicit_cost if space.is_implicit else _cost_of_series(space)) / space.span
    return pace * (left + times[last] - belief.piece_end) > min(MOST_WORK, 4 * belief.allowance)


@helper
def start(space: Workspace, belief: Belief, states: np.ndarray, mass: np.ndarray, time: float) -> None:
    """From the log of each initial state's joint probability with the first row, lanes side by side."""
    lanes, size, logs = space.lanes, states.shape[1], belief.log_likelihood
    for row in range(len(states)):
        for state in range(size):
            belief.states[row, state] = states[row, state]
    copy(belief.mass, mass)
    masses.add_up(space.masses, belief.mass, size, space.sums, space.unwanted)
    copy(logs, space.sums[:lanes])
    for state in range(size):
        for lane in range(lanes):
            belief.mass[state * lanes + lane] -= logs[lane] if logs[lane] > -np.inf else 0.0
    fill(belief.pruned, -np.inf)
    belief.abandoned = False
    belief.size, belief.largest, belief.time, belief.under_way = size, max(belief.largest, size), time, False
    belief.heaviest = belief.half = 0
    belief.layers = _FIRST_LAYERS
    belief.longest = belief.widest = np.inf
    belief.leg_start, belief.is_stiff = time, False


@helper
def branch(belief: Belief, trunk: Belief) -> None:
    """Make `belief` a copy of `trunk`, which is at a stop."""
    for row in range(len(trunk.states)):
        copy(belief.states[row], trunk.states[row][: trunk.size])
    copy(belief.mass, trunk.mass[: trunk.size * trunk.lost.size])
    copy(belief.log_likelihood, trunk.log_likelihood)
    copy(belief.lost, trunk.lost)
    copy(belief.pruned, trunk.pruned)
    belief.abandoned = trunk.abandoned
    belief.size, belief.time, belief.under_way, belief.half = trunk.size, trunk.time, False, 0
    belief.layers, belief.longest, belief.widest = trunk.layers, trunk.longest, trunk.widest
    belief.leg_start, belief.is_stiff = trunk.time, False


@helper
def abandon(belief: Belief) -> None:
    """Count all of its mass as lost. The ledger then still bounds the likelihood from above."""
    logs, lost, pruned = belief.log_likelihood, belief.lost, belief.pruned
    for lane in range(lost.size):
        lost[lane] = log_add(lost[lane], log_add(pruned[lane], logs[lane]))
        logs[lane], pruned[lane] = -np.inf, -np.inf
    belief.size, belief.abandoned, belief.has_result = 0, True, False
