"""The law of the hidden species at earlier times, as the observed path grows."""

from dataclasses import dataclass, field

import numpy as np

from crnpf.base.arguments import sorted_times

from ..trials.job import Job, Layout, Result
from ..trials.steps import chosen_targets, run_filter, simulate_truth, times_up_to_end, values


@dataclass
class Options:
    targets: list[str] = field(default_factory=list)
    past: list[float] = field(default_factory=list)
    times: list[float] = field(default_factory=list)


def layout(job: Job) -> Layout:
    variables = {
        "count": (("point",), "the counts of the laws"),
        "pmf": (("time", "past", "target", "point"), "law at the past time, given the path up to time"),
        "mean": (("time", "past", "target"), "mean of that law"),
        "sd": (("time", "past", "target"), "standard deviation of that law"),
        "truth": (("past", "target"), "true count at the past time"),
    }
    wanted = [time for time in job.options.past if not time > job.t_end] or [job.t_end / 4]
    past = sorted_times("past", wanted, 0, job.t_end)
    times = times_up_to_end(job, [*past, *(job.options.times or [job.t_end / 2])])
    return Layout(variables, {"time": times, "past": past, "target": chosen_targets(job, job.model.hidden)})


def trial(job: Job, seed: int) -> Result:
    coords = layout(job).coords
    truth, past, targets = (
        simulate_truth(job, seed, from_priors=False),
        np.asarray(coords["past"]),
        list(coords["target"]),
    )
    fit = run_filter(job, truth, seed, times=(), laws_at=coords["time"], past=past).sel(species=targets)
    result = {name: values(fit, f"past_{name}") for name in ("pmf", "mean", "sd")}
    return result | {"count": values(fit, "count"), "truth": truth.at(past, targets)}
