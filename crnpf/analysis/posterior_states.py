"""The hidden path given all the data, averaged over a posterior of the parameters.

    p(x | data) = the mean over the draws of p(x | data, draw)

Any engine gives the smoothing distribution at each draw. The draws keep equal weights, since they have seen
the data already. Averaging whole distributions leaves only the part of the variance that lies between the
draws (Rao-Blackwellization), so few draws often do. They are taken in rounds, until each mean is as precise
as that of the wanted number of independent paths.

Both filters call `fit_over_posterior` when they are given `posterior=`.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from ..base.progress import Progress
from ..base.weights import MIN_EFFECTIVE
from ..engines.base import Engine
from ..engines.states import HiddenStates, StateQuery, StateRequest
from ..results.fit import SeriesFit
from ..results.summary import Distributions, summarize
from .running_mixture import RunningMixture

_ROUND = 32  # draws: two SIMD vectors
_MIN_DRAWS = 4 * _ROUND  # these are likely to meet any mode that holds a percent of the posterior


def fit_over_posterior(
    engine: Engine,
    draws: np.ndarray,
    paths: float,
    settings: Any,
    rng: np.random.Generator,
    progress: Progress | None,
) -> list[SeriesFit]:
    """Return each series' results, as precise as this many independent `paths` would make them.

    `draws` are equally weighted, as (draw, parameter). `settings` are the engine's own for hidden states.
    """
    all_series = [
        _SeriesAverage(engine, series, paths, len(draws)) for series in range(len(engine.problem.schedules))
    ]

    def ask(chosen: Sequence[_SeriesAverage], values: np.ndarray) -> Iterator[HiddenStates]:
        request = StateRequest([each.query for each in chosen], settings=settings, is_averaged=True)
        return engine.hidden_states(values, request, rng)

    # The draws at which some parameter is least or greatest show what an unseen tail might do.
    extremes = draws[np.unique([draws.argmin(axis=0), draws.argmax(axis=0)])]
    for reply in ask(all_series, extremes):
        all_series[reply.series].mixture.note_extremes(reply, extremes)

    order, done, share_done = _stratified_order(draws), 0, 0.0
    while unfinished := [each for each in all_series if each.missing]:
        count = min(_ROUND, max(each.missing for each in unfinished))
        values = draws[order.take(done + np.arange(count), mode="wrap")]
        for reply in ask(unfinished, values):
            all_series[reply.series].add(reply, values)
        for each in unfinished:
            each.end_round()
        done += count
        if progress:
            share_done = max(share_done, done / (done + max(each.missing for each in all_series)))
            progress(share_done)
    return [each.fit(draws) for each in all_series]


class _SeriesAverage:
    """The average for one series, and how many more draws it needs."""

    def __init__(self, engine: Engine, series: int, paths: float, available: int) -> None:
        self._engine, self._series, self._paths, self._available = engine, series, paths, available
        self._model, self._schedule = engine.problem.model, engine.problem.schedules[series]
        self._times = np.union1d(self._schedule.report_times, self._schedule.past_times)
        self.query = StateQuery.smoothed(series, self._schedule.stops_at(self._times))
        self.mixture = RunningMixture(self._model, self._schedule, self._times)
        self._wanted = _MIN_DRAWS
        self._restarts = 0  # of the engine, so far

    @property
    def missing(self) -> int:
        """The number of further draws that this series needs, as far as it can have them.

        An exact engine gains nothing from a draw that it has had already, but particles do.
        """
        affordable = max(self._engine.state_diagnostics(self._series).affordable_values, _ROUND)
        limit = self._available if self._engine.is_exact else affordable
        return max(int(min(self._wanted, limit)) - self.mixture.draws, 0)

    def add(self, reply: HiddenStates, values: np.ndarray) -> None:
        """Add a reply to the mixture, which first starts again if the engine has done so."""
        restarts = self._engine.state_diagnostics(self._series).restarts
        if restarts > self._restarts:
            self._restarts, extremes = restarts, self.mixture.extremes
            self.mixture = RunningMixture(self._model, self._schedule, self._times)
            self.mixture.extremes = extremes
        self.mixture.add(reply, values)

    def end_round(self) -> None:
        """Update the number of draws wanted."""
        self.mixture.compress()
        self._wanted = int(max(self._paths * self.mixture.share_between_draws, _MIN_DRAWS))

    def fit(self, draws: np.ndarray) -> SeriesFit:
        schedule, mixture, hidden = self._schedule, self.mixture, len(self._model.hidden)
        even = np.full(len(draws), 1 / len(draws))
        pooled = mixture.statistics()[np.searchsorted(self._times, schedule.report_times)]
        parameters = np.tile(summarize(draws.T, even), (len(pooled), 1, 1))
        statistics = np.concatenate([pooled[:, :hidden], parameters, pooled[:, hidden:]], axis=1)
        distributions = []
        for time in schedule.law_times:
            past = [mixture.marginals(past_time) for past_time in schedule.past_times if past_time <= time]
            distributions.append(Distributions(mixture.marginals(time), past, draws, even))

        # With less than a round of distinct draws, the variance between them is not known.
        distinct = min(mixture.draws, len(draws))
        effective = mixture.draws / mixture.share_between_draws if distinct >= _ROUND else distinct
        diagnostics = self._engine.state_diagnostics(self._series)
        warnings = list(diagnostics.warnings)
        if effective < MIN_EFFECTIVE:
            warnings.append(
                f"the path rests on {distinct:,} draw(s) from the posterior, which is as good as about "
                f"{effective:.0f} independent path(s); use more draws or more particles"
            )
        variables = {"posterior_draws": mixture.draws, "smoothing_ess": effective, **diagnostics.variables}
        return SeriesFit(schedule, statistics, distributions, variables, warnings)


def _stratified_order(draws: np.ndarray) -> np.ndarray:
    """Return an order of the draws in which the first n, for any n, cover the posterior evenly.

    The draws are halved at the median of one parameter after another, as in a k-d tree, and the two halves
    take turns. Which goes first is random, but the same on every run, so that no side is favoured.
    """
    rng = np.random.default_rng(0)

    def ordered(members: np.ndarray, level: int) -> np.ndarray:
        if members.size < 2:
            return members
        members = members[np.argsort(draws[members, level % draws.shape[1]], kind="stable")]
        first, second = np.array_split(members[:: rng.choice([-1, 1])], 2)
        members[0::2], members[1::2] = ordered(first.copy(), level + 1), ordered(second.copy(), level + 1)
        return members

    return ordered(np.arange(len(draws)), 0)
