"""Simulated paths, sampled on a regular grid."""

from dataclasses import dataclass, field

import numpy as np

import crnpf
from crnpf.base.arguments import one_of, whole_number

from ..trials.job import Job, Layout, Result
from ..trials.steps import values


@dataclass
class Options:
    targets: list[str] = field(default_factory=list)
    points: int = 2001


def layout(job: Job) -> Layout:
    times = np.linspace(0, job.t_end, whole_number("points", job.options.points, 1_000_000, least=2))
    targets = [one_of("target", name, job.model.species) for name in dict.fromkeys(job.options.targets)]
    coords = {"time": times, "target": targets or job.model.species}
    return Layout({"count": (("time", "target"), "copy number")}, coords, 8)


def trial(job: Job, seed: int) -> Result:
    coords = layout(job).coords
    path = crnpf.simulate(job.model, times=coords["time"], seed=seed)
    return {"count": values(path.sel(species=list(coords["target"])), "count")}
