"""Whole `crnpf run` commands on a local cluster, start-up included."""

import subprocess
import tempfile
import time
from contextlib import suppress
from typing import NamedTuple

import psutil

from .commands import CRNPF


class Usage(NamedTuple):
    seconds: float
    client_bytes: int
    client_cpu: float


def _run(*overrides: str) -> Usage:
    """The client process holds the scheduler, and writes the store."""
    with tempfile.TemporaryDirectory() as out:
        start, peak, cpu = time.perf_counter(), 0, 0.0
        command = [*CRNPF, "run", f"out={out}", "report=false", *overrides]
        process = psutil.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
        while process.poll() is None:
            with suppress(psutil.NoSuchProcess):
                peak, cpu = max(peak, process.memory_info().rss), sum(process.cpu_times()[:2])
            time.sleep(0.1)
        if process.returncode:
            raise SystemExit(f"crnpf run {' '.join(overrides)} failed")
        return Usage(time.perf_counter() - start, peak, cpu)


def _fixed_cost(*overrides: str) -> Usage:
    _run(*overrides, "trials=2")  # compiles
    return _run(*overrides, "trials=2")


def two_workers() -> None:
    """Two workers against one."""
    work = "model=toggle", "particles=10000", "trials=400"
    fixed = _fixed_cost(*work)
    one, two = (_run(*work, f"cluster.workers={count}").seconds for count in (1, 2))
    trials_alone = (one - fixed.seconds) / (two - fixed.seconds)
    print(
        f"  {one:.0f} s and {two:.0f} s: {one / two:.2f}x; {trials_alone:.2f}x "
        f"without the {fixed.seconds:.0f} s of start-up"
    )


def many_trials() -> None:
    """100,000 small trials against 10,000, and the cost of one task."""
    work = "particles=20", "t_end=0.5", "cluster.workers=2"
    fixed = _fixed_cost(*work)
    few, many = (_run(*work, f"trials={count}") for count in (10_000, 100_000))
    print(
        f"  {many.seconds / few.seconds:.1f}x the time, "
        f"{many.client_bytes / few.client_bytes:.2f}x the client's memory"
    )
    share = (many.client_cpu - fixed.client_cpu) / (2 * (many.seconds - fixed.seconds))
    print(f"  scheduling and storing take {share:.1%} of the two cores")
    single = _run(*work, "trials=1000", "cluster.batch=1")
    print(f"  one task costs the client and scheduler {(single.client_cpu - fixed.client_cpu):.1f} ms")
