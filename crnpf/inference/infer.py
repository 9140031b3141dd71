"""The verb `infer`."""

import json
import warnings
from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import contextmanager
from typing import Any

import numpy as np
import xarray as xr

from ..base.arguments import Seed, finite_number, generator, one_of, whole_number
from ..base.blas import one_blas_thread
from ..base.errors import CrnpfWarning, FilterCollapse, InputError, RunError
from ..exact.workspace import TooLarge
from ..model.domain import Domain
from ..model.model import Model
from ..observations.read import Data
from ..observations.rows import data_digest
from ..observations.schedule import Progress, plan_all
from ..results.summary import central_value
from ..vector.team import usable_cores
from ..version import __version__
from . import doubts
from .estimators.automatic import AutomaticEstimator, ParticlesFirst
from .estimators.base import ModelEstimator
from .estimators.exact import ExactEstimator
from .estimators.particles import ParticleEstimator
from .forecast import Forecaster, doubts_of_spacing, plan_futures, why_no_forecast
from .likelihood import METHODS
from .meter import Meter
from .posterior import Chains, doubts_of_the_check, observed_data, posterior_predictive
from .sampler.sampler import sample_posterior
from .sampler.space import Space
from .sampler.target import Budget, Target
from .workers import Workers

MOST_ESS = 1_000_000

# The budget for up to 1,000 effective draws: seconds of one core, and about twice the usual likelihoods.
_SECONDS, _LIKELIHOODS, _LIKELIHOODS_FOR_EACH = 1500.0, 12_000, 1500
_EXACT_SHARE, _PARTICLE_SHARE = 1 / 200, 1 / 2000  # of those seconds, for one value at most
_SPARE = 1.1  # effective draws, for the noise that equal weights add
_DRAWS_PER_EFFECTIVE, _SHORTEST_CHAIN = 2, 200


def infer(
    model: Model,
    data: Data,
    *,
    t_start: float | None = None,
    t_end: float | None = None,
    every: float | None = None,
    ess: int = 1000,
    method: str = "auto",
    seed: Seed = None,
    threads: int | None = None,
    executor: Executor | None = None,
    budget: float = 1.0,
    cut_explosions: bool = True,
    progress: Progress | None = None,
) -> xr.DataTree:
    """The joint posterior of the parameters that have priors, with `ess` effective draws of each.

    The result has ArviZ's groups and a `summary`; its attributes hold the log evidence and any warnings.
    With a `t_end` past the readings, `predictions` forecasts them, at `every` or at the rows' last spacing.
    Likelihoods run on the `executor`, or on `threads`, by default every core; neither changes the result.
    `budget` scales the work after which it gives up. `progress` is called now and then with the share that
    is done; as text, that number gives the phase, the likelihoods so far and the time left.
    """
    _check(model, executor, budget)
    ess, rng = whole_number("ess", ess, MOST_ESS), generator(seed)
    threads = usable_cores() if threads is None else whole_number("threads", threads, 1024)
    model, schedules = plan_all(model, data, t_start, t_end)
    futures = plan_futures(model, schedules, t_end, every)
    domain = Domain(model)
    notes = domain.check(max(each.data.start for each in schedules))
    notes += doubts_of_spacing(model, every) if futures else why_no_forecast(model, schedules, t_end)
    schedules = [each.without_forecast() for each in schedules]
    scale = budget * max(ess / 1000, 1)
    allowed = Budget(scale * _SECONDS, scale * (_LIKELIHOODS + _LIKELIHOODS_FOR_EACH * len(model.priors)))
    meter = Meter(progress)
    with one_blas_thread(), Workers(model, schedules, meter, threads, executor) as workers:
        estimator = _estimator(one_of("method", method, METHODS), workers, allowed, cut_explosions, rng)
        if futures:
            estimator.expect_a_forecast()
        target = Target(Space(model.priors.values()), estimator, meter, allowed)
        result = sample_posterior(target, _SPARE * ess, rng)
        if result is None:
            raise FilterCollapse(_why_nothing_fits(estimator, meter.likelihoods))
        meter.expect("Checking the fit", 0)
        sample = result.sample
        chains = Chains(model, sample, max(_DRAWS_PER_EFFECTIVE * ess, _SHORTEST_CHAIN), rng)
        found = [
            *estimator.odd_rows(central_value(sample.points.values, sample.weights)),
            *doubts.of_the_sampler(model, result, chains, ess, meter.likelihoods),
            *estimator.doubts(),
            *doubts.of_cuts(result, *estimator.why_cut_off()),
            *doubts.of_the_priors(domain, chains.draws),
            *notes,
        ]
        attrs: dict[str, Any] = {
            "log_evidence": sample.log_evidence,
            "log_evidence_error": sample.log_evidence_error,
            "warnings": found,
            **estimator.describe(),
            "likelihoods": meter.likelihoods,
            "model": json.dumps(model.to_dict()),
            "data_digest": data_digest(model, schedules),
            "crnpf_version": __version__,
        }
        seen = observed_data(model, schedules)
        groups = chains.groups() | {"observed_data": seen}
        with _noting("no data could be simulated from the posterior, so check the fit another way", found):
            groups["posterior_predictive"] = posterior_predictive(model, schedules, chains, seen, meter, rng)
            found += doubts_of_the_check(groups["posterior_predictive"])
        if futures:
            meter.expect("Forecasting", 0)
            forecaster = Forecaster(model, futures, estimator, meter, cut_explosions, rng)
            with _noting("no forecast could be made", found):
                groups["predictions"] = forecaster.predictions(chains)
            found += forecaster.doubts()
    for doubt in found:
        warnings.warn(doubt, CrnpfWarning, stacklevel=2)
    return xr.DataTree.from_dict({"/": xr.Dataset(attrs=attrs), **groups})


@contextmanager
def _noting(failure: str, found: list[str]) -> Iterator[None]:
    """The posterior is worth having without this part."""
    try:
        yield
    except RunError as error:
        found.append(f"{failure}: {error}")


def _why_nothing_fits(estimator: ModelEstimator, likelihoods: int) -> str:
    failure = f"none of {likelihoods:,} values from the priors could explain the data"
    advice = "`crnpf filter` at likely values names the row that fails"
    if not estimator.has_cut_off():
        return f"{failure}; {advice}"
    cause, cure = estimator.why_cut_off()
    return f"{failure}, but some were {cause}; {cure}. Otherwise, {advice}"


def _check(model: Model, executor: object, budget: float) -> None:
    if not model.priors:
        raise InputError(
            "the model has no unknown parameters; list them under `priors`, or give --prior NAME=DIST"
        )
    if reserved := model.priors.keys() & {"chain", "draw"}:
        raise InputError(f"a posterior has a dimension called {min(reserved)}, so rename that parameter")
    if not finite_number("budget", budget) > 0:
        raise InputError(f"budget must be positive, not {budget:g}")
    if not (executor is None or isinstance(executor, Executor)):
        raise InputError(
            f"executor must be a concurrent.futures.Executor, not a {type(executor).__name__}; a Dask client "
            "gives one with get_executor()"
        )


def _estimator(
    method: str, workers: Workers, budget: Budget, cuts: bool, rng: np.random.Generator
) -> ModelEstimator:
    particles = ParticleEstimator(workers, _PARTICLE_SHARE * budget.seconds, cuts, rng)
    exact = ExactEstimator(workers, _EXACT_SHARE * budget.seconds, rng)
    if workers.model.step and method != "exact":
        return particles
    if method != "exact":
        return (ParticlesFirst if method == "particle" else AutomaticEstimator)(exact, particles)
    medians = np.array([[prior.median for prior in workers.model.priors.values()]])
    if exact.cost(medians, exact.most_seconds) == np.inf:
        raise TooLarge("would need too many states or operations for thousands of likelihoods")
    return exact
