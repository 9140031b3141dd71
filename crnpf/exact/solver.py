"""Carry the law of the hidden state along a path, for one value of the parameters, and back again."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ..base import limits
from ..base.errors import RunError
from ..kernels.network import compile_network, weight_kernels
from ..model.faults import propensity_error
from ..model.initial import list_initial
from ..model.model import Model
from ..observations.schedule import Schedule
from ..vector.lanes import WIDTH
from . import equations as eq


class TooLarge(RunError):
    def __init__(self, cause: str) -> None:
        super().__init__(f"the exact filter {cause}; use the particle filter (--method particle)")


def _too_many_states() -> TooLarge:
    return TooLarge(f"would need more hidden states than its limit of {limits.EXACT_STATES:,}")


class Workspace:
    """A model's kernels, and the arrays that `equations.step` works in. They grow on demand."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self.network = compile_network(model, model.observed, (), model.priors)
        self.kernels = self.network.kernels.prepare, self.network.kernels.rates, weight_kernels().series_term
        self.changes = np.ascontiguousarray(model.stoichiometry(model.hidden), float)
        self.hidden = np.flatnonzero(~model.stoichiometry(model.observed).any(axis=1))
        # The last entry, which index -1 picks, is "no jump".
        self.groups = [np.array(members, np.int64) for members in (*self.network.groups.values(), [])]
        self.report = np.zeros(eq.CROWDED + 1)
        self.recorded = 0
        self.allocate(256)

    def allocate(self, room: int) -> None:
        species, reactions, links = len(self.model.hidden), len(self.changes), self.hidden.size
        rows = 2 * species + 1 + reactions + links + eq.UNSOUND + 1
        if room > 4 * limits.EXACT_STATES or room * rows > limits.ARRAY_VALUES // 10:
            raise _too_many_states()
        self.room = room
        self.reals = np.zeros((rows, room + 2 * WIDTH))
        self.links = np.zeros((2 * links + 1 + max(1, *map(len, self.groups)), room + 2 * WIDTH), np.int32)
        self.table = np.empty(2 * room, np.int32)
        self.belief, self.states = self.reals[: species + 1], self.reals[species + 1 : 2 * species + 1]
        self.rates = self.reals[2 * species + 1 :][:reactions]
        self.vectors = self.reals[-eq.UNSOUND - 1 :]


class Step(NamedTuple):
    """The linear map that one step applied, kept for the backward pass."""

    start: int
    targets: np.ndarray
    chances: np.ndarray
    stay: np.ndarray
    events: float
    terms: int
    landings: np.ndarray
    factors: np.ndarray

    def pull(self, later: np.ndarray) -> np.ndarray:
        """From the likelihood of what follows, given each state after the step, to that before it."""
        size, spare = self.stay.size, ((0, 0), (0, WIDTH))
        vectors = np.zeros((eq.UNSOUND + 1, size + WIDTH))
        vectors[eq.STAY, :size] = self.stay
        vectors[eq.MASS, : self.landings.shape[1]] = (
            np.append(later, 0.0)[self.landings] * self.factors
        ).sum(axis=0)
        matrix = np.pad(self.targets, spare), np.pad(self.chances, spare)
        eq.propagate(weight_kernels().series_term, *matrix, vectors, size, self.events, 0.0, self.terms)
        earlier = vectors[eq.RESULT, : self.start]
        return earlier / earlier.max()


class Solver:
    def __init__(
        self, space: Workspace, schedule: Schedule, unknown: Mapping[str, float], floor: float
    ) -> None:
        self.space, self.schedule, self.floor = space, schedule, floor
        self.parameters = {**space.model.parameters, **unknown}
        self.constants = space.network.constants(self.parameters)
        try:
            states, mass = list_initial(space.model, self.parameters, schedule.path.first_counts, floor**2)
        except OverflowError:
            raise _too_many_states() from None
        total = mass.sum()
        self.log_likelihood = math.log(total) if total else -math.inf
        kept = mass > total * (floor**2 if mass.size < 2000 else floor)
        self.belief = np.ascontiguousarray(np.vstack([states.T, mass / (total or 1)])[:, kept])
        self.lost, self.largest = 0.0, int(kept.sum())
        self.layers, self.longest = 4, math.inf
        self.steps: list[Step] = []
        self.memories: list[tuple[int, np.ndarray]] = []

    def advance(self, stop: int, span: float, observed: np.ndarray, group: int, time_after: float) -> None:
        """Evolve for `span` with the `observed` counts, then make the jump of `group`."""
        space = self.space
        while True:
            size = eq.step(
                *space.kernels, self.constants, observed, space.changes, space.hidden, space.groups[group],
                self.belief, span, self.longest, self.floor, self.layers,
                space.reals, space.links, space.table, space.report,
            )  # fmt: skip
            if size == eq.NO_ROOM:
                space.allocate(2 * space.room)
                continue
            report = space.report.tolist()
            if size == eq.BAD_PROPENSITY:
                raise self._fault(stop, space.states[:, int(report[eq.CULPRIT])])
            taken = report[eq.SPAN]
            if self.memories:
                self._record(space.groups[group if taken == span else -1])
            self.belief = space.belief[:, :size].copy()
            self.log_likelihood += report[eq.LOG_FACTOR]
            self.lost += report[eq.LOST]
            self.layers, self.longest = (
                int(report[eq.LAYERS]),
                2 * (taken if report[eq.CROWDED] else self.longest),
            )
            if size > self.largest:
                self.largest = size
                if size > limits.EXACT_STATES:
                    raise _too_many_states()
            if taken == span or not size:
                return
            span -= taken
            if (
                report[eq.TERMS] * size * (1 + space.hidden.size) * (span + time_after)
                > limits.EXACT_WORK * taken
            ):
                raise TooLarge(f"would need more than its limit of {limits.EXACT_WORK:.0e} operations")

    def _fault(self, stop: int, state: np.ndarray) -> RunError:
        hidden = dict(zip(self.space.model.hidden, state, strict=True))
        values = {**self.parameters, **self.schedule.observed_before(stop), **hidden}
        return propensity_error(self.space.model, values, f"by time {self.schedule.time[stop]:g}")

    def _record(self, jumps: np.ndarray) -> None:
        space, report, links = self.space, self.space.report, self.space.hidden.size
        expanded, size = int(report[eq.EXPANDED]), int(report[eq.REACHED])
        space.recorded += size * (2 * links + 2 * jumps.size + 3)
        if space.recorded > limits.ARRAY_VALUES // 2:
            raise TooLarge("would need too much memory to look back that far")
        rates = space.rates[space.hidden, :size]
        landings = space.links[2 * links + 1 :][: max(jumps.size, 1), :expanded]
        self.steps.append(
            Step(
                start=self.belief.shape[1],
                targets=np.ascontiguousarray(np.where(rates > 0, space.links[:links, :size], 0)),
                chances=np.ascontiguousarray(rates) * (report[eq.SPAN] / (report[eq.EVENTS] or 1)),
                stay=space.vectors[eq.STAY, :size].copy(),
                events=report[eq.EVENTS],
                terms=int(report[eq.TERMS]),
                landings=np.where(landings >= 0, space.links[2 * links][landings], -1),
                factors=space.rates[jumps, :expanded] if jumps.size else np.ones(1),
            )
        )

    def remember(self) -> None:
        self.memories.append((len(self.steps), self.belief))

    def look_back(self) -> list[np.ndarray]:
        """The belief at each remembered time, given all that has been seen since."""
        beliefs, later, position = [], np.ones(self.belief.shape[1]), len(self.steps)
        for first, belief in reversed(self.memories):
            for step in reversed(self.steps[first:position]):
                later = step.pull(later)
            position, mass = first, belief[-1] * later
            beliefs.append(np.vstack([belief[:-1], mass / mass.sum()]))
        return beliefs[::-1]
