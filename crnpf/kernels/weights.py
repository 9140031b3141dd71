"""The kernels that every network shares: weights, resampling, binning, and a sparse product."""

import math
import operator
from typing import NamedTuple

from llvmlite import ir

from ..vector.elementary import Stream, exp_in_range
from ..vector.lanes import INDEX, INTEGER, REAL, WIDTH, Kernel, Value, Variable

# Expected offspring counts are fixed-point integers, so that their running sum is exact.
FRACTION_BITS = 34

# What `weigh` reports on a tile of particles.
PEAK, TROUGH, TOTAL, SQUARES, ALIVE = range(5)

# Each lane adds to its own copy of a histogram.
HISTOGRAM_COPIES = WIDTH


class WeightKernels(NamedTuple):
    """Addresses of machine code."""

    weigh: int
    extent: int
    tally: int
    inherit: int
    draw_offset: int
    systematic: int
    offspring: int
    series_term: int


def emit_weights(module: ir.Module) -> None:
    for emit in (_weigh, _extent, _tally, _inherit, _draw_offset, _series_term):
        emit(module)
    for scheme in _ROUNDING:
        _resampler(module, scheme)


def _weigh(module: ir.Module) -> None:
    """Weights relative to the tile's largest, and their statistics. Returns nonzero if one is NaN."""
    kernel = Kernel(module, "weigh", "RRiR")
    log_weight, weight, size, out = kernel.arguments
    peak, trough = Variable(kernel.constant(-math.inf)), Variable(kernel.constant(math.inf))
    alive, faults = (Variable(kernel.constant(0, INTEGER, None)) for _ in range(2))
    with kernel.loop(0, size) as i:
        value = log_weight[i]
        peak.value = kernel.maximum(value, peak.value)
        trough.value = kernel.where(value > -math.inf, kernel.minimum(value, trough.value), trough.value)
        alive.value += (value > -math.inf).count()
        faults.value |= value.differs(value).bits()
    out[PEAK] = highest = peak.value.reduce(kernel.maximum)
    out[TROUGH] = trough.value.reduce(kernel.minimum)
    out[ALIVE] = alive.value.to(REAL)
    total, squares = (Variable(kernel.constant(0.0)) for _ in range(2))
    with kernel.loop(0, size) as i:
        # Weights below e^-300 count for nothing in a sum, and their squares would be slow subnormals.
        relative = log_weight[i] - highest
        weight[i] = value = kernel.where(relative > -300, exp_in_range(kernel.maximum(relative, -300)), 0.0)
        total.value += value
        squares.value = kernel.fma(value, value, squares.value)
    out[TOTAL], out[SQUARES] = total.value.reduce(operator.add), squares.value.reduce(operator.add)
    kernel.finish(faults.value)


def _extent(module: ir.Module) -> None:
    """The least and the greatest value among particles that have weight."""
    kernel = Kernel(module, "extent", "RRiR")
    values, weight, size, out = kernel.arguments
    low, high = Variable(kernel.constant(math.inf)), Variable(kernel.constant(-math.inf))
    with kernel.loop(0, size) as i:
        counts = weight[i] > 0
        low.value = kernel.where(counts, kernel.minimum(values[i], low.value), low.value)
        high.value = kernel.where(counts, kernel.maximum(values[i], high.value), high.value)
    out[0], out[1] = low.value.reduce(kernel.minimum), high.value.reduce(kernel.maximum)
    kernel.finish()


def _tally(module: ir.Module) -> None:
    """Add each scaled weight to the bin of its state, in a box with corner `low` and given `pitch`."""
    kernel = Kernel(module, "tally", "RiRiriIRRXR")
    state, stride, weight, size, scale, axes, rows, low, pitch, slots, histogram = kernel.arguments
    with kernel.loop(0, size) as i:
        position = Variable(kernel.constant(0.0))
        with kernel.loop(0, axes, 1) as axis:
            along = state[rows.item(axis) * stride + i] - low.item(axis)
            position.value = kernel.fma(along, pitch.item(axis), position.value)
        bin_index = kernel.where(weight[i] > 0, position.value, 0.0).to(INDEX)
        slots[i] = bin_index * HISTOGRAM_COPIES + kernel.lane_numbers(INDEX)
    with kernel.loop(0, size) as i:
        # All loads come before all stores, so that none waits for another.
        places = [(slots + i).item(lane).to(INTEGER) for lane in range(WIDTH)]
        sums = [
            kernel.fma((weight + i).item(lane), scale, histogram.item(place))
            for lane, place in enumerate(places)
        ]
        for place, total in zip(places, sums, strict=True):
            histogram[place] = total
    kernel.finish()


def _draw_offset(module: ir.Module) -> None:
    """One uniform number, in fixed point."""
    kernel = Kernel(module, "draw_offset", "I")
    stream = Stream(kernel, *kernel.arguments)
    offset = (stream.uniform().lane(0) * 2.0**FRACTION_BITS).to(INTEGER)
    stream.save()
    kernel.finish(offset)


def _resampler(module: ir.Module, scheme: str) -> None:
    """Weights to `edges`: particle i's offspring take the places from edges[i - 1] up to edges[i].

    Every scheme rounds the running sum of expected offspring, which goes from `start` to `end` over
    this tile. `carry` passes from tile to tile, and is returned for the next.
    """
    kernel = Kernel(module, scheme, "RiriiiIX")
    weight, size, scale, start, end, first_carry, seed, edges = kernel.arguments
    stream, carry, reached = Stream(kernel, seed), Variable(first_carry), Variable(kernel.splat(start))
    with kernel.loop(0, size) as i:
        # Rounding up lets the last particle with weight reach `end`, so none without weight is picked.
        expected = kernel.intrinsic("ceil", weight[i] * scale).to(INTEGER)
        running = expected.running(operator.add) + reached.value
        reached.value = kernel.splat(running.lane(WIDTH - 1))
        before, after = kernel.minimum(running - expected, end), kernel.minimum(running, end)
        edges[i] = _ROUNDING[scheme](before, after, carry, stream).to(INDEX)
    stream.save()
    kernel.finish(carry.value)


def _round_systematic(before: Value, after: Value, offset: Variable, stream: Stream) -> Value:
    """One uniform offset for all particles."""
    return (after + offset.value) >> FRACTION_BITS


def _round_offspring(before: Value, after: Value, carry: Variable, stream: Stream) -> Value:
    """The paper's Offsprings algorithm.

    Its h - [g] is 0 or 1, and says whether the running sum is rounded up or down so far. A rising
    fraction may turn down into up, and a falling one up into down, with the chances that keep
    P(up) equal to the fraction. Such a chain is the carry of a binary addition.
    """
    one = 2**FRACTION_BITS
    old, new = (before & (one - 1)).to(REAL), (after & (one - 1)).to(REAL)
    chance = stream.uniform()
    turns_up = (chance * (one - old) < new - old).bits()
    passes_on = (~(chance * old < old - new)).bits()
    carries = ((passes_on + turns_up + carry.value) ^ passes_on ^ turns_up) >> 1
    carry.value = carries >> (WIDTH - 1)
    return (after >> FRACTION_BITS) + carries.mask().to(INTEGER)


_ROUNDING = {"systematic": _round_systematic, "offspring": _round_offspring}


def _inherit(module: ir.Module) -> None:
    """Fill the `size` places from `first` on with copies of the particles `parent` to `last_parent`."""
    kernel = Kernel(module, "inherit", "XiiiiRRiiX")
    edges, parent, last_parent, first, size, source, target, stride, rows, ancestors = kernel.arguments
    with kernel.loop(0, size) as i:
        ancestors[i] = kernel.splat(parent.to(INDEX))
    # Mark each family's first place; a childless particle's mark is overwritten by the next one's.
    with kernel.loop(parent, last_parent) as i:
        particle = kernel.lane_numbers(INDEX) + i.to(INDEX)
        ancestors.scatter(edges[i] - first.to(INDEX), particle + 1, where=particle < last_parent.to(INDEX))
    latest = Variable(kernel.constant(0, INDEX))
    with kernel.loop(0, size) as i:
        ancestors[i] = filled = kernel.maximum(ancestors[i].running(kernel.maximum), latest.value)
        latest.value = kernel.splat(filled.lane(WIDTH - 1))
    with kernel.loop(0, rows, 1) as row, kernel.loop(0, size) as i:
        target[row * stride + first + i] = (source + row * stride).gather(ancestors + i)
    kernel.finish()


def _series_term(module: ir.Module) -> None:
    """For the exact filter: following = P term, and result += weight following. Writes the two sums."""
    kernel = Kernel(module, "series_term", "XRiiRRRRirR")
    sources, chances, stride, links, stay, term, following, result, size, weight, sums = kernel.arguments
    latest, total = (Variable(kernel.constant(0.0)) for _ in range(2))
    with kernel.loop(0, size) as i:
        value = Variable(stay[i] * term[i])
        with kernel.loop(0, links, 1) as link:
            value.value = kernel.fma(
                chances[link * stride + i], term.gather(sources + (link * stride + i)), value.value
            )
        following[i] = value.value
        result[i] = summed = kernel.fma(value.value, weight, result[i])
        latest.value += value.value
        total.value += summed
    sums[0], sums[1] = latest.value.reduce(operator.add), total.value.reduce(operator.add)
    kernel.finish()
