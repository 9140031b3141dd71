"""What steps cost in accuracy and save in work, on paths that were simulated event by event."""

from dataclasses import dataclass, field, replace

import numpy as np

import crnpf
from crnpf.base.arguments import finite_number

from ..trials.job import Job, Layout, Result
from ..trials.steps import (
    chosen_targets,
    run_filter,
    simulate_truth,
    statistic,
    unknowns,
    values,
    without_steps,
)

_FEWEST_STEPS = 10  # to t_end, by default, for a model without a step of its own
_HALVINGS = 5  # of the longest step, by default


@dataclass
class Options:
    targets: list[str] = field(default_factory=list)
    steps: list[float] = field(default_factory=list)


def _steps(job: Job) -> list[float]:
    """From the longest down to 0, which stands for no steps."""
    longest = job.model.step or job.t_end / _FEWEST_STEPS
    steps = [finite_number("experiment.steps", each) for each in job.options.steps]
    if any(each < 0 for each in steps):
        raise crnpf.InputError("experiment.steps must not be negative")
    return sorted({*(steps or [longest / 2**halving for halving in range(_HALVINGS)]), 0.0}, reverse=True)


def layout(job: Job) -> Layout:
    without_steps(job.model)  # for its check
    if job.filter.method != "particle":
        raise crnpf.InputError("step_size needs a particle filter, which it compares with the exact one")
    variables = {
        "exact_sd": (("target",), "the exact filter's standard deviation, at t_end"),
        "mean_error": (("step", "target"), "the filter's mean less the exact one, at t_end"),
        "sd_error": (("step", "target"), "the same for the standard deviation"),
        "log_likelihood_error": (("step",), "the same for the log-likelihood"),
        "moves": (("step",), "steps of one particle; with a step of 0, its events"),
        "collapsed": (("step",), "1 if every particle died"),
    }
    return Layout(variables, {"step": _steps(job), "target": chosen_targets(job, unknowns(job))}, 256)


def trial(job: Job, seed: int) -> Result:
    steps, targets = _steps(job), chosen_targets(job, unknowns(job))
    job = replace(job, model=without_steps(job.model))
    truth = simulate_truth(job, seed, from_priors=True)
    exact = crnpf.exact_filter(job.model, truth.seen, times=())
    right = {name: statistic(job, exact, name, targets)[-1] for name in ("mean", "sd")}
    errors = {name: np.full((len(steps), len(targets)), np.nan) for name in right}
    log_errors, moves = np.full((2, len(steps)), np.nan)
    for row, step in enumerate(steps):
        stepped = replace(job, model=job.model.replace(step=step or None))
        try:
            fit = run_filter(stepped, truth, seed + row, times=())
        except crnpf.FilterCollapse:
            continue
        for name, error in errors.items():
            error[row] = statistic(job, fit, name, targets)[-1] - right[name]
        log_errors[row] = values(fit, "log_likelihood") - values(exact, "log_likelihood")
        moves[row] = values(fit, "moves")
    return {
        "exact_sd": right["sd"],
        **{f"{name}_error": error for name, error in errors.items()},
        "log_likelihood_error": log_errors,
        "moves": moves,
        "collapsed": np.isnan(moves),
    }
