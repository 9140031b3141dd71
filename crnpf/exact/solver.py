"""The Python side of a pass: its memory, its start, and more room when it asks for that."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numba import int64

from ..base import limits
from ..base.errors import RunError
from ..kernels.stops import join_stops
from ..kernels.structure import TOLERANCE_SLOT, Structure, structure_of
from ..model.bounds import UNTIL
from ..model.expression import CLOCK
from ..model.faults import state_error
from ..model.growth import fences
from ..model.model import Model
from ..observations.schedule import Schedule
from ..vector import team
from . import workspace as ws
from .kernels import ExactNetwork, compile_exact
from .ledger import Ledger, new_auditor, new_ledger
from .passes import Pass, proceed
from .starts import StartLister
from .workspace import Belief, Workspace

_WIDEST_TOLERANCE = 0.01  # of a clock's windows before any halving, in events that may be misplaced
_FENCE_SLACK = 1e-6  # of a fence's terms: far above their rounding, and far below one molecule
_DEEPEST_UNFENCED = 50.0  # no ordinary solve is deeper; one for an outlier is, and fences then save most
_FIRST_ROOM = 16


def exact_structure(model: Model, lanes: int = 1) -> Structure:
    """One lane has the unknown parameters among its constants."""
    return structure_of(model, model.observed, *([(), model.priors] if lanes == 1 else [model.priors]))


class Memory(NamedTuple):
    """One thread's, for one number of lanes."""

    network: ExactNetwork
    space: Workspace
    ledger: Ledger


class Problem:
    """A model and its series.

    With `shortcuts`, only the likelihood of all the data is wanted. Then equal series are solved once,
    series share the solve up to their first stop, and states that cannot meet the next reading are left out.
    """

    def __init__(self, model: Model, schedules: Sequence[Schedule], shortcuts: bool) -> None:
        groups = _alike(schedules) if shortcuts else [[position] for position in range(len(schedules))]
        self.model, self.shortcuts = model, shortcuts
        self.schedules = [schedules[group[0]] for group in groups]
        self.stops, self.signals = join_stops(self.schedules), team.new_signals()
        self.lister = StartLister(model, self.schedules)
        self.shares_start = (
            shortcuts
            and not model.observed
            and len(self.lister.keys) == 1 < len(groups)
            and all(each.time.size > 1 for each in self.schedules)
        )
        copies = np.array([len(group) for group in groups], float)
        self.auditor = new_auditor(model, exact_structure(model), self.stops, copies)
        self.memories: dict[tuple[int, int], Memory] = {}

    def memory(self, rank: int, lanes: int) -> Memory:
        if (rank, lanes) not in self.memories:
            network = compile_exact(exact_structure(self.model, lanes), lanes)
            space = ws.new_workspace(self.model, network, self.stops, lanes, self.signals)
            if self.shortcuts:
                self._put_up_fences(space)
            self.memories[rank, lanes] = Memory(network, space, new_ledger(self.stops.time.size, lanes))
            if not proceed.signatures:  # type: ignore[attr-defined]
                # Here, where Ctrl-C can reach it.
                proceed.compile((Workspace._numba_type_, Pass._numba_type_, int64))  # type: ignore[attr-defined]
        return self.memories[rank, lanes]

    def _put_up_fences(self, space: Workspace) -> None:
        on_readings, space.fences, constant = fences(self.model)
        terms = np.where(on_readings != 0, on_readings * self.stops.readings[:, None, :], 0.0)
        slack = _FENCE_SLACK * (np.abs(space.fences).sum(axis=1) + _FENCE_SLACK * np.abs(terms).sum(axis=2))
        space.fence_limits = np.ascontiguousarray(terms.sum(axis=2) - constant + slack)


def _alike(schedules: Sequence[Schedule]) -> list[list[int]]:
    """The positions of equal series, in the order of their first stops."""
    groups: dict[bytes, list[int]] = {}
    for position, each in enumerate(schedules):
        key = b"|".join(part.tobytes() for part in (each.time, each.action, each.data.counts, each.readings))
        groups.setdefault(key, []).append(position)
    return sorted(groups.values(), key=lambda group: schedules[group[0]].time[:2].tolist())


class Fineness(NamedTuple):
    """How closely one solve follows the equations."""

    depths: np.ndarray  # on the way to each stop, a share of the mass below exp(-depth) may be dropped
    halvings: int  # of the windows of a clock
    precision: float  # of each state's mass in each step, where nothing is dropped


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
    ) -> None:
        self.problem, self.memory, self.values = problem, memory, values
        first, refusal = problem.stops.first, 0
        # A shared start and its trunk serve the first stop of every series.
        early = np.concatenate([first[:-1], first[:-1] + 1]) if problem.shares_start else first[:-1]
        deepest = fineness.depths[early].max()
        try:
            starts = problem.lister.starts(values, deepest, series)
        except OverflowError:
            starts, refusal = problem.lister.all_lost(memory.space.lanes), ws.TOO_MANY_STATES
        self.belief = self.trunk = self._new_belief(fineness, allowance)
        # A trunk has no fences.
        shares_start = problem.shares_start and not (len(memory.space.fences) and deepest > _DEEPEST_UNFENCED)
        if shares_start:
            self.trunk = self._new_belief(fineness._replace(depths=np.full(first[-1], deepest)), allowance)
            self.trunk.idle = True
        memory.ledger.first_loss = first[-1]
        self.work = Pass(
            belief=self.belief,
            trunk=self.trunk,
            shares_start=shares_start,
            starts=starts,
            ledger=memory.ledger,
            series=series.start,
            stop=first[series.start],
            trunk_stop=-1,
            pause_at=math.inf,
            refusal=refusal,
        )

    def _new_belief(self, fineness: Fineness, allowance: float) -> Belief:
        network, space, _ = self.memory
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
            allowance=allowance,
        )

    @property
    def operations(self) -> float:
        return self.belief.work + (self.trunk.work if self.work.shares_start else 0.0)

    def proceed(self, end: int) -> int:
        """Up to the stop before `end`, or to the pass's next pause."""
        space = self.memory.space
        while True:
            status = proceed(space, self.work, end)
            if status == ws.BAD_STATE:
                raise self._fault()
            if status == ws.BELIEF_FULL:
                for belief in {self.belief, self.trunk}:
                    ws.enlarge(belief, max(belief.room, space.landed * 3 // 2))
            elif status != ws.NO_ROOM:
                return status
            elif ws.can_allocate(space, 2 * space.room):
                ws.allocate(space, 2 * space.room)
            else:
                self.work.refusal = ws.TOO_MANY_STATES

    def law(self) -> np.ndarray:
        """Of one lane: the rows of the states, and then their mass."""
        belief, size = self.belief, self.belief.size
        return np.concatenate([belief.states[:, :size], np.exp(belief.mass[None, :size])])

    def _fault(self) -> RunError:
        model, work, (network, space, _) = self.problem.model, self.work, self.memory
        belief, stop = (self.belief, work.stop) if work.begun else (self.trunk, work.trunk_stop)
        schedule, stop = self.problem.schedules[work.series], stop - space.stops.first[work.series]
        values = dict(zip(network.structure.inputs, belief.constants, strict=False))
        values |= zip((*model.hidden, *model.variables), space.culprit, strict=False)
        values |= zip(model.priors, self.values[:, int(space.culprit[-1])], strict=True)
        taken = schedule.readings_at(stop) if belief.acts and not belief.idle else ()
        return state_error(model, values | {CLOCK: values[UNTIL]}, f"by time {schedule.time[stop]:g}", taken)


def limit_passed(refusal: int) -> str:
    if refusal == ws.TOO_MANY_STATES:
        return f"more hidden states than its limit of {limits.EXACT_STATES:,}"
    return f"more than its limit of {limits.EXACT_WORK:.0e} operations"
