"""Likelihoods for a batch of values by either engine, as a pure function, so that any worker can take it."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from ..base.errors import CrnpfError
from ..exact.accuracy import SETTLED, Accuracy, Control, Effort, Outcome
from ..exact.at_draws import draw_final_states
from ..exact.batch import ExactBatch
from ..exact.solver import Problem
from ..exact.workspace import TooLarge
from ..kernels.network import compile_network
from ..kernels.structure import structure_of
from ..model.model import Model, by_name
from ..observations.schedule import Schedule
from ..particle.batch import Batch
from ..particle.cohorts import Cohort, Tally, cohorts_of
from ..particle.options import Options
from ..vector import team

_MOSTLY_CUT = 0.5  # of the particles: what is left then gives no estimate
# A run has collapsed if its effective sample size falls below this share of the particles, kept within these.
_COLLAPSED_SHARE, _COLLAPSED_SIZES = 0.005, (1.01, 5.0)
# What the particles cost, in seconds.
_EVENT, _PROPENSITY, _STOP, _STOP_OF_A_PARTICLE = 2e-9, 3e-10, 4e-7, 1e-8
_DRAW = 5e-9  # of one reaction's firings in a step, or of its noise
_INDIVIDUAL = 1e-4  # some fifty paths for each
_EXAMPLES = 4  # the best values of a batch, from which the next batches learn
_Part = TypeVar("_Part")


def individuals_in(schedules: Sequence[Schedule]) -> int:
    return sum(each.data.copies for each in schedules if each.data.is_snapshot)


def least_seconds_by_particles(schedules: Sequence[Schedule]) -> float:
    """For one likelihood. The particles that snapshots need grow with the individuals."""
    return _INDIVIDUAL * individuals_in(schedules)


def seconds_per_event(model: Model) -> float:
    """Or per step."""
    if model.step:
        return _DRAW * sum(1 + bool(each.noise) for each in model.reactions)
    return _EVENT + _PROPENSITY * len(model.reactions)


class Engines:
    """The memory of both, for one model and its data. What they did before changes no result."""

    def __init__(self, model: Model, schedules: Sequence[Schedule], threads: int = 1) -> None:
        self.model, self.schedules, self.threads = model, schedules, threads
        self._particles: Batch | None = None

    @functools.cached_property
    def exact(self) -> ExactBatch:
        return ExactBatch(Problem(self.model, self.schedules, shortcuts=True), self.threads)

    @functools.cached_property
    def cohorts(self) -> list[Cohort]:
        return cohorts_of(self.model, self.schedules)

    def particles(self, count: int, runaway: tuple[str, ...]) -> Batch | None:
        """For the series that are no snapshots."""
        model, followed = self.model, [each for each in self.schedules if not each.data.is_snapshot]
        if followed and (self._particles is None or self._particles.size != count):
            network = compile_network(structure_of(model, model.observed, (), model.priors, runaway))
            self._particles = Batch(model, network, followed, Options(count, threads=self.threads))
        return self._particles

    def cancel(self) -> None:
        """From another thread. It stops what runs now, so repeat it until that has returned."""
        if "exact" in vars(self):
            self.exact.problem.signals[team.STATUS] = team.CANCELLED
        if self._particles:
            self._particles.signals[:, team.STATUS] = team.CANCELLED


class Reply(NamedTuple):
    """All parts are arrays, so that replies can be joined and stored. The first four go by value."""

    log_likelihood: np.ndarray  # NaN where it was given up
    seconds: np.ndarray
    cut: np.ndarray  # the share of the particles that were cut off as explosive, summed over the stops
    doubtful: np.ndarray  # the particles collapsed, or the exact solver was in a hurry
    faults: np.ndarray = np.zeros(0, str)  # for each value at which the model was undefined, why
    hints: np.ndarray = np.zeros(0)  # rows for the estimator that asked, flattened

    def reordered(self, order: np.ndarray) -> "Reply":
        return self._replace(**{name: getattr(self, name)[order] for name in self._fields[:4]})


def joined(replies: Sequence[Reply]) -> Reply:
    return Reply(*map(np.concatenate, zip(*replies, strict=True)))


def given_up(count: int) -> Reply:
    return Reply(np.full(count, np.nan), np.zeros(count), np.zeros(count), np.zeros(count, bool))


def isolating_faults(
    compute: Callable[[np.ndarray], _Part], chosen: np.ndarray, at_fault: Callable[[CrnpfError], _Part]
) -> list[_Part]:
    """In parts, so that a value at which the model is undefined in some state spoils no other."""
    try:
        return [compute(chosen)]
    except TooLarge:
        raise
    except CrnpfError as error:
        if len(chosen) == 1:
            return [at_fault(error)]
    return [part for half in np.array_split(chosen, 2) for part in isolating_faults(compute, half, at_fault)]


class ByParticles(NamedTuple):
    """Unbiased, as long as nothing is cut off.

    If it `keeps_final_states`, its hints are a row for each value: the value, its log-likelihood, and the
    hidden state of one particle at the end of each series.
    """

    particles: int
    runaway: tuple[str, ...] = ()  # species whose growth is watched
    allowance: float = np.inf  # events of one particle, over all the data
    cuts_early: bool = False  # as soon as a particle is far above the readings, though it might come back
    keeps_final_states: bool = False

    def prepare(self, engines: Engines) -> Batch | None:
        return engines.particles(self.particles, self.runaway)

    def run(self, engines: Engines, values: np.ndarray, _: np.ndarray, rng: np.random.Generator) -> Reply:
        model, patience = engines.model, 0.0 if self.cuts_early else self.allowance / 2
        unknown, parts, chunks = by_name(model, values), [], []
        if batch := self.prepare(engines):
            batch.keeps_final_states = self.keeps_final_states
            chunks = list(batch.chunks(len(values), unknown, rng, None, self.allowance, patience))
            parts.append(
                Tally(*(np.concatenate([getattr(each, name) for each in chunks]) for name in Tally._fields))
            )
        parts += [each.estimate(values, self.particles, self.allowance, rng) for each in engines.cohorts]
        logs, events, cut, lowest_ess, missed = functools.reduce(Tally.with_, parts)
        is_given_up = (cut > _MOSTLY_CUT) | ((cut > 0) & np.isneginf(logs))
        stops = sum(each.time.size for each in engines.schedules)
        seconds = events * seconds_per_event(model) + stops * (_STOP + _STOP_OF_A_PARTICLE * self.particles)
        collapsed = (lowest_ess < np.clip(_COLLAPSED_SHARE * self.particles, *_COLLAPSED_SIZES)) | (
            missed > 0
        )
        reply = Reply(np.where(is_given_up, np.nan, logs), seconds, cut, collapsed)
        if not self.keeps_final_states:
            return reply
        states = np.concatenate([each.final_states for each in chunks]).reshape(len(values), -1)
        return reply._replace(hints=np.column_stack([values, logs, states]).ravel())

    def running(self, engines: Engines, values: np.ndarray, rng: np.random.Generator) -> list[np.ndarray]:
        """At one value: each series' log-likelihood after each of its stops."""
        found: dict[int, np.ndarray] = {}
        if batch := self.prepare(engines):
            running = batch.running(by_name(engines.model, values[None]), rng, self.allowance)
            found |= zip(map(id, batch.schedules), running, strict=True)
        for cohort in engines.cohorts:
            found |= zip(map(id, cohort.schedules), cohort.running(values, self.particles, rng), strict=True)
        return [found[id(each)] for each in engines.schedules]

    def events(self, model: Model, reply: Reply) -> np.ndarray:
        """Of one particle, roughly."""
        return reply.seconds / seconds_per_event(model) / self.particles


class Exactly(NamedTuple):
    """Its hints are a row for each heavy value: the log term, `few_states`, and depths to start from."""

    accuracy: Accuracy
    effort: Effort
    start: np.ndarray | float = 0.0  # the depths of the first solve
    log_rest: float = -np.inf  # of the terms of the sum that are in other batches
    few_states: bool = False

    def prepare(self, engines: Engines) -> ExactBatch:
        engines.exact.problem.memory(0, 1)
        return engines.exact

    def run(self, engines: Engines, values: np.ndarray, log_weights: np.ndarray, _: object) -> Reply:
        batch = self.prepare(engines)
        batch.few_states = self.few_states
        control = Control(
            batch, self.accuracy, values, None, log_weights, self.effort, self.start, self.log_rest
        )
        logs = control.run().lower[:, 0]
        terms, settled = logs + log_weights, np.flatnonzero(control.having(*SETTLED))
        heaviest = settled[np.argsort(terms[settled], kind="stable")[-_EXAMPLES:]]
        hints = [[terms[each], batch.few_states, *control.best_start(each)] for each in heaviest]
        known = control.having(*SETTLED, Outcome.NEGLIGIBLE)
        if not self.accuracy.is_final:  # a search makes do with the lower bound of any whole solve
            known |= [case.solved is not None for case in control.cases]
        return Reply(
            np.where(known, logs, np.nan),
            np.array([case.seconds for case in control.cases]),
            np.zeros(len(values)),
            control.having(Outcome.HURRIED),
            hints=np.array(hints, float).ravel(),
        )


class FinalStates(NamedTuple):
    """Its hints are, for each value, a hidden state at the end of each series, from its exact law."""

    start: np.ndarray | float
    few_states: bool

    def prepare(self, engines: Engines) -> None:
        engines.exact.problem.memory(0, 1)

    def run(self, engines: Engines, values: np.ndarray, _: np.ndarray, rng: np.random.Generator) -> Reply:
        engines.exact.few_states = self.few_states
        states, seconds = draw_final_states(engines.exact, values, self.start, rng)
        each = np.full(len(values), seconds / len(values))
        return given_up(len(values))._replace(seconds=each, hints=states.ravel())


class Trial(NamedTuple):
    """A first exact solve, to learn its cost. A value that would take more than `seconds` is given up.

    Its hints are the depths from which a value like the first would be settled soonest, if that is known.
    """

    accuracy: Accuracy
    seconds: float

    def prepare(self, engines: Engines) -> None:
        """An event that the solver cannot follow shows here."""
        try:
            engines.exact.problem.memory(0, 1)
        except TooLarge:
            return

    def run(self, engines: Engines, values: np.ndarray, *_: object) -> Reply:
        engines.exact.few_states = False
        control = Control(engines.exact, self.accuracy, values, effort=Effort(self.seconds, self.seconds))
        try:
            control.solve(np.arange(len(values)))
            _try_alone(control)
        except TooLarge:
            return given_up(len(values))
        return given_up(len(values))._replace(
            log_likelihood=np.where(_refused(control), np.nan, control.lower[:, 0]),
            seconds=np.array([case.seconds for case in control.cases]),
            hints=control.best_start(0) if control.cases[0].solved else np.zeros(0),
        )


def _try_alone(control: Control) -> None:
    """One dear value has its whole vector refused. A trial is over once most have been refused alone."""
    for value in np.flatnonzero(_refused(control) & control.having(Outcome.OPEN)):
        if 2 * np.count_nonzero(control.having(Outcome.TOO_LARGE)) > len(control.cases):
            return
        control.solve(np.array([value]))


def _refused(control: Control) -> np.ndarray:
    return np.array([case.refusal > 0 for case in control.cases])


Method = ByParticles | Exactly | FinalStates | Trial
