"""The prior distribution of one unknown parameter.

`document.py` makes a `Prior` from text such as `gamma(shape=2, rate=0.4)`. The particle filter draws from it,
quadrature integrates over it, and the sampler works in its *normal quantiles*: z with Phi(z) = F(value),
where F is the prior's distribution function and Phi the standard normal one. In those coordinates every prior
is standard normal. The families themselves are defined in `families.py`.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy

from ..base.errors import InputError
from .distribution import RECIPROCAL, Distribution, Scale
from .families import PRIORS

# A vague prior can have half its mass nearer to 0 than any floating-point number. This value stands for all
# of that mass.
MIN_VALUE = 1e-300
MAX_VALUE = 1e300  # likewise, for the mass beyond the largest number


@dataclass(frozen=True, init=False)
class Prior:
    """A family and its arguments, as in `Prior("gamma", 2, 3)`. Invalid arguments raise an InputError."""

    family: str
    arguments: tuple[float, ...]

    def __init__(self, family: str, *arguments: float) -> None:
        object.__setattr__(self, "family", family)
        object.__setattr__(self, "arguments", arguments)
        member = self._member
        finite = [name for name in member.argument_names() if name not in member.MAY_BE_INFINITE]
        is_finite = all(math.isfinite(getattr(member, name)) for name in finite)
        if not (is_finite and member.evaluate(member.VALID) and member.evaluate(member.PRIOR_VALID)):
            raise InputError(f"{self} is not a valid prior; {_how_to_write(family)}")

    def __str__(self) -> str:
        return f"{self.family}({', '.join(map(repr, self.arguments))})"

    @cached_property
    def _member(self) -> Distribution:
        return PRIORS[self.family](*self.arguments)

    @cached_property
    def lowest(self) -> float:
        """The lower end of the support."""
        return float(self._member.evaluate(self._member.SUPPORT[0]))

    @cached_property
    def highest(self) -> float:
        """The upper end of the support."""
        return float(self._member.evaluate(self._member.SUPPORT[1]))

    @property
    def is_flat(self) -> bool:
        """Whether the prior is uniform on its `scale`, between two ends that the user chose."""
        return self._member.IS_FLAT

    @property
    def scale(self) -> Scale:
        """The transformation of the parameter under which the prior is evenly spread or bell-shaped."""
        return self._member.SCALE

    @property
    def median(self) -> float:
        return float(self.from_normal_quantiles(np.zeros(1))[0])

    def draw(self, size: int, rng: np.random.Generator) -> np.ndarray:
        """Draw `size` independent values."""
        return self._member.draw_as_prior(rng, size)

    def distribution(self) -> Any:
        """Return the prior as a frozen SciPy distribution."""
        return self._member.in_scipy()

    def allows(self, values: np.ndarray) -> np.ndarray:
        """Return whether each value lies in the support. A lower end that the user chose is included."""
        is_chosen = self._member.SUPPORT[0] in self._member.argument_names()
        is_above = values >= self.lowest if is_chosen else values > self.lowest
        return is_above & (values <= self.highest)

    def density(self, values: np.ndarray) -> np.ndarray:
        return np.exp(self.log_density(values))

    def log_density(self, values: np.ndarray) -> np.ndarray:
        """Return the log density at each value, which is -inf outside the support."""
        with np.errstate(all="ignore"):
            return np.where(self.allows(values), self._member.log_prior_density(values), -np.inf)

    def normal_quantiles(self, values: np.ndarray) -> np.ndarray:
        """Return the normal quantile of each value. One outside the support gets that of the nearer end."""
        with np.errstate(all="ignore"):
            return self._member.normal_quantiles(np.clip(values, self.lowest, self.highest))

    def from_normal_quantiles(self, z: np.ndarray) -> np.ndarray:
        """Return the values that have the normal quantiles `z`, kept from underflow and overflow."""
        low = MIN_VALUE if self.lowest == 0 else max(self.lowest, -MAX_VALUE)
        high = min(self.highest, MAX_VALUE)
        with np.errstate(all="ignore"):
            return np.clip(self._member.from_normal_quantiles(z), low, high)

    def span(self, tail: float) -> tuple[float, float]:
        """Return the support of a flat prior. For any other, leave out `tail` of the mass on each side."""
        if self.is_flat:
            return self.lowest, self.highest
        low, high = self.from_normal_quantiles(scipy.special.ndtri(tail) * np.array([1.0, -1.0]))
        return float(low), float(high)


def _how_to_write(family: str) -> str:
    definition = PRIORS[family]
    return f"write {definition.signature()} with {definition.PRIOR_NEEDS or definition.NEEDS}"


def make_prior(family: str, given: Sequence[tuple[str, float]]) -> Prior:
    """Make a prior from its arguments as they were written, each as (name, value).

    Arguments that go by position have an empty name, and come first.
    """
    arguments = []
    for value, is_rate in PRIORS[family].in_order(given, _how_to_write(family)):
        if is_rate and not value > 0:
            raise InputError(f"its {RECIPROCAL} must be positive, not {value:g}")
        arguments.append(1 / value if is_rate else value)
    return Prior(family, *arguments)
