"""The list of engines, and the choice among them. No other module above the engines names an exact one.

The rule is the same everywhere: among the exact engines that support the problem, take the cheapest in a
trial, if it is cheap enough; otherwise take particles. What is cheap enough depends on the caller:

    `exact_filter`   any cost
    `likelihood`     a fraction of a second, at the parameter values that the model states
    a fit            a few times what particles cost. It is decided again as the fit moves.
"""

import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ..base.errors import CrnpfWarning, TooLarge
from ..problem.problem import Problem
from ..problem.support import refusal, require
from .accuracy import FOR_A_LIKELIHOOD, FOR_A_MAXIMUM, FOR_A_SAMPLER, Accuracy
from .base import Engine
from .effects.engine import engine_for
from .estimator import Estimates
from .exact_tuner import ExactTuner
from .fsp.engine import FspEngine
from .kept import KeptSeries
from .likelihoods import Likelihoods, trial_request, usual_cost
from .pgf.engine import PgfEngine
from .simulation.start import stationary_start_warnings
from .smc.engine import SmcEngine
from .smc.tuner import ParticleTuner
from .tuner import EngineTuner, Tuner
from .workers import Workers

EXACT_ENGINES: list[type[Engine]] = [FspEngine, PgfEngine]  # the most general first
METHODS = ("auto", "exact", "particle")

# Seconds for one likelihood, up to which an exact engine is taken without a look at particles.
_CHEAP_FOR_A_LIKELIHOOD = 0.3
_CHEAP_FOR_A_FIT = 2e-3
_CHEAP_UNDER_THE_PRIORS = 2 * _CHEAP_FOR_A_FIT  # their draws need more states than values near the posterior
# If one exact engine takes under these seconds, no other is tried: the trial would cost more than it saves.
_TOO_CHEAP_TO_COMPARE = 1e-4
# Particles cost at least this for snapshots (individuals seen once): some fifty paths for each.
_SECONDS_PER_INDIVIDUAL = 1e-4
# How many likelihoods by particles one exact likelihood is worth. Noisy ones yield a third of the effective
# draws, and need tuning. Where the particles miss the data, more of them would hardly help.
_WORTH = 4.0
_WORTH_IF_PARTICLES_FAIL = 120.0
_RECONSIDER_AFTER_GROWTH = 2.0  # in the particles' cost, since the exact engines were last too expensive
# The share of a fit's budget that one likelihood may take at most.
_EXACT_SHARE_OF_BUDGET = 1 / 200
_PARTICLE_SHARE_OF_BUDGET = 1 / 2000

_Candidate = TypeVar("_Candidate")


class Purpose(NamedTuple):
    """What a fit needs of its likelihoods, once its search has ended."""

    accuracy: Accuracy
    worth: float  # of one exact likelihood, in likelihoods by particles


POSTERIOR = Purpose(FOR_A_SAMPLER, _WORTH)
# Finite differences need a tenth of the likelihoods that regression does, and they give far more digits.
MAXIMUM = Purpose(FOR_A_MAXIMUM, 30.0)


def exact_engines(problem: Problem, are_required: bool) -> list[type[Engine]]:
    """Return the exact engines that support the problem.

    If there is none and they `are_required`, raise an error that says why.
    """
    supported = [kind for kind in EXACT_ENGINES if not refusal(kind.name, problem)]
    if are_required and not supported:
        require(EXACT_ENGINES[0].name, problem)
    if are_required:
        require("effects", problem)
    return [] if refusal("effects", problem) else supported


def _cheapest(
    problem: Problem,
    candidates: Sequence[_Candidate],
    cost: Callable[[_Candidate, float, bool], float],
    seconds: float,
) -> _Candidate | None:
    """Return the cheapest of the exact `candidates`, or None if all take over `seconds` for a value.

    `cost` runs a trial within a limit, and is infinite if that was passed. Its last argument is the
    `must_solve` of `usual_cost`, which is asked of an engine that would replace another.
    """
    limit = max(seconds, _SECONDS_PER_INDIVIDUAL * problem.individuals)
    cheapest = None
    for candidate in reversed(candidates):  # the most specialized first; its cost limits the next trial
        has_a_rival = cheapest is not None
        if (its_cost := cost(candidate, limit, has_a_rival)) < (limit if has_a_rival else np.inf):
            cheapest, limit = candidate, its_cost
        if cheapest is not None and limit < _TOO_CHEAP_TO_COMPARE:
            break
    return cheapest


def _prior_medians(problem: Problem) -> np.ndarray:
    return np.array([[prior.median for prior in problem.model.priors.values()]])


class _Trials:
    """Tries exact engines at the stated parameter values, and keeps their replies."""

    def __init__(self, problem: Problem, are_required: bool, threads: int) -> None:
        self.engines = [engine_for(kind, problem, threads) for kind in exact_engines(problem, are_required)]
        self.replies: dict[Engine, Likelihoods] = {}
        self._problem = problem

    def cheapest(self) -> Engine | None:
        return _cheapest(self._problem, self.engines, self._cost, _CHEAP_FOR_A_LIKELIHOOD)

    def _cost(self, engine: Engine, seconds: float, must_solve: bool) -> float:
        request, rng = trial_request(FOR_A_LIKELIHOOD, seconds), np.random.default_rng(0)
        self.replies[engine] = engine.log_likelihoods(self._problem.stated_values, request, rng)
        return usual_cost(self.replies[engine], must_solve)


def engines_for_exact_filter(problem: Problem) -> list[Engine]:
    """Return the exact engine for hidden states, if any, and then those that give likelihoods alone."""
    trials = _Trials(problem, are_required=True, threads=1)
    without_states = [engine for engine in trials.engines if not engine.has_own_states]
    trials.engines = [engine for engine in trials.engines if engine.has_own_states]
    cheapest = trials.cheapest() if len(trials.engines) > 1 else None
    return ([cheapest] if cheapest else trials.engines[:1]) + without_states


def engine_for_likelihood(
    problem: Problem, method: str, particles: int, threads: int, cut_explosions: bool
) -> tuple[Engine, Any]:
    """Return the engine for `crnpf.likelihood`, whose arguments these are, and its settings."""
    if method != "particle":
        trials = _Trials(problem, are_required=method == "exact", threads=threads)
        engine = trials.cheapest() or (trials.engines[-1] if method == "exact" else None)
        if engine:
            settings = engine.tuned_settings(trials.replies[engine], None)
            engine.prepare(problem.stated_values, settings)
            return engine, settings
    for note in stationary_start_warnings(problem.model, problem.series[0].at_start):
        warnings.warn(note, CrnpfWarning, stacklevel=3)
    by_particles = SmcEngine(problem, threads)
    return by_particles, by_particles.fixed_settings(particles, cut_explosions)


def tuner_for_fit(
    workers: Workers,
    purpose: Purpose,
    method: str,
    budget_seconds: float,
    cut_explosions: bool,
    rng: np.random.Generator,
) -> Tuner:
    """Return the source of likelihoods for `crnpf.infer` or `crnpf.maximize`.

    Those functions describe `method` and `cut_explosions`.
    """
    problem, max_seconds = workers.problem, _EXACT_SHARE_OF_BUDGET * budget_seconds
    exact = [
        ExactTuner(kind, workers, purpose.accuracy, max_seconds, rng)
        for kind in exact_engines(problem, method == "exact")
    ]
    if method == "exact":
        medians = _prior_medians(problem)
        cheapest = _cheapest(
            problem,
            exact,
            lambda tuner, limit, must_solve: tuner.trial_cost(medians, limit, must_solve),
            max_seconds,
        )
        if cheapest is None:
            raise TooLarge.because("would need too many states or operations for thousands of likelihoods")
        return cheapest
    particles = ParticleTuner(workers, _PARTICLE_SHARE_OF_BUDGET * budget_seconds, cut_explosions, rng)
    if not exact:
        return particles
    return (_ParticlesFirst if method == "particle" else _Automatic)(exact, particles, purpose.worth)


class _Automatic(Tuner):
    """Uses an exact engine or particles, whichever gives effective draws for less where the sampler is."""

    def __init__(self, exact: list[ExactTuner], particles: ParticleTuner, final_worth: float) -> None:
        self._exact, self._particles = exact, particles
        self._final_worth = final_worth
        self._current: EngineTuner = particles
        # The seconds allowed in the exact engines' last trial; too few, if none was chosen.
        self._too_little = 0.0

    @property
    def current(self) -> EngineTuner:
        return self._current

    @property
    def is_noisy(self) -> bool:
        return self._current.is_noisy

    @property
    def _is_exact(self) -> bool:
        return self._current is not self._particles

    def __call__(self, values: np.ndarray, log_weights: np.ndarray) -> Estimates:
        return self._current(values, log_weights)

    def start_search(self, values: np.ndarray) -> None:
        # A short trial takes only the first few values, and a vague prior's draws are mostly absurd.
        problem = self._particles.problem
        central_first = np.vstack([problem.stated_values, _prior_medians(problem), values])
        if not self._choose(central_first, _CHEAP_UNDER_THE_PRIORS):
            self._particles.start_search(values)
            self._reconsider(central_first, _WORTH)

    def set_effort(self, effort: int, values: np.ndarray) -> bool:
        if self._is_exact:
            return True
        is_affordable = self._particles.set_effort(effort, values)
        if effort > 1:
            self._reconsider(values, _WORTH)
        return is_affordable or self._is_exact

    def tune(self, values: np.ndarray, noise: float) -> None:
        self._current.tune(values, noise)
        self._reconsider(values, _WORTH)

    def aim_at(self, noise: float) -> None:
        self._current.aim_at(noise)

    def seconds_at(self, noise: float) -> float:
        return self._current.seconds_at(noise)

    def try_harder(self, values: np.ndarray) -> None:
        self._current.try_harder(values)
        self._reconsider(values, _WORTH_IF_PARTICLES_FAIL)

    def end_search(self, values: np.ndarray) -> None:
        particles = self._particles
        exact_seconds = self._current.seconds_each if self._is_exact else np.inf
        if not self._choose(values, _CHEAP_FOR_A_FIT):
            particles.end_search(values, exact_seconds / self._final_worth)
            worth = _WORTH_IF_PARTICLES_FAIL if particles.collapses else self._final_worth
            self._choose_again(values, worth * particles.final_cost)
        if self._is_exact:
            self._current.end_search(values)

    def _reconsider(self, values: np.ndarray, worth: float) -> None:
        """Try the exact engines again, at a cost of `worth` likelihoods by the present particles."""
        self._choose_again(values, worth * self._particles.seconds_each)

    def _choose_again(self, values: np.ndarray, seconds: float) -> None:
        """Repeat a failed trial of the exact engines, but only if it may now take much longer."""
        if not self._is_exact and seconds > _RECONSIDER_AFTER_GROWTH * self._too_little:
            self._choose(values, seconds)

    def _choose(self, values: np.ndarray, seconds: float) -> bool:
        """Turn to an exact engine if one takes at most these `seconds` at the `values`.

        Return whether one does.
        """

        def cost(tuner: ExactTuner, limit: float, must_solve: bool) -> float:
            self._too_little = limit
            return tuner.trial_cost(values, limit, must_solve)

        cheapest = _cheapest(self._particles.problem, self._exact, cost, max(seconds, _CHEAP_FOR_A_FIT))
        self._current = cheapest or self._particles
        return self._is_exact

    def rough_estimates(self, values: np.ndarray) -> np.ndarray:
        """Return rough log-likelihoods from particles, whose cost grows far less with the counts."""
        return self._particles.rough_estimates(values)

    def raise_cost_limit(self) -> bool:
        return self._current.raise_cost_limit()

    def warnings(self) -> Iterator[str]:
        return self._current.warnings()

    def expect_a_forecast(self) -> None:
        self._particles.expect_a_forecast()

    def keep_series_in(self, kept: KeptSeries) -> None:
        for tuner in (*self._exact, self._particles):
            tuner.keep_series_in(kept)


class _ParticlesFirst(_Automatic):
    """For a user who asks for particles. It turns to an exact engine only if they cannot reach the data."""

    def __call__(self, values: np.ndarray, log_weights: np.ndarray) -> Estimates:
        self._reconsider(values, 1.0)
        return super().__call__(values, log_weights)

    def _choose(self, values: np.ndarray, seconds: float) -> bool:
        return self._is_exact or (self._particles.is_hopeless and super()._choose(values, seconds))

    def warnings(self) -> Iterator[str]:
        yield from super().warnings()
        if self._is_exact:
            yield (
                "particles were asked for, but most runs lost all of them at data that are this improbable "
                "under the model, so the exact solver took over"
            )
