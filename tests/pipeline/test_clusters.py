"""Real processes on loopback."""

import contextlib
import json
import os
import re
import signal
import socket
import time

import psutil
import pytest
import xarray as xr

import crnpf
from crnpf_pipeline.cluster import health
from crnpf_pipeline.cluster.connect import _check_versions
from crnpf_pipeline.trials.batch import WrongVersion, run_batch

EXPERIMENT = "model=toggle", "trials=240", "particles=1500", "t_end=15", "report=false"
STORE = "stores/point_error.zarr"


def wait_until(condition):
    deadline = time.monotonic() + 180
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def stored(out):
    with contextlib.suppress(Exception):  # the store may not be there yet
        return int(xr.open_zarr(out / STORE, chunks=None)["status"].sum())
    return 0


def gone(processes):
    def alive(process):
        with contextlib.suppress(psutil.NoSuchProcess):
            return process.status() != psutil.STATUS_ZOMBIE

    return not any(map(alive, processes))


@pytest.mark.long
def test_every_way_of_running_gives_the_same_arrays(start, tmp_path):
    def run(name, *more):
        return start("crnpf_pipeline", "run", *EXPERIMENT, f"out={tmp_path / name}", *more)

    def finish(process):
        out, err = process.communicate(timeout=300)
        assert process.returncode == 0, err
        assert all(re.search("100%|waiting|done$", line) for line in err.splitlines()), err
        return out

    def disturb(process, name):
        before = stored(tmp_path / name)
        wait_until(lambda: stored(tmp_path / name) > before)
        return psutil.Process(process.pid).children(recursive=True)

    finish(run("one", "cluster.workers=1", "cluster.batch=7"))

    process = run("two", "cluster.workers=2")
    children = disturb(process, "two")
    listening = [
        each.laddr.ip
        for p in (psutil.Process(process.pid), *children)
        for each in p.net_connections()
        if each.status == "LISTEN"
    ]
    assert set(listening) == {"127.0.0.1"}
    next(child for child in children if "spawn_main" in " ".join(child.cmdline())).kill()
    finish(process)

    process = run("resumed", "cluster.workers=1")
    children = disturb(process, "resumed")
    process.kill()
    wait_until(lambda: gone(children))
    assert 0 < stored(tmp_path / "resumed") < 240
    process = run("resumed", "cluster.workers=1")
    children = disturb(process, "resumed")
    os.killpg(process.pid, signal.SIGINT)
    assert "Traceback" not in process.communicate(timeout=60)[1]
    assert process.returncode == 130
    wait_until(lambda: gone(children))

    (tmp_path / "elsewhere").mkdir()
    local = {"cwd": tmp_path / "elsewhere", "env": os.environ | {"DASK_LOGGING__DISTRIBUTED": "error"}}
    quiet = (
        "--host",
        "127.0.0.1",
        "--no-dashboard",
        "--dashboard-address",
        "127.0.0.1:0",
        "--scheduler-file",
        "scheduler.json",
    )
    start("dask", "scheduler", "--port", 0, *quiet, **local)
    start("dask", "worker", "--nthreads", 2, "--no-nanny", *quiet, **local)
    described = tmp_path / "elsewhere" / "scheduler.json"
    wait_until(lambda: described.exists() and described.read_text().endswith("}"))
    remote = (
        "cluster=remote",
        f"cluster.address={json.loads(described.read_text())['address']}",
        "cluster.timeout=60",
    )
    assert "already stored" in finish(run("resumed", *remote))

    first, *others = (xr.open_zarr(tmp_path / name / STORE) for name in ("one", "two", "resumed"))
    assert first.attrs["complete"]
    for other in others:
        xr.testing.assert_identical(first, other)


def test_an_unreachable_scheduler_gives_a_message(crnpf_command):
    with socket.socket() as ours:  # bound, but not listening
        ours.bind(("127.0.0.1", 0))
        finished = crnpf_command(
            "run",
            "cluster=remote",
            f"cluster.address=tcp://127.0.0.1:{ours.getsockname()[1]}",
            "cluster.timeout=1",
        )
    assert (finished.status, "cannot reach the scheduler" in finished.err) == (1, True)


def test_a_cluster_without_workers_gives_a_message(crnpf_command):
    from distributed import LocalCluster

    with LocalCluster(
        n_workers=0, host="127.0.0.1", dashboard_address="127.0.0.1:0", scheduler_kwargs={"dashboard": False}
    ) as cluster:
        finished = crnpf_command(
            "run", "cluster=remote", f"cluster.address={cluster.scheduler_address}", "cluster.timeout=1"
        )
    assert (finished.status, "no workers for 1 s" in finished.err) == (1, True)


def test_a_worker_of_another_version_runs_nothing():
    with pytest.raises(WrongVersion, match=r"a worker has crnpf version .* but this command has 0\.1"):
        run_batch("0.1", b"not even a job", [0])


def test_another_python_is_sent_no_function():
    class Client:
        def get_versions(self):
            return {"scheduler": {"host": {"python": "3.99.1.final.0"}}, "workers": {}}

    with pytest.raises(crnpf.RunError, match=r"the scheduler runs Python 3\.99, but"):
        _check_versions(Client())


def test_paused_workers_end_the_run_with_the_cause(crnpf_command, monkeypatch):
    from distributed import LocalCluster

    monkeypatch.setattr(health, "STALL_SECONDS", 0.5)
    quiet = {
        "host": "127.0.0.1",
        "protocol": "tcp",
        "dashboard_address": "127.0.0.1:0",
        "scheduler_kwargs": {"dashboard": False},
    }
    with LocalCluster(n_workers=1, processes=False, memory_limit="20MB", silence_logs=50, **quiet) as cluster:
        wait_until(lambda: all(each.status.name == "paused" for each in cluster.scheduler.workers.values()))
        finished = crnpf_command("run", "cluster=remote", f"cluster.address={cluster.scheduler_address}")
    assert (finished.status, "paused, being at its memory limit" in finished.err) == (1, True)
