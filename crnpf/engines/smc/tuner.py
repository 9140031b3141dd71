"""Choose the number of particles during a fit, and the cap on their firings.

Importance sampling with an estimated likelihood (the pseudo-marginal approach) is exact for any number of
particles, but yields the most effective draws for its cost when the log-likelihood has a variance of about 1
(see Tran, Scharth, Pitt and Kohn, arXiv:1309.3339). The variance falls as 1 over the particles. It is
measured from pairs of runs of the filter at the same parameter values, which enter no weight.

`choose.py` gives a `ParticleTuner` to the sampler, alone or in competition with exact engines. The *search*
is the sampler's first phase, which looks for the posterior's modes. A run is *cut off* if it passes the cap
on firings; see `explosions.py`.
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from crnpf.base.errors import RunError
from crnpf.model.faults import STEP_HINT
from crnpf.vector.lanes import WIDTH, padded

from ..kept import keys_of
from ..likelihoods import LikelihoodRequest, Likelihoods
from ..simulation.costs import seconds_per_firing
from ..simulation.start import stationary_start_warnings
from ..tuner import ROUGH_ESTIMATE_SECONDS, EngineTuner
from ..workers import Workers
from . import warnings
from .allocation import Allocation
from .engine import SmcEngine, SmcSettings
from .explosions import AdaptiveCap, FiringCap

_MIN_PARTICLES = 32  # two SIMD vectors; fewer would cost hardly less
_MAX_PARTICLES = 1_000_000
# The standard deviation of the log-likelihood: the one that is aimed at, and the one that gets a warning.
_BEST_NOISE = 0.95
_TOO_NOISY = 2.0
_MAX_TUNINGS = 4  # at the posterior
# The factor on the particles in one tuning. A variance from pairs is rough, and the search's values are poor
# and so noisier than those to come.
_MIN_FACTOR = 0.6
_MAX_FACTOR = 6.0
_MAX_FACTOR_IN_SEARCH = 2.0
# Up to this change in the number of particles, the variance is taken to fall as 1 over it, without a check.
_TRUSTED_FACTOR = 3.0
# The most by which a pair of runs counts as differing, in units of the noise. A larger gap comes from a lost
# particle, which more particles mend.
_MAX_GAP, _MAX_GAP_IN_SEARCH = 5.0, 3.0
_MAX_TUNED_MULTIPLE = 2  # of the usual particles; the values that get more would set the cost of all
_MIN_SHARE_OF_WHOLE_PAIRS = 0.8  # among the pairs in which either run kept any particles
# If this share of the runs still lose every particle at these seconds each, more particles will hardly do.
_HOPELESS_SHARE = 0.8
_HOPELESS_SECONDS = 0.1
_HIGH_QUANTILE = 0.9  # the quantile that stands for a run with many firings, or for a good likelihood
_FOLLOWED_FURTHER = 8  # values that were cut off at the start of the search, to see whether they come back


class ParticleTuner(EngineTuner):
    """Estimates likelihoods by particles, none of which should take more than `max_seconds`."""

    engine: SmcEngine

    def __init__(
        self, workers: Workers, max_seconds: float, cut_explosions: bool, rng: np.random.Generator
    ) -> None:
        super().__init__(SmcEngine, workers, max_seconds, rng)
        self._min_particles = padded(
            min(max(_MIN_PARTICLES, self.engine.min_unbiased_particles), _MAX_PARTICLES)
        )
        self._particles = self._min_particles
        self._fewest_in_search = self._min_particles  # more, if so few explain the data at almost no value
        max_firings = max_seconds / self._min_particles / seconds_per_firing(self.problem.model)
        self._caps = AdaptiveCap(self.problem, max_firings, cut_explosions)
        self._allocation = Allocation(self.problem.model.priors.values())
        self._variance = 0.0  # of the log-likelihood, as last measured
        self._busy_firings = 0.0  # the firings of a particle in a busy run, likewise
        self.collapses = False  # the filter collapsed at most of the parameter values that it last tuned on
        self._is_final = False  # the search has ended
        self._keeps_final_states = False
        self._final_states: dict[bytes, np.ndarray] = {}  # by the parameter values and their log-likelihood

    @property
    def settings(self) -> SmcSettings:
        return SmcSettings(self._particles, self._caps.cap)

    def _request(self, cap: FiringCap | None = None) -> LikelihoodRequest:
        return LikelihoodRequest(settings=SmcSettings(self._particles, cap or self._caps.cap))

    def _final_request(self) -> LikelihoodRequest:
        return self._request()

    def _estimate(self, values: np.ndarray, log_weights: np.ndarray) -> Likelihoods:
        request = self._request()._replace(final_states=self._keeps_final_states)
        reply, firings = self._run_allocated(
            values, self._for_keeping(request) if self._is_final else request
        )
        if reply.final_states.size:
            self._final_states |= zip(keys_of(values, reply.total), reply.final_states, strict=True)
        self._caps.raise_for(self._cost_of_the_best(reply, firings))
        return reply

    def _run_allocated(
        self, values: np.ndarray, wanted_of_each: LikelihoodRequest
    ) -> tuple[Likelihoods, np.ndarray]:
        """Run each value with its own particles. Return the reply, and one particle's firings in each."""
        wanted = self._particles * self._allocation.multiples(values)
        particles = WIDTH * (np.clip(wanted, self._min_particles, _MAX_PARTICLES) // WIDTH).astype(int)
        batches = []
        for count in np.unique(particles).tolist():
            own = np.flatnonzero(particles == count)
            size = math.ceil(self._batch_size(own.size, len(values), count / particles.mean()))
            request = wanted_of_each._replace(settings=SmcSettings(count, self._caps.cap))
            for first, task in zip(
                range(0, own.size, size), self._tasks(request, values[own], size), strict=True
            ):
                batches.append((first / own.size, task, own[first : first + size]))
        # Cheap and costly batches take turns, so that the pace so far tells the time that is left.
        _, tasks, positions = zip(*sorted(batches, key=lambda each: each[0]), strict=True)
        reply = self._run_tasks(tasks).take(np.argsort(np.concatenate(positions)))
        self._allocation.note(values, particles, reply.lowest_ess)
        return reply, self.engine.firings_per_particle(reply, particles)

    def start_search(self, values: np.ndarray) -> None:
        values = self._allowed(values)
        while self._cuts_off_good_values(values) and self._caps.raised != self._caps.cap:
            self._caps.cap = self._caps.raised

    def _cuts_off_good_values(self, values: np.ndarray) -> bool:
        """Return whether the cap loses parameter values with a high likelihood.

        A few of those that are cut off are run again under the next higher cap.
        """
        logs = self._run(self._request(), values).total
        cut_off, finite = values[np.isnan(logs)], logs[np.isfinite(logs)]
        if not cut_off.size:
            return False
        if not finite.size:
            return True
        further = self._run_singly(self._request(self._caps.raised), cut_off[:_FOLLOWED_FURTHER]).total
        return bool((further > np.quantile(finite, _HIGH_QUANTILE)).any())

    def rough_estimates(self, values: np.ndarray) -> np.ndarray:
        firings = (
            min(ROUGH_ESTIMATE_SECONDS, self.max_seconds) / WIDTH / seconds_per_firing(self.problem.model)
        )
        one_vector = SmcSettings(WIDTH, FiringCap(firings, self._caps.cap.autocatalytic))
        return self._run_singly(LikelihoodRequest(settings=one_vector), values).total

    def set_effort(self, effort: int, values: np.ndarray) -> bool:
        self._allocation.make_even()
        before = self._particles
        factor = effort * self._fewest_in_search / before
        self._resize(factor, min_factor=0.0)
        return effort == 1 or self._particles > before

    def tune(self, values: np.ndarray, noise: float) -> None:
        for _ in range(_MAX_TUNINGS):
            factor = self._factor_for(values, noise, is_final=False)
            if not self._resize(min(factor, _MAX_FACTOR_IN_SEARCH)) or factor < _TRUSTED_FACTOR:
                break

    def aim_at(self, noise: float) -> None:
        self._resize(self._variance / noise**2, min_factor=0.0)

    def seconds_at(self, noise: float) -> float:
        return self.seconds_each * max(self._variance / noise**2, self._min_particles / self._particles)

    def try_harder(self, values: np.ndarray) -> None:
        if self.gave_up_for_cost:
            self._caps.cap = self._caps.raised
        self._resize(_MAX_FACTOR_IN_SEARCH)
        self._fewest_in_search = self._particles

    def end_search(self, values: np.ndarray, rival_seconds: float = np.inf) -> None:
        """Tune for the result, but stop short once a value would cost more than `rival_seconds`."""
        self._is_final = True
        self._caps.stop_cutting_at_once()
        for _ in range(_MAX_TUNINGS):
            factor = self._factor_for(values, _BEST_NOISE, is_final=True)
            is_outdone = self.seconds_each * factor > rival_seconds
            has_changed = self._resize(min(factor, _MAX_FACTOR))
            if is_outdone or not has_changed or _MIN_FACTOR < factor < _TRUSTED_FACTOR:
                break
        self._caps.fit_to(self._busy_firings)  # the search needed more, to look around

    @property
    def is_hopeless(self) -> bool:
        """Whether, in the sampler's last call, most runs lost all their particles although they were many."""
        logs = self._latest.total
        return bool(
            self.seconds_each > _HOPELESS_SECONDS and np.isneginf(logs).sum() > _HOPELESS_SHARE * logs.size
        )

    @property
    def final_cost(self) -> float:
        """The seconds for one value, with as many particles as the result needs."""
        return self.seconds_each * max(self._variance / _BEST_NOISE**2, 1.0)

    def _factor_for(self, values: np.ndarray, noise: float, is_final: bool) -> float:
        """Return the factor on the particles that would give this `noise` (sd of the log-likelihood).

        It comes from two runs at each of the `values`. Unless it `is_final`, only the better half of them
        count, since the others may lie far from the posterior.
        """
        if not len(values := self._allowed(values)):
            return 1.0
        self._allocation.fit(values)
        values = values[self._allocation.multiples(values) <= _MAX_TUNED_MULTIPLE]
        twice, firings = self._run_allocated(np.tile(values, (2, 1)), self._request())
        self.collapses = _for_most(twice.may_be_low)
        self._busy_firings = float(np.quantile(firings, _HIGH_QUANTILE))
        self._caps.raise_for(self._busy_firings)
        pairs = twice.total.reshape(2, -1)
        if not is_final:
            pairs = pairs[:, np.argsort(-np.fmax(*pairs), kind="stable")[: math.ceil(len(values) / 2)]]
        max_gap = _MAX_GAP if is_final else _MAX_GAP_IN_SEARCH
        both, either = np.isfinite(pairs).all(axis=0), np.isfinite(pairs).any(axis=0)
        gaps = np.minimum(np.abs(pairs[0, both] - pairs[1, both]), max_gap * noise)
        self._variance = float(np.square(gaps).sum() / (2 * max(gaps.size, 1)))
        if both.sum() <= _MIN_SHARE_OF_WHOLE_PAIRS * either.sum():
            self._variance = max(self._variance, _MAX_FACTOR_IN_SEARCH * noise**2)
        return self._variance / noise**2

    def _resize(self, factor: float, min_factor: float = _MIN_FACTOR) -> bool:
        """Multiply the particles by about this `factor`, as far as is affordable.

        Return whether they changed.
        """
        before = self._particles
        affordable = self.max_seconds / self.seconds_each if self.seconds_each else factor
        wanted = before * min(max(factor, min_factor), affordable)
        self._particles = WIDTH * round(min(max(wanted, self._min_particles), _MAX_PARTICLES) / WIDTH)
        self.seconds_each *= self._particles / before
        self._variance *= before / self._particles
        return self._particles != before

    def _raise_cost_limit(self) -> bool:
        return self._caps.raise_for_good()

    def expect_a_forecast(self) -> None:
        self._keeps_final_states = True

    def final_states(self, values: np.ndarray, log_likelihoods: np.ndarray) -> np.ndarray:
        """Return the last hidden states that were kept for these draws, to forecast from.

        Each comes from the very run that gave its draw its weight, and so is exact with any number of
        particles.
        """
        keys = keys_of(values, log_likelihoods)
        if not self._final_states.keys() >= set(keys):
            raise RunError("the fit ended before it had drawn from the posterior")
        return np.array([self._final_states[key] for key in keys])

    def describe(self) -> dict[str, Any]:
        return {"method": "particle", "particles": self._particles}

    def warnings(self) -> Iterator[str]:
        model = self.problem.model
        exactly = "" if model.step else "use --method exact, or "
        yield from super().warnings()
        yield from stationary_start_warnings(model, self.problem.series[0].at_start)
        if self._particles < self.engine.min_unbiased_particles:
            yield f"{warnings.SNAPSHOT_BIAS}; {exactly}give a larger --budget"
        if self._variance > _TOO_NOISY**2:
            yield (
                f"with {self._particles:,} particles the likelihood is too noisy, so the errors may be "
                "larger than stated; give a larger --budget, and check that the model can fit the data"
            )
        if _for_most(self._latest.may_be_low):
            advice = f"{exactly}check that the model can fit the data"
            yield warnings.missed_data("some row or run of jumps", advice, likelihoods_at="most draws")

    def _why_too_costly(self) -> tuple[str, str]:
        remedy = "give --no-cut-explosions and a larger --budget"
        if not self.problem.model.step:
            remedy = f"{remedy} or, {STEP_HINT}"
        return "cut off as explosive, or as too slow", remedy


def _for_most(flags: np.ndarray) -> bool:
    return bool(flags.sum() > flags.size / 2)
