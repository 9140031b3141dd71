"""Explain an invalid state in an error message, such as one in which a propensity is negative.

A compiled kernel only marks the particle or state in which something went wrong. The engines pass that state
here, where the kernels' checks are repeated with NumPy to find the cause.
"""

import itertools
import math
from collections.abc import Iterable, Iterator, Mapping

import numpy as np

from ..base import limits
from ..base.errors import RunError, quoted
from .counts import COUNT_ABSOLUTE_ERROR, COUNT_RELATIVE_ERROR
from .events import MAX_EVENT_CHAIN
from .expression import CLOCK, evaluate, evaluate_cleanly, names_in
from .model import Model
from .steps import LARGEST_COUNT

STEP_HINT = "if the counts are large, move in steps with --step DT"
_MAX_SPECIES_SHOWN = 10  # in a message, apart from those that the fault involves

Fault = tuple[str, set[str]]  # what is wrong, and the names that it involves


def state_error(
    model: Model, values: Mapping[str, float], when: str, readings: Iterable[str] = ()
) -> RunError:
    """Return the error that names the first fault in a state.

    `values` holds every count, parameter and variable, and the clock. `when` ends the message, as in "at time
    3". `readings` names the columns that were being read.
    """
    faults = itertools.chain(
        _event_faults(model, values),
        _reading_faults(model, values, readings),
        _reaction_faults(model, values),
    )
    return _error(model, values, when, next(faults, ("the total propensity is not finite", set())))


def reading_error(model: Model, values: Mapping[str, float], when: str, reading: str) -> RunError:
    """Return the error for a reading whose arguments are invalid. `values` need hold only what it names."""
    return _error(model, values, when, next(_reading_faults(model, values, [reading])))


def _error(model: Model, values: Mapping[str, float], when: str, fault: Fault) -> RunError:
    cause, involved = fault
    species = [
        name for index, name in enumerate(model.species) if index < _MAX_SPECIES_SHOWN or name in involved
    ]
    others = [name for name in (*model.priors, *model.inputs, *model.variables, CLOCK) if name in involved]
    state = ", ".join(
        f"{name.lstrip('@')}={values[name]:.15g}" for name in species + others if name in values
    )
    return RunError(f"{cause} in the state {state}, {when}")


def more_particles(model: Model, besides: str = "") -> str:
    """Return the remedy for too few particles. The exact method is no remedy for a model with steps."""
    return f"use more particles{besides}" + ("" if model.step else " or, on a small model, the exact method")


def explosion_error(model: Model, when: str) -> RunError:
    """Return the error for a path that needs too many events or steps, or whose counts grow without bound."""
    if model.step:
        return RunError(
            f"the network explodes: {when}, a count passes {LARGEST_COUNT:.0e}, or one path needs more than "
            f"the limit of {limits.EVENTS:,} steps; check the reactions and rates, or use a shorter time"
        )
    return RunError(
        f"the network explodes or is too stiff: {when}, one path needs more than the limit of "
        f"{limits.EVENTS:,} events; check the reactions and rates, use a shorter time or, {STEP_HINT}"
    )


def _reaction_faults(model: Model, values: Mapping[str, float]) -> Iterator[Fault]:
    for reaction in model.reactions:
        rate = float(evaluate_cleanly(reaction.propensity, values))
        if all(values[name] >= needed for name, needed in reaction.reactants) and not 0 <= rate < math.inf:
            cause = f"is negative ({rate:g})" if rate < 0 else f"is not finite ({rate})"
            yield f"the propensity of reaction {reaction} {cause}", names_in(reaction.propensity)
        if reaction.noise:
            sigma = float(evaluate(reaction.noise, values))
            if not 0 <= sigma < math.inf:
                yield f"the noise of reaction {reaction} is {sigma:g}", names_in(reaction.noise)


def _reading_faults(model: Model, values: Mapping[str, float], taken: Iterable[str]) -> Iterator[Fault]:
    for name in taken:
        reading = model.readings[name]
        if not evaluate(reading.valid, values):
            given = ", ".join(f"{float(evaluate(each, values)):g}" for each in reading.arguments)
            cause = f"the reading {quoted(name)} needs {reading.distribution.NEEDS}, but gets ({given})"
            yield cause, names_in(reading.valid)


def _event_faults(model: Model, values: Mapping[str, float]) -> Iterator[Fault]:
    due = [event for event in model.events if evaluate(event.condition, values) and not values[event.memory]]
    for first, second in itertools.combinations(due, 2):
        if first.clashes_with(second):
            yield f"the events {first} and {second}, whose order is ambiguous, fire together", set()
    for event in due:
        for name, expression in event.assignments:
            value = float(evaluate(expression, values))
            is_whole = np.isclose(value, np.rint(value), COUNT_RELATIVE_ERROR, COUNT_ABSOLUTE_ERROR)
            is_count = is_whole and value > -COUNT_ABSOLUTE_ERROR
            if not math.isfinite(value) or (name in model.species and not is_count):
                wanted = "a count" if name in model.species else "finite"
                cause = f"the event {event} sets {name.lstrip('@')} to {value:g}, which is not {wanted},"
                yield cause, names_in(expression)
    if due:
        yield f"the event {due[0]} and others set each other off more than {MAX_EVENT_CHAIN} times", set()
