"""Vector kernels that solve x (r - Q) = r b for a banded generator Q. They know no model.

x is the distribution after an exponential time of rate r, starting from b: a backward Euler step of length 1
/ r or, for a tiny r, the stationary distribution. `step/band.py` lays out the matrix and calls these kernels.

The method is Gaussian elimination in the GTH form (Grassmann, Taksar and Heyman 1985, Oper. Res. 33, 1107). A
pivot is the sum of the rates that leave its state, so nothing is ever subtracted, and far tails keep their
relative accuracy.

A state's row holds its rates to the `lower` states before it, a spare entry, its rates to the `upper` states
after it, and the rate at which it loses mass. Each entry has one number for each lane (parameter value). Rows
and vectors go on with zeros for a band's width past the last state.
"""

import functools
import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from llvmlite import ir

from crnpf.vector.arrays import IndexTable, Reals, Table
from crnpf.vector.declaration import declare
from crnpf.vector.lanes import INTEGER, WIDTH, Array, Kernel, Value, Variable
from crnpf.vector.machine import Library
from crnpf.vector.struct import Struct

from .arithmetic import IN_LOGS, PLAIN, Arithmetic

# With one lane, a vector holds this many entries of a row, so the upper bandwidth is a multiple of it.
ROW_VECTOR_WIDTH = 4


@declare
def assemble(
    rates: Table, entries: IndexTable, reactions: int, states: int, matrix: Reals, invalid: Reals
) -> None:
    """Add each of the `rates` to its entry of the matrix.

    One that is not finite marks its state `invalid`.
    """


@declare
def eliminate(matrix: Reals, size: int, lower: int, upper: int, rate: float) -> None:
    """Factorize r - Q in place, with r = `rate`. The spare entry of each row gets 1 over its pivot."""


@declare
def substitute(matrix: Reals, size: int, lower: int, upper: int, rate: float, vector: Reals) -> None:
    """Turn the `vector` from b into x, by forward and back substitution with a factorized matrix."""


class EliminationKernels(Struct):
    """The addresses of the compiled kernels."""

    assemble: int  # always in plain numbers
    eliminate: int
    substitute: int
    substitute_transposed: int  # for the transposed matrix


class _Entries:
    """An array whose entries have `lanes` numbers each, indexed by entry."""

    def __init__(self, array: Array, lanes: int) -> None:
        self.array, self.lanes = array, lanes

    def __add__(self, offset: Any) -> "_Entries":
        return _Entries(self.array + offset * self.lanes, self.lanes)

    def __getitem__(self, index: Any) -> Value:
        return self.array.item(index) if self.lanes == 1 else self.array[index * self.lanes]

    def __setitem__(self, index: Any, value: Value) -> None:
        self.array[index * self.lanes] = value


class _Emitter:
    """Builds the kernels for one number of lanes. Each is described where it is declared above."""

    def __init__(self, module: ir.Module, lanes: int, numbers: Arithmetic) -> None:
        self.module, self.lanes, self.numbers = module, lanes, numbers

    @contextmanager
    def kernel(self, declared: Any, name: str | None = None) -> Iterator[tuple[Kernel, Value]]:
        """Begin a kernel that loops over vectors of lanes. Yield it, and the first lane of the vector."""
        kernel = Kernel(
            self.module, declared, name, ROW_VECTOR_WIDTH if self.lanes == 1 else min(self.lanes, WIDTH)
        )
        with kernel.loop(0, kernel.integer(self.lanes)) as lane:
            yield kernel, lane
        kernel.finish()

    def entries(self, array: Array, lane: Value) -> _Entries:
        return _Entries(array + lane, self.lanes)

    def assemble(self) -> None:
        with self.kernel(assemble) as (kernel, lane):
            given = kernel.given
            matrix, invalid = self.entries(given.matrix, lane), self.entries(given.invalid, lane)
            with kernel.loop(0, given.reactions, 1) as reaction, kernel.loop(0, given.states, 1) as state:
                rate = self.entries(given.rates[reaction], lane)[state]
                entry = given.entries[reaction].item(state).to(INTEGER)
                is_valid = rate < math.inf
                matrix[entry] = matrix[entry] + kernel.where(is_valid, rate, 0.0)
                with kernel.when(~is_valid if self.lanes == 1 else (~is_valid).any()):
                    invalid[state] = kernel.where(is_valid, invalid[state], 1.0)

    def eliminate(self) -> None:
        numbers = self.numbers
        with self.kernel(eliminate) as (kernel, lane), kernel.loop(0, kernel.given.size, 1) as state:
            given = kernel.given
            width = given.lower + given.upper + 2
            row = self.entries(given.matrix, lane) + state * width
            onward = row + (given.lower + 1)
            loss = numbers.plus(row[width - 1], self.shared(given.rate))
            outflow = Variable(kernel.constant(numbers.zero))
            with self.upper_entries(kernel) as place:
                outflow.value = numbers.plus(outflow.value, onward.array[place])
            onward_total = outflow.value.reduce(numbers.plus) if self.lanes == 1 else outflow.value
            row[given.lower] = inverse = numbers.inverse(numbers.plus(onward_total, loss))
            with self.upper_entries(kernel) as place:
                onward.array[place] = numbers.times(onward.array[place], inverse)
            loss_probability = numbers.times(loss, inverse)
            # What flows into this state from a later one goes on, or is lost, with these probabilities.
            with kernel.loop(1, given.lower + 1, 1) as distance:
                later = row + distance * width
                inflow, beyond = later[given.lower - distance], later + (given.lower - distance + 1)
                later[width - 1] = numbers.times_plus(inflow, loss_probability, later[width - 1])
                with self.upper_entries(kernel) as place:
                    beyond.array[place] = numbers.times_plus(onward.array[place], inflow, beyond.array[place])

    def shared(self, number: Value) -> Value:
        """Return a scalar in the form of an entry: repeated in every lane."""
        return number if self.lanes == 1 else number.kernel.splat(number)

    def upper_entries(self, kernel: Kernel) -> Any:
        """Return a loop over the indices of the vectors that make up the upper part of a row."""
        return kernel.loop(
            0, kernel.given.upper * self.lanes, ROW_VECTOR_WIDTH if self.lanes == 1 else self.lanes
        )

    def substitute(self, name: str, transposed: bool) -> None:
        numbers = self.numbers
        with self.kernel(substitute, name) as (kernel, lane):
            given = kernel.given
            matrix, vector = self.entries(given.matrix, lane), self.entries(given.vector, lane)
            width = given.lower + given.upper + 2
            # From a state's spare entry to its flow to each later state, and to the flow from that state.
            outward, inward = (given.upper, kernel.integer(1)), (given.lower, width - 1)
            (pushed, push_step), (pulled, pull_step) = (inward, outward) if transposed else (outward, inward)
            with kernel.loop(0, given.size, 1) as state:
                centre, rest = matrix + (state * width + given.lower), vector + state
                if transposed:
                    rest[0] = numbers.times(rest[0], centre[0])
                own = rest[0]
                with kernel.loop(1, pushed + 1, 1) as distance:
                    rest[distance] = numbers.times_plus(centre[distance * push_step], own, rest[distance])
            with kernel.loop(1, given.size + 1, 1) as from_the_end:
                state = given.size - from_the_end
                centre, rest = matrix + (state * width + given.lower), vector + state
                total = Variable(rest[0])
                with kernel.loop(0, pulled, 1) as from_afar:  # the nearest is the last to be ready
                    distance = pulled - from_afar
                    total.value = numbers.times_plus(
                        centre[distance * pull_step], rest[distance], total.value
                    )
                rest[0] = total.value if transposed else numbers.times(total.value, centre[0])
            with kernel.loop(0, given.size, 1) as state:
                vector[state] = numbers.times(vector[state], given.rate)


def _emit(lanes: int, in_logs: bool, module: ir.Module) -> None:
    emitter = _Emitter(module, lanes, IN_LOGS if in_logs else PLAIN)
    emitter.assemble()
    emitter.eliminate()
    emitter.substitute("substitute", transposed=False)
    emitter.substitute("substitute_transposed", transposed=True)


@functools.cache
def elimination_kernels(lanes: int, in_logs: bool) -> EliminationKernels:
    """Compile the kernels for a number of lanes, or load them from the cache."""
    library = Library(f"elimination {lanes} {in_logs}", functools.partial(_emit, lanes, in_logs))
    return EliminationKernels(**{name: library.address(name) for name in EliminationKernels.__annotations__})
