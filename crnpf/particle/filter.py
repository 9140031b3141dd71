"""The verb `particle_filter`."""

from collections.abc import Iterator, Sequence

import numpy as np
import xarray as xr

from ..base.arguments import Seed, Times, generator
from ..base.errors import within
from ..kernels.network import compile_network
from ..kernels.structure import structure_of
from ..model.domain import Domain
from ..model.model import Model
from ..observations.read import Data, about, as_series
from ..observations.schedule import Progress, part_of, plan_all
from ..results.fit import SeriesFit, fit_dataset
from ..results.summary import Laws, central_value
from .options import Options
from .population import Population
from .predictions import odd_rows_by_particles
from .smoothing import smooth_series
from .start import from_priors, from_sample

# With fewer effective particles, a mean is off by about a seventh of a standard deviation or more.
FEW = 50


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
    threads: int = 1,
    progress: Progress | None = None,
) -> xr.Dataset:
    """Estimate the hidden species, and the parameters that have priors, from observed paths and readings.

    Means, deviations and 68% intervals are given at `times` (by default, the start, every jump and every
    row of readings): given the data so far or, with `smooth`, given all of them. Whole laws and parameter
    samples are given at `laws_at`, each with the laws of the states at the earlier times `past`. The final
    time, `t_end` or the last row, is always included.

    The result does not depend on `threads`. `progress` is called now and then with the share done.
    """
    options, series = (
        Options(particles, proposal, resample, resampler, ess_threshold, threads),
        as_series(data, model, t_start),
    )
    network, rng = compile_network(structure_of(model, model.observed, model.priors)), generator(seed)
    schedules = plan_all(
        series, network.structure.jump_groups, bool(model.resets), t_end, times, laws_at, past
    )
    notes = Domain(model).check(max(each.start for each in series))
    running: list[np.ndarray] = []
    fits, draw, passes = [], from_priors(model), 1 + bool(smooth)
    for number, schedule in enumerate(schedules):
        filtering, smoothing = (
            part_of(progress, passes * number + k, passes * len(series)) for k in range(2)
        )
        with within(about(schedule.data, series)):
            population = Population(model, network, schedule, options, draw, rng)
            fits.append(fit := _filter_series(population, options, filtering))
            running.append(population.reports.running)
            if smooth:
                effective = fit.variables["smoothing_ess"] = smooth_series(
                    fit, model, network, options, draw, rng, smoothing
                )
                if effective < FEW:
                    fit.doubts.append(
                        f"the smoothed path rests on about {effective:.0f} independent path(s); "
                        f"{_remedy(options)}"
                    )
        if model.priors:
            draw = from_sample(model, fit.laws[-1].samples, fit.laws[-1].weights)
    attrs = {"method": "particle", "particles": options.particles}
    attrs |= {"proposal": proposal, "resample": resample, "resampler": resampler}
    last = fits[-1].laws[-1]
    values = central_value(last.samples, last.weights) if model.priors and model.readings else np.zeros(0)
    odd = odd_rows_by_particles(model, schedules, values, running)
    return fit_dataset(model, fits, attrs, bool(smooth), odd + notes)


def _filter_series(population: Population, options: Options, progress: Progress | None) -> SeriesFit:
    schedule, run, reports, laws = population.schedule, population.run, population.reports, []
    for stop in schedule.stops_at(schedule.law_times).tolist():
        population.advance(stop, progress)
        laws.append(population.laws())
    variables = {"ess": reports.ess, "running_log_likelihood": reports.log_likelihood}
    variables |= {name: getattr(run, name) for name in ("lowest_ess", "resamplings", "jumps_resampled")}
    return SeriesFit(
        schedule, reports.statistics, laws, variables, list(_doubts(population, laws[-1], options))
    )


def _remedy(options: Options) -> str:
    remedy = "use more particles"
    if (options.resample, options.proposal, options.resampler) != ("ess", "optimal", "systematic"):
        remedy += ", the default options (resample ess, proposal optimal, resampler systematic)"
    return f"{remedy} or, on a small model, the exact method"


def _doubts(population: Population, last: Laws, options: Options) -> Iterator[str]:
    """Reasons not to trust the result, each with its remedy."""
    if (lowest := population.run.lowest_ess) < FEW:
        yield (
            f"the effective sample size fell to {lowest:.1f} of {options.particles:,} particles; "
            f"{_remedy(options)}"
        )
    elif stop := population.run.doubt.alarm:
        yield (
            f"no particle came near the data at or just before row {population.schedule.row_at(stop)}, so "
            f"the states that explain them may be missing; {_remedy(options)}"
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
                f"instead, {_remedy(options)}"
            )
