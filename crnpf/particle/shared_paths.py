"""The particle filter for snapshots at known parameters: each row weighs the paths of its cohort."""

import math
from collections.abc import Sequence

import numpy as np

from ..model.model import Model
from ..observations.schedule import READ, Progress, Schedule
from ..results.fit import SeriesFit, derived_rows
from ..results.summary import Law, Laws, marginal, summarize
from .cohorts import Cohort, Rows, cohorts_of
from .options import FEW, Options

_NOISY = 1.0  # the standard error of a log-likelihood


class _Paths:
    def __init__(self, cohort: Cohort, size: int, rng: np.random.Generator) -> None:
        self.cohort, self.model = cohort, cohort.model
        self.times = np.unique(np.concatenate([each.time for each in cohort.schedules]))
        self.states, self.events = cohort.simulate({}, size, self.times, np.inf, rng)
        self.influence = np.zeros(size)  # of each path, on the log-likelihood of all the rows

    def at(self, time: float) -> dict[str, np.ndarray]:
        return {name: each[:, np.searchsorted(self.times, time)] for name, each in self.states.items()}

    def log_densities(self, schedule: Schedule) -> tuple[np.ndarray, bool]:
        """And whether no path came near the row."""
        rows = Rows(self.model, [schedule])
        distinct, which = rows.distinct(self.at(rows.time))
        logs = rows.log_densities(slice(None), distinct, which.max() + 1)
        return logs[0, which], bool(rows.are_missed(slice(None), distinct, logs.max(axis=1))[0])

    def statistics(self, schedule: Schedule, report: int, weights: np.ndarray) -> np.ndarray:
        state = self.at(schedule.report_times[report])
        derived = derived_rows(self.model, schedule, report, state, weights.size)
        return summarize(np.vstack([*(state[name] for name in self.model.hidden), derived]), weights)

    def laws(self, time: float, weights: np.ndarray) -> list[Law]:
        state = self.at(time)
        return [marginal(state[name], weights) for name in self.model.hidden]


class SharedPaths:
    def __init__(
        self, model: Model, schedules: Sequence[Schedule], size: int, rng: np.random.Generator
    ) -> None:
        self.model, self.size, self.options, self.rng = model, size, Options(size), rng
        self.cohorts = {
            id(each): cohort for cohort in cohorts_of(model, schedules) for each in cohort.schedules
        }
        self.paths: _Paths | None = None  # of the latest cohort
        self.variance = 0.0  # of the log-likelihood, from the earlier ones

    def fit(
        self, schedule: Schedule, smooth: bool, progress: Progress | None
    ) -> tuple[SeriesFit, np.ndarray] | None:
        """And the log-likelihood after each stop. None for a series that needs particles of its own."""
        if not (cohort := self.cohorts.get(id(schedule))):
            return None
        if not (self.paths and self.paths.cohort is cohort):
            self.variance, self.paths = self._variance(), _Paths(cohort, self.size, self.rng)
        paths, seen_at, even = self.paths, schedule.data.end, np.ones(self.size)
        logs, is_missed = (
            paths.log_densities(schedule) if schedule.read.size else (np.zeros(self.size), False)
        )
        if logs.max() == -np.inf:
            return None
        weights = np.exp(logs - logs.max())
        total = schedule.data.copies * (logs.max() + math.log(weights.mean()))
        paths.influence += schedule.data.copies * weights / weights.mean()
        effective, is_seen = weights.sum() ** 2 / (weights @ weights), schedule.report_times >= seen_at
        statistics = [
            paths.statistics(schedule, report, weights if smooth or is_seen[report] else even)
            for report in range(is_seen.size)
        ]
        variables = {
            "ess": np.where(is_seen, effective, self.size),
            "running_log_likelihood": np.where(is_seen, total, 0.0),
            "lowest_ess": effective,
            "resamplings": 0,
            "jumps_resampled": 0,
            "moves": paths.events / self.size,
        }
        if smooth:
            variables["smoothing_ess"] = effective
        laws = [
            _laws(paths, schedule, time, weights if time >= seen_at else even) for time in schedule.law_times
        ]
        doubts = []
        if effective < FEW:
            doubts.append(self.options.too_few(self.model, effective))
        elif is_missed:
            doubts.append(
                "no particle came near its row, so the states that explain it may be missing; "
                f"{self.options.remedy(self.model)}"
            )
        if progress:
            progress(1.0)
        running = np.where(np.cumsum(schedule.action == READ), total, 0.0)
        return SeriesFit(schedule, np.array(statistics), laws, variables, doubts), running

    def _variance(self) -> float:
        return self.variance + (float(self.paths.influence.var()) / self.size if self.paths else 0.0)

    def doubts(self, of_the_others: float) -> list[str]:
        """With the variance from the series that had particles of their own."""
        if (error := math.sqrt(self._variance() + of_the_others)) <= _NOISY:
            return []
        return [
            f"the log-likelihood of the snapshots has a standard error of about {error:.2g}, and tends to "
            f"be too low; {self.options.remedy(self.model)}"
        ]


def _laws(paths: _Paths, schedule: Schedule, time: float, weights: np.ndarray) -> Laws:
    past = [paths.laws(each, weights) for each in schedule.past_times if each <= time]
    laws = Laws(paths.laws(time, weights), past, np.zeros((weights.size, 0)), np.zeros(0))
    if schedule.past_times.size:
        effective = weights.sum() ** 2 / (weights @ weights)
        laws.extra["distinct_ancestors"] = np.where(schedule.past_times <= time, effective, np.nan)
    return laws
