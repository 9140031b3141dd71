"""The finite state projection behind the `Engine` interface.

Log-likelihoods come from the error control of `control/`, and hidden states from the smoothers of
`smoothing/`, at the resolution that the error control accepted. This module only translates between those and
the requests and replies that all engines share. `engines/choose.py` lists it as an exact engine.
"""

import functools
from collections import defaultdict
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from crnpf.base.distinct import distinct_columns
from crnpf.base.errors import FilterCollapse
from crnpf.problem.problem import Problem
from crnpf.vector import team

from ..base import Engine
from ..likelihoods import LikelihoodRequest, Likelihoods, Status
from ..spot_check import spot_check
from ..states import HiddenStates, StateDiagnostics, StateRequest
from .control.batch import BatchSolver
from .control.refinement import ACCEPTED, ErrorControl, Outcome
from .smoothing.final_states import draw_final_states
from .smoothing.queries import SeriesDiagnostics, answer_query
from .smoothing.shared_prior import SmootherFactory
from .solve.prepared import PreparedProblem

# A batch starts from the truncation thresholds that the best parameter values of the last batch needed. Those
# *examples* are the top few by log weight + log-likelihood, unless that is too far below the best. The lower
# quartile of their thresholds is taken, since starting too tight costs less than solving twice.
_EXAMPLES = 4
_LOG_WEIGHT_OF_AN_EXAMPLE = -5.0
_TIGHT_QUANTILE = 0.25
_RETRY_AFTER_GROWTH = 2.0  # matrices that were declined are tried again once steps cost this many times more


class FspSettings(NamedTuple):
    """Where the error control starts. They change the cost, and a result only within its accuracy."""

    # Of the first solve: the log share of the mass that may be dropped on the way to each stop (a time at
    # which the solver halts).
    log_thresholds: np.ndarray | float = 0.0
    has_few_states: bool = False  # if so, more parameter values are solved at once
    similar_states: np.ndarray | None = None  # those that the last transition matrices needed
    # If matrices were declined: what a solve by ordinary steps cost then, and what it costs now.
    seconds_when_declined: float = 0.0
    seconds_by_steps: float = 0.0

    @property
    def tries_matrices(self) -> bool:
        return self.seconds_by_steps >= _RETRY_AFTER_GROWTH * self.seconds_when_declined


class FspEngine(Engine):
    """The exact engine for any network whose hidden state stays within some 100,000 states."""

    name = "fsp"
    why_too_low = (
        "the model fits a long stretch of the data so badly that the exact solver could not afford to rule "
        "out a better explanation among the states that it dropped"
    )

    def __init__(self, problem: Problem, threads: int = 1) -> None:
        super().__init__(problem, threads)
        # What the calls of `hidden_states` have found so far.
        self._start_for_states: np.ndarray | float = 0.0
        self._was_time_limited = False
        self._diagnostics: dict[int, SeriesDiagnostics] = defaultdict(SeriesDiagnostics)

    @cached_property
    def _for_totals(self) -> BatchSolver:
        """For the log-likelihoods of whole series. It solves equal series once, in an order of its own."""
        return BatchSolver(PreparedProblem(self.problem, is_for_likelihood_only=True), self.threads)

    @cached_property
    def _for_states(self) -> BatchSolver:
        return BatchSolver(PreparedProblem(self.problem, is_for_likelihood_only=False), self.threads)

    @cached_property
    def _for_stops(self) -> BatchSolver:
        """For log-likelihoods after given stops within the series.

        Hidden states are asked for next, so each parameter value is solved alone, at its own resolution.
        """
        return BatchSolver(self._for_states.prepared, self.threads, uses_lanes=False)

    def _log_likelihoods(
        self, values: np.ndarray, request: LikelihoodRequest, rng: np.random.Generator
    ) -> Likelihoods:
        if request.stops is None:
            batch, settings = self._for_totals, request.settings or FspSettings()
        else:  # `request.settings` has thresholds for the stops of `_for_totals`, which differ
            batch, settings = self._for_stops, FspSettings()
        batch.progress = request.progress
        batch.has_few_states = settings.has_few_states
        batch.similar_states = settings.similar_states
        batch.tries_matrices = settings.tries_matrices
        if request.final_states:
            return self._with_final_states(batch, values, request, settings.log_thresholds, rng)
        return self._reply(self._controlled(batch, values, request, settings.log_thresholds))

    def _controlled(
        self, batch: BatchSolver, values: np.ndarray, request: LikelihoodRequest, start: np.ndarray | float
    ) -> ErrorControl:
        """Run the error control, and return it.

        In a batch without `log_weights`, the values divide the time limit among them. Up to two values that
        hit it are solved again with the full limit. If that raises a log-likelihood, the whole batch is
        solved again with the full limit.
        """
        if request.is_trial or request.log_weights is not None or len(values) == 1:
            control = ErrorControl(batch, values, request, start)
            if request.warm_start:
                control.reuse(request.warm_start)
            return control.run_trial() if request.is_trial else control.run()
        quickly = request._replace(accuracy=request.accuracy.shared_by(len(values)))
        control = ErrorControl(batch, values, quickly, start).run()
        time_limited = np.flatnonzero(control.having(Outcome.TIME_LIMITED))
        if not time_limited.size:
            return control
        suspects = {time_limited[0], time_limited[np.argmax(control.lower[time_limited, -1])]}
        check = spot_check(
            self._reply(control),
            suspects,
            lambda value: self._reply(
                ErrorControl(batch, values[[value]], request.take(np.array([value]))).run()
            ),
            request.accuracy,
        )
        if not check.was_too_low:
            return control
        return ErrorControl(batch, values, request, check.reply.warm_start.best_start(0)).run()

    def _reply(self, control: ErrorControl) -> Likelihoods:
        prepared, request, cases = control.batch.prepared, control.request, control.cases
        status = _statuses(control)
        unless_given_up = np.where(status < Status.TOO_COSTLY, 0.0, np.nan)
        reasons = [
            str(control.too_large(value, "{where}")) if is_too_costly else ""
            for value, is_too_costly in enumerate((status == Status.TOO_COSTLY).tolist())
        ]
        reply = Likelihoods.of(
            control.by_series[:, prepared.solved_as] * prepared.copies + unless_given_up[:, None],
            total=control.lower[:, -1] + unless_given_up,
            status=status,
            reason=np.array(reasons),
            may_be_low=control.having(Outcome.TIME_LIMITED),
            seconds=np.array([case.seconds for case in cases]),
            warm_start=control,
        )
        if request.stops is not None:
            # A value that was left unsolved as negligible has no resolution for hidden states, so it gets no
            # weight.
            running = np.where(control.having(Outcome.NEGLIGIBLE)[:, None], -np.inf, control.running)
            reply.running = (
                running * prepared.copies[self.problem.series_of(request.stops)] + unless_given_up[:, None]
            )
            reply.failed_at = np.array([case.solved.failed_at if case.solved else -1 for case in cases])
        elif request.wanted_until is not None:
            reply.feedback = {} if request.is_trial else _feedback_for_all(control, self.problem)
        elif request.is_trial or request.log_weights is not None:
            reply.feedback = _feedback(control, self.problem)
        return reply

    def _with_final_states(
        self,
        batch: BatchSolver,
        values: np.ndarray,
        request: LikelihoodRequest,
        start: np.ndarray | float,
        rng: np.random.Generator,
    ) -> Likelihoods:
        """Return the log-likelihoods, with a draw of each series' last hidden state for each row of `values`.

        Draws from a posterior repeat, so each distinct parameter value is solved once.
        """
        distinct, case_of = np.unique(values, axis=0, return_inverse=True)
        control = self._all_accepted(batch, distinct, request, start)
        reply = self._reply(control).take(case_of)
        reply.final_states, seconds = draw_final_states(control, case_of, rng)
        reply.seconds = np.full(
            len(values), (sum(case.seconds for case in control.cases) + seconds) / len(values)
        )
        return reply

    def _all_accepted(
        self, batch: BatchSolver, values: np.ndarray, request: LikelihoodRequest, start: np.ndarray | float
    ) -> ErrorControl:
        """Run the error control for values that all need hidden states. Raise an error if one has none."""
        control = self._controlled(batch, values, request._replace(log_weights=None), start)
        is_too_large = control.having(Outcome.TOO_LARGE)
        if is_too_large.any():
            raise control.too_large(int(np.argmax(is_too_large)), " at a draw from the posterior")
        if not (control.having(*ACCEPTED) & (control.lower[:, -1] > -np.inf)).all():
            raise FilterCollapse(
                "no state within the exact solver's reach explains the data at a draw from the posterior"
            )
        return control

    def _hidden_states(
        self, values: np.ndarray, request: StateRequest, rng: np.random.Generator
    ) -> Iterator[HiddenStates]:
        control = request.warm_start
        if control is None:
            wanted_until = np.full((len(values), len(self.problem.schedules)), -1)
            for query in request.queries:
                wanted_until[:, query.series] = query.last_wanted(len(values))
            for_likelihoods = LikelihoodRequest(request.accuracy, wanted_until=wanted_until)
            control = self._all_accepted(self._for_states, values, for_likelihoods, self._start_for_states)
            self._start_for_states = control.best_start(0)
            self._was_time_limited |= bool(control.having(Outcome.TIME_LIMITED).any())
        factory = SmootherFactory(control, request.accuracy.log_smallest_probability, request.queries)
        for query in request.queries:
            yield from answer_query(factory, query, len(values), self._diagnostics[query.series])

    def _state_diagnostics(self, series: int) -> StateDiagnostics:
        found = self._diagnostics[series]
        # The warning is about all the series, so it comes once.
        is_last = series + 1 == len(self.problem.schedules)
        warnings = [f"{self.why_too_low}; check the model"] if self._was_time_limited and is_last else []
        return StateDiagnostics({"lost_mass": found.lost_mass, "states": found.states}, warnings)

    def prepare(self, values: np.ndarray, settings: FspSettings | None) -> None:
        self._for_totals.compile_for(values)

    def cancel(self) -> None:
        for batch in (vars(self).get(name) for name in ("_for_totals", "_for_states")):
            if batch:
                batch.prepared.signals[team.STATUS] = team.CANCELLED

    def relative_costs(self, values: np.ndarray) -> np.ndarray:
        return self._for_totals.total_rates(values)

    def vector_size(self, settings: FspSettings | None) -> int:
        return self._for_totals.vector_size(bool(settings and settings.has_few_states))

    def tuned_settings(self, reply: Likelihoods, settings: FspSettings | None) -> FspSettings:
        """Start the next solves at the thresholds that the best values of the `reply` came to need."""
        feedback = reply.feedback
        if not feedback:
            return settings or FspSettings()
        is_guide = feedback["log_terms"] >= feedback["log_terms"].max() + _LOG_WEIGHT_OF_AN_EXAMPLE
        start = np.quantile(feedback["log_thresholds"][is_guide], _TIGHT_QUANTILE, axis=0, method="lower")
        found = FspSettings(start, bool(feedback["has_few_states"][is_guide].all()))
        states = feedback["states"]
        if (is_of_a_guide := states[:, 0] >= feedback["log_terms"].max() + _LOG_WEIGHT_OF_AN_EXAMPLE).any():
            return found._replace(similar_states=distinct_columns(states[is_of_a_guide, 1:].T)[0])
        seconds, before = float(np.median(feedback["seconds"][is_guide])), settings or FspSettings()
        declined_at = seconds if before.tries_matrices else before.seconds_when_declined
        return found._replace(seconds_when_declined=declined_at, seconds_by_steps=seconds)


def _statuses(control: ErrorControl) -> np.ndarray:
    status = np.full(len(control.cases), Status.COMPUTED)
    was_refused = control.was_refused()
    if control.request.is_trial:
        status[was_refused] = Status.TOO_COSTLY
        return status
    # If an accepted value's last solve hit a limit, that was after its term in the sum had become negligible.
    status[control.having(Outcome.NEGLIGIBLE) | was_refused] = Status.NEGLIGIBLE
    # The error control checks a value's accuracy only where it matters, so elsewhere it has just the bounds.
    has_a_gap = control.upper[:, -1] > control.lower[:, -1] + control.accuracy.tolerance
    status[has_a_gap & ~control.matters()[:, -1]] = Status.NEGLIGIBLE
    status[control.having(Outcome.TOO_LARGE)] = Status.TOO_COSTLY
    status[control.having(Outcome.UNEXPLAINED)] = Status.UNEXPLAINED
    if not control.accuracy.is_final:  # a search for modes accepts the lower bound of any completed solve
        has_a_solve = np.array([case.solved is not None for case in control.cases])
        status[has_a_solve & (status >= Status.TOO_COSTLY)] = Status.COMPUTED
    return status


def _feedback(control: ErrorControl, problem: Problem) -> dict[str, np.ndarray]:
    """Return what `tuned_settings` needs of the parameter values with the most weight.

    That is their log weights plus log-likelihoods, and the log thresholds at which a solve like theirs should
    start.
    """
    request = control.request
    log_terms = control.lower[:, -1] + (0.0 if request.log_weights is None else request.log_weights)
    if request.is_trial:
        known = np.flatnonzero([case.solved is not None for case in control.cases])
    else:
        known = np.flatnonzero(control.having(*ACCEPTED))
    examples = known[np.argsort(log_terms[known], kind="stable")[-_EXAMPLES:]]
    if not examples.size:
        return {}
    log_thresholds = np.array([control.best_start(value) for value in examples])
    solves = [control.last_solve(value) for value in examples]
    states = [
        np.insert(solve.needed_states.T, 0, log_term, axis=1)
        for solve, log_term in zip(solves, log_terms[examples], strict=True)
        if solve.needed_states is not None
    ]
    if request.is_trial and not (problem.individuals or states):
        # What a trial's values need says little about others, unless the rows are so many that some are rare
        # at any values.
        log_thresholds[:] = 0.0
    return {
        "log_terms": log_terms[examples],
        "has_few_states": np.full(examples.size, control.batch.has_few_states),
        "log_thresholds": log_thresholds,
        "seconds": np.array([solve.seconds for solve in solves]),
        # A row for each state that an example's transition matrices needed, after the example's log term.
        "states": np.vstack([np.zeros((0, 1 + len(problem.model.hidden))), *states]),
    }


def _feedback_for_all(control: ErrorControl, problem: Problem) -> dict[str, np.ndarray]:
    """Return `_feedback` as of one value, for values that were each solved for only some of the series.

    It has the tightest threshold that any needed at each stop, and the states of a middling one.
    """
    accepted = np.flatnonzero(control.having(*ACCEPTED) & (control.lower[:, -1] > -np.inf)).tolist()
    if not accepted:
        return {}
    solves = [control.last_solve(value) for value in accepted]
    needed = sorted((each.needed_states.T for each in solves if each.needed_states is not None), key=len)
    states = needed[len(needed) // 2] if needed else np.zeros((0, len(problem.model.hidden)))
    return {
        "log_terms": np.zeros(1),
        "has_few_states": np.array([control.batch.has_few_states]),
        "log_thresholds": functools.reduce(np.minimum, map(control.best_start, accepted))[None],
        "seconds": np.array([np.median([each.seconds for each in solves])]),
        "states": np.insert(states, 0, 0.0, axis=1),
    }
