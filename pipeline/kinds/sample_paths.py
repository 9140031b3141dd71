"""Simulated paths, sampled on a regular grid."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

import crnpf
from crnpf.base.arguments import one_of, regular_times, whole_number

from ..trials.job import Job, Layout, Result
from ..trials.steps import reading_interval, values


@dataclass
class Options:
    targets: list[str] = field(default_factory=list)
    points: int = 2001


def layout(job: Job) -> Layout:
    model, points = job.model, whole_number("points", job.options.points, 1_000_000, least=2)
    interval = reading_interval(job)  # readings, and the resets that follow them, have a grid of their own
    times = (
        regular_times("interval", interval, 0, job.t_end) if interval else np.linspace(0, job.t_end, points)
    )
    known = [*model.species, *model.derived]
    targets = [one_of("target", name, known) for name in dict.fromkeys(job.options.targets)]
    variables = {"count": (("time", "target"), "copy number, or the value of a derived quantity")}
    coords: dict[str, Any] = {"time": times, "target": targets or known}
    if model.readings:
        variables["reading"], coords["column"] = (
            (("time", "column"), "a reading drawn from its law"),
            list(model.readings),
        )
    return Layout(variables, coords, 8)


def trial(job: Job, seed: int) -> Result:
    model, coords = job.model, layout(job).coords
    path = crnpf.simulate(model, times=coords["time"], seed=seed)
    both = np.hstack([values(path, name) for name in ("count", "derived") if name in path])
    columns = [[*model.species, *model.derived].index(name) for name in coords["target"]]
    return {"count": both[:, columns]} | ({"reading": values(path, "reading")} if model.readings else {})
