"""Simulate one tile of particles, in lockstep, up to the next time at which the engine halts.

This is Algorithm 2 of Rathinam and Yu: each particle fires hidden reactions, while its weight decays at the
total propensity of the observable ones. A *tile* is up to 2,048 particles that one thread moves together. In
each *round*, the kernel `step` gives every unfinished particle one firing. As particles reach the end of the
interval, the rest are packed together, so that the vectors stay full. With tau-leaping, the kernel `leap`
takes the place of `step`.

Propensities that depend on time are simulated by thinning. The interval is then cut into *windows* in which
they are bounded (`windows.py`), and each particle carries its own time, its *clock*.

The loop also guards against explosions, with caps on the number of firings and a *probe*: a copy of a few
particles that is simulated ahead of the rest. The particle filter and the simulator of many paths call
`evolve` from compiled code.
"""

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

TILE = 2048  # large enough that the last few slow particles cost little, and small enough for the cache
PACK_BELOW = 0.85  # the share of unfinished particles below which packing them saves more than it costs
CULL_EVERY = 256  # rounds between two looks for particles that are past their cap on firings
JUDGE_EVERY = 256  # rounds between two looks at whether a window of time still suits the particles
CHECK_EVERY = 64  # rounds between two looks at the total cap on firings, and for Ctrl-C
PACE_BLOCK = 2**16  # firings between two checks for an explosion
MAX_FIRINGS = limits.EVENTS  # firings of one path in one interval
# In one interval; a window of time (see `windows.py`) costs as much as several firings.
MAX_WINDOWS = MAX_FIRINGS // 10
# A path is given up early if this many firings are to come at its present pace.
RUNAWAY_FIRINGS = 1e6 * MAX_FIRINGS
MAX_PACE_GAIN = 1.02  # a path whose time advances faster than before by more than this may yet calm down
FIRST_WINDOW_CAP = 1e3  # the cap on the second window is at least the interval divided by this

# Values of a team's STATUS, beyond those in `vector.team`.
BAD_STATE, TOO_MANY_FIRINGS, COLLAPSED = range(CANCELLED + 1, CANCELLED + 4)


class Lockstep(Struct):
    """One thread's working memory for `evolve`."""

    kernels: NetworkKernels
    constants: Reals
    signals: Integers  # shared with the other threads; see `vector.team`
    work: Table  # the packed particles, or the work rows of `leap`
    rows: int  # of a state. If one is the clock, it is the last.
    time_left: Reals
    generators: Integers
    origins: Reals  # 0, 1, 2, ..., as the bits of integers, so that they are packed like the other rows
    probe: Table  # a copy of one vector of `work`, to be sent ahead
    probe_stream: Integers  # the probe's own generators; the first entry also serves as its stream
    probed: bool  # the probe has been sent, which is done once
    firings: float  # the firings or tau-leaping steps of all particles so far
    max_total_firings: float  # the cap on `firings`, past which the run stops with TOO_MANY_FIRINGS
    max_firings: float  # the cap on one particle's firings in one interval, past which it is killed
    max_firings_if_suspect: float  # a lower cap, for the particles that `cull` finds far above the readings
    culled: int  # the particles that were killed for exploding


def new_lockstep(
    kernels: NetworkKernels, constants: np.ndarray, rows: int, size: int, signals: np.ndarray
) -> Lockstep:
    """Return the memory for `size` particles whose states have that many `rows`, with no caps on firings."""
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
        max_total_firings=np.inf,
        max_firings=np.inf,
        max_firings_if_suspect=np.inf,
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
    """Fire hidden reactions in one tile for a time `span`, and lower the log weights. Both change in place.

    The constants hold the interval's two ends. `beyond` is the time that the run has still to go after it, by
    which an explosion is judged. A failure is reported in `memory.signals`, or as a log weight of NaN.
    """
    kernels, constants = memory.kernels, memory.constants
    start, end = constants[FROM_SLOT], constants[UNTIL_SLOT]
    if kernels.leap:
        _take_steps(memory, state, log_weight, stream)
        return
    if not kernels.step:  # only scheduled events move this model
        return
    # Without a clock, the whole interval is one window.
    now = start
    longest = np.inf  # a cap on the next window, which spares `open_window` most of its search
    windows = 0
    # If a window is cut short, its particles are left at different times, up to this one.
    uneven_until = start
    while now < end and memory.signals[STATUS] == RUNNING:
        until = end
        if kernels.judge_window:
            latest = min(now + longest, uneven_until if now < uneven_until else end)
            until = open_window(
                kernels.prepare,
                kernels.judge_window,
                constants,
                state,
                log_weight,
                log_weight.size,
                now,
                latest,
            )
            span = until - now
            windows += 1
            at_least = longest / 2 if longest < np.inf else (end - start) / FIRST_WINDOW_CAP
            longest = max(2 * span, at_least)
            if windows > MAX_WINDOWS:
                memory.signals[STATUS] = TOO_MANY_FIRINGS
        if now < uneven_until:
            _set_time_left(memory, state, log_weight, until)
            span = 0.0  # each particle then goes on from its own clock
        if _run_rounds(memory, state, log_weight, span, beyond, stream):
            now = until
        else:
            uneven_until = max(uneven_until, until)
            now = _set_time_left(memory, state, log_weight, until)
    constants[FROM_SLOT] = start


@helper
def _set_time_left(memory: Lockstep, state: np.ndarray, log_weight: np.ndarray, until: float) -> float:
    """Set each living particle's time left from its own clock, and return the earliest of those clocks."""
    clocks, earliest = state[memory.rows - 1], until
    for lane in range(log_weight.size):
        clock = clocks[lane] if log_weight[lane] > -np.inf else until
        memory.time_left[lane] = max(until - clock, 0.0)
        earliest = min(earliest, clock)
    return earliest


@helper
def take_step(memory: Lockstep, state: np.ndarray, log_weight: np.ndarray, stream: np.ndarray) -> bool:
    """Take one step of tau-leaping. Return whether another may begin before the interval ends."""
    kernels, constants = memory.kernels, memory.constants
    constants[STEP_START_SLOT] = state[memory.rows - 1, 0]
    calls.prepare(kernels, constants, 1)
    memory.firings += log_weight.size
    found = calls.leap(
        kernels,
        state,
        log_weight,
        log_weight.size,
        constants,
        stream,
        memory.generators,
        memory.work,
    )
    is_valid = not found & calls.TROUBLE or _end_explosions(memory, log_weight)
    return is_valid and found & calls.MORE > 0


@helper
def _take_steps(memory: Lockstep, state: np.ndarray, log_weight: np.ndarray, stream: np.ndarray) -> None:
    steps = 0
    is_busy = memory.constants[FROM_SLOT] < memory.constants[UNTIL_SLOT]
    while is_busy and atomic_read(memory.signals, STATUS) == RUNNING:
        is_busy = take_step(memory, state, log_weight, stream)
        steps += 1
        if steps > MAX_FIRINGS or memory.firings > memory.max_total_firings:
            memory.signals[STATUS] = TOO_MANY_FIRINGS


@helper
def _end_explosions(memory: Lockstep, log_weight: np.ndarray) -> bool:
    """Kill the particles that `leap` marked as exploded.

    If no cap on firings is set, an explosion also stops the run, with TOO_MANY_FIRINGS. Returns False if some
    particle is in an invalid state.
    """
    is_valid = True
    for lane in range(log_weight.size):
        is_valid &= not np.isnan(log_weight[lane])
        if log_weight[lane] == np.inf:
            log_weight[lane] = -np.inf
            memory.culled += 1
            if min(memory.max_total_firings, memory.max_firings) == np.inf:
                memory.signals[STATUS] = TOO_MANY_FIRINGS
    return is_valid


@helper
def _run_rounds(
    memory: Lockstep,
    state: np.ndarray,
    log_weight: np.ndarray,
    span: float,
    beyond: float,
    stream: np.ndarray,
) -> bool:
    """Fire reactions until every particle has gone through `span`. After the first round they are packed.

    Returns False if it stopped early because the window has become too wide. The particles' states may have
    changed so that its bounds are loose, and then nearly every candidate is rejected. Thinning has no memory,
    so stopping at any round is exact.
    """
    kernels, constants, generators = memory.kernels, memory.constants, memory.generators
    work = memory.work
    size = log_weight.size
    memory.firings += size
    busy = calls.step(kernels, state, log_weight, memory.time_left, size, span, constants, stream, generators)
    if busy == 0:
        return True
    size = calls.pack(kernels, state, log_weight, memory.time_left, memory.origins, size, work)
    packed, weights, left = work[STATE:], work[LOG_WEIGHT], work[TIME_LEFT]
    rounds = 1
    while size:
        busy = calls.step(kernels, packed, weights, left, size, 0.0, constants, stream, generators)
        rounds += 1
        memory.firings += max(size, WIDTH)
        if rounds % CULL_EVERY == 0:
            busy -= _cull(memory, size, rounds)
        pack_at = PACK_BELOW * size if size > WIDTH else 0
        if rounds == PACE_BLOCK or busy <= pack_at:  # the probe copies a freshly packed vector
            calls.unpack(kernels, state, log_weight, size, work)
            size = calls.pack(kernels, packed, weights, left, work[ORIGIN], size, work)
        if rounds % CHECK_EVERY == 0 and not _may_go_on(memory, rounds, beyond):
            return True
        if kernels.judge_window and size and rounds % JUDGE_EVERY == 0:
            calls.unpack(kernels, state, log_weight, size, work)
            verdict = calls.judge_window(kernels.judge_window, state, log_weight, log_weight.size, constants)
            if verdict & calls.TOO_WIDE:
                return False
    return True


@helper
def _cull(memory: Lockstep, size: int, rounds: int) -> int:
    """Kill the unfinished particles that are past their cap on firings. Return how many."""
    culled = 0
    work = memory.work
    if rounds > memory.max_firings:
        for lane in range(size):
            if work[TIME_LEFT, lane] > 0:
                work[LOG_WEIGHT, lane] = -np.inf
                work[TIME_LEFT, lane] = 0.0
                culled += 1
    elif memory.kernels.cull and rounds > memory.max_firings_if_suspect:
        culled = calls.cull(memory.kernels, work, size, memory.constants)
    memory.culled += culled
    return culled


@helper
def _may_go_on(memory: Lockstep, rounds: int, beyond: float) -> bool:
    """Stop the run if it has too many firings or explodes. Return whether it is still running."""
    # Under a cap on firings, an explosion ends by itself and needs no probe.
    probes = (
        rounds == PACE_BLOCK
        and not memory.probed
        and min(memory.max_total_firings, memory.max_firings) == np.inf
    )
    if (
        rounds >= MAX_FIRINGS
        or memory.firings > memory.max_total_firings
        or (probes and _probe_runs_away(memory, beyond))
    ):
        memory.signals[STATUS] = TOO_MANY_FIRINGS
    return atomic_read(memory.signals, STATUS) == RUNNING


@helper
def is_runaway(firings: int, advance: float, advance_before: float, time_left: float) -> bool:
    """Return whether a path explodes, from the simulated time that its last two blocks of firings covered.

    A block is PACE_BLOCK firings. The last covered the time `advance`, and the one before `advance_before`.
    An epidemic starts like an explosion. So a path is given up before the limit on its `firings` only if it
    would need vastly more for its `time_left`, and its firings are not slowing down.
    """
    needs_too_many = PACE_BLOCK * time_left > RUNAWAY_FIRINGS * advance
    is_not_slowing = advance <= MAX_PACE_GAIN * advance_before
    return firings >= MAX_FIRINGS or (needs_too_many and is_not_slowing)


@helper
def _probe_runs_away(memory: Lockstep, beyond: float) -> bool:
    """Simulate copies of one vector of particles ahead, and return whether they explode.

    So few particles reach an explosion in far less computing time than the whole tile would.
    """
    memory.probed = True
    probe = memory.probe
    left = probe[TIME_LEFT]
    for row in range(len(probe)):
        copy(probe[row], memory.work[row][:WIDTH])
    for lane in range(WIDTH):
        left[lane] += beyond if left[lane] > 0 else 0.0
    firings = 0
    left_before = np.inf  # the slowest particle's time left, at the last check
    advance = -1.0
    stream = memory.probe_stream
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
        firings += 1
        if firings % PACE_BLOCK == 0:
            slowest = 0.0
            for lane in range(WIDTH):
                slowest = max(slowest, left[lane])
            if atomic_read(memory.signals, STATUS) != RUNNING:
                break
            if is_runaway(firings, left_before - slowest, advance, slowest):
                return True
            advance = left_before - slowest
            left_before = slowest
    return False
