"""Quadrature over the random effects behind the `Engine` interface, around any exact engine.

The peak of each series' integrand is first located with rough solves, which may be far too low where the
effects do not fit the data. Only the nodes that matter are then solved under the engine's error control.
Hidden states are a mixture over those nodes, so they use what a series' own data say about its effects.

A *stop* is a time at which an engine halts. `choose.py` and `workers.py` make their engines by `engine_for`.
"""

import heapq
import itertools
import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

from crnpf.base.distinct import positions_of_each
from crnpf.base.errors import FilterCollapse, TooLarge
from crnpf.model.effects import effect_variables, first_values
from crnpf.problem.groups import with_same_distribution_of_effects
from crnpf.problem.problem import Problem

from ..accuracy import FOR_A_SEARCH, FOR_AN_OUTLIER, Accuracy, CostLimit
from ..base import Engine
from ..likelihoods import LikelihoodRequest, Likelihoods, Status
from ..states import HiddenStates, StateDiagnostics, StateQuery, StateRequest
from .integrand import Cohort, Integrals, Integrand, Solves, effects_at
from .lattice import MAX_INTEGRALS, Goal, Lattice

_INTEGRALS_AT_ONCE = 5000  # of several parameter values; each has some hundred nodes
_NODES_THAT_ADD_UP = 10  # solves, roughly, in a total: each gets that share of its error and its cost
_ESTIMATE_PER_TOLERANCE = 10.0  # for interpolation, whose error is estimated for a lower degree than it has
_MAX_SECONDS = 600.0  # for one parameter value
_SECONDS_FOR_A_ROUGH_SOLVE = 1.0  # a node that needs more is most likely far from the data
_NOT_RESOLVED = "cannot reach its accuracy in the integral over the random effects{where}"


def engine_for(kind: type[Engine], problem: Problem, threads: int = 1) -> Engine:
    """Return an engine of that `kind`. An exact one is wrapped in the quadrature, if there are effects."""
    if kind.is_exact and problem.model.effects:
        return EffectsEngine(kind, problem, threads)
    return kind(problem, threads)


class EffectsEngine(Engine):
    """Integrates the likelihoods and the hidden states of one `kind` of exact engine over the effects."""

    def __init__(self, kind: type[Engine], problem: Problem, threads: int = 1) -> None:
        super().__init__(problem, threads)
        self._kind, self.has_own_states, self.why_too_low = kind, kind.has_own_states, kind.why_too_low
        self._cohorts = [
            Cohort(np.array(series), kind(problem.given_effects.subset(series), threads))
            for series in with_same_distribution_of_effects(problem.model, problem.schedules)
        ]
        self._copies = np.array([data.copies for data in problem.series], float)

    def for_problem(self, problem: Problem) -> Engine:
        return EffectsEngine(self._kind, problem, self.threads)

    def _integrate(
        self, values: np.ndarray, integrals: Integrals, goal: Goal, request: LikelihoodRequest
    ) -> tuple[Lattice, Integrand]:
        """Compute the `integrals`. The integrand's `outcome` says what became of each value."""
        if integrals.value.size > MAX_INTEGRALS:
            raise TooLarge.because("would need too many integrals over the random effects")
        integrand = Integrand(self.problem, self._cohorts, values, integrals, request.settings)
        lattice, max_seconds = (
            Lattice(integrals.value.size, integrand.is_count),
            min(max(request.cost_limit), _MAX_SECONDS),
        )
        limit = CostLimit(*(seconds / _NODES_THAT_ADD_UP for seconds in request.cost_limit))
        rough_limit = CostLimit(min(limit.seconds, _SECONDS_FOR_A_ROUGH_SOLVE))
        rough = LikelihoodRequest(FOR_A_SEARCH, rough_limit, is_trial=True)
        lattice.start_at(*integrand.explore(rough, max_seconds))
        lattice.locate(partial(integrand, rough, max_seconds), goal)
        accuracy = request.accuracy._replace(tolerance=request.accuracy.tolerance / _NODES_THAT_ADD_UP)
        is_rough = _rough_will_do(request, np.bincount(integrals.value, goal.copies * lattice.log_integrals))
        if not is_rough:
            lattice.integrate(partial(integrand, LikelihoodRequest(accuracy, limit), _MAX_SECONDS), goal)

        outcome = integrand.outcome
        outcome.may_be_low[integrals.value[lattice.is_cut_off]] = True
        is_unresolved = np.isin(np.arange(len(values)), integrals.value[lattice.has_failed])
        is_unresolved &= outcome.having(Status.COMPUTED)
        outcome.status[is_unresolved] = Status.TOO_COSTLY
        outcome.reason[is_unresolved] = str(TooLarge.because(_NOT_RESOLVED))
        if is_rough and not request.is_trial:
            outcome.status[outcome.having(Status.COMPUTED)] = Status.NEGLIGIBLE
        return lattice, integrand

    def _log_likelihoods(
        self, values: np.ndarray, request: LikelihoodRequest, rng: np.random.Generator
    ) -> Likelihoods:
        last_stops = self.problem.first_stops[1:] - 1
        stops = last_stops if request.stops is None else np.union1d(request.stops, last_stops)
        has_weight = (
            np.ones(len(values), bool) if request.log_weights is None else request.log_weights > -np.inf
        )
        solved, at_once = np.flatnonzero(has_weight), max(_INTEGRALS_AT_ONCE // stops.size, 1)
        replies = []
        for first in range(0, solved.size, at_once):
            replies.append(self._at_stops(values[solved[first : first + at_once]], stops, request, rng))
            if request.progress:
                request.progress(min((first + at_once) / solved.size, 1.0))
        if skipped := len(values) - solved.size:
            running = np.full((skipped, 0 if request.stops is None else request.stops.size), -np.inf)
            by_series, status = (
                np.full((skipped, last_stops.size), -np.inf),
                np.full(skipped, Status.NEGLIGIBLE),
            )
            replies.append(Likelihoods.of(by_series, running=running, status=status))
        return Likelihoods.joined(replies).take(np.argsort(np.append(solved, np.flatnonzero(~has_weight))))

    def _at_stops(
        self, values: np.ndarray, stops: np.ndarray, request: LikelihoodRequest, rng: np.random.Generator
    ) -> Likelihoods:
        """Return the reply for a few values, from an integral for each of the `stops`."""
        problem, count, series = self.problem, len(values), self.problem.series_of(stops)
        integrals = Integrals(
            np.repeat(np.arange(count), stops.size),
            np.tile(series, count),
            np.tile(stops - problem.first_stops[series], count),
        )
        if request.stops is None:
            goal = _goal(request.accuracy, integrals.value, self._copies[integrals.series])
        else:  # a sum has one stop of each series, so each gets an equal share of the error
            size = integrals.value.size
            goal = _goal(request.accuracy, np.arange(size), np.full(size, self._copies.sum()))
        lattice, integrand = self._integrate(values, integrals, goal, request)

        outcome, ends = integrand.outcome, np.searchsorted(stops, problem.first_stops[1:] - 1)
        logs = lattice.log_integrals.reshape(count, -1) * self._copies[series]
        logs[outcome.status >= Status.TOO_COSTLY] = np.nan
        reply = Likelihoods.of(
            logs[:, ends],
            status=outcome.status,
            reason=outcome.reason.astype(str),
            may_be_low=outcome.may_be_low,
            seconds=outcome.seconds,
        )
        if len(self._cohorts) == 1:
            reply.feedback = outcome.feedback
        if request.stops is not None:
            reply.running = logs[:, np.searchsorted(stops, request.stops)]
            reply.failed_at = np.where(
                np.isneginf(reply.total), stops[np.argmax(np.isneginf(logs), axis=1)], -1
            )
        if request.effect_draws:
            nodes = lattice.sample(request.effect_draws, rng).reshape(
                count, stops.size, request.effect_draws, -1
            )
            reply.effects = self._first_values(self._values_at(values, nodes[:, ends]))
        if request.final_states:
            nodes = lattice.sample(1, rng).reshape(count, stops.size, 1, -1)
            self._require_all(reply)
            reply.final_states = self._final_states(
                self._values_at(values, nodes[:, ends])[:, :, 0], request, rng
            )
        return reply

    def running_for_outliers(self, value: np.ndarray, settings: Any, rng: np.random.Generator) -> np.ndarray:
        """Take each series at the node that fits it best, since an integral for every stop would be slow.

        What the series loses by its uncertain effects is charged to its first observation.
        """
        problem, count = self.problem, len(self.problem.schedules)
        lengths, series = np.diff(problem.first_stops), problem.series_of(np.arange(problem.stop_count))
        whole = Integrals(np.zeros(count, int), np.arange(count), lengths - 1)
        request = LikelihoodRequest(FOR_AN_OUTLIER, settings=settings)
        lattice, _ = self._integrate(
            value[None], whole, _goal(FOR_AN_OUTLIER, whole.value, self._copies), request
        )
        if not np.isfinite(lattice.log_integrals).all():
            return np.full(problem.stop_count, np.nan)
        best = lattice.nodes[
            np.lexsort((lattice.weights, lattice.integrals))[np.cumsum(np.bincount(lattice.integrals)) - 1]
        ]
        stops = np.arange(problem.stop_count) - problem.first_stops[series]
        integrand = Integrand(problem, self._cohorts, value[None], Integrals(0 * series, series, stops), None)
        running = integrand(request, _MAX_SECONDS, np.arange(series.size), best[series])
        has_seen = stops >= np.array([each.first_observation for each in problem.schedules])[series]
        charged = running + (lattice.log_integrals - running[problem.first_stops[1:] - 1])[series]
        return np.where(has_seen, charged, 0.0) * self._copies[series]

    def _values_at(self, values: np.ndarray, nodes: np.ndarray) -> np.ndarray:
        """Return the parameter values and then the draws at `nodes`; both are (value, series, sample, :)."""
        found = np.empty((*nodes.shape[:-1], values.shape[1] + nodes.shape[-1]))
        for series, _ in self._cohorts:
            own = nodes[:, series].reshape(-1, nodes.shape[-1])
            repeated = np.repeat(values, len(own) // len(values), axis=0)
            at_nodes, _ = effects_at(self.problem, series[0], repeated, own)
            found[:, series] = at_nodes.reshape(len(values), series.size, nodes.shape[2], -1)
        return found

    def _named(self, values: np.ndarray, series: int) -> dict[str, np.ndarray | float]:
        """Return by name the first inputs of a `series`, and `values` of (..., parameter then draw)."""
        names = self.problem.given_effects.model.priors
        return {
            **self.problem.series[series].at_start,
            **dict(zip(names, np.moveaxis(values, -1, 0), strict=True)),
        }

    def _first_values(self, values: np.ndarray) -> np.ndarray:
        model = self.problem.model
        inputs = {
            name: np.array([[data.at_start[name]] for data in self.problem.series]) for name in model.inputs
        }
        known = self._named(values, 0) | inputs
        return first_values(model, known | effect_variables(model, known))

    def _final_states(
        self, values: np.ndarray, request: LikelihoodRequest, rng: np.random.Generator
    ) -> np.ndarray:
        """Draw each series' last state at its own `values`, as (value, series, parameter then draw)."""
        model, by_series = self.problem.model, {}
        for cohort, engine in self._cohorts:
            given = engine.log_likelihoods(
                values[:, cohort], LikelihoodRequest(request.accuracy, final_states=True), rng
            )
            for place, series in enumerate(cohort.tolist()):
                kept = effect_variables(model, self._named(values[:, series], series))
                by_series[series] = np.column_stack([given.final_states[:, place], *kept.values()])
        return np.stack([by_series[series] for series in sorted(by_series)], axis=1)

    def _require_all(self, reply: Likelihoods) -> None:
        """Raise an error unless every value has a positive likelihood, and so has hidden states."""
        if (is_too_costly := reply.having(Status.TOO_COSTLY)).any():
            raise reply.too_large(int(np.argmax(is_too_costly)))
        if not np.isfinite(reply.total).all():
            raise FilterCollapse(
                "no value of the random effects within the exact solver's reach explains the data"
            )

    def _hidden_states(
        self, values: np.ndarray, request: StateRequest, rng: np.random.Generator
    ) -> Iterator[HiddenStates]:
        integrals = _integrals_for(request.queries, len(values))
        size = integrals.value.size
        goal = _goal(request.accuracy, np.arange(size), np.ones(size))
        lattice, integrand = self._integrate(values, integrals, goal, LikelihoodRequest(request.accuracy))
        integrand.outcome.total = np.bincount(integrals.value, lattice.log_integrals, len(values))
        self._require_all(integrand.outcome)
        weights = lattice.weights
        matters = weights > math.exp(request.accuracy.log_smallest_probability)
        of_term, weights = lattice.integrals[matters], weights[matters]
        by_cohort = [
            self._mixed_states(
                cohort,
                solves,
                Integrals(*(each[of_term[terms]] for each in integrals)),
                weights[terms],
                integrand.wanted_until(cohort, of_term[terms], solves),
                request,
            )
            for cohort, terms, solves in integrand.by_cohort(of_term, lattice.nodes[matters])
        ]
        yield from heapq.merge(*by_cohort, key=lambda reply: reply.series)

    def _mixed_states(
        self,
        cohort: Cohort,
        solves: Solves,
        terms: Integrals,
        weights: np.ndarray,
        wanted_until: np.ndarray,
        request: StateRequest,
    ) -> Iterator[HiddenStates]:
        """Yield a cohort's hidden states, mixed over the `solves` by the `weights` of the `terms`."""
        place_of = {series: place for place, series in enumerate(cohort.series.tolist())}
        queries = [
            query._replace(
                series=place_of[query.series], wanted_until=wanted_until[:, place_of[query.series]]
            )
            for query in request.queries
            if query.series in place_of
        ]
        questions, which = np.unique([terms.series, terms.stop], axis=1, return_inverse=True)
        terms_of = dict(zip(map(tuple, questions.T.tolist()), positions_of_each(which.ravel()), strict=True))
        given_effects = request._replace(queries=queries, warm_start=None)
        replies = cohort.engine.hidden_states(solves.values, given_effects, np.random.default_rng(0))
        for (place, given), of_one_time in itertools.groupby(
            replies, lambda reply: (reply.series, reply.given)
        ):
            series = int(cohort.series[place])
            own = terms_of[series, given]
            node_weights = np.bincount(solves.of_term[own], weights[own], solves.value.size)
            kept = np.array(
                [*effect_variables(self.problem.model, self._named(solves.values, series)).values()]
            )
            by_stop = defaultdict(list)
            for reply in of_one_time:
                by_stop[reply.stop].append(reply)
            for stop, parts in by_stop.items():
                reply = HiddenStates.joined(parts)
                has_weight = node_weights[reply.value] > 0
                solve = reply.value[has_weight]
                states = np.vstack([reply.states[:, has_weight], kept[:, solve]])
                mixed = reply.weights[has_weight] * node_weights[solve]
                yield HiddenStates(series, stop, given, states, mixed, solves.value[solve])

    def _state_diagnostics(self, series: int) -> StateDiagnostics:
        cohort = next(each for each in self._cohorts if series in each.series)
        return cohort.engine.state_diagnostics(int(np.searchsorted(cohort.series, series)))

    def tuned_settings(self, reply: Likelihoods, settings: Any) -> Any:
        return self._cohorts[0].engine.tuned_settings(reply, settings) if reply.feedback else settings

    def prepare(self, values: np.ndarray, settings: Any) -> None:
        self._cohorts[0].engine.prepare(self.problem.given_effects.stated_values, None)

    def cancel(self) -> None:
        for cohort in self._cohorts:
            cohort.engine.cancel()


def _rough_will_do(request: LikelihoodRequest, totals: np.ndarray) -> bool:
    """Return whether the rough log-likelihoods `totals` answer a request.

    They do in a search, unless one is the best so far. The solver's settings were then tuned on a better
    value, and suit this one unless it fits far worse.
    """
    if request.is_trial:
        return request.stops is None
    is_tuned_search = not request.accuracy.is_final and request.settings is not None
    return is_tuned_search and not (totals > request.log_other_terms).any()


def _goal(accuracy: Accuracy, group_of: np.ndarray, copies: np.ndarray) -> Goal:
    of_interpolation = _ESTIMATE_PER_TOLERANCE * accuracy.tolerance
    return Goal(group_of, copies, accuracy.tolerance, of_interpolation, accuracy.agreement, accuracy.is_final)


def _integrals_for(queries: Sequence[StateQuery], values: int) -> Integrals:
    """Return an integral for each value, and for each stop up to which some query is given the data."""
    parts = []
    for query in queries:
        given = np.unique(query.given)
        value, position = np.nonzero(query.last_wanted(values)[:, None] >= given)
        parts.append([value, np.full(value.size, query.series), given[position]])
    table = np.hstack(parts)
    return Integrals(*table[:, np.argsort(table[0], kind="stable")])
