"""Run compiled code on a team of threads that wait for each other, report progress and stop on Ctrl-C.

The threads share a small array of *signals*. Compiled code never sees Ctrl-C, so the main thread stays in
Python. It sets the STATUS signal, which the compiled loops poll. The threads within one engine or simulation
start here. `engines/workers.py` has a pool of its own, which runs several engines side by side.
"""

import os
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait

import numpy as np

from .jit import atomic_increment, atomic_read, helper, yield_processor

# The entries of the signals.
STATUS = 0
PROGRESS = 1  # a count of the work done, in the caller's units
ARRIVALS = 2  # how often a thread has reached `meet`

# Values of STATUS. Any but RUNNING makes every thread return; callers add their own reasons.
RUNNING, CANCELLED = range(2)

_MAX_THREADS = 64
_TICK_SECONDS = 0.1  # between two reports of progress


def new_signals() -> np.ndarray:
    """Return the signals for a team that is RUNNING."""
    return np.zeros(3, np.int64)


def usable_cores() -> int:
    """Return the default number of threads: the cores that this process may run on, up to a limit."""
    if hasattr(os, "sched_getaffinity"):
        return min(len(os.sched_getaffinity(0)), _MAX_THREADS)
    return min(os.cpu_count() or 1, _MAX_THREADS)


@helper
def meet(signals: np.ndarray, threads: int) -> bool:
    """Wait at a barrier until all the `threads` have reached it. Return False if the work is to stop."""
    if threads > 1:
        goal = (atomic_increment(signals, ARRIVALS) // threads + 1) * threads
        while atomic_read(signals, ARRIVALS) < goal and atomic_read(signals, STATUS) == RUNNING:
            yield_processor()
    return atomic_read(signals, STATUS) == RUNNING


def run_team(
    work: Callable[[int], object], threads: int, signals: np.ndarray, tick: Callable[[], object] | None = None
) -> None:
    """Call `work(rank)` on each of the `threads`, and wait for them all, calling `tick` now and then.

    Ctrl-C, or an exception in any thread, cancels the others through `signals` and is raised again.
    """
    if threads == 1 and tick is None and threading.current_thread() is not threading.main_thread():
        work(0)
        return
    with ThreadPoolExecutor(threads, "crnpf") as pool:
        try:
            waiting = {pool.submit(work, rank) for rank in range(threads)}
            while waiting:
                finished, waiting = wait(waiting, timeout=_TICK_SECONDS)
                for future in finished:
                    future.result()
                if tick:
                    tick()
        except BaseException:
            signals[..., STATUS] = CANCELLED
            raise
