"""The end of an interval: decide on resampling, and record what is wanted of the particles.

That is the running log-likelihood at every stop (a time at which the filter halts), summaries at the report
times, copies of the state at past times (Algorithm 6 of Rathinam and Yu), and the genealogy for smoothing.
`advance.step` calls `record` last.
"""

from crnpf.kernels import calls
from crnpf.kernels.evolve import COLLAPSED
from crnpf.observations.schedule import READ, START
from crnpf.results.summary import describe
from crnpf.vector.jit import copy, helper
from crnpf.vector.team import STATUS

from .alive import save_for_attempts
from .ancestry import note_ancestors
from .binning import bin_if_useful
from .misfit import update_cusum
from .propagation import CHECK_INTERVAL_AFTER_DATA, next_check_interval
from .resampling import should_resample
from .state import Run, current, in_tile, owns, wait_for_threads


@helper
def record(run: Run) -> None:
    """Finish the interval that the particles have just been weighted for, and turn to the next."""
    if run.weights.alive == 0:
        run.signals[STATUS] = COLLAPSED
        return
    action, report = run.stops.action[run.stop], run.stops.report[run.stop]
    at_jump, at_readings = run.arrives and action >= 0, run.arrives and action == READ
    run.time = run.interval_end
    run.lowest_ess = min(run.lowest_ess, run.weights.ess)
    if at_jump or at_readings:
        run.check_interval = CHECK_INTERVAL_AFTER_DATA
    else:
        run.check_interval = next_check_interval(run.check_interval, run.weights.ess / run.ess_before)
    run.will_resample = should_resample(run, at_jump or at_readings)
    is_new = run.stop > run.recorded  # the alive filter passes stops again, but only the first pass reports
    run.resamplings += run.will_resample and is_new
    run.jumps_resampled += run.will_resample and at_jump and is_new
    reporting = run.arrives and is_new and report >= 0 and len(run.reports.statistics) > 0
    bin_if_useful(run, reporting)
    if reporting:
        _summarize(run, report)
    if run.arrives:
        if is_new:
            run.reports.running[run.stop] = run.weights.log_likelihood
            update_cusum(run)
        if run.reports.past.size and run.reports.past[run.stop] >= 0 and run.rank == 0:
            remember(run, run.reports.past[run.stop])
        if report >= 0 and len(run.ancestry.history):
            note_ancestors(run, report)
        if at_readings or action == START:
            save_for_attempts(run)
        run.recorded = max(run.recorded, run.stop)
        run.stop += 1


@helper
def remember(run: Run, past: int) -> None:
    """Copy each particle's hidden counts, and its own index, into its components for past time `past`."""
    state, hidden, size = current(run), run.settings.hidden, run.particles.size
    first = run.settings.dynamic + past * (hidden + 1)
    for row in range(hidden):
        copy(state[first + row], state[row][:size])
        for i in range(size):
            if state[row, i] != state[row, 0]:
                run.reports.past_was_uncertain[past] = 1.0
    for i in range(size):
        state[first + hidden, i] = i


@helper
def _summarize(run: Run, report: int) -> None:
    """Write the statistics of every quantity at a report time. The threads share the quantities."""
    settings, particles, bins = run.settings, run.particles, run.bins
    statistics = run.reports.statistics[report]
    binned_rows = settings.hidden if bins.occupied else 0
    if binned_rows < len(statistics) and not _prepare_particles(run):
        return
    for row in range(run.rank, len(statistics), settings.threads):
        if row < binned_rows:
            values, weights = bins.states[row][: bins.occupied], bins.mass
        elif row < settings.estimated:
            values, weights = current(run)[row][: particles.size], particles.weight
        else:
            values, weights = particles.derived[row - settings.estimated][: particles.size], particles.weight
        describe(values, weights, run.scratch, statistics[row])
    run.reports.ess[report] = run.weights.ess
    run.reports.log_likelihood[report] = run.weights.log_likelihood


@helper
def _prepare_particles(run: Run) -> bool:
    """Put the weights on one scale, and compute the derived quantities. Return False if the run is to stop.

    Until now, each weight is relative to the largest in its tile of 2,048 particles.
    """
    particles = run.particles
    for tile in range(len(particles.tiles)):
        if owns(run, tile):
            weight, scale = in_tile(particles.weight, tile), run.weights.scale[tile]
            for i in range(weight.size):
                weight[i] *= scale
        run.weights.scale[tile] = 1.0
    if len(particles.derived) and run.rank == 0:
        calls.derive(
            run.lockstep.kernels, current(run), particles.size, run.lockstep.constants, particles.derived
        )
    return wait_for_threads(run)
