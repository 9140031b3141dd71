"""The kernels that move and weigh particles. calls.py has their arguments."""

import functools
import itertools
import math
import operator
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from llvmlite import ir

from ..model import bounds
from ..model.expression import CLOCK, Expression, Name, call
from ..model.reaction import Reaction
from ..vector.elementary import FastStream, Stream, log, log_of_normal, uniform_of, wait_and_choice
from ..vector.lanes import BIT, INTEGER, WIDTH, Kernel, Rows, Value, Variable, register_width
from . import calls
from .emitter import Emitter, at_stop
from .structure import CROWD, FIRED, Structure, ceiling_of
from .terms import Terms

# Checks of a changing observable propensity come this many times as fast as its bounds are apart.
_CHECKS = 4.0
_BLOCK = 256  # particles


class NetworkEmitter(Emitter):
    def __init__(self, module: ir.Module, structure: Structure) -> None:
        super().__init__(module, structure)
        self.observable = [each for each in structure.reactions if any(structure.observed_change(each))]
        self.unobservable = [
            each
            for each in structure.reactions
            if not any(structure.observed_change(each)) and any(map(each.change, structure.hidden))
        ]

    @contextmanager
    def each_vector(self, kernel: Kernel) -> Iterator[tuple[Value, Rows, Terms]]:
        with kernel.loop(0, _whole_vectors(kernel.given.size)) as i:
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

    def step(self) -> None:
        """One round of Algorithm 2, the paper's continuous evolution.

        A block's random numbers, their logarithms and its chemistry each get a loop. In one long loop
        the processor would wait on each result, with nothing else in sight to work on.
        """
        kernel = Kernel(self.module, calls.step, width=register_width())
        given, size = kernel.given, _whole_vectors(kernel.given.size)
        generators, busy = FastStream(kernel, given.generators), Variable(kernel.constant(0, INTEGER))
        waits, choices = kernel.scratch(_BLOCK), kernel.scratch(_BLOCK)
        with kernel.when(given.span > 0):
            generators.seed(stream := Stream(kernel, given.stream))
            stream.save()
            with kernel.loop(0, size) as i:
                weight, terms = given.log_weight[i], self.terms(kernel, given.state.from_column(i))
                if constants := self.rate_constants(terms):
                    weight = kernel.where(
                        (terms(call("+", *constants)) < math.inf) | ~(weight > -math.inf), weight, math.nan
                    )
                    given.log_weight[i] = weight
                given.time_left[i] = kernel.where(weight > -math.inf, given.span, 0.0)
        with kernel.loop(0, size, _BLOCK) as first:
            length = kernel.minimum(size - first, _BLOCK)
            if self.unobservable:
                for i, word in generators.words(length):
                    waits[i], choices[i] = wait_and_choice(word)
                with kernel.loop(0, length) as i:
                    waits[i] = log_of_normal(waits[i], sign=-1)
            with kernel.loop(0, length) as i:
                busy.value += self.next_event(kernel, first + i, waits[i], choices[i]).to(INTEGER)
        kernel.finish(busy.value.reduce(operator.add))

    def rate_constants(self, terms: Terms) -> list[Expression]:
        """If every propensity is a monomial, these are checked once an interval, and no state at any event."""
        constants = [terms.constant_of_monomial(each) for each in self.unobservable + self.observable]
        return [] if None in constants else list(filter(None, constants))

    def next_event(self, kernel: Kernel, i: Value, wait: Value, choice: Value) -> Value:
        """For one vector, from a standard exponential and a uniform number. Returns the lanes with time left."""
        time_left, log_weight, state = (
            kernel.given.time_left,
            kernel.given.log_weight,
            kernel.given.state.from_column(i),
        )
        terms, zero = self.terms(kernel, state), kernel.constant(0.0)
        hidden, losses = terms.running_totals(self.unobservable), terms.running_totals(self.observable)
        left = elapsed = time_left[i]
        fires = kernel.constant(0, BIT)
        sound = functools.reduce(operator.add, hidden[-1:] + losses[-1:] or [zero]) < math.inf
        sound |= bool(self.rate_constants(terms))
        if hidden:
            # X (X - 1) is -0 at X = 0, which would make the delay -inf.
            delay, target = wait / kernel.intrinsic("fabs", hidden[-1]), choice * hidden[-1]
            fires = (delay < left) & sound
            elapsed = kernel.where(fires, delay, left)
            self.move(terms, state, self.unobservable, [target < each for each in hidden[:-1]], fires)
        time_left[i] = left - elapsed
        # w(t + dt) = w(t) exp(-dt * total propensity of the observable reactions)
        lighter = kernel.fma(-losses[-1], elapsed, log_weight[i]) if losses else log_weight[i]
        log_weight[i] = kernel.where(sound, lighter, kernel.where(left > 0, math.nan, log_weight[i]))
        return fires

    def timed_step(self) -> None:
        """`step` with a clock, by thinning: candidates come at a rate that bounds the true one in this window.

        The weight decays at the observable propensities' lower bound. Checks at random times take off
        the rest: the mean of the product of their factors is exp(-integral), exactly.
        """
        kernel = Kernel(self.module, calls.step)
        given = kernel.given
        stream, busy = Stream(kernel, given.stream), Variable(kernel.integer(0))
        with self.each_vector(kernel) as (i, state, terms):
            weight, until = given.log_weight[i], terms(Name(bounds.UNTIL))
            now = kernel.where(given.span > 0, terms(Name(bounds.FROM)), terms(Name(CLOCK)))
            active = kernel.where(given.span > 0, weight > -math.inf, given.time_left[i] > 0)
            (_, most), (least_loss, most_loss) = map(terms.total_bounds, (self.unobservable, self.observable))
            checking = (most_loss - least_loss) * _CHECKS
            hazard, horizon = most + checking, kernel.minimum(terms.next_alarm(now), until)
            chance, choice = wait_and_choice(stream.word())
            wait = log_of_normal(chance, sign=-1) / kernel.intrinsic("fabs", hazard)
            proposed = active & (wait < horizon - now)
            later = kernel.where(proposed, kernel.minimum(now + wait, horizon), horizon)
            lighter = kernel.fma(-least_loss, later - now, weight)

            then, target, sound = terms.anew(**{CLOCK: later}), choice * hazard, hazard < math.inf
            if losses := then.running_totals(self.observable):
                checked = proposed & (target >= most)
                lighter += kernel.where(checked, log(1.0 - (losses[-1] - least_loss) / checking), 0.0)
            if hidden := then.running_totals(self.unobservable):
                sound &= ~proposed | (hidden[-1] < math.inf)
                fires = proposed & sound & (target < hidden[-1])
                self.move(terms, state, self.unobservable, [target < total for total in hidden[:-1]], fires)
            later = kernel.where(active & (hazard < math.inf), later, now)
            state[self.rows[CLOCK]][0] = later
            sound &= ~self.fire_events(terms, state, active & sound) & lighter.equals(lighter)
            given.log_weight[i] = kernel.where(active, kernel.where(sound, lighter, math.nan), weight)
            given.time_left[i] = left = kernel.where(active & sound, until - later, 0.0)
            busy.value += (left > 0).count()
        stream.save()
        kernel.finish(busy.value)

    def judge_window(self) -> None:
        kernel = Kernel(self.module, calls.judge_window)
        verdict = Variable(kernel.integer(0))
        crossings = bounds.switches(each for event in self.structure.events for each in event.crossings)
        with self.each_vector(kernel) as (i, _, terms):
            alive, width = (
                kernel.given.per_lane[i] > -math.inf,
                terms(Name(bounds.UNTIL)) - terms(Name(bounds.FROM)),
            )
            (least, most), (least_loss, most_loss) = map(
                terms.total_bounds, (self.unobservable, self.observable)
            )
            # Few candidates should be wasted, and the checks should add little noise to a weight.
            tight = ((most - least * 1.2) * width <= 0.5) & ((most_loss - least_loss) * width <= 0.05)
            verdict.value |= (alive & ~tight).any().to(INTEGER) * calls.TOO_WIDE
            verdict.value |= (alive & terms.any(crossings)).any().to(INTEGER) * calls.SWITCHES
        kernel.finish(verdict.value)

    def jump(self, name: str, reactions: Sequence[Reaction], optimal: bool) -> None:
        """Algorithm 3, the paper's jump, for an observed change that any of `reactions` would make."""
        kernel = Kernel(self.module, calls.update, name, register_width())
        given, size = kernel.given, _whole_vectors(kernel.given.size)
        generators, factors = (
            FastStream(kernel, kernel.scratch(FastStream.WORDS, INTEGER)),
            kernel.scratch(_BLOCK),
        )
        if len(reactions) > 1:
            generators.seed(stream := Stream(kernel, given.stream))
            stream.save()
        with kernel.loop(0, size, _BLOCK) as first:
            length = kernel.minimum(size - first, _BLOCK)
            for i, word in generators.words(length) if len(reactions) > 1 else ():
                factors[i] = uniform_of(word)
            with kernel.loop(0, length) as i:
                factors[i] = self.jump_factor(kernel, first + i, reactions, optimal, factors[i])
            with kernel.loop(0, length) as i:
                # NaN stays NaN, and a factor too small for the logarithm counts as none.
                factor = factors[i]
                given.log_weight[first + i] += kernel.where(
                    factor > 1e-300, log_of_normal(factor), factor - math.inf
                )
        kernel.finish()

    def jump_factor(
        self, kernel: Kernel, i: Value, reactions: Sequence[Reaction], optimal: bool, choice: Value
    ) -> Value:
        """Fire one of `reactions` in one vector, and return what its weights are multiplied by."""
        state = kernel.given.state.from_column(i)
        terms = self.terms(kernel, state)
        totals = terms.running_totals(reactions)
        factor, sound, alive = totals[-1], totals[-1] < math.inf, kernel.given.log_weight[i] > -math.inf
        shares = totals if optimal else [kernel.constant(k + 1) for k in range(len(reactions))]
        earlier = [
            choice * shares[-1] < share for share in shares[:-1]
        ]  # entry k: is it reaction k or one before?
        if not optimal:  # dividing by the chance of the choice keeps the mean weight a likelihood
            factor = _pick(earlier, [terms.propensity(each) for each in reactions]) * len(reactions)
        moves = alive & sound & (factor > 0)
        self.move(terms, state, reactions, earlier, moves)
        sound &= ~self.fire_events(terms, state, moves, self.structure.observed_change(reactions[0]))
        return kernel.where(alive, kernel.where(sound, factor, math.nan), 1.0)

    def read(self) -> None:
        kernel = Kernel(self.module, calls.update, "read", register_width())
        with self.each_vector(kernel) as (i, _, terms):
            weight = kernel.given.log_weight[i]
            kernel.given.log_weight[i] = kernel.where(
                weight > -math.inf, weight + self.log_density(terms), weight
            )
        kernel.finish()

    def zero(self, name: str, species: Sequence[str]) -> None:
        """Set `species` to 0, and fire the events that are due. With no species, that is the start."""
        kernel = Kernel(self.module, calls.update, name)
        with self.each_vector(kernel) as (i, state, terms):
            for each in species:
                state[self.rows[each]][0] = kernel.constant(0.0)
            weight = kernel.given.log_weight[i]
            kernel.given.log_weight[i] = kernel.where(
                self.fire_events(terms, state, weight > -math.inf), math.nan, weight
            )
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
            index = _pick(earlier, [kernel.constant(positions[id(each)]) for each in reactions])
            state[self.rows[FIRED]][0] = kernel.where(moves, index, -1.0)


def _pick(earlier: Sequence[Value], options: Sequence[Value]) -> Value:
    result = options[-1]
    for condition, option in zip(reversed(earlier), reversed(options[:-1]), strict=True):
        result = result.kernel.where(condition, option, result)
    return result


def _whole_vectors(size: Value) -> Value:
    """So that the random numbers do not depend on a kernel's width."""
    return (size + (WIDTH - 1)) & -WIDTH
