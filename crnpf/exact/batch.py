"""Exact likelihoods of all the series, for many values of the parameters at once."""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ..kernels.stops import join_stops
from ..kernels.structure import TOLERANCE_SLOT
from ..model.counts import parts_of
from ..model.expression import CLOCK, evaluate, names_in
from ..model.growth import bounded_species, fences
from ..model.initial import list_initial
from ..model.model import Model
from ..observations.schedule import Schedule
from ..vector import team
from ..vector.lanes import WIDTH
from . import workspace as ws
from .kernels import compile_exact
from .passes import Pass, solve_all
from .solver import exact_structure, failure, window_tolerance
from .workspace import ARRIVED, BELIEF_FULL, Belief, TooLarge, Workspace

_FEW_STATES = 8  # up to this, a step is mostly bookkeeping, which more lanes share
_CHUNK = 512  # values whose initial states are listed together


class Solved(NamedTuple):
    log_likelihood: np.ndarray  # NaN where the problem was too large
    lost: np.ndarray
    seconds: np.ndarray  # reckoned from the work done, so the same on every run


class _Starts(NamedTuple):
    first_state: np.ndarray
    states: np.ndarray
    mass: np.ndarray  # (initial state, value), or one column for all values


class ExactBatch:
    def __init__(self, model: Model, schedules: Sequence[Schedule], threads: int) -> None:
        alike: dict[bytes, list[Schedule]] = {}
        for each in schedules:
            key = b"|".join(
                part.tobytes() for part in (each.time, each.action, each.data.counts, each.readings)
            )
            alike.setdefault(key, []).append(each)
        groups = sorted(alike.values(), key=lambda group: group[0].time[:2].tolist())
        self.model, self.schedules, self.threads = model, [group[0] for group in groups], threads
        self.copies, self.stops = (
            np.array([len(group) for group in groups], float),
            join_stops(self.schedules),
        )
        keys = [(each.data.start, *each.data.counts[0].tolist()) for each in self.schedules]
        self.starts = list(dict.fromkeys(keys))
        self.start_of = np.array(list(map({key: k for k, key in enumerate(self.starts)}.get, keys)))
        self.shares_start = len(self.starts) == 1 < len(groups) and not model.observed
        used = [
            *(part for law in model.initial.values() for part in parts_of(law)),
            *model.variables.values(),
        ]
        self.start_varies = any(names_in(part) & model.priors.keys() for part in used)
        self.fences, self.signals = fences(model), team.new_signals()
        self.few_states = False
        # Counts at which to compare the values' speeds: a species without a bound is as large as the data.
        largest = np.fmax.reduce(
            np.abs(self.stops.readings), axis=None, initial=np.max(self.stops.observed, initial=10.0)
        )
        self.typical = dict.fromkeys(model.species, largest) | dict.fromkeys(bounded_species(model), 1.0)
        self._solvers: dict[tuple[int, int], _Solver] = {}
        self._fixed_starts: dict[float, _Starts] = {}

    def solve(
        self,
        values: Mapping[str, np.ndarray],
        count: int,
        floor: float,
        seconds: float = math.inf,
        alone: bool = True,
    ) -> Solved:
        """At most `seconds` for each value. Those of a vector that is too large are tried `alone`."""
        solved = Solved(*np.full((3, count), np.nan))
        for first in range(0, count, _CHUNK):
            chunk = {name: each[first : first + _CHUNK] for name, each in values.items()}
            out, todo = (
                Solved(*(each[first : first + _CHUNK] for each in solved)),
                np.arange(min(_CHUNK, count - first)),
            )
            try:
                starts = self._list_starts(chunk, todo.size, floor)
            except OverflowError:
                out.seconds[:] = 0.1
                continue
            # Events may take each lane to another state, so there the values go one by one.
            lanes = (
                1
                if self.model.events or todo.size < 4
                else 4 * WIDTH
                if self.few_states and todo.size > 2 * WIDTH
                else WIDTH
            )
            out.seconds[:] = 0.0
            self._run(
                lanes,
                self._by_cost(chunk, todo.size) if 1 < lanes < todo.size else todo,
                chunk,
                starts,
                floor,
                seconds,
                out,
            )
            if lanes > 1 and alone:
                self._run(1, np.flatnonzero(np.isnan(out.log_likelihood)), chunk, starts, floor, seconds, out)
        largest = [solver.space.largest for solver in self._solvers.values()]
        self.few_states = 0 < max(largest, default=0) <= _FEW_STATES
        return solved

    def _by_cost(self, values: Mapping[str, np.ndarray], count: int) -> np.ndarray:
        """A vector takes as long as its slowest value, so the fast ones go together.

        The slowest start first.
        """
        state = {**self.model.parameters, **self.typical, **values, CLOCK: self.starts[0][0]}
        total = sum(
            (np.abs(evaluate(each.propensity, state)) for each in self.model.reactions), np.zeros(count)
        )
        return np.argsort(-total, kind="stable")

    def _run(
        self,
        lanes: int,
        todo: np.ndarray,
        values: Mapping[str, np.ndarray],
        starts: _Starts,
        floor: float,
        seconds: float,
        out: Solved,
    ) -> None:
        table = np.array([values[name] for name in self.model.priors], float).reshape(-1, out.lost.size)
        threads, firsts = min(self.threads, -(-todo.size // lanes)), itertools.count(0, lanes)
        for rank in range(threads):
            if (rank, lanes) not in self._solvers:
                self._solvers[rank, lanes] = _Solver(self, lanes)

        def work(rank: int) -> None:
            solver = self._solvers[rank, lanes]
            while (first := next(firsts)) < todo.size and self.signals[team.STATUS] == team.RUNNING:
                chosen = todo[first : first + lanes]
                filled = np.resize(chosen, lanes)
                mass = starts.mass[:, filled % starts.mass.shape[1]]
                found = solver.solve(
                    table[:, filled], starts._replace(mass=np.ascontiguousarray(mass)), floor, seconds
                )
                out.log_likelihood[chosen], out.lost[chosen] = (
                    found.log_likelihood[: chosen.size],
                    found.lost[: chosen.size],
                )
                out.seconds[chosen] += found.seconds[: chosen.size]

        self.signals[team.STATUS] = team.RUNNING
        if threads:
            team.run_team(work, threads, self.signals)

    def _list_starts(self, values: Mapping[str, np.ndarray], count: int, floor: float) -> _Starts:
        if floor in self._fixed_starts:
            return self._fixed_starts[floor]
        unknown, blocks = values if self.start_varies else {}, []
        for time, *counts in self.starts:
            states, mass, owners = list_initial(
                self.model, unknown, dict(zip(self.model.observed, counts, strict=True)), time, floor**2
            )
            distinct, positions = (
                np.unique(states, axis=1, return_inverse=True) if len(states) else (states[:, :1], 0 * owners)
            )
            table = np.zeros((distinct.shape[1], count if unknown else 1))
            np.add.at(table, (positions.ravel(), owners), mass)
            blocks.append((distinct, table))
        first_state = np.cumsum([0, *(len(table) for _, table in blocks)])
        found = _Starts(
            first_state,
            np.ascontiguousarray(np.hstack([each for each, _ in blocks])),
            np.vstack([each for _, each in blocks]),
        )
        return found if self.start_varies else self._fixed_starts.setdefault(floor, found)


class _Solver:
    """One thread's memory, for one number of lanes."""

    def __init__(self, batch: ExactBatch, lanes: int) -> None:
        model, self.batch, self.lanes = batch.model, batch, lanes
        self.network = compile_exact(exact_structure(model, lanes), lanes)
        self.space = ws.new_workspace(model, self.network, batch.stops, lanes, batch.signals)
        on_readings, self.space.fences, constant = batch.fences
        used = np.where(on_readings != 0, on_readings * batch.stops.readings[:, None, :], 0.0)
        self.space.fence_limits = np.ascontiguousarray(used.sum(axis=2) - constant + 1e-6)
        self.trunk, self.belief = (
            ws.new_belief(self.space, self.network.constants(model.parameters), 16) for _ in range(2)
        )
        self.work = Pass(
            shares_start=batch.shares_start,
            copies=batch.copies,
            start_of=batch.start_of,
            log_likelihood=np.zeros(lanes),
        )
        self.seconds_per_work = 7e-10 if lanes == 1 else 2e-10  # for each lane
        if not solve_all.signatures:  # type: ignore[attr-defined]
            solve_all.compile(tuple(each._numba_type_ for each in (Workspace, Belief, Belief, Pass)))  # type: ignore[attr-defined]

    def solve(self, values: np.ndarray, starts: _Starts, floor: float, seconds: float) -> Solved:
        space, work, beliefs = self.space, self.work, (self.trunk, self.belief)
        work.first_state, work.states, work.mass = starts
        for belief in beliefs:
            belief.floor, belief.allowance = floor, seconds / self.seconds_per_work
            belief.constants[TOLERANCE_SLOT] = window_tolerance(floor)
            if self.lanes == 1:
                belief.constants[self.network.structure.first_varied :][: len(values)] = values[:, 0]
            else:
                belief.per_lane = values.ravel()
        room, status = int(np.diff(starts.first_state).max()) + 1, BELIEF_FULL
        while status in (ws.NO_ROOM, BELIEF_FULL):
            try:
                ws.allocate(space, 2 * space.room) if status == ws.NO_ROOM else None
            except TooLarge:
                break
            for belief in beliefs:
                ws.enlarge(belief, max(room, space.room, belief.states.shape[1]))
            status = solve_all(space, *beliefs, work)
        if status == ws.BAD_STATE:
            series = int(np.searchsorted(space.stops.first, work.stop, side="right")) - 1
            at = (
                self.batch.schedules[series],
                space,
                beliefs[not work.on_trunk],
                work.stop - space.stops.first[series],
            )
            raise failure(status, self.batch.model, self.network.structure, *at)
        spent = np.full(self.lanes, (self.trunk.work + self.belief.work) * self.seconds_per_work)
        logs = work.log_likelihood if status == ARRIVED else np.full(self.lanes, np.nan)
        return Solved(logs, self.trunk.lost + self.belief.lost, spent)
