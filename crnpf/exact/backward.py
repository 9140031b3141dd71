"""The backward pass: from the steps that were taken to the law of each past state, given all since."""

from typing import NamedTuple

import numpy as np

from ..vector.jit import entry, helper, log_add
from .workspace import Workspace


class Step(NamedTuple):
    """The linear map that one step applied."""

    start: int
    targets: np.ndarray
    chances: np.ndarray  # these two are logarithms if the series is summed `in_logs`
    stay: np.ndarray
    in_logs: bool
    events: float
    terms: int
    landings: np.ndarray
    log_factors: np.ndarray

    @classmethod
    def last_taken(cls, space: Workspace, start: int) -> "Step":
        expanded, landings = space.expanded, space.landings[: space.ways, : space.expanded]
        sound = space.unsound[:expanded] == 0
        chances = np.where(sound, space.rates[space.hidden, :expanded] / space.fastest[0], 0.0)
        with np.errstate(divide="ignore"):
            chances = np.log(chances) if space.in_logs else chances
        return cls(
            start=start,
            targets=space.targets[:, :expanded].copy(),
            chances=np.ascontiguousarray(chances),
            stay=space.stay[:expanded].copy(),
            in_logs=space.in_logs,
            events=float(space.events[0]),
            terms=space.terms,
            landings=np.where(landings >= 0, space.kept_as[landings], -1),
            log_factors=space.factors[: space.ways, :expanded].copy(),
        )

    @property
    def values(self) -> int:
        return self.stay.size + 2 * (self.chances.size + self.log_factors.size)

    def pull(self, later: np.ndarray) -> np.ndarray:
        """From the log-likelihood of what follows, given each state after the step, to that before it."""
        logs = np.logaddexp.reduce(np.append(later, -np.inf)[self.landings] + self.log_factors, axis=0)
        logs -= logs.max()
        if self.terms:
            result = logs if self.in_logs else np.exp(logs)
            matrix = self.targets, self.chances, self.stay, self.in_logs
            _series(*matrix, self.events, self.terms, result, result.copy(), np.empty_like(result))
            with np.errstate(divide="ignore"):
                logs = result if self.in_logs else np.log(result)
        return logs[: self.start]


@helper
def _times_plus(first: float, second: float, addend: float, in_logs: bool) -> float:
    return log_add(first + second, addend) if in_logs else first * second + addend


@entry
def _series(
    targets: np.ndarray,
    chances: np.ndarray,
    stay: np.ndarray,
    in_logs: bool,
    events: float,
    terms: int,
    result: np.ndarray,
    term: np.ndarray,
    following: np.ndarray,
) -> None:
    """The forward series, transposed. The edge leads nowhere, so it is left out."""
    weight = 0.0 if in_logs else 1.0
    for k in range(1, terms + 1):
        weight = weight + np.log(events / k) if in_logs else weight * events / k
        for state in range(stay.size):
            value = stay[state] + term[state] if in_logs else stay[state] * term[state]
            for link in range(len(targets)):
                if 0 <= targets[link, state] < stay.size:
                    value = _times_plus(chances[link, state], term[targets[link, state]], value, in_logs)
            following[state] = value
            result[state] = _times_plus(weight, value, result[state], in_logs)
        term, following = following, term
