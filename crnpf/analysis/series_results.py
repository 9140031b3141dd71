"""What a fit says about each series: its own values of the random effects, and its log-likelihood.

In a posterior, each draw of the population's parameters comes with one draw of every series' effects, so
those have the uncertainty of both. At a maximum, they are conditional on the estimate (empirical Bayes).
`finished_fit.py` and `finished_maximum.py` add these groups to their results.
"""

import numpy as np
import xarray as xr

from ..base.errors import RunError
from ..base.weights import MIN_EFFECTIVE
from ..engines.kept import KeptSeries, keys_of
from ..engines.tuner import EngineTuner
from ..inference.chains import Chains
from ..inference.sampler.weights import resample
from ..problem.problem import Problem
from ..results.posterior import CHAINS
from ..results.series import log_likelihood_group, series_parameters_group, series_summary_group

_MAX_NUMBERS = 20_000_000  # in one group: 160 MB. With more, it has evenly spaced draws.
_MIN_DRAWS_PER_CHAIN = 100
# At a maximum: the draws of each series' effects, and how they are got from particles.
_DRAWS = 2000
_RUNS_AT_ONCE, _PICKS_PER_RUN, _MAX_RUNS = 32, 16, 1024
_WANTED_EFFECTIVE = 1000
_MAX_SECONDS = 20.0


def posterior_groups(
    problem: Problem, chains: Chains, kept: KeptSeries, tuner: EngineTuner
) -> dict[str, xr.Dataset]:
    """Return those of `series_parameters`, `series_summary` and `log_likelihood` that apply."""
    effects, individuals = problem.model.effects, sum(data.copies for data in problem.series)
    has_terms = tuner.engine.is_exact and individuals > 1
    if not (effects or has_terms):
        return {}
    numbers_each = max(len(effects) * len(problem.series), has_terms * individuals)
    positions = chains.spaced(max(_MAX_NUMBERS // (CHAINS * numbers_each), _MIN_DRAWS_PER_CHAIN))
    values = chains.values(positions)
    keys, runs = keys_of(values, chains.log_likelihood[:, positions].ravel()), kept.runs
    if missing := {key: value for key, value in zip(keys, values, strict=True) if key not in runs}:
        reply = tuner.by_series(np.array([*missing.values()]), int(bool(effects)))
        if not np.isfinite(reply.total).all():
            raise RunError("the likelihood could not be computed again at some draws")
        runs = runs | dict(zip(missing, zip(reply.by_series, reply.effects, strict=True), strict=True))
    groups = {}
    if effects:
        drawn = np.array([runs[key][1][:, 0] for key in keys])
        groups["series_parameters"] = series_parameters_group(problem, drawn, positions)
        groups["series_summary"] = series_summary_group(problem, drawn)
    if has_terms:
        groups["log_likelihood"] = log_likelihood_group(
            problem, np.array([runs[key][0] for key in keys]), positions
        )
    return groups


def summary_at(
    problem: Problem, value: np.ndarray, tuner: EngineTuner, rng: np.random.Generator
) -> tuple[xr.Dataset, list[str]]:
    """Return the group `series_summary` at one parameter `value`, and any warning about it."""
    size = int(np.clip(_MAX_NUMBERS // len(problem.series), CHAINS * _MIN_DRAWS_PER_CHAIN, _DRAWS))
    if not tuner.engine.is_exact:
        return _by_particles(problem, value, size, tuner, rng)
    reply = tuner.by_series(value[None], size)
    if not np.isfinite(reply.total[0]):
        raise RunError("the likelihood could not be computed again at the estimate")
    return series_summary_group(problem, reply.effects[0].swapaxes(0, 1)), []


def _by_particles(
    problem: Problem, value: np.ndarray, size: int, tuner: EngineTuner, rng: np.random.Generator
) -> tuple[xr.Dataset, list[str]]:
    """Pool the draws of many runs, each weighted by its estimate of the series' likelihood.

    Draws that are copies within a run count as one in the effective sample size.
    """
    copies = np.array([data.copies for data in problem.series])
    logs, drawn, seconds = [], [], 0.0
    while True:
        reply = tuner.by_series(np.tile(value, (_RUNS_AT_ONCE, 1)), _PICKS_PER_RUN)
        if not np.isfinite(reply.by_series).any(axis=0).all():
            raise RunError("every particle of some series died at the estimate")
        logs.append(np.nan_to_num(reply.by_series / copies, nan=-np.inf, neginf=-np.inf))
        drawn.append(reply.effects)
        seconds += reply.seconds.sum()
        picks = np.concatenate(drawn)  # (run, series, pick, effect)
        log_weights = np.concatenate(logs)  # (run, series)
        weights = np.exp(log_weights - log_weights.max(axis=0))
        share_of_equal_pairs = (picks[:, :, :, None] == picks[:, :, None]).all(axis=-1).mean(axis=(2, 3))
        effective = (weights.sum(axis=0) ** 2 / (weights**2 * share_of_equal_pairs).sum(axis=0)).min()
        if effective >= _WANTED_EFFECTIVE or seconds > _MAX_SECONDS or len(weights) >= _MAX_RUNS:
            break
    chosen = []
    for series, of_runs in enumerate(weights.T):
        of_picks = np.repeat(of_runs, _PICKS_PER_RUN)
        chosen.append(picks[:, series].reshape(of_picks.size, -1)[resample(of_picks, size, rng)])
    rough = (
        f"some series' own values rest on about {effective:.0f} independent draws; `crnpf filter --smooth` "
        "at the estimate can take more particles"
    )
    warnings = [rough] if effective < MIN_EFFECTIVE else []
    return series_summary_group(problem, np.stack(chosen, axis=1)), warnings
