"""Sample hidden paths given all the data, at each of many draws from a posterior.

As in `smoothing.py`, small independent filters give paths, weighted by their likelihoods. But each gives one,
and only the eight filters of one draw are compared, since the draws have been weighted by the data already.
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
# The bias is in proportion to the variance of a filter's likelihood over the mean of the other seven's. That
# of its logarithm would overlook the rare filter that meets a state which the others miss.
_MAX_VARIANCE = 0.4  # up to this, a mean's bias is some hundredths of its standard deviation at most
_VARIANCE_AIMED_AT = 0.2  # when the filters grow
_VARIANCE_TO_WARN_OF = 1.5  # if they cannot
_MAX_GROWTH = 8  # at once, as such a variance is rough
_CHEAP_WORK = 4e9  # firings in all, or some 20 s: this much may be spent even if the user gave few particles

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
    squares: float = 0.0  # the sum of (a filter's likelihood / the mean of the others' - 1)^2
    missed: int = 0  # filters that came nowhere near some of the data
    exploded: int = 0  # filters that were given up

    @property
    def variance(self) -> float:
        return self.squares / (_FILTERS * self.draws)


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
        self._tally = _Tally()
        self._restarts = 0

    def sample(self, values: np.ndarray) -> SampledPaths:
        """Sample up to eight paths at each row of `values`.

        If the likelihoods so far are too uneven, it starts again with larger filters. The caller must then
        drop the earlier paths; `diagnostics` counts the restarts for that purpose.
        """
        sampler = self._sampler
        while True:
            chunks = self._run(values)
            weights = self._weigh(chunks)
            if self._tally.variance <= _MAX_VARIANCE or sampler.particles == sampler.max_particles:
                break
            sampler.grow(min(self._tally.variance / _VARIANCE_AIMED_AT, _MAX_GROWTH))
            self._tally = _Tally()
            self._restarts += 1
        if not weights.any():
            remedy = warnings.remedy(self._model, self._options)
            raise FilterCollapse(f"every particle died at many draws from the posterior; {remedy}")
        alive = np.flatnonzero(weights)
        paths = np.concatenate([chunk.paths for chunk in chunks], axis=-1)
        return SampledPaths(paths[..., alive], weights[alive], alive // _FILTERS)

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
        of_dead_draws = _FILTERS**2 * (~lives).sum()  # as if one filter had survived at each
        tally.squares += float(np.square(ratios - 1).sum() + of_dead_draws)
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
        elif tally.variance > _VARIANCE_TO_WARN_OF:
            cause = "few filters met the states that explain the data best"
            yield f"{cause}, so those may have too little weight; {remedy}"
