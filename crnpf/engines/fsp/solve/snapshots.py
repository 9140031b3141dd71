"""A shortcut for snapshots (cross-sectional data): series of one row, whose likelihood alone is needed.

Such a row needs no update of the distribution. Its likelihood is the sum over x of p(x) * density(row | x),
where the *prior* p is the master equation's solution before any observation. The density depends only on the
species that the readings use, so p is marginalized onto those, once for all the rows at one time.
`forward.py` uses this for series that share a prior.
"""

import numpy as np

from crnpf.kernels.stops import set_data
from crnpf.kernels.windows import set_window
from crnpf.vector.jit import copy, helper, log_add

from ..kernels import masses
from ..kernels import network as kernels
from ..step.filter_state import FilterState
from ..step.projection import clear_table, find_or_add
from ..step.workspace import Workspace

_DENSITY_COST = 10  # of one state's density, in operations


@helper
def take_marginal(workspace: Workspace, filtering: FilterState, prior: FilterState) -> None:
    """Marginalize the `prior` onto the species that the readings use, into `filtering`. Others become 0."""
    marginal, joint, lanes = filtering.distribution, prior.distribution, workspace.lanes
    network, states, size = workspace.network, marginal.states, 0
    table = workspace.projection.table[: clear_table(workspace.projection, joint.size)]
    for state in range(joint.size):
        for row in range(len(states)):
            states[row, size] = joint.states[row, state] if row >= network.hidden_species else 0.0
        for row in network.read_rows:
            states[row, size] = joint.states[row, state]
        place = find_or_add(table, states, size)
        log_mass = joint.log_mass[state * lanes : (state + 1) * lanes]
        if place == size:
            copy(marginal.log_mass[size * lanes :], log_mass)
            size += 1
        elif lanes == 1:
            marginal.log_mass[place] = log_add(marginal.log_mass[place], log_mass[0])
        else:
            masses.add_to(workspace.masses, log_mass, marginal.log_mass[place * lanes :], lanes)
        if state == joint.heaviest:
            marginal.heaviest = place
    marginal.size = size
    marginal.largest = max(marginal.largest, joint.size)
    marginal.is_abandoned = False
    filtering.operations += joint.size * _DENSITY_COST


@helper
def weigh_snapshot(workspace: Workspace, filtering: FilterState, prior: FilterState, stop: int) -> bool:
    """Set the filter's log-likelihood and truncated mass for the row at `stop`, from `take_marginal`.

    Returns False if a reading is undefined in some state. The caller then falls back on the ordinary step.
    """
    marginal, lanes, constants = filtering.distribution, workspace.lanes, filtering.constants
    terms, log_mass, time = workspace.update.log_factors[0], marginal.log_mass, workspace.stops.time[stop]
    set_data(constants, workspace.stops, stop)
    set_window(workspace.kernels.prepare, constants, time, time)
    kernels.densities(workspace.kernels, marginal.states, filtering.per_lane, marginal.size, constants, terms)
    fitting = 0  # states with any density; their terms are packed to the front
    for state in range(marginal.size):
        density, fits = terms[state * lanes :], False
        for lane in range(lanes):
            fits |= density[lane] != -np.inf
        for lane in range(lanes if fits else 0):
            if np.isnan(density[lane]):
                return False
            terms[fitting * lanes + lane] = density[lane] + log_mass[state * lanes + lane]
        fitting += fits
    masses.add_up(workspace.masses, terms, fitting, workspace.sums, workspace.update.entropy)
    copy(workspace.prediction.entropy, workspace.update.entropy)
    for lane in range(lanes):
        marginal.log_likelihood[lane] = prior.distribution.log_likelihood[lane] + workspace.sums[lane]
        filtering.truncation.lost[lane] = log_add(prior.truncation.lost[lane], prior.truncation.pruned[lane])
    filtering.operations += marginal.size * _DENSITY_COST
    return True
