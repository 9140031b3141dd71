"""The kernel that moves particles between stops, in a model with steps.

A particle's clock is the start of its present step, and its counts change when that step ends. So a stop
within a step changes nothing, and only takes its share of the weight's decay.
"""

import functools
import itertools
import math
import operator
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from ..model.bounds import FROM, UNTIL
from ..model.expression import CLOCK, Expression, Name, call, substitute
from ..model.reaction import Reaction
from ..model.steps import LARGEST_COUNT, SLACK, Draws, end_of_step, for_each_of, used_up
from ..vector import samplers
from ..vector.elementary import FastStream, Stream, chance_of_any
from ..vector.lanes import BIT, INTEGER, Array, Kernel, Rows, Value, Variable, register_width
from . import calls
from .reactions import NetworkEmitter, whole_vectors
from .structure import CUT, STEP_START, Structure
from .terms import Terms

_SHAPES = 1e-300, 1e30  # of gamma noise: below them it is 0, and above them 1, to the last digit
_ALARM = "@alarm"


def emit_leap(emitter: NetworkEmitter) -> None:
    _Leap(emitter).emit()


def work_rows(structure: Structure) -> int:
    return 1 + 2 * len(structure.reactions)


def _total(values: Sequence[Value]) -> Value:
    return functools.reduce(operator.add, values)


def _next_cut_by_events(structure: Structure, terms: Terms) -> Value:
    """A step of an instant is only taken if a condition flips in it, as it moves the next one's start."""
    now = terms(Name(CLOCK))
    later = terms.anew(**{_ALARM: now + terms.instant_at(now)})
    flips = [
        call("!=", each.condition, substitute(each.condition, {CLOCK: Name(_ALARM)}))
        for each in structure.events
        if each.alarms
    ]
    return terms.next_alarm(now, later.any(flips))


class _Step:
    """The present one, for one vector of particles. They share it, unless an event's time may cut it."""

    def __init__(self, emitter: NetworkEmitter, kernel: Kernel, column: Value) -> None:
        structure = emitter.structure
        assert structure.step
        self.state, self.weight = kernel.given.state.from_column(column), kernel.given.log_weight + column
        self.terms = terms = emitter.terms(kernel, self.state)
        self.is_shared = not any(event.alarms for event in structure.events)
        self.clock: Expression = Name(STEP_START if self.is_shared else CLOCK)
        cut: Expression = Name(CUT)
        if not self.is_shared:
            self.terms = terms = terms.anew(**{_ALARM: _next_cut_by_events(structure, terms)})
            cut = call("min", Name(_ALARM), cut)
        end = end_of_step(self.clock, cut, structure.step)
        self.start, self.end, self.until = terms(self.clock), terms(end), terms(Name(UNTIL))
        self.length = self.end - self.start
        # A stop that is meant to be at the end of a step may be written a little before it.
        slack = kernel.where(self.end < terms(cut), self.length * SLACK, 0.0)
        self.fires = self.ends = self.end - slack <= self.until
        if structure.events:
            # Old inputs end an instant before a change. So does the step, but its events wait for the new.
            self.ends |= self.end.equals(terms(Name(CUT))) & (
                self.end - terms.instant_at(self.end) <= self.until
            )
        self.is_alive = self.weight[0] > -math.inf

    def propensity(self, reaction: Reaction) -> Value:
        return self.terms.propensity(reaction, self.clock)

    def sigma(self, reaction: Reaction) -> Value:
        assert reaction.noise
        return self.terms(substitute(reaction.noise, {CLOCK: self.clock}))

    def count(self, species: str) -> Value:
        return self.terms(Name(species))


class _Leap:
    """Each reaction has two rows of work: its `chance` or mean, and how often it `fired`."""

    def __init__(self, emitter: NetworkEmitter) -> None:
        self.emitter, self.reactions = emitter, emitter.unobservable
        self.kernel = Kernel(emitter.module, calls.leap, width=register_width())
        self.draws, self.work = Draws.of(self.reactions), self.kernel.given.work
        self._rows = {id(each): 1 + 2 * index for index, each in enumerate(self.reactions)}
        self.trials = self.work[0]
        self.has_more, self.has_trouble, self.has_ended = (
            Variable(self.kernel.constant(0, BIT)) for _ in range(3)
        )

    def chance(self, reaction: Reaction) -> Array:
        return self.work[self._rows[id(reaction)]]

    def fired(self, reaction: Reaction) -> Array:
        return self.work[self._rows[id(reaction)] + 1]

    def emit(self) -> None:
        kernel, given = self.kernel, self.kernel.given
        size = whole_vectors(given.size)
        FastStream(kernel, given.generators).seed(stream := Stream(kernel, given.stream))
        with kernel.loop(0, size, samplers.BLOCK) as self.first:
            self.size = kernel.minimum(size - self.first, samplers.BLOCK)
            for reaction in self.reactions:
                if reaction.noise:
                    self._draw_noise(reaction)
            self._find_chances()
            self._draw_firings()
            self._apply_firings()
        with kernel.when(self.has_ended.value.any()):  # so that a stop within a step changes no number
            stream.save()
        more, trouble = (each.value.any().to(INTEGER) for each in (self.has_more, self.has_trouble))
        kernel.finish(more * calls.MORE + trouble * calls.TROUBLE)

    @contextmanager
    def _each_vector(self) -> Iterator[tuple[Value, _Step]]:
        with self.kernel.loop(0, self.size) as i:
            yield i, _Step(self.emitter, self.kernel, self.first + i)

    def _draw(self, sampler: Any, *laws: Array, out: Array) -> None:
        given = self.kernel.given
        address = given.samplers.item(samplers.SAMPLERS.index(sampler))
        self.kernel.call_at(address, *laws, self.size, given.generators, out)

    def _draw_noise(self, reaction: Reaction) -> None:
        """Its two rows hold the shape and the gamma number, until the chances are found."""
        kernel = self.kernel
        with self._each_vector() as (i, step):
            shape = step.length / (step.sigma(reaction) * step.sigma(reaction))
            self.chance(reaction)[i] = kernel.minimum(kernel.maximum(shape, _SHAPES[0]), _SHAPES[1])
        self._draw(samplers.gamma, self.chance(reaction), out=self.fired(reaction))

    def _exposure(self, step: _Step, reaction: Reaction, i: Value) -> Value:
        """The step's length, times any noise. NaN for a sigma that cannot be."""
        if not reaction.noise:
            return step.length
        sigma = step.sigma(reaction)
        each = self.kernel.where(
            (sigma >= 0) & (sigma < math.inf), step.length / self.chance(reaction)[i], math.nan
        )
        return self.fired(reaction)[i] * each

    def _find_chances(self) -> None:
        """A particle that does not move gets 0 for them all."""
        kernel = self.kernel
        with self._each_vector() as (i, step):
            chances: list[tuple[Reaction, Value]] = []
            hazards = [kernel.constant(0.0)]
            for reaction in self.draws.sources:
                hazards.append(mean := step.propensity(reaction) * self._exposure(step, reaction, i))
                chances.append((reaction, kernel.minimum(mean, 2 * LARGEST_COUNT)))
            for species, exits in self.draws.exits.items():
                each = [_for_each(step, species, one) * self._exposure(step, one, i) for one in exits]
                totals, is_there = list(itertools.accumulate(each)), step.count(species) > 0
                hazards.append(kernel.where(is_there, totals[-1], 0.0))
                shares = [one / total for one, total in zip(each[1:], totals[1:], strict=True)]
                chances += zip(exits, [chance_of_any(totals[-1]), *shares], strict=True)
            for reaction in self.draws.others:
                most = kernel.maximum(
                    _most_firings(reaction, {name: step.count(name) for name in used_up(reaction)}), 1.0
                )
                hazards.append(hazard := step.propensity(reaction) * self._exposure(step, reaction, i) / most)
                chances.append((reaction, chance_of_any(hazard)))
            moves = self._weigh(step, _total(hazards) < math.inf)
            for reaction, chance in chances:
                self.chance(reaction)[i] = kernel.where(moves & (chance > 0), chance, 0.0)

    def _weigh(self, step: _Step, is_sound: Value) -> Value:
        """As in Algorithm 2, with the rates of the step's start. Returns the lanes that move."""
        kernel, weight = self.kernel, step.weight[0]
        if losses := [step.propensity(each) for each in self.emitter.observable]:
            since = kernel.maximum(step.start, step.terms(Name(FROM)))
            elapsed = kernel.maximum(kernel.where(step.ends, step.end, step.until) - since, 0.0)
            weight, is_sound = weight - _total(losses) * elapsed, is_sound & (_total(losses) < math.inf)
        step.weight[0] = kernel.where(step.is_alive, kernel.where(is_sound, weight, math.nan), step.weight[0])
        self.has_trouble.value |= step.is_alive & ~is_sound
        return step.is_alive & is_sound & step.ends

    def _draw_firings(self) -> None:
        kernel, state = self.kernel, self.kernel.given.state.from_column(self.first)
        for reaction in self.draws.sources:
            self._draw(samplers.poisson, self.chance(reaction), out=self.fired(reaction))
        for species, (first, *others) in self.draws.exits.items():
            # The first gets all that leave. The others take their shares of them, from the last one back.
            left = self.fired(first)
            self._draw(samplers.binomial, state[self.emitter.rows[species]], self.chance(first), out=left)
            for reaction in reversed(others):
                self._draw(samplers.binomial, left, self.chance(reaction), out=self.fired(reaction))
                with kernel.loop(0, self.size) as i:
                    left[i] -= self.fired(reaction)[i]
        done = [each for exits in self.draws.exits.values() for each in exits]
        for reaction in self.draws.others:
            with kernel.loop(0, self.size) as i:
                left_of = {name: self._left(state, name, done, i) for name in used_up(reaction)}
                self.trials[i] = _most_firings(reaction, left_of)
            self._draw(samplers.binomial, self.trials, self.chance(reaction), out=self.fired(reaction))
            done.append(reaction)

    def _left(self, state: Rows, species: str, done: Sequence[Reaction], i: Value) -> Value:
        """Of the molecules that were there at the step's start."""
        taken = [self.fired(each)[i] * each.change(species) for each in done if each.change(species) < 0]
        return _total([state[self.emitter.rows[species]][i], *taken])

    def _apply_firings(self) -> None:
        kernel, emitter = self.kernel, self.emitter
        with self._each_vector() as (i, step):
            largest = kernel.constant(0.0)
            for row, species in enumerate(emitter.structure.hidden):
                changes = [
                    self.fired(each)[i] * by for each in self.reactions if (by := each.change(species))
                ]
                if changes:
                    step.state[row][0] = count = step.count(species) + _total(changes)
                    largest = kernel.maximum(count, largest)
            moved = step.is_alive & step.ends
            # A fault keeps the time at which it showed. A shared clock runs on for the dead too.
            keeps_time = ~step.weight[0].differs(step.weight[0]) if step.is_shared else step.is_alive
            step.state[emitter.rows[CLOCK]][0] = kernel.where(step.ends & keeps_time, step.end, step.start)
            is_faulty = emitter.fire_events(step.terms, step.state, moved & step.fires)
            explodes = moved & (largest > LARGEST_COUNT)
            step.weight[0] = kernel.where(
                is_faulty, math.nan, kernel.where(explodes, math.inf, step.weight[0])
            )
            self.has_trouble.value |= is_faulty | explodes
            self.has_more.value |= step.ends & keeps_time & (step.end < step.until)
            self.has_ended.value |= step.ends


def _for_each(step: _Step, species: str, reaction: Reaction) -> Value:
    """Its propensity over that count. Where the count cancels, all particles may share the rest."""
    if (cancelled := for_each_of(species, reaction)) is not None:
        return step.propensity(cancelled)
    return step.propensity(reaction) / step.count(species)


def _most_firings(reaction: Reaction, counts: dict[str, Value]) -> Value:
    each = [
        count.kernel.intrinsic("floor", count / used_up(reaction)[name]) for name, count in counts.items()
    ]
    return functools.reduce(each[0].kernel.minimum, each)
