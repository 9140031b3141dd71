"""The backward pass: from the steps that were taken to the law of each past state, given all since."""

from typing import NamedTuple

import numpy as np

from ..vector.jit import entry
from .workspace import Workspace


class Step(NamedTuple):
    """The linear map that one step applied."""

    start: int
    targets: np.ndarray
    chances: np.ndarray
    stay: np.ndarray
    events: float
    terms: int
    landings: np.ndarray
    factors: np.ndarray

    @classmethod
    def last_taken(cls, space: Workspace, start: int) -> "Step":
        expanded, landings = space.expanded, space.landings[: space.ways, : space.expanded]
        sound = space.unsound[:expanded] == 0
        return cls(
            start=start,
            targets=space.targets[:, :expanded].copy(),
            chances=np.ascontiguousarray(
                np.where(sound, space.rates[space.hidden, :expanded] / space.fastest[0], 0.0)
            ),
            stay=space.stay[:expanded].copy(),
            events=float(space.events[0]),
            terms=space.terms,
            landings=np.where(landings >= 0, space.kept_as[landings], -1),
            factors=space.factors[: space.ways, :expanded].copy(),
        )

    @property
    def values(self) -> int:
        return self.stay.size + 2 * (self.chances.size + self.factors.size)

    def pull(self, later: np.ndarray) -> np.ndarray:
        """From the likelihood of what follows, given each state after the step, to that before it."""
        result = (np.append(later, 0.0)[self.landings] * self.factors).sum(axis=0)
        result /= result.max()
        _series(
            self.targets,
            self.chances,
            self.stay,
            self.events,
            self.terms,
            result,
            result.copy(),
            np.empty_like(result),
        )
        return result[: self.start] / result[: self.start].max()


@entry
def _series(
    targets: np.ndarray,
    chances: np.ndarray,
    stay: np.ndarray,
    events: float,
    terms: int,
    result: np.ndarray,
    term: np.ndarray,
    following: np.ndarray,
) -> None:
    """The forward series, transposed. The edge leads nowhere, so it is left out."""
    weight = 1.0
    for k in range(1, terms + 1):
        weight *= events / k
        for state in range(stay.size):
            value = stay[state] * term[state]
            for link in range(len(targets)):
                if 0 <= targets[link, state] < stay.size:
                    value += chances[link, state] * term[targets[link, state]]
            following[state] = value
            result[state] += weight * value
        term, following = following, term
