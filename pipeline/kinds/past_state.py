"""Estimate an earlier state as more of a path is observed (experiment=past_state).

This is fixed-point smoothing. A trial simulates one path and records P(X(s) = x | observations up to T) for
each hidden species X, each past time s and several later times T. The particle filter does so by carrying
each particle's state at s along with it, which is Algorithm 6 of Rathinam and Yu (arXiv:2010.04346).
`views.past_state` draws the first trial.
"""

from dataclasses import dataclass, field

import numpy as np

from crnpf.base.arguments import sorted_times

from ..trials.job import Job, Layout, Result
from ..trials.steps import chosen_targets, run_filter, simulate_truth, times_up_to_end, values

# Fractions of t_end, for a config that gives no times.
_DEFAULT_PAST_TIME = 1 / 4
_DEFAULT_LATER_TIME = 1 / 2


@dataclass
class Options:
    """The keys of this kind under `experiment`."""

    targets: list[str] = field(default_factory=list)  # hidden species; by default, all
    past: list[float] = field(default_factory=list)  # the times s whose state is estimated
    times: list[float] = field(default_factory=list)  # the times T; each s and t_end are always included


def layout(job: Job) -> Layout:
    """Declare the smoothing distribution, its mean and its standard deviation, for each pair of times."""
    variables = {
        "count": (("point",), "the counts of the distributions"),
        "pmf": (("time", "past", "target", "point"), "pmf at the past time, given the path up to time"),
        "mean": (("time", "past", "target"), "mean of that distribution"),
        "sd": (("time", "past", "target"), "standard deviation of that distribution"),
        "truth": (("past", "target"), "true count at the past time"),
    }
    wanted = [time for time in job.options.past if not time > job.t_end] or [job.t_end * _DEFAULT_PAST_TIME]
    past = sorted_times("past", wanted, 0, job.t_end)
    times = times_up_to_end(job, [*past, *(job.options.times or [job.t_end * _DEFAULT_LATER_TIME])])
    return Layout(variables, {"time": times, "past": past, "target": chosen_targets(job, job.model.hidden)})


def trial(job: Job, seed: int) -> Result:
    """Simulate one path at the model's stated parameter values, and estimate its past states."""
    coords = layout(job).coords
    past = np.asarray(coords["past"])
    targets = list(coords["target"])
    truth = simulate_truth(job, seed, from_priors=False)
    filtered = run_filter(job, truth, seed, times=(), laws_at=coords["time"], past=past).sel(species=targets)
    result = {name: values(filtered, f"past_{name}") for name in ("pmf", "mean", "sd")}
    return result | {"count": values(filtered, "count"), "truth": truth.at(past, targets)}
