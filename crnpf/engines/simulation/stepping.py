"""One path of a model with steps. Its observed species still jump one by one, as a filter needs them to."""

import numpy as np

from crnpf.kernels import calls
from crnpf.kernels.evolve import take_step
from crnpf.kernels.windows import set_window
from crnpf.vector.jit import entry, helper
from crnpf.vector.lanes import WIDTH
from crnpf.vector.team import RUNNING, STATUS

from .gillespie import STEP, Walk


@entry
def record_steps(walk: Walk, waits: np.ndarray, choices: np.ndarray) -> int:
    """Until the random numbers or the time run out. Returns the number of rows: one for each step and jump.

    The observable propensities hold through a step. If a jump comes within it, the step ends there instead.
    """
    done = 0
    while done < waits.size and _is_sound(walk) and (walk.jump_is_due or walk.time < walk.end):
        if walk.jump_is_due:
            walk.fired[done], walk.jump_is_due = _jump(walk, choices[done]), False
        else:
            _step(walk, walk.rows[done], waits[done])
            walk.fired[done] = STEP
        walk.times[done] = walk.time
        _keep(walk, walk.rows[done])
        done += 1
    return done


@helper
def _is_sound(walk: Walk) -> bool:
    return walk.log_weight[0] == 0 and walk.memory.signals[STATUS] == RUNNING


@helper
def _keep(walk: Walk, counts: np.ndarray) -> None:
    for row in range(counts.size):
        counts[row] = walk.state[row, 0]


@helper
def _step(walk: Walk, before: np.ndarray, wait: float) -> None:
    _keep(walk, before)
    hazard = _step_towards(walk, walk.end)
    if wait < hazard and walk.memory.signals[STATUS] == RUNNING:
        jump_time = walk.time + (walk.state[-1, 0] - walk.time) * wait / hazard
        for row in range(before.size):
            walk.state[row, 0] = before[row]
        walk.state[-1, 0], walk.jump_is_due = walk.time, True
        _step_towards(walk, jump_time)
    walk.time = walk.state[-1, 0]


@helper
def _step_towards(walk: Walk, cut: float) -> float:
    """Returns the expected number of observed jumps in the step, by which it lowers a weight."""
    memory = walk.memory
    memory.constants[walk.cut_slot] = cut
    set_window(memory.kernels.prepare, memory.constants, walk.time, cut)
    take_step(memory, walk.state, walk.log_weight, walk.stream)
    hazard = -walk.log_weight[0]
    walk.log_weight[0] *= 0  # NaN stays
    return hazard


@helper
def _jump(walk: Walk, choice: float) -> int:
    """One of the observable reactions, by their propensities now. STEP if the step has left none possible."""
    kernels, constants, rates = walk.memory.kernels, walk.memory.constants, walk.rates
    calls.rates(kernels, walk.state, 1, constants, rates)
    total, reached, chosen = 0.0, 0.0, STEP
    for reaction in walk.observable:
        total += rates[reaction, 0]
    for reaction in walk.observable:
        if rates[reaction, 0] > 0 and reached <= choice * total:
            chosen, reached = reaction, reached + rates[reaction, 0]
    if not total < np.inf:
        walk.log_weight[0] = np.nan
    elif chosen != STEP:
        for species in range(walk.changes.shape[1]):
            walk.state[species, 0] += walk.changes[chosen, species]
        if kernels.start:
            calls.update(kernels.start, walk.state, walk.log_weight, WIDTH, constants, walk.stream)
    return chosen
