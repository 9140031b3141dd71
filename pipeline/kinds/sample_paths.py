"""Simulate paths of a model and record them on a regular grid (experiment=sample_paths).

A trial is one call of `crnpf.simulate` at the model's stated parameter values. Nothing is filtered.
`views.sample_paths` draws the first trial.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

import crnpf
from crnpf.base.arguments import regular_times, whole_number

from ..trials.job import Job, Layout, Result
from ..trials.steps import named_targets, reading_interval, values

_MAX_POINTS = 1_000_000  # bounds the size of one trial in the store
_TRIALS_PER_CHUNK = 8  # a trial stores thousands of numbers


@dataclass
class Options:
    """The keys of this kind under `experiment`."""

    targets: list[str] = field(default_factory=list)  # species and derived quantities; by default, all
    points: int = 2001  # times on the grid, for a model without readings


def layout(job: Job) -> Layout:
    """Declare the counts, and any readings, on a regular grid from 0 to t_end."""
    model = job.model
    points = whole_number("points", job.options.points, _MAX_POINTS, minimum=2)
    # Accumulators are reset after each reading, so a model with readings is recorded at their times.
    interval = reading_interval(job)
    times = (
        regular_times("interval", interval, 0, job.t_end) if interval else np.linspace(0, job.t_end, points)
    )
    known = [*model.species, *model.derived]
    targets = named_targets(job.options.targets, known)
    variables = {"count": (("time", "target"), "copy number, or the value of a derived quantity")}
    coords: dict[str, Any] = {"time": times, "target": targets or known}
    if model.readings:
        variables["reading"] = (("time", "column"), "a reading drawn from its measurement model")
        coords["column"] = list(model.readings)
    return Layout(variables, coords, _TRIALS_PER_CHUNK)


def trial(job: Job, seed: int) -> Result:
    """Simulate one path, and return its values on the grid."""
    model = job.model
    coords = layout(job).coords
    path = crnpf.simulate(model, times=coords["time"], seed=seed)
    quantities = np.hstack([values(path, name) for name in ("count", "derived") if name in path])
    columns = [[*model.species, *model.derived].index(name) for name in coords["target"]]
    result = {"count": quantities[:, columns]}
    if model.readings:
        result["reading"] = values(path, "reading")
    return result
