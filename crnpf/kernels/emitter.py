"""The base of every set of a network's kernels: shared terms, the densities of readings, and events.

`reactions.NetworkEmitter` extends it for particles, and the exact solver extends it for its states. An
*event* is a triggered assignment, as in SBML. To *emit* is to build a kernel's code, which works on a SIMD
vector with one particle or state in each *lane*.
"""

import functools
import itertools
import math
import operator
from collections.abc import Callable, Mapping, Sequence

from llvmlite import ir

from ..model.counts import COUNT_ABSOLUTE_ERROR, COUNT_RELATIVE_ERROR
from ..model.events import MAX_EVENT_CHAIN
from ..model.expression import Expression, Name, Number, call, substitute
from ..vector.lanes import BIT, Kernel, Rows, Value, Variable
from . import calls
from .densities import Box, best_row_density, row_density
from .structure import Structure
from .terms import Terms


class Emitter:
    """Builds the kernels of one network in an LLVM module.

    A term that is the same for all particles, such as a product of parameters, is not computed in a kernel's
    loop. It gets a slot in the array of constants, which `shared` records, and the kernel `prepare` fills the
    slots.
    """

    def __init__(self, module: ir.Module, structure: Structure) -> None:
        self.module = module
        self.structure = structure
        self.shared: dict[Expression, int] = {Name(name): slot for slot, name in enumerate(structure.inputs)}
        self.rows = {name: row for row, name in enumerate(structure.rows)}

    def terms(self, kernel: Kernel, state: Rows, **more: Callable[[], Value]) -> Terms:
        """Return the emitter of expressions for the vector of particles with which `state` starts.

        `more` has functions that load further names, or that load a row in another way.
        """
        loads = {name: functools.partial(lambda row: state[row][0], row) for name, row in self.rows.items()}
        kernel.given.constants.forbid_aliases()  # so that what follows from them alone moves out of the loop
        return Terms(kernel, self.structure, self.shared, kernel.given.constants, loads | more)

    def prepare(self) -> None:
        """Emit `calls.prepare`. This must come last, when all shared terms have their slots."""
        kernel = Kernel(self.module, calls.prepare)
        with kernel.when(kernel.given.fill > 0):
            terms = Terms(kernel, self.structure, self.shared, kernel.given.constants, None)
            for term, slot in list(self.shared.items())[len(self.structure.inputs) :]:
                kernel.given.constants[slot] = terms(term)
        kernel.finish(kernel.integer(len(self.shared)))

    def log_density(self, terms: Terms) -> Value:
        """Emit the log density of the row of readings that the constants hold."""
        return row_density(terms, self.structure.readings)

    def best_log_density(self, terms: Terms, box: Box | None = None) -> Value:
        """Emit the largest log density that any state, or any in the `box`, gives that row."""
        return best_row_density(terms, self.structure, box)

    def fire_events(self, terms: Terms, state: Rows, active: Value, jump: Sequence[int] = ()) -> Value:
        """Emit code that fires the events whose conditions have turned true, and then any that those set off.

        Only the `active` lanes change. The observed counts are taken after the change `jump`. Returns the
        mask of lanes with a fault: an invalid assignment, an ambiguous order, or an endless chain.
        """
        kernel = terms.kernel
        events = self.structure.events
        faulty = Variable(kernel.constant(0, BIT))
        if not events:
            return faulty.value
        after = {
            name: call("+", Name(name), Number(by))
            for name, by in zip(self.structure.observed, jump, strict=False)
        }
        rounds = Variable(kernel.integer(0))
        with kernel.repeat() as again:
            before = terms.anew()
            live = active & ~faulty.value
            due = []  # for each event, the lanes in which it fires in this round
            for event in events:
                holds = before(substitute(event.condition, after)).differs(0)
                held = before(Name(event.memory))
                state[self.rows[event.memory]][0] = kernel.where(live & ~holds, 0.0, held)
                due.append(live & holds & held.equals(0))
            again.value = functools.reduce(operator.or_, due).any()
            with kernel.when(again.value):
                rounds.value += 1
                faulty.value |= functools.reduce(operator.or_, due) & (rounds.value > MAX_EVENT_CHAIN)
                for first, second in itertools.combinations(range(len(events)), 2):
                    if events[first].clashes_with(events[second]):
                        faulty.value |= due[first] & due[second]
                for event, lanes in zip(events, due, strict=True):
                    with kernel.when(lanes.any()):
                        assignments = {name: substitute(value, after) for name, value in event.assignments}
                        assignments[event.memory] = Number(1.0)
                        faulty.value |= self._assign(terms.anew(), state, assignments, lanes & ~faulty.value)
        return faulty.value

    def _assign(
        self, terms: Terms, state: Rows, assignments: Mapping[str, Expression], lanes: Value
    ) -> Value:
        """Emit simultaneous assignments in the masked `lanes`.

        Return the mask of the lanes that were left unchanged because a result was not finite, or not a valid
        count.
        """
        kernel = terms.kernel
        values = {}
        is_valid = lanes
        for name, expression in assignments.items():
            values[name] = value = terms(expression)
            is_valid &= kernel.intrinsic("fabs", value) < math.inf
            if name in self.structure.hidden:
                values[name] = count = kernel.intrinsic("rint", value) + 0.0
                tolerance = count * COUNT_RELATIVE_ERROR + COUNT_ABSOLUTE_ERROR
                is_valid &= (count >= 0) & (kernel.intrinsic("fabs", value - count) <= tolerance)
        for name, value in values.items():
            state[self.rows[name]][0] = kernel.where(is_valid, value, terms(Name(name)))
        return lanes & ~is_valid
