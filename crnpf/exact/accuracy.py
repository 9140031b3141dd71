"""The one rule by which an exact log-likelihood counts as right, and the search for a solve that meets it.

A solve gives a lower bound, and its ledger an upper one. The value counts if the two are within the
tolerance. Where the upper bound is no proof, or a clock's windows or implicit steps add an error of their
own, a coarser solve must agree as well. A value that fails is solved again, as deeply as its ledger asks.
"""

import math
from dataclasses import dataclass
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from .batch import ExactBatch, Order, Solved, Terms
from .equations import LOG_COST
from .solver import Fineness
from .uniformization import DEEPEST_PLAIN
from .workspace import TOO_MUCH_WORK, TooLarge, too_large


class Accuracy(NamedTuple):
    tolerance: float  # between the bounds
    precision: float  # what all the series of a closed set may leave out together
    agreement: float  # with the coarser solve, whose error is by far the larger
    patience: float  # seconds for one solve, past which surprises no longer add up along the rows
    search: float  # seconds for one solve, past which no deeper state is sought for data that none explains
    is_final: bool = True  # if not, it only says where to look: no proof is sought, and no second solve

    def shared_by(self, count: int) -> "Accuracy":
        """Many values at once get less patience each."""
        return self._replace(patience=self.patience / min(count, _MOST_SHARING))

    def differs(self, patient: float, hurried: float) -> bool:
        """Whether a solve with more patience has shown that one in a hurry was too low."""
        return bool(patient > hurried + 2 * self.agreement)


FOR_A_FILTER = Accuracy(tolerance=1e-8, precision=1e-12, agreement=1e-4, patience=10.0, search=3.0)
FOR_A_LIKELIHOOD = Accuracy(tolerance=1e-7, precision=1e-8, agreement=1e-4, patience=2.0, search=1.0)
FOR_A_DRAW = Accuracy(tolerance=1e-4, precision=1e-6, agreement=1e-3, patience=1.0, search=1.0)
FOR_A_SAMPLER = Accuracy(tolerance=1e-2, precision=1e-4, agreement=1e-2, patience=0.01, search=0.1)
FOR_A_SPOT_CHECK = FOR_A_SAMPLER._replace(patience=3.0)
FOR_A_SEARCH = Accuracy(
    tolerance=0.5, precision=1e-2, agreement=0.5, patience=0.01, search=0.01, is_final=False
)


class Effort(NamedTuple):
    """The seconds allowed for a value's shallowest solve. One that matters gets more, up to the most."""

    seconds: float
    most_seconds: float


ANY_EFFORT = Effort(math.inf, math.inf)  # within the stated limits

_STATES_DROPPED = 100  # at a stop, roughly, each with about the largest share that may be
_DEEPER = 14.0  # than the solve that must agree: a millionth of its losses
_STRICTER = 4  # agreement of two widths of windows, as a halving may gain little on the flank of a pulse
_STEP_ERROR = 0.01  # of the agreement: what an implicit step may estimate for its own, which is far less
_LEAST_STEP = 1.0  # of every depth from one solve to the next, so that the search always moves on
_LEAP = 60.0  # a depth grows by at most this, or doubles, since a shallow solve overstates its surprises
_LEAST_SEARCH = 100.0  # the depth to which unexplained data are followed, whatever that costs
_DEEPEST, _MOST_HALVINGS = 1e7, 12  # these end a search that never gets dear
_MOST_SHARING = 10  # values, among which the patience is divided
_MOST_IN_LANES = 2500  # states of a solve; past this, a deeper one would overflow the cache in a vector
_MORE_EFFORT = 8  # times the allowance that was too small
_WORTH_A_LOOK = 20.0  # below the best: a search needs some value there, which a refused solve does not give
_ROUNDING = 1e-13  # of a large logarithm


class Outcome(Enum):
    OPEN = auto()
    RIGHT = auto()  # which includes data that are proved impossible, at -inf
    HURRIED = auto()  # right, unless states that were dropped long before explain a long misfit
    NEGLIGIBLE = auto()  # next to the other values, even at its upper bound
    TOO_LARGE = auto()
    UNEXPLAINED = auto()  # no state within reach explains the data, but that is no proof


SETTLED = Outcome.RIGHT, Outcome.HURRIED
HURRY_WARNING = (
    "the model fits a long stretch of the data so badly that the exact solver could not afford to rule out a "
    "better explanation among the states that it dropped"
)


@dataclass(slots=True)
class Case:
    """One value of the parameters, on its way to an outcome."""

    order: Order  # of its next solve
    allowed: float  # seconds, before the depth is taken into account
    solved: Solved | None = None  # its latest solve that got as far as it had to
    refusal: int = 0  # of its very latest
    seconds: float = 0.0  # spent on it
    outcome: Outcome = Outcome.OPEN


class Control:
    """Solves for `values` of (value, parameter) until each has an outcome.

    With `log_weights`, the values are terms of one sum, and need be right only where they add to it.
    """

    def __init__(
        self,
        batch: ExactBatch,
        accuracy: Accuracy,
        values: np.ndarray,
        checks: np.ndarray | None = None,
        log_weights: np.ndarray | None = None,
        effort: Effort = ANY_EFFORT,
        start: np.ndarray | float = 0.0,
        log_rest: float = -math.inf,
    ) -> None:
        """The log-likelihood is wanted at the stops `checks`, or the last. Solves begin at depth `start`."""
        checks = np.array([batch.problem.stops.time.size - 1]) if checks is None else checks
        self.log_rest = log_rest  # of any further terms of the sum
        self.batch, self.accuracy, self.log_weights, self.effort = batch, accuracy, log_weights, effort
        terms = batch.problem.auditor.terms
        precision = max(accuracy.precision / terms, np.finfo(float).eps)
        self.agreement = accuracy.agreement / (_STRICTER if batch.problem.model.drifts else 1)
        step_error = _STEP_ERROR * self.agreement
        self.terms = Terms(
            checks, accuracy.tolerance, precision, step_error, accuracy.patience, accuracy.is_final
        )
        self.shallowest = math.log(_STATES_DROPPED * terms / accuracy.agreement)
        depths = np.maximum(start, np.full(batch.problem.stops.time.size, self.shallowest))
        seconds = effort.seconds * self._dearness(depths)
        self.cases = [Case(Order(each, depths, 0, seconds), effort.seconds) for each in values]
        # The bounds on the log-likelihood, as (value, check).
        self.lower = np.full((len(values), checks.size), -np.inf)
        self.upper = np.full((len(values), checks.size), np.inf)
        for value in np.flatnonzero(np.isneginf(log_weights)) if log_weights is not None else ():
            self.cases[value].outcome = Outcome.NEGLIGIBLE
            self.upper[value] = -np.inf

    def take_over(self, earlier: "Control") -> None:
        """What it found for the values that the two share."""
        known = {case.order.values.tobytes(): position for position, case in enumerate(earlier.cases)}
        for ours, case in enumerate(self.cases):
            if (theirs := known.get(case.order.values.tobytes())) is not None:
                self.cases[ours] = earlier.cases[theirs]
                self.lower[ours], self.upper[ours] = earlier.lower[theirs], earlier.upper[theirs]
        for value in np.flatnonzero(self.having(Outcome.NEGLIGIBLE) & self.matters().any(axis=1)):
            self.cases[value].outcome = Outcome.OPEN

    def run(self) -> "Control":
        while (todo := np.flatnonzero(self.having(Outcome.OPEN))).size:
            self.solve(todo)
        return self

    def having(self, *outcomes: Outcome) -> np.ndarray:
        return np.array([case.outcome in outcomes for case in self.cases])

    def matters(self) -> np.ndarray:
        """(value, check)"""
        if self.log_weights is None:
            return np.ones(self.upper.shape, bool)
        total = np.logaddexp.reduce(self.lower + self.log_weights[:, None], axis=0, initial=self.log_rest)
        negligible = total + math.log(self.accuracy.tolerance / len(self.cases))
        log_weights = self.log_weights[:, None]
        if not self.accuracy.is_final:
            negligible = negligible - _WORTH_A_LOOK * np.array([[case.refusal > 0] for case in self.cases])
        return (self.upper + log_weights >= negligible) & (log_weights > -np.inf)

    def solve(self, todo: np.ndarray) -> None:
        """One round."""
        cases, coarser = [self.cases[each] for each in todo], self.lower[todo]
        results, lower, upper = self.batch.solve([case.order for case in cases], self.terms)
        # A solve that was refused on the way may know less than the one before it.
        refused = np.array([[each.refusal > 0] for each in results])
        for case, solved in zip(cases, results, strict=True):
            case.seconds += solved.seconds
            case.refusal = solved.refusal
        self.lower[todo] = np.where(refused, np.maximum(coarser, lower), lower)
        self.upper[todo] = np.where(refused, np.minimum(self.upper[todo], upper), upper)
        matters = self.matters()
        blocked = (refused & matters[todo] & np.isneginf(lower)).any(axis=1)
        bounded = _within(upper, lower, self.accuracy.tolerance, matters[todo])
        agreed = _within(coarser, lower, self.agreement, matters[todo])
        for position, (case, solved) in enumerate(zip(cases, results, strict=True)):
            if blocked[position]:
                self._after_refusal(case, solved)
            elif self._is_right(case, solved, bounded[position], agreed[position]):
                case.solved, case.outcome = solved, Outcome.HURRIED if solved.hurried else Outcome.RIGHT
            else:
                self._go_further(case, solved, bounded[position])
        for value in np.flatnonzero(~self.having(*SETTLED) & ~matters.any(axis=1)):
            self.cases[value].outcome = Outcome.NEGLIGIBLE

    def _is_right(self, case: Case, solved: Solved, bounded: bool, agreed: bool) -> bool:
        """The rule."""
        if not self.accuracy.is_final:
            return bounded
        coarser = case.solved
        if coarser is None:
            return bounded and solved.proved and not solved.is_stepped
        if solved.is_stepped:
            return bounded and agreed and coarser.fineness.halvings < solved.fineness.halvings
        return bounded and (agreed or solved.proved)

    def _go_further(self, case: Case, solved: Solved, bounded: bool) -> None:
        depths, halvings, *_ = solved.fineness
        # Halving the windows doubles the cost, so it waits until the depths are about right.
        finer = halvings + int(self.accuracy.is_final and (bounded or case.solved is None))
        deeper = np.maximum(_asked_for(solved), depths + max(self._to_agree(solved), _LEAST_STEP))
        seconds = case.allowed * self._dearness(deeper)
        alone = case.order.alone or solved.states > _MOST_IN_LANES or deeper.max() > DEEPEST_PLAIN
        case.order = case.order._replace(depths=deeper, halvings=finer, seconds=seconds, alone=alone)
        case.solved = solved
        in_vain = (
            _is_unexplained(solved) and depths.max() > _LEAST_SEARCH and solved.seconds > self.accuracy.search
        )
        if in_vain or depths.max() > _DEEPEST or halvings > _MOST_HALVINGS:
            _give_up(case)

    def _after_refusal(self, case: Case, solved: Solved) -> None:
        """It may have been for its companions' sake, for want of an allowance, or for too much ambition."""
        order, coarser = case.order, case.solved
        if solved.lanes > 1:
            case.order = order._replace(alone=True)
        elif solved.refusal == TOO_MUCH_WORK and case.allowed < self.effort.most_seconds:
            case.allowed *= _MORE_EFFORT
            case.order = order._replace(seconds=order.seconds * _MORE_EFFORT)
        elif coarser and not order.modest and order.depths.max() > coarser.fineness.depths.max() + _DEEPER:
            case.order = order._replace(depths=coarser.fineness.depths + _DEEPER, alone=True, modest=True)
        else:
            _give_up(case)

    def _to_agree(self, solved: Solved) -> float:
        return _DEEPER if self.accuracy.is_final and not solved.proved else 0.0

    def _dearness(self, depths: np.ndarray) -> float:
        """The states and the terms of a series both grow about as the depth does."""
        deepest = float(depths.max())
        return (deepest / self.shallowest) ** 2 * (LOG_COST if deepest > DEEPEST_PLAIN else 1)

    def fineness(self, value: int) -> Fineness:
        """Of the solve that a value was settled by."""
        solved = self.cases[value].solved
        assert solved
        return solved.fineness

    def best_start(self, value: int) -> np.ndarray:
        """The depths from which a value like this one would be settled soonest."""
        solved = self.cases[value].solved
        assert solved
        return _asked_for(solved) - self._to_agree(solved)

    def too_large(self, value: int, where: str = "") -> TooLarge:
        case = self.cases[value]
        if not case.refusal:
            return TooLarge(f"cannot reach its accuracy{where}")
        purpose = ", to be sure of data that are this improbable under the model" if case.solved else ""
        return too_large(case.refusal, where + purpose)


def settle_many(
    batch: ExactBatch, accuracy: Accuracy, values: np.ndarray, start: np.ndarray | float
) -> Control:
    """They share the patience, unless one that was hurried turns out otherwise with all of it."""
    control = Control(batch, accuracy.shared_by(len(values)), values, start=start).run()
    hurried = np.flatnonzero(control.having(Outcome.HURRIED))
    if len(values) == 1 or not hurried.size:
        return control
    highest = hurried[np.argmax(control.lower[hurried, 0])]
    for value in {hurried[0], highest}:
        check = Control(batch, accuracy, values[[value]]).run()
        if accuracy.differs(check.lower[0, 0], control.lower[value, 0]):
            return Control(batch, accuracy, values, start=check.best_start(0)).run()
    return control


def _asked_for(solved: Solved) -> np.ndarray:
    depths = solved.fineness.depths
    return np.minimum(solved.wanted_depths, depths + np.maximum(depths, _LEAP))


def _is_unexplained(solved: Solved | None) -> bool:
    return solved is not None and solved.died_at >= 0 and not solved.refusal


def _give_up(case: Case) -> None:
    case.outcome = Outcome.UNEXPLAINED if _is_unexplained(case.solved) else Outcome.TOO_LARGE


def _within(first: np.ndarray, second: np.ndarray, reach: float, wanted: np.ndarray) -> np.ndarray:
    """For each value, at all the checks that are `wanted`."""
    with np.errstate(invalid="ignore"):
        close = np.abs(first - second) <= reach + _ROUNDING * np.abs(np.maximum(first, second))
    return (close | (first == second) | ~wanted).all(axis=1)
