"""Let series with one start share the smoother's work, up to their first observations.

The *prior* here is not that of the parameters. It is the distribution of the hidden state before any
observation: the solution of the master equation from the initial distribution. A *group* is a range of
consecutive series that have the same prior.

One smoother takes the prior through the stops of a whole group. Each series then resumes from the prior's
distribution at its first observation, and its backward pass reuses the prior's stored steps. For snapshots,
that is nearly all the work. `solve/forward.py` shares the prior in the same way for likelihoods.

`queries.py` gets every smoother from a `SmootherFactory`.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache, cached_property

import numpy as np

from crnpf.engines.states import StateQuery
from crnpf.observations.schedule import NOTHING, SCHEDULED, Schedule
from crnpf.problem.problem import Problem

from ..control.refinement import ErrorControl
from ..matrices.solver import KeptDistributions
from ..solve.distribution import ListedDistribution
from ..solve.prepared import PreparedProblem
from ..solve.solver import Resolution, Resumption, Solver
from .by_matrices import KeptFilter, distributions_by_matrices
from .smoother import Checkpoint, Smoother, for_distributions

_MAX_NUMBERS_FROM_MATRICES = 100_000_000  # 800 MB; further values take ordinary steps


class _PriorSmoother(Smoother):
    """Follows the prior, and keeps its distribution at each stop. If it `keeps_steps`, it keeps those too."""

    def __init__(
        self, prepared: PreparedProblem, values: np.ndarray, resolution: Resolution, keeps_steps: bool
    ) -> None:
        super().__init__(prepared, values, resolution, 0)
        self._times, self._keeps_steps = prepared.stops.time, keeps_steps
        self._checkpoints: list[Checkpoint] = []

    def at(self, time: float) -> Checkpoint:
        """Return the prior at one of its stops, advancing to it if need be."""
        stop = int(np.searchsorted(self._times, time, side="right")) - 1
        while len(self._checkpoints) <= stop:
            self.advance(len(self._checkpoints))
            checkpoint = self.checkpoint()
            self._checkpoints.append(checkpoint)
            self.numbers_kept += checkpoint.states.size + checkpoint.log_mass.size
            if self._keeps_steps and not self.remembered:
                self.remember(0)
        return self._checkpoints[stop]


class _ResumingSmoother(Smoother):
    """The smoother of a series that reuses the `prior`'s forward pass up to its first observation."""

    def __init__(
        self,
        prior: _PriorSmoother,
        prepared: PreparedProblem,
        values: np.ndarray,
        resolution: Resolution,
        series: int,
    ) -> None:
        super().__init__(prepared, values, resolution, series)
        self._prior, self._schedule = prior, prepared.schedules[series]
        self._in_prior: Checkpoint | None = None  # the prior at the present stop, until the first observation
        self._counted_of_prior = 0  # how many of the prior's stored numbers `numbers_kept` already has

    @cached_property
    def _solver(self) -> Solver:
        checkpoint = self._prior.at(self._schedule.first_observation_time)
        self.steps = self._prior.steps[: checkpoint.steps_before]
        distribution = ListedDistribution(
            checkpoint.states, checkpoint.log_mass[:, None], np.array([-np.inf])
        )
        stop = self._first_stop + self._schedule.first_observation
        solver = self._new_solver(resumption=Resumption(stop, distribution))
        solver.forward.pause_after_operations = 0.0
        solver.run(stop + 1)  # which only loads the distribution, as it pauses after 0 operations
        return solver

    def advance(self, stop: int) -> None:
        if stop < self._schedule.first_observation:
            self._in_prior = self._prior.at(self._schedule.time[stop])
            self.steps = self._prior.steps
        else:
            self._in_prior = None
            super().advance(stop)
        self.numbers_kept += self._prior.numbers_kept - self._counted_of_prior
        self._counted_of_prior = self._prior.numbers_kept

    def checkpoint(self) -> Checkpoint:
        return self._in_prior or super().checkpoint()

    @property
    def lost_mass(self) -> float:
        return self._prior.lost_mass + (0.0 if self._in_prior else super().lost_mass)

    @property
    def max_states(self) -> int:
        return max(self._prior.max_states, 0 if self._in_prior else super().max_states)


class SmootherFactory:
    """Makes a smoother for each parameter value and series. Ask for the series in rising order.

    A smoother uses the resolution at which the `control` accepted that value's likelihood, tightened by
    `for_distributions`. The `queries` say which series will need a backward pass.
    """

    def __init__(
        self, control: ErrorControl, log_smallest_probability: float, queries: Sequence[StateQuery]
    ) -> None:
        self._control = control
        self._prepared = control.batch.prepared
        self._smoothed_series = {query.series for query in queries if (query.stops < query.given).any()}
        self._is_filtered = np.zeros(self._prepared.stop_count, bool)  # each stop
        for query in (each for each in queries if each.series not in self._smoothed_series):
            self._is_filtered[self._prepared.stops.first[query.series] + query.stops] = True
        self._by_matrices: dict[int, KeptDistributions | None] = {}  # by value
        self._numbers_kept = 0
        self._resolution = cache(
            lambda value: for_distributions(control.resolution(value), log_smallest_probability)
        )
        # The prior that is in use: its group of series, its stops as a problem, and its smoother at each
        # value.
        self._group = range(0)
        self._prior_problem = self._prepared
        self._priors: dict[int, _PriorSmoother] = {}

    def smoother(self, value: int, series: int) -> Smoother:
        """Return a new smoother for one series, at the control's parameter value number `value`."""
        prepared, resolution = self._prepared, self._resolution(value)
        values = self._control.cases[value].request.values[:, None]
        if series not in self._smoothed_series and (kept := self._distributions_by_matrices(value)):
            return KeptFilter(kept, prepared, values, resolution, series)
        group = prepared.prior_groups.get(int(prepared.group_of[series]))
        if group is None:
            return Smoother(prepared, values, resolution, series)
        if group != self._group:
            prior = Problem(prepared.model, [_prior_schedule([prepared.schedules[each] for each in group])])
            self._group, self._priors = group, {}
            self._prior_problem = PreparedProblem(prior, is_for_likelihood_only=False)
        if value not in self._priors:
            tightest = prepared.prior_thresholds(resolution.log_thresholds, group)[0]
            for_the_prior = resolution._replace(
                log_thresholds=np.full(self._prior_problem.stop_count, tightest)
            )
            keeps_steps = not self._smoothed_series.isdisjoint(group)
            self._priors[value] = _PriorSmoother(self._prior_problem, values, for_the_prior, keeps_steps)
        return _ResumingSmoother(self._priors[value], prepared, values, resolution, series)

    def _distributions_by_matrices(self, value: int) -> KeptDistributions | None:
        if value not in self._by_matrices and self._numbers_kept < _MAX_NUMBERS_FROM_MATRICES:
            kept = distributions_by_matrices(self._control, value, self._resolution(value), self._is_filtered)
            self._by_matrices[value] = kept
            self._numbers_kept += sum(each.size for each in kept or ())
        return self._by_matrices.get(value)


def _prior_schedule(schedules: Sequence[Schedule]) -> Schedule:
    """Return a schedule without data, that stops wherever any of these does up to its first observation."""
    first, last = schedules[0], schedules[-1]
    times = np.concatenate([each.time[: each.first_observation + 1] for each in schedules])
    # The last series passes all the scheduled events that the others do.
    taken_over = [0, *np.flatnonzero(last.action[: last.first_observation] == SCHEDULED)]
    others = np.setdiff1d(times, last.time[taken_over])
    time = np.concatenate([last.time[taken_over], others])
    action = np.concatenate([last.action[taken_over], np.full(others.size, NOTHING)])
    due = np.vstack([last.due[taken_over], np.full((others.size, last.due.shape[1]), np.inf)])
    order, as_at_the_start = np.argsort(time, kind="stable"), np.zeros(time.size, np.int64)
    return replace(
        first.just_before(0),
        time=time[order],
        row=as_at_the_start,
        action=action[order],
        inputs=first.inputs[as_at_the_start],
        zeroed=first.zeroed[as_at_the_start],
        due=due[order],
    )
