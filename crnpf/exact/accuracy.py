"""The one rule by which an exact log-likelihood counts as right, and the search for a solve that meets it.

A solve gives a lower bound, and its ledger an upper one. The value counts if the two are within the
tolerance. Where the upper bound is no proof, or a clock's windows add an error of their own, a coarser
solve must agree as well. A value that fails is solved again, as deeply as its ledger asks.
"""

import math
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from .batch import ExactBatch, Order, Solved, Terms
from .equations import LOG_COST
from .solver import Fineness, limit_passed
from .uniformization import DEEPEST_PLAIN
from .workspace import TOO_MUCH_WORK, TooLarge


class Accuracy(NamedTuple):
    tolerance: float  # between the bounds
    agreement: float  # with the coarser solve, whose error is by far the larger
    patience: float  # seconds for one solve, past which surprises no longer add up along the rows
    search: float  # seconds for one solve, past which no deeper state is sought for data that none explains


class Effort(NamedTuple):
    """The seconds allowed for a value's shallowest solve. One that matters gets more, up to the most."""

    seconds: float
    most_seconds: float


ANY_EFFORT = Effort(math.inf, math.inf)  # within the stated limits
FOR_A_FILTER = Accuracy(tolerance=1e-9, agreement=1e-4, patience=1.0, search=3.0)
FOR_A_LIKELIHOOD = Accuracy(tolerance=1e-7, agreement=1e-4, patience=0.2, search=1.0)
FOR_A_SAMPLER = Accuracy(tolerance=1e-2, agreement=1e-2, patience=0.01, search=0.1)

_STATES_DROPPED = 100  # at a stop, roughly, each with about the largest share that may be
_DEEPER = 14.0  # than the solve that must agree: a millionth of its losses
_LEAP = 30.0  # a depth grows by at most this, or doubles, since a shallow solve overstates its surprises
_LEAST_SEARCH = 100.0  # the depth to which unexplained data are followed, whatever that costs
_DEEPEST, _MOST_HALVINGS = 1e7, 12  # these end a search that never gets dear
_MORE_EFFORT = 8
_UNSOLVED = -1
_FOR_EACH_VALUE = (
    *("depths", "halvings", "alone", "allowed", "lower", "upper", "solved_depths", "solved_halvings"),
    *("best_start", "outcome", "refusal", "seconds", "reached"),
)
_PRECISION = 1e-2  # of the tolerance: what all the series of a closed set may leave out together


class Outcome(IntEnum):
    RIGHT = 0  # which includes data that are proved impossible, at -inf
    NEGLIGIBLE = 1  # next to the other values, even at its upper bound
    TOO_LARGE = 2
    UNEXPLAINED = 3  # no state within reach explains the data, but that is no proof
    OPEN = 4


class Control:
    """Solves for `values` of (value, parameter) until each has an outcome.

    With `log_weights`, the values are terms of one sum, and need be right only where they add to it.
    """

    def __init__(
        self,
        batch: ExactBatch,
        accuracy: Accuracy,
        values: np.ndarray,
        checks: np.ndarray,
        log_weights: np.ndarray | None = None,
        effort: Effort = ANY_EFFORT,
        start: np.ndarray | float = 0.0,
    ) -> None:
        """The log-likelihood is wanted at the stops `checks`. No solve is shallower than `start`."""
        count, terms = len(values), batch.problem.auditor.terms
        self.batch, self.accuracy, self.values = batch, accuracy, values
        self.log_weights, self.effort = log_weights, effort
        precision = max(_PRECISION * accuracy.tolerance / terms, np.finfo(float).eps)
        self.terms = Terms(checks, accuracy.tolerance, precision, accuracy.patience)
        self.shallowest = math.log(_STATES_DROPPED * terms / accuracy.agreement)
        # For each value's next solve:
        self.depths = np.empty((count, batch.problem.stops.time.size), np.float32)
        self.depths[:] = np.maximum(start, self.shallowest)
        self.halvings, self.alone = np.zeros(count, int), np.zeros(count, bool)
        self.allowed = np.full(count, effort.seconds)
        # Of its latest solve that got as far as it had to:
        self.lower = np.full((count, checks.size), -np.inf)
        self.upper = np.full((count, checks.size), np.inf)
        self.solved_depths, self.solved_halvings = self.depths.copy(), np.full(count, _UNSOLVED)
        self.best_start = self.depths.copy()  # from which a like value would be settled soonest
        self.outcome, self.refusal = np.full(count, Outcome.OPEN), np.zeros(count, int)
        self.seconds, self.reached = np.zeros(count), np.zeros(count, int)

    def take_over(self, earlier: "Control") -> None:
        """What it found for the values that the two share."""
        known = {row.tobytes(): position for position, row in enumerate(earlier.values)}
        theirs = np.array([known.get(row.tobytes(), -1) for row in self.values])
        for name in _FOR_EACH_VALUE:
            getattr(self, name)[theirs >= 0] = getattr(earlier, name)[theirs[theirs >= 0]]
        self.outcome[(self.outcome == Outcome.NEGLIGIBLE) & self.matters().any(axis=1)] = Outcome.OPEN

    def run(self) -> "Control":
        while (todo := np.flatnonzero(self.outcome == Outcome.OPEN)).size:
            self.solve(todo)
        return self

    def solve(self, todo: np.ndarray) -> None:
        """One round."""
        solved, coarser = self.batch.solve(self._order(todo), self.terms), self.lower[todo]
        self._note_bounds(todo, solved)
        matters = self.matters()
        blocked = (solved.refusal > 0) & (matters[todo] & np.isneginf(solved.audit.lower)).any(axis=1)
        if blocked.any():
            self._after_refusal(todo[blocked], solved.was_alone[blocked])
        self._judge(todo[~blocked], solved.only(~blocked), coarser[~blocked], matters[todo[~blocked]])
        self.outcome[(self.outcome != Outcome.RIGHT) & ~matters.any(axis=1)] = Outcome.NEGLIGIBLE

    def matters(self) -> np.ndarray:
        """(value, check)"""
        if self.log_weights is None:
            return np.ones(self.upper.shape, bool)
        total = np.logaddexp.reduce(self.lower + self.log_weights[:, None], axis=0)
        negligible = total + math.log(self.accuracy.tolerance / len(self.values))
        return self.upper + self.log_weights[:, None] >= negligible

    def fineness(self, value: int) -> Fineness:
        """To solve it again just so."""
        return Fineness(self.solved_depths[value], int(self.solved_halvings[value]), self.terms.precision)

    def too_large(self, value: int, where: str = "") -> TooLarge:
        if not self.refusal[value]:
            return TooLarge(f"cannot reach its accuracy{where}")
        improbable = self.solved_halvings[value] != _UNSOLVED
        purpose = ", to be sure of data that are this improbable under the model" if improbable else ""
        return TooLarge(f"would need {limit_passed(self.refusal[value])}{where}{purpose}")

    def _order(self, todo: np.ndarray) -> Order:
        depths = self.depths[todo]
        deepest = depths.max(axis=1).astype(float)
        # The states and the terms of a series both grow about as the depth does.
        dearer = (deepest / self.shallowest) ** 2 * np.where(deepest > DEEPEST_PLAIN, LOG_COST, 1)
        return Order(
            self.values[todo], depths, self.halvings[todo], self.alone[todo], self.allowed[todo] * dearer
        )

    def _note_bounds(self, todo: np.ndarray, solved: Solved) -> None:
        """A solve that was refused on the way may know less than the one before it."""
        audit, refused = solved.audit, (solved.refusal > 0)[:, None]
        self.lower[todo] = np.where(refused, np.maximum(self.lower[todo], audit.lower), audit.lower)
        self.upper[todo] = np.where(refused, np.minimum(self.upper[todo], audit.upper), audit.upper)
        self.seconds[todo] += solved.seconds
        self.refusal[todo] = solved.refusal

    def _judge(self, todo: np.ndarray, solved: Solved, coarser: np.ndarray, matters: np.ndarray) -> None:
        """The rule."""
        audit, is_first = solved.audit, self.solved_halvings[todo] == _UNSOLVED
        bounded = _within(audit.upper, audit.lower, self.accuracy.tolerance, matters)
        agreed = _within(coarser, audit.lower, self.accuracy.agreement, matters) & ~is_first
        if self.batch.problem.model.has_clock:
            right = bounded & agreed & (solved.halvings > self.solved_halvings[todo])
        else:
            right = bounded & (agreed | audit.proved)
        self.solved_depths[todo], self.solved_halvings[todo] = solved.depths, solved.halvings
        self.reached[todo] = audit.reached
        self.outcome[todo[right]] = Outcome.RIGHT
        self._give_up(todo[~right & self._at_the_limits(solved)])
        # Halving the windows doubles the cost, so it waits until the depths are about right.
        self.halvings[todo] = solved.halvings + (bounded | is_first)
        to_agree = np.where(audit.proved, 0.0, _DEEPER)[:, None]
        longest_leap = np.maximum(solved.depths, _LEAP)
        self.depths[todo] = np.clip(audit.depths, solved.depths + to_agree, solved.depths + longest_leap)
        self.best_start[todo] = np.minimum(audit.depths, solved.depths + longest_leap) - to_agree

    def _at_the_limits(self, solved: Solved) -> np.ndarray:
        in_vain = np.isneginf(solved.audit.lower[:, -1]) & (solved.seconds > self.accuracy.search)
        too_fine = (solved.depths.max(axis=1) > _DEEPEST) | (solved.halvings > _MOST_HALVINGS)
        return too_fine | (in_vain & (solved.refusal == 0) & (solved.depths.max(axis=1) > _LEAST_SEARCH))

    def _after_refusal(self, values: np.ndarray, were_alone: np.ndarray) -> None:
        """It may have been for the sake of its companions, or for want of an allowance that can be raised."""
        self.alone[values] = True
        values = values[were_alone]
        may_grow = (self.refusal[values] == TOO_MUCH_WORK) & (self.allowed[values] < self.effort.most_seconds)
        self.allowed[values[may_grow]] *= _MORE_EFFORT
        self._give_up(values[~may_grow])

    def _give_up(self, values: np.ndarray) -> None:
        unexplained = np.isneginf(self.lower[values, -1]) & (self.solved_halvings[values] != _UNSOLVED)
        self.outcome[values] = np.where(unexplained, Outcome.UNEXPLAINED, Outcome.TOO_LARGE)


def _within(first: np.ndarray, second: np.ndarray, reach: float, wanted: np.ndarray) -> np.ndarray:
    """For each value, at all the checks that are `wanted`. Large logarithms are allowed their rounding."""
    with np.errstate(invalid="ignore"):
        close = np.abs(first - second) <= reach + 1e-13 * np.abs(np.maximum(first, second))
    return (close | (first == second) | ~wanted).all(axis=1)
