"""The measurement model of one column of the data: a reading's distribution, given the state.

A reading is an observation at a discrete time. Its distribution is one of the families in `families.py`, with
arguments that are expressions in the counts and parameters, as in `binomial(C, rho)`. A bare expression is
read without noise.

`kernels/densities.py` compiles the expressions that a `Reading` gives. Its NumPy methods serve the simulator,
the likelihood of snapshots, the search for outliers and the checks of a data file.
"""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace

import numpy as np

from .censoring import Range
from .counts import Values
from .distribution import Distribution, Kind
from .expression import Expression, Number, affine, evaluate, evaluate_cleanly, magnitude, names_in
from .families import READINGS, Noiseless
from .parser import formula

EXACT = "exact"  # in place of a family's name, for a reading without noise


@dataclass(frozen=True)
class Reading:
    """A family of distributions, by name, with an expression for each of its arguments."""

    family: str
    arguments: tuple[Expression, ...]
    ranged: bool = False  # some of its cells in the data are ranges, that is, censored

    @property
    def distribution(self) -> type[Distribution]:
        """The definition of the family."""
        return Noiseless if self.family == EXACT else READINGS[self.family]

    @property
    def valid(self) -> Expression:
        """An expression that is 0 in the states where the arguments are invalid."""
        return self.distribution.tree(self.distribution.VALID, self.arguments)

    @property
    def mean(self) -> Expression:
        return self.distribution.tree(self.distribution.MEAN, self.arguments)

    @property
    def is_point_mass(self) -> Expression:
        """An expression that is not 0 in the states where a continuous reading has no spread."""
        return self.distribution.tree(self.distribution.IS_POINT_MASS, self.arguments)

    @property
    def parts(self) -> dict[str, Expression]:
        """The expression for each name in the family's formulas, other than those that the data give."""
        named = dict(zip(self.distribution.argument_names(), self.arguments, strict=True))
        return named | {"magnitude": magnitude(self.arguments[0])}

    @property
    def is_noiseless(self) -> bool:
        return self.distribution.KIND is Kind.NOISELESS

    @property
    def is_continuous(self) -> bool:
        """Whether the reading has a density, with units, and not a probability for each value."""
        return self.distribution.KIND is Kind.CONTINUOUS

    @property
    def is_positive(self) -> bool:
        return self.is_continuous and self.distribution.SUPPORT[0] == "0"

    @property
    def can_miss(self) -> bool:
        """Whether an ordinary state can give an ordinary value a density of zero.

        Only a continuous family whose support is the whole real line never does.
        """
        return not (self.is_continuous and self.distribution.SUPPORT == ("-inf", "inf"))

    def log_density(self, value: Expression, parts: Mapping[str, Expression]) -> Expression:
        """Return the log density at `value` as an expression, with `parts` in place of the reading's own.

        It is 0 where the value is NaN, which marks a reading not taken, and NaN where the arguments are
        invalid.
        """
        definition = self.distribution
        template = f"if(y == y, if({definition.VALID}, {definition.log_density_formula()}, nan), 0)"
        return formula(template, y=value, **parts)

    def log_densities(self, value: np.ndarray | float | Range, values: Values) -> np.ndarray:
        """Return the log density at `value`, or the log probability of a range, with NumPy.

        `values` has the counts and parameters, which broadcast against `value`. The arguments must be valid.
        """
        member, size = self._evaluated(values)
        if isinstance(value, Range):
            return member.log_range_probability(value, size)
        return member.log_density(value, size)

    def best_log_densities(self, value: np.ndarray, values: Values) -> np.ndarray:
        """Return an upper bound on `log_densities` over all values of the first argument."""
        member, size = self._evaluated(values)
        first = member.argument_names()[0]
        if first not in member.MAXIMIZERS:  # then it is a count family, whose densities are at most 1
            return np.zeros_like(member.log_density(value, size))
        best = member.evaluate(member.MAXIMIZERS[first], y=value)
        return replace(member, **{first: best}).log_density(value, size)

    def _evaluated(self, values: Values) -> tuple[Distribution, np.ndarray]:
        """Return the distribution at these `values`, and the `magnitude` of its first argument."""
        member = self.distribution(*(evaluate(each, values) for each in self.arguments))
        return member, evaluate(magnitude(self.arguments[0]), values)

    def draw(self, values: Values, shape: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
        """Simulate an array of readings, given counts and parameters that broadcast to its `shape`."""
        arguments = [np.broadcast_to(evaluate_cleanly(each, values), shape) for each in self.arguments]
        return np.asarray(self.distribution(*arguments).draw(rng, shape), float)

    def linear_form(self, species: Collection[str]) -> tuple[dict[str, float], float] | None:
        """Return the weights and the constant of a noiseless reading that is a fixed linear sum of `species`.

        Return None for any other reading.
        """
        value = self.arguments[0]
        if not self.is_noiseless or not names_in(value) <= set(species):
            return None
        weights = {}
        for name in sorted(names_in(value)):
            line = affine(value, name)
            if line is None or names_in(line[0]):
                return None
            weights[name] = float(evaluate(line[0], {}))
        return weights, float(evaluate(value, dict.fromkeys(weights, 0.0)))

    def ruled_out(self, values: np.ndarray, cells: Range, species: Collection[str]) -> dict[str, np.ndarray]:
        """Find the rows of a column of data that no state could explain.

        `values` is NaN in the rows where `cells` has a range, and the other way round. The result maps each
        rule, worded to follow "this reading", to a mask of the rows that break it.
        """
        definition = self.distribution
        is_never_negative = is_whole = definition.KIND is Kind.COUNTS
        if form := self.linear_form(species):
            coefficients = np.array([*form[0].values(), form[1]])
            is_never_negative = bool((coefficients >= 0).all())
            is_whole = not (coefficients % 1).any()
        upper_end = definition.tree(definition.SUPPORT[1], self.arguments)
        bound = upper_end.value if isinstance(upper_end, Number) else math.inf

        lowest = np.fmin(values, cells.low)
        highest = np.fmax(values, cells.high)
        is_strict = cells.strict > 0
        is_negative = (highest < 0) | ((highest == 0) & is_strict)
        holds_no_count = (highest >= 0) & (np.ceil(lowest) > np.floor(highest))
        return {
            "is never negative": is_negative & is_never_negative,
            "is a whole number": (holds_no_count | (values % 1 > 0)) & is_whole,
            "is positive": (highest <= 0) & self.is_positive,
            f"is at most {bound:g}": (lowest > bound) | ((lowest == bound) & is_strict),
            "needs a range of some width": (cells.low == cells.high) & self.is_continuous,
        }
