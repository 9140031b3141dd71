"""Prior distributions of unknown parameters."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..base.errors import InputError

# family: its arguments and what they must satisfy
FAMILIES = {
    "uniform": "uniform(low, high) with low < high",
    "loguniform": "loguniform(low, high) with 0 < low < high",
    "gamma": "gamma(shape, scale), both positive",
    "lognormal": "lognormal(mu, sigma), the mean and positive deviation of the logarithm",
}


@dataclass(frozen=True)
class Prior:
    family: str
    first: float
    second: float

    def __post_init__(self) -> None:
        valid = {
            "uniform": self.first < self.second,
            "loguniform": 0 < self.first < self.second,
            "gamma": self.first > 0 and self.second > 0,
            "lognormal": self.second > 0,
        }
        if not (valid[self.family] and math.isfinite(self.second - self.first)):
            raise InputError(f"{self} is not a valid prior; write {FAMILIES[self.family]}")

    def __str__(self) -> str:
        return f"{self.family}({self.first!r}, {self.second!r})"

    def draw(self, size: int, rng: np.random.Generator) -> np.ndarray:
        if self.family == "loguniform":
            return np.exp(rng.uniform(math.log(self.first), math.log(self.second), size))
        return getattr(rng, self.family)(self.first, self.second, size)

    def distribution(self) -> Any:
        """The same law as a frozen SciPy distribution."""
        from scipy import stats

        match self.family:
            case "uniform":
                return stats.uniform(self.first, self.second - self.first)
            case "loguniform":
                return stats.loguniform(self.first, self.second)
            case "gamma":
                return stats.gamma(self.first, scale=self.second)
        return stats.lognorm(self.second, scale=math.exp(self.first))

    def density(self, values: np.ndarray) -> np.ndarray:
        if self.family == "uniform":  # the usual case, spared SciPy's set-up time
            return ((values >= self.first) & (values <= self.second)) / (self.second - self.first)
        return self.distribution().pdf(values)

    def span(self, tail: float) -> tuple[float, float]:
        """The support or, where it is unbounded, all but `tail` of the mass on each side."""
        if self.family.endswith("uniform"):
            return self.first, self.second
        distribution = self.distribution()
        return max(float(distribution.ppf(tail)), 1e-300), float(distribution.isf(tail))
