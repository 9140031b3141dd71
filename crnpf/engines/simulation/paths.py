"""Simulate paths from given initial states, and return them as plain arrays.

`Paths.on_grid` gives many paths at given times, and `Paths.whole_path` gives every change of one path. The
paths are exact, unless the model uses tau-leaping. This module sets up the memory and turns failures into
errors, and the loops are in `gillespie.py` and `stepping.py`. The package's `__init__.py` lists the callers.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from crnpf.base import limits
from crnpf.base.errors import RunError
from crnpf.kernels.evolve import PACE_BLOCK, TILE, TOO_MANY_FIRINGS, Lockstep, new_lockstep
from crnpf.kernels.network import compile_network
from crnpf.kernels.structure import CUT, FIRED, LOG_RATIO, is_reset, structure_of
from crnpf.model.bounds import UNTIL
from crnpf.model.counts import Values
from crnpf.model.expression import CLOCK, evaluate, names_in
from crnpf.model.faults import STEP_HINT, explosion_error, state_error
from crnpf.model.model import Model
from crnpf.observations.periodic import scheduled_firings
from crnpf.observations.schedule import Schedule, cuts_among, next_cuts
from crnpf.vector import team
from crnpf.vector.arrays import aligned
from crnpf.vector.elementary import new_streams
from crnpf.vector.lanes import WIDTH, padded

from . import gillespie
from .gillespie import EVENT, Grid, SinglePath
from .stepping import record_steps

NO_CHANGE = -1  # in place of a reaction's index, in a row that only marks a time
_MIN_BATCH = 1024  # changes that one call of a compiled loop may record; later batches double the path


class Changes(NamedTuple):
    """A stretch of one path, with the state after each change."""

    times: np.ndarray
    fired: np.ndarray  # a reaction's index, EVENT, STEP or NO_CHANGE
    rows: np.ndarray  # (change, species then variables)


class Paths:
    """A set of paths at their start, ready to be simulated.

    Parameters
    ----------
    model
        The model. Its observed species are simulated like any other.
    drawn
        For each parameter that differs between the paths, an array of its values.
    first
        Every count, variable and drawn parameter at the start, as `start.draw_start` returns them.
    size
        The number of paths.
    start
        The clock and the inputs at the start.
    rng
        The source of all random numbers.
    is_resumed
        Whether the paths go on from states in which any events at the start have fired already.
    """

    def __init__(
        self,
        model: Model,
        drawn: Mapping[str, np.ndarray],
        first: Values,
        size: int,
        start: Mapping[str, float],
        rng: np.random.Generator,
        is_resumed: bool = False,
    ) -> None:
        self.model = model
        self.drawn = drawn
        self.first = first
        self.size = size
        self.rng = rng
        self.is_resumed = is_resumed
        self.start = start[CLOCK]
        self.known = {**model.parameters, **start}
        self.firings = 0.0  # the firings of all paths, in the last call of `on_grid`

    def _set_up(self, logs_reactions: bool = False, unstepped: tuple[str, ...] = ()) -> Lockstep:
        """Compile the kernels and fill the initial state. The arguments are those of `structure_of`."""
        network = compile_network(
            structure_of(self.model, (), self.drawn, logs_reactions=logs_reactions, unstepped=unstepped)
        )
        self.names = network.structure.rows
        self.state = aligned((len(self.names), padded(self.size)))
        first = {**self.first, FIRED: NO_CHANGE, LOG_RATIO: 0.0, CLOCK: self.start}
        for row, name in enumerate(self.names):
            self.state[row, : self.size] = first[name]
        self.log_weight = aligned(self.state.shape[1:])
        self.log_weight[self.size :] = -np.inf
        self.structure = network.structure
        resets = dict.fromkeys(map(is_reset, self.model.resets), 1.0)
        constants = network.constants(self.known | resets | dict.fromkeys(self._due_names, np.inf))
        return new_lockstep(network.kernels, constants, len(self.names), self.size, team.new_signals())

    @property
    def _due_names(self) -> list[str]:
        return [event.due for event in self.model.scheduled_events]

    def _fault(self, memory: Lockstep, when: str) -> RunError:
        """Return the error that explains the first path whose state is invalid."""
        culprit = self.state[:, np.argmax(np.isnan(self.log_weight))]
        shared = dict(zip(self.structure.inputs, memory.constants, strict=False))
        values = shared | {CLOCK: shared[UNTIL]} | dict(zip(self.names, culprit, strict=True))
        return state_error(self.model, values, when)

    def _stopped(self, memory: Lockstep, when: str) -> RunError:
        """Return the error for a loop that stopped early: an explosion, or an invalid state."""
        explodes = memory.signals[team.STATUS] == TOO_MANY_FIRINGS
        return explosion_error(self.model, when) if explodes else self._fault(memory, when)

    def on_grid(
        self,
        times: np.ndarray,
        resets: np.ndarray | bool = True,
        inputs: np.ndarray | None = None,
        max_firings: float = np.inf,
        rows: np.ndarray | None = None,
    ) -> dict[str, np.ndarray]:
        """Simulate all the paths, and return each species and variable as (path, time).

        Parameters
        ----------
        times
            Sorted, distinct times, from the start on. A state is recorded before any reset at its time.
        resets
            Whether each accumulator is reset after each time, as (time, species in `model.resets`).
        inputs
            The covariates from each time on, as (time, input). By default they keep their first values.
        max_firings
            A path that needs more firings than this in one interval is NaN from then on.
        rows
            The times of the data's rows, at which a step of tau-leaping must end. Those up to the last time
            must be among the `times`, which are the default.
        """
        model = self.model
        memory = self._set_up()
        memory.max_firings = max_firings
        end = times.max(initial=self.start)
        rows = times if rows is None else rows
        cuts = cuts_among(model, self.start, rows, end)
        firings = scheduled_firings(
            model, self.start, cuts.max(initial=end), np.union1d(times, rows), times[:0], self.is_resumed
        )
        cuts = np.union1d(cuts, firings.times) if model.step else cuts
        stops = np.union1d(times, firings.times[firings.times <= end])
        slots = np.where(np.isin(stops, times), np.searchsorted(times, stops), -1)

        # For the start, and then for each stop: the inputs from there on, and the resets after it.
        given = np.zeros((1 + stops.size, len(model.inputs) + len(model.resets)))
        held, is_reset_after = np.split(given, [len(model.inputs)], axis=1)
        held[:] = [self.known[name] for name in model.inputs]
        if inputs is not None:
            held[1:] = np.vstack([held[:1], inputs])[np.searchsorted(times, stops, side="right")]
        is_reset_after[1:][slots >= 0] = resets
        kept = len(model.species) + (len(self.drawn) + len(model.variables) if model.variables else 0)
        grid = Grid(
            memory=memory,
            state=self.state,
            log_weight=self.log_weight,
            streams=new_streams(-(-self.size // TILE), self.rng),
            start=self.start,
            times=stops,
            first_given=self.structure.first_given,
            given=np.column_stack([given, *next_cuts(cuts, np.append(stops, end))]),
            due=firings.due_times(stops),
            slots=slots,
            resets=is_reset_after[1:].sum(axis=1),
            rows=np.empty((kept, times.size, self.size)),
        )
        team.run_team(lambda rank: gillespie.sample_paths(grid), 1, memory.signals)
        if memory.signals[team.STATUS] != team.RUNNING:
            raise self._stopped(memory, f"before time {stops[memory.signals[team.PROGRESS]]:g}")
        self.firings = memory.firings
        return {name: rows.T for name, rows in zip(self.names, grid.rows, strict=False)}

    def along(self, schedule: Schedule, times: np.ndarray, max_firings: float) -> dict[str, np.ndarray]:
        """Do as `on_grid` does, with the inputs, the resets and the steps of a series' `schedule`."""
        grid = np.union1d(times, schedule.time[schedule.action < 0])
        inputs = np.vstack([schedule.inputs, schedule.data.inputs.at(schedule.time[-1])])
        inputs_from_each_time = inputs[np.searchsorted(schedule.time, grid, "right")]
        states = self.on_grid(
            grid, schedule.resets_on(grid), inputs_from_each_time, max_firings, schedule.cuts
        )
        return {name: each[:, np.searchsorted(grid, times)] for name, each in states.items()}

    def whole_path(
        self, end: float, rows: np.ndarray, outputs: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, dict[str, np.ndarray]]:
        """Simulate the first path up to `end`, and return a row for its start and for every change.

        The result is the times, what fired (see `Changes.fired`), and each species and variable by name.

        `rows` are the times of the data's rows, at which accumulators are reset and tau-leaping steps end. At
        each of them before the end there is a row of NO_CHANGE, and then one for any reset. With tau-leaping,
        the observed species still jump one by one. A scheduled event within rounding of one of the `outputs`
        is moved onto it.
        """
        model = self.model
        needs_the_kernel = model.timed or bool(model.bursts)  # the plain direct method takes neither
        memory = self._set_up(unstepped=model.observed) if model.step else self._set_up(needs_the_kernel)
        cuts_among(model, self.start, rows, end)  # called only for the error that it may raise
        kept = len(model.species) + (len(self.drawn) + len(model.variables) if self.structure.timed else 0)
        path = SinglePath(
            memory=memory,
            state=self.state,
            log_weight=self.log_weight,
            stream=new_streams(1, self.rng) if self.structure.timed else np.zeros(1, np.int64),
            changes=np.ascontiguousarray(model.stoichiometry(), float),
            rates=aligned((len(model.reactions), WIDTH)),
            time=self.start,
            max_window=end - self.start,
            cut_slot=self.structure.inputs.index(CUT) if model.step else 0,
            observable=np.flatnonzero(model.stoichiometry(model.observed).any(axis=1)),
        )

        def row(fired: int, update: int = 0) -> Changes:
            if update:
                gillespie.update_path(path, update)
            if np.isnan(self.log_weight[0]):
                raise self._fault(memory, f"at time {path.time:g}")
            return Changes(
                np.array([path.time]), np.array([fired], np.int32), self.state[None, :kept, 0].copy()
            )

        firings = scheduled_firings(model, self.start, end, np.union1d(rows, outputs), outputs[:0])
        stops = np.unique(np.concatenate([[self.start, end], rows[rows < end], firings.times]))
        due_slots = [self.structure.inputs.index(name) for name in self._due_names]
        parts: list[Changes] = []
        self._recorded = 0
        for time, due, is_row in zip(
            stops.tolist(), firings.due_times(stops), np.isin(stops, rows), strict=True
        ):
            memory.constants[due_slots] = due
            events = memory.kernels.scheduled if (due < np.inf).any() else 0
            if time == self.start:
                parts.append(row(NO_CHANGE, events or memory.kernels.start))
            else:
                parts += self._record_until(path, time, end, kept)
                parts += [row(EVENT, events)] if events else []
                parts += [row(NO_CHANGE)] if is_row and time < end else []
            memory.constants[due_slots] = np.inf
            if is_row and time < end and model.resets:
                parts.append(row(EVENT, memory.kernels.reset))
        parts.append(row(NO_CHANGE))
        times, fired, states = map(np.concatenate, zip(*parts, strict=True))
        unchanged = {name: np.full(times.size, self.first[name]) for name in model.variables}
        return times, fired, unchanged | dict(zip(self.names, states.T, strict=False))

    def _record_until(self, path: SinglePath, time: float, end: float, kept: int) -> list[Changes]:
        """Record the path up to `time`, in batches. Raise a RunError if it explodes or is too long."""
        path.end = time
        parts = []
        advance = -1.0  # the time that the last full batch covered
        recorded_before = self._recorded
        while True:
            size = min(max(self._recorded - recorded_before, _MIN_BATCH), PACE_BLOCK)
            began = path.time
            done, rows = self._record(path, size, kept)
            if np.isnan(self.log_weight[0]) or path.memory.signals[team.STATUS] != team.RUNNING:
                raise self._stopped(path.memory, f"at time {path.time:g}")
            parts.append(Changes(path.times[:done].copy(), path.fired[:done].copy(), rows.copy()))
            self._recorded += done
            if done < size:
                path.time = time
                return parts
            if size == PACE_BLOCK:
                if gillespie.runs_away(self._recorded, path.time - began, advance, end - path.time):
                    raise explosion_error(self.model, f"from time {path.time:g} on")
                advance = path.time - began
            if self._recorded > limits.RECORDED_EVENTS or self._recorded * kept > limits.ARRAY_VALUES:
                raise RunError(
                    f"the path has {self._recorded:,} reaction events by time {path.time:g}, past the "
                    "limit on what is recorded; unless the network explodes, use a shorter time, ask for "
                    f"counts at given times or, {STEP_HINT}"
                )

    def _record(self, path: SinglePath, size: int, kept: int) -> tuple[int, np.ndarray]:
        """Record up to `size` changes. Return how many, and the first `kept` rows of the state after each."""
        path.times = np.empty(size)
        path.fired = np.empty(size, np.int32)
        if not self.structure.timed:
            before = self.state[:kept, 0].copy()
            done = gillespie.record_reactions(
                path, self.rng.standard_exponential(size), self.rng.random(size)
            )
            return done, np.cumsum(path.changes[path.fired[:done]], axis=0) + before
        path.rows = np.empty((size, kept))
        if self.model.step:
            done = record_steps(path, self.rng.standard_exponential(size), self.rng.random(size))
        else:
            done = gillespie.record_timed(path)
        return done, path.rows[:done]

    def scope(self, states: Mapping[str, np.ndarray], times: np.ndarray) -> dict[str, Any]:
        """Return every value that an expression may name, along `states` whose last axis is time."""
        drawn = {
            name: values[:, None] if np.ndim(next(iter(states.values()))) > 1 else values
            for name, values in self.drawn.items()
        }
        return {**self.known, **drawn, **states, CLOCK: times}

    def readings(self, states: Mapping[str, np.ndarray], times: np.ndarray) -> np.ndarray:
        """Draw every reading at the `states`, along a new last axis. A state of NaN gives NaN.

        `states` may also hold inputs. Invalid arguments of a reading raise a RunError.
        """
        model = self.model
        first = next(iter(states.values()))
        alive = ~np.isnan(first)
        values = {
            name: np.broadcast_to(each, first.shape)[alive]
            for name, each in self.scope(states, times).items()
        }
        drawn = np.full((*first.shape, len(model.readings)), np.nan)
        count = (int(alive.sum()),)
        for column, (name, reading) in enumerate(model.readings.items()):
            valid = np.broadcast_to(evaluate(reading.valid, values), count)
            if not valid.all():
                culprit = {key: each[np.argmin(valid)] for key, each in values.items()}
                raise state_error(model, culprit, f"at time {culprit[CLOCK]:g}", [name])
            cells = reading.draw(values, count, self.rng)
            if reading.is_positive and names_in(reading.mean) & {*model.resets}:
                # At the start an accumulator has counted nothing, so such a reading cannot be taken yet.
                cells[(cells == 0) & (values[CLOCK] == self.start)] = np.nan
            drawn[alive, column] = cells
        return drawn

    def derived(self, states: Mapping[str, np.ndarray], times: np.ndarray) -> np.ndarray:
        """Evaluate every derived quantity at the `states`, along a new last axis."""
        shape = next(iter(states.values())).shape
        values = self.scope(states, times)
        return np.stack(
            [np.broadcast_to(evaluate(each, values), shape) for each in self.model.derived.values()], axis=-1
        )
