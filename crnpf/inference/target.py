"""The likelihood as the sampler sees it: it picks its method and sizes, and counts what it spends."""

from collections.abc import Sequence

import numpy as np

from ..model.model import Model
from ..observations.schedule import Schedule
from .estimators import LEVELS, Estimates, ExactEstimator, ParticleEstimator, exact_if_cheaper

FEWEST_PARTICLES = 32
_VARIANCE = 0.9  # of the log-likelihood; effective draws per particle peak at 1
_ALWAYS_EXACT = 2e-3  # seconds for one value
_FLOOR_ERROR = 2e-3
_HEADROOM = 8  # a particle may have this many times the events that are usual where the sampler is
_CHUNK = 1024


class OutOfBudget(Exception):
    pass


class Target:
    def __init__(
        self,
        model: Model,
        schedules: Sequence[Schedule],
        method: str,
        threads: int,
        cuts: bool,
        budget: float,
        rng: np.random.Generator,
    ) -> None:
        """`budget` is in reckoned seconds of one core."""
        self.method, self.budget, self.rng = method, budget, rng
        self.exact = ExactEstimator(model, schedules, threads)
        self.particle = ParticleEstimator(model, schedules, FEWEST_PARTICLES, threads, cuts)
        self.most_events = budget / 2000 / FEWEST_PARTICLES / self.particle.seconds_per_event
        self.particle.allowance = (
            min(3e5 + 100 * self.particle.stops, self.most_events)
            if self.particle.runaway
            else self.most_events
        )
        self.exact.seconds = budget / 200
        self.estimator: ExactEstimator | ParticleEstimator = (
            self.exact if method == "exact" else self.particle
        )
        self.spent, self.evaluations, self.limit = 0.0, 0, budget
        self.seconds_each, self.variance = 0.0, 0.0

    def __call__(self, values: np.ndarray) -> Estimates:
        parts: list[Estimates] = []
        first = 0
        while first < len(values):
            if self.spent > self.limit:
                raise OutOfBudget
            size = int(np.clip(self.budget / 50 / self.seconds_each, 16, _CHUNK)) if self.seconds_each else 64
            parts.append(self._counted(self.estimator(values[first : first + size], self.rng)))
            first, self.seconds_each = first + size, float(parts[-1].seconds.mean())
        return (
            Estimates(*map(np.concatenate, zip(*parts, strict=True)))
            if parts
            else Estimates(*np.zeros((3, 0)))
        )

    def _counted(self, estimates: Estimates) -> Estimates:
        self.spent += (
            float(estimates.seconds.sum()) + 2e-3 * estimates.seconds.size
        )  # cheap values are not free either
        self.evaluations += estimates.seconds.size
        return estimates

    def choose_method(self, values: np.ndarray, generosity: float = 1.0) -> bool:
        """Between 16 `values` by the exact solver, and the particles that would do as well.

        True if that is a change.
        """
        if self.method != "auto":
            return False
        particle, before = self.particle, self.estimator
        per_particle = (
            float(np.median(self._counted(particle(values[:8], self.rng)).seconds)) / particle.particles
        )
        needed = (
            particle.particles
            if self.estimator is particle and self.variance
            else max(150, 4 * particle.stops)
        )
        seconds = min(max(2 * needed * per_particle, _ALWAYS_EXACT) * generosity, self.budget / 200)
        cheaper = exact_if_cheaper(self.exact, values[:16], seconds)
        self.estimator, self.exact.seconds = (
            self.exact if cheaper else particle,
            min(30 * seconds, self.budget / 200),
        )
        return self.estimator is not before

    def try_harder(self, values: np.ndarray) -> None:
        """After a round in which almost no value explained the data at all."""
        self.choose_method(values, generosity=30)
        if self.estimator is self.exact:
            self.exact.level = min(self.exact.level + 1, len(LEVELS) - 1)
        else:
            self._resize(2.0)

    def reconsider_cuts(self, values: np.ndarray, found: Estimates) -> bool:
        """Follow a few of the values that were cut off much further.

        If any does well, cut less from now on.
        """
        particle, finite = self.particle, found.log_likelihood[np.isfinite(found.log_likelihood)]
        lost = values[(found.cut > 0) & np.isneginf(found.log_likelihood)]
        if self.estimator is not particle or not particle.runaway or not len(lost):
            return False
        before = particle.culls, particle.allowance, particle.particles
        particle.culls, particle.allowance, particle.particles = (
            False,
            min(4 * particle.allowance, self.most_events),
            16,
        )
        further = self._counted(particle(lost[:8], self.rng)).log_likelihood
        particle.particles = before[2]
        if further.max() > (np.quantile(finite, 0.9) if finite.size > 10 else -np.inf) or not finite.size:
            return before[:2] != (particle.culls, particle.allowance)
        particle.culls, particle.allowance = before[:2]
        return False

    def tune(self, values: np.ndarray, power: float) -> None:
        """For values that are typical of the prior times the likelihood to this `power`."""
        if self.estimator is self.exact:
            self._tune_floor(values[:16], power)
            return
        for _ in range(4 if power == 1 else 1):
            twice = self(np.tile(values, (2, 1)))
            self._tune_cuts(twice)
            first, second = twice.log_likelihood.reshape(2, -1)
            both, one = np.isfinite(first) & np.isfinite(second), np.isfinite(first) | np.isfinite(second)
            # A rare, huge gap comes from a particle that was lost, which more particles soon mend.
            self.variance = (
                float(np.mean(np.minimum((first[both] - second[both]) * power, 1e3) ** 2) / 2)
                if both.any()
                else 0.0
            )
            factor = max(
                self.variance / (_VARIANCE if power == 1 else 3 * _VARIANCE),
                2.0 * (both.sum() <= 0.8 * one.sum()),
            )
            if not self._resize(float(np.clip(factor, 0.6, 6 if power == 1 else 2))) or 0.5 < factor < 2:
                return

    def _resize(self, factor: float) -> bool:
        particle, before = self.particle, self.particle.particles
        affordable = before * self.budget / 4000 / max(self.seconds_each, 1e-9)
        wanted = max(min(before * factor, affordable, 1e6), FEWEST_PARTICLES)
        particle.particles = 16 * round(wanted / 16)
        self.seconds_each *= particle.particles / before
        return particle.particles != before

    def _tune_cuts(self, found: Estimates) -> None:
        particle = self.particle
        if particle.runaway:
            usual = float(np.quantile(particle.events(found), 0.9))
            particle.allowance = min(max(_HEADROOM * usual, particle.allowance / 4, 2e4), self.most_events)

    def _tune_floor(self, values: np.ndarray, power: float) -> None:
        exact = self.exact
        coarse = self._counted(exact(values))
        while exact.level < len(LEVELS) - 1:
            fine = self._counted(exact(values, level=exact.level + 1))
            compared = np.isfinite(fine.log_likelihood) & (coarse.cut == 0)
            gaps = np.abs(fine.log_likelihood[compared] - coarse.log_likelihood[compared])
            if not gaps.size or (gaps.mean() < _FLOOR_ERROR if power == 1 else np.median(gaps) * power < 0.3):
                return
            exact.level, coarse = exact.level + 1, fine
