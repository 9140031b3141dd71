"""Record one path by tau-leaping, while its observed species still jump one by one.

A filter needs every jump of an observed species, so the reactions that change one are left out of the steps.
Their propensities are held through a step, like all others. An exponential waiting time is drawn at their
total. If it falls within the step, the step is discarded and the path leaps only up to that time. One of
those reactions then fires, chosen in proportion to its propensity. `paths.py` calls this.
"""

import numpy as np

from crnpf.kernels import calls
from crnpf.kernels.evolve import take_step
from crnpf.kernels.windows import set_window
from crnpf.vector.jit import entry, helper
from crnpf.vector.lanes import WIDTH
from crnpf.vector.team import RUNNING, STATUS

from .gillespie import STEP, SinglePath


@entry
def record_steps(path: SinglePath, waits: np.ndarray, choices: np.ndarray) -> int:
    """Record a row for each step and jump, until the random numbers or the time run out. Return how many.

    `waits` are standard exponential numbers, and `choices` are uniform ones.
    """
    done = 0
    while done < waits.size and _is_valid(path) and (path.jump_is_due or path.time < path.end):
        if path.jump_is_due:
            path.fired[done] = _jump(path, choices[done])
            path.jump_is_due = False
        else:
            _step(path, path.rows[done], waits[done])
            path.fired[done] = STEP
        path.times[done] = path.time
        _copy_state(path, path.rows[done])
        done += 1
    return done


@helper
def _is_valid(path: SinglePath) -> bool:
    return path.log_weight[0] == 0 and path.memory.signals[STATUS] == RUNNING


@helper
def _copy_state(path: SinglePath, counts: np.ndarray) -> None:
    for row in range(counts.size):
        counts[row] = path.state[row, 0]


@helper
def _step(path: SinglePath, before: np.ndarray, wait: float) -> None:
    """Take the next step, or a shorter one if a jump comes within it. `before` is space for the state."""
    _copy_state(path, before)
    cumulative_hazard = _step_towards(path, path.end)
    if wait < cumulative_hazard and path.memory.signals[STATUS] == RUNNING:
        jump_time = path.time + (path.state[-1, 0] - path.time) * wait / cumulative_hazard
        for row in range(before.size):
            path.state[row, 0] = before[row]
        path.state[-1, 0] = path.time  # the clock is the last row
        path.jump_is_due = True
        _step_towards(path, jump_time)
    path.time = path.state[-1, 0]


@helper
def _step_towards(path: SinglePath, boundary: float) -> float:
    """Take the first of the equal steps up to `boundary`, and return its expected number of observed jumps.

    That number is what the kernel takes off a particle's log weight.
    """
    memory = path.memory
    memory.constants[path.cut_slot] = boundary
    set_window(memory.kernels.prepare, memory.constants, path.time, boundary)
    take_step(memory, path.state, path.log_weight, path.stream)
    cumulative_hazard = -path.log_weight[0]
    path.log_weight[0] *= 0  # resets it, but keeps a NaN, which marks an invalid state
    return cumulative_hazard


@helper
def _jump(path: SinglePath, choice: float) -> int:
    """Fire an observable reaction, by the present propensities. Return it, or STEP if none is possible."""
    kernels, constants, rates = path.memory.kernels, path.memory.constants, path.rates
    calls.rates(kernels, path.state, 1, constants, rates)
    total = reached = 0.0
    chosen = STEP
    for reaction in path.observable:
        total += rates[reaction, 0]
    for reaction in path.observable:
        if rates[reaction, 0] > 0 and reached <= choice * total:
            chosen = reaction
            reached += rates[reaction, 0]
    if not total < np.inf:
        path.log_weight[0] = np.nan
    elif chosen != STEP:
        for species in range(path.changes.shape[1]):
            path.state[species, 0] += path.changes[chosen, species]
        if kernels.start:  # that kernel fires any events that the jump sets off
            calls.update(kernels.start, path.state, path.log_weight, WIDTH, constants, path.stream)
    return chosen
