"""The families of priors. They are written out, since SciPy's distributions take long to import and set up.

A value's *score* is the standard normal number with the same quantile. Both tails keep their digits.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import scipy  # which loads its parts on first use

_LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2
FARTHEST_SCORE = 37.0  # the chance of a farther one underflows
INVERSE = "rate"  # the one name of an argument that stands for 1 over another


def log_normal_density(scores: np.ndarray) -> np.ndarray:
    return -0.5 * scores**2 - _LOG_ROOT_TWO_PI


def _score(below: np.ndarray, above: np.ndarray) -> np.ndarray:
    """From the chances of a lower and of a higher value."""
    return np.where(below < 0.5, scipy.special.ndtri(below), -scipy.special.ndtri(above))


class PriorLaw(ABC):
    """Its fields are its arguments. Methods are called only inside the support."""

    needs: ClassVar[str]
    synonyms: ClassVar[Mapping[str, str]] = {}

    @property
    def support(self) -> tuple[float, float]:
        return 0.0, math.inf

    @abstractmethod
    def is_valid(self) -> bool: ...

    @abstractmethod
    def draw(self, size: int, rng: np.random.Generator) -> np.ndarray: ...

    @abstractmethod
    def log_density(self, values: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def scores(self, values: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def values(self, scores: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def in_scipy(self) -> Any: ...


@dataclass(frozen=True)
class Uniform(PriorLaw):
    low: float
    high: float

    needs = " with low < high"
    synonyms: ClassVar = {"lower": "low", "min": "low", "upper": "high", "max": "high"}

    @property
    def support(self) -> tuple[float, float]:
        return self.low, self.high

    def is_valid(self) -> bool:
        return 0 < self.high - self.low < math.inf

    def draw(self, size: int, rng: np.random.Generator) -> np.ndarray:
        return rng.uniform(self.low, self.high, size)

    def log_density(self, values: np.ndarray) -> np.ndarray:
        return np.full(np.shape(values), -math.log(self.high - self.low))

    def scores(self, values: np.ndarray) -> np.ndarray:
        width = self.high - self.low
        return _score((values - self.low) / width, (self.high - values) / width)

    def values(self, scores: np.ndarray) -> np.ndarray:
        inward = (self.high - self.low) * scipy.special.ndtr(-np.abs(scores))
        return np.where(scores < 0, self.low + inward, self.high - inward)

    def in_scipy(self) -> Any:
        return scipy.stats.uniform(self.low, self.high - self.low)


class _Logarithmic(PriorLaw):
    @property
    @abstractmethod
    def _of_logs(self) -> PriorLaw: ...

    def draw(self, size: int, rng: np.random.Generator) -> np.ndarray:
        return np.exp(self._of_logs.draw(size, rng))

    def log_density(self, values: np.ndarray) -> np.ndarray:
        return self._of_logs.log_density(np.log(values)) - np.log(values)

    def scores(self, values: np.ndarray) -> np.ndarray:
        of_logs = self._of_logs
        return of_logs.scores(np.clip(np.log(values), *of_logs.support))

    def values(self, scores: np.ndarray) -> np.ndarray:
        return np.exp(self._of_logs.values(scores))


@dataclass(frozen=True)
class LogUniform(_Logarithmic, Uniform):
    needs = " with 0 < low < high"

    @property
    def _of_logs(self) -> Uniform:
        return Uniform(math.log(self.low), math.log(self.high))

    def is_valid(self) -> bool:
        return 0 < self.low < self.high

    def in_scipy(self) -> Any:
        return scipy.stats.loguniform(self.low, self.high)


@dataclass(frozen=True)
class Normal(PriorLaw):
    mean: float
    sd: float

    needs = " with a positive sd"
    synonyms: ClassVar = {"mu": "mean", "sigma": "sd"}

    @property
    def support(self) -> tuple[float, float]:
        return -math.inf, math.inf

    def is_valid(self) -> bool:
        return self.sd > 0

    def draw(self, size: int, rng: np.random.Generator) -> np.ndarray:
        return rng.normal(self.mean, self.sd, size)

    def log_density(self, values: np.ndarray) -> np.ndarray:
        return log_normal_density(self.scores(values)) - math.log(self.sd)

    def scores(self, values: np.ndarray) -> np.ndarray:
        return (values - self.mean) / self.sd

    def values(self, scores: np.ndarray) -> np.ndarray:
        return self.mean + self.sd * scores

    def in_scipy(self) -> Any:
        return scipy.stats.norm(self.mean, self.sd)


@dataclass(frozen=True)
class LogNormal(_Logarithmic):
    mu: float
    sigma: float

    needs = ", the mean and positive deviation of the logarithm"
    synonyms: ClassVar = {"meanlog": "mu", "sdlog": "sigma"}

    @property
    def _of_logs(self) -> Normal:
        return Normal(self.mu, self.sigma)

    def is_valid(self) -> bool:
        return self._of_logs.is_valid()

    def in_scipy(self) -> Any:
        return scipy.stats.lognorm(self.sigma, scale=math.exp(self.mu))


@dataclass(frozen=True)
class HalfNormal(PriorLaw):
    sd: float

    needs = " with a positive sd"
    synonyms: ClassVar = {"sigma": "sd", "scale": "sd"}

    def is_valid(self) -> bool:
        return self.sd > 0

    def draw(self, size: int, rng: np.random.Generator) -> np.ndarray:
        return np.abs(rng.normal(0, self.sd, size))

    def log_density(self, values: np.ndarray) -> np.ndarray:
        return log_normal_density(values / self.sd) - math.log(self.sd / 2)

    def scores(self, values: np.ndarray) -> np.ndarray:
        low = scipy.special.ndtri(scipy.special.erf(values / self.sd / math.sqrt(2)))
        high = -scipy.special.ndtri_exp(scipy.special.log_ndtr(-values / self.sd) + math.log(2))
        return np.where(low < 0, low, high)

    def values(self, scores: np.ndarray) -> np.ndarray:
        low = math.sqrt(2) * scipy.special.erfinv(scipy.special.ndtr(scores))
        high = -scipy.special.ndtri_exp(scipy.special.log_ndtr(-scores) - math.log(2))
        return self.sd * np.where(scores < 0, low, high)

    def in_scipy(self) -> Any:
        return scipy.stats.halfnorm(scale=self.sd)


@dataclass(frozen=True)
class Exponential(PriorLaw):
    mean: float

    needs = " with a positive mean"
    synonyms: ClassVar = {"scale": "mean", INVERSE: "mean"}

    def is_valid(self) -> bool:
        return self.mean > 0

    def draw(self, size: int, rng: np.random.Generator) -> np.ndarray:
        return rng.exponential(self.mean, size)

    def log_density(self, values: np.ndarray) -> np.ndarray:
        return -values / self.mean - math.log(self.mean)

    def scores(self, values: np.ndarray) -> np.ndarray:
        return -scipy.special.ndtri_exp(-values / self.mean)

    def values(self, scores: np.ndarray) -> np.ndarray:
        return -self.mean * scipy.special.log_ndtr(-scores)

    def in_scipy(self) -> Any:
        return scipy.stats.expon(scale=self.mean)


@dataclass(frozen=True)
class Gamma(PriorLaw):
    shape: float
    scale: float

    needs = ", both positive"
    synonyms: ClassVar = {INVERSE: "scale"}

    def is_valid(self) -> bool:
        return self.shape > 0 and self.scale > 0

    def draw(self, size: int, rng: np.random.Generator) -> np.ndarray:
        return rng.gamma(self.shape, self.scale, size)

    def log_density(self, values: np.ndarray) -> np.ndarray:
        constant = math.lgamma(self.shape) + self.shape * math.log(self.scale)
        return (self.shape - 1) * np.log(values) - values / self.scale - constant

    def scores(self, values: np.ndarray) -> np.ndarray:
        scaled = values / self.scale
        return _score(scipy.special.gammainc(self.shape, scaled), scipy.special.gammaincc(self.shape, scaled))

    def values(self, scores: np.ndarray) -> np.ndarray:
        tail = scipy.special.ndtr(-np.abs(scores))
        low, high = scipy.special.gammaincinv(self.shape, tail), scipy.special.gammainccinv(self.shape, tail)
        return self.scale * np.where(scores < 0, low, high)

    def in_scipy(self) -> Any:
        return scipy.stats.gamma(self.shape, scale=self.scale)


@dataclass(frozen=True)
class Beta(PriorLaw):
    a: float
    b: float

    needs = ", both positive"
    synonyms: ClassVar = {"alpha": "a", "beta": "b", "shape1": "a", "shape2": "b"}

    @property
    def support(self) -> tuple[float, float]:
        return 0.0, 1.0

    def is_valid(self) -> bool:
        return self.a > 0 and self.b > 0

    def draw(self, size: int, rng: np.random.Generator) -> np.ndarray:
        return rng.beta(self.a, self.b, size)

    def log_density(self, values: np.ndarray) -> np.ndarray:
        logs = scipy.special.xlogy(self.a - 1, values) + scipy.special.xlog1py(self.b - 1, -values)
        return logs - scipy.special.betaln(self.a, self.b)

    def scores(self, values: np.ndarray) -> np.ndarray:
        return _score(
            scipy.special.betainc(self.a, self.b, values), scipy.special.betainc(self.b, self.a, 1 - values)
        )

    def values(self, scores: np.ndarray) -> np.ndarray:
        tail = scipy.special.ndtr(-np.abs(scores))
        low, high = (
            scipy.special.betaincinv(self.a, self.b, tail),
            scipy.special.betainccinv(self.a, self.b, tail),
        )
        return np.where(scores < 0, low, high)

    def in_scipy(self) -> Any:
        return scipy.stats.beta(self.a, self.b)


FAMILIES: dict[str, Any] = {
    law.__name__.lower(): law
    for law in (Uniform, LogUniform, Normal, HalfNormal, LogNormal, Exponential, Gamma, Beta)
}
