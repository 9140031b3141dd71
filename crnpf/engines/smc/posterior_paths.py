"""Sample hidden paths given all the data, at each of many draws from a posterior.

As in `smoothing.py`, small independent filters give one path each, weighted by their likelihoods. But only
the eight filters of one draw are compared, since the draws have been weighted by the data already.
Normalizing so few weights leaves a bias. It is small while the likelihoods are even, and smaller still if
each is divided by the mean of the other seven and not of all eight (Skare, Bolviken and Holden 2003, Scand.
J. Stat. 30, 719).

`SmcEngine.hidden_states` uses this when its caller averages over many parameter values.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from crnpf.base.errors import FilterCollapse
from crnpf.kernels.network import Network
from crnpf.model.model import by_name
from crnpf.problem.problem import Problem

from ..states import StateDiagnostics
from . import warnings
from .batch import gathered
from .loop.many import Filters
from .options import Options
from .smoothing import MAX_WORK, PathSampler

_FILTERS = 8  # for each draw
# The aim for those filters; a mean's bias is then about a hundredth of its standard deviation.
_LOG_LIKELIHOOD_VARIANCE = 0.3
_PILOT_DRAWS = 6
_CHEAP_WORK = 4e9  # firings in all, or some 20 s: this much may be spent even if the user gave few particles
# At that variance, a filter's likelihood over the mean of the others' averages 1.05. It is far more if now
# and then one meets a state that the others miss, and its draw's fixed weight cannot do justice to that.
_UNEVEN = 1.2  # from this average on, the filters grow
_TOO_UNEVEN = 1.5  # and from this one on, if they cannot, a warning is given
_MIN_DRAWS_TO_JUDGE = 32  # the average of fewer is too noisy to act on
_GROWTH = 4
_MAX_RATIO = 1e6  # for a filter whose seven others have all died
_RARE = 0.01  # this share of the draws or the filters may be lost without a warning


class SampledPaths(NamedTuple):
    """Paths at several parameter values."""

    states: np.ndarray  # (report time, component of a particle, path)
    weights: np.ndarray  # those of one parameter value add up to 1
    value: np.ndarray  # the index of each path's parameter value


@dataclass
class _Tally:
    """What the filters of the present size have done."""

    draws: int = 0
    work: float = 0.0  # the firings and the halts of all particles
    dead_draws: int = 0  # at which every filter lost all its particles
    ratios: float = 0.0  # of each filter's likelihood to the mean of the others', summed
    missed: int = 0  # filters that came nowhere near some of the data
    exploded: int = 0  # filters that were given up

    @property
    def unevenness(self) -> float:
        return self.ratios / (_FILTERS * self.draws)


class PosteriorPaths:
    """Samples the paths of one series, which is one of `series_count` that share the budget."""

    def __init__(
        self,
        problem: Problem,
        network: Network,
        options: Options,
        series_count: int,
        rng: np.random.Generator,
    ) -> None:
        self._model, self._options, self._series_count = problem.model, options, series_count
        self._sampler = PathSampler(problem, network, options, rng)
        self._is_sized = False
        self._tally = _Tally()
        self._restarts = 0

    def sample(self, values: np.ndarray) -> SampledPaths:
        """Sample up to eight paths at each row of `values`."""
        sampler = self._sampler
        if not self._is_sized:
            sampler.choose_size(lambda: self._variance_at(values[:_PILOT_DRAWS]), _LOG_LIKELIHOOD_VARIANCE)
            self._is_sized = True
        chunks = self._run(values)
        weights = self._weigh(chunks)
        if not weights.any():
            remedy = warnings.remedy(self._model, self._options)
            raise FilterCollapse(f"every particle died at many draws from the posterior; {remedy}")
        alive = np.flatnonzero(weights)
        paths = np.concatenate([chunk.paths for chunk in chunks], axis=-1)
        self._restart_if_uneven()
        return SampledPaths(paths[..., alive], weights[alive], alive // _FILTERS)

    def _restart_if_uneven(self) -> None:
        """Go on with larger filters if the likelihoods so far were too uneven.

        The caller must then drop the paths so far; `diagnostics` counts the restarts for that purpose.
        """
        is_uneven = self._tally.draws >= _MIN_DRAWS_TO_JUDGE and self._tally.unevenness > _UNEVEN
        if is_uneven and self._sampler.particles < self._sampler.max_particles:
            self._sampler.grow(_GROWTH)
            self._tally = _Tally()
            self._restarts += 1

    def diagnostics(self) -> StateDiagnostics:
        tally = self._tally
        if not tally.draws:
            return StateDiagnostics(restarts=self._restarts)
        as_in_smoothing = MAX_WORK * self._options.particles // (_FILTERS * self._sampler.particles)
        cheap = _CHEAP_WORK / self._series_count * tally.draws / tally.work
        affordable = int(max(as_in_smoothing, cheap))
        return StateDiagnostics(
            warnings=list(self._warnings()), restarts=self._restarts, affordable_values=affordable
        )

    def _run(self, values: np.ndarray) -> list[Filters]:
        repeated = np.repeat(values, _FILTERS, axis=0)
        return self._sampler.run(len(repeated), by_name(self._model, repeated))

    def _variance_at(self, values: np.ndarray) -> float:
        """Return the variance of a filter's log-likelihood, averaged over `values`; infinite if one died."""
        logs = gathered(self._run(values), "log_likelihood").reshape(-1, _FILTERS)
        return float(logs.var(axis=1, ddof=1).mean()) if np.isfinite(logs).all() else np.inf

    def _weigh(self, chunks: list[Filters]) -> np.ndarray:
        """Return the weight of each filter's path, and add what went wrong to the tally."""
        logs = gathered(chunks, "log_likelihood").reshape(-1, _FILTERS)
        lives = logs.max(axis=1) > -np.inf
        shares = np.exp(logs[lives] - np.logaddexp.reduce(logs[lives], axis=1, keepdims=True))
        ratios = shares / np.maximum((1 - shares) / (_FILTERS - 1), 1 / _MAX_RATIO)
        weights = np.zeros(logs.shape)
        weights[lives] = ratios / ratios.sum(axis=1, keepdims=True)

        tally, particle_stops = self._tally, self._sampler.particles * self._sampler.schedule.time.size
        tally.draws += len(logs)
        tally.work += gathered(chunks, "firings").sum() + logs.size * particle_stops
        tally.dead_draws += int((~lives).sum())
        tally.ratios += float(ratios.sum())
        tally.missed += int(gathered(chunks, "missed_data").sum())
        tally.exploded += int((gathered(chunks, "cut_off") > 0).sum())
        return weights.ravel()

    def _warnings(self) -> Iterator[str]:
        """Yield the gravest fault, if there is one."""
        tally, remedy = self._tally, warnings.remedy(self._model, self._options)
        filters = _FILTERS * tally.draws
        if tally.exploded > _RARE * filters:
            yield f"{tally.exploded / filters:.0%} of the paths exploded, and were left out; {remedy}"
        elif tally.dead_draws > _RARE * tally.draws:
            share = tally.dead_draws / tally.draws
            yield f"every particle died at {share:.0%} of the draws, which were left out; {remedy}"
        elif tally.missed > filters / 2:
            yield warnings.missed_data("some of the data", remedy)
        elif tally.unevenness > _TOO_UNEVEN:
            cause = "few filters met the states that explain the data best"
            yield f"{cause}, so those may have too little weight; {remedy}"
