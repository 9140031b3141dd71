"""Exact likelihoods. It learns how deep its first solves should go, and how much patience they need."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ...base.errors import RunError
from ...exact.accuracy import (
    FOR_A_FILTER,
    FOR_A_SAMPLER,
    FOR_A_SEARCH,
    FOR_A_SPOT_CHECK,
    HURRY_WARNING,
    Effort,
)
from ...exact.predictions import odd_rows_exactly
from ...vector.lanes import WIDTH
from ..engines import Exactly, FinalStates, Reply, Trial, joined
from ..workers import Workers
from .base import GLIMPSE_SECONDS, BatchEstimator

_TRIED = WIDTH  # values, to learn the cost
_LONG_TRIAL, _TRIED_IF_LONG = 0.005, 3  # seconds for each, from which these values must do
_HEAVY = 5.0  # below the largest log term: such values say how deep the next solves should start
_BETTER = 4.0  # makes up for the share of the sum at which the error control calls a term negligible
_USUAL = 0.75  # the quantile of the terms that stands for the rest of the sum; a wild one cannot move it
# A value is given up after these seconds, or this many times the cost of the best values so far. Wide priors
# hold values of any cost, and most of them are absurd.
_FIRST_EFFORT, _HEADROOM = 0.01, 30.0
_MOST_GROWTH = 1.5  # of that allowance, from one call to the next
_MORE_EFFORT = 4  # times that, where it was too little
_STATES_AT_ONCE = 4  # vectors of draws: most are copies, and only distinct ones take a lane


class ExactEstimator(BatchEstimator):
    def __init__(self, workers: Workers, most_seconds: float, rng: np.random.Generator) -> None:
        """No one value may take more than `most_seconds`."""
        super().__init__(workers, rng)
        self.most_seconds, self._least_seconds = most_seconds, _FIRST_EFFORT
        self.method = Exactly(FOR_A_SEARCH, Effort(min(_FIRST_EFFORT, most_seconds), 0.0))
        self._has_searched_on = self._has_spot_checked = self._is_in_doubt = False

    def cost(self, values: np.ndarray, seconds: float) -> float:
        """Of a usual one of the `values`; infinite if most would take more than `seconds`."""
        trial = Trial(self.method.accuracy, min(seconds, self.most_seconds))
        count = _TRIED if trial.seconds < _LONG_TRIAL else _TRIED_IF_LONG
        reply = self.run(trial, self.possible(values)[:count], unit=count)
        if reply.faults.size * 2 >= reply.seconds.size:  # no other engine would do better
            return 0.0
        cost = float(np.median(np.where(np.isnan(reply.log_likelihood), np.inf, reply.seconds)))
        if cost < np.inf:
            self._allow(_HEADROOM * cost)
        return cost

    def _allow(self, seconds: float) -> None:
        """At least these for one value, from now on."""
        self._least_seconds = max(self._least_seconds, seconds)
        self._set_effort(self.method.effort.seconds)

    def _set_effort(self, seconds: float) -> None:
        seconds = min(max(seconds, self._least_seconds), self.most_seconds)
        self.method = self.method._replace(effort=Effort(seconds, 0.0))

    def try_harder(self, values: np.ndarray) -> None:
        """Data that no state explains may be impossible, so at first only one value searches on for them."""
        self._allow(_MORE_EFFORT * self.method.effort.seconds)
        if self._has_searched_on or np.isfinite(self.best):
            return
        self._has_searched_on = True
        accuracy = self.method.accuracy._replace(search=FOR_A_FILTER.search)
        values = self.possible(values)
        usual = np.argsort(self.workers.engines.exact.speeds(values))[len(values) // 2 :][:1]
        found = self.run(
            self.method._replace(accuracy=accuracy, effort=Effort(self.most_seconds, 0.0)), values[usual]
        )
        if np.isfinite(found.log_likelihood).any():
            self._learn(found.hints)
            self.method = self.method._replace(accuracy=accuracy)

    def glimpse(self, values: np.ndarray) -> np.ndarray:
        trial = Trial(self.method.accuracy, min(GLIMPSE_SECONDS, self.most_seconds))
        return self.run_singly(trial, values).log_likelihood

    def estimate(self, values: np.ndarray, log_weights: np.ndarray) -> Reply:
        if not self.method.accuracy.is_final:
            return self._for_the_search(values)
        if not self.seconds_each and len(values) > _TRIED:  # a few first, to find the depths
            parts = slice(_TRIED), slice(_TRIED, None)
            return joined([self.estimate(values[part], log_weights[part]) for part in parts])
        reply = self._solve(values, log_weights)
        if self._haste_misled(values, log_weights, reply):
            reply = self._solve(values, log_weights)
        # A batch of outlying values must not take them for all that there is.
        terms = np.nan_to_num(reply.log_likelihood + log_weights, nan=-np.inf, neginf=-np.inf)
        self.method = self.method._replace(log_rest=float(np.quantile(terms, _USUAL, method="lower")))
        return reply

    def _for_the_search(self, values: np.ndarray) -> Reply:
        """A value that cannot be better than the best so far keeps the lower bound of its first solve."""
        reply = self._solve(values, np.zeros(len(values)))
        self.method = self.method._replace(log_rest=self.best + _BETTER)
        return reply

    def _solve(self, values: np.ndarray, log_weights: np.ndarray) -> Reply:
        """A vector takes as long as its slowest value, so values of like speed share a batch."""
        batch = self.workers.engines.exact
        order = np.argsort(-batch.speeds(values), kind="stable")
        reply = self.run(self.method, values[order], log_weights[order], batch.unit(self.method.few_states))
        self._learn(reply.hints)
        # Dear companions in a vector can make a value seem dear, so the allowance follows slowly.
        if wanted := _HEADROOM * self.cost_of_the_best(reply, reply.seconds):
            self._set_effort(min(wanted, _MOST_GROWTH * self.method.effort.seconds))
        return reply.reordered(np.argsort(order))

    def _learn(self, hints: np.ndarray) -> None:
        rows = hints.reshape(-1, 2 + self.workers.engines.exact.problem.stops.time.size)
        if rows.size:
            heavy = rows[rows[:, 0] >= rows[:, 0].max() - _HEAVY]
            start = np.quantile(heavy[:, 2:], 0.75, axis=0, method="higher")
            self.method = self.method._replace(few_states=bool(heavy[:, 1].all()), start=start)

    def _haste_misled(self, values: np.ndarray, log_weights: np.ndarray, reply: Reply) -> bool:
        """Once, solve a hurried value with patience. If that changes it, all later ones get that patience."""
        heaviest = int(np.argmax(np.nan_to_num(reply.log_likelihood + log_weights, nan=-np.inf)))
        if self._has_spot_checked or not reply.doubtful[heaviest]:
            return False
        patiently = self.method._replace(accuracy=FOR_A_SPOT_CHECK)
        check = self.run_singly(patiently, values[[heaviest]])
        self._has_spot_checked = True
        self._is_in_doubt = bool(check.doubtful[0] or np.isnan(check.log_likelihood[0]))
        if not patiently.accuracy.differs(check.log_likelihood[0], reply.log_likelihood[heaviest]):
            return False
        self.method = patiently
        self._learn(check.hints)
        return True

    def end_search(self, values: np.ndarray) -> None:
        accuracy = FOR_A_SAMPLER._replace(search=max(FOR_A_SAMPLER.search, self.method.accuracy.search))
        self.method = self.method._replace(accuracy=accuracy, log_rest=-np.inf)
        self.seconds_each = 0.0

    def allow_more(self) -> bool:
        before = self.method.effort.seconds
        self._allow(_MORE_EFFORT * before)
        return before < self.most_seconds

    def final_states(self, values: np.ndarray, log_likelihoods: np.ndarray) -> np.ndarray:
        method = FinalStates(self.method.start, self.method.few_states)
        reply = self.run(
            method, values, unit=_STATES_AT_ONCE * self.workers.engines.exact.unit(method.few_states)
        )
        if reply.faults.size:
            raise RunError(str(reply.faults[0]))
        return reply.hints.reshape(len(values), len(self.workers.schedules), -1)

    def describe(self) -> dict[str, Any]:
        return {"method": "exact"}

    def odd_rows(self, values: np.ndarray) -> list[str]:
        return odd_rows_exactly(self.model, self.workers.schedules, values)

    def doubts(self) -> Iterator[str]:
        yield from super().doubts()
        if self._is_in_doubt:
            yield f"{HURRY_WARNING}; check that the model can fit the data"

    def why_too_dear(self) -> tuple[str, str]:
        return "too large for the exact solver", "use --method particle or a larger --budget"
