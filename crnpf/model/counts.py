"""The distribution of one species' initial count, given the parameters and the species listed above it.

A model file gives it as an expression (`Formula`), as a probability for each count (`Categorical`), or as a
family such as `poisson(20)` (`FromFamily`). Each of the three can `draw` counts and give their
`log_probability`, and `initial.py` combines them into whole states.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ..base import limits
from ..base.errors import InputError
from .distribution import Distribution
from .expression import Expression, Number, evaluate_cleanly, names_in, to_text
from .families import INITIAL_COUNTS

Values = Mapping[str, np.ndarray | float]  # of counts and parameters, by name; arrays broadcast together

# A computed value within the sum of these two errors of a whole number is that count.
COUNT_ABSOLUTE_ERROR = 1e-9
COUNT_RELATIVE_ERROR = 1e-14
_IF_AN_AMOUNT = "if it is an amount or a concentration, convert it with --system-size"


def as_counts(values: np.ndarray, remedy: str = _IF_AN_AMOUNT) -> np.ndarray:
    """Round values that are counts but for floating-point error. Any other raises an InputError.

    The message suggests the `remedy` if the value is positive. No tiny positive value counts as 0, since it
    may be a concentration.
    """
    counts = np.rint(values)
    with np.errstate(invalid="ignore"):
        tolerance = COUNT_ABSOLUTE_ERROR * (counts != 0) + COUNT_RELATIVE_ERROR * np.abs(counts)
        is_whole = np.abs(values - counts) <= tolerance
    valid = is_whole & (counts >= 0) & (counts <= limits.COUNT)
    if not valid.all():
        wrong = np.asarray(values)[~valid].flat[0]
        fractional = 0 < wrong < limits.COUNT
        raise InputError(
            f"{wrong:.15g} is {'a fractional count' if fractional else 'not a count'}; "
            f"counts are whole numbers from 0 to {limits.COUNT:,}" + (f"; {remedy}" if wrong > 0 else "")
        )
    return counts + 0.0  # which turns -0 into 0


def how_to_round(count: Expression) -> str:
    """Return the remedy for a `count` that is not whole. It quotes no internal name."""
    text = "..." if any(name.startswith("@") for name in names_in(count)) else to_text(count)
    return f"write round({text}), or poisson({text}) for a random count of that mean"


@dataclass(frozen=True)
class Formula:
    """An initial count that is a plain expression, and so is certain once the names in it have values."""

    expression: Expression

    def count(self, values: Values) -> np.ndarray:
        return as_counts(evaluate_cleanly(self.expression, values), how_to_round(self.expression))

    def draw(self, values: Values, size: int, rng: np.random.Generator) -> np.ndarray:
        return self.count(values)

    def log_probability(self, count: np.ndarray, values: Values) -> np.ndarray:
        return np.where(self.count(values) == count, 0.0, -np.inf)


@dataclass(frozen=True)
class Categorical:
    """An initial count that takes each of a few values with a given probability."""

    counts: tuple[float, ...]
    probabilities: tuple[float, ...]

    def draw(self, values: Values, size: int, rng: np.random.Generator) -> np.ndarray:
        return rng.choice(self.counts, size, p=self.probabilities)

    def log_probability(self, count: np.ndarray, values: Values) -> np.ndarray:
        with np.errstate(divide="ignore"):
            return np.log(np.equal.outer(count, self.counts) @ np.array(self.probabilities))


@dataclass(frozen=True)
class FromFamily:
    """An initial count from a family in `families.INITIAL_COUNTS`, with an expression for each argument."""

    family: str
    arguments: tuple[Expression, ...]

    @property
    def distribution(self) -> type[Distribution]:
        """The definition of the family."""
        return INITIAL_COUNTS[self.family]

    def given(self, values: Values) -> Distribution:
        """Return the distribution at these `values`. Invalid arguments raise an InputError."""
        definition = self.distribution
        arguments = {
            name: evaluate_cleanly(argument, values)
            for name, argument in zip(definition.argument_names(), self.arguments, strict=True)
        }
        for name, limit in definition.ARGUMENT_LIMITS.items():
            valid = (arguments[name] >= 0) & (arguments[name] <= limit)
            if not valid.all():
                wrong = arguments[name][~valid].flat[0]
                raise InputError(f"{self.family}'s {name} is {wrong:g}, outside 0 to {limit:,}")
        for name in definition.COUNT_ARGUMENTS:
            arguments[name] = as_counts(arguments[name], f"write round(...) around {name}")
        return definition(**arguments)

    def draw(self, values: Values, size: int, rng: np.random.Generator) -> np.ndarray:
        return self.given(values).draw(rng, size).astype(float)

    def log_probability(self, count: np.ndarray, values: Values) -> np.ndarray:
        return self.given(values).log_density(count)


InitialCount = Formula | Categorical | FromFamily


def parts_of(initial: InitialCount) -> tuple[Expression, ...]:
    """Return the expressions on which an initial count depends."""
    if isinstance(initial, Formula):
        return (initial.expression,)
    return initial.arguments if isinstance(initial, FromFamily) else ()


def upper_end(initial: InitialCount) -> Expression:
    """Return an expression for the largest value that an initial count can take. It may be infinite."""
    if isinstance(initial, Formula):
        return initial.expression
    if isinstance(initial, Categorical):
        return Number(max(initial.counts))
    return initial.distribution.tree(initial.distribution.SUPPORT[1], initial.arguments)
