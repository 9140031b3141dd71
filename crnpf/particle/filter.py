"""The verb `particle_filter`."""

import warnings
from collections.abc import Sequence

import numpy as np
import xarray as xr

from ..base.arguments import Seed, Times, generator
from ..base.errors import CrnpfWarning
from ..kernels.network import compile_network
from ..model.model import Model
from ..observations.path import Observations
from ..observations.read import Source, as_observations
from ..observations.schedule import Progress, plan_stops
from ..results.summary import Snapshot, fit_dataset
from .options import Options
from .population import Population

# With fewer effective particles, a mean is off by about a seventh of a standard deviation or more.
FEW = 50


def particle_filter(
    model: Model,
    data: Observations | Source,
    *,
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
    threads: int = 1,
    progress: Progress | None = None,
) -> xr.Dataset:
    """Estimate the hidden species, and the parameters that have priors, from an observed path.

    Means, deviations and 68% intervals are given at `times` (by default, the start and every jump).
    Whole laws and parameter samples are given at `laws_at`, each with the laws of the states at the
    earlier times `past`. The final time, `t_end` or the last row, is always included.

    The result does not depend on `threads`. `progress` is called now and then with the share done.
    """
    options = Options(particles, proposal, resample, resampler, ess_threshold, threads)
    path = as_observations(data, model)
    network = compile_network(model, model.observed, model.priors)
    schedule = plan_stops(path, network.groups, t_end, times, laws_at, past)
    population = Population(model, network, schedule, options, generator(seed))

    snapshots = []
    for time in np.union1d(schedule.law_times, schedule.past_times):
        population.advance(int(schedule.stops_at(time)), progress)
        if time in schedule.past_times:
            population.remember()
        if time in schedule.law_times:
            snapshots.append(population.snapshot())

    doubts = _doubts(population, snapshots[-1], options)
    for doubt in doubts:
        warnings.warn(doubt, CrnpfWarning, stacklevel=2)
    reports, ledger = population.reports, population.ledger
    variables = {"ess": reports.ess, "running_log_likelihood": reports.log_likelihood}
    variables |= {name: ledger[name] for name in ("lowest_ess", "resamplings", "jumps_resampled")}
    attrs = {"method": "particle", "particles": options.particles, "warnings": doubts}
    attrs |= {"proposal": proposal, "resample": resample, "resampler": resampler}
    return fit_dataset(model, schedule, reports.statistics, snapshots, variables, attrs)


def _doubts(population: Population, last: Snapshot, options: Options) -> list[str]:
    """Reasons not to trust the result, each with its remedy."""
    remedy = "use more particles"
    if (options.resample, options.proposal, options.resampler) != ("ess", "optimal", "systematic"):
        remedy += ", the default options (resample ess, proposal optimal, resampler systematic)"
    remedy += " or, on a small model, the exact method"
    doubts = []
    if (lowest := population.ledger["lowest_ess"]) < FEW:
        doubts.append(
            f"the effective sample size fell to {lowest:.1f} of {options.particles:,} particles; {remedy}"
        )
    if (left := last.extra.get("distinct_parameters", FEW)) < FEW:
        doubts.append(
            f"only about {left:.0f} distinct parameter value(s) are left; narrow the priors, {remedy}"
        )
    ancestors: Sequence[float] = last.extra.get("distinct_ancestors", ())
    for time, left, varied in zip(
        population.schedule.past_times, ancestors, population.remembered, strict=True
    ):
        if left < FEW and varied:
            doubts.append(
                f"the state at time {time:g} rests on about {left:.0f} distinct ancestor(s); {remedy}"
            )
    return doubts
