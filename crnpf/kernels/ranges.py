"""The log of the chance that a reading lies in a range. It is 0 for a cell that is no range."""

import math
from collections.abc import Callable, Mapping

from ..model.expression import Expression, Name
from ..model.laws import FIRST_COUNT, LAST_COUNT, Law
from ..model.parser import formula
from ..model.readings import Reading
from ..vector import elementary
from ..vector.lanes import Value, Variable
from .structure import range_of
from .terms import Terms

_UNSEEN = 45.0  # a term past the mean that is this far below the sum ends it
_LEAST_COMPLEMENT = 1e-4  # from which 1 minus the chance of the other counts is accurate
_LONGEST_TAIL = 1e5  # counts that are added up


def _ends(column: int) -> dict[str, Expression]:
    return {part: Name(name) for part, name in range_of(column)._asdict().items()}


def log_chance(terms: Terms, reading: Reading, parts: Mapping[str, Expression], column: int) -> Value:
    kernel, law, ends = terms.kernel, reading.law, _ends(column)
    chance = Variable(kernel.constant(0.0))
    with kernel.when(terms.scalar(formula("low == low", **ends)) > 0):
        terms = terms.anew()
        if law.log_chance:
            found = terms(formula(law.log_chance, **ends, **parts))
        else:
            found = _of_counts(terms, law, parts, ends)
        chance.value = kernel.where(terms.anew()(formula(law.valid, **parts)).differs(0), found, math.nan)
    return chance.value


def most_log_chance(terms: Terms, law: Law, parts: Mapping[str, Expression], column: int) -> Value:
    return terms(formula(f"if(low == low, {law.most_log_chance}, 0)", **_ends(column), **parts))


def _of_counts(
    terms: Terms, law: Law, parts: Mapping[str, Expression], ends: Mapping[str, Expression]
) -> Value:
    """A range without an end is what the counts below it leave, unless that is too little to tell."""
    kernel = terms.kernel
    first, last = (terms.scalar(formula(each, **ends)) for each in (FIRST_COUNT, LAST_COUNT))
    mean, is_open = terms(formula(law.mean, **parts)), last.equals(math.inf)

    def density(count: Value) -> Value:
        return terms.anew(**{"@count": count})(formula(law.log_density, y=Name("@count"), **parts))

    def add_up(low: Value, high: Value, wanted: Value) -> Value:
        return _sum(density, low, high, mean, wanted)

    below = add_up(kernel.scalar(0.0), kernel.where(is_open, first - 1.0, -1.0), mean.equals(mean))
    complement = kernel.where(is_open, 1.0 - elementary.exp(below), 0.0)
    is_accurate = complement > _LEAST_COMPLEMENT
    inside = add_up(first, kernel.where(is_open, first + _LONGEST_TAIL, last), ~is_accurate)
    # What is left after so many counts falls almost geometrically.
    term, following = (density(kernel.splat(first + (_LONGEST_TAIL + more))) for more in (1.0, 2.0))
    rest = term - elementary.log(1.0 - elementary.exp(following - term))
    rest = kernel.where(following < term, rest, -math.inf)
    inside = elementary.log_add(inside, kernel.where(is_open, rest, -math.inf))
    return kernel.where(is_accurate, elementary.log(complement), inside)


def _sum(density: Callable[[Value], Value], low: Value, high: Value, mean: Value, wanted: Value) -> Value:
    """Over the counts from `low` to `high`, in the lanes where it is `wanted`."""
    kernel = mean.kernel
    total, count = Variable(kernel.constant(-math.inf)), Variable(low)
    with kernel.when((low <= high) & wanted.any()), kernel.repeat() as again:
        term = density(kernel.splat(count.value))
        total.value = elementary.log_add(total.value, term)
        goes_on = (count.value <= mean) | (term > total.value - _UNSEEN)
        count.value += 1.0
        again.value = (goes_on & wanted).any() & (count.value <= high)
    return total.value
