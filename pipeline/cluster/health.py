"""Whether the cluster can still do any work. If it cannot, the run ends with the cause."""

import time
from concurrent.futures import CancelledError
from typing import Any

from dask.utils import format_bytes

from crnpf import RunError

from .. import terminal
from ..config.schema import Cluster
from .connect import Connection

QUIET_WAIT = 10.0  # seconds
STALL = 20.0  # seconds without a result, after which the workers' state is looked into
ROUNDS = 3  # each of which is several tries by Dask


def _limits_if_all_paused(dask_scheduler: Any) -> list[int]:
    workers = dask_scheduler.workers.values()
    return (
        [worker.memory_limit for worker in workers]
        if all(worker.status.name == "paused" for worker in workers)
        else []
    )


class Health:
    def __init__(self, connection: Connection, config: Cluster) -> None:
        (self.client, self.jobs), self.config = connection, config
        self.threads = 0
        self._had_workers = self._said_waiting = self._paused_before = False
        self._last_worker = self._quiet_since = time.monotonic()
        self._lost_in_a_row = 0

    def count_workers(self) -> None:
        try:
            if self.client.status != "running":
                raise OSError
            self.threads = sum(self.client.nthreads().values())
        except (OSError, RuntimeError, CancelledError):
            raise RunError("lost the connection to the scheduler; run the command again to resume") from None
        limit = (self.config.patience if self._had_workers else None) or self.config.timeout
        waited = time.monotonic() - self._last_worker
        if self.threads:
            self._had_workers = True
            self._said_waiting = False
            self._last_worker = time.monotonic()
        elif waited > QUIET_WAIT and not self._said_waiting and self.config.kind != "local":
            terminal.err.print(f"The cluster has no workers; waiting up to {limit:g} s for one.")
            self._said_waiting = True
        elif waited > limit:
            raise RunError(f"the cluster has had no workers for {limit:g} s; start some, and run this again")

    def check_for_a_stall(self) -> None:
        """Dask pauses a worker that is near its memory limit, and one that holds no data stays paused."""
        if not self.threads or time.monotonic() - self._quiet_since <= STALL:
            return
        self._quiet_since = time.monotonic()
        limits = self.client.run_on_scheduler(_limits_if_all_paused)
        if limits and self._paused_before:
            raise RunError(
                f"every worker is paused, being at its memory limit of {format_bytes(max(limits))}; "
                "start them with more memory, and run this again"
            )
        self._paused_before = bool(limits)

    def note_a_result(self) -> None:
        self._quiet_since = time.monotonic()
        self._paused_before = False
        self._lost_in_a_row = 0
        if self.jobs:
            self.jobs.futile = 0

    def note_a_lost_batch(self) -> None:
        self._lost_in_a_row += 1
        if self._lost_in_a_row > 3 * ROUNDS * max(self.threads, 1):
            raise RunError(
                "the workers die under every trial, so they need more memory or wall time; mend that, and "
                "run this again"
            )
