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

    @property
    def median(self) -> float:
        if self.family == "gamma":
            return float(self.distribution().median())
        centres = {
            "uniform": (self.first + self.second) / 2,
            "loguniform": math.sqrt(abs(self.first * self.second)),
        }
        return centres[self.family] if self.family in centres else math.exp(self.first)

    @property
    def lowest(self) -> float:
        return self.first if self.family.endswith("uniform") else 0.0

    def allows(self, values: np.ndarray) -> np.ndarray:
        return (
            (values >= self.first) & (values <= self.second)
            if self.family.endswith("uniform")
            else values > 0
        )

    def log_density(self, values: np.ndarray) -> np.ndarray:
        """Written out, since a sampler calls it often and SciPy takes long to set up."""
        first, second = self.first, self.second
        logs = np.log(np.maximum(values, 1e-305))
        match self.family:
            case "uniform":
                found = 0 * logs - math.log(second - first)
            case "loguniform":
                found = -logs - math.log(math.log(second / first))
            case "gamma":
                found = (first - 1) * logs - values / second - math.lgamma(first) - first * math.log(second)
            case _:
                found = (
                    -0.5 * ((logs - first) / second) ** 2 - logs - math.log(second * math.sqrt(2 * math.pi))
                )
        return np.where(self.allows(values), found, -np.inf)

    def span(self, tail: float) -> tuple[float, float]:
        """The support or, where it is unbounded, all but `tail` of the mass on each side."""
        if self.family.endswith("uniform"):
            return self.first, self.second
        distribution = self.distribution()
        return max(float(distribution.ppf(tail)), 1e-300), float(distribution.isf(tail))
