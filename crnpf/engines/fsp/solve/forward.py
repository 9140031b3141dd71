"""The forward pass: take a filter through the stops of one or more series, in compiled code.

A *stop* is a time at which the solver halts, mostly for an observation. At each, the pass writes the
log-likelihood so far, and the mass that was dropped, into the record from which `bound/truncation_error.py`
bounds the error. The pass returns whenever it needs something from Python, and all its progress is in a
`ForwardPass`, so `solver.py` can simply call it again.

The *prior* here is the hidden state's distribution before any data, not the parameters' prior. Consecutive
series with the same start, a *group*, have the same prior until their first observations. A second filter
follows that prior through those times, and each series continues from a copy of it.
"""

import numpy as np

from crnpf.kernels.stops import set_data
from crnpf.kernels.windows import set_window
from crnpf.observations.schedule import READ, SCHEDULED
from crnpf.vector.arrays import Integers
from crnpf.vector.jit import copy, entry, fill, helper
from crnpf.vector.struct import Struct

from ..bound.max_density import Boxes, find_max_density
from ..bound.truncation_error import LossRecord
from ..step.advance import step
from ..step.filter_state import FilterState, abandon, copy_from, start
from ..step.status import ARRIVED, DISTRIBUTION_FULL, IN_PROGRESS, TOO_MANY_STATES, TOO_MUCH_WORK
from ..step.workspace import Workspace
from .initial import InitialTable
from .snapshots import take_marginal, weigh_snapshot


class SharedPrior(Struct):
    """The filter that follows the prior for a group of series."""

    filtering: FilterState
    group_of: Integers  # for each series: the first series of its group, or -1 if it shares nothing
    first_observations: Integers  # for each series: the stop from which its own filter continues
    group: int  # the group for which the filter was started, or -1
    time: float  # that it has reached; -inf until it has passed the start
    last_event_time: float  # of the scheduled events that it has passed, or -inf
    has_marginal: bool  # the series' filter holds the prior's marginal distribution, for series of one row


class ForwardPass(Struct):
    """The progress of one pass, at one parameter value in each lane (element of a SIMD vector)."""

    filtering: FilterState
    prior: SharedPrior
    initial: InitialTable
    record: LossRecord
    boxes: Boxes
    last_wanted: Integers  # for each series: the stop after which the pass turns to the next series
    series: int
    has_begun: bool  # the series has its distribution
    stop: int  # the next
    # It returns after a start or a step, once the filter has done this many operations.
    pause_after_operations: float
    refusal: int  # 0, or the status of the limit that was passed. From there on, all mass counts as lost.
    lost_share: float  # of the first lane's mass, summed over the stops
    last_log_likelihood: float  # of the first lane, at the last stop


@entry
def run_forward(workspace: Workspace, forward: ForwardPass, end: int) -> int:
    """Go on up to the stop before `end`, and return ARRIVED; or return another status on the way."""
    while forward.stop < end:
        status = _move(workspace, forward)
        if status in (TOO_MANY_STATES, TOO_MUCH_WORK):
            forward.refusal = status
        elif status > IN_PROGRESS or (
            forward.has_begun and forward.filtering.operations >= forward.pause_after_operations
        ):
            return status
    return ARRIVED


@helper
def _move(workspace: Workspace, forward: ForwardPass) -> int:
    """Do the next piece of work: move the shared prior, start a series or take a step. Return a status."""
    if forward.stop > forward.last_wanted[forward.series]:
        _turn_to_next_series(workspace, forward)
        return IN_PROGRESS
    if not forward.has_begun and forward.prior.group_of[forward.series] >= 0:
        return _move_prior(workspace, forward)
    if not forward.has_begun:
        status = _start_series(workspace, forward, forward.filtering)
        forward.has_begun = status == ARRIVED
        return IN_PROGRESS if forward.has_begun else status
    status = _step(workspace, forward, forward.filtering, forward.stop)
    if status == ARRIVED:
        _leave_stop(workspace, forward)
    return status


@helper
def _start_series(workspace: Workspace, forward: ForwardPass, filtering: FilterState) -> int:
    initial, lanes = forward.initial, workspace.lanes
    which = initial.distribution_of[forward.series]
    first, end = initial.first_state[which], initial.first_state[which + 1]
    if end - first > filtering.distribution.capacity:
        workspace.capacity_needed = end - first
        return DISTRIBUTION_FULL
    log_mass = initial.log_mass[first * lanes : end * lanes]
    start(workspace, filtering, initial.states[:, first:end], log_mass, workspace.stops.time[forward.stop])
    copy(filtering.truncation.lost, initial.lost[which])
    return ARRIVED


@helper
def _step(workspace: Workspace, forward: ForwardPass, filtering: FilterState, stop: int) -> int:
    """Take one step. A filter without states only sets the stop's data, which the error bound still needs."""
    if filtering.distribution.size and not forward.refusal:
        return step(workspace, filtering, stop)
    abandon(filtering)
    time = workspace.stops.time[stop]
    set_data(filtering.constants, workspace.stops, stop)
    set_window(workspace.kernels.prepare, filtering.constants, time, time)
    fill(workspace.prediction.entropy, 0.0)
    fill(workspace.update.entropy, 0.0)
    return ARRIVED


@helper
def _move_prior(workspace: Workspace, forward: ForwardPass) -> int:
    """Move the shared prior towards the series' first observation. Once it is there, begin the series."""
    prior, times, actions = forward.prior, workspace.stops.time, workspace.stops.action
    first_stop = workspace.stops.first[forward.series]
    first_observation = prior.first_observations[forward.series]
    if prior.group != prior.group_of[forward.series]:
        status = _start_series(workspace, forward, prior.filtering)
        if status != ARRIVED:
            return status
        prior.group = prior.group_of[forward.series]
        prior.time = prior.last_event_time = -np.inf
    goal = (
        first_stop if prior.time == -np.inf else _next_goal(workspace, prior, first_stop, first_observation)
    )
    if goal != first_observation or prior.time < times[first_observation]:
        prior.has_marginal = False
        status = _step(workspace, forward, prior.filtering, goal)
        if status == ARRIVED:
            prior.time = times[goal]
            prior.last_event_time = times[goal] if actions[goal] == SCHEDULED else prior.last_event_time
        return status
    if prior.filtering.distribution.size > forward.filtering.distribution.capacity:
        workspace.capacity_needed = prior.filtering.distribution.size
        return DISTRIBUTION_FULL
    for stop in range(first_stop, first_observation):
        fill(forward.record.log_likelihood[stop], 0.0)
        fill(forward.record.lost[stop], -np.inf)
    forward.has_begun = True
    forward.stop = first_observation
    if _weigh_if_snapshot(workspace, forward):
        _leave_stop(workspace, forward)
    else:
        prior.has_marginal = False
        copy_from(forward.filtering, prior.filtering)
    return IN_PROGRESS


@helper
def _next_goal(workspace: Workspace, prior: SharedPrior, first_stop: int, first_observation: int) -> int:
    """Return the next scheduled event that the prior has yet to pass, or else the first observation."""
    stops, goal = workspace.stops, first_observation
    for stop in range(first_observation - 1, first_stop, -1):
        if stops.time[stop] <= prior.last_event_time:
            break
        goal = stop if stops.action[stop] == SCHEDULED else goal
    return goal


@helper
def _weigh_if_snapshot(workspace: Workspace, forward: ForwardPass) -> bool:
    """Take the shortcut if the series ends with its first row. Return whether that gave its likelihood."""
    prior, stops = forward.prior, workspace.stops
    is_only_row = stops.action[forward.stop] == READ and forward.stop + 1 == stops.first[forward.series + 1]
    if not is_only_row or forward.refusal or not prior.filtering.distribution.size:
        return False
    if not prior.has_marginal:
        take_marginal(workspace, forward.filtering, prior.filtering)
        prior.has_marginal = True
    return weigh_snapshot(workspace, forward.filtering, prior.filtering, forward.stop)


@helper
def _leave_stop(workspace: Workspace, forward: ForwardPass) -> None:
    """Record the stop, and turn to the next."""
    record, stop = forward.record, forward.stop
    log_likelihood, lost = forward.filtering.distribution.log_likelihood, forward.filtering.truncation.lost
    copy(record.log_likelihood[stop], log_likelihood)
    has_losses = False
    for lane in range(workspace.lanes):
        has_losses |= lost[lane] > -np.inf
    if has_losses:
        record.first_loss = min(record.first_loss, stop)
        forward.lost_share += np.exp(lost[0] - forward.last_log_likelihood)
    forward.last_log_likelihood = log_likelihood[0]
    if stop >= record.first_loss:
        _record_losses(workspace, forward)
    forward.stop += 1
    if forward.stop == workspace.stops.first[forward.series + 1]:
        _turn_to_next_series(workspace, forward)


@helper
def _turn_to_next_series(workspace: Workspace, forward: ForwardPass) -> None:
    forward.series += 1
    forward.stop = workspace.stops.first[forward.series]
    forward.has_begun = False


@helper
def _record_losses(workspace: Workspace, forward: ForwardPass) -> None:
    filtering, record, stop = forward.filtering, forward.record, forward.stop
    copy(record.lost[stop], filtering.truncation.lost)
    fill(filtering.truncation.lost, -np.inf)
    entropy_drop = record.entropy_drop[stop]
    before = workspace.prediction.entropy
    after = workspace.update.entropy
    for lane in range(workspace.lanes):
        entropy_drop[lane] = before[lane] - after[lane]
    if workspace.stops.action[stop] == READ:
        max_density = record.max_density[stop]
        find_max_density(workspace, filtering, forward.boxes, record.log_likelihood[stop - 1], max_density)
        if filtering.distribution.is_abandoned and workspace.network.reads_variables:
            fill(max_density, np.inf)  # no state has kept the event variables up to date
