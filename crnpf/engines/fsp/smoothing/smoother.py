"""The forward-backward smoother of one series at one parameter value, on the finite state projection.

Going forward, it can give the filtering distribution alpha at any stop (a time at which the solver halts).
From the first stop that it is told to remember, it also keeps every step. The backward pass through those
gives beta, the likelihood of the later data, and so the smoothing distribution

    p(x at a remembered stop | the data so far)  is proportional to  alpha(x) * beta(x).

`queries.py` drives it.
"""

from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from ..solve.prepared import PreparedProblem
from ..solve.solver import Resolution, Solver
from ..step.status import too_large
from .backward import Step, last_step

_OPERATIONS_BETWEEN_PAUSES = 1e8  # about 0.1 s; compiled code cannot see Ctrl-C


class WeightedStates(NamedTuple):
    states: np.ndarray  # (component, state)
    weights: np.ndarray  # they add up to 1


class Checkpoint(NamedTuple):
    """The filtering distribution at one stop."""

    steps_before: int  # how many steps had been kept by then
    states: np.ndarray
    log_mass: np.ndarray

    def weighted(self, log_beta: np.ndarray | float = 0.0) -> WeightedStates:
        """Return the distribution, given later data that have this log-likelihood in each state."""
        logs = self.log_mass + log_beta
        mass = np.exp(logs - logs.max(initial=-np.inf))
        return WeightedStates(self.states, mass / mass.sum())


def for_distributions(resolution: Resolution, log_smallest_probability: float) -> Resolution:
    """Return the resolution for hidden states, from one at which the likelihood was accepted.

    It keeps smaller probabilities and halves the time steps once more. A distribution shows tails that the
    likelihood does not need, and can be sensitive to the time steps where the likelihood is not.
    """
    log_thresholds = np.minimum(resolution.log_thresholds, log_smallest_probability)
    return resolution._replace(log_thresholds=log_thresholds, halvings=resolution.halvings + 1)


class Smoother:
    """Follows one `series` at one parameter value; `values` has the shape (parameter, 1).

    Its stops are numbered from the start of that series.
    """

    def __init__(
        self, prepared: PreparedProblem, values: np.ndarray, resolution: Resolution, series: int
    ) -> None:
        self._first_stop = int(prepared.stops.first[series])
        self._new_solver = partial(
            Solver, prepared, prepared.memory(0, 1), values, resolution, range(series, series + 1)
        )
        self.steps: list[Step] = []
        self.remembered: dict[int, Checkpoint] = {}
        self.numbers_kept = 0  # the array elements held by `steps`, as a measure of memory

    @cached_property
    def _solver(self) -> Solver:
        return self._new_solver()

    def advance(self, stop: int) -> None:
        """Go forward, up to and including `stop`."""
        solver, end = self._solver, self._first_stop + stop + 1
        forward, filtering = solver.forward, solver.filtering
        while forward.stop < end:
            if self.remembered:
                initial_log_mass = filtering.distribution.log_mass[: filtering.distribution.size].copy()
                forward.pause_after_operations = 0.0  # after every step
            else:
                forward.pause_after_operations = filtering.operations + _OPERATIONS_BETWEEN_PAUSES
            solver.run(end)
            if solver.refusal:
                raise too_large(solver.refusal)
            if self.remembered:
                self.steps.append(last_step(solver, initial_log_mass))
                self.numbers_kept += self.steps[-1].numbers_kept

    def checkpoint(self) -> Checkpoint:
        """Return the filtering distribution at the stop that it has reached."""
        distribution = self._solver.filtering.distribution
        size = distribution.size
        return Checkpoint(
            len(self.steps), distribution.states[:, :size].copy(), distribution.log_mass[:size].copy()
        )

    def remember(self, stop: int) -> None:
        """Keep the present distribution under the number of its `stop`, and every step from here on."""
        self.remembered[stop] = self.checkpoint()

    def smoothed(self) -> dict[int, WeightedStates]:
        """Return the distribution at each remembered stop, given all the data so far."""
        now = self.checkpoint()
        log_beta, steps_left, found = np.zeros(now.log_mass.size), now.steps_before, {}
        for stop, checkpoint in reversed(self.remembered.items()):
            for step in reversed(self.steps[checkpoint.steps_before : steps_left]):
                log_beta = step.backward(log_beta)
            steps_left = checkpoint.steps_before
            found[stop] = checkpoint.weighted(log_beta)
        return found

    @property
    def lost_mass(self) -> float:
        """The share of the mass that was dropped, summed over the stops so far."""
        return float(self._solver.forward.lost_share)

    @property
    def max_states(self) -> int:
        """The most states that the distribution has held."""
        return self._solver.filtering.distribution.largest
