"""Propagate the particles over one interval, and weight them by the observation at its end.

Between observations, each particle fires only the reactions that change no observed count, and its weight
decays at the total propensity of the others (Algorithm 2 of Rathinam and Yu). At an observed jump it fires a
reaction that fits (Algorithm 3), and at a row of readings its weight is multiplied by their density. The
kernels of `crnpf.kernels` do this for one *tile*, of up to 2,048 particles, at a time.

An interval ends at the next *stop*, a time at which the filter must halt. But weights can degenerate during a
long silence (a time without observed jumps), so if resampling goes by the effective sample size (ESS) it ends
earlier, for a check of the weights. `advance.step` calls the three stages in turn.
"""

import numpy as np

from crnpf.kernels import calls
from crnpf.kernels import evolve as lockstep
from crnpf.kernels.evolve import TILE
from crnpf.kernels.stops import set_data
from crnpf.kernels.windows import set_window
from crnpf.observations.schedule import START
from crnpf.vector.jit import helper
from crnpf.vector.lanes import WIDTH
from crnpf.vector.team import RUNNING, STATUS

from .resampling import copy_offspring
from .state import ESS, Run, current, in_tile, owns
from .weights import weigh_tile

# The interval between two checks of the weights, in expected firings of one particle.
CHECK_INTERVAL_AFTER_DATA = 4.0
FIRST_CHECK_INTERVAL = 0.25  # at the start, where the particles may differ widely; it is also the shortest
_MAX_CHECK_INTERVAL = 1e30  # only keeps it finite
_MIN_SHARE_OF_REMAINING = 1e-4  # bounds the number of checks, however improbable the silence
_WORTH_A_CHECK = 1.5  # a check is skipped if the stop is less than this many intervals away
# Pairs (share, factor): if the last interval kept more than that share of the ESS, the next is longer by that
# factor.
_GROWTH_BY_ESS_KEPT = ((0.95, 4.0), (0.8, 2.0), (0.5, 1.0))
_SHRINKING = 0.25  # if it kept less than any of those


@helper
def plan_interval(run: Run) -> None:
    """Decide where the next interval ends, and give the kernels its data and its window of time."""
    memory, arrival = run.lockstep, run.stops.time[run.stop]
    set_data(memory.constants, run.stops, run.stop)
    set_window(memory.kernels.prepare, memory.constants, run.time, arrival)
    run.span = _next_span(run, arrival - run.time)
    run.arrives = run.span >= arrival - run.time
    run.interval_end = arrival if run.arrives else run.time + run.span
    if not run.arrives:
        set_window(memory.kernels.prepare, memory.constants, run.time, run.interval_end)
    run.ess_before = run.particles.size if run.will_resample else run.weights.ess


@helper
def _next_span(run: Run, remaining: float) -> float:
    """Return the time until the weights are looked at again, from the propensities of a few particles.

    It depends on the past alone, so it does not bias the likelihood.
    """
    if run.settings.rule != ESS or remaining == 0 or not run.settings.weights_decay:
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
    span = max(run.check_interval * WIDTH / total, _MIN_SHARE_OF_REMAINING * remaining, run.settings.step)
    return span if _WORTH_A_CHECK * span < remaining and run.time + span > run.time else remaining


@helper
def next_check_interval(interval: float, ess_kept: float) -> float:
    """Lengthen the interval between checks while the weights stay even, and shorten it when they do not."""
    for at_least, growth in _GROWTH_BY_ESS_KEPT:
        if ess_kept > at_least:
            return min(interval * growth, _MAX_CHECK_INTERVAL)
    return max(interval * _SHRINKING, FIRST_CHECK_INTERVAL)


@helper
def evolve(run: Run) -> None:
    """Simulate each tile over the interval.

    After a resampling, each tile is filled with offspring just before it is simulated, so that it is still in
    the cache.
    """
    particles, beyond = run.particles, run.stops.time[run.stop] - run.interval_end
    for tile in range(len(particles.tiles)):
        if owns(run, tile) and run.signals[STATUS] == RUNNING:
            if run.will_resample:
                copy_offspring(run, tile)
            state, log_weight = current(run)[:, tile * TILE :], in_tile(particles.log_weight, tile)
            lockstep.evolve(run.lockstep, state, log_weight, run.span, beyond, particles.streams[tile:])


@helper
def update_at_stop(run: Run) -> None:
    """Apply the stop's jump, readings or reset, if the interval ends at one. Then sum each tile's weights."""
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
