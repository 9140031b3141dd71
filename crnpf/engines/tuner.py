"""A tuner serves a sampler thousands of likelihoods from one engine, and adapts its settings meanwhile.

`Tuner` is what `crnpf.infer` needs of it. `EngineTuner` is what all engines' tuners share: it cuts each call
into batches for the workers, leaves out the parameter values that the model cannot take, and notes why any
was *given up*, that is, got NaN for its likelihood. `exact_tuner.py` completes it for any exact engine, and
`smc/tuner.py` for particles.
"""

import math
from abc import abstractmethod
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from ..base.errors import RunError
from .base import Engine
from .estimator import Estimates, Estimator
from .kept import KeptSeries
from .likelihoods import LikelihoodRequest, Likelihoods, Status
from .workers import Task, Workers

ROUGH_ESTIMATE_SECONDS = 0.4  # for each of the few values in `Estimator.rough_estimates`

_MAX_BATCH_SECONDS = 0.3  # far above what a task costs to send, and little to lose or to wait for
_MIN_BATCH_SECONDS = 0.01
_MIN_BATCHES = 8  # of one call, to keep several workers busy, as long as each batch is that long
_FIRST_BATCH_SIZE = 16  # values, while their cost is unknown
_MAX_BATCH_SIZE = 1024
_LOG_LIKELIHOOD_AS_GOOD = 5.0  # a value within this of the best so far shows what good values cost
_OFTEN_UNDEFINED = 0.02  # of the first draws from the priors: this share gets a warning


class Tuner(Estimator):
    """An estimator that can also say what it did, and give hidden states for a forecast."""

    @property
    @abstractmethod
    def current(self) -> "EngineTuner":
        """The tuner of the engine that is in use."""

    @abstractmethod
    def warnings(self) -> Iterator[str]:
        """Yield the reasons not to trust the likelihoods that it gave."""

    def expect_a_forecast(self) -> None:
        """Get ready for `final_states`. It is called before the first likelihood."""

    @abstractmethod
    def keep_series_in(self, kept: KeptSeries) -> None:
        """Once the search has ended, add each likelihood's results by series to `kept`."""


class EngineTuner(Tuner):
    """The tuner of one `kind` of engine. No one value should take more than `max_seconds`."""

    def __init__(
        self, kind: type[Engine], workers: Workers, max_seconds: float, rng: np.random.Generator
    ) -> None:
        self.problem, self.engine, self.max_seconds = workers.problem, workers.engine(kind), max_seconds
        self.seconds_each = 0.0  # the mean cost of a value in the last run; 0 if it is unknown
        self.gave_up_for_cost = False  # the last values that it gave up were too costly, and not undefined
        self._kind, self._workers, self._rng = kind, workers, rng
        self._kept: KeptSeries | None = None
        self._best = -np.inf  # the highest log-likelihood so far
        self._latest = Likelihoods.given_up(0, Status.UNDEFINED)  # the reply to the sampler's last call
        self._undefined = ""  # the latest error of a model that was undefined
        self._undefined_in_priors: str | None = None  # likewise, if many of the first values had one

    @property
    def current(self) -> "EngineTuner":
        return self

    @property
    def is_noisy(self) -> bool:
        return not self.engine.is_exact

    @property
    @abstractmethod
    def settings(self) -> Any:
        """The engine's present settings."""

    @abstractmethod
    def _estimate(self, values: np.ndarray, log_weights: np.ndarray) -> Likelihoods:
        """Compute the likelihoods at values that the model allows, and learn from them."""

    @abstractmethod
    def _raise_cost_limit(self) -> bool:
        """Allow each likelihood to cost more. Return False if the limit was at its highest."""

    @abstractmethod
    def _why_too_costly(self) -> tuple[str, str]:
        """Return what became of the values that cost too much, and the remedy, for `why_given_up`."""

    @abstractmethod
    def final_states(self, values: np.ndarray, log_likelihoods: np.ndarray) -> np.ndarray:
        """Return a last hidden state for each draw from the posterior, as in `Likelihoods.final_states`."""

    @abstractmethod
    def describe(self) -> dict[str, Any]:
        """Return the attributes that record the method in a posterior."""

    @abstractmethod
    def _final_request(self) -> LikelihoodRequest:
        """Return a request with the accuracy and the settings of the result."""

    def keep_series_in(self, kept: KeptSeries) -> None:
        self._kept = kept

    def _for_keeping(self, request: LikelihoodRequest) -> LikelihoodRequest:
        """Return the `request`, and with it ask for whatever is to be kept of each series."""
        if not self._kept:
            return request
        sends_series = self.engine.is_exact and sum(data.copies for data in self.problem.series) > 1
        return request._replace(sends_series=sends_series, effect_draws=int(bool(self.problem.model.effects)))

    def by_series(self, values: np.ndarray, effect_draws: int) -> Likelihoods:
        """Compute each series' log-likelihood afresh, with this many draws of its random effects."""
        return self._run(self._final_request()._replace(sends_series=True, effect_draws=effect_draws), values)

    def __call__(self, values: np.ndarray, log_weights: np.ndarray) -> Estimates:
        found = Estimates(np.full(len(values), -np.inf), np.zeros(len(values)), np.zeros(len(values)))
        allowed = self.problem.allows(values)
        if allowed.any():
            self._workers.meter.particles = self.describe().get("particles")
            self._latest = reply = self._estimate(values[allowed], log_weights[allowed])
            self._note_failures(reply)
            if self._kept:
                self._kept.add(values[allowed], reply)
            found.log_likelihood[allowed] = reply.total
            found.seconds[allowed] = reply.seconds
            found.share_cut_off[allowed] = reply.cut_off
        return found

    def raise_cost_limit(self) -> bool:
        return self.gave_up_for_cost and self._raise_cost_limit()

    def warnings(self) -> Iterator[str]:
        if self._undefined_in_priors:
            yield (
                "some values from the priors were left out, as the model is undefined there; mend it, or "
                f"narrow the priors. For one, {self._undefined_in_priors}"
            )

    def why_given_up(self) -> tuple[str, str]:
        """Return why values were given up, as a phrase to follow "they were", and the remedy."""
        if self._undefined and not self.gave_up_for_cost:
            return f"left out, as the model is undefined there ({self._undefined})", "mend the model"
        return self._why_too_costly()

    def _allowed(self, values: np.ndarray) -> np.ndarray:
        return values[self.problem.allows(values)]

    def _run(self, request: LikelihoodRequest, values: np.ndarray, multiple: int = 1) -> Likelihoods:
        """Run the request in batches, each of which holds a `multiple` of values, and learn their cost."""
        if not len(values):
            return Likelihoods.given_up(0, Status.UNDEFINED)
        size = multiple * math.ceil(self._batch_size(len(values), len(values)) / multiple)
        return self._run_tasks(self._tasks(request, values, size))

    def _run_tasks(self, tasks: Sequence[Task]) -> Likelihoods:
        reply = self._workers.run(tasks)
        self.seconds_each = float(reply.seconds.mean())
        return reply

    def _run_singly(self, request: LikelihoodRequest, values: np.ndarray) -> Likelihoods:
        """Run a few expensive values, which say nothing of the usual cost, in a batch each."""
        return self._workers.run(self._tasks(request, values, 1))

    def _tasks(self, request: LikelihoodRequest, values: np.ndarray, size: int) -> list[Task]:
        batches = [slice(first, first + size) for first in range(0, len(values), size)]
        seeds = self._rng.integers(2**63, size=len(batches)).tolist()
        return [
            Task(self._kind, values[batch], request.take(batch), seed)
            for batch, seed in zip(batches, seeds, strict=True)
        ]

    def _batch_size(self, count: int, in_all: int, relative_cost: float = 1.0) -> float:
        """Return the size of equal batches for `count` values, out of `in_all` in one call."""
        if not self.seconds_each:
            return _FIRST_BATCH_SIZE
        seconds = np.clip(in_all * self.seconds_each / _MIN_BATCHES, _MIN_BATCH_SECONDS, _MAX_BATCH_SECONDS)
        return count / math.ceil(count / min(seconds / self.seconds_each / relative_cost, _MAX_BATCH_SIZE))

    def _cost_of_the_best(self, reply: Likelihoods, costs: np.ndarray) -> float:
        """Return the least of the `costs` among the values that do about as well as any so far, or 0."""
        self._best = float(np.fmax.reduce(reply.total, initial=self._best))
        is_good = reply.total > self._best - _LOG_LIKELIHOOD_AS_GOOD
        return float(costs[is_good].min()) if is_good.any() else 0.0

    def _note_failures(self, reply: Likelihoods) -> None:
        errors = reply.reason[reply.having(Status.UNDEFINED)].tolist()
        # The first values come from the priors. Later ones count only if they lie near the posterior.
        if self._undefined_in_priors is None:
            if len(errors) == reply.total.size:
                raise RunError(errors[0])
            self._undefined_in_priors = errors[0] if len(errors) > _OFTEN_UNDEFINED * reply.total.size else ""
        if np.isnan(reply.total).sum() > len(errors) or reply.cut_off.any():
            self.gave_up_for_cost = True
        elif errors:
            self.gave_up_for_cost = False
            self._undefined = errors[0]
