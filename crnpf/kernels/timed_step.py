"""The kernels that move particles between stops, in a network with a clock."""

import math

from ..model import bounds
from ..model.expression import CLOCK, Name
from ..vector.elementary import Stream, log, log_of_normal, wait_and_choice
from ..vector.lanes import INTEGER, Kernel, Value, Variable
from . import calls
from .reactions import NetworkEmitter
from .terms import Terms

# Checks of a changing observable propensity come this many times as fast as its bounds are apart.
_CHECKS = 4.0
# In one window, few candidates should be wasted, and the checks should add little noise to a weight.
_SLACK, _WASTED = 1.2, 0.5  # the upper bound over the lower; and candidates beyond that
_CHECKED_LOSS = 0.05  # of log weight


def emit_timed_step(emitter: NetworkEmitter) -> None:
    """`step` with a clock, by thinning: candidates come at a rate that bounds the true one.

    The weight decays at the observable propensities' lower bound. Checks at random times take off
    the rest: the mean of the product of their factors is exp(-integral), exactly.
    """
    kernel = Kernel(emitter.module, calls.step)
    given = kernel.given
    stream, busy = Stream(kernel, given.stream), Variable(kernel.integer(0))
    with emitter.each_vector(kernel) as (i, state, terms):
        weight, until = given.log_weight[i], terms(Name(bounds.UNTIL))
        now = kernel.where(given.span > 0, terms(Name(bounds.FROM)), terms(Name(CLOCK)))
        active = kernel.where(given.span > 0, weight > -math.inf, given.time_left[i] > 0)
        (_, most), (least_loss, most_loss) = map(
            terms.total_bounds, (emitter.unobservable, emitter.observable)
        )
        checking = (most_loss - least_loss) * _CHECKS
        hazard, horizon = most + checking, kernel.minimum(terms.next_alarm(now), until)
        chance, choice = wait_and_choice(stream.word())
        wait = log_of_normal(chance, sign=-1) / kernel.intrinsic("fabs", hazard)
        proposed = active & (wait < horizon - now)
        later = kernel.where(proposed, kernel.minimum(now + wait, horizon), horizon)
        lighter = kernel.fma(-least_loss, later - now, weight)

        then, target, sound = terms.anew(**{CLOCK: later}), choice * hazard, hazard < math.inf
        if losses := then.running_totals(emitter.observable):
            checked = proposed & (target >= most)
            lighter += kernel.where(checked, log(1.0 - (losses[-1] - least_loss) / checking), 0.0)
        if hidden := then.running_totals(emitter.unobservable):
            sound &= ~proposed | (hidden[-1] < math.inf)
            fires = proposed & sound & (target < hidden[-1])
            emitter.move(terms, state, emitter.unobservable, [target < total for total in hidden[:-1]], fires)
        later = kernel.where(active & (hazard < math.inf), later, now)
        state[emitter.rows[CLOCK]][0] = later
        sound &= ~emitter.fire_events(terms, state, active & sound) & lighter.equals(lighter)
        given.log_weight[i] = kernel.where(active, kernel.where(sound, lighter, math.nan), weight)
        given.time_left[i] = left = kernel.where(active & sound, until - later, 0.0)
        busy.value += (left > 0).count()
    stream.save()
    kernel.finish(busy.value)


def emit_judge_window(emitter: NetworkEmitter) -> None:
    kernel = Kernel(emitter.module, calls.judge_window)
    verdict = Variable(kernel.integer(0))
    crossings = bounds.switches(each for event in emitter.structure.events for each in event.crossings)
    with emitter.each_vector(kernel) as (i, _, terms):
        alive, width = (
            kernel.given.per_lane[i] > -math.inf,
            terms(Name(bounds.UNTIL)) - terms(Name(bounds.FROM)),
        )
        tight, _ = _judge_bounds(emitter, terms, width)
        # A reaction that waits for a molecule may get it within the window. That state may also be absurd.
        present = {name: kernel.maximum(terms(Name(name)), 1.0) for name in emitter.structure.hidden}
        stays_tight, is_sound = _judge_bounds(emitter, terms.anew(**present), width)
        tight &= stays_tight | ~is_sound
        verdict.value |= (alive & ~tight).any().to(INTEGER) * calls.TOO_WIDE
        verdict.value |= (alive & terms.any(crossings)).any().to(INTEGER) * calls.SWITCHES
    kernel.finish(verdict.value)


def _judge_bounds(emitter: NetworkEmitter, terms: Terms, width: Value) -> tuple[Value, Value]:
    """Whether they are tight in the window, and whether they are finite."""
    least, most = terms.total_bounds(emitter.unobservable)
    least_loss, most_loss = terms.total_bounds(emitter.observable)
    wasted, checked = (most - least * _SLACK) * width, (most_loss - least_loss) * width
    return (wasted <= _WASTED) & (checked <= _CHECKED_LOSS), wasted + checked < math.inf
