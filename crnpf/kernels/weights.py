"""Declare and emit the particle filter's kernels that no model affects: weights, resampling and histograms.

Both resampling schemes give particle i the floor or the ceiling of its expected number of offspring, N w[i] /
sum(w), by rounding the running sum of those numbers. Systematic resampling rounds every sum with one shared
uniform offset. Algorithm 4 of Rathinam and Yu ("the paper") rounds each up or down at random, given how the
one before was rounded. The sums are fixed-point integers, so the result does not depend on how the particles
are shared among threads.

The particle filter's loop calls these kernels for one *tile*, of up to 2,048 particles, at a time.
"""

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

# The entries of what `weigh` reports on a tile of particles.
PEAK = 0  # the largest log weight
TROUGH = 1  # the smallest that is not -inf
TOTAL = 2  # the sum of the weights, relative to the largest
SQUARES = 3  # the sum of their squares
ALIVE = 4  # how many log weights are not -inf

# Each lane (element of a SIMD vector) adds to its own copy of a histogram, so that no two lanes write to one
# place.
HISTOGRAM_COPIES = WIDTH

# A relative log weight below this counts for nothing in a sum, and the weight's square would be a slow
# subnormal.
_MIN_LOG_WEIGHT = -300


@declare
def weigh(log_weight: Reals, weight: Reals, size: int, out: Reals) -> None:
    """Write the weights relative to the tile's largest, and their statistics. Return how many are NaN."""


@declare
def extent(values: Reals, weight: Reals, size: int, out: Reals) -> None:
    """Write to `out` the least and the greatest of the `values` of the particles that have weight."""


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
    """Add each particle's weight, times `scale`, to the bin of its state in a histogram with several `axes`.

    `rows` has the state's row for each axis. `box[0]` has each axis' lowest count, and `box[1]` its stride in
    the histogram. `slots` is work space.
    """


@declare
def draw_offset(stream: Integers) -> None:
    """Return a uniform number from 0 to 1 in fixed point: the offset of systematic resampling."""


@declare
def resample(
    weight: Reals, size: int, scale: float, start: int, end: int, carry: int, stream: Integers, edges: Indices
) -> None:
    """Turn weights into `edges`: particle i's offspring take the places edges[i - 1] up to edges[i].

    A weight times `scale` is the expected number of offspring in fixed point. Their running sum goes from
    `start` to `end` over this tile. `carry` is the scheme's state, which is returned for the next tile.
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
    """Fill the `size` columns of `target` from `first` on with the offspring that `edges` gives them.

    Their parents are among the columns `parent` to `last_parent` of `source`, and are written to `ancestors`.
    """


class WeightKernels(Struct):
    """The addresses of the kernels that are declared above."""

    weigh: int
    extent: int
    tally: int
    inherit: int
    draw_offset: int
    resample: int


@functools.cache
def weight_kernels(resampler: str) -> WeightKernels:
    """Compile or load the kernels, with "systematic" or "offspring" as the scheme of `resample`."""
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
    given = kernel.given
    log_weight, weight, size, out = given.log_weight, given.weight, given.size, given.out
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
            relative = log_weight[i] - highest
            has_weight = relative > _MIN_LOG_WEIGHT
            weight[i] = kernel.where(has_weight, exp_in_range(kernel.maximum(relative, _MIN_LOG_WEIGHT)), 0.0)
        with kernel.when(~(lowest < highest)), kernel.loop(0, size) as i:
            weight[i] = kernel.where(log_weight[i] > -math.inf, 1.0, 0.0)
    # The sums use the full width, so that they are rounded alike on every processor.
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
        has_weight = given.weight[i] > 0
        value = given.values[i]
        low.value = kernel.where(has_weight, kernel.minimum(value, low.value), low.value)
        high.value = kernel.where(has_weight, kernel.maximum(value, high.value), high.value)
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
    stream = Stream(kernel, given.stream)
    carry = Variable(given.carry)
    reached = Variable(kernel.splat(given.start))  # the running sum before the present vector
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
    """Round the running sums `after` each particle down, after adding the same uniform offset to all."""
    return (after + offset.value) >> FRACTION_BITS


def round_offspring(before: Value, after: Value, carry: Variable, stream: Stream) -> Value:
    """Round the running sums `after` each particle as the paper's Algorithm 4 (Offsprings) does.

    The paper's h - [g] is 0 or 1, and says whether the running sum is rounded up or down so far. A rising
    fraction may turn down into up, and a falling one up into down, with the probabilities that keep P(up)
    equal to the fraction. Such a chain is the carry of a binary addition, so one integer sum settles all the
    lanes.
    """
    one = 2**FRACTION_BITS
    old, new = (before & (one - 1)).to(REAL), (after & (one - 1)).to(REAL)
    uniform = stream.uniform()
    turns_up = (uniform * (one - old) < new - old).bits()
    passes_on = (~(uniform * old < old - new)).bits()
    carries = ((passes_on + turns_up + carry.value) ^ passes_on ^ turns_up) >> 1
    carry.value = carries >> (WIDTH - 1)
    return (after >> FRACTION_BITS) + carries.mask().to(INTEGER)


_ROUNDING = {"systematic": round_systematic, "offspring": round_offspring}


def _inherit(module: ir.Module) -> None:
    """Emit `inherit`: mark where each parent's offspring begin, and fill in by a running maximum."""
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
