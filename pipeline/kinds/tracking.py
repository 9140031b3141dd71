"""Record the filter's estimate along one path, together with the true path (experiment=tracking).

A trial simulates a path at the model's stated parameter values. It stores the mean and the central 68%
interval of the filtering distribution at each observation and on a regular grid, and each change of the true
values. `views.tracking` draws the first trial.
"""

from dataclasses import dataclass, field

import numpy as np

from ..trials.job import Job, Layout, Result
from ..trials.steps import run_filter, simulate_truth, statistic, targets_over_time, values

_GRID_POINTS = 401  # enough for a smooth curve between observations


@dataclass
class Options:
    """What to track; see `targets_over_time`."""

    targets: list[str] = field(default_factory=list)


def layout(job: Job) -> Layout:
    """Declare the estimate and the true path, whose lengths differ from trial to trial."""
    variables = {
        "time": (("point",), "each observed jump and row of readings, and a regular grid"),
        "mean": (("target", "point"), "the filter's mean"),
        "lower": (("target", "point"), "16% quantile"),
        "upper": (("target", "point"), "84% quantile"),
        "event_time": (("event",), "the start, each change of a target, and t_end"),
        "truth": (("target", "event"), "true value from event_time on"),
    }
    return Layout(variables, {"target": targets_over_time(job)})


def trial(job: Job, seed: int) -> Result:
    """Simulate one path and filter it."""
    targets = targets_over_time(job)
    truth = simulate_truth(job, seed, from_priors=False)
    # The estimate also changes between jumps, because the absence of a jump is informative too.
    times = np.union1d(truth.observations.row_times, np.linspace(0, job.t_end, _GRID_POINTS))
    filtered = run_filter(job, truth, seed, times=times)
    hidden = truth.at(truth.times, targets)
    # Of the true path, keep the first row, the rows at which a target changes, and the last row.
    changes = np.concatenate([[True], np.diff(hidden[:-1], axis=0).any(axis=1), [True]])
    result = {name: statistic(job, filtered, name, targets).T for name in ("mean", "lower", "upper")}
    return result | {
        "time": values(filtered, "time"),
        "event_time": truth.times[changes],
        "truth": hidden[changes].T,
    }
