"""Submit, replace and cancel the batch jobs that hold a cluster's workers.

In this module a *job* is a job of the batch system, such as SLURM. One that ends, as at its wall time, is
replaced. One that is pending keeps its place in the queue for as long as it is needed.

Dask's adaptive scaling cannot do this: it looks a job up by its workers' names, which fails for a job of
several workers, and it cancels pending jobs only to submit them again. `queue_cluster` creates the
`QueueJobs`, and `dispatch.Dispatcher` calls its `update` every few seconds.
"""

import itertools
import math
import os
import shlex
import shutil
import subprocess
import time
from collections.abc import Container
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from dask.utils import parse_bytes

from crnpf import RunError

from .. import terminal

WORKER_RESTART_SECONDS = 5.0  # a job that is without workers for longer has ended, and is not restarting one
SQUEUE_INTERVAL_SECONDS = 30.0  # between listings of the queue, which load a controller that all users share
SQUEUE_TIMEOUT_SECONDS = 10  # a slow listing is skipped, since it holds up the dispatcher
CANCEL_TIMEOUT_SECONDS = 30  # to wait for the batch system to cancel one job
MAX_ROUNDS_WITHOUT_RESULT = 3  # the run fails when every job has ended this often with no trial done
_MAX_LOG_CHARACTERS = 300  # quoted from the last line of a failed job's log


@dataclass
class _SubmittedJob:
    """A job of dask-jobqueue that is pending or running, with the number of workers that it provides."""

    job: Any
    workers: int
    last_seen: float | None = None  # when it last had a connected worker; None until the first connects


class _QuotedKeys:
    """Wrap a Dask `Security` to quote its paths, which dask-jobqueue writes into a job script as they are."""

    def __init__(self, security: Any) -> None:
        self._security = security

    def get_tls_config_for_role(self, role: str) -> dict[str, Any]:
        files = self._security.get_tls_config_for_role(role)
        return {name: path and shlex.quote(path) for name, path in files.items()}


class QueueJobs:
    """The batch jobs of one dask-jobqueue `cluster`, which together provide at most `max_workers` workers."""

    def __init__(self, cluster: Any, system: str, max_workers: int) -> None:
        self.cluster = cluster
        self.system = system
        self.max_workers = max_workers
        self.options = dict(cluster.new_spec["options"])
        if self.options.get("security"):
            self.options["security"] = _QuotedKeys(self.options["security"])
        self.submitted: dict[str, _SubmittedJob] = {}  # by name, oldest first
        self.job_numbers = itertools.count()
        self.last_listing_time = time.monotonic()
        self.ended_without_result = 0  # jobs that have ended since the last result; `Health` resets it

    def update(self, trials_left: int) -> None:
        """Submit or cancel jobs until there is one worker for each trial left, up to `max_workers`.

        Raises a RunError if jobs keep ending with no trial done, or if the first job is refused.
        """
        wanted = min(self.max_workers, trials_left)
        tasks = self.cluster.sync(self._tasks_by_job)
        for name, submitted in self.submitted.items():
            if name in tasks:
                submitted.last_seen = time.monotonic()
        jobs_wanted = math.ceil(wanted / self.options["processes"])
        for name in self._ended_jobs(tasks):
            self.ended_without_result += 1
            ended = self.submitted[name]
            self._cancel(name)
            if wanted and self.ended_without_result >= MAX_ROUNDS_WITHOUT_RESULT * jobs_wanted:
                raise RunError(self._failure_message(ended))
        # Cancel pending and idle jobs, the newest first, once the others are enough for the work that is
        # left.
        for name in reversed(list(self.submitted)):
            if not tasks.get(name) and self._workers - self.submitted[name].workers >= wanted:
                self._cancel(name)
        while self._workers < wanted:
            self._submit(min(self.options["processes"], self.max_workers - self._workers))

    def close(self) -> None:
        """Cancel every job."""
        for name in list(self.submitted):
            self._cancel(name)

    @property
    def _workers(self) -> int:
        return sum(each.workers for each in self.submitted.values())

    async def _tasks_by_job(self) -> dict[str, int]:
        """Count the tasks assigned to each job that has a connected worker.

        A job's only worker has the job's name. If there are several, each adds "-NUMBER" to it.
        """
        tasks: dict[str, int] = {}
        for worker in self.cluster.scheduler.workers.values():
            name = str(worker.name) if worker.name in self.submitted else str(worker.name).rpartition("-")[0]
            tasks[name] = tasks.get(name, 0) + len(worker.processing)
        return tasks

    def _ended_jobs(self, connected: Container[str]) -> list[str]:
        """Return the names of the jobs that have ended, given the names of those with a connected worker.

        A job that has had workers has ended if they are gone. A job that never had any may still be pending,
        so it has ended only if the batch system no longer lists it.
        """
        now = time.monotonic()
        listed = None
        any_pending = any(each.last_seen is None for each in self.submitted.values())
        if any_pending and now - self.last_listing_time > SQUEUE_INTERVAL_SECONDS:
            self.last_listing_time = now
            listed = self._slurm_job_ids()

        def has_ended(submitted: _SubmittedJob) -> bool:
            if submitted.last_seen:
                return now - submitted.last_seen > WORKER_RESTART_SECONDS
            return listed is not None and submitted.job.job_id not in listed

        return [name for name, each in self.submitted.items() if name not in connected and has_ended(each)]

    def _slurm_job_ids(self) -> list[str] | None:
        """Return the ids of the jobs that SLURM lists, or None if they cannot be had.

        Other batch systems are not asked. There, only `cluster.timeout` detects jobs that never start a
        worker.
        """
        if self.system != "SLURM":
            return None
        # Include hidden partitions, and drop any filters that the user has set for their own listings.
        command = [
            str(Path(shutil.which("sbatch") or "sbatch").with_name("squeue")),
            "--all",
            "-h",
            "-o",
            "%A",
        ]
        unfiltered = {name: value for name, value in os.environ.items() if not name.startswith("SQUEUE_")}
        try:
            listing = subprocess.run(
                command,
                capture_output=True,
                text=True,
                timeout=SQUEUE_TIMEOUT_SECONDS,
                check=True,
                env=unfiltered,
            )
        except (OSError, subprocess.SubprocessError):
            return None
        return listing.stdout.split()

    def _failure_message(self, last: _SubmittedJob) -> str:
        """Explain why jobs keep ending, and quote the end of the `last` one's log if it can be read."""
        job_id = last.job.job_id
        if self.options.get("log_directory"):
            log = Path(self.options["log_directory"], f"{self.options['job_name']}-{job_id}.err")
        else:
            log = Path(f"slurm-{job_id}.out")
        quotation = ""
        with suppress(OSError, IndexError):
            last_line = log.read_text(errors="replace").strip().splitlines()[-1]
            quotation = f" Its log, {log}, ends: {last_line[:_MAX_LOG_CHARACTERS]}"
        if last.last_seen is None:
            cause = "before a worker of theirs could connect"
        else:
            cause = "with no trial done; a trial may need more wall time or memory"
        return (
            f"{self.ended_without_result} jobs in a row ended {cause}. The last was job {job_id}.{quotation}"
        )

    def _submit(self, workers: int) -> None:
        """Submit one job with this many workers.

        The last job may have fewer workers than the others, so that the total is the number that was asked
        for. Its cores and memory shrink in proportion.
        """
        name = f"crnpf-{next(self.job_numbers)}"
        share = workers / self.options["processes"]
        sizes = {
            "processes": workers,
            "cores": round(self.options["cores"] * share),
            "memory": int(parse_bytes(self.options["memory"]) * share),
        }
        scheduler = self.cluster.scheduler

        async def start() -> Any:
            job = self.cluster.job_cls(
                scheduler.contact_address or scheduler.address,
                name=name,
                **self.options | (sizes if share < 1 else {}),
            )
            await job.start()
            return job

        try:
            self.submitted[name] = _SubmittedJob(self.cluster.sync(start), workers)
        except (RuntimeError, ValueError) as error:
            cause = " ".join(str(error).rpartition("stderr:")[2].split())
            if not self.submitted:
                raise RunError(f"{self.system} refused the job: {cause}") from None
            self.max_workers = self._workers  # the site limits the number of jobs, so go on with these
            terminal.err.print(
                f"crnpf: warning: {self.system} refused a further job, so {self._workers} worker(s) must "
                f"do: {cause}"
            )

    def _cancel(self, name: str) -> None:
        with suppress(OSError, TimeoutError):
            self.cluster.sync(self.submitted.pop(name).job.close, callback_timeout=CANCEL_TIMEOUT_SECONDS)
