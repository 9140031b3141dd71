"""Hidden paths given all the data, at draws from a posterior.

As in `smoothing`, small independent filters give one path each, weighted by that filter's likelihood.
But only the filters of one draw are compared, since the draws have seen the data already.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ..base.errors import FilterCollapse, within
from ..kernels.network import compile_network
from ..kernels.structure import structure_of
from ..model.model import Model, by_name
from ..observations.read import about
from ..observations.schedule import Schedule
from ..results.averaging import ROUND, Smoother, Weighted
from .batch import Batch, Tasks
from .options import Options
from .smoothing import MOST_WORK, fewest_particles, most_particles, paths_wanted

_FILTERS = 8  # for each draw
_VARIANCE = 0.3  # of their log-likelihoods; a mean's bias is then about a hundredth of its deviation
_PILOT_DRAWS = 6
_CHEAP = 4e9  # events in all, or some 20 s: this much may be spent even on few particles
# A filter's likelihood over the mean of its peers' averages 1.05 at that variance. It is far more if now
# and then one meets a state that the others miss, which its draw's weight cannot do justice to.
_UNEVEN, _TOO_UNEVEN = 1.2, 1.5  # from which the filters grow; and, if they cannot, a warning is given
_GROWTH, _MOST_RATIO = 4, 1e6
_RARE = 0.01  # of the draws or the filters: so many may be lost without a warning


@dataclass
class _Record:
    """Of one series."""

    options: Options
    draws: int = 0
    work: float = 0.0  # events and stops, of all particles
    dead: int = 0  # draws, of which every filter lost its particles
    ratios: float = 0.0  # of each filter's likelihood to its peers', summed
    missed: int = 0  # filters that came nowhere near some of the data,
    exploded: int = 0  # or were given up

    @property
    def unevenness(self) -> float:
        return self.ratios / (_FILTERS * self.draws)

    def faults(self) -> Iterator[str]:
        filters = _FILTERS * self.draws
        if self.exploded > _RARE * filters:
            yield f"{self.exploded / filters:.0%} of the paths exploded, and were left out"
        elif self.dead > _RARE * self.draws:
            yield f"every particle died at {self.dead / self.draws:.0%} of the draws, which were left out"
        elif self.missed > filters / 2:
            yield "no particle came near some of the data, so the states that explain them may be missing"
        elif self.unevenness > _TOO_UNEVEN:
            yield "few filters met the states that explain the data best, so those may have too little weight"


class ParticleSmoother(Smoother):
    def __init__(
        self, model: Model, schedules: Sequence[Schedule], options: Options, rng: np.random.Generator
    ) -> None:
        super().__init__(model, schedules)
        self.options, self.rng, self.goal = options, rng, paths_wanted(options)
        self.network = compile_network(structure_of(model, model.observed, (), model.priors))
        self.records: dict[int, _Record] = {}

    def begin_round(self, values: np.ndarray) -> None:
        self.values = values

    def smooth(self, series: int) -> Iterator[list[Weighted]]:
        schedule = self.schedules[series]
        with within(about(schedule.data, [each.data for each in self.schedules])):
            if series not in self.records:
                variance_with = partial(self._variance_with, schedule)
                small = fewest_particles(schedule, self.network, self.options, variance_with, _VARIANCE)
                self.records[series] = _Record(small)
            record = self.records[series]
            chunks = self._run(schedule, record.options, self.values)
            weights = _weights(record, chunks)
            record.work += (
                _by_draw(chunks, "events").sum()
                + weights.size * record.options.particles * schedule.time.size
            )
            if not weights.any():
                remedy = self.options.remedy(self.model)
                raise FilterCollapse(f"every particle died at many draws from the posterior; {remedy}")
        alive, rows = np.flatnonzero(weights), len(self.model.hidden) + len(self.model.variables)
        paths = np.concatenate([each.paths[:, :rows] for each in chunks], axis=-1)[..., alive]
        yield [Weighted(states, weights[alive], alive // _FILTERS) for states in paths]

    def _run(self, schedule: Schedule, options: Options, values: np.ndarray) -> list[Tasks]:
        batch = Batch(self.model, self.network, [schedule], options, schedule.report_times.size)
        repeated = np.repeat(values, _FILTERS, axis=0)
        return list(batch.chunks(len(repeated), by_name(self.model, repeated), self.rng))

    def _variance_with(self, schedule: Schedule, options: Options) -> float:
        logs = _by_draw(self._run(schedule, options, self.values[:_PILOT_DRAWS]), "log_likelihood")
        return float(logs.var(axis=1, ddof=1).mean()) if np.isfinite(logs).all() else np.inf

    def starts_over(self, series: int) -> bool:
        """With more particles."""
        small = self.records[series].options
        most = most_particles(self.schedules[series], self.network, self.options)
        if self.records[series].unevenness <= _UNEVEN or small.particles >= most:
            return False
        self.records[series] = _Record(replace(small, particles=min(_GROWTH * small.particles, most)))
        return True

    def most_draws(self, series: int, available: int) -> int:
        """A draw may be used again."""
        if not (record := self.records[series]).draws:
            return ROUND
        as_in_smoothing = MOST_WORK * self.options.particles // (_FILTERS * record.options.particles)
        cheap = _CHEAP / len(self.schedules) * record.draws / record.work
        return int(max(as_in_smoothing, cheap, ROUND))

    def variables(self, series: int) -> dict[str, Any]:
        return {}

    def doubts(self, series: int) -> list[str]:
        return [f"{each}; {self.options.remedy(self.model)}" for each in self.records[series].faults()]


def _by_draw(chunks: Sequence[Tasks], name: str) -> np.ndarray:
    return np.concatenate([getattr(each, name) for each in chunks]).reshape(-1, _FILTERS)


def _weights(record: _Record, chunks: Sequence[Tasks]) -> np.ndarray:
    """Of each filter's path. What went wrong is added to the `record`.

    A likelihood is set against the other filters' alone, as by Skare, Bolviken and Holden (2003). Its share
    of the sum of all eight would be too small when it is large, and give several times the bias.
    """
    logs = _by_draw(chunks, "log_likelihood")
    lives = logs.max(axis=1) > -np.inf
    shares = np.exp(logs[lives] - np.logaddexp.reduce(logs[lives], axis=1, keepdims=True))
    ratios = shares / np.maximum((1 - shares) / (_FILTERS - 1), 1 / _MOST_RATIO)
    weights = np.zeros(logs.shape)
    weights[lives] = ratios / ratios.sum(axis=1, keepdims=True)
    record.draws += len(logs)
    record.dead += int((~lives).sum())
    record.ratios += float(ratios.sum())
    record.missed += int(_by_draw(chunks, "missed").sum())
    record.exploded += int((_by_draw(chunks, "cut") > 0).sum())
    return weights.ravel()
