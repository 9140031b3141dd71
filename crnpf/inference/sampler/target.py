"""The sampler's way to the likelihood, within a budget."""

import math
from typing import NamedTuple

import numpy as np

from ...engines.estimator import Estimates, Estimator
from ...engines.meter import Meter
from .pool import Round
from .proposals import Proposal
from .space import Space, log_prior_of

_WAVES = 10  # into which the budget is cut, so that it is never passed by much
_FIRST_WAVE = 64  # values, while their cost is unknown


class OutOfBudget(Exception):
    pass


class Budget(NamedTuple):
    """A fit ends once it has taken these seconds, unless it is set to finish within these likelihoods."""

    seconds: float
    likelihoods: float


class Target:
    def __init__(self, space: Space, estimator: Estimator, meter: Meter, budget: Budget) -> None:
        self.space, self.estimator, self.meter, self.budget = space, estimator, meter, budget
        self.allowed = 1.0  # the share of the budget that may be spent by now
        self.seconds_each = 0.0

    def try_out(self, proposal: Proposal, count: int, rng: np.random.Generator) -> Round:
        points = proposal.draw(self.space, count, rng)
        log_proposal = proposal.log_density(points)
        found = self._estimate(points.values, -log_proposal)
        return Round(proposal, count, points, log_proposal, found.log_likelihood, found.cut)

    def heights(self, scores: np.ndarray) -> np.ndarray:
        """The log density of the scores and the data; NaN where it was given up."""
        points, allowed = self.space.at(scores, self.space.all_scores)
        log_priors = log_prior_of(points.scores)
        heights = np.full(len(scores), -np.inf)
        heights[allowed] = self._estimate(points.values, log_priors).log_likelihood + log_priors
        return heights

    def _estimate(self, values: np.ndarray, log_weights: np.ndarray) -> Estimates:
        waves, first = [Estimates(*np.zeros((3, 0)))], 0
        while first < len(values):
            self._check_budget()
            wave = slice(first, first + self._wave_size())
            waves.append(self.estimator(values[wave], log_weights[wave]))
            self.seconds_each = max(float(waves[-1].seconds.mean()), np.finfo(float).eps)
            first = wave.stop
        return Estimates(*map(np.concatenate, zip(*waves, strict=True)))

    def _wave_size(self) -> int:
        if not self.seconds_each:
            return _FIRST_WAVE
        return math.ceil(max(self.budget.seconds / self.seconds_each, self.budget.likelihoods) / _WAVES)

    def _check_budget(self) -> None:
        meter, budget = self.meter, self.budget
        is_late = meter.seconds > self.allowed * budget.seconds
        is_far = meter.expected > budget.likelihoods or meter.likelihoods > self.allowed * budget.likelihoods
        if is_late and is_far:
            raise OutOfBudget
