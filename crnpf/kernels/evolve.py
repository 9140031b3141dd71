"""Take one tile of particles through an interval, in lockstep."""

from typing import NamedTuple

import numpy as np

from ..base import limits
from ..base.errors import RunError
from ..vector.elementary import GAMMA
from ..vector.jit import atomic_read, helper, run_kernel
from ..vector.lanes import WIDTH
from ..vector.team import RUNNING, STATUS, TOO_MANY_EVENTS
from .network import NetworkKernels

TILE = 2048  # large enough to make light of the last few stragglers, small enough for the cache
PACK_BELOW = 0.7  # of the lanes still busy
PACE_WINDOW = 2**16  # events between two checks for an explosion
MOST_EVENTS = limits.EVENTS
TIME_LEFT, ORIGIN, STATE = 1, 2, 3  # rows of a work array


class Lockstep(NamedTuple):
    """One thread's working memory."""

    constants: np.ndarray
    work: np.ndarray
    time_left: np.ndarray
    origins: np.ndarray
    scouts: np.ndarray


def aligned(shape: tuple[int, ...], dtype: type = np.float64) -> np.ndarray:
    """Zeros that start on a cache line, so that no vector straddles two."""
    size = int(np.prod(shape)) * np.dtype(dtype).itemsize
    memory = np.zeros(size + 64, np.uint8)
    start = -memory.ctypes.data % 64
    return memory[start : start + size].view(dtype).reshape(shape)


def new_lockstep(constants: np.ndarray, rows: int) -> Lockstep:
    work = aligned((STATE + rows, TILE + 2 * WIDTH))
    origins = np.arange(TILE, dtype=np.int64)
    return Lockstep(constants.copy(), work, aligned((TILE,)), origins, np.empty((len(work), WIDTH)))


def new_streams(count: int, rng: np.random.Generator) -> np.ndarray:
    """Counters that divide one random sequence evenly, so that no two streams overlap."""
    spacing = np.uint64(2**64 // (count + 1) * GAMMA % 2**64)
    return (rng.integers(2**64, dtype=np.uint64) + np.arange(count, dtype=np.uint64) * spacing).view(np.int64)


def explosion_error(when: str) -> RunError:
    return RunError(
        f"the network explodes or is too stiff: {when}, one path needs more than the limit of "
        f"{limits.EVENTS:,} events; check the reactions and rates, or use a shorter time"
    )


@helper
def is_runaway(events: int, advance: float, advance_before: float, time_left: float) -> bool:
    """Judged from how far the last two windows of events went. A burst that is dying down may go on."""
    needed = PACE_WINDOW * time_left > (MOST_EVENTS - events) * advance
    return events >= MOST_EVENTS or (needed and advance <= 1.02 * advance_before)


@helper
def _slowest(time_left: np.ndarray) -> float:
    most = 0.0
    for lane in range(time_left.size):
        most = max(most, time_left[lane])
    return most


@helper
def _scouts_run_away(kernels: NetworkKernels, memory: Lockstep, beyond: float, signals: np.ndarray) -> bool:
    """Send copies of one vector of particles ahead: they meet an explosion far sooner than a whole tile."""
    scouts = memory.scouts
    stream = scouts[ORIGIN]  # any bits will do, and the tile's own stream stays as it is
    for row in range(len(scouts)):
        for lane in range(WIDTH):
            scouts[row, lane] = memory.work[row, lane]
    for lane in range(WIDTH):
        scouts[TIME_LEFT, lane] += beyond if scouts[TIME_LEFT, lane] > 0 else 0.0
    left = scouts[TIME_LEFT]
    events, furthest, advance = 0, _slowest(left), -1.0
    while run_kernel(kernels.step, scouts[STATE:], WIDTH, scouts, left, WIDTH, 0.0, memory.constants, stream):
        events += 1
        if events % PACE_WINDOW == 0:
            slowest = _slowest(left)
            if atomic_read(signals, STATUS) != RUNNING:
                break
            if is_runaway(events, furthest - slowest, advance, slowest):
                return True
            furthest, advance = slowest, furthest - slowest
    return False


@helper
def evolve(
    kernels: NetworkKernels,
    memory: Lockstep,
    state: np.ndarray,
    stride: int,
    log_weight: np.ndarray,
    span: float,
    beyond: float,
    stream: np.ndarray,
    signals: np.ndarray,
) -> None:
    """Fire hidden reactions for `span`, and lower the weights. `beyond` is how much more is to come."""
    constants, work, time_left, origins, _ = memory
    pitch, size = work.shape[1], log_weight.size
    busy = run_kernel(kernels.step, state, stride, log_weight, time_left, size, span, constants, stream)
    if busy == 0:
        return
    size = run_kernel(kernels.pack, state, stride, log_weight, time_left, origins, size, work, pitch)
    packed, left = work[STATE:], work[TIME_LEFT]
    events, next_scouting = 1, PACE_WINDOW
    while size:
        busy = run_kernel(kernels.step, packed, pitch, work, left, size, 0.0, constants, stream)
        events += 1
        if events == next_scouting or busy <= (PACK_BELOW * size if size > WIDTH else 0):
            run_kernel(kernels.unpack, state, stride, log_weight, size, work, pitch)
            size = run_kernel(kernels.pack, packed, pitch, work, left, work[ORIGIN], size, work, pitch)
        if events % 64 == 0 and atomic_read(signals, STATUS) != RUNNING:
            return
        if events == next_scouting:
            next_scouting *= 2
            if events >= MOST_EVENTS or _scouts_run_away(kernels, memory, beyond, signals):
                signals[STATUS] = TOO_MANY_EVENTS
                return
