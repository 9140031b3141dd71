"""When to resample, and how the weights become the next generation of particles.

Both resamplers round a running sum of the expected numbers of offspring: systematic resampling with one
random offset, and the `offspring` algorithm (Algorithm 4 of Rathinam and Yu) with a carry from particle to
particle. The result is, for each particle, the index in the next generation at which its offspring (its
*family*) end. The sums are in fixed point, so they do not depend on how the particles are shared among
threads.

`recording.py` decides whether resampling is due, and the next turn of `advance.step` carries it out. The
particles come in *tiles* of 2,048. Where `binning.py` has merged them into *bins* of equal states, the bins
can be resampled instead.
"""

import numpy as np

from crnpf.kernels.evolve import TILE
from crnpf.kernels.weights import FRACTION_BITS, draw_offset, inherit, resample
from crnpf.vector.jit import fill, helper

from .state import ADAPTIVE, ALWAYS, ESS, Run, current, in_tile, owns, wait_for_threads

# The paper's adaptive rule resamples if more than MAX_ZERO_WEIGHTS weights are zero, or if the largest of the
# others is more than MAX_WEIGHT_RATIO times the smallest.
MAX_ZERO_WEIGHTS = 10
MAX_WEIGHT_RATIO = 1000.0

_ONE = float(2**FRACTION_BITS)  # one offspring, in fixed point
_MARGIN = 1 + 2.0**-44  # outweighs the rounding in a tile's total


@helper
def should_resample(run: Run, after_data: bool) -> bool:
    """Return whether the resampling rule calls for resampling now.

    `after_data` says whether the particles were just weighted by an observation.
    """
    rule, weights, size = run.settings.rule, run.weights, run.particles.size
    if rule == ESS:
        return weights.ess < run.settings.threshold * size
    if rule == ADAPTIVE:
        return after_data and (
            size - weights.alive > MAX_ZERO_WEIGHTS or weights.log_range > np.log(MAX_WEIGHT_RATIO)
        )
    return after_data and rule == ALWAYS


@helper
def _in_bins(run: Run) -> bool:
    return run.settings.by_state and run.bins.occupied > 0


@helper
def resample_if_due(run: Run) -> None:
    """Decide where each particle's offspring end. `copy_offspring` then fills each tile as it is needed."""
    if run.will_resample:
        carry = 0 if run.settings.has_carry else draw_offset(run.kernels, run.stream)
        if _in_bins(run):
            _count_by_bin(run, carry)
        else:
            _count_by_particle(run, carry)
            run.buffer = 1 - run.buffer
        run.weights.log_offset = run.weights.log_likelihood
    wait_for_threads(run)


@helper
def _count_by_bin(run: Run, offset: int) -> None:
    """Resample systematically among the distinct states, in their order."""
    bins, size, reached = run.bins, run.particles.size, 0.0
    for index in range(bins.occupied):
        reached += bins.mass[index]
        bins.family_ends[index] = min(int(reached / run.weights.total * size + offset / _ONE), size)
    bins.family_ends[bins.occupied - 1] = size


@helper
def _count_by_particle(run: Run, carry: int) -> None:
    """Resample among the particles. With a carry, one thread must take all the tiles in order."""
    particles, weights = run.particles, run.weights
    reached, start = 0.0, 0
    for tile in range(len(particles.tiles)):
        reached += weights.mass[tile]
        end = int(reached / weights.total * particles.size * _ONE)
        is_ours = run.rank == 0 if run.settings.has_carry else owns(run, tile)
        if is_ours:
            weight, edges = in_tile(particles.weight, tile), in_tile(particles.family_ends, tile)
            factor = (
                (end - start) * weights.scale[tile] / weights.mass[tile] * _MARGIN if end > start else 0.0
            )
            carry = resample(
                run.kernels, weight, weight.size, factor, start, end, carry, particles.streams[tile:], edges
            )
        start = end


@helper
def _parent_of(edges: np.ndarray, place: int) -> int:
    """Return the particle whose family holds this `place` of the next generation, by bisection."""
    low, high = 0, edges.size - 1
    while low < high:
        middle = (low + high) // 2
        low, high = (low, middle) if edges[middle] > place else (middle + 1, high)
    return low


@helper
def copy_offspring(run: Run, tile: int) -> None:
    """Fill one tile with offspring of equal weight."""
    particles, bins, target = run.particles, run.bins, current(run)
    first, after = tile * TILE, min((tile + 1) * TILE, particles.size)
    fill(particles.log_weight[first:after], 0.0)
    if _in_bins(run):
        index = _parent_of(bins.family_ends[: bins.occupied], first)
        while first < after:
            end = min(bins.family_ends[index], after)
            for row in range(run.settings.hidden):
                fill(target[row][first:end], bins.states[row, index])
            first, index = end, index + 1
    else:
        inherit(
            run.kernels,
            edges=particles.family_ends,
            parent=_parent_of(particles.family_ends, first),
            last_parent=_parent_of(particles.family_ends, after - 1),
            first=first,
            size=after - first,
            source=particles.states[1 - run.buffer],
            target=target,
            rows=len(target),
            ancestors=run.indices,
        )
