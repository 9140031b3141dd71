"""Likelihoods by particles. It chooses their number, and when to cut off one that explodes."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ...base.errors import RunError
from ...model.faults import STEP_HINT
from ...model.growth import self_amplifying
from ...particle.cohorts import BIAS_WARNING, fewest_unbiased
from ...particle.predictions import odd_rows_by_particles
from ...simulation.start import doubts_of_start
from ...vector.lanes import WIDTH, padded
from ..engines import ByParticles, Reply, seconds_per_event
from ..workers import Workers
from .base import GLIMPSE_SECONDS, BatchEstimator

FEWEST_PARTICLES, _MOST_PARTICLES = 32, 1_000_000
_BEST_NOISE = 0.95  # of the log-likelihood; effective draws per particle peak at 1
_TOO_NOISY = 2.0
_TUNINGS = 4  # at the posterior, at most
_MOST_SHRINKING, _MOST_GROWTH = 0.6, 6.0  # of the particles in one tuning; a variance from pairs is rough
_SEARCH_GROWTH = 2.0  # in the search, whose values are poor and so noisier than those to come
_TRUSTED = 3.0  # the growth up to which the variance is taken to fall as 1 over the particles
_LARGEST_GAP = 30.0  # times the noise; a larger one comes from a lost particle, which more of them soon mend
_MOSTLY_ALIVE = 0.8  # of the pairs with a likelihood, both runs should have it
# If this share of the runs still lose every particle at these seconds each, more particles will hardly do.
_MOSTLY_DEAD, _DEAR = 0.8, 0.1

_FIRST_EVENTS, _EVENTS_AT_A_STOP = 3e5, 100  # that one particle is allowed
_LEAST_EVENTS = 2e4
_HEADROOM = 8  # it may have this many times the events of a busy run, where the sampler is
_BUSY = 0.9  # quantile
_MORE_EVENTS = 4  # times the allowance, where that was too small
_FOLLOWED = 8  # values that were cut off, to see whether they come back


class ParticleEstimator(BatchEstimator):
    def __init__(self, workers: Workers, most_seconds: float, cuts: bool, rng: np.random.Generator) -> None:
        """No one value should take more than `most_seconds`."""
        super().__init__(workers, rng)
        model = self.model
        self.most_seconds = most_seconds
        self.variance = 0.0  # of the log-likelihood, as last measured
        self.collapses = False  # at most of the values that it last tuned on
        self._busy_events = 0.0
        self._final_states: dict[bytes, np.ndarray] = {}  # by the values and their log-likelihood
        self._unbiased = fewest_unbiased(workers.engines.cohorts)
        self._fewest = padded(min(max(FEWEST_PARTICLES, self._unbiased), _MOST_PARTICLES))
        self._most_events = most_seconds / self._fewest / seconds_per_event(model)
        self._least_events = _LEAST_EVENTS if cuts else self._most_events
        runaway = tuple(self_amplifying(model)) if cuts else ()
        # It cuts early only in the search, and only where no event or clock can end the growth.
        self.method = ByParticles(self._fewest, runaway, cuts_early=bool(runaway) and not model.timed)
        self._allow(_FIRST_EVENTS + _EVENTS_AT_A_STOP * sum(each.time.size for each in workers.schedules))

    def estimate(self, values: np.ndarray, log_weights: np.ndarray) -> Reply:
        reply = self.run(self.method, values)
        self._keep_final_states(reply)
        events = self.cost_of_the_best(reply, self.method.events(self.model, reply))
        self._allow(max(self.method.allowance, _HEADROOM * events))
        return reply

    def begin(self, values: np.ndarray) -> None:
        values = self.possible(values)
        while self._cuts_too_much(values) and self._more_patient() != self.method:
            self.method = self._more_patient()

    def _cuts_too_much(self, values: np.ndarray) -> bool:
        """Follow a few of the values that are cut off further, and see if any does well."""
        logs = self.run(self.method, values).log_likelihood
        lost, finite = values[np.isnan(logs)], logs[np.isfinite(logs)]
        if not lost.size:
            return False
        if not finite.size:
            return True
        further = self.run_singly(self._more_patient(), lost[:_FOLLOWED]).log_likelihood
        return bool((further > np.quantile(finite, _BUSY)).any())

    def _more_patient(self) -> ByParticles:
        allowance = min(_MORE_EVENTS * self.method.allowance, self._most_events)
        return self.method._replace(cuts_early=False, allowance=allowance)

    def glimpse(self, values: np.ndarray) -> np.ndarray:
        events = min(GLIMPSE_SECONDS, self.most_seconds) / WIDTH / seconds_per_event(self.model)
        return self.run_singly(ByParticles(WIDTH, self.method.runaway, events), values).log_likelihood

    def tune(self, values: np.ndarray, noise: float) -> None:
        self._resize(min(self._shortfall(values, noise), _SEARCH_GROWTH))

    def try_harder(self, values: np.ndarray) -> None:
        if self.gave_up_for_cost:
            self.method = self._more_patient()
        self._resize(_SEARCH_GROWTH)

    def end_search(self, values: np.ndarray, most_seconds: float = np.inf) -> None:
        """It stops short if a value would take more than `most_seconds`."""
        self.method = self.method._replace(cuts_early=False)
        for _ in range(_TUNINGS):
            shortfall = self._shortfall(values, _BEST_NOISE)
            is_dear = self.seconds_each * shortfall > most_seconds
            has_changed = self._resize(min(shortfall, _MOST_GROWTH))
            if is_dear or not has_changed or _MOST_SHRINKING < shortfall < _TRUSTED:
                break
        self._allow(_HEADROOM * self._busy_events)  # the search needed more, to look around

    @property
    def is_starved(self) -> bool:
        """In the sampler's last call."""
        logs = self.latest.log_likelihood
        return bool(self.seconds_each > _DEAR and np.isneginf(logs).sum() > _MOSTLY_DEAD * logs.size)

    @property
    def cost(self) -> float:
        """Seconds for one value, with as many particles as the result needs."""
        return self.seconds_each * max(self.variance / _BEST_NOISE**2, 1.0)

    def _shortfall(self, values: np.ndarray, noise: float) -> float:
        """The factor on the particles that would give this `noise`, from two runs at each of the `values`."""
        twice = self.run(self.method, np.tile(self.possible(values), (2, 1)))
        if not twice.seconds.size:
            return 1.0
        self.collapses = bool(twice.doubtful.mean() > 0.5)
        self._busy_events = float(np.quantile(self.method.events(self.model, twice), _BUSY))
        self._allow(max(_HEADROOM * self._busy_events, self.method.allowance))
        pairs = twice.log_likelihood.reshape(2, -1)
        both, either = np.isfinite(pairs).all(axis=0), np.isfinite(pairs).any(axis=0)
        gaps = np.minimum(np.abs(pairs[0, both] - pairs[1, both]), _LARGEST_GAP * noise)
        self.variance = float(np.square(gaps).sum() / (2 * max(gaps.size, 1)))
        if both.sum() <= _MOSTLY_ALIVE * either.sum():
            self.variance = max(self.variance, _SEARCH_GROWTH * noise**2)
        return self.variance / noise**2

    def _resize(self, factor: float) -> bool:
        before = self.method.particles
        affordable = self.most_seconds / self.seconds_each if self.seconds_each else factor
        wanted = before * min(max(factor, _MOST_SHRINKING), affordable)
        particles = WIDTH * round(min(max(wanted, self._fewest), _MOST_PARTICLES) / WIDTH)
        self.method = self.method._replace(particles=particles)
        self.seconds_each *= particles / before
        self.variance *= before / particles
        return particles != before

    def _allow(self, events: float) -> None:
        self.method = self.method._replace(allowance=min(max(events, self._least_events), self._most_events))

    def allow_more(self) -> bool:
        before = self.method.allowance
        self._least_events = _MORE_EVENTS * before
        self.method = self._more_patient()
        return before < self._most_events

    def expect_a_forecast(self) -> None:
        self.method = self.method._replace(keeps_final_states=True)

    def _keep_final_states(self, reply: Reply) -> None:
        model, keyed = self.model, len(self.model.priors) + 1
        width = keyed + len(self.workers.schedules) * (len(model.hidden) + len(model.variables))
        self._final_states |= {row[:keyed].tobytes(): row[keyed:] for row in reply.hints.reshape(-1, width)}

    def final_states(self, values: np.ndarray, log_likelihoods: np.ndarray) -> np.ndarray:
        """Each comes from the very run that gave the draw its weight, and so is exact with any particles."""
        keys = [row.tobytes() for row in np.column_stack([values, log_likelihoods])]
        if not self._final_states.keys() >= set(keys):
            raise RunError("the fit ended before it had drawn from the posterior")
        return np.reshape(
            [self._final_states[key] for key in keys], (len(keys), len(self.workers.schedules), -1)
        )

    def describe(self) -> dict[str, Any]:
        return {"method": "particle", "particles": self.method.particles}

    def odd_rows(self, values: np.ndarray) -> list[str]:
        if not self.model.readings:
            return []
        running = self.method.running(self.workers.engines, values, self.rng)
        return odd_rows_by_particles(self.model, self.workers.schedules, values, running)

    def doubts(self) -> Iterator[str]:
        exactly = "" if self.model.step else "use --method exact, or "
        yield from super().doubts()
        yield from doubts_of_start(self.model, self.workers.schedules[0].data.at_start)
        if self.method.particles < self._unbiased:
            yield f"{BIAS_WARNING}; {exactly}give a larger --budget"
        if self.variance > _TOO_NOISY**2:
            yield (
                f"with {self.method.particles:,} particles the likelihood is too noisy, so the errors may be "
                "larger than stated; give a larger --budget, and check that the model can fit the data"
            )
        if self.latest.doubtful.sum() > self.latest.doubtful.size / 2:
            yield (
                "at most draws almost no particle came near some row or run of jumps, so the likelihoods are "
                f"most likely too low; {exactly}check that the model can fit the data"
            )

    def why_too_dear(self) -> tuple[str, str]:
        cure = "give --no-cut-explosions and a larger --budget"
        return "cut off as explosive, or as too slow", cure if self.model.step else f"{cure} or, {STEP_HINT}"
