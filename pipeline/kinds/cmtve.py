"""The total variation between the filter's law and the exact one: on one path (CMTVE) or on many (MTVE)."""

from dataclasses import dataclass, field

import numpy as np
import xarray as xr

import crnpf
from crnpf import measures
from crnpf.base import limits
from crnpf.base.arguments import whole_number

from ..trials.job import Job, Layout, Result
from ..trials.steps import Truth, chosen_targets, run_filter, simulate_truth, values, without_steps


@dataclass
class Options:
    targets: list[str] = field(default_factory=list)
    fresh_paths: bool = False
    ladder: list[int] = field(default_factory=list)


def _sizes(job: Job) -> list[int]:
    ladder = {whole_number("ladder", size, limits.PARTICLES) for size in job.options.ladder}
    return [*sorted(size for size in ladder if size < job.particles), job.particles]


def layout(job: Job) -> Layout:
    without_steps(job.model)  # for its check
    variables = {
        "total_variation": (("particles", "target"), "sum of absolute differences from the exact law"),
        "collapsed": (("particles",), "1 if every particle died"),
        "count": (("point",), "first trial only: the counts of the two laws below"),
        "exact_law": (("target", "point"), "first trial only: the exact law"),
        "estimated_law": (("target", "point"), "first trial only: the law from the most particles"),
    }
    return Layout(variables, {"particles": _sizes(job), "target": chosen_targets(job, job.model.hidden)}, 256)


_last_reference: dict[str, tuple[Truth, xr.DataArray]] = {}


def _reference(job: Job, seed: int) -> tuple[Truth, xr.DataArray]:
    """A path and its exact law, kept for the next trial on the same path."""
    key = repr((job.model.to_dict(), job.t_end, job.interval, job.options.fresh_paths, seed))
    if (found := _last_reference.get(key)) is None:
        truth = simulate_truth(job, seed, from_priors=job.options.fresh_paths)
        found = truth, crnpf.exact_filter(without_steps(job.model), truth.seen, times=())["pmf"][-1]
        _last_reference.clear()
        _last_reference[key] = found
    return found


def trial(job: Job, seed: int) -> Result:
    truth, exact = _reference(job, seed if job.options.fresh_paths else job.trial_seed(0))
    rows = [job.model.hidden.index(name) for name in chosen_targets(job, job.model.hidden)]
    errors, estimate = np.full((len(_sizes(job)), len(rows)), np.nan), exact * np.nan
    for rung, size in enumerate(_sizes(job)):
        try:
            estimate = run_filter(job, truth, seed + rung, {"particles": size}, times=())["pmf"][-1]
        except crnpf.FilterCollapse:
            estimate = exact * np.nan
        else:
            errors[rung] = measures.total_variation(estimate, exact).values[rows]
    result = {"total_variation": errors, "collapsed": np.isnan(errors[:, 0])}
    if seed == job.trial_seed(0):
        laws = xr.merge(
            [exact.rename("exact_law"), estimate.rename("estimated_law")],
            join="outer",
            compat="override",
            fill_value=0,
        )
        result |= {
            "count": values(laws, "count"),
            **{name: values(laws, name)[rows] for name in ("exact_law", "estimated_law")},
        }
    return result
