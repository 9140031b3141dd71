"""Workers from a job queue, through dask-jobqueue."""

import os
import shlex
import shutil
import sys
import tempfile
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

import dask
from dask.utils import format_bytes, parse_bytes

from crnpf import InputError, RunError
from crnpf.base.arguments import one_of, whole_number

from ..config.schema import Cluster
from .queue_jobs import QueueJobs

SYSTEMS = ("SLURM", "PBS", "SGE", "LSF", "OAR", "Moab", "HTCondor")
MEMORY_PER_CORE, LEAST_MEMORY = 2 * 10**9, 400 * 10**6  # bytes; the second is for one worker
_SWITCHES = {"yes": True, "on": True, "no": False, "off": False}


def queue_arguments(config: Cluster, dashboard: bool) -> tuple[Any, dict[str, Any]]:
    """The cluster class and its arguments: one single-threaded worker per core, and TLS."""
    try:
        import cryptography  # noqa: F401
        import dask_jobqueue
    except ImportError:
        raise InputError(
            "a job queue needs two more packages: pip install dask-jobqueue cryptography"
        ) from None
    options = {name: value for name, value in config.options.items() if value is not None}
    for name, value in options.items():
        if isinstance(value, str) and not value.isprintable():
            raise InputError(f"cluster.options.{name} must be one line: it goes into the job script")
    cores = options["cores"] = whole_number("cluster.options.cores", options.get("cores", 1), 10_000)
    processes = whole_number("cluster.options.processes", options.get("processes", cores), cores)
    options["memory"] = _memory(options.get("memory", f"{cores * MEMORY_PER_CORE // 10**9}GB"), processes)
    for name in options.keys() & {"nanny", "security"}:
        options[name] = _SWITCHES.get(str(options[name]).lower(), options[name])
    for name in options.keys() & {"shared_temp_directory", "log_directory"}:
        options[name] = str(Path(os.path.expandvars(options[name])).expanduser().absolute())
    if "log_directory" in options:
        options["log_directory"] = _without_spaces(options["log_directory"])
    # The queue enforces the memory. Dask's own limit would only pause a worker, which holds no data to spill.
    options["worker_extra_args"] = ["--memory-limit", "0", *options.get("worker_extra_args", ())]
    scheduler = {"dashboard": dashboard, "dashboard_address": "127.0.0.1:0"} | options.pop(
        "scheduler_options", {}
    )
    python = dask.config.get(f"jobqueue.{config.system.lower()}.python", None)
    defaults = {
        "name": "crnpf",
        "job_name": "crnpf",
        "processes": processes,
        "security": True,
        "python": python or shlex.quote(sys.executable),
        "shared_temp_directory": str(Path.cwd()),
    }
    cluster_class = getattr(dask_jobqueue, f"{one_of('cluster.system', config.system, SYSTEMS)}Cluster")
    return cluster_class, defaults | options | {"scheduler_options": scheduler, "silence_logs": "critical"}


def _without_spaces(folder: str) -> str:
    """It goes into a job's header unquoted. Jobs start in the current folder, so that part can go."""
    for path in (folder, os.path.relpath(folder)):
        if len(path.split()) == 1:
            return path
    raise InputError(f"cluster.options.log_directory cannot have a space in it: {folder}")


def _memory(memory: Any, workers: int) -> Any:
    try:
        each = parse_bytes(memory) / workers
    except (TypeError, ValueError):
        raise InputError(f"cluster.options.memory must be a size such as 16GB, not {memory!r}") from None
    if each < LEAST_MEMORY:
        raise InputError(
            f"cluster.options.memory={memory} is for a whole job, and leaves each of its {workers} worker(s) "
            f"{format_bytes(int(each))}; a worker needs at least {LEAST_MEMORY // 10**6} MB of memory"
        )
    return memory


def start_queue_cluster(config: Cluster, dashboard: bool, stack: ExitStack) -> QueueJobs:
    cluster_class, arguments = queue_arguments(config, dashboard)
    command = cluster_class.job_cls.submit_command.split()[0]
    if not shutil.which(command):
        raise RunError(f"{command} is not on the PATH; run this where {config.system} jobs can be submitted")
    # New keys reach the workers through a folder that only the user can read, and that goes with the run.
    if not Path(arguments["shared_temp_directory"]).is_dir():
        raise InputError(
            f"cluster.options.shared_temp_directory: there is no folder {arguments['shared_temp_directory']}"
        )
    keys = tempfile.TemporaryDirectory(prefix=".crnpf-keys-", dir=arguments["shared_temp_directory"])
    arguments["shared_temp_directory"] = stack.enter_context(keys)
    try:
        cluster = cluster_class(**arguments)
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"cluster.options: {error}") from None
    stack.callback(_close, cluster)
    jobs = QueueJobs(cluster, config.system, config.workers or arguments["processes"])
    stack.callback(jobs.close)
    return jobs


def _close(cluster: Any) -> None:
    with suppress(TimeoutError):
        cluster.close(timeout=30)
    for name in ("ca_file", "cert", "key"):  # dask-jobqueue would close them after their folder has gone
        if file := getattr(cluster, f"_job_{name}", None):
            file.close()
