"""Simulation-based calibration of `crnpf.infer` (experiment=calibration).

A trial draws the parameters from their priors, simulates data, samples the posterior, and records the
fraction of the draws that lie below each true value. If the sampler is correct, that rank is uniform on [0,
1] across trials. `views.calibration` tests this.

The method is that of Talts, Betancourt, Simpson, Vehtari and Gelman (2018), "Validating Bayesian inference
algorithms with simulation-based calibration", arXiv:1804.06788.
"""

from dataclasses import dataclass, field

import numpy as np

import crnpf
from crnpf.api.infer import MAX_ESS
from crnpf.base.arguments import one_of, whole_number
from crnpf.engines.choose import METHODS

from ..trials.job import Job, Layout, Result
from ..trials.steps import chosen_targets, draws_of, min_ess, run_inference, simulate_truth

SUPPORTS_INFER = True
_TRIALS_PER_CHUNK = 1024  # a trial stores only a few numbers


@dataclass
class Options:
    """The parameters to rank (by default all with priors), and the `ess` and `method` of `crnpf.infer`."""

    targets: list[str] = field(default_factory=list)
    ess: int = 200
    method: str = "auto"


def layout(job: Job) -> Layout:
    """Check the options, and declare the truth, the estimate and the rank of each target."""
    if not job.model.priors:
        raise crnpf.InputError("the model has no unknown parameters; add one with model.priors.NAME=DIST")
    whole_number("experiment.ess", job.options.ess, MAX_ESS)
    one_of("experiment.method", job.options.method, METHODS)
    variables = {
        "truth": (("target",), "the value drawn from the prior"),
        "estimate": (("target",), "posterior mean"),
        "sd": (("target",), "posterior standard deviation"),
        "rank": (("target",), "share of the draws below the truth: uniform, if the posterior is right"),
        "doubtful": ((), "1 if the sampler fell short of its effective draws"),
    }
    return Layout(variables, {"target": chosen_targets(job, list(job.model.priors))}, _TRIALS_PER_CHUNK)


def trial(job: Job, seed: int) -> Result:
    """Simulate data from the prior predictive distribution, fit them, and rank the true parameters."""
    targets = chosen_targets(job, list(job.model.priors))
    truth = simulate_truth(job, seed, from_priors=True)
    posterior = run_inference(job, truth, seed, ess=job.options.ess, method=job.options.method)
    draws = np.array([draws_of(posterior, name) for name in targets])
    true_values = np.array([truth.parameters[name] for name in targets])
    return {
        "truth": true_values,
        "estimate": draws.mean(axis=1),
        "sd": draws.std(axis=1),
        "rank": (draws < true_values[:, None]).mean(axis=1),
        "doubtful": min_ess(posterior) < job.options.ess,
    }
