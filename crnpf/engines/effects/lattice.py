"""The trapezoidal rule for many integrals at once, each on the part of a lattice where its integrand matters.

For an analytic integrand that vanishes at both ends, the rule's error falls exponentially as the spacing h
shrinks (Trefethen and Weideman 2014, SIAM Review 56, 385-458). For a normal density with the standard
deviation s it is at most 2 exp(-2 pi^2 s^2 / h^2). An integral is accepted once

    1. every node that matters has all its neighbours, so that the tails are followed to their ends;
    2. the rule with twice the spacing agrees, along each axis and along the diagonals; and
    3. that formula, with s from the curvature at each node, gives a small error too. This catches a peak that
       lies midway between two nodes, where the coarser rule agrees by chance.

Otherwise its spacing is halved, and the new nodes are interpolated wherever that errs little. The spacings
are powers of 2, so different integrals share their nodes. An axis may run over counts instead, and the sum
along it is then exact. `quadrature.py` is the caller.
"""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from crnpf.base.normal import MAX_Z

from .interpolation import OFFSETS, interpolate

# Takes each node's integral, and the nodes as (node, axis). Returns the log integrand, or NaN to give up.
LogIntegrand = Callable[[np.ndarray, np.ndarray], np.ndarray]

# A node's *key* packs its integral and its coordinates into one integer, so that a search finds a neighbour.
_BITS_PER_AXIS = 22
_ORIGIN = 2 ** (_BITS_PER_AXIS - 1)
_MAX_HALVINGS = 15  # of a spacing of 1; a coordinate counts in units of the finest spacing
MAX_INTEGRALS = 2 ** (63 - 2 * _BITS_PER_AXIS)

_MAX_NODES = 30_000  # of one integral
_MAX_ROUNDS = 1000  # of adding neighbours or halving
# A peak counts as located once three nodes along each axis are within this of it, in the logarithm. The
# spacing is then at most 2 standard deviations, and a normal integrand has an error of at most 1.4%.
_NEAR_THE_PEAK = 4.5
_ROUGH_ERROR = 0.03  # of an interpolated log integrand, until then
_NEEDLESS_CURVATURE = 0.125  # h^2 / s^2, below which a first spacing is doubled
# Between a local maximum and its neighbours, a parabola rises by at most 1/8 of the larger drop to them.
_RISE_PER_DROP = 1 / 4


class Goal(NamedTuple):
    """How accurate the integrals must be. The errors of a *group* of them add up, each times its `copies`."""

    group_of: np.ndarray  # each integral; rising
    copies: np.ndarray
    # The errors allowed in the logarithm of a group. The last two are estimates, of far coarser results.
    of_tails: float  # the nodes that are left out
    of_interpolation: float
    of_spacing: float
    compares: bool = True  # if not, part 2 of the rule is skipped


class Lattice:
    """The nodes of `count` integrals, and the log integrand there. `is_count` has an entry for each axis.

    The other axes start with the `spacing`, which is 1 or a negative power of 2.

    Attributes
    ----------
    has_failed : for each integral: its integrand gave up, or its group needed too many nodes
    is_cut_off : for each integral: its integrand still matters at the end of the lattice
    """

    def __init__(self, count: int, is_count: np.ndarray, spacing: float = 1.0) -> None:
        self._count, self._is_count = count, is_count
        self._continuous: list[int] = np.flatnonzero(~self._is_count).tolist()
        self._shifts = _BITS_PER_AXIS * np.arange(len(is_count))[::-1]
        self._units = np.where(is_count, 1.0, 2.0**-_MAX_HALVINGS)
        first_steps = np.rint(np.where(is_count, 1.0, spacing) / self._units).astype(np.int64)
        self._steps = np.tile(first_steps, (count, 1))  # (integral, axis)
        self._keys, self._logs = np.zeros(0, np.int64), np.zeros(0)
        self._wanted = np.zeros(0, np.int64)  # the keys at which the integrand is evaluated next
        self.has_failed, self.is_cut_off = np.zeros((2, count), bool)

    def start_at(self, integrals: np.ndarray, nodes: np.ndarray, logs: np.ndarray) -> None:
        """Set the first `nodes` and their log integrands. Each integral needs one."""
        coordinates = np.rint(nodes / self._units).astype(np.int64) + _ORIGIN
        of_nodes = (coordinates << self._shifts).sum(axis=1)
        keys = (integrals << _BITS_PER_AXIS * self._is_count.size) + of_nodes
        self._insert(np.sort(keys), logs[np.argsort(keys)])

    def locate(self, rough: LogIntegrand, goal: Goal) -> None:
        """Find the nodes that matter, from an integrand that may be far too low away from its peak.

        The `log_integrals` are then rough ones.
        """
        self._adapt(
            rough,
            goal._replace(of_interpolation=_ROUGH_ERROR * _of_the_group(goal, goal.copies).max()),
            self._is_not_located,
        )

    def integrate(self, integrand: LogIntegrand, goal: Goal) -> None:
        """Go on from `locate`, until each integral meets the rule at the top of this module or fails."""
        is_empty = np.isneginf(self._peaks())[self.integrals]
        self._wanted = self._with_neighbours(self._keys[self._matters(goal)], self._keys[is_empty])
        self._keys, self._logs = self._keys[:0], self._logs[:0]
        self._evaluate(integrand, goal)
        while self._double_needless_spacings():
            self._evaluate(integrand, goal)
        self._adapt(integrand, goal, self._is_too_coarse)
        is_at_the_end = (np.abs(self.nodes[:, ~self._is_count]) > MAX_Z - 1).any(axis=1)
        self.is_cut_off[self.integrals[is_at_the_end & self._matters(goal)]] = True

    @property
    def integrals(self) -> np.ndarray:
        """The integral that each node belongs to; rising."""
        return self._integral_of(self._keys)

    @property
    def nodes(self) -> np.ndarray:
        """The nodes, as (node, axis)."""
        return self._coordinates(self._keys) * self._units

    @property
    def highest_nodes(self) -> np.ndarray:
        """The node at which each integrand is largest. No integral may have failed."""
        by_height = np.lexsort((self._logs, self.integrals))
        return self.nodes[by_height[np.cumsum(np.bincount(self.integrals)) - 1]]

    @property
    def weights(self) -> np.ndarray:
        """Each node's share of its integral; 0 if that is 0."""
        relative = np.exp(self._below_the_peak())
        return relative / np.maximum(self._sums(relative), 1.0)[self.integrals]

    @property
    def log_integrals(self) -> np.ndarray:
        with np.errstate(divide="ignore"):
            logs = np.log(
                self._sums(np.exp(self._below_the_peak())) * (self._steps * self._units).prod(axis=1)
            )
        return np.where(self.has_failed, np.nan, logs + self._peaks())

    def sample(self, size: int, rng: np.random.Generator) -> np.ndarray:
        """Draw from each normalized integrand, as (integral, draw, axis). One that is 0 gives zeros.

        A node is chosen by stratified sampling, and the draw is spread over the node's cell. That adds
        h^2 / 12 to each variance, so a linear map then restores the covariance of the nodes.
        """
        weights, nodes = self.weights, self.nodes
        masses, drawn = self._sums(weights), np.zeros((self._count, size, self._is_count.size))
        alive = np.flatnonzero(masses > 0)
        strata = rng.permuted(np.tile(np.arange(size), (alive.size, 1)), axis=1)
        levels = (np.cumsum(masses) - masses)[alive, None] + (strata + rng.random(strata.shape)) / size
        first, end = (np.searchsorted(self.integrals, alive, side)[:, None] for side in ("left", "right"))
        drawn[alive] = nodes[np.clip(np.searchsorted(np.cumsum(weights), levels), first, end - 1)]
        axes = self._continuous
        if not axes:
            return drawn
        means = np.column_stack([self._sums(weights * nodes[:, axis]) for axis in axes])
        centred = (nodes[:, axes] - means[self.integrals]).T
        covariances = np.array(
            [[self._sums(weights * one * other) for one in centred] for other in centred]
        ).T
        spacings = (self._steps * self._units)[:, None, axes]
        spread = drawn[..., axes] + spacings * (rng.random((self._count, size, len(axes))) - 0.5)
        widened = covariances + np.eye(len(axes)) * spacings**2 / 12
        shrinkage = np.linalg.solve(_square_roots(widened), _square_roots(covariances))
        drawn[..., axes] = means[:, None] + (spread - means[:, None]) @ shrinkage
        return drawn

    def _adapt(
        self, integrand: LogIntegrand, goal: Goal, needs_halving: Callable[[Goal], np.ndarray]
    ) -> None:
        """Follow the tails, and halve the spacings that `needs_halving` marks, as (integral, axis).

        Halving waits until all tails are done, so that the integrals ask for a node in the same round.
        """
        for _ in range(_MAX_ROUNDS):
            self._evaluate(integrand, goal)
            important = self._keys[self._matters(goal)]
            self._wanted = self._missing(self._with_neighbours(important))
            if self._wanted.size:
                continue
            is_halved = needs_halving(goal)
            if not is_halved.any():
                return
            self._fail((is_halved & (self._steps == 1)).any(axis=1), goal)
            self._steps[is_halved & (self._steps > 1)] //= 2
            self._wanted = self._missing(self._with_neighbours(important))
            self._interpolate(goal)
        self._fail(np.bincount(self._integral_of(self._wanted), minlength=self._count) > 0, goal)

    def _double_needless_spacings(self) -> bool:
        """Start some integrals again at their peaks, with wider spacings. Return whether there were any.

        A rough integrand has false cliffs, at which `locate` halves in vain. That shows in a spacing far
        finer than the curvature needs, or in a highest node that lacks a neighbour.
        """
        is_peak, doublings = self._below_the_peak() == 0, np.zeros(self._steps.shape, int)
        for axis in self._continuous:
            second_differences, curvatures = np.abs(self._drops(axis).sum(axis=0)), np.zeros(self._count)
            np.fmax.at(curvatures, self.integrals, second_differences)
            with np.errstate(divide="ignore"):
                needless = np.ceil(np.log2(_NEEDLESS_CURVATURE / curvatures) / 2).clip(0, _MAX_HALVINGS)
            doublings[:, axis] = np.maximum(needless, self._sums(is_peak & np.isnan(second_differences)) > 0)
        steps = np.minimum(self._steps << doublings, np.rint(1 / self._units).astype(int))
        peaks = self._keys[is_peak & (steps > self._steps).any(axis=1)[self.integrals]]
        integrals = self._integral_of(peaks)
        self._steps[integrals] = steps[integrals]
        is_kept = ~np.isin(self.integrals, integrals)
        self._keys, self._logs = self._keys[is_kept], self._logs[is_kept]
        off_the_lattice = (self._coordinates(peaks) % steps[integrals] << self._shifts).sum(axis=1)
        self._wanted = self._with_neighbours(peaks - off_the_lattice)
        return bool(peaks.size)

    def _interpolate(self, goal: Goal) -> None:
        """Fill in the wanted nodes at which interpolation errs by less than the integral's share."""
        log_allowed = np.log(goal.of_interpolation / _of_the_group(goal, goal.copies)) + self._peaks()
        for axis in self._continuous:
            integrals = self._integral_of(self._wanted)
            step = self._steps[integrals, axis] << self._shifts[axis]
            logs, errors = interpolate(self._logs_at(self._wanted + OFFSETS[:, None] * step))
            with np.errstate(all="ignore"):
                is_close = logs + np.log(np.expm1(errors)) < log_allowed[integrals]
            self._insert(self._wanted[is_close], logs[is_close])
            self._wanted = self._wanted[~is_close]

    def _insert(self, keys: np.ndarray, logs: np.ndarray) -> None:
        places = np.searchsorted(self._keys, keys)
        self._keys, self._logs = np.insert(self._keys, places, keys), np.insert(self._logs, places, logs)

    def _evaluate(self, integrand: LogIntegrand, goal: Goal) -> None:
        integrals = self._integral_of(self._wanted)
        self._fail(
            np.bincount(np.append(self.integrals, integrals), minlength=self._count) > _MAX_NODES, goal
        )
        keys, self._wanted = self._wanted[~self.has_failed[integrals]], self._wanted[:0]
        if keys.size:
            self._insert(keys, integrand(self._integral_of(keys), self._coordinates(keys) * self._units))
        self._fail(self._sums(np.isnan(self._logs)) > 0, goal)

    def _fail(self, is_failing: np.ndarray, goal: Goal) -> None:
        """Give up these integrals, and the others of their groups."""
        if is_failing.any():
            self.has_failed |= np.isin(goal.group_of, goal.group_of[is_failing])
            is_kept = ~self.has_failed[self.integrals]
            self._keys, self._logs = self._keys[is_kept], self._logs[is_kept]

    def _integral_of(self, keys: np.ndarray) -> np.ndarray:
        return keys >> _BITS_PER_AXIS * self._is_count.size

    def _coordinates(self, keys: np.ndarray) -> np.ndarray:
        return ((keys[:, None] >> self._shifts) & (2**_BITS_PER_AXIS - 1)) - _ORIGIN

    def _sums(self, terms: np.ndarray) -> np.ndarray:
        return np.bincount(self.integrals, terms, self._count)

    def _peaks(self) -> np.ndarray:
        peaks = np.full(self._count, -np.inf)
        np.maximum.at(peaks, self.integrals, self._logs)
        return peaks

    def _below_the_peak(self) -> np.ndarray:
        """Return the log integrand relative to its largest value."""
        return self._logs - np.nan_to_num(self._peaks(), neginf=0.0)[self.integrals]

    def _with_neighbours(self, keys: np.ndarray, *others: np.ndarray) -> np.ndarray:
        """Return the sorted union of the `keys`, their neighbours within the lattice, and the `others`."""
        for axis, shift in enumerate(self._shifts.tolist()):
            step = self._steps[self._integral_of(keys), axis] << shift
            keys = _sorted_union(keys - step, keys, keys + step)
        nodes = self._coordinates(keys) * self._units
        is_inside = np.where(self._is_count, nodes >= 0, np.abs(nodes) <= MAX_Z).all(axis=1)
        return _sorted_union(keys[is_inside], *others)

    def _missing(self, keys: np.ndarray) -> np.ndarray:
        return keys[np.isnan(self._logs_at(keys))]

    def _logs_at(self, keys: np.ndarray) -> np.ndarray:
        """Return the log integrand at the `keys`, or NaN where it has not been evaluated."""
        if not self._keys.size:
            return np.full(keys.shape, np.nan)
        places = np.minimum(np.searchsorted(self._keys, keys), self._keys.size - 1)
        return np.where(self._keys[places] == keys, self._logs[places], np.nan)

    def _drops(self, axis: int) -> np.ndarray:
        """Return by how much the log integrand falls to each node's two neighbours, as (side, node)."""
        step = self._steps[self.integrals, axis] << self._shifts[axis]
        with np.errstate(invalid="ignore"):
            return self._logs - np.array([self._logs_at(self._keys - step), self._logs_at(self._keys + step)])

    def _highest_nearby(self) -> np.ndarray:
        """Return `_below_the_peak`, raised at local maxima by what a peak between the nodes could add.

        A neighbour that has no value yet may be lower, so it does not rule out a maximum.
        """
        logs = self._below_the_peak()
        for axis in self._continuous:
            drops = self._drops(axis)
            largest = np.where(np.isfinite(drops), drops, 0.0).max(axis=0)
            logs = logs + _RISE_PER_DROP * largest * ~(drops < 0).any(axis=0)
        return logs

    def _matters(self, goal: Goal) -> np.ndarray:
        return (
            self._highest_nearby() >= np.log(goal.of_tails / _of_the_group(goal, goal.copies))[self.integrals]
        )

    def _is_not_located(self, goal: Goal) -> np.ndarray:
        is_near = self._below_the_peak() > -_NEAR_THE_PEAK
        integrals, coordinates = self.integrals[is_near], self._coordinates(self._keys[is_near])
        lowest, highest = np.full(self._steps.shape, np.inf), np.full(self._steps.shape, -np.inf)
        for axis in range(self._is_count.size):
            np.minimum.at(lowest[:, axis], integrals, coordinates[:, axis].astype(float))
            np.maximum.at(highest[:, axis], integrals, coordinates[:, axis].astype(float))
        return (highest >= lowest) & (highest - lowest < 2 * self._steps) & (self._steps > 1)

    def _is_too_coarse(self, goal: Goal) -> np.ndarray:
        """Apply parts 2 and 3 of the rule. If a group fails, mark the integrals above their share."""
        errors = self._errors_from_curvature()
        if goal.compares:
            errors = np.maximum(errors, self._differences_from_coarser_rules())
        is_failing = _of_the_group(goal, goal.copies * errors.max(axis=1)) > goal.of_spacing
        return is_failing[:, None] & (errors > goal.of_spacing / _of_the_group(goal, goal.copies)[:, None])

    def _errors_from_curvature(self) -> np.ndarray:
        errors = np.zeros(self._steps.shape)
        totals = np.maximum(self._sums(np.exp(self._below_the_peak())), 1.0)
        weights = np.exp(np.minimum(self._highest_nearby(), 0.0)) / totals[self.integrals]
        for axis in self._continuous:
            with np.errstate(all="ignore"):
                curvature = np.abs(self._drops(axis).sum(axis=0))  # h^2 / s^2
                errors[:, axis] = self._sums(weights * np.nan_to_num(2 * np.exp(-2 * math.pi**2 / curvature)))
        return errors

    def _differences_from_coarser_rules(self) -> np.ndarray:
        """A rule on every other node differs from the whole by the sum with alternating signs."""
        errors, weights = np.zeros(self._steps.shape), self.weights
        positions = self._coordinates(self._keys) // self._steps[self.integrals]
        for size in range(1, len(self._continuous) + 1):
            for axes in map(list, itertools.combinations(self._continuous, size)):
                signs = 1 - 2 * (positions[:, axes].sum(axis=1) % 2)
                errors[:, axes] = np.maximum(errors[:, axes], np.abs(self._sums(weights * signs))[:, None])
        return errors


def _of_the_group(goal: Goal, terms: np.ndarray) -> np.ndarray:
    """Return, for each integral, the sum of the `terms` of its group."""
    return np.bincount(goal.group_of, terms)[goal.group_of]


def _square_roots(covariances: np.ndarray) -> np.ndarray:
    """Return the symmetric square root of each matrix, which may be singular."""
    variances, directions = np.linalg.eigh(covariances)
    return (directions * np.sqrt(np.maximum(variances, 0.0))[:, None]) @ directions.swapaxes(1, 2)


def _sorted_union(*parts: np.ndarray) -> np.ndarray:
    """Do what `np.unique` does, but faster for `parts` that are sorted."""
    merged = np.sort(np.concatenate(parts), kind="stable")
    return merged[np.diff(merged, prepend=-1) != 0]
