"""The kernels that belong to one network.

A state array has one row per hidden species and unknown parameter, `stride` apart, and one column
per particle. A log weight of -inf marks a dead particle, which no kernel moves or checks. A particle
that meets an impossible propensity stops in that state, with a log weight of NaN.
"""

import itertools
import math
from collections.abc import Sequence

from llvmlite import ir

from ..model.expression import Expression, Name
from ..model.reaction import Reaction
from ..vector.elementary import Stream, log, log_of_normal
from ..vector.lanes import INTEGER, Array, Kernel, Value, Variable
from .propensities import Structure, Terms

_PACK_WIDTH = 8  # one register: LLVM compresses wider vectors through memory


def jump_groups(structure: Structure) -> dict[tuple[int, ...], list[int]]:
    """For each change of the observed counts, the reactions that make it."""
    groups: dict[tuple[int, ...], list[int]] = {}
    for index, reaction in enumerate(structure.reactions):
        if any(change := structure.observed_change(reaction)):
            groups.setdefault(change, []).append(index)
    return groups


class NetworkEmitter:
    def __init__(self, module: ir.Module, structure: Structure) -> None:
        self.module, self.structure = module, structure
        self.shared: dict[Expression, int] = {Name(name): slot for slot, name in enumerate(structure.inputs)}
        self.observable = [each for each in structure.reactions if any(structure.observed_change(each))]
        self.unobservable = [
            each
            for each in structure.reactions
            if not any(structure.observed_change(each)) and any(map(each.change, structure.hidden))
        ]

    def terms(self, kernel: Kernel, constants: Array, state: Array, stride: Value) -> Terms:
        constants.forbid_aliases()  # so that what follows from them alone moves out of the loop
        return Terms(kernel, self.structure, self.shared, constants, lambda row: state[stride * row])

    def prepare(self) -> None:
        """Fill in the shared terms after the inputs; with `fill` 0, only count the slots. Emit this last."""
        kernel = Kernel(self.module, "prepare", "Ri")
        constants, fill = kernel.arguments
        with kernel.when(fill > 0):
            terms = Terms(kernel, self.structure, self.shared, constants, None)
            for term, slot in list(self.shared.items())[len(self.structure.inputs) :]:
                constants[slot] = terms(term)
        kernel.finish(kernel.constant(len(self.shared), INTEGER, None))

    def rates(self) -> None:
        """Write every reaction's propensity, as rows with the state's stride."""
        kernel = Kernel(self.module, "rates", "RiiRR")
        state, stride, size, constants, out = kernel.arguments
        with kernel.loop(0, size) as i:
            terms = self.terms(kernel, constants, state + i, stride)
            for row, reaction in enumerate(self.structure.reactions):
                out[stride * row + i] = terms.propensity(reaction)
        kernel.finish()

    def step(self) -> None:
        """One round of the paper's continuous evolution: each particle's next hidden event, if in time.

        A positive `span` starts an interval; with 0 the particles go on with their `time_left`.
        Returns the number that have time left.
        """
        kernel = Kernel(self.module, "step", "RiRRirRI")
        state, stride, log_weight, time_left, size, span, constants, seed = kernel.arguments
        stream, busy = Stream(kernel, seed), Variable(kernel.constant(0, INTEGER, None))
        with kernel.loop(0, size) as i:
            terms = self.terms(kernel, constants, state + i, stride)
            hidden = terms.running_totals(self.unobservable)
            zero = kernel.constant(0.0)
            hazard, loss = (hidden or [zero])[-1], (terms.running_totals(self.observable) or [zero])[-1]
            weight = log_weight[i]
            left = kernel.where(span > 0, kernel.where(weight > -math.inf, span, 0.0), time_left[i])
            active, sound = left > 0, hazard + loss < math.inf
            elapsed = Variable(left)
            if hidden:
                # The clock, -log(1 - chance), is at least `chance`, so often no lane needs it.
                chance, due = stream.uniform(), hazard * left
                with kernel.when((chance < due).bits() > 0):
                    clock = -log_of_normal(1.0 - chance)
                    fires = (clock < due) & sound & active
                    elapsed.value = kernel.where(fires, clock / hazard, left)
                    self.move(terms, state + i, stride, self.unobservable, self.choose(hidden, stream), fires)
                    busy.value += (left > elapsed.value).count()
                time_left[i] = left - elapsed.value
            # w(t + dt) = w(t) exp(-dt * total propensity of the observable reactions)
            lighter = kernel.where(sound, kernel.fma(-loss, elapsed.value, weight), math.nan)
            log_weight[i] = kernel.where(active, lighter, weight)
        stream.save()
        kernel.finish(busy.value)

    def jump(self, name: str, reactions: Sequence[Reaction], optimal: bool) -> None:
        """The paper's jump update, for an observed change that any of `reactions` would make."""
        kernel = Kernel(self.module, name, "RiRiRI")
        state, stride, log_weight, size, constants, seed = kernel.arguments
        stream = Stream(kernel, seed)
        with kernel.loop(0, size) as i:
            terms = self.terms(kernel, constants, state + i, stride)
            totals = terms.running_totals(reactions)
            factor, weight = totals[-1], log_weight[i]
            sound, alive = factor < math.inf, weight > -math.inf
            if optimal:
                earlier = self.choose(totals, stream)
            else:
                earlier = self.choose([kernel.constant(k + 1) for k in range(len(reactions))], stream)
                # Dividing by the chance of the choice keeps the mean weight a likelihood.
                factor = _pick(earlier, [terms.propensity(each) for each in reactions]) * len(reactions)
            self.move(terms, state + i, stride, reactions, earlier, alive & sound & (factor > 0))
            log_weight[i] = kernel.where(alive, kernel.where(sound, weight + log(factor), math.nan), weight)
        stream.save()
        kernel.finish()

    @staticmethod
    def choose(totals: Sequence[Value], stream: Stream) -> list[Value]:
        """Draw a reaction by its share of the running totals. Entry k: is it reaction k or an earlier one?"""
        if len(totals) == 1:
            return []
        target = stream.uniform() * totals[-1]
        return [target < total for total in totals[:-1]]

    def move(
        self,
        terms: Terms,
        state: Array,
        stride: Value,
        reactions: Sequence[Reaction],
        earlier: Sequence[Value],
        moves: Value,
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
            state[stride * row] = kernel.where(moves, count + change, count)

    def pack(self) -> None:
        """Append the particles that have time left, and their `origin`, to a work array. Returns how many.

        Rows of the work array: log weight, time left, origin, then the state. It may be the source.
        """
        kernel = Kernel(self.module, "pack", "RiRRRiRi")
        state, stride, log_weight, time_left, origin, size, work, work_stride = kernel.arguments
        rows = [
            log_weight,
            time_left,
            origin,
            *(state + stride * row for row in range(len(self.structure.rows))),
        ]
        filled = Variable(kernel.constant(0, INTEGER, None))
        with kernel.loop(0, size, _PACK_WIDTH) as i:
            keep = time_left.load(i, _PACK_WIDTH) > 0
            for row, source in enumerate(rows):
                work[work_stride * row + filled.value] = kernel.compress(source.load(i, _PACK_WIDTH), keep)
            filled.value += keep.count()
        # Pad the last vector with idle particles in a harmless state.
        for row in range(len(rows)):
            work[work_stride * row + filled.value] = kernel.constant(0.0)
        kernel.finish(filled.value)

    def unpack(self) -> None:
        """Copy the particles that have no time left from a work array back to their origins."""
        kernel = Kernel(self.module, "unpack", "RiRiRi")
        state, stride, log_weight, size, work, work_stride = kernel.arguments
        with kernel.loop(0, size) as i:
            origin = work[work_stride * 2 + i].view(INTEGER)
            done = (kernel.lane_numbers() + i < size) & ~(work[work_stride + i] > 0)
            log_weight.scatter(origin, work[i], done)
            for row, species in enumerate(self.structure.hidden):
                if any(reaction.change(species) for reaction in self.unobservable):
                    (state + stride * row).scatter(origin, work[work_stride * (3 + row) + i], done)
        kernel.finish()


def _pick(earlier: Sequence[Value], options: Sequence[Value]) -> Value:
    result = options[-1]
    for condition, option in zip(reversed(earlier), reversed(options[:-1]), strict=True):
        result = result.kernel.where(condition, option, result)
    return result
