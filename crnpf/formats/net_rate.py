"""Split the net rate of a reversible reaction into the propensities of its two directions."""

from collections.abc import Collection

from ..base.errors import InputError
from ..model.expression import Call, Expression, Name, Number, call, names_in

Parts = tuple[Expression | None, Expression | None]


def split_net_rate(
    law: Expression, reactants: Collection[str], products: Collection[str]
) -> list[Expression]:
    """Read `law` as forward - backward, where common factors and a divisor may stand outside.

    Many pairs have the same difference but other fluctuations, so each direction must be plain to
    see: it has all of its own reactants as factors. A law that subtracts nothing runs forward only;
    level 2 calls a reaction reversible unless it says otherwise.
    """
    forward, backward = _parts(law)
    if backward is None and not _subtracts(law):
        return [law]
    if forward is None or backward is None or not (_uses(forward, reactants) and _uses(backward, products)):
        raise InputError(
            "it is reversible, and its net rate is not plainly `forward - backward`; write two irreversible "
            'reactions, or set reversible="false" if it runs one way'
        )
    return [forward, backward]


def _subtracts(term: Expression) -> bool:
    """Whether a minus sign could make `term` negative."""
    match term:
        case Call("exp" | "abs" | "sqrt", _):
            return False
        case Call("^", (base, _)):
            return _subtracts(base)
        case Call("+", (Name(), Call("negative", (Number(),)))):
            return False
        case Call(function, arguments):
            return function == "negative" or any(map(_subtracts, arguments))
    return isinstance(term, Number) and term.value < 0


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


def _parts(term: Expression) -> Parts:
    """What `term` adds and what it subtracts."""
    match term:
        case Call("negative", (inner,)):
            return _parts(inner)[::-1]
        case Call("+", terms):
            sides = zip(*map(_parts, terms), strict=True)
            added, subtracted = ([part for part in side if part is not None] for side in sides)
            return _sum(added), _sum(subtracted)
        case Call("/", (numerator, divisor)):
            first, second = (part and call("/", part, divisor) for part in _parts(numerator))
            return first, second
        case Call("*", factors):
            signed = [index for index, factor in enumerate(factors) if _is_signed(factor)]
            if len(signed) == 1:
                before, after = factors[: signed[0]], factors[signed[0] + 1 :]
                first, second = (
                    part and call("*", *before, part, *after) for part in _parts(factors[signed[0]])
                )
                return first, second
    return term, None


def _is_signed(factor: Expression) -> bool:
    """The (P - 1) of a dimerization is a count, not a difference of two rates."""
    added, subtracted = _parts(factor)
    if subtracted is None:
        return False
    return added is None or not (isinstance(added, Name) and isinstance(subtracted, Number))


def _sum(terms: list[Expression]) -> Expression | None:
    return call("+", *terms) if len(terms) > 1 else terms[0] if terms else None
