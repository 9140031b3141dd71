"""Simulated paths as plain arrays: every step of one, or many on a grid."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from crnpf.base import limits
from crnpf.base.errors import RunError
from crnpf.kernels.evolve import PACE_WINDOW, TILE, TOO_MANY_EVENTS, Lockstep, new_lockstep
from crnpf.kernels.network import compile_network
from crnpf.kernels.structure import CUT, FIRED, is_reset, structure_of
from crnpf.model.counts import Values
from crnpf.model.expression import CLOCK, evaluate
from crnpf.model.faults import STEP_HINT, explosion_error, state_error
from crnpf.model.model import Model
from crnpf.observations.schedule import cuts_among, next_cuts
from crnpf.vector import team
from crnpf.vector.arrays import aligned
from crnpf.vector.elementary import new_streams
from crnpf.vector.lanes import WIDTH, padded

from . import gillespie
from .gillespie import EVENT, Grid, Walk
from .stepping import record_steps

NO_CHANGE = -1


class Steps(NamedTuple):
    times: np.ndarray
    fired: np.ndarray  # a reaction's index, EVENT, STEP or NO_CHANGE
    rows: np.ndarray  # (step, species then variables)


class Paths:
    """Paths at their start. `drawn` has their values of some parameters, and `first` all of their rows.

    `start` has the clock and the inputs.
    """

    def __init__(
        self,
        model: Model,
        drawn: Mapping[str, np.ndarray],
        first: Values,
        size: int,
        start: Mapping[str, float],
        rng: np.random.Generator,
    ) -> None:
        self.model, self.drawn, self.first, self.size, self.rng = model, drawn, first, size, rng
        self.start, self.known = start[CLOCK], {**model.parameters, **start}
        self.events = 0.0  # of all paths, on a grid

    def _set_up(self, logs_reactions: bool = False, unstepped: tuple[str, ...] = ()) -> Lockstep:
        network = compile_network(
            structure_of(self.model, (), self.drawn, logs_reactions=logs_reactions, unstepped=unstepped)
        )
        self.names, self.state = (
            network.structure.rows,
            aligned((len(network.structure.rows), padded(self.size))),
        )
        first = {**self.first, FIRED: NO_CHANGE, CLOCK: self.start}
        for row, name in enumerate(self.names):
            self.state[row, : self.size] = first[name]
        self.log_weight = aligned(self.state.shape[1:])
        self.log_weight[self.size :] = -np.inf
        self.structure = network.structure
        constants = network.constants(self.known | dict.fromkeys(map(is_reset, self.model.resets), 1.0))
        return new_lockstep(network.kernels, constants, len(self.names), self.size, team.new_signals())

    def _fault(self, when: str) -> RunError:
        culprit = self.state[:, np.argmax(np.isnan(self.log_weight))]
        return state_error(self.model, {**self.known, **dict(zip(self.names, culprit, strict=True))}, when)

    def _stopped(self, memory: Lockstep, when: str) -> RunError:
        explodes = memory.signals[team.STATUS] == TOO_MANY_EVENTS
        return explosion_error(self.model, when) if explodes else self._fault(when)

    def on_grid(
        self,
        times: np.ndarray,
        resets: np.ndarray | bool = True,
        inputs: np.ndarray | None = None,
        patience: float = np.inf,
        rows: np.ndarray | None = None,
    ) -> dict[str, np.ndarray]:
        """Each species and variable, as (path, time).

        `resets` and `inputs` have a row for each time. A path is NaN from when one interval takes `patience`
        events. Steps are cut at the data's `rows`, which by default are the `times`; those up to the last
        time must be among them.
        """
        model, memory = self.model, self._set_up()
        cuts = cuts_among(model, self.start, times if rows is None else rows, times.max(initial=self.start))
        memory.patience = patience
        kept = len(model.species) + (len(self.drawn) + len(model.variables) if model.variables else 0)
        given = np.zeros((1 + times.size, len(model.inputs) + len(model.resets)))
        given[:, : len(model.inputs)] = [self.known[name] for name in model.inputs]
        given[1:, len(model.inputs) :] = resets
        if inputs is not None:
            given[1:, : len(model.inputs)] = inputs
        resets_any = given[1:, len(model.inputs) :].sum(axis=1)
        given = np.column_stack([given, *next_cuts(cuts, np.append(times, times.max(initial=self.start)))])
        grid = Grid(
            memory=memory,
            state=self.state,
            log_weight=self.log_weight,
            streams=new_streams(-(-self.size // TILE), self.rng),
            start=self.start,
            times=times,
            first_given=self.structure.first_given,
            given=given,
            resets=resets_any,
            rows=np.empty((kept, times.size, self.size)),
        )
        team.run_team(lambda rank: gillespie.sample_paths(grid), 1, memory.signals)
        if memory.signals[team.STATUS] != team.RUNNING:
            raise self._stopped(memory, f"before time {times[memory.signals[team.PROGRESS]]:g}")
        self.events = memory.events
        return {name: rows.T for name, rows in zip(self.names, grid.rows, strict=False)}

    def every_step(
        self, end: float, rows: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, dict[str, np.ndarray]]:
        """The first path: times, what fired, and each species and variable. The start is the first row.

        The data's `rows` reset species and cut steps. At each of them before the end there is a row of
        NO_CHANGE, and then one for any reset. Steps leave the observed species to jump one by one.
        """
        model = self.model
        memory = self._set_up(unstepped=model.observed) if model.step else self._set_up(model.timed)
        cuts_among(model, self.start, rows, end)  # for its check
        kept = len(model.species) + (len(self.drawn) + len(model.variables) if self.structure.timed else 0)
        walk = Walk(
            memory=memory,
            state=self.state,
            log_weight=self.log_weight,
            stream=new_streams(1, self.rng) if self.structure.timed else np.zeros(1, np.int64),
            changes=np.ascontiguousarray(model.stoichiometry(), float),
            rates=aligned((len(model.reactions), WIDTH)),
            time=self.start,
            widest=end - self.start,
            cut_slot=self.structure.inputs.index(CUT) if model.step else 0,
            observable=np.flatnonzero(model.stoichiometry(model.observed).any(axis=1)),
        )

        def row(fired: int, update: int = 0) -> Steps:
            if update:
                gillespie.update_walk(walk, update)
            if np.isnan(self.log_weight[0]):
                raise self._fault(f"at time {walk.time:g}")
            return Steps(
                np.array([walk.time]), np.array([fired], np.int32), self.state[None, :kept, 0].copy()
            )

        parts, self.steps = [row(NO_CHANGE, memory.kernels.start)], 0
        for time in rows[rows < end].tolist():
            parts += self._walk_to(walk, time, end, kept)
            parts += [row(NO_CHANGE)] if time > self.start else []
            parts += [row(EVENT, memory.kernels.reset)] if model.resets else []
        parts += [*self._walk_to(walk, end, end, kept), row(NO_CHANGE)]
        times, fired, states = map(np.concatenate, zip(*parts, strict=True))
        unchanged = {name: np.full(times.size, self.first[name]) for name in model.variables}
        return times, fired, unchanged | dict(zip(self.names, states.T, strict=False))

    def _walk_to(self, walk: Walk, time: float, end: float, kept: int) -> list[Steps]:
        walk.end, parts, advance = time, [], -1.0
        while True:
            size, began = min(max(self.steps, 1024), PACE_WINDOW), walk.time
            done, rows = self._record(walk, size, kept)
            if np.isnan(self.log_weight[0]) or walk.memory.signals[team.STATUS] != team.RUNNING:
                raise self._stopped(walk.memory, f"at time {walk.time:g}")
            parts.append(Steps(walk.times[:done], walk.fired[:done], rows))
            self.steps += done
            if done < size:
                walk.time = time
                return parts
            if size == PACE_WINDOW:
                if gillespie.runs_away(self.steps, walk.time - began, advance, end - walk.time):
                    raise explosion_error(self.model, f"from time {walk.time:g} on")
                advance = walk.time - began
            if self.steps > limits.RECORDED_EVENTS or self.steps * kept > limits.ARRAY_VALUES:
                raise RunError(
                    f"the path has {self.steps:,} events by time {walk.time:g}, past the limit on what is "
                    "recorded; unless the network explodes, use a shorter time, ask for counts at given "
                    f"times or, {STEP_HINT}"
                )

    def _record(self, walk: Walk, size: int, kept: int) -> tuple[int, np.ndarray]:
        """At most `size` changes of the state: how many, and the state after each."""
        walk.times, walk.fired = np.empty(size), np.empty(size, np.int32)
        if not self.structure.timed:
            before = self.state[:kept, 0].copy()
            done = gillespie.record_reactions(
                walk, self.rng.standard_exponential(size), self.rng.random(size)
            )
            return done, np.cumsum(walk.changes[walk.fired[:done]], axis=0) + before
        walk.rows = np.empty((size, kept))
        if self.model.step:
            done = record_steps(walk, self.rng.standard_exponential(size), self.rng.random(size))
        else:
            done = gillespie.record_timed(walk)
        return done, walk.rows[:done]

    def scope(self, states: Mapping[str, np.ndarray], times: np.ndarray) -> dict[str, Any]:
        """All that an expression may name, along states whose last axis is time."""
        drawn = {
            name: values[:, None] if np.ndim(next(iter(states.values()))) > 1 else values
            for name, values in self.drawn.items()
        }
        return {**self.known, **drawn, **states, CLOCK: times}

    def readings(self, states: Mapping[str, np.ndarray], times: np.ndarray) -> np.ndarray:
        """Draw every reading, along a new last axis. A state of NaN gives NaN. States may hold inputs."""
        model, first = self.model, next(iter(states.values()))
        alive = ~np.isnan(first)
        values = {
            name: np.broadcast_to(each, first.shape)[alive]
            for name, each in self.scope(states, times).items()
        }
        drawn, count = np.full((*first.shape, len(model.readings)), np.nan), (int(alive.sum()),)
        for column, (name, reading) in enumerate(model.readings.items()):
            if not (valid := np.broadcast_to(evaluate(reading.valid, values), count)).all():
                culprit = {key: each[np.argmin(valid)] for key, each in values.items()}
                raise state_error(model, culprit, f"at time {culprit[CLOCK]:g}", [name])
            drawn[alive, column] = reading.draw(values, count, self.rng)
        return drawn

    def derived(self, states: Mapping[str, np.ndarray], times: np.ndarray) -> np.ndarray:
        shape, values = next(iter(states.values())).shape, self.scope(states, times)
        return np.stack(
            [np.broadcast_to(evaluate(each, values), shape) for each in self.model.derived.values()], axis=-1
        )
