"""What `infer` and `maximize` share: their common arguments, budget and source of likelihoods."""

import warnings
from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import contextmanager
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..base.arguments import MAX_THREADS, finite_number, one_of, whole_number
from ..base.blas import one_blas_thread
from ..base.errors import CrnpfWarning, FilterCollapse, InputError
from ..base.progress import Progress
from ..engines.advice import PATHS_OF_A_FIT, speed_advice
from ..engines.choose import METHODS, Purpose, tuner_for_fit
from ..engines.meter import Meter
from ..engines.tuner import Tuner
from ..engines.workers import Workers
from ..inference.space import Space
from ..inference.target import Budget, Target
from ..model.model import Model
from ..problem.problem import Problem
from ..vector.team import usable_cores

# The usual budget: seconds of one core, and about twice the likelihoods that 1,000 effective draws take.
_BUDGET_SECONDS = 1500.0
_BUDGET_LIKELIHOODS = 12_000
_BUDGET_LIKELIHOODS_PER_PARAMETER = 1500


@dataclass
class FitOptions:
    """The arguments that both functions take. `infer` describes them."""

    method: str
    threads: int | None
    executor: Executor | None
    budget: float
    cut_explosions: bool
    progress: Progress | None

    def __post_init__(self) -> None:
        one_of("method", self.method, METHODS)
        if self.threads is not None:
            self.threads = whole_number("threads", self.threads, MAX_THREADS)
        if not finite_number("budget", self.budget) > 0:
            raise InputError(f"budget must be positive, not {self.budget:g}")
        if not (self.executor is None or isinstance(self.executor, Executor)):
            raise InputError(
                f"executor must be a concurrent.futures.Executor, not a {type(self.executor).__name__}; a "
                "Dask client gives one with get_executor()"
            )


class Fit(NamedTuple):
    """A fit under way. The `tuner` is the `target`'s estimator."""

    target: Target
    tuner: Tuner

    def nothing_fits(self) -> FilterCollapse:
        """Return the error for data that no value from the priors explains."""
        failure = f"none of {self.target.meter.likelihoods:,} values from the priors could explain the data"
        advice = "`crnpf filter` at likely values names the row that fails"
        if not self.tuner.current.gave_up_for_cost:
            return FilterCollapse(f"{failure}; {advice}")
        cause, remedy = self.tuner.current.why_given_up()
        return FilterCollapse(f"{failure}, but some were {cause}; {remedy}. Otherwise, {advice}")


def require_unknown_parameters(model: Model) -> None:
    if model.effects and not model.priors:
        raise InputError(
            "the model has no unknown parameters that the series share; list them under `priors` or, for "
            f"each series' own {', '.join(model.effects)} alone, use `crnpf filter`"
        )
    if not model.priors:
        raise InputError(
            "the model has no unknown parameters; list them under `priors`, or give --prior NAME=DIST"
        )


@contextmanager
def fitting(
    problem: Problem, purpose: Purpose, options: FitOptions, rng: np.random.Generator
) -> Iterator[Fit]:
    """Start the workers of a fit. A KeyboardInterrupt gets a note of the best values so far."""
    model, method = problem.model, options.method
    for note in speed_advice(problem, PATHS_OF_A_FIT, method != "particle") if method != "exact" else ():
        warnings.warn(note, CrnpfWarning, stacklevel=4)
    likelihoods = _BUDGET_LIKELIHOODS + _BUDGET_LIKELIHOODS_PER_PARAMETER * len(model.priors)
    budget = Budget(options.budget * _BUDGET_SECONDS, options.budget * likelihoods)
    meter = Meter(options.progress, list(model.priors))
    states_values = bool(model.parameters.keys() & model.priors.keys())
    space = Space(model.priors.values(), problem.stated_values[0] if states_values else None)
    try:
        with (
            one_blas_thread(),
            Workers(problem, meter, options.threads or usable_cores(), options.executor) as workers,
        ):
            tuner = tuner_for_fit(workers, purpose, method, budget.seconds, options.cut_explosions, rng)
            yield Fit(Target(space, tuner, meter, budget), tuner)
        meter.finish()
    except KeyboardInterrupt as interrupt:
        if best := meter.status().describe_best():
            interrupt.add_note(best)
        raise
