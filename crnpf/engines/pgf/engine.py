"""The generating function behind the `Engine` interface.

It gives log-likelihoods only. Hidden states, and the parameter values that it cannot solve to the accuracy
that is asked, go to the finite state projection. That engine also names the fault where a model is undefined.
"""

import itertools
import math
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from crnpf.base.errors import TooLarge
from crnpf.model.branching import BranchingProcess
from crnpf.observations.schedule import READ
from crnpf.problem.groups import with_same_distribution_of_readings
from crnpf.problem.problem import Problem
from crnpf.problem.support import refusal, require

from ..base import Engine
from ..fsp.engine import FspEngine
from ..likelihoods import LikelihoodRequest, Likelihoods, Status
from ..states import HiddenStates, StateDiagnostics, StateRequest
from .circles import Rows
from .evaluation import Condition, GeneratingFunction, Solver
from .inversion import Goal, Probabilities
from .recurrence import Recurrence
from .tilting import FirstCircles

# The estimates of the error may add up to this many times the tolerance. They are those of a coarser result
# than is returned, and no two rows' errors are taken to cancel.
_ESTIMATE_PER_TOLERANCE = 10.0
_MIN_MESHES, _MIN_MESHES_IN_A_SEARCH = 3, 2
_MAX_SECONDS = 30.0  # for one value in one condition
_SECONDS_PER_CONDITION = 5e-5  # for one value, as its share of the work in Python
_VALUES_IN_A_BATCH = 16  # at least, since the work in Python hardly grows with the values of a batch


class PgfEngine(Engine):
    """The exact engine for snapshots of a linear network."""

    name = "pgf"
    why_too_low = FspEngine.why_too_low
    has_own_states = False

    def __init__(self, problem: Problem, threads: int = 1) -> None:
        super().__init__(problem, threads)
        self._is_cancelled = threading.Event()
        self._conditions: list[Condition] = []
        # Each series' place among the rows of all the conditions. The last is for one without readings.
        self._row_of = np.full(len(problem.series), -1)
        self._copies = np.array([data.copies for data in problem.series], float)
        for group in with_same_distribution_of_readings(problem.model, problem.schedules):
            example = problem.series[group[0]]
            if not (columns := np.flatnonzero(example.readings.taken[0])).size:
                continue
            readings = np.array([problem.series[each].readings.values[0, columns] for each in group])
            counts, row = np.unique(readings.astype(np.int64), axis=0, return_inverse=True)
            self._row_of[group] = row.ravel() + sum(len(each.counts) for each in self._conditions)
            copies = np.bincount(row.ravel(), self._copies[group])
            self._conditions.append(
                Condition(example.at_start, example.last_reading, columns, counts, copies)
            )

    @cached_property
    def _solver(self) -> Solver:
        assert isinstance(self.problem.branching, BranchingProcess)
        return Solver(self.problem.model, self.problem.branching)

    @cached_property
    def _recurrence(self) -> Recurrence | None:
        return Recurrence.of(self._solver.process, self.problem.model)

    @cached_property
    def _first_circles(self) -> list[FirstCircles]:
        return list(map(FirstCircles, self._conditions))

    @cached_property
    def _projection(self) -> FspEngine:
        require(FspEngine.name, self.problem)
        return FspEngine(self.problem, self.threads)

    def _log_likelihoods(
        self, values: np.ndarray, request: LikelihoodRequest, rng: np.random.Generator
    ) -> Likelihoods:
        """Try the recurrence, then circles, and then the projection, each on the values that are left."""
        self._is_cancelled.clear()
        if not (self._recurrence and self._conditions):
            return self._by_circles(values, request, rng)
        rates = self._solver.rates(self._conditions, values)
        found = [
            self._recurrence.solve(self._solver, *each)
            for each in zip(self._conditions, itertools.repeat(values), rates)
        ]
        by_series = self._by_series([logs for logs, _ in found])
        if request.wanted_until is not None:
            by_series[request.wanted_until < 0] = 0.0
        reply = Likelihoods.of(by_series, seconds=sum(seconds for _, seconds in found))
        if request.stops is not None:
            reply.running = self._running(by_series, request.stops)
        return _completed(
            reply,
            ~np.isfinite(reply.total),
            request,
            lambda own, asked: self._by_circles(values[own], asked, rng),
        )

    def _by_series(self, tables: Sequence[np.ndarray]) -> np.ndarray:
        """Return (value, series) from each condition's (value, row), times the cells of each series."""
        return np.column_stack([*tables, np.zeros(len(tables[0]))])[:, self._row_of] * self._copies

    def _by_circles(
        self, values: np.ndarray, request: LikelihoodRequest, rng: np.random.Generator
    ) -> Likelihoods:
        if not self._conditions:
            return self._by_projection(values, request, rng)
        accuracy = request.accuracy
        allowed = accuracy.agreement  # as for the projection, where rates change smoothly in time
        if not self.problem.model.drifts:
            allowed = min(_ESTIMATE_PER_TOLERANCE * accuracy.tolerance, allowed)
        with np.errstate(all="ignore"):
            found = self._first_estimates(values, request, allowed)
            while True:
                by_series, is_right, matters = self._judge(found, len(values), request, allowed)
                if request.is_trial and request.wanted_until is not None:
                    by_series[~(self._by_series([rows.errors for rows in found]) < np.inf)] = -np.inf
                    is_right = np.ones(len(values), bool)
                is_open = matters & ~is_right
                is_stuck = np.any([rows.falls_short & rows.is_stuck for rows in found], axis=0)
                if not (is_open & ~is_stuck).any():
                    break
                for rows in found:
                    rows.improve(np.flatnonzero(is_open & ~is_stuck & rows.falls_short))
        seconds = sum((rows.seconds + _SECONDS_PER_CONDITION for rows in found), np.zeros(len(values)))
        by_series[np.isnan(by_series) & ~matters[:, None]] = -np.inf
        reply = Likelihoods.of(
            by_series, status=np.where(is_right, Status.COMPUTED, Status.NEGLIGIBLE), seconds=seconds
        )
        if request.stops is not None:
            reply.running = self._running(np.where(is_right[:, None], by_series, -np.inf), request.stops)
        return _completed(
            reply, is_open, request, lambda own, asked: self._by_projection(values[own], asked, rng)
        )

    def _first_estimates(self, values: np.ndarray, request: LikelihoodRequest, allowed: float) -> list[Rows]:
        """Solve each condition on one circle. They share the `allowed` error equally."""
        min_meshes = _MIN_MESHES if request.accuracy.is_final else _MIN_MESHES_IN_A_SEARCH
        max_seconds = min(max(request.cost_limit), _MAX_SECONDS)
        # How far each value may fall short of the saturated log-likelihood before it is negligible.
        slack = np.full(len(values), np.inf)
        if request.log_weights is not None and request.stops is None:
            negligible = request.log_other_terms + math.log(request.accuracy.tolerance / len(values))
            slack = sum(each.saturated for each in self._conditions) + request.log_weights - negligible
        found = []
        all_rates = self._solver.rates(self._conditions, values)
        of_each = self._conditions, all_rates, self._wanted_rows(request, len(values)), self._first_circles
        for condition, rates, is_wanted, first in zip(*of_each, strict=True):
            function = GeneratingFunction(self._solver, condition, values, rates)
            goal = Goal(allowed / len(self._conditions), min_meshes, max_seconds, condition.saturated - slack)
            found.append(Rows(function, condition, is_wanted, first, goal, self._map))
            slack = slack - np.fmax(condition.saturated - found[-1].highest, 0.0)
        return found

    def _wanted_rows(self, request: LikelihoodRequest, size: int) -> list[np.ndarray]:
        """Return for each condition whether the request wants its rows, as (value, row)."""
        ends = np.cumsum([len(each.counts) for each in self._conditions])
        is_wanted = np.full((size, ends[-1] + 1), request.wanted_until is None)
        if request.wanted_until is not None:
            value, series = np.nonzero(request.wanted_until >= 0)
            is_wanted[value, self._row_of[series]] = True
        return np.split(is_wanted, ends, axis=1)[:-1]

    def _map(self, function: Callable[[Any], Probabilities], parts: Sequence[Any]) -> list[Probabilities]:
        def unless_cancelled(part: Any) -> Probabilities:
            if self._is_cancelled.is_set():
                raise CancelledError
            return function(part)

        if min(self.threads, len(parts)) <= 1:
            return list(map(unless_cancelled, parts))
        with ThreadPoolExecutor(self.threads, "crnpf") as pool:
            return list(pool.map(unless_cancelled, parts))

    def _judge(
        self, found: Sequence[Rows], size: int, request: LikelihoodRequest, allowed: float
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the log-likelihoods by series, whether each value is right, and whether it may matter."""
        by_series = self._by_series([rows.logs for rows in found])
        errors = self._by_series([rows.errors for rows in found])
        is_right = errors.sum(axis=1) <= allowed
        if request.log_weights is None:
            return by_series, is_right, np.ones(size, bool)
        # A row whose error is unknown has an upper bound already. With `stops`, every partial sum counts.
        bounds = np.array([by_series - errors, by_series + np.where(np.isinf(errors), 0.0, errors)])
        sums = bounds.sum(axis=2, keepdims=True) if request.stops is None else bounds.cumsum(axis=2)
        lower, upper = sums + request.log_weights[:, None]
        total = np.logaddexp.reduce(
            np.nan_to_num(lower, nan=-np.inf, neginf=-np.inf), axis=0, initial=request.log_other_terms
        )
        is_negligible = (upper < total + math.log(request.accuracy.tolerance / size)).all(axis=1)
        return by_series, is_right, ~is_negligible & (request.log_weights > -np.inf)

    def _running(self, by_series: np.ndarray, stops: np.ndarray) -> np.ndarray:
        """Return the log-likelihood of each stop's series after that stop."""
        is_read = np.concatenate([np.cumsum(each.action == READ) > 0 for each in self.problem.schedules])
        return np.where(is_read[stops], by_series[:, self.problem.series_of(stops)], 0.0)

    def _by_projection(
        self, values: np.ndarray, request: LikelihoodRequest, rng: np.random.Generator
    ) -> Likelihoods:
        if request.is_trial or refusal(FspEngine.name, self.problem):
            reason = str(TooLarge.because("cannot reach its accuracy{where}"))
            return Likelihoods.given_up(len(values), Status.TOO_COSTLY, reason)
        request = request._replace(final_states=False, warm_start=None, settings=None)
        return replace(self._projection.log_likelihoods(values, request, rng), feedback={})

    def _hidden_states(
        self, values: np.ndarray, request: StateRequest, rng: np.random.Generator
    ) -> Iterator[HiddenStates]:
        return self._projection.hidden_states(values, request._replace(warm_start=None), rng)

    def _state_diagnostics(self, series: int) -> StateDiagnostics:
        return (
            self._projection.state_diagnostics(series) if "_projection" in vars(self) else StateDiagnostics()
        )

    def prepare(self, values: np.ndarray, settings: None) -> None:
        self._solver  # noqa: B018 (this compiles it)

    def vector_size(self, settings: None) -> int:
        return _VALUES_IN_A_BATCH

    def cancel(self) -> None:
        self._is_cancelled.set()
        if "_projection" in vars(self):
            self._projection.cancel()


def _completed(
    reply: Likelihoods,
    is_unsolved: np.ndarray,
    request: LikelihoodRequest,
    solve: Callable[[np.ndarray, LikelihoodRequest], Likelihoods],
) -> Likelihoods:
    """Return the `reply`, with what `solve` gives for the positions of the values that are unsolved."""
    if not is_unsolved.any():
        return reply
    kept, unsolved = np.flatnonzero(~is_unsolved), np.flatnonzero(is_unsolved)
    if request.log_weights is not None:
        terms = (reply.total + request.log_weights)[~is_unsolved & reply.having(Status.COMPUTED)]
        others = np.logaddexp.reduce(terms if request.stops is None else [], initial=request.log_other_terms)
        request = request._replace(log_other_terms=others)
    theirs = solve(unsolved, request.take(unsolved))
    theirs.seconds = theirs.seconds + reply.seconds[unsolved]
    return Likelihoods.joined([reply.take(kept), theirs]).take(np.argsort(np.append(kept, unsolved)))
