"""The posterior of one or two parameters on a quadrature grid, after each report time.

    p(node | data so far)  is proportional to  the node's prior mass * the likelihood of the data so far

The posterior narrows as the data come in, so the grid must resolve it at many times. The engine gives the
running likelihoods at the nodes, `panels.py` refines the axes where some posterior is rough, and that is
repeated until nothing changes. `analysis/grid_states.py` then mixes the hidden states by these weights.

A *stop* is a time at which the engine halts, and a *report stop* is one at which results are wanted.
"""

import itertools
import math
from collections.abc import Iterator

import numpy as np

from crnpf.base import limits
from crnpf.base.arguments import whole_number
from crnpf.base.errors import FilterCollapse, RunError, quoted
from crnpf.base.progress import Progress, over_rounds
from crnpf.engines.accuracy import FOR_A_FILTER, CostLimit
from crnpf.engines.base import Engine
from crnpf.engines.likelihoods import LikelihoodRequest, Likelihoods, Status
from crnpf.observations.ranges import format_cell
from crnpf.results.variables import INTERVAL

from .panels import ROUGHNESS, ROUGHNESS_IF_DISCONTINUOUS, Axis, discontinuous_parameters

_TIMES_RESOLVED = 24  # times at which the quadrature must resolve the posterior, spread over all the series
_SHARE_WORTH_A_WARNING = 1e-3  # of the posterior, at nodes whose likelihood may be too low
_MAX_NODES_FOR_SUPPORT = 150  # past this many nodes, the search between them for a positive likelihood ends
# A node far from the posterior can be expensive, and a short try mostly shows that it does not matter.
_COST_LIMIT_FOR_A_NODE = CostLimit(seconds=0.25, max_seconds=100.0)
# Seconds to look for a state that explains the data; short, since impossible data would have every node
# search in vain.
_SEARCH_LIMIT_FOR_A_NODE = 0.3


class QuadratureGrid:
    """The refined grid of an `engine`'s problem, with at least `min_nodes` along each unknown parameter.

    Without unknown parameters it has one node. Making it raises a RunError if the data cannot be explained.

    Attributes
    ----------
    nodes : (node, parameter)
    has_every_stop : whether the reply has the running log-likelihood at all stops, or only at report stops
    likelihoods : the engine's reply at the nodes
    log_posterior : (node, column)
        The log of the prior mass times the likelihood of all the data up to a stop; -inf where that is
        negligible. `columns` gives each stop's column.
    log_evidence : (column,)
        The log of its sum over the nodes.
    """

    def __init__(self, engine: Engine, min_nodes: int, progress: Progress | None) -> None:
        self.engine = engine
        self.problem = problem = engine.problem
        self._progress = over_rounds(progress)
        discontinuous = discontinuous_parameters(problem.model)
        self._may_be_discontinuous = discontinuous or problem.domain.entangled
        # Two parameters could not afford the nodes that a discontinuity calls for.
        is_strict = self._may_be_discontinuous and len(problem.model.priors) == 1
        self._axes = [
            Axis(
                prior,
                whole_number("nodes", min_nodes, limits.EXACT_NODES),
                ROUGHNESS_IF_DISCONTINUOUS if is_strict else ROUGHNESS,
                problem.domain.borders(name),
            )
            for name, prior in problem.model.priors.items()
        ]
        self._search_limit = _SEARCH_LIMIT_FOR_A_NODE if self._axes else FOR_A_FILTER.search_limit
        # A single solve can afford every stop, and the search for outliers then has what it needs.
        self.has_every_stop = not (self._axes or problem.model.effects)
        self._stops = np.arange(problem.stop_count) if self.has_every_stop else self._report_stops()

        self.likelihoods = self._compute(self._find_support() if discontinuous else None)
        resolved = self.columns(self._stops_to_resolve())
        while self._refine_axes(resolved):
            self.likelihoods = self._compute(self.likelihoods)
        log_terms = self._log_terms()
        negligible = np.logaddexp.reduce(log_terms, axis=0) + math.log(
            FOR_A_FILTER.tolerance / len(self.nodes)
        )
        self.log_posterior = np.where(log_terms >= negligible, log_terms, -np.inf)
        self.log_evidence = np.logaddexp.reduce(self.log_posterior, axis=0)

    def columns(self, stops: np.ndarray | int) -> np.ndarray:
        """Return the column of `log_posterior` for each of these stops, which must be report stops."""
        return np.asarray(np.searchsorted(self._stops, stops))

    def weights(self, stop: int) -> np.ndarray:
        """Return each node's posterior probability, given the data up to a stop."""
        column = self.columns(stop)
        return np.exp(self.log_posterior[:, column] - self.log_evidence[column])

    @property
    def most_probable(self) -> np.ndarray:
        """The node with the most mass, given all the data."""
        return self.nodes[np.argmax(self.log_posterior[:, -1])]

    def describe_parameters(self, weights: np.ndarray) -> np.ndarray:
        """Return (parameter, STATISTICS), for nodes with these `weights`."""
        rows = []
        for axis, masses in zip(self._axes, self._marginals(weights), strict=True):
            mean = masses @ axis.nodes
            rows.append([mean, np.sqrt(masses @ (axis.nodes - mean) ** 2), *axis.quantiles(masses, INTERVAL)])
        return np.array(rows)

    def marginal_densities(self, weights: np.ndarray) -> np.ndarray:
        """Return (node, parameter): each parameter's marginal posterior density at its value in the node."""
        along_axes = [
            masses / axis.widths for masses, axis in zip(self._marginals(weights), self._axes, strict=True)
        ]
        return np.column_stack([density.ravel() for density in np.meshgrid(*along_axes, indexing="ij")])

    def warnings(self) -> Iterator[str]:
        if self._may_be_discontinuous:
            yield (
                f"the likelihood may be discontinuous in {' and '.join(self._may_be_discontinuous)}, so "
                "the quadrature need not settle; check the result with `crnpf infer`"
            )
        if self.weights(self._stops[-1])[self.likelihoods.may_be_low].sum() > _SHARE_WORTH_A_WARNING:
            yield f"{self.engine.why_too_low}; check the rates and the model"

    def _marginals(self, weights: np.ndarray) -> list[np.ndarray]:
        """Sum `weights`, whose last axis goes by node, over all parameters but one; for each parameter."""
        count = len(self._axes)
        shaped = weights.reshape(*weights.shape[:-1], *(axis.size for axis in self._axes))
        return [
            shaped.sum(axis=tuple(other - count for other in range(count) if other != kept))
            for kept in range(count)
        ]

    def _report_stops(self) -> np.ndarray:
        firsts, schedules = self.problem.first_stops, self.problem.schedules
        return np.concatenate(
            [first + each.stops_at(each.report_times) for first, each in zip(firsts, schedules, strict=False)]
        )

    def _stops_to_resolve(self) -> np.ndarray:
        """Return a few evenly spread report stops of each series, and those with whole distributions."""
        count, found = max(_TIMES_RESOLVED // len(self.problem.schedules), 1), []
        for first, schedule in zip(self.problem.first_stops, self.problem.schedules, strict=False):
            spread = np.linspace(schedule.report_times.size - 1, 0, count).astype(int)
            found.append(
                first + schedule.stops_at(np.union1d(schedule.report_times[spread], schedule.law_times))
            )
        return np.concatenate(found)

    def _ask(self, earlier: Likelihoods | None, is_trial: bool = False) -> Likelihoods:
        """Lay out the nodes of the present axes, and return the engine's reply for them."""
        if math.prod(axis.size for axis in self._axes) > limits.EXACT_NODES:
            raise RunError(
                f"the exact filter would need more than its limit of {limits.EXACT_NODES:,} quadrature "
                "nodes; use `crnpf infer`"
            )
        nodes = list(itertools.product(*(axis.nodes.tolist() for axis in self._axes)))
        self.nodes = np.array(nodes, float).reshape(len(nodes), len(self._axes))
        log_masses = [sum(each) for each in itertools.product(*(axis.log_prior_mass for axis in self._axes))]
        self._log_prior = np.where(self.problem.allows(self.nodes), np.array(log_masses, float), -np.inf)
        request = LikelihoodRequest(
            accuracy=FOR_A_FILTER.shared_by(len(nodes))._replace(search_limit=self._search_limit),
            cost_limit=_COST_LIMIT_FOR_A_NODE if self._axes else CostLimit(),
            is_trial=is_trial,
            log_weights=self._log_prior,
            stops=self._stops,
            warm_start=earlier and earlier.warm_start,
            progress=self._progress,
        )
        return self.engine.log_likelihoods(self.nodes, request, np.random.default_rng(0))

    def _find_support(self) -> Likelihoods:
        """Halve the panels until some node has a positive likelihood, or nodes run out. Return the reply.

        Where the likelihood is discontinuous, all the parameter values that can make the data may lie between
        two nodes.
        """
        while True:
            reply = self._ask(None, is_trial=True)
            if np.isfinite(reply.total).any() or len(self.nodes) > _MAX_NODES_FOR_SUPPORT:
                return reply
            for axis in self._axes:
                axis.halve_panels()

    def _compute(self, earlier: Likelihoods | None) -> Likelihoods:
        """Return the likelihoods at the present nodes, or raise the reason why some are unknown."""
        reply = self._ask(earlier)
        if self._longer_search_helps(reply):
            self._search_limit = FOR_A_FILTER.search_limit
            reply = self._ask(None)
        is_too_costly = reply.having(Status.TOO_COSTLY)
        if is_too_costly.any():
            raise reply.too_large(int(np.argmax(is_too_costly)))
        if reply.having(Status.UNEXPLAINED).any() or np.isneginf(reply.total).all():
            raise self._collapse(reply)
        return reply

    def _longer_search_helps(self, reply: Likelihoods) -> bool:
        """Return whether a longer search for a state that explains the data succeeds.

        It is tried at one node: the unexplained one that got furthest through the data.
        """
        if self._search_limit == FOR_A_FILTER.search_limit or not reply.having(Status.UNEXPLAINED).any():
            return False
        request = LikelihoodRequest(FOR_A_FILTER, stops=self._stops)
        again = self.engine.log_likelihoods(self.nodes[[_furthest(reply)]], request, np.random.default_rng(0))
        return bool(again.status[0] == Status.COMPUTED)

    def _log_terms(self) -> np.ndarray:
        """Return (node, column): the log of the prior mass times the likelihood up to the stop."""
        by_series = self.likelihoods.by_series
        of_earlier_series = np.cumsum(np.column_stack([np.zeros(len(by_series)), by_series[:, :-1]]), axis=1)
        log_likelihoods = of_earlier_series[:, self.problem.series_of(self._stops)] + self.likelihoods.running
        return log_likelihoods + self._log_prior[:, None]

    def _refine_axes(self, columns: np.ndarray) -> bool:
        """Refine each axis for the posteriors in these columns. Return whether any changed."""
        log_weights = self._log_terms()[:, columns].T
        weights = np.exp(log_weights - np.logaddexp.reduce(log_weights, axis=1, keepdims=True))
        changed = [
            axis.refine(masses) for axis, masses in zip(self._axes, self._marginals(weights), strict=True)
        ]
        return any(changed)

    def _collapse(self, reply: Likelihoods) -> FilterCollapse:
        """Return the error that names the stop at which the node that got furthest lost its last state."""
        problem, node = self.problem, _furthest(reply)
        failed_at = reply.failed_at[node] if reply.failed_at[node] >= 0 else problem.stop_count - 1
        series = int(problem.series_of(failed_at))
        schedule, stop = problem.schedules[series], failed_at - problem.first_stops[series]
        which = problem.describe_series(series) or "the path"
        cells = [
            f"{quoted(name)} = {format_cell(value)}" for name, value in schedule.readings_at(stop).items()
        ]
        what = ", ".join(cells) or "it"
        if reply.status[node] == Status.UNEXPLAINED:
            cause = f"{which} has probability zero, or too little for the exact filter to find,"
            return schedule.collapse_error(stop, cause, f"no state within its reach can make {what}")
        return schedule.collapse_error(stop, f"{which} has probability zero", f"the model cannot make {what}")


def _furthest(reply: Likelihoods) -> int:
    """Return the node that kept a state longest: among the unexplained ones, if there are any."""
    is_unexplained = reply.having(Status.UNEXPLAINED)
    counts = is_unexplained | ~is_unexplained.any()
    return int(np.argmax(np.where(counts, reply.failed_at, -2)))
