"""The table of what each method cannot do, with the message that a user gets.

A method is an engine ("fsp", "pgf", "smc") or a computation that rests on one, as the quadrature over random
effects does. It supports every problem that no row of `UNSUPPORTED` rules out. `engines.choose` passes over
an engine that a row rules out, and a public function calls `require` for a method that the user asked for.
Limits that show only during a computation, such as the number of states, are reported by the engines.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..base.errors import CrnpfError, InputError, RunError, TooLarge, quoted
from ..model.branching import NotBranching
from ..model.effects import continuous_effects_in
from ..model.expression import CLOCK, COMPARISONS, Call, names_in, subterms
from .problem import Problem

_MAX_GRID_OF_COUNTS = 2e6  # the generating function needs more points than that, in each solve
_MAX_QUADRATURE_PARAMETERS = 2  # the nodes grow as a power of this number
_MAX_INDIVIDUALS_WITH_PRIORS = 2000  # each one resamples the parameter values, which thins them out
_NOT_SMOOTH = {
    **dict.fromkeys(("if", *COMPARISONS), "a condition or the time of an event"),
    **dict.fromkeys(("floor", "ceil"), "a rounding"),
    **{name: f"{name}()" for name in ("min", "max", "abs")},
}


class Unsupported(NamedTuple):
    """One feature that one method lacks."""

    method: str
    feature: str
    refusal: Callable[[Problem], CrnpfError | None]  # the error, if the problem has the feature


def _steps(problem: Problem) -> CrnpfError | None:
    """Return the error for a model that uses tau-leaping."""
    if not problem.model.step:
        return None
    return InputError(
        "the exact method follows every event, but this model has a `step`; use particles or, for the "
        "model without steps, give --step none (in a config, model.step=null)"
    )


def _draws(problem: Problem) -> CrnpfError | None:
    """Return the error for an event that draws random numbers."""
    for event in problem.model.events:
        for draw in event.draws:
            return TooLarge.because(f"cannot follow the event {event}, which draws from {draw.family}")
    return None


def _event_times_from_the_hidden_path(problem: Problem) -> CrnpfError | None:
    """Return the error for an event (a triggered assignment) whose time depends on the hidden path.

    That is one that falls due at a random time, or that stores one. A state that held the time of a hidden
    reaction would make the state space continuous.
    """
    events = problem.model.events
    random = set(problem.model.hidden)
    # Randomness spreads from a condition to what the event sets, by at most one event in each sweep.
    for event in events * len(events):
        if names_in(event.condition) & random:
            random |= {name for name, _ in event.assignments}
    for event in events:
        is_due_at_a_random_time = any(names_in(alarm) & random for alarm in event.alarms)
        stores_the_time = any(CLOCK in names_in(value) for _, value in event.assignments)
        if is_due_at_a_random_time or (stores_the_time and names_in(event.condition) & random):
            return TooLarge.because(
                f"cannot follow the event {event}, whose timing depends on the hidden path"
            )
    return None


def _bursts_that_vary_in_time(problem: Problem) -> CrnpfError | None:
    for reaction in problem.model.bursts:
        if reaction.burst and CLOCK in names_in(reaction.burst):
            return TooLarge.because(
                f"cannot follow the bursts of reaction {reaction}, whose mean is a function of time, unless "
                "that comes from an input or an event"
            )
    return None


def _bursts_that_trigger_events(problem: Problem) -> CrnpfError | None:
    """The projection takes a burst one molecule at a time, so such an event would fire in the middle."""
    for reaction in problem.model.bursts:
        for event in problem.model.events:
            if any(map(reaction.change, names_in(event.condition))):
                return TooLarge.because(
                    f"cannot follow the event {event}, which a burst of {reaction} triggers"
                )
    return None


def _many_effects(problem: Problem) -> CrnpfError | None:
    model = problem.model
    if len(model.effect_draws) <= _MAX_QUADRATURE_PARAMETERS:
        return None
    return TooLarge.because(
        f"integrates over at most {_MAX_QUADRATURE_PARAMETERS} draws in random effects, and "
        f"{', '.join(model.effects)} hold {len(model.effect_draws)}"
    )


def _effects_that_are_not_smooth(problem: Problem) -> CrnpfError | None:
    """The quadrature converges quickly, and can check its error, only if the integrand is analytic."""
    model = problem.model
    for term in (term for each in model.expressions for term in subterms(each)) if model.effects else ():
        if isinstance(term, Call) and term.function in _NOT_SMOOTH:
            for name in continuous_effects_in(model, term.arguments[: 1 if term.function == "if" else None]):
                return TooLarge.because(
                    f"cannot integrate over the random effect {name}, which enters "
                    f"{_NOT_SMOOTH[term.function]}, so that the likelihood has a jump or a kink"
                )
    return None


def _effects_that_are_read_exactly(problem: Problem) -> CrnpfError | None:
    model = problem.model
    for column, reading in model.readings.items():
        for name in continuous_effects_in(model, reading.arguments) if reading.is_noiseless else ():
            return TooLarge.because(
                f"cannot integrate over the random effect {name}, which the reading {quoted(column)} shows "
                "without noise"
            )
    return None


def _time_series(problem: Problem) -> CrnpfError | None:
    if all(len(data.readings.times) == 1 and len(data.inputs.times) == 1 for data in problem.series):
        return None
    return InputError("the generating function is for snapshots, and these data follow an individual in time")


def _no_branching_process(problem: Problem) -> CrnpfError | None:
    if isinstance(reason := problem.branching, NotBranching):
        return InputError(f"the generating function cannot solve this model, as it has {reason}")
    return None


def _readings_off_the_grid(problem: Problem) -> CrnpfError | None:
    readings = np.nan_to_num(np.concatenate([data.readings.values for data in problem.series]))
    if ((readings < 0) | (readings % 1 != 0)).any():
        return InputError("the generating function is for counts, and some reading is not one")
    if math.prod((readings.max(axis=0, initial=0) + 1).tolist()) > _MAX_GRID_OF_COUNTS:
        return TooLarge.because("would need too large a grid for these counts")
    return None


def _many_parameters(problem: Problem) -> CrnpfError | None:
    count = len(problem.model.priors)
    if count <= _MAX_QUADRATURE_PARAMETERS:
        return None
    return RunError(
        f"the exact filter integrates over at most {_MAX_QUADRATURE_PARAMETERS} unknown parameters, not "
        f"{count}; `crnpf infer` takes any number, and --posterior then gives the hidden states"
    )


def _many_individuals_with_priors(problem: Problem) -> CrnpfError | None:
    if not problem.model.priors or problem.individuals <= _MAX_INDIVIDUALS_WITH_PRIORS:
        return None
    return RunError(
        "with unknown parameters, the particle filter takes individuals one by one, and "
        f"{problem.individuals:,} would leave it no distinct values; use `crnpf infer` and then --posterior, "
        "or give the parameters values with --set"
    )


def _forecast_of_observed_species(problem: Problem) -> CrnpfError | None:
    if not problem.model.observed:
        return None
    return InputError(
        "--every spaces the rows of a forecast, but with `observed` species there is none: they are "
        "taken as seen up to --t-end"
    )


UNSUPPORTED = [
    Unsupported("fsp", "draws in events", _draws),
    Unsupported("fsp", "tau-leaping", _steps),
    Unsupported("fsp", "events that are timed by the hidden path", _event_times_from_the_hidden_path),
    Unsupported("fsp", "burst sizes that are a function of time", _bursts_that_vary_in_time),
    Unsupported("fsp", "events that a burst triggers", _bursts_that_trigger_events),
    Unsupported("pgf", "series of more than one row", _time_series),
    Unsupported("pgf", "feedback, events, steps, and readings other than counts", _no_branching_process),
    Unsupported("pgf", "readings that are not whole, or are very large", _readings_off_the_grid),
    Unsupported("effects", "more than two draws in random effects", _many_effects),
    Unsupported(
        "effects", "random effects that are rounded, compared or clipped", _effects_that_are_not_smooth
    ),
    Unsupported("effects", "random effects that are read without noise", _effects_that_are_read_exactly),
    Unsupported("quadrature", "more than two unknown parameters", _many_parameters),
    Unsupported("parameters in particles", "thousands of individuals", _many_individuals_with_priors),
    Unsupported("forecast", "species that are observed at every jump", _forecast_of_observed_species),
]


def refusal(method: str, problem: Problem) -> CrnpfError | None:
    """Return the error that says why `method` cannot take the problem, or None if it can."""
    errors = (row.refusal(problem) for row in UNSUPPORTED if row.method == method)
    return next((error for error in errors if error), None)


def require(method: str, problem: Problem) -> None:
    """Raise the error that says why `method` cannot take the problem, if there is one."""
    if error := refusal(method, problem):
        raise error
