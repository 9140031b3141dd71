"""The two ways to a likelihood, behind one call: values in, log-likelihoods and their cost out."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ..exact.accuracy import ANY_EFFORT, FOR_A_SPOT_CHECK, SETTLED, Accuracy, Control, Effort, Outcome
from ..exact.batch import ExactBatch
from ..exact.predictions import odd_rows_exactly
from ..exact.solver import Problem
from ..exact.workspace import TooLarge
from ..kernels.network import compile_network
from ..kernels.structure import structure_of
from ..model.growth import self_amplifying
from ..model.model import Model
from ..observations.read import Data, as_series
from ..observations.schedule import Schedule, plan_all
from ..particle.batch import Batch
from ..particle.options import Options
from ..particle.predictions import odd_rows_by_particles

_MOSTLY_CUT = 0.5  # of the particles: what is left then gives no estimate
# A run has collapsed if its effective sample size falls below this share of the particles, kept within these.
_COLLAPSED_SHARE, _COLLAPSED_SIZES = 0.005, (1.01, 5.0)
_EXAMPLES = 8  # the heaviest values of a call, from which the next call takes its first depths


class Estimates(NamedTuple):
    log_likelihood: np.ndarray  # NaN where it was given up
    seconds: np.ndarray  # reckoned from the work done, not read from a clock, so that every run decides alike
    cut: np.ndarray  # the share of the particles that were cut off as explosive, summed over the stops


def schedules_of(model: Model, data: Data, t_start: float | None, t_end: float | None) -> list[Schedule]:
    changes = structure_of(model, model.observed).jump_groups
    return plan_all(as_series(data, model, t_start), changes, bool(model.resets), t_end)


def _by_name(model: Model, values: np.ndarray) -> Mapping[str, np.ndarray]:
    return dict(zip(model.priors, values.T, strict=True))


class ParticleEstimator:
    """Unbiased, as long as nothing is cut off."""

    name = "particle"

    def __init__(
        self, model: Model, schedules: Sequence[Schedule], particles: int, threads: int, cuts: bool
    ) -> None:
        self.model, self.schedules, self.particles, self.threads = model, schedules, particles, threads
        self.runaway = self_amplifying(model) if cuts else ()
        self.allowance = math.inf  # events of one particle, over all the data
        self.cuts_early = False  # as soon as a particle is far above the readings, though it might come back
        self.stops = sum(each.time.size for each in schedules)
        self.seconds_per_event = 2e-9 + 3e-10 * len(model.reactions)
        self.collapsed = np.zeros(0, bool)  # for each run of the last call: one row or jump was out of reach
        self._batch: Batch | None = None

    def __call__(self, values: np.ndarray, rng: np.random.Generator) -> Estimates:
        patience = 0.0 if self.cuts_early else self.allowance / 2
        chunks = list(
            self.batch.chunks(len(values), _by_name(self.model, values), rng, None, self.allowance, patience)
        )
        logs, events, cut, lowest_ess, missed = (
            np.concatenate([getattr(each, name) for each in chunks])
            for name in ("log_likelihood", "events", "cut", "lowest_ess", "missed")
        )
        least = np.clip(_COLLAPSED_SHARE * self.particles, *_COLLAPSED_SIZES)
        self.collapsed = (lowest_ess < least) | (missed > 0)
        given_up = (cut > _MOSTLY_CUT) | ((cut > 0) & np.isneginf(logs))
        seconds = events * self.seconds_per_event + self.stops * (4e-7 + 1e-8 * self.particles)
        return Estimates(np.where(given_up, np.nan, logs), seconds, cut)

    @property
    def batch(self) -> Batch:
        if self._batch is None or self._batch.size != self.particles:
            structure = structure_of(self.model, self.model.observed, (), self.model.priors, self.runaway)
            options = Options(self.particles, threads=self.threads)
            self._batch = Batch(self.model, compile_network(structure), self.schedules, options)
        return self._batch

    def events(self, estimates: Estimates) -> np.ndarray:
        """Of one particle, roughly."""
        return estimates.seconds / self.seconds_per_event / self.particles

    def odd_rows(self, values: np.ndarray, rng: np.random.Generator) -> list[str]:
        if not self.model.readings:
            return []
        running = self.batch.running(_by_name(self.model, values[None]), rng, self.allowance)
        return odd_rows_by_particles(self.model, self.schedules, values, running)


class ExactEstimator:
    name = "exact"

    def __init__(self, model: Model, schedules: Sequence[Schedule], threads: int, accuracy: Accuracy) -> None:
        self.model, self.schedules, self.accuracy = model, schedules, accuracy
        self.batch = ExactBatch(Problem(model, schedules, shortcuts=True), threads)
        self.stops = self.batch.problem.stops.time.size
        self.effort = ANY_EFFORT
        self.start: np.ndarray | float = 0.0  # the depths of the first solve
        self.spot_check: Outcome | None = None

    def settle(
        self, values: np.ndarray, accuracy: Accuracy, log_weights: np.ndarray | None = None
    ) -> Control:
        last_stop = np.array([self.stops - 1])
        return Control(self.batch, accuracy, values, last_stop, log_weights, self.effort, self.start).run()

    def __call__(self, values: np.ndarray, log_weights: np.ndarray) -> Estimates:
        """As terms of a sum with these weights. One that is surely negligible may come out too low."""
        control = self.settle(values, self.accuracy, log_weights)
        settled = np.flatnonzero(control.having(*SETTLED))
        heaviest = settled[
            np.argsort(control.lower[settled, 0] + log_weights[settled], kind="stable")[-_EXAMPLES:]
        ]
        if heaviest.size:
            self.start = np.max([control.best_start(each) for each in heaviest], axis=0)
            if self._haste_misled(control, heaviest[-1]):
                return self(values, log_weights)
        known = control.having(*SETTLED, Outcome.NEGLIGIBLE)
        seconds = np.array([case.seconds for case in control.cases])
        return Estimates(np.where(known, control.lower[:, 0], np.nan), seconds, np.zeros(len(values)))

    def _haste_misled(self, control: Control, value: int) -> bool:
        """Once, solve a hurried value with patience. If that changes it, all later ones get that patience."""
        case = control.cases[value]
        if case.outcome is not Outcome.HURRIED or not self.accuracy.is_final or self.spot_check:
            return False
        patient = self.settle(case.order.values[None], FOR_A_SPOT_CHECK)
        self.spot_check = patient.cases[0].outcome
        if patient.lower[0, 0] <= control.lower[value, 0] + 2 * self.accuracy.agreement:
            return False
        self.accuracy, self.start = FOR_A_SPOT_CHECK, patient.best_start(0)
        return True

    def is_quick(self, values: np.ndarray, seconds: float) -> bool:
        """Whether a first solve of most of `values` takes less than `seconds` each."""
        control = Control(
            self.batch, self.accuracy, values, np.array([self.stops - 1]), None, Effort(seconds, seconds)
        )
        try:
            control.solve(np.arange(len(values)))
        except TooLarge:
            return False
        return bool(np.mean([case.refusal > 0 for case in control.cases]) < 0.5)

    def odd_rows(self, values: np.ndarray, rng: np.random.Generator) -> list[str]:
        return odd_rows_exactly(self.model, self.schedules, values)
