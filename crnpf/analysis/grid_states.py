"""The results of the exact filter: hidden states, with any unknown parameters integrated out on a grid.

At each node of the quadrature grid, the engine gives the distribution of the hidden state. The nodes are
mixed by their posterior weights given the same data:

    p(x | data so far) = sum over the nodes of p(node | data so far) * p(x | data so far, node)

A model without unknown parameters has a grid of one node. `crnpf.exact_filter` calls `fit_on_grid`.
"""

import itertools
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from ..base.arguments import check_array_size
from ..base.progress import Progress, part_of
from ..engines.accuracy import FOR_A_FILTER
from ..engines.states import HiddenStates, StateQuery, StateRequest, joined_by_stop
from ..inference.quadrature.grid import QuadratureGrid
from ..model.expression import evaluate, names_in, substitute
from ..model.model import Model, by_name
from ..results.fit import SeriesFit, describe_states, named_states
from ..results.summary import STATISTICS, Distributions, Marginal, between_nodes, marginal, summarize


def fit_on_grid(grid: QuadratureGrid, smooth: bool, progress: Progress | None) -> list[SeriesFit]:
    """Return each series' results, conditional on its data so far and on all the series before it.

    With `smooth`, they are conditional on all of its own data.
    """
    count = len(grid.problem.schedules)
    mixtures = [_SeriesMixture(grid, series, smooth) for series in range(count)]
    queries = [mixture.query(part_of(progress, series, count)) for series, mixture in enumerate(mixtures)]
    request = StateRequest(queries, FOR_A_FILTER, warm_start=grid.likelihoods.warm_start)
    if grid.engine.has_own_states:
        replies = grid.engine.hidden_states(grid.nodes, request, np.random.default_rng(0))
    else:
        replies = _unknown_states(grid, queries)
    for (series, given), of_one_time in itertools.groupby(replies, lambda reply: (reply.series, reply.given)):
        mixtures[series].add(given, of_one_time)
    return [mixture.fit() for mixture in mixtures]


class _SeriesMixture:
    """Asks for one series' hidden states, and turns the replies into its results.

    A *stop* is a time at which the engine halts. Stops are numbered from the start of the series.
    """

    def __init__(self, grid: QuadratureGrid, series: int, smooth: bool) -> None:
        self._grid, self._series = grid, series
        self._model, self._schedule = grid.problem.model, grid.problem.schedules[series]
        model, schedule = self._model, self._schedule
        self._first_stop = int(grid.problem.first_stops[series])
        self._report_stops = schedule.stops_at(schedule.report_times)
        self._distribution_stops = schedule.stops_at(schedule.law_times).tolist()
        self._past_stops = schedule.stops_at(schedule.past_times).tolist()
        # Each report time is answered by one question: (its stop, the stop up to which the data are given).
        given = np.full_like(self._report_stops, schedule.last_stop) if smooth else self._report_stops
        questions = zip(self._report_stops.tolist(), given.tolist(), strict=True)
        self._report_of = {question: report for report, question in enumerate(questions)}
        quantities = len(model.hidden) + len(model.priors) + len(model.derived)
        shape = (schedule.report_times.size, quantities, len(STATISTICS))
        check_array_size("the results", int(np.prod(shape)))
        self._statistics = np.empty(shape)
        self._on_one_axis = _effects_of_one_draw(model)
        self._distributions: list[Distributions] = []

    def query(self, progress: Progress | None) -> StateQuery:
        questions = set(self._report_of)
        for now in self._distribution_stops:
            questions |= {(stop, now) for stop in (*self._past_stops, now) if stop <= now}
        stops, given = np.array(sorted(questions, key=lambda question: question[::-1])).T
        distinct = np.unique(given)
        has_weight = self._grid.log_posterior[:, self._grid.columns(self._first_stop + distinct)] > -np.inf
        wanted_until = np.where(has_weight, distinct, -1).max(axis=1)
        return StateQuery(self._series, stops, given, wanted_until, progress)

    def add(self, given: int, replies: Iterable[HiddenStates]) -> None:
        """Take all the replies that are given the data up to one stop."""
        model, node_weights = self._model, self._grid.weights(self._first_stop + given)
        parameters = self._grid.describe_parameters(node_weights) if model.priors else None
        wants_distributions = given in self._distribution_stops
        marginals: dict[int, list[Marginal]] = {}
        for reply in joined_by_stop(replies):
            weights = reply.weights * node_weights[reply.value]
            report = self._report_of.get((reply.stop, given))
            if report is not None:
                states = named_states(model, reply.states)
                if model.derived:
                    states |= by_name(model, self._grid.nodes[reply.value])
                found = describe_states(
                    model, self._schedule, self._schedule.report_times[report], states, weights
                )
                self._interpolate_quantiles(found, states, weights)
                self._statistics[report] = (
                    found if parameters is None else np.insert(found, len(model.hidden), parameters, 0)
                )
            if wants_distributions and (reply.stop == given or reply.stop in self._past_stops):
                marginals[reply.stop] = [
                    marginal(counts, weights) for counts in reply.states[: len(model.hidden)]
                ]
        if wants_distributions:
            past = [marginals[stop] for stop in self._past_stops if stop <= given]
            extra = {"parameter_density": self._grid.marginal_densities(node_weights)} if model.priors else {}
            self._distributions.append(
                Distributions(marginals[given], past, self._grid.nodes, node_weights, extra)
            )

    def _interpolate_quantiles(
        self, found: np.ndarray, states: Mapping[str, Any], weights: np.ndarray
    ) -> None:
        """Rewrite the intervals of the random effects that have a lattice's few values on one axis."""
        model = self._model
        for name, draw in self._on_one_axis.items() if weights.size else ():
            drawn, fine_weights = between_nodes(states[draw], weights)
            known = {**model.parameters, **self._schedule.data.at_start, draw: drawn}
            values = evaluate(substitute(model.derived[name], model.variables), known)
            row = len(model.hidden) + list(model.derived).index(name)
            found[row, -2:] = summarize(values[None], fine_weights)[0, -2:]

    def fit(self) -> SeriesFit:
        grid, diagnostics = self._grid, self._grid.engine.state_diagnostics(self._series)
        of_earlier_series = grid.log_evidence[grid.columns(self._first_stop - 1)] if self._series else 0.0
        running = grid.log_evidence[grid.columns(self._first_stop + self._report_stops)] - of_earlier_series
        variables = {"running_log_likelihood": running, **diagnostics.variables}
        return SeriesFit(
            self._schedule, self._statistics, self._distributions, variables, list(diagnostics.warnings)
        )


def _effects_of_one_draw(model: Model) -> dict[str, str]:
    """Return each random effect in which one continuous draw is all that is unknown, with that draw."""
    unknown, found = {*model.priors, *(draw.name for draw in model.effect_draws)}, {}
    for draw in model.effect_draws:
        parts = substitute(model.derived[draw.parameter], model.variables), *draw.parts
        if draw.distribution.is_continuous() and unknown & set().union(*map(names_in, parts)) == {draw.name}:
            found[draw.parameter] = draw.name
    return found


def _unknown_states(grid: QuadratureGrid, queries: Iterable[StateQuery]) -> Iterator[HiddenStates]:
    """Answer each question with no states at all."""
    no_states = np.zeros((len(grid.problem.model.hidden), 0)), np.zeros(0), np.zeros(0, np.int64)
    for query in queries:
        for stop, given in zip(query.stops.tolist(), query.given.tolist(), strict=True):
            yield HiddenStates(query.series, stop, given, *no_states)
