"""Hidden states given all the data, at draws from a posterior: their laws, or one at the end."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from ..base import limits
from ..base.errors import FilterCollapse
from ..model.model import Model
from ..observations.schedule import Schedule
from ..results.averaging import Smoother, Weighted
from .accuracy import FOR_A_DRAW, HURRY_WARNING, SETTLED, Control, Outcome, settle_many
from .batch import ExactBatch, seconds_per_operation
from .followers import Follower, Trunks, for_a_law
from .solver import Fineness, Problem, Solver
from .workspace import TooLarge, too_large

_GOAL = 1000  # effective paths: as many as a posterior has by default


def _settled(batch: ExactBatch, values: np.ndarray, start: np.ndarray | float) -> Control:
    """A draw has its weight already, so none may be left out."""
    control = settle_many(batch, FOR_A_DRAW, values, start)
    if (refused := control.having(Outcome.TOO_LARGE)).any():
        raise control.too_large(int(np.argmax(refused)), " at a draw from the posterior")
    if not (control.having(*SETTLED) & (control.lower[:, 0] > -np.inf)).all():
        raise FilterCollapse(
            "no state within the exact solver's reach explains the data at a draw from the posterior"
        )
    return control


class ExactSmoother(Smoother):
    goal = _GOAL

    def __init__(self, model: Model, schedules: Sequence[Schedule]) -> None:
        super().__init__(model, schedules)
        self.batch = ExactBatch(Problem(model, self.schedules, shortcuts=False), threads=1)
        self.start: np.ndarray | float = 0.0
        self.is_hurried = False
        self.lost_mass, self.states = np.zeros(len(schedules)), np.zeros(len(schedules), int)

    def begin_round(self, values: np.ndarray) -> None:
        self.control = _settled(self.batch, values, self.start)
        self.trunks, self.start = Trunks(self.control, smooth=True), self.control.best_start(0)
        self.is_hurried |= bool(self.control.having(Outcome.HURRIED).any())

    def smooth(self, series: int) -> Iterator[list[Weighted]]:
        for draw in range(len(self.control.cases)):
            follower = self.trunks.follower(draw, series)
            laws = [law[:, law[-1] > 0] for law in _smoothed(follower, self.schedules[series])]
            self.lost_mass[series] = max(self.lost_mass[series], follower.lost_mass)
            self.states[series] = max(self.states[series], follower.largest)
            yield [Weighted(law[:-1], law[-1], np.full(law.shape[1], draw)) for law in laws]

    def most_draws(self, series: int, available: int) -> int:
        return available

    def variables(self, series: int) -> dict[str, Any]:
        return {"lost_mass": self.lost_mass[series], "states": self.states[series]}

    def doubts(self, series: int) -> list[str]:
        is_last = series + 1 == len(self.schedules)
        return [f"{HURRY_WARNING}; check the model"] if self.is_hurried and is_last else []


def _smoothed(follower: Follower, schedule: Schedule) -> list[np.ndarray]:
    recorded = 0
    for stop in schedule.stops_at(schedule.report_times).tolist():
        recorded += follower.advance(stop)
        if recorded > limits.ARRAY_VALUES // 2:
            raise TooLarge("would need too much memory to look back that far")
        follower.remember()
    return follower.look_back()


def draw_final_states(
    batch: ExactBatch, values: np.ndarray, start: np.ndarray | float, rng: np.random.Generator
) -> tuple[np.ndarray, float]:
    """As (value, series, hidden species then variables). And the seconds that this took, reckoned."""
    problem = batch.problem
    distinct, which = np.unique(values, axis=0, return_inverse=True)
    control = _settled(batch, distinct, start)
    states = np.empty(
        (len(values), problem.position.size, len(problem.model.hidden) + len(problem.model.variables))
    )
    seconds = sum(case.seconds for case in control.cases)
    for members, lanes, fineness in _as_they_were_solved(control):
        vector = np.resize(distinct[members], (lanes, values.shape[1])).T.copy()
        for solved in range(len(problem.schedules)):
            solver = Solver(
                problem, problem.memory(0, lanes), vector, for_a_law(fineness), range(solved, solved + 1)
            )
            support, log_mass = _final_law(solver, int(problem.stops.first[solved + 1]))
            seconds += solver.operations * seconds_per_operation(lanes) * lanes
            for lane, member in enumerate(members):
                at = np.ix_(which == member, problem.position == solved)
                mass = np.exp(log_mass[:, lane] - log_mass[:, lane].max())
                states[at] = support.T[rng.choice(mass.size, (at[0].size, at[1].size), p=mass / mass.sum())]
    return states, seconds


def _as_they_were_solved(control: Control) -> Iterator[tuple[list[int], int, Fineness]]:
    """The values that shared a vector, its lanes, and its fineness."""
    vectors: dict[int, list[int]] = {}
    for value in range(len(control.cases)):
        vectors.setdefault(id(control.fineness(value)), []).append(value)
    for members in vectors.values():
        solved = control.cases[members[0]].solved
        assert solved
        yield members, solved.lanes, solved.fineness


def _final_law(solver: Solver, end: int) -> tuple[np.ndarray, np.ndarray]:
    """The states, and their log masses as (state, lane)."""
    solver.proceed(end)
    if solver.work.refusal:
        raise too_large(solver.work.refusal, " at a draw from the posterior")
    belief, lanes = solver.belief, solver.memory.space.lanes
    return belief.states[:, : belief.size], belief.mass[: belief.size * lanes].reshape(-1, lanes)
