"""Propagate the mass on the projection by uniformization. `advance.step` calls this for an ordinary step.

With a rate L that is at least every state's total propensity, and P = I + Q / L,

    exp(t Q) = exp(-L t) * sum over k of (L t)^k / k! * P^k

(see Sherlock 2021, Comput. Stat. 36, 2863). No term is negative, so even tiny probabilities keep their
relative accuracy. The sum over k is called the Poisson sum here, and L t is called `poisson_mean`.

Each state loses mass at its total observable propensity. The smallest of these rates, the *common loss*, only
multiplies all masses by one factor. It is taken out first, which lowers L and so shortens the sum.
`update.py` applies that factor and exp(-L t). Each *lane*, one of the parameter values that are solved
together, has its own L.
"""

import numpy as np

from crnpf.vector.jit import copy, fill, helper, log_add
from crnpf.vector.lanes import WIDTH

from ..kernels import masses
from .bursts import list_chains
from .filter_state import FilterState, Truncation
from .workspace import MAX_UNPRUNED_STATES, Workspace

# The largest L t of one step in plain numbers: the exponential of this is far from overflow.
MAX_POISSON_MEAN = 400.0
# The log of the share of the mass that plain numbers can lose to underflow, in all states together.
LOG_UNDERFLOW = -690.0
# Down to this truncation threshold, that loss is far below what may be dropped anyway. Below it, the sum is
# taken in logarithms.
MIN_PLAIN_LOG_THRESHOLD = -640.0
_MIN_RATE = 1e-300  # stands for L where nothing can happen, so that P is defined


@helper
def set_uniformization_rate(workspace: Workspace) -> None:
    """Find L and the common loss in each lane, and set the diagonal of P.

    Boundary states and invalid ones absorb.
    """
    projection, matrix, network = workspace.projection, workspace.matrix, workspace.network
    lanes, rates, observable = workspace.lanes, projection.rates, network.observable_reactions
    diagonal, rate, common_loss = matrix.diagonal, matrix.rate, workspace.prediction.common_loss
    invalid, length = projection.invalid, projection.interior * lanes

    # Until the last loop, the diagonal holds the rate at which each state is left.
    fill(diagonal[: projection.size * lanes + WIDTH], 0.0)
    _add_rows(diagonal, rates, observable, length)
    fill(common_loss, np.inf if length and observable.size else 0.0)
    for first in range(0, length if observable.size else 0, lanes):
        row = diagonal[first : first + lanes]
        for lane in range(lanes):
            common_loss[lane] = row[lane] if row[lane] < common_loss[lane] else common_loss[lane]
    _add_rows(diagonal, rates, network.hidden_reactions, length)
    for lane in range(lanes):
        rate[lane] = _MIN_RATE
        common_loss[lane] = common_loss[lane] if common_loss[lane] < np.inf else 0.0
    for first in range(0, length, lanes):
        row, is_invalid = diagonal[first : first + lanes], invalid[first : first + lanes]
        for lane in range(lanes):
            is_invalid[lane] = 0.0 if row[lane] < np.inf else 1.0
            row[lane] = row[lane] - common_loss[lane] if row[lane] < np.inf else 0.0
            rate[lane] = row[lane] if row[lane] > rate[lane] else rate[lane]
    for first in range(0, projection.size * lanes, lanes):
        row = diagonal[first : first + lanes]
        for lane in range(lanes):
            row[lane] = 1.0 - row[lane] / rate[lane]

    max_rate = 0.0
    for lane in range(lanes):
        max_rate = max(max_rate, rate[lane])
    matrix.max_rate = max_rate


@helper
def _add_rows(sums: np.ndarray, table: np.ndarray, rows: np.ndarray, length: int) -> None:
    for index in rows:
        row = table[index]
        for i in range(length):
            sums[i] += row[i]


@helper
def propagate(workspace: Workspace, filtering: FilterState) -> bool:
    """Fill the prediction, over as much of its `span` as is safe from overflow.

    Return False if it lacks space.

    `set_uniformization_rate` must have been called.
    """
    projection, matrix, prediction = workspace.projection, workspace.matrix, workspace.prediction
    distribution, truncation, lanes = filtering.distribution, filtering.truncation, workspace.lanes
    matrix.in_logs = truncation.log_threshold < MIN_PLAIN_LOG_THRESHOLD
    is_closed = projection.interior == projection.size
    prediction.is_complete = is_closed and (projection.size <= MAX_UNPRUNED_STATES or matrix.in_logs)
    prediction.is_implicit = False
    max_mean = -truncation.log_threshold if matrix.in_logs else MAX_POISSON_MEAN
    prediction.span = span = min(prediction.span, max_mean / matrix.max_rate)
    poisson_mean, rate = prediction.poisson_mean, matrix.rate
    for lane in range(lanes):
        poisson_mean[lane] = span * rate[lane]
    copy(prediction.log_mass, distribution.log_mass[: distribution.size * lanes])
    fill(prediction.log_mass[distribution.size * lanes : projection.size * lanes + WIDTH], -np.inf)
    fill(prediction.lost, -np.inf)
    if span == 0:
        matrix.terms = 0
        fill(prediction.escaped, -np.inf)
        sum_interior(workspace)
        return True
    if not (_lay_out_matrix(workspace) and list_chains(workspace)):
        return False
    _fill_matrix(workspace)
    if matrix.in_logs:
        _sum_in_logs(workspace, truncation)
    else:
        _sum_in_plain_numbers(workspace, truncation)
    sum_boundary(workspace)
    _bound_losses(workspace, truncation)
    return True


@helper
def sum_interior(workspace: Workspace) -> None:
    """Set the prediction's log total mass and its entropy, over the states that are not on the boundary."""
    prediction, interior = workspace.prediction, workspace.projection.interior
    masses.add_up(workspace.masses, prediction.log_mass, interior, prediction.total, prediction.entropy)


@helper
def sum_boundary(workspace: Workspace) -> None:
    """Set the mass that has escaped to the boundary of the projection."""
    projection, prediction = workspace.projection, workspace.prediction
    fill(prediction.escaped, -np.inf)
    if projection.size > projection.interior:
        boundary = prediction.log_mass[projection.interior * workspace.lanes :]
        size = projection.size - projection.interior
        masses.add_up(workspace.masses, boundary, size, prediction.escaped, workspace.unused)


@helper
def _sum_in_plain_numbers(workspace: Workspace, truncation: Truncation) -> None:
    kernels, prediction, plain = workspace.masses, workspace.prediction, workspace.scratch
    length, interior = workspace.projection.size * workspace.lanes, workspace.projection.interior
    masses.exponentials(kernels, prediction.log_mass, plain, length)
    fill(plain[length : length + WIDTH], 0.0)
    share = truncation.poisson_sum_error if prediction.is_complete else np.exp(truncation.log_threshold)
    _add_poisson_sum(workspace, kernels.poisson_sum, plain, share)
    masses.logarithms(kernels, plain, prediction.log_mass, length)
    masses.add_up_plain(kernels, plain, prediction.log_mass, interior, prediction.total, prediction.entropy)


@helper
def _sum_in_logs(workspace: Workspace, truncation: Truncation) -> None:
    kernels, matrix, prediction = workspace.masses, workspace.matrix, workspace.prediction
    lanes, size = workspace.lanes, workspace.projection.size
    vectors = (size + WIDTH - 1) // WIDTH if lanes == 1 else size
    masses.logarithms(kernels, matrix.probabilities, matrix.probabilities, matrix.offsets[vectors] * lanes)
    masses.logarithms(kernels, matrix.diagonal, matrix.diagonal, size * lanes + WIDTH)
    for row in range(len(workspace.chains.shares)):
        shares = workspace.chains.shares[row]
        masses.logarithms(kernels, shares, shares, workspace.chains.length)
    log_share = np.log(truncation.poisson_sum_error) if prediction.is_complete else truncation.log_threshold
    # This kernel judges the remainder by its largest entry, which may be `size` times too small.
    _add_poisson_sum(workspace, kernels.poisson_sum_in_logs, prediction.log_mass, log_share - np.log(size))
    sum_interior(workspace)


@helper
def _add_poisson_sum(workspace: Workspace, kernel: int, result: np.ndarray, share: float) -> None:
    matrix, size = workspace.matrix, workspace.projection.size
    copy(matrix.term_buffers[0], result[: size * workspace.lanes + WIDTH])
    matrix.terms = masses.poisson_sum(
        kernel,
        offsets=matrix.offsets,
        sources=matrix.sources,
        probabilities=matrix.probabilities,
        diagonal=matrix.diagonal,
        term=matrix.term_buffers[0],
        spare=matrix.term_buffers[1],
        result=result,
        size=size,
        poisson_mean=workspace.prediction.poisson_mean,
        share=share,
        of_each_state=workspace.prediction.is_complete,
        chain_states=workspace.chains.states,
        chain_shares=workspace.chains.shares,
        chain_length=workspace.chains.length,
        inflow=workspace.chains.inflow,
    )


@helper
def _bound_losses(workspace: Workspace, truncation: Truncation) -> None:
    """Add up what reached the boundary, what the Poisson sum left out, and what may have underflowed."""
    prediction, lanes, in_logs = workspace.prediction, workspace.lanes, workspace.matrix.in_logs
    lost, log_mass, poisson_mean = prediction.lost, prediction.log_mass, prediction.poisson_mean
    if prediction.is_complete and not in_logs:
        # The first loop is a cheap test that almost always spares the second.
        length, any_small = workspace.projection.size * lanes, False
        for i in range(length):
            any_small |= log_mass[i] < MAX_POISSON_MEAN + MIN_PLAIN_LOG_THRESHOLD
        for i in range(length if any_small else 0):
            if log_mass[i] < poisson_mean[i % lanes] + MIN_PLAIN_LOG_THRESHOLD:
                lost[i % lanes] = poisson_mean[i % lanes] + LOG_UNDERFLOW
    for lane in range(0 if prediction.is_complete else lanes):
        left_out = prediction.total[lane] + truncation.log_threshold
        if not in_logs:
            left_out = max(left_out, poisson_mean[lane] + LOG_UNDERFLOW)
        # States beyond the boundary may not have the loss that those within have in common.
        escaped = prediction.escaped[lane] + prediction.common_loss[lane] * prediction.span
        lost[lane] = log_add(left_out, escaped)


@helper
def _lay_out_matrix(workspace: Workspace) -> bool:
    """Set where each state's inflows go in the sparse matrix. Return False if it lacks space for them.

    With one lane a vector holds several states, and each gets as many entries as the one with the most.
    """
    projection, matrix = workspace.projection, workspace.matrix
    filled, offsets, targets = matrix.filled, matrix.offsets, projection.targets
    size, interior = projection.size, projection.interior
    states_in_vector = WIDTH if workspace.lanes == 1 else 1
    for state in range(size + states_in_vector):
        filled[state] = 0
    for link in range(len(targets)):
        for state in range(interior):
            if targets[link, state] >= 0:
                filled[targets[link, state]] += 1
    entries = 0
    for vector, first in enumerate(range(0, size, states_in_vector)):
        inflows = 0
        for state in range(first, first + states_in_vector):
            inflows = max(inflows, filled[state])
            filled[state] = entries + state - first
        entries += inflows * states_in_vector
        offsets[vector + 1] = entries
    sources, probabilities = matrix.sources, matrix.probabilities
    if entries > sources.size:
        return False
    for entry in range(entries if states_in_vector > 1 else 0):
        sources[entry] = 0
        probabilities[entry] = 0.0
    return True


@helper
def _fill_matrix(workspace: Workspace) -> None:
    projection, matrix, lanes = workspace.projection, workspace.matrix, workspace.lanes
    filled, sources, probabilities, rate = matrix.filled, matrix.sources, matrix.probabilities, matrix.rate
    targets, invalid = projection.targets, projection.invalid
    for link in range(len(targets)):
        rates = projection.rates[workspace.network.hidden_reactions[link]]
        is_burst = workspace.network.burst_rows[link] >= 0  # `bursts.py` has those
        for state in range(projection.interior):
            target = targets[link, state]
            if target >= 0:
                entry, first = filled[target], state * lanes
                sources[entry] = state
                filled[target] = entry + (WIDTH if lanes == 1 else 1)
                probability = probabilities[entry * lanes :]
                propensity = rates[first:]
                absorbs = invalid[first:]
                for lane in range(lanes):
                    probability[lane] = 0.0 if absorbs[lane] or is_burst else propensity[lane] / rate[lane]
