"""A problem, laid out for the finite state projection: all that does not depend on the parameter values.

That is the stops (times at which the solver halts) of all the series end to end, which series share a *prior*
(the hidden state's distribution before any data), their initial distributions, the facts for the error bound,
and each thread's memory. `solver.py` runs a pass on it.
"""

from collections.abc import Hashable
from functools import cached_property
from typing import Any

import numpy as np
from numba import int64

from crnpf.kernels.stops import join_stops
from crnpf.model.growth import monotone_sums
from crnpf.model.model import Model
from crnpf.problem import groups
from crnpf.problem.problem import Problem
from crnpf.vector import team

from ..bound.max_density import new_boxes
from ..bound.observations import describe_observations
from ..bound.truncation_error import new_loss_record
from ..kernels.network import compile_for_fsp, fsp_structure
from ..step.band import Band, new_band
from ..step.implicit_windows import Variation, new_variation
from ..step.workspace import Projection, Workspace, new_workspace
from .forward import ForwardPass, run_forward
from .initial import InitialDistributions
from .stationary import StationarySolver

_CONSTRAINT_SLACK = 1e-6  # of a constraint's terms: far above their rounding, and far below one molecule


class ThreadMemory:
    """All that one thread needs for solves with one number of lanes (parameter values solved together)."""

    def __init__(self, prepared: "PreparedProblem", lanes: int) -> None:
        model, stops = prepared.model, prepared.stops
        self.lanes = lanes
        self.compiled = compile_for_fsp(fsp_structure(model, lanes), lanes)
        self.workspace = new_workspace(model, self.compiled, stops, lanes, prepared.signals)
        self.record = new_loss_record(stops.time.size, lanes)
        self.boxes = new_boxes(model, lanes)
        self.stationary = StationarySolver(model, lanes, prepared.signals) if model.stationary else None
        self.densities: dict[Hashable, Any] = {}  # the last table that `matrices/` made, under its key
        if prepared.is_for_likelihood_only:
            _constrain_by_readings(self.workspace.projection, model, stops.readings)

    @cached_property
    def band(self) -> Band:
        """The matrix of implicit steps. It is made on first use, since it compiles kernels of its own."""
        return new_band(self.workspace)

    @cached_property
    def variation(self) -> Variation:
        return new_variation(self.compiled, self.lanes)


def _constrain_by_readings(projection: Projection, model: Model, readings: np.ndarray) -> None:
    """Set the projection's constraints, which keep out states that cannot meet the next readings.

    If no reaction lowers a weighted sum of counts, and the next readings fix that sum without noise, then a
    state in which it is already larger is impossible.
    """
    on_readings, projection.constraints, constant = monotone_sums(model)
    terms = np.where(on_readings != 0, on_readings * readings[:, None, :], 0.0)
    sizes = np.abs(projection.constraints).sum(axis=1) + _CONSTRAINT_SLACK * np.abs(terms).sum(axis=2)
    projection.constraint_limits = np.ascontiguousarray(
        terms.sum(axis=2) - constant + _CONSTRAINT_SLACK * sizes
    )


class PreparedProblem:
    """A model and its series, ready to be solved.

    If it `is_for_likelihood_only`, it takes shortcuts that would spoil the hidden states: equal series are
    solved once, the series are sorted so that as many as possible share a prior, and states that cannot meet
    the next readings are left out. `schedules` are the series as they are solved, and `solved_as` maps the
    problem's series to those.
    """

    def __init__(self, problem: Problem, is_for_likelihood_only: bool) -> None:
        model = self.model = problem.model
        self.is_for_likelihood_only = is_for_likelihood_only
        if is_for_likelihood_only:
            equal_series = groups.with_same_likelihood(model, problem.schedules)
        else:
            equal_series = [[series] for series in range(len(problem.schedules))]
        self.schedules = [problem.schedules[group[0]] for group in equal_series]
        self.solved_as = np.empty(len(problem.schedules), np.int64)
        for position, group in enumerate(equal_series):
            self.solved_as[group] = position
        self.copies = np.array([data.copies for data in problem.series], float)  # in the problem's order

        self.stops = join_stops(self.schedules)
        self.last_stops = self.stops.first[1:] - 1
        self.signals = team.new_signals()
        self.initial = InitialDistributions(model, self.schedules)
        copies_as_solved = np.bincount(self.solved_as, self.copies)
        self.facts = describe_observations(
            model, fsp_structure(model), self.schedules, self.stops, copies_as_solved
        )

        # The ranges of consecutive series that share a prior, keyed by their first series.
        self.prior_groups = {group.start: group for group in groups.share_a_prior(model, self.schedules)}
        self.group_of = np.full(len(self.schedules), -1)
        for first, members in self.prior_groups.items():
            self.group_of[first : members.stop] = first
        self.first_observations = self.stops.first[:-1] + [each.first_observation for each in self.schedules]
        self._memories: dict[tuple[int, int], ThreadMemory] = {}

    @property
    def stop_count(self) -> int:
        return self.stops.time.size

    def last_wanted(self, wanted_until: np.ndarray) -> np.ndarray:
        """Translate a request's `wanted_until`, which is (value, series), to the stops as they are solved."""
        order = np.argsort(self.solved_as, kind="stable")
        first_of_equals = np.flatnonzero(np.diff(self.solved_as[order], prepend=-1))
        within = np.maximum.reduceat(wanted_until[:, order], first_of_equals, axis=1)
        return np.ascontiguousarray(self.stops.first[:-1] + within, np.int64)

    def memory(self, thread: int, lanes: int) -> ThreadMemory:
        """Return a thread's memory. The first call compiles, so make it where Ctrl-C can reach it."""
        if (thread, lanes) not in self._memories:
            self._memories[thread, lanes] = ThreadMemory(self, lanes)
            if not run_forward.signatures:  # type: ignore[attr-defined]
                run_forward.compile((Workspace._numba_type_, ForwardPass._numba_type_, int64))  # type: ignore[attr-defined]
        return self._memories[thread, lanes]

    def prior_thresholds(self, log_thresholds: np.ndarray, series: range) -> np.ndarray:
        """Return the log threshold for the start of each of the `series`, from those of all the stops.

        A shared prior must also be accurate enough for the first observations of the series that follow.
        """
        chosen = slice(series.start, series.stop)
        group_of = self.group_of[chosen]
        at_first_observation = log_thresholds[self.first_observations[chosen]] * (group_of >= 0)
        found = np.minimum(log_thresholds[self.stops.first[chosen]], at_first_observation)
        for first in self.prior_groups.keys() & group_of.tolist():
            members = found[max(first - series.start, 0) : self.prior_groups[first].stop - series.start]
            members[:] = np.minimum.accumulate(members[::-1])[::-1]
        return found
