"""Compute some integrals over the random effects, to the accuracy and within the cost that a request allows.

The peak of each integrand is first located with rough solves, which may be far too low where the effects do
not fit the data. Only the nodes that matter are then solved under the engine's error control. `engine.py` and
`states.py` say which integrals they need.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np

from crnpf.base.errors import FilterCollapse, TooLarge
from crnpf.problem.problem import Problem

from ..accuracy import FOR_A_SEARCH, CostLimit
from ..likelihoods import LikelihoodRequest, Status
from .integrand import Cohort, Integrals, Integrand, Scan, effects_at
from .lattice import MAX_INTEGRALS, Goal, Lattice

MAX_SECONDS = 600.0  # for one parameter value
_SOLVES_THAT_ADD_UP = 10  # in a total, roughly: each gets that share of its error and of its cost
_ESTIMATE_PER_TOLERANCE = 10.0  # for interpolation, whose error is estimated for a lower degree than it has
_SECONDS_FOR_A_ROUGH_SOLVE = 1.0  # a node that needs more is most likely far from the data
# The first nodes of an integral over one draw (41 nodes) or two (253). A wide, fine scan finds a second peak,
# as when a rate first raises a count and then lowers it. A search for parameters can afford only a quick one.
_THOROUGH_SCANS = {1: Scan(radius=5, spacing=0.25), 2: Scan(radius=4.5, spacing=0.5)}
_QUICK_SCAN = Scan(radius=3, spacing=1.0)
_NOT_RESOLVED = "cannot reach its accuracy in the integral over the random effects{where}"


class Quadrature:
    """The `integrals` at some parameter `values`, computed as the `request` says.

    `group_of` gives each integral's group. A group shares one tolerance, against which an integral's error
    counts as many times as its series has `copies`.

    Attributes
    ----------
    lattice, integrand : as they were left
    outcome : what became of each value, as in a reply
    """

    def __init__(
        self,
        problem: Problem,
        cohorts: Sequence[Cohort],
        values: np.ndarray,
        integrals: Integrals,
        request: LikelihoodRequest,
        group_of: np.ndarray,
        copies: np.ndarray,
    ) -> None:
        if integrals.value.size > MAX_INTEGRALS:
            raise TooLarge.because("would need too many integrals over the random effects")
        self._problem, self._cohorts, self._values, self._integrals = problem, cohorts, values, integrals
        self.integrand = Integrand(problem, cohorts, values, integrals, request.settings)
        self.outcome = self.integrand.outcome
        accuracy = request.accuracy
        of_interpolation = _ESTIMATE_PER_TOLERANCE * accuracy.tolerance
        goal = Goal(
            group_of, copies, accuracy.tolerance, of_interpolation, accuracy.agreement, accuracy.is_final
        )
        self.lattice = self._located(request, goal)
        rough_totals = self._sums_by_value(copies * self.lattice.log_integrals)
        if _rough_will_do(request, rough_totals):
            self._accept_rough(request, rough_totals)
        else:
            self._integrate(request, goal)

    def _located(self, request: LikelihoodRequest, goal: Goal) -> Lattice:
        """Return a lattice with the nodes that matter, as found by rough solves."""
        is_count = self.integrand.is_count
        is_thorough = request.accuracy.is_final and not request.is_trial
        scan = _THOROUGH_SCANS[is_count.size] if is_thorough else _QUICK_SCAN
        # At the accuracy of a search, a solve can lose a node altogether, and with it a whole peak.
        accuracy = request.accuracy if is_thorough else FOR_A_SEARCH
        seconds = min(_limit_of_a_solve(request).seconds, _SECONDS_FOR_A_ROUGH_SOLVE)
        rough = LikelihoodRequest(accuracy, CostLimit(seconds), is_trial=True)
        max_seconds = min(max(request.cost_limit), MAX_SECONDS)
        lattice = Lattice(self._integrals.value.size, is_count, scan.spacing)
        lattice.start_at(*self.integrand.explore(rough, max_seconds, scan))
        lattice.locate(partial(self.integrand, rough, max_seconds), goal)
        return lattice

    def _accept_rough(self, request: LikelihoodRequest, totals: np.ndarray) -> None:
        self._give_up(np.isneginf(totals) & self.integrand.had_a_refusal, "")
        self._note_failures()
        if not request.is_trial:
            self.outcome.status[self.outcome.having(Status.COMPUTED)] = Status.NEGLIGIBLE

    def _integrate(self, request: LikelihoodRequest, goal: Goal) -> None:
        accuracy = request.accuracy._replace(tolerance=request.accuracy.tolerance / _SOLVES_THAT_ADD_UP)
        of_a_solve = LikelihoodRequest(accuracy, _limit_of_a_solve(request))
        self.lattice.integrate(partial(self.integrand, of_a_solve, MAX_SECONDS), goal)
        self._note_failures()

    def _sums_by_value(self, terms: np.ndarray) -> np.ndarray:
        return np.bincount(self._integrals.value, terms, len(self._values))

    def _note_failures(self) -> None:
        self.outcome.may_be_low |= self._sums_by_value(self.lattice.is_cut_off) > 0
        self._give_up(self._sums_by_value(self.lattice.has_failed) > 0, str(TooLarge.because(_NOT_RESOLVED)))

    def _give_up(self, values: np.ndarray, reason: str) -> None:
        """Mark these `values` as too costly, unless they have been given up for another reason."""
        is_new = values & self.outcome.having(Status.COMPUTED)
        self.outcome.status[is_new], self.outcome.reason[is_new] = Status.TOO_COSTLY, reason

    def require_all(self) -> None:
        """Raise an error unless every integral is positive, as it must be to have hidden states."""
        if (is_too_costly := self.outcome.having(Status.TOO_COSTLY)).any():
            raise self.outcome.too_large(int(np.argmax(is_too_costly)))
        if not np.isfinite(self.lattice.log_integrals).all():
            raise FilterCollapse(
                "no value of the random effects within the exact solver's reach explains the data"
            )

    def sample(self, integrals: np.ndarray, size: int, rng: np.random.Generator) -> np.ndarray:
        """Draw each series' effects from its integrand. `integrals` names those, as (value, series).

        Returns the parameter values followed by the draws, as (value, series, sample, parameter).
        """
        nodes = self.lattice.sample(size, rng)[integrals]
        found = np.empty((*nodes.shape[:-1], self._values.shape[1] + nodes.shape[-1]))
        for series, _ in self._cohorts:
            values = np.repeat(self._values, series.size * size, axis=0)
            at_nodes, _ = effects_at(
                self._problem, series[0], values, nodes[:, series].reshape(len(values), -1)
            )
            found[:, series] = at_nodes.reshape(len(self._values), series.size, size, -1)
        return found


def _limit_of_a_solve(request: LikelihoodRequest) -> CostLimit:
    return CostLimit(*(seconds / _SOLVES_THAT_ADD_UP for seconds in request.cost_limit))


def _rough_will_do(request: LikelihoodRequest, totals: np.ndarray) -> bool:
    """Return whether the rough log-likelihoods `totals` answer a request.

    They do in a search, unless one is the best so far. The solver's settings were then tuned on a better
    value, and suit this one unless it fits far worse.
    """
    if request.is_trial:
        return request.stops is None
    is_tuned_search = not request.accuracy.is_final and request.settings is not None
    return is_tuned_search and not (totals > request.log_other_terms).any()
