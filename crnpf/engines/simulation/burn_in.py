"""A stationary start by simulation. Pilot paths choose how long it runs, so the choice adds no bias."""

from collections.abc import Collection, Mapping
from dataclasses import replace

import numpy as np

from crnpf.base.errors import RunError
from crnpf.model.counts import Values
from crnpf.model.drift import rates_and_slopes
from crnpf.model.expression import CLOCK, Name
from crnpf.model.initial import draw_initial
from crnpf.model.model import Model
from crnpf.model.stationary import HELD_CLOCK, held_network

from .paths import Paths

_PILOTS = 256
_RELAXATIONS = 20.0  # of the slowest mode of the means: what is left of the start is then 2e-9
_STILL = 3.5  # standard errors, within which no mean of a logarithm may have moved since half the time
_MOST_EVENTS = 2e6  # of a pilot in one doubling of the time
_MOST_DOUBLINGS = 200
_NEVER = 1e-300  # the rate of a mode that does not decay
_CONSERVED = 1e-10  # of the fastest mode's rate: a slower one is a conservation law


def burn_in(
    model: Model, drawn: Mapping[str, np.ndarray], start: Values, size: int, rng: np.random.Generator
) -> np.ndarray:
    """(species, path)"""
    held = held_network(model)
    # The inputs can differ between paths, so each has them in its state.
    variables = {name: Name(name) for name in held.inputs}
    parameters = {name: value for name, value in held.parameters.items() if name not in held.inputs}
    network = replace(held, inputs=(), variables=variables, parameters=parameters)
    given = {**model.parameters, **start, HELD_CLOCK: start[CLOCK]}
    own = {name: np.broadcast_to(each, size) for name, each in {**given, **drawn}.items()}
    pilots = rng.integers(size, size=_PILOTS)
    run = _Run(network, drawn.keys(), {name: each[pilots] for name, each in own.items()}, rng)
    time = run.time_to_settle()
    run = _Run(network, drawn.keys(), own, rng)
    run.go_on(time, np.inf)
    return run.counts


class _Run:
    def __init__(
        self, network: Model, drawn: Collection[str], values: dict[str, np.ndarray], rng: np.random.Generator
    ) -> None:
        self.network, self.rng, self.size = network, rng, len(values[CLOCK])
        self.drawn = {name: each for name, each in values.items() if name in drawn}
        self.values = dict(draw_initial(network, values, {}, {}, self.size, rng)[0])

    @property
    def counts(self) -> np.ndarray:
        return np.array([np.broadcast_to(self.values[name], self.size) for name in self.network.species])

    def go_on(self, span: float, patience: float) -> None:
        paths = Paths(self.network, self.drawn, self.values, self.size, {CLOCK: 0.0}, self.rng)
        states = paths.on_grid(np.array([span]), patience=patience)
        self.values |= {name: each[:, 0] for name, each in states.items()}

    def time_to_settle(self) -> float:
        rates, _ = rates_and_slopes(self.network, self.values, self.counts.T)
        time = self.network.step or 1 / (rates.sum(axis=1).max() or 1.0)
        self.go_on(time, _MOST_EVENTS)
        for _ in range(_MOST_DOUBLINGS):
            before = self.counts
            self.go_on(time, _MOST_EVENTS)
            time, moved = 2 * time, np.log1p(self.counts) - np.log1p(before)
            if np.isnan(moved).any() or time > 2 * _MOST_EVENTS * (self.network.step or np.inf):
                break
            is_still = np.abs(moved.mean(axis=1)) <= _STILL * moved.std(axis=1) / np.sqrt(self.size)
            if is_still.all() and time >= self._least_time():
                return time
        raise RunError(
            f"the model does not settle, so it has no stationary start: by time {time:.3g}, its counts are "
            f"still growing or moving, and twice that would take a path over {_MOST_EVENTS:.0e} "
            f"{'steps' if self.network.step else 'events'}"
        )

    def _least_time(self) -> float:
        """For any path's values: by the drift's slopes at the mean counts, and long enough for it to move."""
        rates, jacobians = rates_and_slopes(
            self.network, self.values, np.tile(self.counts.mean(axis=1), (self.size, 1))
        )
        modes = np.linalg.eigvals(jacobians)
        modes = modes[np.abs(modes) > _CONSERVED * np.abs(modes).max(axis=1, keepdims=True)]
        slowest = np.abs(modes).min(initial=np.inf)
        if step := self.network.step:  # long steps overshoot, and the means then swing to and fro
            with np.errstate(divide="ignore"):
                slowest = np.min(np.abs(np.log(np.abs(1 + step * modes))) / step, initial=slowest)
        busy = rates.sum(axis=1)
        return _RELAXATIONS / max(min(slowest, busy[busy > 0].min(initial=np.inf)), _NEVER)
