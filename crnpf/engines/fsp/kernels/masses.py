"""Vector kernels for probability masses: sums, and uniformization's Poisson sum. They know no model.

Masses are kept as logarithms, so no improbable state is lost to underflow. Only the Poisson sum, which is
most of the work, uses plain numbers where their range allows. `step/` and `solve/snapshots.py` call these
kernels through a `MassKernels`.

An array holds `lanes` numbers for each state, side by side: one for each parameter value. With one lane, a
vector holds consecutive states instead.
"""

import functools
import operator
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from llvmlite import ir

from crnpf.vector import elementary
from crnpf.vector.arrays import Indices, Reals, Table
from crnpf.vector.declaration import declare
from crnpf.vector.lanes import BIT, INTEGER, WIDTH, Array, Kernel, Value, Variable
from crnpf.vector.machine import Library
from crnpf.vector.struct import Struct

from .arithmetic import IN_LOGS, PLAIN, Arithmetic

# The vector width for sums over states. Few states then cost little, and a sum is the same on every
# processor.
_SUM_WIDTH = 4
# The rows of `chain_shares`: what part of a state's mass starts a burst, and what parts of the bursts that
# reach it stop there and go on.
STARTS, STOPS, GOES_ON = range(3)


@declare
def exponentials(source: Reals, target: Reals, length: int) -> None:
    """Set target = exp(source). It works on whole vectors, so it may write past `length`."""


@declare
def logarithms(source: Reals, target: Reals, length: int) -> None:
    """Set target = log(source). It works on whole vectors, so it may write past `length`."""


@declare
def add_to(source: Reals, target: Reals, length: int) -> None:
    """Add the `source` masses to the `target` ones, all as logarithms.

    `length` counts numbers, and must make up whole vectors.
    """


@declare
def add_up(logs: Reals, size: int, sums: Reals, entropies: Reals) -> None:
    """For each lane, write the log of the total mass of `size` states, and their distribution's entropy.

    The fall in entropy at an observation sets its discount in `bound/truncation_error.py`.
    """


@declare
def add_up_plain(plain: Reals, logs: Reals, size: int, sums: Reals, entropies: Reals) -> None:
    """Do as `add_up`, but faster, for masses that are at hand as plain numbers too."""


@declare
def poisson_sum(
    offsets: Indices,
    sources: Indices,
    probabilities: Reals,
    diagonal: Reals,
    term: Reals,
    spare: Reals,
    result: Reals,
    size: int,
    poisson_mean: Reals,
    share: float,
    of_each_state: int,
    chain_states: Indices,
    chain_shares: Table,
    chain_length: int,
    inflow: Reals,
) -> None:
    """Add the Poisson sum: result += sum over k > 0 of poisson_mean^k / k! P^k term. Return the last k.

    `poisson_mean` is the uniformization rate times the step's length. The sum ends when the remainder is
    below a `share` of the total result and, if `of_each_state`, the latest term is below that share of each
    state's. `term` and `spare` are overwritten.

    P is sparse: its `diagonal`, and for each state the `sources` that flow into it, with their
    `probabilities`. The entries for the states of one vector begin at that vector's place in `offsets`.
    Kernels for bursts add the chains of `step/bursts.py` to P, and overwrite `inflow`.
    """


class MassKernels(Struct):
    """The addresses of the compiled kernels."""

    exponentials: int
    logarithms: int
    add_to: int
    add_up: int
    add_up_plain: int
    poisson_sum: int
    poisson_sum_in_logs: int  # all its numbers are logarithms, but for `poisson_mean`


class _MassEmitter:
    """Builds the kernels for one number of lanes. Each is described where it is declared above."""

    def __init__(self, module: ir.Module, lanes: int, has_bursts: bool) -> None:
        self.module, self.lanes, self.has_bursts = module, lanes, has_bursts
        self.single = lanes == 1
        self.widest = WIDTH if self.single else min(lanes, WIDTH)
        self.width = _SUM_WIDTH if self.single else self.widest  # of all kernels but the Poisson sum

    @contextmanager
    def each_block(self, kernel: Kernel, lane: Value) -> Iterator[tuple[Value, Value]]:
        """Loop over the vectors that start at `lane`. Yield the array index and the first state of each."""
        with kernel.loop(0, kernel.given.size, kernel.width if self.single else 1) as state:
            yield state if self.single else state * self.lanes + lane, state

    def over_states(self, partial: Value, combine: Callable[[Value, Value], Value]) -> Value:
        """Finish a reduction over the states. With one lane, they lie across the vector."""
        return partial.kernel.splat(partial.reduce(combine)) if self.single else partial

    def each_number(self, declared: object, function: Callable[[Value], Value]) -> None:
        kernel = Kernel(self.module, declared, width=self.width)
        with kernel.loop(0, kernel.given.length) as i:
            kernel.given.target[i] = function(kernel.given.source[i])
        kernel.finish()

    def add_to(self) -> None:
        kernel = Kernel(self.module, add_to, width=self.widest)
        with kernel.loop(0, kernel.given.length) as i:
            kernel.given.target[i] = elementary.log_add(kernel.given.source[i], kernel.given.target[i])
        kernel.finish()

    def add_up(self) -> None:
        kernel = Kernel(self.module, add_up, width=self.width)
        with kernel.loop(0, kernel.integer(self.lanes)) as lane:
            largest = Variable(kernel.constant(elementary.LOWEST))
            with self.each_block(kernel, lane) as (place, state):
                largest.value = kernel.maximum(
                    self.masked(kernel.given.logs[place], state, elementary.LOWEST), largest.value
                )
            peak = self.over_states(largest.value, kernel.maximum)

            def masses(place: Value) -> tuple[Value, Value]:
                below = kernel.given.logs[place] - peak
                return elementary.exp(below), below

            self.sum_and_entropy(kernel, lane, masses, peak)
        kernel.finish()

    def add_up_plain(self) -> None:
        kernel = Kernel(self.module, add_up_plain, width=self.width)
        given = kernel.given
        with kernel.loop(0, kernel.integer(self.lanes)) as lane:
            self.sum_and_entropy(
                kernel, lane, lambda at: (given.plain[at], given.logs[at]), kernel.constant(0.0)
            )
        kernel.finish()

    def sum_and_entropy(
        self, kernel: Kernel, lane: Value, masses: Callable[[Value], tuple[Value, Value]], log_unit: Value
    ) -> None:
        """Write the log of the total mass, and the entropy.

        `masses(index)` gives the masses in units of exp(`log_unit`), and their logs.
        """
        total, weighted = Variable(kernel.constant(0.0)), Variable(kernel.constant(0.0))
        with self.each_block(kernel, lane) as (place, state):
            plain, logs = masses(place)
            plain = self.masked(plain, state, 0.0)
            total.value += plain
            weighted.value = kernel.fma(plain, kernel.where(plain > 0, logs, 0.0), weighted.value)
        whole = self.over_states(total.value, operator.add)
        log_whole = elementary.log(whole)
        kernel.given.sums[lane] = log_unit + log_whole
        kernel.given.entropies[lane] = log_whole - self.over_states(weighted.value, operator.add) / whole

    def masked(self, values: Value, state: Value, otherwise: float) -> Value:
        """Put `otherwise` into those elements of a vector of states that lie past the last state."""
        kernel = values.kernel
        if not self.single:
            return values
        return kernel.where(kernel.lane_numbers() + state < kernel.given.size, values, otherwise)

    def poisson_sum(self, name: str, numbers: Arithmetic) -> None:
        kernel = Kernel(self.module, poisson_sum, name, self.widest)
        given, longest = kernel.given, Variable(kernel.integer(0))
        with kernel.loop(0, kernel.integer(self.lanes)) as lane:
            poisson_mean = (
                kernel.splat(given.poisson_mean.item(0)) if self.single else given.poisson_mean[lane]
            )
            weight, k = Variable(kernel.constant(numbers.one)), Variable(kernel.integer(0))
            swap = Variable(kernel.integer(0))  # the distance from `term` to `spare`, on every other round
            distance = given.spare.distance_from(given.term)
            with kernel.repeat() as again:
                k.value += 1
                order = k.value.to(poisson_mean.element)
                weight.value = numbers.times(weight.value, numbers.of(poisson_mean * (1.0 / order)))
                source, target = swap.value, distance - swap.value
                latest, total = self.next_term(kernel, numbers, lane, source, target, weight.value)
                swap.value = target
                # Past the largest Poisson weight, a geometric series bounds the remainder.
                remainder = numbers.times(numbers.times(weight.value, numbers.of(poisson_mean)), latest)
                allowed = numbers.times(total, kernel.splat(given.share))
                large = remainder > numbers.times(allowed, numbers.of(order + 1.0 - poisson_mean))
                again.value = ((poisson_mean >= order) | large).any()
                with kernel.when(~again.value & (given.of_each_state > 0)):
                    again.value = self.any_still_grows(kernel, numbers, lane, target, weight.value)
            longest.value = kernel.maximum(k.value, longest.value)
        kernel.finish(longest.value)

    def next_term(
        self, kernel: Kernel, numbers: Arithmetic, lane: Value, source: Value, target: Value, weight: Value
    ) -> tuple[Value, Value]:
        """Multiply the term by P and add it to the result. Return the rough sums of both over the states."""
        given = kernel.given
        term, following = given.term + source, given.term + target
        latest, total = (Variable(kernel.constant(numbers.zero)) for _ in range(2))
        if self.has_bursts:
            self.follow_chains(kernel, numbers, term)
        with self.each_block(kernel, lane) as (place, state):
            block = state >> WIDTH.bit_length() - 1 if self.single else state
            value = Variable(numbers.times(given.diagonal[place], term[place]))
            if self.has_bursts:
                value.value = numbers.plus(value.value, given.inflow[place])
            first, last = (given.offsets.item(block + side).to(INTEGER) for side in (0, 1))
            with kernel.loop(first, last, WIDTH if self.single else 1) as entry:
                if self.single:
                    probability, inflow = given.probabilities[entry], term.gather(given.sources + entry)
                else:
                    probability = given.probabilities[entry * self.lanes + lane]
                    inflow = term[given.sources.item(entry).to(INTEGER) * self.lanes + lane]
                value.value = numbers.times_plus(probability, inflow, value.value)
            following[place] = value.value
            given.result[place] = summed = numbers.times_plus(value.value, weight, given.result[place])
            latest.value = numbers.rough_sum(latest.value, value.value)
            total.value = numbers.rough_sum(total.value, summed)
        of_term = self.over_states(latest.value, numbers.rough_sum)
        of_result = self.over_states(total.value, numbers.rough_sum)
        return of_term, of_result

    @staticmethod
    def follow_chains(kernel: Kernel, numbers: Arithmetic, term: Array) -> None:
        """Set `inflow` to what the bursts bring each state, from the masses in `term`."""
        given = kernel.given
        with kernel.loop(0, given.size) as state:
            given.inflow[state] = kernel.constant(numbers.zero)
        flow = Variable(kernel.scalar(numbers.zero))
        with kernel.loop(0, given.chain_length, 1) as entry:
            state = given.chain_states.item(entry).to(INTEGER)
            starts, stops, goes_on = (given.chain_shares[row].item(entry) for row in (STARTS, STOPS, GOES_ON))
            flow.value = numbers.times_plus(starts, term.item(state), flow.value)
            given.inflow[state] = numbers.times_plus(stops, flow.value, given.inflow.item(state))
            flow.value = numbers.times(flow.value, goes_on)

    def any_still_grows(
        self, kernel: Kernel, numbers: Arithmetic, lane: Value, latest: Value, weight: Value
    ) -> Value:
        """Return whether the latest term added more than the `share` to any state's result."""
        given, grows = kernel.given, Variable(kernel.constant(0, BIT))
        with self.each_block(kernel, lane) as (place, _):
            added = numbers.times((given.term + latest)[place], weight)
            grows.value |= added > numbers.times(given.result[place], kernel.splat(given.share))
        return grows.value.any()


def _emit(lanes: int, has_bursts: bool, module: ir.Module) -> None:
    emitter = _MassEmitter(module, lanes, has_bursts)
    emitter.each_number(exponentials, elementary.exp)
    emitter.each_number(logarithms, elementary.log)
    emitter.add_to()
    emitter.add_up()
    emitter.add_up_plain()
    emitter.poisson_sum("poisson_sum", PLAIN)
    emitter.poisson_sum("poisson_sum_in_logs", IN_LOGS)


@functools.cache
def mass_kernels(lanes: int, has_bursts: bool = False) -> MassKernels:
    """Compile the kernels for a number of lanes, or load them from the cache. Bursts need one lane."""
    library = Library(f"masses {lanes} {has_bursts}", functools.partial(_emit, lanes, has_bursts))
    return MassKernels(**{name: library.address(name) for name in MassKernels.__annotations__})
