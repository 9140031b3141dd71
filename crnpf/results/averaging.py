"""The hidden path given all the data, averaged over a posterior: either engine smooths at each draw.

The draws keep equal weights, since they have seen the data already. They are taken in rounds, until the means
are as good as those of so many independent draws of the whole path.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..model.model import Model, by_name
from ..observations.schedule import Progress, Schedule
from .fit import SeriesFit, derived_rows
from .summary import STATISTICS, Laws, marginal, summarize

ROUND = 32  # draws
_LEAST_DRAWS = 4 * ROUND  # these meet any mode of a percent
_LEAST_SHARE = 0.02  # of a variance, that is ever taken to lie between the draws
_TOO_FEW = 50  # effective paths: a mean is then off by a seventh of its deviation
_QUANTILES = 512  # that stand for a derived quantity, which may take other values at each draw
_SAME, _SAME_COUNT = 1e-9, 0.01  # deviations that matter to nobody: as a share of a mean, and in molecules


class Weighted(NamedTuple):
    """Hidden states at one time. Those of each draw have a weight of 1 together."""

    rows: np.ndarray  # (hidden species then variables, state)
    weights: np.ndarray
    draw: np.ndarray  # each one's position in its round, in rising order


class Smoother(ABC):
    """An engine's part. Its schedules report at the past times too."""

    goal: float  # effective paths

    def __init__(self, model: Model, schedules: Sequence[Schedule]) -> None:
        self.model, self.schedules = model, [each.reporting_the_past() for each in schedules]

    @abstractmethod
    def begin_round(self, values: np.ndarray) -> None:
        """At these draws, as (draw, parameter)."""

    @abstractmethod
    def smooth(self, series: int) -> Iterator[list[Weighted]]:
        """For each report time; the draws of the round may come in several parts."""

    def starts_over(self, series: int) -> bool:
        """After a round: whether all that it has given so far is to be dropped."""
        return False

    @abstractmethod
    def most_draws(self, series: int, available: int) -> int: ...

    @abstractmethod
    def variables(self, series: int) -> dict[str, Any]: ...

    @abstractmethod
    def doubts(self, series: int) -> list[str]: ...


def average(
    smoother: Smoother, schedules: Sequence[Schedule], values: np.ndarray, progress: Progress | None
) -> list[SeriesFit]:
    """`values` are equally weighted, as (draw, parameter)."""

    def new_pool(series: int) -> _Pool:
        return _Pool(smoother.model, smoother.schedules[series], extremes[series])

    extremes = _means_at_extremes(smoother, values)
    pools, wanted = list(map(new_pool, range(len(schedules)))), np.full(len(schedules), _LEAST_DRAWS)
    order, done, share = _spread_out(values), 0, 0.0
    while (missing := _missing(smoother, pools, wanted, len(values))).any():
        chosen = values[order.take(done + np.arange(min(ROUND, missing.max())), mode="wrap")]
        smoother.begin_round(chosen)
        for series in np.flatnonzero(missing).tolist():
            pools[series].add(smoother.smooth(series), chosen)
            wanted[series] = max(smoother.goal * pools[series].share_between_draws, _LEAST_DRAWS)
            if smoother.starts_over(series):
                pools[series] = new_pool(series)
        done += len(chosen)
        if progress:
            progress(
                share := max(share, done / (done + _missing(smoother, pools, wanted, len(values)).max()))
            )
    return [
        _series_fit(smoother, series, pool, schedule, values)
        for series, (pool, schedule) in enumerate(zip(pools, schedules, strict=True))
    ]


def _missing(smoother: Smoother, pools: Sequence["_Pool"], wanted: np.ndarray, available: int) -> np.ndarray:
    """Draws, for each series."""
    most = [smoother.most_draws(series, available) for series in range(len(pools))]
    return np.maximum(np.minimum(wanted, most) - [each.draws for each in pools], 0)


def _means_at_extremes(smoother: Smoother, values: np.ndarray) -> list[np.ndarray]:
    """For each series, the least and the greatest mean at the draws where some parameter has its own."""
    chosen = values[np.unique([values.argmin(axis=0), values.argmax(axis=0)])]
    smoother.begin_round(chosen)
    found = []
    for series, schedule in enumerate(smoother.schedules):
        means = [
            [
                _means_by_draw(_quantities(smoother.model, schedule, report, states, chosen), states)
                for report, states in enumerate(part)
            ]
            for part in smoother.smooth(series)
        ]
        every = np.concatenate(means, axis=-1)
        found.append(np.array([every.min(axis=-1), every.max(axis=-1)]))
    return found


def _quantities(
    model: Model, schedule: Schedule, report: int, states: Weighted, values: np.ndarray
) -> np.ndarray:
    """(hidden species then derived quantities, state)"""
    counts = states.rows[: len(model.hidden)]
    if not model.derived:
        return counts
    known = dict(zip((*model.hidden, *model.variables), states.rows, strict=True))
    known |= by_name(model, values[states.draw])
    return np.vstack([counts, derived_rows(model, schedule, report, known, states.weights.size)])


def _means_by_draw(rows: np.ndarray, states: Weighted) -> np.ndarray:
    """(row, draw)"""
    with np.errstate(all="ignore"):
        return np.add.reduceat(
            rows * states.weights, np.flatnonzero(np.diff(states.draw, prepend=-1)), axis=1
        )


def _spread_out(values: np.ndarray) -> np.ndarray:
    """An order of the draws, of which every beginning covers the posterior evenly.

    The draws are halved by one parameter after another, and the two halves take turns. Chance picks within a
    half, the same on every run, so that no side of it is favoured.
    """
    rng = np.random.default_rng(0)

    def ordered(members: np.ndarray, depth: int) -> np.ndarray:
        if members.size < 2:
            return members
        members = members[np.argsort(values[members, depth % values.shape[1]], kind="stable")]
        first, second = np.array_split(members[:: rng.choice([-1, 1])], 2)
        members[0::2], members[1::2] = ordered(first.copy(), depth + 1), ordered(second.copy(), depth + 1)
        return members

    return ordered(np.arange(len(values)), 0)


class _Pool:
    """At each report time of one series, the law of each hidden species and derived quantity."""

    def __init__(self, model: Model, schedule: Schedule, extremes: np.ndarray) -> None:
        self.model, self.schedule, self.extremes, self.draws = model, schedule, extremes, 0
        shape = (schedule.report_times.size, len(model.hidden) + len(model.derived))
        self.laws = [[[np.zeros((2, 0))] for _ in range(shape[1])] for _ in range(shape[0])]
        # The sums are of offsets from a first mean, which keeps the digits of a large count.
        self.origin = np.zeros(shape)
        self.sums, self.squares, self.squared_means = np.zeros((3, *shape))

    def add(self, parts: Iterator[list[Weighted]], values: np.ndarray) -> None:
        for part in parts:
            for report, states in enumerate(part):
                self._add_at(report, states, values)
            self.draws += np.unique(part[0].draw).size
        for laws in self.laws:
            for row, pieces in enumerate(laws):
                pieces[:] = [_merged(np.hstack(pieces), is_count=row < len(self.model.hidden))]

    def _add_at(self, report: int, states: Weighted, values: np.ndarray) -> None:
        model, weights = self.model, states.weights
        rows = _quantities(model, self.schedule, report, states, values)
        with np.errstate(all="ignore"):  # a derived quantity need not be finite
            if not self.draws:
                self.origin[report] = rows @ weights / weights.sum()
            offsets = rows - self.origin[report][:, None]
            self.sums[report] += offsets @ weights
            self.squares[report] += np.square(offsets) @ weights
            self.squared_means[report] += np.square(_means_by_draw(offsets, states)).sum(axis=1)
        for row, pieces in enumerate(self.laws[report]):
            is_long = weights.size > _QUANTILES
            piece = np.array([rows[row], weights])
            pieces.append(_merged(piece, is_count=row < len(model.hidden)) if is_long else piece)

    def _variances(self, squares: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            return np.maximum(squares / self.draws - np.square(self.sums / self.draws), 0.0)

    @property
    def share_between_draws(self) -> float:
        """The largest share of a variance that is that of the means at each draw.

        The draws so far may have missed as much as one of them stands for, and that may lie at an extreme.
        """
        with np.errstate(all="ignore"):
            unseen = np.square(self.extremes - self.origin - self.sums / self.draws).max(axis=0) / self.draws
            floor = np.square(_SAME * self.origin)
            floor[:, : len(self.model.hidden)] += _SAME_COUNT**2
            shares = (self._variances(self.squared_means) + unseen) / (
                self._variances(self.squares) + unseen + floor
            )
        return float(np.max(shares[np.isfinite(shares)], initial=_LEAST_SHARE))

    def statistics(self) -> np.ndarray:
        """(report time, hidden species then derived quantities, STATISTICS)"""
        found = np.empty((*self.origin.shape, len(STATISTICS)))
        for report, row in np.ndindex(self.origin.shape):
            values, weights = self.laws[report][row][0]
            found[report, row] = summarize(values[None], weights)[0]
        found[..., 0] = self.origin + self.sums / self.draws
        found[..., 1] = np.sqrt(self._variances(self.squares))
        return np.where(np.isfinite(found).all(axis=-1, keepdims=True), found, np.nan)

    def counts_at(self, time: float) -> list[tuple[np.ndarray, np.ndarray]]:
        laws = self.laws[int(np.searchsorted(self.schedule.report_times, time))]
        return [marginal(*pieces[0]) for pieces in laws[: len(self.model.hidden)]]


def _merged(law: np.ndarray, is_count: bool) -> np.ndarray:
    """Of values over their weights. A count keeps its whole law."""
    values, weights = law
    if is_count:
        counts, shares = marginal(values, weights)
        return np.array([counts, shares * weights.sum()])
    values, which = np.unique(values, return_inverse=True)
    weights = np.bincount(which, weights)
    if values.size <= _QUANTILES:
        return np.array([values, weights])
    each = weights.sum() / _QUANTILES
    middles = np.searchsorted(np.cumsum(weights), each * (np.arange(_QUANTILES) + 0.5))
    return np.array([values[middles], np.full(_QUANTILES, each)])


def _series_fit(
    smoother: Smoother, series: int, pool: _Pool, schedule: Schedule, values: np.ndarray
) -> SeriesFit:
    hidden, even = len(smoother.model.hidden), np.full(len(values), 1 / len(values))
    pooled = pool.statistics()[np.searchsorted(pool.schedule.report_times, schedule.report_times)]
    parameters = np.tile(summarize(values.T, even), (len(pooled), 1, 1))
    statistics = np.concatenate([pooled[:, :hidden], parameters, pooled[:, hidden:]], axis=1)
    laws = [
        Laws(
            pool.counts_at(time),
            [pool.counts_at(past) for past in schedule.past_times if past <= time],
            values,
            even,
        )
        for time in schedule.law_times
    ]
    distinct = min(pool.draws, len(values))
    effective = pool.draws / pool.share_between_draws if distinct >= ROUND else distinct
    doubts = smoother.doubts(series)
    if effective < _TOO_FEW:
        doubts.append(
            f"the path rests on {distinct:,} draw(s) from the posterior, which is as good as about "
            f"{effective:.0f} independent path(s); use more draws or more particles"
        )
    variables = {"posterior_draws": pool.draws, "smoothing_ess": effective, **smoother.variables(series)}
    return SeriesFit(schedule, statistics, laws, variables, doubts)
