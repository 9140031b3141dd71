"""Add up the weights of the particles in each state, in a histogram over a box of counts.

Where the states are few, one histogram gives every species' summary. It also lets systematic resampling take
the particles in order of their state at no further cost, which lowers its noise. The histogram has an axis
only for those species that conservation laws leave free (`conservation.py`). `recording.py` and `alive.py`
call `bin_if_useful`.

The particles come in *tiles* of 2,048. A *shard* is a group of tiles that one thread adds up into a histogram
of its own.
"""

import numpy as np

from crnpf.kernels.evolve import TILE
from crnpf.kernels.weights import HISTOGRAM_COPIES, extent, tally
from crnpf.vector.jit import helper

from .state import Run, current, in_tile, owns, wait_for_threads

# The rows of `Bins.box`: for each axis the least count, the stride in the histogram, and the number of
# counts.
CORNER, PITCH, WIDTH = range(3)


@helper
def bin_if_useful(run: Run, reporting: bool) -> None:
    """Fill the bins for a report or a resampling, unless the states spread too far."""
    settings = run.settings
    run.bins.occupied = 0
    if not (settings.binnable and (reporting or (run.will_resample and settings.by_state))):
        return
    volume = _bounding_box(run)
    if volume > run.bins.mass.size:
        return
    for shard in range(run.rank, len(run.particles.histograms), settings.threads):
        _tally_shard(run, shard, int(volume))
    if wait_for_threads(run):
        _list_occupied(run, int(volume))


@helper
def _bounding_box(run: Run) -> float:
    """Set the smallest box that holds every particle with weight, and return its number of bins."""
    axes, extents, box = run.particles.axes, run.particles.extents, run.bins.box
    for tile in range(len(extents)):
        weight = in_tile(run.particles.weight, tile)
        for axis in range(axes.size if owns(run, tile) else 0):
            extent(
                run.kernels, in_tile(current(run)[axes[axis]], tile), weight, weight.size, extents[tile, axis]
            )
    if not wait_for_threads(run):
        return np.inf
    volume = 1.0
    for axis in range(axes.size - 1, -1, -1):
        low, high = np.inf, -np.inf
        for tile in range(len(extents)):
            low, high = min(low, extents[tile, axis, 0]), max(high, extents[tile, axis, 1])
        box[CORNER, axis], box[PITCH, axis], box[WIDTH, axis] = low, volume, high - low + 1
        volume *= high - low + 1
    return volume


@helper
def _tally_shard(run: Run, shard: int, volume: int) -> None:
    """Add up the weights of one shard's particles, by bin."""
    particles, histogram, per_shard = run.particles, run.bins.histogram, run.settings.shard_tiles
    for tile in range(shard * per_shard, min((shard + 1) * per_shard, len(particles.tiles))):
        weight = in_tile(particles.weight, tile)
        tally(
            run.kernels,
            state=current(run)[:, tile * TILE :],
            weight=weight,
            size=weight.size,
            scale=run.weights.scale[tile],
            axes=particles.axes.size,
            rows=particles.axes,
            box=run.bins.box,
            slots=run.indices,
            histogram=histogram,
        )
    # The SIMD lanes have filled separate copies of the histogram.
    for index in range(volume):
        total = 0.0
        for copy in range(index * HISTOGRAM_COPIES, (index + 1) * HISTOGRAM_COPIES):
            total += histogram[copy]
            histogram[copy] = 0.0
        particles.histograms[shard, index] = total


@helper
def _list_occupied(run: Run, volume: int) -> None:
    """List the state and the mass of each bin that has any.

    Species without an axis follow from the conservation laws: they are the counts of one reference particle,
    plus `lift` times the bin's offset from that particle.
    """
    bins, box, state = run.bins, run.bins.box, current(run)
    axes, lift, histograms = run.particles.axes, run.particles.lift, run.particles.histograms
    reference = run.weights.heaviest * TILE
    while run.particles.weight[reference] == 0:
        reference += 1
    for index in range(volume):
        mass = 0.0
        for shard in range(len(histograms)):
            mass += histograms[shard, index]
        if mass == 0:
            continue
        for row in range(len(lift)):
            count = state[row, reference]
            for axis in range(axes.size):
                along = np.floor(index / box[PITCH, axis])
                along -= np.floor(along / box[WIDTH, axis]) * box[WIDTH, axis]
                count += lift[row, axis] * (box[CORNER, axis] + along - state[axes[axis], reference])
            bins.states[row, bins.occupied] = np.rint(count)
        bins.mass[bins.occupied] = mass
        bins.occupied += 1
