"""Take the propagated mass through a stop, and make it the new belief."""

import numpy as np

from ..base import limits
from ..kernels import calls
from ..kernels.structure import FIRST_OBSERVED, UNTIL_SLOT
from ..observations.schedule import NOTHING, READ, RESET, START
from ..vector.jit import copy, fill, helper, log_add, view
from . import kernels, masses
from .statespace import any_positive, blame, clear_table, find_or_add
from .workspace import BELIEF_FULL, KEPT_WHOLE, NO_ROOM, TOO_MANY_STATES, UNDER_WAY, Belief, Workspace

MOST_STATES = limits.EXACT_STATES
# The log of the share from which a state with an impossible rate or reading is the model's fault.
# A model may well be undefined far out in its tails.
BLAMED = np.log(1e-12)


@helper
def jump(space: Workspace, belief: Belief, stop: int) -> int:
    """If the piece is over: the stop's jump, readings or reset, and the events that are then due."""
    over = space.span == belief.left
    action = space.stops.action[stop] if over and belief.acts and not belief.idle else NOTHING
    status = _check_rates(space)
    if status != UNDER_WAY:
        return status
    if (action >= 0 or action == READ) and space.span > 0 and not space.whole:
        _drop_before_data(space, belief)
    status = _set_factors(space, belief, action)
    if status != UNDER_WAY:
        return status
    settles = over and space.kernels.settle != 0 and belief.half != -1
    if settles and action >= 0:
        copy(belief.constants[FIRST_OBSERVED:], space.stops.observed[space.stops.row[stop] + 1])
        calls.prepare(space.kernels, belief.constants, 1)
    return _land(space, belief, action, settles)


@helper
def _check_rates(space: Workspace) -> int:
    lanes, unsound = space.lanes, space.unsound[: space.expanded * space.lanes]
    for i in range(unsound.size if any_positive(unsound) else 0):
        if unsound[i] and space.result[i] > space.total[i % lanes] + BLAMED:
            return blame(space, space.states, i // lanes, i % lanes)
    return UNDER_WAY


@helper
def _drop_before_data(space: Workspace, belief: Belief) -> None:
    """The set grows in leaps, so two depths may share it. This gives each depth states of its own."""
    lanes, total, depth = space.lanes, space.total, belief.depth
    for state in range(space.expanded):
        result, dropped = space.result[state * lanes :], space.scratch[state * lanes :]
        for lane in range(lanes):
            small = result[lane] < total[lane] - depth
            dropped[lane] = result[lane] if small else -np.inf
            result[lane] = -np.inf if small else result[lane]
    masses.add_up(space.masses, space.scratch, space.expanded, space.sums, space.unwanted)
    for lane in range(lanes):
        space.lost[lane] = log_add(space.lost[lane], space.sums[lane])


@view
def _reactions_of(space: Workspace, jump: int, way: int) -> np.ndarray:
    first = space.first_member[space.first_way[jump] + way :]
    return space.members[first[0] : first[1]]


@helper
def _set_factors(space: Workspace, belief: Belief, action: int) -> int:
    lanes, length, factors = space.lanes, space.expanded * space.lanes, space.factors[0]
    space.ways = space.first_way[action + 1] - space.first_way[action] if action >= 0 else 1
    if action >= 0:
        for way in range(space.ways):
            factors, unsound = space.factors[way], space.unsound
            fill(factors[:length], 0.0)
            for reaction in _reactions_of(space, action, way):
                rates = space.rates[reaction]
                for i in range(length):
                    factors[i] += 0.0 if unsound[i] else rates[i]
            masses.logarithms(space.masses, factors, factors, length)
    elif action == READ:
        kernels.densities(
            space.kernels, space.states, belief.per_lane, space.expanded, belief.constants, factors
        )
        undefined = False
        for i in range(length):
            undefined |= np.isnan(factors[i])
        for i in range(length if undefined else 0):
            if np.isnan(factors[i]):
                if space.result[i] > space.total[i % lanes] + BLAMED:
                    return blame(space, space.states, i // lanes, i % lanes)
                factors[i] = -np.inf
    else:
        fill(factors[:length], 0.0)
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
            flow, flows = space.after_mass[size * lanes :], False
            result, factors = space.result[state * lanes :], space.factors[way][state * lanes :]
            for lane in range(lanes):
                flow[lane] = result[lane] + factors[lane]
                flows |= flow[lane] > -np.inf
            space.landings[way, state] = -1
            if not flows:
                continue
            for row in range(len(states)):
                after[row, size] = states[row, state]
                if action >= 0:
                    after[row, size] += space.changes[_reactions_of(space, action, way)[0], row]
            for species in range(space.resets.size if action == RESET else 0):
                if belief.constants[space.first_reset + species]:
                    after[space.resets[species], size] = 0.0
            if settles and kernels.settle(
                space.kernels, after[:, size:], belief.constants[UNTIL_SLOT], belief.constants
            ):
                return blame(space, after, size, 0)
            space.landings[way, state] = landing = find_or_add(table, after, size) if merges else size
            if landing == size:
                size += 1
            elif lanes == 1:
                space.after_mass[landing] = log_add(space.after_mass[landing], flow[0])
            else:
                masses.add_to(space.masses, flow, space.after_mass[landing * lanes :], lanes)
    space.landed = size
    return UNDER_WAY


@helper
def prune(space: Workspace, belief: Belief, stop: int) -> int:
    """Normalize, drop the states that are too light in every lane, and keep the rest."""
    if space.landed > belief.room:
        return BELIEF_FULL
    lanes, sums = space.lanes, space.kept_mass
    least = -np.inf if space.whole and space.landed <= KEPT_WHOLE else -_depth_ahead(space, belief, stop)
    masses.add_up(space.masses, space.after_mass, space.landed, sums, space.entropy_after)
    kept, dropped, belief.heaviest = 0, 0, 0
    for state in range(space.landed):
        mass, share, matters = space.after_mass[state * lanes :], belief.mass[kept * lanes :], False
        for lane in range(lanes):
            part = mass[lane] - sums[lane]  # NaN in a lane without mass
            share[lane] = part if part > -np.inf else -np.inf
            matters |= part > least
        space.kept_as[state] = kept if matters else -1
        if matters:
            for row in range(len(space.after)):
                belief.states[row, kept] = space.after[row, state]
            if share[0] > belief.mass[belief.heaviest * lanes]:
                belief.heaviest = kept
            kept += 1
        else:
            copy(space.scratch[dropped * lanes :], mass[:lanes])
            dropped += 1
    _keep_accounts(space, belief, dropped)
    belief.size, belief.largest = kept, max(belief.largest, kept)
    return TOO_MANY_STATES if kept > MOST_STATES else UNDER_WAY


@helper
def _depth_ahead(space: Workspace, belief: Belief, stop: int) -> float:
    """What is dropped after a stop's action is missed on the way to the next stop."""
    actions = space.stops.action
    arrives = space.span == belief.left and belief.acts
    goes_on = stop + 1 < actions.size and actions[stop + 1] != START
    return belief.depths[stop + 1] if arrives and goes_on else belief.depth


@helper
def _keep_accounts(space: Workspace, belief: Belief, dropped: int) -> None:
    """Add the step to the likelihood, and put its losses into the likelihood's units."""
    logs, lost, pruned = belief.log_likelihood, belief.lost, belief.pruned
    events, shift, lost_now, kept_mass = space.events, space.shift, space.lost, space.kept_mass
    fill(space.sums, -np.inf)
    if dropped:
        masses.add_up(space.masses, space.scratch, dropped, space.sums, space.unwanted)
    lanes, span, pruned_now, loses = space.lanes, space.span, space.sums, False
    for lane in range(lanes):
        logs[lane] -= events[lane] + shift[lane] * span
        loses |= (pruned[lane] > -np.inf) | (lost_now[lane] > -np.inf)
    for lane in range(lanes if loses else 0):
        lost[lane] = log_add(lost[lane], log_add(pruned[lane], logs[lane] + lost_now[lane]))
    for lane in range(lanes):
        pruned[lane] = logs[lane] + pruned_now[lane]
        logs[lane] += kept_mass[lane]
