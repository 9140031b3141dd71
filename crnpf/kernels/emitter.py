"""The base of every set of a network's kernels: shared terms, and the densities of readings.

`reactions.NetworkEmitter` extends it for particles, and the exact solver extends it for its states. To *emit*
is to build a kernel's code, which works on a SIMD vector with one particle or state in each *lane*.
"""

import functools
from collections.abc import Callable

from llvmlite import ir

from ..model.expression import Expression, Name
from ..vector.lanes import Kernel, Rows, Value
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
