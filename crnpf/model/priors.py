"""Prior distributions of unknown parameters."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np
import scipy

from ..base.errors import InputError, quoted
from .prior_laws import FAMILIES, INVERSE, PriorLaw, Uniform

# A vague prior can have half its mass nearer to 0 than any number. The least value stands for all of that.
LEAST_VALUE, MOST_VALUE = 1e-300, 1e300


def argument_names(family: str) -> list[str]:
    return [each.name for each in fields(FAMILIES[family])]


def signature(family: str) -> str:
    return f"{family}({', '.join(argument_names(family))})"


@dataclass(frozen=True)
class Prior:
    family: str
    first: float
    second: float | None = None

    def __post_init__(self) -> None:
        if not (all(map(math.isfinite, self.arguments)) and self._law.is_valid()):
            raise InputError(f"{self} is not a valid prior; write {signature(self.family)}{self._law.needs}")

    def __str__(self) -> str:
        return f"{self.family}({', '.join(map(repr, self.arguments))})"

    @property
    def arguments(self) -> tuple[float, ...]:
        return (self.first,) if self.second is None else (self.first, self.second)

    @cached_property
    def _law(self) -> PriorLaw:
        return FAMILIES[self.family](*self.arguments)

    @property
    def lowest(self) -> float:
        return self._law.support[0]

    @property
    def highest(self) -> float:
        return self._law.support[1]

    @property
    def is_flat(self) -> bool:
        """It stops short at two ends that the user chose."""
        return isinstance(self._law, Uniform)

    @property
    def median(self) -> float:
        return float(self.values(np.zeros(1))[0])

    def draw(self, size: int, rng: np.random.Generator) -> np.ndarray:
        return self._law.draw(size, rng)

    def distribution(self) -> Any:
        """The same law as a frozen SciPy distribution."""
        return self._law.in_scipy()

    def allows(self, values: np.ndarray) -> np.ndarray:
        above = values >= self.lowest if self.is_flat else values > self.lowest
        return above & (values <= self.highest)

    def density(self, values: np.ndarray) -> np.ndarray:
        return np.exp(self.log_density(values))

    def log_density(self, values: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            return np.where(self.allows(values), self._law.log_density(values), -np.inf)

    def scores(self, values: np.ndarray) -> np.ndarray:
        """The standard normal numbers with the same quantiles."""
        with np.errstate(all="ignore"):
            return self._law.scores(np.clip(values, self.lowest, self.highest))

    def values(self, scores: np.ndarray) -> np.ndarray:
        """The inverse of `scores`, within the range of numbers."""
        least = LEAST_VALUE if self.lowest == 0 else max(self.lowest, -MOST_VALUE)
        with np.errstate(all="ignore"):
            return np.clip(self._law.values(scores), least, min(self.highest, MOST_VALUE))

    def span(self, tail: float) -> tuple[float, float]:
        """The support of a flat prior; of any other, all but `tail` of the mass on each side."""
        if self.is_flat:
            return self.lowest, self.highest
        low, high = self.values(scipy.special.ndtri(tail) * np.array([1.0, -1.0]))
        return float(low), float(high)


def make_prior(family: str, given: Sequence[tuple[str, float]]) -> Prior:
    """From arguments as (name, value), where those that go by position have an empty name and come first."""
    names, synonyms = argument_names(family), FAMILIES[family].synonyms
    how = f"write {signature(family)}{FAMILIES[family].needs}"
    if len(given) != len(names):
        raise InputError(how)
    found: dict[str, float] = {}
    for position, (written, value) in enumerate(given):
        name = synonyms.get(written, written) or names[position]
        if name not in names:
            others = f"; it also takes {', '.join(synonyms)}"
            raise InputError(f"{family} has no argument {quoted(written)}: {how}{others}")
        if name in found:
            raise InputError(f"its {name} is given twice: {how}")
        if written == INVERSE and not value > 0:
            raise InputError(f"its {INVERSE} must be positive, not {value:g}")
        found[name] = 1 / value if written == INVERSE else value
    return Prior(family, *(found[name] for name in names))
