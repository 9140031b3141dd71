"""Random numbers in an event's `set`, as in `log_beta: log_beta + normal(0, sigma)`.

Each call of a distribution is an independent draw. `event_list.py` takes the calls out of the assignments and
puts a name in the place of each, so that an expression tree never holds anything random. `kernels/draws.py`
compiles the draws.
"""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from .distribution import Distribution
from .expression import Call, Expression, Name, Number, call, substitute
from .families import DRAWS
from .parser import Named

_ALWAYS = Number(1.0)


@dataclass(frozen=True)
class Draw:
    """One call of a distribution. Its arguments may name earlier draws of the same event."""

    name: str  # which stands for its value in the event's assignments
    family: str
    arguments: tuple[Expression, ...]
    # Not 0 where the `if`s around the call select it. Elsewhere its arguments need not be valid.
    is_used: Expression = _ALWAYS

    @property
    def distribution(self) -> type[Distribution]:
        return DRAWS[self.family]

    @property
    def is_always_used(self) -> bool:
        return self.is_used == _ALWAYS

    def substituted(self, replacements: Mapping[str, Expression]) -> "Draw":
        arguments = tuple(substitute(each, replacements) for each in self.arguments)
        return replace(self, arguments=arguments, is_used=substitute(self.is_used, replacements))


def _call_of(family: type[Distribution], given: Named) -> Expression:
    """Return the call of a family with its arguments in order, however they were named."""
    ordered = family.in_order(given, f"write {family.signature()}")
    arguments = (call("/", Number(1.0), tree) if is_rate else tree for tree, is_rate in ordered)
    return call(family.family_name(), *arguments)


# For the parser: how to build the call of each family.
CALLS = {name: functools.partial(_call_of, family) for name, family in DRAWS.items()}


def without_draws(trees: Sequence[Expression]) -> tuple[list[Expression], tuple[Draw, ...]]:
    """Return the trees with a name in place of each call of a distribution, and the draws for those names."""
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
        draws.append(Draw(f"@draw {len(draws) + 1}", tree.function, arguments, is_used))
        return Name(draws[-1].name)

    return [named(tree, _ALWAYS) for tree in trees], tuple(draws)


def _has_draws(tree: Expression) -> bool:
    return isinstance(tree, Call) and not tree.functions.isdisjoint(DRAWS)
