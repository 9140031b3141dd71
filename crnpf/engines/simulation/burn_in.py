"""Draw from the stationary distribution by simulating for long enough, where it cannot be solved for.

Pilot paths choose the length of this burn-in, so that the choice does not bias the paths that are returned.
Their simulated time is doubled until no species' mean moves, and until that time is many times the slowest
relaxation time of the linearized rate equations. That is reliable if all propensities are linear, but it can
miss a second mode that is rarely reached. `start.py` is the caller, and warns of that.

Parameter values that relax at very different rates get burn-ins of their own.
"""

import math
from collections.abc import Collection, Mapping
from dataclasses import replace

import numpy as np

from crnpf.base.distinct import distinct_columns, positions_of_each
from crnpf.base.errors import RunError
from crnpf.model.counts import Values
from crnpf.model.drift import rates_and_slopes, relaxation_rates
from crnpf.model.expression import CLOCK, Name
from crnpf.model.initial import draw_initial
from crnpf.model.model import Model
from crnpf.model.stationary import HELD_CLOCK, held_network, is_linear

from .paths import Paths

# There is one pilot for so many paths, within these limits. 256 give a mean to a sixteenth of a standard
# deviation.
_PATHS_PER_PILOT = 2
_MIN_PILOTS, _MAX_PILOTS = 64, 256
# Times, in units of the slowest relaxation time of the means. The pilots of a nonlinear network run for at
# least the first, as its relaxation is known only where they are. Those of a linear one need only show that
# it settles.
_NONLINEAR_PILOT_TIME = 20.0
_LINEAR_PILOT_TIME = 4.0
# The paths then run on until so little is left of what the pilots could not see. For one species that takes
# 10 relaxation times, and for a chain of n stages less than 15 + 2 n.
_LEFT_OVER = 1e-4
_MAX_RELAXATIONS, _MORE_PER_SPECIES = 15, 2
_MAX_DRIFT = 3.5  # standard errors by which a species' mean log(1 + count) may move in the last doubling
_MAX_FIRINGS = 2e6  # firings of a pilot in one doubling of the time
_MAX_DOUBLINGS = 200  # of the time; it ends a run whose firings stay below their cap
_MIN_RATE = 1e-300  # stands for the rate of something that does not decay
_CONSERVED = 1e-10  # of the largest eigenvalue: a smaller one belongs to a conservation law


def burn_in(
    model: Model, drawn: Mapping[str, np.ndarray], start: Values, size: int, rng: np.random.Generator
) -> np.ndarray:
    """Return `size` nearly stationary states, as (species, path).

    `drawn` has each path's values of the unknown parameters, and `start` has the clock and the inputs.
    """
    held = held_network(model)
    # The inputs can differ between paths, so each has them in its state.
    variables = {name: Name(name) for name in held.inputs}
    parameters = {name: value for name, value in held.parameters.items() if name not in held.inputs}
    network = replace(held, inputs=(), variables=variables, parameters=parameters)
    given = {**model.parameters, **start, HELD_CLOCK: start[CLOCK]}
    own = {name: np.broadcast_to(each, size) for name, each in {**given, **drawn}.items()}
    counts = np.empty((len(model.species), size))
    for members in _by_time_scale(_Ensemble(network, drawn.keys(), own, rng), own):
        pilots = rng.choice(members, int(np.clip(members.size // _PATHS_PER_PILOT, _MIN_PILOTS, _MAX_PILOTS)))
        time = _Ensemble(network, drawn.keys(), _taken(own, pilots), rng).burn_in_time()
        run = _Ensemble(network, drawn.keys(), _taken(own, members), rng)
        run.advance(time, np.inf)
        counts[:, members] = run.counts
    return counts


def _taken(values: Mapping[str, np.ndarray], paths: np.ndarray) -> dict[str, np.ndarray]:
    return {name: each[paths] for name, each in values.items()}


def _by_time_scale(ensemble: "_Ensemble", given: Mapping[str, np.ndarray]) -> list[np.ndarray]:
    """Group the paths whose `given` values relax at rates within a factor of 2."""
    _, which = distinct_columns(np.array(list(given.values())))
    if not which.any():
        return [np.arange(ensemble.size)]
    _, examples = np.unique(which, return_index=True)
    values = _taken(
        {name: np.broadcast_to(each, ensemble.size) for name, each in ensemble.values.items()}, examples
    )
    rates = relaxation_rates(ensemble.network, values, ensemble.counts.T[examples])
    _, octave = np.unique(np.floor(np.log2(np.maximum(rates, _MIN_RATE))), return_inverse=True)
    return positions_of_each(octave[which])


class _Ensemble:
    """Paths that can be advanced in stages. `values` has an array for each name.

    The `network` is the model with its clock and inputs held at their starting values.
    """

    def __init__(
        self, network: Model, drawn: Collection[str], values: dict[str, np.ndarray], rng: np.random.Generator
    ) -> None:
        self.network = network
        self.rng = rng
        self.size = len(values[CLOCK])
        self.drawn = {name: each for name, each in values.items() if name in drawn}
        self.values = dict(draw_initial(network, values, {}, {}, self.size, rng)[0])

    @property
    def counts(self) -> np.ndarray:
        return np.array([np.broadcast_to(self.values[name], self.size) for name in self.network.species])

    def advance(self, span: float, max_firings: float) -> None:
        """Simulate for a further `span`. A path that needs more than `max_firings` firings becomes NaN."""
        paths = Paths(self.network, self.drawn, self.values, self.size, {CLOCK: 0.0}, self.rng)
        states = paths.on_grid(np.array([span]), max_firings=max_firings)
        self.values |= {name: each[:, 0] for name, each in states.items()}

    def burn_in_time(self) -> float:
        """Advance until the paths look stationary, and return the time. Raise a RunError if they never do."""
        rates, _ = rates_and_slopes(self.network, self.values, self.counts.T)
        step = self.network.step
        pilot_time = _LINEAR_PILOT_TIME if is_linear(self.network) else _NONLINEAR_PILOT_TIME
        time = step or 1 / (rates.sum(axis=1).max() or 1.0)
        self.advance(time, _MAX_FIRINGS)
        for _ in range(_MAX_DOUBLINGS):
            before = self.counts
            self.advance(time, _MAX_FIRINGS)
            time *= 2
            moved = np.log1p(self.counts) - np.log1p(before)
            if np.isnan(moved).any() or time > 2 * _MAX_FIRINGS * (step or np.inf):
                break
            is_still = np.abs(moved.mean(axis=1)) <= _MAX_DRIFT * moved.std(axis=1) / np.sqrt(self.size)
            if is_still.all() and time >= pilot_time * (relaxation := self._relaxation_time()):
                needed = max(time, time / 2 + self._time_to_forget(relaxation))
                return step * math.ceil(needed / step) if step else needed
        raise RunError(
            f"the model does not settle, so it has no stationary start: by time {time:.3g}, its counts are "
            f"still growing or moving, and twice that would take a path over {_MAX_FIRINGS:.0e} "
            f"{'steps' if step else 'reaction events'}"
        )

    def _linearized(self) -> tuple[np.ndarray, np.ndarray]:
        """Return each path's propensities, and the Jacobian of its rate equations, at the mean counts."""
        return rates_and_slopes(self.network, self.values, np.tile(self.counts.mean(axis=1), (self.size, 1)))

    def _time_to_forget(self, relaxation: float) -> float:
        """Return the time after which one more molecule at the start no longer moves any mean.

        The eigenvalues do not tell: those of a chain of equal stages are all the same, however long it is.
        """
        from scipy.linalg import expm

        most = _MAX_RELAXATIONS + _MORE_PER_SPECIES * len(self.network.species)
        with np.errstate(all="ignore"):  # the means may be at an unstable point
            effect = onward = expm(relaxation * np.unique(self._linearized()[1], axis=0))
            for count in range(2, most):
                earlier, effect = effect, effect @ onward
                if count >= -math.log(_LEFT_OVER) and np.abs(effect - earlier).max() <= _LEFT_OVER:
                    return count * relaxation
        return most * relaxation

    def _relaxation_time(self) -> float:
        """Return the longest relaxation time at any path's parameters.

        It follows from the eigenvalues of the rate equations' Jacobian at the mean counts, and from the time
        that the slowest path waits for a firing.
        """
        rates, jacobians = self._linearized()
        eigenvalues = np.linalg.eigvals(jacobians)
        eigenvalues = eigenvalues[
            np.abs(eigenvalues) > _CONSERVED * np.abs(eigenvalues).max(axis=1, keepdims=True)
        ]
        slowest = np.abs(eigenvalues).min(initial=np.inf)
        if step := self.network.step:  # long tau-leaping steps overshoot, and the means then swing to and fro
            with np.errstate(divide="ignore"):
                slowest = np.min(np.abs(np.log(np.abs(1 + step * eigenvalues))) / step, initial=slowest)
        total_rates = rates.sum(axis=1)
        return 1 / max(min(slowest, total_rates[total_rates > 0].min(initial=np.inf)), _MIN_RATE)
