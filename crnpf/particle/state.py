"""The memory of a running filter.

Particles are cut into tiles, which stay in the cache through a step and have a random stream each.
Tiles are grouped into shards, which threads take in turn. Neither cut depends on the number of
threads, and every sum runs in the same order, so the results do not depend on it either.
"""

from typing import NamedTuple

import numpy as np

from ..kernels.evolve import Lockstep
from ..kernels.network import NetworkKernels
from ..kernels.weights import WeightKernels
from .options import RULES

ALWAYS, ADAPTIVE, NEVER, ESS = range(len(RULES))

MOST_BINS = 4096
MOST_AXES = 8


class Stops(NamedTuple):
    time: np.ndarray
    row: np.ndarray
    jump: np.ndarray  # the address of the jump's kernel, or 0
    slot: np.ndarray
    observed: np.ndarray


class Settings(NamedTuple):
    particles: int
    hidden: int
    reported: int  # rows: the hidden species, then the unknown parameters
    rule: int
    threshold: float
    resampler: int  # the address of its kernel
    sequential: bool  # it passes a carry from tile to tile
    by_state: bool  # particles in one state are interchangeable, so they can be resampled in bins
    binnable: bool
    shard_tiles: int
    threads: int


class Cloud(NamedTuple):
    """Shared by all threads. Rows of a state: hidden species, unknown parameters, remembered states."""

    states: np.ndarray  # (2, row, particle): resampling copies from one half to the other
    log_weight: np.ndarray
    weight: np.ndarray  # relative to the largest in its tile
    edges: np.ndarray
    streams: np.ndarray
    tiles: np.ndarray  # (tile, statistic of kernels.weights)
    extents: np.ndarray  # (tile, axis, least and greatest)
    histograms: np.ndarray  # (shard, bin)
    axes: np.ndarray  # the rows that fix all the others, by conservation
    lift: np.ndarray  # (hidden row, axis): how the others follow
    signals: np.ndarray


class Reports(NamedTuple):
    statistics: np.ndarray
    ess: np.ndarray
    log_likelihood: np.ndarray


class Job(NamedTuple):
    network: NetworkKernels
    weighing: WeightKernels
    settings: Settings


# Each thread keeps its own ledger; they hold the same numbers.
LEDGER = np.dtype(
    [
        ("time", float),
        ("half", np.int64),  # of Cloud.states
        ("due", bool),  # resample before the next move
        ("atoms", np.int64),  # distinct states in Bins, or 0 if the cloud is not binned
        ("heaviest", np.int64),  # the tile with the largest weight
        ("total", float),
        ("log_range", float),  # log of the largest weight over the smallest that is not zero
        ("dead", np.int64),
        ("ess", float),
        ("lowest_ess", float),
        ("banked", float),  # the log-likelihood at the last resampling
        ("log_likelihood", float),
        ("reach", float),  # events per particle between two checks in a quiet stretch
        ("resamplings", np.int64),
        ("jumps_resampled", np.int64),
    ],
    align=True,
)


class Bins(NamedTuple):
    """The cloud as distinct states (atoms) and their weights."""

    box: np.ndarray  # (corner, pitch or width; axis)
    histogram: np.ndarray
    states: np.ndarray
    mass: np.ndarray
    edges: np.ndarray


class Own(NamedTuple):
    """One thread's memory."""

    rank: int
    ledger: np.ndarray
    lockstep: Lockstep
    scale: np.ndarray  # per tile: the factor that makes its weights comparable with the others'
    mass: np.ndarray  # per tile
    stream: np.ndarray
    indices: np.ndarray
    probe: np.ndarray
    scratch: np.ndarray
