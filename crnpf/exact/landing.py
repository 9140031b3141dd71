"""Take the propagated mass through a stop, and make it the new belief."""

import numpy as np

from ..base import limits
from ..kernels import calls
from ..kernels.structure import FIRST_OBSERVED, UNTIL_SLOT
from ..observations.schedule import NOTHING, READ, RESET
from ..vector.jit import copy, fill, helper
from . import kernels
from .statespace import any_positive, blame, clear_table, find_or_add
from .uniformization import sum_by_lane
from .workspace import BELIEF_FULL, NO_ROOM, TOO_MANY_STATES, UNDER_WAY, Belief, Workspace

SMALLEST = 1e-140  # the share below which even a closed set drops a state
MOST_STATES = limits.EXACT_STATES


@helper
def jump(space: Workspace, belief: Belief, stop: int) -> int:
    """If the piece is over: the stop's jump, readings or reset, and the events that are then due."""
    over = space.span == belief.left
    action = space.stops.action[stop] if over and belief.acts and not belief.idle else NOTHING
    status = _normalize(space, belief)
    if status == UNDER_WAY:
        status = _set_factors(space, belief, action)
    if status != UNDER_WAY:
        return status
    settles = over and space.kernels.settle != 0 and belief.half != -1
    if settles and action >= 0:
        copy(belief.constants[FIRST_OBSERVED:], space.stops.observed[space.stops.row[stop] + 1])
        calls.prepare(space.kernels, belief.constants, 1)
    return _land(space, belief, action, settles)


@helper
def _normalize(space: Workspace, belief: Belief) -> int:
    lanes, total = space.lanes, space.total
    for state in range(space.expanded):
        result, unsound, faulty = space.result[state * lanes :], space.unsound[state * lanes :], False
        for lane in range(lanes):
            result[lane] = result[lane] / total[lane] if total[lane] > 0 else 0.0
            faulty |= unsound[lane] * result[lane] > belief.floor
        for lane in range(lanes if faulty else 0):
            if unsound[lane] * result[lane] > belief.floor:
                return blame(space, space.states, state, lane)
    return UNDER_WAY


@helper
def _set_factors(space: Workspace, belief: Belief, action: int) -> int:
    lanes, length, factors, peak = space.lanes, space.expanded * space.lanes, space.factors[0], space.peak
    space.ways = space.first_member[action + 1] - space.first_member[action] if action >= 0 else 1
    fill(peak, 0.0)
    if action >= 0:
        for way in range(space.ways):
            factors, rates, unsound = (
                space.factors[way],
                space.rates[space.members[space.first_member[action] + way]],
                space.unsound,
            )
            for i in range(length):
                factors[i] = 0.0 if unsound[i] else rates[i]
    elif action == READ:
        kernels.densities(
            space.kernels, space.states, belief.per_lane, space.expanded, belief.constants, factors
        )
        fill(peak, -1e300)
        result = space.result
        for state in range(space.expanded):
            for lane in range(lanes):
                i = state * lanes + lane
                if np.isnan(factors[i]) and result[i] > belief.floor:
                    return blame(space, space.states, state, lane)
                factors[i] = factors[i] if result[i] > 0 and factors[i] > -np.inf else -np.inf
                peak[lane] = max(peak[lane], factors[i])
        for state in range(space.expanded):
            row = factors[state * lanes :]
            for lane in range(lanes):
                row[lane] = np.exp(row[lane] - peak[lane]) if row[lane] - peak[lane] > -600 else 0.0
    else:
        fill(factors[:length], 1.0)
    return UNDER_WAY


@helper
def _land(space: Workspace, belief: Belief, action: int, settles: bool) -> int:
    lanes, states, after, size = space.lanes, space.states, space.after, 0
    merges = space.ways > 1 or action == RESET or settles
    table = space.table[: clear_table(space, space.expanded * space.ways * merges)]
    for way in range(space.ways):
        for state in range(space.expanded):
            if size >= space.room - 1:
                return NO_ROOM
            flow = space.after_mass[size * lanes : (size + 1) * lanes]
            result, factors = space.result[state * lanes :], space.factors[way][state * lanes :]
            for lane in range(lanes):
                flow[lane] = result[lane] * factors[lane]
            space.landings[way, state] = -1
            if not any_positive(flow):
                continue
            for row in range(len(states)):
                after[row, size] = states[row, state]
                if action >= 0:
                    after[row, size] += space.changes[space.members[space.first_member[action] + way], row]
            for row in space.resets[: space.resets.size * (action == RESET)]:
                after[row, size] = 0.0
            if settles and kernels.settle(
                space.kernels, after[:, size:], belief.constants[UNTIL_SLOT], belief.constants
            ):
                return blame(space, after, size, 0)
            space.landings[way, state] = landing = find_or_add(table, after, size) if merges else size
            earlier = space.after_mass[landing * lanes :]
            for lane in range(lanes if landing < size else 0):
                earlier[lane] += flow[lane]
            size += landing == size
    space.landed = size
    return UNDER_WAY


@helper
def prune(space: Workspace, belief: Belief) -> int:
    """Normalize, drop the states that have less than the floor in every lane, and keep the rest."""
    lanes, sums, kept, lost = space.lanes, space.kept_mass, 0, belief.lost
    if space.landed > belief.states.shape[1]:
        return BELIEF_FULL
    # A small set that no hidden event leaves is cheap to keep whole.
    floor = SMALLEST if space.expanded == space.size <= 200 else belief.floor
    sum_by_lane(sums, space.after_mass[: space.landed * lanes])
    for state in range(space.landed):
        mass, share, matters = space.after_mass[state * lanes :], belief.mass[kept * lanes :], False
        for lane in range(lanes):
            share[lane] = mass[lane] / sums[lane] if sums[lane] > 0 else 0.0
            matters |= share[lane] > floor
        space.kept_as[state] = kept if matters else -1
        for row in range(len(space.after) if matters else 0):
            belief.states[row, kept] = space.after[row, state]
        for lane in range(0 if matters else lanes):
            lost[lane] += share[lane]
        kept += matters
    total, escaped, events, peak, logs = (
        space.total,
        space.escaped,
        space.events,
        space.peak,
        belief.log_likelihood,
    )
    shift, span = space.shift, space.span
    for lane in range(lanes):
        lost[lane] += escaped[lane] / total[lane] if total[lane] > 0 else 0.0
        logs[lane] += peak[lane] - events[lane] - shift[lane] * span
    for lane in range(lanes):
        logs[lane] += np.log(total[lane] * sums[lane])
    belief.size, belief.largest = kept, max(belief.largest, kept)
    return TOO_MANY_STATES if kept > MOST_STATES else UNDER_WAY
