"""Every point that has been tried, with the weight that it has for a tempered posterior."""

import math
from typing import NamedTuple

import numpy as np

from .proposals import Mixture, Priors, effective_size, log_sum
from .target import Target


class Batch(NamedTuple):
    """Of `drawn` points from one proposal, those that the priors allow."""

    proposal: Mixture | Priors
    drawn: int
    points: np.ndarray
    log_prior: np.ndarray
    log_likelihood: np.ndarray
    cut: np.ndarray

    def log_weights(self, power: float = 1.0) -> np.ndarray:
        return self.log_prior + power * self.log_likelihood - self.proposal.log_density(self.points)


def try_proposals(
    target: Target, priors: Priors, wanted: list[tuple[Mixture | Priors, int]], rng: np.random.Generator
) -> list[Batch]:
    """All their likelihoods go in one call, which keeps the threads busy."""
    drawn = [proposal.draw(count, rng) for proposal, count in wanted]
    densities = [priors.log_density(points) for points in drawn]
    allowed = [points[density > -np.inf] for points, density in zip(drawn, densities, strict=True)]
    found, ends = (
        target(priors.values(np.concatenate(allowed))),
        np.cumsum([len(points) for points in allowed])[:-1],
    )
    parts = zip(
        wanted,
        allowed,
        densities,
        np.split(found.log_likelihood, ends),
        np.split(found.cut, ends),
        strict=True,
    )
    return [
        Batch(*each, points, density[density > -np.inf], logs, cut)
        for each, points, density, logs, cut in parts
    ]


class Pool:
    """A point counts as drawn from the mixture of all the proposals, so no weight is wild."""

    def __init__(self, dimension: int) -> None:
        self.batches: list[Batch] = []
        self.points = np.zeros((0, dimension))
        self.log_prior, self.log_likelihood, self.log_drawn = np.zeros((3, 0))

    def add(self, batch: Batch) -> None:
        self.batches.append(batch)
        kept = np.isfinite(batch.log_likelihood)
        new = log_sum(
            np.array(
                [
                    math.log(each.drawn) + each.proposal.log_density(batch.points[kept])
                    for each in self.batches
                ]
            )
        )
        old = np.logaddexp(self.log_drawn, math.log(batch.drawn) + batch.proposal.log_density(self.points))
        self.log_drawn, self.points = np.append(old, new), np.concatenate([self.points, batch.points[kept]])
        self.log_prior = np.append(self.log_prior, batch.log_prior[kept])
        self.log_likelihood = np.append(self.log_likelihood, batch.log_likelihood[kept])

    def log_weights(self, power: float = 1.0) -> np.ndarray:
        """They add up to the evidence."""
        return self.log_prior + power * self.log_likelihood - self.log_drawn

    def highest_power(self, effective: float) -> float:
        """About the highest power that leaves this many effective points; 0 if none does."""
        high = 1.0
        while high > 1e-15 and effective_size(self.log_weights(high)) < effective:
            high /= 2
        if high == 1 or high <= 1e-15:
            return float(high == 1)
        low, high = high, 2 * high
        for _ in range(4):
            middle = math.sqrt(low * high)
            low, high = (
                (middle, high) if effective_size(self.log_weights(middle)) >= effective else (low, middle)
            )
        return low
