"""Kernels that solve (rate - Q) x = rate b for a banded generator Q, and know no model.

x is the law after an exponential time: an implicit step or, for a tiny rate, the long-run law. A pivot is
the sum of what leaves its state, so nothing is ever subtracted, and far tails keep their relative accuracy
(Grassmann, Taksar and Heyman, 1985).

A state's row holds its rates to the `lower` states before it, a spare entry, its rates to the `upper`
states after it, and the rate at which it loses mass. Lanes lie side by side in each entry. Rows and vectors
go on with zeros for a band's width past the last state.
"""

import functools
import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from llvmlite import ir

from ..vector.arrays import IndexTable, Reals, Table
from ..vector.declaration import declare
from ..vector.lanes import INTEGER, WIDTH, Array, Kernel, Value, Variable
from ..vector.machine import Library
from ..vector.struct import Struct
from .arithmetic import IN_LOGS, PLAIN, Arithmetic

ALONG = 4  # with one lane, a vector holds this many entries of a row, so `upper` is a multiple of it


@declare
def assemble(
    rates: Table, entries: IndexTable, reactions: int, states: int, matrix: Reals, unsound: Reals
) -> None:
    """Add each rate to its entry of the matrix. An impossible one marks its state instead."""


@declare
def eliminate(matrix: Reals, size: int, lower: int, upper: int, rate: float) -> None:
    """In place. The spare entry of each row gets 1 over its pivot."""


@declare
def substitute(matrix: Reals, size: int, lower: int, upper: int, rate: float, vector: Reals) -> None:
    """From b to x, in place."""


class EliminationKernels(Struct):
    assemble: int  # always in plain numbers
    eliminate: int
    substitute: int
    substitute_back: int  # for the transposed matrix


class _Entries:
    """One lane of an array, or a vector of lanes."""

    def __init__(self, array: Array, lanes: int) -> None:
        self.array, self.lanes = array, lanes

    def __add__(self, offset: Any) -> "_Entries":
        return _Entries(self.array + offset * self.lanes, self.lanes)

    def __getitem__(self, index: Any) -> Value:
        return self.array.item(index) if self.lanes == 1 else self.array[index * self.lanes]

    def __setitem__(self, index: Any, value: Value) -> None:
        self.array[index * self.lanes] = value


class _Emitter:
    def __init__(self, module: ir.Module, lanes: int, numbers: Arithmetic) -> None:
        self.module, self.lanes, self.numbers = module, lanes, numbers

    @contextmanager
    def kernel(self, declared: Any, name: str | None = None) -> Iterator[tuple[Kernel, Value]]:
        """The kernel, and the first of the lanes that its body works on."""
        kernel = Kernel(self.module, declared, name, ALONG if self.lanes == 1 else min(self.lanes, WIDTH))
        with kernel.loop(0, kernel.integer(self.lanes)) as lane:
            yield kernel, lane
        kernel.finish()

    def entries(self, array: Array, lane: Value) -> _Entries:
        return _Entries(array + lane, self.lanes)

    def assemble(self) -> None:
        with self.kernel(assemble) as (kernel, lane):
            given = kernel.given
            matrix, unsound = self.entries(given.matrix, lane), self.entries(given.unsound, lane)
            with kernel.loop(0, given.reactions, 1) as reaction, kernel.loop(0, given.states, 1) as state:
                rate = self.entries(given.rates[reaction], lane)[state]
                entry = given.entries[reaction].item(state).to(INTEGER)
                is_sound = rate < math.inf
                matrix[entry] = matrix[entry] + kernel.where(is_sound, rate, 0.0)
                with kernel.when(~is_sound if self.lanes == 1 else (~is_sound).any()):
                    unsound[state] = kernel.where(is_sound, unsound[state], 1.0)

    def eliminate(self) -> None:
        numbers = self.numbers
        with self.kernel(eliminate) as (kernel, lane), kernel.loop(0, kernel.given.size, 1) as state:
            given = kernel.given
            width = given.lower + given.upper + 2
            row = self.entries(given.matrix, lane) + state * width
            onward = row + (given.lower + 1)
            loss = numbers.plus(row[width - 1], self.shared(given.rate))
            outflow = Variable(kernel.constant(numbers.zero))
            with self.along(kernel) as place:
                outflow.value = numbers.plus(outflow.value, onward.array[place])
            onward_total = outflow.value.reduce(numbers.plus) if self.lanes == 1 else outflow.value
            row[given.lower] = inverse = numbers.inverse(numbers.plus(onward_total, loss))
            with self.along(kernel) as place:
                onward.array[place] = numbers.times(onward.array[place], inverse)
            chance_of_loss = numbers.times(loss, inverse)
            # What flows into this state from a later one goes on, or is lost, by these chances.
            with kernel.loop(1, given.lower + 1, 1) as distance:
                later = row + distance * width
                inflow, beyond = later[given.lower - distance], later + (given.lower - distance + 1)
                later[width - 1] = numbers.times_plus(inflow, chance_of_loss, later[width - 1])
                with self.along(kernel) as place:
                    beyond.array[place] = numbers.times_plus(onward.array[place], inflow, beyond.array[place])

    def shared(self, number: Value) -> Value:
        return number if self.lanes == 1 else number.kernel.splat(number)

    def along(self, kernel: Kernel) -> Any:
        """A loop over the places of the vectors that make up the upper part of a row."""
        return kernel.loop(0, kernel.given.upper * self.lanes, ALONG if self.lanes == 1 else self.lanes)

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
    emitter.substitute("substitute_back", transposed=True)


@functools.cache
def elimination_kernels(lanes: int, in_logs: bool) -> EliminationKernels:
    library = Library(f"elimination {lanes} {in_logs}", functools.partial(_emit, lanes, in_logs))
    return EliminationKernels(**{name: library.address(name) for name in EliminationKernels.__annotations__})
