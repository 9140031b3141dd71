"""The one rule by which an exact log-likelihood counts as right, and the search for a solve that meets it.

A solve bounds the log-likelihood from below, and `bound/truncation_error.py` bounds it from above. The rule:

    1. The two bounds are within the tolerance.
    2. If the upper bound is no proof, a solve that may drop a million times as much mass agrees as well.
    3. If there are Magnus steps or implicit ones, a solve with coarser steps agrees as well.

A parameter value that fails is solved again, at the truncation thresholds that its error bound asks for.
There is one for each *stop* (a time at which the solver halts): the share of the mass that may be dropped on
the way there. Where the likelihoods are terms of one weighted sum, a parameter value is left alone once even
its upper bound is negligible in that sum. A solve is *refused* if it passes a limit on states or work. Every
exact likelihood and hidden state of `FspEngine` goes through this.
"""

import math
from dataclasses import dataclass
from enum import Enum, auto

import numpy as np

from crnpf.base.errors import TooLarge
from crnpf.engines.likelihoods import LikelihoodRequest

from ..solve.solver import Resolution
from ..step.advance import LOG_COST
from ..step.status import TOO_MUCH_WORK, too_large
from ..step.uniformization import MIN_PLAIN_LOG_THRESHOLD
from .batch import BatchSolver, SolveRequest, SolveResult, Tolerances

_STATES_DROPPED = 100  # at a stop, roughly, each with about the largest share that may be dropped
_LOG_GAP_FOR_AGREEMENT = 14.0  # between the thresholds of two solves that must agree: a factor of a million
# Divides the allowed disagreement where rates change smoothly with time: halving the time steps may gain
# little on a pulse's flank.
_STRICTER_WITH_WINDOWS = 4
_SPARE_LOG_MARGIN = 6.0  # by which the finer of two solves may need lower thresholds than were foreseen
_STEP_ERROR_SHARE = 0.01  # the error allowed to one implicit step, as a share of the allowed disagreement
_MIN_TIGHTENING = 1.0  # of every log threshold from one solve to the next, so that the search moves on
# A log threshold falls by at most this much, or doubles: a coarse solve overstates what it needs.
_MAX_TIGHTENING = 60.0
_LOG_THRESHOLD_ALWAYS_SEARCHED = -100.0  # down to this, a state that explains the data is sought at any cost
# These end a search that never gets expensive.
_MIN_LOG_THRESHOLD = -1e7
_MAX_HALVINGS = 12
_COST_LIMIT_GROWTH = 8  # for a value that matters, if its limit was too small
_ROUNDING = 1e-13  # as a share of a large logarithm


class Outcome(Enum):
    OPEN = auto()
    RIGHT = auto()  # which includes data that are proved impossible, at -inf
    TIME_LIMITED = auto()  # right, unless states that were dropped long before explain a long misfit
    NEGLIGIBLE = auto()  # in the weighted sum, even at its upper bound
    TOO_LARGE = auto()
    UNEXPLAINED = auto()  # no state within reach explains the data, but that is no proof


ACCEPTED = Outcome.RIGHT, Outcome.TIME_LIMITED


@dataclass(slots=True)
class Case:
    """One parameter value, on its way to an outcome."""

    request: SolveRequest  # for its next solve
    cost_limit: float  # seconds for a solve at the loosest threshold; a finer one may take more
    solved: SolveResult | None = None  # its latest solve that got as far as it had to
    refusal: int = 0  # the status with which its very latest solve was refused, or 0
    seconds: float = 0.0  # spent on it
    outcome: Outcome = Outcome.OPEN


class ErrorControl:
    """Solves at each row of `values` until each has an outcome.

    The first solves are at the log thresholds `start`, unless those are too loose for any value to pass. The
    arrays `lower`, `upper`, `running` and `by_series` hold the best that is known, as in a `batch.Round`.
    """

    def __init__(
        self,
        batch: BatchSolver,
        values: np.ndarray,
        request: LikelihoodRequest,
        start: np.ndarray | float = 0.0,
    ) -> None:
        prepared, accuracy = batch.prepared, request.accuracy
        self.batch, self.request, self.accuracy = batch, request, accuracy
        checked_stops = np.array([prepared.stop_count - 1]) if request.stops is None else request.stops
        stop_count = prepared.facts.stop_count
        self._agreement = accuracy.agreement / (_STRICTER_WITH_WINDOWS if prepared.model.drifts else 1)
        self._tolerances = Tolerances(
            checked_stops=checked_stops,
            gap=accuracy.tolerance,
            poisson_sum_error=max(accuracy.poisson_sum_error / stop_count, np.finfo(float).eps),
            step_error=_STEP_ERROR_SHARE * self._agreement,
            time_limit=accuracy.time_limit,
            seeks_proof=accuracy.is_final,
            log_margin=(_LOG_GAP_FOR_AGREEMENT + _SPARE_LOG_MARGIN) * accuracy.is_final,
        )
        self._loosest = -math.log(_STATES_DROPPED * stop_count / accuracy.agreement)
        log_thresholds = np.minimum(start, np.full(prepared.stop_count, self._loosest))
        cost_limit = request.cost_limit.seconds
        max_seconds = cost_limit * self._relative_cost(log_thresholds)
        self.cases = [
            Case(SolveRequest(row, log_thresholds, 0, max_seconds, prepared.last_stops), cost_limit)
            for row in values
        ]
        if request.wanted_until is not None:
            self._want_only(prepared.last_wanted(request.wanted_until))
        self.lower, self.running = np.full((2, len(values), checked_stops.size), -np.inf)
        self.upper = np.full((len(values), checked_stops.size), np.inf)
        self.by_series = np.full((len(values), len(prepared.schedules)), -np.inf)
        if request.log_weights is not None:
            for value in np.flatnonzero(np.isneginf(request.log_weights)):
                self.cases[value].outcome = Outcome.NEGLIGIBLE
                self.upper[value] = -np.inf

    def _want_only(self, last_wanted: np.ndarray) -> None:
        """End each value's series at these stops. The later ones then need no tight threshold."""
        first = self.batch.prepared.stops.first
        stops, lengths = np.arange(first[-1]), np.diff(first)
        for case, last in zip(self.cases, last_wanted, strict=True):
            log_thresholds = np.where(
                stops <= np.repeat(last, lengths), case.request.log_thresholds, self._loosest
            )
            case.request = case.request._replace(last_wanted=last, log_thresholds=log_thresholds)

    def reuse(self, earlier: "ErrorControl") -> None:
        """Take over what an `earlier` control, with the same checked stops, found at the same values."""
        known = {case.request.values.tobytes(): position for position, case in enumerate(earlier.cases)}
        for ours, case in enumerate(self.cases):
            theirs = known.get(case.request.values.tobytes())
            if theirs is not None:
                self.cases[ours] = earlier.cases[theirs]
                for name in ("lower", "upper", "running", "by_series"):
                    getattr(self, name)[ours] = getattr(earlier, name)[theirs]
        for value in np.flatnonzero(self.having(Outcome.NEGLIGIBLE) & self.matters().any(axis=1)):
            self.cases[value].outcome = Outcome.OPEN

    def run(self) -> "ErrorControl":
        """Solve until no value is open."""
        while (still_open := np.flatnonzero(self.having(Outcome.OPEN))).size:
            self._solve(still_open)
        return self

    def run_trial(self) -> "ErrorControl":
        """Solve each value once, to learn the cost.

        One expensive value has its whole vector refused, so those are tried again alone, until most have
        failed; or all of them, if their terms are wanted. Transition matrices are solved twice, to learn the
        states that the accuracy needs.
        """
        self._solve(np.flatnonzero(self.having(Outcome.OPEN)))
        for value in np.flatnonzero(self.was_refused() & self.having(Outcome.OPEN)):
            have_most_failed = 2 * np.count_nonzero(self.having(Outcome.TOO_LARGE)) > len(self.cases)
            if have_most_failed and self.request.wanted_until is None:
                break
            self._solve(np.array([value]))
        has_matrices = np.array([case.request.matrices is not None for case in self.cases])
        if has_matrices.any():
            self._solve(np.flatnonzero(has_matrices))
        return self

    def having(self, *outcomes: Outcome) -> np.ndarray:
        """Return whether each value has one of these `outcomes`."""
        return np.array([case.outcome in outcomes for case in self.cases])

    def was_refused(self) -> np.ndarray:
        """Return whether each value's latest solve passed a limit."""
        return np.array([case.refusal > 0 for case in self.cases])

    def last_solve(self, value: int) -> SolveResult:
        """Return the latest solve of a value that got as far as it had to. There must be one."""
        solved = self.cases[value].solved
        assert solved
        return solved

    def resolution(self, value: int) -> Resolution:
        """Return the resolution at which a value was accepted."""
        return self.last_solve(value).resolution

    def best_start(self, value: int) -> np.ndarray:
        """Return the first log thresholds with which a value like this one would be accepted soonest."""
        solved = self.last_solve(value)
        return _needed_thresholds(solved) + self._gap_for_agreement(solved)

    def too_large(self, value: int, where: str = "") -> TooLarge:
        """Return the error for a value that was given up.

        `where` says, in its message, which value that is.
        """
        case = self.cases[value]
        if not case.refusal:
            return TooLarge.because(f"cannot reach its accuracy{where}")
        purpose = ", to be sure of data that are this improbable under the model" if case.solved else ""
        return too_large(case.refusal, where + purpose)

    def matters(self) -> np.ndarray:
        """Return whether each value may add to the weighted sum at each checked stop."""
        if self.request.log_weights is None:
            return np.ones(self.upper.shape, bool)
        log_weights = self.request.log_weights[:, None]
        total = np.logaddexp.reduce(self.lower + log_weights, axis=0, initial=self.request.log_other_terms)
        negligible = total + math.log(self.accuracy.tolerance / len(self.cases))
        return (self.upper + log_weights >= negligible) & (log_weights > -np.inf)

    def _solve(self, chosen: np.ndarray) -> None:
        """Solve the `chosen` values once, and decide what becomes of each."""
        cases, coarser = [self.cases[value] for value in chosen], self.lower[chosen]
        found = self.batch.solve([case.request for case in cases], self._tolerances)
        results = [found.results[position] for position in range(len(cases))]
        for case, result in zip(cases, results, strict=True):
            case.seconds += result.seconds
            case.refusal = result.refusal
            case.request = case.request._replace(matrices=result.matrices)
        results = [result._replace(matrices=None) for result in results]
        # A solve that was refused on the way may know less than the one before it.
        refused = np.array([[result.refusal > 0] for result in results])
        for name, better in _BETTER_BOUND.items():
            known, new = getattr(self, name), getattr(found, name)
            known[chosen] = np.where(refused, better(known[chosen], new), new) if refused.any() else new

        matters = self.matters()
        is_blocked = (refused & matters[chosen] & np.isneginf(found.lower)).any(axis=1)
        is_bounded = _within(found.upper, found.lower, self.accuracy.tolerance, matters[chosen])
        agrees = _within(coarser, found.lower, self._agreement, matters[chosen])
        for position, (case, result) in enumerate(zip(cases, results, strict=True)):
            if is_blocked[position]:
                self._plan_after_refusal(case, result)
            elif self._is_right(case, result, is_bounded[position], agrees[position]):
                case.solved = result
                case.outcome = Outcome.TIME_LIMITED if result.is_time_limited else Outcome.RIGHT
            else:
                self._plan_finer_solve(case, result, is_bounded[position])
        for value in np.flatnonzero(~self.having(*ACCEPTED) & ~matters.any(axis=1)):
            self.cases[value].outcome = Outcome.NEGLIGIBLE
        for case in (case for case in cases if case.outcome is not Outcome.OPEN):
            case.request = case.request._replace(matrices=None)

    def _is_right(self, case: Case, result: SolveResult, is_bounded: bool, agrees: bool) -> bool:
        """Apply the rule at the top of this module. Unless the accuracy is final, part 1 is enough."""
        if not self.accuracy.is_final:
            return is_bounded
        coarser = case.solved
        if coarser is None:
            return is_bounded and result.is_proof and not result.has_time_step_error
        if result.has_time_step_error:
            return is_bounded and agrees and coarser.resolution.halvings < result.resolution.halvings
        return is_bounded and (agrees or result.is_proof)

    def _plan_finer_solve(self, case: Case, result: SolveResult, is_bounded: bool) -> None:
        log_thresholds, halvings = result.resolution.log_thresholds, result.resolution.halvings
        tightening = max(self._gap_for_agreement(result), _MIN_TIGHTENING)
        tighter = np.minimum(_needed_thresholds(result), log_thresholds - tightening)
        # Halving the time steps doubles the cost, so it waits until the thresholds are about right.
        halves = self.accuracy.is_final and (is_bounded or case.solved is None)
        needs_logarithms = tighter.min() < MIN_PLAIN_LOG_THRESHOLD  # which would slow the whole vector
        case.request = case.request._replace(
            log_thresholds=tighter,
            halvings=halvings + int(halves),
            max_seconds=case.cost_limit * self._relative_cost(tighter),
            alone=case.request.alone or needs_logarithms,
        )
        case.solved = result
        # Ordinary steps reach an outlier more cheaply than transition matrices, so a final result waits for
        # those steps before the data count as unexplained.
        is_by_matrices = result.needed_states is not None
        has_searched_enough = (
            log_thresholds.min() < _LOG_THRESHOLD_ALWAYS_SEARCHED
            and result.seconds > self.accuracy.search_limit
            and not (is_by_matrices and self.accuracy.is_final)
        )
        is_at_the_limit = log_thresholds.min() < _MIN_LOG_THRESHOLD or halvings > _MAX_HALVINGS
        if is_at_the_limit or (_is_unexplained(result) and has_searched_enough):
            _give_up(case)

    def _plan_after_refusal(self, case: Case, result: SolveResult) -> None:
        """Choose the next solve for a value whose last one was refused, or give the value up.

        It tries in turn: without the other lanes, with a higher cost limit, and with the loosest threshold
        that could still confirm the last whole solve.
        """
        request, coarser = case.request, case.solved
        if result.lanes > 1:
            case.request = request._replace(alone=True)
        elif result.refusal == TOO_MUCH_WORK and case.cost_limit < self.request.cost_limit.max_seconds:
            case.cost_limit *= _COST_LIMIT_GROWTH
            case.request = request._replace(max_seconds=request.max_seconds * _COST_LIMIT_GROWTH)
        elif coarser and not request.is_lenient and _confirming(coarser).min() > request.log_thresholds.min():
            case.request = request._replace(log_thresholds=_confirming(coarser), alone=True, is_lenient=True)
        else:
            _give_up(case)

    def _gap_for_agreement(self, result: SolveResult) -> float:
        return _LOG_GAP_FOR_AGREEMENT if self.accuracy.is_final and not result.is_proof else 0.0

    def _relative_cost(self, log_thresholds: np.ndarray) -> float:
        """Return the cost of a solve at these thresholds, relative to one at the loosest.

        The states and the terms of the Poisson sum each grow about in proportion to the log threshold.
        """
        tightest = float(log_thresholds.min())
        return (tightest / self._loosest) ** 2 * (LOG_COST if tightest < MIN_PLAIN_LOG_THRESHOLD else 1)


_BETTER_BOUND = {"lower": np.maximum, "upper": np.minimum, "running": np.maximum, "by_series": np.maximum}


def _needed_thresholds(result: SolveResult) -> np.ndarray:
    """Return the log thresholds that the error bound asks for, within the limit on one tightening."""
    log_thresholds = result.resolution.log_thresholds
    return np.maximum(result.needed_thresholds, log_thresholds + np.minimum(log_thresholds, -_MAX_TIGHTENING))


def _confirming(result: SolveResult) -> np.ndarray:
    """Return the loosest log thresholds of a solve whose agreement with this one would count."""
    return result.resolution.log_thresholds - _LOG_GAP_FOR_AGREEMENT


def _is_unexplained(result: SolveResult | None) -> bool:
    return result is not None and result.failed_at >= 0 and not result.refusal


def _give_up(case: Case) -> None:
    case.outcome = Outcome.UNEXPLAINED if _is_unexplained(case.solved) else Outcome.TOO_LARGE


def _within(first: np.ndarray, second: np.ndarray, tolerance: float, wanted: np.ndarray) -> np.ndarray:
    """Return whether each row of two tables agrees, in all the columns that are `wanted`."""
    with np.errstate(invalid="ignore"):
        is_close = np.abs(first - second) <= tolerance + _ROUNDING * np.abs(np.maximum(first, second))
    return (is_close | (first == second) | ~wanted).all(axis=1)
