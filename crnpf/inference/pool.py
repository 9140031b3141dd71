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
    log_proposal: np.ndarray
    log_likelihood: np.ndarray  # NaN where it was given up
    cut: np.ndarray

    def log_weights(self, power: float = 1.0) -> np.ndarray:
        """A point that was given up has none."""
        logs = self.log_prior + power * self.log_likelihood - self.log_proposal
        return np.where(np.isnan(logs), -np.inf, logs)


def try_proposals(
    target: Target, priors: Priors, wanted: list[tuple[Mixture | Priors, int]], rng: np.random.Generator
) -> list[Batch]:
    """All their likelihoods go in one call, which keeps the threads busy."""
    batches, nothing = [], np.zeros(0)
    for proposal, count in wanted:
        points = proposal.draw(count, rng)
        log_prior = priors.log_density(points)
        points, log_prior = points[log_prior > -np.inf], log_prior[log_prior > -np.inf]
        batches.append(
            Batch(proposal, count, points, log_prior, proposal.log_density(points), nothing, nothing)
        )
    found = target(
        priors.values(np.concatenate([each.points for each in batches])),
        np.concatenate([each.log_prior - each.log_proposal for each in batches]),
    )
    ends = np.cumsum([len(each.points) for each in batches])[:-1]
    parts = zip(batches, np.split(found.log_likelihood, ends), np.split(found.cut, ends), strict=True)
    return [batch._replace(log_likelihood=logs, cut=cut) for batch, logs, cut in parts]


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
