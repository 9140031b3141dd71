"""Notice data that all the particles explain badly, by a one-sided CUSUM statistic.

The weights can then stay even, so that the effective sample size shows nothing, while a state that no
particle visited would explain the data far better. Each observation adds the log ratio of the largest density
that any state could give it to that of the particles, less an allowance for noise:

    S = max(0, S + log ratio - allowance)

If S passes a threshold, the result gets a warning. `recording.py` updates S at each stop (a time at which the
filter halts), and `snapshots/paths.py` applies the same test to each row of data.
"""

import math

import numpy as np

from crnpf.kernels.structure import Structure
from crnpf.observations.schedule import READ, START
from crnpf.vector.jit import helper

from .state import Cusum, Run

ALLOWANCE = 2.0  # for each reading or jump: about four times what noise adds on average
THRESHOLD = 14.0  # a likelihood ratio of over a million


def new_cusum(structure: Structure) -> Cusum:
    """Return the statistic at 0. Without hidden species there is no better state, so it stays there."""
    allowance = ALLOWANCE if structure.hidden else math.inf
    return Cusum(
        allowance_per_row=allowance * max(len(structure.readings), 1),
        allowance_per_jump=allowance + math.log(1 + len(structure.jump_groups)),
    )


@helper
def update_cusum(run: Run) -> None:
    """Add the observation of the stop that the filter has just reached."""
    cusum, action = run.cusum, run.stops.action[run.stop]
    if action == START:
        cusum.level = 0.0
    elif action == READ:
        cusum.level += _misfit(run) - cusum.allowance_per_row
    elif action >= 0 and run.time > cusum.time:
        best = -1 - np.log(run.time - cusum.time)  # no constant rate gives this wait a higher density
        cusum.level += best - (run.weights.log_likelihood - cusum.log_likelihood) - cusum.allowance_per_jump
    elif action < 0:
        return
    cusum.level = max(cusum.level, 0.0)
    cusum.time = run.time
    cusum.log_likelihood = run.weights.log_likelihood
    if cusum.level > THRESHOLD and not cusum.alarm:
        cusum.alarm = run.stop


@helper
def _misfit(run: Run) -> int:
    """Return log(largest possible density / the best particle's density) at the last readings, rounded.

    If the alive filter has repeated the stretch, the particles that fit come from earlier attempts, and it is
    0.
    """
    smallest = run.particles.misfits[0]
    for misfit in run.particles.misfits:
        smallest = min(smallest, misfit)
    return 0 if run.alive_filter.attempts else smallest
