"""Emit the firing of a model's events: assignments that are triggered, as in SBML, or scheduled.

Triggered events are checked wherever the state or the time has moved, one SIMD vector of particles or states
at a time. Scheduled ones fire only at a stop of their own. Events at one instant fire in the order of the
model file, so a triggered event that falls due at the time of such a stop waits for it.

The kernels of particles and of the exact solver all call `fire_events`. `emit_scheduled` emits the particles'
kernel for the stops of scheduled events.
"""

import functools
import itertools
import math
import operator
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext

from ..model.bounds import UNTIL
from ..model.counts import COUNT_ABSOLUTE_ERROR, COUNT_RELATIVE_ERROR
from ..model.events import MAX_EVENT_CHAIN, Event
from ..model.expression import CLOCK, Expression, Name, Number, call
from ..vector import samplers
from ..vector.elementary import FastStream, Stream
from ..vector.lanes import BIT, INTEGER, WIDTH, Array, Kernel, Rows, Value, Variable, register_width
from . import calls
from .draws import DrawEmitter, scratch_rows
from .emitter import Emitter
from .reactions import NetworkEmitter, whole_vectors
from .structure import Structure
from .terms import Terms

_MAX_SCRATCH = 16_384  # numbers that a block's draws keep on the stack: 128 kB, which suits any thread


def width_for(structure: Structure) -> int:
    """Return the lanes for a kernel that calls `fire_events`, and would otherwise be one register wide.

    Random numbers are drawn for whole vectors, so with draws the width must not depend on the processor.
    """
    return WIDTH if any(event.draws for event in structure.triggered) else register_width()


def fire_events(
    emitter: Emitter,
    terms: Terms,
    state: Rows,
    active: Value,
    stream: Stream | None,
    jump: Sequence[int] = (),
    is_scheduled_stop: Value | None = None,
) -> Value:
    """Emit code that fires the events that are due, and then any that those set off.

    Only the `active` lanes change. The observed counts are taken after the change `jump`. Scheduled events
    are left out unless `is_scheduled_stop`, a scalar, is given and holds. Returns the mask of the lanes with
    a fault: an invalid assignment, an ambiguous order, or an endless chain.
    """
    kernel, structure = terms.kernel, emitter.structure
    faulty = Variable(kernel.constant(0, BIT))
    after = {
        name: call("+", Name(name), Number(by)) for name, by in zip(structure.observed, jump, strict=False)
    }
    events = [
        _as_fired(each, after) for each in structure.events if each.memory or is_scheduled_stop is not None
    ]
    if not events:
        return faulty.value
    if structure.triggered and structure.scheduled:
        must_wait = terms.anew().any(call("<=", Name(each.due), Name(CLOCK)) for each in structure.scheduled)
        active &= ~must_wait if is_scheduled_stop is None else ~must_wait | is_scheduled_stop
    rounds = Variable(kernel.integer(0))
    with kernel.repeat() as again:
        before = terms.anew()
        live = active & ~faulty.value
        due = []  # for each event, the lanes in which it fires in this round
        for event in events:
            if event.due:
                due.append(live & is_scheduled_stop & rounds.value.equals(0) & _is_due(event, before))
                continue
            holds, held = before(event.condition).differs(0), before(Name(event.memory))
            state[emitter.rows[event.memory]][0] = kernel.where(live & ~holds, 0.0, held)
            due.append(live & holds & held.equals(0))
        again.value = functools.reduce(operator.or_, due).any()
        with kernel.when(again.value):
            rounds.value += 1
            faulty.value |= functools.reduce(operator.or_, due) & (rounds.value > MAX_EVENT_CHAIN)
            for first, second in _clashes(events):
                faulty.value |= due[first] & due[second]
            for event, lanes in zip(events, due, strict=True):
                with kernel.when(lanes.any()):
                    faulty.value |= _fire_in_vector(
                        emitter, event, terms, state, lanes & ~faulty.value, stream
                    )
    return faulty.value


def _as_fired(event: Event, after: Mapping[str, Expression]) -> Event:
    """Return an event with the replacements `after`. A scheduled one takes its time from the stop."""
    return event.substituted({**after, CLOCK: Name(UNTIL)} if event.due else after)


def _is_due(event: Event, terms: Terms) -> Value:
    """Emit whether a scheduled event fires at the present stop, as a scalar."""
    return terms.scalar(Name(event.due)) < math.inf


def _clashes(events: Sequence[Event]) -> Iterator[tuple[int, int]]:
    tied = [position for position, event in enumerate(events) if event.tie]
    return (pair for pair in itertools.combinations(tied, 2) if events[pair[0]].clashes_with(events[pair[1]]))


def _new_generators(kernel: Kernel, stream: Stream) -> Array:
    generators = kernel.scratch(FastStream.WORDS, INTEGER)
    FastStream(kernel, generators).seed(stream)
    return generators


def _fire_in_vector(
    emitter: Emitter, event: Event, terms: Terms, state: Rows, lanes: Value, stream: Stream | None
) -> Value:
    kernel = terms.kernel
    draws, first = DrawEmitter(kernel, event.draws, WIDTH), kernel.integer(0)
    if event.draws:
        assert stream and kernel.width == WIDTH
        generators = _new_generators(kernel, stream)
        draws.sample(lambda: nullcontext((first, terms.anew())), kernel.integer(WIDTH), generators)
    return _assign(emitter, event, draws, draws.with_draws(terms, first), state, lanes)


def _assign(
    emitter: Emitter, event: Event, draws: DrawEmitter, terms: Terms, state: Rows, lanes: Value
) -> Value:
    """Emit an event's simultaneous assignments in the masked `lanes`.

    Return the mask of the lanes that were left unchanged because a draw or a result was not finite, or a
    count was invalid.
    """
    kernel, hidden = terms.kernel, set(emitter.structure.hidden)
    values = {event.memory: kernel.constant(1.0)} if event.memory else {}
    is_valid = lanes & ~draws.have_failed(terms)
    for name, expression in event.assignments:
        values[name] = value = terms(expression)
        is_valid &= kernel.intrinsic("fabs", value) < math.inf
        if name in hidden:
            values[name] = count = kernel.intrinsic("rint", value) + 0.0
            tolerance = count * COUNT_RELATIVE_ERROR + COUNT_ABSOLUTE_ERROR
            is_valid &= (count >= 0) & (kernel.intrinsic("fabs", value - count) <= tolerance)
    for name, value in values.items():
        state[emitter.rows[name]][0] = kernel.where(is_valid, value, terms(Name(name)))
    return lanes & ~is_valid


def emit_scheduled(emitter: NetworkEmitter) -> None:
    """Emit the kernel `scheduled`, which has the arguments of `calls.update`."""
    structure = emitter.structure
    if structure.triggered or any(_clashes(structure.events)):
        _emit_by_vector(emitter)
    else:
        _emit_by_block(emitter)


def _emit_by_vector(emitter: NetworkEmitter) -> None:
    kernel = Kernel(emitter.module, calls.update, "scheduled")
    stream = Stream(kernel, kernel.given.stream)
    with emitter.each_vector(kernel) as (i, state, terms):
        weight = kernel.given.log_weight[i]
        holds = kernel.scalar(1, BIT)
        is_faulty = fire_events(emitter, terms, state, weight > -math.inf, stream, is_scheduled_stop=holds)
        kernel.given.log_weight[i] = kernel.where(is_faulty, math.nan, weight)
    stream.save()
    kernel.finish()


def _emit_by_block(emitter: NetworkEmitter) -> None:
    """Emit the kernel for events that set off no others. A sampler then serves a whole block in one call."""
    kernel = Kernel(emitter.module, calls.update, "scheduled", register_width())
    given, events = kernel.given, [_as_fired(each, {}) for each in emitter.structure.events]
    rows = max(sum(scratch_rows(event.draws) for event in events), 1)
    block = min(max(_MAX_SCRATCH // rows // WIDTH, 1) * WIDTH, samplers.BLOCK)
    stream = Stream(kernel, given.stream)
    generators = _new_generators(kernel, stream)
    stream.save()
    with kernel.loop(0, whole_vectors(given.size), block) as first:
        size = kernel.minimum(whole_vectors(given.size) - first, block)

        @contextmanager
        def each_vector() -> Iterator[tuple[Value, Terms]]:
            with kernel.loop(0, size) as i:
                yield i, emitter.terms(kernel, given.state.from_column(first + i))

        for event in events:
            with kernel.when(_is_due(event, emitter.terms(kernel, given.state))):
                draws = DrawEmitter(kernel, event.draws, block)
                draws.sample(each_vector, size, generators)
                with each_vector() as (i, terms):
                    weight, state = given.log_weight[first + i], given.state.from_column(first + i)
                    is_faulty = _assign(
                        emitter, event, draws, draws.with_draws(terms, i), state, weight > -math.inf
                    )
                    given.log_weight[first + i] = kernel.where(is_faulty, math.nan, weight)
    kernel.finish()
