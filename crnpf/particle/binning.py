"""Merge particles that are in the same state.

Where the states are few, one histogram gives every species' summary, and lets systematic resampling
take the particles in order of state at no further cost.
"""

import numpy as np

from ..kernels.evolve import TILE
from ..kernels.weights import HISTOGRAM_COPIES
from ..vector.jit import helper, run_kernel
from ..vector.team import meet
from .state import MOST_BINS, Bins, Cloud, Job, Own

CORNER, PITCH, WIDTH = range(3)


@helper
def bin_particles(job: Job, cloud: Cloud, own: Own, bins: Bins) -> int:
    """Fill `bins`, and return the number of atoms: 0 if the states spread too far."""
    volume = _bounding_box(cloud, bins.box)
    if volume > min(MOST_BINS, max(job.settings.particles, 64)):
        return 0
    for shard in range(own.rank, len(cloud.histograms), job.settings.threads):
        _tally_shard(job, cloud, own, bins, shard, int(volume))
    if not meet(cloud.signals, job.settings.threads):
        return 0
    return _list_atoms(cloud, own, bins, int(volume))


@helper
def _bounding_box(cloud: Cloud, box: np.ndarray) -> float:
    volume = 1.0
    for axis in range(cloud.axes.size - 1, -1, -1):
        low, high = np.inf, -np.inf
        for tile in range(len(cloud.extents)):
            low, high = min(low, cloud.extents[tile, axis, 0]), max(high, cloud.extents[tile, axis, 1])
        box[CORNER, axis], box[PITCH, axis], box[WIDTH, axis] = low, volume, high - low + 1
        volume *= high - low + 1
    return volume


@helper
def _tally_shard(job: Job, cloud: Cloud, own: Own, bins: Bins, shard: int, volume: int) -> None:
    state, histogram, per_shard = cloud.states[own.ledger[0].half], bins.histogram, job.settings.shard_tiles
    for tile in range(shard * per_shard, min((shard + 1) * per_shard, len(cloud.tiles))):
        weight = cloud.weight[tile * TILE : (tile + 1) * TILE]
        run_kernel(
            job.weighing.tally, state[0, tile * TILE :], state.shape[1], weight, weight.size, own.scale[tile],
            cloud.axes.size, cloud.axes, bins.box[CORNER], bins.box[PITCH], own.indices, histogram,
        )  # fmt: skip
    for index in range(volume):
        total = 0.0
        for copy in range(index * HISTOGRAM_COPIES, (index + 1) * HISTOGRAM_COPIES):
            total += histogram[copy]
            histogram[copy] = 0.0
        cloud.histograms[shard, index] = total


@helper
def _list_atoms(cloud: Cloud, own: Own, bins: Bins, volume: int) -> int:
    state, box = cloud.states[own.ledger[0].half], bins.box
    reference = own.ledger[0].heaviest * TILE
    while cloud.weight[reference] == 0:
        reference += 1
    atoms = 0
    for index in range(volume):
        mass = 0.0
        for shard in range(len(cloud.histograms)):
            mass += cloud.histograms[shard, index]
        if mass == 0:
            continue
        for row in range(len(cloud.lift)):
            count = state[row, reference]
            for axis in range(cloud.axes.size):
                along = np.floor(index / box[PITCH, axis])
                along -= np.floor(along / box[WIDTH, axis]) * box[WIDTH, axis]
                count += cloud.lift[row, axis] * (
                    box[CORNER, axis] + along - state[cloud.axes[axis], reference]
                )
            bins.states[row, atoms] = np.rint(count)
        bins.mass[atoms] = mass
        atoms += 1
    return atoms
