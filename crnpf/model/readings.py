"""What an instrument shows, given the state: a law with noise, or a bare expression."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .counts import Values
from .expression import Expression, Number, affine, evaluate, evaluate_cleanly, names_in
from .parser import formula

EXACT = "exact"


class Law(NamedTuple):
    arguments: tuple[str, ...]
    needs: str  # in words, for messages
    valid: str
    mean: str
    log_density: str  # at y


_NORMAL = f"-0.5 * (({{y}} - {{mean}}) / {{sd}})^2 - log({{sd}}) - {math.log(2 * math.pi) / 2!r}"
_HIT = "if(abs(y - {0}) > 1e-9 + 1e-13 * abs(y), -inf, 0)"

LAWS = {
    "normal": Law(
        ("mean", "sd"),
        "a finite mean, and an sd that is not negative",
        "(abs(mean) < inf) * (sd >= 0)",
        "mean",
        f"if(sd > 0, {_NORMAL.format(y='y', mean='mean', sd='sd')}, {_HIT.format('mean')})",
    ),
    "lognormal": Law(
        ("mu", "sigma"),
        "a mu that is a number, and a positive sigma",
        "(mu < inf) * (sigma > 0)",
        "exp(mu + sigma^2 / 2)",
        _NORMAL.format(y="log(y)", mean="mu", sd="sigma") + " - log(y)",
    ),
    "poisson": Law(
        ("mean",),
        "a finite mean that is not negative",
        "(mean >= 0) * (mean < inf)",
        "mean",
        "if(y > 0, y * log(mean), 0) - mean - log(factorial(y))",
    ),
    "binomial": Law(
        ("n", "p"),
        "a count for n, and a p from 0 to 1",
        "(n >= 0) * (n < inf) * (floor(n) == n) * (p >= 0) * (p <= 1)",
        "n * p",
        "if(y > n, -inf, log(factorial(n)) - log(factorial(y)) - log(factorial(n - y))"
        " + if(y > 0, y * log(p), 0) + if(y < n, (n - y) * log(1 - p), 0))",
    ),
    "negbinomial": Law(
        ("mean", "size"),
        "a finite mean that is not negative, and a positive size",
        "(mean >= 0) * (mean < inf) * (size > 0) * (size < inf)",
        "mean",
        "log(factorial(y + size - 1)) - log(factorial(size - 1)) - log(factorial(y))"
        " - size * log(1 + mean / size) + if(y > 0, y * log(mean / (size + mean)), 0)",
    ),
}
_ALL = LAWS | {EXACT: Law(("value",), "a finite value", "abs(value) < inf", "value", _HIT.format("value"))}
_OF_COUNTS = ("poisson", "binomial", "negbinomial")


@dataclass(frozen=True)
class Reading:
    family: str
    arguments: tuple[Expression, ...]

    @property
    def law(self) -> Law:
        return _ALL[self.family]

    def _formula(self, template: str, **more: Expression) -> Expression:
        return formula(template, **dict(zip(self.law.arguments, self.arguments, strict=True)), **more)

    @property
    def valid(self) -> Expression:
        return self._formula(self.law.valid)

    @property
    def mean(self) -> Expression:
        return self._formula(self.law.mean)

    def log_density(self, value: Expression) -> Expression:
        """0 for a reading not taken, which is NaN. NaN where the law's arguments are impossible."""
        return self._formula(f"if(y == y, if({self.law.valid}, {self.law.log_density}, nan), 0)", y=value)

    @property
    def can_miss(self) -> bool:
        """Whether an ordinary state can give an ordinary value no chance at all."""
        return self.family != "normal"

    def draw(self, values: Values, shape: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
        first, *rest = (np.broadcast_to(evaluate_cleanly(each, values), shape) for each in self.arguments)
        match self.family:
            case "binomial":
                return rng.binomial(first.astype(np.int64), *rest).astype(float)
            case "negbinomial":
                return rng.poisson(rng.gamma(rest[0], first / rest[0])).astype(float)
        return first if self.family == EXACT else getattr(rng, self.family)(first, *rest).astype(float)

    def linear_form(self, species: Collection[str]) -> tuple[dict[str, float], float] | None:
        """For a reading without noise that is a fixed linear sum of species: its weights and its constant."""
        (value, *_), weights = self.arguments, {}
        if self.family != EXACT or not names_in(value) <= set(species):
            return None
        for name in sorted(names_in(value)):
            if (line := affine(value, name)) is None or names_in(line[0]):
                return None
            weights[name] = float(evaluate(line[0], {}))
        return weights, float(evaluate(value, dict.fromkeys(weights, 0.0)))

    def ruled_out(self, values: np.ndarray, species: Collection[str]) -> Mapping[str, np.ndarray]:
        """For each fault that no state could explain, the values that have it."""
        form = self.linear_form(species)
        terms = np.array([*form[0].values(), form[1]] if form else [-0.5])
        counts, most = self.family in _OF_COUNTS, self.arguments[0]
        bound = most.value if self.family == "binomial" and isinstance(most, Number) else math.inf
        return {
            "is never negative": (values < 0) & (counts or (terms >= 0).all()),
            "is a whole number": (values % 1 > 0) & (counts or not (terms % 1).any()),
            "is positive": (values <= 0) & (self.family == "lognormal"),
            f"is at most {bound:g}": values > bound,
        }
