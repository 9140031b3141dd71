"""Posteriors at several times along one simulated path."""

from dataclasses import dataclass, field

import numpy as np
import xarray as xr

from ..trials.job import Job, Layout, Result
from ..trials.steps import (
    Truth,
    chosen_targets,
    draws_of,
    law,
    least_effective,
    quantiles,
    run_filter,
    run_inference,
    simulate_truth,
    stacked,
    statistic,
    times_up_to_end,
    unknowns,
    values,
)

INFERS = True
MOST_BINS = 40
NODES = 24  # enough for a smooth curve


@dataclass
class Options:
    targets: list[str] = field(default_factory=list)
    times: list[float] = field(default_factory=list)


def layout(job: Job) -> Layout:
    variables = {
        "value": (("time", "target", "point"), "counts, centres of histogram bins, or quadrature nodes"),
        "density": (("time", "target", "point"), "posterior density at each value"),
        "mean": (("time", "target"), "posterior mean"),
        "sd": (("time", "target"), "posterior standard deviation"),
        "truth": (("time", "target"), "true value"),
        "distinct": (("time",), "effective number of distinct parameter values among the particles"),
    }
    times = times_up_to_end(job, job.options.times or [0, job.t_end / 5])
    allowed = list(job.model.priors) if job.filter.method == "infer" else unknowns(job)
    return Layout(variables, {"time": times, "target": chosen_targets(job, allowed, list(job.model.priors))})


def trial(job: Job, seed: int) -> Result:
    coords = layout(job).coords
    times, targets = np.asarray(coords["time"]), list(coords["target"])
    truth = simulate_truth(job, seed, from_priors=False)
    if job.filter.method == "infer":
        return _by_inference(job, truth, seed, times, targets)
    resolution = {"nodes": NODES} if job.filter.method == "exact" else {}
    fit = run_filter(job, truth, seed, None, times=times, laws_at=times, **resolution)
    curves = [_curve(job, fit, name, slot) for slot in range(times.size) for name in targets]
    return {
        "value": stacked([value for value, _ in curves], times.size, len(targets)),
        "density": stacked([density for _, density in curves], times.size, len(targets)),
        "truth": truth.at(times, targets),
        **{name: statistic(job, fit, name, targets) for name in ("mean", "sd")},
        **({"distinct": values(fit, "distinct_parameters")} if "distinct_parameters" in fit else {}),
    }


def _by_inference(job: Job, truth: Truth, seed: int, times: np.ndarray, targets: list[str]) -> Result:
    posteriors = [run_inference(job, truth, seed, t_end=time) for time in times]
    draws = np.array([[draws_of(each, name) for name in targets] for each in posteriors])
    curves = [
        _histogram(job, name, *_distinct(column))
        for row in draws
        for name, column in zip(targets, row, strict=True)
    ]
    return {
        "value": stacked([value for value, _ in curves], times.size, len(targets)),
        "density": stacked([density for _, density in curves], times.size, len(targets)),
        "truth": truth.at(times, targets),
        "mean": draws.mean(axis=-1),
        "sd": draws.std(axis=-1),
        "distinct": [least_effective(each) for each in posteriors],
    }


def _distinct(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    support, counts = np.unique(draws, return_counts=True)
    return support, counts / draws.size


def _curve(job: Job, fit: xr.Dataset, target: str, slot: int) -> tuple[np.ndarray, np.ndarray]:
    support, probabilities = law(job, fit, target, slot)
    if target in job.model.hidden:
        return support, probabilities
    if job.filter.method == "exact":
        chosen = fit.isel(law_time=slot).sel(parameter=target)
        nodes, first = np.unique(values(chosen, "parameter_sample"), return_index=True)
        return nodes, values(chosen, "parameter_density")[first]
    return _histogram(job, target, support, probabilities)


def _histogram(
    job: Job, target: str, support: np.ndarray, probabilities: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The bins follow the posterior, and are as many as its distinct values can fill (Rice's rule)."""
    low, high = support[list(quantiles(support, probabilities, 1e-4))]
    bins = int(np.clip(2 * np.square(probabilities).sum() ** (-1 / 3), 5, MOST_BINS))
    least, most = job.model.priors[target].span(1e-3)
    spare = (most - least) / 40 if low == high else 0
    mass, edges = np.histogram(support, bins, (low - spare, high + spare), weights=probabilities)
    return (edges[:-1] + edges[1:]) / 2, mass / np.diff(edges)
