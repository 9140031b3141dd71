"""Arithmetic on importance weights, which are kept as logarithms, and estimates of their errors.

The errors are those of self-normalized importance sampling: with weights w that add up to 1, the weighted
mean of f has a variance of about sum(w^2 (f - mean)^2). The rest of the sampler uses this module, and so does
`inference/chains.py`, which turns the weighted sample into equally weighted draws.
"""

import math

import numpy as np

from ...base.weights import effective_sample_size

_TEMPERING = 0.8  # the factor by which each step of `tempered` lowers the power
_MAX_DISTANCE = 1e6  # in standard deviations: whatever lies further has no weight to speak of
_MAX_GAIN = 2.0  # the cap on a parameter's effective draws, as a multiple of the weights' ESS
_MIN_TAIL = 20  # weights, below which their shape is a guess
_GRID = 40  # of the shapes over which the fit of a tail averages


def log_sum(logs: np.ndarray) -> np.ndarray:
    """Return log(sum(exp(logs))) along the first axis. It is -inf for an empty sum."""
    peak = np.maximum(logs.max(axis=0, initial=-np.inf), -np.finfo(float).max)
    with np.errstate(divide="ignore"):
        return np.log(np.exp(logs - peak).sum(axis=0)) + peak


def normalized(log_weights: np.ndarray) -> np.ndarray:
    """Return plain weights that add up to 1."""
    weights = np.exp(log_weights - log_weights.max())
    return weights / weights.sum()


def effective_size(log_weights: np.ndarray) -> float:
    """Return the effective sample size of log weights, or 0 if no weight is positive."""
    if not np.isfinite(log_weights).any():
        return 0.0
    return float(effective_sample_size(normalized(log_weights)))


def tempered(log_weights: np.ndarray, effective: float) -> np.ndarray:
    """Return the log weights times about the largest factor, up to 1, that leaves `effective` points.

    That is an effective sample size. No more is asked for than half of the points that have weight.
    """
    wanted = min(effective, np.isfinite(log_weights).sum() / 2)
    while effective_size(log_weights) < wanted:
        log_weights = log_weights * _TEMPERING
    return log_weights


def resample(weights: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Return `count` indices by systematic resampling, so that copies stay side by side."""
    edges = np.cumsum(weights)
    marks = (np.arange(count) + rng.random()) / count * edges[-1]
    return np.minimum(np.searchsorted(edges, marks, side="right"), np.flatnonzero(weights)[-1])


def standardized(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return values of (point, parameter) in standard deviations from their weighted mean.

    The sums are scaled so that nothing overflows. A point without weight gets 0.
    """
    offsets = np.where(weights[:, None] > 0, values - np.einsum("n,ni->i", weights, values), 0.0)
    terms = np.abs(offsets) * np.sqrt(weights)[:, None]
    largest = np.maximum(terms.max(axis=0), np.finfo(float).tiny)
    sds = np.maximum(np.linalg.norm(terms / largest, axis=0), 1.0) * largest
    return np.clip(offsets, -_MAX_DISTANCE * sds, _MAX_DISTANCE * sds) / sds


def effective_by_parameter(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return for each parameter the number of independent draws whose mean would be as precise."""
    variances = np.square(weights[:, None] * standardized(values, weights)).sum(axis=0)
    return 1 / np.maximum(variances, np.square(weights).sum() / _MAX_GAIN)


def relative_errors_of_sds(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return the standard error of each parameter's standard deviation, relative to that."""
    return np.linalg.norm(weights[:, None] * (standardized(values, weights) ** 2 - 1), axis=0) / 2


def tail_shape(log_weights: np.ndarray) -> tuple[float, float]:
    """Fit a generalized Pareto distribution to the largest weights. Return its shape and the standard error.

    Past a shape of 0.5 the weights have no variance. The tail is chosen as in Pareto smoothed importance
    sampling (Vehtari and others, arXiv:1507.02646), and the fit is Zhang and Stephens's (2009, Technometrics
    51, 316).
    """
    logs = np.sort(log_weights[np.isfinite(log_weights)])
    count = int(min(logs.size / 5, 3 * math.sqrt(logs.size)))
    if count < _MIN_TAIL:
        return 0.0, math.inf
    tail = np.exp(logs[-count - 1 :] - logs[-1])
    excess = tail[1:] - tail[0]
    quartile = excess[count // 4]
    if not quartile > 0:
        return 0.0, math.inf
    # Average the ratio of shape to scale over a grid, weighted by the profile likelihood.
    ratios = (np.sqrt(_GRID / (np.arange(_GRID) + 0.5)) - 1) / (3 * quartile) - 1 / excess[-1]
    shapes = np.log1p(ratios[:, None] * excess).mean(axis=1)
    log_likelihoods = count * (np.log(ratios / shapes) - shapes - 1)
    shape = float(np.log1p((normalized(log_likelihoods) * ratios).sum() * excess).mean())
    return shape, (1 + max(shape, 0.0)) / math.sqrt(count)
