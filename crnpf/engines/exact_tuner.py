"""The tuner for any exact engine: how accurate its likelihoods must be, and what each may cost.

The sampler's search for the posterior gets rough log-likelihoods, and the draws that make the result get
accurate ones. Wide priors hold parameter values of any cost, and most of the expensive ones are absurd, so a
value is given up once it costs many times what the best ones do. The engine's own settings follow its
feedback. `choose.py` makes one of these for each exact engine.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ..base.errors import RunError
from .accuracy import FOR_A_DRAW, FOR_A_FILTER, FOR_A_SEARCH, SPOT_CHECK_TIME_LIMIT, Accuracy, CostLimit
from .base import Engine
from .likelihoods import LikelihoodRequest, Likelihoods, Status, trial_request, usual_cost
from .spot_check import spot_check
from .tuner import ROUGH_ESTIMATE_SECONDS, EngineTuner
from .workers import Workers

_TRIAL_VALUES = 16  # to learn the cost or the settings: one SIMD vector's worth
# A trial that may take this many seconds for each value gets fewer values, as its time is lost if another
# engine is then chosen.
_LONG_TRIAL_SECONDS = 0.005
_VALUES_OF_A_LONG_TRIAL = 3
_FIRST_COST_LIMIT = 0.01  # seconds for one value; and the limit never falls below this
_HEADROOM = 30.0  # the limit is this many times the cost of the best values so far
_COST_LIMIT_GROWTH = 4  # where the limit has proved too low
# In a search, a value that cannot beat the best so far need not be accurate. An engine neglects a term only
# if it is a small share of the sum, so the best is passed on as this much larger.
_LOG_BOOST_OF_THE_BEST = 4.0
# This quantile of a batch's weighted likelihoods stands for the rest of the sum in the next batch; one huge
# term cannot move it.
_USUAL_TERM_QUANTILE = 0.75
_VECTORS_OF_DRAWS = 4  # in a batch of final states: most draws are copies, and only distinct ones are solved


class ExactTuner(EngineTuner):
    """Computes exact likelihoods with one `kind` of engine, to that `accuracy` once the search has ended."""

    def __init__(
        self,
        kind: type[Engine],
        workers: Workers,
        accuracy: Accuracy,
        max_seconds: float,
        rng: np.random.Generator,
    ) -> None:
        super().__init__(kind, workers, max_seconds, rng)
        self._request = LikelihoodRequest(FOR_A_SEARCH, CostLimit(min(_FIRST_COST_LIMIT, max_seconds)))
        self._final_accuracy = accuracy
        self._min_cost_limit = _FIRST_COST_LIMIT
        self._has_searched_on = False
        self._has_spot_checked = False
        self._may_be_low = False  # as the spot check found

    @property
    def settings(self) -> Any:
        return self._request.settings

    def trial_cost(self, values: np.ndarray, seconds: float, must_solve: bool) -> float:
        """Return the `usual_cost` of the `values`: infinite if most would take more than `seconds`."""
        seconds = min(seconds, self.max_seconds)
        count = _TRIAL_VALUES if seconds < _LONG_TRIAL_SECONDS else _VALUES_OF_A_LONG_TRIAL
        reply = self._run(
            trial_request(self._request.accuracy, seconds), self._allowed(values)[:count], count
        )
        if 2 * reply.having(Status.UNDEFINED).sum() >= reply.total.size:  # no other engine would do better
            return 0.0
        cost = usual_cost(reply, must_solve)
        if cost < np.inf:
            self._allow_at_least(_HEADROOM * cost)
        return cost

    @property
    def _cost_limit(self) -> float:
        return self._request.cost_limit.seconds

    def _set_cost_limit(self, seconds: float) -> None:
        seconds = min(max(seconds, self._min_cost_limit), self.max_seconds)
        self._request = self._request._replace(cost_limit=CostLimit(seconds))

    def _allow_at_least(self, seconds: float) -> None:
        self._min_cost_limit = max(self._min_cost_limit, seconds)
        self._set_cost_limit(self._cost_limit)

    def _raise_cost_limit(self) -> bool:
        before = self._cost_limit
        self._allow_at_least(_COST_LIMIT_GROWTH * before)
        return before < self.max_seconds

    def try_harder(self, values: np.ndarray) -> None:
        """Allow each likelihood to cost more.

        Data that no state explains may be impossible, so at first the longer search for such a state is made
        at only one parameter value.
        """
        self._raise_cost_limit()
        if self._has_searched_on or np.isfinite(self._best):
            return
        self._has_searched_on = True
        accuracy = self._request.accuracy._replace(search_limit=FOR_A_FILTER.search_limit)
        values = self._allowed(values)
        usual = values[np.argsort(self.engine.relative_costs(values))[len(values) // 2 :][:1]]
        request = self._request._replace(
            accuracy=accuracy, cost_limit=CostLimit(self.max_seconds), log_weights=np.zeros(len(usual))
        )
        reply = self._run(request, usual)
        if np.isfinite(reply.total).any():
            self._learn_from(reply)
            self._request = self._request._replace(accuracy=accuracy)

    def rough_estimates(self, values: np.ndarray) -> np.ndarray:
        request = trial_request(self._request.accuracy, min(ROUGH_ESTIMATE_SECONDS, self.max_seconds))
        return self._run_singly(request, values).total

    def end_search(self, values: np.ndarray) -> None:
        search_limit = max(self._final_accuracy.search_limit, self._request.accuracy.search_limit)
        accuracy = self._final_accuracy._replace(search_limit=search_limit)
        self._request = self._for_keeping(self._request._replace(accuracy=accuracy, log_other_terms=-np.inf))
        self.seconds_each = 0.0

    def _estimate(self, values: np.ndarray, log_weights: np.ndarray) -> Likelihoods:
        if not self._request.accuracy.is_final:
            reply = self._compute(values, np.zeros(len(values)))
            self._request = self._request._replace(log_other_terms=self._best + _LOG_BOOST_OF_THE_BEST)
            return reply
        if not self.seconds_each and len(values) > _TRIAL_VALUES:  # a few first, to learn the settings
            parts = slice(_TRIAL_VALUES), slice(_TRIAL_VALUES, None)
            return Likelihoods.joined([self._estimate(values[part], log_weights[part]) for part in parts])
        reply = self._compute(values, log_weights)
        if self._fails_spot_check(values, log_weights, reply):
            reply = self._compute(values, log_weights)
        # A later batch of outlying values must not take them for all that there is.
        log_terms = np.nan_to_num(reply.total + log_weights, nan=-np.inf, neginf=-np.inf)
        usual_term = float(np.quantile(log_terms, _USUAL_TERM_QUANTILE, method="lower"))
        self._request = self._request._replace(log_other_terms=usual_term)
        return reply

    def _compute(self, values: np.ndarray, log_weights: np.ndarray) -> Likelihoods:
        """Run the values in order of their cost, and then adapt.

        A vector takes as long as its slowest value.
        """
        order = np.argsort(-self.engine.relative_costs(values), kind="stable")
        request = self._request._replace(log_weights=log_weights[order])
        reply = self._run(request, values[order], self.engine.vector_size(self.settings))
        self._learn_from(reply)
        if wanted := _HEADROOM * self._cost_of_the_best(reply, reply.seconds):
            self._set_cost_limit(wanted)
        return reply.take(np.argsort(order))

    def _learn_from(self, reply: Likelihoods) -> None:
        self._request = self._request._replace(settings=self.engine.tuned_settings(reply, self.settings))

    def _fails_spot_check(self, values: np.ndarray, log_weights: np.ndarray, reply: Likelihoods) -> bool:
        """Return whether the time limit made the log-likelihood with the most weight too low.

        If that one is marked as possibly low, it is computed again with a long limit, at most once in a fit.
        If it then rises, the long limit is kept.
        """
        heaviest = int(np.argmax(np.nan_to_num(reply.total + log_weights, nan=-np.inf)))
        if self._has_spot_checked or not reply.may_be_low[heaviest]:
            return False
        accuracy = self._request.accuracy._replace(time_limit=SPOT_CHECK_TIME_LIMIT)
        slowly = self._request._replace(accuracy=accuracy, log_weights=np.zeros(1))
        check = spot_check(
            reply, [heaviest], lambda value: self._run_singly(slowly, values[[value]]), slowly.accuracy
        )
        self._has_spot_checked = True
        self._may_be_low = bool(check.reply.may_be_low[0] or np.isnan(check.reply.total[0]))
        if check.was_too_low:
            self._request = slowly
            self._learn_from(check.reply)
        return check.was_too_low

    def _final_request(self) -> LikelihoodRequest:
        return LikelihoodRequest(self._final_accuracy, settings=self.settings)

    def final_states(self, values: np.ndarray, log_likelihoods: np.ndarray) -> np.ndarray:
        request = LikelihoodRequest(FOR_A_DRAW, settings=self.settings, final_states=True)
        reply = self._run(request, values, _VECTORS_OF_DRAWS * self.engine.vector_size(self.settings))
        is_undefined = reply.having(Status.UNDEFINED)
        if is_undefined.any():
            raise RunError(str(reply.reason[is_undefined][0]))
        return reply.final_states

    def describe(self) -> dict[str, Any]:
        return {"method": "exact"}

    def warnings(self) -> Iterator[str]:
        yield from super().warnings()
        if self._may_be_low:
            yield f"{self.engine.why_too_low}; check that the model can fit the data"

    def _why_too_costly(self) -> tuple[str, str]:
        return "too large for the exact solver", "use --method particle or a larger --budget"
