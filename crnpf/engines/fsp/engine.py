"""The finite state projection behind the `Engine` interface.

Log-likelihoods come from the error control of `control/`, and hidden states from the smoothers of
`smoothing/`, at the resolution that the error control accepted. This module only translates between those and
the requests and replies that all engines share. `engines/choose.py` lists it as an exact engine.
"""

from collections import defaultdict
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from crnpf.base.errors import FilterCollapse
from crnpf.problem.problem import Problem
from crnpf.vector import team

from ..base import Engine
from ..likelihoods import LikelihoodRequest, Likelihoods, Status
from ..spot_check import spot_check
from ..states import HiddenStates, StateDiagnostics, StateRequest
from .control.batch import BatchSolver
from .control.refinement import ACCEPTED, ErrorControl, Outcome
from .settings import FspSettings, feedback_for_all, feedback_of, settings_from
from .smoothing.final_states import draw_final_states
from .smoothing.queries import SeriesDiagnostics, answer_query
from .smoothing.shared_prior import SmootherFactory
from .solve.prepared import PreparedProblem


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
            reply.feedback = {} if request.is_trial else feedback_for_all(control, self.problem)
        elif request.is_trial or request.log_weights is not None:
            reply.feedback = feedback_of(control, self.problem)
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
        return settings_from(reply.feedback, settings)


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
