"""The likelihood as the sampler sees it: it picks its method and sizes, and counts what it spends."""

from collections.abc import Sequence

import numpy as np

from ..exact.accuracy import FOR_A_SAMPLER, FOR_A_SEARCH, Effort
from ..model.model import Model
from ..observations.schedule import Schedule
from .estimators import Estimates, ExactEstimator, ParticleEstimator

FEWEST_PARTICLES = 32
_VARIANCE = 0.9  # of the log-likelihood; effective draws per particle peak at 1
_ALWAYS_EXACT = 2e-3  # seconds for one value
_GENEROUS = 30  # times the particles' cost, that the exact solver may take where they fail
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
        self.exact = ExactEstimator(model, schedules, threads, FOR_A_SEARCH)
        self.particle = ParticleEstimator(model, schedules, FEWEST_PARTICLES, threads, cuts)
        self.most_events = budget / 2000 / FEWEST_PARTICLES / self.particle.seconds_per_event
        self.particle.allowance = (
            min(3e5 + 100 * self.particle.stops, self.most_events)
            if self.particle.runaway
            else self.most_events
        )
        self.least_allowance = 2e4
        # Only the searches cut early, and only where neither an event nor the clock can end the growth.
        self.particle.cuts_early = bool(self.particle.runaway) and not model.timed
        self.exact_seconds = budget / 200
        self.exact.effort = Effort(self.exact_seconds, 0.0)
        self.estimator: ExactEstimator | ParticleEstimator = (
            self.exact if method == "exact" else self.particle
        )
        self.spent, self.evaluations, self.limit = 0.0, 0, budget
        self.seconds_each, self.variance = 0.0, 0.0

    def __call__(self, values: np.ndarray, log_weights: np.ndarray | None = None) -> Estimates:
        """`log_weights` are those that the likelihoods will be multiplied by; by default they are equal."""
        log_weights = np.zeros(len(values)) if log_weights is None else log_weights
        parts: list[Estimates] = []
        first = 0
        while first < len(values):
            if self.spent > self.limit:
                raise OutOfBudget
            size = int(np.clip(self.budget / 50 / self.seconds_each, 16, _CHUNK)) if self.seconds_each else 64
            parts.append(
                self._counted(self._estimate(values[first : first + size], log_weights[first : first + size]))
            )
            first, self.seconds_each = first + size, float(parts[-1].seconds.mean())
        return (
            Estimates(*map(np.concatenate, zip(*parts, strict=True)))
            if parts
            else Estimates(*np.zeros((3, 0)))
        )

    def _estimate(self, values: np.ndarray, log_weights: np.ndarray) -> Estimates:
        return (
            self.exact(values, log_weights)
            if self.estimator is self.exact
            else self.particle(values, self.rng)
        )

    def _counted(self, estimates: Estimates) -> Estimates:
        self.spent += (
            float(estimates.seconds.sum()) + 2e-3 * estimates.seconds.size
        )  # cheap values are not free either
        self.evaluations += estimates.seconds.size
        return estimates

    def end_the_search(self) -> None:
        """From here on the likelihoods make the result, so they take no shortcut that is not checked."""
        self.limit = self.budget
        self.particle.cuts_early = False
        self.exact.accuracy = FOR_A_SAMPLER
        if self.estimator is self.exact:
            self.seconds_each = 0.0  # unknown again, so that a small first chunk finds the new depths

    def choose_method(self, values: np.ndarray, generosity: float = 1.0, at_posterior: bool = False) -> bool:
        """Between 16 `values` by the exact solver, and the particles that would do as well.

        True if that is a change.
        """
        if self.method != "auto":
            return False
        particle, before = self.particle, self.estimator
        per_particle = (
            float(np.median(self._counted(particle(values[:8], self.rng)).seconds)) / particle.particles
        )
        if at_posterior and particle.collapsed.mean() > 0.5:  # more particles would hardly help
            generosity = _GENEROUS
        needed = (
            particle.particles
            if self.estimator is particle and self.variance
            else max(150, 4 * particle.stops)
        )
        seconds = min(max(2 * needed * per_particle, _ALWAYS_EXACT) * generosity, self.exact_seconds)
        self.estimator = self.exact if self.exact.is_quick(values[:16], seconds) else particle
        self.exact.effort = Effort(min(30 * seconds, self.exact_seconds), 0.0)
        return self.estimator is not before

    def try_harder(self, values: np.ndarray) -> None:
        """After a round in which almost no value explained the data at all."""
        self.choose_method(values, generosity=_GENEROUS)
        if self.estimator is self.particle:
            self._resize(2.0)

    def reconsider_cuts(self, values: np.ndarray, log_likelihood: np.ndarray) -> bool:
        """Follow a few of the values that were cut off much further.

        If any does well, cut less from now on.
        """
        particle, finite = self.particle, log_likelihood[np.isfinite(log_likelihood)]
        lost = values[np.isnan(log_likelihood)]
        if self.estimator is not particle or not particle.runaway or not len(lost):
            return False
        before = particle.cuts_early, particle.allowance, particle.particles
        particle.cuts_early, particle.allowance, particle.particles = (
            False,
            min(4 * particle.allowance, self.most_events),
            16,
        )
        further = self._counted(particle(lost[:8], self.rng)).log_likelihood
        particle.particles = before[2]
        if (
            np.fmax.reduce(further, initial=-np.inf)
            > (np.quantile(finite, 0.9) if finite.size > 10 else -np.inf)
            or not finite.size
        ):
            return before[:2] != (particle.cuts_early, particle.allowance)
        particle.cuts_early, particle.allowance = before[:2]
        return False

    def give_up_later(self) -> bool:
        """From now on. False if the budget allows no more."""
        if self.estimator is self.exact:
            before = self.exact.effort.seconds
            self.exact.effort = Effort(min(4 * before, self.exact_seconds), 0.0)
            return before < self.exact_seconds
        before = self.particle.allowance
        self.particle.allowance = self.least_allowance = min(4 * before, self.most_events)
        return before < self.most_events

    def tune(self, values: np.ndarray, power: float) -> None:
        """For values that are typical of the prior times the likelihood to this `power`."""
        if self.estimator is self.exact:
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
            particle.allowance = min(
                max(_HEADROOM * usual, particle.allowance / 4, self.least_allowance), self.most_events
            )
