"""What a running particle filter keeps, in parts by the module that uses each. `memory.py` allocates it.

Particles are the columns of a table. They are cut into *tiles* of 2,048, which stay in the processor's cache
through an interval and have a random stream each. Tiles are grouped into *shards*, which the threads take in
turn. Neither division depends on the number of threads, and every sum runs in the same order, so the results
do not depend on it either.

A *row* of that table is one component of a particle. A *stop* is a time at which the filter halts, mostly for
an observation.
"""

import numpy as np

from crnpf.kernels.evolve import TILE, Lockstep
from crnpf.kernels.stops import Stops
from crnpf.kernels.weights import WeightKernels
from crnpf.vector.arrays import Indices, Integers, Reals, Table, Tables
from crnpf.vector.jit import helper, view
from crnpf.vector.struct import Struct
from crnpf.vector.team import meet

from ..options import RULES

ALWAYS, ADAPTIVE, NEVER, ESS = range(len(RULES))  # the resampling rules

MAX_BINS = 4096  # of the histogram of states; a larger one would not stay in the cache
MAX_AXES = 8  # of that histogram; with more, it would hardly ever fit


class Settings(Struct):
    """What stays the same throughout a run."""

    # A particle's rows are its hidden species, its unknown parameters, and the event variables and the clock.
    # Past states or a line of descent follow.
    hidden: int  # rows in the first of those groups
    estimated: int  # in the first two
    dynamic: int  # in all three
    updates: Integers  # the address of the kernel for each action at a stop, from START on; or 0
    rule: int  # for resampling
    threshold: float  # of the ESS rule, as a share of the particles
    weights_decay: bool  # between stops, as they do if any species is observed
    step: float  # of tau-leaping, or 0
    has_carry: bool  # the resampler passes its rounding state from tile to tile
    by_state: bool  # particles in one state are interchangeable, so they can be resampled in bins
    binnable: bool  # the histogram of states has few enough axes
    shard_tiles: int
    threads: int


class Particles(Struct):
    """The particles, which all threads share."""

    size: int
    states: Tables  # (buffer, row, particle): resampling copies from one of two buffers to the other
    log_weight: Reals
    weight: Reals  # relative to the largest in its tile
    derived: Table  # (derived quantity, particle)
    family_ends: Indices  # for each particle, the place in the next generation at which its offspring end
    streams: Integers  # of random numbers, one for each tile
    tiles: Table  # (tile, statistic of its weights), as `kernels.weights` lists those
    misfits: Integers  # for each tile, the nearest particle's log ratio at the last readings; see misfit.py
    extents: Tables  # (tile, axis, least and greatest count)
    histograms: Table  # (shard, bin)
    axes: Integers  # the rows that fix all the others, by conservation
    lift: Table  # (hidden row, axis): how the others follow


class Weights(Struct):
    """The weights of all tiles, on one scale."""

    scale: Reals  # for each tile, the factor that makes its weights comparable with the others'
    mass: Reals  # for each tile, the sum of its weights on that scale
    total: float
    heaviest: int  # the tile with the largest weight
    log_range: float  # log(largest weight / smallest that is not zero)
    alive: int  # particles with any weight
    ess: float
    log_offset: float  # the log-likelihood at the last resampling
    log_likelihood: float


class Bins(Struct):
    """The particles as distinct states with their total weights."""

    occupied: int  # 0 if the particles are not binned
    box: Table  # see binning.py
    histogram: Reals
    states: Table
    mass: Reals
    family_ends: Indices


class Reports(Struct):
    """The filter's results."""

    statistics: Tables  # (report time, hidden species then unknown parameters then derived, statistic)
    ess: Reals  # at each report time
    log_likelihood: Reals  # likewise
    running: Reals  # the log-likelihood after each stop
    past: Integers  # for each stop, its position among the past times, or -1
    past_was_uncertain: Reals  # for each past time, whether the particles differed then


class Ancestry(Struct):
    """The genealogy, for smoothing.

    A particle's last row is its ancestor's column at the latest report time.
    """

    history: Tables  # (report time, dynamic rows then the parent's column, particle)
    kept: Tables  # the same, for the particles that the alive filter keeps
    latest: int  # the index of the latest report time, or -1


class AliveFilter(Struct):
    """The filter as it left the last readings, and the particles of each attempt that fitted the next."""

    wanted: int  # the number of fitting particles to collect; 0 if stretches are never repeated
    max_attempts: int
    attempts: int  # so far

    # To start an attempt from: copies of the filter's fields.
    stop: int
    check_interval: float
    will_resample: bool
    log_offset: float
    report: int  # the genealogy's latest
    states: Table
    log_weight: Reals

    kept: int
    kept_states: Table
    kept_log_weight: Reals
    last_report: int  # the genealogy's latest, just before the next readings


class Cusum(Struct):
    """How far the data have lately been from all the particles; see misfit.py."""

    allowance_per_row: float
    allowance_per_jump: float
    level: float
    time: float  # of the last observation
    log_likelihood: float  # after it
    alarm: int  # the first stop at which the level passed the threshold, or 0


class Run(Struct):
    """One thread's view of a filter. Each thread keeps its own copy of the numbers, and they all agree."""

    rank: int  # of the thread
    settings: Settings
    kernels: WeightKernels
    stops: Stops
    particles: Particles
    weights: Weights
    bins: Bins
    reports: Reports
    ancestry: Ancestry
    alive_filter: AliveFilter
    cusum: Cusum
    lockstep: Lockstep  # the memory in which a tile is simulated
    signals: Integers  # shared by the threads; see `vector.team`
    stream: Integers  # of random numbers, for resampling
    indices: Indices  # scratch, for one tile
    sample: Table  # scratch: a few particles and their propensities
    scratch: Table  # for quantiles

    time: float
    stop: int  # the next
    recorded: int  # the furthest stop that has been reached
    buffer: int  # of `Particles.states`, that holds the present generation
    will_resample: bool  # before the next move

    # The present interval, which ends at the next stop or at a check of the weights on the way there.
    span: float
    interval_end: float
    arrives: bool  # at the stop
    ess_before: float
    check_interval: float  # expected firings of one particle between two checks

    lowest_ess: float
    resamplings: int
    jumps_resampled: int


@view
def current(run: Run) -> np.ndarray:
    """Return the present generation, as (row, particle)."""
    return run.particles.states[run.buffer]


@helper
def owns(run: Run, tile: int) -> bool:
    """Return whether this thread works on the tile."""
    return tile // run.settings.shard_tiles % run.settings.threads == run.rank


@view
def in_tile(values: np.ndarray, tile: int) -> np.ndarray:
    """Return one tile's part of `values`, which has an entry for each particle."""
    return values[tile * TILE : (tile + 1) * TILE]


@helper
def wait_for_threads(run: Run) -> bool:
    """Wait until every thread has got this far. Return False if the run is to stop."""
    return meet(run.signals, run.settings.threads)
