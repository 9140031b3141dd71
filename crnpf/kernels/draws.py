"""Emit the random numbers that an event's assignments draw, for a block of particles.

Each family says in its `DRAW` how it is made from a few *variates*: uniform, normal, gamma, Poisson and
binomial numbers. `vector/samplers.py` has a kernel for each of those, which fills a whole block. A variate's
arguments may depend on earlier variates, as the mean of a Poisson number does on a gamma number in a negative
binomial draw. So the variates are drawn in *stages*: one pass over the block computes the arguments of all
that are ready, and the samplers are then called. `events.py` is the caller.
"""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from typing import NamedTuple

from ..model.distribution import Variate
from ..model.draws import Draw
from ..model.expression import Expression, Name, names_in
from ..model.parser import formula
from ..model.steps import LARGEST_COUNT
from ..vector.lanes import BIT, Array, Kernel, Value
from .terms import Terms

# Emits a loop over a block's vectors, and yields the position of one in the block with its expressions.
EachVector = Callable[[], AbstractContextManager[tuple[Value, Terms]]]

# For each argument of a sampler, the range that it can take. Lanes that are idle or invalid are sampled too,
# so the arguments are clipped to these. A draw whose argument lies above its range is NaN.
_RANGES = {
    "gamma": [(1e-300, 1e300)],
    "poisson": [(0.0, LARGEST_COUNT)],
    "binomial": [(0.0, LARGEST_COUNT), (0.0, 1.0)],
}


class _Sampled(NamedTuple):
    """One variate."""

    name: str
    sampler: str
    arguments: list[Expression]
    stage: int


def scratch_rows(draws: Sequence[Draw]) -> int:
    """Return how many numbers the draws keep on the stack, for each particle of a block."""
    steps = (step for draw in draws for step in draw.distribution.DRAW.values())
    return sum(1 + len(step.arguments) for step in steps if isinstance(step, Variate))


class DrawEmitter:
    """Emits the `draws` of one event into a kernel, for blocks of up to `capacity` particles."""

    def __init__(self, kernel: Kernel, draws: Sequence[Draw], capacity: int) -> None:
        self._kernel, self._draws = kernel, draws
        self._variates: list[_Sampled] = []
        self._definitions: dict[str, Expression] = {}  # of the arguments, the other steps, and the draws
        self._stage_of: dict[str, int] = {}  # for each name: how many stages must be drawn before it is known
        for draw in draws:
            self._add(draw)
        self._values = {each.name: kernel.scratch(capacity) for each in self._variates}
        self._arguments = {
            each.name: [kernel.scratch(capacity) for _ in each.arguments] for each in self._variates
        }

    def _add(self, draw: Draw) -> None:
        family = draw.distribution
        names: dict[str, Expression] = {}
        for argument, tree in zip(family.argument_names(), draw.arguments, strict=True):
            names[argument] = self._define(f"{draw.name} {argument}", tree)
        is_valid = formula(family.VALID, **names)
        for step, recipe in family.DRAW.items():
            name = f"{draw.name} {step}"
            if not isinstance(recipe, Variate):
                names[step] = self._define(name, formula(recipe, **names))
                continue
            arguments = [formula(each, **names) for each in recipe.arguments]
            self._variates.append(_Sampled(name, recipe.sampler, arguments, self._stage_for(arguments)))
            self._stage_of[name] = self._variates[-1].stage + 1
            names[step] = Name(name)
            for tree, (_, highest) in zip(arguments, _RANGES.get(recipe.sampler, ()), strict=True):
                is_valid = formula(f"valid * (argument <= {highest!r})", valid=is_valid, argument=tree)
        self._define(draw.name, formula("if(valid, value, nan)", valid=is_valid, value=[*names.values()][-1]))

    def _stage_for(self, trees: Sequence[Expression]) -> int:
        return max((self._stage_of.get(name, 0) for tree in trees for name in names_in(tree)), default=0)

    def _define(self, name: str, tree: Expression) -> Name:
        self._definitions[name] = tree
        self._stage_of[name] = self._stage_for([tree])
        return Name(name)

    def sample(self, each_vector: EachVector, size: Value, generators: Array) -> None:
        """Emit the sampling of all the variates, for a block of `size` particles."""
        kernel = self._kernel
        for stage in sorted({each.stage for each in self._variates}):
            ready = [each for each in self._variates if each.stage == stage]
            if any(each.arguments for each in ready):
                with each_vector() as (i, terms):
                    self._store_arguments(ready, self.with_draws(terms, i), i)
            for each in ready:
                arguments = self._arguments[each.name]
                kernel.call_exported(each.sampler, *arguments, size, generators, self._values[each.name])

    def _store_arguments(self, variates: Sequence[_Sampled], terms: Terms, i: Value) -> None:
        kernel = self._kernel
        for variate in variates:
            ranges = _RANGES.get(variate.sampler, ())
            for tree, row, (low, high) in zip(
                variate.arguments, self._arguments[variate.name], ranges, strict=True
            ):
                row[i] = kernel.minimum(kernel.maximum(terms(tree), low), high)

    def with_draws(self, terms: Terms, i: Value) -> Terms:
        """Return `terms` extended by the draws, for the vector at the position `i` of the block."""
        loads = {name: functools.partial(row.__getitem__, i) for name, row in self._values.items()}
        return terms.extended(loads, self._definitions)

    def have_failed(self, terms: Terms) -> Value:
        """Emit the mask of the lanes that use a draw which is not finite, as with invalid arguments."""
        failures = (
            terms(draw.is_used).differs(0)
            & ~(self._kernel.intrinsic("fabs", terms(Name(draw.name))) < math.inf)
            for draw in self._draws
        )
        return functools.reduce(operator.or_, failures, self._kernel.constant(0, BIT))
