"""The truncation error bound of the finite state projection, against its equation and closed forms."""

import numpy as np
import pytest
from scipy import special, stats

from crnpf.engines.fsp.bound.truncation_error import Discounting, bound_likelihood, new_loss_record
from crnpf.engines.fsp.solve.prepared import PreparedProblem
from crnpf.engines.fsp.solve.solver import Resolution, Solver
from crnpf.problem.problem import pose_problem
from support import network, table

PROOF = Discounting(seeks_proof=True, discounts_all=False)
USUAL = Discounting(seeks_proof=False, discounts_all=False)
WORST_ONLY = Discounting(seeks_proof=False, discounts_all=True)
TOLERANCE = 1e-8
RATE = 20.0


def births(data, **readings):
    """X is a Poisson process."""
    model = network({"X": 0}, {"0 -> X": RATE}, readings=readings)
    return PreparedProblem(pose_problem(model, data, t_start=0), is_for_likelihood_only=False)


def bound(prepared, record, log_thresholds, discounting=PROOF):
    every_stop = np.arange(prepared.stop_count)
    found = bound_likelihood(
        prepared.facts, record, log_thresholds, every_stop, prepared.last_stops[None], TOLERANCE, discounting
    )
    return found._make(part[0] for part in found)


def solve(prepared, log_thresholds, discounting=PROOF):
    """One pass at these thresholds, with no error control."""
    memory, thresholds = prepared.memory(0, 1), np.broadcast_to(log_thresholds, prepared.stop_count).copy()
    resolution = Resolution(thresholds, halvings=0, poisson_sum_error=1e-15, step_error=1e-9)
    Solver(prepared, memory, np.zeros((0, 1)), resolution, range(len(prepared.schedules))).run(
        prepared.stop_count
    )
    return bound(prepared, memory.record, thresholds, discounting)


def exact_log_likelihood(values, log_density):
    """Of readings at the times 1, 2, ..., by convolution on a range of counts that is far too wide."""
    counts = np.arange(900)
    steps, logs = stats.poisson.logpmf(counts[:, None] - counts, RATE), np.where(counts == 0, 0.0, -np.inf)
    for value in values:
        logs = special.logsumexp(steps + logs, axis=1) + log_density(value, counts)
    return special.logsumexp(logs)


def made_up_record(predictive, lost, largest):
    """A record for the start and some rows, from each row's plain numbers."""
    record = new_loss_record(1 + len(lost), 1)
    record.log_likelihood[1:, 0] = np.log(np.cumprod(predictive))
    record.lost[:, 0] = [-np.inf, *np.log(lost)]
    record.max_density[1:, 0] = np.log(largest)
    return record


def test_the_upper_bound_is_the_sum_in_its_equation():
    predictive, lost, largest = np.array([[0.2, 0.01, 0.1], [1e-4, 1e-6, 1e-7], [0.4, 0.3, 0.5]])
    prepared = births(table([1, 2, 3], y=[20, 40, 60]), y="normal(X, 1)")
    found = bound(prepared, made_up_record(predictive, lost, largest), np.full(4, -9.0))
    missing = [sum(lost[k] * largest[k:last].prod() for k in range(last)) for last in range(1, 4)]
    np.testing.assert_allclose(np.exp(found.lower[1:]), np.cumprod(predictive), rtol=1e-13)
    np.testing.assert_allclose(np.exp(found.upper[1:]), np.cumprod(predictive) + missing, rtol=1e-13)
    assert found.is_proof
    assert found.failed_at == -1


def test_mass_that_was_lost_gains_nothing_once_the_state_is_pinned():
    predictive, lost, largest = np.array([[0.2, 1e-9], [1e-4, 1e-300], [1, 1]])
    prepared = births(table([1, 2], y=[20, 90]), y="X")
    found = bound(prepared, made_up_record(predictive, lost, largest), np.full(3, -9.0))
    np.testing.assert_allclose((found.upper - found.lower)[1:], np.log1p(1e-4 / 0.2), rtol=1e-9)


def test_discounts_loosen_the_bound_but_never_hide_a_loss():
    rows, share = 100, 1e-6
    predictive = np.full(rows, 0.1)
    record = made_up_record(predictive, share * np.cumprod(predictive) / predictive, np.full(rows, 0.2))
    prepared = births(table(np.arange(1, rows + 1), y=20.0), y="normal(X, 1)")
    found = bound(prepared, record, np.full(rows + 1, -14.0))
    assert not found.is_proof
    # Each row's log ratio is below its discount, so only the last one counts, on the sum of the shares.
    np.testing.assert_allclose(found.upper[-1] - found.lower[-1], np.log1p(2 * rows * share), rtol=1e-6)
    worst_only = bound(prepared, record, np.full(rows + 1, -14.0), WORST_ONLY)
    assert 0 < worst_only.upper[-1] - worst_only.lower[-1] < found.upper[-1] - found.lower[-1]


@pytest.mark.parametrize("log_threshold", [-3.0, -8.0, -20.0])
@pytest.mark.parametrize("values", [[19, 42, 60], [19, 85, 100], [2, 10, 140]], ids=["usual", "high", "both"])
def test_the_truth_lies_between_the_bounds_and_their_thresholds_close_the_gap(values, log_threshold):
    prepared = births(table([1, 2, 3], y=values), y="normal(X, 2)")
    truth = exact_log_likelihood(values, lambda value, counts: stats.norm.logpdf(value, counts, 2))
    coarse = solve(prepared, log_threshold)
    assert coarse.is_proof
    assert coarse.lower[-1] < truth + 1e-11 < coarse.upper[-1]
    assert coarse.upper[-1] - coarse.lower[-1] > TOLERANCE
    fine = solve(prepared, np.maximum(coarse.log_thresholds, -600))
    assert fine.upper[-1] - fine.lower[-1] < TOLERANCE
    assert fine.lower[-1] == pytest.approx(truth, abs=TOLERANCE)


def test_columns_that_contradict_each_other_are_bounded_by_their_best_common_state():
    prepared = births(table([1], a=[10], b=[50]), a="normal(X, 1)", b="normal(X, 1)")
    solve(prepared, -30.0)
    best_common = 2 * stats.norm.logpdf(20)
    assert best_common <= prepared.memory(0, 1).record.max_density[1, 0] < best_common + 40


def test_data_that_no_kept_state_explains_are_not_called_impossible():
    found = solve(births(table([1], y=[200]), y="X"), -10.0)
    assert (found.lower[-1], found.failed_at) == (-np.inf, 1)
    assert found.upper[-1] > stats.poisson.logpmf(200, RATE)


def test_a_closed_set_loses_nothing_and_proves_data_impossible():
    model = network({"X": 5}, {"X -> 0": 1}, readings={"y": "X"})
    prepared = PreparedProblem(pose_problem(model, table([1, 2], y=[2, 3]), t_start=0), False)
    found = solve(prepared, -20.0, USUAL)
    assert found.upper[1] == found.lower[1] == pytest.approx(stats.binom.logpmf(2, 5, np.exp(-1)), abs=1e-12)
    assert found.upper[2] == -np.inf
    assert found.is_proof
