"""Emit the log probability of a censored reading, which is known only to lie in a range.

A family with a formula for that (`Distribution.LOG_RANGE_PROBABILITY`) uses it. For any other, which is a
family of counts, the densities in the range are summed. Nothing is assumed about their shape unless the
family declares `FALLS_BEYOND_MEAN`. `densities.py` calls this for each column that has ranges in the data.
"""

import math
from collections.abc import Mapping

from ..model.censoring import FIRST_COUNT, LAST_COUNT
from ..model.distribution import NEGLIGIBLE_LOG_TERM, Distribution
from ..model.expression import Expression, Name
from ..model.parser import formula
from ..vector import elementary
from ..vector.lanes import Value, Variable
from .structure import range_of
from .terms import Terms

Parts = Mapping[str, Expression]  # what stands for each name in a family's formulas

_MIN_COMPLEMENT = 1e-4  # 1 - P(counts below the range) has enough digits if it is at least this
_MAX_TAIL_TERMS = 1e5  # of a falling tail that are summed; the rest is extrapolated


def _ends(column: int) -> dict[str, Expression]:
    """Return the names under which the constants hold a column's range. They hold NaN if it has none."""
    return {part: Name(name) for part, name in range_of(column)._asdict().items()}


def log_range_probability(terms: Terms, family: type[Distribution], parts: Parts, column: int) -> Value:
    """Emit the log probability of a column's range: 0 if there is none, and NaN if invalid."""
    kernel = terms.kernel
    ends = _ends(column)
    result = Variable(kernel.constant(0.0))
    with kernel.when(terms.scalar(formula("low == low", **ends)) > 0):
        terms = terms.anew()
        if family.LOG_RANGE_PROBABILITY:
            found = terms(formula(family.LOG_RANGE_PROBABILITY, **ends, **parts))
        else:
            first, last = (terms.scalar(formula(each, **ends)) for each in (FIRST_COUNT, LAST_COUNT))
            found = _CountSums(terms, family, parts).between(first, last)
        is_valid = terms.anew()(formula(family.VALID, **parts)).differs(0)
        result.value = kernel.where(is_valid, found, math.nan)
    return result.value


def max_log_range_probability(terms: Terms, family: type[Distribution], parts: Parts, column: int) -> Value:
    """Emit an upper bound on `log_range_probability` over all values of the family's first argument."""
    return terms(formula(f"if(low == low, {family.MAX_LOG_RANGE_PROBABILITY}, 0)", **_ends(column), **parts))


class _CountSums:
    """Emits sums of a count family's densities, as logarithms, for a SIMD vector of states (lanes)."""

    def __init__(self, terms: Terms, family: type[Distribution], parts: Parts) -> None:
        self.terms = terms
        self.kernel = terms.kernel
        self.family = family
        self.parts = parts
        # The count beyond which a lane's sum may end: at once, or when its terms have become negligible.
        if family.FALLS_BEYOND_MEAN:
            self.may_end_after = terms(formula(family.MEAN, **parts))
        else:
            self.may_end_after = terms(formula(f"if({family.VALID}, {family.SUPPORT[1]}, nan)", **parts))

    def between(self, first: Value, last: Value) -> Value:
        """Emit log P(first <= Y <= last), for scalar ends of which the last may be infinite.

        A range without an upper end is taken as 1 minus the counts below it, unless that leaves too few
        digits.
        """
        kernel = self.kernel
        is_open = last.equals(math.inf)
        is_defined = self.may_end_after.equals(self.may_end_after)
        below = self._sum(kernel.scalar(0.0), kernel.where(is_open, first - 1.0, -1.0), is_defined)
        complement = kernel.where(is_open, 1.0 - elementary.exp(below), 0.0)
        is_accurate = complement > _MIN_COMPLEMENT
        if self.family.FALLS_BEYOND_MEAN:
            inside = self._sum(first, kernel.where(is_open, first + _MAX_TAIL_TERMS, last), ~is_accurate)
            inside = elementary.log_add(inside, kernel.where(is_open, self._far_tail(first), -math.inf))
        else:
            inside = self._sum(first, last, ~is_accurate)
        return kernel.where(is_accurate, elementary.log(complement), inside)

    def _log_density(self, count: Value) -> Value:
        at_count = self.terms.anew(**{"@count": self.kernel.splat(count)})
        return at_count(formula(self.family.log_density_formula(), y=Name("@count"), **self.parts))

    def _sum(self, low: Value, high: Value, wanted: Value) -> Value:
        """Emit the sum over the counts from `low` to `high`, for the lanes where it is `wanted`."""
        kernel = self.kernel
        total = Variable(kernel.constant(-math.inf))
        count = Variable(low)
        with kernel.when((low <= high) & wanted.any()), kernel.repeat() as again:
            term = self._log_density(count.value)
            total.value = elementary.log_add(total.value, term)
            goes_on = count.value <= self.may_end_after
            if self.family.FALLS_BEYOND_MEAN:
                goes_on |= term > total.value - NEGLIGIBLE_LOG_TERM
            count.value += 1.0
            again.value = (goes_on & wanted).any() & (count.value <= high)
        return total.value

    def _far_tail(self, first: Value) -> Value:
        """Emit the sum beyond _MAX_TAIL_TERMS from `first`, extrapolated as a geometric series."""
        term = self._log_density(first + (_MAX_TAIL_TERMS + 1.0))
        following = self._log_density(first + (_MAX_TAIL_TERMS + 2.0))
        series = term - elementary.log(1.0 - elementary.exp(following - term))
        return self.kernel.where(following < term, series, -math.inf)
