"""The weighted points that make the result."""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np
import scipy

from .pool import Round
from .space import joined
from .weights import (
    effective_by_parameter,
    effective_size,
    errors_of_deviations,
    log_sum,
    normalized,
    tail_shape,
)

_BLIND = 5.0  # standard errors, by which a round's weight may fall short of its share
_NO_MEAN = 0.7  # the Pareto shape past which an average of weights cannot be trusted
_SURE = 1.5  # standard errors, by which it must be past that
_HARMLESS = 0.02  # of the sum of the squared weights: while the largest has less, the tail changes nothing


class Sample:
    """Each point is weighted by the one proposal that it came from, which was fixed before it was drawn.

    Later proposals are better, so a round counts by the root of the draws up to its end (Owen and Zhou,
    "The square root rule for adaptive importance sampling"). No round is dropped for a heavy weight alone.
    """

    def __init__(self, rounds: Sequence[Round]) -> None:
        self._drawn = np.array([each.drawn for each in rounds])
        self._kept = np.array([each.points.size for each in rounds])
        emphases = np.sqrt(np.cumsum(self._drawn))
        self._shares = emphases / (emphases @ self._drawn)  # of one draw
        self.drawn = int(self._drawn.sum())
        self.points = joined([each.points for each in rounds])
        self.log_likelihood = np.concatenate([each.log_likelihood for each in rounds])
        self.cut = np.concatenate([each.cut for each in rounds])
        self._log_ratios = np.concatenate([each.log_weights() for each in rounds])
        self.log_weights = self._log_ratios + np.repeat(np.log(self._shares), self._kept)
        self.effective = effective_size(self.log_weights)

    @cached_property
    def weights(self) -> np.ndarray:
        return normalized(self.log_weights)

    @property
    def log_evidence(self) -> float:
        return float(log_sum(self.log_weights))

    @property
    def log_evidence_error(self) -> float:
        """Each draw is expected to have its share of the weight, also one that the priors did not allow."""
        of_kept = np.square(self.weights - np.repeat(self._shares, self._kept)).sum()
        return math.sqrt(of_kept + np.square(self._shares) @ (self._drawn - self._kept))

    @property
    def least_effective(self) -> float:
        """Of any parameter's mean, or of the weights."""
        if not self.effective:
            return 0.0
        return min(self.effective, effective_by_parameter(self.points.values, self.weights).min())

    @property
    def error_of_deviations(self) -> float:
        """The largest, as a share."""
        return float(errors_of_deviations(self.points.values, self.weights).max())

    @property
    def blind_rounds(self) -> int:
        """How many rounds lead up to the last that has plainly missed much of what the others found."""
        if not self.effective:
            return self._drawn.size
        parts = np.split(self.weights, np.cumsum(self._kept)[:-1])
        expected = self._shares * self._drawn
        found = np.array([each.sum() for each in parts])
        error = np.sqrt(expected / self.effective)
        return int(np.flatnonzero(expected - found > _BLIND * error).max(initial=-1)) + 1

    @cached_property
    def tail_shape(self) -> tuple[float, float]:
        return tail_shape(self.log_weights)

    @property
    def has_heavy_tail(self) -> bool:
        if not self.effective:
            return False
        shape, error = self.tail_shape
        return shape - _SURE * error > _NO_MEAN and self.weights.max() ** 2 * self.effective > _HARMLESS

    @property
    def share_cut_off(self) -> float:
        """Of the posterior, roughly: what was cut short, and what the points that were given up would add.

        Such a point has no weight of its own, so its nearest neighbour speaks for it.
        """
        given_up = np.isnan(self.log_likelihood)
        if not self.effective:
            return float(given_up.any())
        share = float(self.weights @ self.cut)
        if given_up.any():
            offsets = self.points.scores - self.weights @ self.points.scores
            scaled = offsets / np.maximum(np.sqrt(self.weights @ offsets**2), np.finfo(float).eps)
            _, nearest = scipy.spatial.KDTree(scaled[~given_up]).query(scaled[given_up])
            share += float(self.weights[~given_up][nearest].sum())
        return share
