"""A smooth density from a weighted sample, which puts no mass outside the prior's bounds."""

import math

import numpy as np
import scipy

_BINS = 1024
_MARGIN = 0.25  # of the range that is shown, on each side
_PILOT = 2.0  # times the bandwidth: the curvature needs a wider kernel than the density, or noise makes it up
_ROUNDS = 8
_EVEN = 0.7  # the skewness of a logarithm; that of a law with its mode at 0 is above 1


def smooth_density(
    values: np.ndarray, weights: np.ndarray, shown: np.ndarray, bounds: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Points that cover the range `shown`, and the density there.

    One kernel cannot suit both the peak and the tail of a skewed law, so that is smoothed as its logarithm.
    """
    values, weights = values[weights > 0], weights[weights > 0]
    if values.min() > 0 and _skewness(np.log(values), weights) < min(_EVEN, _skewness(values, weights) / 2):
        with np.errstate(divide="ignore"):
            logs, density = _reflected(np.log(values), weights, np.log(shown), np.log(np.maximum(bounds, 0)))
        return np.exp(logs), density / np.exp(logs)
    return _reflected(values, weights, shown, bounds)


def _skewness(values: np.ndarray, weights: np.ndarray) -> float:
    """Its size; NaN for a constant."""
    offsets = values - np.average(values, weights=weights)
    with np.errstate(all="ignore"):
        return abs(np.average(offsets**3, weights=weights)) / np.average(offsets**2, weights=weights) ** 1.5


def _reflected(
    values: np.ndarray, weights: np.ndarray, shown: np.ndarray, bounds: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """By a normal kernel, which is reflected at the `bounds`."""
    width = shown[1] - shown[0] or _MARGIN * abs(shown[0]) or 1.0
    ends = np.clip(shown + _MARGIN * width * np.array([-1, 1]), *bounds)
    shares, edges = np.histogram(values, _BINS, tuple(ends), weights=weights / weights.sum())
    # Copies of a draw count as one, or each would get a bump of its own.
    distinct = np.bincount(np.unique(values, return_inverse=True)[1], weights / weights.sum())
    smoothed = _blurred(shares, _bandwidth(shares, 1 / np.square(distinct).sum()))
    return (edges[1:] + edges[:-1]) / 2, smoothed / np.diff(edges)


def _blurred(shares: np.ndarray, bandwidth: float) -> np.ndarray:
    return scipy.ndimage.gaussian_filter1d(shares, bandwidth, mode="reflect")


def _bandwidth(shares: np.ndarray, effective: float) -> float:
    """In bins. The best for the density's curvature, as in Sheather and Jones, starting from a normal's."""
    bins = np.arange(shares.size)
    widest = bandwidth = max(1.06 * math.sqrt(np.cov(bins, aweights=shares, ddof=0)) * effective**-0.2, 1.0)
    for _ in range(_ROUNDS):
        roughness = np.square(np.diff(_blurred(shares, _PILOT * bandwidth), 2)).sum() + np.finfo(float).tiny
        bandwidth = np.clip((2 * math.sqrt(math.pi) * effective * roughness) ** -0.2, 1.0, _PILOT * widest)
    return bandwidth
