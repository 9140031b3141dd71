"""Choose where the optimizers of the multistart search begin. `search.py` calls this.

The first starts are draws from the priors that lie far apart, by farthest-point sampling. Further ones come
from scans through the best mode, along each parameter in turn. Points are given as z, the coordinates in
which the priors are standard normal, so Phi(z) is a prior's quantile level.
"""

import math
from collections.abc import Sequence

import numpy as np
import scipy

from .bfgs import LogPosterior, Optimizer

# This share of the priors' draws, the lowest in density, is left out: they are expensive, and lead nowhere
# new.
_WORST = 0.1
_MIN_SCAN_POINTS = 40  # on each line
_SCAN_OFFSETS = 0.25, 0.75  # of a scan's grid, in spacings: random, so that a repeated scan sees other points
# Another maximum counts only if it rises this far in log density above the valley before it, which a
# likelihood's noise rarely does.
_MIN_VALLEY = 4.0
_MAX_SCAN_STARTS = 4  # from all the scans through one mode, since each costs a whole optimization


def far_apart(
    z: np.ndarray, log_densities: np.ndarray, count: int, taken: Sequence[np.ndarray]
) -> list[Optimizer]:
    """Return optimizers at `count` rows of `z`, far from each other and from the starts already `taken`.

    If none is taken, the first is the row with the highest density.
    """
    kept = np.argsort(-log_densities, kind="stable")[: math.ceil((1 - _WORST) * log_densities.size)]
    return [Optimizer(z[each], log_densities[each]) for each in kept[spread_out(z[kept], count, taken)]]


def spread_out(z: np.ndarray, count: int, taken: Sequence[np.ndarray] = ()) -> list[int]:
    """Return the indices of `count` rows of `z`, each the farthest in Phi(z) from those before it."""
    levels = scipy.special.ndtr(z)
    distances = np.full(len(z), np.inf)
    for each in taken:
        distances = np.minimum(distances, np.square(levels - scipy.special.ndtr(each)).sum(axis=1))
    chosen = []
    for _ in range(min(count, len(z))):
        chosen.append(int(np.argmax(distances)))
        distances = np.minimum(distances, np.square(levels - levels[chosen[-1]]).sum(axis=1))
    return chosen


def along_lines(
    mode: Optimizer, log_posterior: LogPosterior, count: int, rng: np.random.Generator
) -> list[Optimizer]:
    """Move one parameter at a time across its prior, and return optimizers at the highest other maxima.

    Many modes differ in one parameter, and this finds them even where their basins are small. It takes about
    `count` likelihoods, and at least _MIN_SCAN_POINTS for each parameter.
    """
    size = mode.z.size
    points = max(count // size, _MIN_SCAN_POINTS)
    grid = scipy.special.ndtri((np.arange(points) + rng.uniform(*_SCAN_OFFSETS)) / points)
    lines = np.where(np.eye(size, dtype=bool)[:, None, :], grid[None, :, None], mode.z)  # (line, point, z)
    found = log_posterior(lines.reshape(-1, size)).reshape(size, points)
    found = np.where(np.isnan(found), -np.inf, found)
    optimizers = []
    for axis, middle in enumerate(np.searchsorted(grid, mode.z)):
        for outward in (np.arange(middle, points), np.arange(middle)[::-1]):
            scan = found[axis, outward]
            optimizers += [Optimizer(lines[axis, outward[at]], scan[at]) for at in _other_maxima(scan)]
    return sorted(optimizers, key=lambda each: -each.log_density)[:_MAX_SCAN_STARTS]


def _other_maxima(scan: np.ndarray) -> list[int]:
    """Return the index of each maximum that follows a valley, in log densities that lead out from a mode."""
    tops: list[int] = []
    valley = math.inf
    is_rising = False
    for at, log_density in enumerate(scan):
        if is_rising and log_density > scan[tops[-1]]:
            tops[-1] = at
        elif is_rising and log_density < scan[tops[-1]] - _MIN_VALLEY:
            valley = log_density
            is_rising = False
        elif not is_rising and log_density > valley + _MIN_VALLEY:
            tops.append(at)
            is_rising = True
        valley = min(valley, log_density)
    return tops
