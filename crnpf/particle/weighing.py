"""From log weights to weights on one scale, the effective sample size and the likelihood."""

import numpy as np

from ..kernels.evolve import BAD_STATE
from ..kernels.weights import ALIVE, PEAK, SQUARES, TOTAL, TROUGH, weigh
from ..vector.jit import helper
from ..vector.team import STATUS
from .state import Run, all_meet, in_tile


@helper
def weigh_tile(run: Run, tile: int) -> None:
    log_weight, weight = in_tile(run.particles.log_weight, tile), in_tile(run.particles.weight, tile)
    if weigh(run.kernels, log_weight, weight, log_weight.size, run.particles.tiles[tile]):
        run.signals[STATUS] = BAD_STATE


@helper
def normalize(run: Run) -> bool:
    """Combine the tiles. False if the run is to stop."""
    if not all_meet(run):
        return False
    weights, tiles = run.weights, run.particles.tiles
    peak, trough = -np.inf, np.inf
    for tile in range(len(tiles)):
        trough = min(trough, tiles[tile, TROUGH])
        if tiles[tile, PEAK] > peak:
            peak, weights.heaviest = tiles[tile, PEAK], tile
    total, squares, alive = 0.0, 0.0, 0.0
    for tile in range(len(tiles)):
        scale = np.exp(tiles[tile, PEAK] - peak) if tiles[tile, PEAK] - peak > -300 else 0.0
        weights.scale[tile], weights.mass[tile] = scale, scale * tiles[tile, TOTAL]
        total += weights.mass[tile]
        squares += scale * scale * tiles[tile, SQUARES]
        alive += tiles[tile, ALIVE]
    weights.total, weights.log_range, weights.alive = total, peak - trough, int(alive)
    weights.ess = total * total / squares
    weights.log_likelihood = weights.log_offset + peak + np.log(total / run.particles.size)
    return True
