"""Take an implicit step in place of uniformization, where a stiff network makes that cheaper.

Uniformization costs the fastest rate times the step's length. An implicit step (`extrapolation.py`) costs a
few banded solves, and its length follows how fast the distribution changes. This module compares the two
costs, and controls the step's length. The error of such a step is only estimated, so `control/refinement.py`
asks that a finer solve agree.

When `advance.step` returns STIFF, the solver calls `take_step` and then `advance.step` again, for the
measurement update.

A *stop* is a time at which the solver must halt. Where rates depend on time, a *window* is the stretch that
one implicit step or one Magnus step covers; `rates_vary` says that they change smoothly.
"""

import numpy as np

from crnpf.kernels.stops import set_data
from crnpf.kernels.windows import set_window
from crnpf.vector.jit import entry, fill, helper
from crnpf.vector.lanes import WIDTH

from . import band as banded
from .advance import HOPELESS_FACTOR, STATE_COST, WINDOW_COST_IN_TERMS, soft_limit, too_much_escaped, widen
from .band import Band
from .extrapolation import INITIAL, NEGLIGIBLE, RESULT, extrapolate, extrapolation_cost, step_size_factor
from .filter_state import WHOLE, FilterState
from .implicit_windows import Variation, implicit_window_end
from .projection import grow
from .segments import catch_up_time, set_segment, window_end
from .status import DISTRIBUTION_FULL, IN_PROGRESS, TOO_MUCH_WORK, WORKSPACE_FULL
from .uniformization import MAX_POISSON_MEAN, set_uniformization_rate, sum_boundary, sum_interior
from .workspace import Workspace

_USUAL_STEPS = 30  # implicit steps between two stops; uniformization is replaced if it costs more
_FIRST_STEP = 4.0  # times the length at which an implicit step and uniformization cost the same


@entry
def take_step(workspace: Workspace, filtering: FilterState, band: Band, variation: Variation) -> int:
    """Fill the workspace's prediction by one implicit step, or decline and leave it to uniformization.

    Return a status. The step is tried again until both its error and the mass that reaches the projection's
    boundary are small enough.
    """
    projection, position, stiffness = workspace.projection, filtering.position, filtering.stiffness
    if position.in_segment:
        catch_up_time(position)
    position.in_segment = False
    position.half = WHOLE
    if filtering.operations < stiffness.retry_after:
        return _decline(workspace, filtering)
    set_data(filtering.constants, workspace.stops, position.stop)
    projection.layers = filtering.truncation.layers
    projection.soft_limit = soft_limit(filtering)
    step_size = stiffness.step_size if stiffness.is_stiff else np.inf
    spent = 0.0  # operations, on the tries so far
    while True:
        latest = min(position.time + step_size, workspace.stops.time[position.stop])
        status, end = _find_projection(workspace, filtering, variation, latest)
        if status != IN_PROGRESS:
            return status
        banded.arrange(workspace, band)
        workspace.prediction.implicit_cost = cost = extrapolation_cost(workspace, band)
        break_even = cost / _uniformization_cost(workspace, filtering, end)
        if not _is_worthwhile(workspace, filtering, band, step_size, break_even):
            is_expensive = _USUAL_STEPS * cost * projection.size > HOPELESS_FACTOR * filtering.max_operations
            stiffness.is_too_wide = is_expensive or band.size_needed > banded.MAX_MATRIX_SIZE
            return _back_off(workspace, filtering, spent)
        status = _reserve_space(workspace, filtering, band)
        if status != IN_PROGRESS:
            return status
        span = end - position.time
        if step_size == np.inf:
            step_size = _FIRST_STEP * break_even
        if span > 2 * step_size:
            continue
        error = _try_step(workspace, filtering, band, end)
        spent += cost * projection.size
        if error <= 1 and not too_much_escaped(workspace, filtering.truncation.log_threshold):
            filtering.operations += spent
            next_size = span * step_size_factor(error)
            if span < step_size / 2:  # a stop or a window cut it short, which says nothing against the size
                next_size = max(next_size, step_size)
            return _accept(workspace, filtering, end, next_size)
        if filtering.operations + spent > filtering.max_operations:
            filtering.operations += spent
            return TOO_MUCH_WORK
        if error <= 1:
            widen(projection)
        else:
            step_size = span * step_size_factor(error)


@helper
def _find_projection(
    workspace: Workspace, filtering: FilterState, variation: Variation, end: float
) -> tuple[int, float]:
    """Grow the projection, and find a window up to `end` that suits it.

    Return a status and the window's end.
    """
    while True:
        middle = (filtering.position.time + end) / 2
        set_window(workspace.kernels.prepare, filtering.constants, middle, middle)
        status = grow(workspace, filtering, workspace.projection.layers, filtering.position.stop)
        if status != IN_PROGRESS or not workspace.kernels.judge_window:
            return status, end
        allowed = implicit_window_end(workspace, filtering, variation, end)
        if allowed > middle or allowed == end:  # so the projection was grown at rates within the window
            return status, allowed
        end = allowed


@helper
def _uniformization_cost(workspace: Workspace, filtering: FilterState, end: float) -> float:
    """Return uniformization's operations per state and unit of time, with any Magnus steps up to `end`."""
    set_uniformization_rate(workspace)
    now, cost_of_a_term = filtering.position.time, 1 + workspace.network.hidden_reactions.size
    cost = workspace.matrix.max_rate * cost_of_a_term
    if workspace.network.rates_vary:
        width = window_end(workspace, filtering, filtering.position.stop, end) - now
        cost += WINDOW_COST_IN_TERMS * cost_of_a_term / width * (width < end - now)
    return cost


@helper
def _is_worthwhile(
    workspace: Workspace, filtering: FilterState, band: Band, step_size: float, break_even: float
) -> bool:
    """Return whether implicit steps pay. Uniformization over the time `break_even` costs as much as one."""
    now, stiffness = filtering.position.time, filtering.stiffness
    has_paid_before = stiffness.is_stiff or (stiffness.was_implicit and workspace.network.rates_vary)
    expected_steps = 1 if has_paid_before else _USUAL_STEPS
    is_far_to_stop = workspace.stops.time[filtering.position.stop] - now > break_even * expected_steps
    moves_the_time = now + min(step_size, break_even) > now
    fits_in_memory = band.size_needed <= banded.MAX_MATRIX_SIZE
    return fits_in_memory and is_far_to_stop and step_size > break_even and moves_the_time


@helper
def _reserve_space(workspace: Workspace, filtering: FilterState, band: Band) -> int:
    """Check that the step and its measurement update have enough space, and return a status.

    This comes first because an accepted step cannot be taken back.
    """
    workspace.capacity_needed = workspace.projection.interior * len(workspace.update.log_factors)
    if band.size_needed > band.matrix.size or workspace.capacity_needed + 1 >= workspace.projection.capacity:
        return WORKSPACE_FULL
    return DISTRIBUTION_FULL if workspace.capacity_needed > filtering.distribution.capacity else IN_PROGRESS


@helper
def _back_off(workspace: Workspace, filtering: FilterState, wasted: float) -> int:
    """Decline, and double the wait before the next try, so failed tries cost no more than uniformization."""
    stiffness = filtering.stiffness
    filtering.operations += wasted
    stiffness.back_off = max(2 * stiffness.back_off, wasted, filtering.distribution.size * STATE_COST)
    stiffness.retry_after = filtering.operations + stiffness.back_off
    return _decline(workspace, filtering)


@helper
def _decline(workspace: Workspace, filtering: FilterState) -> int:
    filtering.stiffness.is_stiff = False
    filtering.stiffness.is_declined = True
    if workspace.network.rates_vary:  # a Magnus step cannot be left half way, so keep it to two Poisson sums
        position = filtering.position
        position.widest_window = min(position.widest_window, 2 * MAX_POISSON_MEAN / workspace.matrix.max_rate)
    return IN_PROGRESS


@helper
def _try_step(workspace: Workspace, filtering: FilterState, band: Band, end: float) -> float:
    """Fill the prediction's masses for the time `end`, and return the error divided by its limit."""
    distribution, prediction, lanes = filtering.distribution, workspace.prediction, workspace.lanes
    length = workspace.projection.size * lanes
    banded.lay_out(workspace, band, False)
    banded.load(workspace, band, distribution.log_mass[: distribution.size * lanes], band.vectors[INITIAL])
    fill(band.vectors[NEGLIGIBLE][:length], banded.from_log(band, filtering.truncation.log_threshold))
    error = extrapolate(workspace, filtering, band, filtering.position.time, end)
    banded.unload(workspace, band, band.vectors[RESULT], prediction.log_mass)
    fill(prediction.log_mass[length : length + WIDTH], -np.inf)
    sum_interior(workspace)
    sum_boundary(workspace)
    return error


@helper
def _accept(workspace: Workspace, filtering: FilterState, end: float, next_size: float) -> int:
    """Complete the prediction as one segment that ends at `end`, as `uniformization.propagate` would."""
    position, stiffness, prediction = filtering.position, filtering.stiffness, workspace.prediction
    set_window(workspace.kernels.prepare, filtering.constants, position.time, end)
    set_segment(workspace, filtering, WHOLE, end)
    position.reaches_stop = not workspace.kernels.judge_window and end == workspace.stops.time[position.stop]
    stiffness.step_size = next_size
    stiffness.back_off /= 2
    stiffness.is_stiff = stiffness.has_prediction = stiffness.was_implicit = True
    prediction.span = position.remaining
    prediction.is_complete = prediction.was_shortened = False
    prediction.is_implicit = True
    for lane in range(workspace.lanes):
        prediction.poisson_mean[lane] = 0.0
        escaped = prediction.escaped[lane] + prediction.common_loss[lane] * prediction.span
        # Twice the larger of the two losses bounds their sum.
        prediction.lost[lane] = max(filtering.truncation.log_threshold, escaped) + np.log(2.0)
    return IN_PROGRESS
