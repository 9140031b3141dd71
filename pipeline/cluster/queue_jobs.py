"""Keep enough jobs in the queue: replace those that end, and never give up a place in line.

Dask's adaptive scaling looks a job up by its workers' names, which fails for a job of several
workers, and it cancels pending jobs to submit them again. So the jobs are kept here instead.
"""

import itertools
import os
import shlex
import shutil
import subprocess
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from dask.utils import parse_bytes

from crnpf import RunError

from .. import terminal

GRACE = 5.0  # seconds without a worker, in which a job may start one again
ASK_EVERY = 30.0  # seconds between two questions to the queue
FUTILE_ROUNDS = 3  # of all the jobs ending, with no trial done


@dataclass
class _Held:
    job: Any
    workers: int
    last_seen: float | None = None  # None until its first worker has come


class _QuotedKeys:
    """dask-jobqueue writes the paths of a Security's files into the job script as they are."""

    def __init__(self, security: Any) -> None:
        self._security = security

    def get_tls_config_for_role(self, role: str) -> dict[str, Any]:
        files = self._security.get_tls_config_for_role(role)
        return {name: path and shlex.quote(path) for name, path in files.items()}


class QueueJobs:
    def __init__(self, cluster: Any, system: str, most_workers: int) -> None:
        self.cluster, self.system, self.most_workers = cluster, system, most_workers
        self.options = dict(cluster.new_spec["options"])
        if self.options.get("security"):
            self.options["security"] = _QuotedKeys(self.options["security"])
        self.held: dict[str, _Held] = {}
        self.numbers, self.asked = itertools.count(), time.monotonic()
        self.futile = 0  # jobs that have ended since the last trial was done

    def tend(self, trials_left: int) -> None:
        wanted, busy = min(self.most_workers, trials_left), self.cluster.sync(self._tasks_by_job)
        for name, held in self.held.items():
            held.last_seen = time.monotonic() if name in busy else held.last_seen
        for name in self._ended(busy):
            self.futile, ended = self.futile + 1, self.held[name]
            self._cancel(name)
            if self.futile >= FUTILE_ROUNDS * -(-wanted // self.options["processes"]) and wanted:
                raise RunError(self._why_futile(ended))
        # Pending and idle jobs go once the others are enough for what is left, the newest first.
        for name in reversed(list(self.held)):
            if not busy.get(name) and self._workers - self.held[name].workers >= wanted:
                self._cancel(name)
        while self._workers < wanted:
            self._submit(min(self.options["processes"], self.most_workers - self._workers))

    def close(self) -> None:
        for name in list(self.held):
            self._cancel(name)

    @property
    def _workers(self) -> int:
        return sum(held.workers for held in self.held.values())

    async def _tasks_by_job(self) -> dict[str, int]:
        tasks: dict[str, int] = {}
        for worker in self.cluster.scheduler.workers.values():
            name = str(worker.name) if worker.name in self.held else str(worker.name).rpartition("-")[0]
            tasks[name] = tasks.get(name, 0) + len(worker.processing)
        return tasks

    def _ended(self, busy: dict[str, int]) -> list[str]:
        now, listed = time.monotonic(), None
        if now - self.asked > ASK_EVERY and any(held.last_seen is None for held in self.held.values()):
            self.asked, listed = now, self._listed()
        return [
            name
            for name, held in self.held.items()
            if name not in busy
            and (
                now - held.last_seen > GRACE
                if held.last_seen
                else listed is not None and held.job.job_id not in listed
            )
        ]

    def _listed(self) -> list[str] | None:
        """The jobs that SLURM still has. Other queues are not asked, so there `cluster.timeout` must tell."""
        if self.system != "SLURM":
            return None
        # Hidden partitions too, and none of the filters that a user has set for their own listings.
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
                command, capture_output=True, text=True, timeout=10, check=True, env=unfiltered
            )
        except (OSError, subprocess.SubprocessError):
            return None
        return listing.stdout.split()

    def _why_futile(self, last: _Held) -> str:
        log = (
            Path(self.options["log_directory"], f"{self.options['job_name']}-{last.job.job_id}.err")
            if self.options.get("log_directory")
            else Path(f"slurm-{last.job.job_id}.out")
        )
        said = ""
        with suppress(OSError, IndexError):
            said = f" Its log, {log}, ends: {log.read_text(errors='replace').strip().splitlines()[-1][:300]}"
        cause = (
            "before a worker of theirs could connect"
            if last.last_seen is None
            else "with no trial done; a trial may need more wall time or memory"
        )
        return f"{self.futile} jobs in a row ended {cause}. The last was job {last.job.job_id}.{said}"

    def _submit(self, workers: int) -> None:
        """The last job may be smaller than the others, so that the sum is the number that was asked for."""
        share, name = workers / self.options["processes"], f"crnpf-{next(self.numbers)}"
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
            self.held[name] = _Held(self.cluster.sync(start), workers)
        except (RuntimeError, ValueError) as error:
            cause = " ".join(str(error).rpartition("stderr:")[2].split())
            if not self.held:
                raise RunError(f"{self.system} refused the job: {cause}") from None
            self.most_workers = self._workers  # a limit on the number of jobs: go on with these
            terminal.err.print(
                f"crnpf: warning: {self.system} refused a further job, so {self._workers} worker(s) must "
                f"do: {cause}"
            )

    def _cancel(self, name: str) -> None:
        with suppress(OSError, TimeoutError):
            self.cluster.sync(self.held.pop(name).job.close, callback_timeout=30)
