"""Compiled loops for exact simulation."""

import numpy as np

from crnpf.kernels import calls
from crnpf.kernels.evolve import BAD_STATE, TILE, Lockstep, evolve, is_runaway
from crnpf.kernels.structure import UNTIL_SLOT
from crnpf.kernels.windows import open_window, set_window
from crnpf.vector.arrays import Indices, Integers, Reals, Table, Tables
from crnpf.vector.jit import atomic_read, copy, entry, helper
from crnpf.vector.lanes import WIDTH
from crnpf.vector.struct import Struct
from crnpf.vector.team import PROGRESS, RUNNING, STATUS

EVENT = -2  # in place of a reaction's index: an event or a reset changed the state
STEP = -3  # likewise, in a model with steps


class Walk(Struct):
    """One path, in lane 0 of `state`, and the batch of its steps that is being recorded."""

    memory: Lockstep
    state: Table
    log_weight: Reals
    stream: Integers
    changes: Table
    rates: Table
    time: float
    end: float
    widest: float  # for the next window
    in_window: bool
    cut_slot: int  # these three are for a model with steps
    jump_is_due: bool
    observable: Integers  # the reactions that steps leave out
    times: Reals
    fired: Indices
    rows: Table  # (step, row): only with a clock, since events can set anything


@entry
def record_reactions(walk: Walk, waits: np.ndarray, choices: np.ndarray) -> int:
    """Gillespie's direct method, until the random numbers or the time run out.

    Returns the number of steps.
    """
    kernels, constants, state, rates, changes = (
        walk.memory.kernels,
        walk.memory.constants,
        walk.state,
        walk.rates,
        walk.changes,
    )
    calls.prepare(kernels, constants, 1)
    for event in range(waits.size):
        calls.rates(kernels, state, 1, constants, rates)
        total = 0.0
        for reaction in range(rates.shape[0]):
            total += rates[reaction, 0]
        if not total < np.inf:
            walk.log_weight[0] = np.nan
        if not (total < np.inf and waits[event] < total * (walk.end - walk.time)):
            return event
        walk.time = min(walk.time + waits[event] / total, walk.end)
        target, chosen, reached = choices[event] * total, 0, 0.0
        for reaction in range(rates.shape[0] - 1):
            reached += rates[reaction, 0]
            chosen += reached <= target
        for species in range(changes.shape[1]):
            state[species, 0] += changes[chosen, species]
        walk.times[event], walk.fired[event] = walk.time, chosen
    return waits.size


@entry
def record_timed(walk: Walk) -> int:
    """The same with a clock: the filter's own step, on one particle.

    Its last two rows are FIRED and the clock.
    """
    kernels, constants, state, left = (
        walk.memory.kernels,
        walk.memory.constants,
        walk.state,
        walk.memory.time_left,
    )
    done, kept = 0, walk.rows.shape[1]
    while done < walk.times.size and walk.time < walk.end and walk.log_weight[0] == 0:
        span = 0.0
        if not walk.in_window:
            most = min(walk.time + walk.widest, walk.end)
            span = (
                open_window(
                    kernels.prepare,
                    kernels.judge_window,
                    constants,
                    state,
                    walk.log_weight,
                    1,
                    walk.time,
                    most,
                )
                - walk.time
            )
            walk.widest = max(2 * span, walk.widest / 2)
        for row in range(kept):
            walk.rows[done, row] = state[row, 0]
        walk.in_window = (
            calls.step(
                kernels, state, walk.log_weight, left, 1, span, constants, walk.stream, walk.memory.generators
            )
            > 0
        )
        walk.time, changed = (
            state[-1, 0] if walk.in_window or walk.log_weight[0] != 0 else constants[UNTIL_SLOT],
            False,
        )
        for row in range(kept):
            changed |= walk.rows[done, row] != state[row, 0]
            walk.rows[done, row] = state[row, 0]
        walk.times[done], walk.fired[done] = walk.time, state[-2, 0] if state[-2, 0] >= 0 else EVENT
        done += changed
    return done


@entry
def update_walk(walk: Walk, kernel: int) -> None:
    set_window(walk.memory.kernels.prepare, walk.memory.constants, walk.time, walk.time)
    calls.update(kernel, walk.state, walk.log_weight, WIDTH, walk.memory.constants, walk.stream)


@entry
def runs_away(events: int, advance: float, advance_before: float, time_left: float) -> bool:
    return is_runaway(events, advance, advance_before, time_left)


class Grid(Struct):
    """Many paths, looked at only at given times."""

    memory: Lockstep
    state: Table
    log_weight: Reals
    streams: Integers
    start: float
    times: Reals
    first_given: int  # the slot of the constants
    given: Table  # the inputs and the resets that are due: at the start, and then from each time on
    resets: Reals  # nonzero at the times after which any is
    rows: Tables  # (row, time, path); NaN once a path has been culled


@helper
def _update(
    memory: Lockstep, kernel: int, now: float, state: np.ndarray, log_weight: np.ndarray, stream: np.ndarray
) -> None:
    if kernel:
        set_window(memory.kernels.prepare, memory.constants, now, now)
        calls.update(kernel, state, log_weight, log_weight.size, memory.constants, stream)


@entry
def sample_paths(grid: Grid) -> None:
    """With nothing observed, a filter's particles are exact paths."""
    memory, times, kernels, paths = grid.memory, grid.times, grid.memory.kernels, grid.rows.shape[2]
    for tile in range(grid.streams.size):
        first, now = tile * TILE, grid.start
        state, log_weight = grid.state[:, first:], grid.log_weight[first : first + TILE]
        stream, update = grid.streams[tile:], kernels.start
        copy(memory.constants[grid.first_given :], grid.given[0])
        for slot in range(times.size):
            memory.signals[PROGRESS] = slot
            _update(memory, update, now, state, log_weight, stream)
            set_window(kernels.prepare, memory.constants, now, times[slot])
            evolve(memory, state, log_weight, times[slot] - now, times[-1] - times[slot], stream)
            now, update = times[slot], kernels.reset if grid.resets[slot] else 0
            copy(memory.constants[grid.first_given :], grid.given[slot + 1])
            _update(memory, kernels.start, now, state, log_weight, stream)  # new inputs may fire events
            for row in range(len(grid.rows)):
                copy(grid.rows[row, slot][first:], grid.state[row][first : min(first + TILE, paths)])
            for path in range(first, min(first + TILE, paths)):
                if np.isnan(grid.log_weight[path]):
                    memory.signals[STATUS] = BAD_STATE
                for row in range(len(grid.rows) if grid.log_weight[path] == -np.inf else 0):
                    grid.rows[row, slot, path] = np.nan
            if atomic_read(memory.signals, STATUS) != RUNNING:
                return
