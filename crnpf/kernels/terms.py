"""Expression trees to vector code, with the terms that all particles share computed once."""

import functools
import itertools
import math
import operator
from collections.abc import Callable, Iterable, Mapping, Sequence

from ..model import bounds
from ..model.expression import (
    CLOCK,
    ROUNDING,
    Call,
    Expression,
    Name,
    Number,
    call,
    is_never_negative,
    magnitude,
    names_in,
    substitute,
    subtracts,
)
from ..model.reaction import Reaction
from ..vector import elementary
from ..vector.lanes import BIT, Array, Kernel, Value
from .structure import Structure

_COMPARISONS: dict[str, Callable[[Value, Value], Value]] = {
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "==": Value.equals,
    "!=": Value.differs,
}
_INTRINSICS = {"sqrt": "sqrt", "abs": "fabs", "floor": "floor", "ceil": "ceil"}


class Terms:
    """Emits expressions for one vector of particles, each distinct term once.

    `varying` loads what differs between the lanes. A term with none of that in it is read from
    `constants`, at the slot that `shared` assigns. With `varying` None the terms are scalars: that is
    how those slots get filled.
    """

    def __init__(
        self,
        kernel: Kernel,
        structure: Structure,
        shared: dict[Expression, int],
        constants: Array,
        varying: Mapping[str, Callable[[], Value]] | None,
    ) -> None:
        self.kernel, self.structure, self.shared = kernel, structure, shared
        self.constants, self.varying = constants, varying
        self.known: dict[Expression, Value] = {}

    def anew(self, **values: Value) -> "Terms":
        """For after the state has changed, with `values` in place of what memory holds."""
        given = {name: functools.partial(lambda value: value, value) for name, value in values.items()}
        return Terms(
            self.kernel, self.structure, self.shared, self.constants, {**(self.varying or {}), **given}
        )

    def is_shared(self, term: Expression) -> bool:
        return not any(name in (self.varying or ()) for name in names_in(term))

    def scalar(self, term: Expression) -> Value:
        return self.constants.item(self.shared.setdefault(term, len(self.shared)))

    def __call__(self, term: Expression) -> Value:
        if term not in self.known:
            self.known[term] = self.emit(term)
        return self.known[term]

    def emit(self, term: Expression) -> Value:
        if self.varying is None:
            if isinstance(term, Number):
                return self.kernel.scalar(term.value)
            return self.scalar(term) if isinstance(term, Name) else self.apply(term)
        if isinstance(term, Number):
            return self.kernel.constant(term.value)
        if self.is_shared(term):
            return self.kernel.splat(self.scalar(term))
        return self.varying[term.name]() if isinstance(term, Name) else self.apply(term)

    def apply(self, term: Call) -> Value:
        kernel, function = self.kernel, term.function
        match term:
            case Call("^", (base, exponent)):
                return self.power(base, exponent)
            case Call("log", (Call("factorial", (argument,)),)):
                return elementary.log_factorial(self(argument))
            case Call("lowest" | "highest", (Call() as inner,)):
                return self(bounds.expand(function, inner))
        values = [self(argument) for argument in (self.factors(term) if function == "*" else term.arguments)]
        match function:
            case "+" | "*" | "/":
                operation = {"+": operator.add, "*": operator.mul, "/": operator.truediv}[function]
                return functools.reduce(operation, values)
            case "negative":
                return -values[0]
            case "exp" | "log" | "deviance" | "factorial_rest" | "normal_between":
                return getattr(elementary, function)(*values)
            case "min" | "max":
                pick = kernel.minimum if function == "min" else kernel.maximum
                return functools.reduce(lambda a, b: kernel.where(a.differs(a), a, pick(a, b)), values)
            case "if":
                return kernel.where(values[0].differs(0), values[1], values[2])
            case "factorial":
                return kernel.each_lane("tgamma", values[0] + 1.0)
        if function in _COMPARISONS:
            return kernel.where(_COMPARISONS[function](*values), 1.0, 0.0)
        if function in _INTRINSICS:
            return kernel.intrinsic(_INTRINSICS[function], values[0])
        return kernel.each_lane(function, values[0])

    def factors(self, product: Call) -> Sequence[Expression]:
        """The factors, with those that all particles share made into one."""
        common = [factor for factor in product.arguments if self.is_shared(factor)]
        if self.varying is None or len(common) < 2:
            return product.arguments
        return [call("*", *common), *(factor for factor in product.arguments if factor not in common)]

    def power(self, base: Expression, exponent: Expression) -> Value:
        if isinstance(exponent, Number) and exponent.value == 0.5:
            return self.kernel.intrinsic("sqrt", self(base))
        if isinstance(exponent, Number) and exponent.value in range(65):
            return elementary.whole_power(self(base), int(exponent.value))
        if self.varying is not None and self.is_shared(exponent):
            return elementary.shared_power(self(base), self.scalar(exponent))
        return elementary.power(self(base), self(exponent))

    def propensity(self, reaction: Reaction, clock: Expression | None = None) -> Value:
        """Zero without the reactants, and NaN if it is negative beyond rounding.

        Checks that cannot fail are left out.
        """
        kernel, law = self.kernel, substitute(reaction.propensity, {CLOCK: clock or Name(CLOCK)})
        factors = self.outer_factors(law)
        rate = self(call("*", *factors))
        if not is_never_negative(reaction.law, self.structure.signed):
            negative: Value | float = math.nan
            if subtracts(reaction.law):
                negative = kernel.where(-rate < self(magnitude(law)) * ROUNDING, 0.0, math.nan)
            rate = kernel.where(rate < 0, negative, rate)
        elif self.vanishes_by_itself(reaction, factors):
            return rate
        return self.if_possible(reaction, rate)

    def outer_factors(self, law: Expression) -> list[Expression]:
        """A shared divisor of the whole law becomes a factor, which costs the lanes no division."""
        match law:
            case Call("*", factors):
                return [each for factor in factors for each in self.outer_factors(factor)]
            case Call("/", (top, bottom)) if self.is_shared(bottom) and not self.is_shared(top):
                return [*self.outer_factors(top), call("/", Number(1.0), bottom)]
        return [law]

    def vanishes_by_itself(self, reaction: Reaction, factors: Sequence[Expression]) -> bool:
        """Whether the law is a plain product with a zero in it whenever a reactant is lacking."""
        counts = {*self.structure.hidden, *self.structure.observed}
        plain = all(
            isinstance(each, Name) or not names_in(each) & counts for each in self.outer_factors(reaction.law)
        )
        return plain and (
            reaction.mass_action
            or all(needed == 1 and Name(name) in factors for name, needed in reaction.reactants)
        )

    def constant_of_monomial(self, reaction: Reaction) -> Expression | None:
        """If the propensity is a shared constant times a few counts, that constant."""
        factors = self.outer_factors(reaction.propensity)
        own = [each for each in factors if not self.is_shared(each)]
        plain = is_never_negative(reaction.law, self.structure.signed) and self.vanishes_by_itself(
            reaction, factors
        )
        if (
            plain
            and len(own) <= 8
            and all(
                isinstance(each, Name) or self.is_shared(each) for each in self.outer_factors(reaction.law)
            )
        ):
            return call("*", Number(1.0), *(each for each in factors if self.is_shared(each)))
        return None

    def if_possible(self, reaction: Reaction, rate: Value) -> Value:
        if lacking := [self(Name(name)) < needed for name, needed in reaction.reactants]:
            return self.kernel.where(functools.reduce(operator.or_, lacking), 0.0, rate)
        return rate

    def propensity_bounds(self, reaction: Reaction) -> tuple[Value, Value]:
        """The least and the most that the propensity can be within the window."""
        if CLOCK not in names_in(reaction.law):
            return (self.propensity(reaction),) * 2
        low, high = (self(bounds.bound(side, reaction.propensity)) for side in bounds.SIDES)
        high = self.kernel.where(high <= 0, self.propensity(reaction, Name(bounds.FROM)), high)
        return self.if_possible(reaction, self.kernel.maximum(low, 0.0)), self.if_possible(reaction, high)

    def total_bounds(self, reactions: Iterable[Reaction]) -> tuple[Value, Value]:
        pairs = [self.propensity_bounds(reaction) for reaction in reactions] or [
            (self.kernel.constant(0.0),) * 2
        ]
        low, high = (functools.reduce(operator.add, side) for side in zip(*pairs, strict=True))
        return low, high

    def running_totals(self, reactions: Iterable[Reaction]) -> list[Value]:
        return list(itertools.accumulate(map(self.propensity, reactions), operator.add))

    def any(self, conditions: Iterable[Expression]) -> Value:
        return functools.reduce(
            operator.or_, (self(each).differs(0) for each in conditions), self.kernel.constant(0, BIT)
        )

    def instant_at(self, time: Value) -> Value:
        """The least change of a clock there."""
        return self.kernel.maximum(self.kernel.intrinsic("fabs", time) * 2.0**-52, 1e-200)

    def next_alarm(self, now: Value, is_strict: Value | None = None) -> Value:
        """The next time at which an event's condition can flip: at a root or, if strict, just after it."""
        kernel, soonest = self.kernel, self.kernel.constant(math.inf)
        for alarm in dict.fromkeys(alarm for event in self.structure.events for alarm in event.alarms):
            root = self(alarm)
            is_due = root.equals(now) if is_strict is None else root.equals(now) & is_strict
            due = kernel.where(root > now, root, kernel.where(is_due, root + self.instant_at(root), math.inf))
            soonest = kernel.minimum(due, soonest)
        return soonest
