"""Evaluate the likelihood for the sampler, within a budget.

Every call of the `Estimator` goes through a `Target`. It cuts a large request into chunks, and raises
`OutOfBudget` between two of them once the budget is spent. Seconds are computed from the work done, and not
read from a clock, so a seeded run always stops at the same point.
"""

import math
from typing import NamedTuple

import numpy as np

from ...engines.estimator import Estimates, Estimator
from ...engines.meter import Meter
from .pool import Round
from .proposals import Proposal
from .space import Space, log_prior_of

_CHUNKS = 10  # into which the budget is cut, so that it is never passed by much
_FIRST_CHUNK = 64  # parameter values, while their cost is unknown


class OutOfBudget(Exception):
    """The present phase has spent its share of the budget. `sampler.py` catches this."""


class Budget(NamedTuple):
    """The limits on a fit's work, which ends only once both are passed.

    It goes on past these `seconds` if it is expected to finish within this many `likelihoods`.
    """

    seconds: float
    likelihoods: float


class Target:
    """The posterior to sample: the priors of a `space`, and the likelihood of an `estimator`."""

    def __init__(self, space: Space, estimator: Estimator, meter: Meter, budget: Budget) -> None:
        self.space = space
        self.estimator = estimator
        self.meter = meter
        self.budget = budget
        self.allowed = 1.0  # the share of the budget that may be spent by now
        self.seconds_each = 0.0  # the mean cost of the latest likelihoods

    def draw_round(self, proposal: Proposal, count: int, rng: np.random.Generator) -> Round:
        """Draw `count` points from a proposal, and estimate their likelihoods."""
        points = proposal.draw(self.space, count, rng)
        log_proposal = proposal.log_density(points)
        found = self._estimate(points.values, -log_proposal)
        return Round(proposal, count, points, log_proposal, found.log_likelihood, found.share_cut_off)

    def log_posterior(self, z: np.ndarray) -> np.ndarray:
        """Return log(prior density * likelihood) at each row of `z`; NaN where the likelihood was given up.

        In the coordinates z, the priors are standard normal; see `space.py`.
        """
        points, allowed = self.space.at(z, self.space.all_z)
        log_priors = log_prior_of(points.z)
        log_densities = np.full(len(z), -np.inf)
        log_densities[allowed] = self._estimate(points.values, log_priors).log_likelihood + log_priors
        return log_densities

    def _estimate(self, values: np.ndarray, log_weights: np.ndarray) -> Estimates:
        chunks = [Estimates(*np.zeros((3, 0)))]
        first = 0
        while first < len(values):
            self._check_budget()
            chunk = slice(first, first + self._chunk_size())
            chunks.append(self.estimator(values[chunk], log_weights[chunk]))
            self.seconds_each = max(float(chunks[-1].seconds.mean()), np.finfo(float).eps)
            first = chunk.stop
        return Estimates(*map(np.concatenate, zip(*chunks, strict=True)))

    def _chunk_size(self) -> int:
        if not self.seconds_each:
            return _FIRST_CHUNK
        return math.ceil(max(self.budget.seconds / self.seconds_each, self.budget.likelihoods) / _CHUNKS)

    def _check_budget(self) -> None:
        meter, budget = self.meter, self.budget
        is_late = meter.seconds > self.allowed * budget.seconds
        is_far = meter.expected > budget.likelihoods or meter.likelihoods > self.allowed * budget.likelihoods
        if is_late and is_far:
            raise OutOfBudget
