"""What every set of a network's kernels has: shared terms, the densities of readings, and events."""

import functools
import itertools
import math
import operator
from collections.abc import Callable, Mapping, Sequence

from llvmlite import ir

from ..model.events import LONGEST_CHAIN
from ..model.expression import Expression, Name, Number, call, substitute
from ..vector.lanes import BIT, Kernel, Rows, Value, Variable
from . import calls
from .densities import Box, best_row_density, row_density
from .structure import Structure
from .terms import Terms


class Emitter:
    def __init__(self, module: ir.Module, structure: Structure) -> None:
        self.module, self.structure = module, structure
        self.shared: dict[Expression, int] = {Name(name): slot for slot, name in enumerate(structure.inputs)}
        self.rows = {name: row for row, name in enumerate(structure.rows)}

    def terms(self, kernel: Kernel, state: Rows, **more: Callable[[], Value]) -> Terms:
        """For the vector of particles with which `state` starts."""
        loads = {name: functools.partial(lambda row: state[row][0], row) for name, row in self.rows.items()}
        kernel.given.constants.forbid_aliases()  # so that what follows from them alone moves out of the loop
        return Terms(kernel, self.structure, self.shared, kernel.given.constants, loads | more)

    def prepare(self) -> None:
        """Emit this last, when all shared terms have their slots."""
        kernel = Kernel(self.module, calls.prepare)
        with kernel.when(kernel.given.fill > 0):
            terms = Terms(kernel, self.structure, self.shared, kernel.given.constants, None)
            for term, slot in list(self.shared.items())[len(self.structure.inputs) :]:
                kernel.given.constants[slot] = terms(term)
        kernel.finish(kernel.integer(len(self.shared)))

    def log_density(self, terms: Terms) -> Value:
        """Of the row of readings among the inputs."""
        return row_density(terms, self.structure.readings)

    def best_log_density(self, terms: Terms, box: Box | None = None) -> Value:
        """As if the state suited the row as well as any can."""
        return best_row_density(terms, self.structure, box)

    def fire_events(self, terms: Terms, state: Rows, active: Value, jump: Sequence[int] = ()) -> Value:
        """Fire the events whose conditions have turned true, then any that those set off.

        The observed counts are those after `jump`. Returns the lanes in which something went wrong.
        """
        kernel, events = terms.kernel, self.structure.events
        faulty = Variable(kernel.constant(0, BIT))
        if not events:
            return faulty.value
        after = {
            name: call("+", Name(name), Number(by))
            for name, by in zip(self.structure.observed, jump, strict=False)
        }
        rounds = Variable(kernel.integer(0))
        with kernel.repeat() as again:
            before, live, due = terms.anew(), active & ~faulty.value, []
            for event in events:
                holds, held = (
                    before(substitute(event.condition, after)).differs(0),
                    before(Name(event.memory)),
                )
                state[self.rows[event.memory]][0] = kernel.where(live & ~holds, 0.0, held)
                due.append(live & holds & held.equals(0))
            again.value = functools.reduce(operator.or_, due).any()
            with kernel.when(again.value):
                rounds.value += 1
                faulty.value |= functools.reduce(operator.or_, due) & (rounds.value > LONGEST_CHAIN)
                for (first, ours), (second, theirs) in itertools.combinations(
                    zip(events, due, strict=True), 2
                ):
                    if first.clashes_with(second):
                        faulty.value |= ours & theirs
                for event, lanes in zip(events, due, strict=True):
                    with kernel.when(lanes.any()):
                        assignments = {name: substitute(value, after) for name, value in event.assignments}
                        assignments[event.memory] = Number(1.0)
                        faulty.value |= self._assign(terms.anew(), state, assignments, lanes & ~faulty.value)
        return faulty.value

    def _assign(
        self, terms: Terms, state: Rows, assignments: Mapping[str, Expression], lanes: Value
    ) -> Value:
        """All at once, or not at all in the lanes that are returned."""
        kernel, values, sound = terms.kernel, {}, lanes
        for name, expression in assignments.items():
            values[name] = value = terms(expression)
            sound &= kernel.intrinsic("fabs", value) < math.inf
            if name in self.structure.hidden:
                values[name] = count = kernel.intrinsic("rint", value) + 0.0
                sound &= (count >= 0) & (kernel.intrinsic("fabs", value - count) <= count * 1e-14 + 1e-9)
        for name, value in values.items():
            state[self.rows[name]][0] = kernel.where(sound, value, terms(Name(name)))
        return lanes & ~sound
