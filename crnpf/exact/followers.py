"""One node's solve along one series, which keeps what its laws need."""

from dataclasses import replace
from functools import cache, cached_property, partial
from typing import NamedTuple

import numpy as np

from ..observations.schedule import NOTHING, START, Schedule
from . import workspace as ws
from .accuracy import Control
from .backward import Step, last_step
from .solver import Fineness, Problem, Resumed, Solver
from .stationary import Law

_LEAST_DEPTH = 34.0  # a law shows its tails down to about 1e-15, which no likelihood asks for
_BETWEEN_PAUSES = 1e8  # operations: compiled code cannot see Ctrl-C


class _Moment(NamedTuple):
    steps: int  # that were kept before it
    states: np.ndarray
    log_mass: np.ndarray

    def law(self, later: np.ndarray | float = 0.0) -> np.ndarray:
        """The rows of the states, and then their mass, given what follows with these log-likelihoods."""
        logs = self.log_mass + later
        mass = np.exp(logs - logs.max(initial=-np.inf))
        return np.vstack([self.states, mass / mass.sum()])


class Follower:
    """From the first remembered time on, it keeps its steps."""

    def __init__(self, problem: Problem, values: np.ndarray, fineness: Fineness, series: int) -> None:
        self.first = int(problem.stops.first[series])
        self.new_solver = partial(
            Solver, problem, problem.memory(0, 1), values, fineness, range(series, series + 1)
        )
        self.steps: list[Step] = []
        self.memories: list[_Moment] = []

    @cached_property
    def solver(self) -> Solver:
        return self.new_solver()

    def advance(self, stop: int) -> int:
        """Up to and including a stop of its series. Returns how many more numbers are kept."""
        solver, belief, recorded = self.solver, self.solver.belief, 0
        while solver.work.stop <= self.first + stop:
            start_mass = belief.mass[: belief.size].copy()
            solver.work.pause_at = 0.0 if self.memories else belief.work + _BETWEEN_PAUSES
            solver.proceed(self.first + stop + 1)
            if solver.work.refusal:
                raise ws.too_large(solver.work.refusal)
            if self.memories:
                self.steps.append(last_step(solver, start_mass))
                recorded += self.steps[-1].values
        return recorded

    @property
    def lost_mass(self) -> float:
        return float(self.solver.work.lost_share)

    @property
    def largest(self) -> int:
        return self.solver.belief.largest

    def moment(self) -> _Moment:
        belief = self.solver.belief
        return _Moment(
            len(self.steps), belief.states[:, : belief.size].copy(), belief.mass[: belief.size].copy()
        )

    def law(self) -> np.ndarray:
        return self.moment().law()

    def remember(self) -> None:
        self.memories.append(self.moment())

    def look_back(self) -> list[np.ndarray]:
        """The law at each remembered time, given all that has been seen since."""
        now = self.moment()
        laws, later, position = [], np.zeros(now.log_mass.size), now.steps
        for moment in reversed(self.memories):
            for step in reversed(self.steps[moment.steps : position]):
                later = step.pull(later)
            laws.append(moment.law(later))
            position = moment.steps
        return laws[::-1]


class _Trunk(Follower):
    """It passes the times of several series' openings, and keeps its law at each."""

    def __init__(self, problem: Problem, values: np.ndarray, fineness: Fineness, looks_back: bool) -> None:
        super().__init__(problem, values, fineness, 0)
        self.times, self.looks_back = problem.stops.time, looks_back
        self.moments: list[_Moment] = []
        self.kept = 0  # numbers

    def at(self, time: float) -> _Moment:
        while len(self.moments) <= (stop := int(np.searchsorted(self.times, time))):
            self.kept += self.advance(len(self.moments))
            self.moments.append(self.moment())
            self.kept += self.moments[-1].states.size + self.moments[-1].log_mass.size
            if self.looks_back and not self.memories:
                self.remember()
        return self.moments[stop]


class _Branch(Follower):
    """It takes the laws of its opening from a trunk."""

    def __init__(
        self, trunk: _Trunk, problem: Problem, values: np.ndarray, fineness: Fineness, series: int
    ) -> None:
        super().__init__(problem, values, fineness, series)
        self.trunk, self.schedule = trunk, problem.schedules[series]
        self.on_trunk: _Moment | None = None
        self.counted = 0  # of the numbers that the trunk keeps

    @cached_property
    def solver(self) -> Solver:
        moment = self.trunk.at(self.schedule.opening_time)
        self.steps = self.trunk.steps[: moment.steps]
        law = Law(moment.states, moment.log_mass[:, None], np.array([-np.inf]))
        solver = self.new_solver(resumed=Resumed(self.first + self.schedule.opening, law))
        solver.work.pause_at = 0.0
        solver.proceed(solver.work.stop + 1)  # only to take up that law, which is no step
        return solver

    def advance(self, stop: int) -> int:
        if stop < self.schedule.opening:
            self.on_trunk = self.trunk.at(self.schedule.time[stop])
            self.steps = self.trunk.steps
            return self._newly_kept()
        self.on_trunk = None
        return super().advance(stop) + self._newly_kept()

    def _newly_kept(self) -> int:
        before, self.counted = self.counted, self.trunk.kept
        return self.counted - before

    @property
    def lost_mass(self) -> float:
        return self.trunk.lost_mass + (0.0 if self.on_trunk else super().lost_mass)

    @property
    def largest(self) -> int:
        return max(self.trunk.largest, 0 if self.on_trunk else super().largest)

    def moment(self) -> _Moment:
        return self.on_trunk or super().moment()


def for_a_law(fineness: Fineness) -> Fineness:
    """Only the likelihood was checked, and a law can depend on a clock's windows where that does not."""
    return fineness._replace(depths=np.maximum(fineness.depths, _LEAST_DEPTH), halvings=fineness.halvings + 1)


class Trunks:
    """Makes followers, series by series. They repeat the control's last solves a little finer."""

    def __init__(self, control: Control, smooth: bool) -> None:
        self.control, self.smooth = control, smooth
        self.fineness = cache(lambda node: for_a_law(control.fineness(node)))
        self.present = -1  # the first series of the trunk that is in use
        self.problem = control.batch.problem  # of that trunk alone
        self.at_nodes: dict[int, _Trunk] = {}

    def follower(self, node: int, series: int) -> Follower:
        problem, fineness = self.control.batch.problem, self.fineness(node)
        values = self.control.cases[node].order.values[:, None]
        if (first := int(problem.trunk_of[series])) < 0:
            return Follower(problem, values, fineness, series)
        if first != self.present:
            schedules = [problem.schedules[each] for each in problem.trunks[first]]
            self.present, self.at_nodes = first, {}
            self.problem = Problem(problem.model, [_openings(schedules)], shortcuts=False)
        if node not in self.at_nodes:
            depth = problem.first_depths(fineness.depths, problem.trunks[first])[0]
            depths = np.full(self.problem.stops.time.size, depth)
            looks_back = self.smooth or any(
                problem.schedules[each].past_times.size for each in problem.trunks[first]
            )
            self.at_nodes[node] = _Trunk(self.problem, values, fineness._replace(depths=depths), looks_back)
        return _Branch(self.at_nodes[node], problem, values, fineness, series)


def _openings(schedules: list[Schedule]) -> Schedule:
    """All their times, as idle stops."""
    first = schedules[0]
    time = np.unique(np.concatenate([each.time[: each.opening + 1] for each in schedules]))
    at_the_start = np.zeros(time.size, np.int64)
    return replace(
        first.just_before(0),
        time=time,
        row=at_the_start,
        action=np.where(time > time[0], NOTHING, START),
        inputs=first.inputs[at_the_start],
        zeroed=first.zeroed[at_the_start],
    )
