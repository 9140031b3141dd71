"""Take one tile of particles through an interval, in lockstep."""

import numpy as np

from ..base import limits
from ..vector.arrays import Integers, Reals, Table, aligned
from ..vector.elementary import FastStream
from ..vector.jit import atomic_read, copy, helper
from ..vector.lanes import WIDTH, padded
from ..vector.struct import Struct
from ..vector.team import CANCELLED, RUNNING, STATUS
from . import calls
from .calls import LOG_WEIGHT, ORIGIN, STATE, TIME_LEFT
from .network import NetworkKernels
from .structure import FROM_SLOT, STEP_START_SLOT, UNTIL_SLOT
from .windows import open_window

TILE = 2048  # large enough to make light of the last few stragglers, small enough for the cache
PACK_BELOW = 0.85  # of the lanes still busy
CULL_EVERY = 256  # rounds
PACE_WINDOW = 2**16  # events between two checks for an explosion
MOST_EVENTS = limits.EVENTS
HOPELESS = 1e6 * MOST_EVENTS  # events still to come at the present pace

# Reasons for a team to stop.
BAD_STATE, TOO_MANY_EVENTS, COLLAPSED = range(CANCELLED + 1, CANCELLED + 4)


class Lockstep(Struct):
    """One thread's working memory."""

    kernels: NetworkKernels
    constants: Reals
    signals: Integers
    work: Table
    rows: int  # of a state. If one is the clock, it is the last.
    time_left: Reals
    generators: Integers
    origins: Reals  # the bits of integers
    probe: Table  # a copy of one vector of `work`, to be sent ahead
    probe_stream: Integers  # its own generators, and in the first place its stream
    probed: bool
    events: float  # steps of all particles so far
    allowance: float  # the most of those
    patience: float  # rounds of one interval after which the particles that are still busy are culled
    suspects_patience: float  # likewise, for those that `cull` finds far above the readings
    culled: int


def new_lockstep(
    kernels: NetworkKernels, constants: np.ndarray, rows: int, size: int, signals: np.ndarray
) -> Lockstep:
    width = min(padded(size), TILE)
    return Lockstep(
        kernels=kernels,
        constants=constants,
        signals=signals,
        work=aligned((kernels.leap_rows or STATE + rows, width + 2 * WIDTH)),
        rows=rows,
        time_left=aligned((width,)),
        origins=np.arange(width, dtype=np.int64).view(float),
        probe=np.empty((STATE + rows, WIDTH)),
        probe_stream=np.zeros(FastStream.WORDS, np.int64),
        generators=aligned((FastStream.WORDS,), np.int64),
        allowance=np.inf,
        patience=np.inf,
        suspects_patience=np.inf,
    )


@helper
def evolve(
    memory: Lockstep,
    state: np.ndarray,
    log_weight: np.ndarray,
    span: float,
    beyond: float,
    stream: np.ndarray,
) -> None:
    """Algorithm 2: fire hidden reactions for `span`, and lower the weights.

    The constants hold the interval's two ends. `beyond` is how much more is to come.
    """
    kernels, constants = memory.kernels, memory.constants
    start, end = constants[FROM_SLOT], constants[UNTIL_SLOT]
    if kernels.leap:
        _take_steps(memory, state, log_weight, stream)
        return
    now, longest, windows = start, np.inf, 0
    while now < end and memory.signals[STATUS] == RUNNING:
        until = end
        if kernels.judge_window:
            most = min(now + longest, end)
            until = open_window(
                kernels.prepare,
                kernels.judge_window,
                constants,
                state,
                log_weight,
                log_weight.size,
                now,
                most,
            )
            span, windows = until - now, windows + 1
            longest = max(2 * span, longest / 2) if longest < np.inf else max(2 * span, (end - start) / 1e3)
            if windows > MOST_EVENTS // 10:
                memory.signals[STATUS] = TOO_MANY_EVENTS
        _run_rounds(memory, state, log_weight, span, beyond, stream)
        now = until
    constants[FROM_SLOT] = start


@helper
def take_step(memory: Lockstep, state: np.ndarray, log_weight: np.ndarray, stream: np.ndarray) -> bool:
    """In a model with steps. Returns whether another may begin before the window ends."""
    kernels, constants = memory.kernels, memory.constants
    constants[STEP_START_SLOT] = state[memory.rows - 1, 0]
    calls.prepare(kernels, constants, 1)
    memory.events += log_weight.size
    found = calls.leap(
        kernels,
        state,
        log_weight,
        log_weight.size,
        constants,
        stream,
        memory.generators,
        kernels.samplers,
        memory.work,
    )
    is_sound = not found & calls.TROUBLE or _end_explosions(memory, log_weight)
    return is_sound and found & calls.MORE > 0


@helper
def _take_steps(memory: Lockstep, state: np.ndarray, log_weight: np.ndarray, stream: np.ndarray) -> None:
    steps, is_busy = 0, memory.constants[FROM_SLOT] < memory.constants[UNTIL_SLOT]
    while is_busy and atomic_read(memory.signals, STATUS) == RUNNING:
        is_busy, steps = take_step(memory, state, log_weight, stream), steps + 1
        if steps > MOST_EVENTS or memory.events > memory.allowance:
            memory.signals[STATUS] = TOO_MANY_EVENTS


@helper
def _end_explosions(memory: Lockstep, log_weight: np.ndarray) -> bool:
    """They are culled under an allowance or a patience. Returns whether that was all the trouble."""
    is_sound = True
    for lane in range(log_weight.size):
        is_sound &= not np.isnan(log_weight[lane])
        if log_weight[lane] == np.inf:
            log_weight[lane], memory.culled = -np.inf, memory.culled + 1
            if min(memory.allowance, memory.patience) == np.inf:
                memory.signals[STATUS] = TOO_MANY_EVENTS
    return is_sound


@helper
def _run_rounds(
    memory: Lockstep,
    state: np.ndarray,
    log_weight: np.ndarray,
    span: float,
    beyond: float,
    stream: np.ndarray,
) -> None:
    kernels, constants, work, size = memory.kernels, memory.constants, memory.work, log_weight.size
    generators = memory.generators
    memory.events += size
    if (
        calls.step(kernels, state, log_weight, memory.time_left, size, span, constants, stream, generators)
        == 0
    ):
        return
    size = calls.pack(kernels, state, log_weight, memory.time_left, memory.origins, size, work)
    packed, weights, left = work[STATE:], work[LOG_WEIGHT], work[TIME_LEFT]
    rounds = 1
    while size:
        busy = calls.step(kernels, packed, weights, left, size, 0.0, constants, stream, generators)
        rounds += 1
        memory.events += max(size, WIDTH)
        if rounds % CULL_EVERY == 0:
            busy -= _cull(memory, size, rounds)
        if rounds == PACE_WINDOW or busy <= (PACK_BELOW * size if size > WIDTH else 0):
            calls.unpack(kernels, state, log_weight, size, work)
            size = calls.pack(kernels, packed, weights, left, work[ORIGIN], size, work)
        if rounds % 64 == 0 and not _may_go_on(memory, rounds, beyond):
            return


@helper
def _cull(memory: Lockstep, size: int, rounds: int) -> int:
    culled, work = 0, memory.work
    if rounds > memory.patience:
        for lane in range(size):
            if work[TIME_LEFT, lane] > 0:
                work[LOG_WEIGHT, lane], work[TIME_LEFT, lane], culled = -np.inf, 0.0, culled + 1
    elif memory.kernels.cull and rounds > memory.suspects_patience:
        culled = calls.cull(memory.kernels, work, size, memory.constants)
    memory.culled += culled
    return culled


@helper
def _may_go_on(memory: Lockstep, rounds: int, beyond: float) -> bool:
    # Under an allowance or a patience, an explosion ends by itself.
    probes = rounds == PACE_WINDOW and not memory.probed and min(memory.allowance, memory.patience) == np.inf
    if (
        rounds >= MOST_EVENTS
        or memory.events > memory.allowance
        or (probes and _probe_runs_away(memory, beyond))
    ):
        memory.signals[STATUS] = TOO_MANY_EVENTS
    return atomic_read(memory.signals, STATUS) == RUNNING


@helper
def is_runaway(events: int, advance: float, advance_before: float, time_left: float) -> bool:
    """Judged from how far the last two windows of events went.

    An epidemic starts like an explosion, so only a pace that is hopeless and not slowing is judged ahead.
    """
    hopeless = PACE_WINDOW * time_left > HOPELESS * advance and advance <= 1.02 * advance_before
    return events >= MOST_EVENTS or hopeless


@helper
def _probe_runs_away(memory: Lockstep, beyond: float) -> bool:
    """Send copies of one vector of particles ahead: they meet an explosion far sooner than a whole tile."""
    probe, left, memory.probed = memory.probe, memory.probe[TIME_LEFT], True
    for row in range(len(probe)):
        copy(probe[row], memory.work[row][:WIDTH])
    for lane in range(WIDTH):
        left[lane] += beyond if left[lane] > 0 else 0.0
    events, furthest, advance, stream = 0, np.inf, -1.0, memory.probe_stream
    copy(stream, memory.generators)
    while calls.step(
        memory.kernels,
        probe[STATE:],
        probe[LOG_WEIGHT],
        left,
        WIDTH,
        0.0,
        memory.constants,
        stream,
        stream,
    ):
        events += 1
        if events % PACE_WINDOW == 0:
            slowest = 0.0
            for lane in range(WIDTH):
                slowest = max(slowest, left[lane])
            if atomic_read(memory.signals, STATUS) != RUNNING:
                break
            if is_runaway(events, furthest - slowest, advance, slowest):
                return True
            furthest, advance = slowest, furthest - slowest
    return False
