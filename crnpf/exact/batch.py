"""One solve of all the series for each of many values of the parameters, on vectors and threads."""

import functools
import itertools
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError
from typing import Any, NamedTuple

import numpy as np

from ..base import limits
from ..model.expression import evaluate
from ..model.growth import bounded_species
from ..model.initial import variables_at_start
from ..model.model import by_name
from ..observations.schedule import Progress
from ..vector import team
from ..vector.lanes import WIDTH
from .elimination import elimination_kernels
from .ledger import Audit, Leniency, audit
from .solver import Fineness, Memory, Problem, Solver

_FEW_STATES = 8  # up to this, a step is mostly bookkeeping, which more lanes share
_FEWEST_FOR_LANES = 6  # values; a vector costs about as much as this many solved one by one
# From this many events between two stops, steps are implicit, and their matrix must stay in the cache.
_MOSTLY_IMPLICIT, _LANES_IF_STIFF = 1e5, 4
_IN_DOUBT = 0.01  # between the bounds on a log-likelihood: less would change nobody's conclusion
_SECONDS_ALONE, _SECONDS_IN_A_LANE = 7e-10, 2e-10  # of one operation


class Order(NamedTuple):
    """What is asked for one value."""

    values: np.ndarray
    depths: np.ndarray
    halvings: int
    seconds: float  # at most
    alone: bool = False  # give it no companions
    modest: bool = False  # audit it as leniently as the rule allows; only alone


class Terms(NamedTuple):
    """What holds for all of them."""

    checks: np.ndarray  # the stops at which the log-likelihood is wanted
    tolerance: float
    precision: float
    step_error: float
    patience: float  # seconds for one value, past which its audit is in a hurry
    seeks_proof: bool


class Solved(NamedTuple):
    fineness: Fineness  # as it was in fact: the lanes of a vector share the finest that any of them asked for
    lanes: int
    states: int  # the most that it held
    refusal: int  # 0, or the limit that was passed
    seconds: float  # reckoned from the work done, so the same on every run
    is_stepped: bool  # by a clock's windows or by implicit steps, whose errors no ledger has
    hurried: bool  # its bounds are close only because its audit was in a hurry
    proved: bool  # these three are the audit's
    died_at: int
    wanted_depths: np.ndarray


def seconds_per_operation(lanes: int) -> float:
    """In one of them."""
    return max(_SECONDS_ALONE / lanes, _SECONDS_IN_A_LANE)


class _Round:
    def __init__(self, orders: Sequence[Order], terms: Terms) -> None:
        self.orders, self.terms = orders, terms
        self.results: dict[int, Solved] = {}
        self.lower, self.upper = np.empty((2, len(orders), terms.checks.size))
        self.sets: list[int] = []  # the largest set of states in each solve
        self.latest_share: Callable[[], float] = float  # that is done, of the solve that was begun last


class ExactBatch:
    def __init__(
        self, problem: Problem, threads: int, vectors: bool = True, progress: Progress | None = None
    ) -> None:
        self.problem, self.threads, self.progress = problem, threads, progress
        self.vectors = vectors and not problem.model.variables  # events may take each lane to another state
        self.few_states = False

    def solve(self, orders: Sequence[Order], terms: Terms) -> tuple[list[Solved], np.ndarray, np.ndarray]:
        """Also the lower and the upper bounds on the log-likelihood, as (value, check)."""
        round_ = _Round(orders, terms)
        alone = np.array([order.alone for order in orders])
        together = np.flatnonzero(~alone)
        lanes = 1
        if self.vectors and together.size > 1:
            speeds = self.speeds(np.array([orders[each].values for each in together.tolist()]))
            lanes = self._lanes_for(speeds)
        if lanes > 1:
            self._run(
                round_, lanes, _by_cost(orders, together, speeds) if together.size > lanes else together
            )
        else:
            alone[:] = True
        self._run(round_, 1, np.flatnonzero(alone))
        self.few_states = max(round_.sets) <= _FEW_STATES
        return [round_.results[position] for position in range(len(orders))], round_.lower, round_.upper

    def _lanes_for(self, speeds: np.ndarray) -> int:
        """For two values or more, by a rough look at most of them."""
        longest = np.diff(self.problem.stops.time).max(initial=0.0)
        if not self.few_states and np.median(speeds) * longest > _MOSTLY_IMPLICIT:
            return _LANES_IF_STIFF
        return (
            self.unit(self.few_states and speeds.size > 2 * WIDTH) if speeds.size >= _FEWEST_FOR_LANES else 1
        )

    def prepare_for(self, values: np.ndarray) -> None:
        """Compile now the vectors that direct solves at many values like this one will need."""
        if self.vectors and values.size:
            lanes = self._lanes_for(np.repeat(self.speeds(values), WIDTH))
            if lanes == _LANES_IF_STIFF or self.problem.model.stationary:
                self.problem.memory(0, lanes)
                elimination_kernels(lanes, False)

    def unit(self, few_states: bool) -> int:
        """The values that it solves at once."""
        return (4 * WIDTH if few_states else WIDTH) if self.vectors else 1

    @functools.cached_property
    def _typical_counts(self) -> dict[str, float]:
        """At which to compare the values' speeds: a species without a bound is as large as the data."""
        model, stops = self.problem.model, self.problem.stops
        largest = np.fmax.reduce(
            np.abs(stops.readings), axis=None, initial=np.max(stops.observed, initial=10.0)
        )
        bounded = bounded_species(model)
        return {name: 1.0 if name in bounded else float(largest) for name in model.species}

    def speeds(self, values: np.ndarray) -> np.ndarray:
        """For each of (value, parameter), the total propensity in a typical state."""
        model = self.problem.model
        unknown = by_name(model, values)
        state: dict[str, Any] = {
            **model.parameters,
            **self._typical_counts,
            **unknown,
            **self.problem.schedules[-1].data.at_start,
        }
        state |= variables_at_start(model, state)
        return sum(
            (np.abs(evaluate(each.propensity, state)) for each in model.reactions), np.zeros(len(values))
        )

    def _run(self, round_: _Round, lanes: int, todo: np.ndarray) -> None:
        problem, threads = self.problem, min(self.threads, -(-todo.size // lanes))
        memories, firsts = [problem.memory(rank, lanes) for rank in range(threads)], itertools.count(0, lanes)

        def work(rank: int) -> None:
            while (first := next(firsts)) < todo.size and problem.signals[team.STATUS] == team.RUNNING:
                self._solve_vector(round_, memories[rank], todo[first : first + lanes])

        def tick() -> None:
            if self.progress:
                self.progress(min((len(round_.results) + round_.latest_share()) / len(round_.orders), 1.0))

        problem.signals[team.STATUS] = team.RUNNING
        if threads:
            team.run_team(work, threads, problem.signals, tick if self.progress else None)
        if problem.signals[team.STATUS] == team.CANCELLED:
            raise CancelledError

    def _solve_vector(self, round_: _Round, memory: Memory, chosen: np.ndarray) -> None:
        problem, terms, lanes = self.problem, round_.terms, memory.space.lanes
        orders, stops = [round_.orders[each] for each in chosen], problem.stops.time.size
        depths = functools.reduce(np.maximum, {id(each.depths): each.depths for each in orders}.values())
        fineness = Fineness(depths, max(each.halvings for each in orders), terms.precision, terms.step_error)
        per_operation = seconds_per_operation(lanes)
        allowance = min(max(each.seconds for each in orders) / per_operation, limits.EXACT_WORK / lanes)
        values = np.array([orders[lane % len(orders)].values for lane in range(lanes)]).T.copy()
        solver = Solver(problem, memory, values, fineness, range(len(problem.schedules)), allowance)
        round_.latest_share = lambda: solver.work.stop / stops
        memory.space.largest = 0
        solver.proceed(stops)
        round_.sets.append(memory.space.largest)
        seconds, refusal = solver.operations * per_operation, solver.work.refusal
        found, hurried = self._audit(memory, depths, terms, orders[0].modest, seconds)
        round_.lower[chosen], round_.upper[chosen] = found.lower[: chosen.size], found.upper[: chosen.size]
        verdicts = zip(chosen.tolist(), hurried, found.proved, found.died_at, found.depths, strict=False)
        for position, *verdict in verdicts:
            round_.results[position] = Solved(
                fineness, lanes, solver.belief.largest, refusal, seconds, solver.is_stepped, *verdict
            )

    def _audit(
        self, memory: Memory, depths: np.ndarray, terms: Terms, modest: bool, seconds: float
    ) -> tuple[Audit, np.ndarray]:
        """And for each lane, whether an audit that took its time would not have been content."""
        audited = functools.partial(
            audit, self.problem.auditor, memory.ledger, depths, terms.checks, terms.tolerance
        )
        seeks_proof = terms.seeks_proof and not modest
        if not (modest or seconds > terms.patience):
            return audited(Leniency(seeks_proof, in_a_hurry=False)), np.zeros(memory.space.lanes, bool)
        unhurried = audited(Leniency(seeks_proof=False, in_a_hurry=False))
        in_doubt = unhurried.upper[:, -1] > unhurried.lower[:, -1] + _IN_DOUBT
        return audited(Leniency(seeks_proof, in_a_hurry=True)), in_doubt


def _by_cost(orders: Sequence[Order], chosen: np.ndarray, speeds: np.ndarray) -> np.ndarray:
    """A vector takes as long as its slowest value, so the slow ones go together, and first."""
    shared = {id(orders[each].depths): orders[each].depths for each in chosen}
    octaves = {key: np.round(np.log2(depths.mean())) for key, depths in shared.items()}
    return chosen[np.lexsort((-speeds, [-octaves[id(orders[each].depths)] for each in chosen]))]
