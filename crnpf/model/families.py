"""Define every family of distributions that a model file can name, once each.

To add a family, write one subclass of `Distribution` here, under `@family(...)` with its uses.
`distribution.py` describes the parts, and a definition that lacks one fails on import. The parser, the checks
of the data, the simulator and the kernels of both filters then find the family in `READINGS`, `PRIORS`,
`INITIAL_COUNTS` or `DRAWS`.

The densities and quantiles are written out, because the distributions of `scipy.stats` are slow to import and
to set up.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, TypeVar, dataclass_transform

import numpy as np
import scipy  # which loads its parts on first use

from ..base import limits
from ..base.normal import normal_between, standard_normal_log_density
from . import formulas
from .censoring import FIRST_COUNT, LAST_COUNT
from .distribution import RECIPROCAL, Dimensions, Distribution, Kind, Scale, Use, Variate, check_definition

_Family = TypeVar("_Family", bound=Distribution)

# The families by name, for each use. Messages list them in the order of their definitions.
READINGS: dict[str, type[Distribution]] = {}
PRIORS: dict[str, type[Distribution]] = {}
INITIAL_COUNTS: dict[str, type[Distribution]] = {}
DRAWS: dict[str, type[Distribution]] = {}  # those with any use, since an event may draw from them all
_BY_USE = {Use.READING: READINGS, Use.PRIOR: PRIORS, Use.INITIAL_COUNT: INITIAL_COUNTS}

# Above this normal quantile, a gamma's quantile is found from its upper tail: precise there, but slow.
_GAMMA_UPPER_TAIL_FROM = 1.25
_AS_GOOD_AS_POISSON = 1e18  # a negative binomial's size
# A beta number is one of two gamma numbers over their sum. If tiny shapes make both underflow, the first is
# the larger, and by far, with the probability a / (a + b).
_BETA_DRAW: dict[str, Variate | str] = {
    "first": Variate("gamma", "a"),
    "second": Variate("gamma", "b"),
    "u": Variate("uniform"),
    "share": "if(first + second > 0, first / (first + second), u < a / (a + b))",
}


@dataclass_transform(frozen_default=True)
def family(*uses: Use) -> Callable[[type[_Family]], type[_Family]]:
    """Return a class decorator that checks the definition of a family, and offers it for these `uses`."""

    def register(definition: type[_Family]) -> type[_Family]:
        if any(issubclass(definition, other) for table in _BY_USE.values() for other in table.values()):
            raise TypeError(f"the distribution {definition.__name__} must not inherit another family's parts")
        definition = dataclass(frozen=True)(definition)
        check_definition(definition, uses)
        for use in uses:
            _BY_USE[use][definition.family_name()] = DRAWS[definition.family_name()] = definition
        return definition

    return register


def _normal_quantile_of(below: np.ndarray, above: np.ndarray) -> np.ndarray:
    """Return z from P(Z < z) and P(Z > z). The smaller of the two has the more digits, so it is used."""
    return np.where(below < 0.5, scipy.special.ndtri(below), -scipy.special.ndtri(above))


def _bernstein_distance(mean: np.ndarray, minus_log_threshold: float) -> np.ndarray:
    """Solve Bernstein's inequality, tail <= exp(-d^2 / (2 mean + 2 d / 3)), for the distance d.

    It holds for a sum of independent Bernoulli variables, and for its Poisson limit.
    """
    return minus_log_threshold / 3 + np.sqrt(minus_log_threshold**2 / 9 + 2 * minus_log_threshold * mean)


class _OnLogScale(Distribution):
    """Supplies a prior's methods to a family whose logarithm has the distribution `of_logs`."""

    @property
    def of_logs(self) -> Distribution:
        raise NotImplementedError

    def draw_as_prior(self, rng: np.random.Generator, size: int) -> np.ndarray:
        return np.exp(self.of_logs.draw(rng, size))

    def log_prior_density(self, values: np.ndarray) -> np.ndarray:
        return self.of_logs.log_prior_density(np.log(values)) - np.log(values)

    def normal_quantiles(self, values: np.ndarray) -> np.ndarray:
        of_logs = self.of_logs
        ends = [of_logs.evaluate(end) for end in of_logs.SUPPORT]  # rounding could take a logarithm past them
        return of_logs.normal_quantiles(np.clip(np.log(values), *ends))

    def from_normal_quantiles(self, z: np.ndarray) -> np.ndarray:
        return np.exp(self.of_logs.from_normal_quantiles(z))


class _CountsWithTails(Distribution):
    """Supplies the probability of a range to a count family whose `tails` have a closed form."""

    def tails(self, count: float) -> tuple[Any, Any]:
        """Return P(Y <= count) and P(Y > count), for a finite count from 0 on."""
        raise NotImplementedError

    def log_probability_of_counts(self, first: float, last: float) -> np.ndarray:
        before_first, from_first = self._tails_anywhere(first - 1)
        up_to_last, after_last = self._tails_anywhere(last)
        # The difference of the two smaller tails keeps its digits.
        probability = np.where(before_first < 0.5, up_to_last - before_first, from_first - after_last)
        with np.errstate(divide="ignore"):
            return np.log(np.maximum(probability, 0.0))

    def _tails_anywhere(self, count: float) -> tuple[Any, Any]:
        if 0 <= count < math.inf:
            return self.tails(count)
        return float(count > 0), float(count < 0)


def _incomplete_beta_tails(count: float, b: Any, x: Any) -> tuple[Any, Any]:
    """Return 1 - I and I for the incomplete beta function I_x(count + 1, b). I is 0 if b <= 0."""
    arguments = count + 1, np.where(b > 0, b, 1.0), np.where(b > 0, x, 0.0)
    return scipy.special.betaincc(*arguments), scipy.special.betainc(*arguments)


@family(Use.PRIOR)
class Uniform(Distribution):
    """Every value from `low` to `high` is equally probable."""

    low: Any
    high: Any

    KIND = Kind.CONTINUOUS
    SUPPORT = "low", "high"
    VALID = "(high - low >= 0) * (high - low < inf)"
    NEEDS = "finite ends, the lower one first"
    MEAN = "(low + high) / 2"
    DRAW: ClassVar = {"u": Variate("uniform"), "value": "low + (high - low) * u"}
    CHECKED_TOGETHER = "low", "high"
    PRIOR_VALID = "low < high"
    PRIOR_NEEDS = "low < high"
    SCALE = Scale.LINEAR
    IS_FLAT = True
    SYNONYMS: ClassVar = {"lower": "low", "min": "low", "upper": "high", "max": "high"}

    def draw(self, rng: np.random.Generator, dimensions: Dimensions) -> np.ndarray:
        return rng.uniform(self.low, self.high, dimensions)

    def log_density(self, values: Any, magnitude: Any = 0.0) -> np.ndarray:
        return np.full(np.shape(values), -math.log(self.high - self.low))

    def normal_quantiles(self, values: np.ndarray) -> np.ndarray:
        width = self.high - self.low
        return _normal_quantile_of((values - self.low) / width, (self.high - values) / width)

    def from_normal_quantiles(self, z: np.ndarray) -> np.ndarray:
        from_nearer_end = (self.high - self.low) * scipy.special.ndtr(-np.abs(z))
        return np.where(z < 0, self.low + from_nearer_end, self.high - from_nearer_end)

    def in_scipy(self) -> Any:
        return scipy.stats.uniform(self.low, self.high - self.low)


@family(Use.PRIOR)
class LogUniform(_OnLogScale):
    """The logarithm is uniform. `low` and `high` are the ends of the value itself."""

    low: Any
    high: Any

    KIND = Kind.CONTINUOUS
    SUPPORT = "low", "high"
    VALID = "(0 < low) * (low <= high) * (high < inf)"
    NEEDS = "positive and finite ends, the lower one first"
    DRAW: ClassVar = {"u": Variate("uniform"), "value": "exp(log(low) + (log(high) - log(low)) * u)"}
    CHECKED_TOGETHER = "low", "high"
    PRIOR_VALID = "low < high"
    PRIOR_NEEDS = "0 < low < high"
    MEAN = "(high - low) / (log(high) - log(low))"
    LOG_DENSITY = "-log(log(high) - log(low)) - log(y)"
    SCALE = Scale.LOG
    IS_FLAT = True
    SYNONYMS = Uniform.SYNONYMS

    @property
    def of_logs(self) -> Distribution:
        return Uniform(np.log(self.low), np.log(self.high))

    def draw(self, rng: np.random.Generator, dimensions: Dimensions) -> np.ndarray:
        return np.exp(rng.uniform(np.log(self.low), np.log(self.high), dimensions))

    def in_scipy(self) -> Any:
        return scipy.stats.loguniform(self.low, self.high)


@family(Use.READING, Use.PRIOR)
class Normal(Distribution):
    """The normal distribution. A reading with an `sd` of 0 is noiseless."""

    mean: Any
    sd: Any

    KIND = Kind.CONTINUOUS
    SUPPORT = "-inf", "inf"
    VALID = "(abs(mean) < inf) * (sd >= 0)"
    NEEDS = "a finite mean, and an sd that is not negative"
    MEAN = "mean"
    LOG_DENSITY = (
        f"if(sd > 0, {formulas.normal_log_density('y', 'mean', 'sd')}, {formulas.point_mass('mean')})"
    )
    DRAW: ClassVar = {"z": Variate("normal"), "value": "mean + sd * z"}
    MAXIMIZERS: ClassVar = {"mean": "y", "sd": "if(y == mean, sd, abs(y - mean))"}
    LOG_RANGE_PROBABILITY = (
        f"if(sd > 0, {formulas.normal_range('low', 'high', 'mean', 'sd')}, {formulas.point_in_range('mean')})"
    )
    MAX_LOG_RANGE_PROBABILITY = formulas.central_normal_range("(high - low)", "sd")
    IS_POINT_MASS = "sd == 0"
    SCALE = Scale.LINEAR
    PRIOR_VALID = "sd > 0"
    PRIOR_NEEDS = "a positive sd"
    SYNONYMS: ClassVar = {"mu": "mean", "sigma": "sd"}

    def draw(self, rng: np.random.Generator, dimensions: Dimensions) -> np.ndarray:
        return rng.normal(self.mean, self.sd, dimensions)

    def log_prior_density(self, values: np.ndarray) -> np.ndarray:
        return standard_normal_log_density(self.normal_quantiles(values)) - math.log(self.sd)

    def normal_quantiles(self, values: np.ndarray) -> np.ndarray:
        return (values - self.mean) / self.sd

    def from_normal_quantiles(self, z: np.ndarray) -> np.ndarray:
        return self.mean + self.sd * z

    def in_scipy(self) -> Any:
        return scipy.stats.norm(self.mean, self.sd)


@family(Use.PRIOR)
class HalfNormal(Distribution):
    """The absolute value of a normal number with mean 0 and the standard deviation `sd`."""

    sd: Any

    KIND = Kind.CONTINUOUS
    SUPPORT = "0", "inf"
    VALID = "sd >= 0"
    NEEDS = "an sd that is not negative"
    DRAW: ClassVar = {"z": Variate("normal"), "value": "sd * abs(z)"}
    PRIOR_VALID = "sd > 0"
    PRIOR_NEEDS = "a positive sd"
    MEAN = f"sd * {math.sqrt(2 / math.pi)!r}"
    SCALE = Scale.LOG
    SYNONYMS: ClassVar = {"sigma": "sd", "scale": "sd"}

    def draw(self, rng: np.random.Generator, dimensions: Dimensions) -> np.ndarray:
        return np.abs(rng.normal(0, self.sd, dimensions))

    def log_density(self, values: Any, magnitude: Any = 0.0) -> np.ndarray:
        return standard_normal_log_density(values / self.sd) - math.log(self.sd / 2)

    def normal_quantiles(self, values: np.ndarray) -> np.ndarray:
        lower = scipy.special.ndtri(scipy.special.erf(values / self.sd / math.sqrt(2)))
        upper = -scipy.special.ndtri_exp(scipy.special.log_ndtr(-values / self.sd) + math.log(2))
        return np.where(lower < 0, lower, upper)

    def from_normal_quantiles(self, z: np.ndarray) -> np.ndarray:
        lower = math.sqrt(2) * scipy.special.erfinv(scipy.special.ndtr(z))
        upper = -scipy.special.ndtri_exp(scipy.special.log_ndtr(-z) - math.log(2))
        return self.sd * np.where(z < 0, lower, upper)

    def in_scipy(self) -> Any:
        return scipy.stats.halfnorm(scale=self.sd)


@family(Use.PRIOR)
class TruncatedNormal(Distribution):
    """A normal number, given that it lies from `low` to `high`. Either end may be infinite.

    `mean` and `sd` are those of the normal distribution, before it is truncated.
    """

    mean: Any
    sd: Any
    low: Any
    high: Any

    KIND = Kind.CONTINUOUS
    SUPPORT = "low", "high"
    VALID = (
        "(abs(mean) < inf) * (sd < inf) * (low < high)"
        " * ((sd > 0) + (sd == 0) * (low <= mean) * (mean <= high))"
    )
    NEEDS = "a finite mean and sd, the sd not negative, and low < high"
    _A, _B = "((low - mean) / sd)", "((high - mean) / sd)"
    _LOG_MASS = f"normal_between({_A}, {_B}, (high - low) / sd)"
    MEAN = (
        f"mean + sd * (exp(-{_A}^2 / 2 - {_LOG_MASS}) - exp(-{_B}^2 / 2 - {_LOG_MASS}))"
        f" / {math.sqrt(2 * math.pi)!r}"
    )
    LOG_DENSITY = f"{formulas.normal_log_density('y', 'mean', 'sd')} - {_LOG_MASS}"
    # Inversion, in the logarithm of the upper tail. An interval that lies mostly below the mean is mirrored.
    DRAW: ClassVar = {
        "u": Variate("uniform"),
        "log_tail": f"normal_between(max({_A}, -{_B}), inf, inf)",
        "z": f"normal_tail_quantile(log_tail + log(1 - u * min(exp({_LOG_MASS} - log_tail), 1)))",
        "value": f"if(sd > 0, min(max(mean + sd * if({_A} < -{_B}, -z, z), low), high), mean)",
    }
    CHECKED_TOGETHER = "mean", "sd", "low", "high"
    SCALE = Scale.LINEAR
    PRIOR_VALID = "sd > 0"
    PRIOR_NEEDS = "a positive sd, and low < high"
    MAY_BE_INFINITE = "low", "high"
    SYNONYMS: ClassVar = Normal.SYNONYMS | Uniform.SYNONYMS

    def draw(self, rng: np.random.Generator, dimensions: Dimensions) -> np.ndarray:
        return self.from_normal_quantiles(rng.standard_normal(dimensions))

    def _log_mass(self, low: Any, high: Any) -> np.ndarray:
        """Return the log probability that the normal number, before it is truncated, lies in this range."""
        return normal_between(
            (low - self.mean) / self.sd, (high - self.mean) / self.sd, (high - low) / self.sd
        )

    def normal_quantiles(self, values: np.ndarray) -> np.ndarray:
        whole = self._log_mass(self.low, self.high)
        below, above = self._log_mass(self.low, values) - whole, self._log_mass(values, self.high) - whole
        return np.where(below < above, scipy.special.ndtri_exp(below), -scipy.special.ndtri_exp(above))

    def from_normal_quantiles(self, z: np.ndarray) -> np.ndarray:
        # Each tail of the normal distribution is what lies beyond that end, and a share of the mass within.
        log_ndtr, whole = scipy.special.log_ndtr, self._log_mass(self.low, self.high)
        below = np.logaddexp(log_ndtr((self.low - self.mean) / self.sd), log_ndtr(z) + whole)
        above = np.logaddexp(log_ndtr((self.mean - self.high) / self.sd), log_ndtr(-z) + whole)
        standard = np.where(below < above, 1, -1) * scipy.special.ndtri_exp(np.minimum(below, above))
        return np.clip(self.mean + self.sd * standard, self.low, self.high)

    def in_scipy(self) -> Any:
        ends = ((end - self.mean) / self.sd for end in (self.low, self.high))
        return scipy.stats.truncnorm(*ends, loc=self.mean, scale=self.sd)


@family(Use.READING, Use.PRIOR)
class LogNormal(_OnLogScale):
    """The logarithm is normal, with the mean `mu` and the standard deviation `sigma`."""

    mu: Any
    sigma: Any

    KIND = Kind.CONTINUOUS
    SUPPORT = "0", "inf"
    VALID = "(mu < inf) * (sigma >= 0)"
    NEEDS = "a mu that is a number, and a sigma that is not negative"
    MEAN = "exp(mu + sigma^2 / 2)"
    LOG_DENSITY = (
        f"if(mu > -inf, if(sigma > 0, {formulas.normal_log_density('log(y)', 'mu', 'sigma')} - log(y),"
        f" if(abs(log(y) - mu) > {formulas.TYPED_RELATIVE_ERROR}, -inf, 0)), -inf)"
    )
    DRAW: ClassVar = {"z": Variate("normal"), "value": "exp(mu + sigma * z)"}
    MAXIMIZERS: ClassVar = {"mu": "log(y)", "sigma": "if(log(y) == mu, sigma, abs(log(y) - mu))"}
    LOG_RANGE_PROBABILITY = (
        "if((mu > -inf) * (sigma > 0),"
        f" {formulas.normal_range('log(max(low, 0))', 'log(high)', 'mu', 'sigma')},"
        f" {formulas.point_in_range('exp(mu)')})"
    )
    MAX_LOG_RANGE_PROBABILITY = formulas.central_normal_range("(log(high) - log(max(low, 0)))", "sigma")
    IS_POINT_MASS = "sigma == 0"
    SCALE = Scale.LOG
    PRIOR_VALID = "sigma > 0"
    PRIOR_NEEDS = "the mean and the positive standard deviation of the logarithm"
    SYNONYMS: ClassVar = {"meanlog": "mu", "sdlog": "sigma"}

    @property
    def of_logs(self) -> Distribution:
        return Normal(self.mu, self.sigma)

    def draw(self, rng: np.random.Generator, dimensions: Dimensions) -> np.ndarray:
        return rng.lognormal(self.mu, self.sigma, dimensions)

    def in_scipy(self) -> Any:
        return scipy.stats.lognorm(self.sigma, scale=math.exp(self.mu))


@family(Use.PRIOR)
class Exponential(Distribution):
    """The exponential distribution, by its mean and not its rate."""

    mean: Any

    KIND = Kind.CONTINUOUS
    SUPPORT = "0", "inf"
    VALID = "mean >= 0"
    NEEDS = "a mean that is not negative"
    DRAW: ClassVar = {"u": Variate("uniform"), "value": "-mean * log(u)"}
    PRIOR_VALID = "mean > 0"
    PRIOR_NEEDS = "a positive mean"
    MEAN = "mean"
    SCALE = Scale.LOG
    SYNONYMS: ClassVar = {"scale": "mean", RECIPROCAL: "mean"}

    def draw(self, rng: np.random.Generator, dimensions: Dimensions) -> np.ndarray:
        return rng.exponential(self.mean, dimensions)

    def log_density(self, values: Any, magnitude: Any = 0.0) -> np.ndarray:
        return -values / self.mean - math.log(self.mean)

    def normal_quantiles(self, values: np.ndarray) -> np.ndarray:
        return -scipy.special.ndtri_exp(-values / self.mean)

    def from_normal_quantiles(self, z: np.ndarray) -> np.ndarray:
        return -self.mean * scipy.special.log_ndtr(-z)

    def in_scipy(self) -> Any:
        return scipy.stats.expon(scale=self.mean)


@family(Use.PRIOR)
class Gamma(Distribution):
    """The gamma distribution, by its scale and not its rate."""

    shape: Any
    scale: Any

    KIND = Kind.CONTINUOUS
    SUPPORT = "0", "inf"
    VALID = "(shape >= 0) * (shape < inf) * (scale >= 0) * (scale < inf)"
    NEEDS = "a finite shape and scale, neither negative"
    DRAW: ClassVar = {"g": Variate("gamma", "shape"), "value": "scale * g"}
    PRIOR_VALID = "(shape > 0) * (scale > 0)"
    PRIOR_NEEDS = "both positive"
    MEAN = "shape * scale"
    SCALE = Scale.LOG
    SYNONYMS: ClassVar = {RECIPROCAL: "scale"}

    def draw(self, rng: np.random.Generator, dimensions: Dimensions) -> np.ndarray:
        return rng.gamma(self.shape, self.scale, dimensions)

    def log_density(self, values: Any, magnitude: Any = 0.0) -> np.ndarray:
        constant = math.lgamma(self.shape) + self.shape * math.log(self.scale)
        return (self.shape - 1) * np.log(values) - values / self.scale - constant

    def normal_quantiles(self, values: np.ndarray) -> np.ndarray:
        below = scipy.special.gammainc(self.shape, values / self.scale)
        above = scipy.special.gammaincc(self.shape, values / self.scale)
        return _normal_quantile_of(below, above)

    def from_normal_quantiles(self, z: np.ndarray) -> np.ndarray:
        shape, z = np.broadcast_arrays(self.shape, z)
        values, is_high = np.empty(z.shape), z > _GAMMA_UPPER_TAIL_FROM
        values[~is_high] = scipy.special.gammaincinv(shape[~is_high], scipy.special.ndtr(z[~is_high]))
        values[is_high] = scipy.special.gammainccinv(shape[is_high], scipy.special.ndtr(-z[is_high]))
        return self.scale * values

    def in_scipy(self) -> Any:
        return scipy.stats.gamma(self.shape, scale=self.scale)


@family(Use.PRIOR)
class Beta(Distribution):
    """The beta distribution, from 0 to 1."""

    a: Any
    b: Any

    KIND = Kind.CONTINUOUS
    SUPPORT = "0", "1"
    VALID = "(a >= 0) * (b >= 0) * (a + b > 0) * (a + b < inf)"
    NEEDS = "a finite a and b that are not negative and not both 0"
    DRAW: ClassVar = _BETA_DRAW
    PRIOR_VALID = "(a > 0) * (b > 0)"
    PRIOR_NEEDS = "both positive"
    MEAN = "a / (a + b)"
    SCALE = Scale.LOGIT
    SYNONYMS: ClassVar = {"alpha": "a", "beta": "b", "shape1": "a", "shape2": "b"}

    def draw(self, rng: np.random.Generator, dimensions: Dimensions) -> np.ndarray:
        return rng.beta(self.a, self.b, dimensions)

    def log_density(self, values: Any, magnitude: Any = 0.0) -> np.ndarray:
        logs = scipy.special.xlogy(self.a - 1, values) + scipy.special.xlog1py(self.b - 1, -values)
        return logs - scipy.special.betaln(self.a, self.b)

    def normal_quantiles(self, values: np.ndarray) -> np.ndarray:
        below = scipy.special.betainc(self.a, self.b, values)
        above = scipy.special.betainc(self.b, self.a, 1 - values)
        return _normal_quantile_of(below, above)

    def from_normal_quantiles(self, z: np.ndarray) -> np.ndarray:
        tail = scipy.special.ndtr(-np.abs(z))
        lower = scipy.special.betaincinv(self.a, self.b, tail)
        upper = scipy.special.betainccinv(self.a, self.b, tail)
        return np.where(z < 0, lower, upper)

    def in_scipy(self) -> Any:
        return scipy.stats.beta(self.a, self.b)


@family(Use.READING)
class RoundedNormal(Distribution):
    """A normal number rounded to the nearest count. Every value below 1/2 gives 0."""

    mean: Any
    sd: Any

    KIND = Kind.COUNTS
    SUPPORT = "0", "inf"
    VALID = "(abs(mean) < inf) * (sd >= 0) * (sd < inf)"
    NEEDS = "a finite mean, and a finite sd that is not negative"
    MEAN = "max(mean, 0)"  # roughly
    LOG_DENSITY = formulas.rounded_normal_range("y", "y")
    DRAW: ClassVar = {"z": Variate("normal"), "value": "max(floor(mean + sd * z + 0.5), 0)"}
    MAXIMIZERS: ClassVar = {
        "mean": "if(y > 0, y, -1e300)",
        "sd": "if(y == max(floor(mean + 0.5), 0), sd, abs(y - mean))",
    }
    LOG_RANGE_PROBABILITY = formulas.rounded_normal_range(FIRST_COUNT, LAST_COUNT)

    def draw(self, rng: np.random.Generator, dimensions: Dimensions) -> np.ndarray:
        return np.maximum(np.floor(rng.normal(self.mean, self.sd, dimensions) + 0.5), 0.0)


@family(Use.READING, Use.INITIAL_COUNT)
class Poisson(_CountsWithTails):
    """The Poisson distribution."""

    mean: Any

    KIND = Kind.COUNTS
    SUPPORT = "0", "inf"
    VALID = "(mean >= 0) * (mean < inf)"
    NEEDS = "a finite mean that is not negative"
    MEAN = "mean"
    LOG_DENSITY = formulas.POISSON_LOG_DENSITY
    DRAW: ClassVar = {"count": Variate("poisson", "mean")}
    MAXIMIZERS: ClassVar = {"mean": "y"}
    FALLS_BEYOND_MEAN = True
    ARGUMENT_LIMITS: ClassVar = {"mean": limits.COUNT}

    def draw(self, rng: np.random.Generator, dimensions: Dimensions) -> np.ndarray:
        return rng.poisson(self.mean, dimensions)

    def tails(self, count: float) -> tuple[Any, Any]:
        return scipy.special.gammaincc(count + 1, self.mean), scipy.special.gammainc(count + 1, self.mean)

    def tail_distance(self, minus_log_threshold: float) -> np.ndarray:
        return _bernstein_distance(self.mean, minus_log_threshold)


@family(Use.READING, Use.INITIAL_COUNT)
class Binomial(_CountsWithTails):
    """The number of successes in `n` independent trials, each with the probability `p`."""

    n: Any
    p: Any

    KIND = Kind.COUNTS
    SUPPORT = "0", "n"
    VALID = "(n >= 0) * (n < inf) * (floor(n) == n) * (p >= 0) * (p <= 1)"
    NEEDS = "a count for n, and a p from 0 to 1"
    MEAN = "n * p"
    _EXCESS = "if(p < 0.5, y - n * p, n * (1 - p) - (n - y))"  # y - n p, through the smaller of p and 1 - p
    LOG_DENSITY = (
        "factorial_rest(n) - factorial_rest(y) - factorial_rest(n - y)"
        f" - deviance(y, {_EXCESS}, log(y) - log(n) - log(p))"
        f" - deviance(n - y, -{_EXCESS}, log(n - y) - log(n) - log(1 - p))"
    )
    DRAW: ClassVar = {"count": Variate("binomial", "n", "p")}
    MAXIMIZERS: ClassVar = {"n": "if(y / p < inf, floor(y / p), y)", "p": "min(y / max(n, 1), 1)"}
    FALLS_BEYOND_MEAN = True
    COUNT_ARGUMENTS = ("n",)
    ARGUMENT_LIMITS: ClassVar = {"p": 1}

    def draw(self, rng: np.random.Generator, dimensions: Dimensions) -> np.ndarray:
        return rng.binomial(self.n.astype(np.int64), self.p, dimensions)

    def tails(self, count: float) -> tuple[Any, Any]:
        return _incomplete_beta_tails(count, self.n - count, self.p)

    def tail_distance(self, minus_log_threshold: float) -> np.ndarray:
        return _bernstein_distance(self.n * self.p, minus_log_threshold)


@family(Use.READING)
class BetaBinomial(Distribution):
    """A binomial count of `n` trials, whose probability of success is itself drawn from beta(a, b).

    An `a` of 0 gives 0, and a `b` of 0 gives n. With both below 1, it has a mode at each end.
    """

    n: Any
    a: Any
    b: Any

    KIND = Kind.COUNTS
    SUPPORT = "0", "n"
    VALID = "(n >= 0) * (n < inf) * (floor(n) == n) * (a >= 0) * (b >= 0) * (a + b > 0) * (a + b < inf)"
    NEEDS = "a count for n, and a finite a and b that are not negative and not both 0"
    MEAN = "n * (a / (a + b))"
    # By Bayes' rule, the density is binomial(y | n, p) beta(p | a, b) / beta(p | a + y, b + n - y) at any p.
    # At p = (a + y) / (a + b + n), each of the three is in its saddle-point form, and the last has no
    # deviance.
    _LOG_P = "(log(a + y) - log(a + b + n))"
    _LOG_Q = "(log(b + (n - y)) - log(a + b + n))"  # of 1 - p
    _EXCESS = "(y * (b / (a + b + n)) - (n - y) * (a / (a + b + n)))"  # y - n p, and also (a + b) p - a
    _BINOMIAL = (
        "factorial_rest(n) - factorial_rest(y) - factorial_rest(n - y)"
        f" - deviance(y, {_EXCESS}, log(y) - log(n) - {_LOG_P})"
        f" - deviance(n - y, -{_EXCESS}, log(n - y) - log(n) - {_LOG_Q})"
    )
    _BETA_BEFORE = (
        "log(a) + log(b) - log(a + b) + factorial_rest(a + b) - factorial_rest(a) - factorial_rest(b)"
        f" - deviance(a, -{_EXCESS}, log(a) - log(a + b) - {_LOG_P})"
        f" - deviance(b, {_EXCESS}, log(b) - log(a + b) - {_LOG_Q})"
    )
    _BETA_AFTER = (
        f"log(a + y) + {_LOG_Q} + factorial_rest(a + b + n)"
        " - factorial_rest(a + y) - factorial_rest(b + (n - y))"
    )
    LOG_DENSITY = (
        f"if((n > 0) * (a > 0) * (b > 0), {_BINOMIAL} + ({_BETA_BEFORE}) - ({_BETA_AFTER}),"
        " if(y == if(a > 0, n, 0), 0, -inf))"
    )
    DRAW: ClassVar = _BETA_DRAW | {"count": Variate("binomial", "n", "share")}
    MAXIMIZERS: ClassVar = {
        "n": "if((y > 0) * (a > 0), max(y, floor(min(y * ((b - 1) / a) + y, 1e300))), y)",
        "a": "if(y > 0, min((b + 1) * y / max(n - y, 0), 1e300), 0)",  # roughly
        "b": "if(y > 0, min((a + 1) * max(n - y, 0) / y, 1e300), 1e300)",  # roughly
    }

    def draw(self, rng: np.random.Generator, dimensions: Dimensions) -> np.ndarray:
        is_proper = (self.a > 0) & (self.b > 0)
        drawn = rng.beta(np.where(is_proper, self.a, 1.0), np.where(is_proper, self.b, 1.0), dimensions)
        return rng.binomial(self.n.astype(np.int64), np.where(is_proper, drawn, self.a > 0))


@family(Use.READING)
class NegBinomial(_CountsWithTails):
    """The negative binomial distribution, with the variance mean + mean^2 / size.

    An infinite size gives the Poisson distribution, and a mean or a size of 0 gives 0.
    """

    mean: Any
    size: Any

    KIND = Kind.COUNTS
    SUPPORT = "0", "inf"
    VALID = "(mean == 0) + (mean > 0) * (mean < inf) * (size >= 0)"
    NEEDS = "a finite mean and a size, neither negative"
    MEAN = "mean"
    # The density is size / (size + y) times the binomial probability of y in size + y trials.
    _EXCESS = "((y - mean) * (size / (size + mean)))"
    _LOG_RATIO = "(log(size + mean) - log(size + y))"
    _AT_FINITE_SIZE = (
        "log(size) - log(size + y) + factorial_rest(size + y) - factorial_rest(size) - factorial_rest(y)"
        f" - deviance(y, {_EXCESS}, log(y) - log(mean) + {_LOG_RATIO})"
        f" - deviance(size, -{_EXCESS}, {_LOG_RATIO})"
    )
    LOG_DENSITY = (
        f"if((mean > 0) * (size > 0), if(size < inf, {_AT_FINITE_SIZE}, {formulas.POISSON_LOG_DENSITY}),"
        " if(y > 0, -inf, 0))"
    )
    DRAW: ClassVar = {
        "shape": f"min(size, {_AS_GOOD_AS_POISSON})",
        "g": Variate("gamma", "shape"),
        "count": Variate("poisson", "if((mean > 0) * (size > 0), mean * (g / shape), 0)"),
    }
    MAXIMIZERS: ClassVar = {
        "mean": "y",
        "size": "if(y == mean, size, 0.5 / (y / mean - 1 - log(y / mean)))",  # roughly
    }
    FALLS_BEYOND_MEAN = True

    def draw(self, rng: np.random.Generator, dimensions: Dimensions) -> np.ndarray:
        # A Poisson count whose mean has a gamma factor of mean 1. That is 0 at a size of 0, and 1 at
        # infinity.
        is_proper = (self.size > 0) & (self.size < math.inf)
        shape = np.where(is_proper, self.size, 1.0)
        factor = np.where(is_proper, rng.standard_gamma(shape, dimensions) / shape, self.size > 0)
        return rng.poisson(self.mean * factor)

    def tails(self, count: float) -> tuple[Any, Any]:
        size = np.minimum(self.size, _AS_GOOD_AS_POISSON)
        share = self.mean / np.maximum(size + self.mean, np.finfo(float).tiny)
        return _incomplete_beta_tails(count, size, share)


@family()  # a model file gives it as a bare expression, and not by name
class Noiseless(Distribution):
    """A reading that shows its `value` exactly, but for rounding and for the digits that were typed."""

    value: Any

    KIND = Kind.NOISELESS
    SUPPORT = "-inf", "inf"
    VALID = "abs(value) < inf"
    NEEDS = "a finite value"
    MEAN = "value"
    LOG_DENSITY = formulas.point_mass("value")
    DRAW: ClassVar = {"same": "value"}
    MAXIMIZERS: ClassVar = {"value": "y"}
    LOG_RANGE_PROBABILITY = formulas.point_in_range("value")

    def draw(self, rng: np.random.Generator, dimensions: Dimensions) -> np.ndarray:
        return np.broadcast_to(self.value, dimensions)
