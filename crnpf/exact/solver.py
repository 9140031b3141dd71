"""Carry the law of the hidden state along a series, for one value of the parameters, and back again."""

from collections.abc import Mapping, Sequence

import numpy as np

from ..base import limits
from ..base.errors import RunError
from ..kernels.stops import join_stops
from ..kernels.structure import TOLERANCE_SLOT, Structure, structure_of
from ..model.bounds import UNTIL
from ..model.expression import CLOCK
from ..model.faults import state_error
from ..model.initial import list_initial
from ..model.model import Model
from ..observations.schedule import Schedule
from ..vector import team
from . import equations
from . import workspace as ws
from .backward import Step
from .kernels import compile_exact
from .workspace import Belief, TooLarge, Workspace

# A state is dropped when its share of the mass falls below the floor. Later data can make a dropped
# state matter, so a result counts only if the floor before gave the same likelihood.
FLOORS = (1e-9, 1e-15, 1e-24, 1e-40, 1e-70, 1e-120)
AGREEMENT = 1e-4


def window_tolerance(floor: float) -> float:
    """Each finer floor also halves the windows of a clock, so that the same comparison checks them."""
    return 0.1 / 4 ** sum(each >= floor for each in FLOORS)


def exact_structure(model: Model, lanes: int = 1) -> Structure:
    """One lane has the unknown parameters among its constants."""
    return structure_of(model, model.observed, *([(), model.priors] if lanes == 1 else [model.priors]))


def failure(
    status: int,
    model: Model,
    structure: Structure,
    schedule: Schedule,
    space: Workspace,
    belief: Belief,
    stop: int,
) -> RunError:
    if status == ws.TOO_MANY_STATES:
        return ws.too_many_states()
    if status == ws.TOO_MUCH_WORK:
        return TooLarge(
            f"would need more than its limit of {min(limits.EXACT_WORK, belief.allowance):.0e} operations"
        )
    values = dict(zip(structure.inputs, belief.constants, strict=False))
    values |= zip((*model.hidden, *model.variables), space.culprit, strict=False)
    values |= zip(structure.unknown, belief.per_lane[int(space.culprit[-1]) :: space.lanes], strict=True)
    taken = schedule.readings_at(stop) if belief.acts else ()
    return state_error(model, values | {CLOCK: values[UNTIL]}, f"by time {schedule.time[stop]:g}", taken)


class Problem:
    """A model and its series, with the workspace that all their solvers share."""

    def __init__(self, model: Model, schedules: Sequence[Schedule]) -> None:
        self.model, self.schedules, self.network = model, schedules, compile_exact(exact_structure(model), 1)
        self.space = ws.new_workspace(model, self.network, join_stops(schedules), 1, team.new_signals())
        self.recorded = 0  # numbers kept for the backward pass


class Solver:
    def __init__(self, problem: Problem, series: int, unknown: Mapping[str, float], floor: float) -> None:
        model, self.problem, self.schedule = problem.model, problem, problem.schedules[series]
        self.unknown, self.first_stop, data = (
            unknown,
            int(problem.space.stops.first[series]),
            self.schedule.data,
        )
        try:
            states, mass, _ = list_initial(
                model,
                {name: np.array([value]) for name, value in unknown.items()},
                data.first_counts,
                data.start,
                floor**2,
            )
        except OverflowError:
            raise ws.too_many_states() from None
        constants = problem.network.constants({**model.parameters, **unknown})
        constants[TOLERANCE_SLOT] = window_tolerance(floor)
        self.belief = ws.new_belief(problem.space, constants, mass.size + 8)
        self.belief.floor = floor
        equations.start_once(self.belief, states, mass.reshape(-1, 1), data.start)
        self.log_likelihood = float(self.belief.log_likelihood[0])
        self.steps: list[Step] = []
        self.memories: list[tuple[int, np.ndarray]] = []

    def law(self) -> np.ndarray:
        """The rows of the states, and then their mass."""
        belief, size = self.belief, self.belief.size
        return np.concatenate([belief.states[:, :size], belief.mass[None, :size]])

    def advance(self, stop: int) -> None:
        problem, belief = self.problem, self.belief
        space, status = problem.space, ws.UNDER_WAY
        while status != ws.ARRIVED:
            start, status = belief.size, equations.step_once(space, belief, self.first_stop + stop)
            if status == ws.NO_ROOM:
                ws.allocate(space, 2 * space.room)
            elif status == ws.BELIEF_FULL:
                ws.enlarge(belief, space.landed * 3 // 2)
            elif status > ws.BELIEF_FULL:
                raise failure(
                    status, problem.model, problem.network.structure, self.schedule, space, belief, stop
                )
            elif self.memories:
                self.steps.append(Step.last_taken(space, start))
                problem.recorded += self.steps[-1].values
                if problem.recorded > limits.ARRAY_VALUES // 2:
                    raise TooLarge("would need too much memory to look back that far")
        self.log_likelihood = float(belief.log_likelihood[0])

    def remember(self) -> None:
        self.memories.append((len(self.steps), self.law()))

    def look_back(self) -> list[np.ndarray]:
        """The law at each remembered time, given all that has been seen since."""
        laws, later, position = [], np.ones(self.belief.size), len(self.steps)
        for first, law in reversed(self.memories):
            for step in reversed(self.steps[first:position]):
                later = step.pull(later)
            position, mass = first, law[-1] * later
            laws.append(np.vstack([law[:-1], mass / mass.sum()]))
        return laws[::-1]
