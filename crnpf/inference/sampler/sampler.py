"""The sampler's steps: survey the priors, search for the posterior, and draw from it.

The result comes from fresh points alone, so it is exact even where the likelihood is a noisy estimate.
"""

import math
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from .pool import Round
from .sample import Sample
from .search import Search
from .target import OutOfBudget, Target

MOST_CUT_OFF = 0.005  # of the posterior; in one tail, this moves a mean by less than the error of 1,000 draws

_SEARCH_SHARE = 0.6  # of the budget
_USUAL_YIELD = 0.3  # effective draws for each likelihood, until it is known
_FIRST_DRAWS, _LEAST_DRAWS = 500, 100  # in a round; later ones at most double the draws, and each is refitted
_AHEAD = 1.05  # times the draws that seem to be missing, so that a further round is rare
_LATEST = 3  # rounds, whose median yield one wild weight cannot spoil
_MOST_ROUNDS = 100
_EXAMPLES = 64  # values, for the estimator to tune on
_SPOILED = 3.0  # times the draws of a fresh start, that it would take to dilute a wild weight
_DEVIATIONS = 1.3  # their error, over that of the means; for a normal law it is 0.7
_MORE_FOR_A_TAIL, _MOST_FOR_A_TAIL = 0.4, 3.0  # of the draws, in each round; times the goal, in all


class Result(NamedTuple):
    sample: Sample
    has_arrived: bool  # the search got from the priors to the posterior
    modes_may_be_missing: bool
    is_blocked: bool  # away from the sample, the density rises towards values that were given up


def sample_posterior(target: Target, goal: float, rng: np.random.Generator) -> Result | None:
    """With `goal` effective draws of each parameter, if the budget allows. None if nothing fits the data."""
    search = Search(target, goal / _USUAL_YIELD, rng)
    target.allowed = math.inf  # until there is something to end with
    search.survey()
    if not search.pool.points.size:
        return None
    target.allowed = _SEARCH_SHARE
    with suppress(OutOfBudget):
        search.run()
    drawing = _Drawing(search, goal)
    with suppress(OutOfBudget):
        drawing.run()
    # Without fresh points, those of the search make a poor result.
    has_arrived = search.has_arrived and bool(drawing.rounds)
    sample = Sample(drawing.rounds or search.pool.rounds)
    return Result(sample, has_arrived, search.modes_may_be_missing, search.is_blocked)


class _Drawing:
    def __init__(self, search: Search, goal: float) -> None:
        self.search, self.target, self.goal = search, search.target, goal
        self.rounds: list[Round] = []

    def run(self) -> None:
        search, target = self.search, self.target
        target.allowed = 1.0
        target.meter.expect("Tuning", self.goal / _USUAL_YIELD)
        target.estimator.end_search(search.pool.typical(_EXAMPLES, 1.0, search.rng))
        missing, drawn = self.goal / _USUAL_YIELD, 0
        for _ in range(_MOST_ROUNDS):
            count = math.ceil(np.clip(missing, _LEAST_DRAWS, max(drawn, _FIRST_DRAWS)))
            target.meter.expect("Drawing", max(missing, count))
            self.rounds.append(target.try_out(search.proposal(), count, search.rng))
            search.pool.add(self.rounds[-1])
            drawn += count
            self.rounds = self.rounds[self._spoiled_rounds() :]
            missing = self._draws_missing() if self.rounds else self.goal / _USUAL_YIELD
            if not missing:
                return

    def _spoiled_rounds(self) -> int:
        """From the first on. Fresh rounds take their place, from a proposal that knows what they missed."""
        sample = Sample(self.rounds)
        if sample.share_cut_off > MOST_CUT_OFF and self.target.estimator.raise_cost_limit():
            return len(self.rounds)
        # The variance of the mean weight falls as the square of the draws, if those to come are tame.
        diluting = sample.drawn * (math.sqrt(self.goal / max(sample.least_effective, 1)) - 1)
        if diluting > _SPOILED * self._draws_afresh():
            return len(self.rounds)
        return sample.blind_rounds

    def _draws_afresh(self) -> float:
        """That the goal would take, at the yield of a usual one of the latest rounds."""
        yields = [max(Sample([each]).least_effective, 1) / each.drawn for each in self.rounds[-_LATEST:]]
        return self.goal / float(np.median(yields))

    def _draws_missing(self) -> float:
        sample = Sample(self.rounds)
        if (share := sample.least_effective / self.goal) < 1:
            # For n more draws: drawn^2 / share + n afresh = (drawn + n)^2
            lead = sample.drawn - self._draws_afresh() / 2
            return _AHEAD * (math.sqrt(lead**2 + sample.drawn**2 * (1 / share - 1)) - lead)
        is_rough = sample.error_of_deviations > _DEVIATIONS / math.sqrt(self.goal)
        if (is_rough or sample.has_heavy_tail) and sample.effective < _MOST_FOR_A_TAIL * self.goal:
            return sample.drawn * _MORE_FOR_A_TAIL
        return 0.0
