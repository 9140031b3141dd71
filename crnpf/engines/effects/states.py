"""Hidden states with random effects: a mixture over the nodes, weighted by what each series' data say.

    p(x | data) = sum over the nodes of p(node | data) * p(x | data, node)

A cohort's engine gives the last factor, and the node's effects are appended to each of its states. A *stop*
is a time at which an engine halts. `engine.py` is the caller.
"""

import heapq
import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np

from crnpf.base.distinct import positions_of_each
from crnpf.model.counts import Values
from crnpf.model.effects import effect_variables
from crnpf.model.model import by_name
from crnpf.problem.problem import Problem

from ..accuracy import Accuracy
from ..likelihoods import LikelihoodRequest
from ..states import HiddenStates, StateQuery, StateRequest, joined_by_stop
from .integrand import Cohort, Integrals, Solves
from .quadrature import Quadrature


def mixed_states(
    problem: Problem, cohorts: Sequence[Cohort], values: np.ndarray, request: StateRequest
) -> Iterator[HiddenStates]:
    """Do the work of `Engine.hidden_states`."""
    integrals = _integrals_for(request.queries, len(values))
    each_alone = np.arange(integrals.value.size), np.ones(integrals.value.size)
    quadrature = Quadrature(
        problem, cohorts, values, integrals, LikelihoodRequest(request.accuracy), *each_alone
    )
    quadrature.require_all()
    lattice, integrand = quadrature.lattice, quadrature.integrand
    weights = lattice.weights
    matters = weights > math.exp(request.accuracy.log_smallest_probability)
    integral_of, weights = lattice.integrals[matters], weights[matters]
    by_cohort = []
    for cohort, terms, solves in integrand.by_cohort(integral_of, lattice.nodes[matters]):
        wanted_until = integrand.wanted_until(cohort, integral_of[terms], solves)
        at_the_nodes = _states_at_the_nodes(cohort, solves, wanted_until, request)
        of_terms = Integrals(*(each[integral_of[terms]] for each in integrals))
        by_cohort.append(_mixtures(problem, at_the_nodes, solves, of_terms, weights[terms]))
    return heapq.merge(*by_cohort, key=lambda reply: reply.series)


def _integrals_for(queries: Sequence[StateQuery], values: int) -> Integrals:
    """Return an integral for each value, and for each stop up to which some query is given the data."""
    parts = []
    for query in queries:
        given = np.unique(query.given)
        value, position = np.nonzero(query.last_wanted(values)[:, None] >= given)
        parts.append([value, np.full(value.size, query.series), given[position]])
    table = np.hstack(parts)
    return Integrals(*table[:, np.argsort(table[0], kind="stable")])


def _states_at_the_nodes(
    cohort: Cohort, solves: Solves, wanted_until: np.ndarray, request: StateRequest
) -> Iterator[HiddenStates]:
    """Ask the cohort's engine about its own series. The replies number those as the whole problem does."""
    place_of = {series: place for place, series in enumerate(cohort.series.tolist())}
    queries = [
        query._replace(series=place, wanted_until=wanted_until[:, place])
        for query in request.queries
        if (place := place_of.get(query.series)) is not None
    ]
    own_request = request._replace(queries=queries, warm_start=None)
    for reply in cohort.engine.hidden_states(solves.values, own_request, np.random.default_rng(0)):
        yield reply._replace(series=int(cohort.series[reply.series]))


def _mixtures(
    problem: Problem, replies: Iterator[HiddenStates], solves: Solves, terms: Integrals, weights: np.ndarray
) -> Iterator[HiddenStates]:
    """Mix the `replies` at the `solves`, by the `weights` of the `terms` with the same series and data."""
    questions, which = np.unique([terms.series, terms.stop], axis=1, return_inverse=True)
    terms_of = dict(zip(map(tuple, questions.T.tolist()), positions_of_each(which.ravel()), strict=True))
    for (series, given), of_one_time in itertools.groupby(replies, lambda reply: (reply.series, reply.given)):
        own = terms_of[series, given]
        node_weights = np.bincount(solves.of_term[own], weights[own], solves.value.size)
        effects = _effect_rows(problem, series, solves.values)
        for reply in joined_by_stop(of_one_time):
            has_weight = node_weights[reply.value] > 0
            solve = reply.value[has_weight]
            yield reply._replace(
                states=np.vstack([reply.states[:, has_weight], effects[:, solve]]),
                weights=reply.weights[has_weight] * node_weights[solve],
                value=solves.value[solve],
            )


def final_states(
    problem: Problem,
    cohorts: Sequence[Cohort],
    values: np.ndarray,
    accuracy: Accuracy,
    rng: np.random.Generator,
) -> np.ndarray:
    """Draw each series' last state at its own `values`, which are (value, series, parameter then draw)."""
    request, by_series = LikelihoodRequest(accuracy, final_states=True), {}
    for members, engine in cohorts:
        drawn = engine.log_likelihoods(values[:, members], request, rng).final_states
        for place, series in enumerate(members.tolist()):
            by_series[series] = np.hstack(
                [drawn[:, place], _effect_rows(problem, series, values[:, series]).T]
            )
    return np.stack([by_series[series] for series in sorted(by_series)], axis=1)


def _effect_rows(problem: Problem, series: int, values: np.ndarray) -> np.ndarray:
    """Return a series' `Model.effect_variables` as (variable, value). `values` end with the draws."""
    known: Values = {**problem.series[series].at_start, **by_name(problem.given_effects.model, values)}
    return np.array([*effect_variables(problem.model, known).values()])
