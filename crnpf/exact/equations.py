"""One step of the unnormalized filtering equations, on a set of states that follows the mass."""

import numpy as np

from ..base import limits
from ..vector.jit import atomic_read, copy, entry, fill, helper
from ..vector.team import RUNNING, STATUS
from .landing import jump, prune
from .pieces import begin_piece
from .statespace import grow
from .uniformization import propagate
from .workspace import ARRIVED, CANCELLED, NO_ROOM, TOO_MUCH_WORK, UNDER_WAY, Belief, Workspace

MOST_WORK = limits.EXACT_WORK
_STATE_COST = 60  # the bookkeeping for a state, in multiplications


@helper
def step(space: Workspace, belief: Belief, stop: int) -> int:
    """Part or all of the way to `stop`. The belief changes only if there was room for everything."""
    space.enough = 3 * belief.size + 2000
    status = begin_piece(space, belief, stop)
    space.span, space.layers, space.crowded = min(belief.left, belief.longest), belief.layers, False
    while status == UNDER_WAY:
        status = grow(space, belief, space.layers if belief.left > 0 else 1, stop)
        if status == UNDER_WAY and not propagate(space, belief):
            status = NO_ROOM
        if status == UNDER_WAY and _is_contained(space, belief):
            break
        if belief.work > belief.allowance:
            status = TOO_MUCH_WORK
    if status == UNDER_WAY:
        status = jump(space, belief, stop)
    if status == UNDER_WAY:
        status = prune(space, belief)
    return _move_on(space, belief, stop) if status == UNDER_WAY else status


@helper
def _escapes(space: Workspace, share: float) -> bool:
    found, escaped, total = False, space.escaped, space.total
    for lane in range(space.lanes):
        found |= escaped[lane] > share * total[lane]
    return found


@helper
def _is_contained(space: Workspace, belief: Belief) -> bool:
    """Whether less than the floor reached the edge. If not, plan a wider set or a shorter step."""
    belief.work += space.size * (space.terms * (1 + space.hidden.size) + _STATE_COST)
    if not _escapes(space, belief.floor):
        return True
    # A shorter step needs a thinner margin. Below one event, pruning would undo each step's spread.
    events = 0.0
    for lane in range(space.lanes):
        events = max(events, space.events[lane])
    if space.size > space.enough and events > 4:
        space.span, space.crowded = space.span / 4, True
    else:
        space.layers, space.enough = space.layers + space.layers // 2 + 2, max(space.enough, 2 * space.size)
    return False


@helper
def _move_on(space: Workspace, belief: Belief, stop: int) -> int:
    generous = belief.left > 0 and space.layers > 2 and not _escapes(space, 1e-4 * belief.floor)
    belief.layers, belief.longest = (
        space.layers - generous,
        2 * (space.span if space.crowded else belief.longest),
    )
    if atomic_read(space.signals, STATUS) != RUNNING:
        return CANCELLED
    if belief.work > belief.allowance:
        return TOO_MUCH_WORK
    if space.span == belief.left or belief.size == 0:
        belief.time, belief.under_way = belief.piece_end, False
        return ARRIVED if belief.acts or belief.size == 0 else UNDER_WAY
    belief.left -= space.span
    first = space.stops.first
    end = space.stops.time[first[_series_of(first, stop) + 1] - 1]
    most = min(MOST_WORK, 4 * belief.allowance)
    pace = space.terms * belief.size * (1 + space.hidden.size) / space.span
    return TOO_MUCH_WORK if pace * (belief.left + end - belief.piece_end) > most else UNDER_WAY


@helper
def _series_of(first: np.ndarray, stop: int) -> int:
    series = 0
    while first[series + 1] <= stop:
        series += 1
    return series


@helper
def start(belief: Belief, states: np.ndarray, mass: np.ndarray, time: float) -> None:
    """From every initial state's joint probability with the first row: `mass` is (state, lane)."""
    lanes, logs, kept = mass.shape[1], belief.log_likelihood, 0
    floor = belief.floor**2 if len(mass) < 2000 else belief.floor
    fill(logs, 0.0)
    for state in range(len(mass)):
        for lane in range(lanes):
            logs[lane] += mass[state, lane]
    for state in range(len(mass)):
        matters = False
        for lane in range(lanes):
            belief.mass[kept * lanes + lane] = mass[state, lane] / logs[lane] if logs[lane] > 0 else 0.0
            matters |= mass[state, lane] > logs[lane] * floor
        for row in range(len(states)):
            belief.states[row, kept] = states[row, state]
        kept += matters
    for lane in range(lanes):
        logs[lane] = np.log(logs[lane])
    belief.size, belief.largest, belief.time, belief.under_way = kept, max(belief.largest, kept), time, False
    belief.half, belief.layers, belief.longest, belief.widest = 0, 4, np.inf, np.inf


@helper
def branch(belief: Belief, trunk: Belief) -> None:
    """Make `belief` a copy of `trunk`, which is at a stop."""
    for row in range(len(trunk.states)):
        copy(belief.states[row], trunk.states[row][: trunk.size])
    copy(belief.mass, trunk.mass[: trunk.size * trunk.lost.size])
    copy(belief.log_likelihood, trunk.log_likelihood)
    belief.size, belief.time, belief.under_way, belief.half = trunk.size, trunk.time, False, 0
    belief.layers, belief.longest, belief.widest = trunk.layers, trunk.longest, trunk.widest


@entry
def start_once(belief: Belief, states: np.ndarray, mass: np.ndarray, time: float) -> None:
    start(belief, states, mass, time)


@entry
def step_once(space: Workspace, belief: Belief, stop: int) -> int:
    return step(space, belief, stop)
