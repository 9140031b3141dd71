"""The memory of a running filter.

Particles are cut into tiles, which stay in the cache through an interval and have a random stream each.
Tiles are grouped into shards, which threads take in turn. Neither cut depends on the number of
threads, and every sum runs in the same order, so the results do not depend on it either.
"""

import numpy as np

from ..kernels.evolve import TILE, Lockstep
from ..kernels.stops import Stops
from ..kernels.weights import WeightKernels
from ..vector.arrays import Indices, Integers, Reals, Table, Tables
from ..vector.jit import helper, view
from ..vector.struct import Struct
from ..vector.team import meet
from .options import RULES

ALWAYS, ADAPTIVE, NEVER, ESS = range(len(RULES))

MOST_BINS = 4096
MOST_AXES = 8


class Settings(Struct):
    hidden: int  # rows of the state: the hidden species,
    estimated: int  # with the unknown parameters,
    dynamic: int  # and with the variables and the clock. Past states or a lineage follow.
    updates: Integers  # the address of each action's kernel, from START on, or 0
    rule: int
    threshold: float
    decays: bool  # weights change between stops
    step: float  # of the model, or 0
    sequential: bool  # the resampler passes a carry from tile to tile
    by_state: bool  # particles in one state are interchangeable, so they can be resampled in bins
    binnable: bool
    shard_tiles: int
    threads: int


class Particles(Struct):
    """Shared by all threads."""

    size: int
    states: Tables  # (2, row, particle): resampling copies from one half to the other
    log_weight: Reals
    weight: Reals  # relative to the largest in its tile
    derived: Table
    edges: Indices
    streams: Integers
    tiles: Table  # (tile, statistic of kernels.weights)
    misfits: Integers  # of each tile, for the last row of readings
    extents: Tables  # (tile, axis, least and greatest)
    histograms: Table  # (shard, bin)
    axes: Integers  # the rows that fix all the others, by conservation
    lift: Table  # (hidden row, axis): how the others follow


class Weights(Struct):
    """The weights of all tiles, on one scale."""

    scale: Reals  # per tile: the factor that makes its weights comparable with the others'
    mass: Reals  # per tile
    total: float
    heaviest: int  # the tile with the largest weight
    log_range: float  # log of the largest weight over the smallest that is not zero
    alive: int
    ess: float
    log_offset: float  # the log-likelihood at the last resampling
    log_likelihood: float


class Bins(Struct):
    """The particles as distinct states and their weights."""

    occupied: int  # 0 if the particles are not binned
    box: Table  # (corner, pitch or width; axis)
    histogram: Reals
    states: Table
    mass: Reals
    edges: Indices


class Reports(Struct):
    statistics: Tables  # (report time, estimated rows then derived quantities, statistic)
    ess: Reals
    log_likelihood: Reals
    running: Reals  # the log-likelihood after each stop
    past: Integers  # for each stop, its position among the past times, or -1
    varied: Reals  # for each past time, whether the particles differed then


class Ancestry(Struct):
    """For smoothing. A particle's last row is its ancestor's column at the latest report time."""

    history: Tables  # (report time, dynamic rows then the parent's column, particle)
    kept: Tables  # the same, for the particles that `Retry` keeps
    latest: int


class Retry(Struct):
    """The particles as they left the last readings, and those of each attempt that fitted the next."""

    wanted: int  # 0 if there are no retries
    most: int
    attempts: int
    stop: int
    reach: float
    due: bool
    log_offset: float
    report: int  # the ancestry's latest at `stop`,
    last_report: int  # and just before the next readings
    states: Table
    log_weight: Reals
    kept: int
    kept_states: Table
    kept_log_weight: Reals


class Doubt(Struct):
    """How far the data have lately been from all the particles. doubt.py keeps it."""

    forgiven_per_row: float
    forgiven_per_jump: float
    level: float
    time: float  # of the last row or jump,
    log_likelihood: float  # and after it
    alarm: int  # the first stop at which the level was too high, or 0


class Run(Struct):
    """One thread's view of a filter. Each thread keeps its own numbers, and they are all the same."""

    rank: int
    settings: Settings
    kernels: WeightKernels
    stops: Stops
    particles: Particles
    weights: Weights
    bins: Bins
    reports: Reports
    ancestry: Ancestry
    retry: Retry
    doubt: Doubt
    lockstep: Lockstep
    signals: Integers
    stream: Integers
    indices: Indices
    sample: Table
    scratch: Table

    time: float
    stop: int  # the next
    recorded: int  # the furthest that has been reached
    half: int  # of Particles.states
    due: bool  # resample before the next move
    # A leg goes to the next stop, or to a check of the weights on the way there.
    span: float
    until: float
    arrives: bool
    ess_before: float
    reach: float  # events per particle between two checks in a quiet stretch
    lowest_ess: float
    resamplings: int
    jumps_resampled: int


@view
def current(run: Run) -> np.ndarray:
    return run.particles.states[run.half]


@helper
def owns(run: Run, tile: int) -> bool:
    return tile // run.settings.shard_tiles % run.settings.threads == run.rank


@view
def in_tile(values: np.ndarray, tile: int) -> np.ndarray:
    return values[tile * TILE : (tile + 1) * TILE]


@helper
def all_meet(run: Run) -> bool:
    """Wait for the other threads. False if the run is to stop."""
    return meet(run.signals, run.settings.threads)
