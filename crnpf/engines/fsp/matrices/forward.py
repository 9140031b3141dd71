"""The forward pass by transition matrices, in compiled code, on a fixed set of states at one parameter value.

It works in plain numbers, and drops what an ordinary step would: any state whose predicted or updated share
of the mass is below the threshold. It also drops the states whose density is below that share of the largest,
and then need not predict their mass at all. A move that too few stops (times at which the solver halts) share
has no matrix, and is made by uniformization.

The error bound discounts a part of what dropped mass could gain at each row (`bound/truncation_error.py`).
Here the matrix shows more: no mass does better than that in the best state which the last row allowed. Where
a row fits badly from every such state, its misfit is no gain, and is discounted too.
"""

import math

import numpy as np

from crnpf.vector.arrays import IndexTable, Integers, Reals, Table, Tables
from crnpf.vector.jit import atomic_read, copy, entry, fill, helper, view
from crnpf.vector.struct import Struct
from crnpf.vector.team import RUNNING, STATUS

from ..bound.truncation_error import LossRecord
from ..kernels import masses
from ..kernels.dense import DenseKernels, best_of_rows, mix_rows, normalize, two_means, weigh
from ..step.workspace import Workspace
from .densities import Densities
from .jumps import Diagonals, uniformize

_MIXING_COST, _STOP_COST = 0.15, 300  # in operations: for one entry of a matrix, and for the rest of a stop
_ALIGNMENT = 8  # states in a cache line
_TRIMMING = 4  # states at a time, of those that a row allows
_USUAL_MISFIT = math.e  # a ratio of densities, which the error bound discounts anyway


class Moves(Struct):
    """How the mass gets from one stop to the next; see `plan.py`. The state `size` absorbs."""

    size: int
    move_of: Integers  # each stop, or -1
    matrix_of: Integers  # each move, or -1
    matrices: Tables
    leaks: Table  # (matrix, state): its column for the absorbing state
    perplexities: Table  # (matrix, state): the exponential of its row's entropy
    error: float  # the share of the mass that a move may miss
    poisson_means: Reals  # of each move, like the next two
    inputs_of: Integers
    costs: Reals  # of making it without a matrix
    jumps: Diagonals  # for each set of inputs
    reset_of: Integers  # each stop, or -1
    after_reset: IndexTable  # (kind of reset, state): the state that it leads to


class Weights(Struct):
    """The states that a stop allows, with their weights: a row's densities over the largest, or else 1."""

    low: int
    high: int
    place: int  # of the first weight in `Densities.relative`; or one of the next two


_ONES, _AFTER_A_RESET = -1, -2  # the rows of `MatrixPass.plain_weights`


class MatrixPass(Struct):
    """The arguments, the scratch space and the results of one pass. Shares are of the mass at a stop."""

    moves: Moves
    densities: Densities
    row_of: Integers  # each stop, or -1
    kernels: DenseKernels
    initial: Table  # (distribution, state)
    initial_of: Integers  # each series
    initial_lost: Reals  # of each distribution
    thresholds: Reals  # of each stop
    last_wanted: Integers  # for each series: the stop after which the pass turns to the next series

    shares: Reals  # of each state in the distribution, which has the states from `low` to `high`
    low: int
    high: int
    now: Weights
    before: Weights  # what the last stop left of a unit mass in each state, relative to the best state
    plain_weights: Table  # a row of ones, and a row for the weights after a reset
    predicted: Reals  # this and the next have an entry for each state
    term: Reals
    found: Reals  # takes a kernel's results

    # At each stop, in plain numbers: the factor of the likelihood, over the row's largest density; the share
    # that was dropped; and the discount.
    factors: Reals
    dropped: Reals
    discounts: Reals
    leaked: Reals  # at each stop: the share that left the set of states
    needs: Reals  # for each state: its largest share, divided by the threshold at the time
    operations: float
    # At each stop: the first state of the distribution, and their number. If `kept_from` has a place for the
    # stop, and not -1, their shares are copied to `kept` from there on.
    lows: Integers
    widths: Integers
    kept_from: Integers
    kept: Reals


@entry
def run_pass(workspace: Workspace, work: MatrixPass, record: LossRecord) -> None:
    """Go through all the series and fill the record, unless another thread cancels that."""
    firsts = workspace.stops.first
    for series in range(firsts.size - 1):
        _filter_series(work, series, firsts[series], work.last_wanted[series] + 1)
        work.operations += _STOP_COST * (work.last_wanted[series] + 1 - firsts[series])
        if atomic_read(workspace.signals, STATUS) != RUNNING:
            return
    for plain in (work.factors, work.dropped, work.discounts):
        masses.logarithms(workspace.masses, plain, plain, firsts[-1])
    record.first_loss = 0
    for series in range(firsts.size - 1):
        log_likelihood = 0.0
        for stop in range(firsts[series], work.last_wanted[series] + 1):
            record.lost[stop, 0] = log_likelihood + work.dropped[stop]
            log_likelihood += work.factors[stop]
            row = work.row_of[stop]
            if row >= 0:
                log_likelihood += work.densities.log_largest[row]
                record.max_density[stop, 0] = work.densities.log_bound[row]
            record.log_likelihood[stop, 0] = log_likelihood
            record.entropy_drop[stop, 0] = work.discounts[stop]


@helper
def _filter_series(work: MatrixPass, series: int, first: int, end: int) -> None:
    found, now, pruned = work.found, work.now, work.initial_lost[work.initial_of[series]]
    copy(work.predicted, work.initial[work.initial_of[series]])
    for stop in range(first, end):
        is_read, threshold = work.row_of[stop] >= 0, work.thresholds[stop]
        _find_allowed_states(work, work.row_of[stop], threshold)
        perplexity = _predict(work, stop) if stop > first else 1.0
        predicted, size = work.predicted[now.low :], now.high - now.low
        weigh(work.kernels, predicted, _weights(work, now), size, threshold, found)
        work.factors[stop] = total = found[0]
        work.dropped[stop] = pruned + work.leaked[stop] + work.moves.error + threshold * is_read + found[1]

        ahead = work.thresholds[min(stop + 1, end - 1)]
        normalize(
            work.kernels, predicted, size, total, ahead, work.shares[now.low :], work.needs[now.low :], found
        )
        pruned, work.low, work.high = found[0], now.low + int(found[2]), now.low + int(found[3])
        discount = perplexity * found[1] if is_read else 1.0  # the fall in perplexity, roughly
        if is_read and total * discount * _USUAL_MISFIT < 1:
            discount = max(discount, _misfit_of_the_best(work, stop))
        work.discounts[stop] = discount
        _remember_allowed_states(work, stop)
        work.lows[stop], work.widths[stop] = work.low, work.high - work.low
        if work.kept_from.size and work.kept_from[stop] >= 0:
            copy(work.kept[work.kept_from[stop] :], work.shares[work.low : work.high])


@view
def _weights(work: MatrixPass, allowed: Weights) -> np.ndarray:
    if allowed.place >= 0:
        return work.densities.relative[allowed.place :]
    return work.plain_weights[-1 - allowed.place]


@helper
def _find_allowed_states(work: MatrixPass, row: int, threshold: float) -> None:
    now, table = work.now, work.densities
    if row < 0:
        now.low, now.high, now.place = 0, work.moves.size, _ONES
        return
    first, end = table.first[row], table.first[row + 1]
    while first + _TRIMMING < end and _largest_from(table.relative, first) < threshold:
        first += _TRIMMING
    while first + _TRIMMING < end and _largest_from(table.relative, end - _TRIMMING) < threshold:
        end -= _TRIMMING
    now.low, now.place = table.low[row] + first - table.first[row], first
    now.high = now.low + end - first


@helper
def _largest_from(values: np.ndarray, first: int) -> float:
    largest = 0.0
    for place in range(_TRIMMING):
        largest = max(largest, values[first + place])
    return largest


@helper
def _remember_allowed_states(work: MatrixPass, stop: int) -> None:
    moves, now, before = work.moves, work.now, work.before
    if moves.reset_of[stop] < 0:
        before.low, before.high, before.place = now.low, now.high, now.place
        return
    weights, after = _weights(work, before), moves.after_reset[moves.reset_of[stop]]
    fill(work.term, 0.0)
    for state in range(before.low, before.high):
        work.term[after[state]] = max(work.term[after[state]], weights[state - before.low])
    before.low, before.high, before.place = 0, moves.size, _AFTER_A_RESET
    copy(_weights(work, before), work.term)


@helper
def _misfit_of_the_best(work: MatrixPass, stop: int) -> float:
    """Return the factor by which a row's density falls short of the largest, from the best state before."""
    moves, move, now, before = work.moves, work.moves.move_of[stop], work.now, work.before
    if move < 0 or moves.matrix_of[move] < 0:
        return 1.0
    rows, count = moves.matrices[moves.matrix_of[move]][before.low :, now.low :], before.high - before.low
    best_of_rows(
        work.kernels, rows, _weights(work, before), count, _weights(work, now), now.high - now.low, work.found
    )
    best = work.found[0]
    work.operations += _MIXING_COST * (now.high - now.low) * (before.high - before.low)
    return 1 / best if best > work.moves.error else 1.0


@helper
def _predict(work: MatrixPass, stop: int) -> float:
    """Set the predicted masses of the allowed states, and what leaked. Return about their perplexity."""
    moves, move, now = work.moves, work.moves.move_of[stop], work.now
    if move < 0 or moves.matrix_of[move] < 0:
        return _predict_without_a_matrix(work, stop)
    which, shares, size = moves.matrix_of[move], work.shares[work.low :], work.high - work.low
    first = now.low - now.low % _ALIGNMENT
    rows = moves.matrices[which][work.low :, first:]
    mix_rows(work.kernels, rows, shares, size, now.high - first, work.predicted[first:])
    two_means(
        work.kernels,
        shares,
        size,
        moves.leaks[which][work.low :],
        moves.perplexities[which][work.low :],
        work.found,
    )
    work.leaked[stop] = work.found[0]
    work.operations += _MIXING_COST * size * (now.high - now.low)
    return work.found[1]


@helper
def _predict_without_a_matrix(work: MatrixPass, stop: int) -> float:
    moves, size, predicted = work.moves, work.moves.size, work.predicted
    move, reset = moves.move_of[stop], moves.reset_of[stop]
    fill(predicted, 0.0)
    for state in range(work.low, work.high):
        predicted[state if reset < 0 else moves.after_reset[reset, state]] += work.shares[state]
    if move >= 0:
        uniformize(moves.jumps, moves.inputs_of[move], moves.poisson_means[move], moves.error, predicted)
        work.operations += moves.costs[move]
    work.leaked[stop] = predicted[size]
    squares = 0.0
    for state in range(size):
        squares += predicted[state] ** 2
    return 1 / squares
