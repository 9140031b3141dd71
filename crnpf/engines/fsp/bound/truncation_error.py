"""Bound the error that truncating the state space makes in the likelihood.

A finite state projection only ever drops probability, so a solve gives a lower bound L (Munsky and Khammash
2006). A *stop* is a time at which the solver halts, mostly for an observation. The dropped mass is in unknown
states, where at best it explains each later observation as well as any state can. With m[k] the unnormalized
mass dropped on the way to stop k, and g[j] the largest density that any state gives the observation at stop
j,

    likelihood <= L + sum over k of m[k] * product over j >= k of g[j].

At observation j, the logarithm of the ratio of dropped to kept mass can grow by at most r[j] = log(g[j] /
predictive density), the *log ratio*. It stops growing once an observation *pins* the state, by fixing every
count that matters later.

Summed over a long series the log ratios give far too loose a bound, since dropped mass cannot be in the best
state each time. So a typical value, the *discount*, is subtracted from each: the fall in the entropy of the
state at that observation, plus about 1 for its noise. The dropped mass is never discounted below the share
that it had when it was dropped. The upper bound is then heuristic, and `control/refinement.py` requires a
second solve to agree.

The same sums, run backwards, give the truncation threshold (the share of the mass that may be dropped) at
each stop that would bring the two bounds together. All this is done for each *lane*: each of the parameter
values that were solved together. `control/batch.py` calls `bound_likelihood` after each solve.
"""

import math
from typing import NamedTuple

import numpy as np

from crnpf.observations.schedule import READ, START
from crnpf.vector.arrays import Integers, IntegerTable, Reals, Table
from crnpf.vector.jit import copy, entry, fill, helper, log_add
from crnpf.vector.struct import Struct

from .observations import ObservationFacts

# The rigorous bound, without discounts, is used if it lowers the log threshold by at most this. A confirming
# solve would cost about as much.
_MAX_PRICE_OF_A_PROOF = 60.0
_SPARE_LOG_THRESHOLD = 2.0  # beyond what the last solve called for, so that one more is mostly enough
_MAX_LOG_DENSITY = 700.0  # about the log of the largest float; used where nothing else bounds a density


class LossRecord(Struct):
    """What a solve found at each stop. The tables are logarithms, as (stop, lane)."""

    log_likelihood: Table  # of the stop's series, after the stop
    # The first stop at which anything was dropped. The next three tables are filled from it on.
    first_loss: int
    lost: Table  # m: the mass dropped on the way to the stop, in units of likelihood
    max_density: Table  # g, at a row of readings
    entropy_drop: Table  # by how much the stop's observation lowered the entropy of the state
    is_estimate: bool  # some loss is only an estimate, as from a stationary start


def new_loss_record(stops: int, lanes: int) -> LossRecord:
    log_likelihood, lost, max_density, entropy_drop = np.zeros((4, stops, lanes))
    return LossRecord(
        log_likelihood=log_likelihood, lost=lost, max_density=max_density, entropy_drop=entropy_drop
    )


class Discounting(NamedTuple):
    """How lenient the bound is. With neither choice, the usual part of each log ratio is discounted."""

    seeks_proof: bool  # discount nothing, wherever a proof is affordable
    # Where there is no proof, count each log ratio at its own stop but carry none of it forward, so that only
    # the worst observation sets the bound.
    discounts_all: bool


class Bounds(NamedTuple):
    """The result of `bound_likelihood`. The first axis goes by lane."""

    lower: np.ndarray  # (lane, checked stop): on the log-likelihood of all the data up to that stop
    upper: np.ndarray
    is_proof: np.ndarray  # nothing was discounted or estimated in `upper`
    failed_at: np.ndarray  # the first stop at which no state was left, or -1
    # (lane, stop): the log thresholds that would bring the bounds within the tolerance. One column of 0 if
    # nothing was lost.
    log_thresholds: np.ndarray


class _Task(Struct):
    """The arguments, the scratch space and the results of the compiled code."""

    log_thresholds: Reals  # of the solve
    checked_stops: Integers
    last_wanted: IntegerTable  # (lane, series): the last stop that counts
    loosest_threshold: float  # the log threshold that suffices for dropped mass that cannot gain
    seeks_proof: bool
    discounts_all: bool

    is_wanted: Integers  # this and the next five have an entry for each stop, in the present lane
    log_likelihood: Reals
    max_density: Reals
    log_ratio: Reals
    discount: Reals
    upper_bound: Reals

    lower: Table  # the rest become the fields of `Bounds`
    upper: Table
    is_proof: Integers
    failed_at: Integers
    needed_thresholds: Table


def bound_likelihood(
    facts: ObservationFacts,
    record: LossRecord,
    log_thresholds: np.ndarray,
    checked_stops: np.ndarray,
    last_wanted: np.ndarray,
    tolerance: float,
    discounting: Discounting,
) -> Bounds:
    """Bound the log-likelihood from both sides, from the `record` of a solve at these `log_thresholds`.

    The bounds are given after each of the rising `checked_stops`, and include the series before. `tolerance`
    is the gap between them that the thresholds in the result aim at. A series counts only up to its stop in
    `last_wanted`, which is (lane, series), and the record's later log-likelihoods are set to the one there.
    """
    stops, lanes = record.log_likelihood.shape
    log_likelihood, max_density, log_ratio, discounts, upper_bound = np.empty((5, stops))
    lower, upper = np.empty((2, lanes, checked_stops.size))
    is_proof, failed_at = np.empty((2, lanes), np.int64)
    needed_thresholds = np.zeros((lanes, stops if record.first_loss < stops else 1))
    task = _Task(
        log_thresholds=log_thresholds,
        checked_stops=checked_stops,
        last_wanted=last_wanted,
        is_wanted=np.empty(stops, np.int64),
        loosest_threshold=-math.log(facts.stop_count / tolerance) - _SPARE_LOG_THRESHOLD,
        seeks_proof=discounting.seeks_proof,
        discounts_all=discounting.discounts_all,
        log_likelihood=log_likelihood,
        max_density=max_density,
        log_ratio=log_ratio,
        discount=discounts,
        upper_bound=upper_bound,
        lower=lower,
        upper=upper,
        is_proof=is_proof,
        failed_at=failed_at,
        needed_thresholds=needed_thresholds,
    )
    _bound_lanes(facts, record, task)
    return Bounds(lower, upper, is_proof > 0, failed_at, needed_thresholds)


@entry
def _bound_lanes(facts: ObservationFacts, record: LossRecord, task: _Task) -> None:
    stops, lanes = record.log_likelihood.shape
    for lane in range(lanes):
        _leave_out_unwanted(facts, record, task, lane)
        task.failed_at[lane] = -1
        for stop in range(stops - 1, -1, -1):
            task.log_likelihood[stop] = record.log_likelihood[stop, lane]
            if task.log_likelihood[stop] == -np.inf:
                task.failed_at[lane] = stop
        _add_up_series(facts, task.log_likelihood, task.checked_stops, task.lower[lane])
        if record.first_loss == stops:
            copy(task.upper[lane], task.lower[lane])
            task.is_proof[lane] = True
            continue
        has_losses = _find_log_ratios(facts, record, task, lane)
        has_discounts = _find_discounts(facts, record, task, lane)
        task.is_proof[lane] = not has_losses or (
            facts.is_rigorous and not (has_discounts or record.is_estimate)
        )
        _carry_losses_forward(facts, record, task, lane)
        _add_up_series(facts, task.upper_bound, task.checked_stops, task.upper[lane])
        _find_needed_thresholds(facts, record, task, lane)


@helper
def _leave_out_unwanted(facts: ObservationFacts, record: LossRecord, task: _Task, lane: int) -> None:
    """Make the stops that are not wanted look like stops at which nothing is observed or dropped."""
    first = facts.stops.first
    fill(task.is_wanted, 1)
    for series in range(first.size - 1):
        last = task.last_wanted[lane, series]
        reached = record.log_likelihood[last, lane] if last >= first[series] else 0.0
        for stop in range(last + 1, first[series + 1]):
            task.is_wanted[stop] = 0
            record.log_likelihood[stop, lane] = reached
            record.lost[stop, lane] = -np.inf


@helper
def _add_up_series(
    facts: ObservationFacts, by_stop: np.ndarray, checked: np.ndarray, totals: np.ndarray
) -> None:
    """Write into `totals` the log-likelihood of all the data up to each `checked` stop.

    `by_stop` has, for each stop, the log-likelihood of that stop's series alone.
    """
    first, series, earlier = facts.stops.first, 0, 0.0
    for check in range(checked.size):
        while checked[check] >= first[series + 1]:
            earlier += by_stop[first[series + 1] - 1] * facts.copies[series]
            series += 1
        totals[check] = earlier + by_stop[checked[check]] * facts.copies[series]


@helper
def _log_likelihood_before(facts: ObservationFacts, task: _Task, stop: int) -> float:
    return 0.0 if facts.stops.action[stop] == START else task.log_likelihood[stop - 1]


@helper
def _lost(record: LossRecord, stop: int, lane: int) -> float:
    return record.lost[stop, lane] if stop >= record.first_loss else -np.inf


@helper
def _find_log_ratios(facts: ObservationFacts, record: LossRecord, task: _Task, lane: int) -> bool:
    """Fill in the largest density and the log ratio at each stop. Return whether the lane lost any mass."""
    has_losses = False
    for stop in range(task.log_likelihood.size):
        if not task.is_wanted[stop]:
            task.max_density[stop] = task.log_ratio[stop] = 0.0
            continue
        has_losses |= _lost(record, stop, lane) > -np.inf
        predictive = task.log_likelihood[stop] - _log_likelihood_before(facts, task, stop)
        is_explained = predictive > -np.inf
        largest = facts.max_jump_density[stop]
        if facts.stops.action[stop] == READ:
            largest = record.max_density[stop, lane] if stop >= record.first_loss else -np.inf
            if np.isnan(largest) or (largest == -np.inf and not facts.is_rigorous):
                largest = 0.0
            largest = max(largest, predictive) if is_explained else largest
        if largest == np.inf:
            largest = predictive if is_explained else _MAX_LOG_DENSITY
        task.max_density[stop] = largest
        task.log_ratio[stop] = largest - predictive if is_explained else np.inf
    return has_losses


@helper
def _find_discounts(facts: ObservationFacts, record: LossRecord, task: _Task, lane: int) -> bool:
    """Fill in the discount at each stop. Return whether anything is discounted."""
    discount = task.discount
    if facts.has_classes and task.seeks_proof and not task.discounts_all:
        fill(discount, 0.0)  # in a reducible chain, a dropped class can gain at every observation
        return False
    has_discounts = False
    first, total, largest = 0, 0.0, 0.0  # of the stretch since the state was last pinned
    for stop in range(discount.size):
        entropy_drop = record.entropy_drop[stop, lane] if stop >= record.first_loss else 0.0
        usual = facts.noise_discount[stop] + (entropy_drop if entropy_drop > 0 else 0.0)
        discount[stop] = usual if facts.noise_discount[stop] > 0 and task.is_wanted[stop] else 0.0
        if task.discounts_all and task.log_ratio[stop] < np.inf:
            discount[stop] = max(discount[stop], task.log_ratio[stop])
        total += discount[stop]
        largest = max(largest, discount[stop])
        if facts.ends_gain[stop]:
            # One log ratio enters the bound whole anyway, so the largest discount is waived for free.
            if facts.is_rigorous and task.seeks_proof and total - largest <= _MAX_PRICE_OF_A_PROOF:
                fill(discount[first : stop + 1], 0.0)
            else:
                has_discounts |= total > 0
            first, total, largest = stop + 1, 0.0, 0.0
    return has_discounts


@helper
def _carry_losses_forward(facts: ObservationFacts, record: LossRecord, task: _Task, lane: int) -> None:
    """Fill in the upper bound on each series' own log-likelihood, after each stop."""
    carried = -np.inf  # the most that the dropped mass can have become, in units of likelihood
    lost_share = -np.inf  # the dropped shares, summed: discounts do not take `carried` below this
    before = 0.0  # the log-likelihood at the last stop
    closed_gap = 0.0  # between the log bounds, from the earlier stretches between stops that pin the state
    open_gap = 0.0  # and from the present one
    for stop in range(task.log_likelihood.size):
        if facts.stops.action[stop] == START:
            carried = lost_share = -np.inf
            before = closed_gap = 0.0
        log_likelihood, lost = task.log_likelihood[stop], _lost(record, stop, lane)
        missing = log_add(lost, carried) + task.max_density[stop]
        carried = missing - task.discount[stop]
        if log_likelihood == -np.inf:
            task.upper_bound[stop] = missing + closed_gap
            open_gap = 0.0
            continue
        if not task.discounts_all:
            lost_share = log_add(lost_share, lost - before)
            carried = max(carried, log_likelihood + lost_share)
        before = log_likelihood
        open_gap = max(open_gap, log_add(0.0, missing - log_likelihood))
        task.upper_bound[stop] = log_likelihood + closed_gap + open_gap
        if facts.ends_gain[stop]:
            carried = lost_share = -np.inf
            closed_gap += open_gap
            open_gap = 0.0


@helper
def _find_needed_thresholds(facts: ObservationFacts, record: LossRecord, task: _Task, lane: int) -> None:
    """Fill in the log threshold that each stop needs, going backwards through the stops.

    It is `loosest_threshold`, less the most that mass dropped there can gain, less the amount by which the
    log of the share dropped there exceeded this solve's log threshold.
    """
    gain_from_here, max_gain = 0.0, -np.inf
    for stop in range(task.log_likelihood.size - 1, -1, -1):
        later_gain = 0.0 if facts.ends_gain[stop] else max(gain_from_here - task.discount[stop], 0.0)
        gain_from_here = task.log_ratio[stop] + later_gain
        forgets_later_stops = task.discounts_all or facts.ends_gain[stop] != 0
        max_gain = gain_from_here if forgets_later_stops else max(gain_from_here, max_gain)
        lost_share = _lost(record, stop, lane) - _log_likelihood_before(facts, task, stop)
        excess = lost_share - task.log_thresholds[stop]
        task.needed_thresholds[lane, stop] = (
            task.loosest_threshold - max_gain - (excess if excess > 0 else 0.0)
        )
