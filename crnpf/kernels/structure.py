"""All that decides a network's machine code. No parameter value or count is part of it."""

import itertools
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

from ..model.bounds import FROM, UNTIL
from ..model.events import Event
from ..model.expression import CLOCK, Expression
from ..model.laws import Range
from ..model.model import Model
from ..model.reaction import Reaction, jump_groups
from ..model.readings import Reading

# Inputs of our own. For the exact solver's windows: by how many events or by what factor a rate may change in
# one, its half, and the ends of the leg around it.
TOLERANCE, LEEWAY, HALF, LEG_START, LEG_END = "@tolerance", "@leeway", "@half", "@leg start", "@leg end"
CROWD = "@crowd"  # the count at which growth is suspect
STEP_START, CUT = "@step start", "@cut"  # in a model with steps; the second ends their stretch
_OUR_INPUTS = (FROM, UNTIL, TOLERANCE, LEEWAY, HALF, LEG_START, LEG_END, CROWD, STEP_START)
FROM_SLOT, UNTIL_SLOT, TOLERANCE_SLOT, LEEWAY_SLOT, HALF_SLOT = range(5)
LEG_START_SLOT, LEG_END_SLOT, CROWD_SLOT, STEP_START_SLOT = range(5, 9)
FIRST_OBSERVED = len(_OUR_INPUTS)

FIRED = "@fired"  # a row for the index of the last reaction


def value_of(column: int) -> str:
    return f"@reading {column}"


def range_of(column: int) -> Range:
    return Range(*(f"@{part} {column}" for part in Range._fields))


def is_reset(species: str) -> str:
    return f"@reset {species}"


def ceiling_of(column: int) -> str:
    return f"@ceiling {column}"


@dataclass(frozen=True)
class Structure:
    reactions: tuple[Reaction, ...]
    readings: tuple[Reading, ...]
    events: tuple[Event, ...]
    derived: tuple[Expression, ...]
    resets: tuple[str, ...]
    hidden: tuple[str, ...]
    unknown: tuple[str, ...]  # parameters of which each particle has its own value
    variables: tuple[str, ...]
    random_variables: tuple[str, ...]  # those that may depend on the hidden path
    observed: tuple[str, ...]
    from_data: tuple[str, ...]  # the model's inputs
    varied: tuple[str, ...]  # parameters that all particles share, but that callers set
    fixed: tuple[str, ...]  # those that keep the model's own values
    signed: tuple[str, ...]  # all that can be negative
    timed: bool
    runaway: tuple[str, ...]  # species whose growth `cull` watches
    step: float | None
    unstepped: tuple[str, ...]  # species whose reactions a step leaves to its caller, like the observed

    @cached_property
    def rows(self) -> tuple[str, ...]:
        """What differs between particles: one row each of a state."""
        return self.hidden + self.unknown + self.variables + (CLOCK,) * self.timed

    @cached_property
    def inputs(self) -> tuple[str, ...]:
        """What all particles share: the first of the constants."""
        columns = range(len(self.readings))
        return (
            *_OUR_INPUTS,
            *self.observed,
            *map(value_of, columns),
            *self.given,
            *self.varied,
            *self.fixed,
            *map(ceiling_of, columns),
        )

    @cached_property
    def given(self) -> tuple[str, ...]:
        """The columns of `Stops.given`."""
        ranges = (range_of(column) for column, each in enumerate(self.readings) if each.ranged)
        return (
            *self.from_data,
            *map(is_reset, self.resets),
            *[CUT] * bool(self.step),
            *itertools.chain(*ranges),
        )

    @property
    def first_given(self) -> int:
        return FIRST_OBSERVED + len(self.observed) + len(self.readings)

    @property
    def first_varied(self) -> int:
        return self.first_given + len(self.given)

    def observed_change(self, reaction: Reaction) -> tuple[int, ...]:
        return tuple(map(reaction.change, self.observed))

    @cached_property
    def jump_groups(self) -> dict[tuple[int, ...], list[int]]:
        return jump_groups(self.reactions, self.observed)


def structure_of(
    model: Model,
    observed: Iterable[str],
    unknown: Iterable[str] = (),
    varied: Iterable[str] = (),
    runaway: Iterable[str] = (),
    logs_reactions: bool = False,
    unstepped: Iterable[str] = (),
) -> Structure:
    observed, unknown, varied = tuple(observed), tuple(unknown), tuple(varied)
    lowest = {**model.parameters, **{name: model.priors[name].lowest for name in unknown + varied}}
    negative = [name for name, value in lowest.items() if value < 0]
    return Structure(
        reactions=model.reactions,
        readings=tuple(model.readings.values()),
        events=model.events,
        derived=tuple(model.derived.values()),
        resets=model.resets,
        hidden=tuple(name for name in model.species if name not in observed),
        unknown=unknown,
        variables=(*model.variables, *[FIRED] * logs_reactions),
        random_variables=tuple(model.variables) if model.remembers else (),
        observed=observed,
        from_data=model.inputs,
        varied=varied,
        fixed=tuple(name for name in model.parameters if name not in unknown + varied + model.inputs),
        signed=(*negative, *model.negative_inputs, *model.variables, CLOCK),
        timed=model.timed or bool(model.step),
        runaway=tuple(runaway),
        step=model.step,
        unstepped=tuple(unstepped),
    )
