"""What both engines' estimators share: batches for the workers, and values that the model cannot take."""

import math
from abc import abstractmethod
from collections.abc import Iterator
from typing import Any

import numpy as np

from ...base.errors import RunError
from ...model.domain import Domain
from ...model.model import by_name
from ..engines import Method, Reply, given_up
from ..estimator import Estimates, Estimator
from ..workers import Task, Workers

_BATCH_SECONDS = 0.3  # reckoned: far above what a task costs to send, and little to lose or to wait for
_LEAST_BATCHES, _SHORTEST_BATCH = 8, 0.01  # of a call, as long as each still has these seconds
_FIRST_BATCH, _LARGEST_BATCH = 16, 1024  # values: while their cost is unknown, and ever
GLIMPSE_SECONDS = 0.4  # for each value
_AS_GOOD = 5.0  # below the best log-likelihood
_OFTEN_UNDEFINED = 0.02  # of the first draws from the priors


class ModelEstimator(Estimator):
    """What `infer` asks of an estimator besides."""

    @abstractmethod
    def has_cut_off(self) -> bool:
        """Whether it last gave up on a value for its cost."""

    @abstractmethod
    def describe(self) -> dict[str, Any]:
        """Attributes of the result."""

    @abstractmethod
    def odd_rows(self, values: np.ndarray) -> list[str]: ...

    @abstractmethod
    def doubts(self) -> Iterator[str]: ...

    @abstractmethod
    def why_cut_off(self) -> tuple[str, str]:
        """What became of the values that were given up, and the remedy."""

    def expect_a_forecast(self) -> None:
        """Before the first likelihood."""

    @abstractmethod
    def final_states(self, values: np.ndarray, log_likelihoods: np.ndarray) -> np.ndarray:
        """For each draw from the posterior, a last hidden state: (draw, series, species then variables)."""


class BatchEstimator(ModelEstimator):
    def __init__(self, workers: Workers, rng: np.random.Generator) -> None:
        self.workers, self.model, self.rng = workers, workers.model, rng
        self.seconds_each = 0.0  # unknown
        self.best = -np.inf  # log-likelihood
        self.latest = given_up(0)  # of the sampler's last call
        self.gave_up_for_cost = False  # the last time that it gave up at all
        self._fault = ""
        self._domain = Domain(self.model)
        self._undefined_in_priors: str | None = None

    @abstractmethod
    def estimate(self, values: np.ndarray, log_weights: np.ndarray) -> Reply:
        """At values that the model can take."""

    def __call__(self, values: np.ndarray, log_weights: np.ndarray) -> Estimates:
        found = Estimates(np.full(len(values), -np.inf), *np.zeros((2, len(values))))
        if (possible := self.is_possible(values)).any():
            self.latest = self.estimate(values[possible], log_weights[possible])
            self._check_first_faults()
            self._note_what_was_given_up()
            for whole, part in zip(found, self.latest, strict=False):
                whole[possible] = part
        return found

    def is_possible(self, values: np.ndarray) -> np.ndarray:
        return self._domain.allows(by_name(self.model, values))

    def possible(self, values: np.ndarray) -> np.ndarray:
        return values[self.is_possible(values)]

    def run(
        self, method: Method, values: np.ndarray, log_weights: np.ndarray | None = None, unit: int = 1
    ) -> Reply:
        """In batches that hold a multiple of `unit` values."""
        if not len(values):
            return given_up(0)
        log_weights = np.zeros(len(values)) if log_weights is None else log_weights
        size = unit * math.ceil(self._batch_size(len(values)) / unit)
        batches = [slice(first, first + size) for first in range(0, len(values), size)]
        seeds = self.rng.integers(2**63, size=len(batches)).tolist()
        tasks = [
            Task(method, values[at], log_weights[at], seed) for at, seed in zip(batches, seeds, strict=True)
        ]
        reply = self.workers.run(tasks)
        self.seconds_each = float(reply.seconds.mean())
        return reply

    def run_singly(self, method: Method, values: np.ndarray) -> Reply:
        """For a few dear values, which say nothing of the usual cost."""
        seeds = self.rng.integers(2**63, size=len(values)).tolist()
        pairs = zip(values, seeds, strict=True)
        return self.workers.run([Task(method, each[None], np.zeros(1), seed) for each, seed in pairs])

    def _batch_size(self, count: int) -> float:
        if not self.seconds_each:
            return _FIRST_BATCH
        seconds = np.clip(count * self.seconds_each / _LEAST_BATCHES, _SHORTEST_BATCH, _BATCH_SECONDS)
        return count / math.ceil(count / min(seconds / self.seconds_each, _LARGEST_BATCH))

    def cost_of_the_best(self, reply: Reply, costs: np.ndarray) -> float:
        """The least among the `costs` of values that do about as well as any so far, or 0."""
        self.best = float(np.fmax.reduce(reply.log_likelihood, initial=self.best))
        good = reply.log_likelihood > self.best - _AS_GOOD
        return float(costs[good].min()) if good.any() else 0.0

    def give_up_later(self) -> bool:
        """More time does not help where the model is undefined."""
        return self.gave_up_for_cost and self.allow_more()

    @abstractmethod
    def allow_more(self) -> bool:
        """For each value. False if it is at its limit."""

    def _note_what_was_given_up(self) -> None:
        latest = self.latest
        if np.isnan(latest.log_likelihood).sum() > latest.faults.size or latest.cut.any():
            self.gave_up_for_cost = True
        elif latest.faults.size:
            self.gave_up_for_cost = False
            self._fault = str(latest.faults[0])

    def _check_first_faults(self) -> None:
        """The first values come from the priors. Later ones count only if they lie near the posterior."""
        faults, count = self.latest.faults, self.latest.seconds.size
        if self._undefined_in_priors is not None:
            return
        if faults.size == count:
            raise RunError(str(faults[0]))
        self._undefined_in_priors = str(faults[0]) if faults.size > _OFTEN_UNDEFINED * count else ""

    def doubts(self) -> Iterator[str]:
        if self._undefined_in_priors:
            yield (
                "some values from the priors were left out, as the model is undefined there; mend it, or "
                f"narrow the priors. For one, {self._undefined_in_priors}"
            )

    def has_cut_off(self) -> bool:
        return self.gave_up_for_cost

    def why_cut_off(self) -> tuple[str, str]:
        if self._fault and not self.gave_up_for_cost:
            return f"left out, as the model is undefined there ({self._fault})", "mend the model"
        return self.why_too_dear()

    @abstractmethod
    def why_too_dear(self) -> tuple[str, str]: ...
