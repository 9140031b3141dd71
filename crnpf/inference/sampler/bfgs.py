"""Find local modes of the posterior with a BFGS quasi-Newton method that tolerates a noisy density.

An optimizer works in the normal quantiles z = Phi^-1(F(parameter)), for each prior's distribution function F,
so the prior of z is standard normal. It keeps a square root R of the inverse of the negative Hessian, so R R'
is the covariance of the normal distribution that fits the density where it stands. One iteration has two
calls of the likelihood:

1. Central differences along the columns of R give the gradient g, and the curvature along each column. R is
rescaled by those curvatures, and then gets the BFGS update for the last move.
2. A few multiples of Newton's step R R' g are tried, and the best is taken if it is a gain.

The differences span a whole standard deviation, or more under noise, so noise and small discontinuities in
the likelihood do little harm. `search.py` runs many optimizers side by side, from the starts of `starts.py`.

A likelihood that would cost too much is *given up*, and is NaN. An optimizer is *blocked* if its way uphill
leads to such points.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np

# The unnormalized log posterior density at rows of z. It is NaN where the likelihood was given up as too
# costly.
LogPosterior = Callable[[np.ndarray], np.ndarray]

_FIRST_SD = 0.1  # in z, which sets the first differences: narrow enough to stay in one basin
# The first limit on a step, in any one z. A later step may be as long as the last move, so it keeps to its
# basin.
_FIRST_STEP = 0.3
_STEP_MULTIPLES = np.array([2.0, 1.0, 0.4, 0.1, 0.02])  # of Newton's step, that are tried
_MAX_WIDENING = 3.0  # of a standard deviation in one iteration, where the density is flat or convex
_MAX_SD = 1.0  # the largest standard deviation in z: that of the prior
_IMPOSSIBLE_DROP = 2.0  # an impossible point counts as this many standard deviations further down
# A blocked optimizer is credited with this many times the gain that Newton's step predicts, since a slope
# that flattens out has more to give.
_OPTIMISM = 3.0
# The credit in log density for a rough start, as a random draw lies well below the mode of its basin.
_OPTIMISM_IF_ROUGH = 20.0
_ABOVE_NOISE = 4.0  # the factor by which a difference should exceed the noise
_SMALL_GAIN = 0.5  # in log density in one iteration, times the square root of the number of parameters
_MAX_IDLE = 2  # iterations in a row with a small gain, after which an optimizer has converged
_BASE_ITERATIONS = 12  # the limit on iterations is this plus the number of parameters
_ITERATIONS_PER_USED = 3  # an optimizer mostly converges within a third of those


class Optimizer:
    """One start of the multistart search. `optimize` drives many, which share each likelihood call."""

    def __init__(self, z: np.ndarray, log_density: float, is_rough: bool = False) -> None:
        self.z = z
        self.log_density = log_density
        self.root = _FIRST_SD * np.eye(z.size)  # R
        self.noise = 0.0  # a running estimate of the noise in the log density
        # Its log density is only a rough estimate, because the full likelihood is too expensive here.
        self.is_rough = is_rough
        self.restart()
        self._gradient = np.zeros(z.size)
        self._move = np.zeros(z.size)

    def restart(self) -> None:
        """Allow a full number of iterations from where it stands."""
        self.idle = 0  # iterations in a row with a small gain
        self.is_blocked = self.is_rough  # the way up leads to values whose likelihood is given up
        self._iterations_left = _BASE_ITERATIONS + self.z.size

    @property
    def is_running(self) -> bool:
        return self.idle < _MAX_IDLE and self._iterations_left > 0

    @property
    def log_mass(self) -> float:
        """The log mass of its mode by Laplace's approximation, with what Newton's step would still gain."""
        log_volume = np.linalg.slogdet(self.root)[1] + self.z.size * math.log(2 * math.pi) / 2
        return float(self.log_density + (0.0 if self.idle else self._gain_ahead) + log_volume)

    @property
    def optimistic_log_mass(self) -> float:
        """The log mass that it might find if its way were not blocked."""
        return self.log_mass + (_OPTIMISM_IF_ROUGH if self.is_rough else _OPTIMISM * self._gain_ahead)

    @property
    def _gain_ahead(self) -> float:
        """The rise in log density that a full Newton step predicts: g' R R' g / 2."""
        return float(np.square(self.root.T @ self._gradient).sum() / 2)

    @property
    def _spacing(self) -> float:
        """The distance of the difference points, in standard deviations."""
        return math.sqrt(max(1.0, _ABOVE_NOISE * self.noise))

    def difference_points(self) -> np.ndarray:
        """Return its own position, then a point ahead along each column of R, and then one behind."""
        offsets = self._spacing * self.root.T
        return self.z + np.vstack([np.zeros(self.z.size), offsets, -offsets])

    def update_derivatives(self, log_densities: np.ndarray) -> None:
        """Update the gradient and R, from the log densities at the `difference_points`."""
        spacing = self._spacing
        if np.isfinite(log_densities[0]):  # the old log density was chosen for being high, so it is biased
            self.noise = (self.noise + abs(log_densities[0] - self.log_density)) / 2
            self.log_density = log_densities[0]
            self.is_rough = False
        centre = self.log_density
        sides = log_densities[1:].reshape(2, -1)
        # Where a point was given up, the slope from the other side is taken to go on. Where it is impossible,
        # the density is taken to fall steeply.
        extrapolated = np.where(np.isfinite(sides[::-1]), 2 * centre - sides[::-1], centre)
        fallen = np.minimum(extrapolated, centre) - (_IMPOSSIBLE_DROP * spacing) ** 2
        ahead, behind = np.select([np.isnan(sides), np.isneginf(sides)], [extrapolated, fallen], sides)
        gradient = np.linalg.solve(self.root.T, (ahead - behind) / (2 * spacing))
        curvatures = np.maximum((2 * centre - ahead - behind) / spacing**2, _MAX_WIDENING**-2)
        self.root = _bfgs_update(self.root / np.sqrt(curvatures), self._move, self._gradient - gradient)
        self._gradient = gradient

    def candidates(self) -> np.ndarray:
        """Return the points of the line search: multiples of Newton's step, whose length is limited."""
        step = self.root @ (self.root.T @ self._gradient)
        longest = max(np.abs(self._move).max(), _FIRST_STEP)
        step *= longest / max(np.abs(step).max(), longest)
        return self.z + _STEP_MULTIPLES[:, None] * step

    def move(self, log_densities: np.ndarray) -> None:
        """Move to the best of the `candidates`, given their log densities, if that is a gain."""
        given_up = np.isnan(log_densities)
        log_densities = np.where(given_up, -np.inf, log_densities)
        best = int(np.argmax(log_densities))
        longer_was_given_up = best > 0 and given_up[best - 1]
        self.is_blocked = bool(self.is_rough or given_up.all() or longer_was_given_up)
        gain = log_densities[best] - self.log_density
        is_small = gain < _SMALL_GAIN * math.sqrt(self.z.size) + self.noise
        self._iterations_left -= 1
        self.idle = self.idle + 1 if is_small else 0
        self._move = self.candidates()[best] - self.z if gain > 0 else np.zeros(self.z.size)
        self.z = self.z + self._move
        self.log_density += max(gain, 0.0)


def _bfgs_update(root: np.ndarray, move: np.ndarray, fall: np.ndarray) -> np.ndarray:
    """Return R, made symmetric, after the update for a `move` over which the gradient fell by `fall`."""
    curvature = move @ fall
    if curvature > 0:
        kept = root - np.outer(move, fall @ root) / curvature
        root = np.column_stack([kept, move / math.sqrt(curvature)])
    axes, sds, _ = np.linalg.svd(root, full_matrices=False)
    return axes * np.clip(sds, np.finfo(float).eps * sds[0], _MAX_SD) @ axes.T


def usual_cost(size: int) -> float:
    """Return about how many likelihoods one optimizer takes, with `size` parameters."""
    return (_BASE_ITERATIONS + size) / _ITERATIONS_PER_USED * (2 * size + 1 + _STEP_MULTIPLES.size)


def optimize(optimizers: Sequence[Optimizer], log_posterior: LogPosterior) -> None:
    """Run the optimizers to their ends. Their points go in one call, which keeps many workers busy."""
    while running := [each for each in optimizers if each.is_running]:
        found = log_posterior(np.vstack([each.difference_points() for each in running]))
        for optimizer, own in zip(running, np.split(found, len(running)), strict=True):
            optimizer.update_derivatives(own)
        found = log_posterior(np.vstack([each.candidates() for each in running]))
        for optimizer, own in zip(running, np.split(found, len(running)), strict=True):
            optimizer.move(own)
