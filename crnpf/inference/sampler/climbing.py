"""Scouts that climb the posterior's density from many starts, by a quasi-Newton method on the scores.

Differences are taken a whole deviation apart, or further under noise, so steps and noise do little harm.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np

Heights = Callable[[np.ndarray], np.ndarray]  # the log posterior density at scores; NaN if given up

_FIRST_WIDTH = 0.1  # of a scout's differences, in scores: narrow enough to stay in one basin
# In any one score. A later step may be as long as the last move, so a scout keeps to its hill.
_FIRST_STEP = 0.3
_FRACTIONS = np.array([2.0, 1.0, 0.4, 0.1, 0.02])  # of Newton's step, that are tried
_MOST_WIDENING = 3.0  # of a deviation in one round
_WIDEST = 1.0  # deviation, which is the prior's
_CLIFF = 2.0  # deviations, that an impossible probe is taken to be down
_HOPE = 3.0  # times what Newton's step would gain: a slope that flattens out has more to give
_HOPE_OF_A_GLIMPSE = 20.0  # of log density, as a chance draw lies well below its summit
_ABOVE_NOISE = 4.0  # how far a difference should exceed the noise
_SMALL_GAIN = 0.5  # of log density in a round, for each root of a parameter
_IDLE_ROUNDS = 2  # with a small gain, after which a scout has arrived
_LEAST_ROUNDS = 12  # that are allowed, and one more for each parameter


class Scout:
    def __init__(self, scores: np.ndarray, height: float, is_glimpsed: bool = False) -> None:
        self.scores, self.height = scores, height
        self.root = _FIRST_WIDTH * np.eye(scores.size)  # of the covariance of a normal law that fits here
        self.noise = 0.0
        self.is_glimpsed = is_glimpsed  # its height is from a glimpse, as its place is too dear for more
        self.set_out()
        self._slope = np.zeros(scores.size)
        self._move = np.zeros(scores.size)

    def set_out(self) -> None:
        self.idle = 0
        self.is_blocked = self.is_glimpsed  # its way up leads to values that are given up
        self._rounds_left = _LEAST_ROUNDS + self.scores.size

    @property
    def is_busy(self) -> bool:
        return self.idle < _IDLE_ROUNDS and self._rounds_left > 0

    @property
    def log_mass(self) -> float:
        """Of its hill, by Laplace's approximation, with what Newton's step would still gain."""
        volume = np.linalg.slogdet(self.root)[1] + self.scores.size * math.log(2 * math.pi) / 2
        return float(self.height + (0.0 if self.idle else self._gain_ahead) + volume)

    @property
    def hope(self) -> float:
        """The log mass that it might find if its way were not blocked."""
        return self.log_mass + (_HOPE_OF_A_GLIMPSE if self.is_glimpsed else _HOPE * self._gain_ahead)

    @property
    def _gain_ahead(self) -> float:
        return float(np.square(self.root.T @ self._slope).sum() / 2)

    @property
    def _reach(self) -> float:
        return math.sqrt(max(1.0, _ABOVE_NOISE * self.noise))

    def probes(self) -> np.ndarray:
        offsets = self._reach * self.root.T
        return self.scores + np.vstack([np.zeros(self.scores.size), offsets, -offsets])

    def learn(self, heights: np.ndarray) -> None:
        """The slope and the curvature, from the heights at the `probes`."""
        reach = self._reach
        if np.isfinite(heights[0]):  # the old height was chosen for being high, so it is biased
            self.noise = (self.noise + abs(heights[0] - self.height)) / 2
            self.height = heights[0]
            self.is_glimpsed = False
        sides = heights[1:].reshape(2, -1)
        # Where a probe was given up, the slope is taken to go on. Where it is impossible, there is a cliff.
        mirrored = np.where(np.isfinite(sides[::-1]), 2 * self.height - sides[::-1], self.height)
        cliff = np.minimum(mirrored, self.height) - (_CLIFF * reach) ** 2
        ahead, behind = np.select([np.isnan(sides), np.isneginf(sides)], [mirrored, cliff], sides)
        slope = np.linalg.solve(self.root.T, (ahead - behind) / (2 * reach))
        curvatures = np.maximum((2 * self.height - ahead - behind) / reach**2, _MOST_WIDENING**-2)
        self.root = _updated(self.root / np.sqrt(curvatures), self._move, self._slope - slope)
        self._slope = slope

    def candidates(self) -> np.ndarray:
        step = self.root @ (self.root.T @ self._slope)
        longest = max(np.abs(self._move).max(), _FIRST_STEP)
        step *= longest / max(np.abs(step).max(), longest)
        return self.scores + _FRACTIONS[:, None] * step

    def move(self, heights: np.ndarray) -> None:
        """To the highest of the `candidates`, if that is a gain."""
        given_up = np.isnan(heights)
        heights = np.where(given_up, -np.inf, heights)
        best = int(np.argmax(heights))
        self.is_blocked = bool(self.is_glimpsed or given_up.all() or (best and given_up[best - 1]))
        gain = heights[best] - self.height
        is_small = gain < _SMALL_GAIN * math.sqrt(self.scores.size) + self.noise
        self._rounds_left -= 1
        self.idle = self.idle + 1 if is_small else 0
        self._move = self.candidates()[best] - self.scores if gain > 0 else np.zeros(self.scores.size)
        self.scores = self.scores + self._move
        self.height += max(gain, 0.0)


def _updated(root: np.ndarray, move: np.ndarray, fall: np.ndarray) -> np.ndarray:
    """The BFGS update for a `move` along which the slope had this `fall`, as a symmetric root."""
    if (bend := move @ fall) > 0:
        kept = root - np.outer(move, fall @ root) / bend
        root = np.column_stack([kept, move / math.sqrt(bend)])
    axes, widths, _ = np.linalg.svd(root, full_matrices=False)
    return axes * np.clip(widths, np.finfo(float).eps * widths[0], _WIDEST) @ axes.T


def usual_cost(size: int) -> float:
    """Likelihoods for one scout, which mostly arrives within a third of its rounds."""
    return (_LEAST_ROUNDS + size) / 3 * (2 * size + 1 + _FRACTIONS.size)


def climb(scouts: Sequence[Scout], heights: Heights) -> None:
    """All the scouts' likelihoods go in one call, which keeps many workers busy."""
    while busy := [scout for scout in scouts if scout.is_busy]:
        found = heights(np.vstack([scout.probes() for scout in busy]))
        for scout, ours in zip(busy, np.split(found, len(busy)), strict=True):
            scout.learn(ours)
        found = heights(np.vstack([scout.candidates() for scout in busy]))
        for scout, ours in zip(busy, np.split(found, len(busy)), strict=True):
            scout.move(ours)
