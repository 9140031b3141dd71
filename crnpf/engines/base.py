"""The interface by which inference and analysis get likelihoods and hidden states from an engine.

Only simulation, and the filter whose particles carry the parameters (`smc/filter.py`), are called directly.

An engine is made for one `Problem`, and answers two questions about a batch of parameter values:

    log_likelihoods    the log-likelihood of each series
    hidden_states      the distribution of the hidden state at one time, given the data up to another

To add an engine, subclass `Engine`, implement the two abstract methods, and list the class in `choose.py`.
What it cannot do goes into the table in `problem/support.py`. The other methods have defaults, which an
engine may override for speed or for better messages.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any, ClassVar

import numpy as np

from ..problem.groups import with_same_values
from ..problem.problem import Problem
from .accuracy import FOR_AN_OUTLIER
from .likelihoods import LikelihoodRequest, Likelihoods, Status
from .states import HiddenStates, StateDiagnostics, StateQuery, StateRequest


class Engine(ABC):
    """A method for one problem, with the memory that it needs. One thread uses it at a time.

    Parameter `values` are (value, parameter) or, if they differ by series, (value, series, parameter). An
    engine's own methods see only the first form: series with other values are handed to an engine of their
    own.
    """

    name: ClassVar[str]  # in the table of `problem.support`
    is_exact: ClassVar[bool] = True  # if not, its likelihoods are unbiased estimates and its states samples
    has_own_states: bool = True  # if not, it asks another engine for hidden states
    why_too_low: str = "the solver was stopped early"  # explains `Likelihoods.may_be_low`

    def __init__(self, problem: Problem, threads: int = 1) -> None:
        self.problem = problem
        self.threads = threads
        self._engines_of_subsets: dict[tuple[int, ...], Engine] = {}

    def log_likelihoods(
        self, values: np.ndarray, request: LikelihoodRequest, rng: np.random.Generator
    ) -> Likelihoods:
        """Compute the log-likelihood of each series at each of the `values`, which the model must allow.

        A parameter value whose likelihood cannot be computed gets NaN and a status that says why. If the
        model is undefined in a state that some value reaches, a RunError is raised; `isolating_undefined`
        finds that value.
        """
        if values.ndim == 3:
            return self._log_likelihoods_by_series(values, request, rng)
        reply = self._log_likelihoods(values, request, rng)
        if request.final_states and not reply.final_states.size:
            reply.final_states = self._draw_final_states(values, rng)
        return reply

    def hidden_states(
        self, values: np.ndarray, request: StateRequest, rng: np.random.Generator
    ) -> Iterator[HiddenStates]:
        """Yield the distributions that the request's queries ask for, at each of the `values`.

        They come in rising order of their series, and then of `given`, the end of the data that they are
        conditional on. The parameter values may be spread over several replies to one question. A RunError is
        raised if the data cannot be explained.
        """
        if values.ndim == 2:
            yield from self._hidden_states(values, request, rng)
            return
        for query in request.queries:
            alone = request._replace(queries=[query._replace(series=0)], warm_start=None)
            for states in self._for_subset([query.series]).hidden_states(values[:, query.series], alone, rng):
                yield states._replace(series=query.series)

    def state_diagnostics(self, series: int) -> StateDiagnostics:
        """Report on all the hidden states of a series that this engine has yielded so far."""
        if own_engine := self._engines_of_subsets.get((series,)):
            return own_engine.state_diagnostics(0)
        return self._state_diagnostics(series)

    @abstractmethod
    def _log_likelihoods(
        self, values: np.ndarray, request: LikelihoodRequest, rng: np.random.Generator
    ) -> Likelihoods:
        """Do the work of `log_likelihoods`. It may leave out `final_states`, if the engine is exact."""

    @abstractmethod
    def _hidden_states(
        self, values: np.ndarray, request: StateRequest, rng: np.random.Generator
    ) -> Iterator[HiddenStates]:
        """Do the work of `hidden_states`."""

    def _state_diagnostics(self, series: int) -> StateDiagnostics:
        return StateDiagnostics()

    def for_problem(self, problem: Problem) -> "Engine":
        """Return an engine like this one for other data, with the same model."""
        return type(self)(problem, self.threads)

    def running_for_outliers(self, value: np.ndarray, settings: Any, rng: np.random.Generator) -> np.ndarray:
        """Return the log-likelihood of each stop's series after that stop, well enough to find odd rows."""
        request = LikelihoodRequest(
            FOR_AN_OUTLIER, settings=settings, stops=np.arange(self.problem.stop_count)
        )
        return self.log_likelihoods(value[None], request, rng).running[0]

    def likelihood_warnings(self, reply: Likelihoods, settings: Any) -> Iterator[str]:
        """Yield what the user of `crnpf.likelihood` must be told about a reply."""
        if reply.having(Status.UNEXPLAINED).any():
            yield (
                "no state within the exact solver's reach explains the data at some values, which were given "
                "up and got NaN; they may be impossible, and `crnpf filter --method exact` names the row"
            )
        if reply.may_be_low.any():
            yield f"at some values {self.why_too_low}, so their likelihoods may be too low"

    def prepare(self, values: np.ndarray, settings: Any) -> None:  # noqa: B027 (optional)
        """Compile what likelihoods at many values like these will need, in a thread that Ctrl-C can reach."""

    def cancel(self) -> None:  # noqa: B027 (optional)
        """From another thread, stop the computation that is running now. Later ones are not affected."""

    def relative_costs(self, values: np.ndarray) -> np.ndarray:
        """Guess, without solving, how expensive each value is. Values of like cost then share a batch."""
        return np.zeros(len(values))

    def vector_size(self, settings: Any) -> int:
        """Return how many values it computes at once. A batch should hold a multiple of that."""
        return 1

    def tuned_settings(self, reply: Likelihoods, settings: Any) -> Any:
        """Return settings that suit values like those of the `reply`, from its `feedback`."""
        return settings

    def _draw_final_states(self, values: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Draw each series' last state from `_hidden_states`, as (parameter value, series, component)."""
        model, schedules = self.problem.model, self.problem.schedules
        queries = [
            StateQuery.smoothed(series, np.array([schedule.last_stop]))
            for series, schedule in enumerate(schedules)
        ]
        drawn = np.empty((len(values), len(schedules), len(model.hidden) + len(model.variables)))
        for reply in self._hidden_states(values, StateRequest(queries), rng):
            for value in np.unique(reply.value):
                own = np.flatnonzero(reply.value == value)
                drawn[value, reply.series] = reply.states[:, rng.choice(own, p=reply.weights[own])]
        return drawn

    def _for_subset(self, series: list[int]) -> "Engine":
        key = tuple(series)
        if key not in self._engines_of_subsets:
            self._engines_of_subsets[key] = self.for_problem(self.problem.subset(series))
        return self._engines_of_subsets[key]

    def _log_likelihoods_by_series(
        self, values: np.ndarray, request: LikelihoodRequest, rng: np.random.Generator
    ) -> Likelihoods:
        """Solve each group of series with equal values as a problem of its own, and assemble the replies."""
        problem, groups = self.problem, with_same_values(values)
        if len(groups) == 1:
            return self.log_likelihoods(values[:, 0], request, rng)
        # The groups' errors add up. No group sees the whole weighted sum, so none may neglect a term.
        accuracy = request.accuracy._replace(
            tolerance=request.accuracy.tolerance / len(groups),
            agreement=request.accuracy.agreement / len(groups),
        )
        for_a_group = request._replace(accuracy=accuracy, log_weights=None, warm_start=None, progress=None)
        series_of_stop = problem.series_of(np.arange(problem.stop_count))
        replies, stops_of_groups = [], []
        for group in groups:
            own_stops = np.flatnonzero(np.isin(series_of_stop, group))
            if request.stops is not None:
                for_a_group = for_a_group._replace(stops=np.arange(own_stops.size))
            replies.append(self._for_subset(group).log_likelihoods(values[:, group[0]], for_a_group, rng))
            stops_of_groups.append(own_stops)
        return _assembled(replies, groups, stops_of_groups, request)


def _assembled(
    replies: list[Likelihoods],
    groups: list[list[int]],
    stops_of_groups: list[np.ndarray],
    request: LikelihoodRequest,
) -> Likelihoods:
    """Return the reply for all the series, from the replies for groups of them."""

    def side_by_side(name: str, order: np.ndarray) -> np.ndarray:
        return np.concatenate([getattr(reply, name) for reply in replies], axis=1)[:, order]

    def stacked(name: str) -> np.ndarray:
        return np.array([getattr(reply, name) for reply in replies])

    series_order = np.argsort(np.concatenate(groups))
    worst = np.argmax(stacked("status"), axis=0), np.arange(replies[0].total.size)
    failed_at = np.array(
        [
            np.where(reply.failed_at < 0, np.inf, stops[reply.failed_at])
            for reply, stops in zip(replies, stops_of_groups, strict=True)
        ]
    )
    whole = Likelihoods.of(
        side_by_side("by_series", series_order),
        total=stacked("total").sum(axis=0),
        status=stacked("status")[worst],
        reason=stacked("reason")[worst],
        failed_at=np.nan_to_num(failed_at.min(axis=0), posinf=-1).astype(int),
        may_be_low=stacked("may_be_low").any(axis=0),
        cut_off=stacked("cut_off").sum(axis=0),
        seconds=stacked("seconds").sum(axis=0),
    )
    if request.stops is not None:
        whole.running = side_by_side("running", np.argsort(np.concatenate(stops_of_groups))[request.stops])
    if request.final_states:
        whole.final_states = side_by_side("final_states", series_order)
    return whole
