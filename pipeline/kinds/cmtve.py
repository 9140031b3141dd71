"""Measure the total variation between the particle filter and the exact filter (experiment=cmtve).

For a hidden species at t_end, let p be its exact filtering distribution, from `crnpf.exact_filter`, and q the
particle filter's estimate. A trial records the sum over counts x of |q(x) - p(x)|. If all trials filter the
same observed path, the mean over trials is the conditional mean total variation error (CMTVE) of Rathinam and
Yu (arXiv:2010.04346). If each has a new path, it is the mean total variation error (MTVE). `views.cmtve`
reports them.
"""

from dataclasses import dataclass, field

import numpy as np
import xarray as xr

import crnpf
from crnpf import measures
from crnpf.base import limits
from crnpf.base.arguments import whole_number

from ..trials.job import Job, Layout, Result
from ..trials.steps import Truth, chosen_targets, run_filter, simulate_truth, values, without_steps

_TRIALS_PER_CHUNK = 256  # all but the first trial store only a few numbers


@dataclass
class Options:
    """The keys of this kind under `experiment`."""

    targets: list[str] = field(default_factory=list)  # hidden species; by default, all
    fresh_paths: bool = False  # simulate a new path for each trial, which gives the MTVE
    ladder: list[int] = field(default_factory=list)  # smaller numbers of particles to run as well


def _particle_counts(job: Job) -> list[int]:
    """Return the numbers of particles to run, in increasing order and ending with the job's own."""
    ladder = {whole_number("ladder", size, limits.PARTICLES) for size in job.options.ladder}
    return [*sorted(size for size in ladder if size < job.particles), job.particles]


def layout(job: Job) -> Layout:
    """Declare the error for each number of particles and each target, and the first trial's distributions."""
    without_steps(job.model)  # raises if the exact filter cannot serve as the reference
    variables = {
        "total_variation": (("particles", "target"), "sum of absolute differences from the exact pmf"),
        "collapsed": (("particles",), "1 if every particle died"),
        "count": (("point",), "first trial only: the counts of the two pmfs below"),
        "exact_law": (("target", "point"), "first trial only: the exact pmf"),
        "estimated_law": (("target", "point"), "first trial only: the pmf from the most particles"),
    }
    return Layout(
        variables,
        {"particles": _particle_counts(job), "target": chosen_targets(job, job.model.hidden)},
        _TRIALS_PER_CHUNK,
    )


_last_reference: dict[str, tuple[Truth, xr.DataArray]] = {}


def _reference(job: Job, seed: int) -> tuple[Truth, xr.DataArray]:
    """Return a simulated path and its exact filtering distribution at t_end, over (species, count).

    The last result is cached, since consecutive trials usually share their path.
    """
    key = repr((job.model.to_dict(), job.t_end, job.interval, job.options.fresh_paths, seed))
    found = _last_reference.get(key)
    if found is None:
        truth = simulate_truth(job, seed, from_priors=job.options.fresh_paths)
        found = truth, crnpf.exact_filter(without_steps(job.model), truth.observations, times=())["pmf"][-1]
        _last_reference.clear()
        _last_reference[key] = found
    return found


def trial(job: Job, seed: int) -> Result:
    """Filter the path once with each number of particles. The error is NaN where the filter collapsed."""
    truth, exact = _reference(job, seed if job.options.fresh_paths else job.trial_seed(0))
    rows = [job.model.hidden.index(name) for name in chosen_targets(job, job.model.hidden)]
    errors = np.full((len(_particle_counts(job)), len(rows)), np.nan)
    estimate = exact * np.nan
    for index, size in enumerate(_particle_counts(job)):
        try:
            estimate = run_filter(job, truth, seed + index, {"particles": size}, times=())["pmf"][-1]
        except crnpf.FilterCollapse:
            estimate = exact * np.nan
        else:
            errors[index] = measures.total_variation(estimate, exact).values[rows]
    result = {"total_variation": errors, "collapsed": np.isnan(errors[:, 0])}
    if seed == job.trial_seed(0):
        pmfs = xr.merge(
            [exact.rename("exact_law"), estimate.rename("estimated_law")],
            join="outer",
            compat="override",
            fill_value=0,
        )
        result |= {
            "count": values(pmfs, "count"),
            **{name: values(pmfs, name)[rows] for name in ("exact_law", "estimated_law")},
        }
    return result
