"""The laws of the hidden state along one series: at each node that matters, and pooled."""

from collections.abc import Sequence

import numpy as np

from ..base import limits
from ..observations.schedule import Progress
from .followers import Trunks
from .survey import Survey
from .workspace import TooLarge


class Mixture:
    """It repeats the survey's last solves a little finer, and takes their weights from there."""

    def __init__(self, survey: Survey, trunks: Trunks, series: int) -> None:
        problem = survey.problem
        self.survey, self.model, self.schedule = survey, problem.model, problem.schedules[series]
        self.first = int(problem.stops.first[series])
        self.checks = np.searchsorted(survey.checks, problem.stops.first[series : series + 2])
        self.before = survey.log_evidence[self.checks[0] - 1] if series else 0.0
        # The last of this series' checks at which each node has any weight.
        weighs = survey.log_posterior[:, self.checks[0] : self.checks[1]] > -np.inf
        self.needed_until = self.checks[1] - 1 - np.argmax(weighs[:, ::-1], axis=1)
        self.living = {
            node: trunks.follower(node, series) for node in np.flatnonzero(weighs.any(axis=1)).tolist()
        }
        self.weights, self.largest, self.recorded = np.ones(1), 0, 0

    def advance(self, stop: int, progress: Progress | None) -> None:
        """Up to and including `stop`."""
        upcoming = np.searchsorted(self.survey.checks, self.first + stop)
        self.living = {
            node: each for node, each in self.living.items() if self.needed_until[node] >= upcoming
        }
        for follower in self.living.values():
            self.recorded += follower.advance(stop)
            self.largest = max(self.largest, follower.largest)
            if self.recorded > limits.ARRAY_VALUES // 2:
                raise TooLarge("would need too much memory to look back that far")
        if progress:
            progress(stop / self.schedule.time.size)

    def weigh(self, stop: int) -> float:
        """Set the nodes' weights at a report's stop. Returns the series' log-likelihood so far."""
        check = np.searchsorted(self.survey.checks, self.first + stop)
        self.weights = np.exp(self.survey.log_posterior[:, check] - self.survey.log_evidence[check])
        return float(self.survey.log_evidence[check] - self.before)

    def remember(self) -> None:
        for follower in self.living.values():
            follower.remember()

    def present(self) -> list[np.ndarray]:
        return [follower.law() for follower in self.living.values()]

    def looking_back(self) -> list[tuple[np.ndarray, ...]]:
        """For each remembered time, each living node's law."""
        return list(zip(*(follower.look_back() for follower in self.living.values()), strict=True))

    def pooled(self, laws: Sequence[np.ndarray]) -> np.ndarray:
        """One law from those of the living nodes."""
        if len(laws) == 1:
            return laws[0]
        pooled = np.hstack(laws)
        pooled[-1] *= np.repeat(self.weights[list(self.living)], [law.shape[1] for law in laws])
        return pooled

    @property
    def lost_mass(self) -> float:
        return float(self.weights[list(self.living)] @ [each.lost_mass for each in self.living.values()])
