"""One round of solves: a forward pass at each of many parameter values, with its error bounds.

Parameter values of like cost share a SIMD vector, one in each lane, and threads take the vectors in turn. The
lanes of a vector share their states, so all of them get the finest resolution that any asks for. Which thread
solves a vector changes no result. `refinement.py` decides what each round asks for.

A *stop* is a time at which the solver halts. The *checked* stops are those after which the log-likelihood is
wanted.
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError
from typing import Any, NamedTuple

import numpy as np

from crnpf.base import limits
from crnpf.base.progress import Progress
from crnpf.model.expression import evaluate
from crnpf.model.growth import bounded_species
from crnpf.model.initial import variables_at_start
from crnpf.model.model import by_name
from crnpf.vector import team
from crnpf.vector.lanes import WIDTH

from ..bound.truncation_error import Bounds, Discounting, bound_likelihood
from ..kernels.elimination import elimination_kernels
from ..matrices.plan import plan_matrices
from ..matrices.solver import Matrices, MatrixSolver
from ..solve.prepared import PreparedProblem, ThreadMemory
from ..solve.solver import Resolution, Solver

_FEW_STATES = 8  # up to this, a step is mostly bookkeeping, which more lanes can share
_LANES_IF_FEW_STATES = 4 * WIDTH
_MIN_VALUES_FOR_LANES = 6  # a vector costs about as much as this many values solved one by one
_MOSTLY_IMPLICIT_FIRINGS = 1e5  # expected firings between two stops, from which steps are mostly implicit
_LANES_IF_STIFF = 4  # so that the banded matrix stays in the cache
_TYPICAL_COUNT = 10.0  # the least that is assumed of an unbounded species, to compare the values' costs
_MAX_NUMBERS_KEPT = 60_000_000  # in the transition matrices of all the requests of a round
_GAP_WORTH_A_WARNING = 0.01  # between the bounds on a log-likelihood: less would change nobody's conclusion
# What one operation costs on a typical processor: with one lane, and in each lane of a wide vector.
_SECONDS_ALONE = 7e-10
_SECONDS_IN_A_LANE = 2e-10


class SolveRequest(NamedTuple):
    """What is asked for one parameter value."""

    values: np.ndarray
    log_thresholds: np.ndarray  # for each stop: the log of the share of the mass that may be dropped
    halvings: int  # of the time steps, where those have an error
    max_seconds: float
    last_wanted: np.ndarray  # for each series: the last stop that counts
    alone: bool = False  # it may not share a vector
    is_lenient: bool = False  # bound its error as leniently as the rule allows; only if it is alone
    matrices: Matrices | None = None  # of its last solve, if they were kept


class Tolerances(NamedTuple):
    """What holds for all the values of a round."""

    checked_stops: np.ndarray  # after which the log-likelihood is wanted
    gap: float  # allowed between the bounds on a log-likelihood
    poisson_sum_error: float  # the share of a state's mass that uniformization's Poisson sum may leave out
    step_error: float  # the relative error allowed to one implicit step
    # Seconds for one solve, past which its upper bound allows only for the worst observation.
    time_limit: float
    seeks_proof: bool  # make the upper bound rigorous wherever that is affordable
    log_margin: float = 0.0  # by which the thresholds of a solve that follows are likely to be lower


class SolveResult(NamedTuple):
    """What one solve found at one parameter value."""

    resolution: Resolution  # of its vector
    lanes: int
    states: int  # the most that its distribution held
    refusal: int  # 0, or the status of the limit that was passed
    seconds: float  # computed from the operations, so the same on every run
    has_time_step_error: bool
    is_time_limited: bool  # its bounds are close only because it passed the time limit
    is_proof: bool  # these three are as in `Bounds`
    failed_at: int
    needed_thresholds: np.ndarray
    # If it reused transition matrices: the states that it needed, and the matrices if they may be kept.
    needed_states: np.ndarray | None = None
    matrices: Matrices | None = None


class Round:
    """The requests of one round, and their results. The arrays go by request."""

    def __init__(self, requests: Sequence[SolveRequest], tolerances: Tolerances, series: int) -> None:
        self.requests, self.tolerances = requests, tolerances
        self.results: dict[int, SolveResult] = {}
        # (request, checked stop): bounds on the log-likelihood of all the data up to the stop
        self.lower, self.upper = np.empty((2, len(requests), tolerances.checked_stops.size))
        # Lower bounds for one copy of one series: after each checked stop, and at the end of each series.
        self.running = np.empty_like(self.lower)
        self.by_series = np.empty((len(requests), series))
        self.projection_sizes: list[int] = []  # the largest in each solve
        self.share_of_latest: Callable[[], float] = float  # returns the progress of the latest solve, 0 to 1


class _Pass(NamedTuple):
    """The first fields of a `SolveResult`, which all the lanes of a vector share."""

    resolution: Resolution
    lanes: int
    states: int
    refusal: int
    seconds: float
    has_time_step_error: bool


_Solve = Callable[[Round, ThreadMemory, np.ndarray], None]  # does the requests at some positions


def seconds_per_operation(lanes: int) -> float:
    """Return the cost of one operation in one of this many lanes."""
    return max(_SECONDS_ALONE / lanes, _SECONDS_IN_A_LANE)


def _task(round_: Round, positions: np.ndarray, lanes: int) -> tuple[np.ndarray, Resolution, float]:
    """Return the values as (parameter, lane), the resolution and the limit on operations, for one vector."""
    requests, tolerances = [round_.requests[position] for position in positions], round_.tolerances
    distinct_thresholds = {id(request.log_thresholds): request.log_thresholds for request in requests}
    resolution = Resolution(
        log_thresholds=functools.reduce(np.minimum, distinct_thresholds.values()),
        halvings=max(request.halvings for request in requests),
        poisson_sum_error=tolerances.poisson_sum_error,
        step_error=tolerances.step_error,
    )
    affordable = max(request.max_seconds for request in requests) / seconds_per_operation(lanes)
    values = np.array([requests[lane % len(requests)].values for lane in range(lanes)]).T.copy()
    return values, resolution, min(affordable, limits.EXACT_WORK / lanes)


def _last_wanted(round_: Round, positions: np.ndarray, lanes: int) -> np.ndarray:
    """Return the requests' `last_wanted`, as (lane, series)."""
    return np.array(
        [round_.requests[position].last_wanted for position in np.resize(positions, lanes).tolist()]
    )


class BatchSolver:
    """Runs rounds of solves for one prepared problem."""

    def __init__(self, prepared: PreparedProblem, threads: int, uses_lanes: bool = True) -> None:
        self.prepared, self.threads = prepared, threads
        # Events may take each lane elsewhere, and bursts are written for one lane.
        self.uses_lanes = uses_lanes and not (prepared.model.variables or prepared.model.bursts)
        self.has_few_states = False  # as the last round found, unless the caller knows better
        self.progress: Progress | None = None
        # Where rows can share transition matrices: whether to try those, and the states to start from.
        self.tries_matrices = True
        self.similar_states: np.ndarray | None = None
        self.plan = plan_matrices(prepared)

    def solve(self, requests: Sequence[SolveRequest], tolerances: Tolerances) -> Round:
        """Solve once for each request."""
        round_ = Round(requests, tolerances, len(self.prepared.schedules))
        if self.plan and self.tries_matrices:
            self._try_matrices(round_)
        is_open = np.array([position not in round_.results for position in range(len(requests))])
        alone = np.array([request.alone for request in requests]) & is_open
        together = np.flatnonzero(~alone & is_open)
        lanes = 1
        if self.uses_lanes and together.size > 1:
            total_rates = self.total_rates(np.array([requests[each].values for each in together.tolist()]))
            lanes = self._lanes_for(total_rates)
        if lanes == 1:
            alone = is_open
        else:  # sorted by cost, as a vector is as slow as its slowest lane
            self._run(round_, lanes, together[np.argsort(-total_rates, kind="stable")], self._solve_vector)
        self._run(round_, 1, np.flatnonzero(alone), self._solve_vector)
        self.has_few_states = max(round_.projection_sizes) <= _FEW_STATES
        return round_

    def _try_matrices(self, round_: Round) -> None:
        """Solve by transition matrices, unless they do not pay for a request of middling cost.

        If the requests want different series, that one is among those that want the most.
        """
        total_rates = self.total_rates(np.array([request.values for request in round_.requests]))
        order = np.argsort(total_rates, kind="stable")
        wanted = np.array([round_.requests[position].last_wanted.sum() for position in order.tolist()])
        fullest = np.flatnonzero(wanted == wanted.max())
        middle = fullest[fullest.size // 2]
        self._run(round_, 1, order[[middle]], self._solve_by_matrices)
        if self.tries_matrices and (first := round_.results.get(int(order[middle]))):
            if self.similar_states is None:
                self.similar_states = first.needed_states
            self._run(round_, 1, np.delete(order, middle), self._solve_by_matrices)
        else:
            self.tries_matrices = False

    def vector_size(self, has_few_states: bool) -> int:
        """Return how many values it solves at once, in a network that is not stiff."""
        if not self.uses_lanes:
            return 1
        return _LANES_IF_FEW_STATES if has_few_states else WIDTH

    def _lanes_for(self, total_rates: np.ndarray) -> int:
        longest_interval = np.diff(self.prepared.stops.time).max(initial=0.0)
        if not self.has_few_states and np.median(total_rates) * longest_interval > _MOSTLY_IMPLICIT_FIRINGS:
            return _LANES_IF_STIFF
        if total_rates.size < _MIN_VALUES_FOR_LANES:
            return 1
        return self.vector_size(self.has_few_states and total_rates.size > _LANES_IF_FEW_STATES // 2)

    def compile_for(self, values: np.ndarray) -> None:
        """Compile now what banded solves will need for a vector of values like these."""
        self.prepared.memory(0, 1)
        if self.uses_lanes and values.size:
            lanes = self._lanes_for(np.repeat(self.total_rates(values), WIDTH))
            if lanes == _LANES_IF_STIFF or self.prepared.model.stationary:
                self.prepared.memory(0, lanes)
                elimination_kernels(lanes, False)

    def total_rates(self, values: np.ndarray) -> np.ndarray:
        """Return the total propensity in a typical state, for each row of `values`: a guess at its cost."""
        model = self.prepared.model
        state: dict[str, Any] = {
            **model.parameters,
            **self._typical_counts,
            **by_name(model, values),
            **self.prepared.schedules[-1].data.at_start,
        }
        state |= variables_at_start(model, state)
        propensities = (np.abs(evaluate(reaction.flux, state)) for reaction in model.reactions)
        return sum(propensities, np.zeros(len(values)))

    @functools.cached_property
    def _typical_counts(self) -> dict[str, float]:
        """A count for each species: 1 if a conservation law bounds it, or else as large as the data."""
        model, stops = self.prepared.model, self.prepared.stops
        largest_observed = np.max(stops.observed, initial=_TYPICAL_COUNT)
        largest = np.fmax.reduce(np.abs(stops.readings), axis=None, initial=largest_observed)
        bounded = bounded_species(model)
        return {name: 1.0 if name in bounded else float(largest) for name in model.species}

    def _run(self, round_: Round, lanes: int, positions: np.ndarray, solve: _Solve) -> None:
        """Solve the requests at these `positions`, `lanes` at a time."""
        signals = self.prepared.signals
        threads = min(self.threads, -(-positions.size // lanes))
        memories = [self.prepared.memory(thread, lanes) for thread in range(threads)]
        firsts = itertools.count(0, lanes)

        def work(thread: int) -> None:
            while (first := next(firsts)) < positions.size and signals[team.STATUS] == team.RUNNING:
                solve(round_, memories[thread], positions[first : first + lanes])

        def report() -> None:
            if self.progress:
                self.progress(
                    min((len(round_.results) + round_.share_of_latest()) / len(round_.requests), 1.0)
                )

        signals[team.STATUS] = team.RUNNING
        if threads:
            team.run_team(work, threads, signals, report if self.progress else None)
        if signals[team.STATUS] == team.CANCELLED:
            raise CancelledError

    def _solve_vector(self, round_: Round, memory: ThreadMemory, positions: np.ndarray) -> None:
        prepared, lanes = self.prepared, memory.lanes
        values, resolution, max_operations = _task(round_, positions, lanes)
        solver = Solver(prepared, memory, values, resolution, range(len(prepared.schedules)), max_operations)
        solver.forward.last_wanted = _last_wanted(round_, positions, lanes).max(axis=0)
        round_.share_of_latest = lambda: solver.forward.stop / prepared.stop_count
        memory.workspace.projection.largest = 0
        solver.run(prepared.stop_count)
        round_.projection_sizes.append(memory.workspace.projection.largest)
        seconds = solver.operations * seconds_per_operation(lanes)
        of_the_vector = resolution, lanes, solver.filtering.distribution.largest, solver.refusal, seconds
        self._record(round_, memory, positions, _Pass(*of_the_vector, solver.has_time_step_error))

    def _solve_by_matrices(self, round_: Round, memory: ThreadMemory, positions: np.ndarray) -> None:
        """Solve the one request at `positions`, or leave it without a result."""
        assert self.plan
        (position,), log_margin = positions.tolist(), round_.tolerances.log_margin
        values, resolution, max_operations = _task(round_, positions, 1)
        earlier, last_wanted = round_.requests[position].matrices, round_.requests[position].last_wanted
        solver = MatrixSolver(
            self.prepared, self.plan, memory, values, resolution, max_operations, last_wanted
        )
        if not solver.run(self.similar_states, earlier, log_margin):
            return
        if not solver.pays:  # only a first search can get this far
            self.tries_matrices = False
        matrices, seconds = solver.matrices, solver.operations * seconds_per_operation(1)
        round_.projection_sizes.append(matrices.moves.size)
        self._record(round_, memory, positions, _Pass(resolution, 1, matrices.moves.size, 0, seconds, False))
        is_kept = log_margin and matrices.numbers * len(round_.requests) <= _MAX_NUMBERS_KEPT
        round_.results[position] = round_.results[position]._replace(
            needed_states=solver.needed_states(0.0 if matrices is earlier else log_margin),
            matrices=matrices if is_kept else None,
        )

    def _record(self, round_: Round, memory: ThreadMemory, positions: np.ndarray, done: _Pass) -> None:
        """Bound the error of the pass that has just filled the `memory`, and give the round its results."""
        prepared, tolerances = self.prepared, round_.tolerances
        bounds, is_time_limited = self._bound(round_, memory, positions, done)
        in_use, by_stop = slice(positions.size), memory.record.log_likelihood
        round_.lower[positions], round_.upper[positions] = bounds.lower[in_use], bounds.upper[in_use]
        round_.running[positions] = by_stop[tolerances.checked_stops, in_use].T
        round_.by_series[positions] = by_stop[prepared.last_stops, in_use].T
        of_each_lane = zip(
            is_time_limited, bounds.is_proof, bounds.failed_at, bounds.log_thresholds, strict=True
        )
        for position, of_the_lane in zip(positions.tolist(), of_each_lane, strict=False):
            round_.results[position] = SolveResult(*done, *of_the_lane)

    def _bound(
        self, round_: Round, memory: ThreadMemory, positions: np.ndarray, done: _Pass
    ) -> tuple[Bounds, np.ndarray]:
        """Bound the last solve's error.

        Also return, for each lane, whether the time limit has hidden a gap.
        """
        tolerances, is_lenient = round_.tolerances, round_.requests[positions[0]].is_lenient
        bound = functools.partial(
            bound_likelihood,
            self.prepared.facts,
            memory.record,
            done.resolution.log_thresholds,
            tolerances.checked_stops,
            _last_wanted(round_, positions, memory.lanes),
            tolerances.gap,
        )
        seeks_proof = tolerances.seeks_proof and not is_lenient
        if not (is_lenient or done.seconds > tolerances.time_limit):
            return bound(Discounting(seeks_proof, discounts_all=False)), np.zeros(memory.lanes, bool)
        usual = bound(Discounting(seeks_proof=False, discounts_all=False))
        has_gap = usual.upper[:, -1] > usual.lower[:, -1] + _GAP_WORTH_A_WARNING
        return bound(Discounting(seeks_proof, discounts_all=True)), has_gap
