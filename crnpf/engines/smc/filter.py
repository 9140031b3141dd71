"""The particle filter as Rathinam and Yu give it: one large filter for each series.

Unknown parameters travel with the particles (their Algorithm 5), so this averages over the parameters' priors
in a single pass. The series share those parameters, so each starts from the posterior that the ones before it
left. At known parameters, snapshots (individuals that were seen once) share their particles instead; see
`snapshots/filter.py`. Random effects travel with the particles too, and at known parameters they are drawn
from a proposal that suits the series (`effects/`).

`crnpf.particle_filter` calls `filter_all_series`, unless it is given a posterior.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from crnpf.base.errors import within
from crnpf.base.progress import Progress, part_of
from crnpf.base.weights import MIN_EFFECTIVE
from crnpf.kernels.network import compile_network
from crnpf.kernels.structure import structure_of
from crnpf.observations.schedule import Schedule
from crnpf.problem.problem import Problem
from crnpf.problem.support import require
from crnpf.results.fit import SeriesFit, describe_states
from crnpf.results.summary import Distributions

from ..simulation.start import stationary_start_warnings
from . import warnings
from .effects.own_filters import OwnFilters
from .options import Options
from .population import Population
from .smoothing import PathSampler
from .snapshots.filter import SnapshotFilter
from .start import from_priors, from_sample


class FilterResult(NamedTuple):
    fits: list[SeriesFit]
    # After each stop (a time at which the filter halts), the log-likelihood of that stop's series.
    running: np.ndarray
    warnings: list[str]  # that concern no one series


def filter_all_series(
    problem: Problem, options: Options, smooth: bool, rng: np.random.Generator, progress: Progress | None
) -> FilterResult:
    """Filter each series in turn. With `smooth`, the statistics are conditional on all of a series' data."""
    require("parameters in particles", problem)
    model, fits, running = problem.model, [], []
    snapshots = SnapshotFilter(problem, options.particles, rng)
    one_by_one = _SeriesFilter(problem, options, smooth, rng)
    for series in range(len(problem.schedules)):
        with within(problem.describe_series(series)):
            own_progress = part_of(progress, series, len(problem.schedules))
            shared = snapshots.fit(series, smooth, own_progress)
            fit, log_likelihoods = shared or one_by_one.fit(series, own_progress)
        fits.append(fit)
        running.append(log_likelihoods)
    notes = [
        *snapshots.warnings(one_by_one.variance),
        *stationary_start_warnings(model, problem.series[0].at_start),
    ]
    return FilterResult(fits, np.concatenate(running), notes)


class _SeriesFilter:
    """Gives each series particles of its own."""

    def __init__(self, problem: Problem, options: Options, smooth: bool, rng: np.random.Generator) -> None:
        model, self._schedules = problem.model, problem.schedules
        self._pilots = OwnFilters(problem, options) if model.effects and not model.priors else None
        self._model, self._options, self._smooth, self._rng = model, options, smooth, rng
        self._network = compile_network(structure_of(model, model.observed, model.priors))
        self._draw = from_priors(model)
        self.variance = 0.0  # of the log-likelihood, from the estimates that stand for several individuals

    def fit(self, series: int, progress: Progress | None) -> tuple[SeriesFit, np.ndarray]:
        """Return the series' results, and its log-likelihood after each stop.

        A series may stand for several individuals with the same data. With unknown parameters each of them
        needs a pass, since it moves the posterior. Otherwise one pass counts for all.
        """
        schedule = self._schedules[series]
        if self._pilots:
            self._draw = self._pilots.draw_for(series, self._rng) or from_priors(self._model)
        copies, of_other_copies = schedule.data.copies, 0.0
        earlier_warnings: list[str] = []
        for _ in range(copies - 1 if self._model.priors else 0):
            fit, _ = self._one_pass(schedule, False, None)
            earlier_warnings = earlier_warnings or fit.warnings
            of_other_copies += fit.variables["running_log_likelihood"][-1]
        fit, running = self._one_pass(schedule, self._smooth, progress)
        fit.warnings = fit.warnings or earlier_warnings
        if not self._model.priors and copies > 1:
            of_other_copies = (copies - 1) * fit.variables["running_log_likelihood"][-1]
            self.variance += copies**2 / fit.variables["lowest_ess"]
        fit.variables["running_log_likelihood"] += of_other_copies * (
            schedule.report_times >= schedule.data.end
        )
        return fit, running * copies

    def _one_pass(
        self, schedule: Schedule, smooth: bool, progress: Progress | None
    ) -> tuple[SeriesFit, np.ndarray]:
        parts = 2 if smooth else 1
        population = Population(self._model, self._network, schedule, self._options, self._draw, self._rng)
        fit = _filter_series(population, self._options, part_of(progress, 0, parts))
        if smooth:
            self._replace_by_smoothed(fit, part_of(progress, 1, parts))
        elif (distinct := population.distinct_effects) < MIN_EFFECTIVE and not fit.warnings:
            fit.warnings.append(
                f"only about {distinct:.0f} distinct value(s) of the random effects are left, as resampling "
                f"thins them out; smooth instead, or {warnings.remedy(self._model, self._options)}"
            )
        if self._model.priors:
            last = fit.distributions[-1]
            self._draw = from_sample(self._model, last.samples, last.weights)
        return fit, population.reports.running

    def _replace_by_smoothed(self, fit: SeriesFit, progress: Progress | None) -> None:
        """Replace the filtering statistics by smoothed ones.

        At the last time the filter's own are conditional on all the data too, and more precise. They stay,
        unless events or random effects draw values: resampling may have left few copies of one that was drawn
        long ago.
        """
        model, schedule = self._model, fit.schedule
        sampler = PathSampler(Problem(model, [schedule]), self._network, self._options, self._rng)
        paths = sampler.weighted_paths({}, self._draw, progress)
        has_draws = model.effects or any(event.draws for event in model.events)
        for report, time in enumerate(schedule.report_times if has_draws else schedule.report_times[:-1]):
            states = dict(zip(self._network.structure.rows, paths.states[report], strict=False))
            fit.statistics[report] = describe_states(
                model, schedule, time, states, paths.weights, model.priors
            )
        fit.variables["smoothing_ess"] = paths.effective
        if paths.effective < MIN_EFFECTIVE:
            note = f"the smoothed path rests on about {paths.effective:.0f} independent path(s)"
            fit.warnings.append(f"{note}; {warnings.remedy(model, self._options)}")


def _filter_series(population: Population, options: Options, progress: Progress | None) -> SeriesFit:
    schedule, run, reports = population.schedule, population.run, population.reports
    distributions = []
    distribution_stops = set(schedule.stops_at(schedule.law_times).tolist())
    corrected = schedule.stops_at(schedule.report_times).tolist() if population.has_proposal else []
    report_at = {stop: report for report, stop in enumerate(corrected)}
    for stop in sorted(distribution_stops | report_at.keys()):
        population.advance(stop, progress)
        if stop in report_at:
            population.correct_for_proposal(report_at[stop])
        if stop in distribution_stops:
            distributions.append(population.distributions())
    variables = {
        "ess": reports.ess,
        "running_log_likelihood": reports.log_likelihood,
        "lowest_ess": run.lowest_ess,
        "resamplings": run.resamplings,
        "jumps_resampled": run.jumps_resampled,
        "moves": sum(each.lockstep.firings for each in population.runs) / options.particles,
    }
    found = list(_warnings(population, distributions[-1], options))
    return SeriesFit(schedule, reports.statistics, distributions, variables, found)


def _warnings(population: Population, last: Distributions, options: Options) -> Iterator[str]:
    model, schedule, run = population.model, population.schedule, population.run
    remedy = warnings.remedy(model, options)
    if run.lowest_ess < MIN_EFFECTIVE:
        yield warnings.low_ess(run.lowest_ess, model, options)
    elif run.cusum.alarm:
        yield warnings.missed_data(
            f"the data at or just before row {schedule.row_at(run.cusum.alarm)}", remedy
        )
    distinct_values = last.extra.get("distinct_parameters", MIN_EFFECTIVE)
    if distinct_values < MIN_EFFECTIVE:
        yield (
            f"only about {distinct_values:.0f} distinct parameter value(s) are left, as resampling thins "
            "them out; use more particles or, better, `crnpf infer`, which does not thin them"
        )
    ancestors: Sequence[float] = last.extra.get("distinct_ancestors", ())
    was_uncertain = population.reports.past_was_uncertain
    for time, count, matters in zip(schedule.past_times, ancestors, was_uncertain, strict=True):
        if count < MIN_EFFECTIVE and matters:
            rests_on = f"the state at time {time:g} rests on about {count:.0f} distinct ancestor(s)"
            yield f"{rests_on}; smooth instead, {remedy}"
