"""The log-likelihood of all the series by particles, in a model with random effects.

Short series of one design share their paths where that pays, and every other individual gets a filter of its
own. Which way a series goes depends only on pilot runs, and the two kinds are independent, so the whole
estimate is unbiased. `SmcEngine` calls this.
"""

from typing import NamedTuple

import numpy as np

from crnpf.model.effects import first_values
from crnpf.model.model import by_name
from crnpf.problem.groups import with_same_stops
from crnpf.problem.problem import Problem

from ..explosions import FiringCap
from ..options import Options
from ..snapshots.likelihood import Estimates
from .own_filters import Jobs, OwnFilters
from .shared_paths import MAX_ROWS, MIN_INDIVIDUALS, SharedPaths

_MIN_PARTICLES_TO_SHARE = 50_000  # of all the individuals; fewer cost less than setting up shared paths
_BUSIEST_SERIES = 64  # times the mean firings of a series: what the cap on a whole run allows to one


class EffectEstimates(NamedTuple):
    estimates: Estimates
    seconds: np.ndarray  # for each value, apart from the firings
    final_states: np.ndarray  # (value, series, pick, hidden species then variables): drawn by weight


class EffectsLikelihood:
    """The estimator for a problem at these `options`. `autocatalytic` is as in a `FiringCap`."""

    def __init__(self, problem: Problem, options: Options, autocatalytic: tuple[str, ...]) -> None:
        self._problem, self._particles = problem, options.particles
        self.own_filters = OwnFilters(problem, options, autocatalytic)
        self._copies = np.array([data.copies for data in problem.series])
        self._cohorts = []
        for series in () if problem.model.observed else with_same_stops(problem.model, problem.schedules):
            individuals, rows = self._copies[series].sum(), problem.schedules[series[0]].read.size
            is_many = individuals >= max(MIN_INDIVIDUALS, _MIN_PARTICLES_TO_SHARE / options.particles)
            if (
                is_many
                and 0 < rows <= MAX_ROWS
                and (cohort := SharedPaths(problem, series)).paths_for(options.particles)
            ):
                self._cohorts.append(cohort)

    def estimate(
        self, values: np.ndarray, cap: FiringCap, picks: int, rng: np.random.Generator
    ) -> EffectEstimates:
        """Estimate the log-likelihood at each row of `values`, with this many `picks` of the last states."""
        model, count = self._problem.model, len(values)
        cap = cap._replace(firings=cap.firings * min(_BUSIEST_SERIES / self._copies.size, 1.0))
        by_series = np.zeros((count, self._copies.size))
        final_states = np.zeros((*by_series.shape, picks, len(model.hidden) + len(model.variables)))
        firings, cut_off, missed, seconds = np.zeros((4, count))
        lowest_ess, filters = np.full(count, float(self._particles)), np.tile(self._copies, (count, 1))
        for cohort in self._cohorts:
            for value in range(count):
                shared = cohort.estimate(values[value], self._particles, cap.firings, picks, rng)
                by_series[value, shared.series] = shared.log_likelihood
                final_states[value, shared.series] = shared.final_states
                filters[value, shared.series] = 0
                lowest_ess[value] = min(lowest_ess[value], shared.lowest_ess)
                firings[value] += shared.firings
                cut_off[value] += shared.cut_off
                seconds[value] += shared.seconds

        value_of, series_of = np.divmod(
            np.repeat(np.arange(filters.size), filters.ravel()), self._copies.size
        )
        runs = self.own_filters.estimate(Jobs(values[value_of], series_of), cap, picks, rng)
        np.add.at(by_series, (value_of, series_of), runs.log_likelihood)
        final_states[value_of, series_of] = runs.final_states
        np.minimum.at(lowest_ess, value_of, runs.lowest_ess)
        for sums, terms in zip(
            (firings, cut_off, missed, seconds),
            (runs.firings, runs.cut_off, runs.missed_data, runs.seconds),
            strict=True,
        ):
            np.add.at(sums, value_of, terms)
        estimates = Estimates(by_series.sum(axis=1), by_series, firings, cut_off, lowest_ess, missed)
        return EffectEstimates(estimates, seconds, final_states)

    def effects_in(self, values: np.ndarray, final_states: np.ndarray) -> np.ndarray:
        """Return the random effects that some `final_states` hold, as (value, series, pick, effect)."""
        model = self._problem.model
        known = {name: each[:, None, None] for name, each in by_name(model, values).items()}
        known |= zip((*model.hidden, *model.variables), np.moveaxis(final_states, -1, 0), strict=True)
        return first_values(model, known)
