"""Emit the kernels that update the particles at an observed jump, a row of readings, or a reset.

At a jump (Algorithm 3 of Rathinam and Yu), a particle fires one of the reactions j that make the observed
change, chosen with some probability q[j], and its weight is multiplied by a[j] / q[j] for the propensity
a[j]. The *optimal* proposal has q in proportion to a, which makes that factor the total propensity. The
*uniform* one is theirs. At a row of readings the weight is multiplied by their density, as in a bootstrap
filter.

All these kernels have the arguments of `calls.update`. The particle filter's loop calls them.
"""

import math
from collections.abc import Sequence

from ..model.expression import Name
from ..model.reaction import Reaction
from ..vector.elementary import FastStream, Stream, log_of_normal, uniform_of
from ..vector.lanes import INTEGER, Kernel, Value, Variable, register_width
from . import calls
from .events import fire_events, width_for
from .reactions import BLOCK, NetworkEmitter, pick, whole_vectors
from .structure import is_reset

_MAX_MISFIT = 1e6  # so that it fits in the integer that a kernel returns
_MIN_FACTOR = 1e-300  # of a weight; a smaller one is too small for `log_of_normal`, and counts as 0


def emit_jump(emitter: NetworkEmitter, name: str, reactions: Sequence[Reaction], optimal: bool) -> None:
    """Emit the kernel `name`, for an observed change that any of the `reactions` would make."""
    kernel = Kernel(emitter.module, calls.update, name, width_for(emitter.structure))
    given = kernel.given
    size = whole_vectors(given.size)
    generators = FastStream(kernel, kernel.scratch(FastStream.WORDS, INTEGER))
    factors = kernel.scratch(BLOCK)  # first each particle's uniform number, and then its weight's factor
    has_choice = len(reactions) > 1
    stream = Stream(kernel, given.stream)
    if has_choice:
        generators.seed(stream)
    with kernel.loop(0, size, BLOCK) as first:
        length = kernel.minimum(size - first, BLOCK)
        if has_choice:
            with kernel.narrowed():
                for i, word in generators.words(length):
                    factors[i] = uniform_of(word)
        with kernel.loop(0, length) as i:
            factors[i] = _jump_factor(emitter, kernel, first + i, reactions, optimal, factors[i], stream)
        with kernel.loop(0, length) as i:
            # Subtracting infinity gives -inf for a tiny factor, and keeps NaN.
            factor = factors[i]
            given.log_weight[first + i] += kernel.where(
                factor > _MIN_FACTOR, log_of_normal(factor), factor - math.inf
            )
    stream.save()
    kernel.finish()


def _jump_factor(
    emitter: NetworkEmitter,
    kernel: Kernel,
    i: Value,
    reactions: Sequence[Reaction],
    optimal: bool,
    choice: Value,
    stream: Stream,
) -> Value:
    """Fire one of `reactions` in one SIMD vector of particles, and return their weights' factors."""
    state = kernel.given.state.from_column(i)
    terms = emitter.terms(kernel, state)
    totals = terms.running_totals(reactions)
    factor = totals[-1]
    is_valid = factor < math.inf
    alive = kernel.given.log_weight[i] > -math.inf
    shares = totals if optimal else [kernel.constant(k + 1) for k in range(len(reactions))]
    # Entry k marks the lanes that choose reaction k or one before it.
    earlier = [choice * shares[-1] < share for share in shares[:-1]]
    if not optimal:  # dividing by the probability of the choice keeps the mean weight a likelihood
        factor = pick(earlier, [terms.propensity(each) for each in reactions]) * len(reactions)
    moves = alive & is_valid & (factor > 0)
    emitter.move(terms, state, reactions, earlier, moves)
    is_valid &= ~fire_events(
        emitter, terms, state, moves, stream, emitter.structure.observed_change(reactions[0])
    )
    return kernel.where(alive, kernel.where(is_valid, factor, math.nan), 1.0)


def emit_read(emitter: NetworkEmitter) -> None:
    """Emit the kernel that weights the particles by a row of readings.

    It returns the *misfit*, rounded: by how much the best particle's log density is below the largest that
    any state could give.
    """
    kernel = Kernel(emitter.module, calls.update, "read", register_width())
    nearest = Variable(kernel.constant(-math.inf))
    with emitter.each_vector(kernel) as (i, _, terms):
        weight = kernel.given.log_weight[i]
        density = kernel.where(weight > -math.inf, emitter.log_density(terms), -math.inf)
        kernel.given.log_weight[i] = weight + density
        nearest.value = kernel.maximum(density, nearest.value)
    best = emitter.best_log_density(emitter.terms(kernel, kernel.given.state)).lane(0)
    misfit = kernel.maximum(best - nearest.value.reduce(kernel.maximum), 0.0)
    kernel.finish((kernel.minimum(misfit, _MAX_MISFIT) + 0.5).to(INTEGER))


def emit_zero(emitter: NetworkEmitter, name: str, species: Sequence[str]) -> None:
    """Emit a kernel that resets those of the `species` that are due, and then fires triggered events.

    With no species, this is the kernel for the start of a series, and for a change of the inputs.
    """
    kernel = Kernel(emitter.module, calls.update, name, width_for(emitter.structure))
    stream = Stream(kernel, kernel.given.stream)
    with emitter.each_vector(kernel) as (i, state, terms):
        for each in species:
            is_due = terms(Name(is_reset(each))) > 0
            state[emitter.rows[each]][0] = kernel.where(is_due, 0.0, state[emitter.rows[each]][0])
        weight = kernel.given.log_weight[i]
        kernel.given.log_weight[i] = kernel.where(
            fire_events(emitter, terms, state, weight > -math.inf, stream), math.nan, weight
        )
    stream.save()
    kernel.finish()
