"""Random numbers in an event's `set` or a parameter's value, as in `log_beta + normal(0, sigma)`.

Each call of a distribution is an independent draw. The calls are taken out, and a name is put in the place of
each, so that an expression tree never holds anything random. `kernels/draws.py` compiles the draws of events,
and `effects.py` makes those of parameters.
"""

import functools
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace

from .distribution import Distribution
from .expression import Call, Expression, Name, Number, call, is_never_negative, substitute
from .families import DRAWS
from .parser import Named

_ALWAYS = Number(1.0)


@dataclass(frozen=True)
class Draw:
    """One call of a distribution. Its arguments may name earlier draws."""

    name: str  # which stands for its value in expressions
    family: str
    arguments: tuple[Expression, ...]
    # Not 0 where the `if`s around the call select it. Elsewhere its arguments need not be valid.
    is_used: Expression = _ALWAYS
    parameter: str = ""  # in whose value it stands, if it is that of a random effect

    @property
    def distribution(self) -> type[Distribution]:
        return DRAWS[self.family]

    @property
    def is_always_used(self) -> bool:
        return self.is_used == _ALWAYS

    @property
    def parts(self) -> tuple[Expression, ...]:
        """The expressions on which it depends."""
        return *self.arguments, self.is_used

    def is_never_negative(self, signed: Collection[str]) -> bool:
        """Return whether its form shows that, if only the `signed` names can be negative."""
        lowest = self.distribution.tree(self.distribution.SUPPORT[0], self.arguments)
        return is_never_negative(lowest, signed)

    def rewritten(self, rewrite: Callable[[Expression], Expression]) -> "Draw":
        return replace(self, arguments=tuple(map(rewrite, self.arguments)), is_used=rewrite(self.is_used))

    def substituted(self, replacements: Mapping[str, Expression]) -> "Draw":
        return self.rewritten(lambda tree: substitute(tree, replacements))


def first_value_of(effect: str) -> str:
    """Return the name of the variable that keeps a random effect's first value, where one is needed."""
    return f"@first {effect}"


def _call_of(family: type[Distribution], given: Named) -> Expression:
    """Return the call of a family with its arguments in order, however they were named."""
    ordered = family.in_order(given, f"write {family.signature()}")
    arguments = (call("/", Number(1.0), tree) if is_rate else tree for tree, is_rate in ordered)
    return call(family.family_name(), *arguments)


# For the parser: how to build the call of each family.
CALLS = {name: functools.partial(_call_of, family) for name, family in DRAWS.items()}


def without_draws(
    trees: Sequence[Expression], parameter: str = ""
) -> tuple[list[Expression], tuple[Draw, ...]]:
    """Return the trees with a name in place of each call of a distribution, and the draws for those names.

    If the tree is the value of a `parameter`, the names say so.
    """
    draws: list[Draw] = []

    def named(tree: Expression, is_used: Expression) -> Expression:
        if not (isinstance(tree, Call) and _has_draws(tree)):
            return tree
        if tree.function == "if":
            condition = named(tree.arguments[0], is_used)
            yes, no = (call("*", is_used, call(test, condition, Number(0.0))) for test in ("!=", "=="))
            return call("if", condition, named(tree.arguments[1], yes), named(tree.arguments[2], no))
        arguments = tuple(named(each, is_used) for each in tree.arguments)
        if tree.function not in DRAWS:
            return call(tree.function, *arguments)
        name = f"@draw {len(draws) + 1}" + (f" of {parameter}" if parameter else "")
        draws.append(Draw(name, tree.function, arguments, is_used, parameter))
        return Name(draws[-1].name)

    return [named(tree, _ALWAYS) for tree in trees], tuple(draws)


def _has_draws(tree: Expression) -> bool:
    return isinstance(tree, Call) and not tree.functions.isdisjoint(DRAWS)
