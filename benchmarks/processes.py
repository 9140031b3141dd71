"""Run the command line, and watch what it uses."""

import os
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from typing import NamedTuple

import psutil

CRNPF = [sys.executable, "-m", "crnpf_pipeline"]


class Usage(NamedTuple):
    """The client process holds the scheduler, and writes the stores."""

    seconds: float
    busy: float  # share of all the cores
    all_bytes: int
    client_bytes: int
    client_cpu: float


def watched_run(*words: str, empty_cache: bool = False) -> Usage:
    with tempfile.TemporaryDirectory() as folder, tempfile.TemporaryFile("w+") as log:
        command = [*CRNPF, "run", f"out={folder}/out", *words]
        environment = os.environ | ({"CRNPF_CACHE_DIR": f"{folder}/cache"} if empty_cache else {})
        start, all_bytes, client_bytes, cpu = time.perf_counter(), 0, 0, 0.0
        psutil.cpu_percent()
        process = psutil.Popen(command, env=environment, stdout=subprocess.DEVNULL, stderr=log)
        while process.poll() is None:
            with suppress(psutil.NoSuchProcess, psutil.TimeoutExpired):
                sizes = [each.memory_info().rss for each in (process, *process.children(recursive=True))]
                all_bytes, client_bytes = max(all_bytes, sum(sizes)), max(client_bytes, sizes[0])
                cpu = sum(process.cpu_times()[:2])
                process.wait(0.5)
        if process.returncode:
            log.seek(0)
            raise SystemExit(f"crnpf run {' '.join(words)} failed: {log.read()}")
        return Usage(time.perf_counter() - start, psutil.cpu_percent() / 100, all_bytes, client_bytes, cpu)
