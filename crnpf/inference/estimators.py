"""The two ways to a likelihood, behind one call: values in, log-likelihoods and their cost out."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ..exact.batch import ExactBatch
from ..exact.solver import AGREEMENT, FLOORS
from ..exact.workspace import TooLarge
from ..kernels.network import compile_network
from ..kernels.structure import structure_of
from ..model.growth import self_amplifying
from ..model.model import Model
from ..observations.read import Data, as_series
from ..observations.schedule import Schedule, plan_all
from ..particle.batch import Batch
from ..particle.options import Options

LEVELS = (1e-6, *FLOORS)  # a sampler can often do with a coarser floor than a single value


class Estimates(NamedTuple):
    log_likelihood: np.ndarray
    seconds: np.ndarray  # reckoned from the work done, not read from a clock, so that every run decides alike
    cut: (
        np.ndarray
    )  # the share of particles that were cut off as explosive; 1 if the whole value was given up


def schedules_of(model: Model, data: Data, t_start: float | None, t_end: float | None) -> list[Schedule]:
    changes = structure_of(model, model.observed).jump_groups
    return plan_all(as_series(data, model, t_start), changes, bool(model.resets), t_end)


def _by_name(model: Model, values: np.ndarray) -> Mapping[str, np.ndarray]:
    return dict(zip(model.priors, values.T, strict=True))


class ParticleEstimator:
    """Unbiased, as long as nothing that matters is cut off."""

    name = "particle"

    def __init__(
        self, model: Model, schedules: Sequence[Schedule], particles: int, threads: int, cuts: bool
    ) -> None:
        self.model, self.schedules, self.particles, self.threads = model, schedules, particles, threads
        self.runaway = self_amplifying(model) if cuts else ()
        self.culls, self.allowance = bool(self.runaway), math.inf  # events of one particle, over all the data
        self.stops = sum(each.time.size for each in schedules)
        self.seconds_per_event = 2e-9 + 3e-10 * len(model.reactions)
        self._batch: tuple[tuple[int, bool], Batch] | None = None

    def __call__(self, values: np.ndarray, rng: np.random.Generator) -> Estimates:
        if self._batch is None or self._batch[0] != (self.particles, self.culls):
            structure = structure_of(self.model, self.model.observed, (), self.model.priors, self.runaway)
            options = Options(self.particles, threads=self.threads)
            self._batch = (
                (self.particles, self.culls),
                Batch(self.model, compile_network(structure), self.schedules, options, culls=self.culls),
            )
        chunks = self._batch[1].chunks(
            len(values), _by_name(self.model, values), rng, allowance=self.allowance
        )
        logs, events, cut = map(
            np.concatenate,
            zip(*((each.log_likelihood, each.events, each.cut) for each in chunks), strict=True),
        )
        return Estimates(
            logs, events * self.seconds_per_event + self.stops * (4e-7 + 1e-8 * self.particles), cut
        )

    def events(self, estimates: Estimates) -> np.ndarray:
        """Of one particle, roughly."""
        return estimates.seconds / self.seconds_per_event / self.particles


class ExactEstimator:
    name = "exact"

    def __init__(self, model: Model, schedules: Sequence[Schedule], threads: int) -> None:
        self.model, self.batch = model, ExactBatch(model, schedules, threads)
        self.level, self.seconds = 0, math.inf  # of LEVELS; the most for one value

    def __call__(
        self, values: np.ndarray, rng: object = None, level: int | None = None, alone: bool = True
    ) -> Estimates:
        """At one floor, which the caller has checked."""
        floor = LEVELS[self.level if level is None else level]
        logs, self.lost, seconds = self.batch.solve(
            _by_name(self.model, values), len(values), floor, self.seconds, alone
        )
        return Estimates(np.where(np.isnan(logs), -np.inf, logs), seconds, np.isnan(logs) * 1.0)

    def checked(self, values: np.ndarray) -> Estimates:
        """Lower each value's floor until two in a row agree, or until nothing is dropped."""
        whole = self.batch.few_states and not self.model.readings and not self.model.timed
        found, todo = self(values, level=1 + whole), np.arange(len(values))
        todo = todo[(found.cut == 0) & ~(whole & (self.lost < 1e-100) & np.isfinite(found.log_likelihood))]
        for level in range(2 + whole, len(LEVELS)):
            if not todo.size:
                break
            before, finer = found.log_likelihood[todo], self(values[todo], level=level)
            found.log_likelihood[todo] = finer.log_likelihood
            found.cut[todo] = finer.cut
            with np.errstate(invalid="ignore"):
                todo = todo[(finer.cut == 0) & ~(np.abs(finer.log_likelihood - before) < AGREEMENT)]
        return found


def exact_if_cheaper(exact: ExactEstimator, values: np.ndarray, seconds: float) -> bool:
    """Whether most of `values` take the exact solver less than `seconds` each."""
    before, exact.seconds = exact.seconds, seconds
    try:
        return bool(exact(values, alone=False).cut.mean() < 0.5)
    except TooLarge:
        return False
    finally:
        exact.seconds = before
