import logging
import os
import signal
import subprocess
import sys
from typing import NamedTuple

import pytest
from distributed import LocalCluster

from crnpf_pipeline.cli import main


class Finished(NamedTuple):
    status: int
    out: str
    err: str


@pytest.fixture
def crnpf_command(capsys, tmp_path, monkeypatch):
    """Run the command line in this process, in an empty folder."""
    monkeypatch.chdir(tmp_path)

    def run(*words):
        try:
            status = main([str(word) for word in words])
        except SystemExit as stop:
            status = stop.code
        return Finished(status, *capsys.readouterr())

    return run


@pytest.fixture(scope="module")
def scheduler():
    """One cluster inside this process, which spares most tests the start of their own."""
    options = {
        "host": "127.0.0.1",
        "protocol": "tcp",
        "dashboard_address": "127.0.0.1:0",
        "scheduler_kwargs": {"dashboard": False},
    }
    with LocalCluster(
        n_workers=1, threads_per_worker=1, processes=False, silence_logs=logging.ERROR, **options
    ) as cluster:
        yield ["cluster=remote", f"cluster.address={cluster.scheduler_address}"]


@pytest.fixture
def run(crnpf_command, scheduler):
    return lambda *overrides: crnpf_command("run", *scheduler, "out=out", *overrides)


@pytest.fixture
def start():
    """Start a module in a session of its own, and end whatever is left of it afterwards."""
    started = []

    def launch(module, *words, **options):
        command = [sys.executable, "-m", module, *map(str, words)]
        started.append(
            subprocess.Popen(
                command,
                stdout=subprocess.PIPE,
                stderr=subprocess.PIPE,
                text=True,
                start_new_session=True,
                **options,
            )
        )
        return started[-1]

    yield launch
    for process in started:
        if process.poll() is None:
            os.killpg(process.pid, signal.SIGKILL)
        process.communicate()
