"""Summarize a weighted sample: its mean, standard deviation, 68% interval, and marginal distributions.

The particle filter calls `describe` from its compiled loop, at every report time. Everything else calls
`summarize`, so that both filters define their statistics alike. A quantile is found without sorting, by
histograms that close in on it, and is always one of the sample's own values.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy

from ..vector.jit import entry, fill, helper
from .variables import INTERVAL

STATISTICS = ("mean", "sd", "lower", "upper")
QUANTILE_BINS = 1024  # two or three rounds then find a quantile among any number of particles
_POINTS_BETWEEN_NODES = 50  # so that a quantile is good to a hundredth of a standard deviation
_SAME_VALUE = 1e-300  # a narrower range of values counts as one

Marginal = tuple[np.ndarray, np.ndarray]  # counts and their probabilities


def new_scratch(size: int) -> np.ndarray:
    """Return the scratch space for `describe` on `size` values. Only the part that is used takes memory."""
    return np.empty((3, max(size, QUANTILE_BINS) + 1))


@helper
def _histogram(values: np.ndarray, weights: np.ndarray, low: float, high: float, bins: np.ndarray) -> float:
    """Add up the weights in even `bins` from `low` to `high`. Return the number of bins in a unit."""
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
    """Return the least value with this `mass` at or below it.

    The histogram bin that holds it is kept, and split again.
    """
    while high - low > _SAME_VALUE:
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


@helper
def describe(values: np.ndarray, weights: np.ndarray, scratch: np.ndarray, out: np.ndarray) -> None:
    """Write the STATISTICS into `out`.

    Values of weight zero are ignored; any other that is not finite makes all NaN.
    """
    total, weighted, low, high = 0.0, 0.0, np.inf, -np.inf
    for i in range(values.size):
        if weights[i] > 0:
            total += weights[i]
            weighted += weights[i] * values[i]
            low, high = min(low, values[i]), max(high, values[i])
    if not abs(weighted) < np.inf:
        fill(out, np.nan)
        return
    mean, squares = min(max(weighted / total, low), high), 0.0
    for i in range(values.size):
        if weights[i] > 0:
            squares += weights[i] * (values[i] - mean) * (values[i] - mean)
    out[0], out[1] = mean, np.sqrt(squares / total)
    for side in range(2):
        out[2 + side] = _quantile(values, weights, low, high, INTERVAL[side] * total, scratch)


@entry
def _describe_rows(rows: np.ndarray, weights: np.ndarray, scratch: np.ndarray, out: np.ndarray) -> None:
    for row in range(len(rows)):
        describe(rows[row], weights, scratch, out[row])


def summarize(rows: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return (row, STATISTICS), for `rows` of (row, sample) and the samples' `weights`."""
    out = np.empty((len(rows), len(STATISTICS)))
    _describe_rows(np.ascontiguousarray(rows), np.ascontiguousarray(weights), new_scratch(weights.size), out)
    return out


def between_nodes(nodes: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return many more weighted values of a smooth distribution, from those of a trapezoidal rule.

    The `nodes` may repeat. The distinct ones must be evenly spaced on some smooth scale.
    """
    nodes, which = np.unique(nodes[weights > 0], return_inverse=True)
    if nodes.size == 1:
        return nodes, np.ones(1)
    logs, places = np.log(np.bincount(which, weights[weights > 0])), np.arange(nodes.size)
    fine = np.linspace(0, places[-1], _POINTS_BETWEEN_NODES * nodes.size)
    table = np.column_stack([nodes, logs])
    values, fine_logs = scipy.interpolate.Akima1DInterpolator(places, table)(fine).T
    return values.clip(nodes[0], nodes[-1]), np.exp(fine_logs)


def marginal(counts: np.ndarray, weights: np.ndarray) -> Marginal:
    """Return the distribution of weighted `counts`. Unless they are very sparse, its support has no gaps."""
    counts, weights = counts[weights > 0].astype(np.int64), weights[weights > 0]
    if not counts.size:
        return counts, weights
    if np.ptp(counts) <= counts.size:
        support, bins = np.arange(counts.min(), counts.max() + 1), counts - counts.min()
    else:
        support, bins = np.unique(counts, return_inverse=True)
    mass = np.bincount(bins, weights)
    return support, mass / mass.sum()


def central_value(samples: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return the row of `samples` whose ranks are nearest to the medians.

    A mean might lie between two modes.
    """
    samples, weights = samples[weights > 0], weights[weights > 0] / weights.sum()
    distances = np.zeros(len(samples))
    for column in samples.T:
        order = np.argsort(column, kind="stable")
        distances[order] += (np.cumsum(weights[order]) - weights[order] / 2 - 0.5) ** 2
    return samples[np.argmin(distances)]


@dataclass
class Distributions:
    """What a filter keeps at one of the times for which whole distributions are wanted (`laws_at`)."""

    now: list[Marginal]  # of each hidden species
    past: list[list[Marginal]]  # likewise, for each past time that has come
    samples: np.ndarray  # (sample, unknown parameter)
    weights: np.ndarray  # of those samples
    extra: dict[str, Any] = field(default_factory=dict)  # further variables, as named in `variables.py`
