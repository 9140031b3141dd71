"""One solve: set up a forward pass at given parameter values and resolution, and see it through.

The pass is compiled code, which can neither allocate nor raise an error. It returns a status instead, and the
`Solver` acts on that: it enlarges the memory, takes an implicit step, or reports an undefined model.
`control/batch.py` makes a solver for each group of parameter values that are solved together by SIMD (its
*lanes*), and `smoothing/` one for each series.

A *stop* is a time at which the solver halts. A *window* is one step of the Magnus integrator, which is used
where rates vary in time. The *prior* is the distribution of the state before the first observation.
"""

import math
from typing import NamedTuple

import numpy as np

from crnpf.base.errors import RunError
from crnpf.kernels.structure import TOLERANCE_SLOT
from crnpf.model.bounds import UNTIL
from crnpf.model.expression import CLOCK
from crnpf.model.faults import state_error

from ..step import status as codes
from ..step.band import with_enough_space
from ..step.filter_state import FilterState, enlarge, invalid_state, new_filter_state
from ..step.implicit import take_step
from ..step.uniformization import MIN_PLAIN_LOG_THRESHOLD
from ..step.workspace import double_capacity
from .distribution import ListedDistribution, Refused
from .forward import ForwardPass, SharedPrior, run_forward
from .prepared import PreparedProblem, ThreadMemory

_FIRST_CAPACITY = 16  # states of a distribution; it grows as needed
# The limit on (range of a propensity) * (width) in one Magnus window, relative to the probability that the
# reaction fires at all between the two stops.
_WINDOW_TOLERANCE = 0.01
_TOLERANCE_PER_HALVING = 4  # that product is of order width^2, so a quarter of it halves the windows
_STEP_ERROR_PER_HALVING = 16  # 2^4, as Magnus steps are of fourth order; implicit steps are made to match
_MIN_STEP_ERROR = 1e-12  # near the rounding of an implicit step
# Two savings exclude each other. Series with the same start can share one solve up to their first readings. A
# series that is solved alone can drop the states that cannot reach its next noiseless reading. Below this log
# threshold, which only an outlier needs, the second saves more.
_MIN_SHARED_LOG_THRESHOLD = -50.0


class Resolution(NamedTuple):
    """How closely one solve follows the filtering equations."""

    log_thresholds: np.ndarray  # for each stop, the log of the truncation threshold on the way to it
    halvings: int  # of the Magnus windows, and of implicit steps
    # Relative, from truncating uniformization's Poisson sum on a closed set of states.
    poisson_sum_error: float
    step_error: float  # the relative error of a state's mass in an implicit step, before any halving


class Resumption(NamedTuple):
    """In place of a series' start: its distribution at the time of a stop, before that stop's action."""

    stop: int
    distribution: ListedDistribution


class Solver:
    """One forward pass through a range of the `series`, at `values` of (parameter, lane).

    If the pass would need more than `max_operations`, or too many states, `refusal` says so. It still goes on
    to the end with all its mass counted as lost, so that the upper bound on the likelihood holds.
    """

    def __init__(
        self,
        prepared: PreparedProblem,
        memory: ThreadMemory,
        values: np.ndarray,
        resolution: Resolution,
        series: range,
        max_operations: float = math.inf,
        resumption: Resumption | None = None,
    ) -> None:
        self.prepared, self.memory, self.values = prepared, memory, values
        stationary, refusal = memory.stationary, 0
        prior_thresholds = prepared.prior_thresholds(resolution.log_thresholds, series)
        if stationary:
            stationary.reset()
        try:
            if resumption:
                initial = prepared.initial.all_from(resumption.distribution, memory.lanes)
            else:
                initial = prepared.initial.table(series, prior_thresholds, values, stationary, max_operations)
        except Refused as refused:
            initial, refusal = prepared.initial.all_lost(memory.lanes), refused.status
        self._initial_operations = stationary.operations if stationary else 0.0
        memory.record.first_loss = prepared.stop_count
        memory.record.is_estimate = bool(stationary and not stationary.losses_are_bounds)

        self.filtering = self._new_filter(resolution, max_operations)
        self._filters = [self.filtering]
        # A group is a range of consecutive series that share one solve up to their first observations.
        group_of = np.full(prepared.group_of.size, -1)
        has_constraints = len(memory.workspace.projection.constraints) > 0
        needs_constraints = has_constraints and prior_thresholds.min() < _MIN_SHARED_LOG_THRESHOLD
        if prepared.prior_groups and len(series) > 1 and not needs_constraints:
            group_of = prepared.group_of
            log_thresholds = np.repeat(prior_thresholds, np.diff(prepared.stops.first))
            self._filters.append(
                self._new_filter(resolution._replace(log_thresholds=log_thresholds), max_operations)
            )
            self._filters[-1].ignores_data = True
        prior = SharedPrior(
            filtering=self._filters[-1],
            group_of=group_of,
            first_observations=prepared.first_observations,
            group=-1,
        )
        self.forward = ForwardPass(
            filtering=self.filtering,
            prior=prior,
            initial=initial,
            record=memory.record,
            boxes=memory.boxes,
            last_wanted=prepared.last_stops,
            series=series.start,
            stop=resumption.stop if resumption else prepared.stops.first[series.start],
            pause_after_operations=math.inf,
            refusal=refusal,
        )

    def _new_filter(self, resolution: Resolution, max_operations: float) -> FilterState:
        compiled, halvings = self.memory.compiled, resolution.halvings
        constants = compiled.constants(self.prepared.model.parameters)
        constants[TOLERANCE_SLOT] = _WINDOW_TOLERANCE / _TOLERANCE_PER_HALVING**halvings
        if self.memory.lanes == 1:
            constants[compiled.structure.first_varied :][: len(self.values)] = self.values[:, 0]
        filtering = new_filter_state(self.memory.workspace, _FIRST_CAPACITY, constants, self.values)
        filtering.truncation.log_thresholds = np.ascontiguousarray(resolution.log_thresholds, float)
        filtering.truncation.poisson_sum_error = resolution.poisson_sum_error
        filtering.position.min_windows = 2**halvings
        step_error = resolution.step_error / _STEP_ERROR_PER_HALVING**halvings
        filtering.stiffness.step_error = max(step_error, _MIN_STEP_ERROR)
        filtering.max_operations = max_operations
        return filtering

    @property
    def refusal(self) -> int:
        """0, or the status of the limit that the pass has run into."""
        return self.forward.refusal

    @property
    def operations(self) -> float:
        """The work so far, in each lane."""
        return sum((filtering.operations for filtering in self._filters), self._initial_operations)

    @property
    def has_time_step_error(self) -> bool:
        """Whether it took Magnus steps or implicit ones, whose error the truncation bound leaves out."""
        return self.prepared.model.drifts or any(each.stiffness.was_implicit for each in self._filters)

    def run(self, end: int) -> None:
        """Go on up to the stop before `end`, or until the pass's `pause_after_operations`."""
        workspace = self.memory.workspace
        while True:
            status = run_forward(workspace, self.forward, end)
            if status == codes.STIFF:
                status = self._take_implicit_step()
                if status == codes.IN_PROGRESS:
                    continue
            if status == codes.INVALID_STATE:
                raise self._undefined_model()
            if status == codes.DISTRIBUTION_FULL:
                for filtering in self._filters:
                    distribution = filtering.distribution
                    enlarge(distribution, max(distribution.capacity, workspace.capacity_needed * 3 // 2))
            elif status != codes.WORKSPACE_FULL:
                return
            elif not double_capacity(workspace):
                self.forward.refusal = codes.TOO_MANY_STATES

    @property
    def _moving_filter(self) -> FilterState:
        return self.filtering if self.forward.has_begun else self.forward.prior.filtering

    def _take_implicit_step(self) -> int:
        """The step is compiled apart from the pass, so that only a stiff network waits for the compiler."""
        memory, filtering = self.memory, self._moving_filter
        status = with_enough_space(
            memory.band,
            memory.workspace,
            filtering.truncation.log_threshold < MIN_PLAIN_LOG_THRESHOLD,
            lambda: take_step(memory.workspace, filtering, memory.band, memory.variation),
        )
        if status == codes.TOO_MUCH_WORK:
            self.forward.refusal = status
            return codes.IN_PROGRESS
        return status

    def _undefined_model(self) -> RunError:
        model, filtering, series = self.prepared.model, self._moving_filter, self.forward.series
        schedule = self.prepared.schedules[series]
        stop = filtering.position.stop - self.prepared.stops.first[series]
        state = invalid_state(model, self.memory.compiled, self.memory.workspace, filtering)
        was_at_readings = filtering.position.reaches_stop and not filtering.ignores_data
        readings = schedule.readings_at(stop) if was_at_readings else ()
        return state_error(model, state | {CLOCK: state[UNTIL]}, f"by time {schedule.time[stop]:g}", readings)
