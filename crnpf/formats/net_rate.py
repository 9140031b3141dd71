"""Split the net rate of a reversible reaction into the propensities of its two directions."""

from collections.abc import Collection, Mapping

import numpy as np

from ..base.errors import InputError
from ..model.expression import Call, Expression, Number, call, evaluate_cleanly, names_in

Parts = tuple[Expression | None, Expression | None]

_COUNTS = np.array([0, 0, 0, 1, 1, 2, 3, 4, 5, 7, 10, 30, 100, 1e3, 1e4, 1e6, 1e9, 1e12])
_STATES = 1000


def split_net_rate(
    law: Expression, reactants: Collection[str], products: Collection[str], parameters: Mapping[str, float]
) -> list[Expression]:
    """Read `law` as forward - backward, where common factors and a divisor may stand outside.

    A law that no counts make negative, such as X (X - 1) / 2, runs forward only: level 2 calls a reaction
    reversible unless it says otherwise. Many pairs have the same difference but other fluctuations, so
    each direction must be plain to see: it has all of its own reactants as factors.
    """
    signs = _Signs(law, parameters)
    if not signs.can_be_negative(law):
        return [law]
    forward, backward = signs.parts(law)
    if forward is None or backward is None or not (_uses(forward, reactants) and _uses(backward, products)):
        raise InputError("it is reversible, and its net rate is not plainly `forward - backward`")
    return [forward, backward]


def _uses(part: Expression, species: Collection[str]) -> bool:
    """Whether every one of `species` is a factor of `part`, so that it vanishes without them."""
    return all(_vanishes(part, name) for name in species)


def _vanishes(term: Expression, name: str) -> bool:
    match term:
        case Call("*", factors):
            return any(_vanishes(factor, name) for factor in factors)
        case Call("+", terms):
            return all(_vanishes(each, name) for each in terms)
        case Call("/" | "^", (first, _)):
            return _vanishes(first, name)
    return not isinstance(term, Call) and name in names_in(term)


class _Signs:
    """Tries terms on a spread of counts, the same on every call."""

    def __init__(self, law: Expression, parameters: Mapping[str, float]) -> None:
        rng = np.random.default_rng(0)
        # A rate of zero may be set to something else later, and must not hide its direction.
        self.values = {
            name: (parameters[name] or 1e-3) if name in parameters else rng.choice(_COUNTS, _STATES)
            for name in sorted(names_in(law))
        }

    def can_be_negative(self, term: Expression) -> bool:
        return bool((evaluate_cleanly(term, self.values) < 0).any())

    def parts(self, term: Expression) -> Parts:
        """What `term` adds and what it subtracts."""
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
    return call("+", *terms) if len(terms) > 1 else terms[0] if terms else None
