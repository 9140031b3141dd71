"""Quadrature over the random effects behind the `Engine` interface, around any exact engine.

This module turns a request into integrals, one for each parameter value and each *stop* (a time at which an
engine halts) whose log-likelihood is wanted, and those into a reply. `choose.py` and `workers.py` make their
engines by `engine_for`.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from crnpf.model.effects import effect_variables, first_values
from crnpf.problem.groups import with_same_distribution_of_effects
from crnpf.problem.problem import Problem

from ..accuracy import FOR_AN_OUTLIER
from ..base import Engine
from ..likelihoods import LikelihoodRequest, Likelihoods, Status
from ..states import HiddenStates, StateDiagnostics, StateRequest
from .integrand import Cohort, Integrals, Integrand
from .quadrature import MAX_SECONDS, Quadrature
from .states import final_states, mixed_states

_INTEGRALS_AT_ONCE = 5000  # of several parameter values; each has some hundred nodes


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
        self._cohort_of = {series: cohort for cohort in self._cohorts for series in cohort.series.tolist()}
        self._copies = np.array([data.copies for data in problem.series], float)
        self._last_stops = problem.first_stops[1:] - 1

    def for_problem(self, problem: Problem) -> Engine:
        return EffectsEngine(self._kind, problem, self.threads)

    def _log_likelihoods(
        self, values: np.ndarray, request: LikelihoodRequest, rng: np.random.Generator
    ) -> Likelihoods:
        stops = self._last_stops if request.stops is None else np.union1d(request.stops, self._last_stops)
        log_weights = np.zeros(len(values)) if request.log_weights is None else request.log_weights
        solved, skipped = np.flatnonzero(log_weights > -np.inf), np.flatnonzero(log_weights == -np.inf)
        at_once, replies = max(_INTEGRALS_AT_ONCE // stops.size, 1), []
        for first in range(0, solved.size, at_once):
            replies.append(self._at_stops(values[solved[first : first + at_once]], stops, request, rng))
            if request.progress:
                request.progress(min((first + at_once) / solved.size, 1.0))
        if skipped.size:
            logs = np.full((skipped.size, stops.size), -np.inf)
            replies.append(self._reply(logs, stops, request, status=np.full(skipped.size, Status.NEGLIGIBLE)))
        return Likelihoods.joined(replies).take(np.argsort(np.append(solved, skipped)))

    def _integrals(self, count: int, stops: np.ndarray) -> Integrals:
        """Return an integral for each of `count` values and each of the `stops`."""
        series = self.problem.series_of(stops)
        within = stops - self.problem.first_stops[series]
        return Integrals(
            np.repeat(np.arange(count), stops.size), np.tile(series, count), np.tile(within, count)
        )

    def _quadrature(self, values: np.ndarray, stops: np.ndarray, request: LikelihoodRequest) -> Quadrature:
        integrals = self._integrals(len(values), stops)
        group_of, copies = integrals.value, self._copies[integrals.series]
        if request.stops is not None:
            # A sum has one stop of each series, so each gets an equal share of the error.
            group_of, copies = np.arange(group_of.size), np.full(group_of.size, self._copies.sum())
        return Quadrature(self.problem, self._cohorts, values, integrals, request, group_of, copies)

    def _at_stops(
        self, values: np.ndarray, stops: np.ndarray, request: LikelihoodRequest, rng: np.random.Generator
    ) -> Likelihoods:
        """Return the reply for a few values, from an integral for each of the `stops`."""
        quadrature = self._quadrature(values, stops, request)
        outcome = quadrature.outcome
        logs = (
            quadrature.lattice.log_integrals.reshape(len(values), -1)
            * self._copies[self.problem.series_of(stops)]
        )
        logs[outcome.status >= Status.TOO_COSTLY] = np.nan
        reply = self._reply(
            logs,
            stops,
            request,
            status=outcome.status,
            reason=outcome.reason.astype(str),
            may_be_low=outcome.may_be_low,
            seconds=outcome.seconds,
            feedback=outcome.feedback if len(self._cohorts) == 1 else {},  # settings go by a cohort's stops
        )
        whole_series = np.arange(logs.size).reshape(logs.shape)[:, np.searchsorted(stops, self._last_stops)]
        if request.effect_draws:
            reply.effects = self._first_values(quadrature.sample(whole_series, request.effect_draws, rng))
        if request.final_states:
            quadrature.require_all()
            own_values = quadrature.sample(whole_series, 1, rng)[:, :, 0]
            reply.final_states = final_states(self.problem, self._cohorts, own_values, request.accuracy, rng)
        return reply

    def _reply(
        self, logs: np.ndarray, stops: np.ndarray, request: LikelihoodRequest, **known: Any
    ) -> Likelihoods:
        """Return a reply with the log-likelihoods `logs`, which are (value, stop)."""
        reply = Likelihoods.of(logs[:, np.searchsorted(stops, self._last_stops)], **known)
        if request.stops is not None:
            reply.running = logs[:, np.searchsorted(stops, request.stops)]
            first_impossible = stops[np.argmax(np.isneginf(logs), axis=1)]
            reply.failed_at = np.where(np.isneginf(reply.total), first_impossible, -1)
        return reply

    def _first_values(self, values: np.ndarray) -> np.ndarray:
        """Return the random effects at `values` of (value, series, sample, parameter then draw)."""
        model, series = self.problem.model, self.problem.series
        known = dict(zip(model.given_effects.priors, np.moveaxis(values, -1, 0), strict=True))
        known |= {name: np.array([[data.at_start[name]] for data in series]) for name in model.inputs}
        return first_values(model, known | effect_variables(model, known))

    def running_for_outliers(self, value: np.ndarray, settings: Any, rng: np.random.Generator) -> np.ndarray:
        """Take each series at the node that fits it best, since an integral for every stop would be slow.

        What the series loses by its uncertain effects is charged to its first observation.
        """
        problem, request = self.problem, LikelihoodRequest(FOR_AN_OUTLIER, settings=settings)
        lattice = self._quadrature(value[None], self._last_stops, request).lattice
        if not np.isfinite(lattice.log_integrals).all():
            return np.full(problem.stop_count, np.nan)
        stops = np.arange(problem.stop_count)
        _, series, within = every_stop = self._integrals(1, stops)
        integrand = Integrand(problem, self._cohorts, value[None], every_stop, None)
        running = integrand(request, MAX_SECONDS, stops, lattice.highest_nodes[series])
        running += (lattice.log_integrals - running[self._last_stops])[series]
        has_seen = within >= np.array([each.first_observation for each in problem.schedules])[series]
        return np.where(has_seen, running, 0.0) * self._copies[series]

    def _hidden_states(
        self, values: np.ndarray, request: StateRequest, rng: np.random.Generator
    ) -> Iterator[HiddenStates]:
        return mixed_states(self.problem, self._cohorts, values, request)

    def _state_diagnostics(self, series: int) -> StateDiagnostics:
        members, engine = self._cohort_of[series]
        return engine.state_diagnostics(int(np.searchsorted(members, series)))

    def tuned_settings(self, reply: Likelihoods, settings: Any) -> Any:
        return self._cohorts[0].engine.tuned_settings(reply, settings) if reply.feedback else settings

    def prepare(self, values: np.ndarray, settings: Any) -> None:
        self._cohorts[0].engine.prepare(self.problem.given_effects.stated_values, None)

    def cancel(self) -> None:
        for cohort in self._cohorts:
            cohort.engine.cancel()
