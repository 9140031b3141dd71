"""The request and the reply for an engine's first question: log-likelihoods at a batch of values.

A *value* is one vector of the unknown parameters. A *stop* is a time at which an engine halts, mostly for an
observation; stops are numbered through all the series. `base.py` has the method that takes the request.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np

from ..base.errors import CrnpfError, TooLarge
from ..base.progress import Progress
from .accuracy import FOR_A_LIKELIHOOD, Accuracy, CostLimit

_VALUES_TIMES_STOPS = 4_000_000  # in one request, since an engine may keep a few numbers for each
_MIN_VALUES_AT_ONCE = 64  # the widest vector


class LikelihoodRequest(NamedTuple):
    """What is asked of `Engine.log_likelihoods`, apart from the parameter values."""

    accuracy: Accuracy = FOR_A_LIKELIHOOD
    cost_limit: CostLimit = CostLimit()
    settings: Any = None  # the engine's own, such as a number of particles; None for its defaults
    # Only the cost is wanted, so an exact engine need not reach its accuracy. With `wanted_until`, rough
    # terms are wanted too; they may be far too low.
    is_trial: bool = False
    # With `log_weights`, the likelihoods are terms of one weighted sum, and a term that is negligible in that
    # sum need not be accurate. `log_other_terms` is the part of the sum that lies outside this batch.
    log_weights: np.ndarray | None = None
    log_other_terms: float = -math.inf
    stops: np.ndarray | None = None  # after which `running` is wanted: rising, and ending with the last
    # (value, series): the last stop, counted within the series, after which its log-likelihood is wanted, or
    # -1. An exact engine may skip the rest, whose terms then mean nothing, and neither does `total`.
    wanted_until: np.ndarray | None = None
    sends_series: bool = False  # a worker sends `by_series` back too, which is costly for thousands of series
    effect_draws: int = 0  # how many draws of each series' random effects are wanted, given its data
    final_states: bool = False  # are wanted; an exact engine then raises an error for a value that has none
    warm_start: Any = None  # from an earlier reply with the same `stops`, whose equal values are then reused
    progress: Progress | None = None

    def take(self, positions: np.ndarray | slice) -> "LikelihoodRequest":
        """Return the request for the values at these `positions`."""
        return self._replace(
            log_weights=None if self.log_weights is None else self.log_weights[positions],
            wanted_until=None if self.wanted_until is None else self.wanted_until[positions],
        )


class Status(IntEnum):
    """What became of one parameter value. From TOO_COSTLY on it was given up, and has NaN."""

    COMPUTED = 0  # -inf then means that the data are impossible or, from particles, an estimate of zero
    NEGLIGIBLE = 1  # in the weighted sum; its number is only a bound
    TOO_COSTLY = 2  # it would pass the request's cost limit, or one of the package's limits
    UNEXPLAINED = 3  # no state within reach explains the data, but that does not prove them impossible
    EXPLODED = 4  # most particles were dropped as explosive
    UNDEFINED = 5  # a propensity or a reading is undefined in some state that the model reaches


@dataclass
class Likelihoods:
    """The reply of `Engine.log_likelihoods`. The first axis of each array goes by parameter value."""

    total: np.ndarray  # the log-likelihood of all the data
    # (value, series): the log-likelihood of each series. That of a snapshot (an individual seen once) counts
    # all the individuals that its row of data stands for. It is NaN for a series that was not run, because an
    # earlier one had lost all its particles.
    by_series: np.ndarray
    running: np.ndarray  # (value, requested stop): the log-likelihood of that stop's series so far
    status: np.ndarray
    reason: np.ndarray  # the error message for a value that is TOO_COSTLY or UNDEFINED
    failed_at: np.ndarray  # the first stop whose data no state explained, or -1
    may_be_low: np.ndarray  # for the reason in `Engine.why_too_low`
    cut_off: np.ndarray  # the share of the particles that were cut off as explosive, summed over the stops
    lowest_ess: np.ndarray  # the particles' lowest effective sample size in the run; NaN without particles
    seconds: np.ndarray  # the cost, computed from the work done
    effects: np.ndarray  # (value, series, draw, random effect): the draws that were asked for
    # (value, series, hidden species then variables): one draw of the last state, given the data
    final_states: np.ndarray
    # For `Engine.tuned_settings`: arrays of the engine's own, which need not go by value.
    feedback: dict[str, np.ndarray] = field(default_factory=dict)
    warm_start: Any = None  # for a later request to the same engine; lost when replies are joined or saved

    @classmethod
    def of(cls, by_series: np.ndarray, **known: Any) -> "Likelihoods":
        """Return a reply with these terms. Fields that are not `known` say that nothing went wrong."""
        count = len(by_series)
        defaults = {
            "total": by_series.sum(axis=1),
            "running": np.zeros((count, 0)),
            "status": np.full(count, Status.COMPUTED),
            "reason": np.full(count, ""),
            "failed_at": np.full(count, -1),
            "may_be_low": np.zeros(count, bool),
            "cut_off": np.zeros(count),
            "lowest_ess": np.full(count, np.nan),
            "seconds": np.zeros(count),
            "effects": np.zeros((count, 0, 0, 0)),
            "final_states": np.zeros((count, 0, 0)),
        }
        return cls(by_series=by_series, **(defaults | known))

    @classmethod
    def given_up(cls, count: int, status: Status, reason: str = "") -> "Likelihoods":
        """Return a reply for `count` values of which nothing is known. `joined` pads its arrays with NaN."""
        known = {"total": np.full(count, np.nan), "status": np.full(count, status)}
        return cls.of(np.zeros((count, 0)), reason=np.full(count, reason), **known)

    @classmethod
    def joined(cls, replies: Sequence["Likelihoods"]) -> "Likelihoods":
        """Return one reply for the values of all the `replies`, in order."""
        if len(replies) == 1:
            return replies[0]
        arrays = {name: _concatenate([getattr(reply, name) for reply in replies]) for name in _BY_VALUE}
        feedback = [reply.feedback for reply in replies if reply.feedback]
        names = feedback[0] if feedback else ()
        return cls(
            **arrays, feedback={name: np.concatenate([each[name] for each in feedback]) for name in names}
        )

    def take(self, positions: np.ndarray) -> "Likelihoods":
        """Return the reply for the values at these `positions`."""
        arrays = {name: getattr(self, name)[positions] for name in _BY_VALUE}
        return Likelihoods(**arrays, feedback=self.feedback)

    def having(self, *statuses: Status) -> np.ndarray:
        """Return whether each value has one of these `statuses`."""
        return np.logical_or.reduce([self.status == status for status in statuses])

    def too_large(self, value: int, where: str = "") -> TooLarge:
        """Return the error for a value that was too costly.

        `where` takes the place of {where} in its reason.
        """
        message = str(self.reason[value] or TooLarge.because("would take too long{where}"))
        return TooLarge(message.replace("{where}", where))

    def to_arrays(self) -> dict[str, np.ndarray]:
        """Return the reply as named arrays, which can be saved without pickling."""
        arrays = {name: getattr(self, name) for name in _BY_VALUE}
        return arrays | {_FEEDBACK + name: array for name, array in self.feedback.items()}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray]) -> "Likelihoods":
        feedback = {
            name.removeprefix(_FEEDBACK): arrays[name] for name in arrays if name.startswith(_FEEDBACK)
        }
        return cls(**{name: arrays[name] for name in _BY_VALUE}, feedback=feedback)


_BY_VALUE = [each.name for each in fields(Likelihoods) if each.name not in ("feedback", "warm_start")]
_FEEDBACK = "feedback."


def _concatenate(arrays: Sequence[np.ndarray]) -> np.ndarray:
    """Join along the first axis. An array whose other axes are empty stands for NaN."""
    shape = max(array.shape[1:] for array in arrays)
    padded = [each if each.shape[1:] == shape else np.full((len(each), *shape), np.nan) for each in arrays]
    return np.concatenate(padded)


def isolating_undefined(compute: Callable[[np.ndarray], Likelihoods], positions: np.ndarray) -> Likelihoods:
    """Return `compute(positions)`, with the status UNDEFINED for each value at which that raises an error.

    An engine raises for a whole batch if the model is undefined at one value, so the batch is halved until
    that value stands alone.
    """
    try:
        return compute(positions)
    except TooLarge:
        raise
    except CrnpfError as error:
        if len(positions) == 1:
            return Likelihoods.given_up(1, Status.UNDEFINED, str(error))
    return Likelihoods.joined([isolating_undefined(compute, half) for half in np.array_split(positions, 2)])


def values_at_once(stop_count: int) -> int:
    """Return the most parameter values that one request should hold, for data with this many stops."""
    return max(_VALUES_TIMES_STOPS // stop_count, _MIN_VALUES_AT_ONCE)


def trial_request(accuracy: Accuracy, seconds: float) -> LikelihoodRequest:
    """Return the request that only learns the cost, and gives up on a value after these `seconds`."""
    return LikelihoodRequest(accuracy, CostLimit(seconds), is_trial=True)


def usual_cost(reply: Likelihoods, must_solve: bool) -> float:
    """Return the median seconds of a value, where one that was given up counts as infinite.

    With `must_solve`, so does one that was found impossible, perhaps only by a short search for states.
    """
    has_failed = ~np.isfinite(reply.total) if must_solve else np.isnan(reply.total)
    return float(np.median(np.where(has_failed, np.inf, reply.seconds)))
