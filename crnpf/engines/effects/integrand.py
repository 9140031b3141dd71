"""The integrand of a series' likelihood: p(data | effects) p(effects), at the nodes of a lattice.

An axis of the lattice is the normal quantile of a continuous draw, or else the count that was drawn. Series
whose effects have one distribution form a *cohort*. It has one exact engine, which is asked about each node
once in a round, and only for the series that need it. `quadrature.py` hands this to a `Lattice`.

A *stop* is a time at which an engine halts, and is counted here within its series.
"""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from crnpf.base.distinct import distinct_columns, positions_of_each
from crnpf.base.errors import TooLarge
from crnpf.base.normal import standard_normal_log_density
from crnpf.model.counts import Values
from crnpf.model.distribution import Distribution
from crnpf.model.effects import at_normal_quantiles, choose_effects
from crnpf.model.model import by_name
from crnpf.problem.problem import Problem

from ..base import Engine
from ..likelihoods import LikelihoodRequest, Likelihoods, Status, values_at_once

_COST_OF_OUTER_NODES = 8.0  # at most, relative to the centre. A solve takes about the square of that.
# Log probabilities of an effect that is a count. Every likely count is tried, since the data may rule out the
# others. The rare ones, down to the smallest float, are tried only if the data rule out all the likely ones.
_LIKELY_COUNT, _RARE_COUNT = -30.0, -745.0
_MAX_LIKELY_COUNTS = 2048
_MAX_NODES_AT_RARE_COUNTS = 4096  # of one integral
# The work in Python, for one node of one series and for one request.
_SECONDS_PER_TERM = 1e-6
_SECONDS_PER_REQUEST = 1e-3


class Cohort(NamedTuple):
    series: np.ndarray  # its numbers in the whole problem; rising
    engine: Engine  # for these series, given their effects


class Integrals(NamedTuple):
    """Each is the likelihood of one series up to one of its stops, at one parameter value."""

    value: np.ndarray  # rising
    series: np.ndarray
    stop: np.ndarray


class Scan(NamedTuple):
    """Where the first nodes of the continuous draws lie, in standard deviations."""

    radius: float
    spacing: float


class Solves(NamedTuple):
    """The distinct pairs of a parameter value and a node, among some terms of one cohort's integrals."""

    of_term: np.ndarray
    value: np.ndarray  # rising
    values: np.ndarray  # (solve, unknown parameter then draw)
    log_prior: np.ndarray  # the log density of the node; -inf where the model is undefined


def effects_at(
    problem: Problem, series: int, values: np.ndarray, nodes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the parameter `values` with one series' draws at the `nodes`, and the nodes' log density."""
    model, log_density = problem.model, np.zeros(len(nodes))

    def choose(axis: int, distribution: Distribution) -> np.ndarray:
        if distribution.is_continuous():
            log_density[:] += standard_normal_log_density(nodes[:, axis])
            return at_normal_quantiles(distribution, nodes[:, axis])
        log_density[:] += distribution.log_density(nodes[:, axis])
        return nodes[:, axis]

    known: Values = {**model.parameters, **by_name(model, values), **problem.series[series].at_start}
    return np.column_stack([values, *choose_effects(model, known, choose).values()]), log_density


class Integrand:
    """Evaluates the `integrals`, and keeps account of each of the parameter `values`.

    Attributes
    ----------
    is_count : whether each axis runs over counts
    had_a_refusal : for each value, whether some rough solve cost too much, and so counted as -inf
    outcome : the status, the reason, the seconds and `may_be_low` of each value, as in a reply

    The cohorts' engines start from the `settings`, and tune them on their first solves that are not rough.
    """

    def __init__(
        self,
        problem: Problem,
        cohorts: Sequence[Cohort],
        values: np.ndarray,
        integrals: Integrals,
        settings: Any,
    ) -> None:
        self._problem, self._cohorts, self._values, self.integrals = problem, cohorts, values, integrals
        self._cohort_of, self._place_of = np.empty((2, len(problem.schedules)), int)  # each series
        for number, cohort in enumerate(cohorts):
            self._cohort_of[cohort.series], self._place_of[cohort.series] = number, range(cohort.series.size)
        self._copies = np.array([data.copies for data in problem.series])
        self._is_running = bool((integrals.stop < np.diff(problem.first_stops)[integrals.series] - 1).any())
        self.is_count = np.array(
            [not draw.distribution.is_continuous() for draw in problem.model.effect_draws]
        )
        self.had_a_refusal = np.zeros(len(values), bool)
        self._first_settings = settings
        self._tuned_settings: dict[Engine, Any] = {}
        self.outcome = Likelihoods.of(np.zeros((len(values), 0)), reason=np.full(len(values), "", object))

    def explore(self, request: LikelihoodRequest, max_seconds: float, scan: Scan) -> tuple[np.ndarray, ...]:
        """Return the nodes from which the lattice starts, with the integral and the log integrand of each.

        A node far out may have huge counts. One that looks far more costly than the centre is left out, as is
        one without a likelihood. The lattice can still ask for them.
        """
        everyone = np.arange(self.integrals.value.size)
        integrals, nodes, has_all = self._grid(everyone, scan, (_LIKELY_COUNT, np.inf), _MAX_LIKELY_COUNTS)
        if not has_all:
            raise TooLarge.because(
                f"would have to sum a random effect over more than {_MAX_LIKELY_COUNTS:,} counts"
            )
        costs, is_central = np.zeros(integrals.size), np.abs(nodes[:, ~self.is_count]).sum(axis=1) == 0
        for cohort, terms, solves in self.by_cohort(integrals, nodes):
            costs[terms] = cohort.engine.relative_costs(solves.values)[solves.of_term]
        at_the_centre = np.zeros(everyone.size)
        np.maximum.at(at_the_centre, integrals[is_central], costs[is_central])
        is_tried = is_central | (costs <= _COST_OF_OUTER_NODES * at_the_centre[integrals])
        integrals, nodes = integrals[is_tried], nodes[is_tried]
        logs = self(request, max_seconds, integrals, nodes)
        is_kept = is_central[is_tried] | ~np.isneginf(logs)
        first = integrals[is_kept], nodes[is_kept], logs[is_kept]

        unexplained = np.setdiff1d(everyone, integrals[~np.isneginf(logs)])
        if not (self.is_count.any() and unexplained.size):
            return first
        rare = self._explore_rare_counts(request, max_seconds, scan, unexplained)
        return tuple(np.concatenate(parts) for parts in zip(first, rare, strict=True))

    def _explore_rare_counts(
        self, request: LikelihoodRequest, max_seconds: float, scan: Scan, chosen: np.ndarray
    ) -> tuple[np.ndarray, ...]:
        """Go on with the `chosen` integrals, whose data rule out every likely count."""
        max_counts = _MAX_NODES_AT_RARE_COUNTS ** (1 / self.is_count.sum())
        integrals, nodes, has_all = self._grid(chosen, scan, (_RARE_COUNT, _LIKELY_COUNT), max_counts)
        logs = self(request, max_seconds, integrals, nodes) if integrals.size else np.zeros(0)
        is_kept = ~np.isneginf(logs)
        if not has_all:
            self.outcome.may_be_low[self.integrals.value[np.setdiff1d(chosen, integrals[is_kept])]] = True
        return integrals[is_kept], nodes[is_kept], logs[is_kept]

    def _grid(
        self, chosen: np.ndarray, scan: Scan, log_priors: tuple[float, float], max_counts: float
    ) -> tuple[np.ndarray, np.ndarray, bool]:
        """Return nodes for the `chosen` integrals, with the integral of each first.

        If some axis runs over counts, only nodes within that range of `log_priors` are returned. The last
        result says whether `max_counts` sufficed for all of those.
        """
        is_count, counts = self.is_count, 4
        quantiles = np.arange(-scan.radius, scan.radius + scan.spacing, scan.spacing).tolist()
        while True:
            axes = [range(counts) if each else quantiles for each in is_count]
            grid = np.array(list(itertools.product(*axes)), float)
            grid = grid[np.square(grid[:, ~is_count]).sum(axis=1) <= scan.radius**2]
            integrals, nodes = np.repeat(chosen, len(grid)), np.tile(grid, (chosen.size, 1))
            if not is_count.any():
                return integrals, nodes, True
            logs = self._log_priors(integrals, nodes)
            is_above = logs > log_priors[0]
            reaches_the_end = (nodes[is_above][:, is_count] == counts - 1).any()
            has_all = not reaches_the_end and np.unique(integrals[is_above]).size == chosen.size
            counts *= 2
            if has_all or counts > max_counts:
                is_within = is_above & (logs <= log_priors[1])
                return integrals[is_within], nodes[is_within], has_all

    def _log_priors(self, integrals: np.ndarray, nodes: np.ndarray) -> np.ndarray:
        logs = np.empty(integrals.size)
        for _, terms, solves in self.by_cohort(integrals, nodes):
            logs[terms] = solves.log_prior[solves.of_term]
        return logs

    def by_cohort(
        self, integrals: np.ndarray, nodes: np.ndarray
    ) -> Iterator[tuple[Cohort, np.ndarray, Solves]]:
        """Yield each cohort, the positions of its terms among these, and the solves that they need."""
        cohorts, which = np.unique(self._cohort_of[self.integrals.series[integrals]], return_inverse=True)
        for number, terms in zip(cohorts.tolist(), positions_of_each(which), strict=True):
            cohort, value = self._cohorts[number], self.integrals.value[integrals[terms]]
            distinct, of_term = distinct_columns(np.vstack([nodes[terms].T, value]))
            value, at = distinct[-1].astype(int), distinct[:-1].T
            values, log_prior = effects_at(self._problem, cohort.series[0], self._values[value], at)
            is_defined = self._problem.allows_effects(values, log_prior)
            yield cohort, terms, Solves(of_term, value, values, np.where(is_defined, log_prior, -np.inf))

    def wanted_until(self, cohort: Cohort, integrals: np.ndarray, solves: Solves) -> np.ndarray:
        """Return the last stop that the terms of these `integrals` need, as (solve, cohort's series)."""
        until = np.full((solves.value.size, cohort.series.size), -1)
        places = solves.of_term, self._place_of[self.integrals.series[integrals]]
        np.maximum.at(until, places, self.integrals.stop[integrals])
        until[np.isneginf(solves.log_prior)] = -1
        return until

    def __call__(
        self, request: LikelihoodRequest, max_seconds: float, integrals: np.ndarray, nodes: np.ndarray
    ) -> np.ndarray:
        """Return the log integrand, solved as the `request` says.

        It is NaN for a value that is given up, as it is once it has taken `max_seconds` in all.
        """
        logs, outcome = np.empty(integrals.size), self.outcome
        for cohort, terms, solves in self.by_cohort(integrals, nodes):
            ours = integrals[terms]
            table = self._solve(cohort, solves, self.wanted_until(cohort, ours, solves), request)
            series = self.integrals.series[ours]
            column = self._place_of[series]
            if self._is_running:
                column = cohort.engine.problem.first_stops[column] + self.integrals.stop[ours]
            logs[terms] = (
                table[solves.of_term, column] / self._copies[series] + solves.log_prior[solves.of_term]
            )
        value = self.integrals.value[integrals]
        outcome.seconds += _SECONDS_PER_TERM * np.bincount(value, minlength=len(self._values))
        outcome.status[(outcome.seconds > max_seconds) & outcome.having(Status.COMPUTED)] = Status.TOO_COSTLY
        return np.where(outcome.having(Status.COMPUTED)[value], logs, np.nan)

    def _solve(
        self, cohort: Cohort, solves: Solves, wanted_until: np.ndarray, request: LikelihoodRequest
    ) -> np.ndarray:
        """Return each solve's log-likelihoods: by series or, if some integrals end early, by stop.

        An engine checks only the sum over the series. If one of them is impossible, that says nothing about
        the others, so they are solved again without it.
        """
        problem = cohort.engine.problem
        stops = np.arange(problem.stop_count)
        series = problem.series_of(stops) if self._is_running else np.arange(len(problem.schedules))
        within = (
            (stops - problem.first_stops[series]) if self._is_running else np.diff(problem.first_stops) - 1
        )
        request = request._replace(stops=stops if self._is_running else None, wanted_until=wanted_until)
        table = np.full((solves.value.size, series.size), -np.inf)
        at_once = values_at_once(problem.stop_count)
        is_open = np.ones(solves.value.size, bool)
        while (chosen := np.flatnonzero(is_open & (wanted_until >= 0).any(axis=1))[:at_once]).size:
            reply = self._ask(cohort.engine, solves.values[chosen], request.take(chosen))
            self._note(reply, solves.value[chosen], request.is_trial)
            found = reply.running if self._is_running else reply.by_series
            is_wanted = within <= wanted_until[chosen][:, series]
            table[chosen] = np.where(is_wanted & ~np.isnan(found), found, -np.inf) if found.size else -np.inf
            is_open[chosen] = False
            if found.size and not request.is_trial:
                solve, column = np.nonzero(is_wanted & np.isneginf(found))
                last_possible = within[column] - 1 if self._is_running else -1
                np.minimum.at(wanted_until, (chosen[solve], series[column]), last_possible)
                is_open[chosen[solve]] = True
        return table

    def _ask(self, engine: Engine, values: np.ndarray, request: LikelihoodRequest) -> Likelihoods:
        settings = self._tuned_settings.get(engine, self._first_settings)
        reply = engine.log_likelihoods(values, request._replace(settings=settings), np.random.default_rng(0))
        if not (request.is_trial or engine in self._tuned_settings):
            self._tuned_settings[engine] = engine.tuned_settings(reply, settings)
            self.outcome.feedback = reply.feedback
        return reply

    def _note(self, reply: Likelihoods, value: np.ndarray, is_rough: bool) -> None:
        """Add what became of some solves to the `outcome` of their values. A rough one may fail."""
        outcome = self.outcome
        np.add.at(outcome.seconds, value, reply.seconds + _SECONDS_PER_REQUEST / value.size)
        if is_rough:
            self.had_a_refusal[value[reply.having(Status.TOO_COSTLY)]] = True
        else:
            outcome.may_be_low[value[reply.may_be_low]] = True
            is_given_up = reply.status >= Status.TOO_COSTLY
            outcome.status[value[is_given_up]] = reply.status[is_given_up]
            outcome.reason[value[is_given_up]] = reply.reason[is_given_up]
