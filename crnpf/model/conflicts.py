"""The table of features that cannot go together in one model, with the message that a user gets.

    A feature              conflicts with                              Refused by
    an input               a prior, or an event that sets it           check_input
    a random effect        a prior, or being an input                  check_effect
    the step               a value that is unknown or set by events    check_step
    initial(X)             a stationary start                          check_initial_of_species
    noise, or a burst      a reversible equation                       check_reversible
    an observed species    a reset, or a reading of the same name      check_model
    noise                  a model without steps                       check_model
    noise                  a change to an observed species             check_model
    a burst                lowering a count, or changing one observed  check_model
    an observed species    an event that sets it, if there are data    check_events

`document.py` and `scope.py` call the first five as they read an entry, so that the error gives its line.
`build_model` calls `check_model` on the finished model. What a particular engine cannot do is in
`problem/support.py` instead.
"""

from collections.abc import Collection, Iterable, Iterator, Mapping
from typing import Protocol

from ..base.errors import InputError
from .events import Event
from .reaction import Reaction
from .readings import Reading


class _Features(Protocol):
    """The parts of a `Model` that can conflict. Importing that class would make a cycle."""

    @property
    def observed(self) -> tuple[str, ...]: ...
    @property
    def resets(self) -> tuple[str, ...]: ...
    @property
    def readings(self) -> Mapping[str, Reading]: ...
    @property
    def reactions(self) -> tuple[Reaction, ...]: ...
    @property
    def events(self) -> tuple[Event, ...]: ...
    @property
    def step(self) -> float | None: ...


def check_input(name: str, with_priors: Collection[str], set_by_events: Collection[str]) -> None:
    """Refuse an input (a covariate) that would also get its value from somewhere other than the data."""
    if name in with_priors or name in set_by_events:
        clash = "have a prior" if name in with_priors else "be set by an event"
        raise InputError(f"{name} is an input, whose values come from the data, so it cannot {clash}")


def check_effect(name: str, with_priors: Collection[str], inputs: Collection[str]) -> None:
    """Refuse a parameter with a draw in its value that would also get a value from somewhere else."""
    if name in inputs:
        raise InputError(f"{name} is an input, whose values come from the data, so it cannot hold a draw")
    if name in with_priors:
        raise InputError(
            f"{name} holds a draw, so it is a random effect and takes no prior; give priors to the "
            "arguments of its distribution or, for one value that all series share, give it a number"
        )


def check_step(names_used: set[str], with_priors: Collection[str], set_by_events: Collection[str]) -> None:
    """Refuse a step length that could differ between particles or over time."""
    if varying := names_used & {*with_priors, *set_by_events}:
        raise InputError(f"it must be one known number, but {min(varying)} has a prior or is set by an event")


def check_initial_of_species(name: str, is_stationary: bool) -> None:
    """Refuse `initial(name)` if the initial counts are drawn from the stationary distribution."""
    if is_stationary:
        raise InputError(f"initial({name}) is random with a stationary start; use a parameter for a total")


def check_reversible(features: Iterable[str]) -> None:
    """Refuse noise or a burst on an equation with `<->`, since it is unclear which direction is meant."""
    for feature in features:
        raise InputError(f"{feature} belongs to one direction; write the two as reactions of their own")


def check_model(model: _Features) -> None:
    """Refuse a finished model that has a conflict between its sections."""
    for conflicts in (_observed_and_reset_or_read, _misplaced_noise, _misplaced_bursts):
        for message in conflicts(model):
            raise InputError(message)


def _observed_and_reset_or_read(model: _Features) -> Iterator[str]:
    for name in model.observed:
        if name in model.resets:
            yield f"{name} is observed at every jump, so it cannot be reset"
        if name in model.readings:
            yield f"{name} is observed at every jump, so it cannot share its column with a reading"


def _misplaced_noise(model: _Features) -> Iterator[str]:
    for reaction in model.reactions:
        if not reaction.noise:
            continue
        if not model.step:
            yield f"the noise of reaction {reaction} needs steps; add `step: DT`, or give --step DT"
        for name in filter(reaction.change, model.observed):
            yield (
                f"reaction {reaction} has noise, so it fires in batches, and {name} cannot be observed at "
                "every jump; give it a reading instead"
            )


def _misplaced_bursts(model: _Features) -> Iterator[str]:
    for reaction in (each for each in model.reactions if each.burst):
        for name in (name for name, change in reaction.changes.items() if change < 0):
            yield f"reaction {reaction} lowers {name}, so it cannot have a burst, which could use up too many"
        for name in filter(reaction.change, model.observed):
            yield (
                f"reaction {reaction} has a burst, so {name} cannot be observed at every jump; give it a "
                "reading instead"
            )


def check_events(model: _Features) -> None:
    """Refuse an event that sets an observed species, all of whose jumps in the data must be reactions.

    Such a model can be simulated, so this is checked only when the model meets data.
    """
    for event in model.events:
        for name, _ in event.assignments:
            if name in model.observed:
                raise InputError(
                    f"the event {event} sets {name}, but the jumps of an observed species must come from "
                    f"reactions; read it at the data's rows instead, with {readings_line([name])}"
                )


def readings_line(species: Iterable[str]) -> str:
    """Return, for a message, the line of a model file that reads these species without noise."""
    return f"`readings: {{{', '.join(f'{name}: {name}' for name in species)}}}`"
