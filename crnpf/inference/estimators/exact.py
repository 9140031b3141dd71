"""Exact likelihoods. It learns how deep its first solves should go, and how much patience they need."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ...exact.accuracy import FOR_A_SAMPLER, FOR_A_SEARCH, FOR_A_SPOT_CHECK, HURRY_WARNING, Effort
from ...exact.predictions import odd_rows_exactly
from ...vector.lanes import WIDTH
from ..engines import Exactly, Reply, Trial, joined
from ..workers import Workers
from .base import BatchEstimator

_TRIED = WIDTH  # values, to learn the cost
_HEAVY = 5.0  # below the largest log term: such values say how deep the next solves should start
_USUAL = 0.75  # the quantile of the terms that stands for the rest of the sum; a wild one cannot move it
_MORE_EFFORT = 4


class ExactEstimator(BatchEstimator):
    def __init__(self, workers: Workers, most_seconds: float, rng: np.random.Generator) -> None:
        """No one value may take more than `most_seconds`."""
        super().__init__(workers, rng)
        self.most_seconds = most_seconds
        self.method = Exactly(FOR_A_SEARCH, Effort(most_seconds, 0.0))
        self._has_spot_checked = self._is_in_doubt = False

    def cost(self, values: np.ndarray, seconds: float) -> float:
        """Of a usual one of the `values`; infinite if most would take more than `seconds`."""
        trial = Trial(self.method.accuracy, min(seconds, self.most_seconds))
        reply = self.run(trial, self.possible(values)[:_TRIED], unit=_TRIED)
        if reply.faults.size * 2 >= reply.seconds.size:  # no other engine would do better
            return 0.0
        return float(np.median(np.where(np.isnan(reply.log_likelihood), np.inf, reply.seconds)))

    def allow(self, seconds: float) -> None:
        """For one value; one that needs more is given up."""
        self.method = self.method._replace(effort=Effort(min(seconds, self.most_seconds), 0.0))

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
        """A value that is surely far below the best so far keeps the lower bound of its first solve."""
        reply = self._solve(values, np.zeros(len(values)))
        best = np.fmax.reduce(reply.log_likelihood, initial=self.method.log_rest)
        self.method = self.method._replace(log_rest=float(best))
        return reply

    def _solve(self, values: np.ndarray, log_weights: np.ndarray) -> Reply:
        """A vector takes as long as its slowest value, so values of like speed share a batch."""
        batch = self.workers.engines.exact
        order = np.argsort(-batch.speeds(values), kind="stable")
        reply = self.run(self.method, values[order], log_weights[order], batch.unit(self.method.few_states))
        self._learn(reply.hints)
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
        check = self.run(patiently, values[[heaviest]])
        self._has_spot_checked = True
        self._is_in_doubt = bool(check.doubtful[0] or np.isnan(check.log_likelihood[0]))
        if not patiently.accuracy.differs(check.log_likelihood[0], reply.log_likelihood[heaviest]):
            self.seconds_each = float(reply.seconds.mean())
            return False
        self.method = patiently
        self._learn(check.hints)
        return True

    def end_search(self, values: np.ndarray) -> None:
        self.method = self.method._replace(accuracy=FOR_A_SAMPLER, log_rest=-np.inf)
        self.seconds_each = 0.0

    def give_up_later(self) -> bool:
        before = self.method.effort.seconds
        self.allow(_MORE_EFFORT * before)
        return self.gave_up_for_cost and before < self.most_seconds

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
