"""Run compiled code on threads that wait for each other, report progress and stop on Ctrl-C."""

import os
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait

import numpy as np

from .jit import atomic_increment, atomic_read, helper, yield_processor

# Entries of the array that a team shares.
STATUS, PROGRESS, ARRIVALS = range(3)

# Values of STATUS. Any but RUNNING makes every thread return; callers add their own reasons.
RUNNING, CANCELLED = range(2)


def new_signals() -> np.ndarray:
    return np.zeros(3, np.int64)


def usable_cores() -> int:
    return min(len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1, 64)


@helper
def meet(signals: np.ndarray, threads: int) -> bool:
    """Wait for the rest of the team. False if the work is to stop."""
    if threads > 1:
        goal = (atomic_increment(signals, ARRIVALS) // threads + 1) * threads
        while atomic_read(signals, ARRIVALS) < goal and atomic_read(signals, STATUS) == RUNNING:
            yield_processor()
    return atomic_read(signals, STATUS) == RUNNING


def run_team(
    work: Callable[[int], object], threads: int, signals: np.ndarray, tick: Callable[[], object] | None = None
) -> None:
    """Call `work(rank)` on each thread. Compiled code never sees Ctrl-C, so the main thread stays free."""
    if threads == 1 and tick is None and threading.current_thread() is not threading.main_thread():
        work(0)
        return
    with ThreadPoolExecutor(threads, "crnpf") as pool:
        try:
            waiting = {pool.submit(work, rank) for rank in range(threads)}
            while waiting:
                finished, waiting = wait(waiting, timeout=0.1)
                for future in finished:
                    future.result()
                if tick:
                    tick()
        except BaseException:
            signals[..., STATUS] = CANCELLED
            raise
