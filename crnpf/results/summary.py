"""Summaries of a weighted sample, shared by the particle filter and the exact one."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr

from ..base.arguments import check_array_size
from ..model.model import Model
from ..observations.schedule import Schedule
from ..vector.jit import entry, helper
from ..version import __version__
from .variables import INTERVAL, dataset

STATISTICS = ("mean", "sd", "lower", "upper")
QUANTILE_BINS = 1024

Law = tuple[np.ndarray, np.ndarray]  # counts and their probabilities


def new_scratch(size: int) -> np.ndarray:
    """Room for `describe` on `size` values. Only the part that is used takes memory."""
    return np.empty((3, max(size, QUANTILE_BINS) + 1))


@helper
def _histogram(values: np.ndarray, weights: np.ndarray, low: float, high: float, bins: np.ndarray) -> float:
    per_unit = (bins.size - 1) / (high - low)
    for index in range(bins.size):
        bins[index] = 0.0
    for i in range(values.size):
        if weights[i] > 0:
            bins[int((values[i] - low) * per_unit)] += weights[i]
    return per_unit


@helper
def _quantile(
    values: np.ndarray, weights: np.ndarray, low: float, high: float, mass: float, scratch: np.ndarray
) -> float:
    """The least value with `mass` at or below it: keep the histogram bin that holds it, and repeat."""
    while high - low > 1e-300:
        bins = scratch[2, : min(values.size + 1, QUANTILE_BINS)]
        per_unit = _histogram(values, weights, low, high, bins)
        chosen, below = 0, 0.0
        for index in range(bins.size):
            if bins[index] > 0:
                chosen, mass = index, mass - below
                below = bins[index]
                if below >= mass:
                    break
        kept, least, greatest = 0, np.inf, -np.inf
        for i in range(values.size):
            value = values[i]
            if int((value - low) * per_unit) == chosen and weights[i] > 0:
                scratch[0, kept], scratch[1, kept] = value, weights[i]
                kept, least, greatest = kept + 1, min(least, value), max(greatest, value)
        values, weights, low, high = scratch[0, :kept], scratch[1, :kept], least, greatest
    return low


@entry
def describe(values: np.ndarray, weights: np.ndarray, scratch: np.ndarray, out: np.ndarray) -> None:
    """Write the STATISTICS. Values of weight zero are ignored."""
    total, weighted, low, high = 0.0, 0.0, np.inf, -np.inf
    for i in range(values.size):
        if weights[i] > 0:
            total += weights[i]
            weighted += weights[i] * values[i]
            low, high = min(low, values[i]), max(high, values[i])
    mean, squares = min(max(weighted / total, low), high), 0.0
    for i in range(values.size):
        squares += weights[i] * (values[i] - mean) * (values[i] - mean)
    out[0], out[1] = mean, np.sqrt(squares / total)
    for side in range(2):
        out[2 + side] = _quantile(values, weights, low, high, INTERVAL[side] * total, scratch)


def marginal(counts: np.ndarray, weights: np.ndarray) -> Law:
    counts, weights = counts[weights > 0].astype(np.int64), weights[weights > 0]
    if np.ptp(counts) <= counts.size:
        support, bins = np.arange(counts.min(), counts.max() + 1), counts - counts.min()
    else:
        support, bins = np.unique(counts, return_inverse=True)
    mass = np.bincount(bins, weights)
    return support, mass / mass.sum()


@dataclass
class Snapshot:
    """What is kept at one of the law times."""

    laws: list[Law]
    past_laws: list[list[Law]]
    samples: np.ndarray
    weights: np.ndarray
    extra: dict[str, Any] = field(default_factory=dict)


def fit_dataset(
    model: Model,
    schedule: Schedule,
    statistics: np.ndarray,
    snapshots: Sequence[Snapshot],
    variables: dict[str, Any],
    attrs: dict[str, Any],
) -> xr.Dataset:
    """`statistics` is (report time, hidden species then unknown parameters, STATISTICS)."""
    hidden, past = len(model.hidden), schedule.past_times.size
    every = [law for snapshot in snapshots for laws in (snapshot.laws, *snapshot.past_laws) for law in laws]
    support = np.unique(np.concatenate([np.zeros(0, np.int64), *(counts for counts, _ in every)]))
    check_array_size("the laws", len(snapshots) * (1 + past) * hidden * support.size)
    # A past time that is still to come at a law time stays NaN.
    pmf = np.full((len(snapshots), 1 + past, hidden, support.size), np.nan)
    for slot, snapshot in enumerate(snapshots):
        for moment, laws in enumerate((snapshot.laws, *snapshot.past_laws)):
            pmf[slot, moment] = 0
            for row, (counts, probabilities) in enumerate(laws):
                pmf[slot, moment, row, np.searchsorted(support, counts)] = probabilities

    found: dict[str, Any] = {name: statistics[:, :hidden, k] for k, name in enumerate(STATISTICS)}
    found |= {
        "pmf": pmf[:, 0],
        "log_likelihood": variables["running_log_likelihood"][-1],
        "jumps": schedule.jumps,
    }
    coords = {
        "time": schedule.report_times,
        "species": model.hidden,
        "law_time": schedule.law_times,
        "count": support,
    }
    if past:
        mean = (pmf[:, 1:] * support).sum(-1)
        deviation = np.sqrt((pmf[:, 1:] * (support - mean[..., None]) ** 2).sum(-1))
        found |= {"past_pmf": pmf[:, 1:], "past_mean": mean, "past_sd": deviation}
        coords["past_time"] = schedule.past_times
    if model.priors:
        found |= {f"parameter_{name}": statistics[:, hidden:, k] for k, name in enumerate(STATISTICS)}
        found["parameter_sample"] = np.array([snapshot.samples for snapshot in snapshots])
        found["sample_weight"] = np.array([snapshot.weights for snapshot in snapshots])
        coords["parameter"] = list(model.priors)
    found |= {name: np.array([snapshot.extra[name] for snapshot in snapshots]) for name in snapshots[0].extra}
    return dataset(found | variables, coords, attrs | {"crnpf_version": __version__})
