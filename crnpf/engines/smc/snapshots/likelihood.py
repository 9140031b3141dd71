"""An unbiased estimate of the likelihood of a cohort of snapshots, from paths that they all share.

A *snapshot* is an individual that was seen once, in one *row* of the data, and a *cohort* is all those with
the same start. One individual's likelihood is the mean density of its row over the paths. A product of such
means over the same paths would be biased. So the paths are sampled without replacement: each individual in
turn takes the mean density of the paths that are left, and then uses one of them up, chosen by that density.
The product is unbiased, since it estimates the mean over all the ways of giving each individual a path of its
own.

That needs more paths than individuals. With too few, the biased product is used, and the caller warns.
`SmcEngine` adds these terms to those of the series that were followed in time.
"""

from typing import NamedTuple

import numpy as np

from crnpf.base.distinct import positions_of_each
from crnpf.base.weights import effective_sample_size
from crnpf.problem.problem import Problem
from crnpf.vector.jit import entry

from .paths import NUMBERS_AT_ONCE, CohortPaths, Rows, simulate_cohort

# With fewer paths than this for each individual, most runs would use up the paths that fit the data.
_PATHS_PER_INDIVIDUAL = 2
_SORTING_COST = 20  # of one path at one time, in firings


class Estimates(NamedTuple):
    """What particles found for some of the series. The first axis of each array goes by parameter value."""

    total: np.ndarray  # the log-likelihood of all those series
    by_series: np.ndarray  # that of each
    firings: np.ndarray  # the firings of all the particles
    cut_off: np.ndarray  # the share of the particles that were dropped as explosive
    lowest_ess: np.ndarray
    missed_data: np.ndarray  # no particle came near some observation


class Cohort:
    """Some `series` of a problem: snapshots that can share their paths."""

    def __init__(self, problem: Problem, series: list[int]) -> None:
        self._model, self.series = problem.model, series
        schedules = [problem.schedules[each] for each in series]
        self._example = schedules[0]
        seen = np.flatnonzero([schedule.read.size for schedule in schedules])  # t_end may leave some out
        self._times, time_of = np.unique([schedules[each].data.end for each in seen], return_inverse=True)
        self._members = [seen[group] for group in positions_of_each(time_of)] if seen.size else []
        self._rows = [Rows(self._model, [schedules[each] for each in group]) for group in self._members]
        self.min_unbiased_particles = _PATHS_PER_INDIVIDUAL * sum(
            int(rows.copies.sum()) for rows in self._rows
        )

    def estimate(
        self, values: np.ndarray, particles: int, max_firings: float, rng: np.random.Generator
    ) -> Estimates:
        """Estimate the log-likelihood at each row of `values`, from this many paths for each."""
        total, firings, cut_off, missed = np.zeros((4, len(values)))
        by_series = np.zeros((len(values), len(self.series)))
        lowest_ess = np.full(len(values), float(particles))
        step = max(NUMBERS_AT_ONCE // (particles * max(self._times.size, 1)), 1)
        for first in range(0, len(values) if self._rows else 0, step):
            chosen = values[first : first + step]
            simulated = simulate_cohort(
                self._model, self._example, chosen, particles, self._times, max_firings, rng
            )
            for value, paths in enumerate(simulated, first):
                by_time, lowest_ess[value], missed[value] = self._weigh(paths, particles, rng)
                by_series[value, np.concatenate(self._members)] = np.concatenate(by_time)
                total[value] = sum(logs.sum() for logs in by_time)
                firings[value] = paths.firings + particles * self._times.size * _SORTING_COST
                cut_off[value] = (~paths.is_followed(self._times[-1])).mean()
        return Estimates(total, by_series, firings, cut_off, lowest_ess, missed)

    def _weigh(
        self, paths: CohortPaths, size: int, rng: np.random.Generator
    ) -> tuple[list[np.ndarray], float, bool]:
        """Return the rows' log-likelihoods, by time.

        Also return the lowest effective sample size, and whether no path came near some row.
        """
        is_left = np.ones(size, bool)
        by_time, lowest_ess, is_missed = [], float(size), False
        for rows in self._rows:
            log_likelihoods = np.full(len(rows.copies), -np.inf)
            by_time.append(log_likelihoods)
            available = np.flatnonzero(is_left & paths.is_followed(rows.time))
            if not available.size:
                continue
            state_of_path, parts = paths.weigh(rows, available)
            counts = np.bincount(state_of_path)
            firsts = np.cumsum(counts) - counts
            by_state = available[np.argsort(state_of_path, kind="stable")]
            for part in parts:
                is_missed |= part.is_missed
                peaks, copies = np.nan_to_num(part.log_densities.max(axis=1)), rows.copies[part.rows]
                weights = np.exp(part.log_densities - peaks[:, None])
                lowest_ess = min(lowest_ess, np.min(effective_sample_size(weights, counts)))
                with np.errstate(all="ignore"):
                    if size >= self.min_unbiased_particles:
                        uniforms, sums = rng.random((int(copies.sum()), 2)), np.empty(copies.size)
                        _use_up(weights, copies, counts, firsts, by_state, is_left, uniforms, sums)
                    else:
                        sums = copies * np.log(weights @ counts / is_left.sum())
                    log_likelihoods[part.rows] = sums + copies * peaks
        return by_time, lowest_ess, is_missed


@entry
def _use_up(
    weights: np.ndarray,
    copies: np.ndarray,
    counts: np.ndarray,
    firsts: np.ndarray,
    by_state: np.ndarray,
    is_left: np.ndarray,
    uniforms: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Let each of the `copies` of each row use up one path, and write the sum of its log mean `weights`.

    `weights` are (row, distinct state). Each state has `counts` paths left, which are listed in `by_state`
    from its entry in `firsts` on. Each individual takes two `uniforms`: to choose a state, and a path in that
    state.
    """
    left, individual = 0, 0
    for path in range(is_left.size):
        left += is_left[path]
    for row in range(len(weights)):
        sums[row] = 0.0
        for _ in range(copies[row]):
            total = 0.0
            for state in range(counts.size):
                total += weights[row, state] * counts[state]
            sums[row] += np.log(total / left)
            if total == 0:
                break
            chosen, rest = 0, uniforms[individual, 0] * total
            for state in range(counts.size):
                if rest >= 0 and weights[row, state] * counts[state] > 0:
                    chosen = state
                    rest -= weights[row, state] * counts[state]
            place = firsts[chosen] + int(uniforms[individual, 1] * counts[chosen])
            is_left[by_state[place]] = False
            counts[chosen] -= 1
            by_state[place] = by_state[firsts[chosen] + counts[chosen]]
            left -= 1
            individual += 1
