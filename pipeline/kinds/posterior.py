"""Compute marginal posteriors at several times along one simulated path (experiment=posterior).

For each time T and each target, a trial stores the posterior given the observations up to T, as a curve. For
a hidden species the curve is its probability mass function. For a parameter it depends on the config's
filter: a histogram of the weighted particles, the density at the quadrature nodes of `crnpf.exact_filter`, or
a histogram of the draws of `crnpf.infer`. `views.posterior` draws the first trial.
"""

from dataclasses import dataclass, field

import numpy as np
import xarray as xr

from ..trials.job import Job, Layout, Result
from ..trials.steps import (
    Truth,
    central_interval,
    chosen_targets,
    draws_of,
    marginal_distribution,
    min_ess,
    run_filter,
    run_inference,
    simulate_truth,
    stack_padded,
    statistic,
    times_up_to_end,
    unknowns,
    values,
)

SUPPORTS_INFER = True
QUADRATURE_NODES = 24  # for each parameter of the exact filter; enough for a smooth curve
MIN_BINS = 5  # fewer would show no shape
MAX_BINS = 40  # more could not be told apart in a panel
_HISTOGRAM_TAIL = 1e-4  # posterior probability left out on each side, so that outliers do not widen the bins
_PRIOR_TAIL = 1e-3  # prior probability left out on each side, to give an unbounded prior a width
_POINT_MASS_DIVISOR = 40  # the histogram of a single value extends the prior's width over this on each side
_DEFAULT_TIME_DIVISOR = 5  # by default the times are 0, t_end over this, and t_end


@dataclass
class Options:
    """The keys of this kind under `experiment`."""

    targets: list[str] = field(default_factory=list)  # by default the unknown parameters, else the species
    times: list[float] = field(default_factory=list)  # the times T; t_end is always included


def layout(job: Job) -> Layout:
    """Declare the posterior curve and its summary for each time and target."""
    variables = {
        "value": (("time", "target", "point"), "counts, centres of histogram bins, or quadrature nodes"),
        "density": (("time", "target", "point"), "posterior density at each value"),
        "mean": (("time", "target"), "posterior mean"),
        "sd": (("time", "target"), "posterior standard deviation"),
        "truth": (("time", "target"), "true value"),
        "distinct": (("time",), "effective number of distinct parameter values among the particles"),
    }
    times = times_up_to_end(job, job.options.times or [0, job.t_end / _DEFAULT_TIME_DIVISOR])
    allowed = list(job.model.priors) if job.filter.method == "infer" else unknowns(job)
    return Layout(variables, {"time": times, "target": chosen_targets(job, allowed, list(job.model.priors))})


def trial(job: Job, seed: int) -> Result:
    """Simulate one path at the model's stated parameter values, and compute the posteriors along it."""
    coords = layout(job).coords
    times = np.asarray(coords["time"])
    targets = list(coords["target"])
    truth = simulate_truth(job, seed, from_priors=False)
    if job.filter.method == "infer":
        return _by_inference(job, truth, seed, times, targets)
    resolution = {"nodes": QUADRATURE_NODES} if job.filter.method == "exact" else {}
    filtered = run_filter(job, truth, seed, None, times=times, laws_at=times, **resolution)
    curves = [_curve(job, filtered, name, time_index) for time_index in range(times.size) for name in targets]
    return {
        "value": stack_padded([value for value, _ in curves], times.size, len(targets)),
        "density": stack_padded([density for _, density in curves], times.size, len(targets)),
        "truth": truth.at(times, targets),
        **{name: statistic(job, filtered, name, targets) for name in ("mean", "sd")},
        **(
            {"distinct": values(filtered, "distinct_parameters")} if "distinct_parameters" in filtered else {}
        ),
    }


def _by_inference(job: Job, truth: Truth, seed: int, times: np.ndarray, targets: list[str]) -> Result:
    """Compute the trial's result with one run of `crnpf.infer` for each time."""
    posteriors = [run_inference(job, [truth], seed, t_end=time) for time in times]
    draws = np.array([[draws_of(each, name) for name in targets] for each in posteriors])
    curves = [
        _histogram(job, name, *_empirical_distribution(column))
        for row in draws
        for name, column in zip(targets, row, strict=True)
    ]
    return {
        "value": stack_padded([value for value, _ in curves], times.size, len(targets)),
        "density": stack_padded([density for _, density in curves], times.size, len(targets)),
        "truth": truth.at(times, targets),
        "mean": draws.mean(axis=-1),
        "sd": draws.std(axis=-1),
        "distinct": [min_ess(each) for each in posteriors],
    }


def _empirical_distribution(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    support, counts = np.unique(draws, return_counts=True)
    return support, counts / draws.size


def _curve(job: Job, filtered: xr.Dataset, target: str, time_index: int) -> tuple[np.ndarray, np.ndarray]:
    """Return one target's values and their posterior densities or probabilities, from a filter's result."""
    support, probabilities = marginal_distribution(job, filtered, target, time_index)
    if target in job.model.hidden:
        return support, probabilities
    if job.filter.method == "exact":
        chosen = filtered.isel(law_time=time_index).sel(parameter=target)
        nodes, first = np.unique(values(chosen, "parameter_sample"), return_index=True)
        return nodes, values(chosen, "parameter_density")[first]
    return _histogram(job, target, support, probabilities)


def _histogram(
    job: Job, target: str, support: np.ndarray, probabilities: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the bin centres and the densities of a histogram of a parameter's weighted values.

    The bins span the posterior. Their number follows Rice's rule, 2 n^(1/3), where n = 1 / sum(p^2) is the
    effective number of distinct values.
    """
    low, high = support[list(central_interval(support, probabilities, _HISTOGRAM_TAIL))]
    bins = int(np.clip(2 * np.square(probabilities).sum() ** (-1 / 3), MIN_BINS, MAX_BINS))
    prior_low, prior_high = job.model.priors[target].span(_PRIOR_TAIL)
    margin = (prior_high - prior_low) / _POINT_MASS_DIVISOR if low == high else 0
    mass, edges = np.histogram(support, bins, (low - margin, high + margin), weights=probabilities)
    return (edges[:-1] + edges[1:]) / 2, mass / np.diff(edges)
