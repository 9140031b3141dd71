"""Detect a cluster that can no longer do any work, and end the run with the cause.

Dask would wait forever if the cluster has no workers, or if all are paused at their memory limit. It would
also go on retrying if the workers die under every trial. `dispatch.Dispatcher` calls the checks here
regularly and reports each result and each lost batch. A check that fails raises a RunError, as does a lost
connection to the scheduler.
"""

import time
from concurrent.futures import CancelledError
from typing import Any

from dask.utils import format_bytes

from crnpf import RunError

from .. import terminal
from ..config.schema import Cluster
from .connect import Connection

NO_WORKERS_NOTICE_SECONDS = 10.0  # without workers, before the user is told; a normal start is quicker
STALL_SECONDS = 20.0  # without a result, before the scheduler is asked whether the workers are paused
MAX_ATTEMPTS = 3  # at a trial whose workers die; Dask itself tries several workers in each attempt
MAX_LOST_TRIALS_PER_THREAD = 3  # in a row, after which the fault lies with the workers and not with a trial


def _memory_limits_if_all_paused(dask_scheduler: Any) -> list[int]:
    """Return each worker's memory limit in bytes if all are paused, else []. This runs on the scheduler."""
    workers = dask_scheduler.workers.values()
    if all(worker.status.name == "paused" for worker in workers):
        return [worker.memory_limit for worker in workers]
    return []


class Health:
    """The checks of one cluster. `threads` is its number of worker threads when they were last counted."""

    def __init__(self, connection: Connection, config: Cluster) -> None:
        self.client = connection.client
        self.jobs = connection.jobs
        self.config = config
        self.threads = 0
        self._had_workers = self._said_waiting = self._paused_before = False
        self._worker_last_seen = self._quiet_since = time.monotonic()
        self._lost_in_a_row = 0

    def count_workers(self) -> None:
        """Update `threads`. Raise if the scheduler is gone, or there have been no workers for too long.

        The time limit is `cluster.timeout` for the first worker, and `cluster.patience`, if it is set, once
        the cluster has had workers.
        """
        try:
            if self.client.status != "running":
                raise OSError
            self.threads = sum(self.client.nthreads().values())
        except (OSError, RuntimeError, CancelledError):
            raise RunError("lost the connection to the scheduler; run the command again to resume") from None
        limit = self.config.patience if self._had_workers and self.config.patience else self.config.timeout
        waited = time.monotonic() - self._worker_last_seen
        if self.threads:
            self._had_workers = True
            self._said_waiting = False
            self._worker_last_seen = time.monotonic()
        elif waited > NO_WORKERS_NOTICE_SECONDS and not self._said_waiting and self.config.kind != "local":
            terminal.err.print(f"The cluster has no workers; waiting up to {limit:g} s for one.")
            self._said_waiting = True
        elif waited > limit:
            raise RunError(f"the cluster has had no workers for {limit:g} s; start some, and run this again")

    def check_for_stall(self) -> None:
        """Raise if no result is arriving and every worker is paused at two checks in a row.

        Dask pauses a worker that is near its memory limit until it has spilled data to disk. These workers
        hold no data to spill, so they would stay paused.
        """
        if not self.threads or time.monotonic() - self._quiet_since <= STALL_SECONDS:
            return
        self._quiet_since = time.monotonic()
        limits = self.client.run_on_scheduler(_memory_limits_if_all_paused)
        if limits and self._paused_before:
            raise RunError(
                f"every worker is paused, being at its memory limit of {format_bytes(max(limits))}; "
                "start them with more memory, and run this again"
            )
        self._paused_before = bool(limits)

    def record_result(self) -> None:
        """Record that a worker has returned a result, which resets every count toward giving up."""
        self._quiet_since = time.monotonic()
        self._paused_before = False
        self._lost_in_a_row = 0
        if self.jobs:
            self.jobs.ended_without_result = 0

    def record_lost_batch(self) -> None:
        """Record a batch whose workers died. Raise if so many are lost in a row that no trial can finish."""
        self._lost_in_a_row += 1
        if self._lost_in_a_row > MAX_LOST_TRIALS_PER_THREAD * MAX_ATTEMPTS * max(self.threads, 1):
            raise RunError(
                "the workers die under every trial, so they need more memory or wall time; mend that, and "
                "run this again"
            )
