"""Describe all that decides a network's machine code, and lay out the arrays on which that code works.

No parameter value, count or datum is part of a `Structure`, so it serves as the key of the compile cache.
Those numbers reach a kernel in two arrays. The *state* has a row for each quantity that differs between
particles (`Structure.rows`). The *constants* hold what all particles share (`Structure.inputs`).

A *stop* is a time at which an engine halts, and an *event* is a triggered or scheduled assignment. Each
engine calls `structure_of` before it compiles its kernels.
"""

import itertools
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

from ..model.bounds import FROM, UNTIL
from ..model.censoring import Range
from ..model.events import Event
from ..model.expression import CLOCK, Expression
from ..model.model import Model
from ..model.reaction import Reaction, jump_groups
from ..model.readings import Reading

# Constants that the engines set. FROM and UNTIL are the ends of the present window of time.
# For the exact solver, where rates depend on time:
# The expected firings that may be misplaced by taking a rate as constant in a window.
TOLERANCE = "@tolerance"
RATE_FACTOR = "@rate factor"  # the factor by which a rate may change within a window, whatever that misplaces
HALF = "@half"  # which half of a Magnus step is being taken: -1, 1, or 0 for the whole window
LAST_STOP = "@last stop"  # the time of the stop before the window
NEXT_STOP = "@next stop"  # the time of the stop after it
# For particles:
SUSPECT_COUNT = "@suspect count"  # the total of autocatalytic counts from which an explosion is suspected
STEP_START = "@step start"  # the start of the present step of tau-leaping
# The next time at which a tau-leaping step must end; it comes with the data, in `Structure.given`.
CUT = "@cut"
_ENGINE_INPUTS = (FROM, UNTIL, TOLERANCE, RATE_FACTOR, HALF, LAST_STOP, NEXT_STOP, SUSPECT_COUNT, STEP_START)

# Their positions in the constants.
FROM_SLOT, UNTIL_SLOT, TOLERANCE_SLOT, RATE_FACTOR_SLOT, HALF_SLOT = range(5)
LAST_STOP_SLOT, NEXT_STOP_SLOT, SUSPECT_COUNT_SLOT, STEP_START_SLOT = range(5, 9)
FIRST_OBSERVED = len(_ENGINE_INPUTS)

FIRED = "@fired"  # a row of the state for the index of the reaction that fired last
# With random effects, a row for the log importance weight of their draws; see `engines/smc/effects/`.
LOG_RATIO = "@log ratio"


def value_of(column: int) -> str:
    """Return the name of the constant that holds a column's reading in the present row of data."""
    return f"@reading {column}"


def range_of(column: int) -> Range:
    """Return the names of the constants that hold the range of a column's censored reading."""
    return Range(*(f"@{part} {column}" for part in Range._fields))


def is_reset(species: str) -> str:
    """Return the name of the constant that says whether a species is reset at the present stop."""
    return f"@reset {species}"


def ceiling_of(column: int) -> str:
    """Return the name of the constant above which a column's mean is far beyond all its data."""
    return f"@ceiling {column}"


@dataclass(frozen=True)
class Structure:
    """A model's expressions, with the role of each name in them."""

    reactions: tuple[Reaction, ...]
    readings: tuple[Reading, ...]
    events: tuple[Event, ...]
    derived: tuple[Expression, ...]
    resets: tuple[str, ...]
    hidden: tuple[str, ...]
    unknown: tuple[str, ...]  # parameters of which each particle has its own value
    variables: tuple[str, ...]  # what events keep in the state
    random_variables: tuple[str, ...]  # the variables that may depend on the hidden path
    observed: tuple[str, ...]
    from_data: tuple[str, ...]  # the model's inputs, or covariates
    varied: tuple[str, ...]  # parameters that all particles share, but that callers set
    fixed: tuple[str, ...]  # parameters that keep the model's own values
    signed: tuple[str, ...]  # all the names whose value can be negative
    timed: bool  # each particle has a clock
    autocatalytic: tuple[str, ...]  # the autocatalytic species, whose growth `cull` watches
    step: float | None  # the longest step of tau-leaping
    # Species whose reactions a tau-leaping step leaves to its caller, as it does observed ones.
    unstepped: tuple[str, ...]

    @cached_property
    def triggered(self) -> tuple[Event, ...]:
        """The events that fire when a condition turns true."""
        return tuple(event for event in self.events if not event.due)

    @cached_property
    def scheduled(self) -> tuple[Event, ...]:
        """The events that fire at stops of their own."""
        return tuple(event for event in self.events if event.due)

    @cached_property
    def rows(self) -> tuple[str, ...]:
        """The names of a state's rows: all that differs between particles."""
        return self.hidden + self.unknown + self.variables + (CLOCK,) * self.timed

    @cached_property
    def inputs(self) -> tuple[str, ...]:
        """The names of the constants that callers set. Those that `prepare` computes follow them."""
        columns = range(len(self.readings))
        return (
            *_ENGINE_INPUTS,
            *self.observed,
            *map(value_of, columns),
            *self.given,
            *self.varied,
            *self.fixed,
            *map(ceiling_of, columns),
        )

    @cached_property
    def given(self) -> tuple[str, ...]:
        """The names of the constants that change from stop to stop, as the columns of `Stops.given`."""
        ranges = (range_of(column) for column, each in enumerate(self.readings) if each.ranged)
        return (
            *self.from_data,
            *map(is_reset, self.resets),
            *[CUT] * bool(self.step),
            *(event.due for event in self.scheduled),
            *itertools.chain(*ranges),
        )

    @property
    def first_given(self) -> int:
        """The position of the first of `given` in the constants."""
        return FIRST_OBSERVED + len(self.observed) + len(self.readings)

    @property
    def first_varied(self) -> int:
        """The position of the first of `varied` in the constants."""
        return self.first_given + len(self.given)

    def observed_change(self, reaction: Reaction) -> tuple[int, ...]:
        return tuple(map(reaction.change, self.observed))

    @cached_property
    def jump_groups(self) -> dict[tuple[int, ...], list[int]]:
        """For each change of the observed counts, the positions of the reactions that make it."""
        return jump_groups(self.reactions, self.observed)


def structure_of(
    model: Model,
    observed: Iterable[str],
    unknown: Iterable[str] = (),
    varied: Iterable[str] = (),
    autocatalytic: Iterable[str] = (),
    logs_reactions: bool = False,
    unstepped: Iterable[str] = (),
) -> Structure:
    """Return the structure of a model whose names have the given roles; see the fields of `Structure`.

    With `logs_reactions`, a state gets the row FIRED, and a clock.
    """
    observed, unknown, varied = tuple(observed), tuple(unknown), tuple(varied)
    not_fixed = {*unknown, *varied, *model.inputs}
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
        variables=(*model.variables, *[LOG_RATIO] * bool(model.effects), *[FIRED] * logs_reactions),
        random_variables=tuple(model.variables) if model.remembers else (),
        observed=observed,
        from_data=model.inputs,
        varied=varied,
        fixed=tuple(name for name in model.parameters if name not in not_fixed),
        signed=(*negative, *model.negative_inputs, *model.variables, CLOCK),
        timed=model.needs_clock or bool(model.step) or logs_reactions,
        autocatalytic=tuple(autocatalytic),
        step=model.step,
        unstepped=tuple(unstepped),
    )
