"""When to resample, and how weights become the next generation."""

import numpy as np

from ..kernels.evolve import TILE
from ..kernels.weights import FRACTION_BITS, draw_offset, inherit, resample
from ..vector.jit import fill, helper
from .state import ADAPTIVE, ALWAYS, ESS, Run, all_meet, current, in_tile, owns

# The paper's adaptive rule.
MOST_DEAD = 10
WIDEST_RATIO = 1000.0

_ONE = float(2**FRACTION_BITS)
_MARGIN = 1 + 2.0**-44  # outweighs the rounding in a tile's total


@helper
def is_due(run: Run, after_data: bool) -> bool:
    rule, weights, size = run.settings.rule, run.weights, run.particles.size
    if rule == ESS:
        return weights.ess < run.settings.threshold * size
    if rule == ADAPTIVE:
        return after_data and (size - weights.alive > MOST_DEAD or weights.log_range > np.log(WIDEST_RATIO))
    return after_data and rule == ALWAYS


@helper
def _in_bins(run: Run) -> bool:
    return run.settings.by_state and run.bins.occupied > 0


@helper
def resample_if_due(run: Run) -> None:
    """Set the edges between families. `copy_offspring` then fills each tile."""
    if run.due:
        carry = 0 if run.settings.sequential else draw_offset(run.kernels, run.stream)
        if _in_bins(run):
            _count_by_bin(run, carry)
        else:
            _count_by_particle(run, carry)
            run.half = 1 - run.half
        run.weights.log_offset = run.weights.log_likelihood
    all_meet(run)


@helper
def _count_by_bin(run: Run, offset: int) -> None:
    bins, size, reached = run.bins, run.particles.size, 0.0
    for index in range(bins.occupied):
        reached += bins.mass[index]
        bins.edges[index] = min(int(reached / run.weights.total * size + offset / _ONE), size)
    bins.edges[bins.occupied - 1] = size


@helper
def _count_by_particle(run: Run, carry: int) -> None:
    particles, weights = run.particles, run.weights
    reached, start = 0.0, 0
    for tile in range(len(particles.tiles)):
        reached += weights.mass[tile]
        end = int(reached / weights.total * particles.size * _ONE)
        if run.rank == 0 if run.settings.sequential else owns(run, tile):
            weight, edges = in_tile(particles.weight, tile), in_tile(particles.edges, tile)
            factor = (
                (end - start) * weights.scale[tile] / weights.mass[tile] * _MARGIN if end > start else 0.0
            )
            carry = resample(
                run.kernels, weight, weight.size, factor, start, end, carry, particles.streams[tile:], edges
            )
        start = end


@helper
def _parent_of(edges: np.ndarray, place: int) -> int:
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
        index = _parent_of(bins.edges[: bins.occupied], first)
        while first < after:
            end = min(bins.edges[index], after)
            for row in range(run.settings.hidden):
                fill(target[row][first:end], bins.states[row, index])
            first, index = end, index + 1
    else:
        inherit(
            run.kernels,
            edges=particles.edges,
            parent=_parent_of(particles.edges, first),
            last_parent=_parent_of(particles.edges, after - 1),
            first=first,
            size=after - first,
            source=particles.states[1 - run.half],
            target=target,
            rows=len(target),
            ancestors=run.indices,
        )
