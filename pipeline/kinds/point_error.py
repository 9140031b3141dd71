"""The filter's mean against the truth, with a new path, and new unknown parameters, for each trial."""

from dataclasses import dataclass, field

import numpy as np
import xarray as xr

import crnpf

from ..trials.job import Job, Layout, Result
from ..trials.steps import (
    chosen_targets,
    law,
    quantiles,
    run_filter,
    simulate_truth,
    statistic,
    times_up_to_end,
    unknowns,
    without_steps,
)

LEVELS = (0.68, 0.95)


@dataclass
class Options:
    targets: list[str] = field(default_factory=list)
    times: list[float] = field(default_factory=list)
    floor: bool = False


def layout(job: Job) -> Layout:
    variables = {
        "truth": (("time", "target"), "true value"),
        "estimate": (("time", "target"), "the filter's mean"),
        "sd": (("time", "target"), "the filter's standard deviation"),
        "covered": (("level", "target"), "1 if the central interval at t_end holds the truth"),
        "expected_cover": (("level", "target"), "mass of the central interval: of the exact law if known"),
        "collapsed": ((), "1 if every particle died"),
        "doubtful": ((), "1 if the filter warned that too few particles were left"),
    }
    if job.options.floor:
        without_steps(job.model)  # for its check
        variables["exact_mean"] = (("time", "target"), "the exact filter's mean")
        variables["exact_sd"] = (("time", "target"), "the exact filter's standard deviation")
    targets = chosen_targets(job, unknowns(job))
    return Layout(
        variables, {"time": times_up_to_end(job, job.options.times), "target": targets, "level": LEVELS}, 1024
    )


def trial(job: Job, seed: int) -> Result:
    times, targets = times_up_to_end(job, job.options.times), chosen_targets(job, unknowns(job))
    truth = simulate_truth(job, seed, from_priors=True)
    result = {"truth": truth.at(times, targets)}
    exact = None
    if job.options.floor:
        exact = crnpf.exact_filter(without_steps(job.model), truth.seen, times=times)
        result |= {f"exact_{name}": statistic(job, exact, name, targets) for name in ("mean", "sd")}
    try:
        fit = run_filter(job, truth, seed, times=times)
    except crnpf.FilterCollapse:
        return {**result, "collapsed": True}
    low, high, mass = _intervals(job, fit, targets)
    mass = mass if exact is None else _intervals(job, exact, targets)[2]
    is_count = [name in job.model.hidden for name in targets]
    return {
        **result,
        "estimate": statistic(job, fit, "mean", targets),
        "sd": statistic(job, fit, "sd", targets),
        "covered": (low <= result["truth"][-1]) & (result["truth"][-1] <= high),
        "expected_cover": np.where(is_count, mass, np.array(LEVELS)[:, None]),
        "collapsed": False,
        "doubtful": bool(fit.attrs["warnings"]),
    }


def _intervals(job: Job, fit: xr.Dataset, targets: list[str]) -> np.ndarray:
    """Each interval's two ends and its mass, which for a count is above its level: (3, level, target)."""
    found = np.empty((3, len(LEVELS), len(targets)))
    for column, target in enumerate(targets):
        support, probabilities = law(job, fit, target)
        for row, level in enumerate(LEVELS):
            low, high = quantiles(support, probabilities, (1 - level) / 2)
            found[:, row, column] = support[low], support[high], probabilities[low : high + 1].sum()
    return found
