"""Estimate a smooth density from a weighted sample, without putting mass outside the prior's bounds.

This is a binned kernel density estimate with a normal kernel, which is reflected at the bounds. The bandwidth
is a plug-in estimate, in the manner of Sheather and Jones, of the one that minimizes the asymptotic mean
integrated squared error:

    h = (2 sqrt(pi) n R)^(-1/5),

where n is the effective sample size, and R is the integral of the density's squared second derivative.
`fits` and `posteriors` use it to draw marginal posteriors. No result depends on it.
"""

import math

import numpy as np
import scipy

_BINS = 1024  # finer than a panel can show
_MARGIN = 0.25  # of the range shown, binned on each side too, so that only a true bound reflects visibly
_PILOT_FACTOR = 2.0  # the curvature is estimated with a kernel this much wider, or noise would inflate it
_BANDWIDTH_ITERATIONS = 8  # of the fixed-point equation for the bandwidth
# Logarithms are smoothed only if their skewness is below this. For a density with its mode at 0, which is
# better smoothed as it is, the skewness of the logarithms is above 1.
_MAX_LOG_SKEWNESS = 0.7


def smooth_density(
    values: np.ndarray, weights: np.ndarray, shown: np.ndarray, bounds: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return a grid that covers the range `shown`, and the estimated density on it.

    One bandwidth cannot suit both the peak and the tail of a skewed distribution. So a positive sample whose
    logarithms are much less skewed is smoothed on the log scale.

    Parameters
    ----------
    values, weights : ndarray of shape (n,)
        The sample, and its weights, which need not sum to 1.
    shown : ndarray of shape (2,)
        The ends of the range to be drawn.
    bounds : ndarray of shape (2,)
        The ends of the support, which may be infinite.
    """
    values, weights = values[weights > 0], weights[weights > 0]
    if values.min() > 0 and _abs_skewness(np.log(values), weights) < min(
        _MAX_LOG_SKEWNESS, _abs_skewness(values, weights) / 2
    ):
        with np.errstate(divide="ignore"):
            logs, density = _reflected_density(
                np.log(values), weights, np.log(shown), np.log(np.maximum(bounds, 0))
            )
        return np.exp(logs), density / np.exp(logs)
    return _reflected_density(values, weights, shown, bounds)


def _abs_skewness(values: np.ndarray, weights: np.ndarray) -> float:
    """Return the absolute value of the weighted skewness, or NaN for a constant sample."""
    offsets = values - np.average(values, weights=weights)
    with np.errstate(all="ignore"):
        return abs(np.average(offsets**3, weights=weights)) / np.average(offsets**2, weights=weights) ** 1.5


def _reflected_density(
    values: np.ndarray, weights: np.ndarray, shown: np.ndarray, bounds: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the bin centres and the kernel density estimate, with the kernel reflected at `bounds`."""
    width = shown[1] - shown[0] or _MARGIN * abs(shown[0]) or 1.0
    ends = np.clip(shown + _MARGIN * width * np.array([-1, 1]), *bounds)
    masses, edges = np.histogram(values, _BINS, tuple(ends), weights=weights / weights.sum())
    # Copies of a draw count as one in the effective sample size, or each would get a bump of its own.
    distinct = np.bincount(np.unique(values, return_inverse=True)[1], weights / weights.sum())
    smoothed = _blurred(masses, _bandwidth(masses, 1 / np.square(distinct).sum()))
    return (edges[1:] + edges[:-1]) / 2, smoothed / np.diff(edges)


def _blurred(masses: np.ndarray, bandwidth: float) -> np.ndarray:
    return scipy.ndimage.gaussian_filter1d(masses, bandwidth, mode="reflect")


def _bandwidth(masses: np.ndarray, effective_size: float) -> float:
    """Return the plug-in bandwidth, in bins, by iterating from the normal reference rule 1.06 sd n^(-1/5)."""
    sd = math.sqrt(np.cov(np.arange(masses.size), aweights=masses, ddof=0))
    normal_reference = max(1.06 * sd * effective_size**-0.2, 1.0)
    bandwidth = normal_reference
    for _ in range(_BANDWIDTH_ITERATIONS):
        curvature = np.diff(_blurred(masses, _PILOT_FACTOR * bandwidth), 2)
        roughness = np.square(curvature).sum() + np.finfo(float).tiny
        optimal = (2 * math.sqrt(math.pi) * effective_size * roughness) ** -0.2
        bandwidth = np.clip(optimal, 1.0, _PILOT_FACTOR * normal_reference)
    return bandwidth
