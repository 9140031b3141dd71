"""One leg of the particles' way: how long it is, their evolution along it, and the update at its end."""

import numpy as np

from ..kernels import calls
from ..kernels import evolve as lockstep
from ..kernels.evolve import TILE
from ..kernels.stops import set_data
from ..kernels.windows import set_window
from ..observations.schedule import START
from ..vector.jit import helper
from ..vector.lanes import WIDTH
from ..vector.team import RUNNING, STATUS
from .resampling import copy_offspring
from .state import ESS, Run, current, in_tile, owns
from .weighing import weigh_tile

FIRST_REACH = 4.0


@helper
def plan_leg(run: Run) -> None:
    memory, arrival = run.lockstep, run.stops.time[run.stop]
    set_data(memory.constants, run.stops, run.stop)
    set_window(memory.kernels.prepare, memory.constants, run.time, arrival)
    run.span = _next_span(run, arrival - run.time)
    run.arrives = run.span >= arrival - run.time
    run.until = arrival if run.arrives else run.time + run.span
    if not run.arrives:
        set_window(memory.kernels.prepare, memory.constants, run.time, run.until)
    run.ess_before = run.particles.size if run.due else run.weights.ess


@helper
def _next_span(run: Run, remaining: float) -> float:
    """How far to go before the weights are looked at again: under the ESS rule, `reach` events.

    It depends on the past alone, so it does not bias the likelihood.
    """
    if run.settings.rule != ESS or remaining == 0 or not run.settings.decays:
        return remaining
    rows, state = run.settings.dynamic, current(run)
    sample, rates = run.sample[:rows], run.sample[rows:]
    for lane in range(WIDTH):
        for row in range(rows):
            sample[row, lane] = state[row, (2 * lane + 1) * run.particles.size // (2 * WIDTH)]
    calls.rates(run.lockstep.kernels, sample, WIDTH, run.lockstep.constants, rates)
    total = 0.0
    for reaction in range(len(rates)):
        for lane in range(WIDTH):
            total += rates[reaction, lane] if rates[reaction, lane] < np.inf else 0.0
    # The floor bounds the number of checks, however improbable the silence.
    span = max(run.reach * WIDTH / total, 1e-4 * remaining, run.settings.step)
    return span if 1.5 * span < remaining and run.time + span > run.time else remaining


@helper
def next_reach(reach: float, ess_kept: float) -> float:
    factor = 4.0 if ess_kept > 0.95 else 2.0 if ess_kept > 0.8 else 1.0 if ess_kept > 0.5 else 0.25
    return min(max(reach * factor, 0.25), 1e30)


@helper
def evolve(run: Run) -> None:
    """Offspring are copied only here, so that each tile is still in the cache when it moves."""
    particles, beyond = run.particles, run.stops.time[run.stop] - run.until
    for tile in range(len(particles.tiles)):
        if owns(run, tile) and run.signals[STATUS] == RUNNING:
            if run.due:
                copy_offspring(run, tile)
            state, log_weight = current(run)[:, tile * TILE :], in_tile(particles.log_weight, tile)
            lockstep.evolve(run.lockstep, state, log_weight, run.span, beyond, particles.streams[tile:])


@helper
def update_at_stop(run: Run) -> None:
    """The stop's jump, readings or reset, if the leg ends at one. Each tile is then weighed."""
    particles = run.particles
    kernel = run.settings.updates[run.stops.action[run.stop] - START] if run.arrives else 0
    for tile in range(len(particles.tiles)):
        if owns(run, tile) and run.signals[STATUS] == RUNNING:
            if kernel:
                state, log_weight = current(run)[:, tile * TILE :], in_tile(particles.log_weight, tile)
                particles.misfits[tile] = calls.update(
                    kernel,
                    state,
                    log_weight,
                    log_weight.size,
                    run.lockstep.constants,
                    particles.streams[tile:],
                )
            weigh_tile(run, tile)
