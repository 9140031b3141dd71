"""The stationary distribution, by direct solves on a box of counts that grows until little mass lies beyond.

This is a finite state projection with reflecting sides; `stationary_box.py` solves one box. Each side moves
out until its *loss*, the estimated mass that would lie beyond it, is below the truncation threshold. That
loss goes into the error bound.

Feedback can hold a second mode beyond the box, behind a valley that is deeper than the threshold. So unless
all propensities are linear, a box whose generator is a narrow banded matrix is grown on through any such
valley, which is cheap. A wider one is grown to wherever the rate equations come to rest from distant starts.

`initial.py` uses this for a stationary start, and so does `simulation/start.py`.
"""

import functools
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from crnpf.kernels.stops import Stops
from crnpf.model.drift import distant_rests, relaxation_rates
from crnpf.model.expression import CLOCK
from crnpf.model.faults import state_error
from crnpf.model.growth import bounded_species
from crnpf.model.model import Model, by_name
from crnpf.model.stationary import HELD_CLOCK, held_network, is_linear

from ..kernels.network import compile_for_fsp, fsp_structure
from ..step import band as banded
from ..step.filter_state import FilterState, enlarge, invalid_state, new_filter_state
from ..step.status import IN_PROGRESS, INVALID_STATE, NOT_STATIONARY, TOO_MANY_STATES, WORKSPACE_FULL
from ..step.uniformization import LOG_UNDERFLOW, MIN_PLAIN_LOG_THRESHOLD
from ..step.workspace import double_capacity, new_workspace
from .distribution import ListedDistribution, Refused
from .stationary_box import LOG_LONG_TIME, solve_in_box

# Counts on each side of the initial ones in the first box. A wide one saves rounds of growth; but with
# several unbounded species, the cost rises as the cube of the margin or faster.
_FIRST_MARGIN = 32.0
_FIRST_MARGIN_OF_SEVERAL = 11.0
# The share of the box's width by which one side moves in one round: enough to get on, and no wild
# extrapolation.
_MIN_WIDENING = 0.1
_MAX_WIDENING = 3.0
_LOG_PILED_UP = -3.0  # with a larger loss, the mass lies against the side, and the loss's slope says nothing
_SPARE_LOG_LOSS = 2.0  # a side is moved so as to bring its log loss this far below the threshold
_LOG_DEEPEST_VALLEY = -300.0  # a deeper one is not crossed within the long time of a solve
_MAX_NARROW_BAND = 8  # up to this width, a box is grown through such a valley,
_OPERATIONS_FOR_A_VALLEY = 1e7  # as long as that costs no more than this
# With feedback, an estimated loss counts as a bound if it is this far below the threshold.
_LOG_MARGIN_FOR_A_BOUND = 14.0


class _Outgrown(Refused):
    """The mass still lay against a side of the box when that became too large."""


class _Side(NamedTuple):
    """One side of the box, in one round."""

    limit: float
    log_loss: float


class StationarySolver:
    """One thread's solver, for one model and number of lanes (parameter values solved together).

    A result does not depend on earlier calls.
    """

    def __init__(self, model: Model, lanes: int, signals: np.ndarray) -> None:
        self.model = held_network(model)  # all species are hidden in it, and the clock stands still
        self.operations = 0.0  # in each lane, since the last `reset`
        self.losses_are_bounds = True  # False if any loss since `reset` is only an estimate
        self._is_linear = is_linear(self.model)
        species = len(model.species)
        unbounded = species - len(bounded_species(self.model))
        self._first_margin = _FIRST_MARGIN_OF_SEVERAL if unbounded > 1 else _FIRST_MARGIN
        self._compiled = compile_for_fsp(fsp_structure(self.model, lanes), lanes)
        # The projection's constraints, linear limits on the counts, serve as the sides of the box. They are
        # looked up by the next row of readings, so there is one dummy row.
        one_stop = Stops(next_read=np.zeros(1, np.int64), reading_row=np.zeros(1, np.int64))
        self._workspace = new_workspace(self.model, self._compiled, one_stop, lanes, signals)
        projection = self._workspace.projection
        projection.constraints = self._normals = np.vstack([np.eye(species), -np.eye(species)])
        projection.constraint_limits = np.zeros((1, 2 * species))
        self._sides = projection.constraint_limits[0]  # the greatest counts, and then minus the least
        self._losses = np.zeros((2 * species, lanes))
        self._band = banded.new_band(self._workspace)
        # One for all solves, since making it would cost as much as a small solve.
        self._filtering = new_filter_state(self._workspace, 0, np.zeros(0), np.zeros(0))

    def reset(self) -> None:
        self.operations = 0.0
        self.losses_are_bounds = True

    def solve(
        self,
        initial: ListedDistribution,
        values: np.ndarray,
        start: Mapping[str, float],
        log_threshold: float,
        max_operations: float,
    ) -> ListedDistribution:
        """Return the distribution of all species to which the network settles from the `initial` one.

        `values` are (parameter, lane), and `start` has the clock and the inputs. Raises Refused if there is
        no such distribution, or if it would take more than `max_operations` since the last `reset`.
        """
        known: dict[str, Any] = {**self.model.parameters, **start, HELD_CLOCK: start[CLOCK]}
        filtering = self._filter_from(initial, values, known)
        filtering.truncation.log_threshold = log_threshold
        self._sides[:] = (self._normals @ initial.states).max(axis=1) + self._first_margin
        known |= by_name(self.model, values.T)
        try:
            found = self._grow_box(filtering, log_threshold, max_operations)
        except _Outgrown:
            likeliest = initial.states[:, np.argmax(initial.log_mass, axis=0)].T
            in_each_lane = np.broadcast_to(likeliest, (values.shape[1], len(initial.states)))
            settles = (relaxation_rates(self.model, known, in_each_lane) > 0).all()
            raise Refused(TOO_MANY_STATES if settles else NOT_STATIONARY) from None
        if not self._is_linear and found.lost.max() > -np.inf:
            found = self._look_for_another_mode(found, filtering, known, max_operations)
        is_far_below = bool(found.lost.max() < log_threshold - _LOG_MARGIN_FOR_A_BOUND)
        self.losses_are_bounds &= self._is_linear or is_far_below
        return found._replace(lost=np.logaddexp(found.lost, initial.lost))

    def _filter_from(self, initial: ListedDistribution, values: np.ndarray, known: Mapping) -> FilterState:
        """Return the solver's filter, set to the `initial` distribution and to these parameter values."""
        filtering, size = self._filtering, initial.states.shape[1]
        in_first_lane = dict(zip(self.model.priors, values[:, 0], strict=True))
        filtering.constants = self._compiled.constants({**known, **in_first_lane})
        filtering.per_lane = values.ravel()
        distribution = filtering.distribution
        if size > distribution.capacity:
            enlarge(distribution, size)
        distribution.size = size
        distribution.states[:, :size] = initial.states
        distribution.log_mass[: size * self._workspace.lanes].reshape(size, -1)[:] = initial.log_mass
        return filtering

    def _grow_box(self, filtering: FilterState, log_aim: float, max_operations: float) -> ListedDistribution:
        """Solve on ever larger boxes, until every side's loss is below `log_aim`."""
        before = [_Side(math.inf, math.inf)] * self._sides.size
        while True:
            try:
                self._solve_box(filtering, max_operations)
            except Refused as refusal:
                was_piled_up = _LOG_PILED_UP < max(side.log_loss for side in before) < math.inf
                if refusal.status == TOO_MANY_STATES and was_piled_up:
                    raise _Outgrown(NOT_STATIONARY) from None
                raise
            losses = self._losses.max(axis=1)
            if losses.max() <= log_aim:
                return self._result(filtering.truncation.log_threshold)
            now = list(map(_Side, self._sides.tolist(), losses.tolist()))
            width_by_species = self._sides.reshape(2, -1).sum(axis=0)
            widths = np.tile(width_by_species, 2).tolist()  # by side
            self._sides += [_widening(*each, log_aim) for each in zip(now, before, widths, strict=True)]
            before = now

    def _look_for_another_mode(
        self, found: ListedDistribution, filtering: FilterState, known: Mapping, max_operations: float
    ) -> ListedDistribution:
        """Return the distribution on a box grown to take in any second mode; `found` if there is none."""
        log_threshold = filtering.truncation.log_threshold
        if self._band.lower <= _MAX_NARROW_BAND:
            sides_before = self._sides.copy()
            affordable = min(max_operations, self.operations + _OPERATIONS_FOR_A_VALLEY)
            try:
                return self._grow_box(filtering, min(log_threshold, _LOG_DEEPEST_VALLEY), affordable)
            except Refused as refusal:
                if refusal.status == NOT_STATIONARY:
                    raise
                self._sides[:] = sides_before
        modes = found.states[:, np.argmax(found.log_mass, axis=0)].T
        fixed_points = distant_rests(self.model, known, modes, self._sides.max()).reshape(
            -1, len(found.states)
        )
        farthest = (self._normals @ fixed_points.T).max(axis=1)
        if (farthest <= self._sides).all():
            return found
        self._sides[:] = np.where(farthest > self._sides, np.ceil(farthest) + _FIRST_MARGIN, self._sides)
        return self._grow_box(filtering, log_threshold, max_operations)

    def _solve_box(self, filtering: FilterState, max_operations: float) -> None:
        workspace, band, log_threshold = self._workspace, self._band, filtering.truncation.log_threshold
        in_logs = log_threshold < MIN_PLAIN_LOG_THRESHOLD
        log_wait = -log_threshold if in_logs else LOG_LONG_TIME
        filtering.max_operations = max_operations - self.operations
        attempt = functools.partial(solve_in_box, workspace, filtering, band, log_wait, self._losses)
        while (status := banded.with_enough_space(band, workspace, in_logs, attempt)) == WORKSPACE_FULL:
            if not double_capacity(workspace):
                raise Refused(TOO_MANY_STATES)
        if status == INVALID_STATE:
            state = invalid_state(self.model, self._compiled, workspace, filtering)
            raise state_error(self.model, state, "while it settles")
        if status != IN_PROGRESS:
            raise Refused(status)
        self.operations += filtering.operations

    def _result(self, log_threshold: float) -> ListedDistribution:
        """Return the last box's distribution, without what the transient states still hold."""
        workspace, size = self._workspace, self._workspace.projection.size
        log_mass = workspace.prediction.log_mass[: size * workspace.lanes].reshape(size, -1)
        log_floor = 2 * log_threshold if self._band.in_logs else LOG_UNDERFLOW
        is_transient = log_mass < log_floor
        lost = np.logaddexp.reduce(self._losses, axis=0)
        if is_transient.any():
            lost = np.logaddexp(lost, log_floor + math.log(size))
        states = workspace.projection.states[:, :size].copy()
        return ListedDistribution(states, np.where(is_transient, -np.inf, log_mass), lost)


def _widening(now: _Side, before: _Side, width: float, log_aim: float) -> int:
    """Return how far to move a side.

    It extrapolates the log of the loss linearly, which mostly overshoots.
    """
    if now.log_loss <= log_aim:
        return 0
    fall = min(before.log_loss, 0.0) - now.log_loss
    if now.log_loss >= _LOG_PILED_UP:
        needed = width
    elif now.limit > before.limit and fall > 0:
        needed = (now.log_loss - log_aim + _SPARE_LOG_LOSS) * (now.limit - before.limit) / fall
    else:
        needed = width / 2
    return math.ceil(min(max(needed, _MIN_WIDENING * width), _MAX_WIDENING * width))
