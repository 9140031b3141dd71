"""Notice data that all the particles explain badly.

Their weights can then stay even, while a state that none of them visited would explain the data far better.
Each row or jump adds what the best state would have gained on them, less what chance alone accounts for.
"""

import math

import numpy as np

from ..kernels.structure import Structure
from ..observations.schedule import READ, START
from ..vector.jit import helper
from .state import Doubt, Run

FORGIVEN = 2.0  # for each reading or jump: about four times what chance adds on average
ALARM = 14.0  # a ratio of likelihoods of over a million


def new_doubt(structure: Structure) -> Doubt:
    """Without hidden species there is no other state, and so nothing to doubt."""
    forgiven = FORGIVEN if structure.hidden else math.inf
    return Doubt(
        forgiven_per_row=forgiven * max(len(structure.readings), 1),
        forgiven_per_jump=forgiven + math.log(1 + len(structure.jump_groups)),
    )


@helper
def update_doubt(run: Run) -> None:
    """On arrival at a stop."""
    doubt, action = run.doubt, run.stops.action[run.stop]
    if action == START:
        doubt.level = 0.0
    elif action == READ:
        doubt.level += _misfit(run) - doubt.forgiven_per_row
    elif action >= 0 and run.time > doubt.time:
        best = -1 - np.log(run.time - doubt.time)  # no constant rate gives this wait a higher density
        doubt.level += best - (run.weights.log_likelihood - doubt.log_likelihood) - doubt.forgiven_per_jump
    elif action < 0:
        return
    doubt.level = max(doubt.level, 0.0)
    doubt.time = run.time
    doubt.log_likelihood = run.weights.log_likelihood
    if doubt.level > ALARM and not doubt.alarm:
        doubt.alarm = run.stop


@helper
def _misfit(run: Run) -> int:
    """After retries, the particles that fit come from other attempts than the last."""
    least = run.particles.misfits[0]
    for misfit in run.particles.misfits:
        least = min(least, misfit)
    return 0 if run.retry.attempts else least
