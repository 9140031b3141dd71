"""Run many small, independent particle filters in one compiled call.

Each thread takes the next filter that is waiting, and runs it through its series on its own. A filter has
its own parameter values, first particles and random streams, so which thread runs it changes no result. At
the end it can hand over some paths, or one last state, chosen by weight. `batch.py` sets up the `Filters`.

A `Run` is one thread's memory, which it uses for one filter after another. A *stop* is a time at which a
filter halts.
"""

import numpy as np

from crnpf.kernels.evolve import BAD_STATE, TOO_MANY_FIRINGS
from crnpf.kernels.structure import SUSPECT_COUNT_SLOT
from crnpf.vector.arrays import Integers, Reals, Table, Tables
from crnpf.vector.jit import atomic_increment, atomic_read, copy, entry, fill, helper
from crnpf.vector.struct import Struct
from crnpf.vector.team import CANCELLED, RUNNING, STATUS

from ..explosions import SUSPECT_COUNT, SUSPECT_GROWTH
from .advance import steps
from .ancestry import trace_back
from .propagation import FIRST_CHECK_INTERVAL
from .state import Run, current
from .weights import combine_tiles, weigh_tile


class Filters(Struct):
    """The arguments and the results of some filters. An array that is not wanted is left empty."""

    next_filter: Integers  # the counter from which the threads take them
    first_value_slot: int  # among the kernels' constants
    values: Table  # (filter, parameter that its particles share)
    first_series: Integers  # of each filter; it goes through as many as `by_series` has columns
    # The first particles: a row for each component and one for the log weight; a column for each filter,
    # series and particle.
    starts: Table
    starts_per_series: int  # the number of particles, or 1 if they all start alike
    log_ratio_row: int  # the component that enters the weights only at the end of a series, or -1
    autocatalytic_rows: Integers  # the components that hold species which may explode
    streams: Integers
    path_picks: Reals  # a uniform number for each filter, to choose its paths
    final_picks: Table  # (filter, series and pick): likewise, to choose last states

    log_likelihood: Reals
    by_series: Table  # (filter, series); left as it is for the series after one that lost all particles
    running: Table  # (filter, stop): the log-likelihood of the stop's series so far
    firings: Reals  # the firings of all its particles
    cut_off: Reals  # the share of the particles dropped as explosive, summed over the stops; 1 if it gave up
    lowest_ess: Reals
    missed_data: Integers  # whether no particle came near some of the data; see `misfit.py`
    # (report time, component, path of each filter in turn). At the first time, the last component is the
    # index of the path's ancestor among its filter's first particles.
    paths: Tables
    final_states: Tables  # (filter, series and pick, hidden species then variables)


@entry
def run_filters(run: Run, filters: Filters) -> None:
    """Run filters until none is left, the model turns out undefined, or the run is cancelled."""
    memory, size = run.lockstep, run.particles.size
    while atomic_read(run.signals, STATUS) == RUNNING:
        number = atomic_increment(filters.next_filter, 0)
        if number >= filters.log_likelihood.size:
            return
        _reset(run, filters, number)
        filters.log_likelihood[number] = _through_all_series(run, filters, number)
        status = run.signals[STATUS]
        filters.firings[number] = memory.firings
        filters.cut_off[number] = 1.0 if status == TOO_MANY_FIRINGS else memory.culled / size
        filters.lowest_ess[number] = run.lowest_ess if status == RUNNING else 0.0
        filters.missed_data[number] = run.cusum.alarm > 0
        if len(filters.running):
            copy(filters.running[number], run.reports.running)
        if status == RUNNING and len(filters.paths):
            _trace_paths(run, filters, number)
        if status not in (RUNNING, CANCELLED, BAD_STATE):  # it was this filter's own failure
            run.signals[STATUS] = RUNNING


@helper
def _reset(run: Run, filters: Filters, number: int) -> None:
    """Give the run the random streams and the parameter values of a filter, and clear its counters."""
    tiles = run.particles.streams.size
    streams = filters.streams[number * (tiles + 1) :]
    run.stream[0] = streams[0]
    copy(run.particles.streams, streams[1 : tiles + 1])
    copy(run.lockstep.constants[filters.first_value_slot :], filters.values[number])
    run.lowest_ess = run.particles.size
    run.cusum.alarm = 0
    run.lockstep.firings = 0.0
    run.lockstep.culled = 0
    if len(filters.running):
        fill(run.reports.running, -np.inf)


@helper
def _through_all_series(run: Run, filters: Filters, number: int) -> float:
    """Return the log-likelihood of all the data: -inf as soon as one series fails."""
    total, picks = 0.0, filters.final_picks.shape[1] // filters.by_series.shape[1]
    for position in range(filters.by_series.shape[1]):
        series = filters.first_series[number] + position
        _start_series(run, filters, number, position)
        steps(run, run.stops.first[series + 1] - 1)
        if run.signals[STATUS] != RUNNING:
            filters.by_series[number, position] = -np.inf
            return -np.inf
        if filters.log_ratio_row >= 0:
            _add_to_weights(run, current(run)[filters.log_ratio_row])
        filters.by_series[number, position] = run.weights.log_likelihood
        total += run.weights.log_likelihood
        for pick in range(position * picks, (position + 1) * picks):
            particle = _pick(run, filters.final_picks[number, pick])
            for row in range(filters.final_states.shape[2]):
                filters.final_states[number, pick, row] = current(run)[row, particle]
    return total


@helper
def _add_to_weights(run: Run, log_ratios: np.ndarray) -> None:
    for i in range(run.particles.size):
        run.particles.log_weight[i] += log_ratios[i]
    for tile in range(len(run.particles.tiles)):
        weigh_tile(run, tile)
    combine_tiles(run)
    run.lowest_ess = min(run.lowest_ess, run.weights.ess)


@helper
def _start_series(run: Run, filters: Filters, number: int, position: int) -> None:
    size, state, dynamic = run.particles.size, run.particles.states[0], run.settings.dynamic
    series = filters.first_series[number] + position
    first = (number * filters.by_series.shape[1] + position) * filters.starts_per_series
    for row in range(dynamic + 1):
        target = state[row][:size] if row < dynamic else run.particles.log_weight[:size]
        if filters.starts_per_series == 1:
            fill(target, filters.starts[row, first])
        else:
            copy(target, filters.starts[row][first : first + size])
    for i in range(size if len(filters.paths) else 0):
        state[-1, i] = i
    suspect_count = SUSPECT_COUNT
    for row in filters.autocatalytic_rows:
        suspect_count += SUSPECT_GROWTH * state[row, 0]
    run.lockstep.constants[SUSPECT_COUNT_SLOT] = suspect_count
    run.stop = run.alive_filter.stop = run.stops.first[series]
    run.time = run.stops.time[run.stop]
    run.recorded = run.stop - 1
    run.buffer = 0
    run.will_resample = False
    run.check_interval = FIRST_CHECK_INTERVAL
    run.ancestry.latest = -1
    run.weights.log_offset = 0.0
    run.weights.ess = size


@helper
def _trace_paths(run: Run, filters: Filters, number: int) -> None:
    """Write the filter's paths, traced back from last particles that are chosen by systematic sampling."""
    count, offset = filters.paths.shape[2] // filters.path_picks.size, filters.path_picks[number]
    for path in range(count):
        trace_back(run, _pick(run, (path + offset) / count), 0, filters.paths, number * count + path)


@helper
def _pick(run: Run, uniform: float) -> int:
    """Return one particle's index, drawn with probability in proportion to its weight, by inversion."""
    log_weight, weights = run.particles.log_weight, run.weights
    chosen, reached = 0, 0.0
    for i in range(run.particles.size):
        if log_weight[i] > -np.inf and reached <= uniform * run.particles.size:
            chosen = i
            reached += np.exp(log_weight[i] + weights.log_offset - weights.log_likelihood)
    return chosen
