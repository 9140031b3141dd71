"""From the particles' log weights to the effective sample size and the estimate of the likelihood.

With w the weights of N particles since they were last resampled,

    effective sample size = (sum of w)^2 / (sum of w^2)
    likelihood            = likelihood at that resampling * (sum of w) / N

The particles come in *tiles* of 2,048. A tile's weights are summed relative to its largest (log-sum-exp), and
the tiles are then combined in a fixed order, so no result depends on the threads. `propagation.py` and
`alive.py` weigh each tile that they have moved, and `advance.step` combines the tiles after each interval.
"""

import numpy as np

from crnpf.kernels.evolve import BAD_STATE
from crnpf.kernels.weights import ALIVE, PEAK, SQUARES, TOTAL, TROUGH, weigh
from crnpf.vector.jit import helper
from crnpf.vector.team import STATUS

from .state import Run, in_tile, wait_for_threads

_LOG_NEGLIGIBLE_SCALE = -300.0  # a lighter tile counts as empty: the square of its scale would underflow


@helper
def weigh_tile(run: Run, tile: int) -> None:
    """Exponentiate one tile's log weights, and sum them. A weight of NaN marks an invalid state."""
    log_weight, weight = in_tile(run.particles.log_weight, tile), in_tile(run.particles.weight, tile)
    if weigh(run.kernels, log_weight, weight, log_weight.size, run.particles.tiles[tile]):
        run.signals[STATUS] = BAD_STATE


@helper
def combine_tiles(run: Run) -> bool:
    """Combine the sums of all the tiles into `run.weights`. Return False if the run is to stop."""
    if not wait_for_threads(run):
        return False
    weights, tiles = run.weights, run.particles.tiles
    highest, lowest = -np.inf, np.inf
    for tile in range(len(tiles)):
        lowest = min(lowest, tiles[tile, TROUGH])
        if tiles[tile, PEAK] > highest:
            highest, weights.heaviest = tiles[tile, PEAK], tile
    total, squares, alive = 0.0, 0.0, 0.0
    for tile in range(len(tiles)):
        scale = (
            np.exp(tiles[tile, PEAK] - highest)
            if tiles[tile, PEAK] - highest > _LOG_NEGLIGIBLE_SCALE
            else 0.0
        )
        weights.scale[tile] = scale
        weights.mass[tile] = scale * tiles[tile, TOTAL]
        total += weights.mass[tile]
        squares += scale * scale * tiles[tile, SQUARES]
        alive += tiles[tile, ALIVE]
    weights.total = total
    weights.log_range = highest - lowest
    weights.alive = int(alive)
    weights.ess = total * total / squares
    weights.log_likelihood = weights.log_offset + highest + np.log(total / run.particles.size)
    return True
