"""When to resample, and how weights become the next generation."""

import numpy as np

from ..kernels.evolve import TILE
from ..kernels.weights import FRACTION_BITS
from ..vector.jit import helper, run_kernel
from .state import ADAPTIVE, ALWAYS, ESS, Bins, Cloud, Job, Own, Settings

# The paper's adaptive rule.
MOST_DEAD = 10
WIDEST_RATIO = 1000.0

_ONE = float(2**FRACTION_BITS)
_MARGIN = 1 + 2.0**-44  # outweighs the rounding in a tile's total


@helper
def is_due(settings: Settings, own: Own, at_jump: bool) -> bool:
    ledger = own.ledger[0]
    if settings.rule == ESS:
        return ledger.ess < settings.threshold * settings.particles
    if settings.rule == ADAPTIVE:
        return at_jump and (ledger.dead > MOST_DEAD or ledger.log_range > np.log(WIDEST_RATIO))
    return at_jump and settings.rule == ALWAYS


@helper
def count_offspring(job: Job, cloud: Cloud, own: Own, bins: Bins) -> None:
    """Set the edges between families: of atoms if the cloud is binned, or else of particles."""
    settings, ledger = job.settings, own.ledger[0]
    carry = 0 if settings.sequential else run_kernel(job.weighing.draw_offset, own.stream)
    if settings.by_state and ledger.atoms:
        reached = 0.0
        for atom in range(ledger.atoms):
            reached += bins.mass[atom]
            bins.edges[atom] = min(
                int(reached / ledger.total * settings.particles + carry / _ONE), settings.particles
            )
        bins.edges[ledger.atoms - 1] = settings.particles
        return
    reached, start = 0.0, 0
    for tile in range(len(cloud.tiles)):
        reached += own.mass[tile]
        end = int(reached / ledger.total * settings.particles * _ONE)
        owner = 0 if settings.sequential else tile // settings.shard_tiles % settings.threads
        if owner == own.rank:
            weight = cloud.weight[tile * TILE : (tile + 1) * TILE]
            factor = (end - start) * own.scale[tile] / own.mass[tile] * _MARGIN if end > start else 0.0
            carry = run_kernel(
                settings.resampler, weight, weight.size, factor, start, end, carry,
                cloud.streams[tile:], cloud.edges[tile * TILE :],
            )  # fmt: skip
        start = end


@helper
def _parent_of(edges: np.ndarray, place: int) -> int:
    low, high = 0, edges.size - 1
    while low < high:
        middle = (low + high) // 2
        low, high = (low, middle) if edges[middle] > place else (middle + 1, high)
    return low


@helper
def _fill(values: np.ndarray, value: float) -> None:
    for i in range(values.size):
        values[i] = value


@helper
def give_birth(job: Job, cloud: Cloud, own: Own, bins: Bins, tile: int) -> None:
    """Fill one tile of the current half with offspring of equal weight."""
    ledger = own.ledger[0]
    first, after = tile * TILE, min((tile + 1) * TILE, job.settings.particles)
    target = cloud.states[ledger.half]
    _fill(cloud.log_weight[first:after], 0.0)
    if job.settings.by_state and ledger.atoms:
        atom = _parent_of(bins.edges[: ledger.atoms], first)
        while first < after:
            end = min(bins.edges[atom], after)
            for row in range(job.settings.hidden):
                _fill(target[row, first:end], bins.states[row, atom])
            first, atom = end, atom + 1
    else:
        eldest, youngest = _parent_of(cloud.edges, first), _parent_of(cloud.edges, after - 1)
        run_kernel(
            job.weighing.inherit, cloud.edges, eldest, youngest, first, after - first,
            cloud.states[1 - ledger.half], target, target.shape[1], len(target), own.indices,
        )  # fmt: skip
