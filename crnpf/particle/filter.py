"""The verb `particle_filter`."""

from collections.abc import Iterator, Sequence

import numpy as np
import xarray as xr

from ..base.arguments import Seed, Times, generator
from ..base.errors import RunError, within
from ..kernels.network import compile_network
from ..kernels.structure import structure_of
from ..model.domain import Domain
from ..model.model import Model
from ..observations.read import Data, about
from ..observations.schedule import Progress, Schedule, part_of, plan_all
from ..observations.series import Observations
from ..results.averaging import average
from ..results.fit import SeriesFit, fit_dataset
from ..results.given_posterior import Posterior, draws_of
from ..results.summary import Laws, central_value
from ..simulation.start import doubts_of_start
from .at_draws import ParticleSmoother
from .options import FEW, Options
from .population import Population
from .predictions import odd_rows_by_particles
from .shared_paths import SharedPaths
from .smoothing import smooth_series
from .start import from_priors, from_sample

_MOST_INDIVIDUALS = 2000


def particle_filter(
    model: Model,
    data: Data,
    *,
    t_start: float | None = None,
    t_end: float | None = None,
    particles: int = 10_000,
    seed: Seed = None,
    proposal: str = "optimal",
    resample: str = "ess",
    resampler: str = "systematic",
    ess_threshold: float | None = None,
    times: Times | None = None,
    laws_at: Times = (),
    past: Times = (),
    smooth: bool = False,
    posterior: Posterior | None = None,
    threads: int = 1,
    progress: Progress | None = None,
) -> xr.Dataset:
    """Estimate the hidden species, and the parameters that have priors, from observed paths and readings.

    Means, deviations and 68% intervals are given at `times` (by default, the start, every jump and every
    row of readings): given the data so far or, with `smooth`, given all of them. Whole laws and parameter
    samples are given at `laws_at`, each with the laws of the states at the earlier times `past`. The final
    time, `t_end` or the last row, is always included.

    With the `posterior` that `infer` made of these data, or its file, every result is given all the data and
    is averaged over that posterior.

    The result does not depend on `threads`. `progress` is called now and then with the share done.
    """
    options, rng = Options(particles, proposal, resample, resampler, ess_threshold, threads), generator(seed)
    model, schedules = plan_all(model, data, t_start, t_end, times, laws_at, past)
    series = [each.data for each in schedules]
    attrs = {"method": "particle", "particles": options.particles}
    attrs |= {"proposal": proposal, "resample": resample, "resampler": resampler}
    if posterior is not None:
        draws = draws_of(posterior, model, schedules)
        fits = average(ParticleSmoother(model, schedules, options, rng), schedules, draws.values, progress)
        return fit_dataset(model, fits, attrs, True, draws.doubts, draws.log_evidence)
    notes = Domain(model).check(max(each.start for each in series))
    if model.priors:
        _check_individuals(series)
    shared = SharedPaths(model, [] if model.priors else schedules, options.particles, rng)
    alone, fits, running = _OneByOne(model, options, bool(smooth), rng), [], []
    for number, schedule in enumerate(schedules):
        with within(about(schedule.data, series)):
            share = part_of(progress, number, len(series))
            fit, logs = shared.fit(schedule, bool(smooth), share) or alone.fit(schedule, share)
        fits.append(fit)
        running.append(logs)
    notes += [*shared.doubts(alone.variance), *doubts_of_start(model, series[0].at_start)]
    last = fits[-1].laws[-1]
    values = central_value(last.samples, last.weights) if model.priors and model.readings else np.zeros(0)
    odd = odd_rows_by_particles(model, schedules, values, running)
    return fit_dataset(model, fits, attrs, bool(smooth), odd + notes)


def _check_individuals(series: Sequence[Observations]) -> None:
    if (count := sum(each.copies for each in series if each.is_snapshot)) > _MOST_INDIVIDUALS:
        raise RunError(
            f"with unknown parameters, the particle filter takes individuals one by one, and {count:,} would "
            "leave it no distinct values; use `crnpf infer` and then --posterior, or give the parameters "
            "values with --set"
        )


class _OneByOne:
    """Each series has particles of its own, and starts from the posterior that those before it left."""

    def __init__(self, model: Model, options: Options, smooth: bool, rng: np.random.Generator) -> None:
        self.model, self.options, self.smooth, self.rng = model, options, smooth, rng
        self.network = compile_network(structure_of(model, model.observed, model.priors))
        self.draw = from_priors(model)
        self.variance = 0.0  # of the log-likelihood, from estimates that stand for several individuals

    def fit(self, schedule: Schedule, progress: Progress | None) -> tuple[SeriesFit, np.ndarray]:
        """And the log-likelihood after each stop."""
        copies, earlier = schedule.data.copies, 0.0
        doubts: list[str] = []
        for _ in range(copies - 1 if self.model.priors else 0):
            fit, _ = self._pass(schedule, False, None)
            doubts = doubts or fit.doubts
            earlier += fit.variables["running_log_likelihood"][-1]
        fit, running = self._pass(schedule, self.smooth, progress)
        fit.doubts = fit.doubts or doubts
        if not self.model.priors and copies > 1:
            earlier = (copies - 1) * running[-1]
            self.variance += copies**2 / fit.variables["lowest_ess"]
        seen_at = schedule.data.end
        fit.variables["running_log_likelihood"] += earlier * (schedule.report_times >= seen_at)
        return fit, running * copies

    def _pass(
        self, schedule: Schedule, smooth: bool, progress: Progress | None
    ) -> tuple[SeriesFit, np.ndarray]:
        model, network, options = self.model, self.network, self.options
        filtering, smoothing = (part_of(progress, part, 1 + smooth) for part in range(2))
        population = Population(model, network, schedule, options, self.draw, self.rng)
        fit = _filter_series(population, options, filtering)
        if smooth:
            effective = smooth_series(fit, model, network, options, self.draw, self.rng, smoothing)
            fit.variables["smoothing_ess"] = effective
            if effective < FEW:
                note = f"the smoothed path rests on about {effective:.0f} independent path(s)"
                fit.doubts.append(f"{note}; {options.remedy(model)}")
        if model.priors:
            self.draw = from_sample(model, fit.laws[-1].samples, fit.laws[-1].weights)
        return fit, population.reports.running


def _filter_series(population: Population, options: Options, progress: Progress | None) -> SeriesFit:
    schedule, run, reports, laws = population.schedule, population.run, population.reports, []
    for stop in schedule.stops_at(schedule.law_times).tolist():
        population.advance(stop, progress)
        laws.append(population.laws())
    variables: dict[str, object] = {"ess": reports.ess, "running_log_likelihood": reports.log_likelihood}
    variables |= {name: getattr(run, name) for name in ("lowest_ess", "resamplings", "jumps_resampled")}
    variables["moves"] = sum(each.lockstep.events for each in population.runs) / options.particles
    return SeriesFit(
        schedule, reports.statistics, laws, variables, list(_doubts(population, laws[-1], options))
    )


def _doubts(population: Population, last: Laws, options: Options) -> Iterator[str]:
    """Reasons not to trust the result, each with its remedy."""
    remedy = options.remedy(population.model)
    if (lowest := population.run.lowest_ess) < FEW:
        yield options.too_few(population.model, lowest)
    elif stop := population.run.doubt.alarm:
        yield (
            f"no particle came near the data at or just before row {population.schedule.row_at(stop)}, so "
            f"the states that explain them may be missing; {remedy}"
        )
    if (left := last.extra.get("distinct_parameters", FEW)) < FEW:
        yield (
            f"only about {left:.0f} distinct parameter value(s) are left, as resampling thins them out; "
            "use more particles or, better, `crnpf infer`, which does not thin them"
        )
    ancestors: Sequence[float] = last.extra.get("distinct_ancestors", ())
    for time, left, varied in zip(
        population.schedule.past_times, ancestors, population.reports.varied, strict=True
    ):
        if left < FEW and varied:
            yield (
                f"the state at time {time:g} rests on about {left:.0f} distinct ancestor(s); smooth "
                f"instead, {remedy}"
            )
