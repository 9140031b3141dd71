"""Compare the filter's mean and intervals with the truth, over many paths (experiment=point_error).

A trial draws the unknown parameters from their priors, simulates a path and filters it. It records the true
value, the filter's mean and its standard deviation, and whether the central intervals at t_end contain the
truth. From these `views.point_error` computes the bias, the L2 (root mean square) error and the coverage.

With `experiment.floor`, the exact filter runs too. Its L2 error, the square root of E[Var(X | Y)], is the
*floor*: no estimate of X from the observations Y has a smaller one.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr

import crnpf

from ..trials.job import Job, Layout, Result
from ..trials.steps import (
    central_interval,
    marginal_distribution,
    run_filter,
    simulate_truth,
    statistic,
    targets_over_time,
    times_up_to_end,
    without_steps,
)

LEVELS = (0.68, 0.95)  # of the central intervals: one and two standard deviations of a normal distribution
_TRIALS_PER_CHUNK = 1024  # a trial stores only a few numbers


@dataclass
class Options:
    """The keys of this kind under `experiment`."""

    targets: list[str] = field(default_factory=list)  # see `targets_over_time`
    times: list[float] = field(default_factory=list)  # times before t_end at which to measure as well
    floor: bool = False  # also run the exact filter


def layout(job: Job) -> Layout:
    """Declare the truth and the estimates at each time, and the coverage at t_end."""
    variables = {
        "truth": (("time", "target"), "true value"),
        "estimate": (("time", "target"), "the filter's mean"),
        "sd": (("time", "target"), "the filter's standard deviation"),
        "covered": (("level", "target"), "1 if the central interval at t_end holds the truth"),
        "expected_cover": (("level", "target"), "mass of the central interval: of the exact filter if run"),
        "collapsed": ((), "1 if every particle died"),
        "doubtful": ((), "1 if the filter warned that too few particles were left"),
    }
    if job.options.floor:
        without_steps(job.model)  # raises if the exact filter cannot serve as the reference
        variables["exact_mean"] = (("time", "target"), "the exact filter's mean")
        variables["exact_sd"] = (("time", "target"), "the exact filter's standard deviation")
    targets = targets_over_time(job)
    coords: dict[str, Any] = {
        "time": times_up_to_end(job, job.options.times),
        "target": targets,
        "level": LEVELS,
    }
    return Layout(variables, coords, _TRIALS_PER_CHUNK)


def trial(job: Job, seed: int) -> Result:
    """Simulate and filter one path. If every particle dies, the estimates are left out, and so are NaN."""
    times = times_up_to_end(job, job.options.times)
    targets = targets_over_time(job)
    truth = simulate_truth(job, seed, from_priors=True)
    result = {"truth": truth.at(times, targets)}
    exact = None
    if job.options.floor:
        exact = crnpf.exact_filter(without_steps(job.model), truth.observations, times=times)
        result |= {f"exact_{name}": statistic(job, exact, name, targets) for name in ("mean", "sd")}
    try:
        filtered = run_filter(job, truth, seed, times=times)
    except crnpf.FilterCollapse:
        return {**result, "collapsed": True}
    low, high, mass = _intervals(job, filtered, targets)
    if exact is not None:
        _, _, mass = _intervals(job, exact, targets)
    final = result["truth"][-1]
    is_count = [name in job.model.hidden for name in targets]
    return {
        **result,
        "estimate": statistic(job, filtered, "mean", targets),
        "sd": statistic(job, filtered, "sd", targets),
        "covered": np.where(np.isnan(low), np.nan, (low <= final) & (final <= high)),
        "expected_cover": np.where(is_count, mass, np.array(LEVELS)[:, None]),
        "collapsed": False,
        "doubtful": bool(filtered.attrs["warnings"]),
    }


def _intervals(job: Job, filtered: xr.Dataset, targets: list[str]) -> np.ndarray:
    """Return the lower end, upper end and probability of each central interval, as (3, level, target).

    A count is discrete, so its interval has more probability than the nominal level. For a derived quantity
    the filters give only the 68% interval, and the other is NaN.
    """
    found = np.full((3, len(LEVELS), len(targets)), np.nan)
    for column, target in enumerate(targets):
        if target in job.model.derived:
            found[:2, 0, column] = [
                statistic(job, filtered, end, [target])[-1, 0] for end in ("lower", "upper")
            ]
            continue
        support, probabilities = marginal_distribution(job, filtered, target)
        for row, level in enumerate(LEVELS):
            low, high = central_interval(support, probabilities, (1 - level) / 2)
            found[:, row, column] = support[low], support[high], probabilities[low : high + 1].sum()
    return found
