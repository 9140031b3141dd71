"""Expression trees to vector code, with the terms that all particles share computed once."""

import functools
import math
import operator
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

from ..model.expression import Call, Expression, Name, Number, call, names_in
from ..model.reaction import Reaction
from ..vector import elementary
from ..vector.lanes import REAL, Array, Kernel, Value

_COMPARISONS: dict[str, Callable[[Value, Value], Value]] = {
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "==": Value.equals,
    "!=": Value.differs,
}
_INTRINSICS = {"sqrt": "sqrt", "abs": "fabs", "floor": "floor", "ceil": "ceil"}


@dataclass(frozen=True)
class Structure:
    """All that decides a network's machine code. No parameter value or count is part of it."""

    reactions: tuple[Reaction, ...]
    hidden: tuple[str, ...]
    unknown: tuple[str, ...]
    observed: tuple[str, ...]
    fixed: tuple[str, ...]
    checked: tuple[str, ...]  # the fixed parameters that keep the model's own values

    @property
    def rows(self) -> tuple[str, ...]:
        """What differs between particles: one row each of the state array."""
        return self.hidden + self.unknown

    @property
    def inputs(self) -> tuple[str, ...]:
        """What all particles share: the first entries of the array of constants."""
        return self.observed + self.fixed

    def observed_change(self, reaction: Reaction) -> tuple[int, ...]:
        return tuple(map(reaction.change, self.observed))


class Terms:
    """Emits expressions for one vector of particles, each distinct term once.

    A term with no particle's own value in it is read from `constants`, at the slot that `shared`
    assigns. With `state` None the terms are scalars: that is how those slots get filled.
    """

    def __init__(
        self,
        kernel: Kernel,
        structure: Structure,
        shared: dict[Expression, int],
        constants: Array,
        state: Callable[[int], Value] | None,
    ) -> None:
        self.kernel, self.structure, self.shared = kernel, structure, shared
        self.constants, self.state = constants, state
        self.rows = {name: row for row, name in enumerate(structure.rows)}
        self.known: dict[Expression, Value] = {}

    def is_shared(self, term: Expression) -> bool:
        return self.rows.keys().isdisjoint(names_in(term))

    def scalar(self, term: Expression) -> Value:
        return self.constants.item(self.shared.setdefault(term, len(self.shared)))

    def __call__(self, term: Expression) -> Value:
        if term not in self.known:
            self.known[term] = self.emit(term)
        return self.known[term]

    def emit(self, term: Expression) -> Value:
        if self.state is None:
            if isinstance(term, Number):
                return self.kernel.constant(term.value, REAL, None)
            return self.scalar(term) if isinstance(term, Name) else self.apply(term)
        if isinstance(term, Number):
            return self.kernel.constant(term.value)
        if self.is_shared(term):
            return self.kernel.splat(self.scalar(term))
        return self.state(self.rows[term.name]) if isinstance(term, Name) else self.apply(term)

    def apply(self, term: Call) -> Value:
        kernel, function = self.kernel, term.function
        if function == "^":
            return self.power(*term.arguments)
        values = [self(argument) for argument in (self.factors(term) if function == "*" else term.arguments)]
        match function:
            case "+" | "*" | "/":
                operation = {"+": operator.add, "*": operator.mul, "/": operator.truediv}[function]
                return functools.reduce(operation, values)
            case "negative":
                return -values[0]
            case "exp" | "log":
                return getattr(elementary, function)(values[0])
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
        if self.state is None or len(common) < 2:
            return product.arguments
        return [call("*", *common), *(factor for factor in product.arguments if factor not in common)]

    def power(self, base: Expression, exponent: Expression) -> Value:
        if isinstance(exponent, Number) and exponent.value == 0.5:
            return self.kernel.intrinsic("sqrt", self(base))
        if isinstance(exponent, Number) and exponent.value in range(65):
            return elementary.whole_power(self(base), int(exponent.value))
        if self.state is not None and self.is_shared(exponent):
            return elementary.shared_power(self(base), self.scalar(exponent))
        return elementary.power(self(base), self(exponent))

    def propensity(self, reaction: Reaction) -> Value:
        """Zero without the reactants. NaN if negative, not a number, or about to make a count negative."""
        kernel, rate = self.kernel, self(reaction.propensity)
        if reaction.mass_action and names_in(reaction.law) <= set(self.structure.checked):
            return rate  # the model has checked the constant, and the product vanishes by itself
        fault = rate < 0
        needs = [(self(Name(name)), needed, -reaction.change(name)) for name, needed in reaction.reactants]
        if emptied := [count < taken for count, _, taken in needs if taken > 0]:
            fault = fault | (functools.reduce(operator.or_, emptied) & (rate > 0))
        if lacking := [count < needed for count, needed, _ in needs]:
            rate = kernel.where(functools.reduce(operator.or_, lacking), 0.0, rate)
        return kernel.where(fault, math.nan, rate)

    def running_totals(self, reactions: Iterable[Reaction]) -> list[Value]:
        totals: list[Value] = []
        for reaction in reactions:
            rate = self.propensity(reaction)
            totals.append(totals[-1] + rate if totals else rate)
        return totals
