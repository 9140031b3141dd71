"""Geometric bursts in uniformization's matrix P, at a cost that does not grow with their size.

A burst of mean m makes its reaction's change v once more with the probability q = m / (1 + m), or else ends.
So its states x, x + v, x + 2 v, ... form a *chain*, and all the bursts along a chain share one recurrence:

    flow += (propensity / L) * mass of the state
    the state receives (1 - q) * flow
    flow *= q

The projection's boundary absorbs all the flow that reaches it. Bursts whose means differ, as with feedback on
the burst size, each need a chain of their own. This module lists the chains, for one lane, and the kernel
`masses.poisson_sum` runs the recurrence. `band.py` has the bursts of implicit steps and stationary solves.
"""

import numpy as np

from crnpf.vector.jit import fill, helper
from crnpf.vector.lanes import WIDTH

from ..kernels.masses import GOES_ON, STARTS, STOPS
from .workspace import Workspace

_HEAD, _WITHIN, _LISTED = range(3)  # a state: at the start of a chain, further on, or with its bursts listed


@helper
def list_chains(workspace: Workspace) -> bool:
    """Fill the workspace's `chains`, in plain numbers. Return False if they lack space."""
    projection = workspace.projection
    burst_rows = workspace.network.burst_rows
    marks = workspace.chains.inflow
    workspace.chains.length = 0
    for link in range(burst_rows.size):
        if burst_rows[link] < 0:
            continue
        targets = projection.targets[link]
        fill(marks[: projection.size], _HEAD)
        for state in range(projection.interior):
            if targets[state] >= 0:
                marks[targets[state]] = _WITHIN
        for head in range(projection.interior):
            state = head if marks[head] == _HEAD else -1
            while 0 <= state < projection.interior:
                if marks[state] != _LISTED and not _list_chain(workspace, link, state):
                    return False
                state = targets[state]
    return True


@helper
def _list_chain(workspace: Workspace, link: int, origin: int) -> bool:
    """List the chain from `origin` on, with the bursts of all its states that have the same mean."""
    projection, network, chains = workspace.projection, workspace.network, workspace.chains
    rates = projection.rates[network.hidden_reactions[link]]
    means = projection.rates[network.burst_rows[link]]
    mean, state, shares = means[origin], origin, chains.shares
    if not 0 < rates[origin] < np.inf:
        return True
    while state >= 0:
        entry, is_inside = chains.length, state < projection.interior
        if entry + WIDTH >= chains.states.size:
            return False
        joins = is_inside and means[state] == mean
        can_fire = joins and not projection.invalid[state]
        chains.length += 1
        chains.states[entry] = state
        shares[STARTS, entry] = rates[state] / workspace.matrix.rate[0] if can_fire else 0.0
        shares[STOPS, entry] = 1 / (1 + mean) if is_inside else 1.0
        if joins:
            chains.inflow[state] = _LISTED
        state = projection.targets[link, state] if is_inside else -1
        shares[GOES_ON, entry] = mean / (1 + mean) if state >= 0 else 0.0
    return True
