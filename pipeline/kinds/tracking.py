"""The estimate after every observed jump and between them, with the hidden path that it tracks."""

from dataclasses import dataclass, field

import numpy as np

from ..trials.job import Job, Layout, Result
from ..trials.steps import chosen_targets, run_filter, simulate_truth, statistic, unknowns, values


@dataclass
class Options:
    targets: list[str] = field(default_factory=list)


def layout(job: Job) -> Layout:
    variables = {
        "time": (("point",), "each observed jump and row of readings, and a regular grid"),
        "mean": (("target", "point"), "the filter's mean"),
        "lower": (("target", "point"), "16% quantile"),
        "upper": (("target", "point"), "84% quantile"),
        "event_time": (("event",), "the start, each change of a target, and t_end"),
        "truth": (("target", "event"), "true value from event_time on"),
    }
    return Layout(variables, {"target": chosen_targets(job, unknowns(job))})


def trial(job: Job, seed: int) -> Result:
    targets = chosen_targets(job, unknowns(job))
    truth = simulate_truth(job, seed, from_priors=False)
    # The estimate also moves between jumps: silence is information.
    fit = run_filter(job, truth, seed, times=np.union1d(truth.seen.row_times, np.linspace(0, job.t_end, 401)))
    hidden = truth.at(truth.times, targets)
    changes = np.concatenate([[True], np.diff(hidden[:-1], axis=0).any(axis=1), [True]])
    result = {name: statistic(job, fit, name, targets).T for name in ("mean", "lower", "upper")}
    return result | {
        "time": values(fit, "time"),
        "event_time": truth.times[changes],
        "truth": hidden[changes].T,
    }
