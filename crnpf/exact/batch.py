"""One solve of all the series for each of many values of the parameters, on vectors and threads."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..base import limits
from ..model.expression import CLOCK, evaluate
from ..model.growth import bounded_species
from ..observations.schedule import Progress
from ..vector import team
from ..vector.lanes import WIDTH
from .ledger import Audit
from .solver import Fineness, Memory, Problem, Solver

_FEW_STATES = 8  # up to this, a step is mostly bookkeeping, which more lanes share
_FEWEST_FOR_LANES = 6  # values; a vector costs about as much as this many solved one by one
_SECONDS_ALONE, _SECONDS_IN_A_LANE = 7e-10, 2e-10  # of one operation


class Order(NamedTuple):
    """What is asked for each value."""

    values: np.ndarray  # (value, parameter)
    depths: np.ndarray  # (value, stop)
    halvings: np.ndarray
    alone: np.ndarray  # give it no companions
    seconds: np.ndarray  # at most


class Terms(NamedTuple):
    """What holds for all of them."""

    checks: np.ndarray  # the stops at which the log-likelihood is wanted
    tolerance: float
    precision: float
    patience: float  # seconds for one value, past which its audit is in a hurry


class Solved(NamedTuple):
    audit: Audit
    depths: np.ndarray  # these two as they were in fact: the lanes of a vector share the finest
    halvings: np.ndarray
    was_alone: np.ndarray
    refusal: np.ndarray  # 0, or the limit that was passed
    seconds: np.ndarray  # reckoned from the work done, so the same on every run

    def only(self, chosen: np.ndarray) -> "Solved":
        if chosen.all():
            return self
        return Solved(Audit(*(each[chosen] for each in self.audit)), *(each[chosen] for each in self[1:]))


class ExactBatch:
    def __init__(
        self, problem: Problem, threads: int, vectors: bool = True, progress: Progress | None = None
    ) -> None:
        model, stops = problem.model, problem.stops
        self.problem, self.threads, self.progress = problem, threads, progress
        self.share_done: Callable[[], float] = float  # of the solve that was begun last
        self.vectors = vectors and not model.events  # events may take each lane to another state
        self.few_states = False
        # Counts at which to compare the values' speeds: a species without a bound is as large as the data.
        largest = np.fmax.reduce(
            np.abs(stops.readings), axis=None, initial=np.max(stops.observed, initial=10.0)
        )
        bounded = bounded_species(model) if self.vectors else []
        self.typical = dict.fromkeys(model.species, largest) | dict.fromkeys(bounded, 1.0)

    def solve(self, order: Order, terms: Terms) -> Solved:
        count, checks = len(order.values), terms.checks.size
        audit = Audit(
            lower=np.empty((count, checks)),
            upper=np.empty((count, checks)),
            proved=np.empty(count, bool),
            reached=np.empty(count, int),
            depths=np.empty_like(order.depths),
        )
        solved = Solved(
            audit,
            depths=np.empty_like(order.depths),
            halvings=np.empty(count, int),
            was_alone=np.empty(count, bool),
            refusal=np.empty(count, int),
            seconds=np.empty(count),
        )
        together = np.flatnonzero(~order.alone)
        if not self.vectors or together.size < _FEWEST_FOR_LANES:
            together = together[:0]
        lanes = 4 * WIDTH if self.few_states and together.size > 2 * WIDTH else WIDTH
        self._run(
            lanes, self._by_cost(order, together) if together.size > lanes else together, order, terms, solved
        )
        self._run(1, np.setdiff1d(np.arange(count), together), order, terms, solved)
        self.few_states = max(each.space.largest for each in self.problem.memories.values()) <= _FEW_STATES
        return solved

    def _by_cost(self, order: Order, chosen: np.ndarray) -> np.ndarray:
        """A vector takes as long as its slowest value, so the slow ones go together, and first."""
        model = self.problem.model
        values = dict(zip(model.priors, order.values[chosen].T, strict=True))
        state = {**model.parameters, **self.typical, **values, CLOCK: self.problem.stops.time[0]}
        speed = sum(
            (np.abs(evaluate(each.propensity, state)) for each in model.reactions), np.zeros(chosen.size)
        )
        octave = np.round(np.log2(order.depths[chosen].max(axis=1)))
        return chosen[np.lexsort((-speed, -octave))]

    def _run(self, lanes: int, todo: np.ndarray, order: Order, terms: Terms, solved: Solved) -> None:
        problem, threads = self.problem, min(self.threads, -(-todo.size // lanes))
        memories, firsts = [problem.memory(rank, lanes) for rank in range(threads)], itertools.count(0, lanes)

        finished = 0

        def work(rank: int) -> None:
            nonlocal finished
            while (first := next(firsts)) < todo.size and problem.signals[team.STATUS] == team.RUNNING:
                self._solve_vector(memories[rank], todo[first : first + lanes], order, terms, solved)
                finished += lanes

        def tick() -> None:
            if self.progress:
                self.progress(min((finished + self.share_done()) / todo.size, 1.0))

        problem.signals[team.STATUS] = team.RUNNING
        if threads:
            team.run_team(work, threads, problem.signals, tick if self.progress else None)

    def _solve_vector(
        self, memory: Memory, chosen: np.ndarray, order: Order, terms: Terms, solved: Solved
    ) -> None:
        problem, lanes = self.problem, memory.space.lanes
        fineness = Fineness(order.depths[chosen].max(axis=0), order.halvings[chosen].max(), terms.precision)
        per_operation = _SECONDS_ALONE if lanes == 1 else _SECONDS_IN_A_LANE
        allowance = min(order.seconds[chosen].max() / per_operation, limits.EXACT_WORK)
        values = np.ascontiguousarray(order.values[np.resize(chosen, lanes)].T)
        solver = Solver(problem, memory, values, fineness, range(len(problem.schedules)), allowance)
        self.share_done = lambda: solver.work.stop / problem.stops.time.size
        solver.proceed(problem.stops.time.size)
        seconds = solver.operations * per_operation
        in_a_hurry = seconds > terms.patience
        audit = problem.auditor.audit(
            memory.ledger, fineness.depths, terms.checks, terms.tolerance, in_a_hurry
        )
        for whole, part in zip(solved.audit, audit, strict=True):
            whole[chosen] = part[: chosen.size]
        solved.depths[chosen], solved.halvings[chosen] = fineness.depths, fineness.halvings
        solved.was_alone[chosen], solved.refusal[chosen] = lanes == 1, solver.work.refusal
        solved.seconds[chosen] = seconds
