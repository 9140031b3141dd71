"""Where to try next: the priors, or a mixture of Student's t laws fitted to weighted points.

Points are in the sampler's space: the logarithm of each parameter that cannot be negative. There, the
ridges on which a product or a ratio of rates is constant are straight. Sums go through einsum, not BLAS,
whose rounding can depend on the number of threads.
"""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ..model.priors import Prior

_FREEDOM = 7.0  # tails heavier than any prior's keep the importance weights bounded
_WIDE_SHARE, _WIDE_SCALE = 0.06, 3.0  # one more component covers everything
_SIZES = (2, 3, 4, 6, 9, 13, 19, 28, 40)
_MOST_POINTS = 3000


def log_sum(logs: np.ndarray, axis: int = 0) -> np.ndarray:
    peak = np.maximum(logs.max(axis=axis, keepdims=True), -1e300)
    with np.errstate(divide="ignore"):
        return (np.log(np.exp(logs - peak).sum(axis=axis, keepdims=True)) + peak).squeeze(axis)


def normalized(log_weights: np.ndarray) -> np.ndarray:
    weights = np.exp(log_weights - log_weights.max())
    return weights / weights.sum()


def effective_size(log_weights: np.ndarray) -> float:
    return float(1 / np.square(normalized(log_weights)).sum()) if np.isfinite(log_weights).any() else 0.0


def resample(weights: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Systematic, so copies stay side by side."""
    edges = np.cumsum(weights)
    return np.searchsorted(
        edges, (np.arange(count) + rng.random()) * (edges[-1] * (1 - 1e-15) / count), side="right"
    )


class Priors:
    def __init__(self, priors: Iterable[Prior]) -> None:
        self.priors = list(priors)
        self.logarithmic = np.array([prior.lowest >= 0 for prior in self.priors])

    def values(self, points: np.ndarray) -> np.ndarray:
        return np.where(self.logarithmic, np.exp(np.clip(points, -700, 700)), points)

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        values = np.column_stack([prior.draw(count, rng) for prior in self.priors])
        return np.where(self.logarithmic, np.log(np.maximum(values, 1e-300)), values)

    def log_density(self, points: np.ndarray) -> np.ndarray:
        densities = sum(
            prior.log_density(column)
            for prior, column in zip(self.priors, self.values(points).T, strict=True)
        )
        logs = points[:, self.logarithmic]
        return np.where((np.abs(logs) < 700).all(axis=1), densities + logs.sum(axis=1), -np.inf)


class Mixture(NamedTuple):
    shares: np.ndarray
    centres: np.ndarray
    roots: np.ndarray  # Cholesky factors

    def _distances(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Squared, as (component, point); and the log of each component's share over its volume."""
        white = np.einsum(
            "kij,kjn->kin",
            np.linalg.inv(self.roots),
            np.ascontiguousarray(points.T) - self.centres[:, :, None],
        )
        volumes = np.log(np.diagonal(self.roots, axis1=1, axis2=2)).sum(axis=1)
        return np.einsum("kin,kin->kn", white, white), (np.log(self.shares) - volumes)[:, None]

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        chosen = rng.choice(self.shares.size, count, p=self.shares)
        steps = rng.standard_normal((count, self.centres.shape[1])) / np.sqrt(
            rng.chisquare(_FREEDOM, (count, 1)) / _FREEDOM
        )
        return self.centres[chosen] + np.einsum("nij,nj->ni", self.roots[chosen], steps)

    def log_density(self, points: np.ndarray) -> np.ndarray:
        (distances, heights), size = self._distances(points), points.shape[1]
        power = (_FREEDOM + size) / 2
        constant = math.lgamma(power) - math.lgamma(_FREEDOM / 2) - size / 2 * math.log(_FREEDOM * math.pi)
        return log_sum(heights - power * np.log1p(distances / _FREEDOM)) + constant


def fit_mixture(
    points: np.ndarray, log_weights: np.ndarray, widening: float, rng: np.random.Generator
) -> Mixture:
    """As many components as the effective number of points can pay for."""
    weights, size = normalized(log_weights), points.shape[1]
    effective = min(1 / np.square(weights).sum(), _MOST_POINTS)
    # Light points are thinned to a few that carry their weight; each heavy one keeps its own.
    light = weights < 0.2 / effective
    if (mass := weights[light].sum()) > 0:
        count = math.ceil(mass * effective * 5)
        weights[light] = np.bincount(resample(weights[light], count, rng), minlength=light.sum()) * (
            mass / count
        )
    if np.count_nonzero(weights) > 2 * _MOST_POINTS:
        weights = np.bincount(resample(weights, 2 * _MOST_POINTS, rng), minlength=weights.size) / (
            2 * _MOST_POINTS
        )
    points, weights = points[weights > 0], weights[weights > 0]

    whole, fitness = _fit(points, weights, np.ones((1, weights.size)), effective, 1)
    best, best_score, misses = whole, fitness * effective, 0
    for count in _SIZES:
        if misses == 2 or count * 3 * (size + 1) > effective:
            break
        mixture, fitness = _fit(points, weights, _clusters(points, weights, whole, count, rng), effective, 20)
        score = fitness * effective - 1.3 * (mixture.shares.size - 1) * (size + 1) * (size + 2) / 2
        best, best_score, misses = (
            (mixture, score, 0) if score > best_score else (best, best_score, misses + 1)
        )
    # A small component gets more than its share, in case its mass was underestimated.
    shares = 0.8 * best.shares + 0.2 / best.shares.size
    return Mixture(
        np.append(shares * (1 - _WIDE_SHARE), _WIDE_SHARE),
        np.concatenate([best.centres, whole.centres]),
        np.concatenate([best.roots * widening, whole.roots * _WIDE_SCALE]),
    )


def _clusters(
    points: np.ndarray, weights: np.ndarray, whole: Mixture, count: int, rng: np.random.Generator
) -> np.ndarray:
    """A first assignment, to centres that are drawn far from each other (k-means++)."""
    distances = [
        whole._replace(centres=points[[rng.choice(weights.size, p=weights)]])._distances(points)[0][0]
    ]
    while len(distances) < count:
        chances = weights * np.min(distances, axis=0) + 1e-300
        distances.append(
            whole._replace(centres=points[[rng.choice(weights.size, p=chances / chances.sum())]])._distances(
                points
            )[0][0]
        )
    return (np.argmin(distances, axis=0) == np.arange(count)[:, None]) * 1.0


def _fit(
    points: np.ndarray, weights: np.ndarray, members: np.ndarray, effective: float, rounds: int
) -> tuple[Mixture, float]:
    """Expectation-maximization for normal components. Returns the mean log density too, up to a constant."""
    size, columns, fitness = points.shape[1], np.ascontiguousarray(points.T), -math.inf
    for _ in range(rounds):
        masses = members * weights
        masses = masses[masses.sum(axis=1) > 1e-3 / effective]
        shares = masses.sum(axis=1)
        centres = np.einsum("kn,in->ki", masses, columns) / shares[:, None]
        offsets = columns - centres[:, :, None]
        scatter = np.einsum("kin,kjn->kij", offsets * masses[:, None], offsets)
        # Each covariance leans on the components' common one, as if that had given a few more points.
        common, borrowed = scatter.sum(axis=0), (size + 1) / effective
        common += np.diag(
            np.diag(common) * min(0.5 * (size / effective) ** 4, 1) + np.diag(common) * 1e-12 + 1e-24
        )
        own = shares[:, None, None]
        covariances = (
            (scatter + common * borrowed / 4) / (own + borrowed / 4) * (1 + borrowed / (2 * own + borrowed))
        )
        mixture = Mixture(shares / shares.sum(), centres, np.linalg.cholesky(covariances))
        distances, heights = mixture._distances(points)
        total = log_sum(heights - distances / 2)
        members, before, fitness = (
            np.exp(heights - distances / 2 - total),
            fitness,
            float((weights * total).sum()),
        )
        if fitness - before < 0.2 / effective:
            break
    return mixture, fitness
