"""The filter's loop. Unknown parameters and remembered states are just more rows of the particles."""

import numpy as np

from ..kernels.evolve import TILE, evolve
from ..kernels.weights import ALIVE, PEAK, SQUARES, TOTAL, TROUGH
from ..results.summary import describe
from ..vector.jit import entry, helper, run_kernel
from ..vector.lanes import WIDTH
from ..vector.team import BAD_PROPENSITY, COLLAPSED, PROGRESS, STATUS, meet
from .binning import bin_particles
from .resampling import count_offspring, give_birth, is_due
from .state import ESS, Bins, Cloud, Job, Own, Reports, Stops

FIRST_REACH = 4.0


@entry
def run(
    job: Job, stops: Stops, cloud: Cloud, own: Own, bins: Bins, reports: Reports, first: int, last: int
) -> None:
    """Take the particles through the stops from `first` to `last`. Every thread runs this."""
    settings, ledger = job.settings, own.ledger[0]
    stop = first
    while stop <= last:
        set_observed(job, own, stops.observed[stops.row[stop]])
        remaining = stops.time[stop] - ledger.time
        span = next_span(job, cloud, own, remaining)
        arrives = span >= remaining
        jump, slot = (stops.jump[stop], stops.slot[stop]) if arrives else (0, -1)
        ess_before = float(settings.particles) if ledger.due else ledger.ess

        if ledger.due:
            count_offspring(job, cloud, own, bins)
            ledger.banked = ledger.log_likelihood
            if not (settings.by_state and ledger.atoms):
                ledger.half = 1 - ledger.half
        if not meet(cloud.signals, settings.threads):
            return
        if own.rank == 0:
            cloud.signals[PROGRESS] = stop
        move_and_weigh(job, cloud, own, bins, span, remaining - span, jump, slot >= 0 or settings.by_state)
        if not (meet(cloud.signals, settings.threads) and combine_weights(job, cloud, own)):
            return

        ledger.time = stops.time[stop] if arrives else ledger.time + span
        ledger.reach = FIRST_REACH if jump else next_reach(ledger.reach, ledger.ess / ess_before)
        ledger.due = is_due(settings, own, jump != 0)
        ledger.resamplings += ledger.due
        ledger.jumps_resampled += ledger.due and jump != 0
        wants_bins = settings.binnable and (slot >= 0 or (ledger.due and settings.by_state))
        ledger.atoms = bin_particles(job, cloud, own, bins) if wants_bins else 0
        if slot >= 0:
            summarize(job, cloud, own, bins, reports, slot)
        stop += arrives


@helper
def set_observed(job: Job, own: Own, counts: np.ndarray) -> None:
    for column in range(counts.size):
        own.lockstep.constants[column] = counts[column]
    run_kernel(job.network.prepare, own.lockstep.constants, 1)


@helper
def next_span(job: Job, cloud: Cloud, own: Own, remaining: float) -> float:
    """How far to go before the weights are looked at again: under the ESS rule, `reach` events.

    It depends on the past alone, so it does not bias the likelihood.
    """
    if job.settings.rule != ESS or remaining == 0:
        return remaining
    ledger, rows = own.ledger[0], job.settings.reported
    state, sample, rates = cloud.states[ledger.half], own.probe[:rows], own.probe[rows:]
    for lane in range(WIDTH):
        for row in range(rows):
            sample[row, lane] = state[row, (2 * lane + 1) * job.settings.particles // (2 * WIDTH)]
    run_kernel(job.network.rates, sample, WIDTH, WIDTH, own.lockstep.constants, rates)
    total = 0.0
    for reaction in range(len(rates)):
        for lane in range(WIDTH):
            total += rates[reaction, lane] if rates[reaction, lane] < np.inf else 0.0
    # The floor bounds the number of checks, however improbable the silence.
    span = max(ledger.reach * WIDTH / total, 1e-4 * remaining)
    return span if 1.5 * span < remaining and ledger.time + span > ledger.time else remaining


@helper
def next_reach(reach: float, ess_kept: float) -> float:
    factor = 4.0 if ess_kept > 0.95 else 2.0 if ess_kept > 0.8 else 1.0 if ess_kept > 0.5 else 0.25
    return min(max(reach * factor, 0.25), 1e30)


@helper
def move_and_weigh(
    job: Job, cloud: Cloud, own: Own, bins: Bins, span: float, beyond: float, jump: int, may_bin: bool
) -> None:
    """For each of this thread's tiles: resample if due, evolve for `span`, then jump, if there is a jump."""
    settings, ledger = job.settings, own.ledger[0]
    state = cloud.states[ledger.half]
    stride = state.shape[1]
    for tile in range(len(cloud.tiles)):
        if tile // settings.shard_tiles % settings.threads != own.rank:
            continue
        first = tile * TILE
        columns, stream = state[0, first:], cloud.streams[tile:]
        log_weight, weight = cloud.log_weight[first : first + TILE], cloud.weight[first:]
        if ledger.due:
            give_birth(job, cloud, own, bins, tile)
        if span > 0:
            evolve(
                job.network, own.lockstep, columns, stride, log_weight, span, beyond, stream, cloud.signals
            )
        if jump:
            run_kernel(jump, columns, stride, log_weight, log_weight.size, own.lockstep.constants, stream)
        if run_kernel(job.weighing.weigh, log_weight, weight, log_weight.size, cloud.tiles[tile]):
            cloud.signals[STATUS] = BAD_PROPENSITY
        if cloud.signals[STATUS]:
            return
        for axis in range(cloud.axes.size if may_bin else 0):
            values = state[cloud.axes[axis], first:]
            run_kernel(job.weighing.extent, values, weight, log_weight.size, cloud.extents[tile, axis])


@helper
def combine_weights(job: Job, cloud: Cloud, own: Own) -> bool:
    """Put the tiles' weights on one scale, and update the ledger. False if every particle is dead."""
    ledger, tiles = own.ledger[0], cloud.tiles
    peak, trough = -np.inf, np.inf
    for tile in range(len(tiles)):
        trough = min(trough, tiles[tile, TROUGH])
        if tiles[tile, PEAK] > peak:
            peak, ledger.heaviest = tiles[tile, PEAK], tile
    if peak == -np.inf:
        cloud.signals[STATUS] = COLLAPSED
        return False
    total, squares, alive = 0.0, 0.0, 0.0
    for tile in range(len(tiles)):
        scale = np.exp(tiles[tile, PEAK] - peak) if tiles[tile, PEAK] - peak > -300 else 0.0
        own.scale[tile], own.mass[tile] = scale, scale * tiles[tile, TOTAL]
        total += own.mass[tile]
        squares += scale * scale * tiles[tile, SQUARES]
        alive += tiles[tile, ALIVE]
    ledger.total, ledger.log_range, ledger.dead = total, peak - trough, job.settings.particles - int(alive)
    ledger.ess = total * total / squares
    ledger.lowest_ess = min(ledger.lowest_ess, ledger.ess)
    ledger.log_likelihood = ledger.banked + peak + np.log(total / job.settings.particles)
    return True


@helper
def summarize(job: Job, cloud: Cloud, own: Own, bins: Bins, reports: Reports, slot: int) -> None:
    settings, ledger = job.settings, own.ledger[0]
    binned_rows = settings.hidden if ledger.atoms else 0
    if binned_rows < settings.reported:
        for tile in range(len(cloud.tiles)):
            if tile // settings.shard_tiles % settings.threads == own.rank:
                weight, scale = cloud.weight[tile * TILE : (tile + 1) * TILE], own.scale[tile]
                for i in range(weight.size):
                    weight[i] *= scale
            own.scale[tile] = 1.0
        if not meet(cloud.signals, settings.threads):
            return
    for row in range(own.rank, settings.reported, settings.threads):
        if row < binned_rows:
            values, weights = bins.states[row, : ledger.atoms], bins.mass
        else:
            values, weights = cloud.states[ledger.half, row, : settings.particles], cloud.weight
        describe(values, weights, own.scratch, reports.statistics[slot, row])
    reports.ess[slot], reports.log_likelihood[slot] = ledger.ess, ledger.log_likelihood
