"""The backward pass: from the steps that were taken to the law of each past state, given all since."""

from typing import NamedTuple

import numpy as np

from ..vector.jit import entry, helper, log_add
from .band import with_room
from .implicit import pull_back
from .solver import Solver
from .workspace import Belief, Workspace

_STEP_ERROR, _DEPTH = 1e-7, 36.0  # of implicit steps backwards


class _Landing(NamedTuple):
    places: np.ndarray  # (way, state)
    log_factors: np.ndarray

    @classmethod
    def last_taken(cls, space: Workspace) -> "_Landing":
        landings = space.landings[: space.ways, : space.expanded]
        places = np.where(landings >= 0, space.kept_as[landings], -1)
        return cls(places, space.factors[: space.ways, : space.expanded].copy())

    def pull(self, later: np.ndarray) -> np.ndarray:
        logs = np.logaddexp.reduce(np.append(later, -np.inf)[self.places] + self.log_factors, axis=0)
        return logs - logs.max()


class SeriesStep(NamedTuple):
    """The linear map that one step applied."""

    start: int
    targets: np.ndarray
    chances: np.ndarray  # these two are logarithms if the series is summed `in_logs`
    stay: np.ndarray
    in_logs: bool
    events: float
    terms: int
    landing: _Landing

    @classmethod
    def last_taken(cls, space: Workspace, start: int) -> "SeriesStep":
        expanded = space.expanded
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
            landing=_Landing.last_taken(space),
        )

    @property
    def values(self) -> int:
        return self.stay.size + 2 * (self.chances.size + self.landing.places.size)

    def pull(self, later: np.ndarray) -> np.ndarray:
        """From the log-likelihood of what follows, given each state after the step, to that before it."""
        logs = self.landing.pull(later)
        if self.terms:
            result = logs if self.in_logs else np.exp(logs)
            matrix = self.targets, self.chances, self.stay, self.in_logs
            _series(*matrix, self.events, self.terms, result, result.copy(), np.empty_like(result))
            with np.errstate(divide="ignore"):
                logs = result if self.in_logs else np.log(result)
        return logs[: self.start]


class ImplicitStep:
    """What follows can be far sharper than the law was, so the way back needs strides of its own."""

    def __init__(self, solver: Solver, start_mass: np.ndarray) -> None:
        self.memory, space, belief = solver.memory, solver.memory.space, solver.belief
        self.start, self.landing = start_mass.size, _Landing.last_taken(space)
        self.states = space.states[:, : space.size].copy()
        self.targets = space.targets[:, : space.expanded].copy()
        self.end_mass = space.result[: space.size].copy()
        self.most_mass = self.end_mass.copy()
        self.most_mass[: self.start] = np.maximum(self.end_mass[: self.start], start_mass)
        self.since, self.in_logs = belief.time - space.span, self.memory.band.in_logs
        self.belief = Belief(constants=belief.constants.copy(), time=belief.time, step_error=_STEP_ERROR)

    @property
    def values(self) -> int:
        return self.states.size + self.targets.size + 4 * self.end_mass.size

    def pull(self, later: np.ndarray) -> np.ndarray:
        space, band = self.memory.space, self.memory.band
        space.size, space.expanded = self.states.shape[1], self.targets.shape[1]
        space.states[:, : space.size], space.targets[:, : space.expanded] = self.states, self.targets
        logs = np.full((2, space.size), -np.inf)
        logs[0, : space.expanded] = self.landing.pull(later)
        logs[1] = np.minimum(np.logaddexp.reduce(logs[0] + self.end_mass) - self.most_mass - _DEPTH, 0.0)
        with_room(band, space, self.in_logs, lambda: pull_back(space, self.belief, band, self.since, logs))
        return space.result[: self.start].copy()


Step = SeriesStep | ImplicitStep


def last_step(solver: Solver, start_mass: np.ndarray) -> Step:
    space = solver.memory.space
    return (
        ImplicitStep(solver, start_mass)
        if space.is_implicit
        else SeriesStep.last_taken(space, start_mass.size)
    )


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
