"""The kernels that act at a stop."""

import math
from collections.abc import Sequence

from ..model.expression import Name
from ..model.reaction import Reaction
from ..vector.elementary import FastStream, Stream, log_of_normal, uniform_of
from ..vector.lanes import INTEGER, Kernel, Value, Variable, register_width
from . import calls
from .reactions import BLOCK, NetworkEmitter, pick, whole_vectors
from .structure import is_reset

_FARTHEST = 1e6  # of a misfit, so that it fits in an integer


def emit_jump(emitter: NetworkEmitter, name: str, reactions: Sequence[Reaction], optimal: bool) -> None:
    """Algorithm 3, the paper's jump, for an observed change that any of `reactions` would make."""
    kernel = Kernel(emitter.module, calls.update, name, register_width())
    given, size = kernel.given, whole_vectors(kernel.given.size)
    generators, factors = (
        FastStream(kernel, kernel.scratch(FastStream.WORDS, INTEGER)),
        kernel.scratch(BLOCK),
    )
    if len(reactions) > 1:
        generators.seed(stream := Stream(kernel, given.stream))
        stream.save()
    with kernel.loop(0, size, BLOCK) as first:
        length = kernel.minimum(size - first, BLOCK)
        for i, word in generators.words(length) if len(reactions) > 1 else ():
            factors[i] = uniform_of(word)
        with kernel.loop(0, length) as i:
            factors[i] = _jump_factor(emitter, kernel, first + i, reactions, optimal, factors[i])
        with kernel.loop(0, length) as i:
            # NaN stays NaN, and a factor too small for the logarithm counts as none.
            factor = factors[i]
            given.log_weight[first + i] += kernel.where(
                factor > 1e-300, log_of_normal(factor), factor - math.inf
            )
    kernel.finish()


def _jump_factor(
    emitter: NetworkEmitter,
    kernel: Kernel,
    i: Value,
    reactions: Sequence[Reaction],
    optimal: bool,
    choice: Value,
) -> Value:
    """Fire one of `reactions` in one vector, and return what its weights are multiplied by."""
    state = kernel.given.state.from_column(i)
    terms = emitter.terms(kernel, state)
    totals = terms.running_totals(reactions)
    factor, sound, alive = totals[-1], totals[-1] < math.inf, kernel.given.log_weight[i] > -math.inf
    shares = totals if optimal else [kernel.constant(k + 1) for k in range(len(reactions))]
    earlier = [
        choice * shares[-1] < share for share in shares[:-1]
    ]  # entry k: is it reaction k or one before?
    if not optimal:  # dividing by the chance of the choice keeps the mean weight a likelihood
        factor = pick(earlier, [terms.propensity(each) for each in reactions]) * len(reactions)
    moves = alive & sound & (factor > 0)
    emitter.move(terms, state, reactions, earlier, moves)
    sound &= ~emitter.fire_events(terms, state, moves, emitter.structure.observed_change(reactions[0]))
    return kernel.where(alive, kernel.where(sound, factor, math.nan), 1.0)


def emit_read(emitter: NetworkEmitter) -> None:
    """It returns the misfit: by how much the nearest particle's log density is below the best state's."""
    kernel = Kernel(emitter.module, calls.update, "read", register_width())
    nearest = Variable(kernel.constant(-math.inf))
    with emitter.each_vector(kernel) as (i, _, terms):
        weight = kernel.given.log_weight[i]
        density = kernel.where(weight > -math.inf, emitter.log_density(terms), -math.inf)
        kernel.given.log_weight[i] = weight + density
        nearest.value = kernel.maximum(density, nearest.value)
    best = emitter.best_log_density(emitter.terms(kernel, kernel.given.state)).lane(0)
    misfit = kernel.maximum(best - nearest.value.reduce(kernel.maximum), 0.0)
    kernel.finish((kernel.minimum(misfit, _FARTHEST) + 0.5).to(INTEGER))


def emit_zero(emitter: NetworkEmitter, name: str, species: Sequence[str]) -> None:
    """Reset those of `species` that are due, and fire events. With no species, that is the start."""
    kernel = Kernel(emitter.module, calls.update, name)
    with emitter.each_vector(kernel) as (i, state, terms):
        for each in species:
            is_due = terms(Name(is_reset(each))) > 0
            state[emitter.rows[each]][0] = kernel.where(is_due, 0.0, state[emitter.rows[each]][0])
        weight = kernel.given.log_weight[i]
        kernel.given.log_weight[i] = kernel.where(
            emitter.fire_events(terms, state, weight > -math.inf), math.nan, weight
        )
    kernel.finish()
