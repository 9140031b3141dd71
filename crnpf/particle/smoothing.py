"""The hidden path given all the data.

One filter's particles descend from a few early ancestors. So many small, independent filters each give
one path, which is weighted by that filter's likelihood: every path then has an ancestor of its own.
"""

from dataclasses import replace

import numpy as np

from ..kernels.network import Network
from ..model.model import Model
from ..observations.schedule import Progress
from ..results.fit import SeriesFit, derived_rows
from ..results.summary import summarize
from .batch import Batch
from .options import Options
from .start import DrawParameters

_PILOTS, _FIRST_SIZE = 32, 128
_VARIANCE = 0.6  # of a small filter's log-likelihood
_MOST_WORK = 200  # all small filters together, in units of the one large filter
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
    affordable = _MOST_VALUES // (schedule.report_times.size * (len(rows) + 1))
    small = _small_options(fit, model, network, options, max(affordable, _FIRST_SIZE), draw, rng)
    count = min(options.particles // 4, 20_000, _MOST_WORK * options.particles // small.particles)
    count = max(min(count, affordable), 200)
    batch, logs, paths = Batch(model, network, [schedule], small, schedule.report_times.size), [], []
    for first in range(0, count, 200):
        for tasks in batch.chunks(min(200, count - first), {}, rng, draw):
            logs.append(tasks.log_likelihood)
            paths.append(tasks.paths)
        if progress:
            progress(min((first + 200) / count, 1.0))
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


def _small_options(
    fit: SeriesFit,
    model: Model,
    network: Network,
    options: Options,
    most: int,
    draw: DrawParameters,
    rng: np.random.Generator,
) -> Options:
    """The fewest particles that give even weights. Pilots choose them, so the choice adds no bias."""
    most = min(most, options.particles)
    small = replace(options, particles=min(_FIRST_SIZE, most))
    while small.particles < most:
        pilots = Batch(model, network, [fit.schedule], small, fit.schedule.report_times.size).chunks(
            _PILOTS, {}, rng, draw
        )
        logs = np.concatenate([tasks.log_likelihood for tasks in pilots])
        variance = logs.var() if np.isfinite(logs).all() else 2 * _VARIANCE
        if variance <= _VARIANCE:
            break
        small = replace(
            small, particles=min(int(small.particles * np.clip(variance / _VARIANCE, 1.5, 8)), most)
        )
    return small
