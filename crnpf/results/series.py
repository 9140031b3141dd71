"""The groups of a fit's result that go by series: each one's random effects, and its log-likelihood.

They follow ArviZ's layout. `analysis/series_results.py` finds the numbers.
"""

from typing import Any

import numpy as np
import xarray as xr

from ..problem.problem import Problem
from .posterior import CHAINS
from .variables import INTERVAL, draws_variable

SERIES_SUMMARY = {
    "mean": "mean of the series' own value, given the data",
    "sd": "its standard deviation",
    "lower": "16% quantile",
    "upper": "84% quantile",
    "lower_95": "2.5% quantile",
    "upper_95": "97.5% quantile",
}


def _labels(problem: Problem) -> np.ndarray:
    return np.array([data.label for data in problem.series], object)


def _by_draw(arrays: dict[str, np.ndarray], positions: np.ndarray, labels: np.ndarray) -> xr.Dataset:
    """Label arrays of (chain and draw, series), for the draws at these `positions` of each chain."""
    shape = CHAINS, positions.size, labels.size
    return xr.Dataset(
        {name: (("chain", "draw", "series"), each.reshape(shape)) for name, each in arrays.items()},
        {"chain": np.arange(CHAINS), "draw": positions, "series": labels},
    )


def series_parameters_group(problem: Problem, drawn: np.ndarray, positions: np.ndarray) -> xr.Dataset:
    """Label the random effects that were `drawn`, as (chain and draw, series, effect)."""
    names = [f"_{name}" if name == "series" else draws_variable(name) for name in problem.model.effects]
    return _by_draw(dict(zip(names, np.moveaxis(drawn, -1, 0), strict=True)), positions, _labels(problem))


def series_summary_group(problem: Problem, drawn: np.ndarray) -> xr.Dataset:
    """Summarize the random effects that were `drawn`, as (draw, series, effect)."""
    with np.errstate(all="ignore"):  # an effect's expression need not be finite
        quantiles = np.quantile(drawn, [*INTERVAL, 0.025, 0.975], axis=0, method="inverted_cdf")
        tables = [drawn.mean(axis=0), drawn.std(axis=0), *quantiles]
    variables: dict[str, Any] = {
        key: (("parameter", "series"), table.T, {"description": meaning})
        for (key, meaning), table in zip(SERIES_SUMMARY.items(), tables, strict=True)
    }
    return xr.Dataset(
        variables, {"parameter": np.array(problem.model.effects, object), "series": _labels(problem)}
    )


def log_likelihood_group(problem: Problem, by_series: np.ndarray, positions: np.ndarray) -> xr.Dataset:
    """Label the log-likelihoods `by_series`, as (chain and draw, series).

    Cross-validation leaves out one individual at a time, so a snapshot's row is repeated for each individual
    that it stands for. The labels of the repeats end in " (2)", " (3)" and so on.
    """
    copies = np.array([data.copies for data in problem.series])
    labels = [
        f"{data.label} ({copy + 1})" if copy else data.label
        for data in problem.series
        for copy in range(data.copies)
    ]
    return _by_draw(
        {"data": np.repeat(by_series / copies, copies, axis=1)}, positions, np.array(labels, object)
    )
