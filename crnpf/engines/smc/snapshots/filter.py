"""The hidden states of snapshots at known parameters, by importance sampling from their cohort's paths.

A *snapshot* is an individual that was seen once, in one *row* of the data. Its *cohort* is all those with the
same start, and they share one set of simulated paths. Each row weights all of those paths by its density.
That gives its individual's distribution at every time, before and after the row, with no resampling. Its
likelihood is the mean weight. The rows' estimates are not independent, so the standard error of their sum is
found by the delta method, from each path's influence on all of them.

`smc/filter.py` offers each series to a `SnapshotFilter` first.
"""

import math

import numpy as np

from crnpf.base.progress import Progress
from crnpf.base.weights import MIN_EFFECTIVE, effective_sample_size
from crnpf.observations.schedule import Schedule
from crnpf.problem.groups import snapshot_cohorts
from crnpf.problem.problem import Problem
from crnpf.results.fit import SeriesFit, describe_states
from crnpf.results.summary import Distributions, Marginal, marginal

from .. import warnings
from ..options import Options
from .paths import CohortPaths, Rows, running_log_likelihood, simulate_cohort

_MAX_STANDARD_ERROR = 1.0  # of the log-likelihood, without a warning


class SnapshotFilter:
    """Filters the snapshots of a problem, in the order of its series, with `size` paths for each cohort."""

    def __init__(self, problem: Problem, size: int, rng: np.random.Generator) -> None:
        self._problem, self._model, self._size, self._rng = problem, problem.model, size, rng
        cohorts = [] if problem.model.priors else snapshot_cohorts(problem.model, problem.schedules)
        self._cohort_of = {series: cohort for cohort in cohorts for series in cohort}
        self._latest: tuple[list[int], CohortPaths] | None = None  # only one cohort's paths are kept
        self._influence = np.zeros(0)  # of each of those paths, on the log-likelihood of all the rows
        self._earlier_variance = 0.0  # of the log-likelihood, from the cohorts before it

    def fit(
        self, series: int, smooth: bool, progress: Progress | None
    ) -> tuple[SeriesFit, np.ndarray] | None:
        """Return the series' results, and its log-likelihood after each time in its schedule.

        Returns None if the series needs particles of its own: it is no snapshot, or no shared path fits its
        row.
        """
        if series not in self._cohort_of:
            return None
        schedule, paths = self._problem.schedules[series], self._paths_of(self._cohort_of[series])
        log_weights, is_missed = self._log_weights(schedule, paths)
        if log_weights.max() == -np.inf:
            return None
        weights = np.exp(log_weights - log_weights.max())
        log_likelihood = schedule.data.copies * (log_weights.max() + math.log(weights.mean()))
        self._influence += schedule.data.copies * weights / weights.mean()
        fit = self._describe(schedule, paths, weights, log_likelihood, smooth)
        effective = fit.variables["lowest_ess"]
        if effective < MIN_EFFECTIVE:
            fit.warnings.append(warnings.low_ess(effective, self._model, Options(self._size)))
        elif is_missed:
            fit.warnings.append(warnings.missed_data("its row", warnings.remedy(self._model)))
        if progress:
            progress(1.0)
        return fit, running_log_likelihood(schedule, log_likelihood)

    def warnings(self, other_variance: float) -> list[str]:
        """Return a warning if the log-likelihood's standard error is large, and otherwise none.

        `other_variance` is from the series that had particles of their own.
        """
        error = math.sqrt(self._variance + other_variance)
        if error <= _MAX_STANDARD_ERROR:
            return []
        return [
            f"the log-likelihood of the snapshots has a standard error of about {error:.2g}, and tends to "
            f"be too low; {warnings.remedy(self._model)}"
        ]

    @property
    def _variance(self) -> float:
        return self._earlier_variance + (float(self._influence.var()) / self._size if self._latest else 0.0)

    def _paths_of(self, cohort: list[int]) -> CohortPaths:
        if self._latest and self._latest[0] is cohort:
            return self._latest[1]
        schedules = [self._problem.schedules[series] for series in cohort]
        times = np.unique(np.concatenate([schedule.time for schedule in schedules]))
        no_unknowns = np.zeros((1, 0))
        (paths,) = simulate_cohort(
            self._model, schedules[0], no_unknowns, self._size, times, np.inf, self._rng
        )
        self._earlier_variance = self._variance
        self._latest, self._influence = (cohort, paths), np.zeros(self._size)
        return paths

    def _log_weights(self, schedule: Schedule, paths: CohortPaths) -> tuple[np.ndarray, bool]:
        """Return the row's log density on each path, and whether no path came near it."""
        if not schedule.read.size:  # t_end is before the row
            return np.zeros(self._size), False
        state_of_path, (densities,) = paths.weigh(Rows(self._model, [schedule]), np.arange(self._size))
        return densities.log_densities[0, state_of_path], densities.is_missed

    def _describe(
        self, schedule: Schedule, paths: CohortPaths, weights: np.ndarray, log_likelihood: float, smooth: bool
    ) -> SeriesFit:
        model, effective, even = self._model, effective_sample_size(weights), np.ones(self._size)
        is_seen = schedule.report_times >= schedule.data.end
        statistics = [
            describe_states(model, schedule, time, paths.at(time), weights if smooth or seen else even)
            for time, seen in zip(schedule.report_times, is_seen, strict=True)
        ]
        distributions = [
            self._distributions(schedule, paths, time, weights if time >= schedule.data.end else even)
            for time in schedule.law_times
        ]
        variables = {
            "ess": np.where(is_seen, effective, self._size),
            "running_log_likelihood": np.where(is_seen, log_likelihood, 0.0),
            "lowest_ess": effective,
            "resamplings": 0,
            "jumps_resampled": 0,
            "moves": paths.firings / self._size,
        }
        if smooth:
            variables["smoothing_ess"] = effective
        return SeriesFit(schedule, np.array(statistics), distributions, variables, [])

    def _distributions(
        self, schedule: Schedule, paths: CohortPaths, time: float, weights: np.ndarray
    ) -> Distributions:
        def marginals(at: float) -> list[Marginal]:
            states = paths.at(at)
            return [marginal(states[name], weights) for name in self._model.hidden]

        has_passed = schedule.past_times <= time
        past = [marginals(past_time) for past_time in schedule.past_times[has_passed]]
        found = Distributions(marginals(time), past, np.zeros((weights.size, 0)), np.zeros(0))
        if schedule.past_times.size:
            found.extra["distinct_ancestors"] = np.where(has_passed, effective_sample_size(weights), np.nan)
        return found
