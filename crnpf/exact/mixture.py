"""The laws of the hidden state along one series: at each node that matters, and pooled."""

from collections.abc import Sequence

import numpy as np

from ..base import limits
from ..observations.schedule import Progress
from .backward import Step
from .solver import Fineness, Solver, limit_passed
from .survey import Survey
from .workspace import TooLarge

_LEAST_DEPTH = 34.0  # a law shows its tails down to about 1e-15, which no likelihood asks for
_BETWEEN_PAUSES = 1e8  # operations: compiled code cannot see Ctrl-C


class Mixture:
    """It repeats the survey's last solves a little finer, and takes their weights from there."""

    def __init__(self, survey: Survey, series: int) -> None:
        problem = survey.problem
        self.survey, self.model, self.schedule = survey, problem.model, problem.schedules[series]
        self.first = int(problem.stops.first[series])
        self.checks = np.searchsorted(survey.checks, problem.stops.first[series : series + 2])
        self.before = survey.log_evidence[self.checks[0] - 1] if series else 0.0
        # The last of this series' checks at which each node has any weight.
        weighs = survey.log_posterior[:, self.checks[0] : self.checks[1]] > -np.inf
        self.needed_until = self.checks[1] - 1 - np.argmax(weighs[:, ::-1], axis=1)
        self.living = {
            node: _Follower(survey, node, series) for node in np.flatnonzero(weighs.any(axis=1)).tolist()
        }
        self.weights, self.largest, self.recorded = np.ones(1), 0, 0

    def advance(self, stop: int, progress: Progress | None) -> None:
        """Up to and including `stop`."""
        upcoming = np.searchsorted(self.survey.checks, self.first + stop)
        self.living = {
            node: each for node, each in self.living.items() if self.needed_until[node] >= upcoming
        }
        for follower in self.living.values():
            self.recorded += follower.advance(self.first + stop + 1)
            self.largest = max(self.largest, follower.solver.belief.largest)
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
        return [follower.solver.law() for follower in self.living.values()]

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


class _Follower:
    """One node's solve, with the steps that it has taken since the first remembered time."""

    def __init__(self, survey: Survey, node: int, series: int) -> None:
        problem, values = survey.problem, survey.nodes[node][:, None]
        depths, halvings, precision = survey.control.fineness(node)
        # Only the likelihood was checked, and a law can depend on a clock's windows where that does not.
        fineness = Fineness(np.maximum(depths, _LEAST_DEPTH), halvings + 1, precision)
        self.solver = Solver(problem, problem.memory(0, 1), values, fineness, range(series, series + 1))
        self.steps: list[Step] = []
        self.memories: list[tuple[int, np.ndarray, np.ndarray]] = []

    def advance(self, end: int) -> int:
        """Returns how many more numbers are kept for the backward pass."""
        solver, recorded = self.solver, 0
        while solver.work.stop < end:
            start = solver.belief.size
            solver.work.pause_at = 0.0 if self.memories else solver.belief.work + _BETWEEN_PAUSES
            solver.proceed(end)
            if solver.work.refusal:
                raise TooLarge(f"would need {limit_passed(solver.work.refusal)}")
            if self.memories:
                self.steps.append(Step.last_taken(solver.memory.space, start))
                recorded += self.steps[-1].values
        return recorded

    @property
    def lost_mass(self) -> float:
        return float(self.solver.work.lost_share)

    def remember(self) -> None:
        belief = self.solver.belief
        self.memories.append(
            (len(self.steps), belief.states[:, : belief.size].copy(), belief.mass[: belief.size].copy())
        )

    def look_back(self) -> list[np.ndarray]:
        """The law at each remembered time, given all that has been seen since."""
        laws, later, position = [], np.zeros(self.solver.belief.size), len(self.steps)
        for first, states, log_mass in reversed(self.memories):
            for step in reversed(self.steps[first:position]):
                later = step.pull(later)
            position, logs = first, log_mass + later
            mass = np.exp(logs - logs.max())
            laws.append(np.vstack([states, mass / mass.sum()]))
        return laws[::-1]
