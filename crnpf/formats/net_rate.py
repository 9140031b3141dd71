"""Split the net rate of a reversible reaction into the propensities of its two directions.

SBML gives a reversible reaction one kinetic law, the forward rate minus the backward rate. A stochastic model
needs the two separately, and their difference does not determine them: adding the same term to both changes
the fluctuations but not the net rate. So a kinetic law is split only if it is written as a difference in
which each side has all of its own reactants as factors. Signs are found numerically, by evaluating terms at a
fixed pseudo-random set of counts. `sbml` calls `split_net_rate`.
"""

from collections.abc import Collection, Mapping

import numpy as np

from ..base.errors import InputError
from ..model.expression import Call, Expression, Number, call, evaluate_cleanly, names_in

# What an expression adds and what it subtracts. None stands for nothing.
Parts = tuple[Expression | None, Expression | None]

# The counts at which signs are tested. Most are small, since that is where terms such as X - 1 change sign.
_TEST_COUNTS = np.array([0, 0, 0, 1, 1, 2, 3, 4, 5, 7, 10, 30, 100, 1e3, 1e4, 1e6, 1e9, 1e12])
_TEST_STATES = 1000  # random combinations of those counts
# Used for a parameter whose value is 0. The user may change it later, so its term must still show its sign.
_STAND_IN_FOR_ZERO = 1e-3


def split_net_rate(
    rate: Expression, reactants: Collection[str], products: Collection[str], parameters: Mapping[str, float]
) -> list[Expression]:
    """Return the propensities [forward, backward] of a net rate, or [rate] if it is never negative.

    Common factors and a common divisor may stand outside the difference. A rate that no counts make negative,
    such as X (X - 1) / 2, runs forward only: SBML level 2 calls every reaction reversible unless the file
    says otherwise. `reactants` and `products` are the names of species, and `parameters` gives the value of
    each parameter in `rate`.

    Raises an InputError if the rate can be negative but has no such plain split.
    """
    signs = _SignTester(rate, parameters)
    if not signs.can_be_negative(rate):
        return [rate]
    forward, backward = signs.parts(rate)
    if (
        forward is None
        or backward is None
        or not (_has_factors(forward, reactants) and _has_factors(backward, products))
    ):
        raise InputError("it is reversible, and its net rate is not plainly `forward - backward`")
    return [forward, backward]


def _has_factors(part: Expression, species: Collection[str]) -> bool:
    """Return whether every one of `species` is a factor of `part`, so that it vanishes without them."""
    return all(_vanishes(part, name) for name in species)


def _vanishes(term: Expression, name: str) -> bool:
    """Return whether the form of `term` shows it to be zero when the count of `name` is."""
    match term:
        case Call("*", factors):
            return any(_vanishes(factor, name) for factor in factors)
        case Call("+", terms):
            return all(_vanishes(each, name) for each in terms)
        case Call("/" | "^", (first, _)):
            return _vanishes(first, name)
    return not isinstance(term, Call) and name in names_in(term)


class _SignTester:
    """Finds the signs of the terms of a rate by evaluating them at test states, which are always the same."""

    def __init__(self, rate: Expression, parameters: Mapping[str, float]) -> None:
        rng = np.random.default_rng(0)
        self.values = {
            name: (parameters[name] or _STAND_IN_FOR_ZERO)
            if name in parameters
            else rng.choice(_TEST_COUNTS, _TEST_STATES)
            for name in sorted(names_in(rate))
        }

    def can_be_negative(self, term: Expression) -> bool:
        return bool((evaluate_cleanly(term, self.values) < 0).any())

    def parts(self, term: Expression) -> Parts:
        """Return (added, subtracted), whose difference is `term`.

        A term that cannot be split is all added.
        """
        match term:
            case Call("negative", (inner,)):
                return self.parts(inner)[::-1]
            case Number(value) if value < 0:
                return None, Number(-value)
            case _ if not self.can_be_negative(term):
                return term, None
            case Call("+", terms):
                sides = zip(*map(self.parts, terms), strict=True)
                added, subtracted = ([part for part in side if part is not None] for side in sides)
                return _sum(added), _sum(subtracted)
            case Call("/", (numerator, divisor)) if not self.can_be_negative(divisor):
                first, second = (part and call("/", part, divisor) for part in self.parts(numerator))
                return first, second
            case Call("*", factors):
                for index, factor in enumerate(factors):
                    before, after = factors[:index], factors[index + 1 :]
                    if len(factors) == 1 or not self.can_be_negative(call("*", *before, *after)):
                        first, second = (
                            part and call("*", *before, part, *after) for part in self.parts(factor)
                        )
                        return first, second
        return term, None


def _sum(terms: list[Expression]) -> Expression | None:
    if len(terms) > 1:
        return call("+", *terms)
    return terms[0] if terms else None
