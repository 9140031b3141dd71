"""Fit a mixture of normal laws to weighted points, in the chart that suits them."""

import math
from typing import NamedTuple

import numpy as np

from ...base.weights import effective_sample_size
from ...model.prior_laws import FARTHEST_SCORE
from .proposals import Normals
from .space import Points
from .weights import log_sum, normalized, resample, standardized

_SIZES = (2, 3, 4, 6, 9, 13, 19, 28, 40)  # of the mixtures that are tried in turn,
_MISSES = 2  # until this many in a row are no better
_POINTS_PER_COMPONENT = 3  # effective ones, for each coordinate and one more
_MOST_POINTS = 4000  # effective ones: more would improve a proposal by less than the fit costs
_THINNED = 3  # light points that are kept, for each effective one
_STEPS, _SETTLED = 25, 0.2  # of expectation-maximization; the gain in log-likelihood at which it stops
_BORROWED = 0.25  # points for each coordinate, that the common covariance lends to each component
_JITTER = 1e-12  # of each variance, which keeps a covariance positive
_TILT = 0.5  # with this, a normal law's mean and variance matter about equally
_MOST_TILTED = 10.0  # deviations; one stray point must not take over the fit
_EDGE = 0.9 * FARTHEST_SCORE  # points out there may be pressing against the end of the scores


class Fit(NamedTuple):
    parts: Normals
    chart: np.ndarray
    merit: float  # the mean log density, over the priors', that fresh points would have under it


class Cloud:
    """Weighted points, thinned to those that matter."""

    def __init__(self, points: Points, log_weights: np.ndarray, rng: np.random.Generator) -> None:
        weights = normalized(log_weights)
        self.effective = min(effective_sample_size(weights), _MOST_POINTS)
        # Light points are thinned to a few that carry their weight; each heavy one keeps its own.
        share = 1 / (_THINNED * self.effective)
        light = weights < share
        if (mass := weights[light].sum()) > 0:
            count = math.ceil(mass / share)
            weights[light] = (
                np.bincount(resample(weights[light], count, rng), minlength=light.sum()) * mass / count
            )
        self.points, self.weights = points.take(weights > 0), weights[weights > 0]

    def merit(self, parts: Normals, chart: np.ndarray) -> float:
        densities = log_sum(parts.log_densities(self.points.coordinates(chart)))
        return float(self.weights @ (densities - self.points.log_priors(chart).sum(axis=1)))


def toward_the_tails(points: Points, log_weights: np.ndarray) -> np.ndarray:
    """Draws from these weights give the deviations more precisely, at little cost to the means."""
    squares = standardized(points.values, normalized(log_weights)) ** 2
    tilt = np.log1p(_TILT * np.square(np.minimum(squares, _MOST_TILTED**2) - 1).mean(axis=1)) / 2
    return log_weights + tilt


def best_fit(cloud: Cloud, rng: np.random.Generator) -> Fit:
    """As many components as the effective number of points can pay for."""
    chart = _best_chart(cloud)
    coordinates = cloud.points.coordinates(chart)
    whole = _one_normal(cloud, coordinates)
    best, misses = _judged(cloud, whole, chart), 0
    for count in _SIZES:
        if misses == _MISSES or count * _POINTS_PER_COMPONENT * (chart.size + 1) > cloud.effective:
            break
        members = _first_clusters(coordinates, cloud.weights, whole, count, rng)
        fit = _judged(cloud, _maximize(cloud, coordinates, members), chart)
        misses = 0 if fit.merit > best.merit else misses + 1
        best = max(best, fit, key=lambda each: each.merit)
    return best


def _judged(cloud: Cloud, parts: Normals, chart: np.ndarray) -> Fit:
    """By Akaike's rule: each number that was fitted flatters the fit by one over the number of points."""
    numbers = parts.shares.size * (chart.size + 1) * (chart.size + 2) / 2
    return Fit(parts, chart, cloud.merit(parts, chart) - numbers / cloud.effective)


def _best_chart(cloud: Cloud) -> np.ndarray:
    """From all scores or all plain, change one parameter at a time while a single normal law fits better."""
    size = cloud.points.values.shape[1]
    both = np.hstack([cloud.points.scores, cloud.points.plain])
    offsets = both - cloud.weights @ both
    covariance = _regular(offsets.T @ (offsets * cloud.weights[:, None]), cloud.effective, size)
    of_scores, of_plain = (
        cloud.weights @ cloud.points.log_priors(np.full(size, each)) for each in (False, True)
    )
    must_be_plain = (np.abs(cloud.points.scores) > _EDGE).any(axis=0)
    free = np.isfinite(of_plain) & ~must_be_plain

    def misfit(chart: np.ndarray) -> float:
        columns = np.arange(size) + size * chart
        volume = np.linalg.slogdet(covariance[np.ix_(columns, columns)])[1] / 2
        return float(volume + np.where(chart, of_plain, of_scores).sum())

    def improved(chart: np.ndarray) -> np.ndarray:
        while True:
            best = min([chart, *(chart ^ np.eye(size, dtype=bool)[free])], key=misfit)
            if best is chart:
                return chart
            chart = best

    return min(improved(must_be_plain), improved(must_be_plain | free), key=misfit)


def _regular(covariance: np.ndarray, effective: float, size: int) -> np.ndarray:
    """With hardly more points than coordinates, a correlation is mostly chance."""
    variances = np.diag(covariance)
    doubt = min((size / effective) ** 4, 1.0)
    return covariance + np.diag(variances * (doubt + _JITTER) + _JITTER**2)


def _first_clusters(
    coordinates: np.ndarray, weights: np.ndarray, whole: Normals, count: int, rng: np.random.Generator
) -> np.ndarray:
    """(component, point): each point's nearest among centres that are drawn far apart (k-means++)."""
    white = coordinates @ np.linalg.inv(whole.roots[0]).T
    distances, chances = [], weights
    for _ in range(count):
        centre = white[rng.choice(weights.size, p=chances / chances.sum())]
        distances.append(np.square(white - centre).sum(axis=1))
        chances = weights * (np.min(distances, axis=0) + _JITTER)
    return (np.argmin(distances, axis=0) == np.arange(count)[:, None]) * 1.0


def _one_normal(cloud: Cloud, coordinates: np.ndarray) -> Normals:
    return _from_members(cloud, coordinates, np.ones((1, cloud.weights.size)))


def _maximize(cloud: Cloud, coordinates: np.ndarray, members: np.ndarray) -> Normals:
    """Expectation-maximization."""
    before = -math.inf
    for _ in range(_STEPS):
        parts = _from_members(cloud, coordinates, members)
        densities = parts.log_densities(coordinates)
        total = log_sum(densities)
        members = np.exp(densities - total)
        log_likelihood = cloud.effective * (cloud.weights @ total)
        if log_likelihood - before < _SETTLED:
            break
        before = log_likelihood
    return parts


def _from_members(cloud: Cloud, coordinates: np.ndarray, members: np.ndarray) -> Normals:
    size = coordinates.shape[1]
    masses = members * cloud.weights
    masses = masses[masses.sum(axis=1) > _JITTER]
    shares = masses.sum(axis=1)
    centres = masses @ coordinates / shares[:, None]
    offsets = coordinates - centres[:, None]
    scatters = offsets.transpose(0, 2, 1) @ (offsets * masses[:, :, None])
    common = _regular(scatters.sum(axis=0), cloud.effective, size)
    points = (shares * cloud.effective)[:, None, None]
    borrowed = _BORROWED * (size + 1)
    covariances = (scatters * cloud.effective + common * borrowed) / (points + borrowed)
    # Few points understate the spread of those to come.
    covariances *= 1 + (size + 1) / (2 * points + size + 1)
    return Normals(shares / shares.sum(), centres, np.linalg.cholesky(covariances))
