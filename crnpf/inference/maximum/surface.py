"""The log-likelihood as a function of the unbounded coordinates: its maxima, curvature and fresh values.

`Surface` is all that the maximizer and the profiles need, and they do not know which of the two kinds they
have. `ExactSurface` uses BFGS and finite differences. `NoisySurface` uses response surfaces, and chooses the
particles for each job: the error of a regression depends only on the particles of all its points together,
but each log-likelihood is too low by about half its variance, so fewer and better points are preferred.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy

from ..regression import Quadratic, quadratic_terms, with_curvature
from ..search.bfgs import Bfgs, Tolerance
from ..search.optimizer import MAX_SD, Objective, Optimizer, Start, merged, optimize, step
from ..search.response_surface import Design, ResponseSurface
from ..target import Target
from .coordinates import Coordinates, conditional_sds

CUTOFF = float(scipy.special.chdtri(1, 0.05)) / 2  # the fall of a profile at the ends of a 95% interval
ROOT_AT_THE_END = math.sqrt(2 * CUTOFF)  # 1.96

MAXIMUM_SHARE = 0.75  # of the budget, that may be spent before the intervals

_OFF_A_FOLD = 1.0  # standard deviations, at which an optimizer starts
_USUAL_STEPS = 3  # of an optimizer, to a point of a profile
_MAX_COST_RAISES = 2  # while values that were given up block the best optimizer

_TO_A_MAXIMUM = Tolerance(spacing=0.1, small_gain=1e-4, iterations=100)
_TO_A_PROFILE = Tolerance(spacing=0.2, small_gain=2e-3, iterations=25)
# The Hessian's differences, in standard deviations. The wider is for a likelihood with steps in it, as from
# rounding, where the narrower finds no consistent curvature.
_HESSIAN_SPACINGS = 0.2, 1.0
_HESSIAN_PASSES = 4  # at each spacing
_STALLED, _MAX_FRESH_HESSIANS = 0.005, 3  # BFGS goes on from a point of the Hessian that is this much higher
_CONSISTENT = 1.5  # the factor by which a pass may change a standard deviation, and be the last
_CHANGE_OF_AN_SD = 0.1, 10.0  # the limits in one pass

# The standard deviation of one log-likelihood.
_ROUGH_NOISE = 1.2  # while the shape is learnt, and while the ends of intervals are sought
_NOISE_FOR_A_PROFILE = 0.85
_NOISE = 0.7  # at the maximum
# Where a likelihood takes less than these seconds, it is worth being more precise: up to this factor more
# is spent, first on particles and then on points.
_CHEAP_SECONDS = 0.005
_MAX_PARTICLE_FACTOR, _MAX_POINT_FACTOR = 16.0, 8.0
# From this factor on the particles, every guess is followed, and every end gets a profile's care.
_FACTOR_IF_CHEAP = 3.0
_MAX_GUESSES_IF_COSTLY = 3
_EXAMPLES = 24  # parameter values, for the estimator to measure its noise on
_SPREAD_OF_EXAMPLES = 0.25  # in standard deviations
_MIN_PAIRS = 16
_PAIRS_PER_TERM = 1.0  # of the quadratic, while the shape is learnt
_PAIRS_PER_PARAMETER = 4  # from then on: a round then ends about 0.1 below the maximum
# A cloud nearly as wide as the estimate's error shows the shape best. But a skewed likelihood shifts the
# maximum of so wide a fit, so a narrower cloud follows.
_FOR_THE_SHAPE = Design(scale=0.7, shape_sd=0.3, max_rounds=10)
_FOR_THE_POSITION = Design(scale=0.4, shape_sd=0.15, max_rounds=30, patience=4)
_FOR_A_PROFILE = Design(scale=0.5, shape_sd=0.15, max_rounds=14, patience=2)
_FOR_A_ROUGH_END = Design(scale=0.5, shape_sd=0.15, max_rounds=7)
_REPEATS = 12  # of a fresh estimate


class Guess(NamedTuple):
    """A start near a maximum, with a square root of the rough covariance there."""

    position: np.ndarray
    root: np.ndarray


class Values(NamedTuple):
    """Log-likelihoods that played no part in choosing their points, with their Monte Carlo errors."""

    log_likelihood: np.ndarray
    error: np.ndarray


class _Penalized(Optimizer):
    """Runs an `inner` optimizer on the log-likelihood less a `penalty`."""

    def __init__(self, inner: Optimizer, penalty: Objective) -> None:
        self.inner = inner
        self._penalty = penalty
        self._points = np.zeros((0, 0))
        super().__init__(Start(inner.position, inner.log_density), inner.root)

    @property
    def possible_gain(self) -> float:
        return self.inner.possible_gain

    def ask(self) -> np.ndarray:
        self._points = self.inner.ask()
        return self._points

    def tell(self, log_densities: np.ndarray) -> None:
        self.inner.tell(log_densities - self._penalty(self._points))
        self.is_running = self.inner.is_running


class Surface(ABC):
    """The log-likelihood of a `target`, in these `coordinates`."""

    def __init__(self, target: Target, coordinates: Coordinates) -> None:
        self.target = target
        self.coordinates = coordinates

    def __call__(self, u: np.ndarray) -> np.ndarray:
        """Return one estimate of the log-likelihood at each row of `u`."""
        return self.target.estimate(self.coordinates.values_at(u), np.zeros(len(u))).log_likelihood

    @abstractmethod
    def fresh(self, u: np.ndarray, is_final: bool = False) -> Values:
        """Return the log-likelihood at each row of `u`, with more care if it `is_final`."""

    @abstractmethod
    def maxima(self, guesses: Sequence[Guess]) -> list[Optimizer]:
        """Optimize from the `guesses`, and return the distinct maxima, highest first.

        The first one's `root` is that of the inverse of the observed information.
        """

    @abstractmethod
    def _for_a_profile(self, start: Start, root: np.ndarray) -> Optimizer: ...

    @abstractmethod
    def prepare_for_profiles(self, is_final: bool) -> float:
        """Get ready to find points of profiles, with more care if that `is_final`.

        Return about how many likelihoods one such point takes.
        """

    def penalized_maxima(self, guesses: Sequence[Guess], penalties: Sequence[Objective]) -> list[Optimizer]:
        """Maximize the log-likelihood less each penalty, from the matching guess."""
        starts = self._starts(guesses)
        optimizers = [
            _Penalized(self._for_a_profile(Start(u, height - penalty(u[None])[0]), guess.root), penalty)
            for (u, height, *_), guess, penalty in zip(starts, guesses, penalties, strict=True)
        ]
        optimize(optimizers, self)
        return [each.inner for each in optimizers]

    def _starts(self, guesses: Sequence[Guess]) -> list[Start]:
        """Return a start at each guess, moved off the folds unless the likelihood has no value there."""
        positions = np.array([guess.position for guess in guesses])
        sds = np.array([conditional_sds(guess.root) for guess in guesses])
        moved = self.coordinates.off_the_folds(positions, _OFF_A_FOLD * sds)
        heights = self(moved)
        failed = ~np.isfinite(heights) & (moved != positions).any(axis=1)
        moved[failed] = positions[failed]
        heights[failed] = self(positions[failed])
        return list(map(Start, moved, np.where(np.isnan(heights), -np.inf, heights)))

    def _race(self, optimizers: list[Optimizer]) -> list[Optimizer]:
        """Run the optimizers, but stop any that can no longer come within CUTOFF of the best."""
        for _ in range(_MAX_COST_RAISES + 1):
            while running := [each for each in optimizers if each.is_running]:
                if self.target.has_spent(MAXIMUM_SHARE):
                    return optimizers
                step(running, self)
                optimizers = sorted(merged(optimizers, running), key=lambda each: -each.log_density)
                level = optimizers[0].log_density - CUTOFF
                optimizers = [each for each in optimizers if each.log_density + self._hope(each) >= level]
                (values,) = self.coordinates.values_at(optimizers[0].position[None])
                self.target.meter.note_best(values, optimizers[0].log_density)
            if not (optimizers[0].is_blocked and self.target.estimator.raise_cost_limit()):
                break
            optimizers[0].resume()
        return optimizers

    def _hope(self, optimizer: Optimizer) -> float:
        return optimizer.possible_gain


class ExactSurface(Surface):
    def fresh(self, u: np.ndarray, is_final: bool = False) -> Values:
        return Values(self(u), np.zeros(len(u)))

    def maxima(self, guesses: Sequence[Guess]) -> list[Optimizer]:
        starts = self._starts(guesses)
        found = self._race(
            [Bfgs(start, _TO_A_MAXIMUM, guess.root) for start, guess in zip(starts, guesses, strict=True)]
        )
        # On a narrow ridge BFGS can stall. The Hessian's points show that, and its root lets BFGS go on.
        for _ in range(_MAX_FRESH_HESSIANS):
            best = found[0]
            best.root, highest = self._root_by_differences(best.position, best.root)
            if best.is_running or not highest.log_density > best.log_density + _STALLED:
                return found
            found[:1] = self._race([Bfgs(highest, _TO_A_MAXIMUM, best.root)])
        found[0].root, _ = self._root_by_differences(found[0].position, found[0].root)
        return found

    def _hope(self, optimizer: Optimizer) -> float:
        return math.inf if optimizer.is_running else 0.0  # BFGS may follow a ridge a long way

    def _for_a_profile(self, start: Start, root: np.ndarray) -> Optimizer:
        return Bfgs(start, _TO_A_PROFILE, root)

    def prepare_for_profiles(self, is_final: bool) -> float:
        return _USUAL_STEPS * 2 * (self.target.space.size + _USUAL_STEPS)

    def _root_by_differences(self, position: np.ndarray, root: np.ndarray) -> tuple[np.ndarray, Start]:
        """Take central differences along the columns of `root` and their sums, until they confirm it.

        Also return the highest of those points.
        """
        highest = Start(position, -math.inf)
        unit = np.eye(position.size)
        rows, columns = np.triu_indices(position.size, 1)
        directions = np.vstack([unit, (unit[rows] + unit[columns]) / math.sqrt(2)])
        x = np.vstack([np.zeros(position.size), directions, -directions])
        shift = np.zeros(position.size)  # away from any impossible values, in spacings
        for spacing in np.repeat(_HESSIAN_SPACINGS, _HESSIAN_PASSES):
            points = position + spacing * (x + shift) @ root.T
            found = self(points)
            if (found > highest.log_density).any():
                highest = Start(points[np.nanargmax(found)], np.nanmax(found))
            if not np.isfinite(found).all():
                away = -x[~np.isfinite(found)].sum(axis=0)
                shift = shift + away / max(np.linalg.norm(away), 1.0)
                root = root / math.sqrt(2)
                continue
            curvature = Quadratic(x, found - found[0], np.ones(len(x))).curvature / spacing**2
            earlier, root = root, with_curvature(root, curvature, _CHANGE_OF_AN_SD, MAX_SD)
            changes = np.linalg.svd(np.linalg.solve(earlier, root), compute_uv=False)
            if np.abs(np.log(changes)).max() < math.log(_CONSISTENT):
                break
        return root, highest


class NoisySurface(Surface):
    def __init__(self, target: Target, coordinates: Coordinates, rng: np.random.Generator) -> None:
        super().__init__(target, coordinates)
        self._rng = rng
        self._particle_factor = self._point_factor = 1.0
        self._profile_design = self._with_pairs(_FOR_A_PROFILE)

    def _measure_noise(self, near: Guess) -> None:
        """Let the estimator learn its noise and its cost `near` a maximum, and decide how precise to be."""
        estimator = self.target.estimator
        normals = self._rng.standard_normal((_EXAMPLES, near.position.size))
        examples = near.position + _SPREAD_OF_EXAMPLES * normals @ near.root.T
        estimator.tune(self.coordinates.values_at(examples), 1.0)
        self._particle_factor = _affordable(estimator.seconds_at(1.0), _MAX_PARTICLE_FACTOR)
        self._point_factor = _affordable(estimator.seconds_at(self._particle_factor**-0.5), _MAX_POINT_FACTOR)

    @property
    def _is_cheap(self) -> bool:
        return self._particle_factor > _FACTOR_IF_CHEAP

    def _aim_at(self, noise: float) -> None:
        self.target.estimator.aim_at(noise / math.sqrt(self._particle_factor))

    def _with_pairs(self, design: Design, at_least: float = 0.0) -> Design:
        pairs = max(_PAIRS_PER_PARAMETER * self.target.space.size, _MIN_PAIRS, at_least)
        return design._replace(pairs=round(self._point_factor * pairs))

    def fresh(self, u: np.ndarray, is_final: bool = False) -> Values:
        """Average several estimates of each likelihood, which unlike their logarithms are unbiased."""
        if is_final:
            self._aim_at(_NOISE)
        repeats = round(self._point_factor * _REPEATS * (2 if is_final else 1))
        logs = self(np.repeat(u, repeats, axis=0)).reshape(len(u), repeats)
        mean = np.logaddexp.reduce(logs, axis=1) - math.log(repeats)
        with np.errstate(invalid="ignore"):
            error = np.exp(logs - mean[:, None]).std(axis=1, ddof=1) / math.sqrt(repeats)
        return Values(mean, np.nan_to_num(error))

    def maxima(self, guesses: Sequence[Guess]) -> list[Optimizer]:
        self._measure_noise(guesses[0])
        self._aim_at(_ROUGH_NOISE)
        pairs = _PAIRS_PER_TERM * quadratic_terms(self.target.space.size)
        guesses = guesses if self._is_cheap else guesses[:_MAX_GUESSES_IF_COSTLY]
        found = self._race(self._optimizers(guesses, self._with_pairs(_FOR_THE_SHAPE, pairs)))
        best = found[0]
        guess = Guess(*self.coordinates.folded(best.position, best.root))
        self._measure_noise(guess)
        self._aim_at(_NOISE)
        (closer,) = self._race(self._optimizers([guess], self._with_pairs(_FOR_THE_POSITION, pairs)))
        return [closer, *found[1:]]

    def _optimizers(self, guesses: Sequence[Guess], design: Design) -> list[Optimizer]:
        starts = zip(self._starts(guesses), guesses, strict=True)
        return [ResponseSurface(start, guess.root, design, self._rng) for start, guess in starts]

    def _for_a_profile(self, start: Start, root: np.ndarray) -> Optimizer:
        return ResponseSurface(start, root, self._profile_design, self._rng)

    def prepare_for_profiles(self, is_final: bool) -> float:
        self._aim_at(_NOISE_FOR_A_PROFILE if is_final else _ROUGH_NOISE)
        self._profile_design = self._with_pairs(
            _FOR_A_PROFILE if is_final or self._is_cheap else _FOR_A_ROUGH_END
        )
        return _USUAL_STEPS * 2 * self._profile_design.pairs


def _affordable(seconds: float, most: float) -> float:
    """Return the factor by which the cost of a likelihood that takes these `seconds` may be raised."""
    return _CHEAP_SECONDS / float(np.clip(seconds, _CHEAP_SECONDS / most, _CHEAP_SECONDS))
