"""Moving in steps: where a step ends, and from which law each reaction's firings in it come."""

import math
from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

from .expression import Call, Expression, Name, Number, call
from .parser import formula
from .reaction import Reaction

LARGEST_COUNT = 2.0**53  # that a number can hold
SLACK = 1e-3  # a stretch within this share of a whole number of steps takes that number
_ROUNDED = 1e-9  # of a step: an end this near a short decimal is meant to be that
_CLOCK_ROUNDING = 2.0**-47  # likewise, of a time so large that a few dozen roundings are more


def end_of_step(start: Expression, cut: Expression, step: float) -> Expression:
    """The first of the fewest equal steps up to the `cut`. From its end, the same rule gives the others."""
    ratio = formula("(cut - start) / step", cut=cut, start=start, step=Number(step))
    nearest = formula("floor(ratio + 0.5)", ratio=ratio)
    count = formula(f"if(abs(ratio - n) <= {SLACK} * n, n, ceil(ratio))", ratio=ratio, n=nearest)
    end = formula("start + (cut - start) / count", cut=cut, start=start, count=count)
    # Five steps of 0.1 must end at 0.5, where a rate may switch, and not a rounding error before it.
    scale = Number(10.0 ** min(max(3 - math.floor(math.log10(step)), 0), 22))
    short = formula("floor(end * scale + 0.5) / scale", end=end, scale=scale)
    near = formula(f"max({_ROUNDED * step!r}, {_CLOCK_ROUNDING!r} * abs(end))", end=end)
    tidy = formula("if(abs(short - end) < near, short, end)", short=short, end=end, near=near)
    return formula("if(count > 1, tidy, cut)", count=count, tidy=tidy, cut=cut)


class Draws(NamedTuple):
    """Reactions, by what their net effect lowers."""

    sources: list[Reaction]  # nothing
    exits: dict[str, list[Reaction]]  # that one count, by one
    others: list[Reaction]

    @classmethod
    def of(cls, reactions: Iterable[Reaction]) -> "Draws":
        draws = cls([], {}, [])
        for reaction in reactions:
            match list(used_up(reaction).items()):
                case []:
                    draws.sources.append(reaction)
                case [(species, 1)]:
                    draws.exits.setdefault(species, []).append(reaction)
                case _:
                    draws.others.append(reaction)
        return draws


def used_up(reaction: Reaction) -> dict[str, int]:
    """By one firing."""
    return {name: -reaction.change(name) for name, _ in reaction.reactants if reaction.change(name) < 0}


def for_each_of(species: str, reaction: Reaction) -> Reaction | None:
    """One whose propensity is this one's over a count that is not 0, if the count plainly cancels."""
    if (species, 1) not in reaction.reactants:
        return None
    law = reaction.law if reaction.mass_action else _without(Name(species), reaction.law)
    others = tuple(each for each in reaction.reactants if each[0] != species)
    return replace(reaction, reactants=others, law=law) if law else None


def _without(factor: Name, term: Expression) -> Expression | None:
    if term == factor:
        return Number(1.0)
    if isinstance(term, Call) and term.function in ("*", "/"):
        for at, argument in enumerate(term.arguments if term.function == "*" else term.arguments[:1]):
            if rest := _without(factor, argument):
                return call(term.function, *term.arguments[:at], rest, *term.arguments[at + 1 :])
    return None
