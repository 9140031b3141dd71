"""A series' only row needs just its likelihood, and no law after it. Such rows share one marginal law."""

import numpy as np

from ..kernels.stops import set_data
from ..kernels.windows import set_window
from ..vector.jit import copy, helper, log_add
from . import kernels, masses
from .statespace import clear_table, find_or_add
from .workspace import Belief, Workspace

_DENSITY_COST = 10  # of one state's, in multiplications


@helper
def take_marginal(space: Workspace, belief: Belief, trunk: Belief) -> None:
    """Give `belief` the trunk's law of what the readings depend on. Other counts become 0."""
    lanes, states, size = space.lanes, belief.states, 0
    table = space.table[: clear_table(space, trunk.size)]
    for state in range(trunk.size):
        for row in range(len(states)):
            states[row, size] = trunk.states[row, state] if row >= space.boxes.shape[1] // 2 else 0.0
        for row in space.read_rows:
            states[row, size] = trunk.states[row, state]
        place, mass = find_or_add(table, states, size), trunk.mass[state * lanes : (state + 1) * lanes]
        if place == size:
            copy(belief.mass[size * lanes :], mass)
            size += 1
        elif lanes == 1:
            belief.mass[place] = log_add(belief.mass[place], mass[0])
        else:
            masses.add_to(space.masses, mass, belief.mass[place * lanes :], lanes)
        if state == trunk.heaviest:
            belief.heaviest = place
    belief.size, belief.largest, belief.abandoned = size, max(belief.largest, trunk.size), False
    belief.work += trunk.size * _DENSITY_COST


@helper
def weigh_snapshot(space: Workspace, belief: Belief, trunk: Belief, stop: int) -> bool:
    """By that marginal, which it leaves as it is. False if a reading is undefined somewhere."""
    lanes, logs, fitting = space.lanes, space.factors[0], 0
    set_data(belief.constants, space.stops, stop)
    set_window(space.kernels.prepare, belief.constants, space.stops.time[stop], space.stops.time[stop])
    kernels.densities(space.kernels, belief.states, belief.per_lane, belief.size, belief.constants, logs)
    for state in range(belief.size):
        density, fits = logs[state * lanes :], False
        for lane in range(lanes):
            fits |= density[lane] != -np.inf
        for lane in range(lanes if fits else 0):
            if np.isnan(density[lane]):
                return False
            logs[fitting * lanes + lane] = density[lane] + belief.mass[state * lanes + lane]
        fitting += fits
    masses.add_up(space.masses, logs, fitting, space.sums, space.entropy_after)
    copy(space.entropy_before, space.entropy_after)
    for lane in range(lanes):
        belief.log_likelihood[lane] = trunk.log_likelihood[lane] + space.sums[lane]
        belief.lost[lane] = log_add(trunk.lost[lane], trunk.pruned[lane])
    belief.work += belief.size * _DENSITY_COST
    return True
