"""The verb `likelihood`."""

import functools
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..base import limits
from ..base.arguments import Seed, generator, one_of, whole_number
from ..base.errors import CrnpfWarning, InputError, quoted, suggestion
from ..exact.accuracy import FOR_A_LIKELIHOOD, HURRY_WARNING, SETTLED, Outcome, settle_many
from ..model.domain import Domain
from ..model.expression import names_in
from ..model.faults import more_particles
from ..model.growth import self_amplifying
from ..model.model import Model, by_name
from ..observations.read import Data
from ..observations.schedule import plan_all
from ..particle.cohorts import BIAS_WARNING, fewest_unbiased
from ..simulation.start import doubts_of_start
from .engines import ByParticles, Engines, Trial, individuals_in, isolating_faults, least_seconds_by_particles

METHODS = ("auto", "exact", "particle")

_EXACT_SECONDS = 0.3  # for one value, up to which `auto` prefers a likelihood without noise
_AT_ONCE = 4_000_000  # values times stops, for each of which the exact solver's control keeps a few numbers
_ALLOWANCE = 40  # events of a self-amplifying network, over those at its stated values,
_LEAST_ALLOWANCE = 2e5  # but no fewer than this,
_LEAST_IF_TIMED = 2e6  # or this, where an event or the clock may end the growth
_PILOT_PARTICLES, _PILOT_ALLOWANCE = 32, 1e7


def likelihood(
    model: Model,
    data: Data,
    *,
    t_start: float | None = None,
    t_end: float | None = None,
    method: str = "auto",
    particles: int = 1000,
    threads: int = 1,
    cut_explosions: bool = True,
) -> "Likelihood":
    """Prepare a model and its data, for log-likelihoods at any values of the parameters that have priors.

    `auto` is exact where that is quick at the stated values. With `cut_explosions`, the particles of a
    self-amplifying network are given up once they are far busier than at the stated values.
    """
    one_of("method", method, METHODS)
    model, schedules = plan_all(model, data, t_start, t_end)
    threads = whole_number("threads", threads, 1024)
    particles = whole_number("particles", particles, limits.PARTICLES)
    stated = np.array([[model.parameters.get(name, prior.median) for name, prior in model.priors.items()]])
    engines, nothing = Engines(model, schedules, threads), np.zeros(1)
    if method == "exact" or (method == "auto" and not model.step):
        trial = Trial(FOR_A_LIKELIHOOD, max(_EXACT_SECONDS, least_seconds_by_particles(schedules))).run(
            engines, stated
        )
        if method == "exact" or not np.isnan(trial.log_likelihood[0]):
            engines.exact.prepare_for(stated)
            # A histogram's rarest rows need depth at any values, so a shallow first solve would be in vain.
            is_telling = trial.hints.size and individuals_in(schedules)
            return Likelihood(engines, None, trial.hints if is_telling else 0.0)
    for doubt in doubts_of_start(model, schedules[0].data.at_start):
        warnings.warn(doubt, CrnpfWarning, stacklevel=2)
    runaway = tuple(self_amplifying(model)) if cut_explosions else ()
    pilot, allowance = ByParticles(min(particles, _PILOT_PARTICLES), runaway, _PILOT_ALLOWANCE), np.inf
    if runaway:
        found, allowance = pilot.run(engines, stated, nothing, np.random.default_rng(0)), _PILOT_ALLOWANCE
        if not np.isnan(found.log_likelihood[0]):
            usual = 0.0 if found.cut[0] else float(pilot.events(model, found)[0])
            allowance = max(_LEAST_IF_TIMED if model.timed else _LEAST_ALLOWANCE, _ALLOWANCE * usual)
    return Likelihood(engines, ByParticles(particles, runaway, allowance))


def _warn(note: str) -> None:
    warnings.warn(note, CrnpfWarning, stacklevel=5)


class Likelihood:
    """Takes a value, or an array of them, for each of `parameters`: by name, or along a last axis."""

    def __init__(
        self, engines: Engines, particles: ByParticles | None, depths: np.ndarray | float = 0.0
    ) -> None:
        self._engines, self._particles, self._depths = engines, particles, depths
        self._model = model = engines.model
        self.parameters, self.method = tuple(model.priors), "particle" if particles else "exact"
        self._domain = Domain(model)
        # The kernels trust the sign that such a parameter's prior gives it.
        self._in_propensities = set().union(*map(names_in, model.rate_terms))

    def __repr__(self) -> str:
        return f"Likelihood of ({', '.join(self.parameters)}), method {self.method}"

    def __call__(self, values: Mapping[str, ArrayLike] | ArrayLike = (), seed: Seed = None) -> Any:
        """A float, or an array from independent runs.

        A value that the model cannot take, such as a negative rate, gives -inf.
        One that was given up gives NaN, with a warning.
        """
        table, rng = self._table(values), generator(seed)
        shape, table = table.shape[:-1], table.reshape(int(np.prod(table.shape[:-1])), len(self.parameters))
        inside, possible = np.ones((2, len(table)), bool)
        for column, (name, prior) in zip(table.T, self._model.priors.items(), strict=True):
            inside &= prior.allows(column)
            possible &= (column >= 0) | (prior.lowest < 0 or name not in self._in_propensities)
        possible &= self._domain.allows(by_name(self._model, table))
        inside &= possible
        logs = np.full(len(table), -np.inf)
        if inside.any():
            logs[inside] = self._evaluate(table[inside], rng)
        if (outside := possible & ~inside).any():
            logs[outside] = self._evaluate_outside(table[outside], rng)
        return logs.reshape(shape) if shape else float(logs[0])

    def _evaluate(self, table: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        if self._particles:
            return self._by_particles(self._particles, table, rng)
        step = max(_AT_ONCE // self._engines.exact.problem.stops.time.size, 64)
        return np.concatenate(
            [self._exactly(table[first : first + step]) for first in range(0, len(table), step)]
        )

    def _exactly(self, table: np.ndarray) -> np.ndarray:
        control = settle_many(self._engines.exact, FOR_A_LIKELIHOOD, table, self._depths)
        if (too_large := control.having(Outcome.TOO_LARGE)).any():
            first = int(np.argmax(too_large))
            raise control.too_large(first, self._at(table[first]))
        if control.having(Outcome.UNEXPLAINED).any():
            _warn(
                "no state within the exact solver's reach explains the data at some values, which were given "
                "up and got NaN; they may be impossible, and `crnpf filter --method exact` names the row"
            )
        if control.having(Outcome.HURRIED).any():
            _warn(f"at some values {HURRY_WARNING}, so their likelihoods may be too low")
        return np.where(control.having(*SETTLED), control.lower[:, 0], np.nan)

    def _at(self, values: np.ndarray) -> str:
        pairs = ", ".join(f"{name}={value:g}" for name, value in zip(self.parameters, values, strict=True))
        return f" at {pairs}" if pairs else ""

    def _by_particles(self, method: ByParticles, table: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        logs, _, cut, collapsed, *_ = method.run(self._engines, table, np.zeros(len(table)), rng)
        if method.particles < fewest_unbiased(self._engines.cohorts):
            _warn(f"{BIAS_WARNING}; {more_particles(self._model)}")
        if cut.any():
            _warn(
                "particles were cut off as explosive, so some values may be too low, and any that was given "
                "up got NaN; cut_explosions=False follows them to the end"
            )
        if np.isneginf(logs).any():
            _warn("every particle died at some values; their -inf is no proof that they are impossible")
        if (np.isfinite(logs) & collapsed).any():
            _warn(
                "at some values almost no particle came near one of the rows or jumps, so their estimates "
                f"are most likely far too low; {more_particles(self._model)}"
            )
        return logs

    def _evaluate_outside(self, table: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Out there, a model that is undefined in some state counts as impossible."""
        evaluate = functools.partial(self._evaluate, rng=rng)
        return np.hstack(isolating_faults(evaluate, table, lambda _: np.array([-np.inf])))

    def _table(self, values: Any) -> np.ndarray:
        names = self.parameters
        if hasattr(values, "keys"):
            for name in values.keys():  # noqa: SIM118 (a Series or a Dataset does not iterate over its keys)
                if name not in names:
                    raise InputError(
                        f"{quoted(name)} has no prior, so it cannot be varied{suggestion(str(name), names)}"
                    )
            if missing := [name for name in names if name not in values]:
                raise InputError(f"there is no value for {', '.join(missing)}")
        try:
            if hasattr(values, "keys"):
                values = (
                    np.stack(np.broadcast_arrays(*(values[name] for name in names)), axis=-1) if names else ()
                )
            table = np.atleast_1d(np.asarray(values, float))
        except (TypeError, ValueError) as error:
            raise InputError(f"the values must be numbers, or arrays of one shape: {error}") from None
        if table.shape[-1] != len(names):
            raise InputError(
                f"the last axis must hold the values of ({', '.join(names)}), but its length is "
                f"{table.shape[-1]}"
            )
        if not np.isfinite(table).all():
            raise InputError("every value must be a finite number")
        return table
