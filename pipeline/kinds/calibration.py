"""Draw the parameters from their priors, simulate, infer, and see where the truth ranks among the draws."""

from dataclasses import dataclass, field

import numpy as np

import crnpf
from crnpf.base.arguments import one_of, whole_number
from crnpf.inference.infer import MOST_ESS
from crnpf.inference.likelihood import METHODS

from ..trials.job import Job, Layout, Result
from ..trials.steps import chosen_targets, draws_of, least_effective, run_inference, simulate_truth

INFERS = True


@dataclass
class Options:
    targets: list[str] = field(default_factory=list)
    ess: int = 200
    method: str = "auto"


def layout(job: Job) -> Layout:
    if not job.model.priors:
        raise crnpf.InputError("the model has no unknown parameters; add one with model.priors.NAME=DIST")
    whole_number("experiment.ess", job.options.ess, MOST_ESS)
    one_of("experiment.method", job.options.method, METHODS)
    variables = {
        "truth": (("target",), "the value drawn from the prior"),
        "estimate": (("target",), "posterior mean"),
        "sd": (("target",), "posterior standard deviation"),
        "rank": (("target",), "share of the draws below the truth: uniform, if the posterior is right"),
        "doubtful": ((), "1 if the sampler fell short of its effective draws"),
    }
    return Layout(variables, {"target": chosen_targets(job, list(job.model.priors))}, 1024)


def trial(job: Job, seed: int) -> Result:
    targets, truth = chosen_targets(job, list(job.model.priors)), simulate_truth(job, seed, from_priors=True)
    posterior = run_inference(job, truth, seed, ess=job.options.ess, method=job.options.method)
    draws = np.array([draws_of(posterior, name) for name in targets])
    values = np.array([truth.parameters[name] for name in targets])
    return {
        "truth": values,
        "estimate": draws.mean(axis=1),
        "sd": draws.std(axis=1),
        "rank": (draws < values[:, None]).mean(axis=1),
        "doubtful": least_effective(posterior) < job.options.ess,
    }
