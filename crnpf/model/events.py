"""Discrete events: counts or parameters are set when a condition turns from false to true, or periodically.

A condition on the counts can change only at a reaction. One that involves the clock can change in between, so
`Timing` works out when. `event_list.py` builds the events, and `kernels/events.py` compiles their firing.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from ..base.errors import InputError, quoted
from .draws import Draw
from .expression import (
    CLOCK,
    COMPARISONS,
    Call,
    Expression,
    Name,
    Number,
    affine,
    call,
    names_in,
    substitute,
    subterms,
)
from .parser import formula

MAX_EVENT_CHAIN = 100  # rounds of events that set each other off at one instant; more is taken for a cycle


def changing(parameter: str) -> str:
    """Return the name for the present value of a parameter that events set. Its own name keeps the first."""
    return f"@{parameter}"


class Period(NamedTuple):
    """The times of a scheduled event: the multiples of `every` after the start, or `first` and on from it."""

    every: float
    first: float | None


@dataclass(frozen=True)
class Event:
    """Assignments that are made all at once: each time that a condition turns true, or on a schedule."""

    assignments: tuple[tuple[str, Expression], ...]
    # Of a triggered event:
    condition: Expression = Number(0.0)  # noqa: RUF009 (immutable)
    memory: str = ""  # the variable of the state that says whether the condition held when last checked
    alarms: tuple[Expression, ...] = ()  # the times at which its comparisons that are linear in time flip
    crossings: tuple[Expression, ...] = ()  # its other comparisons with time, whose flips are searched for
    # Of a scheduled event: the kernels' constant that is the time of the stop ahead if it fires there.
    due: str = ""
    draws: tuple[Draw, ...] = ()  # the random numbers that the assignments name
    tie: str = ""  # events with the same label, if it is not empty, have no order among themselves
    name: str = field(default="", compare=False)

    @property
    def values(self) -> list[Expression]:
        """The expressions on which the assigned values depend: those values, and the draws' arguments."""
        return [*dict(self.assignments).values(), *(each for draw in self.draws for each in draw.arguments)]

    def substituted(self, replacements: Mapping[str, Expression]) -> "Event":
        """Return the event with these replacements of names in its condition, its values and its draws."""
        return replace(
            self,
            condition=substitute(self.condition, replacements),
            assignments=tuple((name, substitute(value, replacements)) for name, value in self.assignments),
            draws=tuple(draw.substituted(replacements) for draw in self.draws),
        )

    def __str__(self) -> str:
        return quoted(self.name)

    def clashes_with(self, other: "Event") -> bool:
        """Return whether the two events have no order, though the result of firing both depends on it."""
        if not self.tie or self.tie != other.tie:
            return False
        ours, theirs = dict(self.assignments), dict(other.assignments)
        return (
            any(theirs.get(name, value) != value for name, value in ours.items())
            or bool((self.draws or other.draws) and ours.keys() & theirs.keys())
            or any(names_in(value) & theirs.keys() for value in self.values)
            or any(names_in(value) & ours.keys() for value in other.values)
        )


class Timing:
    """Finds when a condition can change as time passes, and gives an `Event` its `alarms` and `crossings`.

    A comparison that is linear in time is rewritten around its root, so that it flips exactly there despite
    rounding. Any other must not involve the `state` (the names of the counts and variables), so that its
    flips can be searched for ahead.
    """

    def __init__(self, condition: Expression, state: set[str]) -> None:
        self.state = state
        self.alarms: list[Expression] = []
        self.crossings: list[Expression] = []
        self.condition = self._rewritten(
            condition if _is_logic(condition) else formula("x != 0", x=condition)
        )

    def _rewritten(self, term: Expression) -> Expression:
        if not isinstance(term, Call) or CLOCK not in names_in(term):
            return term
        if not all(_is_logic(each) or CLOCK not in names_in(each) for each in term.arguments):
            return self._comparison(term)
        return call(term.function, *map(self._rewritten, term.arguments))

    def _comparison(self, term: Call) -> Expression:
        """Record a comparison with time as an alarm or a crossing, and return the form to evaluate."""
        if line := affine(formula("a - b", a=term.arguments[0], b=term.arguments[1]), CLOCK):
            root = formula("-b / a", a=line[0], b=line[1])
            self.alarms.append(root)
            gap = formula(
                "if(a == 0, b, a * (time - root))", a=line[0], b=line[1], time=Name(CLOCK), root=root
            )
            return formula(f"gap {term.function} 0", gap=gap)
        if any(isinstance(each, Name) and each.name in self.state for each in subterms(term)):
            raise InputError(
                "a comparison that holds both time and a changing quantity must be linear in time, "
                "as in time > next_dose"
            )
        self.crossings.append(term)
        return term


def _is_logic(term: Expression) -> bool:
    """Return whether time enters `term` only through comparisons."""
    if not isinstance(term, Call):
        return term != Name(CLOCK)
    return term.function in COMPARISONS or all(map(_is_logic, term.arguments))
