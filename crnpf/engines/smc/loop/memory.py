"""Allocate the memory of a particle filter, whose parts `state.py` describes.

`population.py` and `batch.py` call `new_runs` once, since compiled code cannot allocate. The particles come
in *tiles* of 2,048, and a *shard* is a group of tiles that one thread works on.
"""

import math
from typing import Any

import numpy as np

from crnpf.base.arguments import check_array_size
from crnpf.kernels.evolve import TILE, new_lockstep
from crnpf.kernels.network import Network
from crnpf.kernels.stops import Stops
from crnpf.kernels.weights import ALIVE, HISTOGRAM_COPIES, weight_kernels
from crnpf.model.model import Model
from crnpf.results.summary import new_scratch
from crnpf.vector.arrays import aligned
from crnpf.vector.lanes import WIDTH, padded

from ..conservation import Axes
from ..options import RULES, Options
from .misfit import new_cusum
from .propagation import FIRST_CHECK_INTERVAL
from .state import MAX_AXES, MAX_BINS, AliveFilter, Ancestry, Bins, Particles, Reports, Run, Settings, Weights

_MIN_SHARD_TILES = 8  # fewer would not repay a thread's waiting, or a histogram of their own
_MAX_SHARDS = 256  # each has a histogram, and they are all added up
_MIN_BINS = 64  # a histogram may have as many bins as there are particles, and these in any case
# The alive filter (`alive.py`) wants this times sqrt(particles) particles that fit the readings. Each row of
# readings adds about 1 over that number to the variance of the log-likelihood.
_FITTING_PER_ROOT = 2.5
# It tries about this many particles in all for one row, but within these numbers of attempts.
_PARTICLES_TRIED = 500_000
_MIN_ATTEMPT_CAP = 100
_MAX_ATTEMPT_CAP = 500


def tiles_of(particles: int) -> int:
    """Return how many tiles hold this many particles."""
    return -(-particles // TILE)


def new_runs(
    model: Model,
    network: Network,
    stops: Stops,
    options: Options,
    axes: Axes | None,
    reports: Reports,
    signals: np.ndarray,
    history: int = 0,
) -> list[Run]:
    """Return one `Run` for each thread of one filter; they share the particles and the `reports`.

    `axes` are for binning, if that is possible. To keep the genealogy, give the number of report times as
    `history`.
    """
    structure, kernels, size = network.structure, network.kernels, options.particles
    hidden, dynamic, tiles = len(structure.hidden), len(structure.rows), tiles_of(size)
    rows = dynamic + reports.past_was_uncertain.size * (hidden + 1) + bool(history)
    check_array_size("the particles", (2 * rows + history * rows) * size)
    shard_tiles = max(_MIN_SHARD_TILES, -(-tiles // _MAX_SHARDS))
    shards, states_only = -(-tiles // shard_tiles), rows == hidden
    # For START, CHANGE, SCHEDULED, RESET, READ and NOTHING.
    at_other_stops = kernels.start, kernels.start, kernels.scheduled, kernels.reset, kernels.read, 0
    settings = Settings(
        hidden=hidden,
        estimated=hidden + len(structure.unknown),
        dynamic=dynamic,
        updates=np.array([*at_other_stops, *network.jumps[options.proposal]]),
        rule=RULES.index(options.resample),
        threshold=options.threshold(states_only),
        weights_decay=bool(structure.jump_groups),
        step=model.step or 0.0,
        has_carry=options.resampler != "systematic",
        by_state=states_only and options.resampler == "systematic",
        binnable=axes is not None,
        shard_tiles=shard_tiles,
        threads=min(options.threads, shards),
    )
    axes = axes or Axes(np.zeros(0, np.int64), np.zeros((hidden, 0)))
    width, bins = padded(size), min(MAX_BINS, max(size, _MIN_BINS))
    particles = Particles(
        size=size,
        # The spare vector keeps the rows off the same sets of the cache.
        states=aligned((2, max(rows, 1), width + WIDTH)),
        log_weight=aligned((width,)),
        weight=aligned((width,)),
        derived=np.empty((len(structure.derived), width)),
        family_ends=np.full(width + WIDTH, size, np.int32),
        streams=np.zeros(tiles, np.int64),
        tiles=np.zeros((tiles, ALIVE + 1)),
        misfits=np.zeros(tiles, np.int64),
        extents=np.zeros((tiles, axes.rows.size, 2)),
        histograms=np.empty((shards, bins)),
        axes=axes.rows,
        lift=axes.lift,
    )
    particles.log_weight[size:] = -np.inf
    alive_fields = _alive_filter_fields(model, size, max(rows, 1))
    return [
        Run(
            rank=rank,
            settings=settings,
            kernels=weight_kernels(options.resampler),
            stops=stops,
            particles=particles,
            weights=Weights(scale=np.empty(tiles), mass=np.empty(tiles), ess=size),
            bins=Bins(
                box=np.empty((3, MAX_AXES)),
                histogram=np.zeros(bins * HISTOGRAM_COPIES),
                states=np.empty((hidden, bins)),
                mass=np.empty(bins),
                family_ends=np.empty(bins, np.int32),
            ),
            reports=reports,
            ancestry=Ancestry(
                history=np.empty((history, rows, size)),
                kept=np.empty((history, rows, alive_fields.get("wanted", 0))),
                latest=-1,
            ),
            alive_filter=AliveFilter(**alive_fields),
            cusum=new_cusum(structure),
            lockstep=new_lockstep(kernels, network.constants(model.parameters), dynamic, size, signals),
            signals=signals,
            stream=np.zeros(1, np.int64),
            indices=aligned((min(width, TILE),), np.int32),
            sample=aligned((dynamic + len(model.reactions), WIDTH)),
            scratch=new_scratch(size),
            time=stops.time[0],
            recorded=-1,
            check_interval=FIRST_CHECK_INTERVAL,
            lowest_ess=size,
        )
        for rank in range(settings.threads)
    ]


def _alive_filter_fields(model: Model, size: int, rows: int) -> dict[str, Any]:
    """Return the fields of `AliveFilter`: none, if every state gives every reading some density."""
    if not any(reading.can_miss for reading in model.readings.values()):
        return {}
    wanted = max(min(round(_FITTING_PER_ROOT * math.sqrt(size)), size // 2), 1)
    return {
        "wanted": wanted,
        "max_attempts": min(max(_PARTICLES_TRIED // size, _MIN_ATTEMPT_CAP), _MAX_ATTEMPT_CAP),
        "states": np.empty((rows, size)),
        "log_weight": np.empty(padded(size)),
        "kept_states": np.empty((rows, wanted)),
        "kept_log_weight": np.empty(wanted),
    }
