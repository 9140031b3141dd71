"""Keep every point that has been drawn, and weight them all for the posterior.

With n[r] points drawn from the proposal q[r] in round r, a point x has the weight

    w(x) = prior(x) L(x) / sum over r of n[r] q[r](x),

as if it came from the mixture of all the proposals. That keeps any one weight from being huge, as in adaptive
multiple importance sampling (Cornuet, Marin, Mira and Robert 2012). But later proposals were fitted to
earlier points, which biases these weights. So `adaptation.py` uses them only to decide where to look, and
`sample.py` weights the result in another way.
"""

import math
from typing import NamedTuple

import numpy as np

from ..space import Points, joined
from ..target import Target
from .proposals import Proposal
from .weights import effective_size, log_sum, normalized, resample, tempered


class Round(NamedTuple):
    """The points that the priors allow, out of `drawn` from one proposal, with their likelihoods."""

    proposal: Proposal
    drawn: int
    points: Points
    log_proposal: np.ndarray  # the proposal's log density, relative to the priors'
    log_likelihood: np.ndarray  # NaN where it was given up, as too costly or undefined
    # The share by which a likelihood may be too low, because explosive particles were dropped.
    share_cut_off: np.ndarray

    def log_weights(self) -> np.ndarray:
        """Return the plain importance weights, as logarithms. A point that was given up gets -inf."""
        return np.where(np.isnan(self.log_likelihood), -np.inf, self.log_likelihood - self.log_proposal)


def draw_round(target: Target, proposal: Proposal, count: int, rng: np.random.Generator) -> Round:
    """Draw `count` points from a proposal, and estimate their likelihoods."""
    points = proposal.draw(target.space, count, rng)
    log_proposal = proposal.log_density(points)
    found = target.estimate(points.values, -log_proposal)
    return Round(proposal, count, points, log_proposal, found.log_likelihood, found.share_cut_off)


class Pool:
    """The points of all rounds whose likelihood is positive, in a space of `size` parameters."""

    def __init__(self, size: int) -> None:
        self.rounds: list[Round] = []
        self.points = Points(*np.zeros((4, 0, size)))
        self.log_likelihood = np.zeros(0)
        self._log_drawn = np.zeros(0)  # `log_drawn` at each of the points

    def add(self, round_: Round) -> None:
        """Add a round, and update the earlier points' weights for its proposal."""
        self.rounds.append(round_)
        kept = np.isfinite(round_.log_likelihood)
        new = round_.points.take(kept)
        more = math.log(round_.drawn) + round_.proposal.log_density(self.points)
        self._log_drawn = np.append(np.logaddexp(self._log_drawn, more), self.log_drawn(new))
        self.points = joined([self.points, new])
        self.log_likelihood = np.append(self.log_likelihood, round_.log_likelihood[kept])

    def log_drawn(self, points: Points, rounds: int | None = None) -> np.ndarray:
        """Return log(sum of n[r] q[r] / prior) at some points, over all rounds or the first `rounds`."""
        logs = [math.log(each.drawn) + each.proposal.log_density(points) for each in self.rounds[:rounds]]
        return log_sum(np.array(logs))

    def share_missed_by(self, rounds: int) -> float:
        """Return the share of the posterior that the first `rounds` did not cover.

        A point counts as not covered if its weight, from those rounds' proposals alone, would exceed the
        present estimate of the evidence.
        """
        missed = self.log_likelihood - self.log_drawn(self.points, rounds) > self.log_evidence
        return float(normalized(self.log_weights())[missed].sum())

    def log_weights(self) -> np.ndarray:
        """Return the log weights. The weights add up to the evidence."""
        return self.log_likelihood - self._log_drawn

    @property
    def log_evidence(self) -> float:
        return float(log_sum(self.log_weights()))

    def effective(self) -> float:
        """Return the effective sample size."""
        return effective_size(self.log_weights())

    def typical(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Draw `count` parameter values from the posterior.

        The weights are first raised to a power of at most 1, so that most of the draws are distinct.
        """
        weights = normalized(tempered(self.log_weights(), count))
        return self.points.values[rng.permutation(resample(weights, count, rng))]
