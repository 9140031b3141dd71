"""The law of one species' initial count, given the parameters and the species above it."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ..base import limits
from ..base.errors import InputError
from .expression import Expression, evaluate_cleanly, to_text
from .laws import LAWS, log_density

Values = Mapping[str, np.ndarray | float]

# family: its arguments
FAMILIES = {"binomial": ("n", "p"), "poisson": ("mean",)}
_IF_AN_AMOUNT = "if it is an amount or a concentration, convert it with --system-size"


def as_counts(values: np.ndarray, remedy: str = _IF_AN_AMOUNT) -> np.ndarray:
    """Round values that are counts but for floating-point error, and refuse any other."""
    counts = np.rint(values)
    with np.errstate(invalid="ignore"):
        whole = np.abs(values - counts) <= 1e-9 * (counts != 0) + 1e-14 * np.abs(counts)
    valid = whole & (counts >= 0) & (counts <= limits.COUNT)
    if not valid.all():
        wrong = np.asarray(values)[~valid].flat[0]
        fractional = 0 < wrong < limits.COUNT
        raise InputError(
            f"{wrong:.15g} is {'a fractional count' if fractional else 'not a count'}; "
            f"counts are whole numbers from 0 to {limits.COUNT:,}" + (f"; {remedy}" if wrong > 0 else "")
        )
    return counts + 0.0


@dataclass(frozen=True)
class Formula:
    expression: Expression

    def count(self, values: Values) -> np.ndarray:
        remedy = "write round({0}), or poisson({0}) for a random count of that mean"
        return as_counts(evaluate_cleanly(self.expression, values), remedy.format(to_text(self.expression)))

    def draw(self, values: Values, size: int, rng: np.random.Generator) -> np.ndarray:
        return self.count(values)

    def log_probability(self, count: np.ndarray, values: Values) -> np.ndarray:
        return np.where(self.count(values) == count, 0.0, -np.inf)


@dataclass(frozen=True)
class Table:
    counts: tuple[float, ...]
    probabilities: tuple[float, ...]

    def draw(self, values: Values, size: int, rng: np.random.Generator) -> np.ndarray:
        return rng.choice(self.counts, size, p=self.probabilities)

    def log_probability(self, count: np.ndarray, values: Values) -> np.ndarray:
        with np.errstate(divide="ignore"):
            return np.log(np.equal.outer(count, self.counts) @ np.array(self.probabilities))


@dataclass(frozen=True)
class Random:
    family: str
    arguments: tuple[Expression, ...]

    def checked_arguments(self, values: Values) -> list[np.ndarray]:
        *trials, last = (evaluate_cleanly(argument, values) for argument in self.arguments)
        most = 1 if self.family == "binomial" else limits.COUNT
        if not (valid := (last >= 0) & (last <= most)).all():
            name = FAMILIES[self.family][-1]
            raise InputError(f"{self.family}'s {name} is {last[~valid].flat[0]:g}, outside 0 to {most:,}")
        return [*(as_counts(n, "write round(...) around n").astype(np.int64) for n in trials), last]

    def draw(self, values: Values, size: int, rng: np.random.Generator) -> np.ndarray:
        return getattr(rng, self.family)(*self.checked_arguments(values), size).astype(float)

    def log_probability(self, count: np.ndarray, values: Values) -> np.ndarray:
        law = LAWS[self.family]
        return log_density(law, count, dict(zip(law.arguments, self.checked_arguments(values), strict=True)))


InitialCount = Formula | Table | Random


def parts_of(law: InitialCount) -> tuple[Expression, ...]:
    return (law.expression,) if isinstance(law, Formula) else getattr(law, "arguments", ())
