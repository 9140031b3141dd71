"""The hidden path given all the data.

One filter's particles descend from a few early ancestors. So many small, independent filters each give
one path, which is weighted by that filter's likelihood: every path then has an ancestor of its own.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..kernels.network import Network
from ..model.model import Model
from ..observations.schedule import Progress, Schedule
from ..results.fit import SeriesFit, derived_rows
from ..results.summary import summarize
from .batch import Batch
from .options import Options
from .start import DrawParameters

_PILOTS, _FIRST_SIZE = 32, 128
_GROWTH, _GROWTH_IF_SOME_DIE = (1.5, 8.0), 2.0  # of the particles, from one set of pilots to the next
_AT_ONCE = 200  # paths between two reports of progress, and the fewest in all
_VARIANCE = 0.6  # of a small filter's log-likelihood
MOST_WORK = 200  # all small filters together, in units of the one large filter
_MOST_PATHS, _PARTICLES_FOR_A_PATH = 20_000, 4
_MOST_VALUES = 50_000_000  # in the paths, or in one filter's ancestry


def smooth_series(
    fit: SeriesFit,
    model: Model,
    network: Network,
    options: Options,
    draw: DrawParameters,
    rng: np.random.Generator,
    progress: Progress | None,
) -> float:
    """Replace the statistics before the final time. Returns the effective number of paths."""
    schedule, rows = fit.schedule, network.structure.rows

    def variance_with(small: Options) -> float:
        pilots = Batch(model, network, [schedule], small, schedule.report_times.size)
        logs = np.concatenate([tasks.log_likelihood for tasks in pilots.chunks(_PILOTS, {}, rng, draw)])
        return float(logs.var()) if np.isfinite(logs).all() else np.inf

    small = fewest_particles(schedule, network, options, variance_with, _VARIANCE)
    count = min(paths_wanted(options), MOST_WORK * options.particles // small.particles)
    count = max(min(count, _affordable(schedule, network)), _AT_ONCE)
    batch, logs, paths = Batch(model, network, [schedule], small, schedule.report_times.size), [], []
    for first in range(0, count, _AT_ONCE):
        for tasks in batch.chunks(min(_AT_ONCE, count - first), {}, rng, draw):
            logs.append(tasks.log_likelihood)
            paths.append(tasks.paths)
        if progress:
            progress(min((first + _AT_ONCE) / count, 1.0))
    log_weight = np.concatenate(logs)
    if log_weight.max() == -np.inf:
        raise schedule.collapse(
            len(schedule.time) - 1, "every one of the smoother's filters died", "use more particles"
        )
    weights, estimated = np.exp(log_weight - log_weight.max()), len(model.hidden) + len(model.priors)
    for report in range(schedule.report_times.size - 1):
        states = np.hstack([each[report] for each in paths])
        derived = derived_rows(model, schedule, report, dict(zip(rows, states, strict=False)), count)
        fit.statistics[report] = summarize(np.vstack([states[:estimated], derived]), weights)
    return float(weights.sum() ** 2 / np.square(weights).sum())


def paths_wanted(options: Options) -> int:
    return min(options.particles // _PARTICLES_FOR_A_PATH, _MOST_PATHS)


def _affordable(schedule: Schedule, network: Network) -> int:
    """Paths in memory."""
    return _MOST_VALUES // (schedule.report_times.size * (len(network.structure.rows) + 1))


def most_particles(schedule: Schedule, network: Network, options: Options) -> int:
    return min(max(_affordable(schedule, network), _FIRST_SIZE), options.particles)


def fewest_particles(
    schedule: Schedule,
    network: Network,
    options: Options,
    variance_with: Callable[[Options], float],
    goal: float,
) -> Options:
    """With which the log-likelihood's variance meets its `goal`. Pilots choose, so that adds no bias."""
    most = most_particles(schedule, network, options)
    small = replace(options, particles=min(_FIRST_SIZE, most))
    while small.particles < most and (variance := variance_with(small)) > goal:
        growth = np.clip(variance / goal, *_GROWTH) if variance < np.inf else _GROWTH_IF_SOME_DIE
        small = replace(small, particles=min(int(small.particles * growth), most))
    return small
