"""The exact solver's kernels for one model.

States are columns. A quantity that depends on the parameters has `lanes` entries for each state, side by
side. With one lane, a vector holds 16 states; with more, it holds up to 16 values of the parameters.
"""

import functools
import math
from collections.abc import Iterator
from contextlib import contextmanager

from llvmlite import ir

from ..kernels import calls
from ..kernels.emitter import Emitter
from ..kernels.network import Compiled
from ..kernels.structure import HALF, LEEWAY, LEG_END, LEG_START, TOLERANCE, Structure, structure_of
from ..kernels.terms import Terms
from ..model import bounds
from ..model.expression import CLOCK, Expression, Name, names_in
from ..model.model import Model
from ..model.parser import formula
from ..model.reaction import Reaction
from ..vector.arrays import Reals, Table
from ..vector.declaration import declare
from ..vector.lanes import BIT, INTEGER, WIDTH, Kernel, Value, Variable
from ..vector.machine import Library
from ..vector.struct import Struct

_OFF_ZERO = 0.37  # added to the counts of one state, so that no factor such as 1 - G hides a term
_RAREST = 1e-290  # a chance below this is near underflow, where no window is tight


@declare
def rates(state: Table, per_lane: Reals, size: int, constants: Reals, out: Table) -> None:
    """Every reaction's propensity, for the present half of the window."""


@declare
def densities(state: Table, per_lane: Reals, size: int, constants: Reals, out: Reals) -> None:
    """The log density of the row of readings."""


@declare
def best_densities(
    state: Table, per_lane: Reals, size: int, constants: Reals, box: Reals, out: Reals
) -> None:
    """The most that `densities` can be in a box: the least of each hidden count, and then the most."""


@declare
def spreads(state: Table, per_lane: Reals, size: int, constants: Reals, out: Table) -> None:
    """For each of the `shapes`, two rows: how much it may vary in the window, and the size of its whole."""


@declare
def settle(state: Table, time: float, constants: Reals) -> None:
    """Fire the events that are due in the first state. Returns nonzero if that goes wrong."""


@declare
def alarm(state: Table, size: int, constants: Reals, out: Reals) -> None:
    """The first time from the window's start on at which an event's condition can flip."""


class ExactKernels(Struct):
    prepare: int
    rates: int
    densities: int
    best_densities: int
    settle: int
    alarm: int
    judge_window: int
    spreads: int


class _ExactEmitter(Emitter):
    def __init__(self, module: ir.Module, structure: Structure, lanes: int) -> None:
        super().__init__(module, structure)
        self.lanes, self.rows = (
            lanes,
            {name: row for row, name in enumerate(structure.hidden + structure.variables)},
        )

    def kernel(self, declared: object) -> Kernel:
        return Kernel(self.module, declared, width=WIDTH if self.lanes == 1 else min(self.lanes, WIDTH))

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
        kernel = self.kernel(rates)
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
        kernel = self.kernel(densities)
        with self.each_vector(kernel) as (place, terms, _):
            kernel.given.out[place] = self.log_density(terms)
        kernel.finish()

    def best_densities(self) -> None:
        kernel, hidden = self.kernel(best_densities), self.structure.hidden
        ends = [kernel.splat(kernel.given.box.item(place)) for place in range(2 * len(hidden))]
        box = {name: (ends[row], ends[len(hidden) + row]) for row, name in enumerate(hidden)}
        with self.each_vector(kernel) as (place, terms, _):
            kernel.given.out[place] = self.best_log_density(terms, box)
        kernel.finish()

    def judge_window(self) -> None:
        kernel = self.kernel(calls.judge_window)
        timed = [each for each in self.structure.reactions if CLOCK in names_in(each.law)]
        crossings = [each for event in self.structure.events for each in event.crossings]
        steps = bounds.switches([each.law for each in timed], kinks=False) + bounds.switches(crossings)
        verdict = Variable(kernel.integer(0))
        with self.each_vector(kernel) as (_, terms, real):
            loose, switches = kernel.constant(0, BIT), terms.any(steps)
            for reaction in timed:
                misplaced, tolerance = self.misplaced(terms, reaction), terms(Name(TOLERANCE))
                least, most = terms.propensity_bounds(reaction)
                # A state whose propensity is impossible anyway is reported by the step, if it is reached.
                is_sound = terms.propensity(reaction, Name(bounds.FROM)) < math.inf
                loose |= is_sound & ~((misplaced <= tolerance) | (most <= least * terms(Name(LEEWAY))))
                # Across a kink the order is lost, so the tolerance is squared.
                switches |= terms.any(bounds.switches([reaction.law])) & ~(misplaced <= tolerance * tolerance)
            verdict.value |= (real & loose).any().to(INTEGER) * calls.TOO_WIDE
            verdict.value |= (real & switches).any().to(INTEGER) * calls.SWITCHES
        kernel.finish(verdict.value)

    @staticmethod
    def misplaced(terms: Terms, reaction: Reaction) -> Value:
        """Events in the window. Data can hang on a rare reaction, so they are over its chance in the leg."""
        start, end = terms(Name(LEG_START)), terms(Name(LEG_END))
        whole_leg = terms.anew(**{bounds.WINDOW: start, bounds.FROM: start, bounds.UNTIL: end})
        chance = terms.kernel.minimum(whole_leg.propensity_bounds(reaction)[1] * (end - start), 1.0)
        least, most = terms.propensity_bounds(reaction)
        width = terms(Name(bounds.UNTIL)) - terms(Name(bounds.FROM))
        return (most - least) * width / terms.kernel.maximum(chance, _RAREST)

    def spreads(self) -> None:
        kernel = self.kernel(spreads)
        with self.each_vector(kernel) as (place, terms, _):
            terms = terms.anew(**{name: terms(Name(name)) + _OFF_ZERO for name in self.structure.hidden})
            for row, pair in enumerate(shapes_of(self.structure)):
                (low, high), (least, most) = (
                    [terms(bounds.bound(side, each)) for side in bounds.SIDES] for each in pair
                )
                kernel.given.out[2 * row][place] = high - low
                kernel.given.out[2 * row + 1][place] = kernel.maximum(most, -least)
        kernel.finish()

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


def shapes_of(structure: Structure) -> list[tuple[Expression, Expression]]:
    return bounds.shapes(each.law for each in structure.reactions)


def _needed(structure: Structure) -> list[str]:
    optional = {
        "densities": structure.readings,
        "best_densities": structure.readings,
        "settle": structure.events,
        "alarm": structure.events,
        "judge_window": structure.timed,
        "spreads": shapes_of(structure),
    }
    return ["rates", *(name for name, reason in optional.items() if reason), "prepare"]


def _emit(structure: Structure, lanes: int, module: ir.Module) -> None:
    emitter = _ExactEmitter(module, structure, lanes)
    for name in _needed(structure):
        getattr(emitter, name)()


def exact_structure(model: Model, lanes: int = 1) -> Structure:
    """One lane has the unknown parameters among its constants."""
    return structure_of(model, model.observed, *([(), model.priors] if lanes == 1 else [model.priors]))


class ExactNetwork(Compiled):
    def __init__(self, structure: Structure, lanes: int) -> None:
        library = Library(f"exact {lanes} {structure}", functools.partial(_emit, structure, lanes))
        super().__init__(structure, library)
        self.kernels = ExactKernels(**{name: library.address(name) for name in _needed(structure)})


compile_exact = functools.lru_cache(maxsize=256)(ExactNetwork)
