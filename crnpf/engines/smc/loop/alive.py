"""When too few particles fit a row of readings, repeat the stretch before it until enough do.

This is the alive particle filter (Jasra, Lee, Yau and Zhang, arXiv:1304.0151), applied to whole attempts in
place of single particles. It matters for readings that can give a state no probability at all, such as exact
counts.

An *attempt* simulates all the particles from one row of readings to the next, and a particle *fits* if it
arrives with a positive weight. The attempts are independent, and each is unbiased. They end when the
particles that fit add up to `wanted`. Given that, all attempts but the last are exchangeable, so their mean
is still unbiased. The last is left out, unless it is the first, or the cap on attempts is what ended them.

`advance.step` calls `repeat_if_too_few_fit` before it records. A *stop* is a time at which the filter halts.
"""

import numpy as np

from crnpf.kernels.stops import set_data
from crnpf.kernels.windows import set_window
from crnpf.vector.jit import copy, fill, helper

from .ancestry import trace_back
from .binning import bin_if_useful
from .state import Run, current, owns, wait_for_threads
from .weights import combine_tiles, weigh_tile


@helper
def save_for_attempts(run: Run) -> None:
    """Keep the particles as they leave a row of readings, so that an attempt can start from there."""
    saved = run.alive_filter
    if saved.wanted:
        saved.attempts = saved.kept = 0
        saved.stop = run.stop
        saved.check_interval = run.check_interval
        saved.will_resample = run.will_resample
        saved.log_offset = run.weights.log_offset
        saved.report = run.ancestry.latest
        if run.rank == 0:
            _copy_rows(saved.states, current(run), run.particles.size)
            copy(saved.log_weight, run.particles.log_weight)


@helper
def repeat_if_too_few_fit(run: Run) -> bool:
    """Return True if the particles have been sent back for another attempt.

    After the last attempt, the particles that fitted in the earlier ones take the place of the present ones.
    """
    saved, stops, alive = run.alive_filter, run.stops, run.weights.alive
    goal = stops.next_read[run.stop]
    has_a_saved_start = saved.wanted > 0 and run.recorded >= saved.stop
    if not (has_a_saved_start and goal >= 0 and stops.time[goal] > stops.time[saved.stop]):
        return False
    if alive and not (run.arrives and run.stop == goal):  # the attempt is not over
        return False
    again = False
    if saved.kept + alive < saved.wanted:
        if alive and run.rank == 0:
            _keep_survivors(run)
        saved.kept += alive
        saved.attempts += 1
        again = saved.attempts < saved.max_attempts
    if saved.attempts == 0:
        return False
    if again:
        _go_back(run)
    else:
        _adopt_survivors(run, goal)
    wait_for_threads(run)
    for tile in range(len(run.particles.tiles)):
        if owns(run, tile):
            weigh_tile(run, tile)
    if combine_tiles(run) and again:
        bin_if_useful(run, False)
    return again


@helper
def _copy_rows(target: np.ndarray, source: np.ndarray, size: int) -> None:
    for row in range(len(source)):
        copy(target[row], source[row][:size])


@helper
def _keep_survivors(run: Run) -> None:
    """Add this attempt's particles of positive weight, with their ancestors, to those that are kept."""
    saved = run.alive_filter
    state = current(run)
    log_weight = run.particles.log_weight
    column = run.alive_filter.kept
    saved.last_report = run.ancestry.latest
    for i in range(run.particles.size):
        if log_weight[i] > -np.inf:
            for row in range(len(state)):
                saved.kept_states[row, column] = state[row, i]
            saved.kept_log_weight[column] = log_weight[i] + run.weights.log_offset
            if saved.last_report > saved.report:
                trace_back(run, i, saved.report + 1, run.ancestry.kept, column)
                saved.kept_states[-1, column] = column
            column += 1


@helper
def _go_back(run: Run) -> None:
    """Restore the filter as `save_for_attempts` left it."""
    saved = run.alive_filter
    run.stop = saved.stop + 1
    run.time = run.stops.time[saved.stop]
    run.check_interval = saved.check_interval
    run.will_resample = saved.will_resample
    run.weights.log_offset = saved.log_offset
    run.ancestry.latest = saved.report
    if run.rank == 0:
        _copy_rows(current(run), saved.states, run.particles.size)
        copy(run.particles.log_weight, saved.log_weight)


@helper
def _adopt_survivors(run: Run, goal: int) -> None:
    """Make the kept particles the filter's own, at the stop `goal`.

    Their weights are divided by the number of attempts.
    """
    saved, memory = run.alive_filter, run.lockstep
    run.stop = goal
    run.interval_end = run.stops.time[goal]
    run.arrives = True
    run.weights.log_offset = -np.log(saved.attempts)
    run.ancestry.latest = saved.last_report
    set_data(memory.constants, run.stops, goal)
    set_window(memory.kernels.prepare, memory.constants, run.interval_end, run.interval_end)
    if run.rank == 0:
        fill(run.particles.log_weight, -np.inf)
        copy(run.particles.log_weight, saved.kept_log_weight[: saved.kept])
        _copy_rows(current(run), saved.kept_states, saved.kept)
        for report in range(saved.report + 1, saved.last_report + 1 if saved.kept else 0):
            _copy_rows(run.ancestry.history[report], run.ancestry.kept[report], saved.kept)
