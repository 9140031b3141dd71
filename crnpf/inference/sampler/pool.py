"""Every point that has been drawn, with the weight that it has for a tempered posterior."""

import math
from typing import NamedTuple

import numpy as np

from .proposals import Proposal
from .space import Points, joined
from .weights import effective_size, flattened, log_sum, normalized, resample

_LEAST_POWER = 1e-15
_BISECTIONS = 4  # of a factor of 2 in the power: finer would save no round


class Round(NamedTuple):
    """Of `drawn` points from one proposal, those that the priors allow."""

    proposal: Proposal
    drawn: int
    points: Points
    log_proposal: np.ndarray  # over the priors' density
    log_likelihood: np.ndarray  # NaN where it was given up
    cut: np.ndarray

    def log_weights(self, power: float = 1.0) -> np.ndarray:
        """A point that was given up has none."""
        return np.where(
            np.isnan(self.log_likelihood), -np.inf, power * self.log_likelihood - self.log_proposal
        )


class Pool:
    """A point counts as drawn from the mixture of all the proposals, so no weight is wild.

    Later proposals were fitted to earlier points, which biases these weights. They only say where to look.
    """

    def __init__(self, size: int) -> None:
        self.rounds: list[Round] = []
        self.points = Points(*np.zeros((4, 0, size)))
        self.log_likelihood = np.zeros(0)
        self._log_drawn = np.zeros(0)

    def add(self, round_: Round) -> None:
        self.rounds.append(round_)
        kept = np.isfinite(round_.log_likelihood)
        new = round_.points.take(kept)
        more = math.log(round_.drawn) + round_.proposal.log_density(self.points)
        self._log_drawn = np.append(np.logaddexp(self._log_drawn, more), self.log_drawn(new))
        self.points = joined([self.points, new])
        self.log_likelihood = np.append(self.log_likelihood, round_.log_likelihood[kept])

    def log_drawn(self, points: Points, rounds: int | None = None) -> np.ndarray:
        """The density of all the draws so far, or of those in the first `rounds`, over the priors'."""
        logs = [math.log(each.drawn) + each.proposal.log_density(points) for each in self.rounds[:rounds]]
        return log_sum(np.array(logs))

    def share_missed_by(self, rounds: int) -> float:
        """Of the posterior: where one point of the first `rounds` would have outweighed all the others."""
        missed = self.log_likelihood - self.log_drawn(self.points, rounds) > self.log_evidence
        return float(normalized(self.log_weights())[missed].sum())

    def log_weights(self, power: float = 1.0) -> np.ndarray:
        """They add up to the evidence."""
        return power * self.log_likelihood - self._log_drawn

    @property
    def log_evidence(self) -> float:
        return float(log_sum(self.log_weights()))

    def effective(self, power: float = 1.0) -> float:
        return effective_size(self.log_weights(power))

    def typical(self, count: int, power: float, rng: np.random.Generator) -> np.ndarray:
        """Values of the parameters."""
        weights = normalized(flattened(self.log_weights(power), count))
        return self.points.values[rng.permutation(resample(weights, count, rng))]

    def highest_power(self, effective: float) -> float:
        """About the highest power that leaves this many effective points; 0 if none does."""
        low = 1.0
        while self.effective(low) < effective:
            low /= 2
            if low < _LEAST_POWER:
                return 0.0
        high = min(2 * low, 1.0)
        for _ in range(_BISECTIONS if low < 1 else 0):
            middle = math.sqrt(low * high)
            if self.effective(middle) >= effective:
                low = middle
            else:
                high = middle
        return low
