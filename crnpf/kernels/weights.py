"""The kernels that every network shares: weights, resampling and binning."""

import functools
import math
import operator

from llvmlite import ir

from ..vector.arrays import Indices, Integers, Reals, Table
from ..vector.declaration import declare
from ..vector.elementary import Stream, exp_in_range
from ..vector.lanes import INDEX, INTEGER, REAL, WIDTH, Kernel, Value, Variable
from ..vector.machine import Library
from ..vector.struct import Struct

# Expected offspring counts are fixed-point integers, so that their running sum is exact.
FRACTION_BITS = 34

# What `weigh` reports on a tile of particles.
PEAK, TROUGH, TOTAL, SQUARES, ALIVE = range(5)

# Each lane adds to its own copy of a histogram.
HISTOGRAM_COPIES = WIDTH


@declare
def weigh(log_weight: Reals, weight: Reals, size: int, out: Reals) -> None:
    """Weights relative to the tile's largest, and their statistics. Returns nonzero if one is NaN."""


@declare
def extent(values: Reals, weight: Reals, size: int, out: Reals) -> None:
    """The least and the greatest value among particles that have weight."""


@declare
def tally(
    state: Table,
    weight: Reals,
    size: int,
    scale: float,
    axes: int,
    rows: Integers,
    box: Table,
    slots: Indices,
    histogram: Reals,
) -> None:
    """Add each scaled weight to the bin of its state. `box` has each axis' corner, then its pitch."""


@declare
def draw_offset(stream: Integers) -> None:
    """One uniform number, in fixed point."""


@declare
def resample(
    weight: Reals, size: int, scale: float, start: int, end: int, carry: int, stream: Integers, edges: Indices
) -> None:
    """Weights to `edges`: particle i's offspring take the places from edges[i - 1] up to edges[i].

    Every scheme rounds the running sum of expected offspring, which goes from `start` to `end` over
    this tile. `carry` passes from tile to tile, and is returned for the next.
    """


@declare
def inherit(
    edges: Indices,
    parent: int,
    last_parent: int,
    first: int,
    size: int,
    source: Table,
    target: Table,
    rows: int,
    ancestors: Indices,
) -> None:
    """Fill the `size` places from `first` on with copies of the particles `parent` to `last_parent`."""


class WeightKernels(Struct):
    weigh: int
    extent: int
    tally: int
    inherit: int
    draw_offset: int
    resample: int


@functools.cache
def weight_kernels(resampler: str) -> WeightKernels:
    library = Library("weights", _emit)
    common = {name: library.address(name) for name in ("weigh", "extent", "tally", "inherit", "draw_offset")}
    return WeightKernels(**common, resample=library.address(resampler))


def _emit(module: ir.Module) -> None:
    for emit in (_weigh, _extent, _tally, _inherit, _draw_offset):
        emit(module)
    for scheme in _ROUNDING:
        _resampler(module, scheme)


def _weigh(module: ir.Module) -> None:
    kernel = Kernel(module, weigh)
    log_weight, weight, size, out = (
        kernel.given.log_weight,
        kernel.given.weight,
        kernel.given.size,
        kernel.given.out,
    )
    with kernel.narrowed():
        peak, trough = Variable(kernel.constant(-math.inf)), Variable(kernel.constant(math.inf))
        alive, faults = (Variable(kernel.constant(0, INTEGER)) for _ in range(2))
        with kernel.loop(0, size) as i:
            value = log_weight[i]
            peak.value = kernel.maximum(value, peak.value)
            trough.value = kernel.minimum(kernel.where(value > -math.inf, value, math.inf), trough.value)
            alive.value += (value > -math.inf).to(INTEGER)
            faults.value += value.differs(value).to(INTEGER)
        out[PEAK] = highest = peak.value.reduce(kernel.maximum)
        out[TROUGH] = lowest = trough.value.reduce(kernel.minimum)
        out[ALIVE] = alive.value.reduce(operator.add).to(REAL)
        with kernel.when(lowest < highest), kernel.loop(0, size) as i:
            # Weights below e^-300 count for nothing in a sum, and their squares would be slow subnormals.
            relative = log_weight[i] - highest
            weight[i] = kernel.where(relative > -300, exp_in_range(kernel.maximum(relative, -300)), 0.0)
        with kernel.when(~(lowest < highest)), kernel.loop(0, size) as i:
            weight[i] = kernel.where(log_weight[i] > -math.inf, 1.0, 0.0)
    total, squares = (Variable(kernel.constant(0.0)) for _ in range(2))
    with kernel.loop(0, size) as i:
        total.value += weight[i]
        squares.value = kernel.fma(weight[i], weight[i], squares.value)
    out[TOTAL], out[SQUARES] = total.value.reduce(operator.add), squares.value.reduce(operator.add)
    kernel.finish(faults.value.reduce(operator.add))


def _extent(module: ir.Module) -> None:
    kernel = Kernel(module, extent)
    given = kernel.given
    low, high = Variable(kernel.constant(math.inf)), Variable(kernel.constant(-math.inf))
    with kernel.loop(0, given.size) as i:
        counts, value = given.weight[i] > 0, given.values[i]
        low.value = kernel.where(counts, kernel.minimum(value, low.value), low.value)
        high.value = kernel.where(counts, kernel.maximum(value, high.value), high.value)
    given.out[0], given.out[1] = low.value.reduce(kernel.minimum), high.value.reduce(kernel.maximum)
    kernel.finish()


def _tally(module: ir.Module) -> None:
    kernel = Kernel(module, tally)
    given = kernel.given
    with kernel.loop(0, given.size) as i:
        position = Variable(kernel.constant(0.0))
        with kernel.loop(0, given.axes, 1) as axis:
            along = given.state[given.rows.item(axis)][i] - given.box[0].item(axis)
            position.value = kernel.fma(along, given.box[1].item(axis), position.value)
        bin_index = kernel.where(given.weight[i] > 0, position.value, 0.0).to(INDEX)
        given.slots[i] = bin_index * HISTOGRAM_COPIES + kernel.lane_numbers(INDEX)
    with kernel.loop(0, given.size) as i:
        # All loads come before all stores, so that none waits for another.
        places = [(given.slots + i).item(lane).to(INTEGER) for lane in range(WIDTH)]
        sums = [
            kernel.fma((given.weight + i).item(lane), given.scale, given.histogram.item(place))
            for lane, place in enumerate(places)
        ]
        for place, total in zip(places, sums, strict=True):
            given.histogram[place] = total
    kernel.finish()


def _draw_offset(module: ir.Module) -> None:
    kernel = Kernel(module, draw_offset)
    stream = Stream(kernel, kernel.given.stream)
    offset = (stream.uniform().lane(0) * 2.0**FRACTION_BITS).to(INTEGER)
    stream.save()
    kernel.finish(offset)


def _resampler(module: ir.Module, scheme: str) -> None:
    kernel = Kernel(module, resample, scheme)
    given = kernel.given
    stream, carry, reached = (
        Stream(kernel, given.stream),
        Variable(given.carry),
        Variable(kernel.splat(given.start)),
    )
    with kernel.loop(0, given.size) as i:
        # Rounding up lets the last particle with weight reach `end`, so none without weight is picked.
        expected = kernel.intrinsic("ceil", given.weight[i] * given.scale).to(INTEGER)
        running = expected.running(operator.add) + reached.value
        reached.value = kernel.splat(running.lane(WIDTH - 1))
        before, after = kernel.minimum(running - expected, given.end), kernel.minimum(running, given.end)
        given.edges[i] = _ROUNDING[scheme](before, after, carry, stream).to(INDEX)
    stream.save()
    kernel.finish(carry.value)


def round_systematic(before: Value, after: Value, offset: Variable, stream: Stream) -> Value:
    """One uniform offset for all particles."""
    return (after + offset.value) >> FRACTION_BITS


def round_offspring(before: Value, after: Value, carry: Variable, stream: Stream) -> Value:
    """Algorithm 4, the paper's Offsprings.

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


_ROUNDING = {"systematic": round_systematic, "offspring": round_offspring}


def _inherit(module: ir.Module) -> None:
    kernel = Kernel(module, inherit)
    given, ancestors = kernel.given, kernel.given.ancestors
    with kernel.loop(0, given.size) as i:
        ancestors[i] = kernel.splat(given.parent.to(INDEX))
    # Mark each family's first place; a childless particle's mark is overwritten by the next one's.
    with kernel.loop(given.parent, given.last_parent) as i:
        particle = kernel.lane_numbers(INDEX) + i.to(INDEX)
        places = given.edges[i] - given.first.to(INDEX)
        ancestors.scatter(places, particle + 1, where=particle < given.last_parent.to(INDEX))
    latest = Variable(kernel.constant(0, INDEX))
    with kernel.loop(0, given.size) as i:
        ancestors[i] = filled = kernel.maximum(ancestors[i].running(kernel.maximum), latest.value)
        latest.value = kernel.splat(filled.lane(WIDTH - 1))
    with kernel.loop(0, given.rows, 1) as row, kernel.loop(0, given.size) as i:
        given.target[row][given.first + i] = given.source[row].gather(ancestors + i)
    kernel.finish()
