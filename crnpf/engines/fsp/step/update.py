"""The measurement update: apply an observation to the predicted mass, then normalize and prune.

    readings y        p(x) is multiplied by the density of y in the state x
    an observed jump  p(x) a_j(x) moves to x + v_j, for each reaction j that makes that jump
    a reset           the accumulators go back to 0, and states that become equal are merged

Which of these applies is the *action* of a *stop*, a time at which the solver halts. The model's
events that are due then fire. A step that ends between two stops has no observation, and is only
pruned. The total mass before normalizing is the step's factor in the likelihood. `advance.step` calls
`apply_observation` and then `prune`, which writes the new filtering distribution. Each state has a mass in
each *lane*, that is, at each of the parameter values that are solved together.
"""

import numpy as np

from crnpf.base import limits
from crnpf.kernels import calls
from crnpf.kernels.structure import FIRST_OBSERVED, UNTIL_SLOT
from crnpf.observations.schedule import NOTHING, READ, RESET, SCHEDULED, START
from crnpf.vector.jit import copy, fill, helper, log_add, view

from ..kernels import masses
from ..kernels import network as kernels
from .filter_state import FIRST_HALF, FilterState
from .projection import any_positive, clear_table, find_or_add, report_invalid
from .status import DISTRIBUTION_FULL, IN_PROGRESS, TOO_MANY_STATES, WORKSPACE_FULL
from .workspace import MAX_UNPRUNED_STATES, Network, Workspace

MAX_STATES = limits.EXACT_STATES
# A state with an invalid propensity or density is an error in the model only from this share of the mass on.
# A model may well be undefined far out in its tails.
LOG_SHARE_FOR_AN_ERROR = np.log(1e-12)


@helper
def apply_observation(workspace: Workspace, filtering: FilterState, stop: int) -> int:
    """Fill the workspace's `update` from its `prediction`. Return a status."""
    prediction, position, stops = workspace.prediction, filtering.position, workspace.stops
    ends_segment = prediction.span == position.remaining
    is_at_stop = ends_segment and position.reaches_stop
    action = stops.action[stop] if is_at_stop else NOTHING
    if filtering.ignores_data and action != SCHEDULED:
        action = NOTHING
    status = _check_propensities(workspace)
    if status != IN_PROGRESS:
        return status
    if (action >= 0 or action == READ) and prediction.span > 0 and not prediction.is_complete:
        _truncate_prediction(workspace, filtering.truncation.log_threshold)
    status = _set_factors(workspace, filtering, action)
    if status != IN_PROGRESS:
        return status
    fires_events = ends_segment and workspace.kernels.apply_events != 0 and position.half != FIRST_HALF
    if fires_events and action >= 0:  # their conditions must see the counts after the jump
        copy(filtering.constants[FIRST_OBSERVED:], stops.observed[stops.row[stop] + 1])
        calls.prepare(workspace.kernels, filtering.constants, 1)
    return _move_mass(workspace, filtering, action, fires_events)


@helper
def _check_propensities(workspace: Workspace) -> int:
    """Return INVALID_STATE if a state with an invalid propensity holds enough mass, or else IN_PROGRESS."""
    projection, prediction, lanes = workspace.projection, workspace.prediction, workspace.lanes
    invalid = projection.invalid[: projection.interior * lanes]
    for i in range(invalid.size if any_positive(invalid) else 0):
        if invalid[i] and prediction.log_mass[i] > prediction.total[i % lanes] + LOG_SHARE_FOR_AN_ERROR:
            return report_invalid(workspace, projection.states, i // lanes, i % lanes)
    return IN_PROGRESS


@helper
def _truncate_prediction(workspace: Workspace, log_threshold: float) -> None:
    """Drop the states below the threshold before the data weigh them.

    The projection grows by whole layers, so two thresholds may give the same one. The error control compares
    two solves, which would then agree whether or not their states suffice. Dropping by the threshold gives
    each solve its own set of states.
    """
    prediction, lanes, interior = workspace.prediction, workspace.lanes, workspace.projection.interior
    total = prediction.total
    for state in range(interior):
        log_mass, dropped = prediction.log_mass[state * lanes :], workspace.scratch[state * lanes :]
        for lane in range(lanes):
            is_small = log_mass[lane] < total[lane] + log_threshold
            dropped[lane] = log_mass[lane] if is_small else -np.inf
            log_mass[lane] = -np.inf if is_small else log_mass[lane]
    masses.add_up(workspace.masses, workspace.scratch, interior, workspace.sums, workspace.unused)
    for lane in range(lanes):
        prediction.lost[lane] = log_add(prediction.lost[lane], workspace.sums[lane])


@view
def _reactions_of(network: Network, jump: int, outcome: int) -> np.ndarray:
    first = network.first_reaction[network.first_outcome[jump] + outcome :]
    return network.outcome_reactions[first[0] : first[1]]


@helper
def _set_factors(workspace: Workspace, filtering: FilterState, action: int) -> int:
    """Set the log of the factor by which the action multiplies each state's mass, for each outcome.

    An `action` of 0 or more is the number of an observed jump. Its outcomes are the different changes of the
    hidden state that can go with it.
    """
    projection, update, network = workspace.projection, workspace.update, workspace.network
    length = projection.interior * workspace.lanes
    update.outcomes = network.first_outcome[action + 1] - network.first_outcome[action] if action >= 0 else 1
    if action == READ:
        return _set_densities(workspace, filtering)
    if action < 0:
        fill(update.log_factors[0][:length], 0.0)
        return IN_PROGRESS
    for outcome in range(update.outcomes):
        factors, invalid = update.log_factors[outcome], projection.invalid
        fill(factors[:length], 0.0)
        for reaction in _reactions_of(network, action, outcome):
            rates = projection.rates[reaction]
            for i in range(length):
                factors[i] += 0.0 if invalid[i] else rates[i]
        masses.logarithms(workspace.masses, factors, factors, length)
    return IN_PROGRESS


@helper
def _set_densities(workspace: Workspace, filtering: FilterState) -> int:
    projection, prediction, lanes = workspace.projection, workspace.prediction, workspace.lanes
    densities, interior = workspace.update.log_factors[0], projection.interior
    kernels.densities(
        workspace.kernels, projection.states, filtering.per_lane, interior, filtering.constants, densities
    )
    any_undefined = False
    for i in range(interior * lanes):
        any_undefined |= np.isnan(densities[i])
    for i in range(interior * lanes if any_undefined else 0):
        if np.isnan(densities[i]):
            if prediction.log_mass[i] > prediction.total[i % lanes] + LOG_SHARE_FOR_AN_ERROR:
                return report_invalid(workspace, projection.states, i // lanes, i % lanes)
            densities[i] = -np.inf
    return IN_PROGRESS


@helper
def _move_mass(workspace: Workspace, filtering: FilterState, action: int, fires_events: bool) -> int:
    """Multiply each state's mass by its factor, and put it where the action and the events take the state."""
    projection, update, network = workspace.projection, workspace.update, workspace.network
    lanes, constants, size = workspace.lanes, filtering.constants, 0
    before, predicted = projection.states, workspace.prediction.log_mass
    after, updated, targets = update.states, update.log_mass, update.targets
    can_merge = update.outcomes > 1 or action == RESET or fires_events
    table = projection.table[: clear_table(projection, projection.interior * update.outcomes * can_merge)]
    for outcome in range(update.outcomes):
        log_factors = update.log_factors[outcome]
        for state in range(projection.interior):
            if size >= projection.capacity - 1:
                return WORKSPACE_FULL
            flow, has_mass = updated[size * lanes :], False
            log_mass, factors = predicted[state * lanes :], log_factors[state * lanes :]
            for lane in range(lanes):
                flow[lane] = log_mass[lane] + factors[lane]
                has_mass |= flow[lane] > -np.inf
            targets[outcome, state] = -1
            if not has_mass:
                continue
            for row in range(len(before)):
                after[row, size] = before[row, state]
                if action >= 0:
                    after[row, size] += network.changes[_reactions_of(network, action, outcome)[0], row]
            for accumulator in range(network.reset_rows.size if action == RESET else 0):
                if constants[network.first_reset_slot + accumulator]:
                    after[network.reset_rows[accumulator], size] = 0.0
            if fires_events and kernels.apply_events(
                workspace.kernels, after[:, size:], constants[UNTIL_SLOT], int(action == SCHEDULED), constants
            ):
                return report_invalid(workspace, after, size, 0)
            targets[outcome, state] = target = find_or_add(table, after, size) if can_merge else size
            if target == size:
                size += 1
            elif lanes == 1:
                updated[target] = log_add(updated[target], flow[0])
            else:
                masses.add_to(workspace.masses, flow, updated[target * lanes :], lanes)
    update.size = size
    return IN_PROGRESS


@helper
def prune(workspace: Workspace, filtering: FilterState, stop: int) -> int:
    """Make the update the new distribution, without the states that are below the threshold in every lane."""
    update, distribution, lanes = workspace.update, filtering.distribution, workspace.lanes
    if update.size > distribution.capacity:
        workspace.capacity_needed = update.size
        return DISTRIBUTION_FULL
    keeps_all = workspace.prediction.is_complete and update.size <= MAX_UNPRUNED_STATES
    log_threshold = -np.inf if keeps_all else _threshold_ahead(workspace, filtering, stop)
    total, updated, states, kept_as = update.total, update.log_mass, update.states, update.kept_as
    kept_states, kept_mass = distribution.states, distribution.log_mass
    masses.add_up(workspace.masses, updated, update.size, total, update.entropy)
    kept, dropped, heaviest = 0, 0, 0
    for state in range(update.size):
        log_mass, log_share, matters = updated[state * lanes :], kept_mass[kept * lanes :], False
        for lane in range(lanes):
            normalized = log_mass[lane] - total[lane]  # NaN in a lane without mass
            log_share[lane] = normalized if normalized > -np.inf else -np.inf
            matters |= normalized > log_threshold
        kept_as[state] = kept if matters else -1
        if matters:
            for row in range(len(states)):
                kept_states[row, kept] = states[row, state]
            if log_share[0] > kept_mass[heaviest * lanes]:
                heaviest = kept
            kept += 1
        else:
            copy(workspace.scratch[dropped * lanes :], log_mass[:lanes])
            dropped += 1
    _add_to_likelihood(workspace, filtering, dropped)
    distribution.size = kept
    distribution.heaviest = heaviest
    distribution.largest = max(distribution.largest, kept)
    return TOO_MANY_STATES if kept > MAX_STATES else IN_PROGRESS


@helper
def _threshold_ahead(workspace: Workspace, filtering: FilterState, stop: int) -> float:
    """Return the log threshold to prune at.

    Mass that is pruned after a stop's action is missing on the way to the next stop, so the next stop's
    threshold applies there.
    """
    actions, position, truncation = workspace.stops.action, filtering.position, filtering.truncation
    is_at_stop = workspace.prediction.span == position.remaining and position.reaches_stop
    series_goes_on = stop + 1 < actions.size and actions[stop + 1] != START
    return truncation.log_thresholds[stop + 1] if is_at_stop and series_goes_on else truncation.log_threshold


@helper
def _add_to_likelihood(workspace: Workspace, filtering: FilterState, dropped: int) -> None:
    """Multiply the likelihood by the step's factor, and put the step's losses into units of likelihood.

    The masses of the `dropped` states are in the workspace's scratch array.
    """
    prediction, lanes = workspace.prediction, workspace.lanes
    log_likelihood = filtering.distribution.log_likelihood
    lost, pruned = filtering.truncation.lost, filtering.truncation.pruned
    poisson_mean, common_loss, span = prediction.poisson_mean, prediction.common_loss, prediction.span
    lost_now, pruned_now, total = prediction.lost, workspace.sums, workspace.update.total
    fill(pruned_now, -np.inf)
    if dropped:
        masses.add_up(workspace.masses, workspace.scratch, dropped, pruned_now, workspace.unused)
    has_losses = False
    for lane in range(lanes):
        log_likelihood[lane] -= poisson_mean[lane] + common_loss[lane] * span
        has_losses |= (pruned[lane] > -np.inf) | (lost_now[lane] > -np.inf)
    for lane in range(lanes if has_losses else 0):
        lost[lane] = log_add(lost[lane], log_add(pruned[lane], log_likelihood[lane] + lost_now[lane]))
    for lane in range(lanes):
        pruned[lane] = log_likelihood[lane] + pruned_now[lane]
        log_likelihood[lane] += total[lane]
