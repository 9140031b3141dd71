"""The Python side of a pass: its memory, its start, and more room when it asks for that."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numba import int64

from ..base.errors import InputError, RunError
from ..kernels.stops import join_stops
from ..kernels.structure import TOLERANCE_SLOT
from ..model.bounds import UNTIL
from ..model.expression import CLOCK
from ..model.faults import state_error
from ..model.growth import fences
from ..model.model import Model
from ..observations.schedule import Schedule
from ..vector import team
from . import band as banded
from . import workspace as ws
from .implicit import take_step
from .kernels import ExactNetwork, compile_exact, exact_structure
from .ledger import Ledger, new_auditor, new_ledger
from .passes import Pass, proceed
from .starts import Asked, StartLister
from .stationary import Law, Refused, Settler
from .uniformization import DEEPEST_PLAIN
from .workspace import Belief, Workspace

_WIDEST_TOLERANCE = 0.01  # of a clock's windows before any halving, in events that may be misplaced
_FENCE_SLACK = 1e-6  # of a fence's terms: far above their rounding, and far below one molecule
_DEEPEST_UNFENCED = 50.0  # no ordinary solve is deeper; one for an outlier is, and fences then save most
_FIRST_ROOM = 16
_FINER_STEPS, _LEAST_STEP_ERROR = 16, 1e-12  # the error that a halving divides by; near their rounding


@dataclass
class Memory:
    """One thread's, for one number of lanes."""

    network: ExactNetwork
    space: Workspace
    ledger: Ledger
    settler: Settler | None

    @cached_property
    def band(self) -> banded.Band:
        """Only a stiff network needs it."""
        return banded.new_band(self.space)


def refuse_steps(model: Model) -> None:
    if model.step:
        raise InputError(
            "the exact method follows every event, but this model has a `step`; use particles or, for the "
            "model without steps, give --step none (in a config, model.step=null)"
        )


class Problem:
    """A model and its series.

    Neighbours with one start share their solve for as long as nothing is seen. With `shortcuts`, only the
    likelihood of all the data is wanted. Then such series are made neighbours, equal ones are solved once,
    and states that cannot meet the next reading are left out.
    """

    def __init__(self, model: Model, schedules: Sequence[Schedule], shortcuts: bool) -> None:
        refuse_steps(model)
        groups = _alike(model, schedules) if shortcuts else [[each] for each in schedules]
        self.model, self.shortcuts = model, shortcuts
        self.schedules = [group[0] for group in groups]
        solved_as = {id(each): position for position, group in enumerate(groups) for each in group}
        self.position = np.array([solved_as[id(each)] for each in schedules])  # of each, among those solved
        self.stops, self.signals = join_stops(self.schedules), team.new_signals()
        self.lister = StartLister(model, [each.data for each in self.schedules])
        self.trunks = _trunks(model, self.schedules)
        self.openings = self.stops.first[:-1] + [each.opening for each in self.schedules]
        self.trunk_of = np.full(len(groups), -1)
        for first, trunk in self.trunks.items():
            self.trunk_of[trunk.start : trunk.stop] = first
        copies = np.array([sum(each.data.copies for each in group) for group in groups], float)
        self.auditor = new_auditor(model, exact_structure(model), self.schedules, self.stops, copies)
        self.memories: dict[tuple[int, int], Memory] = {}

    def memory(self, rank: int, lanes: int) -> Memory:
        if (rank, lanes) not in self.memories:
            network = compile_exact(exact_structure(self.model, lanes), lanes)
            space = ws.new_workspace(self.model, network, self.stops, lanes, self.signals)
            if self.shortcuts:
                self._put_up_fences(space)
            settler = Settler(self.model, lanes, self.signals) if self.model.stationary else None
            ledger = new_ledger(self.stops.time.size, lanes)
            self.memories[rank, lanes] = Memory(network, space, ledger, settler)
            if not proceed.signatures:  # type: ignore[attr-defined]
                # Here, where Ctrl-C can reach it.
                proceed.compile((Workspace._numba_type_, Pass._numba_type_, int64))  # type: ignore[attr-defined]
        return self.memories[rank, lanes]

    def _put_up_fences(self, space: Workspace) -> None:
        on_readings, space.fences, constant = fences(self.model)
        terms = np.where(on_readings != 0, on_readings * self.stops.readings[:, None, :], 0.0)
        slack = _FENCE_SLACK * (np.abs(space.fences).sum(axis=1) + _FENCE_SLACK * np.abs(terms).sum(axis=2))
        space.fence_limits = np.ascontiguousarray(terms.sum(axis=2) - constant + slack)

    def first_depths(self, depths: np.ndarray, series: range) -> np.ndarray:
        """For each of those, of its start. A trunk also serves the openings that are still to come."""
        chosen = slice(series.start, series.stop)
        trunk_of = self.trunk_of[chosen]
        found = np.maximum(depths[self.stops.first[chosen]], depths[self.openings[chosen]] * (trunk_of >= 0))
        for first in self.trunks.keys() & trunk_of.tolist():
            members = found[max(first - series.start, 0) : self.trunks[first].stop - series.start]
            members[:] = np.maximum.accumulate(members[::-1])[::-1]
        return found


def _alike(model: Model, schedules: Sequence[Schedule]) -> list[list[Schedule]]:
    """Equal series, in the order of their starts and then of their openings."""
    groups: dict[bytes, list[Schedule]] = {}
    for each in schedules:
        parts = each.time, each.action, each.data.counts, each.readings, each.given
        groups.setdefault(b"|".join(part.tobytes() for part in parts), []).append(each)
    return sorted(groups.values(), key=lambda group: (group[0].data.origin(model), group[0].opening_time))


def _trunks(model: Model, schedules: Sequence[Schedule]) -> dict[int, range]:
    """Runs of series that can share one, by their first. Observed species say something from the start."""
    follows = [
        bool(first.opening and second.opening and not model.observed)
        and first.data.origin(model) == second.data.origin(model)
        and first.opening_time <= second.opening_time
        for first, second in itertools.pairwise(schedules)
    ]
    firsts = np.flatnonzero(~np.array([False, *follows, False])).tolist()
    return {first: range(first, end) for first, end in itertools.pairwise(firsts) if end - first > 1}


class Fineness(NamedTuple):
    """How closely one solve follows the equations."""

    depths: np.ndarray  # on the way to each stop, a share of the mass below exp(-depth) may be dropped
    halvings: int  # of the windows of a clock, and of implicit steps
    precision: float  # of each state's mass in each step, where nothing is dropped
    step_error: float  # likewise for an implicit step, before any halving


class Resumed(NamedTuple):
    """In place of a series' start: its law at the time of a stop, before that stop's action."""

    stop: int
    law: Law


class Solver:
    """One pass through some of the `series`, at `values` of (parameter, lane)."""

    def __init__(
        self,
        problem: Problem,
        memory: Memory,
        values: np.ndarray,
        fineness: Fineness,
        series: range,
        allowance: float = math.inf,
        resumed: Resumed | None = None,
    ) -> None:
        self.problem, self.memory, self.values = problem, memory, values
        stops, settler, refusal = problem.stops, memory.settler, 0
        first_depths = problem.first_depths(fineness.depths, series)
        if settler:
            settler.work, settler.is_sure = 0.0, True
        try:
            if resumed:
                starts = problem.lister.all_from(resumed.law, memory.space.lanes)
            else:
                starts = problem.lister.starts(Asked(values, settler, allowance), first_depths, series)
        except (OverflowError, Refused) as error:
            starts = problem.lister.all_lost(memory.space.lanes)
            refusal = error.args[0] if isinstance(error, Refused) else ws.TOO_MANY_STATES
        self.settling = settler.work if settler else 0.0
        self.belief = self.trunk = self._new_belief(fineness, allowance)
        # A trunk has no fences.
        is_fenced = len(memory.space.fences) and first_depths.max() > _DEEPEST_UNFENCED
        shares = problem.trunks and len(series) > 1 and not is_fenced
        if shares:
            depths = np.repeat(first_depths, np.diff(stops.first))
            self.trunk = self._new_belief(fineness._replace(depths=depths), allowance)
            self.trunk.idle = True
        memory.ledger.first_loss = stops.first[-1]
        memory.ledger.is_estimate = bool(settler and not settler.is_sure)
        self.work = Pass(
            belief=self.belief,
            trunk=self.trunk,
            trunk_of=problem.trunk_of if shares else np.full(problem.trunk_of.size, -1),
            openings=problem.openings,
            starts=starts,
            ledger=memory.ledger,
            series=series.start,
            stop=resumed.stop if resumed else stops.first[series.start],
            trunk_series=-1,
            pause_at=math.inf,
            refusal=refusal,
        )

    def _new_belief(self, fineness: Fineness, allowance: float) -> Belief:
        network, space = self.memory.network, self.memory.space
        constants = network.constants(self.problem.model.parameters)
        constants[TOLERANCE_SLOT] = _WIDEST_TOLERANCE / 4**fineness.halvings
        if space.lanes == 1:
            constants[network.structure.first_varied :][: len(self.values)] = self.values[:, 0]
        return ws.new_belief(
            space,
            _FIRST_ROOM,
            constants=constants,
            per_lane=self.values.ravel(),
            depths=np.ascontiguousarray(fineness.depths, float),
            precision=fineness.precision,
            fewest_windows=2**fineness.halvings,
            step_error=max(fineness.step_error / _FINER_STEPS**fineness.halvings, _LEAST_STEP_ERROR),
            allowance=allowance,
        )

    @property
    def operations(self) -> float:
        return self.settling + self.belief.work + (self.trunk.work if self.trunk is not self.belief else 0.0)

    @property
    def is_stepped(self) -> bool:
        """Whether its steps in time have an error of their own."""
        return self.problem.model.drifts or self.belief.was_implicit or self.trunk.was_implicit

    def proceed(self, end: int) -> int:
        """Up to the stop before `end`, or to the pass's next pause."""
        space = self.memory.space
        while True:
            status = proceed(space, self.work, end)
            if status == ws.STIFF and (status := self._take_implicit_step()) == ws.UNDER_WAY:
                continue
            if status == ws.BAD_STATE:
                raise self._fault()
            if status == ws.BELIEF_FULL:
                for belief in {self.belief, self.trunk}:
                    ws.enlarge(belief, max(belief.room, space.landed * 3 // 2))
            elif status != ws.NO_ROOM:
                return status
            elif not ws.double_room(space):
                self.work.refusal = ws.TOO_MANY_STATES

    def _take_implicit_step(self) -> int:
        """It is compiled apart from the pass, so that only a stiff network waits for it."""
        space, band = self.memory.space, self.memory.band
        belief = self.belief if self.work.begun else self.trunk
        status = banded.with_room(
            band, space, belief.depth > DEEPEST_PLAIN, lambda: take_step(space, belief, band)
        )
        if status == ws.TOO_MUCH_WORK:
            self.work.refusal, status = status, ws.UNDER_WAY
        return status

    def _fault(self) -> RunError:
        model, work, network, space = self.problem.model, self.work, self.memory.network, self.memory.space
        belief = self.belief if work.begun else self.trunk
        schedule, stop = self.problem.schedules[work.series], belief.stop - space.stops.first[work.series]
        values = ws.culprit(model, network, space, belief)
        taken = schedule.readings_at(stop) if belief.acts and not belief.idle else ()
        return state_error(model, values | {CLOCK: values[UNTIL]}, f"by time {schedule.time[stop]:g}", taken)
