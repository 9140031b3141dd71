"""What an instrument shows, given the state: a law with noise, or a bare expression."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass

import numpy as np

from .counts import Values
from .expression import Expression, Number, affine, evaluate, evaluate_cleanly, magnitude, names_in
from .laws import EXACT, LAWS, NOISELESS, Law, Range, log_chance, log_density
from .parser import formula

_OF_COUNTS = ("poisson", "binomial", "negbinomial", "roundednormal")


@dataclass(frozen=True)
class Reading:
    family: str
    arguments: tuple[Expression, ...]
    ranged: bool = False  # some of its cells in the data are ranges

    @property
    def law(self) -> Law:
        return NOISELESS if self.family == EXACT else LAWS[self.family]

    def _formula(self, template: str, **more: Expression) -> Expression:
        return formula(template, **dict(zip(self.law.arguments, self.arguments, strict=True)), **more)

    @property
    def valid(self) -> Expression:
        return self._formula(self.law.valid)

    @property
    def mean(self) -> Expression:
        return self._formula(self.law.mean)

    @property
    def parts(self) -> dict[str, Expression]:
        """What the formula of the density names, apart from y."""
        named = dict(zip(self.law.arguments, self.arguments, strict=True))
        return named | {"magnitude": magnitude(self.arguments[0])}

    def log_density(self, value: Expression, parts: Mapping[str, Expression]) -> Expression:
        """0 for a reading not taken, which is NaN. NaN where the law's arguments are impossible."""
        template = f"if(y == y, if({self.law.valid}, {self.law.log_density}, nan), 0)"
        return formula(template, y=value, **parts)

    def log_densities(self, value: np.ndarray | float | Range, values: Values) -> np.ndarray:
        """In NumPy, where the law's arguments are valid. For a range, its chance."""
        parts = {name: evaluate(part, values) for name, part in self.parts.items()}
        if isinstance(value, Range):
            return log_chance(self.law, value, parts)
        return log_density(self.law, value, parts)

    def best_log_densities(self, value: np.ndarray, values: Values) -> np.ndarray:
        """As if the first argument suited the value as well as it can."""
        parts = {name: evaluate(part, values) for name, part in self.parts.items()}
        parts[self.law.arguments[0]] = evaluate(formula(self.law.likeliest[0]), {"y": value, **parts})
        return log_density(self.law, value, parts)

    @property
    def is_continuous(self) -> bool:
        return self.family not in (EXACT, *_OF_COUNTS)

    @property
    def can_miss(self) -> bool:
        """Whether an ordinary state can give an ordinary value no chance at all."""
        return self.family != "normal"

    def draw(self, values: Values, shape: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
        first, *rest = (np.broadcast_to(evaluate_cleanly(each, values), shape) for each in self.arguments)
        match self.family:
            case "binomial":
                return rng.binomial(first.astype(np.int64), *rest).astype(float)
            case "roundednormal":
                return np.maximum(np.floor(rng.normal(first, *rest) + 0.5), 0.0)
            case "negbinomial":
                return rng.poisson(first * _gamma_of_mean_one(rest[0], rng)).astype(float)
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

    def ruled_out(self, values: np.ndarray, cells: Range, species: Collection[str]) -> dict[str, np.ndarray]:
        """For each fault that no state could explain, the rows whose value or range has it."""
        form = self.linear_form(species)
        terms = np.array([*form[0].values(), form[1]] if form else [-0.5])
        counts, most = self.family in _OF_COUNTS, self.arguments[0]
        bound = most.value if self.family == "binomial" and isinstance(most, Number) else math.inf
        lowest, highest = np.fmin(values, cells.low), np.fmax(values, cells.high)
        is_negative = (highest < 0) | ((highest == 0) & (cells.strict > 0))
        is_fractional = (highest >= 0) & (np.ceil(lowest) > np.floor(highest))
        return {
            "is never negative": is_negative & (counts or (terms >= 0).all()),
            "is a whole number": (is_fractional | (values % 1 > 0)) & (counts or not (terms % 1).any()),
            "is positive": (highest <= 0) & (self.family == "lognormal"),
            f"is at most {bound:g}": (lowest > bound) | ((lowest == bound) & (cells.strict > 0)),
            "needs a range of some width": (cells.low == cells.high) & self.is_continuous,
        }


def _gamma_of_mean_one(shape: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """With its limits: 0 at a shape of 0, and 1 at infinity."""
    proper = (shape > 0) & (shape < math.inf)
    drawn_shape = np.where(proper, shape, 1.0)
    return np.where(proper, rng.standard_gamma(drawn_shape) / drawn_shape, shape > 0)
