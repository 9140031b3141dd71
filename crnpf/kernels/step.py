"""The kernel that moves particles between stops."""

import functools
import math
import operator

from ..model.expression import Expression, call
from ..vector.elementary import FastStream, Stream, log_of_normal, wait_and_choice
from ..vector.lanes import BIT, INTEGER, Kernel, Value, Variable, register_width
from . import calls
from .reactions import BLOCK, NetworkEmitter, whole_vectors
from .terms import Terms


def emit_step(emitter: NetworkEmitter) -> None:
    """One round of Algorithm 2, the paper's continuous evolution.

    A block's random numbers, their logarithms and its chemistry each get a loop. In one long loop
    the processor would wait on each result, with nothing else in sight to work on.
    """
    kernel = Kernel(emitter.module, calls.step, width=register_width())
    given, size = kernel.given, whole_vectors(kernel.given.size)
    generators, busy = FastStream(kernel, given.generators), Variable(kernel.constant(0, INTEGER))
    waits, choices = kernel.scratch(BLOCK), kernel.scratch(BLOCK)
    with kernel.when(given.span > 0):
        generators.seed(stream := Stream(kernel, given.stream))
        stream.save()
        with kernel.loop(0, size) as i:
            weight, terms = given.log_weight[i], emitter.terms(kernel, given.state.from_column(i))
            if constants := _rate_constants(emitter, terms):
                weight = kernel.where(
                    (terms(call("+", *constants)) < math.inf) | ~(weight > -math.inf), weight, math.nan
                )
                given.log_weight[i] = weight
            given.time_left[i] = kernel.where(weight > -math.inf, given.span, 0.0)
    with kernel.loop(0, size, BLOCK) as first:
        length = kernel.minimum(size - first, BLOCK)
        if emitter.unobservable:
            for i, word in generators.words(length):
                waits[i], choices[i] = wait_and_choice(word)
            with kernel.loop(0, length) as i:
                waits[i] = log_of_normal(waits[i], sign=-1)
        with kernel.loop(0, length) as i:
            busy.value += _next_event(emitter, kernel, first + i, waits[i], choices[i]).to(INTEGER)
    kernel.finish(busy.value.reduce(operator.add))


def _rate_constants(emitter: NetworkEmitter, terms: Terms) -> list[Expression]:
    """If every propensity is a monomial, checking these once an interval is enough."""
    constants = [terms.constant_of_monomial(each) for each in emitter.unobservable + emitter.observable]
    return [] if None in constants else list(filter(None, constants))


def _next_event(emitter: NetworkEmitter, kernel: Kernel, i: Value, wait: Value, choice: Value) -> Value:
    """For one vector, from a standard exponential and a uniform number.

    Returns the lanes with time left.
    """
    time_left, log_weight, state = (
        kernel.given.time_left,
        kernel.given.log_weight,
        kernel.given.state.from_column(i),
    )
    terms, zero = emitter.terms(kernel, state), kernel.constant(0.0)
    hidden, losses = terms.running_totals(emitter.unobservable), terms.running_totals(emitter.observable)
    left = elapsed = time_left[i]
    fires = kernel.constant(0, BIT)
    sound = functools.reduce(operator.add, hidden[-1:] + losses[-1:] or [zero]) < math.inf
    sound |= bool(_rate_constants(emitter, terms))
    if hidden:
        # X (X - 1) is -0 at X = 0, which would make the delay -inf.
        delay, target = wait / kernel.intrinsic("fabs", hidden[-1]), choice * hidden[-1]
        fires = (delay < left) & sound
        elapsed = kernel.where(fires, delay, left)
        emitter.move(terms, state, emitter.unobservable, [target < each for each in hidden[:-1]], fires)
    time_left[i] = left - elapsed
    # w(t + dt) = w(t) exp(-dt * total propensity of the observable reactions)
    lighter = kernel.fma(-losses[-1], elapsed, log_weight[i]) if losses else log_weight[i]
    log_weight[i] = kernel.where(sound, lighter, kernel.where(left > 0, math.nan, log_weight[i]))
    return fires
