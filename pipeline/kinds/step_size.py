"""Measure the error and the cost of tau-leaping in the particle filter (experiment=step_size).

A trial simulates a path exactly, event by event, and runs the exact filter on it as the reference. It then
runs the particle filter with tau-leaping (Euler-multinomial) steps of each length, and once without steps. It
records the errors of the mean, the standard deviation and the log-likelihood, and the number of moves that a
particle made. `views.step_size` plots them against the step.
"""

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

_DEFAULT_MIN_STEPS = 10  # for a model without a step of its own, the longest step is t_end over this
_DEFAULT_STEP_LENGTHS = 5  # the number of lengths, each half the one before, if the config lists none
_TRIALS_PER_CHUNK = 256  # a trial stores a few numbers for each step


@dataclass
class Options:
    """The keys of this kind under `experiment`."""

    targets: list[str] = field(default_factory=list)  # hidden species and unknown parameters; by default, all
    steps: list[float] = field(default_factory=list)  # the step lengths, in the model's unit of time


def _steps(job: Job) -> list[float]:
    """Return the step lengths, from the longest down to 0, which stands for simulating every event."""
    steps = [finite_number("experiment.steps", each) for each in job.options.steps]
    if any(each < 0 for each in steps):
        raise crnpf.InputError("experiment.steps must not be negative")
    if not steps:
        longest = job.model.step or job.t_end / _DEFAULT_MIN_STEPS
        steps = [longest / 2**halvings for halvings in range(_DEFAULT_STEP_LENGTHS)]
    return sorted({*steps, 0.0}, reverse=True)


def layout(job: Job) -> Layout:
    """Declare the errors and the work for each step length."""
    without_steps(job.model)  # raises if the exact filter cannot serve as the reference
    if job.filter.method != "particle":
        raise crnpf.InputError("step_size needs a particle filter, which it compares with the exact one")
    variables = {
        "exact_sd": (("target",), "the exact filter's standard deviation, at t_end"),
        "mean_error": (("step", "target"), "the filter's mean less the exact one, at t_end"),
        "sd_error": (("step", "target"), "the filter's standard deviation less the exact one, at t_end"),
        "log_likelihood_error": (("step",), "the filter's log-likelihood less the exact one"),
        "moves": (("step",), "steps of one particle; with a step of 0, its events"),
        "collapsed": (("step",), "1 if every particle died"),
    }
    return Layout(
        variables, {"step": _steps(job), "target": chosen_targets(job, unknowns(job))}, _TRIALS_PER_CHUNK
    )


def trial(job: Job, seed: int) -> Result:
    """Simulate one path and filter it with each step. The results of a step that collapsed are NaN."""
    steps = _steps(job)
    targets = chosen_targets(job, unknowns(job))
    job = replace(job, model=without_steps(job.model))
    truth = simulate_truth(job, seed, from_priors=True)
    exact = crnpf.exact_filter(job.model, truth.observations, times=())
    reference = {name: statistic(job, exact, name, targets)[-1] for name in ("mean", "sd")}
    errors = {name: np.full((len(steps), len(targets)), np.nan) for name in reference}
    log_errors, moves = np.full((2, len(steps)), np.nan)
    for row, step in enumerate(steps):
        stepped = replace(job, model=job.model.replace(step=step or None))
        try:
            filtered = run_filter(stepped, truth, seed + row, times=())
        except crnpf.FilterCollapse:
            continue
        for name, error in errors.items():
            error[row] = statistic(job, filtered, name, targets)[-1] - reference[name]
        log_errors[row] = values(filtered, "log_likelihood") - values(exact, "log_likelihood")
        moves[row] = values(filtered, "moves")
    return {
        "exact_sd": reference["sd"],
        **{f"{name}_error": error for name, error in errors.items()},
        "log_likelihood_error": log_errors,
        "moves": moves,
        "collapsed": np.isnan(moves),
    }
