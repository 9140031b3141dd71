"""The end of a leg: decide on resampling, and keep what is wanted of the particles."""

from ..kernels import calls
from ..kernels.evolve import COLLAPSED
from ..observations.schedule import READ, START
from ..results.summary import describe
from ..vector.jit import copy, helper
from ..vector.team import STATUS
from .ancestry import note_ancestors
from .binning import bin_if_useful
from .doubt import update_doubt
from .legs import FIRST_REACH, next_reach
from .resampling import is_due
from .retries import save_for_retries
from .state import Run, all_meet, current, in_tile, owns


@helper
def record(run: Run) -> None:
    if run.weights.alive == 0:
        run.signals[STATUS] = COLLAPSED
        return
    action, report = run.stops.action[run.stop], run.stops.report[run.stop]
    at_jump, at_readings = run.arrives and action >= 0, run.arrives and action == READ
    run.time, run.lowest_ess = run.until, min(run.lowest_ess, run.weights.ess)
    run.reach = (
        FIRST_REACH if at_jump or at_readings else next_reach(run.reach, run.weights.ess / run.ess_before)
    )
    run.due = is_due(run, at_jump or at_readings)
    is_new = run.stop > run.recorded  # a retry passes stops again, but only the first pass reports
    run.resamplings += run.due and is_new
    run.jumps_resampled += run.due and at_jump and is_new
    reporting = run.arrives and is_new and report >= 0 and len(run.reports.statistics) > 0
    bin_if_useful(run, reporting)
    if reporting:
        _summarize(run, report)
    if run.arrives:
        if is_new:
            run.reports.running[run.stop] = run.weights.log_likelihood
            update_doubt(run)
        if run.reports.past.size and run.reports.past[run.stop] >= 0 and run.rank == 0:
            remember(run, run.reports.past[run.stop])
        if report >= 0 and len(run.ancestry.history):
            note_ancestors(run, report)
        if at_readings or action == START:
            save_for_retries(run)
        run.recorded, run.stop = max(run.recorded, run.stop), run.stop + 1


@helper
def remember(run: Run, past: int) -> None:
    """Algorithm 6: copy the hidden counts into rows of their own, followed by each particle's number."""
    state, hidden, size = current(run), run.settings.hidden, run.particles.size
    first = run.settings.dynamic + past * (hidden + 1)
    for row in range(hidden):
        copy(state[first + row], state[row][:size])
        for i in range(size):
            if state[row, i] != state[row, 0]:
                run.reports.varied[past] = 1.0
    for i in range(size):
        state[first + hidden, i] = i


@helper
def _summarize(run: Run, report: int) -> None:
    settings, particles, bins, statistics = (
        run.settings,
        run.particles,
        run.bins,
        run.reports.statistics[report],
    )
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
    run.reports.ess[report], run.reports.log_likelihood[report] = run.weights.ess, run.weights.log_likelihood


@helper
def _prepare_particles(run: Run) -> bool:
    """Put every weight on the common scale, and compute the derived quantities."""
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
    return all_meet(run)
