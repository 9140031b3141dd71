"""The exact solver's kernels.

States are columns. A quantity that depends on the parameters has `lanes` entries for each state, side by
side. With one lane, a vector holds 16 states; with more, it holds 16 values of the parameters.
"""

import functools
import math
import operator
from collections.abc import Iterator
from contextlib import contextmanager

from llvmlite import ir

from ..kernels import calls
from ..kernels.emitter import Emitter
from ..kernels.network import Compiled
from ..kernels.structure import HALF, TOLERANCE, Structure
from ..kernels.terms import Terms
from ..model import bounds
from ..model.expression import CLOCK, Name, names_in
from ..model.parser import formula
from ..model.reaction import Reaction
from ..vector.arrays import Indices, Reals, Table
from ..vector.declaration import declare
from ..vector.lanes import INTEGER, WIDTH, Kernel, Value, Variable
from ..vector.machine import Library
from ..vector.struct import Struct

MOST_TERMS = 10_000


@declare
def rates(state: Table, per_lane: Reals, size: int, constants: Reals, out: Table) -> None:
    """Every reaction's propensity, for the present half of the window."""


@declare
def densities(state: Table, per_lane: Reals, size: int, constants: Reals, out: Reals) -> None:
    """The log density of the row of readings."""


@declare
def settle(state: Table, time: float, constants: Reals) -> None:
    """Fire the events that are due in the first state. Returns nonzero if that goes wrong."""


@declare
def alarm(state: Table, size: int, constants: Reals, out: Reals) -> None:
    """The first time from the window's start on at which an event's condition can flip."""


@declare
def series(
    offsets: Indices,
    sources: Indices,
    chances: Reals,
    stay: Reals,
    term: Reals,
    spare: Reals,
    result: Reals,
    size: int,
    events: Reals,
    floor: float,
) -> None:
    """result += sum over k > 0 of events^k / k! P^k term, until the rest is below `floor` of it. Returns k.

    P has `stay` on its diagonal. The other entries of each vector's rows begin at its `offsets`.
    """


class ExactKernels(Struct):
    prepare: int
    rates: int
    series: int
    densities: int
    settle: int
    alarm: int
    judge_window: int


class _ExactEmitter(Emitter):
    def __init__(self, module: ir.Module, structure: Structure, lanes: int) -> None:
        super().__init__(module, structure)
        self.lanes, self.rows = (
            lanes,
            {name: row for row, name in enumerate(structure.hidden + structure.variables)},
        )

    @contextmanager
    def each_vector(self, kernel: Kernel) -> Iterator[tuple[Value, Terms, Value]]:
        """Its place in an output, its terms, and which of its lanes are real."""
        given = kernel.given
        if self.lanes == 1:
            with kernel.loop(0, given.size) as i:
                yield (
                    i,
                    self.terms(kernel, given.state.from_column(i)),
                    kernel.lane_numbers() + i < given.size,
                )
            return
        with kernel.loop(0, given.size, 1) as i, kernel.loop(0, kernel.integer(self.lanes)) as lane:
            loads = {
                name: lambda row=row: kernel.splat(given.state[row].item(i))
                for name, row in self.rows.items()
            }
            loads |= {
                name: lambda row=row: given.per_lane[lane + row * self.lanes]
                for row, name in enumerate(self.structure.unknown)
            }
            yield i * self.lanes + lane, self.terms(kernel, given.state, **loads), kernel.lane_numbers() >= 0

    def rates(self) -> None:
        kernel = Kernel(self.module, rates)
        with self.each_vector(kernel) as (place, terms, _):
            for row, reaction in enumerate(self.structure.reactions):
                timed = CLOCK in names_in(reaction.law)
                kernel.given.out[row][place] = (
                    self.magnus_rate(terms, reaction) if timed else terms.propensity(reaction)
                )
        kernel.finish()

    @staticmethod
    def magnus_rate(terms: Terms, reaction: Reaction) -> Value:
        """Two halves at constant rates, mixed from the Gauss points, are right to fourth order."""
        ends = {"a": Name(bounds.FROM), "b": Name(bounds.UNTIL), "half": Name(HALF)}
        near, far = (
            terms.propensity(reaction, formula(f"a + (b - a) * (0.5 {sign} half / sqrt(12))", **ends))
            for sign in "+-"
        )
        mixed = near + (near - far) * (math.sqrt(1 / 3) - 0.5)
        return terms.kernel.where(mixed < 0, 0.0, mixed)

    def densities(self) -> None:
        kernel = Kernel(self.module, densities)
        with self.each_vector(kernel) as (place, terms, _):
            kernel.given.out[place] = self.log_density(terms)
        kernel.finish()

    def judge_window(self) -> None:
        kernel = Kernel(self.module, calls.judge_window)
        timed = [each for each in self.structure.reactions if CLOCK in names_in(each.law)]
        crossings = [each for event in self.structure.events for each in event.crossings]
        switches, verdict = (
            bounds.switches([*(each.law for each in timed), *crossings]),
            Variable(kernel.integer(0)),
        )
        with self.each_vector(kernel) as (_, terms, real):
            (least, most), width = (
                terms.total_bounds(timed),
                terms(Name(bounds.UNTIL)) - terms(Name(bounds.FROM)),
            )
            # A state whose propensity is impossible anyway is reported by the step, if it is reached.
            at_start = [terms.propensity(each, Name(bounds.FROM)) for each in timed]
            sound = functools.reduce(operator.add, at_start, kernel.constant(0.0)) < math.inf
            loose = sound & ~((most - least) * width <= terms(Name(TOLERANCE)))
            verdict.value |= (real & loose).any().to(INTEGER) * calls.TOO_WIDE
            verdict.value |= (real & terms.any(switches)).any().to(INTEGER) * calls.SWITCHES
        kernel.finish(verdict.value)

    def settle(self) -> None:
        kernel = Kernel(self.module, settle)
        terms = self.terms(kernel, kernel.given.state, **{CLOCK: lambda: kernel.splat(kernel.given.time)})
        kernel.finish(self.fire_events(terms, kernel.given.state, kernel.lane_numbers() < 1).bits())

    def alarm(self) -> None:
        kernel = Kernel(self.module, alarm)
        soonest = Variable(kernel.constant(math.inf))
        with self.each_vector(kernel) as (_, terms, real):
            due = kernel.where(real, terms.next_alarm(terms(Name(bounds.FROM))), math.inf)
            soonest.value = kernel.minimum(due, soonest.value)
        kernel.given.out[0] = soonest.value.reduce(kernel.minimum)
        kernel.finish()

    def series(self) -> None:
        kernel = Kernel(self.module, series)
        given, most = kernel.given, Variable(kernel.integer(0))
        with kernel.loop(0, kernel.integer(self.lanes)) as lane:
            events = given.events[lane] if self.lanes > 1 else kernel.splat(given.events.item(0))
            weight, k = Variable(kernel.constant(1.0)), Variable(kernel.integer(0))
            swap = Variable(kernel.integer(0))  # the distance from `term` to `spare`, on every other round
            distance = given.spare.distance_from(given.term)
            with kernel.repeat() as again:
                k.value += 1
                order = k.value.to(events.element)
                weight.value *= events / order
                latest, total = self.next_term(kernel, lane, swap.value, distance - swap.value, weight.value)
                swap.value = distance - swap.value
                small = weight.value * events / (order + 1.0 - events) * latest <= total * given.floor
                again.value = (~((events < order) & small)).any() & (k.value < MOST_TERMS)
            most.value = kernel.maximum(k.value, most.value)
        kernel.finish(most.value)

    def next_term(
        self, kernel: Kernel, lane: Value, source: Value, target: Value, weight: Value
    ) -> tuple[Value, Value]:
        """Multiply by P, and add to the result. Returns the sums of the new term and of the result."""
        given, single = kernel.given, self.lanes == 1
        term, following = given.term + source, given.term + target
        latest, total = (Variable(kernel.constant(0.0)) for _ in range(2))
        with kernel.loop(0, given.size, WIDTH if single else 1) as i:
            place, block = (i, i >> WIDTH.bit_length() - 1) if single else (i * self.lanes + lane, i)
            value = Variable(given.stay[place] * term[place])
            first, last = (given.offsets.item(block + side).to(INTEGER) for side in (0, 1))
            with kernel.loop(first, last, WIDTH if single else 1) as entry:
                if single:
                    chance, inflow = given.chances[entry], term.gather(given.sources + entry)
                else:
                    chance = given.chances[entry * self.lanes + lane]
                    inflow = term[given.sources.item(entry).to(INTEGER) * self.lanes + lane]
                value.value = kernel.fma(chance, inflow, value.value)
            following[place] = value.value
            given.result[place] = summed = kernel.fma(value.value, weight, given.result[place])
            latest.value += value.value
            total.value += summed
        if single:
            return kernel.splat(latest.value.reduce(operator.add)), kernel.splat(
                total.value.reduce(operator.add)
            )
        return latest.value, total.value


def _needed(structure: Structure) -> list[str]:
    optional = {
        "densities": structure.readings,
        "settle": structure.events,
        "alarm": structure.events,
        "judge_window": structure.timed,
    }
    return ["rates", "series", *(name for name, reason in optional.items() if reason), "prepare"]


def _emit(structure: Structure, lanes: int, module: ir.Module) -> None:
    emitter = _ExactEmitter(module, structure, lanes)
    for name in _needed(structure):
        getattr(emitter, name)()


class ExactNetwork(Compiled):
    def __init__(self, structure: Structure, lanes: int) -> None:
        library = Library(f"exact {lanes} {structure}", functools.partial(_emit, structure, lanes))
        super().__init__(structure, library)
        self.kernels = ExactKernels(**{name: library.address(name) for name in _needed(structure)})


compile_exact = functools.lru_cache(maxsize=256)(ExactNetwork)
