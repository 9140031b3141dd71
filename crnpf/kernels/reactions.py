"""What the kernels for particles share: the reactions, and how they move a state."""

import itertools
import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from llvmlite import ir

from ..model.expression import Name, call
from ..model.reaction import Reaction
from ..vector.lanes import WIDTH, Kernel, Rows, Value, Variable
from . import calls
from .densities import at_stop
from .emitter import Emitter
from .structure import CROWD, FIRED, Structure, ceiling_of
from .terms import Terms

BLOCK = 256  # particles that a kernel takes through one stage before the next


class NetworkEmitter(Emitter):
    def __init__(self, module: ir.Module, structure: Structure) -> None:
        super().__init__(module, structure)
        seen = structure.observed + structure.unstepped
        self.observable = [each for each in structure.reactions if any(map(each.change, seen))]
        self.unobservable = [
            each
            for each in structure.reactions
            if not any(map(each.change, seen)) and any(map(each.change, structure.hidden))
        ]

    @contextmanager
    def each_vector(self, kernel: Kernel) -> Iterator[tuple[Value, Rows, Terms]]:
        with kernel.loop(0, whole_vectors(kernel.given.size)) as i:
            state = kernel.given.state.from_column(i)
            yield i, state, self.terms(kernel, state)

    def rates(self) -> None:
        kernel = Kernel(self.module, calls.rates)
        with self.each_vector(kernel) as (i, _, terms):
            for row, reaction in enumerate(self.structure.reactions):
                kernel.given.out[row][i] = terms.propensity(reaction)
        kernel.finish()

    def derive(self) -> None:
        kernel = Kernel(self.module, calls.derive)
        with self.each_vector(kernel) as (i, _, terms):
            for row, quantity in enumerate(self.structure.derived):
                kernel.given.out[row][i] = terms(at_stop(quantity))
        kernel.finish()

    def cull(self) -> None:
        kernel = Kernel(self.module, calls.cull)
        work, culled = kernel.given.work, Variable(kernel.integer(0))
        crowded = call(">", call("+", *map(Name, self.structure.runaway)), Name(CROWD))
        beyond = [
            call(">", at_stop(each.mean), Name(ceiling_of(k)))
            for k, each in enumerate(self.structure.readings)
        ]
        with kernel.loop(0, kernel.given.size) as i:
            terms = self.terms(kernel, Rows(work[calls.STATE] + i, work.stride))
            ends = (work[calls.TIME_LEFT][i] > 0) & terms.any([crowded]) & terms.any(beyond)
            work[calls.LOG_WEIGHT][i] = kernel.where(ends, -math.inf, work[calls.LOG_WEIGHT][i])
            work[calls.TIME_LEFT][i] = kernel.where(ends, 0.0, work[calls.TIME_LEFT][i])
            culled.value += ends.count()
        kernel.finish(culled.value)

    def move(
        self, terms: Terms, state: Rows, reactions: Sequence[Reaction], earlier: Sequence[Value], moves: Value
    ) -> None:
        kernel = terms.kernel
        for row, species in enumerate(self.structure.hidden):
            changes = [reaction.change(species) for reaction in reactions]
            if not any(changes):
                continue
            change = kernel.constant(changes[-1])
            for k, (this, following) in reversed(list(enumerate(itertools.pairwise(changes)))):
                if this != following:
                    change = kernel.where(earlier[k], this, change)
            count = terms(Name(species))
            state[row][0] = count + kernel.where(moves, change, 0.0)
        if FIRED in self.rows:
            positions = {id(reaction): index for index, reaction in enumerate(self.structure.reactions)}
            index = pick(earlier, [kernel.constant(positions[id(each)]) for each in reactions])
            state[self.rows[FIRED]][0] = kernel.where(moves, index, -1.0)


def pick(earlier: Sequence[Value], options: Sequence[Value]) -> Value:
    result = options[-1]
    for condition, option in zip(reversed(earlier), reversed(options[:-1]), strict=True):
        result = result.kernel.where(condition, option, result)
    return result


def whole_vectors(size: Value) -> Value:
    """So that the random numbers do not depend on a kernel's width."""
    return (size + (WIDTH - 1)) & -WIDTH
