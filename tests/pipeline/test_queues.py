"""Job queues, with stand-ins for SLURM's commands that run each job on loopback."""

import os
import socket
import ssl
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path

import pytest
import xarray as xr

import crnpf
from crnpf_pipeline.cluster import queue_jobs
from crnpf_pipeline.cluster.queue_cluster import queue_arguments, start_queue_cluster
from crnpf_pipeline.config.jobs import plan

LOOPBACK = "+cluster.options.scheduler_options.host=127.0.0.1"

# A job's id is that of its process group. Its wall time ends with SIGTERM, as SLURM's does.
SBATCH = """#!{python}
import subprocess, sys
script = open(sys.argv[1]).read()
quiet = subprocess.DEVNULL
job = subprocess.Popen({command}, start_new_session=True, stdout=quiet, stderr=quiet)
open("jobs.log", "a").write(f"sbatch {{job.pid}} {{script!r}}\\n")
print("Submitted batch job", job.pid)
"""
# Its jobs are in a hidden partition, and any filter hides them.
SQUEUE = """#!/bin/bash
[[ " $* " == *" --all "* && -z "${!SQUEUE_*}" ]] || exit 0
for job in $(grep ^sbatch jobs.log | cut -d " " -f 2); do
    grep -qs "^State:.[^Z]" "/proc/$job/status" && echo "$job"
done
true
"""
SCANCEL = """#!/bin/bash
echo "scancel $1" >> jobs.log
kill -KILL -- "-$1"
"""


@pytest.fixture
def queue(tmp_path, monkeypatch, crnpf_command):
    """Install the stand-ins, with the command that a job runs. Returns what was asked of them so far."""
    folder = tmp_path / "my runs"
    folder.mkdir()
    monkeypatch.chdir(folder)
    monkeypatch.setenv("SQUEUE_PARTITION", "another")
    monkeypatch.setenv("PATH", f"{folder}{os.pathsep}{os.environ['PATH']}")

    def install(command):
        for name, text in {
            "sbatch": SBATCH.format(python=sys.executable, command=command),
            "scancel": SCANCEL,
            "squeue": SQUEUE,
        }.items():
            Path(name).write_text(text)
            Path(name).chmod(0o755)
        return lambda verb: [
            line for line in Path("jobs.log").read_text().splitlines() if line.startswith(verb)
        ]

    return install


@pytest.mark.long
def test_a_run_outlives_the_wall_times_of_two_core_jobs(queue, crnpf_command, scheduler, monkeypatch):
    from crnpf_pipeline.store.writer import StoreWriter

    asked, add, arrived = (
        queue('["bash", "-c", script.strip() + " --host 127.0.0.1 --dashboard-address 127.0.0.1:0"]'),
        StoreWriter.add,
        [],
    )

    def end_the_job_now_and_then(writer, outcomes):
        add(writer, outcomes)
        arrived.append(len(outcomes))
        if len(arrived) in (2, 30):
            os.killpg(int(asked("sbatch")[-1].split()[1]), 15)

    monkeypatch.setattr(queue_jobs, "WORKER_RESTART_SECONDS", 0.5)
    experiment = "model=toggle", "trials=90", "particles=1000", "t_end=15", "report=false", "cluster.batch=1"
    assert crnpf_command("run", *scheduler, *experiment, "out=local").status == 0
    monkeypatch.setattr(StoreWriter, "add", end_the_job_now_and_then)
    finished = crnpf_command(
        "run",
        "cluster=slurm",
        LOOPBACK,
        "cluster.workers=2",
        "cluster.options.cores=2",
        *experiment,
        "out=queued",
    )
    assert (finished.status, len(asked("sbatch"))) == (0, 3), finished.err
    xr.testing.assert_identical(
        *(xr.open_zarr(f"{out}/stores/point_error.zarr") for out in ("local", "queued"))
    )


def test_pending_jobs_keep_their_place_and_add_up_to_the_workers(queue, monkeypatch):
    asked = queue('["sleep", "60"]')
    with ExitStack() as stack:
        jobs = start_queue_cluster(
            plan(["cluster=slurm", LOOPBACK, "cluster.workers=12", "cluster.options.cores=8"]).cluster,
            False,
            stack,
        )
        for _ in range(50):
            jobs.update(trials_left=100)
        monkeypatch.setattr(queue_jobs, "SQUEUE_INTERVAL_SECONDS", 0.0)
        jobs.update(trials_left=100)
        assert not asked("scancel")
        large, small = asked("sbatch")
        assert all(part in large for part in ("--nworkers 8", "--cpus-per-task=8", "--mem=15G"))
        assert all(part in small for part in ("--nworkers 4", "--cpus-per-task=4", "--mem=8G"))
        jobs.update(trials_left=8)
        assert asked("scancel") == [f"scancel {small.split()[1]}"]
    assert len(asked("scancel")) == 2


def test_jobs_that_bring_no_worker_end_the_run_with_their_log(queue, crnpf_command, monkeypatch):
    queue('["sh", "-c", "echo No module named distributed > slurm-$$.out"]')
    monkeypatch.setattr(queue_jobs, "SQUEUE_INTERVAL_SECONDS", 0.3)
    finished = crnpf_command("run", "cluster=slurm", LOOPBACK, "cluster.workers=1")
    assert finished.status == 1
    assert "before a worker of theirs could connect" in finished.err
    assert "No module named distributed" in finished.err


def test_a_broken_connection_does_not_break_a_sound_one():
    """With plain sockets this fails only on some builds, such as Python 3.13.16 with OpenSSL 3.6."""
    security = queue_arguments(plan(["cluster=slurm"]).cluster, False)[1]["security"]
    of_scheduler = security.get_listen_args("scheduler")["ssl_context"]
    of_worker = security.get_connection_args("worker")["ssl_context"]

    def connection():
        near, far = socket.socketpair()
        with ThreadPoolExecutor() as pool:
            worker = pool.submit(of_worker.wrap_socket, far)
            return of_scheduler.wrap_socket(near, server_side=True), worker.result()

    (to_dead, dead), (to_living, living) = connection(), connection()
    dead.close()
    with to_dead, pytest.raises(OSError):
        to_dead.send(b"a task")
    with to_living, living, pytest.raises(ssl.SSLWantReadError):
        to_living.setblocking(False)
        to_living.recv()


def test_too_little_memory_is_refused_before_any_job():
    with pytest.raises(crnpf.InputError, match="is for a whole job, and leaves each of its 8"):
        queue_arguments(
            plan(["cluster=slurm", "cluster.options.cores=8", "cluster.options.memory=2GB"]).cluster, False
        )


def test_a_cluster_file_means_what_it_says(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    (tmp_path / "cluster").mkdir()
    (tmp_path / "cluster/ours.yaml").write_text(
        "defaults: [slurm]\noptions:\n  walltime: 12:00:00\n  account: 0123\n"
        "  local_directory: \\${TMPDIR}\n  shared_temp_directory: ~/keys\n"
    )
    _, arguments = queue_arguments(plan(["cluster=ours"], config_dir=tmp_path).cluster, False)
    found = [arguments[key] for key in ("walltime", "account", "local_directory", "shared_temp_directory")]
    assert found == ["12:00:00", "0123", "${TMPDIR}", str(tmp_path / "keys")]


def test_the_slurm_job_script(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    config = plan(
        [
            "cluster=slurm",
            "cluster.options.cores=4",
            "cluster.options.queue=night",
            "+cluster.options.account=lab",
        ]
    ).cluster
    cluster_class, arguments = queue_arguments(config, False)
    arguments["scheduler_options"]["host"] = "127.0.0.1"
    with cluster_class(**arguments) as cluster:
        script = cluster.job_script()
    for part in (
        "#SBATCH -p night",
        "#SBATCH -A lab",
        "--cpus-per-task=4",
        "tls://127.0.0.1",
        "--nworkers 4",
        "--nthreads 1",
        "--tls-key",
    ):
        assert part in script


def test_encryption_can_be_turned_off():
    def arguments(value):
        config = plan(["cluster=slurm", LOOPBACK, f"+cluster.options.security={value}"]).cluster
        return queue_arguments(config, False)

    cluster_class, plain = arguments("false")
    with cluster_class(**plain) as cluster:
        assert "tcp://127.0.0.1" in cluster.job_script()
    with pytest.raises(crnpf.InputError, match="security must be true or false"):
        arguments("keys.pem")


def test_no_option_adds_a_line_to_the_job_script():
    config = plan(["cluster=slurm"]).cluster
    config.options["queue"] = "night\necho"
    with pytest.raises(crnpf.InputError, match="one line"):
        queue_arguments(config, False)


def test_a_refused_job_gives_the_queues_message_and_leaves_no_keys(start, tmp_path):
    sbatch = tmp_path / "sbatch"
    sbatch.write_text("#!/bin/sh\necho no such partition >&2\nexit 1\n")
    sbatch.chmod(0o755)
    loopback = "+cluster.options.scheduler_options.host=127.0.0.1"
    environment = os.environ | {"PATH": str(tmp_path)}
    process = start("crnpf_pipeline", "run", "cluster=slurm", loopback, cwd=tmp_path, env=environment)
    assert "SLURM refused the job: no such partition" in process.communicate(timeout=120)[1]
    assert sorted(path.name for path in tmp_path.iterdir()) == ["runs", "sbatch"]


def test_a_machine_without_slurm_says_so(crnpf_command, monkeypatch):
    monkeypatch.setenv("PATH", str(Path.cwd()))
    finished = crnpf_command("run", "cluster=slurm")
    assert (finished.status, "sbatch is not on the PATH" in finished.err) == (1, True)
