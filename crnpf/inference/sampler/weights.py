"""Arithmetic on importance weights, which are kept as logarithms."""

import math

import numpy as np

from ...base.weights import effective_sample_size

_FLATTENING = 0.8  # of the power, in each step
_FARTHEST = 1e6  # deviations: whatever lies further has no weight to speak of
_MOST_GAIN = 2.0  # of a mean's effective draws over the weights'; a claim of more is not believed
_LEAST_TAIL = 20  # weights, below which their shape is a guess
_GRID = 40  # of the shapes over which the fit of a tail averages


def log_sum(logs: np.ndarray) -> np.ndarray:
    """Along the first axis."""
    peak = np.maximum(logs.max(axis=0, initial=-np.inf), -np.finfo(float).max)
    with np.errstate(divide="ignore"):
        return np.log(np.exp(logs - peak).sum(axis=0)) + peak


def normalized(log_weights: np.ndarray) -> np.ndarray:
    weights = np.exp(log_weights - log_weights.max())
    return weights / weights.sum()


def effective_size(log_weights: np.ndarray) -> float:
    if not np.isfinite(log_weights).any():
        return 0.0
    return float(effective_sample_size(normalized(log_weights)))


def flattened(log_weights: np.ndarray, effective: float) -> np.ndarray:
    """Raised to about the highest power that leaves this many effective points, or half of them all."""
    wanted = min(effective, np.isfinite(log_weights).sum() / 2)
    while effective_size(log_weights) < wanted:
        log_weights = log_weights * _FLATTENING
    return log_weights


def resample(weights: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Systematic, so copies stay side by side."""
    edges = np.cumsum(weights)
    marks = (np.arange(count) + rng.random()) / count * edges[-1]
    return np.minimum(np.searchsorted(edges, marks, side="right"), np.flatnonzero(weights)[-1])


def standardized(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """(point, parameter), in deviations from the mean. Nothing overflows; a point without weight gets 0."""
    offsets = np.where(weights[:, None] > 0, values - np.einsum("n,ni->i", weights, values), 0.0)
    terms = np.abs(offsets) * np.sqrt(weights)[:, None]
    largest = np.maximum(terms.max(axis=0), np.finfo(float).tiny)
    deviations = np.maximum(np.linalg.norm(terms / largest, axis=0), 1.0) * largest
    return np.clip(offsets, -_FARTHEST * deviations, _FARTHEST * deviations) / deviations


def effective_by_parameter(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The number of independent draws whose mean would be as precise."""
    variances = np.square(weights[:, None] * standardized(values, weights)).sum(axis=0)
    return 1 / np.maximum(variances, np.square(weights).sum() / _MOST_GAIN)


def errors_of_deviations(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """For each parameter, as a share of its deviation."""
    return np.linalg.norm(weights[:, None] * (standardized(values, weights) ** 2 - 1), axis=0) / 2


def tail_shape(log_weights: np.ndarray) -> tuple[float, float]:
    """The Pareto shape of the largest weights, and its standard error. Past 0.5 they have no variance.

    The tail is that of Vehtari and others (arXiv 1507.02646), and the fit Zhang and Stephens's (2009).
    """
    logs = np.sort(log_weights[np.isfinite(log_weights)])
    count = int(min(logs.size / 5, 3 * math.sqrt(logs.size)))
    if count < _LEAST_TAIL:
        return 0.0, math.inf
    tail = np.exp(logs[-count - 1 :] - logs[-1])
    excess = tail[1:] - tail[0]
    quartile = excess[count // 4]
    if not quartile > 0:
        return 0.0, math.inf
    slopes = (np.sqrt(_GRID / (np.arange(_GRID) + 0.5)) - 1) / (3 * quartile) - 1 / excess[-1]
    shapes = np.log1p(slopes[:, None] * excess).mean(axis=1)
    fits = count * (np.log(slopes / shapes) - shapes - 1)
    shape = float(np.log1p((normalized(fits) * slopes).sum() * excess).mean())
    return shape, (1 + max(shape, 0.0)) / math.sqrt(count)
