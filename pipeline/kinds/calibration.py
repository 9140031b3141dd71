"""Simulation-based calibration of `crnpf.infer` (experiment=calibration).

A trial draws the parameters from their priors, simulates data, samples the posterior, and records the
fraction of the draws that lie below each true value. If the sampler is correct, that rank is uniform on [0,
1] across trials. `views.calibration` tests this.

The method is that of Talts, Betancourt, Simpson, Vehtari and Gelman (2018), "Validating Bayesian inference
algorithms with simulation-based calibration", arXiv:1804.06788.
"""

from dataclasses import dataclass, field

import numpy as np
import xarray as xr

import crnpf
from crnpf.api.infer import MAX_ESS
from crnpf.base.arguments import one_of, whole_number
from crnpf.engines.choose import METHODS

from ..trials.job import Job, Layout, Result
from ..trials.steps import chosen_targets, draws_of, min_ess, run_inference, simulate_population

SUPPORTS_INFER = True
_TRIALS_PER_CHUNK = 1024  # a trial stores only a few numbers
_MAX_SERIES = 100_000  # each is a call of `crnpf.simulate`


@dataclass
class Options:
    """What to rank, how many `series` a data set has if not one, and the `ess` and `method` of `crnpf.infer`.

    The `targets` are by default all the parameters with priors, and the first series' random effects.
    """

    targets: list[str] = field(default_factory=list)
    series: int | None = None
    ess: int = 200
    method: str = "auto"


def layout(job: Job) -> Layout:
    """Check the options, and declare the truth, the estimate and the rank of each target."""
    if not job.model.priors:
        raise crnpf.InputError("the model has no unknown parameters; add one with model.priors.NAME=DIST")
    whole_number("experiment.ess", job.options.ess, MAX_ESS)
    whole_number("experiment.series", _series_count(job), _MAX_SERIES)
    one_of("experiment.method", job.options.method, METHODS)
    variables = {
        "truth": (("target",), "the value drawn from the prior"),
        "estimate": (("target",), "posterior mean"),
        "sd": (("target",), "posterior standard deviation"),
        "rank": (("target",), "share of the draws below the truth: uniform, if the posterior is right"),
        "doubtful": ((), "1 if the sampler fell short of its effective draws"),
    }
    return Layout(variables, {"target": _targets(job)}, _TRIALS_PER_CHUNK)


def _series_count(job: Job) -> int:
    return 1 if job.options.series is None else job.options.series


def _targets(job: Job) -> list[str]:
    return chosen_targets(job, [*job.model.priors, *job.model.effects])


def _draws(job: Job, posterior: xr.DataTree, name: str) -> np.ndarray:
    if name in job.model.priors:
        return draws_of(posterior, name)
    by_effect = list(posterior["series_parameters"].data_vars.values())
    return by_effect[job.model.effects.index(name)].values[..., 0].ravel()


def trial(job: Job, seed: int) -> Result:
    """Simulate data from the prior predictive distribution, fit them, and rank the true parameters."""
    targets, truths = _targets(job), simulate_population(job, seed, _series_count(job))
    posterior = run_inference(job, truths, seed, ess=job.options.ess, method=job.options.method)
    draws, (true_values,) = [_draws(job, posterior, name) for name in targets], truths[0].at([0.0], targets)
    tie_break = np.random.default_rng(seed).random()  # for a random effect that is a count
    return {
        "truth": true_values,
        "estimate": [each.mean() for each in draws],
        "sd": [each.std() for each in draws],
        "rank": [
            np.mean(each < truth) + tie_break * np.mean(each == truth)
            for each, truth in zip(draws, true_values, strict=True)
        ],
        "doubtful": min_ess(posterior) < job.options.ess,
    }
