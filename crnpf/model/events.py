"""Events: when a condition turns true, counts or parameters are set."""

from dataclasses import dataclass, field

from ..base.errors import InputError, quoted
from .expression import CLOCK, COMPARISONS, Call, Expression, Name, affine, call, names_in, subterms
from .parser import formula

LONGEST_CHAIN = 100  # rounds of events that set each other off at one instant


def changing(parameter: str) -> str:
    """The name of the present value of a parameter that events set. Its own name keeps the first."""
    return f"@{parameter}"


@dataclass(frozen=True)
class Event:
    """`memory` names the part of the state that says whether the condition held when it was last checked.

    A condition can turn true at a reaction, at one of the `alarms`, or where one of the `crossings`
    changes. Events with the same `tie`, if it is not empty, have no order among themselves.
    """

    condition: Expression
    assignments: tuple[tuple[str, Expression], ...]
    memory: str
    alarms: tuple[Expression, ...]
    crossings: tuple[Expression, ...]
    tie: str = ""
    name: str = field(default="", compare=False)

    def __str__(self) -> str:
        return quoted(self.name)

    def clashes_with(self, other: "Event") -> bool:
        """Whether it is open which goes first, though that matters."""
        ours, theirs = dict(self.assignments), dict(other.assignments)
        return bool(self.tie and self.tie == other.tie) and (
            any(theirs.get(name, value) != value for name, value in ours.items())
            or any(names_in(value) & theirs.keys() for value in ours.values())
            or any(names_in(value) & ours.keys() for value in theirs.values())
        )


class Timing:
    """Finds when a condition can change as time passes.

    A comparison that is linear in time is rewritten around its root, so that it flips exactly there.
    Any other must be free of the state, so that it can be searched ahead.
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
    """Whether time enters only through comparisons."""
    if not isinstance(term, Call):
        return term != Name(CLOCK)
    return term.function in COMPARISONS or all(map(_is_logic, term.arguments))
