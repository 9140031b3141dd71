"""Lay out the memory of a filter."""

import math
from typing import Any

import numpy as np

from ..base.arguments import check_array_size
from ..kernels.evolve import TILE, new_lockstep
from ..kernels.network import Network
from ..kernels.stops import Stops
from ..kernels.weights import ALIVE, HISTOGRAM_COPIES, weight_kernels
from ..model.model import Model
from ..results.summary import new_scratch
from ..vector.arrays import aligned
from ..vector.lanes import WIDTH, padded
from .conservation import Axes
from .doubt import new_doubt
from .legs import FIRST_REACH
from .options import RULES, Options
from .state import MOST_AXES, MOST_BINS, Ancestry, Bins, Particles, Reports, Retry, Run, Settings, Weights

_SHARD_TILES, _MOST_SHARDS = 8, 256


def tiles_of(particles: int) -> int:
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
    """One Run for each thread of one filter. To smooth, `history` is the number of report times."""
    structure, kernels, size = network.structure, network.kernels, options.particles
    hidden, dynamic, tiles = len(structure.hidden), len(structure.rows), tiles_of(size)
    rows = dynamic + reports.varied.size * (hidden + 1) + bool(history)
    check_array_size("the particles", (2 * rows + history * rows) * size)
    shard_tiles = max(_SHARD_TILES, -(-tiles // _MOST_SHARDS))
    shards, states_only = -(-tiles // shard_tiles), rows == hidden
    settings = Settings(
        hidden=hidden,
        estimated=hidden + len(structure.unknown),
        dynamic=dynamic,
        updates=np.array(
            [kernels.start, kernels.start, kernels.reset, kernels.read, 0, *network.jumps[options.proposal]]
        ),
        rule=RULES.index(options.resample),
        threshold=options.threshold(states_only),
        decays=bool(structure.jump_groups),
        step=model.step or 0.0,
        sequential=options.resampler != "systematic",
        by_state=states_only and options.resampler == "systematic",
        binnable=axes is not None,
        shard_tiles=shard_tiles,
        threads=min(options.threads, shards),
    )
    axes = axes or Axes(np.zeros(0, np.int64), np.zeros((hidden, 0)))
    width, bins = padded(size), min(MOST_BINS, max(size, 64))
    particles = Particles(
        size=size,
        states=aligned(
            (2, max(rows, 1), width + WIDTH)
        ),  # the spare vector keeps rows off the same cache sets
        log_weight=aligned((width,)),
        weight=aligned((width,)),
        derived=np.empty((len(structure.derived), width)),
        edges=np.full(width + WIDTH, size, np.int32),
        streams=np.zeros(tiles, np.int64),
        tiles=np.zeros((tiles, ALIVE + 1)),
        misfits=np.zeros(tiles, np.int64),
        extents=np.zeros((tiles, axes.rows.size, 2)),
        histograms=np.empty((shards, bins)),
        axes=axes.rows,
        lift=axes.lift,
    )
    particles.log_weight[size:] = -np.inf
    retry = _retry_fields(model, size, max(rows, 1))
    return [
        Run(
            rank=rank,
            settings=settings,
            kernels=weight_kernels(options.resampler),
            stops=stops,
            particles=particles,
            weights=Weights(scale=np.empty(tiles), mass=np.empty(tiles), ess=size),
            bins=Bins(
                box=np.empty((3, MOST_AXES)),
                histogram=np.zeros(bins * HISTOGRAM_COPIES),
                states=np.empty((hidden, bins)),
                mass=np.empty(bins),
                edges=np.empty(bins, np.int32),
            ),
            reports=reports,
            ancestry=Ancestry(
                history=np.empty((history, rows, size)),
                kept=np.empty((history, rows, retry.get("wanted", 0))),
                latest=-1,
            ),
            retry=Retry(**retry),
            doubt=new_doubt(structure),
            lockstep=new_lockstep(kernels, network.constants(model.parameters), dynamic, size, signals),
            signals=signals,
            stream=np.zeros(1, np.int64),
            indices=aligned((min(width, TILE),), np.int32),
            sample=aligned((dynamic + len(model.reactions), WIDTH)),
            scratch=new_scratch(size),
            time=stops.time[0],
            recorded=-1,
            reach=FIRST_REACH / 16,
            lowest_ess=size,
        )
        for rank in range(settings.threads)
    ]


def _retry_fields(model: Model, size: int, rows: int) -> dict[str, Any]:
    """Each row of readings adds about 1 / `wanted` to the variance of the log-likelihood."""
    if not any(reading.can_miss for reading in model.readings.values()):
        return {}
    wanted = max(min(round(2.5 * math.sqrt(size)), size // 2), 1)
    return {
        "wanted": wanted,
        "most": max(100, 500_000 // max(size, 1000)),
        "states": np.empty((rows, size)),
        "log_weight": np.empty(padded(size)),
        "kept_states": np.empty((rows, wanted)),
        "kept_log_weight": np.empty(wanted),
    }
