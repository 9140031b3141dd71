"""Exact likelihoods or particles, whichever gives effective draws for less."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ..engines import least_seconds_by_particles
from ..estimator import Estimates
from .base import BatchEstimator, ModelEstimator
from .exact import ExactEstimator
from .particles import ParticleEstimator

_ALWAYS_EXACT = 2e-3  # seconds for one value
_WORTH = 4.0  # noisy likelihoods, for an exact one: they yield a third of the draws, and need tuning
_WORTH_IN_TROUBLE = 120.0  # where the particles miss the data, and more of them would hardly help
_RECONSIDER = 2.0  # the growth in the particles' cost, after which the exact solver is tried again


class AutomaticEstimator(ModelEstimator):
    def __init__(self, exact: ExactEstimator, particles: ParticleEstimator) -> None:
        self._exact, self._particles = exact, particles
        self._chosen: BatchEstimator = particles
        self._always_exact = max(_ALWAYS_EXACT, least_seconds_by_particles(exact.workers.schedules))
        self._refused_at = 0.0  # seconds, within which the exact solver could not do

    def __call__(self, values: np.ndarray, log_weights: np.ndarray) -> Estimates:
        return self._chosen(values, log_weights)

    def begin(self, values: np.ndarray) -> None:
        if not self._choose(values, self._always_exact):
            self._particles.begin(values)
            self._reconsider(values, _WORTH)

    def tune(self, values: np.ndarray, noise: float) -> None:
        self._chosen.tune(values, noise)
        self._reconsider(values, _WORTH)

    def try_harder(self, values: np.ndarray) -> None:
        self._chosen.try_harder(values)
        self._reconsider(values, _WORTH_IN_TROUBLE)

    def end_search(self, values: np.ndarray) -> None:
        exact, particles = self._exact, self._particles
        rival = exact.seconds_each if self._chosen is exact else np.inf
        if not self._choose(values, self._always_exact):
            particles.end_search(values, rival / _WORTH)
            worth = _WORTH_IN_TROUBLE if particles.collapses else _WORTH
            self._choose(values, worth * particles.cost)
        if self._chosen is exact:
            exact.end_search(values)

    def _reconsider(self, values: np.ndarray, worth: float) -> None:
        seconds = worth * self._particles.seconds_each
        if self._chosen is self._particles and seconds > _RECONSIDER * self._refused_at:
            self._choose(values, seconds)

    def _choose(self, values: np.ndarray, seconds: float) -> bool:
        """The exact solver, if it does within these `seconds` for each value."""
        seconds = max(seconds, self._always_exact)
        is_exact = self._exact.cost(values, seconds) < np.inf
        self._chosen = self._exact if is_exact else self._particles
        self._refused_at = 0.0 if is_exact else seconds
        return is_exact

    def glimpse(self, values: np.ndarray) -> np.ndarray:
        """The particles' cost grows far less with the counts."""
        return self._particles.glimpse(values)

    def give_up_later(self) -> bool:
        return self._chosen.give_up_later()

    def describe(self) -> dict[str, Any]:
        return self._chosen.describe()

    def odd_rows(self, values: np.ndarray) -> list[str]:
        return self._chosen.odd_rows(values)

    def doubts(self) -> Iterator[str]:
        return self._chosen.doubts()

    def has_cut_off(self) -> bool:
        return self._chosen.has_cut_off()

    def why_cut_off(self) -> tuple[str, str]:
        return self._chosen.why_cut_off()

    def expect_a_forecast(self) -> None:
        self._particles.expect_a_forecast()

    def final_states(self, values: np.ndarray, log_likelihoods: np.ndarray) -> np.ndarray:
        return self._chosen.final_states(values, log_likelihoods)


class ParticlesFirst(AutomaticEstimator):
    """For a user who asks for particles. It turns to the exact solver only if they cannot reach the data."""

    def __call__(self, values: np.ndarray, log_weights: np.ndarray) -> Estimates:
        self._reconsider(values, 1.0)
        return super().__call__(values, log_weights)

    def _choose(self, values: np.ndarray, seconds: float) -> bool:
        if self._chosen is self._exact:
            return True
        return self._particles.is_starved and super()._choose(values, seconds)

    def doubts(self) -> Iterator[str]:
        yield from super().doubts()
        if self._chosen is self._exact:
            yield (
                "particles were asked for, but most runs lost all of them at data that are this improbable "
                "under the model, so the exact solver took over"
            )
