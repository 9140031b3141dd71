"""Compiled loops for Gillespie's direct method."""

import numpy as np

from ..kernels.evolve import PACE_WINDOW, TILE, Lockstep, evolve, is_runaway
from ..kernels.network import NetworkKernels
from ..vector.jit import atomic_read, entry, run_kernel
from ..vector.team import BAD_PROPENSITY, PROGRESS, RUNNING, STATUS


@entry
def record_events(
    kernels: NetworkKernels,
    constants: np.ndarray,
    changes: np.ndarray,
    state: np.ndarray,
    rates: np.ndarray,
    waits: np.ndarray,
    choices: np.ndarray,
    time: float,
    end: float,
    times: np.ndarray,
    fired: np.ndarray,
) -> int:
    """Follow the path in lane 0 of `state` until the random numbers or the time run out.

    Returns the number of events, or -1 minus that number if a propensity is impossible.
    """
    run_kernel(kernels.prepare, constants, 1)
    for event in range(waits.size):
        run_kernel(kernels.rates, state, state.shape[1], 1, constants, rates)
        total = 0.0
        for reaction in range(rates.shape[0]):
            total += rates[reaction, 0]
        if not total < np.inf:
            return -1 - event
        if not waits[event] < total * (end - time):
            return event
        time = min(time + waits[event] / total, end)
        target, chosen, reached = choices[event] * total, 0, 0.0
        for reaction in range(rates.shape[0] - 1):
            reached += rates[reaction, 0]
            chosen += reached <= target
        for species in range(changes.shape[1]):
            state[species, 0] += changes[chosen, species]
        times[event], fired[event] = time, chosen
    return waits.size


@entry
def runs_away(events: int, advance: float, advance_before: float, time_left: float) -> bool:
    return events % PACE_WINDOW == 0 and is_runaway(events, advance, advance_before, time_left)


@entry
def sample_paths(
    kernels: NetworkKernels,
    memory: Lockstep,
    state: np.ndarray,
    log_weight: np.ndarray,
    streams: np.ndarray,
    times: np.ndarray,
    counts: np.ndarray,
    signals: np.ndarray,
) -> None:
    """Fill `counts` (path, time, species). With nothing observed, a filter's particles are exact paths."""
    run_kernel(kernels.prepare, memory.constants, 1)
    for tile in range(streams.size):
        first = tile * TILE
        weights, now = log_weight[first : first + TILE], 0.0
        for slot in range(times.size):
            signals[PROGRESS] = slot
            if times[slot] > now:
                span, beyond = times[slot] - now, times[-1] - times[slot]
                evolve(
                    kernels,
                    memory,
                    state[0, first:],
                    state.shape[1],
                    weights,
                    span,
                    beyond,
                    streams[tile:],
                    signals,
                )
                now = times[slot]
            for path in range(first, min(first + TILE, counts.shape[0])):
                if np.isnan(log_weight[path]):
                    signals[STATUS] = BAD_PROPENSITY
                for species in range(counts.shape[2]):
                    counts[path, slot, species] = state[species, path]
            if atomic_read(signals, STATUS) != RUNNING:
                return
