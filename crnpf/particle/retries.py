"""When too few particles fit a row of readings, run the stretch before it again until enough do.

The attempts are independent, and each is unbiased. They stop when the particles that fit add up to
`wanted`. Given that, all attempts but the last are exchangeable, so their mean is still unbiased; the
last is left out, unless it is the first or the cap is what ended them. This is the argument of the
alive particle filter, applied to whole attempts.
"""

import numpy as np

from ..kernels.stops import set_data
from ..kernels.windows import set_window
from ..vector.jit import copy, fill, helper
from .ancestry import trace_back
from .binning import bin_if_useful
from .state import Run, all_meet, current, owns
from .weighing import normalize, weigh_tile


@helper
def save_for_retries(run: Run) -> None:
    retry = run.retry
    if retry.wanted:
        retry.stop, retry.reach, retry.due, retry.attempts, retry.kept = run.stop, run.reach, run.due, 0, 0
        retry.log_offset, retry.report = run.weights.log_offset, run.ancestry.latest
        if run.rank == 0:
            _copy_rows(retry.states, current(run), run.particles.size)
            copy(retry.log_weight, run.particles.log_weight)


@helper
def retry_if_starved(run: Run) -> bool:
    """True if the particles have been sent back. After the last attempt, those kept take their place."""
    retry, stops, alive, goal = run.retry, run.stops, run.weights.alive, run.stops.next_read[run.stop]
    if not (
        retry.wanted
        and goal >= 0
        and run.recorded >= retry.stop
        and stops.time[goal] > stops.time[retry.stop]
    ):
        return False
    if alive and not (run.arrives and run.stop == goal):
        return False
    again = False
    if retry.kept + alive < retry.wanted:
        if alive and run.rank == 0:
            _keep_survivors(run)
        retry.kept, retry.attempts = retry.kept + alive, retry.attempts + 1
        again = retry.attempts < retry.most
    if retry.attempts == 0:
        return False
    if again:
        _go_back(run)
    else:
        _adopt_survivors(run, goal)
    all_meet(run)
    for tile in range(len(run.particles.tiles)):
        if owns(run, tile):
            weigh_tile(run, tile)
    if normalize(run) and again:
        bin_if_useful(run, False)
    return again


@helper
def _copy_rows(target: np.ndarray, source: np.ndarray, size: int) -> None:
    for row in range(len(source)):
        copy(target[row], source[row][:size])


@helper
def _keep_survivors(run: Run) -> None:
    retry, state, log_weight, column = run.retry, current(run), run.particles.log_weight, run.retry.kept
    retry.last_report = run.ancestry.latest
    for i in range(run.particles.size):
        if log_weight[i] > -np.inf:
            for row in range(len(state)):
                retry.kept_states[row, column] = state[row, i]
            retry.kept_log_weight[column] = log_weight[i] + run.weights.log_offset
            if retry.last_report > retry.report:
                trace_back(run, i, retry.report + 1, run.ancestry.kept, column)
                retry.kept_states[-1, column] = column
            column += 1


@helper
def _go_back(run: Run) -> None:
    retry = run.retry
    run.stop, run.time, run.reach, run.due = (
        retry.stop + 1,
        run.stops.time[retry.stop],
        retry.reach,
        retry.due,
    )
    run.weights.log_offset, run.ancestry.latest = retry.log_offset, retry.report
    if run.rank == 0:
        _copy_rows(current(run), retry.states, run.particles.size)
        copy(run.particles.log_weight, retry.log_weight)


@helper
def _adopt_survivors(run: Run, goal: int) -> None:
    retry, memory = run.retry, run.lockstep
    run.stop, run.until, run.arrives = goal, run.stops.time[goal], True
    run.weights.log_offset, run.ancestry.latest = -np.log(retry.attempts), retry.last_report
    set_data(memory.constants, run.stops, goal)
    set_window(memory.kernels.prepare, memory.constants, run.until, run.until)
    if run.rank == 0:
        fill(run.particles.log_weight, -np.inf)
        copy(run.particles.log_weight, retry.kept_log_weight[: retry.kept])
        _copy_rows(current(run), retry.kept_states, retry.kept)
        for report in range(retry.report + 1, retry.last_report + 1 if retry.kept else 0):
            _copy_rows(run.ancestry.history[report], run.ancestry.kept[report], retry.kept)
