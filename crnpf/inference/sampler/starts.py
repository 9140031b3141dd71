"""Where scouts set out."""

import math
from collections.abc import Sequence

import numpy as np
import scipy

from .climbing import Heights, Scout

_WORST = 0.1  # of the priors' draws are left out: they are dear, and lead nowhere new
_LEAST_STOPS = 40  # on each line of a scan
_VALLEY = 4.0  # of log density, that must part a bump from the line's own summit
_MOST_BUMPS = 4


def far_apart(
    scores: np.ndarray, heights: np.ndarray, count: int, taken: Sequence[np.ndarray]
) -> list[Scout]:
    """Among draws from the priors: the highest, and then each as far as can be from all before it."""
    kept = np.argsort(-heights, kind="stable")[: math.ceil((1 - _WORST) * heights.size)]
    return [Scout(scores[each], heights[each]) for each in kept[spread_out(scores[kept], count, taken)]]


def spread_out(scores: np.ndarray, count: int, taken: Sequence[np.ndarray] = ()) -> list[int]:
    """Rows of `scores`, each as far from those before it as can be, in quantiles of the priors."""
    quantiles = scipy.special.ndtr(scores)
    distances = np.full(len(scores), np.inf)
    for each in taken:
        distances = np.minimum(distances, np.square(quantiles - scipy.special.ndtr(each)).sum(axis=1))
    chosen = []
    for _ in range(min(count, len(scores))):
        chosen.append(int(np.argmax(distances)))
        distances = np.minimum(distances, np.square(quantiles - quantiles[chosen[-1]]).sum(axis=1))
    return chosen


def along_lines(summit: Scout, heights: Heights, count: int, rng: np.random.Generator) -> list[Scout]:
    """Move one parameter at a time across its prior, and start from the highest bumps on the way.

    Many modes differ in one parameter, and this finds them even where their basins are small. It takes about
    `count` likelihoods.
    """
    size = summit.scores.size
    stops = max(count // size, _LEAST_STOPS)
    steps = scipy.special.ndtri((np.arange(stops) + rng.uniform(0.25, 0.75)) / stops)
    lines = np.where(np.eye(size, dtype=bool)[:, None, :], steps[None, :, None], summit.scores)
    found = heights(lines.reshape(-1, size)).reshape(size, stops)
    found = np.where(np.isnan(found), -np.inf, found)
    bumps = []
    for axis, home in enumerate(np.searchsorted(steps, summit.scores)):
        for outward in (np.arange(home, stops), np.arange(home)[::-1]):
            profile = found[axis, outward]
            bumps += [Scout(lines[axis, outward[at]], profile[at]) for at in _bumps(profile)]
    return sorted(bumps, key=lambda scout: -scout.height)[:_MOST_BUMPS]


def _bumps(profile: np.ndarray) -> list[int]:
    """The top of each rise from a valley, on the way out from a summit."""
    tops: list[int] = []
    valley, is_rising = math.inf, False
    for at, height in enumerate(profile):
        if is_rising and height > profile[tops[-1]]:
            tops[-1] = at
        elif is_rising and height < profile[tops[-1]] - _VALLEY:
            valley, is_rising = height, False
        elif not is_rising and height > valley + _VALLEY:
            tops.append(at)
            is_rising = True
        valley = min(valley, height)
    return tops
